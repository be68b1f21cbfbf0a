"""Columns of text as numbers, dates or labels. What could be read two ways is refused."""

import re
import warnings
from collections.abc import Iterable

import numpy as np
import pandas as pd

_MISSING = {"", ".", "na", "n/a", "#n/a", "nan", "null", "<na>"}
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|[-+]?[iI]nf(?:inity)?"
_WHOLE = r"(?:0|-?[1-9]\d*)"
_GROUPED = r"[-+]?[1-9]\d{{0,2}}(?:{group}\d{{3}})+(?:{decimal}\d*)?"
_EITHER_WAY = r"[-+]?[1-9]\d{0,2}[.,]\d{3}"
_DECORATED = r"[-+(<>~=\"'$€£¥ ]*\d[\d.,'’\s]*[-%)\"$€£¥ ]*"  # noqa: RUF001
_ZONE = r" ?(?:Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)"
_ISO_DATE = rf"\d{{4}}[-/]\d\d[-/]\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?(?:{_ZONE})?)?"
_MONTH = "(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_OTHER_DATE = rf"\d{{1,4}}(?:[-/.]\d{{1,2}}[-/.]|[- ]{_MONTH}[- ])\d{{1,4}}(?:[T ].*)?"


def present(column: pd.Series) -> pd.Series:
    return column[~column.str.lower().isin(_MISSING)].str.replace("\u2212", "-")


def decimal_mark(columns: Iterable[pd.Series], separator: str) -> str | None:
    """The one that the file's numbers show, or None if each could be read both ways."""
    cells = pd.concat([pd.Series([], dtype=object), *columns])
    cells = cells[cells.str.fullmatch(r"[-+]?[\d.,]*[.,]\d+(?:[eE][-+]?\d+)?").astype(bool)]
    is_plain = cells.str.count(r"[.,]") == 1
    is_mixed = cells.str.contains(",", regex=False) & cells.str.contains(".", regex=False)
    telling = cells[(is_plain & ~cells.str.fullmatch(_EITHER_WAY).astype(bool)) | is_mixed]
    marks = telling.str.extract(r"([.,])[^.,]*$")[0].value_counts()
    if len(marks):
        return str(marks.index[0])
    if not cells.str.contains(",", regex=False).any():
        return "."
    return "," if separator == ";" else None


def _numbers(cells: pd.Series, decimal: str | None) -> pd.Series:
    """In Python's spelling, and None where a cell is no number."""
    if decimal is not None:
        group = "[.'\u2019\u00a0\u202f ]" if decimal == "," else "[,'\u2019\u00a0\u202f ]"
        is_grouped = cells.str.fullmatch(_GROUPED.format(group=group, decimal=re.escape(decimal)))
        cells = cells.mask(is_grouped, cells.str.replace(group, "", regex=True))
    if decimal == ",":
        cells = cells.str.translate(str.maketrans(",.", ".,"))
    return cells.where(cells.str.fullmatch(_NUMBER), None)


def _refuse(name: str, cells: pd.Series, problem: str) -> ValueError:
    return ValueError(
        f"Column {name!r} holds {cells.iloc[0]!r} in line {cells.index[0]}, {problem} If the "
        f"column is a set of labels, say --factor {name!r}."
    )


def _as_numbers(numbers: pd.Series) -> pd.Series:
    if not numbers.str.fullmatch(r"[-+]?\d+").all():
        return numbers.astype(float)
    is_label = numbers.str.len().max() > 18  # too long for any number type to keep
    return numbers if is_label else numbers.astype(np.int64).astype("Int64")


def _dates(name: str, cells: pd.Series, in_zones: bool | None) -> pd.Series:
    """Daily readings keep their time on the clock, and others are instants."""
    parts = cells.str.replace("/", "-").str.extract(rf"(.{{10}}(?:.\d\d:[\d:.]+)?)({_ZONE})?")
    local = pd.to_datetime(parts[0], format="ISO8601", errors="coerce")
    if local.isna().any():
        raise _refuse(name, cells[local.isna()], "which is no date.")
    if (zones := parts[1]).isna().all():
        return local
    if zones.isna().any():
        raise _refuse(name, cells[zones.isna()], "with no time zone, where others have one.")
    if not ((local != local.dt.normalize()).any() if in_zones is None else in_zones):
        return local
    zoned = parts[0] + zones.str.strip().replace(["UTC", "GMT"], "Z")
    instants = pd.to_datetime(zoned, format="ISO8601", utc=True)
    has_one_offset = (local - instants.dt.tz_localize(None)).nunique() == 1
    return instants.dt.tz_convert(pd.Timestamp(zoned.iloc[0]).tz) if has_one_offset else instants


