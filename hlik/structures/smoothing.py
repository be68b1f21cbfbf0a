"""The natural cubic smoothing spline, as the integrated Wiener process at its knots.

Each knot has a value and a slope. With the slopes integrated out, the values have the precision
K / lam of the penalty on the integral of f''^2.

A smooth curve on many or close knots loses four digits for each tenfold ratio of its bandwidth
to their spacing. So the knots come in levels, each a hundred times finer than the last, and a
level holds only its departure from the cubics through the coarser ones. Those departures are
independent, so nothing is approximated.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from hlik.structures.clock import Axis
from hlik.structures.normal import sum_of_squares
from hlik.structures.site import Site, taggable
from hlik.terms.expression import Expression

_REFINEMENT = 100


@dataclass(frozen=True)
class _Level:
    """nodes: its own knots and all coarser ones. columns: of their values, or -1 if coarser.

    A slope is stored times `spacing`, in the column after its value.
    """

    nodes: np.ndarray
    columns: np.ndarray
    spacing: float

    def _matrix(self, intervals: np.ndarray, weights: list[Any], size: int) -> Any:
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

    def at(self, t: np.ndarray, size: int) -> Any:
        """Hermite's cubics, continued as straight lines."""
        intervals = np.clip(np.searchsorted(self.nodes, t) - 1, 0, len(self.nodes) - 2)
        h = np.diff(self.nodes)[intervals]
        s = np.clip((t - self.nodes[intervals]) / h, 0, 1)
        rise, r = s * s * (3 - 2 * s), 1 - s
        slopes = h * s * r * r + np.minimum(t, 0), np.maximum(t - 1, 0) - h * s * s * r
        return self._matrix(intervals, [1 - rise, slopes[0], rise, slopes[1]], size)

    def roughness(self, size: int) -> Any:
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


@taggable
def spline(site: Site, x: pd.Series, *, knots: int | None = None) -> Expression:
    """A knot at every distinct value, or at this many quantiles of them."""
    as_numbers = Axis.of(x).numbers
    numbers = as_numbers(x)
    low, width = numbers.min(), np.ptp(numbers)

    def scaled(x: pd.Series) -> np.ndarray:
        return np.round((as_numbers(x) - low) / (width or 1.0), 13)

    distinct, rows, codes = np.unique(scaled(x), return_index=True, return_inverse=True)
    if knots is not None and (not isinstance(knots, int) or knots < 3):
        raise ValueError(f"`knots` of {site.name!r} must be a count of 3 or more, not {knots!r}.")
    if len(distinct) < 3:
        raise ValueError(f"{site.name!r} needs at least 3 distinct values of {x.name!r}.")
    places = np.linspace(0, len(distinct) - 1, min(knots or len(distinct), len(distinct)))
    nodes = distinct[np.round(places).astype(int)]
    levels, size = _levels(nodes), 2 * len(nodes)
    u = site.effects(pd.RangeIndex(size))

    def basis(t: np.ndarray) -> Any:
        return sum((level.at(t, size) for level in levels[1:]), levels[0].at(t, size))

    # The first knot's value and slope are flat, and are set by taking out the straight line.
    values = basis(distinct)
    line = np.column_stack([np.ones(len(distinct)), distinct / levels[0].spacing])
    site.constrain(np.linalg.solve(line.T @ line, (values.T @ line).T), [0, 1])
    site.require_fixed(lambda x: pd.DataFrame({"Intercept": 1.0, x.name: as_numbers(x)}))
    site.report(values @ u, x.iloc[rows])

    # The criterion is level for a curve that is too smooth, so start from a rough one.
    log_lam, rank = site.variance(scale=max(1e3, 10 * len(nodes) ** 1.5) / width**3), size - 2
    log_spacings = sum((level.columns >= 0).sum() * np.log(level.spacing) for level in levels)
    log_determinant = np.log(12 / np.diff(nodes) ** 4).sum() - 3 * rank * np.log(width)
    log_determinant -= 2 * (log_spacings - np.log(levels[0].spacing))
    contrasts = sparse.vstack([level.roughness(size) for level in levels]) / width**1.5
    site.add(sum_of_squares(contrasts @ u, log_lam, rank, log_determinant))

    def predict(parameters: Any, x: pd.Series) -> Any:
        t = scaled(x)
        right = np.clip(np.searchsorted(nodes, t), 1, len(nodes) - 1)
        a, b = t - nodes[right - 1], nodes[right] - t
        between = a * b / (a + b) * (len(nodes) == len(distinct))
        reach = np.where(a * b < 0, -np.minimum(a, b), between)
        return basis(t) @ u, parameters["var"] * (width * reach) ** 3 / 3

    site.predict_with(predict)
    return (values @ u)[codes]
