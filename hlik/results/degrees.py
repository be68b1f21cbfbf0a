"""Satterthwaite's degrees of freedom: 2 V^2 / (g' cov(tau) g), with g the slope of V in tau.

V is a contrast's variance by the information of h, in which the effects follow tau. For beta that
is inv(I_beta). The fixed effects beside b take it from their augmented GLM in the same way.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any, Protocol

import numpy as np
from scipy import linalg, sparse, special

from hlik.criteria.method import Method
from hlik.criteria.mode import positive_factor
from hlik.criteria.stages import beside_b
from hlik.derivatives.likelihood import Expansion
from hlik.linalg.bordered import Border
from hlik.results.moves import (
    dispersion_weighting,
    expansions,
    followed,
    is_linear,
    positive_weighting,
    tau_errors,
    with_beta,
)
from hlik.solvers.verdict import Solution

_INFINITE = 1e9  # degrees of freedom past which there is only round-off
_MOST_KEPT = 20_000_000  # entries of the slopes


class Degrees(Protocol):
    """For contrasts of all the coefficients, as the rows of a dense or sparse matrix."""

    def each(self, matrix: Any) -> np.ndarray:
        """Those of each row's t."""

    def joint(self, matrix: np.ndarray) -> tuple[float, float]:
        """Those of the denominator of their F, and a multiplier of it."""


def matched(variance: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Of the chi-square with this mean and variance. An estimated variance has at least one."""
    with np.errstate(all="ignore"):
        df = np.where(spread == 0, np.inf, 2 * variance**2 / spread)
    return np.where(df > _INFINITE, np.inf, np.maximum(df, 1.0))


def t_quantile(share: float, df: Any) -> np.ndarray:
    return np.where(np.isinf(df), special.ndtri(share), special.stdtrit(df, share))


def t_p_value(statistic: np.ndarray, df: np.ndarray) -> np.ndarray:
    low = -np.abs(statistic)
    return 2 * np.where(np.isinf(df), special.ndtr(low), special.stdtr(df, low))


@dataclass(frozen=True)
class Satterthwaite:
    """basis: sparse, from m coordinates to the coefficients. covariance: theirs, as (m, m).

    slopes: gives the change of their information for each independent standard error of tau.
    """

    basis: Any
    covariance: np.ndarray
    slopes: Callable[[], Iterable[np.ndarray]]

    def each(self, matrix: Any) -> np.ndarray:
        rows = sparse.csr_array(matrix) @ self.basis
        moved, spread = rows @ self.covariance, np.zeros(rows.shape[0])
        for slope in self.slopes():
            spread += (moved @ slope * moved).sum(axis=1) ** 2
        return matched((rows * moved).sum(axis=1), spread)

    def joint(self, matrix: np.ndarray) -> tuple[float, float]:
        """The contrasts are made independent, and combined after Fai & Cornelius."""
        rows = matrix @ self.basis
        if not np.isfinite(variance := rows @ self.covariance @ rows.T).all():
            return np.nan, 1.0
        each = self.each(np.linalg.eigh(variance)[1].T @ matrix)
        if len(each) == 1 or not 2 < each.min() < np.inf:
            return float(each.min()), 1.0
        expected = (1 / (1 - 2 / each)).sum()
        return float(2 * expected / (expected - len(each))), 1.0


def _schur(border: Border, expansion: Expansion) -> np.ndarray:
    cross, corner = border.blocks(expansion)
    if not cross.size:
        return corner
    regression = border.information.factor(expansion).solve(cross)
    if len(expansion.h.coordinates.sparse):  # a wide factor meets few effects at each level
        return corner - sparse.csr_array(cross[0]) @ regression[0].T
    return corner - regression @ cross.mT


def satterthwaite(
    method: Method, solution: Solution, covariance: np.ndarray, basis: Any
) -> Satterthwaite:
    """covariance: that of the engine's parameters, which `basis` turns into the coefficients."""
    h, at, expansion = method.h, method.h.coordinates, solution.at.point.expansion
    if not np.isfinite(covariance).all():
        return Satterthwaite(basis[:, :0], np.zeros((0, 0)), tuple)
    parts = [(method.mean_border, positive_weighting(method.mean_border, expansion))]
    if len(gamma := at.of(beside_b(h.model))):
        second = Border.of(h, at.b, gamma)
        parts.append((second, dispersion_weighting(second, expansion)))
    errors, steps = tau_errors(method, solution, covariance)
    errors[:, at.beta - at.n_random] = 0
    if is_linear(method):  # the information does not depend on the modes
        moves = np.hstack([np.zeros((len(errors), at.n_random)), errors])
    else:
        moves = with_beta(method, expansion, followed(method, solution, errors, steps), errors)
    both_ways = np.stack([moves, -moves], axis=1) * steps[:, None, None]

    def informations() -> Iterator[np.ndarray]:
        for each in expansions(method, expansion.x, both_ways.reshape(-1, at.size)):
            for blocks in zip(*(_schur(b, weighted(each)) for b, weighted in parts), strict=True):
                yield linalg.block_diag(*blocks)

    def slopes() -> Iterator[np.ndarray]:
        ends = informations()
        return ((next(ends) - next(ends)) / (2 * step) for step in steps)

    inverse = linalg.block_diag(
        *(positive_factor(b, weighted(expansion))[0].dense.inverse[0] for b, weighted in parts)
    )
    kept = cache(lambda: list(slopes())) if inverse.size * len(steps) < _MOST_KEPT else slopes
    return Satterthwaite(basis[:, np.append(at.beta, gamma) - at.n_random], inverse, kept)
