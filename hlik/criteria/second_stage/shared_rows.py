"""Which entries of G = trace(S D_i S D_j) the sparse form keeps, and the products that make them.

With the changes D_i = sum_m T_mi a_m a_m',

    G_ij = sum_mn T_mi T_nj P_mn^2,        P_mn = a_m' S a_n.

The sum takes the pairs of rows that share an effect of few rows. An effect of many rows adds about
1 to a curvature of half their number, and would cost the square of that number.

An entry matters as far as its two effects are correlated. So G is kept between those that share a
row, between the few b that divide the rows of one v, as twins do, and where the b are correlated
beforehand, as in a series, between neighbours too.
"""

from itertools import product
from typing import Any

import numpy as np
from scipy import sparse

from hlik.criteria.second_stage.changes import Changes
from hlik.criteria.second_stage.stage import Stage
from hlik.errors import OverLimit
from hlik.linalg.bordered import Border
from hlik.linalg.information import Information
from hlik.linalg.products import row_products
from hlik.terms.term import EffectTerm

# The pairs may take this many products, or this many for each entry of T if that is more.
_PRODUCTS, _PRODUCTS_FOR_AN_ENTRY = 4_000_000, 20
_OPERATIONS = 1e9  # that a factor with further entries may take, beside those of Q's own
_MOST_SIBLINGS = 5  # their entry falls as the square of this number


def _neighbours(stage: Stage, joint: Information) -> Any:
    """The pairs of b that their density links, at a point where no correlation is 0 by default."""
    at = stage.h.coordinates
    x = at.initial()[None]
    x[:, at.tau] += 0.123
    values = np.zeros(joint.plan.size)
    for term, by_key in zip(stage.h.terms, joint.assembly, strict=True):
        if isinstance(term.source, EffectTerm):
            local = term.expand(x)
            values += sum(scatter @ local.weights(key)[0] for key, scatter in by_key.items())
    i, j, positions = joint.entries
    own = (values[positions] != 0) & (i != j) & (np.minimum(i, j) >= len(at.v))
    links = sparse.csr_array((np.ones(own.sum()), (i[own], j[own])), (at.n_random,) * 2)
    return links + links.T


def _siblings(groups: Any, q: int) -> Any:
    """The pairs of b that each have a large share of the rows of one v. The first q are v."""
    counts = sparse.csc_array(groups, dtype=float)
    shared, sizes = (counts[:, :q].T @ counts).tocoo(), counts.sum(axis=0)
    own = (shared.col >= q) & (_MOST_SIBLINGS * shared.data >= sizes[shared.row])
    large = sparse.csr_array((shared.data[own], (shared.row[own], shared.col[own])), shared.shape)
    return large.T @ large


def _at(matrix: Any, i: np.ndarray, j: np.ndarray) -> np.ndarray:
    return sparse.csr_array(matrix)[i, j] != 0 if len(i) else np.zeros(0, dtype=bool)


