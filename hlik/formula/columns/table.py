"""The user's data as plain columns, with one mask of missing rows for the whole model."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hlik.errors import row_name, unknown_name
from hlik.formula.columns.arithmetic import bare, is_number
from hlik.formula.columns.evaluator import Scope, Variable
from hlik.formula.columns.frames import as_frame, plain_column
from hlik.formula.columns.functions import R_CONSTANTS
from hlik.formula.columns.rows import Rows, in_rows
from hlik.labels import composed, plain


@dataclass(frozen=True)
class Table:
    """Complete rows of the columns that a model uses. `labels` names each row in messages.

    given: the columns before any row was left out.
    kept: the positions of its rows in those.
    stored: what an earlier table learnt from rows that are gone, as `learnt.exported` gives it.
    memory: its expressions by their text, with what they have learnt, and the memories of the
        tables that were made from it.
    undetermined: in new rows, how far each is from those that the data can estimate, by dropped
        column.
    is_grid: whether its rows are those of marginal means, where a structure has its mean.
    are_other_rows: whether they are not those that arrays in the context belong to.
    """

    columns: pd.DataFrame
    labels: pd.Index
    scope: Scope
    given: Mapping[str, pd.Series] = field(default_factory=dict)
    memory: dict[Any, Any] = field(default_factory=dict)
    undetermined: dict[str, np.ndarray] = field(default_factory=dict)
    are_other_rows: bool = False
    is_grid: bool = False
    kept: np.ndarray | None = None
    stored: Mapping[str, Any] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.labels)

    def row(self, position: int) -> str:
        return row_name(self.labels, position)

    def require_finite(self, name: str, values: np.ndarray) -> None:
        for position in np.flatnonzero(~np.isfinite(values))[:1]:
            raise ValueError(
                f"{name!r} is {values[position]} in row {self.row(position)}. Correct the value, "
                "or set it to missing to drop the row."
            )

    def variable(self, code: str, is_name: bool = False) -> Variable:
        """A column or an expression, which learns from these rows."""
        if code not in self.memory:
            is_name = is_name or code in self.columns
            stored = self.stored.get("expressions", {}).get(code)
            self.memory[code] = Variable(
                code, self.scope, self.columns, is_name, self._among_more, stored
            )
        return self.memory[code]

    @property
    def _among_more(self) -> Rows | None:
        is_all = all(len(each) == len(self) for each in self.given.values())
        return None if is_all or self.kept is None else Rows(self.given, self.kept)

    def value(self, variable: Variable, widest: float = np.inf) -> Any:
        return variable.at(self.columns, widest, self.are_other_rows)

    def series(self, variable: Variable) -> pd.Series:
        value = bare(self.value(variable))
        if np.ndim(value) > 1 or np.size(value) not in (1, len(self)) or isinstance(value, Mapping):
            raise ValueError(f"{variable.code!r} must have one value for each row.")
        if isinstance(value, pd.Series | pd.Categorical) and len(value) == len(self):
            return pd.Series(value).reset_index(drop=True)
        return pd.Series(np.broadcast_to(np.asarray(value), len(self)))

    def numbers(self, variable: Variable, may_be_infinite: bool = False) -> np.ndarray:
        if not is_number(values := self.series(variable)):
            raise ValueError(
                f"{variable.code!r} must be numeric, but row {self.row(0)} holds "
                f"{plain(values.iloc[0])!r:.100}."
            )
        found = values.to_numpy(dtype=float)
        self.require_finite(variable.code, np.clip(found, -1, 1) if may_be_infinite else found)
        return found

    def with_rows(self, name: str, columns: pd.DataFrame, labels: pd.Index) -> "Table":
        """A table of other rows, which has its own memory under this name."""
        memory, stored = self.memory.setdefault((name,), {}), self.stored.get("tables", {})
        own = stored.get(name, {})
        return replace(self, columns=columns, labels=labels, memory=memory, kept=None, stored=own)

    def known_levels(self, column: pd.Series) -> pd.Index:
        """With those of unused categories, and of the rows that were left out."""
        column = self.given.get(name := str(column.name), column)
        if name in self.stored.get("levels", ()):
            levels = self.stored["levels"][name]
        elif isinstance(column.dtype, pd.CategoricalDtype):
            levels = composed(column).cat.categories
        else:
            levels = pd.Index(np.asarray(pd.factorize(plain_column(column.dropna()), True)[1]))
        self.memory.setdefault(("levels", name), levels)
        return levels

    def groups(self, factors: tuple[str, ...]) -> tuple[np.ndarray, pd.Index]:
        """Each row's level of the factors' interaction, and those levels in sorted order."""
        codes, levels, places = np.zeros(len(self), dtype=int), [], list[np.ndarray]()
        for factor in factors:
            inner, labels = pd.factorize(self.columns[factor], sort=True)
            levels.append(pd.Index(np.asarray(labels), name=factor))
            if len(factors) == 1:
                return inner, levels[0]
            codes, pairs = pd.factorize(codes * len(labels) + inner, sort=True)
            outer, inner = np.divmod(pairs, len(labels))
            places = [*(each[outer] for each in places), inner]
        return codes, pd.MultiIndex(levels, places, names=factors, verify_integrity=False)

    def by_level(
        self, component: str, codes: np.ndarray, levels: pd.Index, needed: Iterable[str]
    ) -> "Table":
        """One row for each level, of columns that must not vary within a level."""
        first = np.zeros(len(levels), dtype=int)
        first[codes[::-1]] = np.arange(len(codes))[::-1]
        names = [name for name in dict.fromkeys(needed) if name in self.columns]
        for name in names:
            for absent in np.setdiff1d(np.arange(len(levels)), codes)[:1]:
                raise ValueError(
                    f"Column {name!r} describes the effects of {levels.name!r}, but level "
                    f"{levels[absent]} has complete rows only in another response."
                )
            values = self.columns[name].to_numpy()
            for position in np.flatnonzero(values != values[first][codes])[:1]:
                raise ValueError(
                    f"Column {name!r} describes the effects of {levels.name!r}, so it needs one "
                    f"value for each level, but it varies within level {levels[codes[position]]} "
                    f"(row {self.row(position)}). Use its mean or first value by level."
                )
        columns = (
            self.columns[names].iloc[first].reset_index(drop=True)
            if names
            else _no_columns(len(levels))
        )
        return self.with_rows(component, columns, levels)

    def new_rows(self, data: object, names: Iterable[str]) -> tuple["Table", pd.Index, np.ndarray]:
        """The complete rows of these columns, the index of all rows, and the positions kept."""
        frame, columns = as_frame(data), {}
        are_own = bool(self.scope.context) and self._has_the_rows_of(frame)
        for name in (each for each in dict.fromkeys(names) if each in self.columns):
            if name in frame.columns or name not in self.scope.context:
                columns[name] = column_of(frame, name)
            elif are_own:
                columns[name] = self.given[name]
            else:
                raise ValueError(
                    f"The new rows need a column {name!r}. The vector of that name in `context` "
                    "belongs to the rows of the fit."
                )
        gaps = [np.zeros(len(frame), dtype=bool), *(e.isna().to_numpy() for e in columns.values())]
        kept = np.flatnonzero(~np.any(gaps, axis=0))
        table = select(columns, frame.index, kept, self.scope)
        return replace(table, are_other_rows=not are_own), frame.index, kept

    def _has_the_rows_of(self, frame: pd.DataFrame) -> bool:
        """Whether it holds every column that the fit took from its data, unchanged."""
        names = [e for e in self.given if e in frame.columns or e not in self.scope.context]
        for name in names:
            own, other = self.given[name], frame.get(name)
            if not isinstance(other, pd.Series) or len(other) != len(own):
                return False
            old, new = (e.to_numpy(dtype=object, na_value=None) for e in (own, other))
            if (old != new)[slice(None) if self.kept is None else self.kept].any():
                return False
        return bool(names)


@lru_cache(maxsize=8)
def _no_columns(rows: int) -> pd.DataFrame:
    return pd.DataFrame(index=pd.RangeIndex(rows))


def column_of(frame: pd.DataFrame, name: str) -> pd.Series:
    if name not in frame.columns:
        raise unknown_name("column", name, frame.columns)
    if isinstance(column := frame[name], pd.DataFrame):
        raise ValueError(f"`data` has {column.shape[1]} columns named {name!r}.")
    return column


def weights_of(
    frame: pd.DataFrame, given: str | ArrayLike, option: str, zero_allowed: bool
) -> np.ndarray:
    """Weights from a column's name or a vector. NaN marks a missing one."""
    if isinstance(given, str):
        option, given = f"{option} ({given!r})", column_of(frame, given)
    elif isinstance(given, pd.Series) and not given.index.equals(frame.index):
        raise ValueError(f"`{option}` is a Series whose index differs from that of `data`.")
    try:
        weights = pd.Series(given).to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError):
        raise TypeError(f"`{option}` must be the name of a numeric column, or numbers.") from None
    if len(weights) != len(frame):
        raise ValueError(f"`{option}` has {len(weights)} values for {len(frame)} rows.")
    too_small = weights < 0 if zero_allowed else weights <= 0
    for position in np.flatnonzero(too_small | np.isinf(weights))[:1]:
        raise ValueError(
            f"`{option}` must be finite and {'0 or more' if zero_allowed else 'positive'}, but is "
            f"{weights[position]} in row {row_name(frame.index, position)}."
        )
    return weights


