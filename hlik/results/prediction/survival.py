"""Baseline hazards, survival curves, and new event times."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hlik.errors import unknown_name
from hlik.families.links import as_link
from hlik.results.fitted import Fitted
from hlik.results.prediction.components import Prediction
from hlik.results.prediction.prior import Prior
from hlik.terms.description import Observed, Values
from hlik.terms.model import match_name
from hlik.ties import snapped

_MOST_ENTRIES = 50_000_000
_CLOGLOG = as_link("cloglog")


def _censoring_times(spells: Any, rng: np.random.Generator) -> np.ndarray:
    """A censored row's own. For an event, a later one from the censoring's Kaplan-Meier curve."""
    curve = spells.kaplan_meier(np.arange(len(spells.stop)), of_censoring=True)
    levels = curve[spells.stop].to_numpy() * rng.uniform(size=len(spells.stop))
    places = np.minimum(np.searchsorted(-curve.to_numpy(), -levels, "right"), len(curve) - 1)
    return np.where(spells.status > 0, curve.index.to_numpy()[places], spells.stop)


def drawn_times(
    timeline: Any,
    values: Values,
    parameters: list[np.ndarray],
    rng: np.random.Generator,
) -> np.ndarray:
    """Start, stop and status, as in the conditional bootstrap of Davison & Hinkley.

    The hazard comes as its log, since a covariate far from 0 makes it overflow.
    """
    spells, (log_hazard, *later) = timeline.spells, parameters
    entry = timeline.log_baseline(values, spells.strata, spells.start, *later)
    waits = np.log(rng.exponential(size=len(log_hazard))) - log_hazard
    times = timeline.time_at(
        values, np.logaddexp(np.where(spells.start > 0, entry, -np.inf), waits), *later
    )
    ends = _censoring_times(spells, rng)
    return np.column_stack([spells.start, np.minimum(times, ends), times <= ends])


class Survival:
    def __init__(self, fitted: Fitted, component: str | None) -> None:
        timed = [each for each in fitted.model.responses("A survival curve") if each.timeline]
        if not timed:
            raise ValueError("The model has no Surv() response, and so no hazard in time.")
        by_name = {name: each for each in timed for name in (each.name, each.components[0])}
        self.observed: Observed = by_name[match_name("hazard", component or timed[0].name, by_name)]
        self._fitted, self._timeline = fitted, self.observed.timeline
        self.spells = self._timeline.spells
        recipe = fitted.model.recipe.responses
        self._data = list(recipe.values())[
            [e.name for e in fitted.model.description.responses].index(self.observed.name)
        ].data
        self._is_grouped = self.observed.is_grouped

    @property
    def event_times(self) -> np.ndarray:
        if self._is_grouped:
            return self._timeline.ends
        return np.unique(self.spells.stop[self.spells.status > 0])

    def _later(self, new: pd.DataFrame | None) -> list[np.ndarray]:
        lines = (Prediction(self._fitted, each, new, True) for each in self.observed.components[1:])
        return [line.series("response").to_numpy() for line in lines]

    def baseline(self) -> pd.DataFrame:
        """With every covariate and effect at 0."""
        fitted, spells, timeline = self._fitted, self.spells, self._timeline
        if self._is_grouped:
            name = self.observed.components[0]
            link, ends = fitted.predictor(name)[1].link, timeline.ends
            jumps = -np.log1p(-link.from_eta(fitted.values[name][: len(ends)]))
            return pd.DataFrame(
                {"time": ends, "hazard": jumps, "cumulative_hazard": jumps.cumsum()}
            )
        keys = np.unique((spells.strata + 1j * spells.stop)[spells.status > 0])
        strata, later = keys.real.astype(int), []
        for name in self.observed.components[1:]:
            if "Intercept" not in (labels := fitted.model.unknowns[name].labels):
                raise ValueError(
                    f"{name!r} has no intercept, so no row is the baseline. Use survival()."
                )
            later.append(
                fitted.predictor(name)[1].link.from_eta(
                    fitted.values[name][labels.get_loc("Intercept")]
                )
            )
        own = fitted.model.unknowns[self.observed.components[0]]
        level = fitted.values[own.name][own.labels == "Intercept"].sum()
        total = pd.Series(
            np.exp(level + timeline.log_baseline(fitted.values, strata, keys.imag, *later))
        )
        jumps = total - total.groupby(strata).shift(fill_value=0.0)
        table = pd.DataFrame({"time": keys.imag, "hazard": jumps, "cumulative_hazard": total})
        if spells.levels is not None:
            table.insert(0, "stratum", spells.levels[strata])
        return table

    def curves(
        self, new: pd.DataFrame | None, times: ArrayLike | None, effects: str
    ) -> pd.DataFrame:
        """Times by rows."""
        new = self._data if new is None else new
        times = self.event_times if times is None else np.atleast_1d(np.asarray(times, dtype=float))
        if times.ndim != 1 or not (times >= 0).all():
            raise ValueError("`times` must be a vector of times that are 0 or more.")
        if len(times) * len(new) > _MOST_ENTRIES:
            raise ValueError(
                f"{len(new):,} curves at {len(times):,} times pass the limit of {_MOST_ENTRIES:,} "
                "values. Give fewer rows, or `times`."
            )
        found = (self._by_period if self._is_grouped else self._in_time)(
            new, snapped(times, self.event_times), effects
        )
        return pd.DataFrame(found, pd.Index(times, name="time"), new.index)

    def _in_time(self, new: pd.DataFrame, times: np.ndarray, effects: str) -> np.ndarray:
        strata, values = self._timeline.strata_of(new), self._fitted.values
        logs = self._timeline.log_baseline(values, strata, times[:, None], *self._later(new))
        return self._surviving(new, np.where(strata < 0, np.nan, logs), effects)

    def _eta(self, new: pd.DataFrame, with_effects: bool) -> np.ndarray:
        line = Prediction(self._fitted, self.observed.components[0], new, with_effects)
        return line.series("link").to_numpy()

    def _surviving(self, new: pd.DataFrame, shifts: np.ndarray, effects: str) -> np.ndarray:
        """exp(-exp(predictor + shift)), for each row of shifts."""
        if effects != "averaged":
            return np.exp(-np.exp(self._eta(new, effects == "given") + shifts))
        average = self._fitted.predictor(self.observed.components[0])[1].averaged
        prior = Prior(self._fitted.h)
        assert average is not None
        values, found = self._fitted.values, np.full(shifts.shape, np.nan)
        rows, failed = average(
            new, values, lambda e: prior.normal_variance(values, e), (_CLOGLOG, shifts)
        )
        found[:, rows.kept] = 1 - failed
        return np.where(np.isnan(shifts), np.nan, found)

    def _by_period(self, new: pd.DataFrame, times: np.ndarray, effects: str) -> np.ndarray:
        column, ends = self._timeline.column, self._timeline.ends
        link = self._fitted.predictor(self.observed.components[0])[1].link
        if effects == "averaged" and link is not _CLOGLOG:
            raise unknown_name("value of `effects` for this link:", effects, ["given", "zero"])
        etas = np.array([self._eta(new.assign(**{column: e}), effects == "given") for e in ends])
        totals = np.cumsum(np.vstack([0 * etas[0], -np.log1p(-link.from_eta(etas))]), axis=0)
        totals = totals[np.searchsorted(ends, times, "right")]
        if effects != "averaged":
            return np.exp(-totals)
        return self._surviving(new.assign(**{column: ends[0]}), np.log(totals) - etas[0], effects)

    def beside_kaplan_meier(self) -> dict[Hashable, tuple[pd.Series, pd.Series]]:
        """By stratum: the mean of the rows' curves given their effects, and Kaplan-Meier's."""
        spells, found = self.spells, {}
        data = self._data.iloc[
            self.observed.source_rows if self._is_grouped else self.observed.kept
        ]
        for stratum in np.unique(spells.strata):
            rows = np.flatnonzero(spells.strata == stratum)
            empirical = spells.kaplan_meier(rows)
            times = empirical.index[np.unique(np.linspace(0, len(empirical) - 1, 150).astype(int))]
            some = rows[:: 1 + len(rows) // 20_000]
            curves = self.curves(data.iloc[some], times, "given")
            name = None if spells.levels is None else spells.levels[stratum]
            found[name] = curves.dot(spells.weights[some] / spells.weights[some].sum()), empirical
        return found
