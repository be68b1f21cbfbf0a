"""Columns that are combinations of earlier ones, and what can be estimated without them."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from hlik.derivatives import designs
from hlik.derivatives.designs import ALIAS_TOLERANCE, triangular_factor
from hlik.derivatives.inputs import dense
from hlik.limits import spend
from hlik.terms.expression import Matrix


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


def _from_cross_products(matrix: Matrix) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """A sparse design's kept and dropped columns, and the weights; None if its rows deny them."""
    gram, lengths = designs.unit_cross_products(matrix)
    gram = gram.toarray()
    lower, failed = linalg.lapack.dpotrf(gram + 1e-12 * np.eye(len(gram)), lower=True)
    if failed:
        return None
    is_kept = np.diag(lower) ** 2 > designs.CLEAR_PIVOT
    kept, dropped = np.flatnonzero(is_kept), np.flatnonzero(~is_kept)
    spend(matrix.shape[0] * len(dropped), "its aliased columns")
    factor, own = linalg.cho_factor(gram[np.ix_(kept, kept)]), matrix[:, kept] / lengths[kept]
    columns, weights = (
        dense(matrix[:, dropped], "the aliased columns"),
        np.zeros((len(kept), len(dropped))),
    )
    for _ in range(3):  # each pass mends the round-off of the last
        weights += linalg.cho_solve(factor, own.T @ (columns - own @ weights))
    if (np.linalg.norm(columns - own @ weights, axis=0) > ALIAS_TOLERANCE * lengths[dropped]).any():
        return None
    is_real = np.abs(weights) > ALIAS_TOLERANCE * lengths[dropped]
    return kept, dropped, weights * is_real / lengths[kept, None]


@dataclass(frozen=True)
class Dependence:
    """matrix[:, dropped] = matrix[:, kept] @ weights, to within `slack` in any row."""

    kept: np.ndarray
    dropped: np.ndarray
    weights: np.ndarray
    slack: np.ndarray

    @classmethod
    def none(cls, width: int) -> "Dependence":
        return cls(np.arange(width), np.arange(0), np.zeros((width, 0)), np.zeros(0))

    @classmethod
    def of(cls, matrix: Matrix) -> "Dependence":
        every = np.arange(matrix.shape[1])
        if sparse.issparse(matrix):
            if designs.is_clearly_independent(matrix):
                return cls.none(len(every))
            if found := _from_cross_products(matrix):
                return cls._with_slack(matrix, *found)
            spend(math.prod(matrix.shape), "a design")
            matrix = dense(matrix, "the mean")
        live = every if matrix[0].all() else np.flatnonzero(matrix.any(axis=0))
        spend(4 * len(live) ** 2, "its columns")
        root = triangular_factor(matrix if len(live) == len(every) else matrix[:, live])
        own = _eliminate(root)
        if len(own) == len(every):
            return cls.none(len(every))
        dropped = np.setdiff1d(every, live[own])
        weights, others = np.zeros((len(own), len(dropped))), np.delete(root[: len(own)], own, 1)
        if others.size:
            solved = linalg.solve_triangular(root[: len(own), own], others)
            norms = np.linalg.norm(root, axis=0)
            is_real = np.abs(solved) * norms[own, None] > ALIAS_TOLERANCE * np.delete(norms, own)
            weights[:, np.isin(dropped, live)] = solved * is_real
        return cls._with_slack(matrix, live[own], dropped, weights)

    @classmethod
    def _with_slack(
        cls, matrix: Matrix, kept: np.ndarray, dropped: np.ndarray, weights: np.ndarray
    ) -> "Dependence":
        columns = dense(matrix[:, dropped], "the aliased columns")
        # The first part forgives a new row that has passed through float32 or been typed in.
        slack = 1e-6 * columns.std(axis=0)
        slack += ALIAS_TOLERANCE * (1 + len(kept)) * np.linalg.norm(columns, axis=0)
        return cls(kept, dropped, weights, slack)

    def residuals(self, matrix: Matrix) -> np.ndarray:
        """Rows by dropped columns: how far each is outside the span of the fit's rows, or 0."""
        kept, dropped = matrix[:, self.kept], dense(matrix[:, self.dropped], "the aliased columns")
        round_off = 1e-10 * (abs(kept) @ np.abs(self.weights))
        residuals = dropped - kept @ self.weights
        return residuals * (np.abs(residuals) > self.slack + round_off)

    def table(self, labels: pd.Index, terms: np.ndarray) -> pd.DataFrame:
        """The weights, with a column for the term and label of each that was dropped."""
        columns = pd.MultiIndex.from_arrays([terms[self.dropped], labels[self.dropped]])
        return pd.DataFrame(self.weights, labels[self.kept], columns)
