"""Predictions, and the uncertainty of any expression in the fitted unknowns."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hlik.backends.maps import apply
from hlik.criteria.interlinked import gamma_weights
from hlik.criteria.laplace import LaplacePoint
from hlik.criteria.mode import positive_factor
from hlik.errors import NoMode, NotPositiveDefinite
from hlik.linalg.bordered import Border
from hlik.linalg.information import row_variances, standard_rows
from hlik.results.fitted import Fitted
from hlik.results.prediction.prior import Prior
from hlik.results.singular import from_centred
from hlik.terms.description import NewRows, Values, on_index
from hlik.terms.expression import Expression


def prediction_variance(
    fitted: Fitted, expression: Expression, errors: str | None = "model"
) -> np.ndarray:
    """That of its effects given the parameters, plus that of the parameters as the effects follow.

    Effects in a dispersion take their information from its augmented GLM. With no rule for
    `errors`, the parameters are taken as known.
    """
    method = fitted.method
    h, expansion = method.h, fitted.solution.at.point.expansion
    at, mapped = h.coordinates, h.coordinates.input(expression, expression.size).densified()
    slopes = np.zeros((at.size - at.n_random, expression.size))
    slopes[mapped.columns - at.n_random] = mapped.design
    slopes = from_centred(expansion, slopes)
    variance, mean = np.zeros(expression.size), method.mean_border
    later = np.setdiff1d(at.b, mean.information.effects)
    second = (
        [Border.of(h, later, np.setdiff1d(at.tau, method.interlinked.alpha))] if len(later) else []
    )
    try:
        for border in (mean, *second):
            if (rows := mapped.effects_on(border.information.effects)) is None:
                continue
            weighted, rows = expansion, standard_rows(expansion, rows)
            if border is not mean and len(at.v):
                weighted = gamma_weights(expansion, border, LaplacePoint(mean, expansion).leverages)
            if method.joint and np.isin(rows.indices, at.b).any():
                border = Border.of(h, border.information.effects, mapped.columns)
            if border is mean:
                sparse, regression = mean.information.factor(expansion), mean.regression(expansion)
            else:
                factor = positive_factor(border, weighted)[0]
                sparse, regression = factor.sparse, factor.regression
            variance += row_variances(sparse, rows)
            slopes[border.parameters - at.n_random] -= apply(rows, regression[0])
    except (NoMode, NotPositiveDefinite):
        return variance + np.nan  # only where the search failed, which the fit reports
    if errors is None:
        return variance
    return variance + (fitted.covariance(errors) @ slopes * slopes).sum(axis=0)


def delta_variance(fitted: Fitted, function: Callable[[Values], np.ndarray], errors: str) -> Any:
    """Of a function of every parameter, the variances included."""
    at, covariance, total = fitted.h.coordinates, fitted.covariance(errors), 0.0
    if not np.isfinite(covariance).all():
        return np.nan
    sizes, directions = np.linalg.eigh(covariance)
    for step in (directions * 1e-4 * np.sqrt(np.maximum(sizes, 0))).T[sizes > 0]:
        move = np.concatenate([np.zeros(at.n_random), step])
        up, down = (function(at.values(fitted.x + each)) for each in (move, -move))
        total += ((up - down) / 2e-4) ** 2
    return total


class Prediction:
    """One component in the rows of `new`, or of the data, given the effects or with none."""

    def __init__(self, fitted: Fitted, component: str | None, new: Any, with_effects: bool) -> None:
        self._fitted, (self.name, self._predictor) = fitted, fitted.predictor(component)
        self.rows, self.eta = self._read(new, with_effects)
        if new is None and (observed := fitted.model.response_of(self.name)):
            self.rows = replace(self.rows, index=observed.index, kept=observed.kept)

    def _read(self, new: Any, with_effects: bool) -> tuple[NewRows, np.ndarray]:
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
        return self.rows.variance + prediction_variance(self._fitted, self.rows.expression, errors)

    def _shown(self, eta: np.ndarray, scale: str) -> pd.Series:
        unknown, link = self._fitted.model.unknowns[self.name], self._predictor.link
        values = unknown.shown(eta) if scale == "link" else link.from_eta(eta)
        return on_index(values, self.rows.index, self.rows.kept, self.name)

    def series(self, scale: str) -> pd.Series:
        return self._shown(self.eta, scale)

    def table(self, scale: str, quantile: float, errors: str) -> pd.DataFrame:
        """Intervals are made on the link scale, and errors leave it by the delta method."""
        deviation = np.sqrt(self.variance(errors))

        def moved(z: float) -> np.ndarray:
            return self._shown(self.eta + z * deviation, scale).to_numpy()

        table = self.series(scale).to_frame("estimate")
        table["std_error"] = np.abs(moved(1e-4) - moved(-1e-4)) / 2e-4
        table["conf_low"], table["conf_high"] = np.sort([moved(-quantile), moved(quantile)], axis=0)
        return table


class Average(Prediction):
    """The natural value averaged over the distribution of the effects, and the link of that."""

    def __init__(self, fitted: Fitted, component: str | None, new: Any) -> None:
        self._new, self._prior = new, Prior(fitted.h)
        super().__init__(fitted, component, new, False)

    def _at(self, values: Values) -> tuple[NewRows, np.ndarray]:
        assert self._predictor.averaged is not None
        variance = partial(self._prior.normal_variance, values)
        rows, natural = self._predictor.averaged(self._new, values, variance)
        return rows, self._predictor.link.to_eta(natural)

    def _read(self, new: Any, with_effects: bool) -> tuple[NewRows, np.ndarray]:
        return self._at(self._fitted.values)

    def variance(self, errors: str | None) -> np.ndarray:
        assert errors is not None
        return (
            delta_variance(self._fitted, lambda values: self._at(values)[1], errors) + 0 * self.eta
        )
