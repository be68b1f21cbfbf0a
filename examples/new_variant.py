"""A new double HGLM: skewed responses, with logistic effects in their scale."""

import jax.numpy as jnp
import numpy as np

import hlik


@hlik.family(location="identity", scale="log")
def gumbel(y, location, scale):
    return -(y - location) / scale - jnp.exp(-(y - location) / scale) - jnp.log(scale)


@hlik.effect()
def logistic(u, lam):
    return -2 * jnp.log(2 * jnp.cosh(u / jnp.sqrt(lam) / 2)) - jnp.log(lam) / 2


own = {"family": gumbel, "effects": [logistic]}
model = "y ~ x + (1 | g); scale ~ 1 + logistic(1 | g)"
data = {"y": np.sin(np.arange(900)), "x": np.arange(900) % 15 / 15, "g": np.arange(900) // 15}
truth = {"location": [2, 1], "scale": 0, "var(location|g)": 0, "var(scale|g)": -2.5}
fit = hlik.fit(model, data | {"y": hlik.fit(model, data, hold=truth, **own).simulate()[0]}, **own)
print(f"Simulated with {truth}.", fit.summary(), fit.verify(), sep="\n\n")
