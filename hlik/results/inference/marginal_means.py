"""Marginal means: a line's fixed part and smooths, averaged over a grid of its variables."""

import warnings
from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from hlik.errors import OverLimit, unknown_name
from hlik.results.fitted import Fitted
from hlik.results.inference.degrees import sampling
from hlik.results.inference.multiplicity import adjusted, t_quantile
from hlik.results.prediction.components import prediction_variance

_MOST_ENTRIES, _MOST_PAIRS = 50_000_000, 50_000


def _listed(given: Any, option: str, known: Mapping[str, Any]) -> list[str]:
    names = [] if given is None else [given] if isinstance(given, str) else given
    if not (isinstance(names, list | tuple) and all(isinstance(each, str) for each in names)):
        raise TypeError(f"`{option}` is the name of a column, or a list of them, not {given!r}.")
    names = [e.strip() for each in names for e in ([each] if each in known else each.split(":"))]
    for name in (each for each in names if each not in known):
        raise unknown_name("column of the fixed terms:", name, known)
    return names


class MarginalMeans:
    """index: of the means, with any `by` first. size: how many there are for each level of `by`."""

    def __init__(
        self,
        fitted: Fitted,
        component: str | None,
        factor: Any,
        by: Any,
        at: Any,
        errors: str,
        df: str,
    ) -> None:
        self.name, line = fitted.predictor(component)
        observed, self.link = fitted.model.response_of(self.name), line.link
        if line.grid is None:
            raise ValueError("A volatility recursion has no marginal means.")
        values = line.grid.values(observed.term.weights if observed else None)
        if not isinstance(at, Mapping | None):
            raise TypeError(f"`at` must be a dict such as {{'x': [0, 1]}}, not {at!r}.")
        for name in _listed(list(at := at or {}), "at", values):
            values[name] = pd.Series(np.atleast_1d(at[name])).drop_duplicates()
        own, others = _listed(factor, "factor", values), _listed(by, "by", values)
        if not own or len({*own, *others}) < len(own + others):
            raise ValueError("Marginal means need a factor, and no column twice among it and `by`.")
        for name in (e for e in own + others if len(values[e]) == 1 and e not in at):
            raise ValueError(
                f"{name!r} is a number, so it has no levels. Give its values, as in "
                f"at={{{name!r}: [0, 1]}}, or fit it as C({name})."
            )
        order = [*others, *own, *(each for each in values if each not in own + others)]
        shape, unknown = [len(values[each]) for each in order], fitted.model.unknowns[self.name]
        if (cells := np.prod(shape, dtype=float)) * (unknown.size + len(shape)) > _MOST_ENTRIES:
            raise OverLimit(
                f"The grid of these marginal means has {cells:,.0f} cells, too many for "
                f"{unknown.size:,} coefficients. Hold some factors at one level with `at`."
            )
        places = np.indices(shape).reshape(len(shape), -1)
        grid = {
            k: values[k].iloc[e].reset_index(drop=True) for k, e in zip(order, places, strict=True)
        }
        shown = {name: pd.Index(np.asarray(values[name]), name=name) for name in others + own}
        self.index = pd.MultiIndex.from_product(list(shown.values()))
        self.size, self._n_by = int(np.prod([len(shown[each]) for each in own])), len(others)
        count = places.shape[1] // len(self.index)
        average = sparse.kron(sparse.eye_array(len(self.index)), np.full((1, count), 1 / count))
        expression, self._excess = line.grid.at(pd.DataFrame(grid), fitted.values)
        self._means, self._average = average @ expression, sparse.csr_array(average)
        self._fitted, self._unknown, self._errors = fitted, unknown, errors
        self._sampling = sampling(fitted, unknown, errors, df)

    def _is_lost(self, weights: Any) -> np.ndarray:
        weights, lost = weights @ self._average, np.zeros(weights.shape[0], dtype=bool)
        for each in self._excess.values():
            lost |= np.abs(weights @ each) > 1e-8 * (abs(weights) @ np.abs(each))
        if lost.any():
            warnings.warn(
                f"{lost.sum():,} rows are NaN, since the data cannot estimate them: they depend on "
                f"the dropped column {', '.join(list(self._excess)[:5])}.",
                stacklevel=6,
            )
        return lost

    def _table(self, weights: Any, index: pd.MultiIndex) -> pd.DataFrame:
        """A smooth adds to the variance, and leaves the degrees of freedom to the fixed part."""
        fitted, law, expression = self._fitted, self._sampling, weights @ self._means
        matrix = sparse.csr_array(expression.maps[self._unknown]).toarray()

        def spread(covariance: np.ndarray) -> np.ndarray:
            return (matrix @ np.nan_to_num(covariance) * matrix).sum(axis=1)

        variance = of_fixed = spread(law.covariance)
        if len(expression.maps) > 1:
            own = sampling(fitted, self._unknown, self._errors, "asymptotic").covariance
            variance = of_fixed + (
                prediction_variance(fitted, expression, self._errors) - spread(own)
            )
        is_unknown = (matrix[:, ~np.isfinite(np.diag(law.covariance))] != 0).any(axis=1)
        variance = np.where(is_unknown, np.nan, np.maximum(variance, 0))
        columns = {
            "estimate": expression.evaluate(fitted.values),
            "std_error": np.sqrt(variance),
            "df": [
                law.degrees(row[None])[0] if own > 0 else np.inf
                for row, own in zip(matrix, of_fixed, strict=True)
            ],
        }
        table = pd.DataFrame(columns, index if index.nlevels > 1 else index.get_level_values(0))
        table.iloc[self._is_lost(weights)] = np.nan
        return table

    def means(self, level: float, scale: str) -> pd.DataFrame:
        table = self._table(sparse.eye_array(len(self.index), format="csr"), self.index)
        eta, error, df = table.to_numpy().T
        ends = eta + np.outer([-1, 1], error * t_quantile((1 + level) / 2, df))
        if scale == "response":
            table["estimate"], ends = self.link.from_eta(eta), np.sort(self.link.from_eta(ends), 0)
            table["std_error"] = error * np.abs(np.asarray(self.link.slope(eta)))
        return table.assign(conf_low=ends[0], conf_high=ends[1])

    def contrasts(self, level: float, adjust: str) -> pd.DataFrame:
        k, sets = self.size, len(self.index) // self.size
        if not 0 < sets * k * (k - 1) // 2 <= _MOST_PAIRS:
            raise ValueError(
                f"Contrasts need 1 to {_MOST_PAIRS:,} pairs, and there are {k:,} means."
            )
        first, second = np.array(list(combinations(range(k), 2))).T
        unit = sparse.eye_array(k, format="csr")
        names = [":".join(map(str, each[self._n_by :])) for each in self.index[:k]]
        pairs = [f"{names[i]} - {names[j]}" for i, j in zip(first, second, strict=True)]
        rows = [(*each[: self._n_by], pair) for each in self.index[::k] for pair in pairs]
        index = pd.MultiIndex.from_tuples(rows, names=[*self.index.names[: self._n_by], "contrast"])
        weights = sparse.kron(sparse.eye_array(sets), unit[first] - unit[second], format="csr")
        estimate, error, df = (table := self._table(weights, index)).to_numpy().T
        by_set = zip(*(each.reshape(sets, -1) for each in (estimate / error, df)), strict=True)
        p, critical = np.hstack([adjusted(t, own, k, level, adjust) for t, own in by_set])
        return table.assign(
            conf_low=estimate - critical * error,
            conf_high=estimate + critical * error,
            statistic=estimate / error,
            p_value=p,
        )
