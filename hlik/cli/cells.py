"""A file's rows as text, with the header found among them."""

import csv
import io
import re
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import chardet

from hlik.cli.formats import require_room

Rows = list[tuple[int, list[str]]]  # each with its line in the file
Wanted = Callable[[str], bool]  # whether the model uses a column of this name

# A table has too few words to tell one code page from another, so the rest must be named.
_ENCODINGS = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
_SEPARATORS = "\t;|, "
_HEADER_WITHIN = 60  # rows
_BYTES_FOR_A_LINE, _BYTES_FOR_A_CELL = 200, 60  # as Python's lists and strings


@dataclass(frozen=True)
class Cells:
    header: list[str]
    rows: Rows
    separator: str = ""


def _text(content: bytes, encoding: str | None) -> str:
    if encoding is None:
        # An accent in the very last byte would pass for UTF-8 that was cut off.
        ended = content if content[-1:] < b"\xc0" else content + b"\n"
        found = chardet.detect(ended, max_bytes=len(ended) + 1, include_encodings=_ENCODINGS)
        encoding = found["encoding"] or "utf-8"
        if "1252" in encoding:
            warnings.warn(
                "The file is not UTF-8, and was read as Windows-1252. If it is in another "
                "encoding, name that with --encoding.",
                stacklevel=2,
            )
    try:
        text = content.decode(encoding).replace("\ufeff", "").rstrip("\x1a\0")
    except LookupError:
        raise ValueError(f"Unknown encoding {encoding!r}.") from None
    except UnicodeError:
        raise ValueError(f"The file is not {encoding} text. Name its --encoding.") from None
    if (place := text.find("\0")) >= 0:
        line = text.count("\n", 0, place) + 1
        raise ValueError(f"Line {line} has a NUL character. Is the file text?")
    return text


def _plain(cell: str) -> str:
    return cell.replace("\u00a0", " ").strip().strip("\u200b")


def filled(rows: Iterable[tuple[int, list[str]]]) -> Rows:
    stripped = ((line, list(map(_plain, row))) for line, row in rows)
    return [(line, row) for line, row in stripped if any(row)]


def _split(text: str, separator: str, strict: bool) -> Rows:
    lines = io.StringIO(text, newline="")
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        rows = filled((reader.line_num, row) for row in reader)
    except csv.Error as error:
        raise ValueError(f"Cannot read line {reader.line_num}: {error}. Is a quote open?") from None
    for line, row in rows if strict and text.count('"') % 2 else ():
        if any("\n" in cell for cell in row):
            raise ValueError(f"A quote is left open at or before line {line}.")
    return rows


def header_place(rows: Rows, wanted: Wanted) -> tuple[int, int]:
    """How many wanted names the header has, and its place: below any title."""
    first = [row for _, row in rows[:_HEADER_WITHIN]]
    scores = [(len(set(filter(wanted, row))), sum(map(bool, row))) for row in first]
    most = max(scores, default=(0, 0))
    return most[0], next(
        (k for k, e in enumerate(scores) if e[0] == most[0] and 2 * e[1] > most[1]), 0
    )


def _has_row_names(header: list[str], body: Rows, lines: list[str], separator: str) -> bool:
    """R gives its row names no heading. A separator at the end of each row looks the same."""
    names = [row[0] for _, row in body]
    if any(len(row) != len(header) + 1 for _, row in body) or len(set(names)) < len(names):
        return False
    texts = [lines[line - 1].strip("\r\n") for line, row in body if "\n" not in "".join(row)]
    are_quoted = bool(texts) and all(text.lstrip().startswith('"') for text in texts)
    are_whole = all(re.fullmatch(r"\d+", name) for name in names)
    if not are_quoted and all(re.fullmatch(r"[-+]?[\d.,]+(e[-+]?\d+)?", e) for e in names):
        are_numbered = (
            are_whole and max(map(len, names)) < 10 and max(map(int, names)) == len(names)
        )
        # A decimal comma too gives a whole number and one cell more.
        if not are_whole or (separator == "," and not are_numbered and body[0][1][-1]):
            return False
    if any(row[-1] for _, row in body) or any(text.endswith('""') for text in texts):
        return True
    bare_number = re.compile(rf"{re.escape(separator)}-?\d")
    if are_quoted and are_whole and any(map(bare_number.search, texts)):
        return True
    if separator in ",;" and not are_quoted and re.search(r"(?i:\bid|_id)$|I[Dd]$", header[0]):
        warnings.warn(
            f"Each row ends with a separator that the header lacks. The first cells were read as "
            f"{header[0]!r}; if they are row names, say --row-names.",
            stacklevel=2,
        )
        return False
    raise ValueError(
        "Each row has one cell more than the header, and the last is empty. If the first cells are "
        "row names, as R writes them, say --row-names; if not, say --no-row-names."
    )


def with_header(
    rows: Rows, wanted: Wanted, has_names: Callable[[list[str], Rows], bool], separator: str = ""
) -> Cells:
    place = header_place(rows, wanted)[1]
    if len(rows) <= place + 1:
        raise ValueError("The file has no rows of data below a header.")
    header, body = rows[place][1], rows[place + 1 :]
    if header[0] and has_names(header, body):
        header = ["", *header]
    width = max(k for k, name in enumerate(header) if name) + 1
    for line, row in body:
        if len(row) < width or any(row[len(header) :]):
            advice = (
                "Is it a decimal comma, or do you need --row-names? Quote"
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


def from_text(
    content: bytes,
    wanted: Wanted,
    encoding: str | None,
    separator: str | None,
    row_names: bool | None,
) -> Cells:
    text = _text(content, encoding)
    if re.search(r'\\"[^"\s,;|]', text) and '\\""' not in re.sub(r'\\""(?=[\s,;|]|$)', "", text):
        text = text.replace('\\"', '""')  # as R's write.table puts a quote within a cell
    if declared := re.match(r'"?sep=(.)"?[\r\n]', text):
        separator, text = separator or declared[1], text[declared.end() - 1 :]
    start = "".join(text[:200_000].splitlines(keepends=True)[:200])

    def evidence(candidate: str) -> tuple[int, bool, int]:
        rows = _split(start, candidate, strict=False)
        found, place = header_place(rows, wanted)
        widths = [len(row) for _, row in rows[place:]] or [0]
        return found, widths[0] > 1 and candidate != " ", widths.count(widths[0])

    separator = separator or max(_SEPARATORS, key=evidence)
    require_room(_BYTES_FOR_A_LINE * text.count("\n") + _BYTES_FOR_A_CELL * text.count(separator))

    def has_names(header: list[str], body: Rows) -> bool:
        if row_names is not None or len(body[0][1]) != len(header) + 1:
            return bool(row_names)
        return _has_row_names(header, body, list(io.StringIO(text, newline="")), separator)

    return with_header(_split(text, separator, strict=True), wanted, has_names, separator)
