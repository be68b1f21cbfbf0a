"""Patterns for the correlations among k grouped effects, structures or errors.

Each of those has its density from `Pattern.innovations`, which are independent.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hlik.families.effects import normal
from hlik.families.links import Link, as_link, bounded
from hlik.families.special import log_cosh, softplus
from hlik.terms.expression import Expression
from hlik.terms.term import EffectTerm

FARTHEST = 8.5  # in the atanh of a correlation, where 1 - cor is 8e-8
_MOST_IN_SCALARS = 4

Scalars = list[Array]  # one for each of the k, or for each coefficient
Pair = tuple[Array, Array]


def levelled(z: Array) -> Array:
    """z itself to 1e-12 while |z| < 2, and level past `FARTHEST`.

    The round-off in log det D grows as cosh(z)^2, and further out it would pass for a slope.
    """
    return z - (softplus(4 * (z - FARTHEST)) - softplus(-4 * (z + FARTHEST))) / 4


@cache
def _link_of_one(k: int) -> Link:
    return bounded(-1 / (k - 1), 1)


def _autocorrelations(partials: Any, xp: ModuleType) -> Any:
    """At lags 0, 1 and so on, by the recursion of Durbin and Levinson."""
    rho, weights, left = xp.ones(1), xp.zeros(0), 1.0
    for m in range(len(partials)):
        partial = partials[m]
        rho = xp.append(rho, partial * left + weights @ rho[:0:-1])
        weights = xp.append(weights - partial * weights[::-1], partial)
        left = left * (1 - partial**2)
    return rho


def _root(partials: Any, k: int, xp: ModuleType) -> Any:
    places = np.eye(k, dtype=int)
    places[np.tril_indices(k, -1)] = 2 + np.arange(len(partials))
    rho = xp.append(np.arange(2.0), xp.tanh(partials))[places]
    left = xp.cumprod(xp.sqrt(1 - xp.tril(rho, -1) ** 2), axis=1)
    return rho * xp.hstack([np.ones((k, 1)), left[:, :-1]])


def _given(own: Pair, earlier: Pair, z: Array) -> Pair:
    """An innovation and its log-variance, given one more, with the partial correlation tanh(z)."""
    slope = jnp.tanh(z) * jnp.exp((own[1] - earlier[1]) / 2)
    return own[0] - slope * earlier[0], own[1] - 2 * log_cosh(z)


def _by_partials(pairs: list[Pair], partials: Scalars) -> list[Pair]:
    """With no matrix formed, it stays accurate as a correlation tends to 1."""

    def step(every: Pair, of_one: Pair) -> tuple[Pair, None]:
        unit, column = of_one
        return _given(every, (every[0] @ unit, every[1] @ unit), column), None

    if (k := len(pairs)) > _MOST_IN_SCALARS:  # a loop runs slower and compiles faster
        z = (jnp.stack(partials) @ np.eye(k * k)[np.flatnonzero(np.tri(k, k, -1))]).reshape(k, k)
        return list(zip(*jax.lax.scan(step, _stacked(pairs), (jnp.eye(k), z.T))[0], strict=True))
    for i, j, z in zip(*np.tril_indices(k, -1), partials, strict=True):
        pairs[i] = _given(pairs[i], pairs[j], z)
    return pairs


def _by_elimination(pairs: list[Pair], matrix: Array) -> list[Pair]:
    def step(given: Pair, unit: Array) -> tuple[Pair, Pair]:
        matrix, standard = given
        column, error = matrix @ unit, standard @ unit
        slopes = column / (share := column @ unit)
        return (matrix - jnp.outer(slopes, column), standard - slopes * error), (error, share)

    values, logs = _stacked(pairs)
    sd = jnp.exp(logs / 2)
    errors, shares = jax.lax.scan(step, (matrix, values / sd), jnp.eye(len(pairs)))[1]
    return list(zip(errors * sd, logs + jnp.log(shares), strict=True))


def _stacked(pairs: list[Pair]) -> Pair:
    return jnp.stack([each[0] for each in pairs]), jnp.stack([each[1] for each in pairs])


@dataclass(frozen=True)
class Pattern:
    """`"us"` is free, `"cs"` has one correlation, and `"toep"` has one for each lag.

    Any coefficients give a valid matrix. Those of `"us"` are the atanh of the partial correlation
    of each column with each earlier one, given those before that, along the rows of the lower
    triangle. Those of `"toep"` are the atanh of partial autocorrelations. If no two columns are
    some lag apart, those would not be identified, and the correlations themselves are taken.

    places: of the columns in time, if they are not one after another.
    """

    name: str
    k: int
    places: tuple[float, ...] = ()

    @classmethod
    def of(cls, name: str | None, k: int, places: tuple[float, ...] = ()) -> "Pattern":
        """Every pattern of two columns is free."""
        return cls(name if name and k > 2 else "us", k, places)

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

    def matrix(self, coefficients: Any, xp: ModuleType = np) -> Any:
        """The (k, k) correlations. `xp` may be jnp."""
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
        root = _root(coefficients, self.k, xp)
        return root @ root.T

    def entry(self, i: int, j: int, coefficients: np.ndarray) -> float:
        return float(self.matrix(coefficients)[i, j])

    def root(self, coefficients: np.ndarray) -> np.ndarray:
        """Lower triangular, at any rank."""
        if self.name == "us":
            return _root(coefficients, self.k, np)
        sizes, vectors = np.linalg.eigh(self.matrix(coefficients))
        return np.linalg.qr((vectors * np.sqrt(np.maximum(sizes, 0))).T).R.T

    def innovations(
        self,
        values: Scalars,
        log_variances: Scalars,
        coefficients: Scalars,
        present: Array | None = None,
    ) -> list[Pair]:
        """Each value less its regression on the earlier ones, and the log-variance that is left.

        present: (k,), 1 or 0. No value is regressed on an absent one.
        """
        pairs = list(zip(values, log_variances, strict=True))
        if self.name == "us" and present is None:
            return _by_partials(pairs, coefficients)
        scale = 1 + (self.name == "cs")
        matrix = self.matrix(scale * levelled(jnp.stack(coefficients) / scale), jnp)
        both = 1.0 if present is None else jnp.outer(present, present)
        return _by_elimination(pairs, both * matrix + (1 - both) * np.eye(self.k))

    def log_density(
        self,
        values: Scalars,
        log_variances: Scalars,
        coefficients: Scalars,
        present: Array | None = None,
    ) -> Array:
        """The joint normal density of those that are present, about 0."""
        pairs = self.innovations(values, log_variances, coefficients, present)
        parts = [normal.function(*each) for each in pairs]
        return sum(parts[1:], parts[0]) if present is None else present @ jnp.stack(parts)


@cache
def _density(pattern: Pattern) -> Callable[..., Array]:
    def correlated(**inputs: Array) -> Array:
        sizes = {"v": pattern.k, "s": pattern.k, "z": len(inputs) - 2 * pattern.k}
        v, log_lam, z = ([inputs[f"{e}{j}"] for j in range(n)] for e, n in sizes.items())
        return pattern.log_density(v, log_lam, z)

    return correlated


def correlated_term(
    pattern: Pattern,
    effects: list[Expression],
    log_variances: list[Expression],
    coefficients: list[Expression],
) -> EffectTerm:
    """The density of k effects, with a row for each level."""
    groups = {"v": effects, "s": log_variances, "z": coefficients}
    inputs = {f"{name}{j}": each for name, own in groups.items() for j, each in enumerate(own)}
    return EffectTerm(_density(pattern), **inputs)
