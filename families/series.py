"""Built-in families whose densities hold an infinite series."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hlik.families.continuous import POSITIVE
from hlik.families.decorators import family
from hlik.families.density import COUNTS, Outcomes, Parameter
from hlik.families.discrete import count_start, counts, not_negative, poisson
from hlik.families.links import bounded
from hlik.families.quasi_likelihood import compound_draws
from hlik.families.special import LOG_2PI, exp_remainder, softplus, stirling_error
from hlik.families.sums import count_nodes, log_sum

_DEVIATIONS, _NEGLIGIBLE = 9.0, 30.0  # on each side of a mean; a fall in a log-probability
_MOST_STEPS = 80


def _moments(tilt: Array, nu: Array, d: Array, base: Array, log_weights: Array) -> tuple:
    """The mean and variance of d, and its covariance with `base`."""
    logs = tilt[..., None] * d + nu[..., None] * base + log_weights
    chances = jnp.exp(logs - log_sum(logs)[..., None])
    mean = (chances * d).sum(axis=-1)
    weighted = chances * (d - mean[..., None])
    return mean, (weighted * d).sum(axis=-1), (weighted * base).sum(axis=-1)


@jax.custom_jvp
def _tilt(mean: Array, nu: Array, start: Array, nodes: tuple[Array, Array, Array]) -> Array:
    """The tilt that gives d this mean, by Newton's steps within a bracket."""

    def step(state: Any) -> Any:
        tilt, low, high, _, count = state
        found, variance, _ = _moments(tilt, nu, *nodes)
        low, high = jnp.where(found < mean, tilt, low), jnp.where(found > mean, tilt, high)
        move = (mean - found) / variance
        is_inside = (low <= tilt + move) & (tilt + move <= high)
        ahead = jnp.where(is_inside, tilt + move, (low + high) / 2)
        return ahead, low, high, (jnp.abs(move) * (1 + variance**0.5) > 1e-8).any(), count + 1

    first = start, start - nu - 2, start + nu + 2, True, 0
    return jax.lax.while_loop(lambda state: state[3] & (state[4] < _MOST_STEPS), step, first)[0]


@_tilt.defjvp
def _(point: tuple[Array, ...], move: tuple[Array, ...]) -> tuple[Array, Array]:
    tilt = _tilt(*point)
    _, variance, covariance = _moments(tilt, point[1], *point[3])
    return tilt, (move[0] - covariance * move[1]) / variance


@family(mu=POSITIVE, phi=POSITIVE)
def com_poisson(y: Array, log_mu: Array, log_phi: Array) -> Array:
    """Conway-Maxwell-Poisson with mean mu and nu = 1 / phi, so a variance near phi mu.

    f(y) is proportional to exp(tilt (y - c)) Poisson(y; c)^nu, where c is mu without derivatives.
    """
    nu, (log_c, held) = jnp.exp(-log_phi), jax.lax.stop_gradient((log_mu, jnp.exp(-log_phi)))
    c = jnp.exp(log_c)
    variance = 1 / (held / (c + 0.5) + 1 / (c * (1 + c)))
    width, has_zeros = _DEVIATIONS * variance**0.5, held * c < _NEGLIGIBLE
    low = jnp.where(has_zeros, 0, jnp.maximum(jnp.floor(c - width) - 2, 0))
    reach = c - low + width + _NEGLIGIBLE * variance / c
    offsets, log_weights = count_nodes(192, reach, has_zeros)
    values = low[..., None] + offsets
    d, base = values - c[..., None], poisson.function(values, log_c[..., None])
    tilt = _tilt(jnp.exp(log_mu) - c, nu, (held - 1) * softplus(-log_c), (d, base, log_weights))
    total = log_sum(tilt[..., None] * d + nu[..., None] * base + log_weights)
    return tilt * (y - c) + nu * poisson.function(y, log_c) - total


@family(mu=POSITIVE, phi=POSITIVE, power=Parameter(bounded(1, 2)))
def compound_poisson(y: Array, log_mu: Array, log_phi: Array, power: Array) -> Array:
    """Tweedie's law with variance phi mu^power: the sum of a Poisson number of gamma variates.

    The density is exp(-d / (2 phi)) times its value at mu = y, which is a series in that number.
    """
    a, b, log_y = 2 - power, power - 1, jnp.log(jnp.where(y > 0, y, 1.0))
    x, log_rate = log_mu - log_y, a * log_y - log_phi - jnp.log(a)
    kernel = -jnp.exp(log_rate) * (exp_remainder(a * x) + exp_remainder(-b * x) * a / b)

    rate, sd = jax.lax.stop_gradient((jnp.exp(log_rate), jnp.sqrt(jnp.exp(log_rate) * b)))
    low = jnp.maximum(jnp.floor(rate - _DEVIATIONS * sd) - 2, 1)
    offsets, log_weights = count_nodes(96, rate - low + _DEVIATIONS * sd + 15, False)
    j = low[..., None] + offsets
    logs = log_weights - stirling_error(j) - stirling_error(j * (a / b)[..., None])
    logs -= j * exp_remainder(log_rate[..., None] - jnp.log(j)) / b[..., None]
    positive = kernel + log_sum(logs) + jnp.log(a / b) / 2 - LOG_2PI - log_y
    return jnp.where(y > 0, positive, -jnp.exp(a * log_mu - log_phi) / a)


com_poisson = replace(com_poisson, outcomes=COUNTS, is_costly=True, peaks_at_y=True).define(
    mean=lambda mu, phi: mu, support=counts, start=count_start
)
compound_poisson = replace(
    compound_poisson, outcomes=Outcomes(False, 0, np.inf, True), is_costly=True, peaks_at_y=True
).define(
    sample=compound_draws,
    mean=lambda mu, phi, power: mu,
    variance=lambda mu, phi, power: phi * mu**power,
    support=not_negative,
    start=lambda y: {"mu": y.mean(), "phi": y.var() / y.mean() ** 1.5, "power": 1.5},
)
