"""Special functions whose values and derivatives of every order stay accurate in the tails.

Automatic derivatives of the textbook forms cancel: that of a sigmoid is 0 beyond 37, and
those of `log Gamma(a) - a log a` are noise for large `a`. Each function here states its own
derivative in terms of another accurate one.
"""

import math
from collections.abc import Callable
from functools import cache

import jax
import jax.numpy as jnp
from jax import Array

LOG_2PI = math.log(2 * math.pi)

Unary = Callable[[Array], Array]


def _with_slope(value: Unary, slope: Unary) -> Unary:
    function = jax.custom_jvp(value)
    function.defjvp(lambda x, dx: (function(*x), slope(*x) * dx[0]))
    return function


def _polynomial(x: Array, coefficients: list[float]) -> Array:
    """Horner's rule, lowest power first."""
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


def _sigmoid(x: Array) -> Array:
    tail = jnp.exp(-jnp.abs(x))
    return jax.lax.select(x >= 0, jnp.ones_like(x), tail) / (1 + tail)


@jax.jit
def _exponential_tails(x: Array) -> tuple[Array, Array]:
    """exp(x) - 1 and exp(x) - 1 - x, from the one exponential that their derivatives need too."""
    series = x * x * _polynomial(x, [1 / math.factorial(k) for k in range(2, 13)])
    near, far = jnp.abs(x) < 0.25, jnp.exp(x) - 1
    return jax.lax.select(near, x + series, far), jax.lax.select(near, series, far - x)


def _log_cosh(x: Array) -> Array:
    near = jnp.log1p(2 * jnp.sinh(x / 2) ** 2)
    return jax.lax.select(jnp.abs(x) < 20, near, jnp.abs(x) - math.log(2))


sigmoid: Unary = _with_slope(_sigmoid, lambda x: sigmoid(x) * sigmoid(-x))
softplus = _with_slope(lambda x: jnp.maximum(x, 0) + jnp.log1p(jnp.exp(-jnp.abs(x))), sigmoid)
expm1 = _with_slope(lambda x: _exponential_tails(x)[0], jnp.exp)
exp_remainder = _with_slope(lambda x: _exponential_tails(x)[1], expm1)  # exp(x) - 1 - x
log_cosh = _with_slope(_log_cosh, jnp.tanh)

# Stirling's series, B_2k / (2k (2k - 1)) / a^(2k - 1), is exact to round-off from a = 10.
_STIRLING = [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156]
_SERIES_FROM = 10


def _log_derivative(order: int, x: Array) -> Array:
    if order == 0:
        return jnp.log(x)
    return (-1) ** (order - 1) * math.factorial(order - 1) * (1 / x) ** order


def _stirling_derivative(order: int, a: Array) -> Array:
    """Small arguments are shifted up by the recurrence Gamma(a + 1) = a Gamma(a)."""
    small = a < _SERIES_FROM
    shifted = jax.lax.select(small, a + _SERIES_FROM, a)
    coefficients = [
        c * math.prod(-(2 * k + 1 + j) for j in range(order)) for k, c in enumerate(_STIRLING)
    ]
    series = _polynomial((1 / shifted) ** 2, coefficients) * (1 / shifted) ** (order + 1)

    def leading(x: Array) -> Array:  # derivative of (x - 1/2) log x, up to a constant
        lower = order * _log_derivative(order - 1, x) if order else 0
        return (x - 0.5) * _log_derivative(order, x) + lower

    factors = [a + j for j in range(_SERIES_FROM)]
    if order == 0:
        rising = jnp.log(math.prod(factors[1:], start=a)) + _SERIES_FROM
    else:
        rising = sum((_log_derivative(order, x) for x in factors[1:]), _log_derivative(order, a))
    return jax.lax.select(small, series + leading(shifted) - leading(a) - rising, series)


@cache
def _stirling(order: int) -> Unary:
    value = jax.jit(lambda a: _stirling_derivative(order, a))
    return _with_slope(value, lambda a: _stirling(order + 1)(a))


def stirling_error(a: Array) -> Array:
    """log Gamma(a) - (a - 1/2) log a + a - log(2 pi) / 2."""
    return _stirling(0)(a)


def half_deviance(count: Array, log_mean: Array) -> Array:
    """count log(count / mean) - count + mean, for a count that may be 0."""
    positive = jnp.where(count > 0, count, 1.0)
    log_ratio = log_mean - jnp.log(positive)
    return jnp.where(count > 0, positive * exp_remainder(log_ratio), jnp.exp(log_ratio))


def saturated_poisson(count: Array) -> Array:
    """The log-probability of a count under a Poisson law with that mean."""
    positive = jnp.where(count > 0, count, 1.0)
    value = -stirling_error(positive) - (LOG_2PI + jnp.log(positive)) / 2
    return jnp.where(count > 0, value, 0.0)
