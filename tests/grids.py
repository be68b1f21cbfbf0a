"""Marginal likelihoods by plain sums over fixed grids, with no part of the engine."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

Z = np.arange(-24, 25) / 4
THREE_LEVELS = "y ~ x + (1 | c) + (1 | f)"


def integrated(logs, labels, z=Z):
    """Sum the first axis by label, and integrate the last against a standard normal on its grid."""
    sums = jax.ops.segment_sum(logs, np.asarray(labels), int(np.max(labels)) + 1)
    return jax.nn.logsumexp(sums + stats.norm.logpdf(z) + np.log(z[1] - z[0]), axis=-1)


def assert_maximises(fit, loglik):
    """Its likelihood, estimates and errors, for a function of all the coefficients."""
    table = fit.tidy()

    def with_slopes(theta):
        value, gradient = jax.value_and_grad(loglik)(theta)
        return gradient, (value, gradient)

    with jax.enable_x64(True):
        found = jax.jit(jax.jacfwd(with_slopes, has_aux=True))(table["estimate"].to_numpy())
        hessian, (value, gradient) = jax.tree.map(np.asarray, found)
    errors = np.sqrt(np.diag(np.linalg.inv(-hessian)))
    assert fit.loglik() == pytest.approx(value, abs=3e-4)
    assert np.abs(np.linalg.solve(hessian, gradient) / errors).max() < 1e-3
    assert list(table["std_error"]) == pytest.approx(errors, rel=1e-3)


@cache
def three_levels():
    """400 communities of 10 families with one or two births. Both variances are 1."""
    rng = np.random.default_rng(0)
    f = np.repeat(np.arange(4000), 1 + (rng.random(4000) < 0.55))
    x, c = rng.normal(size=len(f)), f // 10
    eta = 0.5 + x + rng.normal(size=400)[c] + rng.normal(size=4000)[f]
    return pd.DataFrame({"y": 1 * (rng.logistic(size=len(f)) < eta), "x": x, "c": c, "f": f})


@cache
def three_levels_maximum():
    """The coefficients, with the log-variances last, and the log-likelihood."""
    data, z = three_levels(), np.arange(-12, 13) / 2
    sign, x = (each.to_numpy()[:, None, None] for each in (2 * data["y"] - 1, data["x"]))

    @jax.jit
    @jax.value_and_grad
    def fall(theta):
        a, b = jnp.exp(theta[2:] / 2)
        rows = jax.nn.log_sigmoid(sign * (theta[0] + theta[1] * x + a * z[:, None] + b * z))
        return -integrated(integrated(rows, data["f"], z), np.arange(4000) // 10, z).sum() / 100

    with jax.enable_x64(True):
        best = optimize.minimize(fall, [0.5, 1, 0, 0], jac=True, method="BFGS")
    return best.x, -100 * best.fun
