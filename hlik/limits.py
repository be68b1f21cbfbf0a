"""What a piece of work may take: the machine's memory, and the allowance of a saved file."""

import math
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from hlik.errors import OverLimit

_ROOT = Path("/")
# By controller, which cgroup v2 leaves unnamed: where it is mounted, and the file of its limit.
_CGROUPS = {
    "": ("sys/fs/cgroup", "memory.max"),
    "memory": ("sys/fs/cgroup/memory", "memory.limit_in_bytes"),
}


@cache
def _cgroup_files(root: Path) -> list[Path]:
    """Those that limit a container or a batch job: of its own group, and of each group above."""
    groups = dict.fromkeys(_CGROUPS, "/")
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            groups |= dict.fromkeys(controllers.split(","), group)
    files = []
    for controller, (mount, name) in _CGROUPS.items():
        own = Path(groups[controller].lstrip("/"))
        files += [root / mount / each / name for each in (own, *own.parents)]
    return [each for each in files if os.path.exists(each)]


def memory() -> float:
    """The bytes that this process can hope for; infinite where the system does not say."""
    if sys.platform == "win32":
        return math.inf
    import resource

    page, used = os.sysconf("SC_PAGE_SIZE"), 0
    limits = [page * os.sysconf("SC_PHYS_PAGES")]
    for file in _cgroup_files(_ROOT):
        with suppress(OSError, ValueError):  # "max" is no limit
            limits.append(int(file.read_text()))
    if (cap := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        with suppress(OSError):
            used = page * int(Path("/proc/self/statm").read_text().split()[0])
        limits.append(cap - used)
    return min(limits)


class OverAllowance(OverLimit):
    """A saved file asks for more than its size justifies."""


@dataclass
class Allowance:
    """In numbers of 8 bytes, summed over everything that is built."""

    limit: float
    spent: float = 0.0


_current: ContextVar[Allowance | None] = ContextVar("allowance", default=None)


@contextmanager
def allowing(limit: float) -> Iterator[Allowance]:
    token = _current.set(allowance := Allowance(limit))
    try:
        yield allowance
    finally:
        _current.reset(token)


def is_limited() -> bool:
    return _current.get() is not None


def spend(numbers: float, purpose: str) -> None:
    """Call this before building anything whose size a short text can set."""
    if (allowance := _current.get()) is not None:
        allowance.spent += max(numbers, 0)
        if not allowance.spent < allowance.limit:
            raise OverAllowance(purpose)
