"""`rr(0 + f | g, d=2)`: a level's effects are loadings times d standard normal factors."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from hlik.formula.columns.design import Design
from hlik.formula.columns.table import Table
from hlik.formula.syntax.equations import RandomTerm
from hlik.formula.terms.effect_sum import EffectSum
from hlik.formula.terms.lines import LOG, Lines, Placed
from hlik.formula.terms.new_rows import Part, Population, warn_once
from hlik.labels import joined, positions
from hlik.structures.normal import sum_of_squares
from hlik.terms.description import Derived, PerRow, Values
from hlik.terms.expression import Expression
from hlik.terms.unknown import Role, Unknown

_MOST_FACTORS = 10
_SHRINKAGE = 0.7  # of the first loadings, since one-step estimates carry their own errors


@dataclass(frozen=True)
class _Factors:
    """is_free: which loadings are, as (columns, d). Those above the diagonal are 0."""

    term: RandomTerm
    columns: Design
    keys: pd.Index
    scores: Unknown
    loadings: Unknown
    is_free: np.ndarray

    @property
    def variables(self) -> list[str]:
        return self.columns.variables

    def matrix(self, coefficients: np.ndarray) -> np.ndarray:
        matrix = np.zeros(self.is_free.shape)
        matrix[self.is_free] = coefficients
        return matrix

    def variance(self, j: int, coefficients: np.ndarray) -> float:
        return float((self.matrix(coefficients)[j] ** 2).sum())

    def products(self, matrix: np.ndarray, codes: np.ndarray) -> Iterator[tuple[Expression, ...]]:
        own, factor = np.nonzero(self.is_free)
        for m in range(d := self.is_free.shape[1]):
            design = sparse.csr_array(matrix)[:, own] * (factor == m)
            yield sparse.csr_array(design) @ self.loadings, self.scores[codes * d + m]

    def _weights(self, table: Table, values: Values) -> np.ndarray:
        return self.columns.at(table) @ self.matrix(values[self.loadings.name])

    def effect_sum(self, table: Table, given: Population) -> EffectSum:
        return EffectSum((self._weights(table, given.values) ** 2).sum(axis=1))

    def sampled(self, table: Table, given: Population) -> np.ndarray:
        weights = self._weights(table, given.values)
        return weights @ [given.normal((id(self), m)) for m in range(weights.shape[1])]

    def new_loadings(self, table: Table, values: Values) -> Iterator[tuple[Hashable, np.ndarray]]:
        return iter(())

    def at(self, table: Table, values: Values) -> tuple[Expression, PerRow]:
        """Linearised at the estimates."""
        codes, keys = table.groups(self.term.factors)
        is_new = (codes := positions(self.keys, keys)[codes]) < 0
        if is_new.any():
            warn_once(
                table,
                f"{is_new.sum():,} rows have new levels in {self.term.text}, such as row "
                f"{table.row(int(is_new.argmax()))}, and get the population's value of "
                f"{self.scores.name!r}.",
            )
        total = Expression.constant(np.zeros(len(table)))
        matrix = self.columns.at(table) * ~is_new[:, None]
        for loading, score in self.products(matrix, np.maximum(codes, 0)):
            size = loading.evaluate(values)
            total += score * size + (loading - size) * score.evaluate(values)
        return total, is_new * (self._weights(table, values) ** 2).sum(axis=1)

    def first_loadings(self, first: Any) -> np.ndarray:
        """From the principal components of each column's one-step estimates."""
        (k, d), sizes = self.is_free.shape, np.sqrt((self.columns.matrix**2).max(axis=0))
        trials = [np.outer(each, np.eye(d)[0])[self.is_free] for each in np.eye(k)]
        steps = first.one_step(self.scores, self.loadings, trials)[:, ::d].T * sizes
        _, lengths, axes = np.linalg.svd(steps / len(steps) ** 0.5)
        lengths = np.maximum(np.resize(lengths, d), 0.1 * lengths[0])
        root = np.linalg.qr(lengths[:, None] * axes[:d]).R.T / sizes[:, None]
        found = _SHRINKAGE * (root * np.where(np.diag(root) < 0, -1, 1))[self.is_free]
        self.loadings.unit = float(np.sqrt(np.mean(found**2))) or None
        return found


def place_factors(
    lines: Lines,
    term: RandomTerm,
    name: str,
    columns: Design,
    groups: tuple[np.ndarray, pd.Index],
    role: Role,
) -> Placed:
    """groups: each row's level, and the levels as they are matched."""
    (codes, keys), k, d = groups, len(columns.labels), term.rank
    if d > min(k, _MOST_FACTORS):
        raise ValueError(
            f"{term.text} has {k} effects for each level, so `d` must be {min(k, _MOST_FACTORS)} "
            "or less."
        )
    levels, is_free = joined(keys), np.tri(k, d, dtype=bool)
    factors = [f"factor {m + 1}" for m in range(d)]
    labels = pd.MultiIndex.from_product([levels, factors], names=[levels.name, "term"])
    scores = Unknown(name, len(labels), role, labels=labels if d > 1 else levels)
    names = [f"{columns.labels[j]}, {factors[m]}" for j, m in np.argwhere(is_free)]
    loadings = Unknown(f"loading({name})", len(names), Role.TAU, labels=pd.Index(names))
    own = _Factors(term, columns, keys, scores, loadings, is_free)
    loadings.suggest, loadings.describes_b = own.first_loadings, role is Role.B
    density = sum_of_squares(scores, Expression.constant(0.0), scores.size, 0.0)
    lines.terms.append(density.described(f"normal for {name!r}", scores.labels))
    for j, label in enumerate(columns.labels):
        variance = partial(own.variance, j)
        lines.derived.append(Derived(name, f"var({label})", loadings.name, variance, LOG))
    products = tuple((loading, score) for loading, score in own.products(columns.matrix, codes))
    return Placed(products, Part([*columns.variables, *term.factors], own.at, own))
