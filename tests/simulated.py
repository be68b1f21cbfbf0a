"""Seeded data for any built-in family."""

import numpy as np
import pandas as pd
from scipy import special

RESPONSES = {
    "gaussian": lambda rng, eta, phi: rng.normal(eta, np.sqrt(phi)),
    "student_t": lambda rng, eta, phi: eta + np.sqrt(phi) * rng.standard_t(4, len(eta)),
    "poisson": lambda rng, eta, phi: rng.poisson(np.exp(eta + 1)),
    "quasipoisson": lambda rng, eta, phi: phi * rng.poisson(np.exp(eta + 2) / phi),
    "negative_binomial": lambda rng, eta, phi: rng.poisson(
        rng.gamma(1 / phi, np.exp(eta + 2) * phi)
    ),
    "gamma": lambda rng, eta, phi: rng.gamma(1 / phi, np.exp(eta) * phi),
    "inverse_gaussian": lambda rng, eta, phi: rng.wald(np.exp(eta), 2 / phi),
    "beta": lambda rng, eta, phi: rng.beta(*(special.expit([eta, -eta]) * 5 / phi)),
    "bernoulli": lambda rng, eta, phi: rng.binomial(1, special.expit(eta)),
    "binomial": lambda rng, eta, phi: rng.binomial(10, special.expit(eta)),
    "quasibinomial": lambda rng, eta, phi: rng.binomial(10, special.expit(eta)),
}
WITH_PHI = [name for name in RESPONSES if name not in ("poisson", "bernoulli", "binomial")]


def left(family):
    return "cbind(y, 10 - y)" if family in ("binomial", "quasibinomial") else "y"


def simulate(family, seed, groups=12, size=6, sd=0.7, sd_phi=0.0, crossed=0.0):
    """Groups `g` nested in `top`, crossed with `c`. `w` is constant within `g`."""
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(groups), size)
    c, x = rng.integers(0, 4, len(g)), rng.normal(size=len(g))
    eta = 0.3 + 0.4 * x + rng.normal(0, sd, groups)[g] + rng.normal(0, crossed, 4)[c]
    phi = 0.3 * np.exp(rng.normal(0, sd_phi, groups))[g]
    y = RESPONSES[family](rng, eta, phi)
    return pd.DataFrame(
        {"y": y, "x": x, "g": g, "c": c, "top": g // 2, "w": rng.normal(size=groups)[g]}
    )


def binary_pairs(seed, pairs, variance):
    rng = np.random.default_rng(seed)
    g, x = np.arange(2 * pairs) // 2, np.tile([0.0, 1.0], pairs)
    eta = x - 0.5 + rng.normal(0, variance**0.5, pairs)[g]
    return pd.DataFrame({"y": rng.binomial(1, special.expit(eta)), "x": x, "g": g})


def event_times(seed, groups=10, size=8):
    """Weibull times with a frailty by `g`, ties, censoring, late entry and two strata `c`."""
    rng = np.random.default_rng(seed)
    g, x = np.repeat(np.arange(groups), size), rng.normal(size=groups * size)
    eta = 0.6 * x + rng.normal(0, 0.9, groups)[g]
    event, end = (rng.exponential(np.exp(-eta))) ** (1 / 1.3), rng.uniform(0.5, 5, len(g))
    time = np.ceil(20 * np.minimum(event, end)) / 20
    columns = {
        "time": time,
        "status": 1 * (event < end),
        "x": x,
        "g": g,
        "c": np.arange(len(g)) % 2,
    }
    start = time * rng.uniform(size=len(g)) * (rng.uniform(size=len(g)) < 0.3)
    return pd.DataFrame(columns | {"start": start, "w": rng.normal(size=groups)[g]})
