"""Columns that are combinations of earlier ones, and what can be estimated without them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import linalg

from hlik.derivatives.coordinates import ALIAS_TOLERANCE, triangular_factor
from hlik.limits import spend


def _eliminate(root: np.ndarray) -> list[int]:
    """The independent columns of a triangular matrix, which become triangular in place."""
    norms, kept = np.linalg.norm(root, axis=0), list[int]()
    for j in range(root.shape[1]):
        rest = root[len(kept) : j + 1, j:]
        if (size := np.linalg.norm(rest[:, 0])) <= ALIAS_TOLERANCE * norms[j]:
            continue
        if len(rest) > 1:  # Householder's reflection
            spend(rest.size / 20, "its aliased columns")
            mirror = rest[:, 0] + np.copysign(size, rest[0, 0]) * (np.arange(len(rest)) == 0)
            rest -= np.outer(mirror, mirror @ rest * (2 / (mirror @ mirror)))
        kept.append(j)
    return kept


@dataclass(frozen=True)
class Dependence:
    """matrix[:, dropped] = matrix[:, kept] @ weights, to within `slack` in any row."""

    kept: np.ndarray
    dropped: np.ndarray
    weights: np.ndarray
    slack: np.ndarray

    @classmethod
    def of(cls, matrix: np.ndarray) -> "Dependence":
        every = np.arange(matrix.shape[1])
        live = every if matrix[0].all() else np.flatnonzero(matrix.any(axis=0))
        spend(4 * len(live) ** 2, "its columns")
        root = triangular_factor(matrix if len(live) == len(every) else matrix[:, live])
        own = _eliminate(root)
        dropped = np.setdiff1d(every, live[own])
        weights, others = np.zeros((len(own), len(dropped))), np.delete(root[: len(own)], own, 1)
        if others.size:
            solved = linalg.solve_triangular(root[: len(own), own], others)
            norms = np.linalg.norm(root, axis=0)
            is_real = np.abs(solved) * norms[own, None] > ALIAS_TOLERANCE * np.delete(norms, own)
            weights[:, np.isin(dropped, live)] = solved * is_real
        columns = matrix[:, dropped]
        # The first part forgives a new row that has passed through float32 or been typed in.
        slack = 1e-6 * columns.std(axis=0)
        slack += ALIAS_TOLERANCE * (1 + len(own)) * np.linalg.norm(columns, axis=0)
        return cls(live[own], dropped, weights, slack)

    def broken(self, matrix: np.ndarray) -> np.ndarray:
        """Rows by dropped columns: where the row is outside the span of the fit's rows."""
        kept, dropped = matrix[:, self.kept], matrix[:, self.dropped]
        round_off = 1e-10 * (np.abs(kept) @ np.abs(self.weights))
        return np.abs(dropped - kept @ self.weights) > self.slack + round_off

    def table(self, labels: pd.Index, terms: np.ndarray) -> pd.DataFrame:
        """The weights, with a column for the term and label of each that was dropped."""
        columns = pd.MultiIndex.from_arrays([terms[self.dropped], labels[self.dropped]])
        return pd.DataFrame(self.weights, labels[self.kept], columns)
