"""Each kind of residual in the rows of one density: a response's, or an effect's."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import jax
import numpy as np
from scipy import special

from hlik.cores import cached_property
from hlik.derivatives.mapping import map_rows
from hlik.distributions import laws
from hlik.distributions.censored import Censored
from hlik.distributions.distribution import NoDistribution
from hlik.families.composite import Composite
from hlik.families.density import Effect
from hlik.results.fitted import Fitted
from hlik.results.prediction.simulation import trials_of
from hlik.terms.description import Observed
from hlik.terms.law import PRECISION
from hlik.terms.term import Term


def normal_score(probability: np.ndarray) -> np.ndarray:
    return special.ndtri(np.clip(probability, 2.0**-53, 1 - 2.0**-53))


class ResponseRows:
    """The data's rows in the GLM of the mean."""

    def __init__(self, fitted: Fitted, observed: Observed) -> None:
        self.observed, self.family, self.law = observed, observed.family, observed.law
        self.inputs, self._fitted = fitted.row_inputs(observed, fitted.values), fitted
        self.distribution = fitted.distribution(observed)
        self.parameters = laws.parameters(self.law, self.inputs)
        self.eta, self.trials = self.law.eta(0, self.inputs), trials_of(observed).get("trials", 1)
        self.phi = 1.0 if self.law.dispersion is None else self.parameters[self.law.dispersion]
        is_scaled = self.law.dispersion is not None
        self.dispersion = self.phi * np.exp(self.inputs.get(PRECISION, 0.0) * is_scaled)

    @cached_property
    def y(self) -> np.ndarray:
        """On the scale of the mean. A censored row has its mean given its interval."""
        if isinstance(self.distribution, Censored):
            return self.distribution.expected(self.inputs)
        if len(columns := self.observed.columns) == 1:
            return columns[0]
        return self.family.extra("per_trial", "A residual of several columns")(*columns)[0]

    def _variance(self, purpose: str) -> np.ndarray:
        return self.distribution.variance(self.inputs, purpose) / self.trials

    def weights(self) -> np.ndarray:
        """The expected information where a variance gives it, and otherwise the observed."""
        family = self.family
        has_variance = bool(family.defined.variance) and family.is_plain
        has_variance = has_variance and not isinstance(family, Composite)
        if has_variance and (family.variance_function or family.is_discrete):
            return np.asarray(self.law.links[0].slope(self.eta)) ** 2 / self._variance("")
        return np.maximum(laws.information(self.law, self.inputs, self.law.predictors[0]), 0)

    def deviance(self) -> np.ndarray:
        return self._deviance

    @cached_property
    def _deviance(self) -> np.ndarray:
        mu, link = self.parameters[0], self.law.links[0]
        if self.family.defined.deviance and self.family.variance_function:
            scaled = map_rows(self.family.defined.deviance, *self.observed.columns, mu) / self.phi
            if np.isfinite(scaled).all():
                return np.sign(self.y - mu) * np.sqrt(np.maximum(scaled, 0) * self.dispersion)
        scaled, move = laws.saturated(self.law, self.inputs, self.law.predictors[0])
        sign = np.sign(move * np.asarray(link.slope(self.eta)))
        if self.family.has_zi:  # zi is saturated too, at 0 or 1
            is_zero = self.observed.columns[0] == 0
            chances = np.where(is_zero, self.chance_of_zero, 1 - self.parameters[-1])
            sign, scaled = np.where(is_zero, -1, sign), scaled * ~is_zero - 2 * np.log(chances)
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
        if errors := self.observed.errors:  # each given the earlier ones
            standard = self.response() / np.sqrt(self.phi)
            return [special.ndtr(errors.whitener(self._fitted.values) @ standard)] * 2
        if not self.family.defined.cdf:
            return self.distribution.probabilities(self.inputs, "A quantile residual")
        y, upper = (
            self.observed.columns[0],
            self.distribution.cdf(self.inputs, self.observed.columns),
        )
        if not self.family.is_discrete:
            return upper, upper
        if self.family.thresholds:
            return self.distribution.cdf(self.inputs, [np.nextafter(y, -np.inf)]), upper
        below = self.family.columns(np.maximum(y - 1, 0), self.trials)
        return np.where(y > 0, self.distribution.cdf(self.inputs, below), 0.0), upper

    def probability(self, uniform: np.ndarray) -> np.ndarray:
        lower, upper = self._probabilities
        return lower + uniform * (upper - lower)

    def _of_quasi_counts(self, uniform: Any) -> np.ndarray:
        """The saddle point's, corrected for continuity and skewness."""
        y, (mu, *rest) = self.observed.columns[0], self.parameters
        variance, step = self.family.extra("variance", ""), 1e-6 * mu
        slope = (variance(mu, *rest) - variance(mu - step, *rest)) / step / self.trials
        shift = slope / np.sqrt(self._variance("")) / 6
        most = self.trials if len(self.observed.columns) > 1 else np.inf

        def below(t: np.ndarray) -> np.ndarray:
            columns = self.family.columns(np.clip(t, 0, most), self.trials)
            inside = special.ndtr(
                normal_score(self.family.extra("cdf", "")(*columns, mu, *rest)) + shift
            )
            return np.where(t < 0, 0.0, np.where(t > most, 1.0, inside))

        return below(y - 0.5) * (1 - uniform) + below(y + 0.5) * uniform

    @cached_property
    def chance_of_zero(self) -> np.ndarray:
        zeros = self.family.columns(np.zeros(len(self.eta)), self.trials)
        inputs = self.inputs | dict(zip(self.family.variates, zeros, strict=True))
        return np.exp(laws.log_density(self.law, inputs))

    def nearest_law(self) -> Callable[[Any], np.ndarray]:
        own, family = self.family.defined, self.family
        is_quasi = bool(own.saturated and own.variance and own.cdf) and family.is_plain
        is_quasi = is_quasi and not family.is_discrete
        is_whole = is_quasi and not (self.observed.columns[0] % 1).any()
        return self._of_quasi_counts if is_whole else self.probability


