"""A file's rows as text, with the header found among them."""

import codecs
import csv
import datetime
import io
import re
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

Rows = list[tuple[int, list[str]]]  # each with its line in the file
Wanted = Callable[[str], bool]  # whether the model uses a column of this name

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_SEPARATORS = "\t;|, "
_HEADER_WITHIN = 60  # rows


@dataclass(frozen=True)
class Cells:
    header: list[str]
    rows: Rows
    separator: str = ""


def _text(content: bytes, encoding: str | None) -> str:
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if content[:200].count(0) > len(content[:200]) / 5 and not marked:
        marked = "utf-16-le" if content[1::2].count(0) > content[::2].count(0) else "utf-16-be"
    for name in [encoding or marked] if encoding or marked else ["utf-8", "cp1252"]:
        try:
            text = content.decode(str(name))
        except LookupError:
            raise ValueError(f"Unknown encoding {encoding!r}.") from None
        except UnicodeError:
            continue
        if name == "cp1252" and not encoding:
            warnings.warn("The file is not UTF-8, and was read as Windows-1252.", stacklevel=2)
        text = text.replace("\ufeff", "").rstrip("\x1a\0")
        if (place := text.find("\0")) >= 0:
            line = text.count("\n", 0, place) + 1
            raise ValueError(f"Line {line} has a NUL character. Is the file text?")
        return text
    raise ValueError("The file is not text in a known encoding. Name it with --encoding.")


def _plain(cell: str) -> str:
    return cell.replace("\u00a0", " ").strip().strip("\u200b")


def _filled(rows: Iterable[tuple[int, list[str]]]) -> Rows:
    stripped = ((line, list(map(_plain, row))) for line, row in rows)
    return [(line, row) for line, row in stripped if any(row)]


def _split(text: str, separator: str, strict: bool) -> Rows:
    lines = io.StringIO(text, newline="")
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        rows = _filled((reader.line_num, row) for row in reader)
    except csv.Error as error:
        raise ValueError(f"Cannot read line {reader.line_num}: {error}. Is a quote open?") from None
    for line, row in rows if strict and text.count('"') % 2 else ():
        if any("\n" in cell for cell in row):
            raise ValueError(f"A quote is left open at or before line {line}.")
    return rows


def _header_place(rows: Rows, wanted: Wanted) -> tuple[int, int]:
    """How many wanted names the header has, and its place: below any title."""
    first = [row for _, row in rows[:_HEADER_WITHIN]]
    scores = [(len(set(filter(wanted, row))), sum(map(bool, row))) for row in first]
    most = max(scores, default=(0, 0))
    return most[0], next(
        (k for k, e in enumerate(scores) if e[0] == most[0] and 2 * e[1] > most[1]), 0
    )


def _with_header(rows: Rows, wanted: Wanted, separator: str = "") -> Cells:
    place = _header_place(rows, wanted)[1]
    if len(rows) <= place + 1:
        raise ValueError("The file has no rows of data below a header.")
    header, body = rows[place][1], rows[place + 1 :]
    is_numbered = all(len(row) == len(header) + 1 and row[-1] for _, row in body)
    if is_numbered and [row[0] for _, row in body] == [str(k + 1) for k in range(len(body))]:
        header = ["", *header]  # R leaves its row names without a heading
    width = max(k for k, name in enumerate(header) if name) + 1
    for line, row in body:
        if len(row) < width or any(row[len(header) :]):
            advice = (
                "Is it a decimal comma? Quote"
                if separator == "," and len(row) > width
                else "Correct"
            )
            raise ValueError(
                f"Line {line} has {len(row)} cells, and the header has {width}. {advice} or "
                "remove it."
            )
    line, last = body[-1]
    if re.fullmatch(r"(grand )?totals?:?", next(filter(None, last)), re.IGNORECASE):
        raise ValueError(f"Line {line} looks like a row of totals. Remove it.")
    return Cells(header[:width], body, separator)


def from_text(content: bytes, wanted: Wanted, encoding: str | None, separator: str | None) -> Cells:
    text = _text(content, encoding)
    if declared := re.match(r'"?sep=(.)"?[\r\n]', text):
        separator, text = separator or declared[1], text[declared.end() - 1 :]
    start = "".join(text[:200_000].splitlines(keepends=True)[:200])

    def evidence(candidate: str) -> tuple[int, bool, int]:
        rows = _split(start, candidate, strict=False)
        found, place = _header_place(rows, wanted)
        widths = [len(row) for _, row in rows[place:]] or [0]
        return found, widths[0] > 1 and candidate != " ", widths.count(widths[0])

    separator = separator or max(_SEPARATORS, key=evidence)
    return _with_header(_split(text, separator, strict=True), wanted, separator)


def _as_text(value: Any) -> str:
    if isinstance(value, datetime.datetime):
        return value.isoformat()
    if isinstance(value, float):  # with an exponent, it cannot be taken for grouped thousands
        return f"{value:.0f}" if value.is_integer() else f"{value:.17e}"
    return "" if value is None else str(value)


def from_workbook(content: bytes, wanted: Wanted, sheet: str | None) -> Cells:
    import openpyxl

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and extensions that it skips
            book, typed = (
                openpyxl.load_workbook(io.BytesIO(content), data_only=each)
                for each in (True, False)
            )
    except Exception:
        raise ValueError("The file is a zip archive, but no .xlsx workbook.") from None
    sheets = {
        each.title: _filled(enumerate(([*map(_as_text, row)] for row in each.values), 1))
        for each in book.worksheets
    }
    found = {name: _header_place(rows, wanted)[0] for name, rows in sheets.items() if rows}
    best = [name for name, count in found.items() if count == max(found.values())]
    if sheet not in sheets and (sheet is not None or len(best) != 1):
        raise ValueError(f"Choose one of the sheets {', '.join(map(repr, sheets))} with --sheet.")
    name = sheet or best[0]
    for cell in (cell for row in typed[name] for cell in row if cell.data_type == "f"):
        if (stored := book[name][cell.coordinate]).value is None and stored.data_type == "n":
            raise ValueError(
                f"Cell {cell.coordinate} has a formula that was never computed. Open the workbook "
                "in a spreadsheet, and save it."
            )
    return _with_header(sheets[name], wanted)
