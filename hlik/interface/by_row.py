"""The methods of a `Fit` that predict, simulate and check rows."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from hlik.cores import cached_property
from hlik.errors import require_choice
from hlik.formula.columns.frames import as_frame
from hlik.formula.columns.table import weights_of
from hlik.interface.estimates import Estimates, quietly
from hlik.results.diagnostics.residuals import KINDS, ComponentGlms
from hlik.results.inference.intervals import normal_quantile
from hlik.results.prediction.components import Average, Prediction
from hlik.results.prediction.means import mean_of, wanted_response
from hlik.results.prediction.predictive import Predictive
from hlik.results.prediction.simulation import Simulator, as_table
from hlik.results.prediction.survival import Survival
from hlik.results.refits import seeded


class ByRow(Estimates):
    def fitted(self, component: str | None = None) -> pd.Series:
        """The response's mean, or a named component, given the effects; NaN in dropped rows."""
        return self.predict(component=component)

    @quietly
    def predict(
        self,
        new: Any = None,
        component: str | None = None,
        *,
        scale: str = "response",
        effects: str = "given",
        se: bool = False,
        level: float = 0.95,
        errors: str = "model",
    ) -> pd.Series | pd.DataFrame:
        """The response's mean in the rows of `new`, or of the data; NaN where a value is missing.

        A new row of a subject with correlated errors is forecast from that subject's rows in the
        fit. A Cox model has no mean, and gives the relative hazard.

        component: a line to predict instead, such as `"mu"`, or the name of one of several
            responses.
        scale: `"response"`, or `"link"` for the line's linear predictor. `"mean"` gives the mean of
            the response that the component belongs to, and for `log(y) ~ x` the mean of `y`.
        effects: `"given"` uses the predicted effects, `"zero"` leaves them out, and `"averaged"`
            gives the population's mean of the natural value.
        se: whether to give a table with standard errors and intervals.
        errors: as in `se`. Under `"conditional"` the dispersions and variances are taken as known.
        """
        require_choice("scale", scale, ["response", "link", "mean"])
        require_choice("effects", effects, ["given", "zero", "averaged"])
        if errors != "model" and not se:
            raise ValueError("`errors` goes with se=True.")
        normal_quantile(level)
        new = None if new is None else as_frame(new)
        observed, component = wanted_response(self._fitted, component, scale)
        if observed:
            means = mean_of(self._fitted, observed, new, effects, scale == "mean")
            return means.table(level, errors) if se else means.series()
        rows = (
            Average(self._fitted, component, new)
            if effects == "averaged"
            else Prediction(self._fitted, component, new, effects == "given")
        )
        return rows.table(level, errors, scale) if se else rows.series(scale)

    @quietly
    def predictive(
        self,
        new: Any,
        values: Any = None,
        *,
        component: str | None = None,
        method: str = "profile",
        trials: Any = None,
        progress: Any = "auto",
    ) -> pd.DataFrame:
        """For each row of `new`, the probability or density of each `value` of a future outcome.

        values: the outcomes; by default a grid that covers the distribution.
        component: the response to predict, or one of its parameters, where there are several.
        method: `"profile"` normalises the profile likelihood of the outcome, at a refit for each
            point of the grid. `"normal"` averages over the normal law of the predictors, and
            `"plugin"` does so with the parameters at their estimates.
        trials: for a binomial response, a number, a vector or a column's name. By default they are
            read from `new` as they were from the data.
        """
        require_choice("method", method, ["profile", "normal", "plugin"])
        self._require_converged("predictive()")
        frame = as_frame(new)
        if trials is not None:
            trials = np.full(len(frame), trials) if isinstance(trials, int | np.integer) else trials
            trials = weights_of(frame, trials, "trials", zero_allowed=False)
        return Predictive(self._fitted, component, frame, method).table(values, trials, progress)

    @quietly
    def simulate(
        self, count: int = 1, *, effects: str = "new", seed: int = 0
    ) -> pd.DataFrame | dict[str, pd.DataFrame]:
        """New responses, a column for each, as `refit_many` takes them. Several come as a dict.

        A proportion is drawn as a proportion, and `cbind(successes, failures)` as the successes.

        effects: `"new"` draws them from their distribution, and `"given"` keeps those predicted.
        """
        require_choice("effects", effects, ["new", "given"])
        simulator = Simulator(self._fitted, effects == "new")
        draws = [each.draw() for each in seeded(simulator, count, seed)]
        for k, draw in enumerate(draws):
            # One end of a censored draw may be infinite.
            is_finite = (np.isfinite(e).reshape(len(e), -1) for e in draw.values())
            if not all((e.any(axis=1) if e.shape[1] == 2 else e).all() for e in is_finite):
                warnings.warn("Some draws overflow under this model, and are NaN.", stacklevel=3)
                draws[k] = {name: each * np.nan for name, each in draw.items()}
        tables = {
            e.name: as_table(e, [draw[e.name] for draw in draws]) for e in simulator.responses
        }
        return tables if len(tables) > 1 else tables.popitem()[1]

    @quietly
    def baseline_hazard(self, component: str | None = None) -> pd.DataFrame:
        """By event time, the cumulative hazard with covariates and effects at 0, and its rise."""
        return Survival(self._fitted, component).baseline()

    @quietly
    def survival(
        self,
        new: Any = None,
        times: Any = None,
        *,
        component: str | None = None,
        effects: str = "given",
    ) -> pd.DataFrame:
        """The chance of no event by each time, with a column for each row of `new` or of the data.

        times: by default, those of the events.
        effects: as in `predict`.
        """
        require_choice("effects", effects, ["given", "zero", "averaged"])
        frame = None if new is None else as_frame(new)
        return Survival(self._fitted, component).curves(frame, times, effects)

    @cached_property
    def _glms(self) -> ComponentGlms:
        return ComponentGlms(self._fitted)

    @quietly
    def resid(
        self, component: str | None = None, *, kind: str = "deviance", seed: int = 0
    ) -> pd.Series:
        """The residuals of a component's GLM, or of an effect's rows in one.

        kind: `"deviance"`, `"pearson"`, `"studentized"`, `"quantile"` or `"response"`.
        seed: spreads the quantile residuals of a discrete response.
        """
        require_choice("kind", kind, KINDS)
        if component in KINDS and component not in self._fitted.model.unknowns:
            raise ValueError(f"The first argument is a component. Write resid(kind={component!r}).")
        rows = self._glms.rows(component)
        return rows.series(rows.residuals(kind, seed))

    @quietly
    def leverage(self, component: str | None = None) -> pd.Series:
        """The hat values of the same rows."""
        rows = self._glms.rows(component)
        return rows.series(rows.leverage())
