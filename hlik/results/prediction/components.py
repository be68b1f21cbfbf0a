"""Predictions of one line, with their errors."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hlik.results.degrees import t_quantile
from hlik.results.fitted import Fitted
from hlik.results.inference.linear import expression_error, expression_variance
from hlik.results.prediction.prior import Prior
from hlik.terms.description import NewRows, Values, on_index
from hlik.terms.expression import Expression
from hlik.terms.term import EffectTerm
from hlik.terms.unknown import Role

_STEP = 1e-4


def delta_variance(fitted: Fitted, function: Callable[[Values], np.ndarray], errors: str) -> Any:
    """Of a function of every parameter, the variances included."""
    if (sides := fitted.beside(errors, 1e-4)) is None:
        return np.nan
    return sum((((function(up) - function(down)) / 2e-4) ** 2 for up, down in sides), 0.0)


def unseen_variance(rows: NewRows, values: Values) -> np.ndarray:
    """That of the effects which the fit has not seen, at any values of the unknowns."""
    return rows.variance_at(values) if rows.variance_at else rows.variance


def with_moving_weights(fitted: Fitted, rows: NewRows, errors: str | None) -> Expression:
    """A structure's forecast weighs its effects by its parameters, and so has slopes in those."""
    expression, values = rows.expression, fitted.values
    if rows.shift_at is None or errors in (None, "conditional"):
        return expression
    terms = (each for each in fitted.model.terms if isinstance(each, EffectTerm))
    for unknown in {u: 0 for term in terms for u in term.unknowns if u.role is Role.TAU}:
        for j, move in enumerate(_STEP * np.eye(unknown.size)):
            own = values[unknown.name]
            up, down = (rows.shift_at(values | {unknown.name: own + e}) for e in (move, -move))
            expression += (unknown[j] - own[j]) * ((up - down) / (2 * _STEP))
    return expression


class Prediction:
    """One component in the rows of `new`, or of the data, given the effects or with none."""

    def __init__(
        self, fitted: Fitted, component: str | None, new: pd.DataFrame | None, with_effects: bool
    ) -> None:
        self._fitted, (self.name, self._predictor) = fitted, fitted.predictor(component)
        self.link = self._predictor.link
        self.rows, self.eta = self._read(new, with_effects)
        if new is None and (observed := fitted.model.response_of(self.name)):
            self.rows = replace(self.rows, index=observed.index, kept=observed.kept)

    def _read(self, new: pd.DataFrame | None, with_effects: bool) -> tuple[NewRows, np.ndarray]:
        predictor, values = self._predictor, self._fitted.values
        assert predictor.at is not None
        if new is None and with_effects and predictor.is_linear:
            size = len(predictor.index)
            expression = predictor.expression.broadcast(size)
            rows = NewRows(expression, np.zeros(size), predictor.index, np.arange(size))
        else:
            rows = predictor.at(new, values, with_effects)
        return rows, rows.expression.evaluate(values)

    def variance(self, errors: str | None) -> np.ndarray:
        """On the link scale."""
        expression = with_moving_weights(self._fitted, self.rows, errors)
        return self.rows.variance + expression_variance(self._fitted, expression, errors)

    def error(self, errors: str) -> tuple[np.ndarray, np.ndarray]:
        """That variance, and its degrees of freedom."""
        unseen = partial(unseen_variance, self.rows)
        expression = with_moving_weights(self._fitted, self.rows, errors)
        return expression_error(self._fitted, expression, errors, unseen)

    def _shown(self, eta: np.ndarray, scale: str) -> pd.Series:
        unknown, link = self._fitted.model.unknowns[self.name], self._predictor.link
        values = unknown.shown(eta) if scale == "link" else link.from_eta(eta)
        return on_index(values, self.rows.index, self.rows.kept, self.name)

    def series(self, scale: str = "response") -> pd.Series:
        return self._shown(self.eta, scale)

    def table(self, level: float, errors: str, scale: str = "response") -> pd.DataFrame:
        """Intervals are made on the link scale, and errors leave it by the delta method."""
        variance, df = self.error(errors) if len(self.eta) else (self.eta, self.eta)
        deviation, quantile = np.sqrt(variance), t_quantile((1 + level) / 2, df)

        def moved(z: np.ndarray | float) -> np.ndarray:
            return self._shown(self.eta + z * deviation, scale).to_numpy()

        table = self.series(scale).to_frame("estimate")
        table["std_error"] = np.abs(moved(1e-4) - moved(-1e-4)) / 2e-4
        table["conf_low"], table["conf_high"] = np.sort([moved(-quantile), moved(quantile)], axis=0)
        return table


class Average(Prediction):
    """The natural value averaged over the distribution of the effects, and the link of that."""

    def __init__(self, fitted: Fitted, component: str | None, new: pd.DataFrame | None) -> None:
        self._new, self._prior = new, Prior(fitted.h)
        super().__init__(fitted, component, new, False)

    def _at(self, values: Values) -> tuple[NewRows, np.ndarray]:
        assert self._predictor.averaged is not None
        variance = partial(self._prior.normal_variance, values)
        rows, natural = self._predictor.averaged(self._new, values, variance)
        return rows, self._predictor.link.to_eta(natural)

    def _read(self, new: pd.DataFrame | None, with_effects: bool) -> tuple[NewRows, np.ndarray]:
        return self._at(self._fitted.values)

    def error(self, errors: str) -> tuple[np.ndarray, np.ndarray]:
        variance = delta_variance(self._fitted, lambda values: self._at(values)[1], errors)
        df = fixed_degrees(self._fitted, self.name, self._new, self.rows.kept, errors)
        return variance + 0 * self.eta, df


def fixed_degrees(
    fitted: Fitted, name: str, new: pd.DataFrame | None, kept: np.ndarray, errors: str
) -> np.ndarray:
    """Those of a line's fixed part in these rows, which an average over its effects takes over."""
    fixed = Prediction(fitted, name, new, False)
    return fixed.error(errors)[1][np.searchsorted(fixed.rows.kept, kept)]
