"""Sharing the work on a large model among the processor's cores."""

import contextvars
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, Generic, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

T = TypeVar("T")
# The work is bound by memory, so more threads than this gain little and each costs a working set.
COUNT = min(
    4, len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
)
_THREADS_FROM = 700  # rows of a matrix
_is_shared = contextvars.ContextVar("is_shared", default=False)
_helpers = ThreadPoolExecutor(max(1, COUNT - 1), "hlik")
_lock = threading.Lock()
_limits: list[Any] = []


class cached_property(Generic[T]):
    """As in functools, whose version makes all threads take turns before Python 3.12."""

    def __init__(self, function: Callable[[Any], T]) -> None:
        self._function, self.__doc__ = function, function.__doc__

    def __get__(self, instance: Any, owner: Any = None) -> T:
        if instance is None:
            return self  # type: ignore[return-value]
        return vars(instance).setdefault(self._function.__name__, self._function(instance))


def available() -> int:
    """How many cores a caller may use: one, if its own caller has already shared them out."""
    return 1 if _is_shared.get() else COUNT


@contextmanager
def alone() -> Iterator[None]:
    """All work within stays on this thread."""
    token = _is_shared.set(True)
    try:
        yield
    finally:
        _is_shared.reset(token)


def each(function: Callable[[Any], T], items: Iterable[Any], share: bool = True) -> list[T]:
    """The function of every item, on several cores if `share`."""
    items = list(items)
    if not share or len(items) < 2 or available() == 1:
        return [function(item) for item in items]
    results: list[Any] = [None] * len(items)
    waiting = list(enumerate(items))[::-1]

    def work() -> None:
        _is_shared.set(True)
        try:
            while True:
                with _lock:
                    if not waiting:
                        return
                    place, item = waiting.pop()
                results[place] = function(item)
        finally:
            waiting.clear()  # an error or Ctrl-C stops the others too

    count = min(COUNT, len(items)) - 1
    helpers = [_helpers.submit(contextvars.copy_context().run, work) for _ in range(count)]
    contextvars.copy_context().run(work)
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    return results


@cache
def blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


@cache
def keep_freed_memory() -> None:
    """glibc hands a freed array back to the system unless it has seen a larger one freed, and
    faulting its pages in again can double the time of a pass."""
    np.empty(31 * 2**17)  # just below the largest size that it will learn from


@contextmanager
def without_blas_threads() -> Iterator[None]:
    """BLAS's idle threads spin, and take the cores from ours. The last fit to end restores them."""
    with _lock:
        _limits.append(_limits[0] if _limits else blas().limit(limits=1))
    try:
        yield
    finally:
        with _lock:
            limit = _limits.pop()
            if not _limits:
                limit.restore_original_limits()


def cubic(routine: Callable[..., T], *arguments: Any) -> T:
    """A routine of SciPy's BLAS or LAPACK, with threads if its last matrix is large.

    NumPy has another pool of threads, and the two would spin against each other.
    """
    if len(arguments[-1]) <= _THREADS_FROM or available() == 1:
        return routine(*arguments)
    with _lock:
        if _limits:
            _limits[0].restore_original_limits()
    try:
        return routine(*arguments)
    finally:
        with _lock:
            if _limits:
                blas().limit(limits=1)
