"""The rows of each component GLM, with their leverages and residuals.

A response's rows and its effects make the augmented GLM of the mean. Their squared studentized
residuals are in turn the responses, over the fitted values, of a gamma GLM for each dispersion.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy import special

from hlik.cores import cached_property
from hlik.derivatives.mapping import map_rows
from hlik.distributions import laws
from hlik.distributions.distribution import NoDistribution
from hlik.errors import unknown_name
from hlik.families.density import Effect
from hlik.results.fitted import Fitted
from hlik.results.hat import Hat, working_term
from hlik.results.means import ResponseMean
from hlik.results.prediction import Prediction
from hlik.results.prior import Prior, variates
from hlik.results.simulation import trials_of
from hlik.terms.description import Observed, on_index
from hlik.terms.law import PRECISION
from hlik.terms.model import match_name
from hlik.terms.term import Term
from hlik.terms.unknown import Role, Unknown

KINDS = ["deviance", "pearson", "studentized", "quantile", "response"]
_FARTHEST = 7.0  # past this score float64 has no probability, and the deviance takes over
_NO_FREEDOM = 1e-9  # a row with this little left of its leverage has no residual


def _normal(probability: np.ndarray) -> np.ndarray:
    return special.ndtri(np.clip(probability, 2.0**-53, 1 - 2.0**-53))


@dataclass(frozen=True)
class GlmRows:
    """Each part is computed on demand, since some need extras that a family may lack.

    fixed: the fixed part of the rows' predictor. Shrunken effects correlate with the residuals.
    across: what that is called.
    dispersion: the variance of a deviance residual, were the leverage 0.
    probability: takes uniform numbers, with which to spread a discrete response.
    law: the same, or a nearer one for a quasi-likelihood.
    """

    name: str
    index: pd.Index
    kept: np.ndarray
    fixed: Callable[[], np.ndarray]
    dispersion: Any
    leverage: Callable[[], np.ndarray]
    deviance: Callable[[], np.ndarray]
    pearson: Callable[[], np.ndarray]
    response: Callable[[], np.ndarray]
    probability: Callable[[np.ndarray], np.ndarray]
    law: Callable[[Any], np.ndarray]
    is_effect: bool = False
    across: str = "fixed part of the predictor"

    @property
    def has_law(self) -> bool:
        try:
            self.law(0.5)
        except NoDistribution:
            return False
        return True

    def studentized(self) -> np.ndarray:
        free = 1 - self.leverage()
        return self.deviance() / np.sqrt(
            self.dispersion * np.where(free > _NO_FREEDOM, free, np.nan)
        )

    def residuals(self, kind: str, seed: int) -> np.ndarray:
        if kind != "quantile":
            return getattr(self, kind)()
        return _normal(self.probability(self._uniform(seed)))

    def _uniform(self, seed: int) -> np.ndarray:
        return np.random.default_rng(seed).uniform(size=len(self.kept))

    def normal_scores(self) -> np.ndarray:
        """Residuals that are near standard normal under the model, whatever the rows' law.

        They are quantile residuals, over the spread that the fit leaves them. The part that comes
        from spreading a discrete response has lost none of its own.
        """
        if not self.has_law:
            return self.studentized()
        scores, high, low = (_normal(self.law(each)) for each in (self._uniform(0), 0.84, 0.16))
        if (is_far := np.abs(scores) > _FARTHEST).any():
            scores = np.where(is_far, self.deviance() / np.sqrt(self.dispersion), scores)
        free = 1 - (leverage := self.leverage()) * (1 - ((high - low) / 2) ** 2)
        return scores / np.sqrt(np.where(1 - leverage > _NO_FREEDOM, free, np.nan))

    def series(self, values: np.ndarray) -> pd.Series:
        return on_index(values, self.index, self.kept, self.name)


class _Response:
    """The data's rows in the GLM of the mean."""

    def __init__(self, fitted: Fitted, observed: Observed) -> None:
        self.observed, self.family, self.law = observed, observed.family, observed.law
        self.inputs = fitted.row_inputs(observed, fitted.values)
        self.distribution = fitted.distribution(observed)
        self.parameters = laws.parameters(self.law, self.inputs)
        self.eta, self.trials = self.law.eta(0, self.inputs), trials_of(observed).get("trials", 1)
        self.phi = 1.0 if self.law.dispersion is None else self.parameters[self.law.dispersion]
        is_scaled = self.law.dispersion is not None
        self.dispersion = self.phi * np.exp(self.inputs.get(PRECISION, 0.0) * is_scaled)

    @property
    def y(self) -> np.ndarray:
        """On the scale of the mean."""
        if len(columns := self.observed.columns) == 1:
            return columns[0]
        return self.family.extra("per_trial", "A residual of several columns")(*columns)[0]

    def _variance(self, purpose: str) -> np.ndarray:
        return self.distribution.variance(self.inputs, purpose) / self.trials

    def weights(self) -> np.ndarray:
        """The expected information where a variance gives it, and otherwise the observed."""
        family = self.family
        is_of_mean = family.variance_function or (family.is_discrete and family.is_plain)
        if "variance" in family.extras and is_of_mean:
            return np.asarray(self.law.links[0].slope(self.eta)) ** 2 / self._variance("")
        return np.maximum(laws.information(self.law, self.inputs, self.law.predictors[0]), 0)

    def deviance(self) -> np.ndarray:
        mu, link = self.parameters[0], self.law.links[0]
        if "deviance" in self.family.extras and self.family.variance_function:
            scaled = map_rows(self.family.extras["deviance"], *self.observed.columns, mu) / self.phi
            if np.isfinite(scaled).all():
                return np.sign(self.y - mu) * np.sqrt(np.maximum(scaled, 0) * self.dispersion)
        scaled, move = laws.saturated(self.law, self.inputs, self.law.predictors[0])
        sign = np.sign(move * np.asarray(link.slope(self.eta)))
        if self.family.covariates:  # the response need not rise with the first parameter
            with suppress(NoDistribution):
                sign = np.sign(np.nan_to_num(self.response()) + 1e-300 * sign)
        return sign * np.sqrt(scaled * self.dispersion)

    def response(self) -> np.ndarray:
        return self.y - self.distribution.mean(self.inputs, "A response or Pearson residual")

    def pearson(self) -> np.ndarray:
        return self.response() * np.sqrt(self.dispersion / self._variance("A Pearson residual"))

    @cached_property
    def _probabilities(self) -> Any:
        """Of less than the response, and of no more than it."""
        if "cdf" not in self.family.extras:
            return self.distribution.probabilities(self.inputs, "A quantile residual")
        y, upper = (
            self.observed.columns[0],
            self.distribution.cdf(self.inputs, self.observed.columns),
        )
        if not self.family.is_discrete:
            return upper, upper
        below = self.family.columns(np.maximum(y - 1, 0), self.trials)
        return np.where(y > 0, self.distribution.cdf(self.inputs, below), 0.0), upper

    def probability(self, uniform: np.ndarray) -> np.ndarray:
        lower, upper = self._probabilities
        return lower + uniform * (upper - lower)

    def _of_quasi_counts(self, uniform: Any) -> np.ndarray:
        """The saddle point's, corrected for continuity and skewness."""
        y, (mu, *rest) = self.observed.columns[0], self.parameters
        variance, step = self.family.extras["variance"], 1e-6 * mu
        slope = (variance(mu, *rest) - variance(mu - step, *rest)) / step / self.trials
        shift = slope / np.sqrt(self._variance("")) / 6
        most = self.trials if len(self.observed.columns) > 1 else np.inf

        def below(t: np.ndarray) -> np.ndarray:
            columns = self.family.columns(np.clip(t, 0, most), self.trials)
            inside = special.ndtr(_normal(self.family.extras["cdf"](*columns, mu, *rest)) + shift)
            return np.where(t < 0, 0.0, np.where(t > most, 1.0, inside))

        return below(y - 0.5) * (1 - uniform) + below(y + 0.5) * uniform

    def nearest_law(self) -> Callable[[Any], np.ndarray]:
        extras, family = self.family.extras, self.family
        is_quasi = {"saturated", "variance", "cdf"} <= extras.keys() and family.is_plain
        is_quasi = is_quasi and not family.is_discrete
        is_whole = is_quasi and not (self.observed.columns[0] % 1).any()
        return self._of_quasi_counts if is_whole else self.probability


