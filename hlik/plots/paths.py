"""The path of a penalised fit."""

from typing import Any

import pandas as pd

from hlik.plots.axes import ACCENT, FAINT, INK, axes_for, label, returned, text

_MOST_NAMED = 10


def selection(
    path: pd.DataFrame, scores: pd.DataFrame, strength: float, selected: list[str], given: Any
) -> Any:
    criterion = next((name for name in ("cv", "bic") if name in scores), None)
    has_one = criterion is None or hasattr(given, "plot")
    axes = axes_for(given, 1 if has_one else 2, (5.5, 4))
    named = path.loc[strength, selected].abs().nlargest(_MOST_NAMED).index
    others = path.drop(columns=named).loc[:, lambda each: each.any()]
    if others.size:
        axes[0].plot(others.index, others.to_numpy(), color=FAINT, linewidth=0.5)
    for name in named:
        axes[0].plot(path.index, path[name], label=" " + text(name))
    if len(named):
        axes[0].legend(frameon=False, fontsize="x-small", ncols=2)
        # Collinear candidates grow huge at the weak end, and would flatten the rest.
        reach = 1.5 * path.loc[strength, named].abs().max()
        axes[0].set_ylim(max(-reach, axes[0].get_ylim()[0]), min(reach, axes[0].get_ylim()[1]))
    label(axes[0], "strength", "coefficient, for one standard deviation", "Path")
    for ax in axes[1:]:
        ax.errorbar(
            scores.index, scores[criterion], scores.get("std_error"), color=INK, elinewidth=0.5
        )
        label(ax, "strength", "cross-validated deviance" if criterion == "cv" else "BIC", "Score")
    for ax in axes:
        ax.axvline(strength, color=ACCENT, linewidth=0.8)
        ax.set_xscale("log" if strength > 0 else "symlog")
    return returned(axes)
