"""Profile likelihoods, by refits with one coefficient held."""

import copy
import warnings
from collections.abc import Callable

import numpy as np
from scipy import optimize

from hlik.derivatives.likelihood import HLikelihood
from hlik.errors import NoMode
from hlik.results.fitted import Fitted
from hlik.results.inference.comparable import refitted
from hlik.terms.unknown import Role, Unknown

_MAX_STEPS, _MAX_FAILURES = 30, 5
_LEVEL = 1e-4  # a change in the root of the deviance below which the profile has levelled off


def _centre(fitted: Fitted, unknown: Unknown, reml: bool) -> Fitted:
    """The first order is exact at a variance of 0, so "auto" keeps it there. That says nothing of
    the larger variances that a profile visits."""
    is_on_boundary = (fitted.coefficients.status.iloc[fitted.rows_of(unknown)] == "boundary").any()
    if is_on_boundary and (fitted.asked.method, fitted.name) == ("auto", "HL(1,1)"):
        for name in ("quadrature", "EP"):
            if better := refitted(fitted, name, reml):
                return better
    return fitted.maximising(reml)


class Profile:
    """One coefficient's, on the engine's scale.

    It is that of the restricted likelihood if the fit has one that does not eliminate the
    coefficient, and otherwise that of the marginal likelihood, about its own maximum.
    """

    def __init__(
        self, fitted: Fitted, unknown: Unknown, j: int, advance: Callable[..., None]
    ) -> None:
        fitted.require_likelihood("A profile")
        own = fitted.h.coordinates.of_unknown[unknown]
        is_eliminated = (
            unknown.role is Role.BETA or np.isin(own, fitted.method.eliminated_with_b).any()
        )
        self._best = best = _centre(fitted, unknown, fitted.reml and not is_eliminated)
        self._unknown, self._j, self._advance = unknown, j, advance
        self.kind = "restricted" if best.reml else "marginal"
        self.name = f"{unknown.name} [{unknown.labels[j]}]"
        row = best.rows_of(unknown)[j]
        self.centre = float(best.values[unknown.name][j])
        self.error = float(np.sqrt(best.coefficients.engine_covariance[row, row]))
        self._status = best.coefficients.status.iloc[row]
        self._outward = best.coefficients.outward[row]
        self._seen = {self.centre: np.nan if best.solution.failure else 0.0}

    def deviance(self, value: float) -> float:
        """NaN where the refit fails."""
        if value not in self._seen:
            self._seen[value] = 2 * (self._best.criterion(self.kind) - self._held(value))
            self._advance(0)
        return self._seen[value]

    def _held(self, value: float) -> float:
        best, model, name = self._best, copy.copy(self._best.model), self._unknown.name
        model.hold = model.hold | {name: model.hold[name].copy()}
        model.hold[name][self._j] = value
        try:
            refit = best.again(HLikelihood(model, best.model.hold), best.name, best.reml)
        except (ValueError, NoMode):
            return np.nan
        return refit.criterion(self.kind) if refit.solution.is_maximum else np.nan

    def _root(self, value: float) -> float:
        return float(np.sqrt(np.maximum(self.deviance(value), 0)))

    def _first_step(self, quantile: float) -> float:
        at = self._best.h.coordinates
        if self._status == "boundary":
            origin = at.values(self._best.solution.origin)[self._unknown.name][self._j]
            return abs(origin - self.centre) or 1.0
        if self._unknown.role is Role.BETA:
            return quantile * self.error
        # The coefficient's largest change for a unit change of its predictor.
        reach = np.linalg.norm(at.bases[self._unknown][at.free[self._unknown][: self._j].sum()])
        return float(np.fmin(quantile * self.error, 2 * at.unit(self._unknown) * reach))

    def end(self, sign: int, quantile: float) -> float:
        """Where the root of the deviance reaches the quantile; infinite if it levels off first."""
        if self._status == "held" or np.isnan(self._seen[self.centre]):
            return np.nan
        if self._status == "undetermined" or sign * self._outward > 0:
            return sign * np.inf
        inner, step, failures = self.centre, sign * self._first_step(quantile), 0
        for _ in range(_MAX_STEPS):
            root = self._root(inner + step)
            if root >= quantile:
                return self._crossing(inner, inner + step, quantile)
            if np.isnan(root):
                step, failures = step / 3, failures + 1
                if failures > _MAX_FAILURES:
                    break
            elif self._status == "boundary":
                inner, step = inner + step, np.clip(step, -2, 2)
            elif self._has_levelled(inner, inner + step):
                return sign * np.inf
            else:
                inner, step = inner + step, step * (1.5 if root < 0.7 * quantile else 0.7)
        return sign * np.inf if not failures else self._failed()

    def _has_levelled(self, inner: float, outer: float) -> bool:
        if self._root(outer) > 0:
            return abs(self._root(outer) - self._root(inner)) < _LEVEL
        # An estimate on a plateau has values beside it that are as good, or a shade better.
        return inner != self.centre and abs(self.deviance(outer) - self.deviance(inner)) < _LEVEL**2

    def _crossing(self, inner: float, outer: float, quantile: float) -> float:
        def excess(value: float) -> float:
            missed = self._root(value) - quantile
            return 0.0 if abs(missed) < _LEVEL else missed

        try:
            return optimize.brentq(excess, inner, outer, xtol=1e-7 * abs(outer - inner))
        except ValueError:
            return self._failed()

    def _failed(self) -> float:
        warnings.warn(
            f"Refits along the profile of {self.name} failed, so an end is NaN.", stacklevel=2
        )
        return np.nan