class EventRows(ResponseRows):
    """A status is like a Poisson count, whose mean is the row's cumulative hazard."""

    def weights(self) -> np.ndarray:
        if (exposure := getattr(timeline := self.observed.timeline, "exposure", None)) is None:
            return super().weights()
        values = self._fitted.values
        eta = self._fitted.line_at(self.observed.components[0], values)
        return np.exp(eta - timeline.level.evaluate(values)) * exposure(values)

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


def of_effects(fitted: Fitted, term: Term, part: str) -> np.ndarray:
    """One kind of residual for effects that have a named distribution."""
    assert term.law is not None and isinstance(term.law.density, Effect)
    effect, distribution = term.law.density, fitted.distribution(term)
    inputs, key = laws.inputs_of(term, fitted.values), effect.variates[0]
    given, u = laws.parameters(term.law, inputs), effect.link.from_eta(inputs[key])
    lam = given[0] if effect.variance_function else 1.0
    if part == "dispersion":
        return lam + 0 * u
    if part == "probability":
        if effect.defined.cdf:
            return distribution.cdf(inputs, [u])
        below = distribution.probabilities(inputs, "A quantile residual")[1]
        return np.where(np.asarray(effect.link.slope(inputs[key])) < 0, 1 - below, below)
    if part == "deviance" and not (effect.defined.deviance and effect.defined.mean):
        scaled, move = laws.saturated(term.law, inputs, key)
        return -np.sign(move) * np.sqrt(scaled * lam)
    psi = distribution.mean(inputs, "A response or Pearson residual")
    if part == "deviance":
        return np.sign(u - psi) * np.sqrt(
            np.maximum(map_rows(effect.extra("deviance", ""), psi, u), 0)
        )
    if part == "response":
        return u - psi
    if effect.variance_function:
        return (u - psi) / np.sqrt(_of_numbers(effect.variance_function, u))
    return (u - psi) / np.sqrt(distribution.variance(inputs, "A Pearson residual"))
