"""The densities of many rows, each tabulated on panels that adapt to it.

Panels are added outwards until a tail is negligible, and halved until their series converge. A
narrow peak between two nodes shows in the log-density long before it does in the density, so a
panel with such a peak is halved too.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields

import numpy as np
from numpy.polynomial import chebyshev

from hlik.distributions.axes import NODES, Continuous, Counts, Panels

_INTEGRAL = chebyshev.chebint(np.eye(NODES), lbnd=-1).T / 2  # over the share of a panel
_TOLERANCE = 1e-9  # of a series' last terms; its integral is far more accurate
_NEGLIGIBLE, _ENDLESS = 1e-14, 1e-7  # shares of an integral, for its integrand at the last node
_MOST_PANELS = 600  # in a row, which only round-off in the density uses up
_MISSED, _SEARCHED, _FINE = 1e-6, 14.0, 0.3  # a share; the reach in t of a search, and its panels
_STEEP, _IMPOSSIBLE = 2.0, 100.0  # a fall of the log-density between nodes; a log-probability

LogDensity = Callable[[np.ndarray, np.ndarray], np.ndarray]  # of rows, and (rows, NODES) variates


@dataclass(frozen=True)
class _Panels:
    """The last axis of each field is the panels'. Integrands are in units of exp(peak).

    decrease: of the log-density beside the peak. is_inner: whether nodes lie on both sides of that.
    series: of the density, as (NODES, panels).
    integral, size, error, first, last: for each power of the variate, of its integrand.
    rises: whether the density does at the first and at the last node, going outwards.
    """

    row: np.ndarray
    start: np.ndarray
    end: np.ndarray
    peak: np.ndarray
    decrease: np.ndarray
    is_inner: np.ndarray
    series: np.ndarray
    integral: np.ndarray
    size: np.ndarray
    error: np.ndarray
    first: np.ndarray
    last: np.ndarray
    rises: np.ndarray

    def replaced(self, kept: np.ndarray, more: "_Panels") -> "_Panels":
        parts = [(getattr(self, e.name), getattr(more, e.name)) for e in fields(self)]
        return _Panels(*(np.concatenate([own[..., kept], new], axis=-1) for own, new in parts))


class Table:
    """origin: by row, the point about which the first two moments are found, if they are wanted.
    expected: the log of each row's total. Where it is missed, a finer search looks for the rest.

    log_total: by row, that of the density. It is inf where a tail does not end.
    """

    def __init__(
        self,
        log_density: LogDensity,
        axis: Continuous | Counts,
        origin: np.ndarray | None = None,
        expected: float = 0.0,
    ) -> None:
        self._log_density, self._axis, self._origin = log_density, axis, origin
        edges, self._limits = axis.first_edges(), axis.limits()
        self._n, self._ends = len(edges), [edges[:, 0].copy(), edges[:, -1].copy()]
        self._widths = [edges[:, 0] - edges[:, 1], edges[:, -1] - edges[:, -2]]
        rows = np.arange(self._n).repeat(edges.shape[1] - 1)
        self._panels = self._evaluated(rows, edges[:, :-1].ravel(), edges[:, 1:].ravel())
        self._is_short = np.zeros(self._n, dtype=bool)
        while self._refine():
            pass
        totals = np.log(self._sizes[0]) + self._best
        self._is_short = (totals < expected - _MISSED) & (not axis.is_discrete)
        while self._is_short.any() and self._refine():
            pass
        panels, weights = self._panels, self._weights
        self._integrals = self._by_row(panels.integral * weights)
        self._integrals[self._is_open(0, _ENDLESS) | self._is_open(1, _ENDLESS)] = np.inf
        self.log_total = np.log(np.maximum(self._integrals[0], 0)) + self._best

    def _evaluated(self, rows: np.ndarray, start: np.ndarray, end: np.ndarray) -> _Panels:
        axis, widths, each = self._axis, end - start, np.arange(len(rows))
        y, log_slope = axis.nodes(rows, start, end)
        logs = self._log_density(rows, y) + log_slope
        logs[~np.isfinite(logs)] = -np.inf
        top = logs.argmax(axis=1)
        peak, beside = logs[each, top], logs[each, np.clip([top - 1, top + 1], 0, NODES - 1)]
        values = np.nan_to_num(np.exp(logs - peak[:, None]))[None]
        if self._origin is not None:
            values = values * (y - self._origin[rows, None]) ** np.arange(3)[:, None, None]
        series = axis.series(values, widths)
        integrals = series @ _INTEGRAL.sum(axis=1) * widths
        sizes = integrals.copy()
        sizes[1:2] = np.sqrt(np.abs(integrals[0] * integrals[2:]))
        length = widths if axis.is_discrete else 1.0
        return _Panels(
            *(rows, start, end, peak, peak - beside.min(axis=0), (top > 0) & (top < NODES - 1)),
            *(series[0].T, integrals, np.abs(sizes), np.abs(series[..., -2:]).sum(-1) * widths),
            *(np.abs(values[..., 0]) * length, np.abs(values[..., -1]) * length),
            np.stack([logs[:, 0] > logs[:, 1], logs[:, -1] > logs[:, -2]]),
        )

    def _by_row(self, values: np.ndarray) -> np.ndarray:
        return np.stack([np.bincount(self._panels.row, each, self._n) for each in values])

    def _is_outermost(self, side: int) -> np.ndarray:
        panels = self._panels
        return (panels.end if side else panels.start) == self._ends[side][panels.row]

    def _is_open(self, side: int, share: float) -> np.ndarray:
        """By power and row, whether the integrand still matters at this end of the panels."""
        at_end = (self._panels.last if side else self._panels.first) * self._is_outermost(side)
        bound = self._axis.high + 1 if side else self._axis.low
        goes_on = (self._ends[side] < bound) if side else (self._ends[side] > np.ceil(bound))
        goes_on = goes_on if self._axis.is_discrete else True
        return (self._by_row(at_end * self._weights) > share * self._sizes) & goes_on

    def _outward(self, side: int) -> Panels:
        rises = self._by_row((self._panels.rises[side] & self._is_outermost(side))[None])[0] > 0
        edge, width, limit = self._ends[side], self._widths[side], self._limits[side]
        rises |= self._is_short & (np.abs(edge) < _SEARCHED)
        has_room = (edge < limit) if side else (edge > limit)
        is_sane = ~(self._axis.is_discrete & (self._best > _IMPOSSIBLE))
        rows = np.flatnonzero(
            (self._is_open(side, _NEGLIGIBLE).any(0) | rises) & has_room & is_sane
        )
        near = edge[rows]
        far = self._axis.further(near, np.where(width[rows], width[rows], side - 0.5), limit[rows])
        edge[rows], width[rows] = far, far - near
        return (rows, near, far) if side else (rows, far, near)

    def _refine(self) -> bool:
        panels, row = self._panels, self._panels.row
        self._best = np.full(self._n, -np.inf)
        np.maximum.at(self._best, row, panels.peak)
        below = panels.peak - self._best[row]
        self._weights = np.nan_to_num(np.exp(below))
        self._sizes = self._by_row(panels.size * self._weights)
        is_rough = (panels.error * self._weights > _TOLERANCE * self._sizes[:, row]).any(axis=0)
        may_hide = (panels.decrease > _STEEP) & (below + 4 * panels.decrease > np.log(_NEGLIGIBLE))
        split = is_rough | (may_hide & (panels.is_inner | (below == 0)))
        is_wide = (panels.end - panels.start > _FINE) & (np.abs(panels.start) < _SEARCHED)
        split |= self._is_short[row] & is_wide
        split &= self._axis.can_split(panels.start, panels.end)
        split &= np.bincount(row)[row] < _MOST_PANELS
        rows, start, end = row[split], panels.start[split], panels.end[split]
        middle = self._axis.middle(start, end)
        new = [(rows, start, middle), (rows, middle, end), self._outward(0), self._outward(1)]
        rows, start, end = map(np.concatenate, zip(*new, strict=True))
        if len(rows):
            self._panels = panels.replaced(~split, self._evaluated(rows, start, end))
        return len(rows) > 0

    def moments(self) -> np.ndarray:
        """The first two about the origin, as (2, rows). One that does not exist is inf."""
        return self._integrals[1:] / self._integrals[0]

    @property
    def _shares(self) -> np.ndarray:
        panels = self._panels
        return np.maximum(panels.integral[0], 0) * self._weights / self._integrals[0, panels.row]

    def _within(self, chosen: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """From t to the share of their rows' mass that these panels hold below it."""
        panels = self._panels
        start, width = panels.start[chosen], (panels.end - panels.start)[chosen]
        scale = width * self._weights[chosen] / self._integrals[0, panels.row[chosen]]
        series = _INTEGRAL.T @ panels.series[:, chosen] * scale
        return lambda t: chebyshev.chebval(2 * (t - start) / width - 1, series, tensor=False)

    def cdf(self, y: np.ndarray) -> np.ndarray:
        panels = self._panels
        t, shares = self._axis.position(y)[panels.row], self._shares
        cut = np.flatnonzero((panels.start < t) & (t < panels.end))
        below = np.where(panels.end <= t, shares, 0.0)
        below[cut] = np.clip(self._within(cut)(t[cut]), 0, shares[cut])
        return np.minimum(self._by_row(below[None])[0], 1)

    def quantile(self, share: np.ndarray) -> np.ndarray:
        panels = self._panels
        order = np.lexsort((panels.start, panels.row))
        rows, shares = panels.row[order], np.nan_to_num(self._shares[order])
        first = np.searchsorted(rows, np.arange(self._n))
        before = np.cumsum(shares) - shares
        before -= before[first][rows]
        is_begun = (before <= share[rows]) & (shares > 0)
        chosen = np.maximum.reduceat(np.where(is_begun, np.arange(len(rows)), first[rows]), first)
        within, left = self._within(order[chosen]), share - before[chosen]
        low, high = panels.start[order[chosen]], panels.end[order[chosen]]
        for _ in range(int(np.log2((high - low).max())) if self._axis.is_discrete else 40):
            middle = self._axis.middle(low, high)
            is_short = (within(middle) <= left) & (middle < high)
            low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
        return self._axis.value(high)
