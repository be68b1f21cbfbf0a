"""What stands at a batch of nodes: h, with any effects in which it is quadratic integrated out.

Arrays by unit are (nodes, units), and scores are (nodes, parameters, units).
"""

import numpy as np

from hlik.criteria.clusters import Clusters
from hlik.criteria.curvature import ProfileCurvature
from hlik.criteria.laplace import Laplace, LaplacePoint
from hlik.criteria.mode import quadratic_mode
from hlik.derivatives.factors import Factors
from hlik.derivatives.likelihood import Expansion, HLikelihood, RowScores, add_scores
from hlik.derivatives.row_term import Moves


class Integrand:
    """h itself. Its standard effects stay at their nodes when a factor moves."""

    def __init__(self, expansion: Expansion, units: Clusters) -> None:
        self._expansion, self._units, self._h = expansion, units, expansion.h

    @property
    def values(self) -> np.ndarray:
        return self._units.values(self._expansion)

    @property
    def _row_scores(self) -> RowScores:
        return self._expansion.row_scores

    def _move(self, position: int) -> np.ndarray:
        move = np.zeros((1, self._h.coordinates.size), like=self._expansion.x)
        move[:, position] = 1
        return move

    @property
    def scores(self) -> np.ndarray:
        by_row, x, h, units = self._row_scores, self._expansion.x, self._h, self._units
        total, n_random = units.pull(by_row, x), h.coordinates.n_random
        for factor in h.factors:
            for k in factor.parameters:  # dv = dL u
                moved = Factors([factor]).add_times(
                    np.zeros_like(x), [factor.matrix(self._move(k))], x
                )
                if units.links[factor.effects].all():  # each effect has all its rows in its unit
                    by_effect = (moved * self._expansion.natural_gradient)[:, :n_random]
                    total[:, k - n_random] = units.of_effects(units.of_effect, by_effect)
                    continue
                for t, moves in enumerate(h.push(moved)):
                    for a, each in moves.items():
                        total[:, k - n_random] += units.sums(t, by_row[t][a] * each)  # type: ignore[index]
        return total

    def _falls(self, position: int, weights: list[np.ndarray]) -> np.ndarray:
        expansion, move = self._expansion, self._move(position)
        if any(position in each.parameters for each in self._h.factors):
            move = expansion.to_natural(move)
        moves = _scaled(self._h.push(move), weights)
        return expansion.pull(expansion.row_information_times(moves))

    def information(self, weights: np.ndarray) -> np.ndarray:
        """In the parameters, summed over the nodes and units with these weights.

        Units are independent, so to scale the moves of a unit's rows is to scale its information.
        """
        at, by_row = self._h.coordinates, [weights[:, rows] for rows in self._units.of_rows]
        lines = [self._falls(k, by_row)[:, at.n_random :] for k in range(at.n_random, at.size)]
        return np.stack([each.sum(axis=0) for each in lines]) if lines else np.zeros((0, 0))


class ClosedIntegrand(Integrand):
    """The adjusted profile over the quadratic effects, which is exact. There are no factors."""

    def __init__(self, point: LaplacePoint, units: Clusters) -> None:
        super().__init__(point.expansion, units)
        self._point = point
        self._curvature: ProfileCurvature | None = None

    @property
    def values(self) -> np.ndarray:
        return self._point.by_cluster(self._units)

    @property
    def _row_scores(self) -> RowScores:
        traces = self._point.trace_scores(self._point.leverages)
        return add_scores(self._expansion.scores, traces, -0.5)

    def _falls(self, position: int, weights: list[np.ndarray]) -> np.ndarray:
        self._curvature = self._curvature or ProfileCurvature(self._point)
        J = self._point.followed(self._move(position).repeat(len(self._point.x), axis=0))
        return self._curvature.along(J, _scaled(self._h.push(J), weights))


def _scaled(moves: list[Moves], weights: list[np.ndarray]) -> list[Moves]:
    pairs = zip(moves, weights, strict=True)
    return [{a: each * by_row for a, each in own.items()} for own, by_row in pairs]


def integrand(h: HLikelihood, closed: Laplace | None, x: np.ndarray, units: Clusters) -> Integrand:
    if closed is None:
        return Integrand(h.expand(x), units)
    mode = quadratic_mode(closed.border, h.expand, x)
    return ClosedIntegrand(LaplacePoint(closed.border, mode), units)
