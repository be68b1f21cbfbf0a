"""Fit seeded random models and count the outcomes: python benchmarks/random_models.py [from] [to].

A converged fit has its score and curvature measured afresh. One that has a single objective is
also restarted from perturbed values.
"""

import sys
import time
import warnings
from collections import Counter
from contextlib import suppress

import numpy as np
import pandas as pd
from scipy import signal, special

import hlik
from hlik.errors import NoMode

DRAWS = {
    "gaussian": lambda rng, eta, phi: rng.normal(eta, np.sqrt(phi)),
    "student_t": lambda rng, eta, phi: eta + np.sqrt(phi) * rng.standard_t(5, len(eta)),
    "gamma": lambda rng, eta, phi: rng.gamma(1 / phi, np.exp(eta) * phi),
    "inverse_gaussian": lambda rng, eta, phi: rng.wald(np.exp(eta), 2 / phi),
    "beta": lambda rng, eta, phi: rng.beta(*special.expit([eta, -eta]) * 5 / phi).clip(1e-9, 0.999),
    "quasipoisson": lambda rng, eta, phi: phi * rng.poisson(np.exp(eta + 1) / phi),
    "negative_binomial": lambda rng, eta, phi: rng.poisson(
        rng.gamma(1 / phi, np.exp(eta + 1) * phi)
    ),
    "poisson": lambda rng, eta, phi: rng.poisson(np.exp(eta + 1)),
    "bernoulli": lambda rng, eta, phi: rng.binomial(1, special.expit(eta)),
    "binomial": lambda rng, eta, phi: rng.binomial(8, special.expit(eta)),
}
# By the name in an equation, on the link scale. All but the normal have lam = sd / 2.
EFFECTS = {
    "": lambda rng, sd: rng.normal(0, sd),
    "gamma": lambda rng, sd: np.log(rng.gamma(2 / sd, sd / 2)),
    "inverse_gamma": lambda rng, sd: -np.log(rng.gamma(1 + 2 / sd, sd / 2)),
    "beta": lambda rng, sd: special.logit(rng.beta(1 / sd, 1 / sd)),
}
TIMED, COUNTS = ("cox", "weibull"), ("poisson", "bernoulli", "binomial")
HAS_NO_EQL = ("student_t", "beta", "negative_binomial", *TIMED)
METHODS = [
    *[("HL(1,1)", True), ("HL(1,1)", False), ("HL(0,1)", True)] * 2,
    *[("laplace", True), ("laplace", False), ("EQL", True), ("quadrature", False)],
    *[("HL(1,2)", True), ("HL(2,2)", False)],
]
WITH_SLOPES_FROM = 2000  # the tests name some earlier seeds' models
GROUPED = [f"{law}(1 | g)" for law in ("", "", "", "gamma", "inverse_gamma", "beta")]
STRUCTURED = [
    *("(1 + x | g)", "ar1(g)", "rw(g)", "rw(g, order=2)", "spline(g)", "seasonal(g, period=3)"),
    *("icar(g, graph=W)", "car(g, graph=W)", "related(g, cov=K)", "matern(g, w, nu=0.5)"),
]


def effects(rng, term, sd, count):
    """From the term's own distribution, or for a structure from an autoregression."""
    if term not in GROUPED or not sd:
        return sd * signal.lfilter([0.7], [1, -0.7], rng.normal(size=count))
    return EFFECTS[term.partition("(")[0]](rng, np.full(count, sd))


