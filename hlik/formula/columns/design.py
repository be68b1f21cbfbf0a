"""The matrix of some fixed terms, in the fit's rows and in new ones."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import lsqr

from hlik.derivatives.designs import SPARSE_FROM, SPARSE_SHARE
from hlik.derivatives.inputs import MAX_DENSE_ENTRIES
from hlik.errors import OverLimit
from hlik.formula.columns.algebra import Product, Symbol, terms_of
from hlik.formula.columns.aliases import Dependence
from hlik.formula.columns.balance import Layout
from hlik.formula.columns.coding import Coding
from hlik.formula.columns.evaluator import names_in
from hlik.formula.columns.table import Table
from hlik.limits import memory, spend
from hlik.terms.description import NO_TABLE
from hlik.terms.expression import Matrix, zeros

MAX_COLUMNS = 10_000
_BYTES_FOR_AN_ENTRY = 24  # a fit holds at least three copies of its design
_BYTES_FOR_A_COVARIANCE = 120
_INTERCEPT = pd.Index(["Intercept"])

Values = dict[Symbol, tuple[Coding, Any]]


def formula_names(text: str, columns: pd.Index) -> list[str]:
    """The names that some fixed terms need from the data or the context."""
    symbols = terms_of(text).symbols.values()
    return [n for e in symbols for n in ([e.code] if e.is_name else names_in(e.code, columns))]


class Offset:
    def __init__(self, codes: tuple[str, ...], table: Table) -> None:
        self._parts = [table.variable(code) for code in codes]
        self.variables = [name for each in self._parts for name in each.names]
        self.values = self.at(table)

    def at(self, table: Table) -> np.ndarray:
        return sum(map(table.numbers, self._parts), zeros(len(table)))


@dataclass(frozen=True)
class Design:
    """at: the same columns for another table, of which it reads `variables`.

    matrix: sparse, if it was allowed to be and has many columns with few entries.
    terms: that of each column.
    aliases: each dropped column, by term and label, as a combination of those that were kept.
    """

    matrix: Any
    labels: pd.Index
    terms: tuple[str, ...]
    variables: list[str]
    at: Callable[[Table], Any]
    aliases: pd.DataFrame = field(default_factory=lambda: NO_TABLE)
    layout: Layout | None = None  # if it is still just what some text made
    table: Table | None = None  # which remembers its aliases

    @property
    def is_constant(self) -> bool:
        return self.labels is _INTERCEPT or (len(self.labels) == 1 and self._intercept[0])

    @cached_property
    def _intercept(self) -> np.ndarray:
        return np.array([label == "Intercept" for label in self.labels.tolist()], dtype=bool)

    @property
    def levels(self) -> np.ndarray:
        """Marks the intercept, or the columns that add up to one, as in `0 + g`."""
        if self._intercept.any():
            return self._intercept
        parts = self.constant_coefficients(1.0)
        sizes = np.sqrt((self.matrix**2).sum(axis=0) / self.matrix.shape[0])
        return (np.abs(parts) * sizes > 1e-6) & np.allclose(self.matrix @ parts, 1)

    @property
    def _load(self) -> int:
        return 1 if sparse.issparse(self.matrix) else len(self.matrix)

    def _dependence(self) -> Dependence:
        """As it was stored, if the rows are only stand-ins for those in which it was found."""
        if self.table is None:
            return Dependence.of(self.matrix)
        key, stored = tuple(self.labels), self.table.stored.get("aliases")
        if stored is None:
            found = Dependence.of(self.matrix)
        else:
            found = Dependence(**stored[key]) if key in stored else Dependence.none(len(key))
        if len(found.dropped):
            self.table.memory.setdefault(("aliases", key), found)
        return found

    def _independent(self) -> "Design":
        """Without each column that is a combination of earlier ones.

        A new row in which it is another combination is marked in its table.
        """
        if self.labels is _INTERCEPT:
            return self
        dependence, labels, whole_at = self._dependence(), self.labels, self.at
        kept, terms = dependence.kept, np.array(self.terms, dtype=object)
        if not len(dependence.dropped):
            return self

        def at(table: Table) -> np.ndarray:
            residuals = dependence.residuals(whole := whole_at(table))
            for j in np.flatnonzero(residuals.any(axis=0)):
                earlier = table.undetermined.get(name := labels[dependence.dropped[j]], 0.0)
                table.undetermined[name] = np.where(residuals[:, j], residuals[:, j], earlier)
            return whole[:, kept]

        aliases = dependence.table(labels, terms)
        parts = self.matrix[:, kept], labels[kept], tuple(terms[kept])
        return Design(*parts, self.variables, at, aliases, table=self.table)

    def without_aliases(self, component: str, warn: Callable[[str], None]) -> "Design":
        kept = self._independent()
        if kept is not self:
            warn(
                f"Dropped from {component!r}, as zero or a combination of earlier columns: "
                f"{', '.join(kept.aliases.columns.get_level_values(1))}."
            )
        return kept

    def _beside(self, more: "Design") -> "Design":
        first, second = self.at, more.at
        return Design(
            _side_by_side(self.matrix, more.matrix),
            self.labels.append(more.labels),
            self.terms + more.terms,
            self.variables + more.variables,
            lambda table: _side_by_side(first(table), second(table)),
            table=self.table or more.table,
        )._independent()

    def completed_by(self, more: "Design") -> "Design":
        """With those of the other's columns that it does not span."""
        if len(self.labels) + len(more.labels) > (limit := most_columns(self._load)):
            raise too_wide(more.terms[-1], len(self.labels) + len(more.labels), limit)
        return replace(self._beside(more), aliases=self.aliases)

    def without_level(self) -> "Design":
        """Without what a constant in another term would alias."""
        whole = _constant(self.matrix.shape[0])._beside(self)
        parts = whole.matrix[:, 1:], whole.labels[1:], whole.terms[1:]
        tables = [each[~each.index.duplicated()] for each in (self.aliases, whole.aliases)]
        aliases = pd.concat([each.reindex(parts[1], fill_value=0.0) for each in tables], axis=1)
        return Design(*parts, self.variables, lambda table: whole.at(table)[:, 1:], aliases)

    def constant_coefficients(self, level: float) -> np.ndarray:
        """The coefficients whose predictor comes nearest to one level in every row."""
        if self._intercept.any():
            return np.where(self._intercept, level, 0.0)
        ones = np.ones(self.matrix.shape[0])
        if not sparse.issparse(self.matrix):
            return level * np.linalg.lstsq(self.matrix, ones)[0]
        scale = (self.matrix**2).sum(axis=0) ** -0.5
        return level * scale * lsqr(self.matrix * scale, ones, atol=1e-12, btol=1e-12)[0]


