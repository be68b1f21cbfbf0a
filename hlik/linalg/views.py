"""Each kind of term's part in the information among some effects and parameters.

Vectors here are natural ones over those coordinates, as (vectors, batch, effects + parameters).
"""

import copy
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from scipy import sparse

from hlik import cores
from hlik.backends.device import Device
from hlik.backends.maps import apply, times
from hlik.backends.primitives import kept_beside, primitive, room
from hlik.cores import cached_property
from hlik.derivatives.costly_term import CostlyTerm
from hlik.derivatives.quadratic_term import KEY, QuadraticTerm
from hlik.derivatives.row_term import RowTerm
from hlik.derivatives.vector_term import VectorTerm
from hlik.derivatives.whole_term import WholeTerm
from hlik.linalg.products import Entries, row_products, weighted_product

_ENTRIES_AT_ONCE = 400_000  # larger temporaries leave the cache and fault in new pages


def _parts(count: int, entries_each: int, like: np.ndarray) -> list[slice]:
    width = max(1, room(like, _ENTRIES_AT_ONCE) // max(1, entries_each))
    return [slice(start, start + width) for start in range(0, count, width)]


def _total(parts: list[np.ndarray]) -> np.ndarray:
    return sum(parts[1:], parts[0])


def _rows_times(matrix: Any, rows: slice, columns: np.ndarray) -> np.ndarray:
    is_whole = matrix.shape[0] == 1 or (rows.start == 0 and rows.stop >= matrix.shape[0])
    if not sparse.issparse(matrix):
        return (matrix if is_whole else matrix[rows]) @ columns
    return times(matrix if is_whole else _rows_of(columns, matrix, rows), columns)


@primitive
def _rows_of(like: np.ndarray, matrix: Any, rows: slice) -> Any:
    """SciPy's own slice copies, and checks every entry. A device must meet the same one again."""
    ends = matrix.indptr[rows.start : rows.stop + 1]
    own = slice(ends[0], ends[-1])
    layout = (matrix.data[own], matrix.indices[own], ends - ends[0])
    return sparse.csr_array(layout, shape=(len(ends) - 1, matrix.shape[1]))


@_rows_of.on_device
def _(device: Device, like: Any, matrix: Any, rows: slice) -> Any:
    name, sources = ("rows", rows.start, rows.stop), (matrix.data, matrix.indices, matrix.indptr)
    return device.derived(name, sources, lambda: matrix[rows])


class RowView:
    """maps, designs: for each input, its map from the effects and from the parameters, or None."""

    def __init__(self, term: RowTerm, effects: np.ndarray) -> None:
        self._term, self._q = term, len(effects)
        self.maps = [each.effects_on(effects) for each in term.row_inputs]
        self._transposed = [
            None if part is None else each.effects_transposed if part is each.effects else part.T
            for each, part in zip(term.row_inputs, self.maps, strict=True)
        ]
        self.designs = self._by_row = list[Any]([None] * len(self.maps))

    def beside(self, parameters: np.ndarray) -> "RowView":
        view = copy.copy(self)
        view.designs = [each.design_on(parameters) for each in self._term.row_inputs]
        view._by_row = [
            e if e is None else e.T.tocsr() if sparse.issparse(e) else e.T for e in view.designs
        ]
        return view

    @property
    def active(self) -> list[int]:
        return self._moved

    @property
    def _moved(self) -> list[int]:
        pairs = enumerate(zip(self.maps, self.designs, strict=True))
        return [a for a, (own, design) in pairs if own is not None or design is not None]

    @property
    def keys(self) -> list[Any]:
        """Of the pieces of the term's information that these coordinates have."""
        active = self.active
        return [(a, b) for a, b in self._term.pairs if a in active and b in active]

    def is_unchanged(self, old: Any, new: Any) -> bool:
        return all(np.array_equal(old.weights(key), new.weights(key)) for key in self.keys)

    def entries(self) -> dict[Any, tuple[Entries, int]]:
        """For each piece of the term's information, where its weights go, and their number."""
        return {
            (a, b): (row_products(self.maps[a], self.maps[b], a == b), self._term.n_rows)
            for a, b in self._term.pairs
            if self.maps[a] is not None and self.maps[b] is not None
        }

    def add_blocks(self, local: Any, cross: np.ndarray, corner: np.ndarray) -> None:
        """Add X' W Z and X' W X."""
        if any(map(sparse.issparse, self.designs)):
            for member in range(len(cross)):
                self._add_sparse_blocks(local, cross[member], corner[member], member)
        elif any(design is not None for design in self.designs):
            add = partial(self._add_blocks, local, cross, corner)
            cores.each(add, _parts(cross.shape[1], len(cross) * self._term.n_rows, cross))

    def _add_blocks(self, local: Any, cross: np.ndarray, corner: np.ndarray, part: slice) -> None:
        present = [(b, each[part]) for b, each in enumerate(self.designs) if each is not None]
        for a in self._moved:
            weighted = _total([local.weight(a, b)[:, None] * columns for b, columns in present])
            self._pull(a, weighted, cross[:, part], corner[:, part])

    @cached_property
    def _sparse_designs(self) -> dict[int, Any]:
        shape = max(e.shape[0] for e in self.designs if e is not None), self._term.n_rows
        return {
            b: each if sparse.issparse(each) else sparse.csr_array(np.broadcast_to(each, shape))
            for b, each in enumerate(self.designs)
            if each is not None
        }

    def _add_sparse_blocks(self, local: Any, cross: Any, corner: Any, member: int) -> None:
        designs = self._sparse_designs
        for a, (b, design) in product(self._moved, designs.items()):
            weights = local.weight(a, b)[member]
            if self.maps[a] is not None:
                cross += weighted_product(design, weights, self.maps[a])
            if a in designs:
                corner += weighted_product(design, weights, designs[a].T)

    def _pull(self, a: int, by_row: np.ndarray, effects: Any, parameters: Any) -> None:
        if self._transposed[a] is not None:
            effects += apply(self._transposed[a], by_row)
        if (design := self.designs[a]) is not None:
            rows = by_row.sum(axis=-1, keepdims=True) if design.shape[1] == 1 else by_row
            flat = rows.reshape(-1, rows.shape[-1])
            pulled = apply(design, flat) if sparse.issparse(design) else flat @ design.T
            parameters += pulled.reshape(parameters.shape)

    def _pushing(self, vectors: np.ndarray) -> Any:
        """A function from some rows to each input's moves there, as (rows, vectors, batch)."""
        columns = vectors.reshape(-1, vectors.shape[-1]).T.copy()

        def push(rows: slice) -> dict[int, np.ndarray]:
            moves = {}
            for a in self._moved:
                own, design = self.maps[a], self._by_row[a]
                parts = [] if own is None else [_rows_times(own, rows, columns[: self._q])]
                if design is not None:
                    parts.append(_rows_times(design, rows, columns[self._q :]))
                moves[a] = _total(parts).reshape(-1, *vectors.shape[:2])
            return moves

        return push

    def add_times(self, local: Any, vectors: np.ndarray, total: np.ndarray) -> None:
        def add(part: slice) -> None:
            moves = self._pushing(vectors[part])(slice(0, self._term.n_rows))
            for a in moves:
                weighted = [local.weight(a, b) * e.transpose(1, 2, 0) for b, e in moves.items()]
                shape = (*total[part].shape[:2], self._term.n_rows)
                by_row = np.broadcast_to(_total(weighted), shape)
                self._pull(a, by_row, total[part, :, : self._q], total[part, :, self._q :])

        cores.each(add, _parts(len(vectors), total.shape[1] * self._term.n_rows, total))

    def leverages(self, left: np.ndarray, right: np.ndarray) -> dict[Any, np.ndarray]:
        """The slope of the sum of left' H right in each piece of the information H."""
        n, pairs = self._term.n_rows, self.keys
        found = {pair: np.empty((right.shape[1], n), like=right) for pair in pairs}
        first = self._pushing(left)
        second = first if right is left else self._pushing(right)

        def fill(rows: slice) -> None:
            u = first(rows)
            v = u if second is first else second(rows)
            for a, b in pairs:
                both = [(u[a], v[b])] + [(u[b], v[a])] * (a != b)
                found[a, b][:, rows] = _total([np.einsum("nrb,nrb->bn", *e) for e in both])

        cores.each(fill, _parts(n, 4 * right[..., 0].size, right))
        return found


class VectorView(RowView):
    """Adds the pieces with the term's vector, whose map from the parameters is `_design`."""

    _term: VectorTerm
    _design: Any = None

    def beside(self, parameters: np.ndarray) -> "VectorView":
        view: Any = super().beside(parameters)
        view._design = self._term.inputs[-1].design_on(parameters)
        if view._design is not None:
            view._design = np.broadcast_to(view._design, (len(parameters), self._term.sizes[-1]))
        return view

    @property
    def active(self) -> list[int]:
        return self._moved + [self._term.w] * (self._design is not None)

    def is_unchanged(self, old: Any, new: Any) -> bool:
        return self._design is None and super().is_unchanged(old, new)

    def add_blocks(self, local: Any, cross: np.ndarray, corner: np.ndarray) -> None:
        super().add_blocks(local, cross, corner)
        if (design := self._design) is not None:
            w, mixed = self._term.w, np.zeros_like(corner)
            for a in self._moved:
                self._pull(a, design @ local.weights((a, w)), cross, mixed)
            corner += mixed + mixed.mT + design @ local.weights((w, w)) @ design.T

    def _pushed(self, vectors: np.ndarray) -> dict[int, np.ndarray]:
        """Each input's moves, as (batch, vectors, rows or elements)."""
        n = self._term.n_rows
        rows = self._pushing(vectors)(slice(0, n))
        moves = {a: np.broadcast_to(e, (n, *e.shape[1:])).T for a, e in rows.items()}
        return moves | {self._term.w: vectors[..., self._q :].swapaxes(0, 1) @ self._design}

    def add_times(self, local: Any, vectors: np.ndarray, total: np.ndarray) -> None:
        super().add_times(local, vectors, total)
        if self._design is None:
            return
        w, moves = self._term.w, self._pushed(vectors)
        own = _total([moves[a] @ local.weights((a, w)).mT for a in self.active])
        total[..., self._q :] += own.swapaxes(0, 1) @ self._design.T
        for a in self._moved:
            by_row = (moves[w] @ local.weights((a, w))).swapaxes(0, 1)
            self._pull(a, by_row, total[..., : self._q], total[..., self._q :])

    def leverages(self, left: np.ndarray, right: np.ndarray) -> dict[Any, np.ndarray]:
        found = super().leverages(left, right)
        if self._design is not None:
            w, u, v = self._term.w, self._pushed(left), self._pushed(right)
            for a in self.active:
                found[a, w] = (u[w].mT @ v[a] + v[w].mT @ u[a]) / (1 + (a == w))
        return found


class WholeView:
    def __init__(self, term: WholeTerm, effects: np.ndarray, parameters: Any = None) -> None:
        self._term, self._effects = term, effects
        self._block = term.block(effects if parameters is None else np.append(effects, parameters))
        self.active = list(self._block.maps)

    def is_unchanged(self, old: Any, new: Any) -> bool:
        return not self.active or old.information(self._block) is new.information(self._block)

    def beside(self, parameters: np.ndarray) -> "WholeView":
        return WholeView(self._term, self._effects, parameters)

    def entries(self) -> dict[Any, tuple[Entries, int]]:
        positions = self._block.positions
        i, j = np.divmod(np.arange(len(positions) ** 2), max(1, len(positions)))
        entries = positions[i], positions[j], np.arange(len(i)), np.where(i == j, 1.0, 0.5)
        return {self._block: (entries, len(i))} if self.active else {}

    def add_blocks(self, local: Any, cross: np.ndarray, corner: np.ndarray) -> None:
        positions, q = self._block.positions, len(self._effects)
        if len(own := np.flatnonzero(positions >= q)):
            rows = np.zeros((len(cross), len(own), q + corner.shape[1]), like=cross)
            rows[..., positions] = local.information(self._block)[:, own]
            cross[:, positions[own] - q] += rows[..., :q]
            corner[:, positions[own] - q] += rows[..., q:]

    def add_times(self, local: Any, vectors: np.ndarray, total: np.ndarray) -> None:
        own = vectors[..., self._block.positions].swapaxes(0, 1)
        total[..., self._block.positions] += (own @ local.information(self._block)).swapaxes(0, 1)

    def leverages(self, left: np.ndarray, right: np.ndarray) -> dict[Any, np.ndarray]:
        u, v = (each[..., self._block.positions].swapaxes(0, 1) for each in (left, right))
        return {self._block: (u.mT @ v + v.mT @ u) / 2}


class QuadraticView:
    def __init__(self, term: QuadraticTerm, effects: np.ndarray, parameters: Any = None) -> None:
        self._term, self._effects = term, effects
        self._parameters = effects[:0] if parameters is None else parameters
        self._kept: dict[str, Any] = {}
        self._own = np.append(effects, self._parameters)
        self._designs = {b: term.inputs[b].design_on(self._parameters) for b in term.others}
        self._designs = {b: each[:, 0] for b, each in self._designs.items() if each is not None}
        self.active = sorted([term.a] * bool(term.diagonal[self._own].any()) + [*self._designs])
        self._columns = term.rows_of_gram(self._parameters)[:, self._own]

    def is_unchanged(self, old: Any, new: Any) -> bool:
        return not self._designs

    def beside(self, parameters: np.ndarray) -> "QuadraticView":
        return QuadraticView(self._term, self._effects, parameters)

    def entries(self) -> dict[Any, tuple[Entries, int]]:
        gram, place = self._term.among, np.full(len(self._term.diagonal), -1)
        place[self._effects] = np.arange(len(self._effects))
        i, j = np.repeat(place, np.diff(gram.indptr)), place[gram.indices]
        own = (i >= j) & (j >= 0)
        entries = i[own], j[own], np.zeros(own.sum(), dtype=int), gram.data[own]
        return {KEY: (entries, 1)} if self.active else {}

    def add_blocks(self, local: Any, cross: np.ndarray, corner: np.ndarray) -> None:
        q = len(self._effects)
        cross += local.w[..., None] * self._columns[:, :q]
        corner += local.w[..., None] * self._columns[:, q:]
        for b, design in self._designs.items():
            mixed = design[:, None] * (-local.w_slopes[b] * local.pull[:, self._own])[:, None]
            cross += mixed[..., :q]
            corner += mixed[..., q:] + mixed[..., q:].mT
            for c, other in self._designs.items():
                corner += local.among_others[b, c][..., None] * np.outer(design, other)

    def _times(self, vectors: np.ndarray) -> np.ndarray:
        """The same vectors tend to come twice running."""
        kept = kept_beside(vectors, self._kept)
        if (last := kept.get("last", (None,)))[0] is not vectors:
            whole = np.zeros((*vectors.shape[:2], len(self._term.diagonal)), like=vectors)
            whole[..., self._own] = vectors
            last = vectors, self._term.times(whole)[..., self._own]
            kept |= {"last": last} if vectors.shape[1] == 1 else {}
        return last[1]

    def add_times(self, local: Any, vectors: np.ndarray, total: np.ndarray) -> None:
        total += local.w * self._times(vectors)

    def leverages(self, left: np.ndarray, right: np.ndarray) -> dict[Any, np.ndarray]:
        return {KEY: np.einsum("rbq,rbq->b", self._times(left), right)[:, None]}


VIEWS: dict[type, Any] = {
    RowTerm: RowView,
    CostlyTerm: RowView,
    VectorTerm: VectorView,
    WholeTerm: WholeView,
    QuadraticTerm: QuadraticView,
}
