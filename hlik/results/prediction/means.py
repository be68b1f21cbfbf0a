"""The mean of a response, which in a mixture or a non-linear model is none of its parameters."""

from contextlib import suppress
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from hlik.distributions.cubature import normal_average
from hlik.results.fitted import Fitted
from hlik.results.prediction.components import Prediction, delta_variance, prediction_variance
from hlik.results.prediction.prior import Prior
from hlik.terms.description import NewRows, Observed, Values, on_index
from hlik.terms.expression import Expression
from hlik.terms.law import PRECISION


def response_with_a_mean(fitted: Fitted, component: str | None) -> Observed:
    name = fitted.predictor(component)[0]
    if (observed := fitted.model.response_of(name)) is None:
        raise ValueError(f"{name!r} is no parameter of a response, so it has no scale='mean'.")
    if observed.is_timed:
        raise ValueError("An event time has no scale='mean' here. Use survival() for its curve.")
    return observed


def has_the_mean_first(observed: Observed) -> bool:
    """Whether the family's `mean` hands back its first parameter."""
    family = observed.family
    given = [np.ones(each.size or 1) for each in family.parameters.values()]
    with suppress(ValueError, TypeError, IndexError):
        return (
            family.apply("mean", "", given, dict.fromkeys(family.covariates, given[0] + 0))
            is given[0]
        )
    return False


def other_inputs(
    fitted: Fitted, observed: Observed, new: Any, lines: list[NewRows]
) -> tuple[Values, np.ndarray]:
    """The density's inputs that are no unknowns, in the rows that have them and every line."""
    law = observed.law
    if new is None:
        names = [e for e in (*law.density.covariates, PRECISION) if e in observed.term.data]
        names += law.density.variates * ("per_trial" in law.density.extras)
        data, kept = (
            {name: observed.term.data[name] for name in names},
            np.arange(len(observed.kept)),
        )
    else:
        data, kept = fitted.model.description.covariates_at[observed.name](new)
    shared = reduce(np.intersect1d, (each.kept for each in lines), kept)
    data = {name: each[np.searchsorted(kept, shared)] for name, each in data.items()}
    return data | law.without_products(np.zeros(len(shared))), shared


def _slopes(up: np.ndarray, down: np.ndarray, *, step: Any) -> np.ndarray:
    return np.nan_to_num((up - down) / (2 * step), posinf=0, neginf=0)


