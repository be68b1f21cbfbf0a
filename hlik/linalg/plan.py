"""The symbolic analysis of a sparse symmetric matrix: where every entry of its factor lives.

Pivots of one round with the same size and similar borders form a step, which is stored as two
stacks of dense blocks in one flat vector. Short borders are padded with a spare coordinate.
"""

import weakref
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hlik.cores import cached_property
from hlik.limits import memory, spend
from hlik.linalg.ordering import TooMuchFill, elimination_rounds

MAX_PLAN_ENTRIES = 400_000_000
_BYTES_FOR_AN_ENTRY = 100  # of the factor, over a whole fit; about 140 were measured
_AT_ONCE = 100_000
_COST_OF_A_STEP = 10_000  # in entries among the borders
_FILLED = 100  # operations for each entry
_SHARED_FROM = 0.25  # of the last pivot


@dataclass
class Step:
    pivots: np.ndarray  # (m, s) coordinates
    border: np.ndarray  # (m, r) coordinates
    start: int
    sign: int  # of the pivots
    plan: Any
    is_shared: bool = False  # whether every border is the whole of the plan's last pivot

    def blocks(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Views of the (batch, m, s, s) pivot blocks and (batch, m, r, s) border blocks."""
        (m, s), r = self.pivots.shape, self.border.shape[1]
        middle = self.start + m * s * s
        return (
            values[:, self.start : middle].reshape(len(values), m, s, s),
            values[:, middle : middle + m * r * s].reshape(len(values), m, r, s),
        )

    @cached_property
    def targets(self) -> np.ndarray:
        """Where the lower triangle of each border-by-border block lives."""
        rows, columns = self.lower
        return self.plan.position(self.border[:, rows], self.border[:, columns]).ravel()

    @cached_property
    def lower(self) -> tuple[np.ndarray, np.ndarray]:
        rows, columns = np.tril_indices(self.border.shape[1])
        return rows, columns

    @cached_property
    def flat_lower(self) -> np.ndarray:
        return self.lower[0] * self.border.shape[1] + self.lower[1]

    @cached_property
    def square(self) -> np.ndarray:
        """For each entry of a border-by-border block, its place in the lower triangle."""
        rows, columns = self.lower
        places = np.empty((self.border.shape[1],) * 2, dtype=np.intp)
        places[rows, columns] = places[columns, rows] = np.arange(len(rows))
        return places


@dataclass
class Round:
    """Steps that do not depend on each other, and the place of the first among all."""

    steps: list[Step]
    first: int
    _patterns: dict[int, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)

    def pattern(self, batch: int) -> tuple[np.ndarray, np.ndarray]:
        """The indices and pointers of its `layout`, with a diagonal block for each member."""
        *_, border, indices, starts = self.layout
        if batch > 1 and batch not in self._patterns:
            members = np.arange(batch)[:, None]
            starts = np.append(0, starts[1:] + members * len(indices))
            self._patterns[batch] = (indices + members * len(border)).ravel(), starts
        return self._patterns.get(batch, (indices, starts))

    @cached_property
    def layout(self) -> tuple[Any, ...]:
        """Its scattered multipliers as one sparse matrix by columns: their steps, the pivots of
        the columns, the coordinates of the rows, and SciPy's indices and pointers."""
        own = [k for k, step in enumerate(self.steps) if step.border.size and not step.is_shared]
        steps = [self.steps[k] for k in own]
        if not steps:
            return ([],) * 5
        border = np.concatenate([e.border.repeat(e.pivots.shape[1], 0).ravel() for e in steps])
        is_used = np.bincount(border) > 0
        ends = np.concatenate([[0], *(np.full(e.pivots.size, e.border.shape[1]) for e in steps)])
        pivots = np.concatenate([step.pivots.ravel() for step in steps])
        indices = (np.cumsum(is_used) - 1)[border].astype(np.int32)
        places = [self.first + k for k in own]
        return places, pivots, np.flatnonzero(is_used), indices, ends.cumsum().astype(np.int32)


def padded_width(widths: np.ndarray) -> np.ndarray:
    """Round up to three significant bits, which wastes at most a quarter."""
    grain = 2 ** np.maximum(np.frexp(widths)[1] - 3, 0).astype(np.int64)
    return -(-widths // grain) * grain


def _joined_widths(sizes: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """For each pivot, the width of its step. A few pivots join those with the next wider borders,
    where their padding costs less than a step of their own."""
    widths = padded_width(widths)
    for size in np.unique(sizes):
        own = sizes == size
        distinct, places, counts = np.unique(widths[own], return_inverse=True, return_counts=True)
        waste = 0
        for k in range(len(distinct) - 2, -1, -1):
            waste += counts[k] * (distinct[k + 1] ** 2 - distinct[k] ** 2)
            if distinct[k] and waste < _COST_OF_A_STEP:
                distinct[k] = distinct[k + 1]
            else:
                waste = 0
        widths[own] = distinct[places]
    return widths


def _padded_rows(matrix: Any, rows: np.ndarray, spare: int) -> np.ndarray:
    starts, counts = matrix.indptr[rows], matrix.indptr[rows + 1] - matrix.indptr[rows]
    slots = np.arange(counts.max())
    used = slots < counts[:, None]
    padded = np.full(used.shape, spare)
    padded[used] = matrix.indices[(starts[:, None] + slots)[used]]
    return padded


class Plan:
    """How to factor any symmetric matrix with this pattern (either triangle will do).

    The last coordinates may be the multipliers of constraints, one for each of the `pinned`.
    They go after the ordinary coordinates, with negative pivots, and before the pinned ones,
    so the matrix need be positive definite only along the constraints.
    """

    def __init__(self, pattern: Any, pinned: Any = ()) -> None:
        self.n = n = pattern.shape[0]
        self.pinned = np.asarray(pinned, dtype=int)
        self.n_effects = n - len(pinned)
        phase = (np.arange(n) >= self.n_effects).astype(int)
        phase[self.pinned] = 2
        self.steps: list[Step] = []
        self.size = self._work = 0
        self._room = memory() / _BYTES_FOR_AN_ENTRY
        widest = min(2 * MAX_PLAN_ENTRIES, self._room) ** 0.5
        self._stored = self.operations = 0
        rounds = (
            [self._checked(*e) for e in elimination_rounds(pattern, phase, widest)] if n else []
        )
        last = rounds[-1][0].indices if n and rounds[-1][0].shape[0] == 1 else np.arange(0)
        self.rounds: list[Round] = []
        for pivots, borders in rounds:
            first = len(self.steps)
            self._add_round(pivots, borders, last)
            self.rounds.append(Round(self.steps[first:], first))
        self.spare = self.size  # takes the updates of padded entries
        self.size += 1
        self._index_columns()

    @property
    def is_filled(self) -> bool:
        """Whether a factorisation costs many solves."""
        return bool(self.operations > _FILLED * self.size)

    def _checked(self, pivots: Any, borders: Any) -> tuple[Any, Any]:
        pivots.sort_indices()
        borders.sort_indices()
        sizes, widths = np.diff(pivots.indptr), np.diff(borders.indptr).astype(np.int64)
        self._work += (work := int(((sizes + widths) ** 2.0).sum() / 2))
        self.operations += (sizes * (sizes + widths) ** 2.0).sum()
        self._stored += (stored := (sizes * (sizes + widths)).sum())
        # Beside what is stored, each pair in a border keeps the place of its update.
        if self._work > MAX_PLAN_ENTRIES or self._stored + self._work / 10 > self._room:
            raise TooMuchFill
        spend(work + 3 * stored, "the factor of its effects")
        return pivots, borders

    def _add_round(self, pivots: Any, borders: Any, last: np.ndarray) -> None:
        """A border that fills much of the last pivot takes all of it, for one dense product."""
        sizes, widths = np.diff(pivots.indptr), np.diff(borders.indptr).astype(np.int64)
        is_shared = (widths > _SHARED_FROM * len(last)) & (len(last) > 0)
        if is_shared.any():
            is_shared &= borders @ np.isin(np.arange(self.n), last).astype(int) == widths
        shapes = sizes.astype(np.int64) * (2 * self.n + 2)
        shapes += np.where(is_shared, 2 * self.n + 1, _joined_widths(sizes, widths * ~is_shared))
        order = np.argsort(shapes, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(shapes[order])) + 1):
            own, shared = _padded_rows(pivots, rows, self.n), bool(is_shared[rows[0]])
            border = np.tile(last, (len(own), 1)) if shared else _padded_rows(borders, rows, self.n)
            sign = -1 if own[0, 0] >= self.n_effects else 1
            self.steps.append(Step(own, border, self.size, sign, weakref.proxy(self), shared))
            self.size += own.size * (own.shape[1] + border.shape[1])

    def _index_columns(self) -> None:
        """For each coordinate: its pivot, its place in it, and where its column starts."""
        self._pivot, self._place, self._stride, self._top, self._below = np.zeros(
            (5, self.n + 1), dtype=np.int64
        )
        keys, count, slots = [np.arange(0)], 0, 0
        for step in self.steps:
            (m, s), r = step.pivots.shape, step.border.shape[1]
            each, place = np.arange(m)[:, None], np.arange(s)
            self._pivot[step.pivots] = count + each
            self._place[step.pivots] = place
            self._stride[step.pivots] = s
            self._top[step.pivots] = step.start + each * s * s + place
            # Offset so that a border entry's rank among all border entries can be added to it.
            self._below[step.pivots] = step.start + m * s * s + place - slots * s
            keys.append(((count + each) * (self.n + 1) + step.border).ravel())
            count, slots = count + m, slots + m * r
        self._pivot[self.n] = count
        self._border_keys = np.concatenate(keys)

    def position(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """Where the entries (i, j) are stored. They must be in the factor's pattern."""
        if i.size > 2 * _AT_ONCE and len(i) > 1:
            step = max(1, _AT_ONCE * len(i) // i.size)
            parts = (slice(start, start + step) for start in range(0, len(i), step))
            return np.concatenate([self.position(i[part], j[part]) for part in parts])
        pivot_i, pivot_j = self._pivot[i], self._pivot[j]
        i_first = (pivot_i < pivot_j) | ((pivot_i == pivot_j) & (i < j))
        column, row = np.where(i_first, i, j), np.where(i_first, j, i)
        position = self._top[column] + self._place[row] * self._stride[column]
        padded = row == self.n
        apart = (pivot_i != pivot_j) & ~padded
        column, row = column[apart], row[apart]
        rank = np.searchsorted(self._border_keys, self._pivot[column] * (self.n + 1) + row)
        position[apart] = self._below[column] + rank * self._stride[column]
        position[padded] = self.spare
        return position

    def holds(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """Whether the entries (i, j) are in the factor's pattern."""
        pivot_i, pivot_j = self._pivot[i], self._pivot[j]
        keys = np.minimum(pivot_i, pivot_j) * (self.n + 1) + np.where(pivot_i < pivot_j, j, i)
        stored = np.append(self._border_keys, -1)[np.searchsorted(self._border_keys, keys)]
        return (pivot_i == pivot_j) | (stored == keys)

    def coordinates(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The i and j of the entries at these positions, which must be in increasing order."""
        found = [np.zeros((2, 0), dtype=int)]
        ends = np.searchsorted(positions, [step.start for step in self.steps[1:]])
        for step, own in zip(self.steps, np.split(positions, ends), strict=False):
            m, s = step.pivots.shape
            inner, outer = np.split(
                own - step.start, [np.searchsorted(own, step.start + m * s * s)]
            )
            for places, rows in ((inner, step.pivots), (outer - m * s * s, step.border)):
                pivot, row, column = np.unravel_index(places, (m, max(1, rows.shape[1]), s))
                found.append(np.stack([rows[pivot, row], step.pivots[pivot, column]]))
        i, j = np.hstack(found)
        return i, j

    def entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Coordinates i and j, and the position, of every entry that is stored."""
        pairs = [np.zeros((2, 0), dtype=int)]
        for step in self.steps:
            rows = np.hstack([step.pivots, step.border])
            i, j = np.broadcast_arrays(rows[:, :, None], step.pivots[:, None])
            stored = (np.tri(i.shape[1], i.shape[2]) > 0) & (i < self.n)
            pairs.append(np.stack([i[stored], j[stored]]))
        i, j = np.hstack(pairs)
        return i, j, self.position(i, j)

    @cached_property
    def diagonal(self) -> np.ndarray:
        return self.position(np.arange(self.n_effects), np.arange(self.n_effects))
