"""Axes to draw on, and labels that stay text."""

from typing import Any

import numpy as np

INK, ACCENT, FAINT = "#1f4e79", "#c0392b", "0.6"


def axes_for(given: Any, count: int, size: tuple[float, float] = (4.4, 3.4)) -> np.ndarray:
    """Those given, or a new figure's."""
    if given is not None:
        axes = np.ravel(np.array(given, dtype=object))
        if len(axes) != count or not all(hasattr(each, "plot") for each in axes):
            raise ValueError(f"`ax` must hold {count} matplotlib axes for this plot.")
        return axes
    import matplotlib.pyplot as plt

    columns = 2 if count == 4 else min(count, 3)
    rows = -(-count // columns)
    figure = plt.figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    axes = np.array([figure.add_subplot(rows, columns, k + 1) for k in range(count)])
    for each in axes:
        each.spines[["top", "right"]].set_visible(False)
    return axes


def returned(axes: np.ndarray) -> Any:
    return axes[0] if len(axes) == 1 else axes


def text(label: Any) -> str:
    """Dollar signs would otherwise open mathematics."""
    return str(label).replace("$", r"\$")


def label(ax: Any, x: Any, y: Any, title: Any = "") -> None:
    ax.set(xlabel=text(x), ylabel=text(y))
    ax.set_title(text(title), loc="left", fontsize="medium")


def dots(ax: Any, x: Any, y: Any, color: str = INK) -> None:
    """Smaller and fainter as they grow many."""
    crowd = max(1.0, len(x) / 150) ** 0.5
    style = {"alpha": max(0.05, 0.7 / crowd**0.7), "rasterized": len(x) > 5000}
    ax.plot(x, y, "o", markersize=max(1.0, 4 / crowd**0.5), mew=0, color=color, **style)
