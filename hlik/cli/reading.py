"""A table from a file as people save them: delimited text, a workbook or Parquet."""

import io
import re
import sys
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from hlik.cli import cells, columns
from hlik.errors import unknown_name


@dataclass(frozen=True)
class Dialect:
    """What the user has said of a file. The rest is found from its content."""

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    factors: Collection[str] = ()
    labels: Collection[str] = ()  # read as factors too, if the file has them


def named_in(text: str) -> cells.Wanted:
    def is_named(name: str) -> bool:
        is_word = bool(re.search(r"[^\W\d]", name))
        return (
            is_word and name in text and bool(re.search(rf"(?<!\w){re.escape(name)}(?!\w)", text))
        )

    return is_named


def _parquet(content: bytes) -> pd.DataFrame:
    try:
        frame = pd.read_parquet(io.BytesIO(content))
    except Exception:
        raise ValueError("The file begins like Parquet, but is damaged.") from None
    frame = frame.reset_index(drop=frame.index.names == [None])
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1))


def _is_text(column: pd.Series) -> bool:
    return pd.api.types.infer_dtype(column) == "string"


def read_table(path: str, wanted: cells.Wanted, dialect: Dialect) -> pd.DataFrame:
    """Indexed by line. Only the columns wanted are given a type, so no other can be at fault."""
    content, separator = sys.stdin.buffer.read() if path == "-" else Path(path).read_bytes(), ""
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("The file is an old .xls workbook. Save it as .xlsx or CSV.")
    if content.startswith(b"PAR1"):
        frame = _parquet(content)
    else:
        if content.startswith(b"PK\3\4"):
            found = cells.from_workbook(content, wanted, dialect.sheet)
        else:
            found = cells.from_text(content, wanted, dialect.encoding, dialect.separator)
        lines, rows = zip(*found.rows, strict=True)
        width, separator = len(found.header), found.separator
        frame = pd.DataFrame([row[:width] for row in rows], list(lines), found.header, object)
    for name in set(dialect.factors) - set(frame.columns):
        raise unknown_name("column in --factor:", name, frame.columns)
    used = [name for name in frame.columns if wanted(str(name))]
    for name in (name for name in used if used.count(name) > 1):
        raise ValueError(f"The file has {used.count(name)} columns named {name!r}.")
    texts = {n: frame[n].astype(object).fillna("") for n in used if _is_text(frame[n])}
    factors = {*dialect.factors, *dialect.labels} & set(used)
    numeric = (columns.present(each) for name, each in texts.items() if name not in factors)
    decimal = dialect.decimal or columns.decimal_mark(numeric, separator)
    for name in factors - texts.keys():
        frame[name] = frame[name].astype("string")
    for name, column in texts.items():
        frame[name] = columns.typed(name, column, decimal, name in factors)
    return frame
