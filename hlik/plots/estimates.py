"""Effects and means with intervals, smooths with bands, profiles, and survival curves."""

from typing import Any

import numpy as np
import pandas as pd

from hlik.plots.axes import ACCENT, FAINT, INK, axes_for, dots, label, returned, text
from hlik.progress import progress_bar
from hlik.results.degrees import t_quantile
from hlik.results.fitted import Fitted
from hlik.results.inference.intervals import normal_quantile
from hlik.results.inference.linear import expression_error
from hlik.results.inference.profiles import Profile
from hlik.results.prediction.components import Prediction
from hlik.results.prediction.survival import Survival
from hlik.terms.description import Curve
from hlik.terms.model import match_name
from hlik.terms.unknown import Unknown

_Z = normal_quantile(0.95)
_MOST_LABELS, _MOST_SERIES = 40, 10


def effects(tables: dict[str, pd.DataFrame], given: Any) -> Any:
    """In order of size, with a panel for each column of a term."""
    by_column: dict[str, pd.DataFrame] = {}
    for name, table in tables.items():
        if "term" in table.index.names:
            parts = table.groupby(level="term", sort=False)
            by_column |= {f"{name}: {term}": part.droplevel("term") for term, part in parts}
        else:
            by_column[name] = table
    axes = axes_for(given, len(by_column), (4.4, 4.8))
    for ax, (name, table) in zip(axes, by_column.items(), strict=True):
        table, ranks = table.sort_values("estimate"), np.arange(len(table))
        ends = table["conf_low"], table["conf_high"]
        ax.axvline(0, color=ACCENT, linewidth=0.8)
        ax.hlines(ranks, *ends, color=FAINT, linewidth=min(1.2, 120 / len(table)))
        dots(ax, table["estimate"], ranks)
        if is_labelled := len(table) <= _MOST_LABELS:
            ax.set_yticks(ranks, map(text, table.index), fontsize="x-small")
        level = ", ".join(map(str, table.index.names)) if is_labelled else "rank"
        label(ax, "effect, with its 95% interval", level, name)
    return returned(axes)


def means(table: pd.DataFrame, name: str, level: float, given: Any) -> Any:
    """Along the last factor, with a line for each combination of the others."""
    [ax], names = axes_for(given, 1, (6, 4)), table.index.names
    places, levels = pd.factorize(table.index.get_level_values(-1))
    lines = pd.factorize(table.index.droplevel(-1))[0] if names[1:] else 0 * places
    for k in range(count := lines.max() + 1):
        own = table[lines == k]
        x = places[lines == k] + (k - (count - 1) / 2) * min(0.08, 0.5 / count)
        title = ", ".join(map(text, own.index[0][:-1])) if names[1:] else None
        style = {"color": INK if count == 1 else f"C{k}", "linewidth": 1.2}
        ax.vlines(x, own["conf_low"], own["conf_high"], **style)
        ax.plot(x, own["estimate"], "o-" if count > 1 else "o", label=title, **style)
    crowded = {"rotation": 90, "fontsize": "x-small"} if len(levels) > 8 else {}
    ax.set_xticks(range(len(levels)), map(text, levels), **crowded)
    ax.set_xlim(-0.5, len(levels) - 0.5)
    if names[1:]:
        ax.legend(title=text(", ".join(names[:-1])), frameon=False, fontsize="small")
    label(ax, names[-1], name, f"Marginal means, with {100 * level:g}% intervals")
    return ax


def _band(fitted: Fitted, curve: Curve) -> np.ndarray:
    """By row: the natural value, and the ends of its 95% interval."""
    if curve.expression is None:
        line = Prediction(fitted, curve.component, None, True)
        eta, (variance, df) = line.eta, line.error("model")
    else:
        expression = curve.expression()
        eta, (variance, df) = (
            expression.evaluate(fitted.values),
            expression_error(fitted, expression),
        )
    link = fitted.predictor(curve.component)[1].link
    return link.from_eta(eta + np.outer([0, -1, 1], t_quantile(0.975, df) * np.sqrt(variance)))


