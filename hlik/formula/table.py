"""The user's data as plain columns, with one mask of missing rows for the whole model."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from hlik.errors import row_name, unknown_name


def as_frame(data: Any) -> pd.DataFrame:
    """A pandas frame that is only ever read."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, Mapping):
        try:
            return pd.DataFrame(dict(data))
        except ValueError as error:
            shapes = ", ".join(f"{name!r} is {np.shape(each)}" for name, each in data.items())
            raise ValueError(f"`data` must hold columns of one length, but {shapes}.") from error
    if hasattr(data, "to_dict") and hasattr(data, "columns"):  # Polars, with or without Arrow
        return pd.DataFrame({name: _from_polars(data[name]) for name in data.columns})
    raise TypeError(
        f"`data` must be a pandas or Polars frame or a dict of columns, not {type(data).__name__}."
    )


def _from_polars(column: Any) -> Any:
    order = getattr(column.dtype, "categories", None)
    if order is not None and hasattr(order, "to_list"):
        return pd.Categorical(column.to_list(), order.to_list())
    return column.to_numpy()


def _plain(column: pd.Series) -> pd.Series:
    """Without missing values, every column fits a NumPy type or a categorical."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    if column.dtype == object:
        column = column.infer_objects()
    if isinstance(column.dtype, pd.ArrowDtype) or hasattr(column.dtype, "numpy_dtype"):
        column = pd.Series(column.to_numpy(), name=column.name)
    if types.is_numeric_dtype(column) or column.dtype.kind in "mM":
        return column.astype(
            {"f": float, "i": np.int64, "u": np.int64}.get(column.dtype.kind, column.dtype)
        )
    kind = types.infer_dtype(column)
    if kind == "decimal":
        return column.astype(float)
    if kind == "date":
        return pd.to_datetime(column)
    if kind.startswith("mixed"):
        text = column[column.map(lambda value: isinstance(value, str))]
        example = f", such as {text.iloc[0]!r}" if len(text) else ""
        raise ValueError(
            f"Column {column.name!r} mixes numbers with other values{example}. Convert it with "
            "pandas.to_numeric, or with .astype(str) if it is a factor."
        )
    return column.astype(object)


@dataclass(frozen=True)
class Table:
    """Complete rows of the columns that a model uses. `labels` names each row in messages."""

    columns: pd.DataFrame
    labels: pd.Index
    context: Mapping[str, Any]
    given: Mapping[str, pd.Series] = field(default_factory=dict)  # before any row was left out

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

    def known_levels(self, column: pd.Series) -> pd.Index:
        column = self.given.get(str(column.name), column)
        if isinstance(column.dtype, pd.CategoricalDtype):
            return column.cat.categories
        whole = _plain(column.dropna())
        return pd.Index(np.asarray(pd.factorize(whole, sort=True)[1]))

    def groups(self, factors: tuple[str, ...]) -> tuple[np.ndarray, pd.Index]:
        """Each row's level of the factors' interaction, and the sorted labels of those levels."""
        codes, labels = pd.factorize(self.columns[factors[0]], sort=True)
        levels = pd.Index(np.asarray(labels))
        for factor in factors[1:]:
            inner, labels = pd.factorize(self.columns[factor], sort=True)
            codes, pairs = pd.factorize(codes * len(labels) + inner, sort=True)
            outer, inner = np.divmod(pairs, len(labels))
            levels = (
                levels.astype(str)[outer] + ":" + pd.Index(np.asarray(labels)).astype(str)[inner]
            )
        return codes, levels.rename(":".join(factors))

    def by_level(self, codes: np.ndarray, levels: pd.Index, needed: Iterable[str]) -> "Table":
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
        return replace(
            self, columns=self.columns[names].iloc[first].reset_index(drop=True), labels=levels
        )


def column_of(frame: pd.DataFrame, name: str) -> pd.Series:
    if name not in frame.columns:
        raise unknown_name("column", name, frame.columns)
    if isinstance(column := frame[name], pd.DataFrame):
        raise ValueError(f"`data` has {column.shape[1]} columns named {name!r}.")
    return column


def weights_of(frame: pd.DataFrame, given: Any, option: str, zero_allowed: bool) -> np.ndarray:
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
        if name in frame.columns or name not in context:
            columns[name] = column_of(frame, name)
        elif getattr(context[name], "shape", None) == (len(frame),):
            columns[name] = pd.Series(context[name], name=name)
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
    columns: Mapping[str, pd.Series], index: pd.Index, kept: np.ndarray, context: Mapping[str, Any]
) -> Table:
    rows = slice(None) if len(kept) == len(index) else kept
    plain = {name: _plain(c.iloc[rows].reset_index(drop=True)) for name, c in columns.items()}
    table = Table(
        pd.DataFrame(plain, pd.RangeIndex(len(kept)), copy=False), index[rows], context, columns
    )
    for name, column in plain.items():
        if column.dtype.kind == "f":
            table.require_finite(name, column.to_numpy())
    return table
