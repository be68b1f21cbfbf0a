"""Seeded data sets, each as the arguments of `hlik.fit` for a given size."""

import numpy as np
import pandas as pd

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
