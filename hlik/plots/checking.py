"""The four model-checking panels of Lee & Nelder."""

from typing import Any

import numpy as np
from scipy import special

from hlik.plots.axes import ACCENT, FAINT, INK, axes_for, dots, label
from hlik.results.diagnostics.residuals import GlmRows


def _trend(ax: Any, x: np.ndarray, y: np.ndarray) -> None:
    """A running mean with normal weights in the ranks of x."""
    if len(x) < 10 or np.ptp(x) <= 1e-9 * np.abs(x).max():
        return
    order, places = np.argsort(x), np.linspace(0, 1, len(x))
    weights = (np.exp(-(((places - each) / 0.12) ** 2) / 2) for each in np.linspace(-0.1, 1.1, 50))
    points = np.column_stack([x, y])[order]
    ax.plot(*np.transpose([w @ points / w.sum() for w in weights]), color=ACCENT)


def panels(rows: GlmRows, given: Any) -> np.ndarray:
    residuals = rows.normal_scores()
    name = "quantile residual" if rows.has_law else "studentized residual"
    usable = np.isfinite(residuals)
    if not usable.any():
        raise ValueError(f"Every row of {rows.name!r} has a leverage of 1, and so no residual.")
    residuals, x = residuals[usable], rows.fixed()[usable]
    across = rows.across
    if rows.is_effect or np.ptp(x) <= 1e-9 * np.abs(x).max():  # there is no trend to look for
        x, across = np.flatnonzero(usable).astype(float), "position"
    level, spread, normal, histogram = axes = axes_for(given, 4)

    level.axhline(0, color=FAINT, linewidth=0.8)
    for ax, y in [(level, residuals), (spread, np.abs(residuals))]:
        dots(ax, x, y)
        _trend(ax, x, y)
    label(level, across, name, f"Residuals of {rows.name}")
    label(spread, across, f"|{name}|", "Their sizes")

    quantiles = special.ndtri((np.arange(len(x)) + 0.5) / len(x))
    normal.axline((0, 0), slope=1, color=ACCENT, linewidth=1)
    dots(normal, quantiles, np.sort(residuals))
    label(normal, "normal quantile", name, "Normal plot")

    bins = int(np.clip(len(x) ** 0.5, 5, 60))
    histogram.hist(residuals, bins, density=True, color=INK, alpha=0.6)
    grid = np.linspace(-3.5, 3.5, 101)
    histogram.plot(grid, np.exp(-(grid**2) / 2) / np.sqrt(2 * np.pi), color=ACCENT, linewidth=1)
    label(histogram, name, "density", "Histogram")
    return axes
