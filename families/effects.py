"""Built-in distributions of random effects, each as the log-density of v = link(u)."""

import math

import jax.numpy as jnp
from jax import Array
from scipy import special

from hlik.families.decorators import effect
from hlik.families.density import Parameter
from hlik.families.special import LOG_2PI, exp_remainder, log_cosh, stirling_error

_LOG_VARIANCE = Parameter("log", scale="log")


@effect("identity", on_link_scale=True, lam=_LOG_VARIANCE)
def normal(v: Array, log_lam: Array) -> Array:
    """u is N(0, lam)."""
    return -(v**2 * jnp.exp(-log_lam) + log_lam + LOG_2PI) / 2


@effect("log", on_link_scale=True, lam=_LOG_VARIANCE)
def gamma(v: Array, log_lam: Array) -> Array:
    """u is gamma with shape and rate a = 1 / lam.

    log f(v) = a (v - exp(v) + log a) - log Gamma(a)
    """
    shape = jnp.exp(-log_lam)
    return -shape * exp_remainder(v) - (log_lam + LOG_2PI) / 2 - stirling_error(shape)


@effect("log", on_link_scale=True, lam=_LOG_VARIANCE)
def inverse_gamma(v: Array, log_lam: Array) -> Array:
    """u is inverse gamma with shape 1 + a and scale a = 1 / lam.

    log f(v) = a (-v - exp(-v) + log a) - log Gamma(a) - v
    """
    return gamma.function(-v, log_lam) - v


@effect("logit", on_link_scale=True, lam=_LOG_VARIANCE)
def beta(v: Array, log_lam: Array) -> Array:
    """u is beta with both shapes a = 1 / (2 lam).

    log f(v) = -2 a log(2 cosh(v / 2)) - log B(a, a)
    """
    total = jnp.exp(-log_lam)
    normaliser = stirling_error(total) - 2 * stirling_error(total / 2)
    return -total * log_cosh(v / 2) + normaliser - (log_lam + LOG_2PI) / 2 - math.log(2)


normal = normal.define(
    sample=lambda rng, lam: rng.normal(0, lam**0.5),
    cdf=lambda u, lam: special.ndtr(u / lam**0.5),
    mean=lambda lam: 0 * lam,
    variance=lambda lam: lam,
    variance_function=lambda u: 1 + 0 * u,
    deviance=lambda psi, u: (psi - u) ** 2,
)
gamma = gamma.define(
    sample=lambda rng, lam: rng.gamma(1 / lam, lam),
    cdf=lambda u, lam: special.gammainc(1 / lam, u / lam),
    mean=lambda lam: 1 + 0 * lam,
    variance=lambda lam: lam,
    variance_function=lambda u: u,
    deviance=lambda psi, u: 2 * exp_remainder(jnp.log(u)),
)
inverse_gamma = inverse_gamma.define(
    sample=lambda rng, lam: 1 / rng.gamma(1 + 1 / lam, lam),
    cdf=lambda u, lam: special.gammaincc(1 + 1 / lam, 1 / (u * lam)),
    mean=lambda lam: 1 + 0 * lam,
    variance=lambda lam: lam / (1 - lam) / (lam < 1),
    variance_function=lambda u: u**2,
    deviance=lambda psi, u: 2 * exp_remainder(-jnp.log(u)),
)
beta = beta.define(
    sample=lambda rng, lam: rng.beta(0.5 / lam, 0.5 / lam),
    cdf=lambda u, lam: special.betainc(0.5 / lam, 0.5 / lam, u),
    mean=lambda lam: 0.5 + 0 * lam,
    variance=lambda lam: lam / (4 + 4 * lam),
    variance_function=lambda u: u * (1 - u),
    deviance=lambda psi, u: -jnp.log1p(-((2 * u - 1) ** 2)),
)
EFFECTS = {each.name: each for each in (normal, gamma, inverse_gamma, beta)}
