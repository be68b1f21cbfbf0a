"""Bias and 95% coverage of each method on five hard designs, with Monte Carlo errors.

Usage: python simulation.py [design ...]. It prints Markdown, and takes about 40 minutes.
"""

import sys
import warnings

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.nn import softplus
from scipy import special

import hlik

METHODS = {
    "EQL": {"method": "EQL"},
    "HL(0,1)": {"method": "HL(0,1)"},
    "laplace, ML": {"method": "laplace", "reml": False},
    "HL(1,1)": {"method": "HL(1,1)"},
    "HL(1,2)": {"method": "HL(1,2)"},
    "HL(2,2)": {"method": "HL(2,2)"},
    "EP": {"method": "EP"},
    "quadrature": {"method": "quadrature"},
}


@hlik.effect("logit", on_link_scale=True)
def beta_1_2(v):
    return v - 3 * softplus(v) + jnp.log(2.0)


def _pairs(rng, effects, slope):
    g, x = np.arange(2 * len(effects)) // 2, np.tile([0.0, 1.0], len(effects))
    return {"y": rng.binomial(1, special.expit(effects[g] + slope * x)), "x": x, "g": g}


def matched_pairs(rng):
    """200 binary pairs."""
    data = _pairs(rng, rng.normal(-0.5, 2**0.5, 200), 1.0)
    truth = {("mu", "x"): 1.0, ("var(mu|g)", "Intercept"): 2.0}
    return {"model": "y ~ x + (1 | g)", "data": data, "family": "bernoulli"}, truth


def binomial_beta(rng):
    """100 binary pairs with known beta(1, 2) effects, as in Lee & Nelder's Table 14."""
    data = _pairs(rng, special.logit(rng.beta(1, 2, 100)), 1.0)
    model = {"model": "y ~ 0 + x + beta_1_2(1 | g)", "effects": [beta_1_2]}
    return model | {"data": data, "family": "bernoulli"}, {("mu", "x"): 1.0}


def three_levels(rng):
    """160 communities of 10 families with 1 or 2 births, like Lee & Nelder's Table 13."""
    family = np.repeat(np.arange(1600), 1 + np.arange(1600) % 2)
    data = pd.DataFrame({"family": family, "community": family // 10})
    data["x1"] = rng.normal(0, 0.3, len(family))
    data["x2"] = rng.normal(0, 0.7, 1600)[family]
    data["x3"] = rng.normal(0, 0.4, 160)[family // 10]
    effects = rng.normal(size=1600)[family] + rng.normal(size=160)[family // 10]
    data["y"] = rng.binomial(1, special.expit(data.eval("0.65 + x1 + x2 + x3") + effects))
    truth = {("mu", "x2"): 1.0}
    truth |= {(f"var(mu|{level})", "Intercept"): 1.0 for level in ("community", "family")}
    model = "y ~ x1 + x2 + x3 + (1 | community) + (1 | family)"
    return {"model": model, "data": data, "family": "bernoulli"}, truth


def crossed_binary(rng):
    """150 subjects who each answer 4 of 40 binary items."""
    subject, x = np.arange(600) // 4, rng.normal(size=600)
    item = rng.permuted(np.tile(np.arange(40), (150, 1)), axis=1)[:, :4].ravel()
    effects = rng.normal(0, 2**0.5, 150)[subject] + rng.normal(size=40)[item]
    data = {"y": rng.binomial(1, special.expit(x + effects)), "x": x}
    truth = {("mu", "x"): 1.0, ("var(mu|subject)", "Intercept"): 2.0}
    model = {"model": "y ~ x + (1 | subject) + (1 | item)", "family": "bernoulli"}
    return model | {"data": data | {"subject": subject, "item": item}}, truth


def normal_dhglm(rng):
    """300 normal clusters of four, with effects in the mean and in phi."""
    g, x = np.arange(1200) // 4, rng.normal(size=1200)
    y = rng.normal(x + rng.normal(size=300)[g], np.exp(rng.normal(0, 0.5**0.5, 300)[g] / 2))
    truth = {("mu", "x"): 1.0, ("phi", "Intercept"): 0.0, ("var(phi|g)", "Intercept"): 0.5}
    return {"model": "y ~ x + (1 | g); phi ~ 1 + (1 | g)", "data": {"y": y, "x": x, "g": g}}, truth


# Replicates, and the methods that do not apply or add nothing.
DESIGNS = {
    matched_pairs: (400, ()),
    binomial_beta: (500, ("EQL", "laplace, ML", "HL(1,2)", "EP")),
    three_levels: (200, ("HL(1,2)",)),
    crossed_binary: (200, ("HL(1,2)", "quadrature")),
    normal_dhglm: (100, ("EP",)),
}


def outcome(arguments, truth):
    """Whether it warned, and each estimate's error and whether its interval covers. A
    variance of 0 covers nothing."""
    with warnings.catch_warnings(record=True, action="always") as said:
        fit = hlik.fit(**{"reml": True} | arguments)
    if not fit.converged:
        return None
    table, found = fit.tidy().set_index(["component", "term"]), []
    for key, value in truth.items():
        centre, error = table.loc[key, ["estimate", "std_error"]]
        row = centre + special.ndtri([0.5, 0.025, 0.975]) * error
        estimate, low, high = np.exp(row) if key[0].startswith("var") else row
        found.append((estimate - value, low < value < high))
    return any(each.category is hlik.ApproximationWarning for each in said), found


def report(design):
    replicates, left_out = DESIGNS[design]
    cases = [design(np.random.default_rng([2006, k])) for k in range(replicates)]
    truth = cases[0][1]
    names = [f"`{term if name == 'mu' else name}`".replace("|", "\\|") for name, term in truth]
    print(f"\n{design.__doc__} {replicates} replicates.\n")
    heads = [
        f"{name} = {value:g}: bias | cover"
        for name, value in zip(names, truth.values(), strict=True)
    ]
    print(
        "| method | failed | warned |",
        " | ".join(heads),
        "|\n" + "|---" * (3 + 2 * len(truth)) + "|",
    )
    for name in (name for name in METHODS if name not in left_out):
        outcomes = [outcome(arguments | METHODS[name], truth) for arguments, _ in cases]
        warned, kept = map(np.array, zip(*filter(None, outcomes), strict=True))
        means, errors = kept.mean(axis=0), kept.std(axis=0, ddof=1) / np.sqrt(len(kept))
        cells = [
            f"{bias:+.3f} ({bias_error:.3f}) | {100 * cover:.0f} ({100 * cover_error:.1f})"
            for (bias, cover), (bias_error, cover_error) in zip(means, errors, strict=True)
        ]
        counts = f"{replicates - len(kept)} | {warned.sum()}"
        print(f"| {name} | {counts} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for each in DESIGNS:
        if each.__name__ in sys.argv[1:] or not sys.argv[1:]:
            report(each)