def _groups(name: str, cells: pd.Series) -> pd.Series:
    """Text, unless all are whole numbers that are written in one way."""
    for whole in (_WHOLE, _WHOLE + r"\.0"):
        if cells.str.fullmatch(whole).all():
            return _as_numbers(cells.str.removesuffix(".0"))
    is_stored = cells.str.fullmatch(r"-?\d\.\d{17}e[-+]\d+").astype(bool)  # a workbook's number
    cells = cells.mask(is_stored, cells[is_stored].map(lambda each: repr(float(each))))
    stray = cells[~cells.str.fullmatch(r"[-+]?[\d.,]+").astype(bool)]
    if 0 < len(stray) <= len(cells) / 2:
        warnings.warn(
            f"Column {name!r} holds {stray.iloc[0]!r} in line {stray.index[0]}, among numbers. It "
            "is read as the label of a group.",
            stacklevel=2,
        )
    return _labels(name, cells)


def typed(
    name: str, column: pd.Series, decimal: str | None, role: str, in_zones: bool | None = None
) -> pd.Series:
    """role: "text", "group", "coded" for a column within C(), or "" for any other.

    in_zones: whether times with zones are instants, if that is settled already.
    """
    found = cells = present(column)
    if role == "group" and len(cells):
        found = _groups(name, cells)
    elif role != "text" and len(cells):
        found = _inferred(name, cells, decimal, in_zones)
        if role == "coded" and found.dtype.kind in "if" and found.nunique() < cells.nunique():
            found = _labels(name, cells)
    return found.reindex(column.index)


def _inferred(name: str, cells: pd.Series, decimal: str | None, in_zones: bool | None) -> pd.Series:
    numbers = _numbers(cells, decimal)
    if numbers.notna().all():
        if decimal == "," and cells.str.fullmatch(r"[-+]?\d{1,3}\.\d{3}").all():
            raise _refuse(name, cells, "with a point where other columns have a decimal comma.")
        return _as_numbers(numbers)
    if cells.str.lower().isin(["true", "false"]).all():
        return (cells.str.lower() == "true").astype("boolean")
    if cells.str.fullmatch(_ISO_DATE).all():
        return _dates(name, cells, in_zones)
    if cells.str.fullmatch(_OTHER_DATE).mean() > 0.5:
        stray = cells[~cells.str.fullmatch(_ISO_DATE)]
        is_numeric = re.fullmatch(r"[-/.\d]+(?:[T ][\d:.]+)?", stray.iloc[0])
        problem = "whose day and month are ambiguous" if is_numeric else "which is no ISO date"
        raise _refuse(name, stray, f"{problem}. Write dates like 2024-12-31.")
    if (numbers.notna() | cells.str.fullmatch(_DECORATED)).mean() >= 0.5:
        stray = cells[numbers.isna()]
        if re.fullmatch(r"[-+]?[\d.,]+", stray.iloc[0]):
            raise _refuse(name, stray, "whose decimal mark is in doubt. Name it with --decimal.")
        raise _refuse(name, stray, "among numbers. Correct it, or write NA for a missing value.")
    return _labels(name, cells)


def _labels(name: str, cells: pd.Series) -> pd.Series:
    levels = cells.drop_duplicates().str.normalize("NFC").drop_duplicates()
    keys = levels.str.normalize("NFKC").str.casefold().str.rstrip(".")
    is_number = levels.str.fullmatch(_NUMBER).astype(bool) & (levels.str.len() < 16)
    keys = keys.mask(is_number, levels[is_number].map(lambda each: repr(float(each))))
    for key in keys[keys.duplicated()].iloc[:1]:
        listed = " and ".join(map(repr, levels[keys == key]))
        warnings.warn(f"Column {name!r} has {listed} as different levels.", stacklevel=2)
    return cells
