"""Families that are given by a variance function alone."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from hlik.families.continuous import POSITIVE
from hlik.families.density import Family, Parameter
from hlik.families.links import Link
from hlik.families.special import LOG_2PI, Unary, exp_remainder

Deviance = Callable[[Array, Array], Array]

# The tanh-sinh rule on (0, 1), which copes with a variance that vanishes at an end.
_STEP = 1 / 16
_T = np.arange(-80, 81) * _STEP
_FROM_START = 1 / (1 + np.exp(-np.pi * np.sinh(_T)))
_WEIGHTS = _STEP * np.pi * np.cosh(_T) * _FROM_START * _FROM_START[::-1]


def integrated_deviance(variance: Unary) -> Deviance:
    """d(y, mu) = 2 * integral from mu to y of (y - s) / V(s) ds. Its slope in mu is exact."""

    @jax.custom_jvp
    def deviance(y: Array, mu: Array) -> Array:
        gap = y - mu
        s = jnp.where(_T < 0, mu + gap * _FROM_START, y - gap * _FROM_START[::-1])
        variances = jax.vmap(lambda s: variance(s) + 0 * s)(s)
        parts = jnp.where(variances == 0, 0.0, _FROM_START[::-1] / variances)
        return jnp.where((variances >= 0).all(), 2 * gap**2 * (_WEIGHTS @ parts), jnp.nan)

    @deviance.defjvp
    def slope(point: tuple[Array, Array], move: tuple[Array, Array]) -> tuple[Array, Array]:
        y, mu = point
        return deviance(y, mu), 2 * (mu - y) / variance(mu) * move[1]

    return deviance


def saddle_point_constant(variance_at_y: Array) -> Array:
    """-log(2 pi V(y)) / 2. A response on the edge of the support has a probability, and 0."""
    inside = variance_at_y > 0
    return jnp.where(inside, -(LOG_2PI + jnp.log(jnp.where(inside, variance_at_y, 1.0))) / 2, 0.0)


def saddle_point_cdf(residual: np.ndarray, scaled_deviance: np.ndarray) -> np.ndarray:
    """A quasi-likelihood has no distribution, so its signed root deviance is taken as normal."""
    return special.ndtr(np.sign(residual) * np.sqrt(np.maximum(scaled_deviance, 0)))


def compound_draws(
    rng: np.random.Generator, mu: np.ndarray, phi: np.ndarray, power: np.ndarray | float
) -> np.ndarray:
    """For a power between 1 and 2."""
    count = rng.poisson(mu ** (2 - power) / phi / (2 - power))
    return rng.gamma(count * (2 - power) / (power - 1), phi * mu ** (power - 1) * (power - 1))


def _tweedie_draws(
    power: float, rng: np.random.Generator, mu: np.ndarray, phi: np.ndarray
) -> np.ndarray:
    """Exact up to a power of 2 and at 3; otherwise a gamma with the same two moments."""
    if power in (0, 1):
        return phi * rng.poisson(mu / phi) if power else rng.normal(mu, phi**0.5)
    if power == 3:
        return rng.wald(mu, 1 / phi)
    if power < 2:
        return compound_draws(rng, mu, phi, power)
    shape, scale = mu ** (2 - power) / phi, phi * mu ** (power - 1)
    return np.maximum(rng.gamma(shape, scale), np.finfo(float).tiny)


def quasi(variance: Unary, *, link: str | Link = "log", deviance: Deviance | None = None) -> Family:
    """The extended quasi-likelihood for a mean `mu` and a variance `phi * variance(mu)`.

        log q = -d / (2 phi) - log(2 pi phi V(y)) / 2

    `variance` is a JAX function. The deviance `d(y, mu)` is integrated from it unless given.
    """
    if not callable(variance):
        raise TypeError(f"`variance` must be a function of the mean, not {variance!r}.")
    unit_deviance = deviance or integrated_deviance(variance)

    def log_density(y: Array, mu: Array, log_phi: Array) -> Array:
        kernel = -(unit_deviance(y, mu) * jnp.exp(-log_phi) + log_phi) / 2
        return kernel + saddle_point_constant(variance(y))

    def cdf(y: np.ndarray, mu: np.ndarray, phi: np.ndarray) -> np.ndarray:
        with jax.enable_x64(True):
            return saddle_point_cdf(
                y - mu, np.asarray(jax.vmap(unit_deviance)(*map(jnp.asarray, (y, mu)))) / phi
            )

    parameters = {"mu": Parameter(link, mean=True), "phi": POSITIVE}
    return Family("quasi", log_density, ("y",), parameters, is_quasi=True).define(
        cdf=cdf,
        mean=lambda mu, phi: mu,
        variance=lambda mu, phi: phi * variance(mu),
        deviance=unit_deviance,
        start=lambda y: {"mu": y.mean(), "phi": y.var() / float(variance(y.mean()))},
    )


@cache
def tweedie(power: float) -> Family:
    """The extended quasi-likelihood for the variance `phi * mu ** power`, with a log link."""
    if not isinstance(power, int | float) or not (power == 0 or 1 <= power < np.inf):
        raise ValueError(f"A Tweedie power must be 0, or 1 or more, not {power!r}.")

    def remainder(rate: float, x: Array) -> Array:
        return exp_remainder(rate * x) / rate if rate else 0 * x

    def deviance(y: Array, mu: Array) -> Array:
        positive = jnp.where(y > 0, y, 1.0)
        x = jnp.log(mu / positive)
        inside = positive ** (2 - power) * (remainder(2 - power, x) - remainder(1 - power, x))
        return 2 * (
            jnp.where(y > 0, inside, mu ** (2 - power) / (2 - power)) if power < 2 else inside
        )

    def support(y: np.ndarray) -> np.ndarray:
        return (y >= 0) if power < 2 else (y > 0)

    support.__doc__ = "0 or more" if power < 2 else "positive"
    if power == 0:
        built = quasi(lambda mu: 1 + 0 * mu, deviance=lambda y, mu: (y - mu) ** 2)
    else:
        built = quasi(lambda mu: mu**power, deviance=deviance).define(support=support)
    built = built.define(sample=partial(_tweedie_draws, power))
    return replace(built, name=f"tweedie({power:g})")
