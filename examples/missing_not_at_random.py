"""A selection model: low values go missing more often, and each missing value is an effect.

Leaving out the incomplete rows overestimates the mean. Modelling why they are missing does not.
"""

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy import sparse

import hlik

TRUTH = {"beta": [1.0, 0.8], "log_phi": [0.0], "delta": [0.3, -0.7]}


def simulate(rng, rows=3000):
    X = np.column_stack([np.ones(rows), rng.normal(size=rows)])
    y = rng.normal(X @ TRUTH["beta"], np.exp(TRUTH["log_phi"][0] / 2))
    is_missing = rng.normal(size=rows) < TRUTH["delta"][0] + TRUTH["delta"][1] * y
    return X, np.where(is_missing, np.nan, y)


def outcome(y, mu, log_phi):
    return norm.logpdf(y, mu, jnp.exp(log_phi / 2))


def mechanism(sign, y, level, slope):
    return norm.logcdf(sign * (level + slope * y))


def selection_model(X, y):
    gone = np.isnan(y)
    unseen = hlik.random("unseen", gone.sum(), start=np.nanmean(y))
    complete = np.nan_to_num(y) + sparse.eye_array(len(y), format="csr")[:, gone] @ unseen
    mu, log_phi = X @ hlik.fixed("beta", X.shape[1]), hlik.dispersion("log_phi")
    delta = hlik.dispersion("delta", 2)
    return hlik.Model(
        hlik.Term(outcome, y=y[~gone], mu=mu[~gone], log_phi=log_phi),
        hlik.EffectTerm(outcome, y=unseen, mu=mu[gone], log_phi=log_phi),
        hlik.Term(mechanism, sign=2.0 * gone - 1, y=complete, level=delta[0], slope=delta[1]),
    )


if __name__ == "__main__":
    X, y = simulate(np.random.default_rng(1))
    print(f"Simulated with {TRUTH}; {np.isnan(y).mean():.0%} are missing.\n")
    print(hlik.fit(selection_model(X, y), method="quadrature", reml=False).summary())
    print(
        "\nFrom the complete rows alone:", hlik.fit("y ~ x", {"y": y, "x": X[:, 1]}).coef().values
    )
