"""What kind of file this is, by its first bytes, with any compression taken off."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Callable
from typing import Any

from hlik.limits import memory

_BLOCK = 2**22  # bytes
_COPIES = 6  # of a file's content while it is read: as bytes, as text, and as lines of wide text
_TO_CSV = "Export it as CSV or Parquet."
_REFUSED = {
    rb"\xd0\xcf\x11\xe0": "an old .xls workbook. Save it as .xlsx or CSV.",
    rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01[\x00\x20]": f"a Stata data set (.dta). {_TO_CSV}",
    rb"\$FL[23]": f"an SPSS data set (.sav). {_TO_CSV}",
    rb".{0,200}?SPSS PORT FILE": f"an SPSS portable file (.por). {_TO_CSV}",
    rb"\x00{12}\xc2\xea\x81": f"a SAS data set (.sas7bdat). {_TO_CSV}",
    rb"HEADER RECORD\*{7}LIB|\*\*COMPRESSED\*\*": f"a SAS transport file (.xpt). {_TO_CSV}",
    rb"RD[ABX][23]\n|[XB]\n\x00\x00\x00[\x02\x03]|A\n[23]\n\d{6}\n": (
        "an R data file (.rds or .RData). Write the table with write.csv()."
    ),
    rb"ARROW1|FEA1": f"an Arrow or Feather file. {_TO_CSV}",
    rb"\x89HDF": f"an HDF5 file. {_TO_CSV}",
    rb"SQLite format 3": f"an SQLite database. {_TO_CSV}",
    rb"%PDF-": "a PDF document, and no table.",
    rb"\x28\xb5\x2f\xfd": "compressed by Zstandard (.zst). Unpack it, or use gzip.",
    rb"7z\xbc\xaf": "a 7-Zip archive (.7z). Unpack it, or use gzip.",
    rb"Rar!\x1a": "a RAR archive. Unpack it, or use gzip.",
    rb".{257}ustar[ \x00]": "a tar archive. Unpack the table from it.",
    rb"PK\x03\x04.{26}mimetypeapplication/vnd.oasis": (
        "an OpenDocument file (.ods). Save it as .xlsx or CSV."
    ),
}


def require_room(size: float) -> None:
    """Under a container's limit the process would be killed, and get no error of its own."""
    if size > memory():
        raise MemoryError


def _from_zip(file: io.BytesIO) -> Any:
    archive = zipfile.ZipFile(file)
    names = [e for e in archive.namelist() if not re.search(r"^__MACOSX/|/$|\.DS_Store$", e)]
    if "[Content_Types].xml" in names:
        return io.BytesIO(file.getvalue())  # a workbook
    if len(names) != 1:
        raise LookupError(f"The zip archive holds {len(names)} files. Unpack the table.")
    return archive.open(names[0])


_PACKED: dict[bytes, tuple[str, Callable[[io.BytesIO], Any]]] = {
    rb"\x1f\x8b": ("gzip", gzip.open),
    rb"BZh\d(1AY&SY|\x17rE8P)": ("bzip2", bz2.open),
    rb"\xfd7zXZ": ("xz", lzma.open),
    rb"PK\x03\x04": ("zip", _from_zip),
}


def _whole(file: Any) -> bytes:
    blocks, most = [], memory() / _COPIES
    while block := file.read(_BLOCK):
        blocks.append(block)
        if (most := most - len(block)) < 0:
            raise MemoryError
    return b"".join(blocks)


def _require_readable(content: bytes) -> None:
    for start, kind in _REFUSED.items():
        if re.match(start, content, re.DOTALL):
            raise ValueError(f"The file is {kind}")


def unpacked(file: Any) -> bytes:
    """Text, a workbook or Parquet. A format that is not read is refused by its name."""
    _require_readable(content := _whole(file))
    for start, (name, unpack) in _PACKED.items():
        if re.match(start, content):
            try:
                content = _whole(unpack(io.BytesIO(content)))
            except MemoryError:
                raise
            except LookupError as error:
                raise ValueError(*error.args) from None
            except Exception:  # each library has its own errors
                raise ValueError(f"The file begins like {name}, but is damaged.") from None
    _require_readable(content)
    return content
