"""The mean of a response, which in a mixture or a non-linear model is none of its parameters."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from hlik.distributions import laws
from hlik.distributions.axes import from_line, to_line
from hlik.distributions.cubature import normal_average
from hlik.distributions.distribution import NoDistribution
from hlik.families import gaussian
from hlik.results.degrees import t_quantile
from hlik.results.fitted import Fitted
from hlik.results.inference.linear import Unseen, expression_error, expression_variance
from hlik.results.prediction.components import (
    Average,
    Prediction,
    delta_variance,
    fixed_degrees,
    unseen_variance,
    with_moving_weights,
)
from hlik.results.prediction.forecast import Forecast, rows_at
from hlik.results.prediction.prior import Prior
from hlik.terms.description import NewRows, Observed, PerRow, StandardNormal, Values, on_index
from hlik.terms.expression import Expression
from hlik.terms.law import PRECISION

_PURPOSE = "The mean of the response"


def wanted_response(fitted: Fitted, name: str | None, scale: str) -> tuple[Observed | None, Any]:
    """The response whose mean is asked for, if any, and the component whose line comes first."""
    responses = fitted.model.responses("A prediction")
    observed = next((each for each in responses if (name or each.name) == each.name), None)
    if observed and name not in fitted.model.description.predictors:
        return None if scale == "link" else observed, observed.components[0]
    name = fitted.predictor(name)[0]
    if scale != "mean":
        return None, name
    if (observed := fitted.model.response_of(name)) is None:
        raise ValueError(f"{name!r} is no parameter of a response, so it has no scale='mean'.")
    return observed, observed.components[0]


def _hands_back_its_first(observed: Observed) -> bool:
    family = observed.family
    given = [np.ones(each.size or 1) for each in family.parameters.values()]
    with suppress(ValueError, TypeError, IndexError):
        covariates = dict.fromkeys(family.covariates, given[0] + 0)
        return family.apply("mean", "", given, covariates) is given[0]
    return False


def _depends_on_trials(fitted: Fitted, observed: Observed) -> bool:
    """A truncation does not show in the fit's rows if they have many trials, so one is tried."""
    family, distribution = observed.family, fitted.distribution(observed)
    if not family.defined.per_trial:
        return False
    rows = distribution.trial_rows
    one = np.ones(len(rows[family.variates[0]]))
    single = rows | dict(zip(family.variates, family.columns(0 * one, one), strict=True))
    with suppress(NoDistribution), np.errstate(all="ignore"):
        if (abs(distribution.mean(single, "") - distribution.mean(rows, "")) > 1e-9).any():
            return True
    return distribution.moves_the_mean(family.variates[-1])


def mean_function(fitted: Fitted, observed: Observed, is_required: bool) -> "MeanFunction | None":
    """None if the first parameter is the mean, or stands in for one that does not exist.

    is_required: whether nothing may stand in, and a transformed response is wanted untransformed.
    """
    inverse = observed.reader.inverse if is_required else None
    if inverse and observed.family.function is not gaussian.function:
        raise ValueError(
            f"The mean of {observed.name} can be carried back to the units of the data only under "
            "family='gaussian'. Use scale='response', or average the columns of simulate()."
        )
    if inverse:
        return MeanFunction(fitted, observed, inverse)
    if observed.is_timed and not observed.family.defined.mean:
        if is_required:
            raise ValueError("An event time has no mean here. Use survival() for its curve.")
        return None
    if _hands_back_its_first(observed):
        return None
    is_first = fitted.distribution(observed).has_the_mean_first
    if is_first and not _depends_on_trials(fitted, observed):
        return None
    if is_required or fitted.distribution(observed).has_a_mean:
        return MeanFunction(fitted, observed)
    first, name = observed.components[0], observed.family.name
    warnings.warn(
        f"The family {name!r} has no mean that follows from its density, so these are values of "
        f"{first!r}. Name that component, or use {name}.define(mean=...).",
        stacklevel=5,
    )
    return None


def _slopes(up: np.ndarray, down: np.ndarray, *, step: np.ndarray | float) -> np.ndarray:
    return np.nan_to_num((up - down) / (2 * step), posinf=0, neginf=0)


