"""The natural cubic smoothing spline, as the integrated Wiener process at its knots.

Each knot has a value and a slope. With the slopes integrated out, the values have the precision
K / lam of the penalty on the integral of f''^2.

A smooth curve on many or close knots loses four digits for each tenfold ratio of its bandwidth
to their spacing. So the knots come in levels, each a hundred times finer than the last, and a
level holds only its departure from the cubics through the coarser ones. Those departures are
independent, so nothing is approximated.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from hlik.structures.normal import Pencil, sum_of_squares
from hlik.terms.expression import Expression
from hlik.terms.term import EffectTerm

_REFINEMENT = 100


@dataclass(frozen=True)
class _Level:
    """nodes: its own knots and all coarser ones. columns: of their values, or -1 if coarser.

    A slope is stored times `spacing`, in the column after its value.
    """

    nodes: np.ndarray
    columns: np.ndarray
    spacing: float

    def _matrix(
        self, intervals: np.ndarray, weights: list[np.ndarray], size: int
    ) -> sparse.csr_array:
        """Rows from weights on the value and slope at the left end, then at the right."""
        ends = np.repeat(self.columns[intervals[:, None] + [0, 1]], 2, axis=1)
        values = np.stack(np.broadcast_arrays(*weights), axis=1) / [
            1,
            self.spacing,
            1,
            self.spacing,
        ]
        used = (ends >= 0) & (values != 0)
        starts = np.concatenate([[0], np.cumsum(used.sum(axis=1))])
        layout = (values[used], (ends + np.array([0, 1, 0, 1]))[used], starts)
        return sparse.csr_array(layout, shape=(len(intervals), size))

    def at(self, t: np.ndarray, size: int) -> sparse.csr_array:
        """Hermite's cubics, continued as straight lines."""
        intervals = np.clip(np.searchsorted(self.nodes, t) - 1, 0, len(self.nodes) - 2)
        h = np.diff(self.nodes)[intervals]
        s = np.clip((t - self.nodes[intervals]) / h, 0, 1)
        rise, r = s * s * (3 - 2 * s), 1 - s
        slopes = h * s * r * r + np.minimum(t, 0), np.maximum(t - 1, 0) - h * s * s * r
        return self._matrix(intervals, [1 - rise, slopes[0], rise, slopes[1]], size)

    def roughness(self, size: int) -> sparse.csr_array:
        """Rows whose squares sum to the integral of f''^2."""
        intervals = np.flatnonzero(np.maximum(self.columns[1:], self.columns[:-1]) >= 0)
        h = np.diff(self.nodes)[intervals]
        bend, turn = np.sqrt(12 / h**3), h**-0.5
        rows = [[-bend, -bend * h / 2, bend, -bend * h / 2], [0, -turn, 0, turn]]
        return sparse.vstack([self._matrix(intervals, weights, size) for weights in rows])


