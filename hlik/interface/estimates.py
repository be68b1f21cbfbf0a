"""The methods of a `Fit` that report its estimates."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd

from hlik.backends.placement import on_the_cpu
from hlik.errors import unknown_name
from hlik.results.fitted import Fitted
from hlik.results.inference.effects import effect_table
from hlik.results.inference.intervals import normal_quantile
from hlik.results.summary import Summary, summary, verdict
from hlik.terms.model import match_name

_LIKELIHOODS = ("marginal", "restricted", "conditional", "h")
Function = TypeVar("Function", bound=Callable[..., Any])


def quietly(function: Function) -> Function:
    """Overflows and empty divisions are results here, shown as inf and NaN. A GPU is left alone
    unless a search asks for it."""

    @functools.wraps(function)
    def quiet(*arguments: Any, **named: Any) -> Any:
        with np.errstate(all="ignore"), on_the_cpu():
            return function(*arguments, **named)

    return cast(Function, quiet)


class Estimates:
    def __init__(self, fitted: Fitted) -> None:
        self._fitted = fitted
        self.method, self.reml = fitted.name, fitted.reml
        self.converged = fitted.solution.failure is None
        self.nobs = fitted.model.nobs

    def _require_converged(self, purpose: str) -> None:
        if not self.converged:
            raise ValueError(f"{purpose} needs a fit that converged. {verdict(self._fitted)}")

    def _require_maximum(self, purpose: str) -> None:
        """Parameters that the data cannot tell apart leave the others standing."""
        if not self._fitted.solution.is_maximum:
            self._require_converged(purpose)

    def _of_component(self, column: Any, component: str | None) -> Any:
        unknown = self._fitted.component(component)
        own = column.iloc[self._fitted.rows_of(unknown)].set_axis(unknown.labels).copy()
        return own.rename(unknown.name) if isinstance(own, pd.Series) else own

    @quietly
    def coef(self, component: str | None = None) -> pd.Series:
        """A component's coefficients on its link scale. One on a boundary is infinite."""
        return self._of_component(self._fitted.coefficients.estimate, component)

    @quietly
    def se(self, component: str | None = None, *, errors: str = "model") -> pd.Series:
        """Their standard errors; NaN for one that is held or on a boundary.

        errors: `"model"` follows the method's rule. `"conditional"` takes the dispersions as known
            in the errors of the mean. `"sandwich"` is CR2, robust within independent clusters.
        """
        return self._of_component(self._fitted.with_errors(errors).std_error, component)

    @quietly
    def cov_params(self, *, errors: str = "model") -> pd.DataFrame:
        """The covariance of all coefficients, indexed by component and term."""
        return self._fitted.with_errors(errors).covariance.copy()

    @quietly
    def tidy(self, *, level: float = 0.95, errors: str = "model") -> pd.DataFrame:
        """Every coefficient with its t test and interval.

        `df` is Satterthwaite's, or Bell and McCaffrey's under `errors="sandwich"`. Where it is
        infinite, the test is the normal one.
        """
        normal_quantile(level)
        return self._fitted.with_errors(errors).tidy(level)

    @quietly
    def ranef(
        self, effect: str | None = None, *, level: float = 0.95, errors: str = "model"
    ) -> pd.DataFrame:
        """Predicted effects by level, on the scale on which they enter their predictor.

        Their errors carry the uncertainty in the dispersions, unless `errors="conditional"`. Their
        intervals also allow for a variance that may be far from its estimate, or is estimated as 0,
        so with few groups they need not be symmetric.
        """
        fitted = self._fitted
        effects = {each.name: each for each in fitted.model.effects}
        if not effects:
            raise ValueError("The model has no random effects.")
        unknown = effects[match_name("effect", effect or next(iter(effects)), effects)]
        return effect_table(fitted, unknown, errors, level)

    @quietly
    def loglik(self, kind: str = "marginal") -> float:
        """The `"marginal"`, `"restricted"`, `"conditional"` or `"h"` log-likelihood.

        All keep their constants and leave out any priors. One that has no maximum in the effects
        here is NaN.
        """
        if kind not in _LIKELIHOODS:
            raise unknown_name("kind of likelihood", kind, _LIKELIHOODS)
        return self._fitted.loglik(kind)

    @quietly
    def aic(self, kind: str = "marginal") -> float:
        """The `"marginal"`, `"restricted"` or `"conditional"` AIC. Held values do not count."""
        if kind not in _LIKELIHOODS[:3]:
            raise unknown_name("kind of AIC", kind, _LIKELIHOODS[:3])
        return self._fitted.aic(kind)

    @quietly
    def summary(self) -> Summary:
        """A report that prints well in a terminal and in a notebook."""
        return summary(self._fitted)
