"""Predictions, and the uncertainty of any expression in the fitted unknowns."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hlik.criteria.interlinked import gamma_weights
from hlik.criteria.laplace import LaplacePoint
from hlik.criteria.method import Method
from hlik.criteria.mode import positive_factor
from hlik.derivatives.coordinates import apply
from hlik.errors import NoMode
from hlik.linalg.bordered import Border
from hlik.linalg.factor import NotPositiveDefinite
from hlik.results.covariance import parameter_covariance
from hlik.solvers.newton import Solution
from hlik.terms.expression import Expression
from hlik.terms.model import NewRows, match_name


def prediction_variance(method: Method, solution: Solution, expression: Expression) -> np.ndarray:
    """That of its effects given the parameters, plus that of the parameters as the effects follow.

    Effects in a dispersion take their information from its augmented GLM.
    """
    h, expansion = method.h, solution.at.point.expansion
    at, mapped = h.coordinates, h.coordinates.input(expression, expression.size)
    slopes = np.zeros((at.size - at.n_random, expression.size))
    slopes[mapped.columns - at.n_random] = mapped.design
    variance, mean = np.zeros(expression.size), method.mean_border
    later = np.setdiff1d(at.b, mean.information.effects)
    try:
        for border in (mean, Border.of(h, later, np.setdiff1d(at.tau, method.interlinked.alpha))):
            if (rows := mapped.effects_on(border.information.effects)) is None:
                continue
            weighted = expansion
            if border is not mean and len(at.v):
                weighted = gamma_weights(expansion, border, LaplacePoint(mean, expansion).leverages)
            if method.joint and np.isin(rows.indices, at.b).any():
                border = Border.of(h, border.information.effects, mapped.columns)
            factor = (
                positive_factor(border, weighted)[0]
                if border is not mean
                else mean.factor(expansion)
            )
            variance += border.information.variances(factor.sparse, rows)
            slopes[border.parameters - at.n_random] -= apply(rows, factor.regression[0])
    except (NoMode, NotPositiveDefinite):
        return variance + np.nan  # only where the search failed, which the fit reports
    return variance + (parameter_covariance(method, solution) @ slopes * slopes).sum(axis=0)


class Prediction:
    """One component in the rows of `new`, or of the data."""

    def __init__(
        self,
        method: Method,
        solution: Solution,
        component: str | None,
        new: Any,
        with_effects: bool,
    ) -> None:
        model, description = method.h.model, method.h.model.description
        if description.index is None or description.kept is None:
            raise ValueError(
                "A model written as terms does not say what its mean is. Compute it from coef() "
                "and ranef()."
            )
        predictors, values = description.predictors, method.h.coordinates.values(solution.at.x[0])
        self._name = match_name("component", component or next(iter(predictors)), predictors)
        predictor = predictors[self._name]
        assert predictor.at is not None
        if new is None and with_effects and predictor.is_linear:
            size = len(predictor.index)
            expression = predictor.expression.broadcast(size)
            rows = NewRows(expression, np.zeros(size), predictor.index, np.arange(size))
        else:
            rows = predictor.at(new, values, with_effects)
        if new is None and predictor.effect is None:
            rows = replace(rows, index=description.index, kept=description.kept)
        self._fit, self._rows, self._eta = (
            (method, solution),
            rows,
            rows.expression.evaluate(values),
        )
        self._on_scale = {
            "link": model.unknowns[self._name].shown,
            "response": predictor.link.from_eta,
        }

    def _spread(self, values: np.ndarray) -> np.ndarray:
        full = np.full(len(self._rows.index), np.nan)
        full[self._rows.kept] = values
        return full

    def series(self, scale: str) -> pd.Series:
        values = self._spread(self._on_scale[scale](self._eta))
        return pd.Series(values, self._rows.index, name=self._name)

    def table(self, scale: str, quantile: float) -> pd.DataFrame:
        """Intervals are made on the link scale, and errors leave it by the delta method."""
        variance = self._rows.variance + prediction_variance(*self._fit, self._rows.expression)

        def moved(errors: float) -> np.ndarray:
            return self._spread(self._on_scale[scale](self._eta + errors * np.sqrt(variance)))

        table = self.series(scale).to_frame("estimate")
        table["std_error"] = np.abs(moved(1e-4) - moved(-1e-4)) / 2e-4
        table["conf_low"], table["conf_high"] = np.sort([moved(-quantile), moved(quantile)], axis=0)
        return table
