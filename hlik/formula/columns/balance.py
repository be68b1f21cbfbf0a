"""What a design's factors are, and its coefficients with equal weight on each of their levels."""

from dataclasses import dataclass, replace
from functools import reduce
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from hlik.errors import OverLimit
from hlik.formula.columns.algebra import Product, Symbol
from hlik.formula.columns.coding import Coding
from hlik.formula.columns.table import Table
from hlik.labels import plain

_MOST_ENTRIES = 50_000_000


def _centred(columns: np.ndarray, levels: pd.Index | None) -> np.ndarray:
    """Contrasts that sum to 0 over the levels. A full set becomes the same one in any order."""
    if columns.shape[1] == len(columns) - 1:
        keys: list[Any] = (
            [0] if levels is None else [(isinstance(e, str), e) for e in map(plain, levels)]
        )
        first = keys.index(min(keys))
        columns = np.delete(np.eye(len(columns)), first, axis=1)
    return columns - columns.mean(axis=0)


@dataclass(frozen=True)
class Layout:
    """The products of a design, with the codings of their variables."""

    products: tuple[Product, ...]
    codings: dict[Symbol, Coding]
    table: Table

    def _columns(self, symbol: Symbol, reduced: bool) -> tuple[list[str], np.ndarray, bool]:
        """The names of a variable's columns, their values at its levels, and if it is a factor."""
        coding = self.codings[symbol]
        if (levels := coding.levels) is not None:
            table = replace(self.table, labels=pd.RangeIndex(len(levels)))
            return *coding.columns(pd.Series(levels), table, reduced), True
        if coding.is_condition:
            table = replace(self.table, labels=pd.RangeIndex(2))
            names, values = coding.columns(np.array([False, True]), table, reduced)
            return names, 1.0 * values, True
        names, _ = coding.columns(self.table.value(coding.variable), self.table, reduced)
        return names, np.eye(coding.width + 1, len(names), -1), False

    def balanced(self) -> pd.DataFrame:
        """By term, the combinations of the columns' coefficients that are its own coefficients when
        every factor has contrasts that sum to 0. A number stays as it is."""
        coded = {e: self._columns(*e) for each in self.products for e in each.variables}
        sizes = {symbol: len(columns) for (symbol, _), (_, columns, _) in coded.items()}
        counts = [np.prod([sizes[e] for e, _ in each.variables]) for each in self.products]
        if sum(counts) ** 2 > _MOST_ENTRIES:
            raise OverLimit(f"Type 3 tests of these terms need {sum(counts):,.0f} cells, too many.")
        # Each product's cells, with every other variable at its first level or at 0.
        cells = [
            dict(zip([symbol for symbol, _ in each.variables], places, strict=True))
            for each in self.products
            for places in product(*(range(sizes[symbol]) for symbol, _ in each.variables))
        ]
        at = {symbol: [each.get(symbol, 0) for each in cells] for symbol in sizes}

        def matrix(is_centred: bool) -> np.ndarray:
            def times(block: np.ndarray, pair: tuple[Symbol, bool]) -> np.ndarray:
                _, own, is_factor = coded[pair]
                if is_centred and is_factor and own.shape[1] < len(own):
                    own = _centred(own, self.codings[pair[0]].levels)
                return (own[at[pair[0]], :, None] * block[:, None]).reshape(len(cells), -1)

            ones = np.ones((len(cells), 1))
            return np.hstack([reduce(times, e.variables, ones * e.scale) for e in self.products])

        weights = np.linalg.lstsq(matrix(True), matrix(False))[0]
        terms, labels = list[Any](), list[str]()
        for each in self.products:
            names = product(*(coded[pair][0] for pair in reversed(each.variables)))
            labels += [":".join(reversed(parts)) or "Intercept" for parts in names]
            terms += [each.term] * (len(labels) - len(terms))
        return pd.DataFrame(weights * (np.abs(weights) > 1e-10), terms, labels)
