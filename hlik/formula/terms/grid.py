"""A line on a grid of its variables, as marginal means and type 3 tests need it."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hlik.formula.columns.balance import Layout
from hlik.formula.columns.table import select
from hlik.formula.terms.new_rows import Part, Reader
from hlik.terms.description import Values
from hlik.terms.expression import Expression


@dataclass(frozen=True)
class Grid:
    """names: those that the line's own fixed terms and offsets read."""

    reader: Reader
    layout: Layout | None
    names: list[str]

    @property
    def _smooths(self) -> list[Part]:
        return [each for each in self.reader.random if each.is_smooth]

    def values(self, weights: np.ndarray | None) -> dict[str, pd.Series]:
        """For each column, its levels if it is a factor, and otherwise its mean."""
        columns, levels = self.reader.table.columns, self.layout.levels() if self.layout else {}
        found = {}
        for name in [*self.names, *(name for each in self._smooths for name in each.variables)]:
            if name not in columns:
                continue
            if (column := columns[name]).dtype.kind in "Ob":
                found[name] = column.drop_duplicates().sort_values()
            elif name in levels:
                found[name] = levels[name]
            else:
                mean = (
                    column.mean() if column.dtype.kind in "mM" else np.average(column, 0, weights)
                )
                found[name] = pd.Series([mean])
        return found

    def at(self, grid: pd.DataFrame, values: Values) -> tuple[Expression, Values]:
        """The line without its random terms, and how far each row is from being estimable."""
        table = select(
            dict(grid.items()), grid.index, np.arange(len(grid)), self.reader.table.scope
        )
        table = replace(table, are_other_rows=True, is_grid=True)
        fixed, *smooths = (
            each.at(table, values)[0] for each in [self.reader.fixed, *self._smooths]
        )
        return sum(smooths, fixed), table.undetermined

    def balanced(self) -> pd.DataFrame:
        return self.layout.balanced() if self.layout else pd.DataFrame()
