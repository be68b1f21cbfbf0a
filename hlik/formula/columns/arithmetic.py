"""Arithmetic as a statistician means it: booleans count, and whole numbers never overflow."""

import datetime
import math
import operator
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues

from hlik.limits import is_limited, spend

_FITS = 2.0**62
_FOR_AN_OBJECT = 50  # what one of Python's costs in time, in NumPy's numbers


def bare(value: Any) -> Any:
    """Without formulaic's wrapper, through which NumPy misreads an array of text."""
    return value.__wrapped__ if isinstance(value, FactorValues) else value


def kind_of(value: Any) -> str:
    """NumPy's letter, with "i" for whole numbers of any length and "" for what is no data."""
    if isinstance(value, bool | int | float):
        return "b" if isinstance(value, bool) else "i" if isinstance(value, int) else "f"
    if isinstance(value, datetime.date | datetime.timedelta):
        return "M" if isinstance(value, datetime.date) else "m"
    if not isinstance(getattr(getattr(value, "dtype", None), "kind", None), str):
        return ""
    is_long = value.dtype == object and pd.api.types.infer_dtype(value) == "integer"
    return "i" if is_long or value.dtype.kind == "u" else value.dtype.kind


def is_number(value: Any) -> bool:
    return kind_of(value) in ("b", "i", "f")


def real(value: Any) -> Any:
    """Numbers in float64, and anything else as it is."""
    if not is_number(value):
        return value
    if not np.ndim(value):
        return np.float64(value)
    if not isinstance(value, pd.Series | np.ndarray):  # JAX would stay in float32
        return np.asarray(value, dtype=float)
    return value if value.dtype == np.float64 else value.astype(float)


def in_numpy_range(value: Any) -> Any:
    """Whole numbers that no NumPy type holds, as floats."""
    return real(value) if kind_of(value) == "i" and np.asarray(value).dtype == object else value


def shape_of(value: Any) -> tuple[int, ...]:
    shape = getattr(value, "shape", ())
    return shape if isinstance(shape, tuple) else ()


def _is_listed(value: Any) -> bool:
    return isinstance(value, list | tuple)


def _size(value: Any) -> float:
    """Roughly how many numbers a copy of it would hold."""
    if isinstance(value, str | bytes):
        return 1 + len(value) / 2
    if isinstance(value, Mapping | list | tuple | set):
        parts = value.values() if isinstance(value, Mapping) else value
        return 1 + _FOR_AN_OBJECT * len(value) + sum(map(_size, parts))
    return math.prod(shape_of(value))


def _entry_size(value: Any) -> float:
    if isinstance(value, str | bytes):
        return _size(value)
    if _is_listed(value):
        return max(map(_entry_size, value), default=1)
    if kind_of(value) in ("O", "S", "U"):
        return max(map(_size, pd.unique(np.asarray(value, dtype=object).ravel())), default=1)
    return 1


def charge(values: list[Any], times: float = 1) -> None:
    """Spend what an operation on these could build, by broadcasting or by joining texts."""
    if is_limited():
        spend(size := sum(map(_size, values)), "an expression")
        with suppress(ValueError):  # they do not broadcast
            shapes = (shape_of(np.asarray(e, object) if _is_listed(e) else e) for e in values)
            size = max(size, math.prod(np.broadcast_shapes(*shapes)))
        spend(size * max(map(_entry_size, values), default=1) * times, "an expression")


def _whole(value: Any, dtype: Any) -> Any:
    if not np.ndim(value):
        return int(value)
    return value.astype(np.int64 if kind_of(value) == "b" else dtype)


def _of_whole_numbers(function: Callable[..., Any], left: Any, right: Any) -> Any:
    """Exact, and so still good as labels. Floats show how much room that takes."""
    rough = function(*(sides := (real(left), real(right))))
    if not np.ndim(rough) and np.isinf(rough):
        raise OverflowError("a number in it is infinite")
    is_real_power = function is operator.pow and np.any((sides[1] < 0) | (sides[1] > 1024))
    if is_real_power or not np.all(np.isfinite(rough)):
        return rough

    def fits(*values: Any) -> bool:
        return all(np.all(np.abs(each) < _FITS) for each in values)

    if fits(rough, *sides):
        return function(_whole(left, np.int64), _whole(right, np.int64))
    spend(_FOR_AN_OBJECT * np.size(rough), "an expression")
    exact = function(_whole(left, object), _whole(right, object))
    return _whole(exact, np.int64) if fits(rough) else exact


def _growth(function: Callable[..., Any], left: Any, right: Any) -> float:
    """A text or a list repeats under `*`, and `%` pads a text to any length."""
    others = [each for each in (left, right) if kind_of(each) not in tuple("bifmM")]
    if not others or function is operator.add or not is_limited():
        return 1
    counts = [each for each in (left, right) if kind_of(each) == "i" and not shape_of(each)]
    if function is operator.mul and counts:
        return abs(float(counts[0]))
    if all(_is_listed(each) and np.asarray(each).dtype.kind in "bif" for each in others):
        return 1
    raise TypeError("it does arithmetic on what is no number")


def calculate(function: Callable[..., Any], left: Any, right: Any) -> Any:
    """`function` is one of Python's arithmetic operators."""
    charge([left, right], _growth(function, left, right))
    kinds = {kind_of(left), kind_of(right)}
    if kinds <= {"b", "i"} and function is not operator.truediv:
        return _of_whole_numbers(function, left, right)
    if kinds <= {"b", "i", "f"}:
        return function(real(left), real(right))
    return function(left, right)
