"""The parameters of the effects on their natural scale."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hlik.families.links import Link
from hlik.results.fitted import Fitted
from hlik.results.inference.intervals import normal_quantile, percentiles, profile_ends
from hlik.terms.description import Derived, Predictor
from hlik.terms.unknown import Unknown


@dataclass(frozen=True)
class _Row:
    """eta: from a component's coefficients to the parameter on the scale of `link`.

    slopes: its derivatives, 0 for the coefficients that take no part.
    """

    effect: str
    parameter: str
    unknown: Unknown
    link: Link
    eta: Callable[[np.ndarray], float]
    slopes: np.ndarray


def _typical(unknown: Unknown, predictor: Predictor) -> _Row:
    weights = np.asarray(predictor.expression.maps[unknown].mean(axis=0)).ravel()
    offset = predictor.expression.offset.mean()
    names = (str(predictor.effect), str(predictor.parameter))
    used = weights != 0
    return _Row(
        *names, unknown, predictor.link, lambda c: weights[used] @ c[used] + offset, weights
    )


def _derived(unknown: Unknown, derived: Derived, values: np.ndarray) -> _Row:
    def eta(coefficients: np.ndarray) -> float:
        return derived.link.to_eta(derived.value(coefficients))

    steps = 1e-6 * (1 + np.abs(values))
    slopes = (
        np.array([eta(values + step) - eta(values - step) for step in np.diag(steps)]) / steps / 2
    )
    slopes[np.abs(slopes) < 1e-6] = 0
    return _Row(derived.effect, derived.parameter, unknown, derived.link, eta, slopes)


class Variances:
    def __init__(self, fitted: Fitted) -> None:
        self._fitted = fitted
        unknowns = fitted.model.unknowns
        description = fitted.model.description
        lines = description.predictors.items()
        self._rows = [_typical(unknowns[name], each) for name, each in lines if each.effect]
        self._rows += [
            _derived(unknowns[each.component], each, fitted.values[each.component])
            for each in description.derived
        ]

    def _centre(self, row: _Row) -> float:
        """With covariates, only some levels may be on the boundary, and their mean is then too."""
        outward = self._fitted.coefficients.outward
        drift = row.slopes @ outward[self._fitted.rows_of(row.unknown)]
        if abs(drift) > 1e-3 * np.abs(outward).max(initial=0):
            return np.sign(drift) * np.inf
        return row.eta(self._fitted.values[row.unknown.name])

    def _table(self, ends: Callable[[_Row], Any]) -> pd.DataFrame:
        rows = []
        for row in self._rows:
            estimate, low, high = row.link.from_eta(np.array([self._centre(row), *ends(row)]))
            rows.append(
                (row.effect, row.parameter, estimate, *((high, low) if low > high else (low, high)))
            )
        return pd.DataFrame(
            rows, columns=["effect", "parameter", "estimate", "conf_low", "conf_high"]
        )

    def wald(self, level: float) -> pd.DataFrame:
        quantile = normal_quantile(level)

        def ends(row: _Row) -> list[float]:
            if np.isinf(centre := self._centre(row)):
                return [centre, np.nan] if centre < 0 else [np.nan, centre]
            used = row.slopes != 0
            own = self._fitted.rows_of(row.unknown)[used]
            covariance = self._fitted.coefficients.engine_covariance[np.ix_(own, own)]
            margin = quantile * np.sqrt(row.slopes[used] @ covariance @ row.slopes[used])
            return [centre - margin, centre + margin]

        return self._table(ends)

    def profile(self, level: float, progress: Any) -> pd.DataFrame:
        """Of the parameters that are a function of one coefficient."""
        single = [row for row in self._rows if np.count_nonzero(row.slopes) == 1]
        if others := [row for row in self._rows if np.count_nonzero(row.slopes) > 1]:
            names = ", ".join(f"{row.effect} {row.parameter}" for row in others)
            warnings.warn(
                f"No profile gives an interval for what combines several coefficients: {names}. "
                "Use method='bootstrap', or confint() for the coefficients.",
                stacklevel=4,
            )
        found = profile_ends(
            self._fitted, list({row.unknown: 0 for row in single}), level, progress
        )

        def ends(row: _Row) -> list[float]:
            if not any(row is each for each in single):
                return [np.nan, np.nan]
            name = row.unknown.name
            return [
                row.eta(np.where(row.slopes, e, self._fitted.values[name])) for e in found[name]
            ]

        return self._table(ends)

    def bootstrap(self, level: float, estimates: np.ndarray) -> pd.DataFrame:
        def ends(row: _Row) -> np.ndarray:
            draws = estimates[:, self._fitted.rows_of(row.unknown)]
            shown = row.unknown.shown_through
            draws = draws if shown is None else np.log(shown.from_eta(draws))
            etas = np.array([row.eta(each) for each in draws])
            return percentiles(etas[~np.isnan(etas)], level)

        return self._table(ends)
