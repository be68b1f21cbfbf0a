"""The result of `hlik.fit`."""

import os
import warnings
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd

from hlik.errors import ApproximationWarning, ConvergenceWarning, require_choice
from hlik.formula.build import rebuild
from hlik.formula.recipe import Recipe
from hlik.interface.by_row import ByRow
from hlik.interface.estimates import quietly
from hlik.interface.inference import Inference
from hlik.interface.stored import Stored, results_of
from hlik.results.fitted import Fitted
from hlik.results.prediction.survival import Survival
from hlik.results.refits import refit_table, refitted, seeded
from hlik.results.summary import verdict
from hlik.storage import saving
from hlik.storage.description import PassedBack
from hlik.storage.saved import OUTDATED, Saved
from hlik.storage.solution import Solved
from hlik.terms.model import Model


class Fit(Inference, ByRow):
    """A fitted model.

    A component is a left-hand side (`"mu"`, `"phi"`, `"var(mu|g)"`) or the name of an unknown.
    Methods that take one default to the first.

    converged: whether the search ended at a maximum.
    nobs: the rows used, each as often as its frequency weight says.
    method, reml: those of the call. Under `method="auto"`, the method that was chosen.
    """

    def __repr__(self) -> str:
        failed = "" if self.converged else ", not converged"
        return f"<hlik Fit by {self.method}{failed}: {self._outline}>"

    @quietly
    def refit(self, response: Any) -> "Fit":
        """The same model fitted to a new response, without analysing or compiling it again.

        Where the first call said `"auto"`, the method and the likelihood are chosen afresh.
        """
        return announced(refitted(self._fitted, response))

    @quietly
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

        responses: arrays, one after another; a DataFrame with one in each column, or a dict of
            them, whose names go into `fit`; or a function that draws one from a NumPy generator,
            to be called `count` times from `seed`.
        executor: any `concurrent.futures` executor that does not fork. The results are the same on
            each, and a lost worker loses only the refits that were not done.
        """
        if callable(responses) != (count is not None):
            raise ValueError(
                "`count` goes with a function that draws responses, and only with one."
            )
        stream: Any = responses if count is None else seeded(responses, count, seed)
        return refit_table(self._fitted, stream, count, executor, progress)

    @quietly
    def plot(
        self,
        component: str | None = None,
        *,
        kind: str = "residuals",
        ax: Any = None,
        **options: Any,
    ) -> Any:
        """Draw on matplotlib axes, or on a new figure, and return the axes.

        kind: `"residuals"` for the four model-checking panels of a component or an effect;
            `"effects"` for effects with intervals; `"smooth"` for splines, series, volatility and
            fields with bands; `"profile"` for the profile of each of a component's coefficients;
            `"survival"` for the mean fitted curve beside Kaplan-Meier's; `"means"` for marginal
            means with intervals, with the name of their factor in the place of the component.
        options: for `"means"`, the other arguments of `means`, such as `by`. With `factor`, the
            first argument is a component again.
        """
        from hlik.plots import checking, estimates

        require_choice(
            "kind", kind, ["residuals", "effects", "smooth", "profile", "survival", "means"]
        )
        if kind == "means":
            own = options.pop("factor", None)
            table = self.means(own or component or [], component=own and component, **options)
            name, line = self._fitted.predictor(own and component)
            scale = options.get("scale", "link")
            is_plain = scale != "link" or line.link.name == "identity"
            shown = name if is_plain else f"{line.link.name}({name})"
            if scale == "mean" or (scale == "response" and not (own and component)):
                shown = "response"
            return estimates.means(table, shown, options.get("level", 0.95), ax)
        if options:
            raise TypeError(f"plot(kind={kind!r}) takes no argument {next(iter(options))!r}.")
        if kind == "residuals":
            return checking.panels(self._glms.rows(component), ax)
        if kind == "effects":
            names = [component] if component else [each.name for each in self._fitted.model.effects]
            return estimates.effects({name: self.ranef(name) for name in names or [""]}, ax)
        if kind == "smooth":
            return estimates.smooths(self._fitted, component, ax)
        if kind == "survival":
            return estimates.survival(Survival(self._fitted, component), ax)
        self._require_converged("A profile")
        return estimates.profiles(self._fitted, self._fitted.component(component), ax)

    @property
    def _model(self) -> Model:
        return self._fitted.model

    @property
    def _outline(self) -> str:
        return self._model.outline

    def _as_saved(self) -> Saved:
        return Saved(Solved.of(self._fitted), results_of(self), self._model)

    @quietly
    def save(self, path: str | os.PathLike, *, data: bool = True) -> None:
        """Write the fit for `hlik.load` to read. Only an earlier saved fit is replaced.

        data: whether to keep the values that the model used. Without them the fit still gives its
            summary and its tables, and predicts new rows.
        """
        require_choice("data", data, [True, False])
        saved = self._as_saved()
        if saved.has_data and not data:
            saved = saving.without_data(saved, self._fitted)
            if saved.model is None and self._model.recipe is not None:
                warnings.warn(
                    f"Without its data this fit cannot predict: {saved.obstacle}.", stacklevel=3
                )
        saving.save(saved, path)

    @quietly
    def __reduce__(self) -> tuple[Any, ...]:
        """cloudpickle carries the user's own densities, which pickle cannot."""
        source = (saved := self._as_saved()).model and (saved.model.recipe or saved.model)
        return _unpickled, (cloudpickle.dumps(source), replace(saved, model=None))


class _Loaded(Stored, Fit):
    """A fit from a file or a pickle."""

    def _as_saved(self) -> Saved:
        """A file of an earlier version stored fewer results."""
        is_whole = "summary" in self._results
        return self._saved if is_whole else replace(self._saved, results=results_of(self))


@quietly
def _unpickled(packed: bytes, saved: Saved) -> Fit:
    source = cloudpickle.loads(packed)
    return _Loaded(replace(saved, model=rebuild(source) if isinstance(source, Recipe) else source))


def announced(fitted: Fitted) -> Fit:
    """With a warning for each reason to doubt it."""
    _ = fitted.coefficients  # while the factors at the solution are at hand
    for caution in fitted.solution.cautions:
        warnings.warn(caution, ApproximationWarning, stacklevel=4)
    if fitted.solution.failure:
        warnings.warn(verdict(fitted), ConvergenceWarning, stacklevel=4)
    return Fit(fitted)


@quietly
def load(
    path: str | os.PathLike,
    *,
    family: Any = None,
    effects: Iterable[Any] = (),
    context: Mapping[str, Any] | None = None,
    known_phi: Any = None,
    model: Model | None = None,
    memory: float | None = None,
    priors: Mapping | None = None,
) -> Fit:
    """Read a saved fit. The file holds no code, and none of it is run.

    Pass back whatever was your own, as it was given to `hlik.fit`: a family or a list of them,
    effects and structures, the functions in `context`, `known_phi`, `priors`, or a `model` of
    terms.

    memory: roughly the bytes that loading may take, in place of a limit set by the file's size.
    """
    if memory is not None and not (isinstance(memory, int | float) and memory > 0):
        raise ValueError(f"`memory` must be a positive number of bytes, not {memory!r}.")
    own = PassedBack(family, effects, context or {}, known_phi, model, priors)
    if (saved := saving.load(path, own, memory)).is_outdated:
        warnings.warn(OUTDATED, stacklevel=3)
    return _Loaded(saved)