def correlated_slopes(rng, g, x):
    """Up to four more covariates, and the effects of their slopes and x's, of any rank.

    As lme4 demands, there are fewer effects than rows.
    """
    count = min(rng.integers(5), max(0, len(g) // (g[-1] + 1) - 3))
    columns = {f"z{j}": rng.normal(size=len(g)) for j in range(count)}
    loadings = rng.normal(0, 0.25, (rng.integers(len(columns) + 2), len(columns) + 1))
    effects = rng.normal(size=(g[-1] + 1, len(loadings))) @ loadings
    return columns, (effects[g] * np.column_stack([x, *columns.values()])).sum(axis=1)


def random_model(seed):
    rng = np.random.default_rng(seed)
    family = str(rng.choice([*DRAWS, *TIMED]))
    term = str(rng.choice(STRUCTURED if rng.uniform() < 0.35 else GROUPED))
    has_phi, is_grouped = family not in (*COUNTS, *TIMED), term in GROUPED
    # A dense structure compiles for each size.
    groups = 24 if term in STRUCTURED[-2:] else int(rng.integers(8, rng.choice([50, 50, 50, 300])))
    g = np.repeat(np.arange(groups), rng.integers(2, rng.integers(6, 16), groups))
    x = rng.normal(size=len(g))
    c = rng.integers(0, 6, len(g))
    sd = rng.choice([0, 0.3, 0.7, 1.2], 3)
    eta, log_phi = 0.5 * x + effects(rng, term, sd[0], groups)[g], np.full(len(g), np.log(0.4))
    left = (
        "Surv(y, status)" if family in TIMED else "cbind(y, 8 - y)" if family == "binomial" else "y"
    )
    lines, extra = [f"{left} ~ x + {term}"], int(rng.integers(6))
    if extra == 0:
        eta, lines[0] = eta + rng.normal(0, sd[1] / 2, 6)[c], lines[0] + " + (1 | c)"
    elif extra == 1 or term == STRUCTURED[0]:
        eta = eta + rng.normal(0, sd[1] / 2, groups)[g] * x
        lines[0] += " + (0 + x | g)" * is_grouped
    elif extra == 2 and sd[0] > 0.5 and is_grouped:
        lines.append(f"var({'hazard' if family in TIMED else 'mu'}|g) ~ w")
    elif extra == 3 and has_phi:
        log_phi, lines = log_phi + 0.3 * x, [*lines, "phi ~ x"]
    elif extra == 4 and has_phi and (is_grouped or groups < 30):
        log_phi = log_phi + rng.normal(0, sd[2] / 2, groups)[g]
        lines.append("phi ~ 1 + (1 | g)")
    slopes, more = {}, np.random.default_rng([seed, 1])
    if (
        term == GROUPED[0]
        and extra in (0, 3, 5)
        and seed >= WITH_SLOPES_FROM
        and more.random() < 0.7
    ):
        slopes, moved = correlated_slopes(more, g, x)
        eta, is_grouped = eta + moved, False
        lines[0] = lines[0].replace(term, f"({' + '.join(['x', *slopes])} | g)")
    y = (
        rng.exponential(np.exp(-eta))
        if family in TIMED
        else DRAWS[family](rng, eta, np.exp(log_phi))
    )
    data = pd.DataFrame({"y": y, "x": x, "g": g, "c": c, "w": rng.normal(size=groups)[g]})
    data = data.assign(**slopes)
    if family in TIMED:
        data = data.assign(y=np.minimum(y, end := rng.exponential(3, len(g))), status=y < end)
    refused = ["EQL"] * (family in HAS_NO_EQL)
    refused += ["quadrature"] * (family == "cox" or extra == 0 or not is_grouped)
    refused += ["HL(1,2)", "HL(2,2)"] * (extra == 4 and not is_grouped)
    methods = [each for each in METHODS if each[0] not in refused]
    method, reml = methods[rng.integers(len(methods))]
    context = {
        "W": [(k, (k + step) % groups) for k in range(groups) for step in (1, 3)],
        "K": 0.6 ** np.abs(np.subtract.outer(range(groups), range(groups))),
    }
    options = {"family": family, "method": method, "reml": reml}
    return {"model": lines, **options, "data": data, "context": context}


def fault(fit):
    """By central differences of the score, in the solver's scale but not by its code."""
    method, solution = fit._fitted.method, fit._fitted.solution
    scale = solution.curvature.scale

    def score(step):
        x = solution.at.x.copy()
        x[0, method.searched] += scale @ step
        return method.at(x, near=solution.at).score[0] @ scale

    def slope(e, length=1e-2):  # shorter steps measure round-off at a correlation of 1
        return (score(-length * e) - score(length * e)) / (2 * length)

    def slope_where_defined(e):
        try:
            return slope(e)
        except NoMode:
            return slope(e, 1e-3)

    with np.errstate(all="ignore"):
        J = np.array([slope_where_defined(e) for e in np.eye(len(scale))]).T
        own = score(np.zeros(len(scale)))
    sizes, vectors = np.linalg.eigh((J + J.T) / 2)
    if sizes[0] < -1e-2:
        return f"an eigenvalue of {sizes[0]:.2g}"
    remaining = np.linalg.norm(own @ vectors / np.sqrt(np.maximum(sizes, 1)))
    return f"a remaining step of {remaining:.2g}" if remaining > 1e-3 else None


def outcome(seed):
    arguments = random_model(seed)
    began = time.perf_counter()
    fit = hlik.fit(**arguments)
    if not fit.converged:
        return (
            "not converged",
            f"after {time.perf_counter() - began:.0f} s: {fit.summary().notes[0]}",
        )
    if found := fault(fit):
        return "wrongly converged", found
    is_one_stage = not any("phi ~ 1 +" in line for line in arguments["model"])
    if not fit.reml or fit.method == "laplace" or (fit.method == "HL(0,1)" and is_one_stage):
        rng, kind = np.random.default_rng(seed), "restricted" if fit.reml else "marginal"
        rows = (
            fit.tidy().query("term == 'Intercept' and component != 'mu'").dropna(subset="std_error")
        )
        start = {name: {"Intercept": -1.0} for name in fit.tidy()["component"] if name[:3] == "var"}
        start |= {
            row.component: {"Intercept": np.clip(row.estimate, -8, 8) + rng.normal()}
            for row in rows.itertuples()
        }
        with suppress(ValueError):  # a perturbed start may be refused, which is no fault of the fit
            again = hlik.fit(**arguments, start=start)
            if again.converged and (gain := again.loglik(kind) - fit.loglik(kind)) > 0.01:
                return "restart is better", f"by {gain:.3g}"
    return ("boundary" if "boundary" in fit.summary() else "converged"), ""


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    counts = Counter()
    for seed in range(*map(int, sys.argv[1:] or [110_000, 112_000])):
        began = time.perf_counter()
        try:
            kind, detail = outcome(seed)
        except Exception as error:
            kind, detail = "refused" if isinstance(error, ValueError) else "crashed", repr(error)
        counts[kind] += 1
        if detail or time.perf_counter() - began > 15:
            described = list(random_model(seed).values())[:4]
            print(seed, kind, f"{time.perf_counter() - began:.0f}s", described, detail, flush=True)
    print(dict(counts))
