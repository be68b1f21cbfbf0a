"""The curvature of an adjusted profile, exactly.

Let J_i be the move of every row's inputs when coordinate i moves and the mode follows, and D_i the
change of D along it. With S = inv(D),

    -d2 p(h) / dx_i dx_j = J_i' (W + K / 2) J_j - G_ij / 2,      G_ij = trace(S D_i S D_j).

K is the second derivative of W contracted with the leverages, plus its first derivative along the
adjoint solve. G is the change of the leverages along J_i, contracted as the gradient contracts the
leverages themselves. Where v = L u, the product rule adds the terms in dL.
"""

import numpy as np

from hlik.backends.primitives import is_known_zero
from hlik.cores import cached_property
from hlik.criteria.laplace import LaplacePoint
from hlik.derivatives.likelihood import Expansion, add_scores
from hlik.derivatives.row_term import Moves
from hlik.linalg.bordered import Border
from hlik.linalg.traces import ProbeTrace, SchurTrace, Slopes, Trace, total_slopes


def active_inputs(determinant: Border, restriction: Border | None) -> list[list[int]]:
    """For each term, the inputs whose information is in either determinant."""
    pairs = zip(determinant.active, (restriction or determinant).active, strict=True)
    return [sorted({*own, *more}) for own, more in pairs]


class ProfileCurvature:
    """With `probes`, that many random vectors stand in for S.

    restriction: a border whose Schur complement adjusts the profile too, as A does.
    """

    def __init__(
        self, point: LaplacePoint, restriction: Border | None = None, probes: int = 0
    ) -> None:
        self.point, expansion = point, point.expansion
        h, active = expansion.h, active_inputs(point.determinant, restriction)
        self._traces: list[Trace] = (
            [ProbeTrace(point.determinant, expansion, probes)] if probes else point.traces
        )
        if restriction is not None:
            self._traces = [*self._traces, SchurTrace(restriction, expansion)]
        self.active = active
        self.leverages = leverages = total_slopes([each.slopes for each in self._traces]).leverages
        is_own = restriction is None and not probes
        self._trace = (point.trace if is_own else point.natural_trace(leverages)) / 2
        self._adjoint = -point.adjoint(expansion.from_natural(self._trace))
        self.adjoint_moves = moves = h.push(expansion.to_natural(self._adjoint))
        parts = zip(expansion.terms, leverages, moves, active, strict=True)
        # The point with W + K / 2 in place of its information.
        terms = [local.plus(local.curvature(*own)) if own[-1] else local for local, *own in parts]
        self.working = Expansion(h, expansion.x, terms)

    @cached_property
    def _slope(self) -> np.ndarray:
        """The natural slope of log det D / 2, with the mode following."""
        expansion = self.point.expansion
        return self._trace + expansion.h.pull(
            expansion.row_information_times(self.adjoint_moves), expansion.x
        )

    def tangent(self, J: np.ndarray, moves: list[Moves]) -> Expansion:
        """The point with D_i in place of its information."""
        expansion = self.point.expansion
        parts = zip(expansion.terms, moves, self.active, strict=True)
        D_i = [local.tangent(own, inputs) if inputs else local for local, own, inputs in parts]
        return Expansion(expansion.h, J, D_i)

    def times(self, J: np.ndarray) -> np.ndarray:
        """For moves J_i, vectors whose products with each J_j are the information.

        There may be a batch of moves of one point, or one move of each point in a batch.
        """
        expansion = self.point.expansion
        return self.along(J, expansion.h.push(expansion.to_natural(J)))

    def along(self, J: np.ndarray, moves: list[Moves]) -> np.ndarray:
        """The same, once the rows' moves are known."""
        D_i, dL = self.tangent(J, moves), self.point.expansion.h.factors.matrices(J)
        return self.given(J, moves, total_slopes([each.change(D_i, dL) for each in self._traces]))

    def given(self, J: np.ndarray, moves: list[Moves], G: Slopes) -> np.ndarray:
        """The same, once the change of the leverages is known too."""
        expansion, h = self.point.expansion, self.point.expansion.h
        scores = self.working.row_information_times(moves)
        natural = h.pull(add_scores(scores, expansion.trace_gradient(G.leverages), 0.5), J)
        if not h.factors:
            return natural
        by_factor = [each / 2 for each in G.by_factor]
        if not is_known_zero(self._adjoint):
            turned = h.factors.add_times(np.zeros_like(J), h.factors.matrices(J), self._adjoint)
            natural += expansion.natural_information_times(turned)
            falls = h.factors.outer(
                h.pull(expansion.row_information_times(moves), J), self._adjoint
            )
            by_factor = [a + b for a, b in zip(by_factor, falls, strict=True)]
        total = expansion.add_turn(expansion.information_times(J, natural), self._slope, J)
        return h.factors.add_slopes(total, by_factor)
