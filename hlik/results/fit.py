"""The result of `hlik.fit`."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sized
from concurrent.futures import Executor
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from hlik.cores import cached_property
from hlik.criteria.method import Method
from hlik.criteria.methods import METHODS
from hlik.errors import ConvergenceWarning, NoMode, unknown_name
from hlik.progress import progress_bar
from hlik.results.approximation import ApproximationCheck, check_approximation
from hlik.results.coefficients import Coefficients, coefficients
from hlik.results.covariance import effect_variances, effective_parameters
from hlik.results.prediction import Prediction, prediction_variance
from hlik.results.refits import Refitter, Seeded, in_chunks, outcome_table, response_data
from hlik.results.sandwich import sandwich_covariance
from hlik.results.slippage import displacements
from hlik.results.summary import Summary
from hlik.results.variances import variance_table
from hlik.results.verification import Score, Verifier
from hlik.solvers.estimate import estimate
from hlik.solvers.newton import Solution
from hlik.terms.model import match_name
from hlik.terms.term import EffectTerm
from hlik.terms.unknown import Role

_LIKELIHOODS = ("marginal", "restricted", "conditional", "h")


def _normal_quantile(level: float) -> float:
    if not 0 < level < 1:
        raise ValueError(f"`level` must be between 0 and 1, not {level!r}.")
    return float(special.ndtri((1 + level) / 2))


class Fit:
    """A fitted model.

    A component is a left-hand side (`"mu"`, `"phi"`, `"var(mu|g)"`) or the name of an unknown.
    Methods that take one default to the first.
    """

    def __init__(self, name: str, reml: bool, method: Method, solution: Solution) -> None:
        self.method = name
        self.reml = reml
        self.converged = solution.failure is None
        self.nobs = method.h.model.nobs
        self._model = method.h.model
        self._method = method
        self._solution = solution
        self._coefficients = coefficients(method, solution)
        self._values = method.h.coordinates.values(solution.at.x[0])
        self._likelihoods: dict[str, float] = {}

    def __repr__(self) -> str:
        verdict = "" if self.converged else ", not converged"
        return f"<hlik Fit by {self.method}{verdict}: {self._model.outline}>"

    def _component(self, column: pd.Series, component: str | None) -> pd.Series:
        unknowns = {u.name: u for u in self._method.h.coordinates.unknowns if not u.is_random}
        if component in self._model.unknowns and component not in unknowns:
            raise ValueError(f"{component!r} are random effects. Use ranef({component!r}).")
        name = match_name("component", component or next(iter(unknowns), None), unknowns)
        values = column.to_numpy()[column.index.get_level_values("component") == name]
        return pd.Series(values, unknowns[name].labels, name=name)

    def coef(self, component: str | None = None) -> pd.Series:
        """A component's coefficients on its link scale. One on a boundary is infinite."""
        return self._component(self._coefficients.estimate, component)

    @cached_property
    def _sandwich(self) -> Coefficients:
        with np.errstate(all="ignore"):
            return coefficients(self._method, self._solution, sandwich_covariance)

    def _with(self, errors: str) -> Coefficients:
        if errors not in ("model", "sandwich"):
            raise unknown_name("value of `errors`:", errors, ["model", "sandwich"])
        return self._coefficients if errors == "model" else self._sandwich

    def se(self, component: str | None = None, *, errors: str = "model") -> pd.Series:
        """Their standard errors; NaN for one that is held or on a boundary.

        `errors="sandwich"` asks for those that are robust within independent clusters.
        """
        return self._component(self._with(errors).std_error, component)

    def cov_params(self, *, errors: str = "model") -> pd.DataFrame:
        """The covariance of all coefficients, indexed by component and term."""
        return self._with(errors).covariance.copy()

    def confint(self, *, level: float = 0.95, errors: str = "model") -> pd.DataFrame:
        """Wald intervals for all coefficients, indexed by component and term."""
        centre = self._coefficients.estimate
        margin = _normal_quantile(level) * self._with(errors).std_error
        return pd.DataFrame({"conf_low": centre - margin, "conf_high": centre + margin})

    def tidy(self, *, level: float = 0.95, errors: str = "model") -> pd.DataFrame:
        """Every coefficient with its Wald test and interval."""
        table = self._coefficients.estimate.to_frame("estimate")
        table["std_error"] = self._with(errors).std_error
        table["statistic"] = table["estimate"] / table["std_error"]
        table["p_value"] = 2 * special.ndtr(-table["statistic"].abs())
        return pd.concat([table, self.confint(level=level, errors=errors)], axis=1).reset_index()

    def varcorr(self, *, level: float = 0.95) -> pd.DataFrame:
        """The parameters of the effects on their natural scale, with Wald intervals.

        One that has covariates is given at their mean over the effect's levels.
        """
        return variance_table(
            self._model, self._coefficients, self._values, _normal_quantile(level)
        )

    @cached_property
    def _effect_variances(self) -> np.ndarray:
        return effect_variances(self._method, self._solution)

    def ranef(self, effect: str | None = None) -> pd.DataFrame:
        """Predicted effects by level, on the scale on which they enter their predictor."""
        effects = {each.name: each for each in self._model.with_role(Role.V, Role.B)}
        if not effects:
            raise ValueError("The model has no random effects.")
        unknown = effects[match_name("effect", effect or next(iter(effects)), effects)]
        expression, labels = unknown.reported or (unknown, unknown.labels)
        if unknown.reported:
            variances = prediction_variance(self._method, self._solution, expression)
        else:
            variances = self._effect_variances[self._method.h.coordinates.of_unknown[unknown]]
        columns = {
            "estimate": expression.evaluate(self._values),
            "std_error": np.sqrt(np.maximum(variances, 0)),
        }
        return pd.DataFrame(columns, index=labels)

    def fitted(self, component: str | None = None) -> pd.Series:
        """A component on its natural scale, given the effects; NaN in rows that were left out."""
        return self.predict(component=component)

    def predict(
        self,
        new: Any = None,
        component: str | None = None,
        *,
        scale: str = "response",
        effects: str = "given",
        se: bool = False,
        level: float = 0.95,
    ) -> pd.Series | pd.DataFrame:
        """A component in the rows of `new`, or of the data; NaN where a value it needs is missing.

        scale: `"response"` or `"link"`.
        effects: `"given"` uses the predicted effects, and `"zero"` leaves them out.
        se: whether to give a table with standard errors and intervals.
        """
        for option, value, valid in [
            ("scale", scale, ["response", "link"]),
            ("effects", effects, ["given", "zero"]),
        ]:
            if value not in valid:
                raise unknown_name(f"value of `{option}`:", value, valid)
        with np.errstate(all="ignore"):
            rows = Prediction(self._method, self._solution, component, new, effects == "given")
            return rows.table(scale, _normal_quantile(level)) if se else rows.series(scale)

    def loglik(self, kind: str = "marginal") -> float:
        """The `"marginal"`, `"restricted"`, `"conditional"` or `"h"` log-likelihood.

        All keep their constants. One that has no maximum in the effects here is NaN.
        """
        if kind not in _LIKELIHOODS:
            raise unknown_name("kind of likelihood", kind, _LIKELIHOODS)
        if kind not in self._likelihoods:
            try:
                with np.errstate(all="ignore"):
                    self._likelihoods[kind] = self._likelihood(kind)
            except NoMode:
                self._likelihoods[kind] = np.nan
        return self._likelihoods[kind]

    def _likelihood(self, kind: str) -> float:
        at = self._solution.at
        if kind in ("marginal", "restricted"):
            return self._method.marginal(at) if kind == "marginal" else self._method.restricted(at)
        terms = at.point.expansion.terms
        counted = [t for t in terms if kind == "h" or not isinstance(t.term.source, EffectTerm)]
        return float(sum(term.values.sum() for term in counted))

    def aic(self, kind: str = "marginal") -> float:
        """The `"marginal"`, `"restricted"` or `"conditional"` AIC. Held values do not count."""
        if kind not in _LIKELIHOODS[:3]:
            raise unknown_name("kind of AIC", kind, _LIKELIHOODS[:3])
        at = self._method.h.coordinates
        if kind == "conditional":
            return 2 * effective_parameters(self._solution.at.point.expansion) - 2 * self.loglik(
                kind
            )
        return 2 * (len(at.tau) + len(at.beta) * (kind == "marginal")) - 2 * self.loglik(kind)

    def verify(
        self, score: Score | None = None, estimates: "Mapping | Fit | None" = None
    ) -> pd.DataFrame:
        """Another algorithm's scores and solution beside the exact ones, for each free coefficient.

        With no arguments, that algorithm is hlik's IWLS; an EQL fit is set beside the h-likelihood
        that it approximates.

        score: takes a dict of every unknown's values, with the effects at their modes, and returns
            a dict of derivatives for any of the components. Its root is found.
        estimates: `{component: {term: value}}`, or another fit. The scores are then taken there.
        """
        self._require_converged("verify")
        if score is not None and not callable(score):
            raise TypeError(f"`score` must be a function of a dict of values, not {score!r}.")
        if isinstance(estimates, Fit):
            names = estimates._coefficients.estimate.index.unique("component")
            estimates = {name: estimates.coef(name)[lambda c: np.isfinite(c)] for name in names}
        method, solution = self._method, self._solution
        with np.errstate(all="ignore"):
            if score is not None or estimates is not None:
                return Verifier(method, solution).of_user(score, estimates)
            if method.source is not method.h:
                exact = METHODS["HL(0,1)" if self.reml else "HL(1,1)"](method.source, self.reml)
                return Verifier(*estimate(exact)).of_iwls(method)
            return Verifier(method, solution).of_iwls(method)

    def check_approximation(self, *, seed: int = 0) -> ApproximationCheck:
        """How many standard errors each estimate moves under better methods, with a recommendation.

        Those are the second order, and quadrature or else importance sampling from `seed`.
        """
        self._require_converged("check_approximation")
        with np.errstate(all="ignore"):
            return check_approximation(self.method, self.reml, self._method, self._solution, seed)

    def slippage(self, rows: Iterable[Any] | None = None) -> pd.DataFrame:
        """How far each dispersion coefficient moves when one row's mean is set free.

        It refits once for each of the `rows`, given by label; all by default. NaN marks a failure.
        """
        self._require_converged("slippage")
        with np.errstate(all="ignore"):
            return displacements(
                self._method.source.model, self.method, self.reml, self._coefficients, rows
            )

    @property
    def _refitter(self) -> Refitter:
        solution = self._solution
        is_sound = self.converged and not solution.outward and not solution.undetermined
        start = (solution.at.x[0], solution.curvature) if is_sound else (None, None)
        return Refitter(self._method.source, self.method, self.reml, *start)

    def refit(self, response: Any) -> "Fit":
        """The same model fitted to a new response, without analysing or compiling it again."""
        with np.errstate(all="ignore"):
            found = self._refitter.fit(response_data(self._method.source, response))
            return Fit(self.method, self.reml, *found)._announced()

    def refit_many(
        self,
        responses: Iterable[Any] | Callable[[np.random.Generator], Any],
        *,
        count: int | None = None,
        seed: int = 0,
        executor: Executor | None = None,
        progress: Any = "auto",
    ) -> pd.DataFrame:
        """Every coefficient under each of many responses. A failed fit is recorded in its rows.

        responses: arrays, one after another, or a DataFrame with one in each column; or a function
            that draws one from a NumPy generator, to be called `count` times from `seed`.
        executor: any `concurrent.futures` executor. The results are the same on each.
        """
        if callable(responses) != (count is not None):
            raise ValueError(
                "`count` goes with a function that draws responses, and only with one."
            )
        stream: Any = responses.to_numpy().T if isinstance(responses, pd.DataFrame) else responses
        if callable(responses):
            seeds = (np.random.SeedSequence([seed, k]) for k in range(count or 0))
            stream = (Seeded(responses, each) for each in seeds)
        outcomes = []
        total = len(stream) if isinstance(stream, Sized) else count
        with progress_bar(total, "Refitting", progress) as bar:
            for chunk in in_chunks(self._refitter, stream, executor):
                outcomes += chunk
                bar.update(len(chunk))
        return outcome_table(outcomes, self._coefficients.estimate.index)

    def _announced(self) -> "Fit":
        for caution in self._solution.cautions:
            warnings.warn(caution, stacklevel=3)
        if not self.converged:
            warnings.warn(self._verdict, ConvergenceWarning, stacklevel=3)
        return self

    def _require_converged(self, purpose: str) -> None:
        if not self.converged:
            raise ValueError(f"{purpose}() needs a fit that converged. {self._verdict}")

    @property
    def _verdict(self) -> str:
        if self._solution.failure is None:
            return f"Converged in {self._solution.iterations} iterations."
        involved = self._coefficients.named("undetermined")
        advice = (
            "Simplify the model or hold one." if involved else "Try `start`, or a simpler model."
        )
        reason = f"{self._solution.failure} {involved}".strip()
        advice = self._solution.advice or advice
        return f"The fit did not converge: {reason}. {advice}"

    def summary(self) -> Summary:
        """A report that prints well in a terminal and in a notebook."""
        description, table = self._model.description, self._coefficients
        title = f"{self.method}{' with REML' * self.reml}"
        links = {
            name: (self._model.unknowns[name].shown_through or predictor.link).name
            for name, predictor in description.predictors.items()
        }
        sizes = ", ".join(f"{u.name} {u.size:,}" for u in self._model.with_role(Role.V, Role.B))
        dropped = f" ({description.n_missing:,} dropped for missing values)"
        header = [
            f"hlik fit by {title}" + f", {description.family} family" * bool(description.family),
            *(f"  {line}" for line in description.equations or [self._model.outline]),
            f"Rows: {self.nobs:,}{dropped * bool(description.n_missing)}."
            + f" Effects: {sizes}." * bool(sizes),
        ]
        notes = [self._verdict, *description.notes, *self._method.notes]
        notes += [*self._solution.notes, *self._solution.cautions]
        if on_boundary := table.named("boundary"):
            notes.append(
                f"On the boundary: {on_boundary}. The fit equals that of the limiting model."
            )
        if self.converged and (lost := table.named("undetermined")):
            notes.append(f"Not determined on that boundary: {lost}.")
        kinds = ["marginal", *["restricted"] * self.reml, "conditional"]
        likelihoods = pd.DataFrame(
            {"-2 loglik": [-2 * self.loglik(k) for k in kinds], "AIC": map(self.aic, kinds)}, kinds
        )
        tidy = self.tidy().assign(status=table.status.to_numpy())
        return Summary(header, tidy, links, self.varcorr(), likelihoods, notes)