class MeanFunction:
    """The mean in terms of the response's lines, and of the other inputs of its density.

    inverse: of a transformation, which is undone before the mean is taken.
    lines: those that it depends on. So may it on `precision` weights, and on `trials`.
    """

    def __init__(self, fitted: Fitted, observed: Observed, inverse: Any = None) -> None:
        self.fitted, self.observed, self.inverse = fitted, observed, inverse
        self._distribution = distribution = fitted.distribution(observed)
        self._keys = dict(zip(observed.components, observed.law.predictors, strict=True))
        first, *others = observed.lines
        others = [e for e in others if inverse or distribution.moves_the_mean(self._keys[e])]
        self.lines, family = [first, *others], observed.family
        names = dict(zip(family.parameters, observed.components, strict=True))
        self._has_phi = names.get("phi") in self.lines
        self.precision = self._has_phi and PRECISION in observed.term.data
        self.trials = _depends_on_trials(fitted, observed)

    def own_data(self) -> Values:
        """Its other inputs in the fit's rows."""
        known = self.observed.law.known_phi
        names = [*self.observed.family.covariates, *[PRECISION] * self.precision]
        names += [*self.observed.family.variates * self.trials, *(known.inputs if known else ())]
        inputs = laws.inputs_of(self.observed.term, self.fitted.values) if names else {}
        return {name: inputs[name] for name in names}

    def data_of(self, precision: Callable[[], PerRow], trials: Callable[[], np.ndarray]) -> Values:
        """Those inputs, but for covariates. Each argument is a function that gives its values."""
        known, family = self.observed.law.known_phi, self.observed.family
        if self._has_phi and known and known.inputs:
            raise ValueError(
                "This mean depends on a `known_phi` of the effects, in the fit's rows."
            )
        data = {PRECISION: np.log(precision())} if self.precision else {}
        if self.trials:
            data |= dict(zip(family.variates, family.columns(0 * (n := trials()), n), strict=True))
        return data

    def new_data(self, frame: pd.DataFrame) -> tuple[Values, np.ndarray]:
        """Its other inputs in the new rows that have them, and the positions of those."""
        reader = self.observed.reader
        data, kept = self.fitted.model.description.covariates_at[self.observed.name](frame)
        more = self.data_of(
            lambda: reader.precision(frame)[kept], lambda: reader.trials(frame)[kept]
        )
        is_whole = np.isfinite([kept, *more.values()]).all(axis=0)
        return {name: each[is_whole] for name, each in (data | more).items()}, kept[is_whole]

    def moment(self, etas: Values, values: Values, data: Values) -> np.ndarray:
        """What can be averaged: the mean, or on a circle the resultant."""
        law, distribution, size = self.observed.law, self._distribution, len(etas[self.lines[0]])
        if not size:
            return np.zeros(0)
        variates = () if law.density.defined.per_trial else distribution.law.density.variates
        ignored = (*variates, PRECISION, *law.vectors)
        # An input that does not move the mean may have any valid value.
        rows = distribution.trial_rows
        inputs = {key: np.full(size, each[0]) for key, each in rows.items() if key not in ignored}
        inputs |= {key: values[name] for name, key in self._keys.items() if key in law.vectors}
        inputs |= {self._keys[name]: etas[name] for name in self.lines}
        inputs |= data | law.without_products(np.zeros(size))
        if self.inverse:
            mu, phi = laws.parameters(law, inputs)
            return normal_average(lambda normal: self.inverse(mu + np.sqrt(phi) * normal("y")))
        if distribution.is_circular:
            return distribution.resultant(inputs)
        return np.broadcast_to(distribution.mean(inputs, _PURPOSE), size)

    def shown(self, moment: np.ndarray, near: np.ndarray | None = None) -> np.ndarray:
        """near: the directions from which those on a circle must not be a turn away."""
        if not np.iscomplexobj(moment):
            return moment
        angle, period = self._distribution.direction(moment), self._distribution.turn[1]
        return angle if near is None else near + (angle - near + period / 2) % period - period / 2

    def _steps(self, expression: Expression) -> np.ndarray:
        """For differences, small beside both the value and its standard error."""
        error = np.sqrt(expression_variance(self.fitted, expression, "conditional"))
        size = 1 + np.abs(expression.evaluate(self.fitted.values))
        return np.fmin(1e-4 * size, np.where(error > 0, 1e-2 * error, np.nan))

    def linearised(self, lines: dict[str, NewRows], data: Values) -> tuple[Expression, Unseen]:
        """Its first-order change in the unknowns, and its variance from effects that are new."""
        fitted, values = self.fitted, self.fitted.values
        etas = {name: each.expression.evaluate(values) for name, each in lines.items()}
        centre = self.shown(self.moment(etas, values, data))

        def mean(etas: Values, values: Values) -> np.ndarray:
            return self.shown(self.moment(etas, values, data), centre)

        linear, shared = Expression.constant(np.zeros(len(centre))), np.zeros(len(centre))
        earlier: dict[Any, np.ndarray] = {}
        slopes: Values = {}
        for name, line in lines.items():
            steps = self._steps(line.expression)
            ends = (mean(etas | {name: etas[name] + e}, values) for e in (steps, -steps))
            slopes[name] = _slopes(*ends, step=steps)
            linear += (line.expression - etas[name]) * slopes[name]
            for key, each in line.loadings.items():
                before = earlier.get(key, 0.0)
                shared += 2 * before * slopes[name] * each
                earlier[key] = before + slopes[name] * each
        for name in (each for each in self._keys if each not in self.observed.lines):
            vector = fitted.model.unknowns[name]
            for j, move in enumerate(np.diag(self._steps(vector))):
                ends = (mean(etas, values | {name: values[name] + e}) for e in (move, -move))
                linear += (vector[j] - values[name][j]) * _slopes(*ends, step=move[j])

        def unseen(at: Values) -> np.ndarray:
            return sum((slopes[k] ** 2 * unseen_variance(e, at) for k, e in lines.items()), shared)

        return linear, unseen

    @property
    def _range(self) -> tuple[float, float]:
        family = self.observed.family
        if self.inverse:
            ends = np.sort(self.inverse(np.array([-np.inf, np.inf])))
            return (-np.inf, np.inf) if np.isnan(ends).any() else (ends[0], ends[1])
        if self.observed.is_timed or family.defined.per_trial:
            return 0, np.inf if self.observed.is_timed else 1
        own: Any = family.outcomes or (not family.defined.mean and self._distribution.support)
        if not own or getattr(own, "is_circular", False):
            return -np.inf, np.inf
        low, high = own.low, own.high
        return -np.inf if isinstance(low, str) else low, np.inf if isinstance(high, str) else high

    def interval(self, estimate: np.ndarray, reach: np.ndarray) -> np.ndarray:
        """The estimate plus and minus its reach, on a scale that keeps the response's range."""
        z = to_line(estimate, *(ends := self._range))
        moves = np.outer([-1, 1], reach / np.exp(from_line(z, *ends)[1]))
        plain = estimate + np.outer([-1, 1], reach)
        return np.where(np.isfinite(z), from_line(z + moves, *ends)[0], np.clip(plain, *ends))


