"""What a network's weights cost as a whole input, beside the same sums written in plain JAX.

The model is a normal response with a random intercept, whose marginal likelihood has a closed form.
"""

import time

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import hlik

GROUPS, SIZE = 200, 10
rng, group = np.random.default_rng(0), np.arange(GROUPS * SIZE) // SIZE
x = np.column_stack([np.ones(len(group)), rng.uniform(-2, 2, (len(group), 3))])
y = np.sin(x[:, 1]) + x[:, 2] * x[:, 3] / 2 + rng.normal(size=GROUPS)[group]
y += rng.normal(0, 0.3, len(group))


def network(x, layers):
    return jnp.tanh(x @ layers["inner"].reshape(4, -1)) @ layers["outer"]


def closed_form(c):
    residuals = (y - network(x, c)).reshape(GROUPS, SIZE)
    phi, means = jnp.exp(c["phi"][0]), residuals.mean(axis=1)
    within = norm.logpdf(residuals, means[:, None], phi**0.5).sum()
    between = norm.logpdf(means, 0, (jnp.exp(c["lam"][0]) + phi / SIZE) ** 0.5)
    return within + (between + jnp.log(2 * np.pi * phi / SIZE) / 2).sum()


def model(units):
    sizes, v = {"inner": 4 * units, "outer": units}, hlik.random("v", GROUPS)
    layers = {k: hlik.fixed(k, n, start=rng.normal(0, 0.3, n)) for k, n in sizes.items()}

    def row(y, x, v, phi, layers):
        return norm.logpdf(y, v + network(x, layers), jnp.exp(phi / 2))

    inputs = {"v": v[group], "phi": hlik.dispersion("phi"), "layers": hlik.whole(layers)}
    return hlik.Model(
        hlik.Term(row, y=y, x=x, **inputs),
        hlik.EffectTerm(
            lambda v, s: norm.logpdf(v, 0, jnp.exp(s / 2)), v=v, s=hlik.dispersion("lam")
        ),
    )


def milliseconds(function, at):
    step = jax.jit(jax.value_and_grad(function))
    value, began = jax.block_until_ready(step(at))[0], time.perf_counter()
    for _ in range(50):
        jax.block_until_ready(step(at))
    return (time.perf_counter() - began) * 20, value


print("| Weights | First gradient, s | Gradient, ms | Times the closed form's |")
with jax.enable_x64(True):
    for units in (10, 60, 200):
        began = time.perf_counter()
        loglik = hlik.criterion(model(units))
        own, value = milliseconds(loglik, loglik.start)
        first = time.perf_counter() - began - own / 20
        plain, expected = milliseconds(closed_form, loglik.start)
        assert np.isclose(value, expected, rtol=1e-10)
        print(f"| {5 * units} | {first:.1f} | {own:.1f} | {own / plain:.1f} |", flush=True)
