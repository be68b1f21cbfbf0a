"""The scales on which a density is tabulated, for a continuous variate and for counts.

A panel is an interval of the coordinate t. Its integrand is a Chebyshev series through `NODES`
values. For counts t is the variate itself, and the count y is the cell from y to y + 1.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

NODES = 16
_POINTS = (1 - np.cos(np.pi * np.arange(NODES) / (NODES - 1))) / 2
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(2 * _POINTS - 1, NODES - 1)).T
_FIRST_EDGES, _LAST_EDGE = np.arange(-4.0, 5), 92.0  # its sinh is 1e40
_LEAST_LOG, _MOST_LOG, _MOST_COUNT = -700.0, 230.0, 2.0**51

Panels = tuple[np.ndarray, np.ndarray, np.ndarray]  # each one's row, start and end


def to_line(y: np.ndarray | float, low: np.ndarray | float, high: np.ndarray | float) -> np.ndarray:
    """The scale z that has no ends: y itself, or the log or logit of its place between them."""
    above, below = np.log(y - low), np.log(high - y)
    bounded = np.where(np.isfinite(low), above, 0) - np.where(np.isfinite(high), below, 0)
    return np.where(np.isinf(low) & np.isinf(high), y, bounded)


def from_line(
    z: np.ndarray, low: np.ndarray | float, high: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray | float]:
    """And log dy/dz. An end is finite in every row or in none."""
    if np.isfinite(low).all() and np.isfinite(high).all():
        slope = np.log(high - low) + special.log_expit(z) + special.log_expit(-z)
        return low + (high - low) * special.expit(z), slope
    if np.isfinite(low).all():
        return low + np.exp(z), z
    return (high - np.exp(-z), -z) if np.isfinite(high).all() else (z, 0.0)


@dataclass(frozen=True)
class Continuous:
    """z = centre + scale sinh(t), on which even a power tail falls exponentially."""

    low: np.ndarray
    high: np.ndarray
    centre: np.ndarray
    scale: float
    is_discrete = False

    def _at(self, rows: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
        z = self.centre[rows, None] + self.scale * np.sinh(t)
        return from_line(z, self.low[rows, None], self.high[rows, None])

    def value(self, t: np.ndarray) -> np.ndarray:
        """At one t for each row. Round-off must not put it on an end."""
        y = self._at(np.arange(len(t)), t[:, None])[0][:, 0]
        return np.clip(y, np.nextafter(self.low, np.inf), np.nextafter(self.high, -np.inf))

    def position(self, y: np.ndarray) -> np.ndarray:
        """The t up to which the mass is that of y or less."""
        z = to_line(np.clip(y, self.low, self.high), self.low, self.high)
        return np.arcsinh((z - self.centre) / self.scale)

    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        has_low, has_high = np.isfinite(self.low), np.isfinite(self.high)
        lowest = np.where(has_low, _LEAST_LOG, np.where(has_high, -_MOST_LOG, -np.inf))
        highest = np.where(has_high, -_LEAST_LOG, np.where(has_low, _MOST_LOG, np.inf))
        ends = np.arcsinh((np.stack([lowest, highest]) - self.centre) / self.scale)
        return tuple(np.clip(ends, -_LAST_EDGE, _LAST_EDGE))

    def first_edges(self) -> np.ndarray:
        return np.clip(_FIRST_EDGES, *(each[:, None] for each in self.limits()))

    def further(self, edge: np.ndarray, width: np.ndarray, limit: np.ndarray) -> np.ndarray:
        """The far edge of the panel that follows one of this signed width."""
        return edge + np.sign(width) * np.minimum(np.abs(edge) / 2 + 0.5, np.abs(limit - edge))

    def nodes(
        self, rows: np.ndarray, start: np.ndarray, end: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The variate, and log dy/dt where it is inside the support."""
        t = start[:, None] + (end - start)[:, None] * _POINTS
        y, slope = self._at(rows, t)
        is_inside = (y > self.low[rows, None]) & (y < self.high[rows, None])
        return y, np.where(is_inside, slope + np.log(self.scale * np.cosh(t)), -np.inf)

    def series(self, values: np.ndarray, widths: np.ndarray | float) -> np.ndarray:
        return values @ _TO_SERIES

    def middle(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        return (start + end) / 2

    def can_split(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        return end - start > 1e-13 * np.abs(start) + 1e-18


def _offsets(widths: np.ndarray | float) -> np.ndarray:
    return np.round(np.multiply.outer(widths - NODES, _POINTS)) + np.arange(NODES)


@cache
def _from_cells(width: float) -> np.ndarray:
    """From probabilities at the nodes to the series whose integrals over their cells they are."""
    inside, weights = special.roots_sh_legendre(NODES // 2)
    x = 2 * (_offsets(width)[:, None] + inside) / width - 1
    return np.linalg.inv(weights @ chebyshev.chebvander(x, NODES - 1)).T


@dataclass(frozen=True)
class Counts:
    """A panel holds `NODES` counts, which are summed exactly, or that times a power of 2.

    reach: how far from its first count each row's first panels must go.
    """

    low: np.ndarray
    high: np.ndarray
    centre: np.ndarray
    reach: float
    is_discrete = True

    def value(self, t: np.ndarray) -> np.ndarray:
        return t - 1

    def position(self, y: np.ndarray) -> np.ndarray:
        return np.floor(y) + 1

    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        return np.maximum(np.ceil(self.low), -_MOST_COUNT), np.minimum(self.high + 1, _MOST_COUNT)

    def first_edges(self) -> np.ndarray:
        doublings = np.arange(np.log2(1 + min(self.reach, _MOST_COUNT) / NODES) + 1)
        edges = NODES * np.append(0, 2**doublings)
        if np.isfinite(self.low).all():
            return np.ceil(self.low)[:, None] + edges
        return np.round(self.centre)[:, None] + np.append(-edges[:0:-1], edges)

    def further(self, edge: np.ndarray, width: np.ndarray, limit: np.ndarray) -> np.ndarray:
        return edge + 2 * width

    def nodes(
        self, rows: np.ndarray, start: np.ndarray, end: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        y = start[:, None] + _offsets(end - start)
        return y, np.where(y <= self.high[rows, None], 0.0, -np.inf)

    def series(self, values: np.ndarray, widths: np.ndarray | float) -> np.ndarray:
        found = np.empty(values.shape)
        for width in np.unique(widths):
            found[..., widths == width, :] = values[..., widths == width, :] @ _from_cells(width)
        return found

    def middle(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        return np.ceil((start + end) / 2)

    def can_split(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        return end - start > NODES
