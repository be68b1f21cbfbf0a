"""Tasks on any `concurrent.futures` executor, which may lose a worker at any time."""

import traceback
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future
from dataclasses import dataclass
from typing import Any, TypeVar

from hlik.backends.placement import SPAWN_ADVICE

T = TypeVar("T")
Key = TypeVar("Key")
_IN_FLIGHT = 32  # tasks


@dataclass(frozen=True)
class Lost:
    """In place of the result of a task that the executor did not finish."""

    error: Exception


def _require_usable(executor: Any) -> None:
    if not hasattr(executor, "submit"):
        raise TypeError(
            f"`executor` must be a concurrent.futures executor, not {executor!r}. {SPAWN_ADVICE}"
        )
    context = getattr(executor, "_mp_context", None)  # a process pool has no public word for it
    if context is not None and context.get_start_method() == "fork":
        raise ValueError(f"This pool forks its workers, and JAX would hang in them. {SPAWN_ADVICE}")


def _caught(function: Callable[..., T], *arguments: Any) -> T | Exception:
    """A task's own error comes back as a value, so that any other is known as the executor's."""
    try:
        return function(*arguments)
    except MemoryError:
        raise
    except Exception as error:
        error.add_note(f"On the worker:\n{traceback.format_exc()}")
        return error


def _submitted(executor: Executor, is_first: bool, *task: Any) -> Future:
    try:
        return executor.submit(_caught, *task)
    except Exception as error:
        if is_first:  # nothing is done yet, so nothing is lost by stopping
            raise
        failed: Future = Future()
        failed.set_exception(error)
        return failed


def _result(key: Key, future: Future) -> tuple[Key, Any]:
    try:
        found = future.result()
    except Exception as error:  # each executor has its own, such as Dask's KilledWorker
        return key, Lost(error)
    if isinstance(found, Exception):
        raise found
    return key, found


def on_executor(
    executor: Executor, function: Callable[..., T], tasks: Iterable[tuple[Key, tuple[Any, ...]]]
) -> Iterator[tuple[Key, T | Lost]]:
    """For tasks that are a key and arguments, each key and result in order. Few are read ahead."""
    _require_usable(executor)
    waiting = deque[tuple[Key, Future]]()
    try:
        for k, (key, arguments) in enumerate(tasks):
            waiting.append((key, _submitted(executor, k == 0, function, *arguments)))
            if len(waiting) > _IN_FLIGHT:
                yield _result(*waiting.popleft())
        while waiting:
            yield _result(*waiting.popleft())
    finally:
        for _, future in waiting:
            future.cancel()
