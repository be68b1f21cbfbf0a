"""Built-in families for continuous responses."""

from collections.abc import Callable
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from hlik.families import tails
from hlik.families.decorators import family
from hlik.families.density import Outcomes, Parameter
from hlik.families.special import LOG_2PI, exp_remainder, expm1, softplus, stirling_error

_TINY = np.finfo(float).tiny  # a draw must not round to the edge of its support
POSITIVE = Parameter("log", scale="log")
PROPORTION = Parameter("logit", scale="logit")
_LINE, _HALF_LINE = Outcomes(False, -np.inf, np.inf), Outcomes(False, 0, np.inf)


@family(mu="identity", phi=POSITIVE)
def gaussian(y: Array, mu: Array, log_phi: Array) -> Array:
    """Normal with variance phi."""
    return -((y - mu) ** 2 * jnp.exp(-log_phi) + log_phi + LOG_2PI) / 2


@family(mu=POSITIVE, phi=POSITIVE)
def lognormal(y: Array, log_mu: Array, log_phi: Array) -> Array:
    """log(y) is normal with mean log(mu) and variance phi, so mu is the median."""
    return gaussian.function(jnp.log(y), log_mu, log_phi) - jnp.log(y)


@family(mu=POSITIVE, phi=POSITIVE)
def gamma(y: Array, log_mu: Array, log_phi: Array) -> Array:
    """Gamma with shape a = 1 / phi, so variance phi mu^2.

    log f = a (log(a y / mu) - y / mu) - log Gamma(a) - log y
    """
    shape = jnp.exp(-log_phi)
    kernel = -shape * exp_remainder(jnp.log(y) - log_mu)
    return kernel - (log_phi + LOG_2PI) / 2 - stirling_error(shape) - jnp.log(y)


@family(mu=POSITIVE, phi=POSITIVE)
def inverse_gaussian(y: Array, log_mu: Array, log_phi: Array) -> Array:
    """Inverse Gaussian with variance phi mu^3.

    log f = -(y / mu - 1)^2 / (2 phi y) - log(2 pi phi y^3) / 2
    """
    deviance = expm1(jnp.log(y) - log_mu) ** 2 / y
    return -(deviance * jnp.exp(-log_phi) + log_phi + LOG_2PI + 3 * jnp.log(y)) / 2


@family(mu=PROPORTION, phi=POSITIVE)
def beta(y: Array, logit_mu: Array, log_phi: Array) -> Array:
    """Beta with shapes mu / phi and (1 - mu) / phi, so variance mu (1 - mu) phi / (1 + phi)."""

    def side(log_y: Array, log_share: Array) -> Array:
        shape = jnp.exp(log_share - log_phi)
        kernel = -shape * exp_remainder(log_y - log_share)
        return kernel - stirling_error(shape) + log_share / 2 - log_y

    sides = side(jnp.log(y), -softplus(-logit_mu)) + side(jnp.log1p(-y), -softplus(logit_mu))
    return sides + stirling_error(jnp.exp(-log_phi)) - (log_phi + LOG_2PI) / 2


@family(mu="identity", phi=POSITIVE, df=POSITIVE)
def student_t(y: Array, mu: Array, log_phi: Array, log_df: Array) -> Array:
    """mu + sqrt(phi) t, with t on df degrees of freedom. Accurate as df grows without bound."""
    half = jnp.exp(log_df) / 2
    normaliser = half * jnp.log1p(jnp.exp(-log_df)) - 0.5
    normaliser += stirling_error(half + 0.5) - stirling_error(half)
    kernel = -(half + 0.5) * jnp.log1p((y - mu) ** 2 * jnp.exp(-log_phi - log_df))
    return kernel + normaliser - (log_phi + LOG_2PI) / 2


def _positive(y: np.ndarray) -> np.ndarray:
    """positive"""
    return y > 0


def _inside_unit_interval(y: np.ndarray) -> np.ndarray:
    """strictly between 0 and 1"""
    return (y > 0) & (y < 1)


