"""A line on a grid of its variables, as marginal means and type 3 tests need it."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hlik.formula.columns.algebra import Symbol
from hlik.formula.columns.balance import Layout
from hlik.formula.columns.coding import Coding
from hlik.formula.columns.table import Table, select
from hlik.formula.terms.new_rows import Part, Reader
from hlik.labels import positions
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

    @property
    def columns(self) -> dict[str, pd.Series]:
        """Those that it reads, in the fit's rows."""
        names = [*self.names, *(name for each in self._smooths for name in each.variables)]
        own = self.reader.table.columns
        return {name: own[name] for name in names if name in own}

    @property
    def factors(self) -> list[Coding]:
        codings = self.layout.codings.values() if self.layout else ()
        return [each for each in codings if each.levels is not None]

    @property
    def terms(self) -> list[list[list[str]]]:
        """For each variable of each term, the columns that it reads."""
        if self.layout is None:
            return []
        codings, found = self.layout.codings, dict[str, dict[Symbol, list[str]]]()
        for each in self.layout.products:
            own = {symbol: codings[symbol].variable.names for symbol, _ in each.variables}
            found[each.term] = found.get(each.term, {}) | own
        return [list(each.values()) for each in found.values()]

    def sole_reader(self, name: str) -> tuple[Coding, bool] | None:
        """The variable, if just one reads this column, and whether it is the bare column."""
        is_in_a_smooth = any(name in each.variables for each in self._smooths)
        if self.layout is None or is_in_a_smooth or self.names.count(name) != 1:
            return None
        own = self.layout.codings.items()
        return next(((e, key.is_name) for key, e in own if e.variable.names == [name]), None)

    def _table(self, grid: pd.DataFrame) -> Table:
        columns = {name: grid[name] for name in self.columns}
        table = select(columns, grid.index, np.arange(len(grid)), self.reader.table.scope)
        return replace(table, are_other_rows=True, is_grid=True)

    def has_levels(self, grid: pd.DataFrame) -> np.ndarray:
        """By row, whether each factor that is made of several columns has a level of the fit."""
        found = np.ones(len(grid), dtype=bool)
        for coding in (each for each in self.factors if len(each.variable.names) > 1):
            assert coding.levels is not None
            found &= positions(coding.levels, self._table(grid).series(coding.variable)) >= 0
        return found

    def at(self, grid: pd.DataFrame, values: Values) -> tuple[Expression, Values]:
        """The line without its random terms, and how far each row is from being estimable."""
        table = self._table(grid)
        fixed, *smooths = (
            each.at(table, values)[0] for each in [self.reader.fixed, *self._smooths]
        )
        return sum(smooths, fixed), table.undetermined

    def balanced(self) -> pd.DataFrame:
        return self.layout.balanced() if self.layout else pd.DataFrame()
