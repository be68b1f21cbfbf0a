"""The file of a saved fit: a zip archive of `fit.json` and NumPy arrays."""

import json
import math
import os
import shutil
import stat
import uuid
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from hlik.errors import OverLimit
from hlik.limits import spend
from hlik.storage.plain import Encoder, decoded

FORMAT, VERSION = "hlik fit", 3
_HEADER, _PADDING = "fit.json", "padding"


def _keep_access(old: Path, new: Path) -> None:
    """Whoever could not read the old file cannot read the new one."""
    was, now = old.stat(), new.stat()
    shutil.copystat(old, new)
    if (was.st_uid, was.st_gid) != (now.st_uid, now.st_gid):
        try:
            os.chown(new, was.st_uid if os.geteuid() == 0 else -1, was.st_gid)
        except PermissionError:
            new.chmod(stat.S_IMODE(was.st_mode) & ~stat.S_IRWXG)


@contextmanager
def replacing(path: str | os.PathLike) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` only once it is whole."""
    target = Path(path).resolve()
    if not target.parent.is_dir() or target.is_dir():
        problem = "is a folder" if target.is_dir() else "is in a folder that does not exist"
        raise ValueError(f"Cannot write {os.fspath(path)!r}, which {problem}.")
    temporary, exists = target.with_name(f".{uuid.uuid4().hex}.tmp"), target.exists()
    mode = 0o600 if exists else 0o666
    try:
        with open(temporary, "x+b", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            if exists:
                _keep_access(target, temporary)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def write(file: IO[bytes], content: dict[str, Any]) -> None:
    encode = Encoder()
    header = {"format": FORMAT, "version": VERSION} | {k: encode(e) for k, e in content.items()}
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr(_HEADER, json.dumps(header, allow_nan=False))
        for number, array in enumerate(encode.arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def size(file: IO[bytes]) -> int:
    return file.seek(0, os.SEEK_END)


def pad(file: IO[bytes], least: float) -> None:
    """Lengthen the archive to this many bytes."""
    if (missing := math.ceil(least) - size(file)) > 0:
        with zipfile.ZipFile(file, "a", zipfile.ZIP_STORED) as archive:
            archive.writestr(_PADDING, bytes(missing))


def is_saved_fit(path: str | os.PathLike) -> bool:
    """Every version begins its header with the name of the format."""
    try:
        with zipfile.ZipFile(path) as archive, _opened(archive, _HEADER) as member:
            return json.dumps(FORMAT).encode() in member.read(100)
    except Exception:  # a broken archive raises errors of many kinds
        return False


@contextmanager
def unless_damaged(name: str, but_for: type[Exception] = OverLimit) -> Iterator[None]:
    try:
        yield
    except but_for:
        raise
    except MemoryError:
        raise OverLimit(f"{name!r} is too large for the memory of this machine.") from None
    except Exception as error:
        raise ValueError(
            f"{name!r} is not a saved hlik fit, or is damaged: {error!r:.200}."
        ) from None


def _opened(archive: zipfile.ZipFile, name: str) -> IO[bytes]:
    """Only under these methods is no more unpacked than is asked for."""
    if archive.getinfo(name).compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"{name} is compressed by another method")
    return archive.open(name)


def _header(archive: zipfile.ZipFile) -> Any:
    spend((length := archive.getinfo(_HEADER).file_size) / 2, _HEADER)
    with _opened(archive, _HEADER) as member:
        text = member.read(length)
    spend(12 * sum(map(text.count, [b",", b"[", b"{"])), _HEADER)
    return json.loads(text)


def _array(archive: zipfile.ZipFile, number: int) -> np.ndarray:
    with _opened(archive, name := f"{number}.npy") as member:
        if np.lib.format.read_magic(member) != (1, 0):
            raise ValueError(f"{name} has a header of another version")
        shape, _, dtype = np.lib.format.read_array_header_1_0(member)
        if dtype.kind not in "biufmM" and not dtype.hasobject:  # NumPy refuses objects itself
            raise ValueError(f"{name} holds no numbers")
        spend(2 * math.prod(max(each, 1) for each in shape), name)
        member.seek(0)
        return np.lib.format.read_array(member, False)


def read(file: IO[bytes], name: str) -> dict[str, Any]:
    with unless_damaged(name):
        archive = zipfile.ZipFile(file)
        header = _header(archive)
        version = {FORMAT: int(header["version"])}[header["format"]]
    if version > VERSION:
        raise ValueError(
            f"{name!r} has format version {version}, and this hlik reads up to {VERSION}. "
            "Upgrade hlik."
        )
    with unless_damaged(name):
        return {key: decoded(e, lambda k: _array(archive, k)) for key, e in header.items()}
