"""Patterns for the correlations among k effects or errors, and the normal density under any."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hlik.families.links import Link, as_link, bounded
from hlik.families.special import LOG_2PI
from hlik.structures.correlated import correlation_root, levelled
from hlik.terms.expression import Expression
from hlik.terms.term import EffectTerm


@cache
def _link_of_one(k: int) -> Link:
    return bounded(-1 / (k - 1), 1)


def _autocorrelations(partials: Any, xp: Any) -> Any:
    """At lags 0, 1 and so on, by the recursion of Durbin and Levinson."""
    rho, weights, left = xp.ones(1), xp.zeros(0), 1.0
    for m in range(len(partials)):
        partial = partials[m]
        rho = xp.append(rho, partial * left + weights @ rho[:0:-1])
        weights = xp.append(weights - partial * weights[::-1], partial)
        left = left * (1 - partial**2)
    return rho


@dataclass(frozen=True)
class Pattern:
    """`"us"` is free, `"cs"` has one correlation, and `"toep"` has one for each lag.

    Any coefficients give a valid matrix, and those of `"toep"` are the atanh of partial
    autocorrelations. If no two columns are some lag apart, those would not be identified, and the
    coefficients are the atanh of the correlations themselves.

    places: of the columns in time, if they are not one after another.
    """

    name: str
    k: int
    places: tuple[float, ...] = ()

    @property
    def _lags(self) -> np.ndarray:
        places = np.array(self.places or range(self.k)).astype(int)
        lags = np.abs(np.subtract.outer(places, places))
        return lags // max(np.gcd.reduce(lags[0]), 1)

    @property
    def link(self) -> Link:
        return _link_of_one(self.k) if self.name == "cs" else as_link("atanh")

    def entries(self, labels: list[str]) -> dict[str, tuple[int, int]]:
        """For each coefficient, its name and a correlation that stands for it."""
        if self.name == "toep":
            lags, first = np.unique(self._lags, return_index=True)
            pairs = (divmod(int(each), self.k)[::-1] for each in first[1:])
            return {f"lag {lag}": pair for lag, pair in zip(lags[1:], pairs, strict=True)}
        return {f"{labels[j]}, {labels[i]}": (i, j) for i in range(self.k) for j in range(i)}

    def matrix(self, coefficients: Any, xp: Any = np) -> Any:
        """`xp` may be jnp."""
        lags = self._lags
        if self.name == "cs":
            low = -1 / (self.k - 1)
            rho = low + (1 - low) * (1 + xp.tanh(coefficients[0] / 2)) / 2
            return (lags == 0) + (lags > 0) * rho
        if self.name == "toep":
            seen, values = np.unique(lags), xp.tanh(coefficients)
            has_all = seen[-1] == len(values)
            rho = _autocorrelations(values, xp) if has_all else xp.append(1.0, values)
            return 1.0 * (lags[..., None] == seen) @ rho
        root = correlation_root(coefficients, self.k, xp)
        return root @ root.T

    def entry(self, i: int, j: int, coefficients: np.ndarray) -> float:
        return float(self.matrix(coefficients)[i, j])

    def root(self, coefficients: np.ndarray) -> np.ndarray:
        """Lower triangular, at any rank."""
        if self.name == "us":
            return correlation_root(coefficients, self.k)
        sizes, vectors = np.linalg.eigh(self.matrix(coefficients))
        return np.linalg.qr((vectors * np.sqrt(np.maximum(sizes, 0))).T).R.T

    def log_density(self, z: Array, coefficients: Array, is_present: Any = 1.0) -> Array:
        """Of the standardised values that are present, less its constant."""
        scale, unit = 1 + (self.name == "cs"), np.eye(self.k)
        both = is_present * jnp.broadcast_to(is_present, self.k)[:, None]
        matrix = both * self.matrix(scale * levelled(coefficients / scale), jnp) + (1 - both) * unit

        def condition(given: Any, own: Any) -> tuple[Any, Array]:
            matrix, z = given
            column, error = matrix @ own, z @ own
            slopes = column / (variance := column @ own)
            rest = matrix - jnp.outer(slopes, column), z - slopes * error
            return rest, error**2 / variance + jnp.log(variance)

        return -jax.lax.scan(condition, (matrix, z * is_present), unit)[1].sum() / 2


@cache
def _density(pattern: Pattern) -> Callable[..., Array]:
    def patterned(**inputs: Any) -> Array:
        sizes = {"v": pattern.k, "s": pattern.k, "z": len(inputs) - 2 * pattern.k}
        v, log_lam, coefficients = (
            jnp.stack([inputs[f"{e}{j}"] for j in range(n)]) for e, n in sizes.items()
        )
        kernel = pattern.log_density(v * jnp.exp(-log_lam / 2), coefficients)
        return kernel - (log_lam.sum() + pattern.k * LOG_2PI) / 2

    return patterned


def patterned_term(
    pattern: Pattern,
    effects: list[Expression],
    log_variances: list[Expression],
    shape: list[Expression],
) -> EffectTerm:
    groups = {"v": effects, "s": log_variances, "z": shape}
    inputs = {f"{name}{j}": each for name, own in groups.items() for j, each in enumerate(own)}
    return EffectTerm(_density(pattern), **inputs)