class ResponseMean:
    """In the rows of `new`, or of the data, given the effects or with none."""

    def __init__(self, fitted: Fitted, observed: Observed, new: Any, with_effects: bool) -> None:
        self._fitted, self._observed = fitted, observed
        self._keys = dict(zip(observed.components, observed.law.predictors, strict=True))
        self._lines = lines = self._read(new, with_effects)
        self._data, kept = other_inputs(fitted, observed, new, list(lines.values()))
        self._own = {name: np.searchsorted(each.kept, kept) for name, each in lines.items()}
        index = lines[observed.components[0]].index
        self._rows = (observed.index, observed.kept[kept]) if new is None else (index, kept)
        self.estimate = self._at(fitted.values)

    def _read(self, new: Any, with_effects: bool) -> dict[str, NewRows]:
        lines = {
            e: Prediction(self._fitted, e, new, with_effects).rows for e in self._observed.lines
        }
        if new is None:  # as positions among the rows that the fit used
            return {k: replace(e, kept=np.arange(len(e.kept))) for k, e in lines.items()}
        return lines

    def _mean(self, etas: Values, values: Values) -> np.ndarray:
        inputs = {
            key: etas[name][self._own[name]] if name in etas else values[name]
            for name, key in self._keys.items()
        }
        distribution = self._fitted.distribution(self._observed)
        mean = distribution.mean(inputs | self._data, "predict(scale='mean')")
        return np.broadcast_to(mean, len(self._rows[1]))

    def _etas(self, values: Values) -> Values:
        return {name: each.expression.evaluate(values) for name, each in self._lines.items()}

    def _at(self, values: Values) -> np.ndarray:
        return self._mean(self._etas(values), values)

    def _steps(self, expression: Expression) -> np.ndarray:
        """For differences, small beside both the value and its standard error."""
        error = np.sqrt(prediction_variance(self._fitted, expression))
        size = 1 + np.abs(expression.evaluate(self._fitted.values))
        return np.fmin(1e-4 * size, np.where(error > 0, 1e-2 * error, np.nan))

    def _variance(self, errors: str) -> np.ndarray:
        """By the delta method."""
        fitted, values, etas = self._fitted, self._fitted.values, self._etas(self._fitted.values)
        linear, unseen = Expression.constant(np.zeros(len(self.estimate))), 0 * self.estimate
        earlier: dict[Any, np.ndarray] = {}
        for name, line in self._lines.items():
            own, steps = self._own[name], self._steps(line.expression)
            ends = (self._mean(etas | {name: etas[name] + e}, values) for e in (steps, -steps))
            slopes = _slopes(*ends, step=steps[own])
            linear += line.expression[own] * slopes
            unseen += slopes**2 * line.variance[own]
            for key, each in line.loadings.items():
                before = earlier.get(key, 0.0)
                unseen += 2 * before * slopes * each[own]
                earlier[key] = before + slopes * each[own]
        for name in self._keys.keys() - self._lines.keys():
            vector = fitted.model.unknowns[name]
            for j, move in enumerate(np.diag(self._steps(vector))):
                if fitted.h.coordinates.free[vector][j]:
                    ends = (
                        self._mean(etas, values | {name: values[name] + e}) for e in (move, -move)
                    )
                    linear += vector[j] * _slopes(*ends, step=move[j])
        return unseen + prediction_variance(fitted, linear, errors)

    def _shown(self, values: np.ndarray) -> pd.Series:
        return on_index(values, self._rows[0], self._rows[1], self._observed.name)

    def series(self) -> pd.Series:
        return self._shown(self.estimate)

    def table(self, quantile: float, errors: str) -> pd.DataFrame:
        deviation = np.sqrt(self._variance(errors)) if len(self.estimate) else self.estimate
        ends = (self.estimate + each * deviation for each in (-quantile, quantile))
        columns = map(self._shown, [self.estimate, deviation, *ends])
        return pd.concat(columns, axis=1, keys=["estimate", "std_error", "conf_low", "conf_high"])


class AverageMean(ResponseMean):
    """Averaged over the joint distribution of the effects in all of the response's lines."""

    def __init__(self, fitted: Fitted, observed: Observed, new: Any) -> None:
        lines = [fitted.predictor(name)[1] for name in observed.lines]
        tags = (set(term.separable.effects) for term in fitted.model.terms if term.separable)
        is_tagged = any(
            sum(bool(e & line.expression.maps.keys()) for line in lines) > 1 for e in tags
        )
        if is_tagged or not all(line.sampled for line in lines):
            raise ValueError(
                "scale='mean' cannot be averaged over a volatility recursion, nor over a structure "
                "that is correlated across lines. Average the columns of simulate() instead."
            )
        self._new, self._prior = new, Prior(fitted.h)
        super().__init__(fitted, observed, new, False)

    def _sampled(self, values: Values) -> dict[str, Any]:
        variance = partial(self._prior.normal_variance, values)
        lines: dict[str, Any] = {e: self._fitted.predictor(e)[1] for e in self._observed.lines}
        return {name: line.sampled(self._new, values, variance) for name, line in lines.items()}

    def _read(self, new: Any, with_effects: bool) -> dict[str, NewRows]:
        return {name: rows for name, (rows, _) in self._sampled(self._fitted.values).items()}

    def _at(self, values: Values) -> np.ndarray:
        lines = self._sampled(values)
        return normal_average(
            lambda normal: self._mean({name: e[1](normal) for name, e in lines.items()}, values)
        )

    def _variance(self, errors: str) -> np.ndarray:
        return delta_variance(self._fitted, self._at, errors) + 0 * self.estimate