class ResponseMean:
    """In the rows of `new`, or of the data, given the effects or with none."""

    def __init__(
        self,
        fitted: Fitted,
        observed: Observed,
        new: pd.DataFrame | None,
        with_effects: bool,
        inverse: Any = None,
    ) -> None:
        self._fitted, self._function = fitted, (function := MeanFunction(fitted, observed, inverse))
        lines, left = self._read(new, with_effects)
        if new is None:
            self._lines, self._data = lines, function.own_data()
            self._rows: tuple[pd.Index, np.ndarray] = observed.index, observed.kept
            self._own: dict[str, Any] = dict.fromkeys(lines, slice(None))
        else:
            data, complete = function.new_data(new)
            kept = reduce(np.intersect1d, (each.kept for each in lines.values()), complete)
            self._own = {name: np.searchsorted(e.kept, kept) for name, e in lines.items()}
            self._lines = {name: rows_at(each, self._own[name]) for name, each in lines.items()}
            self._data = {name: e[np.searchsorted(complete, kept)] for name, e in data.items()}
            self._rows = new.index, kept
            if left is not None and (left < 1).any():
                own = np.log(left[self._own[function.lines[0]]])
                self._data[PRECISION] = self._data.get(PRECISION, 0.0) - own
        self.estimate = function.shown(self._moment(self._fitted.values))

    def _read(
        self, new: pd.DataFrame | None, with_effects: bool
    ) -> tuple[dict[str, NewRows], np.ndarray | None]:
        """The lines, and the share of phi that is left once the earlier errors are known."""
        first = Forecast(self._fitted, self._function.observed, new, with_effects)
        others = (Prediction(self._fitted, e, new, with_effects) for e in self._function.lines[1:])
        return {each.name: each.rows for each in (first, *others)}, first.left

    def _moment(self, values: Values) -> np.ndarray:
        etas = {name: each.expression.evaluate(values) for name, each in self._lines.items()}
        return self._function.moment(etas, values, self._data)

    def _error(self, errors: str) -> tuple[np.ndarray, np.ndarray]:
        """The variance by the delta method, and its degrees of freedom."""
        lines = {
            name: replace(each, expression=with_moving_weights(self._fitted, each, errors))
            for name, each in self._lines.items()
        }
        linear, unseen = self._function.linearised(lines, self._data)
        variance, df = expression_error(self._fitted, linear, errors, unseen)
        return variance + 0 * self.estimate, df

    def _shown(self, values: np.ndarray) -> pd.Series:
        return on_index(values, self._rows[0], self._rows[1], self._function.observed.name)

    def series(self) -> pd.Series:
        return self._shown(self.estimate)

    def table(self, level: float, errors: str) -> pd.DataFrame:
        variance, df = self._error(errors) if len(self.estimate) else (self.estimate,) * 2
        deviation = np.sqrt(variance)
        ends = self._function.interval(self.estimate, t_quantile((1 + level) / 2, df) * deviation)
        columns = map(self._shown, [self.estimate, deviation, *ends])
        return pd.concat(columns, axis=1, keys=["estimate", "std_error", "conf_low", "conf_high"])


