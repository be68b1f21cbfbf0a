"""Marginal means: a line's fixed part and smooths, averaged over a grid of its variables."""

import warnings
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from hlik.families.survival import Proportional
from hlik.results.degrees import t_quantile
from hlik.results.fitted import Fitted
from hlik.results.inference.degrees import sampling
from hlik.results.inference.linear import expression_error, expression_variance
from hlik.results.inference.multiplicity import adjusted
from hlik.results.prediction.means import mean_function, wanted_response
from hlik.results.prediction.reference_grid import ReferenceGrid
from hlik.terms.description import NewRows, Observed
from hlik.terms.expression import Expression
from hlik.terms.law import PRECISION

_MOST_PAIRS = 50_000


def _thresholds(fitted: Fitted, observed: Observed) -> Expression:
    """The mean of those of an ordinal response."""
    family = observed.family
    assert family.outcomes and family.thresholds
    scores = np.array(family.outcomes.values[:-1])
    unknown = fitted.model.unknowns[observed.components[-1]]
    return family.thresholds.in_rows(scores, unknown)[1][-1].sum() / len(scores)


class MarginalMeans:
    """On the link scale, or with `scale` as in `Fit.means`."""

    def __init__(
        self,
        fitted: Fitted,
        component: str | None,
        factor: Any,
        by: Any,
        at: Any,
        errors: str,
        df: str,
        scale: str = "link",
    ) -> None:
        wanted, self.name = wanted_response(fitted, component, scale)
        self._fitted, self._errors, self._df, self._scale = fitted, errors, df, scale
        self._function = mean_function(fitted, wanted, scale == "mean") if wanted else None
        self._inverse = wanted.reader.inverse if wanted and scale == "response" else None
        self._unknown, observed = (
            fitted.model.unknowns[self.name],
            fitted.model.response_of(self.name),
        )
        self._sampling = sampling(fitted, self._unknown, errors, df)
        self._weights = observed.term.weights if observed else None
        # The response whose location this line is, where the line alone is asked for.
        located = observed if observed and self.name == observed.components[0] else None
        located = None if self._function else located
        names = self._function.lines if self._function else [self.name]
        if located and located.family.thresholds:
            names = located.lines
        means = self._read(names, (factor, by, at))
        self._means = self._from_the_origin(located, means) if located else means

    def _read(self, names: list[str], asked: tuple[Any, Any, Any]) -> dict[str, Expression]:
        """These lines, each averaged over their grid."""
        fitted, function = self._fitted, self._function
        grids = {name: fitted.predictor(name)[1].grid for name in names}
        if not all(grids.values()):
            raise ValueError("A volatility recursion has no marginal means.")
        table = fitted.predictor(self.name)[1].columns
        more = (
            {name: table[name] for name in function.observed.family.covariates} if function else {}
        )
        width = sum(fitted.model.unknowns[name].size for name in names)
        self._grid = ReferenceGrid(list(grids.values()), more, self._weights, width, asked)
        found = {name: each.at(self._grid.cells, fitted.values) for name, each in grids.items()}
        self._excess = [pair for _, excess in found.values() for pair in excess.items()]
        return {name: self._grid.average @ cells for name, (cells, _) in found.items()}

    def _from_the_origin(
        self, observed: Observed, means: dict[str, Expression]
    ) -> dict[str, Expression]:
        """A line without an intercept has its 0 at the reference levels, so it gets another."""
        own, values = means[self.name], self._fitted.values
        if isinstance(observed.family, Proportional) and observed.family.baseline is None:
            design = self._fitted.predictor(self.name)[1].expression.maps[self._unknown]
            weights = observed.timeline.spells.weights
            own -= (weights @ design / weights.sum())[None] @ self._unknown
        elif observed.family.thresholds:
            own, spread = own - _thresholds(self._fitted, observed), observed.lines[1]
            eta, link = means[spread].evaluate(values), self._fitted.predictor(spread)[1].link
            if self._fitted.model.unknowns[spread].size or eta.any():
                change = (means[spread] - eta) * (own.evaluate(values) * link.log_slope(eta) / 2)
                own = (own - change) / np.sqrt(link.from_eta(eta))
        return {self.name: own}

    def _is_lost(self, weights: Any) -> np.ndarray:
        weights, lost = weights @ self._grid.average, np.zeros(weights.shape[0], dtype=bool)
        for _, each in self._excess:
            lost |= np.abs(weights @ each) > 1e-8 * (abs(weights) @ np.abs(each))
        if lost.any():
            warnings.warn(
                f"{lost.sum():,} rows are NaN, since the data cannot estimate them: they depend on "
                f"the dropped column {', '.join(list(dict(self._excess))[:5])}.",
                stacklevel=6,
            )
        return lost

    def _error(self, expression: Expression) -> tuple[np.ndarray, np.ndarray]:
        """A smooth adds to the variance, and leaves the degrees of freedom to the fixed part."""
        fitted, law = self._fitted, self._sampling
        if any(each is not self._unknown and not each.is_random for each in expression.maps):
            if self._df == "kenward-roger":
                raise ValueError("df='kenward-roger' goes with the means of one line alone.")
            variance, df = expression_error(fitted, expression, self._errors)
            return variance, df + (np.inf if self._df == "asymptotic" else 0)
        matrix = sparse.csr_array(expression.maps[self._unknown]).toarray()

        def spread(covariance: np.ndarray) -> np.ndarray:
            return (matrix @ np.nan_to_num(covariance) * matrix).sum(axis=1)

        variance = of_fixed = spread(law.covariance)
        if len(expression.maps) > 1:
            own = sampling(fitted, self._unknown, self._errors, "asymptotic").covariance
            variance = of_fixed + (
                expression_variance(fitted, expression, self._errors) - spread(own)
            )
        is_unknown = (matrix[:, ~np.isfinite(np.diag(law.covariance))] != 0).any(axis=1)
        df = np.full(len(matrix), np.inf)
        df[of_fixed > 0] = law.each(matrix[of_fixed > 0])
        return np.where(is_unknown, np.nan, variance), df

    def _table(self, expression: Expression, weights: Any, index: pd.MultiIndex) -> pd.DataFrame:
        """weights: those of the means in each row."""
        variance, df = self._error(expression)
        columns = {
            "estimate": expression.evaluate(self._fitted.values),
            "std_error": np.sqrt(np.maximum(variance, 0)),
            "df": df,
        }
        table = pd.DataFrame(columns, index if index.nlevels > 1 else index.get_level_values(0))
        table.iloc[self._is_lost(weights)] = np.nan
        return table

    def _of_the_response(self) -> Expression:
        """Its mean where each line is at its average, linearised. Weights are at their mean."""
        function, grid, values = self._function, self._grid, self._fitted.values
        assert function is not None
        observed, every = function.observed, np.arange(len(grid.index))

        def average(column: np.ndarray) -> np.ndarray:
            return np.full(len(every), np.average(column, weights=self._weights))

        data = function.data_of(
            lambda: average(np.exp(observed.term.data[PRECISION])),
            lambda: average(observed.family.extra("per_trial", "")(*observed.columns)[1]).round(),
        )
        data |= {
            e: grid.average @ grid.cells[e].to_numpy(float) for e in observed.family.covariates
        }
        means = self._means
        moment = function.moment({k: e.evaluate(values) for k, e in means.items()}, values, data)
        lines = {name: NewRows(e, 0.0 * every, grid.index, every) for name, e in means.items()}
        self._has_a_mean = np.isfinite(moment)
        return function.linearised(lines, data)[0] + np.nan_to_num(function.shown(moment), posinf=0)

    def means(self, level: float) -> pd.DataFrame:
        grid, function = self._grid, self._function
        expression = self._of_the_response() if function else self._means[self.name]
        table = self._table(expression, sparse.eye_array(len(grid.index), format="csr"), grid.index)
        if function:
            table.iloc[~self._has_a_mean] = np.nan
        estimate, error, df = table.to_numpy().T.copy()
        reach = error * t_quantile((1 + level) / 2, df)
        ends = (
            function.interval(estimate, reach) if function else estimate + np.outer([-1, 1], reach)
        )
        if self._scale != "link" and not function:
            link = self._fitted.predictor(self.name)[1].link
            error = error * np.abs(np.asarray(link.slope(estimate)))
            estimate, ends = link.from_eta(estimate), link.from_eta(ends)
        if inverse := self._inverse:
            error = (
                np.abs(inverse(estimate + 1e-4 * error) - inverse(estimate - 1e-4 * error)) / 2e-4
            )
            estimate, ends = inverse(estimate), inverse(ends)
        low, high = np.sort(ends, axis=0)
        return table.assign(estimate=estimate, std_error=error, conf_low=low, conf_high=high)

    def contrasts(self, level: float, adjust: str) -> pd.DataFrame:
        means, n_by = self._grid.index, self._grid.n_by
        sizes = np.bincount(pd.factorize(pd.Series([each[:n_by] for each in means]))[0])
        if not 0 < (counts := sizes * (sizes - 1) // 2).sum() <= _MOST_PAIRS:
            raise ValueError(
                f"Contrasts need 1 to {_MOST_PAIRS:,} pairs, and there are {sizes.max():,} means."
            )
        sets = np.split(np.arange(len(means)), sizes.cumsum()[:-1])
        first, second = np.array([pair for each in sets for pair in combinations(each, 2)]).T
        labels = list(means)
        names = [":".join(map(str, each[n_by:])) for each in labels]
        pairs = zip(first, second, strict=True)
        rows = [(*labels[i][:n_by], f"{names[i]} - {names[j]}") for i, j in pairs]
        index = pd.MultiIndex.from_tuples(rows, names=[*means.names[:n_by], "contrast"])
        unit = sparse.eye_array(len(means), format="csr")
        weights = unit[first] - unit[second]
        expression = weights @ self._means[self.name]
        estimate, error, df = (table := self._table(expression, weights, index)).to_numpy().T
        parts = (np.split(each, counts.cumsum()[:-1]) for each in (estimate / error, df))
        by_set = zip(*parts, sizes, strict=True)
        p, critical = np.hstack(
            [adjusted(t, own, k, level, adjust) for t, own, k in by_set if k > 1]
        )
        return table.assign(
            conf_low=estimate - critical * error,
            conf_high=estimate + critical * error,
            statistic=estimate / error,
            p_value=p,
        )
