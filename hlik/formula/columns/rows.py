"""The rows that an expression learns from: as in R, all that have the columns it names."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from hlik.formula.columns.arithmetic import bare
from hlik.formula.columns.frames import plain_column


def in_rows(column: pd.Series, rows: np.ndarray | slice) -> pd.Series:
    """A plain copy of these rows, numbered from 0."""
    own = pd.Series(column.array[rows], name=column.name, dtype=column.dtype, copy=True)
    return plain_column(own)


@dataclass(frozen=True)
class Rows:
    """Some of the rows of the columns that were given, by their rising positions."""

    given: Mapping[str, pd.Series]
    positions: np.ndarray

    def having(self, names: Iterable[str]) -> "Rows":
        """These, and any others in which none of the columns is missing."""
        is_complete = np.all([self.given[name].notna().to_numpy() for name in names], axis=0)
        is_complete[self.positions] = True
        return replace(self, positions=np.flatnonzero(is_complete))

    def where(self, is_usable: np.ndarray, needed: "Rows") -> "Rows":
        return replace(self, positions=np.union1d(self.positions[is_usable], needed.positions))

    def columns(self, names: Iterable[str]) -> dict[str, pd.Series]:
        return {name: in_rows(self.given[name], self.positions) for name in names}

    def part(self, value: Any, of: "Rows") -> Any:
        """From a value in more rows, that in these."""
        value, places = bare(value), np.searchsorted(of.positions, self.positions)
        if isinstance(value, Mapping):
            return {key: self.part(each, of) for key, each in value.items()}
        if isinstance(value, pd.DataFrame):
            return value.iloc[places].reset_index(drop=True)
        if isinstance(value, pd.Series | pd.Categorical):
            return in_rows(pd.Series(value), places)
        return np.asarray(value)[places]
