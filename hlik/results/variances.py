"""The parameters of the effects on their natural scale."""

import numpy as np
import pandas as pd

from hlik.results.coefficients import Coefficients
from hlik.terms.model import Correlation, Model, Predictor
from hlik.terms.unknown import Unknown


def _typical(
    unknown: Unknown, predictor: Predictor, table: Coefficients, values: np.ndarray, quantile: float
) -> list[float]:
    own = table.estimate.index.get_level_values("component") == unknown.name
    weights = np.asarray(predictor.expression.maps[unknown].mean(axis=0)).ravel()
    centre = weights @ values + predictor.expression.offset.mean()
    # With covariates, only some levels may be on the boundary, and their mean is then too.
    if abs(drift := weights @ table.outward[own]) > 1e-3 * np.abs(table.outward).max(initial=0):
        limit = predictor.link.from_eta(np.sign(drift) * np.inf)
        return [limit, limit, np.nan] if drift < 0 else [limit, np.nan, limit]
    margin = quantile * np.sqrt(weights @ table.engine_covariance[np.ix_(own, own)] @ weights)
    with np.errstate(all="ignore"):
        value, *ends = predictor.link.from_eta(centre + np.array([0, -margin, margin]))
    return [value, *sorted(ends)]


def _correlation(
    correlation: Correlation, table: Coefficients, values: np.ndarray, quantile: float
) -> list[float]:
    """With an interval by the delta method on Fisher's scale."""
    own = table.estimate.index.get_level_values("component") == correlation.component
    with np.errstate(all="ignore"):
        ends = [
            [np.arctanh(correlation.value(values + sign * step)) for sign in (1, -1)]
            for step in 1e-6 * np.eye(len(values))
        ]
        slopes = np.subtract(*np.transpose(ends)) / 2e-6
        moving = np.flatnonzero(own)[used := ~(np.abs(slopes) < 1e-6)]
        covariance = table.engine_covariance[np.ix_(moving, moving)]
        margin = quantile * np.sqrt(slopes[used] @ covariance @ slopes[used])
        value = correlation.value(values)
        return [value, *np.tanh(np.arctanh(value) + np.array([-margin, margin]))]


def variance_table(
    model: Model, table: Coefficients, values: dict[str, np.ndarray], quantile: float
) -> pd.DataFrame:
    rows = [
        (
            each.effect,
            each.parameter,
            *_typical(model.unknowns[name], each, table, values[name], quantile),
        )
        for name, each in model.description.predictors.items()
        if each.effect is not None
    ]
    rows += [
        (each.effect, each.parameter, *_correlation(each, table, values[each.component], quantile))
        for each in model.description.correlations
    ]
    return pd.DataFrame(rows, columns=["effect", "parameter", "estimate", "conf_low", "conf_high"])
