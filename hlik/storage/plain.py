"""Python, NumPy, pandas and SciPy data as JSON beside numeric arrays, and back.

Anything but a JSON scalar or a list is an object with one key, which names its kind.
"""

import datetime
from collections.abc import Callable, Mapping
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse


class Encoder:
    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []

    def __call__(self, value: Any) -> Any:
        if isinstance(value, np.generic) and value.dtype.kind not in "mM":
            value = value.item()
        if value is None or value is pd.NA or value is pd.NaT:
            return None
        if isinstance(value, bool | int | str) or (isinstance(value, float) and np.isfinite(value)):
            return value
        if isinstance(value, list):
            return [self(each) for each in value]
        if isinstance(value, np.ndarray) and value.dtype.kind in "biufmM":
            self.arrays.append(value)
            return {"array": len(self.arrays) - 1}
        kind, *parts = _parts(value)
        return {kind: self(parts)}


def _column(values: Any) -> Any:
    """The values of a Series or an Index."""
    if isinstance(values.dtype, pd.DatetimeTZDtype | pd.CategoricalDtype):
        return values.array
    if isinstance(values.dtype, np.dtype):
        return values.to_numpy()
    if values.dtype.kind == "f":
        return values.to_numpy(dtype=float, na_value=np.nan)
    return values.to_numpy(dtype=object, na_value=None)


def _parts(value: Any) -> list[Any]:
    match value:
        case float():
            return ["float", repr(value)]
        case tuple() | range() | set() | frozenset():
            return ["tuple", *value]
        case Mapping():
            return ["dict", list(value), list(value.values())]
        case np.ndarray():
            codes, labels = pd.factorize(value.ravel().astype(object))
            return ["objects", codes.reshape(value.shape), list(labels)]
        case pd.DataFrame():
            return ["frame", value.index, value.columns, [_column(e) for _, e in value.items()]]
        case pd.Series():
            return ["series", _column(value), value.index, value.name]
        case pd.RangeIndex():
            return ["range", value.start, value.stop, value.step, value.name]
        case pd.MultiIndex():
            return ["levels", [value.get_level_values(k) for k in range(value.nlevels)]]
        case pd.Index():
            return ["index", _column(value), value.name]
        case pd.Categorical():
            return ["categorical", value.codes, value.categories, value.ordered]
        case pd.arrays.DatetimeArray():
            return ["zoned", np.asarray(value.tz_convert(None)), str(value.tz)]
        case datetime.datetime() | np.datetime64():
            return ["time", pd.Timestamp(value).isoformat()]
        case datetime.date():
            return ["date", value.isoformat()]
        case datetime.timedelta() | np.timedelta64():
            return ["duration", pd.Timedelta(value).isoformat()]
        case pd.Period():
            return ["period", value.ordinal, value.freqstr]
        case pd.Interval():
            return ["interval", value.left, value.right, value.closed]
        case Decimal():
            return ["decimal", str(value)]
    if sparse.issparse(value):
        entries = sparse.coo_array(value)
        return ["sparse", entries.data, entries.row, entries.col, entries.shape]
    if hasattr(value, "__array__") and hasattr(value, "dtype"):
        return ["same", np.asarray(value)]
    raise TypeError(
        f"A saved fit holds plain data, and cannot hold a {type(value).__name__}. Convert it to "
        "numbers, text or a pandas object."
    )


def _objects(codes: np.ndarray, labels: list[Any]) -> np.ndarray:
    return np.fromiter([*labels, None], object, len(labels) + 1)[codes]


def _frame(index: pd.Index, labels: pd.Index, columns: list[Any]) -> pd.DataFrame:
    frame = pd.DataFrame(dict(enumerate(columns)), pd.RangeIndex(len(index)))
    frame.index, frame.columns = index, labels
    return frame


_READERS: dict[str, Callable[..., Any]] = {
    "float": float,
    "tuple": lambda *items: items,
    "dict": lambda keys, values: dict(zip(keys, values, strict=True)),
    "objects": _objects,
    "frame": _frame,
    "series": lambda values, index, name: pd.Series(values, index, name=name),
    "range": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "levels": pd.MultiIndex.from_arrays,
    "index": lambda values, name: pd.Index(values, name=name, tupleize_cols=False).infer_objects(),
    "categorical": pd.Categorical.from_codes,
    "zoned": lambda utc, zone: pd.DatetimeIndex(utc, tz="UTC").tz_convert(zone).array,
    "time": pd.Timestamp,
    "date": datetime.date.fromisoformat,
    "duration": pd.Timedelta,
    "period": lambda ordinal, unit: pd.Period(ordinal=ordinal, freq=unit),
    "interval": pd.Interval,
    "decimal": Decimal,
    "sparse": lambda data, i, j, shape: sparse.coo_array((data, (i, j)), shape).tocsr(),
    "same": lambda value: value,
}


def decoded(node: Any, array: Callable[[int], np.ndarray]) -> Any:
    if isinstance(node, list):
        return [decoded(each, array) for each in node]
    if not isinstance(node, dict):
        return node
    [(kind, parts)] = node.items()
    return array(parts) if kind == "array" else _READERS[kind](*decoded(parts, array))
