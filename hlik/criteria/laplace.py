"""One adjusted profile of h on the sparse engine.

p_d(h) = h - log det(D / 2 pi) / 2 at the d that maximises h, with D = -d2h/dd2.
"""

from typing import Any

import numpy as np

from hlik.backends.primitives import dot, fused, host
from hlik.cores import cached_property
from hlik.criteria.mode import ROUND_OFF, find_mode
from hlik.criteria.profile import batch_limit
from hlik.derivatives.likelihood import Expansion, HLikelihood, Leverages, RowScores, add_scores
from hlik.errors import IndefiniteMean, NotPositiveDefinite
from hlik.families.special import LOG_2PI
from hlik.linalg.bordered import Border
from hlik.linalg.traces import SchurTrace, Slopes, SparseTrace, Trace, total_slopes, traces

NONE = np.arange(0)


def adjustment(log_determinant: np.ndarray, dimension: int) -> np.ndarray:
    """-log det(D / 2 pi) / 2."""
    return (dimension * LOG_2PI - log_determinant) / 2


class Laplace:
    """p_d(h), where d is some effects and some parameters.

    maximised: further parameters, which join the mode and stay out of the determinant.
    """

    def __init__(
        self, h: HLikelihood, effects: np.ndarray, parameters: Any = NONE, maximised: Any = NONE
    ) -> None:
        self.h, self.effects, self.parameters, self.maximised = h, effects, parameters, maximised

    @cached_property
    def border(self) -> Border:
        return Border.joined(self.h, self.effects, np.union1d(self.parameters, self.maximised))

    @cached_property
    def determinant(self) -> Border:
        return Border.joined(self.h, self.effects, self.parameters)

    @property
    def batch_limit(self) -> int:
        return batch_limit(self.h)

    def at(self, x: np.ndarray, near: Any = None, slack: float = 0.0) -> "LaplacePoint":
        mode = find_mode(self.border, self.h.expand(x), slack)
        keeps = not self.h.is_large or len(self.h.coordinates.b) > 0  # a second stage needs them
        return LaplacePoint(self.border, mode, self.determinant, keeps, slack > 0)


