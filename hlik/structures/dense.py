"""Effects whose covariance is a dense function of parameters, and the Matern field."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.scipy.special import gammaln, logsumexp
from scipy import linalg, spatial, special

from hlik.errors import OverLimit
from hlik.families.special import LOG_2PI
from hlik.limits import spend
from hlik.pure.algebra import inverse
from hlik.structures.clock import Axis
from hlik.structures.site import Site, taggable
from hlik.terms.expression import Expression, stacked
from hlik.terms.term import EffectTerm

MAX_DENSE = 3000
# A smooth field is singular at ranges far beyond its sites. So its diagonal gains this, times the
# fourth power of the correlation between the farthest two.
_JITTER = 1e-8
# The correlation is interpolated in log distance: panels of polynomials, good to 1e-13.
_PANELS, _POINTS = 48, np.cos(np.pi * (np.arange(12) + 0.5) / 12)
_TO_POWERS = np.linalg.inv(np.vander(_POINTS))


@lru_cache(maxsize=32)
def _normal(covariance: Callable[..., Array]) -> Callable[..., Array]:
    def normal(v: Array, log_lam: Array, shape: Array, **data: Array) -> Array:
        precision, log_determinant = inverse(covariance(shape, **data))
        constant = log_determinant + len(v) * (log_lam[0] + LOG_2PI)
        return -(v @ precision @ v * jnp.exp(-log_lam[0]) + constant) / 2

    return normal


def dense_normal(
    covariance: Callable[..., Array],
    v: Expression,
    log_lam: Expression,
    shape: Expression,
    **data: Any,
) -> EffectTerm:
    """The density of v with the covariance lam * covariance(shape, **data)."""
    term = EffectTerm.whole(_normal(covariance), v=v, log_lam=log_lam, shape=shape, **data)
    term.covariance = covariance
    return term


def require_room(name: str, size: int) -> None:
    if size > MAX_DENSE:
        raise OverLimit(
            f"{name} is dense, and has {size:,} effects where the limit is {MAX_DENSE:,}. "
            "Use fewer levels, or a sparse structure such as car."
        )
    spend(30 * size**2, f"the effects {name}")


def _matern(x: Array, nu: Array) -> Array:
    """x^nu K_nu(x) / (2^(nu - 1) Gamma(nu)); K_nu is the integral of exp(-x cosh t) cosh(nu t)."""
    end = jax.lax.stop_gradient(jnp.arcsinh(nu / x) + jnp.arccosh(1 + 45 / jnp.hypot(x, nu)))
    t = (jnp.arange(256) + 0.5) * end / 256
    log_bessel = logsumexp(jnp.logaddexp(nu * t, -nu * t) - x * jnp.cosh(t)) + jnp.log(end / 512)
    return jnp.exp(log_bessel + nu * jnp.log(x / 2) + jnp.log(2.0) - gammaln(nu))


def _field(shape: Array, distances: Array, panel: Array, place: Array) -> Array:
    """`shape` is the logs of rho, nu and any nugget."""
    rho, nu, *nugget = jnp.exp(shape)
    on_panels = jax.vmap(jax.vmap(lambda d: _matern(rho * d, nu)))(distances)
    powers, correlation = _TO_POWERS @ on_panels.T, jnp.zeros(place.shape)
    for coefficients in powers:
        correlation = correlation * place + coefficients[panel]
    total = sum(nugget, 1 + _JITTER * on_panels[-1, 0] ** 4)
    return jnp.where(jnp.eye(len(place), dtype=bool), total, correlation)


@taggable
def matern(
    site: Site,
    *coordinates: pd.Series,
    rho: float | None = None,
    nu: float | None = None,
    nugget: bool | float = False,
) -> Expression:
    """A field with range 1 / rho and smoothness nu, and a nugget that is a multiple of lam."""
    if not coordinates:
        raise ValueError(f"{site.name!r} needs the columns of its coordinates.")
    axes = [Axis.of(column) for column in coordinates]

    def points(columns: tuple[pd.Series, ...]) -> np.ndarray:
        return np.column_stack([e.numbers(own) for e, own in zip(axes, columns, strict=True)])

    sites, codes = np.unique(points(coordinates), axis=0, return_inverse=True)
    require_room(repr(site.name), len(sites))
    if len(sites) < 3:
        raise ValueError(f"{site.name!r} needs at least 3 distinct sites.")
    v = site.effects(pd.MultiIndex.from_arrays(sites.T, names=[c.name for c in coordinates]))
    logs = np.log(spatial.distance.pdist(sites))
    width = (np.ptp(logs) + 1e-3) / _PANELS
    panel, place = np.divmod(spatial.distance.squareform(logs - logs.min()) / width, 1)
    distances = np.exp(logs.min() + width * (np.arange(_PANELS)[:, None] + (_POINTS + 1) / 2))

    log_lam = site.variance()
    shape = [
        site.parameter("rho", "log", 4 / np.exp(np.median(logs)), held=rho),
        site.parameter("nu", "log", 0.5, held=nu),
    ]
    if nugget:
        shape.append(site.parameter("nugget", "log", 0.2, held=None if nugget is True else nugget))
    geometry = {"distances": distances, "panel": panel.astype(int), "place": 2 * place - 1}
    site.add(dense_normal(_field, v, log_lam, stacked(shape), **geometry))

    def predict(parameters: Any, *coordinates: pd.Series) -> Any:
        order = parameters["nu"]

        def correlation(distance: Any) -> np.ndarray:
            x = parameters["rho"] * distance
            logs = np.log(2 * special.kve(order, x)) - x + order * np.log(x / 2)
            return np.minimum(np.exp(logs - special.gammaln(order)), 1)

        total = 1 + _JITTER * correlation(distances[-1, 0]) ** 4 + parameters.get("nugget", 0.0)

        def covariance(points: np.ndarray) -> np.ndarray:
            apart = spatial.distance.cdist(points, sites)
            return np.where(apart == 0, total, correlation(apart))

        cross = covariance(points(coordinates))
        weights = linalg.cho_solve(linalg.cho_factor(covariance(sites)), cross.T).T
        return weights @ v, parameters["var"] * np.maximum(total - (weights * cross).sum(axis=1), 0)

    site.predict_with(predict)
    return v[codes.ravel()]
