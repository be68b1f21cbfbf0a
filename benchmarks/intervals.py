"""How often the default 95% intervals of the mean's coefficients cover, beside conditional ones.

Usage: python intervals.py [design ...]. It prints Markdown.
"""

import sys
import warnings

import jax.numpy as jnp
import numpy as np
from jax.nn import log_sigmoid, sigmoid
from jax.scipy.stats import norm
from simulation import matched_pairs
from timing import FIRST_ORDER

import hlik

REPLICATES = 1000


def binary_pairs(rng):
    """200 binary pairs, by quadrature"""
    return matched_pairs(rng)[0] | {"method": "quadrature"}, {"Intercept": -0.5, "x": 1.0}


def correlated_effects(rng):
    """100 groups of 10, effects in `mu` and `phi` with a correlation of 0.8"""
    g, x = np.arange(1000) // 10, rng.normal(size=1000)
    u = rng.multivariate_normal([0, 0], [[1, 0.8 * 0.5**0.5], [0.8 * 0.5**0.5, 0.5]], 100)[g]
    data = {"y": rng.normal(x + u[:, 0], np.exp(u[:, 1] / 2)), "x": x, "g": g}
    model = "y ~ x + (1 |p| g); phi ~ (1 |p| g)"
    return {"model": model, "data": data}, {"Intercept": 0.0, "x": 1.0}


@hlik.effect(lam="log", share="logit", gap="log")
def mixture(u, lam, share, gap):
    """Two normals that are `gap` apart, with a mean of 0 between them."""
    low = jnp.log1p(-share) + norm.logpdf(u, -share * gap, jnp.sqrt(lam))
    high = jnp.log(share) + norm.logpdf(u, (1 - share) * gap, jnp.sqrt(lam))
    return jnp.logaddexp(low, high)


def mixture_effects(rng):
    """150 groups of 10, effects from a mixture of two normals"""
    g, x = np.arange(1500) // 10, rng.normal(size=1500)
    u = rng.normal(3 * ((rng.random(150) < 0.3) - 0.3), 0.6)
    data = {"y": rng.normal(1 + x + u[g], 0.4), "x": x, "g": g}
    model = {"model": "y ~ x + mixture(1 | g)", "effects": [mixture], "data": data}
    start = {"var(mu|g)": -1.0, "share(mu|g)": -0.5, "gap(mu|g)": 1.0}
    return model | {"start": start}, {"Intercept": 1.0, "x": 1.0}


@hlik.family(mu="identity", second="log", third="log")
def ordinal(y, mu, second, third):
    """Cumulative logits for 0 to 3, with thresholds at 0, `second` and `second + third`."""
    cuts = jnp.stack([0.0 * second, second, second + third]) - mu
    within = jnp.log(jnp.diff(sigmoid(cuts)))
    logs = jnp.concatenate([log_sigmoid(cuts[:1]), within, log_sigmoid(-cuts[2:])])
    return logs @ (y == jnp.arange(4))


def ordinal_response(rng):
    """100 groups of 10, four ordered categories"""
    g, x = np.arange(1000) // 10, rng.normal(size=1000)
    latent = 1.5 + x + rng.normal(size=100)[g] + rng.logistic(size=1000)
    data = {"y": np.searchsorted([0, 1.5, 3], latent), "x": x, "g": g}
    model = {"model": "y ~ x + (1 | g)", "family": ordinal, "data": data}
    return model, {"Intercept": 1.5, "x": 1.0}


DESIGNS = [binary_pairs, correlated_effects, mixture_effects, ordinal_response]


def covered(design, replicates):
    """For each fit that converged, by rule and by term: whether the interval holds the truth."""
    found = []
    for k in range(replicates):
        arguments, truth = design(np.random.default_rng([27, k]))
        with warnings.catch_warnings(action="ignore", category=hlik.ConvergenceWarning):
            fit = hlik.fit(**FIRST_ORDER | arguments)
        if fit.converged:
            errors = [fit.se(errors=each) for each in ("model", "conditional")]
            misses = {term: abs(fit.coef()[term] - value) for term, value in truth.items()}
            found.append([[misses[t] < 1.96 * e[t] for t in truth] for e in errors])
    return np.array(found), list(truth)


if __name__ == "__main__":
    print("| Design | Failed | Term | Default | Conditional |\n|---|---|---|---|---|")
    for design in (each for each in DESIGNS if each.__name__ in sys.argv[1:] or not sys.argv[1:]):
        found, terms = covered(design, REPLICATES)
        for j, term in enumerate(terms):
            first = ("", "") if j else (design.__doc__, REPLICATES - len(found))
            shares = (f"{100 * each:.1f}" for each in found[:, :, j].mean(axis=0))
            print("|", " | ".join(map(str, [*first, f"`{term}`", *shares])), "|", flush=True)
