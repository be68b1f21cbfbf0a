"""The user's data, of whatever library and types, as plain pandas columns."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from hlik.labels import EXACT_IN_FLOATS, composed, plain


def as_frame(data: Any) -> pd.DataFrame:
    """A pandas frame that is only ever read."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, Mapping):
        try:
            return pd.DataFrame({name: _exact(each) for name, each in data.items()})
        except ValueError as error:
            shapes = ", ".join(f"{name!r} is {np.shape(each)}" for name, each in data.items())
            raise ValueError(f"`data` must hold columns of one length, but {shapes}.") from error
    if hasattr(data, "to_dict") and hasattr(data, "columns"):  # Polars, with or without Arrow
        return pd.DataFrame({name: _from_polars(data[name]) for name in data.columns})
    raise TypeError(
        f"`data` must be a pandas or Polars frame or a dict of columns, not {type(data).__name__}."
    )


def _exact(values: Any) -> Any:
    """A gap would turn a list of whole numbers into floats, which merge long ones."""
    if isinstance(values, list | tuple) and any(
        isinstance(each, Integral) and abs(int(each)) > EXACT_IN_FLOATS for each in values
    ):
        return np.array(values, dtype=object)
    return values


def _from_polars(column: Any) -> Any:
    order = getattr(column.dtype, "categories", None)
    if order is not None and hasattr(order, "to_list"):
        return pd.Categorical(column.to_list(), order.to_list())
    if zone := getattr(column.dtype, "time_zone", None):
        return pd.DatetimeIndex(column.to_numpy(), tz="UTC").tz_convert(zone)
    is_whole = column.dtype.is_integer()
    if is_whole and max(column.max() or 0, -(column.min() or 0)) > EXACT_IN_FLOATS:
        return _exact(column.to_list())
    return (column.cast(int) if is_whole else column).to_numpy()


def plain_column(column: pd.Series) -> pd.Series:
    """Without missing values, every column fits a NumPy type or a categorical."""
    column = composed(column)
    if isinstance(column.dtype, pd.CategoricalDtype):
        is_used = np.bincount(column.array.codes + 1, minlength=len(column.dtype.categories) + 1)
        return column if is_used[1:].all() else column.cat.remove_unused_categories()
    if column.dtype in (np.float64, np.int64):
        return column
    if column.dtype == object:
        column = column.infer_objects()
    if column.dtype.kind == "u" and (column > np.iinfo(np.int64).max).any():
        return column.astype(np.uint64)
    if isinstance(column.dtype, pd.ArrowDtype) or hasattr(column.dtype, "numpy_dtype"):
        column = pd.Series(column.to_numpy(), name=column.name)
    if types.is_numeric_dtype(column) or column.dtype.kind in "mM":
        return column.astype(
            {"f": float, "i": np.int64, "u": np.int64}.get(column.dtype.kind, column.dtype)
        )
    kind = types.infer_dtype(column)
    if kind == "decimal":
        exact = column.astype(object).map(plain)
        is_long = types.infer_dtype(exact) == "integer" and (exact.abs() > EXACT_IN_FLOATS).any()
        return exact if is_long else column.astype(float)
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
