"""The information of h among a set of effects, sum A' W A, and its leverages."""

from typing import Any

import numpy as np
from scipy import sparse

from hlik.derivatives.coordinates import apply, by_output
from hlik.derivatives.likelihood import Expansion, HLikelihood, Leverages
from hlik.derivatives.row_term import RowExpansion, RowTerm
from hlik.limits import memory, spend
from hlik.linalg.factor import SparseFactor
from hlik.linalg.ordering import TooMuchFill
from hlik.linalg.plan import MAX_PLAN_ENTRIES, Plan

# The pieces of W that reach each stored entry: coordinates i and j, a row of W, a multiplier.
Entries = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]
_PRODUCTS_AT_ONCE, _WIDEST_LOOKUP = 2_000_000, 48
_BYTES_FOR_A_PRODUCT = 16


def _row_products(left: Any, right: Any, same: bool) -> Entries:
    """The entries of z_a z_b' + z_b z_a' for every row, or of z_a z_a' if `same`."""
    counts_left, counts_right = np.diff(left.indptr), np.diff(right.indptr)
    if same and (counts_left == 1).all():
        return left.indices, left.indices, np.arange(left.nnz, dtype=np.int32), left.data**2
    counts = counts_left.astype(np.int64) * counts_right
    if counts.sum() > min(MAX_PLAN_ENTRIES / 2, memory() / _BYTES_FOR_A_PRODUCT):
        raise TooMuchFill
    if counts.sum() > 2 * _PRODUCTS_AT_ONCE and len(counts) > 1:
        half = len(counts) // 2
        i, j, rows, products = _row_products(left[half:], right[half:], same)
        parts = zip(
            _row_products(left[:half], right[:half], same),
            (i, j, rows + half, products),
            strict=True,
        )
        return tuple(map(np.concatenate, parts))  # type: ignore[return-value]
    spend(2 * counts.sum(), "the products of its effects")
    rows = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
    first, second = left.indptr[rows], right.indptr[rows]
    if counts.max(initial=0) > 1:
        within = np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]
        first, second = first + within // counts_right[rows], second + within % counts_right[rows]
        if same:
            lower = first >= second
            rows, first, second = rows[lower], first[lower], second[lower]
    i, j = left.indices[first].astype(np.int32), right.indices[second].astype(np.int32)
    products = left.data[first] * right.data[second]
    return i, j, rows, products if same else np.where(i == j, 2 * products, products)


def _pattern(ends: list[Any], n: int) -> Any:
    i, j = (np.concatenate([e[side][e[0] != e[1]] for e in ends]) for side in (0, 1))
    return sparse.csr_array((np.ones(len(i), dtype=bool), (i, j)), shape=(n, n))


