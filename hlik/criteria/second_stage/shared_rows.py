"""G = trace(S D_i S D_j) between effects that share a row, as a sum over pairs of rows.

With the changes D_i = sum_m T_mi a_m a_m',

    G_ij = sum_mn T_mi T_nj P_mn^2,        P_mn = a_m' S a_n.

The sum takes the pairs of rows that share an effect of few rows. An effect of many rows adds about
1 to a curvature of half their number, and would cost the square of that number.
"""

from itertools import product
from typing import Any

import numpy as np
from scipy import sparse

from hlik.criteria.laplace import LaplacePoint
from hlik.criteria.second_stage.changes import Changes
from hlik.derivatives.likelihood import Leverages
from hlik.errors import OverLimit
from hlik.linalg.bordered import Border, BorderedFactor
from hlik.linalg.information import Information
from hlik.linalg.products import row_products

# The pairs may take this many products, or this many for each entry of T if that is more.
_PRODUCTS, _PRODUCTS_FOR_AN_ENTRY = 4_000_000, 20
_OPERATIONS = 1e9  # of the factor that gives P, beside those of Q's own


def _pairs(groups: Any, most: int) -> tuple[np.ndarray, np.ndarray]:
    """m >= n of the directions that share a column which has at most `most` of them."""
    chosen = groups[:, np.flatnonzero(np.diff(groups.indptr) <= most)]
    pairs = sparse.tril(chosen @ chosen.T, format="coo")
    return pairs.row, pairs.col


