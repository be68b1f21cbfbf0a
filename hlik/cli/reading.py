"""A table from a file as people save them: delimited text, a workbook or Parquet."""

import io
import re
import sys
from collections.abc import Callable, Collection, Mapping
from contextlib import nullcontext
from dataclasses import dataclass

import pandas as pd

from hlik.cli import cells, columns
from hlik.cli.formats import require_room, unpacked
from hlik.cli.workbook import from_workbook
from hlik.errors import unknown_name
from hlik.labels import EXACT_IN_FLOATS


@dataclass(frozen=True)
class Dialect:
    """What the user has said of a file. The rest is found from its content."""

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    row_names: bool | None = None
    factors: Collection[str] = ()


def named_in(text: str) -> cells.Wanted:
    def is_named(name: str) -> bool:
        is_word = bool(re.search(r"[^\W\d]", name))
        return (
            is_word and name in text and bool(re.search(rf"(?<!\w){re.escape(name)}(?!\w)", text))
        )

    return is_named


def _parquet(content: bytes) -> pd.DataFrame:
    from pyarrow import parquet

    try:
        file = parquet.ParquetFile(io.BytesIO(content))
        require_room(8 * file.metadata.num_rows * file.metadata.num_columns)
        table = file.read()
        frame = table.to_pandas()
    except MemoryError:
        raise
    except Exception:
        raise ValueError("The file begins like Parquet, but is damaged.") from None
    for name, column in list(frame.select_dtypes("float").items()):
        if (column.abs() >= EXACT_IN_FLOATS).any():  # whole numbers with gaps, perhaps
            frame[name] = table[name].to_pandas(integer_object_nulls=True).to_numpy()
    frame = frame.reset_index(drop=frame.index.names == [None])
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1))


def _is_text(column: pd.Series) -> bool:
    return pd.api.types.infer_dtype(column) == "string"


def _frame(path: str, wanted: cells.Wanted, dialect: Dialect) -> tuple[pd.DataFrame, str]:
    """And the separator of its cells."""
    with nullcontext(sys.stdin.buffer) if path == "-" else open(path, "rb") as file:
        content = unpacked(file)
    if content.startswith(b"PAR1"):
        return _parquet(content), ""
    if content.startswith(b"PK\3\4"):
        found = from_workbook(content, wanted, dialect.sheet, bool(dialect.row_names))
    else:
        options = dialect.encoding, dialect.separator, dialect.row_names
        found = cells.from_text(content, wanted, *options)
    lines, rows = zip(*found.rows, strict=True)
    table = [row[: len(found.header)] for row in rows]
    return pd.DataFrame(table, list(lines), found.header, object), found.separator


def read_table(
    path: str,
    wanted: cells.Wanted,
    dialect: Dialect,
    roles: Callable[[list[str]], dict[str, str]],
    like: Mapping[str, pd.Series] | None = None,
) -> pd.DataFrame:
    """Indexed by line. Only the columns wanted are given a type, so no other can be at fault.

    roles: from the names of those columns, the roles of `columns.typed`.
    like: the columns of a fit, as which to read them.
    """
    frame, separator = _frame(path, wanted, dialect)
    for name in set(dialect.factors) - set(frame.columns):
        raise unknown_name("column in --factor:", name, frame.columns)
    used = [name for name in frame.columns if wanted(str(name))]
    for name in (name for name in used if used.count(name) > 1):
        raise ValueError(f"The file has {used.count(name)} columns named {name!r}.")
    like = like or {}
    labels = [*dialect.factors, *(name for name, each in like.items() if _is_text(each))]
    role = dict.fromkeys(used, "") | roles(used) | dict.fromkeys(labels, "text")
    texts = {n: frame[n].astype(object).fillna("") for n in used if _is_text(frame[n])}
    numeric = (columns.present(e) for name, e in texts.items() if role[name] in ("", "coded"))
    decimal = dialect.decimal or columns.decimal_mark(numeric, separator)
    for name in set(dialect.factors) & set(used) - texts.keys():
        frame[name] = frame[name].astype("string")
    for name, column in texts.items():
        in_zones = isinstance(like[name].dtype, pd.DatetimeTZDtype) if name in like else None
        frame[name] = columns.typed(name, column, decimal, role[name], in_zones)
    return frame