def _side_by_side(first: Matrix, second: Matrix) -> Matrix:
    if sparse.issparse(first) or sparse.issparse(second):
        return sparse.hstack([sparse.csr_array(first), sparse.csr_array(second)], format="csr")
    return np.hstack([first, second])


def _ones(table: Table) -> np.ndarray:
    return np.broadcast_to(1.0, (len(table), 1))


def _constant(rows: int) -> Design:
    matrix = np.broadcast_to(1.0, (rows, 1))
    return Design(matrix, _INTERCEPT, ("Intercept",), [], _ones)


def most_columns(rows: int) -> int:
    """A sparse design counts as one row, and is limited by the covariance of its coefficients."""
    entries = min(MAX_DENSE_ENTRIES, memory() / _BYTES_FOR_AN_ENTRY)
    return int(min(entries // rows, MAX_COLUMNS, (memory() / _BYTES_FOR_A_COVARIANCE) ** 0.5))


def too_wide(term: str, columns: int, limit: float) -> OverLimit:
    return OverLimit(
        f"The term {term} brings its design to {columns:,} columns, where the limit for these "
        f"rows and this machine is {limit:,.0f}. Make a large factor the group of a random effect."
    )


def _learn(symbols: Iterable[Symbol], table: Table, limit: float, levels: float) -> Values:
    """Each variable is evaluated only while there is room for those before it.

    limit, levels: the most columns of numbers, and the most in all.
    """
    found, total, numbers = {}, 0, 0
    for symbol in symbols:
        value = table.value(table.variable(symbol.code, symbol.is_name), limit + 1)
        found[symbol] = (coding := Coding(symbol, table, value)), value
        # Variables that stand only in a product share its columns.
        total += max(coding.width - coding.has_level - 1, 0)
        numbers += max(coding.entries - coding.has_level - 1, 0)
        if total > levels or numbers > limit:
            widest = max((each for each, _ in found.values()), key=lambda each: each.width)
            raise too_wide(widest.label, total + 2, limit if numbers > limit else levels)
    return found


def _width(each: Product, codings: dict[Symbol, Coding]) -> int:
    return math.prod(codings[symbol].width - reduced for symbol, reduced in each.variables)


def _require_room(
    products: tuple[Product, ...], codings: dict[Symbol, Coding], limit: float
) -> None:
    widths: dict[str, int] = {}
    for each in products:
        widths[each.term] = widths.get(each.term, 0) + _width(each, codings)
    if (total := sum(widths.values())) > limit:
        raise too_wide(max(widths, key=widths.__getitem__), total, limit)


def _labels(
    products: tuple[Product, ...], parts: list[list[tuple[list[str], Any]]]
) -> tuple[list[str], list[str]]:
    """Each column's label and term. A product's first variable varies fastest."""
    labels, terms = list[str](), list[str]()
    for each, own in zip(products, parts, strict=True):
        size = math.prod(len(names) for names, _ in own)
        spend(size * sum(max(map(len, names), default=0) for names, _ in own), "its labels")
        combinations = product(*(names for names, _ in reversed(own)))
        labels += [":".join(reversed(names)) or "Intercept" for names in combinations]
        terms += [each.term] * size
    return labels, terms


def _coded(
    products: tuple[Product, ...], values: Values, table: Table, code: Callable[..., Any]
) -> list[list[tuple[list[str], Any]]]:
    needed = dict.fromkeys(pair for each in products for pair in each.variables)
    coded = {(e, reduced): code(*values[e], table, reduced) for e, reduced in needed}
    return [[coded[pair] for pair in each.variables] for each in products]


def _by_row_product(first: Matrix, second: Matrix) -> Matrix:
    """Of each column of one sparse matrix with each of another."""
    spend(np.diff(first.indptr).astype(float) @ np.diff(second.indptr), "a design")
    entries = second.tocoo()
    part = first[entries.row].tocoo()
    columns = entries.col[part.row].astype(np.int64) * first.shape[1] + part.col
    layout = (part.data * entries.data[part.row], (entries.row[part.row], columns))
    return sparse.csr_array(layout, shape=(first.shape[0], first.shape[1] * second.shape[1]))


def _sparse_columns(
    products: tuple[Product, ...], values: Values, table: Table
) -> tuple[Any, list[str], list[str]]:
    parts, blocks = _coded(products, values, table, Coding.sparse_columns), []
    for each, own in zip(products, parts, strict=True):
        columns = [matrix for _, matrix in own] or [sparse.csr_array(np.ones((len(table), 1)))]
        blocks.append(reduce(_by_row_product, columns) * each.scale)
    matrix, (labels, terms) = sparse.hstack(blocks, format="csr"), _labels(products, parts)
    for j in np.unique(matrix.indices[~np.isfinite(matrix.data)]):
        table.require_finite(labels[j], matrix[:, [j]].toarray().ravel())
    return matrix, labels, terms


def _columns(
    products: tuple[Product, ...], values: Values, table: Table
) -> tuple[np.ndarray, list[str], list[str]]:
    """The matrix, and each column's label and term."""
    parts = _coded(products, values, table, Coding.columns)
    sizes = [math.prod(len(names) for names, _ in own) for own in parts]
    spend(len(table) * sum(sizes), "a design")
    matrix, start = np.empty((len(table), sum(sizes))), 0
    for each, own, size in zip(products, parts, sizes, strict=True):
        block = np.full((1, 1), each.scale)
        for _, columns in own:
            block = (columns[:, :, None] * block[:, None]).reshape(len(table), -1)
        matrix[:, start : (start := start + size)] = block
    labels, terms = _labels(products, parts)
    if not np.isfinite(matrix).all():
        for label, column in zip(labels, matrix.T, strict=True):
            table.require_finite(label, column)
    return matrix, labels, terms


def _is_of_strata(each: Product) -> bool:
    return {symbol.label.partition("(")[:2] for symbol, _ in each.variables} == {("strata", "(")}


def design(
    text: str, table: Table, widest: float = math.inf, may_be_sparse: bool = False
) -> Design:
    if text in ("1", "1 + 1"):
        return replace(_constant(len(table)), table=table)
    terms, limit = terms_of(text), min(widest, most_columns(len(table)))
    values = _learn(
        terms.symbols.values(), table, limit, most_columns(1) if may_be_sparse else limit
    )
    codings = {symbol: coding for symbol, (coding, _) in values.items()}
    products = terms.products({symbol for symbol, each in codings.items() if each.has_level})
    layout = Layout(products, codings, table)
    if "strata" not in table.scope.context:  # the baselines take the strata's own effects
        products = tuple(each for each in products if not _is_of_strata(each))
    width = sum(_width(each, codings) for each in products)
    entries = sum(math.prod(codings[e].entries for e, _ in each.variables) for each in products)
    is_sparse = (
        may_be_sparse and width >= SPARSE_FROM and entries < min(SPARSE_SHARE * width, limit)
    )
    _require_room(products, codings, most_columns(1) if is_sparse else limit)
    spend(len(table) * (entries if is_sparse else width) + 10 * is_sparse * width**2, "a design")
    build = _sparse_columns if is_sparse else _columns
    matrix, labels, names = build(products, values, table)

    def at(new: Table) -> np.ndarray:
        own = {symbol: (each, new.value(each.variable)) for symbol, each in codings.items()}
        found = build(products, own, new)[0]
        if found.shape[1] != len(labels):
            raise ValueError(f"{text.removeprefix('1 + ')!r} has other columns in the new rows.")
        return found

    variables = formula_names(text, table.columns.columns)
    parts = matrix, pd.Index(labels, dtype=str), tuple(names)
    return Design(*parts, variables, at, layout=layout, table=table)