class SharedRows:
    """The patterns of P and G, and the maps that fill them."""

    def __init__(self, changes: Changes, most_rows: int) -> None:
        self.changes, self.stage, self.joint, self.T = (
            changes,
            changes.stage,
            changes.joint,
            changes.T,
        )
        self._directions = changes.directions
        is_used = abs(self._directions).astype(bool)
        groups = sparse.hstack([is_used, self.T.astype(bool)], format="csc")
        sizes = np.sort(np.diff(groups.indptr))
        width = np.mean(
            np.diff(self.T.indptr) ** 2 + np.diff(is_used.indptr) ** 2 if self.T.shape[0] else 0
        )
        room = max(_PRODUCTS, _PRODUCTS_FOR_AN_ENTRY * self.T.nnz)
        too_many = sizes[np.cumsum(sizes**2.0) * width / 2 > room]
        most = min(most_rows, too_many.min(initial=most_rows + 1) - 1)
        while not self._arrange(*self._with_own_rows(*_pairs(groups, most))):
            most = sizes[sizes <= most].max() // 2

    def _with_own_rows(self, m: np.ndarray, n: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those pairs, and all within one row of the data."""
        count = self.T.shape[0]
        pattern = sparse.csr_array((np.ones(len(m)), (m, n)), (count, count))
        for piece, other in product(self.changes.pieces, repeat=2):
            pattern = pattern + piece.merge @ other.merge.T if piece.term == other.term else pattern
        pairs = sparse.tril(pattern, format="coo")
        return pairs.row, pairs.col

    def _arrange(self, m: np.ndarray, n: np.ndarray) -> bool:
        """List each product in G and in P, unless P needs too much of S."""
        T, first = self.T, self.stage.inner.border.information
        slots = sparse.csr_array((T.data, np.arange(T.nnz), T.indptr), (T.shape[0], T.nnz))
        left, right, pair, _ = row_products(slots[m], slots[n], same=False)
        i, j = T.indices[left], T.indices[right]
        is_shared = np.ravel((T.T @ T).tocsr()[i, j]) > 0 if len(i) else i > 0
        if not len(self.joint.parameters):
            used, pair = np.unique(pair[is_shared], return_inverse=True)
            m, n = m[used], n[used]
        else:
            pair = pair[is_shared]
        self.m, self.n, self.pair = m, n, pair
        self.left, self.right, i, j = (each[is_shared] for each in (left, right, i, j))
        # A stored entry counts twice off the diagonal, and so does a pair of two directions.
        self.counts = np.where(m == n, 1.0, 2.0)[pair]
        self.shares = self.counts * np.where(i == j, 1.0, 0.5)
        self.positions = {self.joint: self.joint.information.plan.position(i, j)}
        if not self.stage.is_linear:
            own = np.maximum(i, j) < len(first.effects)
            self.positions[self.stage.inner.border] = np.full(len(i), first.plan.spare)
            self.positions[self.stage.inner.border][own] = first.plan.position(i[own], j[own])

        i, j, pair, products = row_products(self._directions[m], self._directions[n], same=False)
        self.source = first
        if not first.plan.holds(i, j).all():
            try:
                self.source = Information(self.stage.h, first.effects, (i, j))
            except (OverLimit, ValueError):
                return False
            if self.source.plan.operations > _OPERATIONS + self.joint.information.plan.operations:
                return False
        layout = products / 2, (self.source.plan.position(i, j), pair)
        self.products = sparse.csc_array(layout, (self.source.plan.size, len(m)))
        return True

    def at(self, point: LaplacePoint) -> "Coupling":
        return Coupling(self, point)


class Coupling:
    """G at a single point. Columns of T for parameters are dense, and all their G is kept."""

    def __init__(self, rows: SharedRows, point: LaplacePoint) -> None:
        self._rows, self._factor = rows, rows.source.factor(point.expansion)
        S = 2 * self._factor.selected_inverse[0]
        S[self._factor.plan.diagonal] /= 2
        self._P, (self._T, self._dense) = rows.products.T @ S, rows.changes.at(point)
        self._pulled = self._dense
        if self._dense.size:
            halves = np.where(rows.m == rows.n, 0.5, 1) * self._P**2
            lower = sparse.csr_array((halves, (rows.m, rows.n)), (len(self._dense),) * 2)
            self._squares = lower + lower.T
            self._pulled = self._squares @ self._dense

    def blocks(self, border: Border) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Its stored entries, and its parts in `Border.blocks`."""
        rows, T, information = self._rows, self._T.data, border.information
        products = rows.shares * T[rows.left] * T[rows.right] * (self._P**2)[rows.pair]
        values = np.bincount(rows.positions[border], products, information.plan.size)
        values[information.plan.spare], p = 0, len(border.parameters)
        cross = (self._T.T @ self._pulled[:, :p])[: len(information.effects)].T
        return values[None], cross[None], (self._dense[:, :p].T @ self._pulled[:, :p])[None]

    def _inverse(self, factors: list[tuple[BorderedFactor, float]]) -> tuple[np.ndarray, ...]:
        """A sum of inverses: at each product of G, from effects to parameters, and among those."""
        rows, (q, p) = self._rows, (self._T.shape[1], self._dense.shape[1])
        stored, cross, corner = np.zeros(len(rows.pair)), np.zeros((q, p)), np.zeros((p, p))
        i, j = self._T.indices[rows.left], self._T.indices[rows.right]
        for factor, share in factors:
            S, (own_p, own_q) = factor.sparse.selected_inverse[0], factor.regression.shape[1:]
            stored += share * S[rows.positions[factor.border]]
            if own_p:
                root, moves = factor.dense.inverse_lower[0], np.zeros((own_p, q))
                moves[:, :own_q] = -root @ factor.regression[0]
                stored += share * sum(each[i] * each[j] for each in moves)
                cross[:, :own_p] += share * moves.T @ root
                corner[:own_p, :own_p] += share * root.T @ root
        return stored, cross, corner

    def pull(self, factors: list[tuple[BorderedFactor, float]], terms: list[Any]) -> Leverages:
        """The slope of trace(G X), where X sums the factors' inverses times their shares.

        The part through T is added to the terms' weights, and that through P is returned.
        """
        rows, T, P = self._rows, self._T.data, self._P
        stored, cross, corner = self._inverse(factors)
        stored *= rows.counts
        by_square = np.bincount(rows.pair, stored * T[rows.left] * T[rows.right], len(P))
        stored *= (P**2)[rows.pair]
        by_T = np.bincount(rows.left, stored * T[rows.right], len(T))
        by_T += np.bincount(rows.right, stored * T[rows.left], len(T))
        by_dense = self._dense
        if self._dense.size:
            half = self._T @ cross + self._dense @ corner / 2
            by_dense = self._squares @ (2 * half + self._dense @ corner)
            by_T += 2 * (self._pulled[rows.changes.of_entry] * cross[self._T.indices]).sum(axis=1)
            both = half[rows.m] * self._dense[rows.n] + half[rows.n] * self._dense[rows.m]
            by_square += np.where(rows.m == rows.n, 1, 2) * both.sum(axis=1)

        rows.changes.pull(by_T, by_dense, terms)
        change = self._factor.inverse_change((rows.products @ (2 * P * by_square))[None])
        return rows.source.leverages(change)