class _Events(_Response):
    """A status is like a Poisson count, whose mean is the row's cumulative hazard."""

    def response(self) -> np.ndarray:
        return self.observed.columns[-1] - self.weights()

    def deviance(self) -> np.ndarray:
        half = special.kl_div(self.observed.columns[-1], self.weights())
        return np.sign(self.response()) * np.sqrt(2 * half)

    def pearson(self) -> np.ndarray:
        return np.nan_to_num(self.response() / np.sqrt(self.weights()))

    def probability(self, uniform: np.ndarray) -> np.ndarray:
        """A censored time is spread over the rest of its distribution."""
        return 1 - np.exp(-self.weights()) * np.where(self.observed.columns[-1] > 0, 1, uniform)


def _of_numbers(function: Callable[..., Any], argument: Any) -> np.ndarray:
    with jax.enable_x64(True):
        return np.asarray(function(argument), dtype=float)


def _of_law(fitted: Fitted, term: Term, part: str) -> np.ndarray:
    """One kind of residual for effects that have a named distribution."""
    assert term.law is not None and isinstance(term.law.density, Effect)
    effect, distribution = term.law.density, fitted.distribution(term)
    inputs, key = laws.inputs_of(term, fitted.values), effect.variates[0]
    given, u = laws.parameters(term.law, inputs), effect.link.from_eta(inputs[key])
    lam = given[0] if effect.variance_function else 1.0
    if part == "dispersion":
        return lam + 0 * u
    if part == "probability":
        if "cdf" in effect.extras:
            return distribution.cdf(inputs, [u])
        below = distribution.probabilities(inputs, "A quantile residual")[1]
        return np.where(np.asarray(effect.link.slope(inputs[key])) < 0, 1 - below, below)
    if part == "deviance" and not {"deviance", "mean"} <= effect.extras.keys():
        scaled, move = laws.saturated(term.law, inputs, key)
        return -np.sign(move) * np.sqrt(scaled * lam)
    psi = distribution.mean(inputs, "A response or Pearson residual")
    if part == "deviance":
        return np.sign(u - psi) * np.sqrt(
            np.maximum(map_rows(effect.extras["deviance"], psi, u), 0)
        )
    if part == "response":
        return u - psi
    if effect.variance_function:
        return (u - psi) / np.sqrt(_of_numbers(effect.variance_function, u))
    return (u - psi) / np.sqrt(distribution.variance(inputs, "A Pearson residual"))