def _levels(knots: np.ndarray) -> list[_Level]:
    """For sorted knots from 0 to 1."""
    levels: list[_Level] = []
    placed, spacing = np.zeros(len(knots), dtype=bool), 1.0
    placed[[0, -1]] = True
    count = 0
    while not (placed.all() and levels):
        spacing /= _REFINEMENT
        left = np.flatnonzero(~placed)
        chosen = np.zeros(len(knots), dtype=bool)
        chosen[left[np.unique(knots[left] // (0.999 * spacing), return_index=True)[1]]] = True
        order = np.flatnonzero(placed | chosen)
        close = np.diff(knots[order]) < spacing / 3
        chosen[order[1:][close]] = chosen[order[:-1][close & placed[order[1:]]]] = False
        own, placed = chosen if levels else chosen | placed, placed | chosen
        if own.any():
            columns = np.where(own, 2 * (count + np.cumsum(own) - 1), -1)
            levels.append(_Level(knots[placed], columns[placed], spacing))
            count += own.sum()
    return levels


def at_quantiles(distinct: np.ndarray, count: int | None) -> np.ndarray:
    places = np.linspace(0, len(distinct) - 1, min(count or len(distinct), len(distinct)))
    return distinct[np.round(places).astype(int)]


class Curve:
    """Points have a row each, and here one column. With a period, the last knot is the first.

    rows, codes: of the distinct points, one row each and each row's place among them.
    values: the basis at those points.
    constraints, pinned: those that take out what the penalty leaves free.
    scales: for each variance, its start as a multiple of the effects' spread.
    """

    def __init__(self, points: np.ndarray, knots: int | None, period: float | None) -> None:
        self._low, self._is_cyclic = points.min(), period is not None
        self._width = period or np.ptp(points)
        distinct, self.rows, self.codes = np.unique(self._scaled(points), True, True)
        if len(distinct) < 3:
            raise ValueError("needs at least 3 distinct values")
        self._nodes = at_quantiles(np.append(distinct, [1.0] * self._is_cyclic), knots)
        self._has_all = len(self._nodes) == len(distinct) + self._is_cyclic
        self._levels, self._open = _levels(self._nodes), 2 * len(self._nodes)
        self.size = self._open - 2 * self._is_cyclic
        self.values = self._basis(distinct)

        # The first knot's value and slope are flat, and are set by taking out the straight line.
        line = np.column_stack([np.ones(len(distinct)), distinct / self._levels[0].spacing])
        line = line[:, : 2 - self._is_cyclic]
        self.constraints = np.linalg.solve(line.T @ line, (self.values.T @ line).T)
        self.pinned = np.arange(line.shape[1])
        # The criterion is level for a curve that is too smooth, so start from a rough one.
        self.scales = [max(1e3, 10 * len(self._nodes) ** 1.5) / self._width**3]

    def _scaled(self, points: np.ndarray) -> np.ndarray:
        t = (points[:, 0] - self._low) / (self._width or 1.0)
        return np.round(t % 1, 10) % 1 if self._is_cyclic else np.round(t, 13)

    def _joined(self, matrix: sparse.csr_array) -> sparse.csr_array:
        """From the columns of an open curve."""
        if not self._is_cyclic:
            return matrix
        last, own = self._levels[0].columns[-1], np.arange(self._open)
        targets = np.where(own < last, own, np.where(own < last + 2, own - last, own - 2))
        return matrix @ sparse.eye_array(self.size, format="csr")[targets]

    def _basis(self, t: np.ndarray) -> sparse.csr_array:
        first, *finer = (level.at(t, self._open) for level in self._levels)
        return self._joined(sum(finer, first))

    def basis(self, points: np.ndarray) -> sparse.csr_array:
        return self._basis(self._scaled(points))

    def terms(self, u: Expression, log_lams: list[Expression]) -> list[EffectTerm]:
        levels, rank = self._levels, self.size - len(self.pinned)
        contrasts = sparse.vstack([level.roughness(self._open) for level in levels])
        contrasts = self._joined(contrasts) / self._width**1.5
        if self._is_cyclic:
            minor = sparse.csr_array(contrasts.T @ contrasts)[1:, 1:]
            log_determinant = Pencil(minor).factor().log_determinant[0]
        else:
            log_spacings = sum((e.columns >= 0).sum() * np.log(e.spacing) for e in levels)
            log_determinant = np.log(12 / np.diff(self._nodes) ** 4).sum()
            log_determinant -= 3 * rank * np.log(self._width)
            log_determinant -= 2 * (log_spacings - np.log(levels[0].spacing))
        return [sum_of_squares(contrasts @ u, log_lams[0], rank, log_determinant)]

    def remaining(self, points: np.ndarray) -> np.ndarray:
        """The variance of the curve given its knots, over lam."""
        t, nodes = self._scaled(points), self._nodes
        right = np.clip(np.searchsorted(nodes, t), 1, len(nodes) - 1)
        a, b = t - nodes[right - 1], nodes[right] - t
        reach = np.where(a * b < 0, -np.minimum(a, b), a * b / (a + b) * self._has_all)
        return (self._width * reach) ** 3 / 3
