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
from hlik.results.inference.variance_profile import (
    CorrelationProfile,
    VarianceProfile,
    typical_weights,
)
from hlik.terms.description import Derived, Predictor
from hlik.terms.unknown import Unknown

_DETERMINED = 0.1  # an error of a log-variance, below which the profile gives Wald's interval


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


def _typical(fitted: Fitted, unknown: Unknown, predictor: Predictor) -> _Row:
    weights, offset = typical_weights(fitted, unknown)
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
        self._rows = [_typical(fitted, unknowns[name], each) for name, each in lines if each.effect]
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

    def _covariance(self, row: _Row, used: np.ndarray) -> np.ndarray:
        own = self._fitted.rows_of(row.unknown)[used]
        return self._fitted.coefficients.engine_covariance[np.ix_(own, own)]

    def _wald_ends(self, row: _Row, quantile: float) -> list[float]:
        if np.isinf(centre := self._centre(row)):
            return [centre, np.nan] if centre < 0 else [np.nan, centre]
        used = row.slopes != 0
        margin = quantile * np.sqrt(
            row.slopes[used] @ self._covariance(row, used) @ row.slopes[used]
        )
        return [centre - margin, centre + margin]

    def _of_loadings(self, row: _Row, quantile: float) -> list[float]:
        """For a sum of their squares, in whose root the likelihood is nearly quadratic."""
        centre, high = self._centre(row), self._wald_ends(row, quantile)[1]
        covariance = np.nan_to_num(self._covariance(row, np.ones(len(row.slopes), dtype=bool)))
        sizes, axes = np.linalg.eigh(covariance)
        moves = quantile * (axes * np.sqrt(np.maximum(sizes, 0))).T
        values = self._fitted.values[row.unknown.name]
        along_axes = max(row.eta(values + move) for move in [*moves, *-moves])
        low, high = centre + 2 * np.log(np.fmax(1 + np.array([-1, 1]) * (high - centre) / 2, 0))
        return [low, np.fmax(high, along_axes)]

    def _profile_of(self, row: _Row) -> VarianceProfile | None:
        line = self._fitted.model.description.predictors.get(row.unknown.name)
        if line is None or line.variance_of is None or row.link.name != "log":
            return None
        profile = VarianceProfile(self._fitted, row.unknown)
        return profile if profile.applies else None

    def _correlation_profile(self, row: _Row) -> CorrelationProfile | None:
        is_line = row.unknown.name in self._fitted.model.description.predictors
        if not (is_line and row.link.name == "atanh" and np.isinf(centre := self._centre(row))):
            return None
        profile = CorrelationProfile(self._fitted, row.unknown, np.sign(centre))
        return profile if profile.applies else None

    def wald(self, level: float) -> pd.DataFrame:
        """A variance of 0 or a correlation of 1 has no error, so it has the likelihood's ends."""
        return self.likelihood(level, np.inf)

    def likelihood(self, level: float, least_error: float = _DETERMINED) -> pd.DataFrame:
        """For variances whose logs have at least this error, and for a pair's correlation of 1.

        The other intervals are Wald's, or the parameter's whole range where it has no error.
        """
        quantile, lines = normal_quantile(level), self._fitted.model.description.predictors

        def ends(row: _Row) -> Any:
            if row.link.name == "log" and row.unknown.name not in lines and least_error < np.inf:
                return self._of_loadings(row, quantile)
            if (profile := self._profile_of(row)) and profile.error >= least_error:
                return np.log(profile.ends(quantile))
            if of_pair := self._correlation_profile(row):
                return of_pair.atanh_ends(quantile)
            low, high = self._wald_ends(row, quantile)
            if self._fitted.solution.failure is None:
                return [np.fmax(low, -np.inf), np.fmin(high, np.inf)]
            return [low, np.inf if row.link.name == "log" and low == -np.inf else high]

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