def _inverse_gaussian_cdf(y: np.ndarray, mu: np.ndarray, phi: np.ndarray) -> np.ndarray:
    root = (phi * y) ** -0.5
    far = np.exp(2 / (phi * mu) + special.log_ndtr(-root * (y / mu + 1)))
    return special.ndtr(root * (y / mu - 1)) + far


def _power_start(exponent: int) -> Callable[[np.ndarray], dict[str, float]]:
    return lambda y: {"mu": y.mean(), "phi": y.var() / y.mean() ** exponent}


gaussian = replace(gaussian, log_tails=tails.gaussian, outcomes=_LINE).define(
    sample=lambda rng, mu, phi: rng.normal(mu, phi**0.5),
    cdf=lambda y, mu, phi: special.ndtr((y - mu) / phi**0.5),
    mean=lambda mu, phi: mu,
    variance=lambda mu, phi: phi + 0 * mu,
    deviance=lambda y, mu: (y - mu) ** 2,
    start=_power_start(0),
)
lognormal = replace(lognormal, log_tails=tails.lognormal, outcomes=_HALF_LINE).define(
    sample=lambda rng, mu, phi: mu * rng.lognormal(0, phi**0.5),
    cdf=lambda y, mu, phi: special.ndtr(np.log(y / mu) / phi**0.5),
    mean=lambda mu, phi: mu * np.exp(phi / 2),
    variance=lambda mu, phi: mu**2 * np.exp(phi) * np.expm1(phi),
    support=_positive,
    start=lambda y: {"mu": np.exp(np.log(y).mean()), "phi": np.log(y).var()},
)
gamma = replace(gamma, log_tails=tails.gamma, outcomes=_HALF_LINE).define(
    sample=lambda rng, mu, phi: np.maximum(rng.gamma(1 / phi, mu * phi), _TINY),
    cdf=lambda y, mu, phi: special.gammainc(1 / phi, y / mu / phi),
    mean=lambda mu, phi: mu,
    variance=lambda mu, phi: phi * mu**2,
    deviance=lambda y, mu: 2 * exp_remainder(jnp.log(y / mu)),
    support=_positive,
    start=_power_start(2),
)
inverse_gaussian = replace(inverse_gaussian, outcomes=_HALF_LINE).define(
    sample=lambda rng, mu, phi: rng.wald(mu, 1 / phi),
    cdf=_inverse_gaussian_cdf,
    mean=lambda mu, phi: mu,
    variance=lambda mu, phi: phi * mu**3,
    deviance=lambda y, mu: (y / mu - 1) ** 2 / y,
    support=_positive,
    start=_power_start(3),
)
beta = replace(beta, log_tails=tails.beta, outcomes=Outcomes(False, 0, 1)).define(
    sample=lambda rng, mu, phi: np.clip(rng.beta(mu / phi, (1 - mu) / phi), _TINY, 1 - 1e-16),
    cdf=lambda y, mu, phi: special.betainc(mu / phi, (1 - mu) / phi, y),
    mean=lambda mu, phi: mu,
    variance=lambda mu, phi: mu * (1 - mu) * phi / (1 + phi),
    support=_inside_unit_interval,
    start=lambda y: {"mu": y.mean(), "phi": y.var() / (y.mean() * (1 - y.mean()))},
)
student_t = replace(student_t, log_tails=tails.student_t, outcomes=_LINE).define(
    sample=lambda rng, mu, phi, df: mu + phi**0.5 * rng.standard_t(df),
    cdf=lambda y, mu, phi, df: special.stdtr(df, (y - mu) / phi**0.5),
    limit="gaussian",
    mean=lambda mu, phi, df: mu,
    variance=lambda mu, phi, df: phi * df / (df - 2) / (df > 2),
    start=lambda y: {"mu": np.median(y), "phi": np.mean(abs(y - np.median(y))) ** 2, "df": 8.0},
)