class AverageMean(ResponseMean):
    """Averaged over the joint distribution of the effects in all of the response's lines."""

    def __init__(
        self, fitted: Fitted, observed: Observed, new: pd.DataFrame | None, inverse: Any
    ) -> None:
        lines = [fitted.predictor(e)[1] for e in MeanFunction(fitted, observed, inverse).lines]
        tags = (set(term.separable.effects) for term in fitted.model.terms if term.separable)
        is_tagged = any(
            sum(bool(e & line.expression.maps.keys()) for line in lines) > 1 for e in tags
        )
        if is_tagged or not all(line.sampled for line in lines):
            raise ValueError(
                "The mean cannot be averaged over a volatility recursion, nor over a structure "
                "that is correlated across lines. Average the columns of simulate() instead."
            )
        self._new, self._prior = new, Prior(fitted.h)
        super().__init__(fitted, observed, new, False, inverse)

    def _sampled(self, values: Values) -> dict[str, Any]:
        variance = partial(self._prior.normal_variance, values)
        lines: dict[str, Any] = {e: self._fitted.predictor(e)[1] for e in self._function.lines}
        return {name: line.sampled(self._new, values, variance) for name, line in lines.items()}

    def _read(
        self, new: pd.DataFrame | None, with_effects: bool
    ) -> tuple[dict[str, NewRows], None]:
        return {k: rows for k, (rows, _) in self._sampled(self._fitted.values).items()}, None

    def _moment(self, values: Values) -> np.ndarray:
        lines = self._sampled(values)

        def given(normal: StandardNormal) -> np.ndarray:
            etas = {name: eta(normal)[self._own[name]] for name, (_, eta) in lines.items()}
            return self._function.moment(etas, values, self._data)

        return normal_average(given)

    def _error(self, errors: str) -> tuple[np.ndarray, np.ndarray]:
        def mean(values: Values) -> np.ndarray:
            return self._function.shown(self._moment(values), self.estimate)

        df = fixed_degrees(self._fitted, self._function.lines[0], self._new, self._rows[1], errors)
        return delta_variance(self._fitted, mean, errors) + 0 * self.estimate, df


def mean_of(
    fitted: Fitted, observed: Observed, new: pd.DataFrame | None, effects: str, is_required: bool
) -> Prediction | ResponseMean:
    """By the response's first line alone, where that is enough."""
    function = mean_function(fitted, observed, is_required)
    if function and effects == "averaged":
        return AverageMean(fitted, observed, new, function.inverse)
    if function:
        return ResponseMean(fitted, observed, new, effects == "given", function.inverse)
    if effects == "averaged":
        return Average(fitted, observed.components[0], new)
    return Forecast(fitted, observed, new, effects == "given")
