"""The file of a saved fit: a zip archive of `fit.json` and NumPy arrays."""

import io
import json
import os
import uuid
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from hlik.storage.plain import Encoder, decoded

FORMAT, VERSION = "hlik fit", 1
_HEADER = "fit.json"


@contextmanager
def replacing(path: str | os.PathLike) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` only once it is whole."""
    target = Path(path).resolve()
    if not target.parent.is_dir() or target.is_dir():
        problem = "is a folder" if target.is_dir() else "is in a folder that does not exist"
        raise ValueError(f"Cannot write {os.fspath(path)!r}, which {problem}.")
    temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(temporary, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def write(path: str | os.PathLike, content: dict[str, Any]) -> None:
    encode = Encoder()
    header = {"format": FORMAT, "version": VERSION} | {k: encode(e) for k, e in content.items()}
    with replacing(path) as file, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(_HEADER, json.dumps(header, allow_nan=False))
        for number, array in enumerate(encode.arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def is_saved_fit(path: str | os.PathLike) -> bool:
    if not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        return _HEADER in archive.namelist()


@contextmanager
def unless_damaged(path: str | os.PathLike, *kinds: type[BaseException]) -> Iterator[None]:
    try:
        yield
    except kinds as error:
        raise ValueError(
            f"{os.fspath(path)!r} is not a saved hlik fit, or is damaged: {error!r:.200}."
        ) from None


def read(path: str | os.PathLike) -> dict[str, Any]:
    with open(path, "rb") as file:
        with unless_damaged(path, Exception):
            archive = zipfile.ZipFile(file)
            header = json.loads(archive.read(_HEADER))
            version = {FORMAT: int(header.pop("version"))}[header.pop("format")]
        if version > VERSION:
            raise ValueError(
                f"{os.fspath(path)!r} has format version {version}, and this hlik reads up to "
                f"{VERSION}. Upgrade hlik."
            )

        def array(number: int) -> np.ndarray:
            return np.lib.format.read_array(io.BytesIO(archive.read(f"{number}.npy")), False)

        with unless_damaged(path, Exception):
            return {key: decoded(node, array) for key, node in header.items()}
