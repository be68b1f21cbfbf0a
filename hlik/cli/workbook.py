"""The cells of an .xlsx workbook, read as a stream so that empty space costs nothing."""

import datetime
import io
import warnings
from collections.abc import Iterator
from typing import Any

from hlik.cli.cells import Cells, Rows, Wanted, filled, header_place, with_header


def _as_text(value: Any) -> str:
    if isinstance(value, datetime.datetime):
        return value.isoformat()
    if isinstance(value, float):  # with an exponent, it cannot be taken for grouped thousands
        return f"{value:.0f}" if value.is_integer() else f"{value:.17e}"
    return "" if value is None else str(value)


def _used_rows(sheet: Any) -> Iterator[tuple[int, Any]]:
    sheet.reset_dimensions()  # or every row is padded to the furthest formatted cell
    return ((line, row) for line, row in enumerate(sheet.iter_rows(), 1) if row)


def _rows(sheet: Any) -> Rows:
    rows = filled((line, [_as_text(e.value) for e in row]) for line, row in _used_rows(sheet))
    for _, row in rows:
        while not row[-1]:
            row.pop()
    return rows


def _require_computed(stored: Any, typed: Any) -> None:
    for (_, values), (_, cells) in zip(_used_rows(stored), _used_rows(typed), strict=True):
        for value, cell in zip(values, cells, strict=True):
            if cell.data_type == "f" and value.value is None and value.data_type == "n":
                raise ValueError(
                    f"Cell {cell.coordinate} has a formula that was never computed. Open the "
                    "workbook in a spreadsheet, and save it."
                )


def from_workbook(content: bytes, wanted: Wanted, sheet: str | None, row_names: bool) -> Cells:
    import openpyxl

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of styles and extensions that it skips
        try:
            book, typed = (
                openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=each)
                for each in (True, False)
            )
            sheets = {each.title: _rows(each) for each in book.worksheets}
        except MemoryError:
            raise
        except Exception:
            raise ValueError("The file is a zip archive, but no .xlsx workbook.") from None
        found = {name: header_place(rows, wanted)[0] for name, rows in sheets.items() if rows}
        best = [name for name, count in found.items() if count == max(found.values())]
        if sheet not in sheets and (sheet is not None or len(best) != 1):
            listed = ", ".join(map(repr, sheets))
            raise ValueError(f"Choose one of the sheets {listed} with --sheet.")
        _require_computed(book[name := sheet or best[0]], typed[name])
    width = max((len(row) for _, row in sheets[name]), default=0)
    rows = [(line, row + [""] * (width - len(row))) for line, row in sheets[name]]
    return with_header(rows, wanted, lambda *_: row_names)
