"""The split of a model into clusters of effects that share no row."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from hlik.criteria.laplace import LaplacePoint
from hlik.derivatives.coordinates import apply
from hlik.derivatives.likelihood import HLikelihood
from hlik.derivatives.row_term import RowTerm


def summing_matrix(labels: np.ndarray, n_groups: int) -> Any:
    """Sums a vector within groups. A label of -1 is in none."""
    kept = np.flatnonzero(labels >= 0)
    return sparse.csr_array((np.ones(len(kept)), (labels[kept], kept)), (n_groups, len(labels)))


def _incidence(term: Any, n_random: int) -> Any:
    """Rows by the effects that they involve."""
    if not isinstance(term, RowTerm):
        layout = (np.ones(len(term.effects)), term.effects, [0, len(term.effects)])
        return sparse.csr_array(layout, shape=(1, n_random))
    parts = [abs(each.effects) for each in term.inputs if each.effects is not None]
    return sum(parts, sparse.csr_array((term.n_rows, n_random)))


class Clusters:
    """Labels for the effects and for each term's rows, -1 for a row without effects."""

    def __init__(self, h: HLikelihood) -> None:
        n_random = h.coordinates.n_random
        incidence = sparse.vstack([_incidence(term, n_random) for term in h.terms], format="csr")
        counts = np.diff(incidence.indptr)
        first = incidence.indices[incidence.indptr[:-1][counts > 0]]
        ends = (np.repeat(first, counts[counts > 0]), incidence.indices)
        links = sparse.csr_array((np.ones(incidence.nnz, dtype=bool), ends), (n_random, n_random))
        self.count, self.of_effect = connected_components(links, directed=False)
        of_row = np.full(len(counts), -1)
        of_row[counts > 0] = self.of_effect[first]
        self.of_rows = np.split(of_row, np.cumsum([term.n_rows for term in h.terms])[:-1])
        self._row_sums = [summing_matrix(labels, self.count) for labels in self.of_rows]
        self._effect_sum = summing_matrix(self.of_effect, self.count)

    def total(self, by_row: list[np.ndarray]) -> np.ndarray:
        """Each cluster's sum of one array for each term."""
        parts = [apply(matrix, rows) for matrix, rows in zip(self._row_sums, by_row, strict=True)]
        return sum(parts[1:], parts[0])

    def values(self, point: LaplacePoint) -> np.ndarray:
        """Each cluster's share of p_v(h), up to a constant."""
        logs = np.zeros((len(point.value), len(self.of_effect)))
        logs[:, point.border.information.effects] = point.factor.sparse.log_pivots()
        rows = self.total([local.values for local in point.expansion.terms])
        return rows - apply(self._effect_sum, logs) / 2
