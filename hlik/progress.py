"""Progress bars, shown on a terminal or in a notebook and silent elsewhere."""

import sys
from typing import Any

from hlik.errors import unknown_name


def progress_bar(total: int | None, description: str, progress: Any) -> Any:
    """A tqdm bar that appears once the work has taken two seconds."""
    from tqdm.auto import tqdm

    if progress not in ("auto", True, False):
        raise unknown_name("value of `progress`:", progress, ["auto", True, False])
    is_watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
    shown, delay = (is_watched, 2) if progress == "auto" else (progress, 0)
    return tqdm(total=total, desc=description, disable=not shown, delay=delay, leave=False)
