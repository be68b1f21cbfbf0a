"""The methods of a `Fit` that give intervals and tests, and that check its method."""

from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
import pandas as pd

from hlik.criteria.methods import METHODS
from hlik.errors import require_choice
from hlik.interface.estimates import Estimates, quietly
from hlik.results.diagnostics.approximation import ApproximationCheck, check_approximation
from hlik.results.diagnostics.slippage import displacements
from hlik.results.diagnostics.verification import Score, Verifier
from hlik.results.inference.intervals import (
    bootstrap_table,
    normal_quantile,
    percentiles,
    profile_ends,
    replicates,
)
from hlik.results.inference.marginal_means import MarginalMeans
from hlik.results.inference.multiplicity import ADJUSTMENTS
from hlik.results.inference.variances import Variances
from hlik.results.inference.wald import wald_table
from hlik.solvers.estimate import estimate

_INTERVALS = ["wald", "profile", "bootstrap"]
_ENDS = ["conf_low", "conf_high"]


class Inference(Estimates):
    def _require_interval(self, method: str, level: float, of_bootstrap: tuple[Any, ...]) -> None:
        require_choice("method", method, _INTERVALS)
        normal_quantile(level)
        if method != "wald":
            self._require_maximum(f"A {method} interval")
        if method != "bootstrap" and of_bootstrap != (1000, 0, None):
            raise ValueError("`count`, `seed` and `executor` go with method='bootstrap'.")

    @quietly
    def confint(
        self,
        component: str | None = None,
        *,
        level: float = 0.95,
        method: str = "wald",
        errors: str = "model",
        count: int = 1000,
        seed: int = 0,
        executor: Executor | None = None,
        progress: Any = "auto",
    ) -> pd.DataFrame:
        """Intervals on the link scale: for one component by term, or for all by component and term.

        method: `"wald"`, `"profile"`, or `"bootstrap"` for the percentiles of `bootstrap`.
        errors: for Wald intervals, as in `se`.
        """
        self._require_interval(method, level, (count, seed, executor))
        fitted = self._fitted
        unknowns = [fitted.component(component)] if component else list(fitted.h.coordinates.roots)
        table = self.tidy(level=level, errors=errors)[_ENDS].set_axis(fitted.h.coordinates.labels)
        if method != "wald" and errors != "model":
            raise ValueError(f"errors={errors!r} goes with method='wald'.")
        if method == "bootstrap":
            draws = replicates(bootstrap_table(fitted, count, seed, executor, progress))
            table[:] = percentiles(draws, level).T
            table[fitted.coefficients.status == "held"] = np.nan
        if method == "profile":
            found = profile_ends(fitted, unknowns, level, progress)
            for unknown in unknowns:
                low, high = unknown.shown(found[unknown.name])
                table.iloc[fitted.rows_of(unknown)] = np.where(
                    low > high, [high, low], [low, high]
                ).T
        return self._of_component(table, component) if component else table

    @quietly
    def varcorr(
        self,
        *,
        level: float = 0.95,
        method: str = "auto",
        count: int = 1000,
        seed: int = 0,
        executor: Executor | None = None,
        progress: Any = "auto",
    ) -> pd.DataFrame:
        """The parameters of the effects on their natural scale, with their intervals.

        method: `"auto"` gives a variance the interval of a quick profile, which starts at 0 when
            the likelihood allows that. So it does a pair's correlation of 1 or -1. Anything else
            has Wald's, or its whole range on a boundary. `"wald"`, `"profile"` and `"bootstrap"`
            are as in `confint`.

        One that has covariates is given at their mean over the effect's levels.
        """
        require_choice("method", method, ["auto", *_INTERVALS])
        self._require_interval(method.replace("auto", "wald"), level, (count, seed, executor))
        variances = Variances(self._fitted)
        if method == "bootstrap":
            table = bootstrap_table(self._fitted, count, seed, executor, progress)
            return variances.bootstrap(level, replicates(table))
        if method == "profile":
            return variances.profile(level, progress)
        return variances.wald(level) if method == "wald" else variances.likelihood(level)

    @quietly
    def bootstrap(
        self,
        count: int = 1000,
        *,
        seed: int = 0,
        executor: Executor | None = None,
        progress: Any = "auto",
    ) -> pd.DataFrame:
        """The table of `refit_many` for responses simulated with new effects."""
        self._require_converged("bootstrap()")
        return bootstrap_table(self._fitted, count, seed, executor, progress)

    @quietly
    def wald_test(
        self,
        hypothesis: Any = None,
        component: str | None = None,
        *,
        errors: str = "model",
        type: int | None = 3,
        df: str = "satterthwaite",
    ) -> pd.DataFrame:
        """A test of each whole term of a component, or of one hypothesis.

        hypothesis: a term; an equation such as `"x1 - x2 = 0"`; a dict of weights by coefficient;
            a matrix with a contrast in each row; or a list of these, to test jointly.
        type: with 3, a main effect is averaged over the levels of the factors that it interacts
            with, so no coding changes its test. With None a term is tested by its own
            coefficients, which are those at the reference levels.
        df: `"satterthwaite"`, `"kenward-roger"`, which also adjusts the errors, or `"asymptotic"`.
            Under `errors="sandwich"` the first is Bell and McCaffrey's form of it.

        `statistic` is F. Where `df_denominator` is infinite, the test is the chi-square one.
        """
        require_choice("type", type, [None, 3])
        self._require_maximum("wald_test()")
        unknown = self._fitted.component(component)
        return wald_table(self._fitted, unknown, hypothesis, errors, df, type == 3)

    @quietly
    def means(
        self,
        factor: str | Sequence[str],
        by: str | Sequence[str] | None = None,
        df: str = "satterthwaite",
        *,
        component: str | None = None,
        at: Mapping[str, Any] | None = None,
        scale: str = "link",
        level: float = 0.95,
        errors: str = "model",
    ) -> pd.DataFrame:
        """The marginal mean at each level of a factor, or at each combination of several.

        It is the prediction without random effects, averaged with equal weights over the levels of
        the other factors, with each number at its mean. A number with two values counts as a
        factor, and a nested factor is averaged within the levels that hold it.

        by: factors at whose every level to give the means.
        df, errors: as in `wald_test`.
        at: values to use for some columns, in place of their levels or their mean.
        scale: `"link"`, on which the average is taken. `"response"` then gives the mean of the
            response, and undoes a transformation such as `log(y)`; for a named component it undoes
            the link. `"mean"` is as in `predict`.
        """
        require_choice("scale", scale, ["link", "response", "mean"])
        normal_quantile(level)
        self._require_maximum("means()")
        means = MarginalMeans(self._fitted, component, factor, by, at, errors, df, scale)
        return means.means(level)

    @quietly
    def contrasts(
        self,
        factor: str | Sequence[str],
        by: str | Sequence[str] | None = None,
        df: str = "satterthwaite",
        *,
        component: str | None = None,
        at: Mapping[str, Any] | None = None,
        adjust: str = "tukey",
        level: float = 0.95,
        errors: str = "model",
    ) -> pd.DataFrame:
        """The difference between each pair of those means, on the link scale.

        adjust: `"tukey"`, `"holm"`, `"bonferroni"` or `"none"`. It applies to the p-values and the
            intervals within each level of `by`. Holm's has Bonferroni's intervals.
        """
        require_choice("adjust", adjust, ADJUSTMENTS)
        normal_quantile(level)
        self._require_maximum("contrasts()")
        means = MarginalMeans(self._fitted, component, factor, by, at, errors, df)
        return means.contrasts(level, adjust)

    @quietly
    def verify(self, score: Score | None = None, estimates: Any = None) -> pd.DataFrame:
        """Another algorithm's scores and solution beside the exact ones, for each free coefficient.

        With no arguments, that algorithm is hlik's IWLS; an EQL fit is set beside the h-likelihood
        that it approximates.

        score: takes a dict of every unknown's values, with the effects at their modes, and returns
            a dict of derivatives for any of the components. Its root is found.
        estimates: `{component: {term: value}}`, or another fit. The scores are then taken there.
        """
        self._require_converged("verify()")
        if score is not None and not callable(score):
            raise TypeError(f"`score` must be a function of a dict of values, not {score!r}.")
        if isinstance(estimates, Estimates):
            names = estimates._fitted.h.coordinates.labels.unique("component")
            estimates = {name: estimates.coef(name)[lambda c: np.isfinite(c)] for name in names}
        method, solution = self._fitted.method, self._fitted.solution
        if score is not None or estimates is not None:
            return Verifier(method, solution).of_user(score, estimates)
        if method.approximates_h:
            exact = METHODS["HL(0,1)" if self.reml else "HL(1,1)"](method.source, self.reml)
            return Verifier(*estimate(exact)).of_iwls(method)
        return Verifier(method, solution).of_iwls(method)

    @quietly
    def check_approximation(self, *, seed: int = 0) -> ApproximationCheck:
        """How many standard errors each estimate moves under better methods, with a recommendation.

        Those are the second order, expectation propagation, and quadrature or else importance
        sampling from `seed`.
        """
        self._require_converged("check_approximation()")
        return check_approximation(self._fitted, seed)

    @quietly
    def slippage(self, rows: Iterable[Any] | None = None) -> pd.DataFrame:
        """How far each dispersion coefficient moves when one row's mean is set free.

        It refits once for each of the `rows`, given by label; all by default. NaN marks a failure.
        """
        self._require_converged("slippage()")
        fitted = self._fitted
        return displacements(fitted.model, self.method, self.reml, fitted.coefficients, rows)
