"""Two JAX functions make a new model: yearly maxima whose scale has a frailty by station."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import gamma

import hlik


@hlik.family(location="identity", scale="log")
def gumbel(y, location, scale):
    z = (y - location) / scale
    return -z - jnp.exp(-z) - jnp.log(scale)


@hlik.effect(link="log")
def frailty(u, lam):
    return gamma.logpdf(u, 1 / lam, scale=lam)


rng = np.random.default_rng(1)
station, year = np.repeat(np.arange(60), 20), np.tile(np.arange(20), 60)
location = 50 + 0.3 * year + rng.normal(0, 4, 60)[station]
data = {
    "flood": rng.gumbel(location, 5 * rng.gamma(1 / 0.1, 0.1, 60)[station]),
    "year": year,
    "station": station,
}

fit = hlik.fit(
    """
    flood ~ year + (1 | station)
    scale ~ 1 + frailty(1 | station)
    """,
    data,
    family=gumbel,
    effects=[frailty],
)
print("Simulated with location 50 + 0.3 year, scale 5, and variances 16 and 0.1.\n")
print(fit.summary())