class Information:
    """The pattern and the assembly maps of the information among some random coordinates."""

    def __init__(self, h: HLikelihood, effects: np.ndarray) -> None:
        self.effects = effects
        self.maps = [[each.effects_on(effects) for each in term.inputs] for term in h.terms]
        self.transposed = [
            [
                None
                if part is None
                else each.effects_transposed
                if part is each.effects
                else part.T
                for each, part in zip(term.inputs, maps, strict=True)
            ]
            for term, maps in zip(h.terms, self.maps, strict=True)
        ]
        at = h.coordinates
        pinned = np.searchsorted(effects, at.pinned[np.isin(at.pinned, effects)])
        constraints = at.constraints_among(effects).tocoo()
        borders = (constraints.row + len(effects), constraints.col)
        try:
            entries = [self._entries(*each) for each in zip(h.terms, self.maps, strict=True)]
            ends = [e[:2] for by_key in entries for e in by_key.values()] + [borders]
            self.plan = Plan(_pattern(ends, len(effects) + len(pinned)), pinned)
        except TooMuchFill:
            names = h.coordinates.names(effects)
            raise ValueError(
                f"The effects {', '.join(names)} are so interlinked that their factor would pass "
                f"the limit of {MAX_PLAN_ENTRIES:,} entries, or the memory of this machine. Drop "
                "or coarsen the largest crossed factor."
            ) from None
        self.assembly = [
            {key: self._scatter(term, key, e) for key, e in by_key.items()}
            for term, by_key in zip(h.terms, entries, strict=True)
        ]
        self.constraints = (self.plan.position(*borders), constraints.data)
        self._gather = [{key: a.T for key, a in by_key.items()} for by_key in self.assembly]
        self.assembly = [{key: by_output(a) for key, a in own.items()} for own in self.assembly]
        # An entry off the diagonal is stored once and counts twice in a trace.
        self._multiplicity = np.full(self.plan.size, 2.0)
        self._multiplicity[self.plan.diagonal] = 1
        self._last: tuple[np.ndarray, SparseFactor] | None = None

    @classmethod
    def of(cls, h: HLikelihood, effects: np.ndarray) -> "Information":
        """The analysis for these effects, made once for each model."""
        key = effects.tobytes()
        if key not in h.plans:
            h.plans[key] = cls(h, effects)
        return h.plans[key]

    def _entries(self, term: Any, maps: list[Any]) -> dict[Any, Entries]:
        if isinstance(term, RowTerm):
            return {
                (a, b): _row_products(maps[a], maps[b], a == b)
                for a, b in term.pairs
                if maps[a] is not None and maps[b] is not None
            }
        block = term.block(self.effects)
        if not block.maps:
            return {}
        i, j = np.divmod(np.arange(len(block.positions) ** 2), len(block.positions))
        halves = np.where(i == j, 1.0, 0.5)
        return {block: (block.positions[i], block.positions[j], np.arange(len(i)), halves)}

    def _scatter(self, term: Any, key: Any, entries: Entries) -> Any:
        i, j, rows, products = entries
        n = term.n_rows if isinstance(term, RowTerm) else len(key.positions) ** 2
        starts = np.concatenate([[0], np.cumsum(np.bincount(rows, minlength=n))])
        positions = self.plan.diagonal[i] if i is j else self.plan.position(i, j)
        layout = (products, positions.astype(np.int32), starts.astype(np.int32))
        return sparse.csc_array(layout, shape=(self.plan.size, n))

    def assemble(self, expansion: Expansion) -> np.ndarray:
        values = np.zeros((len(expansion.x), self.plan.size))
        values[:, self.constraints[0]] = self.constraints[1]
        for local, by_key in zip(expansion.terms, self.assembly, strict=True):
            for key, scatter in by_key.items():
                if isinstance(local, RowExpansion):
                    values += apply(scatter, local.information[key])
                else:
                    values += apply(scatter, local.information(key).reshape(len(values), -1))
        return values

    def factor(self, expansion: Expansion) -> SparseFactor:
        if self not in expansion.factors:
            values = self.assemble(expansion)
            # Where h is quadratic in the effects, successive Newton steps share a factor.
            last = self._last  # read once, since another thread may replace it
            if last is None or not np.array_equal(values, last[0]):
                last = self._last = (values, SparseFactor(self.plan, values.copy()))
            expansion.factors[self] = last[1]
        return expansion.factors[self]

    def leverages(self, symmetric: np.ndarray) -> Leverages:
        """The derivative of trace(symmetric @ information) in each piece of W.

        With the selected inverse, that is the derivative of the log-determinant.
        """
        weights = symmetric * self._multiplicity
        leverages: Leverages = []
        for by_key in self._gather:
            leverages.append({})
            for key, gather in by_key.items():
                flat = apply(gather, weights)
                square = () if isinstance(key, tuple) else (len(key.positions),)
                leverages[-1][key] = flat.reshape(len(flat), *square, -1)
        return leverages


def row_variances(factor: SparseFactor, rows: Any) -> np.ndarray:
    """The diagonal of rows inv(D) rows'. Rows off the factor's pattern cost a solve each."""
    variances = np.zeros(rows.shape[0])
    solved = np.diff(rows.indptr) > _WIDEST_LOOKUP
    narrow = np.flatnonzero(~solved)
    for part in np.array_split(narrow, 1 + len(narrow) // 50_000) if len(narrow) else ():
        i, j, own, products = _row_products(rows[part], rows[part], same=True)
        held = factor.plan.holds(i, j)
        solved[part[own[~held]]] = True
        entries = factor.selected_inverse[0, factor.plan.position(i[held], j[held])]
        entries *= products[held] * np.where(i == j, 1, 2)[held]
        variances[part] = np.bincount(own[held], entries, len(part))
    rest = np.flatnonzero(solved)
    for start in range(0, len(rest), at_once := max(1, _PRODUCTS_AT_ONCE // rows.shape[1])):
        dense = rows[rest[start : start + at_once]].toarray()
        variances[rest[start : start + at_once]] = (factor.solve(dense[None])[0] * dense).sum(
            axis=1
        )
    return np.maximum(variances, 0)
