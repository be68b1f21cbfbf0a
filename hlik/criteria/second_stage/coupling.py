"""The sparse G at a point, and its adjoint."""

from typing import Any

import numpy as np

from hlik.backends.maps import sums, times, with_data
from hlik.criteria.laplace import LaplacePoint
from hlik.criteria.second_stage.shared_rows import SharedRows
from hlik.derivatives.likelihood import Leverages, add_leverages
from hlik.linalg.bordered import Border, BorderedFactor
from hlik.linalg.traces import SchurTrace


class Coupling:
    """G at a single point. Columns of T for parameters are dense, and all their G is kept."""

    def __init__(self, rows: SharedRows, point: LaplacePoint) -> None:
        self._rows, self._factor = rows, rows.source.factor(point.expansion)
        S = 2 * self._factor.selected_inverse[0]
        S[self._factor.plan.diagonal] /= 2
        self._P, (self._T, self._dense) = times(rows.products.T, S), rows.changes.at(point)
        self._schur, changes = SchurTrace(point.border, point.expansion), rows.changes
        by_effect, by_parameter = np.split(self._schur.root[:, 0].T, [changes.directions.shape[1]])
        self._U = times(changes.directions, by_effect) + changes.designs @ by_parameter
        self._P += sum(each[rows.m] * each[rows.n] for each in self._U.T)  # from the parameters
        self._pulled = self._dense
        if self._dense.size:
            self._pulled = self._times(rows.orders * self._P**2, self._dense)

    def _times(self, by_pair: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """By the symmetric matrix whose two entries for each pair sum to these."""
        lower = with_data(self._rows.lower, by_pair[self._rows.lower.data] / 2)
        return times(lower, columns) + times(lower.T, columns)

    def blocks(self, border: Border) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Its stored entries, and its parts in `Border.blocks`."""
        rows, T, information = self._rows, self._T.data, border.information
        products = rows.shares * T[rows.left] * T[rows.right] * (self._P**2)[rows.pair]
        (own, *_, positions), p = rows.entries[border], len(border.parameters)
        values = sums(positions, products[own], information.plan.size)
        cross = times(self._T.T, self._pulled[:, :p])[: len(information.effects)].T
        return values[None], cross[None], (self._dense[:, :p].T @ self._pulled[:, :p])[None]

    def _inverse(self, factors: list[tuple[BorderedFactor, int]]) -> tuple[np.ndarray, ...]:
        """A sum of inverses: at each product of G, from effects to parameters, and among those."""
        rows, (q, p) = self._rows, (self._T.shape[1], self._dense.shape[1])
        stored, cross, corner = (
            np.zeros(e, like=self._P) for e in (len(rows.pair), (q, p), (p, p))
        )
        for factor, sign in factors:
            own, *entries = rows.entries[factor.border]
            stored[own] += sign * factor.inverse_at(*entries)
            (own_p, own_q), inverse = factor.regression.shape[1:], sign * factor.dense.inverse[0]
            cross[:own_q, :own_p] -= factor.regression[0].T @ inverse
            corner[:own_p, :own_p] += inverse
        return stored, cross, corner

    def pull(
        self, factors: list[tuple[BorderedFactor, int]], more: Any, terms: list[Any]
    ) -> Leverages:
        """The slope of -trace(G X) / 2. X sums the factors' inverses times their signs, and `more`.

        The part through T is added to the terms' weights, and that through P is returned.
        """
        rows, T, P = self._rows, self._T.data, self._P
        stored, cross, corner = self._inverse(factors)
        stored += 0 if more is None else more[rows.entries[rows.joint][-1]]
        stored, cross, corner = stored * rows.counts / -2, cross / -2, corner / -2
        by_square = sums(rows.pair, stored * T[rows.left] * T[rows.right], len(P))
        stored *= (P**2)[rows.pair]
        by_T = sums(rows.left, stored * T[rows.right], len(T))
        by_T += sums(rows.right, stored * T[rows.left], len(T))
        by_dense = self._dense
        if self._dense.size:
            half = times(self._T, cross) + self._dense @ corner / 2
            by_dense = self._times(rows.orders * P**2, 2 * half + self._dense @ corner)
            by_T += 2 * (self._pulled[rows.changes.of_entry] * cross[self._T.indices]).sum(axis=1)
            both = half[rows.m] * self._dense[rows.n] + half[rows.n] * self._dense[rows.m]
            by_square += rows.orders * both.sum(axis=1)

        rows.changes.pull(by_T, by_dense, terms)
        by_P, changes = 2 * P * by_square, rows.changes
        leverages = rows.source.leverages(
            self._factor.inverse_change(times(rows.products, by_P)[None])
        )
        if not self._U.size:
            return leverages
        pulled = self._times(by_P, self._U)
        pulls = np.vstack([times(changes.directions.T, pulled), changes.designs.T @ pulled])
        return add_leverages(leverages, self._schur.change_from(pulls.T[:, None]))
