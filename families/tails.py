"""Log distribution functions that are accurate in both tails, with derivatives of every order.

On a suitable scale z each density is exp(g(z)), with g concave. The tail away from the mode is

    log P = g(z) + log integral over t > 0 of exp(-exponent(t)),    exponent(t) = g(z) - g(z -+ t),

and the other tail is its complement. The integral is a double-exponential rule whose nodes carry no
derivative, so each derivative of log P is a cumulant under the same rule. Series and continued
fractions need thousands of terms at large shapes, and their derivatives converge more slowly still.

Each function gives the logs of the lower and the upper tail.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hlik.families.special import (
    LOG_2PI,
    exp_remainder,
    expm1,
    sigmoid,
    softplus,
    stirling_error,
)

Tails = tuple[Array, Array]

_PLACES = np.linspace(0, 1, 80)
_FIRST = -3.6  # exp(u - exp(-u)) is below round-off from here
_DOUBLINGS = 2.0 ** np.arange(1, 33)
_NEGLIGIBLE = 55.0  # an exponent that outweighs the fifth power of anything in the integrand
_LINEAR = 40.0  # from this t, exp(-t) is round-off
_LOG_FAINT = -16.0  # a smaller shape puts so much mass at its end that the complement is lost


def log_integral(exponent: Callable[..., Array], rate: Array, *arguments: Array) -> Array:
    """Of exp(-exponent(t, *arguments)), which begins to fall over a distance of about 1 / rate."""
    given = [each[..., None] for each in arguments]
    scale, held = jax.lax.stop_gradient((1 / rate[..., None], given))
    short = (exponent(scale * _DOUBLINGS, *held) < _NEGLIGIBLE).sum(axis=-1, keepdims=True)
    length = (short + 1) * np.log(2) + 0.2 - _FIRST
    u = _FIRST + length * _PLACES
    t = jnp.exp(u - jnp.exp(-u))
    weights = t * (1 + jnp.exp(-u)) * length * _PLACES[1]
    total = (weights * jnp.exp(-exponent(scale * t, *given))).sum(axis=-1)
    return jnp.log(total) + jnp.log(scale[..., 0])


def both(direct: Array, is_upper: Array) -> Tails:
    other = jnp.log1p(-jnp.exp(direct))
    return jnp.where(is_upper, other, direct), jnp.where(is_upper, direct, other)


def _ends(tails: Tails, is_below: Array, is_above: Array) -> Tails:
    """Outside the support, where the tails were computed at a harmless value instead."""
    return (
        jnp.where(is_below, -jnp.inf, jnp.where(is_above, 0.0, tails[0])),
        jnp.where(is_below, 0.0, jnp.where(is_above, -jnp.inf, tails[1])),
    )


def _log_kernel(log_shape: Array, log_ratio: Array) -> Array:
    """log(x^a exp(-x) / Gamma(a)), from log(x / a)."""
    shape = jnp.exp(log_shape)
    return (log_shape - LOG_2PI) / 2 - shape * exp_remainder(log_ratio) - stirling_error(shape)


def _gamma(log_shape: Array, log_ratio: Array) -> Tails:
    """Of a standard gamma variate x, from log(x / a). The scale is z = log x."""
    x, from_mode = jnp.exp(log_shape + log_ratio), jnp.exp(log_shape) * expm1(log_ratio)
    side = jnp.where((from_mode > 1) | (log_shape < _LOG_FAINT), 1.0, -1.0)

    def exponent(t: Array, x: Array, from_mode: Array, side: Array) -> Array:
        return from_mode * side * t + x * exp_remainder(jnp.minimum(side * t, _LINEAR))

    rate = 1 + jnp.abs(from_mode) + jnp.sqrt(x)
    direct = _log_kernel(log_shape, log_ratio) + log_integral(exponent, rate, x, from_mode, side)
    return both(direct, side > 0)


def _beta(z: Array, log_a: Array, log_b: Array) -> Tails:
    """Of a beta variate with the logit z. An upper tail is the lower one of its mirror image."""
    is_upper = z > softplus(log_a) - softplus(log_b)
    is_upper = jnp.where((log_a < _LOG_FAINT) == (log_b < _LOG_FAINT), is_upper, log_a < log_b)
    z = jnp.where(is_upper, -z, z)
    log_a, log_b = jnp.where(is_upper, log_b, log_a), jnp.where(is_upper, log_a, log_b)
    a, b, centre = jnp.exp(log_a), jnp.exp(log_b), log_a - log_b
    kernel = _log_kernel(log_a, softplus(-centre) - softplus(-z))
    kernel += _log_kernel(log_b, softplus(centre) - softplus(z))
    kernel += stirling_error(a + b) - (jnp.log(a + b) - LOG_2PI) / 2
    # In terms of the lesser of x and 1 - x, so that a huge shape cancels nothing.
    side = jnp.where(z > 0, 1.0, -1.0)
    lesser, own = sigmoid(-side * z), jnp.where(z > 0, -b, a)

    def exponent(t: Array, lesser: Array, own: Array, total: Array, side: Array) -> Array:
        far = jnp.maximum(side * t - 2 * _LINEAR, 0)
        change = expm1(jnp.minimum(side * t, 2 * _LINEAR))
        return own * t + total * (jnp.log1p(lesser * change) + far)

    rate = 1 + jnp.abs(own + side * (a + b) * lesser) + jnp.sqrt((a + b) * lesser)
    return both(kernel + log_integral(exponent, rate, lesser, own, a + b, side), is_upper)


def _symmetric(log_upper: Callable[[Array], Array], y: Array, mu: Array, log_phi: Array) -> Tails:
    x = (jnp.where(jnp.isinf(y), 0.0, y) - mu) * jnp.exp(-log_phi / 2)
    tails = both(log_upper(jnp.where(x > 0, x, -x)), x > 0)
    return _ends(tails, y == -jnp.inf, y == jnp.inf)


@jax.jit
def gaussian(y: Array, mu: Array, log_phi: Array) -> Tails:
    def log_upper(x: Array) -> Array:
        return log_integral(lambda t, x: t * (x + t / 2), 1 + x, x) - (x**2 + LOG_2PI) / 2

    return _symmetric(log_upper, y, mu, log_phi)


@jax.jit
def student_t(y: Array, mu: Array, log_phi: Array, log_df: Array) -> Tails:
    """The scale is z = asinh(x / sqrt(df)), on which the density is a power of cosh z."""
    df = jnp.exp(log_df)

    def exponent(t: Array, df: Array, tanh: Array) -> Array:
        near = jnp.minimum(t, _LINEAR)
        return df * (jnp.log1p(2 * jnp.sinh(near / 2) ** 2 + tanh * jnp.sinh(near)) + (t - near))

    def log_upper(x: Array) -> Array:
        log_cosh = jnp.log1p(x**2 / df) / 2
        constant = (df * jnp.log1p(1 / df) - 1 + log_df - LOG_2PI) / 2
        constant += stirling_error(df / 2 + 0.5) - stirling_error(df / 2)
        tanh = x * jnp.exp(-log_cosh - log_df / 2)
        rate = 1 + df * tanh + jnp.sqrt(df) * jnp.exp(-log_cosh)
        return constant - df * log_cosh + log_integral(exponent, rate, df, tanh)

    return _symmetric(log_upper, y, mu, log_phi)


@jax.jit
def gamma(y: Array, log_mu: Array, log_phi: Array) -> Tails:
    is_below, is_above = y <= 0, y == jnp.inf
    log_y = jnp.log(jnp.where(is_below | is_above, 1.0, y))
    return _ends(_gamma(-log_phi, log_y - log_mu), is_below, is_above)


@jax.jit
def beta(y: Array, logit_mu: Array, log_phi: Array) -> Tails:
    inside = jnp.where((y <= 0) | (y >= 1), 0.5, y)
    shapes = (-softplus(each) - log_phi for each in (-logit_mu, logit_mu))
    return _ends(_beta(jnp.log(inside) - jnp.log1p(-inside), *shapes), y <= 0, y >= 1)


def _log_next_count(y: Array) -> Array:
    return jnp.log1p(jnp.floor(jnp.where((y < 0) | (y == jnp.inf), 0.0, y)))


@jax.jit
def poisson(y: Array, log_mu: Array) -> Tails:
    """P(Y <= y) = P(gamma(y + 1) > mu)."""
    log_shape = _log_next_count(y)
    upper, lower = _gamma(log_shape, log_mu - log_shape)
    return _ends((lower, upper), y < 0, y == jnp.inf)


@jax.jit
def negative_binomial(y: Array, log_mu: Array, log_phi: Array) -> Tails:
    """P(Y <= y) = P(beta(1 / phi, y + 1) <= 1 / (1 + phi mu))."""
    return _ends(_beta(-log_mu - log_phi, -log_phi, _log_next_count(y)), y < 0, y == jnp.inf)


def negative_binomial_1(y: Array, log_mu: Array, log_phi: Array) -> Tails:
    return negative_binomial(y, log_mu, log_phi - log_mu)


def lognormal(y: Array, log_mu: Array, log_phi: Array) -> Tails:
    return gaussian(jnp.log(jnp.maximum(y, 0)), log_mu, log_phi)
