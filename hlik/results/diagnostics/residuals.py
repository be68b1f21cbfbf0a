"""The rows of each component GLM, with their leverages and residuals.

A response's rows and its effects make the augmented GLM of the mean. Their squared studentized
residuals are in turn the responses, over the fitted values, of a gamma GLM for each dispersion.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from hlik.cores import cached_property
from hlik.distributions.distribution import NoDistribution
from hlik.errors import unknown_name
from hlik.families.composite import Composite
from hlik.results.diagnostics.hat import Hat, working_term
from hlik.results.diagnostics.row_residuals import EventRows, ResponseRows, normal_score, of_effects
from hlik.results.fitted import Fitted
from hlik.results.prediction.components import Prediction
from hlik.results.prediction.means import ResponseMean
from hlik.results.prediction.prior import Prior, variates
from hlik.terms.description import Observed, on_index
from hlik.terms.model import match_name
from hlik.terms.unknown import Role, Unknown

KINDS = ["deviance", "pearson", "studentized", "quantile", "response"]
_FARTHEST = 7.0  # past this score float64 has no probability, and the deviance takes over
_NO_FREEDOM = 1e-9  # a row with this little left of its leverage has no residual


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
        return normal_score(self.probability(self._uniform(seed)))

    def _uniform(self, seed: int) -> np.ndarray:
        return np.random.default_rng(seed).uniform(size=len(self.kept))

    def normal_scores(self) -> np.ndarray:
        """Residuals that are near standard normal under the model, whatever the rows' law.

        They are quantile residuals, over the spread that the fit leaves them. The part that comes
        from spreading a discrete response has lost none of its own.
        """
        if not self.has_law:
            return self.studentized()
        scores, high, low = (
            normal_score(self.law(each)) for each in (self._uniform(0), 0.84, 0.16)
        )
        if (is_far := np.abs(scores) > _FARTHEST).any():
            scores = np.where(is_far, self.deviance() / np.sqrt(self.dispersion), scores)
        free = 1 - (leverage := self.leverage()) * (1 - ((high - low) / 2) ** 2)
        return scores / np.sqrt(np.where(1 - leverage > _NO_FREEDOM, free, np.nan))

    def series(self, values: np.ndarray) -> pd.Series:
        return on_index(values, self.index, self.kept, self.name)


class ComponentGlms:
    def __init__(self, fitted: Fitted) -> None:
        self._fitted, self._predictors = fitted, fitted.model.description.predictors
        self._responses = [
            (EventRows if each.is_timed else ResponseRows)(fitted, each)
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
        if (zeros := self._with_zeros(name)) is not None:
            return self._of_zeros(name, zeros)
        if model.unknowns[name].role is Role.TAU:
            return self._of_dispersion(name)
        return replace(self._of_response(name), name=name)

    @cached_property
    def _means(self) -> Hat:
        terms = []
        for each, own in zip(self._responses, self._fitted.model.terms, strict=False):
            means = sum(parameter.mean for parameter in each.family.parameters.values())
            if (means == 1 or own.is_whole) and not (
                each.observed.is_timed or each.observed.errors
            ):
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

    def _leverage(self, t: int) -> np.ndarray:
        """With correlated errors, it is still the share of its variance that a residual loses."""
        if not (own := self._responses[t]).observed.errors:
            return self._means.of_rows(t)
        line = Prediction(self._fitted, own.observed.components[0], None, True)
        return np.minimum(line.variance("conditional") * own.weights(), 1)

    def _with_zeros(self, component: str) -> ResponseRows | None:
        """The response, if this is its chance of a structural zero."""
        for own in (each for each in self._responses if each.family.has_zi):
            if component == own.observed.components[-1]:
                return own
        return None

    def _of_zeros(self, component: str, own: ResponseRows) -> GlmRows:
        """The binary GLM of whether the response is 0."""
        observed, chance = own.observed, own.chance_of_zero
        is_zero = observed.columns[0] == 0
        excess, likelihood = is_zero - chance, np.where(is_zero, chance, 1 - chance)

        def probability(uniform: Any) -> np.ndarray:
            return is_zero * (1 - chance) + uniform * likelihood

        return GlmRows(
            *(component, observed.index, observed.kept, partial(self._fixed, component), 1.0),
            lambda: self._dispersion_hat(component).of_rows(0),
            lambda: np.sign(excess) * np.sqrt(-2 * np.log(likelihood)),
            lambda: np.nan_to_num(excess / np.sqrt(chance * (1 - chance))),
            lambda: excess,
            probability,
            probability,
        )

    def _of_response(self, component: str) -> GlmRows:
        t = [component in each.observed.components for each in self._responses].index(True)
        own, observed = self._responses[t], self._responses[t].observed
        fixed, named = partial(self._fixed, observed.components[0]), {}
        if observed.family.covariates:  # the first predictor may then be constant
            fixed, named = partial(self._mean, observed), {"across": "mean without effects"}
        return GlmRows(
            *(component, observed.index, observed.kept, fixed, own.dispersion),
            leverage=partial(self._leverage, t),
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
            owner = max((e for e in self._predictors if effects.name.startswith(f"{e}|")), key=len)
            hat = self._means if effects.role is Role.V else self._dispersion_hat(owner)
            return np.minimum(hat.variance(expression) / prior, 1)

        def part(kind: str, if_normal: np.ndarray) -> np.ndarray:
            if not all(term.law for term in terms):
                return if_normal
            # Each term has one column of the effects, which lie side by side within a level.
            return np.column_stack([of_effects(fitted, term, kind) for term in terms]).ravel()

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
            line, link = (
                Prediction(self._fitted, component, None, True),
                self._predictors[component].link,
            )
            if (zeros := self._with_zeros(component)) is not None:
                rate = np.asarray(link.slope(line.eta)) / (1 - link.from_eta(line.eta))
                weights = rate**2 * (1 / zeros.chance_of_zero - 1)
            else:
                source, own = self._source(component)
                free = np.maximum(1 - source.leverage()[own], _NO_FREEDOM)
                weights = free * link.log_slope(line.eta) ** 2 / 2
            observed = self._fitted.model.response_of(component)
            like = observed.term if observed else None
            self._hats[component] = Hat.of_dispersion(
                self._fitted, line.rows.expression, weights, like
            )
        return self._hats[component]

    def _of_dispersion(self, component: str) -> GlmRows:
        source, own = self._source(component)
        # The deviance of a mixture or of a censored row says little about the spread.
        observed = self._fitted.model.response_of(component)
        is_composite = observed and isinstance(observed.family, Composite)
        ratio = (source.normal_scores() if is_composite else source.studentized())[own] ** 2
        free = 1 - source.leverage()[own]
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
