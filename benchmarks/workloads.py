"""Seeded data sets, each as the arguments of `hlik.fit` for a given size."""

import numpy as np
import pandas as pd
from scipy import special

FIXED = "y ~ x1 + x2 + x3 + x4"


def _clustered(rows, per_group):
    rng = np.random.default_rng(1)
    g, X = np.arange(rows) // per_group, rng.normal(size=(rows, 4))
    eta = 0.5 + X @ [0.3, -0.2, 0.1, 0.2] + rng.normal(0, 0.5, g[-1] + 1)[g]
    return rng, eta, pd.DataFrame(X, columns=["x1", "x2", "x3", "x4"]).assign(g=g)


def poisson(rows):
    rng, eta, data = _clustered(rows, 10)
    return {
        "model": f"{FIXED} + (1 | g)",
        "data": data.assign(y=rng.poisson(np.exp(eta))),
        "family": "poisson",
        "method": "laplace",
        "reml": False,
    }


def binary(rows):
    rng, eta, data = _clustered(rows, 10)
    return {
        "model": f"{FIXED} + (1 | g)",
        "data": data.assign(y=rng.binomial(1, special.expit(eta))),
        "family": "bernoulli",
    }


def gamma(rows):
    rng, eta, data = _clustered(rows, 10)
    phi = np.exp(-1 + 0.3 * data["x1"])
    return {
        "model": f"{FIXED} + (1 | g); phi ~ x1",
        "data": data.assign(y=rng.gamma(1 / phi, np.exp(eta) * phi)),
        "family": "gamma",
    }


def normal_dhglm(rows):
    rng, eta, data = _clustered(rows, 10)
    log_phi = 0.3 * data["x1"] + rng.normal(0, 0.5, rows // 10)[data["g"]]
    return {
        "model": f"{FIXED} + (1 | g); phi ~ x1 + (1 | g)",
        "data": data.assign(y=rng.normal(eta, np.exp(log_phi / 2))),
    }


def crossed_binary(rows):
    """Factors of rows / 40 and rows / 400 levels."""
    rng, _, data = _clustered(rows, 40)
    a, b = rng.integers(0, rows // 40, rows), rng.integers(0, rows // 400, rows)
    eta = data.iloc[:, :4] @ [0.3, -0.2, 0.1, 0.2]
    eta += rng.normal(0, 0.7, rows // 40)[a] + rng.normal(0, 0.5, rows // 400)[b]
    return {
        "model": f"{FIXED} + (1 | a) + (1 | b)",
        "data": data.assign(a=a, b=b, y=rng.binomial(1, special.expit(eta))),
        "family": "bernoulli",
        "method": "laplace",
        "reml": False,
    }