def _draw_curve(ax: Any, fitted: Fitted, name: str, curve: Curve) -> None:
    band, (x, *others) = _band(fitted, curve), curve.columns
    if others:
        points = ax.scatter(x, others[0], c=band[0], s=max(6, min(40, 6000 / len(x))))
        ax.figure.colorbar(points, ax=ax, label=text(curve.component))
        label(ax, x.name, others[0].name, name)
        return
    observed = fitted.model.response_of(curve.component)
    if observed and curve.component == observed.components[0] and len(observed.columns) == 1:
        dots(ax, x, observed.columns[0], FAINT)
    series = np.zeros(len(x)) if curve.series is None else pd.factorize(curve.series, sort=True)[0]
    for k in range(count := min(int(series.max()) + 1, _MOST_SERIES)):
        rows = x[series == k].sort_values().drop_duplicates().index
        [drawn] = ax.plot(x[rows], band[0, rows], color=INK if count == 1 else None, linewidth=1.3)
        ax.fill_between(x[rows], *band[1:, rows], color=drawn.get_color(), alpha=0.2, linewidth=0)
    shown = f", first {count} series" * bool(series.max() >= count)
    label(ax, x.name, f"{curve.component}, with a 95% band", name + shown)


def smooths(fitted: Fitted, component: str | None, given: Any) -> Any:
    every = fitted.model.description.curves
    curves = {k: e for k, e in every.items() if all(c.dtype.kind in "iufM" for c in e.columns)}
    if not curves:
        raise ValueError("The model has no spline, series or field. Try kind='effects'.")
    if component is not None:
        chosen = match_name("smooth", component, [*curves, *(e.component for e in curves.values())])
        curves = {name: each for name, each in curves.items() if chosen in (name, each.component)}
    axes = axes_for(given, len(curves), (6, 3.8))
    for ax, (name, curve) in zip(axes, curves.items(), strict=True):
        _draw_curve(ax, fitted, name, curve)
    return returned(axes)


def _draw_profile(ax: Any, profile: Profile, unknown: Unknown, natural: Any) -> None:
    """A lone dispersion is shown on its natural scale, where its boundary can be seen."""
    ends = [profile.end(sign, 1.3 * _Z) for sign in (-1, 1)]
    low, high = (
        e if np.isfinite(e) else profile.centre + s * 6 for e, s in zip(ends, (-1, 1), strict=True)
    )
    values = np.linspace(low, high, 17)
    if natural is not None and not np.isfinite(ends).all():
        even = np.linspace(natural.from_eta(low), natural.from_eta(high), 17)
        values = np.union1d([low, high], natural.to_eta(even[1:-1]))
    values = np.union1d(values[np.isfinite(values)], profile.centre)
    deviances = [profile.deviance(each) for each in values]
    ax.axhline(_Z**2, color=ACCENT, linewidth=0.8)
    ax.plot(
        unknown.shown(values) if natural is None else natural.from_eta(values), deviances, color=INK
    )
    ax.set_ylim(-0.2, 2.2 * _Z**2)
    name = profile.name if natural is None else unknown.name
    label(ax, name, f"rise in {profile.kind} deviance", "Profile, with its 95% level")


def profiles(fitted: Fitted, unknown: Unknown, given: Any) -> Any:
    free = np.flatnonzero(fitted.h.coordinates.free[unknown])
    if not len(free):
        raise ValueError(f"{unknown.name!r} has no free coefficient to profile.")
    line = fitted.model.description.predictors.get(unknown.name)
    is_lone = line is not None and line.effect is not None and list(unknown.labels) == ["Intercept"]
    axes = axes_for(given, len(free))
    with progress_bar(len(free), "Profiling", "auto", "coefficient") as advance:
        for ax, j in zip(axes, free.tolist(), strict=True):
            profile = Profile(fitted, unknown, j, advance)
            _draw_profile(ax, profile, unknown, line.link if line and is_lone else None)
            advance(1)
    return returned(axes)


def survival(model: Survival, given: Any) -> Any:
    [ax] = axes_for(given, 1, (6, 4))
    for k, (stratum, curves) in enumerate(model.beside_kaplan_meier().items()):
        color, suffix = (INK, "") if stratum is None else (f"C{k}", f", {text(stratum)}")
        styles: list[tuple[str, dict[str, Any]]] = [
            ("Fitted", {"linewidth": 1.8}),
            ("Kaplan-Meier", {"linewidth": 1, "linestyle": "--"}),
        ]
        for curve, (name, style) in zip(curves, styles, strict=True):
            ax.step(
                [0, *curve.index],
                [1, *curve],
                where="post",
                color=color,
                label=name + suffix,
                **style,
            )
    ax.set_ylim(0, 1.02)
    ax.legend(frameon=False, fontsize="small")
    label(ax, "time", "survival", model.observed.name)
    return ax
