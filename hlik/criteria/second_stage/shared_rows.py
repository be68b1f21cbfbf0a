"""G = trace(S D_i S D_j) between effects that share a row, as a sum over pairs of rows.

The change of D along a coordinate i is a sum of squares of fixed directions, about one for each
distinct row:

    D_i = sum_m T_mi a_m a_m',        G_ij = sum_mn T_mi T_nj P_mn^2,        P_mn = a_m' S a_n.

The sum takes the pairs of rows that share an effect of few rows. An effect of many rows adds about
1 to a curvature of half their number, and would cost the square of that number.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from hlik.criteria.clusters import summing_matrix
from hlik.criteria.laplace import LaplacePoint
from hlik.criteria.second_stage.stage import Stage
from hlik.derivatives.likelihood import Leverages
from hlik.derivatives.row_term import Pair
from hlik.errors import OverLimit
from hlik.linalg.bordered import Border, BorderedFactor
from hlik.linalg.information import Information
from hlik.linalg.products import row_products

# The pairs may take this many products, or this many for each entry of T if that is more.
_PRODUCTS, _PRODUCTS_FOR_AN_ENTRY = 4_000_000, 20
_OPERATIONS = 1e9  # of the factor that gives P, beside those of Q's own


@dataclass(frozen=True)
class _Piece:
    """In each row of a term, a direction whose weight is `share` of one piece of W."""

    term: int
    pair: Pair
    share: float
    inputs: list[int]  # those whose moves can change that piece
    directions: Any  # rows by the first stage's effects
    reach: Any  # rows by the effects of both stages, where those inputs have them


def _pieces(stage: Stage, joint: Border) -> list[_Piece]:
    """Between two inputs, 2 (z w' + w z') = (z + w) (z + w)' - (z - w) (z - w)'."""
    found, first = [], stage.inner.border
    for t in np.flatnonzero(stage.is_curved).tolist():
        term, maps = stage.h.terms[t], first.views[t].maps
        still = first.active[t] if term.traced.is_quadratic(first.active[t]) else []
        inputs = [c for c in stage.moving[t] if c not in still]
        reach = sparse.csr_array((term.n_rows, len(joint.information.effects)), dtype=bool)
        for each in (joint.views[t].maps[c] for c in inputs):
            reach = reach if each is None else reach + each.astype(bool)
        for a, b in (e for e in term.pairs if maps[e[0]] is not None and maps[e[1]] is not None):
            signed = (
                [(1.0, maps[a])] if a == b else [(s / 2, maps[a] + s * maps[b]) for s in (1, -1)]
            )
            found += [_Piece(t, (a, b), share, inputs, each, reach) for share, each in signed]
    return found


def _stacked(matrices: list[Any], width: int) -> Any:
    matrix = sparse.vstack([sparse.csr_array((0, width)), *matrices], format="csr")
    matrix.sum_duplicates()
    return matrix


def _pairs(groups: Any, most: int) -> tuple[np.ndarray, np.ndarray]:
    """m >= n of the directions that share a column which has at most `most` of them."""
    chosen = groups[:, np.flatnonzero(np.diff(groups.indptr) <= most)]
    pairs = sparse.tril(chosen @ chosen.T, format="coo")
    return pairs.row, pairs.col


class SharedRows:
    """The patterns of T, P and G, and the maps that fill them."""

    def __init__(self, stage: Stage, joint: Border, most_rows: int) -> None:
        self.stage, self.joint, self.pieces = stage, joint, _pieces(stage, joint)
        q, n = len(stage.inner.effects), len(joint.information.effects)
        directions = _stacked([piece.directions for piece in self.pieces], q)
        reach = _stacked([piece.reach for piece in self.pieces], n)
        # Rows merge if their directions are equal and they reach the same effects.
        rng = np.random.default_rng(0)
        keys = directions @ rng.uniform(1, 2, q) + 1j * (reach @ rng.uniform(1, 2, n))
        _, kept, labels = np.unique(keys, return_index=True, return_inverse=True)
        ends = np.cumsum([len(piece.reach.indptr) - 1 for piece in self.pieces], dtype=int)
        by_piece = np.split(labels, ends)[:-1]
        self.merges = [summing_matrix(own, len(kept)) for own in by_piece]
        self._directions, self.T = directions[kept], reach[kept].astype(float)
        self.scatters = [self._scatters(*each) for each in zip(self.pieces, by_piece, strict=True)]

        is_used = abs(self._directions).astype(bool)
        groups = sparse.hstack([is_used, self.T.astype(bool)], format="csc")
        sizes = np.sort(np.diff(groups.indptr))
        width = np.mean(
            np.diff(self.T.indptr) ** 2 + np.diff(is_used.indptr) ** 2 if len(kept) else 0
        )
        room = max(_PRODUCTS, _PRODUCTS_FOR_AN_ENTRY * self.T.nnz)
        too_many = sizes[np.cumsum(sizes**2.0) * width / 2 > room]
        most = min(most_rows, too_many.min(initial=most_rows + 1) - 1)
        while not self._arrange(*self._with_own_rows(*_pairs(groups, most))):
            most = sizes[sizes <= most].max() // 2

    def _scatters(self, piece: _Piece, labels: np.ndarray) -> dict[int, Any]:
        """For each input with effects, the map from its rows' weights to the entries of T."""
        n, T, found = self.T.shape[1], self.T, {}
        keys = np.repeat(np.arange(T.shape[0]), np.diff(T.indptr)) * n + T.indices
        for c in piece.inputs:
            if (own := self.joint.views[piece.term].maps[c]) is not None:
                places = np.searchsorted(
                    keys, np.repeat(labels, np.diff(own.indptr)) * n + own.indices
                )
                found[c] = sparse.csc_array((own.data, places, own.indptr), (T.nnz, len(labels)))
        return found

    def _with_own_rows(self, m: np.ndarray, n: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those pairs, and all within one row of the data."""
        count = self.T.shape[0]
        pattern = sparse.csr_array((np.ones(len(m)), (m, n)), (count, count))
        for piece, merge in zip(self.pieces, self.merges, strict=True):
            for other, again in zip(self.pieces, self.merges, strict=True):
                pattern = pattern + merge @ again.T if piece.term == other.term else pattern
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
        self._rows, joint = rows, rows.joint
        self._factor = rows.source.factor(point.expansion)
        S = 2 * self._factor.selected_inverse[0]
        S[self._factor.plan.diagonal] /= 2
        self._P, self._T = rows.products.T @ S, rows.T.copy()
        self._T.data[:], self._dense = 0, np.zeros((rows.T.shape[0], len(joint.parameters)))
        for piece, merge, scatters in zip(rows.pieces, rows.merges, rows.scatters, strict=True):
            local = point.expansion.terms[piece.term]
            slopes = local.slopes(point.determinant.active[piece.term])[piece.pair]
            for c in piece.inputs:
                weights = piece.share * slopes[c][0]
                self._T.data += scatters[c] @ weights if c in scatters else 0
                if (design := joint.views[piece.term].designs[c]) is not None:
                    self._dense += merge @ (design * weights).T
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
            of_entry = np.repeat(np.arange(len(half)), np.diff(self._T.indptr))
            by_T += 2 * (self._pulled[of_entry] * cross[self._T.indices]).sum(axis=1)
            both = half[rows.m] * self._dense[rows.n] + half[rows.n] * self._dense[rows.m]
            by_square += np.where(rows.m == rows.n, 1, 2) * both.sum(axis=1)

        for piece, merge, scatters in zip(rows.pieces, rows.merges, rows.scatters, strict=True):
            for c in piece.inputs:
                weights = scatters[c].T @ by_T if c in scatters else 0.0
                if (design := rows.joint.views[piece.term].designs[c]) is not None:
                    weights += (merge.T @ by_dense * design.T).sum(axis=1)
                terms[piece.term].add(
                    {piece.pair: weights[None]}, {c: np.full((1, 1), piece.share)}
                )
        change = self._factor.inverse_change((rows.products @ (2 * P * by_square))[None])
        return rows.source.leverages(change)
