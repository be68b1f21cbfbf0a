"""Labels matched by value, whatever their types. No match merges two labels."""

import datetime
import re
import unicodedata
from collections import defaultdict
from contextlib import suppress
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from hlik.limits import spend

EXACT_IN_FLOATS = 2**53
_WHOLE = re.compile(r"([-+]?\d{1,300})(\.0*)?")
_REAL = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


def plain(label: Any) -> Any:
    """As Python's own type, in which equal values are equal keys."""
    if isinstance(label, str):
        return unicodedata.normalize("NFC", str(label))
    if isinstance(label, datetime.date | np.datetime64):
        return pd.Timestamp(label)
    if isinstance(label, np.timedelta64):
        return pd.Timedelta(label)
    if isinstance(label, Decimal):
        return _meant(str(label))
    return label.item() if isinstance(label, np.generic) else label


def composed(column: Any) -> Any:
    """A Series or an Index with its text in Unicode's composed form, in which alike is equal."""
    if column.dtype.kind not in "OU" or column.ndim > 1 or getattr(column, "nlevels", 1) > 1:
        return column
    is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
    try:
        labels = column.dtype.categories if is_categorical else pd.unique(column)
    except TypeError:  # cells such as lists are no labels
        return column
    texts = [each for each in np.asarray(labels, dtype=object) if isinstance(each, str)]
    if unicodedata.is_normalized("NFC", "\n".join(texts)):
        return column
    codes = column.array.codes if is_categorical else pd.factorize(column, use_na_sentinel=False)[0]
    merged, levels = pd.factorize(pd.Index([plain(e) if isinstance(e, str) else e for e in labels]))
    values = pd.Categorical.from_codes(
        np.append(merged, -1)[codes], levels, is_categorical and column.dtype.ordered
    )
    values = values if is_categorical else np.asarray(values, dtype=object)
    if isinstance(column, pd.Index):
        return pd.Index(values, name=column.name)
    return pd.Series(values, column.index, values.dtype, column.name)


def _meant(text: str) -> Any:
    """The number, truth value or time that a text spells, or else the text."""
    bare = text.strip()
    if whole := _WHOLE.fullmatch(bare):
        return int(whole[1])
    if len(bare) < 100 and _REAL.fullmatch(bare):
        return float(bare)
    if re.match(r"\d{4}-\d\d-\d\d", bare):
        with suppress(ValueError):
            return pd.Timestamp(datetime.datetime.fromisoformat(bare))
    return {"true": True, "false": False}.get(bare.lower(), text)


def in_zone(times: pd.DatetimeIndex, zone: Any) -> pd.DatetimeIndex:
    """Where only one side has a zone, times are those on the clock."""
    return times.tz_localize(zone) if None in (times.tz, zone) else times.tz_convert(zone)


def _single(value: Any) -> float | None:
    """A fraction as float32 would store it."""
    is_fraction = isinstance(value, float) and abs(value) < 2**24 and not value.is_integer()
    return float(np.float32(value)) if is_fraction else None


class _Known:
    def __init__(self, labels: pd.Index) -> None:
        self._labels, self._zone = list(map(plain, labels)), getattr(labels, "tz", None)
        self._exact = {label: k for k, label in enumerate(self._labels)}
        self._by_value: dict[Any, list[int]] = defaultdict(list)
        self._by_single: dict[Any, list[int]] = defaultdict(list)
        self._by_text: dict[str, int] = {}
        for k, label in enumerate(self._labels):
            value = _meant(label) if isinstance(label, str) else label
            self._by_value[value].append(k)
            self._by_single[_single(value)].append(k)
            self._by_text[str(label)] = k
        self._has_long = any(
            isinstance(value, int) and abs(value) > EXACT_IN_FLOATS for value in self._by_value
        )

    def _alike(self, value: Any) -> list[int]:
        if isinstance(value, pd.Timestamp):
            value = in_zone(pd.DatetimeIndex([value]), self._zone)[0]
        if value in self._by_value or (single := _single(value)) is None:
            return self._by_value.get(value, [])
        # One of the two may have passed through float32.
        return (self._by_single if single == value else self._by_value).get(single, [])

    def position(self, label: Any, name: Any) -> int:
        if self._has_long and isinstance(label, float) and abs(label) >= EXACT_IN_FLOATS:
            raise ValueError(
                f"The label {label:.0f} of {name!r} is a float, which is too coarse to tell such "
                "long numbers apart. Give the column as integers or as text."
            )
        if label in self._exact:
            return self._exact[label]
        if isinstance(label, str):  # two texts are one label only if they are the same text
            alike = self._alike(_meant(label))
            alike = [k for k in alike if not isinstance(self._labels[k], str)]
        else:
            alike = self._alike(label)
        if len(alike) > 1:
            listed = " or ".join(repr(self._labels[k]) for k in alike[:3])
            raise ValueError(
                f"The label {label!r} of {name!r} could mean {listed}. Give it as it is there."
            )
        return alike[0] if alike else self._by_text.get(str(label), -1)


def _kind(labels: pd.Index) -> Any:
    """Labels of one such kind match as they are."""
    kind = labels.inferred_type
    return (kind, labels.dtype.kind) if kind in ("string", "integer") else None


def _of_several(known: pd.Index, given: pd.Index) -> np.ndarray:
    if known.nlevels != given.nlevels:
        return positions(joined(known), joined(given))
    sides = zip(known.levels, given.levels, given.codes, strict=True)
    codes = [positions(own, other)[places] for own, other, places in sides]
    whole = [np.asarray(each, dtype=int) for each in known.codes]
    return pd.MultiIndex.from_arrays(whole).get_indexer(pd.MultiIndex.from_arrays(codes))


def positions(known: pd.Index, given: Any) -> np.ndarray:
    """Where each label of a Series or an Index stands among distinct known ones; -1 for none."""
    if known.nlevels > 1 or getattr(given, "nlevels", 1) > 1:
        return _of_several(known, given)
    codes, distinct = pd.factorize(given)
    if isinstance(distinct, pd.CategoricalIndex):
        distinct = distinct.categories[distinct.codes]
    if _kind(known) is not None and _kind(known) == _kind(distinct):
        found = known.get_indexer(distinct)
        if (found < 0).any() and (alike := composed(known)).is_unique:
            found = alike.get_indexer(composed(distinct))
    else:
        table = _Known(known)
        found = [table.position(plain(each), given.name) for each in distinct]
    return np.append(found, -1).astype(int)[codes]


def in_order(labels: pd.Index) -> np.ndarray:
    """An order that depends neither on the labels' type nor on that of their categories."""
    return np.argsort([str(_meant(str(each))) for each in labels], kind="stable")


def joined(levels: pd.Index) -> pd.Index:
    """The levels of an interaction as they are shown, such as `a:1`."""
    if levels.nlevels == 1:
        return levels
    parts = [level.astype(str) for level in levels.levels]
    sides = list(zip(parts, levels.codes, strict=True))
    spend(sum(part.str.len().to_numpy()[codes].sum() for part, codes in sides) / 4, "its levels")
    shown, *others = (part[codes] for part, codes in sides)
    for other in others:
        shown = shown + ":" + other
    return shown.rename(":".join(levels.names))
