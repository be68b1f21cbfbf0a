"""The split of a model into clusters of effects that share no row."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from hlik.backends.maps import apply, sums, with_data
from hlik.cores import cached_property
from hlik.derivatives.factors import Factor
from hlik.derivatives.likelihood import LARGE_FROM, Expansion, HLikelihood, RowScores
from hlik.derivatives.row_term import RowTerm


def summing_matrix(labels: np.ndarray, n_groups: int) -> Any:
    """Sums a vector within groups. A label of -1 is in none."""
    if (np.diff(labels, prepend=0) >= 0).all():
        starts = np.append(0, np.cumsum(np.bincount(labels, minlength=n_groups)))
        layout = np.ones(len(labels)), np.arange(len(labels)), starts
        return sparse.csr_array(layout, (n_groups, len(labels)))
    kept = np.flatnonzero(labels >= 0)
    return sparse.csr_array((np.ones(len(kept)), (labels[kept], kept)), (n_groups, len(labels)))


def _incidence(term: Any, n_random: int) -> Any:
    """Rows by the effects that they involve."""
    if not isinstance(term, RowTerm):
        layout = (np.ones(len(term.effects)), term.effects, [0, len(term.effects)])
        return sparse.csr_array(layout, shape=(1, n_random))
    parts = [each.effects for each in term.inputs if each.effects is not None]
    if len(parts) == 1:
        return parts[0]
    return sum(map(abs, parts), sparse.csr_array((term.n_rows, n_random)))


def _levels(factor: Factor, n_random: int) -> Any:
    effects = factor.effects
    layout = (np.ones(effects.size), effects.ravel(), np.arange(0, effects.size + 1, factor.width))
    return sparse.csr_array(layout, shape=(len(effects), n_random))


def incidence(h: HLikelihood, constrained: bool = True) -> Any:
    """The terms' rows, and then whatever else links effects, by the effects that they involve."""
    n_random = h.coordinates.n_random
    parts = [_incidence(term, n_random) for term in h.terms]
    parts += [_levels(factor, n_random) for factor in h.factors]
    parts += [h.coordinates.constraints] if constrained and len(h.coordinates.pinned) else []
    return sparse.csr_array(sparse.vstack(parts, format="csr"))


class Clusters:
    """Labels for the effects and for each term's rows. A row without effects stands alone.

    among: the effects that link rows, if not all do. Each of the others stands alone.
    constrained: whether a constraint links its effects.
    """

    def __init__(
        self, h: HLikelihood, among: np.ndarray | None = None, constrained: bool = True
    ) -> None:
        self._h = h
        n_random, rows = h.coordinates.n_random, incidence(h, constrained)
        self.links = np.full(n_random, among is None)
        if among is not None:
            self.links[among] = True
            rows = rows[:, among]
            rows = sparse.csr_array(
                (rows.data, among[rows.indices], rows.indptr), (rows.shape[0], n_random)
            )
        counts = np.diff(rows.indptr)
        first = rows.indices[rows.indptr[:-1][counts > 0]]
        left = np.repeat(first, counts[counts > 0])
        ends = left[left != rows.indices], rows.indices[left != rows.indices]
        links = sparse.csr_array((np.ones(len(ends[0]), dtype=bool), ends), (n_random, n_random))
        n_linked, self.of_effect = connected_components(links, directed=False)
        of_row = n_linked - 1 + np.cumsum(counts == 0)
        self.count = n_linked + int((counts == 0).sum())
        of_row[counts > 0] = self.of_effect[first]
        self.of_rows = np.split(of_row, np.cumsum([term.n_rows for term in h.terms]))[:-1]
        self._effect_sum = summing_matrix(self.of_effect, self.count)
        self._partial_sums: dict[bytes, Any] = {}

    def sums(self, t: int, by_row: np.ndarray) -> np.ndarray:
        """Each cluster's sum over one term's rows."""
        if self._h.terms[t].source.is_whole:
            by_row = by_row.sum(axis=-1, keepdims=True)
        if by_row.size == by_row.shape[-1]:  # a large model, which can then do without a matrix
            return sums(self.of_rows[t], by_row.ravel(), self.count).reshape(*by_row.shape[:-1], -1)
        return apply(self._row_sums[t], by_row)

    @cached_property
    def _row_sums(self) -> list[Any]:
        return [summing_matrix(labels, self.count) for labels in self.of_rows]

    @classmethod
    def of(cls, h: HLikelihood) -> "Clusters":
        """The split, made once for each model."""
        if h.clusters is None:
            h.clusters = cls(h)
        return h.clusters

    def within(self, coarser: "Clusters") -> np.ndarray:
        """For each cluster, the one of a coarser split that holds it."""
        parents = np.zeros(self.count, dtype=int)
        parents[np.concatenate(self.of_rows)] = np.concatenate(coarser.of_rows)
        parents[self.of_effect] = coarser.of_effect
        return parents

    def of_effects(self, effects: np.ndarray, by_effect: np.ndarray) -> np.ndarray:
        """Each cluster's sum of an array over some of the effects."""
        if len(effects) == len(self.of_effect):
            return apply(self._effect_sum, by_effect)
        if (key := effects.tobytes()) not in self._partial_sums:
            self._partial_sums[key] = self._effect_sum[:, effects]
        return apply(self._partial_sums[key], by_effect)

    def pull(self, scores: RowScores, like: np.ndarray) -> np.ndarray:
        """Row scores summed into (batch, parameters, clusters), for the points of `like`."""
        at = self._h.coordinates
        total = np.zeros((len(like), at.size - at.n_random, self.count), like=like)
        for t, (term, by_input) in enumerate(zip(self._h.terms, scores, strict=True)):
            for each, by_row in zip(term.inputs, by_input or [], strict=False):
                if not len(each.parameters):
                    continue
                each = each.densified()
                if (
                    len(like) == 1
                    and by_row.size == term.n_rows == each.design.shape[1] > LARGE_FROM
                ):
                    own = self._row_sums[t]  # weighted, it spares a product as large as the design
                    weighted = with_data(own, by_row[0].take(own.indices, 0))
                    total[0, each.columns - at.n_random] += apply(weighted, each.design)
                    continue
                if by_row.ndim == 3:  # a vector's scores, by element
                    parts = each.design @ by_row.swapaxes(0, 1)
                else:
                    parts = by_row[:, None] * each.design
                total[:, each.columns - at.n_random] += self.sums(t, parts)
        return total

    def values(self, expansion: Expansion) -> np.ndarray:
        """Each cluster's share of h."""
        total = self.total([local.values for local in expansion.terms])
        if expansion.h.factors:
            total += apply(self._effect_sum, expansion.standard_densities)
        return total

    def total(self, by_row: list[np.ndarray]) -> np.ndarray:
        """Each cluster's sum of one array for each term."""
        parts = [self.sums(t, rows) for t, rows in enumerate(by_row)]
        return sum(parts[1:], parts[0])
