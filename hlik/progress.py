"""Progress bars, shown on a terminal or in a notebook and silent elsewhere."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from hlik.errors import require_choice

_DELAY = 2  # seconds before a bar appears by itself
_ticking: ContextVar[Callable[[], Any]] = ContextVar("ticking", default=lambda: None)


@contextmanager
def progress_bar(
    total: int | None, description: str, progress: Any, unit: str = "fit"
) -> Iterator[Callable[..., Any]]:
    """Gives a function to call with each amount of work done."""
    require_choice("progress", progress, ["auto", True, False])
    is_watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
    shown, delay = (is_watched, _DELAY) if progress == "auto" else (progress, 0)
    if not shown:
        yield lambda count=1: None
        return
    from tqdm.auto import tqdm

    with tqdm(total=total, desc=description, unit=f" {unit}", delay=delay, leave=False) as bar:
        yield bar.update


@contextmanager
def counting_passes(description: str, progress: Any) -> Iterator[None]:
    """For work of unknown length: a count of the passes over the rows."""
    with progress_bar(None, description, progress, "passes") as advance:
        token = _ticking.set(advance)
        try:
            yield
        finally:
            _ticking.reset(token)


def tick() -> None:
    _ticking.get()()