def used_columns(
    frame: pd.DataFrame, names: Iterable[str], context: Mapping[str, Any]
) -> dict[str, pd.Series]:
    """The data's columns among these names, and any vectors in `context` that act as columns."""
    columns = {}
    for name in dict.fromkeys(names):
        if name in frame.columns or not (name in context or name in R_CONSTANTS):
            columns[name] = column_of(frame, name)
        elif getattr(context.get(name), "shape", None) == (len(frame),):
            index = getattr(context[name], "index", frame.index)
            if not index.equals(frame.index) and index.isin(frame.index).all():
                raise ValueError(f"{name!r} is a Series in another order than `data`.")
            columns[name] = pd.Series(context[name], name=name).set_axis(frame.index)
    return columns


def missing_rows(columns: Mapping[str, Any], index: pd.Index, missing: str) -> np.ndarray:
    if missing not in ("drop", "raise"):
        raise unknown_name("value of `missing`:", missing, ["drop", "raise"])
    by_column = {name: np.asarray(pd.isna(column)) for name, column in columns.items()}
    mask = np.any([np.zeros(len(index), dtype=bool), *by_column.values()], axis=0)
    if mask.any() and missing == "raise":
        name = next(name for name, gaps in by_column.items() if gaps.any())
        raise ValueError(
            f"{name!r} is missing in row {row_name(index, int(by_column[name].argmax()))}, and "
            f"{mask.sum()} rows are incomplete. Use missing='drop' to leave them out."
        )
    if mask.all():
        counts = ", ".join(
            f"{name!r} lacks {gaps.sum()}" for name, gaps in by_column.items() if gaps.any()
        )
        raise ValueError(f"No complete row is left of {len(index)}: {counts or '`data` is empty'}.")
    return mask


def select(
    columns: Mapping[str, pd.Series],
    index: pd.Index,
    kept: np.ndarray,
    scope: Scope,
    unbounded: Collection[str] = (),
) -> Table:
    """unbounded: the columns that may be infinite."""
    rows = slice(None) if len(kept) == len(index) else kept
    own = {name: in_rows(each, rows) for name, each in columns.items()}
    frame = pd.DataFrame(own, pd.RangeIndex(len(kept)), copy=False)
    table = Table(frame, index[rows], scope, columns, kept=kept)
    for name, column in own.items():
        if column.dtype.kind == "f" and name not in unbounded:
            table.require_finite(name, column.to_numpy())
    return table
