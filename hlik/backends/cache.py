"""Compiled kernels, and facts found by tracing, kept on disk for later processes.

An entry holds machine code, so only a folder that no one else can write to is used. On Windows a
file's status does not tell who can, so nothing is kept there. Whatever goes wrong with the folder
or an entry, the work is simply done again.
"""

import hashlib
import os
import pickle
import platform
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any, TypeVar

import jax
import jaxlib
import numpy as np

T = TypeVar("T")
MAX_BYTES = 250_000_000
# Their code shapes a kernel.
SOURCES = ("hlik.backends", "hlik.derivatives", "hlik.families", "hlik.pure")
_SUFFIX = ".hlik"
_CHECKSUM = 32  # bytes


def _folder() -> Path | None:
    chosen = os.environ.get("HLIK_CACHE")
    if chosen is not None and chosen.strip().lower() in ("off", "0", ""):
        return None
    if not hasattr(os, "getuid"):
        return None
    base = os.environ.get("XDG_CACHE_HOME")
    folder = Path(chosen).expanduser() if chosen else Path(base or Path.home() / ".cache") / "hlik"
    folder /= "kernels"
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    return folder if _is_private(folder.stat()) else None


def _is_private(status: os.stat_result) -> bool:
    return status.st_uid == os.getuid() and not status.st_mode & 0o022


def _processor() -> str:
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        for line in lines:
            if line.startswith(("flags", "Features")):
                return line
    return platform.processor() + platform.node()


@cache
def _installation() -> bytes:
    """Everything beside the traced function that shapes a kernel."""
    versions = (sys.version, np.__version__, jax.__version__, jaxlib.__version__)
    machine = (platform.machine(), _processor(), os.environ.get("XLA_FLAGS"))
    digest = hashlib.sha256(repr((versions, machine)).encode())
    for package in SOURCES:
        for source in sorted(files(package).iterdir(), key=lambda each: each.name):
            digest.update(source.read_bytes() if source.name.endswith(".py") else b"")
    return digest.digest()


def _name(key: Any) -> str:
    return hashlib.sha256(_installation() + repr(key).encode()).hexdigest() + _SUFFIX


def read(key: Any, restore: Callable[[Any], T] = lambda stored: stored) -> T | None:
    """The entry under a key of plain values, or None."""
    with suppress(Exception):
        if (folder := _folder()) is None:
            return None
        with open(path := folder / _name(key), "rb") as file:
            checksum, content = file.read(_CHECKSUM), file.read()
            is_private = _is_private(os.fstat(file.fileno()))
        if is_private and checksum == hashlib.sha256(path.name.encode() + content).digest():
            with suppress(OSError):
                os.utime(path)
            return restore(pickle.loads(content))
    return None


def write(key: Any, entry: Callable[[], Any]) -> None:
    """A reader sees the whole entry or none of it. The least recently used ones make room.

    Each first letter of a name has its share of the room, so that a write looks at few entries.
    """
    with suppress(Exception):
        if (folder := _folder()) is None:
            return
        name, content = _name(key), pickle.dumps(entry())
        handle, draft = tempfile.mkstemp(_SUFFIX, name[0] + "-draft", folder)
        with open(handle, "wb") as file:
            file.write(hashlib.sha256(name.encode() + content).digest() + content)
        os.replace(draft, folder / name)
        entries = [(each.stat(), each) for each in folder.glob(name[0] + "*" + _SUFFIX)]
        excess = sum(status.st_size for status, _ in entries) - MAX_BYTES / 16
        for status, path in sorted(entries, key=lambda pair: pair[0].st_mtime):
            if excess > 0:
                path.unlink()
                excess -= status.st_size
