"""One adjusted profile of h on the sparse engine.

p_d(h) = h - log det(D / 2 pi) / 2 at the d that maximises h, with D = -d2h/dd2.
"""

from typing import Any

import numpy as np

from hlik.cores import cached_property
from hlik.criteria.mode import find_mode
from hlik.criteria.profile import batch_limit
from hlik.derivatives.likelihood import Expansion, HLikelihood, Leverages, RowScores, add_scores
from hlik.errors import NoMode
from hlik.families.special import LOG_2PI
from hlik.linalg.bordered import Border
from hlik.linalg.factor import NotPositiveDefinite

NONE = np.arange(0)


def adjustment(log_determinant: np.ndarray, dimension: int) -> np.ndarray:
    """-log det(D / 2 pi) / 2."""
    return (dimension * LOG_2PI - log_determinant) / 2


class Laplace:
    """p_d(h), where d is some effects and some parameters."""

    def __init__(self, h: HLikelihood, effects: np.ndarray, parameters: np.ndarray = NONE) -> None:
        self.h = h
        self.border = Border.of(h, effects, parameters)

    @property
    def batch_limit(self) -> int:
        return batch_limit(self.h)

    def at(self, x: np.ndarray, near: Any = None) -> "LaplacePoint":
        mode = find_mode(self.border, self.h.expand(x))
        return LaplacePoint(self.border, mode, keeps_leverages=not self.h.is_large)


class LaplacePoint:
    def __init__(self, border: Border, expansion: Expansion, keeps_leverages: bool = True) -> None:
        self.border, self._keeps_leverages = border, keeps_leverages
        self.expansion, self.x = expansion, expansion.x
        self.factor = border.factor(expansion)

    @cached_property
    def value(self) -> np.ndarray:
        log_determinant = self.factor.sparse.log_determinant + self.factor.schur_log_determinant
        value = self.expansion.value + adjustment(log_determinant, len(self.border.coordinates))
        return (
            value + self.expansion.measure - self.border.excess
            if self.border.has_profiled
            else value
        )

    def _trace_scores(self) -> RowScores:
        trace = self.expansion.trace_gradient(self.leverages)
        return (
            add_scores(trace, self.expansion.measure_scores, -2.0)
            if self.border.has_profiled
            else trace
        )

    @cached_property
    def leverages(self) -> Leverages:
        return self.factor.leverages()

    @cached_property
    def gradient(self) -> np.ndarray:
        """dh - trace(inv(D) dD) / 2, the trace from each row's leverage and third derivatives."""
        trace = self.expansion.pull(self._trace_scores())
        if not self._keeps_leverages:
            vars(self).pop("leverages", None)
        return self.follow(self.expansion.gradient - trace / 2)

    def row_gradient(self) -> RowScores:
        """The same before it is summed over rows."""
        partial = add_scores(self.expansion.scores, self._trace_scores(), -0.5)
        return add_scores(partial, self.mode_shift(self.expansion.pull(partial)), -1.0)

    @property
    def unadjusted_gradient(self) -> np.ndarray:
        return self.expansion.gradient

    def _information_times(self, move: np.ndarray, only_modes: bool = False) -> np.ndarray:
        active = self.expansion.h.active_inputs(np.flatnonzero(move.any(axis=0)))
        if only_modes:
            active = [own * bool(has) for own, has in zip(active, self.border.active, strict=True)]
        return self.expansion.h.pull(self.expansion.information_times(move, active), len(move))

    def unadjusted_hessian_times(self, move: np.ndarray) -> np.ndarray:
        return -self.follow(self._information_times(move))

    def predict(self, move: np.ndarray) -> np.ndarray:
        x = self.expansion.x + move
        pushed = self._information_times(move, only_modes=True)[:, self.border.coordinates]
        x[:, self.border.coordinates] -= self.factor.solve(pushed)
        return x

    def mode_shift(self, partial: np.ndarray) -> RowScores:
        """The mode moves by -inv(D) I_dx dx, so one solve accounts for every parameter."""
        adjoint = np.zeros(partial.shape)
        adjoint[:, self.border.coordinates] = self.factor.solve(partial[:, self.border.coordinates])
        return self.expansion.information_times(adjoint, self.border.active)

    def follow(self, partial: np.ndarray) -> np.ndarray:
        return partial - self.expansion.pull(self.mode_shift(partial))

    def spread(self, z: np.ndarray) -> np.ndarray:
        return self.factor.sparse.root_times(z)

    def log_pivots(self, clusters: Any) -> np.ndarray:
        return clusters.of_effects(self.border.information.effects, self.factor.sparse.log_pivots())

    def by_cluster(self, clusters: Any) -> np.ndarray:
        rows = clusters.total([local.values for local in self.expansion.terms])
        rows += clusters.total(self.expansion.measure_by_row) if self.border.has_profiled else 0
        return rows - self.log_pivots(clusters) / 2

    def covariance(self) -> tuple[np.ndarray, np.ndarray]:
        return self.factor.inverse_diagonal(), self.factor.dense.inverse


class Restriction:
    """A = -log det(I_beta / 2 pi) / 2 at a point, with I_beta the border's Schur complement."""

    def __init__(self, border: Border, expansion: Expansion) -> None:
        try:
            self._factor = border.factor(expansion)
        except NotPositiveDefinite:
            raise NoMode("the information for the mean is not positive definite") from None
        self._expansion = expansion
        self.value = adjustment(self._factor.schur_log_determinant, len(border.parameters))

    def partial_gradient(self) -> np.ndarray:
        leverages = self._factor.schur_leverages()
        return -self._expansion.pull(self._expansion.trace_gradient(leverages)) / 2
