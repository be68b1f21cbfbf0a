"""The result of `hlik.select`."""

from typing import Any

import numpy as np
import pandas as pd

from hlik.errors import require_choice
from hlik.formula.columns.frames import as_frame
from hlik.results.prediction.shifted import shifted_mean
from hlik.selection.candidates import Split
from hlik.selection.problem import State
from hlik.terms.description import on_index
from hlik.terms.model import match_name


class Selection:
    """A penalised fit.

    selected: the candidates that were kept.
    penalty: its name.
    converged, nobs: as in a `Fit`.
    strength: the one that was given or chosen.
    path: the candidates' coefficients in the user's units, with a row for each strength.
    scores: for each strength, the degrees of freedom `df`, the marginal `loglik`, and `cv` with
        its `std_error` or `bic`, whichever chose it.
    """

    def __init__(
        self,
        split: Split,
        state: State,
        penalty: str,
        strength: float,
        path: pd.DataFrame,
        scores: pd.DataFrame,
    ) -> None:
        self.penalty, self.strength, self.path, self.scores = penalty, strength, path, scores
        self.converged, self.nobs = state.is_settled, split.model.nobs
        self._split, self._beta = split, split.in_units(state.beta)
        self._values = state.sweep.expansion.h.coordinates.values(state.sweep.x[0])
        if not split.model.profiled:  # a free baseline has no level to report
            unknown = split.model.unknowns[split.component]
            n_periods = len(split.reading.periods.ends) if split.reading.periods else 0
            is_level = (unknown.labels == "Intercept") | (np.arange(unknown.size) < n_periods)
            self._values[split.component] -= is_level * (split.centres @ self._beta)

    @property
    def selected(self) -> list[str]:
        return list(self._split.labels[self._beta != 0])

    def __repr__(self) -> str:
        kept = self.coef()[lambda each: each != 0].to_string(float_format="{:.4g}".format)
        return (
            f"hlik selection by {self.penalty} at strength {self.strength:.4g}"
            f"{', not converged' * (not self.converged)}: {len(self.selected)} of "
            f"{len(self._beta)} candidates\n{kept}"
        )

    def coef(self, component: str | None = None) -> pd.Series:
        """A component's coefficients on its link scale, with 0 for each candidate left out."""
        model = self._split.model
        fixed = [name for name, each in model.unknowns.items() if not each.is_random]
        unknown = model.unknowns[match_name("component", component or self._split.component, fixed)]
        own = pd.Series(unknown.shown(self._values[unknown.name]), unknown.labels)
        if unknown.name == self._split.component:
            own = pd.concat([own, pd.Series(self._beta, self._split.labels)])
        return own.rename(unknown.name)

    def predict(
        self, new: Any = None, *, scale: str = "response", effects: str = "given"
    ) -> pd.Series:
        """The response's mean in the rows of `new`, or of the data, as in `Fit.predict`."""
        require_choice("scale", scale, ["response", "link"])
        require_choice("effects", effects, ["given", "zero"])
        split, reading = self._split, self._split.reading
        line = split.model.description.predictors[split.component]
        assert line.at is not None
        with np.errstate(all="ignore"):
            new = None if new is None else as_frame(new)
            shift, is_given = split.at(new) @ self._beta, effects == "given"
            if scale == "response":
                mean = shifted_mean(split.model, self._values, new, is_given, shift)
                if mean is not None:
                    return mean
            rows = line.at(new, self._values, is_given)
            eta = rows.expression.evaluate(self._values) + shift[rows.kept]
            where = (reading.index, reading.kept) if new is None else (rows.index, rows.kept)
            return on_index(
                eta if scale == "link" else line.link.from_eta(eta), *where, split.component
            )

    def plot(self, *, ax: Any = None) -> Any:
        """The path of the coefficients, each times its column's spread, and any score beside it."""
        from hlik.plots import paths

        spreads = self._split.at(None).std(axis=0)
        return paths.selection(self.path * spreads, self.scores, self.strength, self.selected, ax)