class ComponentGlms:
    def __init__(self, fitted: Fitted) -> None:
        self._fitted, self._predictors = fitted, fitted.model.description.predictors
        self._responses = [
            (_Events if each.is_timed else _Response)(fitted, each)
            for each in fitted.model.responses("A residual")
        ]
        self._hats: dict[str, Hat] = {}

    @property
    def names(self) -> list[str]:
        families = [name for each in self._responses for name in each.observed.lines]
        variances = [name for name, each in self._predictors.items() if each.variance_of]
        return [*families, *(effect.name for effect in self._fitted.model.effects), *variances]

    def rows(self, component: str | None) -> GlmRows:
        model = self._fitted.model
        name = match_name("component", component or self.names[0], [*self.names, *model.unknowns])
        if name not in self.names:
            raise unknown_name("component with a GLM of its own:", name, self.names)
        if model.unknowns[name].is_random:
            return self._of_effects(model.unknowns[name])
        if model.unknowns[name].role is Role.TAU:
            return self._of_dispersion(name)
        return replace(self._of_response(name), name=name)

    @cached_property
    def _means(self) -> Hat:
        terms = []
        for each, own in zip(self._responses, self._fitted.model.terms, strict=False):
            means = sum(parameter.mean for parameter in each.family.parameters.values())
            if (means == 1 or own.is_whole) and not each.observed.is_timed:
                eta = Prediction(self._fitted, each.observed.components[0], None, True)
                own = working_term(eta.rows.expression, each.weights(), own)
            terms.append(own)
        return Hat.of_means(self._fitted, terms)

    def _fixed(self, component: str) -> np.ndarray:
        return Prediction(self._fitted, component, None, False).eta

    def _mean(self, observed: Observed) -> np.ndarray:
        with suppress(NoDistribution):
            return np.nan_to_num(ResponseMean(self._fitted, observed, None, False).estimate)
        return np.zeros(len(observed.kept))

    def _of_response(self, component: str) -> GlmRows:
        t = [component in each.observed.components for each in self._responses].index(True)
        own, observed = self._responses[t], self._responses[t].observed
        fixed, named = partial(self._fixed, observed.components[0]), {}
        if observed.family.covariates:  # the first predictor may then be constant
            fixed, named = partial(self._mean, observed), {"across": "mean without effects"}
        return GlmRows(
            *(component, observed.index, observed.kept, fixed, own.dispersion),
            leverage=lambda: self._means.of_rows(t),
            deviance=own.deviance,
            pearson=own.pearson,
            response=own.response,
            probability=own.probability,
            law=own.nearest_law(),
            **named,  # type: ignore[arg-type]
        )

    def _of_effects(self, effects: Unknown) -> GlmRows:
        """Correlated effects are each set against their own marginal variance."""
        fitted, (expression, labels) = self._fitted, effects.reported or (effects, effects.labels)
        v = expression.evaluate(fitted.values)
        prior = Prior(fitted.h).variance(fitted.values, expression)
        terms = [term for term in fitted.model.terms if effects in variates(term)]

        def leverage() -> np.ndarray:
            owner = next(k for k, e in self._predictors.items() if effects in e.expression.maps)
            hat = self._means if effects.role is Role.V else self._dispersion_hat(owner)
            return np.minimum(hat.variance(expression) / prior, 1)

        def part(kind: str, if_normal: np.ndarray) -> np.ndarray:
            if not all(term.law for term in terms):
                return if_normal
            # Each term has one column of the effects, which lie side by side within a level.
            return np.column_stack([_of_law(fitted, term, kind) for term in terms]).ravel()

        def probability(_: Any) -> np.ndarray:
            return part("probability", special.ndtr(v / np.sqrt(prior)))

        return GlmRows(
            *(effects.name, labels, np.arange(len(v)), lambda: 0 * v),
            *(part("dispersion", prior), leverage),
            lambda: part("deviance", v),
            lambda: part("pearson", v),
            lambda: part("response", v),
            probability,
            probability,
            is_effect=True,
        )

    def _source(self, component: str) -> tuple[GlmRows, Any]:
        """The rows whose spread a dispersion describes, and which of them."""
        if (described := self._predictors[component].variance_of) is None:
            return self._of_response(component), slice(None)
        return self._of_effects(described[0]), described[1]

    def _dispersion_hat(self, component: str) -> Hat:
        if component not in self._hats:
            if component not in self.names:
                raise ValueError(f"{component!r} has no GLM, so its effects have no leverages.")
            source, own = self._source(component)
            line = Prediction(self._fitted, component, None, True)
            slope = self._predictors[component].link.log_slope(line.eta)
            weights = np.maximum(1 - source.leverage()[own], _NO_FREEDOM) * slope**2 / 2
            observed = self._fitted.model.response_of(component)
            like = observed.term if observed else None
            self._hats[component] = Hat.of_dispersion(
                self._fitted, line.rows.expression, weights, like
            )
        return self._hats[component]

    def _of_dispersion(self, component: str) -> GlmRows:
        source, own = self._source(component)
        ratio, free = source.studentized()[own] ** 2, 1 - source.leverage()[own]
        eta = Prediction(self._fitted, component, None, True).eta + np.zeros(len(ratio))
        index, kept = source.index[own], np.arange(len(ratio))
        if self._predictors[component].variance_of is None:
            kept = source.kept
        probability = cache(lambda: special.chdtr(1, source.normal_scores()[own] ** 2))
        return GlmRows(
            *(component, index, kept, lambda: self._fixed(component) + np.zeros(len(ratio)), 2.0),
            lambda: self._dispersion_hat(component).of_rows(0),
            lambda: np.sign(ratio - 1) * np.sqrt(2 * free * (ratio - 1 - np.log(ratio))),
            lambda: np.sqrt(free) * (ratio - 1),
            lambda: self._predictors[component].link.from_eta(eta) * (ratio - 1),
            probability=lambda _: probability(),
            law=lambda _: probability(),
        )