class SharedRows:
    """most_rows: the most distinct rows that an effect may have, for all their pairs to count.

    m, n: the pairs of directions, with m >= n. orders: in how many each counts.
    lower: the pattern of the pairs, whose data number them.
    left, right, pair: for each product in G, its two entries of T, and its pair.
    joint: the border of Q. entries: for it and the first stage's, which products it has, their
        coordinates i and j, and their positions.
    source, products: the information whose inverse gives P, and the map from P to that.
    """

    def __init__(self, changes: Changes, most_rows: int) -> None:
        self.changes, self.joint, T = changes, changes.joint, changes.T
        stage, self._first = changes.stage, changes.stage.inner.border
        none = sparse.csr_array((T.shape[1],) * 2)
        self._links = _neighbours(stage, self.joint.information) if most_rows > 1 else none
        used = abs(changes.directions)
        used.resize(T.shape)
        self._groups = groups = sparse.csc_array((used + T).astype(bool))
        sizes = np.diff(groups.indptr).astype(float)
        width = ((np.diff(T.indptr) + np.diff(used.indptr)) ** 2).sum() / max(1, T.shape[0]) / 4
        room = max(_PRODUCTS, _PRODUCTS_FOR_AN_ENTRY * T.nnz) / max(1, width)
        if sizes @ self._links @ sizes > room:
            self._links = none
        ordered = np.sort(sizes)
        most = min(most_rows, ordered[np.cumsum(ordered**2) > room].min(initial=np.inf) - 1)
        while not self._find_P(*self._keep(*self._pairs(sizes <= most))):
            most = sizes[sizes <= most].max() // 2

    def _pairs(self, is_small: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those within a row of the data, a small effect, or two that are neighbours."""
        own = np.flatnonzero(is_small)
        near = sparse.eye_array(len(own)) + self._links[own][:, own]
        pattern = self._groups[:, own] @ near @ self._groups[:, own].T
        for piece, other in product(self.changes.pieces, repeat=2):
            pattern = pattern + piece.merge @ other.merge.T if piece.term == other.term else pattern
        pairs = sparse.tril(pattern, format="coo")
        return pairs.row, pairs.col

    def _with_entries(self, base: Information, i: np.ndarray, j: np.ndarray) -> Information | None:
        """The same information with these in its plan, unless that costs too much."""
        if base.plan.holds(i, j).all():
            return base
        try:
            wider = Information(self.changes.stage.h, base.effects, (i, j))
        except (OverLimit, ValueError):
            return None
        most = _OPERATIONS + self.changes.joint.information.plan.operations
        return wider if wider.plan.operations <= most else None

    def _keep(self, m: np.ndarray, n: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """List the products of these pairs, and give the pairs that have any."""
        T, self.joint, q = self.changes.T, self.changes.joint, len(self._first.information.effects)
        slots = sparse.csr_array((T.data, np.arange(T.nnz), T.indptr), (T.shape[0], T.nnz))
        left, right, pair, _ = row_products(slots[m], slots[n], same=False)
        i, j = T.indices[left], T.indices[right]
        kept = _at(self._groups.T @ self._groups + self._links, i, j)
        profiled = self.changes.stage.h.coordinates.profiled
        kept &= ~np.isin(i, profiled) & ~np.isin(j, profiled)
        near = np.minimum(i, j) >= q if self._links.nnz else _at(_siblings(self._groups, q), i, j)
        if (near & ~kept).any():
            more = kept | near
            if wider := self._with_entries(self.joint.information, i[more], j[more]):
                h = self.changes.stage.h
                kept, self.joint = more, Border(h, wider.effects, self.joint.parameters, wider)
        self.left, self.right, self.pair, i, j = (e[kept] for e in (left, right, pair, i, j))
        if not len(self.joint.parameters):  # whose dense columns need every pair
            used, self.pair = np.unique(self.pair, return_inverse=True)
            m, n = m[used], n[used]
        # A pair of two directions counts twice, and so does a stored entry off the diagonal.
        self.counts = np.where(m == n, 1.0, 2.0)[self.pair]
        self.shares = self.counts * np.where(i == j, 1.0, 0.5)
        self.entries: dict[Border, tuple[Any, ...]] = {}
        for border, own in (
            (self.joint, slice(None)),
            (self._first, np.flatnonzero(np.maximum(i, j) < q)),
        ):
            self.entries[border] = (
                own,
                i[own],
                j[own],
                border.information.plan.position(i[own], j[own]),
            )
        return m, n

    def _find_P(self, m: np.ndarray, n: np.ndarray) -> bool:
        """Unless it needs too much of S."""
        directions = self.changes.directions
        i, j, pair, products = row_products(directions[m], directions[n], same=False)
        if (source := self._with_entries(self._first.information, i, j)) is None:
            return False
        layout = products / 2, (source.plan.position(i, j), pair)
        self.m, self.n, self.source, self.orders = m, n, source, np.where(m == n, 1.0, 2.0)
        self.lower = sparse.csr_array((np.arange(len(m)), (m, n)), (directions.shape[0],) * 2)
        self.products = sparse.csc_array(layout, (source.plan.size, len(m)))
        return True