class LaplacePoint:
    """h at its mode over one border's coordinates, adjusted by the determinant of another's."""

    def __init__(
        self,
        border: Border,
        expansion: Expansion,
        determinant: Border | None = None,
        keeps_leverages: bool = True,
        is_short: bool = False,
    ) -> None:
        self.border, self.determinant = border, determinant or border
        self.expansion, self.x, self._keeps_leverages = expansion, expansion.x, keeps_leverages
        self.factor, self._is_short = border.factor(expansion), is_short

    @cached_property
    def value(self) -> np.ndarray:
        border, expansion = self.determinant, self.expansion
        log_determinant = border.factor(expansion).log_determinant
        value = expansion.value + adjustment(log_determinant, len(border.coordinates))
        if self._is_short:  # the determinant is not level at the mode: add its slope times the gap
            value += host((self._partial[1] * expansion.gradient).sum(axis=1))
        return value + expansion.measure - border.excess if border.has_profiled else value

    @property
    def shortfall(self) -> float:
        return dot(self.expansion.gradient, self.adjoint(self.expansion.gradient))

    def trace_scores(self, leverages: Leverages) -> RowScores:
        """The slope of log det D in each row's inputs, less twice that of any measure."""
        trace = self.expansion.trace_gradient(leverages)
        if self.determinant.has_profiled:
            return add_scores(trace, self.expansion.measure_scores, -2.0)
        return trace

    def natural_trace(self, leverages: Leverages) -> np.ndarray:
        """The same, summed into a natural gradient."""
        return self.expansion.h.pull(self.trace_scores(leverages), self.x)

    @cached_property
    def trace(self) -> np.ndarray:
        return self.natural_trace(self.slopes.leverages)

    @property
    def least_share(self) -> float:
        """The least pivot of D, as a share of that with every row's information made positive."""
        information, expansion = self.border.information, self.expansion
        convex = expansion.convexified([view.active for view in information.views], 1.0)
        logs = self.factor.sparse.log_pivots() - information.factor(convex).log_pivots()
        return float(np.exp(logs.min(initial=0)))

    @cached_property
    def traces(self) -> list[Trace]:
        return traces(self.determinant, self.expansion)

    @property
    def slopes(self) -> Slopes:
        return total_slopes([each.slopes for each in self.traces])

    @cached_property
    def leverages(self) -> Leverages:
        return self.slopes.leverages

    @cached_property
    @fused
    def _partial(self) -> tuple[np.ndarray, np.ndarray]:
        """dh - trace(inv(D) dD) / 2, the trace from each row's leverage and third derivatives,
        and its adjoint."""
        expansion, slopes = self.expansion, self.slopes
        trace = expansion.h.factors.add_slopes(expansion.from_natural(self.trace), slopes.by_factor)
        if not self._keeps_leverages:
            vars(self).pop("traces", None)
        return (partial := expansion.gradient - trace / 2), self.adjoint(partial)

    @property
    def partial_gradient(self) -> np.ndarray:
        """With the mode held."""
        return self._partial[0]

    @cached_property
    def gradient(self) -> np.ndarray:
        partial, adjoint = self._partial
        if abs(dot(partial, adjoint)) < ROUND_OFF**2:  # as in a linear model
            return partial
        return partial - self.expansion.information_times(adjoint)

    def row_gradient(self) -> RowScores:
        """The same before it is summed over rows, for effects on their own scale."""
        expansion = self.expansion
        partial = add_scores(expansion.scores, self.trace_scores(self.leverages), -0.5)
        moves = expansion.h.push(self.adjoint(expansion.pull(partial)))
        return add_scores(partial, expansion.row_information_times(moves), -1.0)

    @property
    def unadjusted_gradient(self) -> np.ndarray:
        return self.expansion.gradient

    def unadjusted_hessian_times(self, move: np.ndarray) -> np.ndarray:
        return -self.follow(self.expansion.information_times(move))

    @fused
    def adjoint(self, partial: np.ndarray) -> np.ndarray:
        """inv(D) times the part of a gradient that belongs to the mode."""
        adjoint, own = np.zeros_like(partial), self.border.coordinates
        adjoint[:, own] = self.factor.solve(partial[:, own])
        return adjoint

    @fused
    def followed(self, move: np.ndarray) -> np.ndarray:
        """A move of the parameters, with that of the mode: -inv(D) I_dx dx."""
        return move - self.adjoint(self.expansion.information_times(move))

    @fused
    def predict(self, move: np.ndarray) -> np.ndarray:
        return self.x + self.followed(move)

    @fused
    def follow(self, partial: np.ndarray) -> np.ndarray:
        """By the transpose of that, so one solve accounts for every parameter."""
        return partial - self.expansion.information_times(self.adjoint(partial))

    def spread(self, z: np.ndarray) -> np.ndarray:
        return self.factor.sparse.root_times(z)

    def covariance_times(self, vectors: np.ndarray) -> np.ndarray:
        return self.adjoint(vectors)

    def log_pivots(self, clusters: Any) -> np.ndarray:
        return clusters.of_effects(self.border.information.effects, self.factor.sparse.log_pivots())

    @fused
    def by_cluster(self, clusters: Any) -> np.ndarray:
        rows = clusters.values(self.expansion)
        rows += clusters.total(self.expansion.measure_by_row) if self.border.has_profiled else 0
        return rows - self.log_pivots(clusters) / 2

    def covariance(self) -> tuple[np.ndarray, np.ndarray]:
        return variances_in(self.border, self.expansion), self.factor.dense.inverse


def variances_in(border: Border, expansion: Expansion) -> np.ndarray:
    """On the effects' own scale, and carrying the uncertainty in the border's parameters."""
    information, factor = border.information, border.factor(expansion)
    given = SparseTrace(information, expansion).natural[:, information.plan.diagonal]
    moves = (factor.dense.inverse_lower @ factor.regression).swapaxes(0, 1)
    return given + (information.factors.times(expansion.L, moves) ** 2).sum(axis=0)


class Restriction:
    """A = -log det(I_beta / 2 pi) / 2 at a point, with I_beta the border's Schur complement."""

    def __init__(self, border: Border, expansion: Expansion) -> None:
        try:
            factor = border.factor(expansion)
        except NotPositiveDefinite:
            raise IndefiniteMean from None
        self._border, self._expansion = border, expansion
        self.value = adjustment(factor.schur_log_determinant, len(border.parameters))

    def partial_gradient(self) -> np.ndarray:
        return -SchurTrace(self._border, self._expansion).slopes.gradient(self._expansion) / 2
