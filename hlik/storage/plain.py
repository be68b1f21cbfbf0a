"""Python, NumPy, pandas and SciPy data as JSON beside numeric arrays, and back.

Anything but a JSON scalar or a list is an object with one key, which names its kind.
"""

import datetime
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from decimal import Decimal
from typing import Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
import pandas as pd
from scipy import sparse

from hlik.limits import spend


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
    if values.dtype.kind == "M" and not isinstance(values.dtype, np.dtype):
        return _column(pd.DatetimeIndex(values.to_numpy(dtype=object, na_value=None)))
    if isinstance(values.dtype, np.dtype):
        return values.to_numpy()
    if values.dtype.kind == "f":
        return values.to_numpy(dtype=float, na_value=np.nan)
    return values.to_numpy(dtype=object, na_value=None)


def _zone(name: str) -> datetime.tzinfo:
    """From any library's text for a zone. No path in it is opened; UTC stands for the unknown."""
    if found := re.fullmatch(r"UTC([-+]\d\d:\d\d(?::\d\d)?)", name):
        return datetime.time.fromisoformat("00:00" + found[1]).tzinfo or datetime.UTC
    if found := re.fullmatch(r"(pytz.FixedOffset\(|tzoffset\(.*, )(-?\d+)\)", name):
        seconds = int(found[2]) * (60 if found[1].startswith("pytz") else 1)
        return datetime.timezone(datetime.timedelta(seconds=seconds))
    key = re.sub(r"^tzfile\('(?:.*zoneinfo[^/]*/)?(.*)'\)$", r"\1", name[:500])
    with suppress(ValueError, OSError, ZoneInfoNotFoundError):
        return datetime.UTC if key == "UTC" else ZoneInfo(key)
    return datetime.UTC


def _zone_name(times: Any) -> str:
    """A name under which these instants keep their time on the clock, if there is one."""
    clock = times.tz_localize(None)
    offsets = (clock - times.tz_convert(None)).dropna()[:1]
    for zone in [_zone(str(times.tz)), *map(datetime.timezone, offsets)]:
        if times.tz_convert(zone).tz_localize(None).equals(clock):
            return str(zone)
    return "UTC"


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
            return ["zoned", np.asarray(value.tz_convert(None)), _zone_name(value)]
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
    lengths = np.array([*(len(each) if isinstance(each, str) else 0 for each in labels), 0])
    spend(lengths[codes].sum() / 8, "its text")  # pandas copies a label into each row
    return np.fromiter([*labels, None], object, len(labels) + 1)[codes]


def _of_rows(values: Any, index: pd.Index) -> Any:
    """pandas would repeat a single value in every row."""
    if not hasattr(values, "dtype") or values.shape != (len(index),):
        raise ValueError("a column does not match its index")
    return values


def _range(start: int, stop: int, step: int, name: Any) -> pd.RangeIndex:
    spend(len(range(start, stop, step)), "an index")
    return pd.RangeIndex(start, stop, step, name=name)


def _decimal(text: str) -> Decimal:
    number = Decimal(text)
    if abs(number.adjusted()) > 1000:  # as a whole number it has that many digits
        raise ValueError("a decimal is out of range")
    return number


def _sparse(data: np.ndarray, i: np.ndarray, j: np.ndarray, shape: tuple[int, int]) -> Any:
    spend(10 * max(shape), "a sparse matrix")
    return sparse.coo_array((data, (i, j)), shape).tocsr()


def _frame(index: pd.Index, labels: pd.Index, columns: list[Any]) -> pd.DataFrame:
    spend(1000 * len(columns), "its columns")
    columns = [_of_rows(each, index) for each in columns]
    frame = pd.DataFrame(dict(enumerate(columns)), pd.RangeIndex(len(index)))
    frame.index, frame.columns = index, labels
    return frame


_READERS: dict[str, Callable[..., Any]] = {
    "float": float,
    "tuple": lambda *items: items,
    "dict": lambda keys, values: dict(zip(keys, values, strict=True)),
    "objects": _objects,
    "frame": _frame,
    "series": lambda values, index, name: pd.Series(_of_rows(values, index), index, name=name),
    "range": _range,
    "levels": pd.MultiIndex.from_arrays,
    "index": lambda values, name: pd.Index(values, name=name, tupleize_cols=False).infer_objects(),
    "categorical": pd.Categorical.from_codes,
    "zoned": lambda utc, zone: pd.DatetimeIndex(utc, tz="UTC").tz_convert(_zone(zone)).array,
    "time": pd.Timestamp,
    "date": datetime.date.fromisoformat,
    "duration": pd.Timedelta,
    "period": lambda ordinal, unit: pd.Period(ordinal=ordinal, freq=unit),
    "interval": pd.Interval,
    "decimal": _decimal,
    "sparse": _sparse,
    "same": lambda value: value,
}


def decoded(node: Any, array: Callable[[int], np.ndarray]) -> Any:
    if isinstance(node, list):
        return [decoded(each, array) for each in node]
    if not isinstance(node, dict):
        return node
    [(kind, parts)] = node.items()
    spend(200, "its objects")
    return array(parts) if kind == "array" else _READERS[kind](*decoded(parts, array))
