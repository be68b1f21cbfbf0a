"""The methods of a loaded `Fit` that give stored figures, which no later release can move."""

import copy
import inspect
from typing import Any

import numpy as np
import pandas as pd

from hlik.interface.by_row import ByRow
from hlik.interface.estimates import quietly
from hlik.interface.inference import Inference
from hlik.results.degrees import t_quantile
from hlik.results.fitted import Fitted
from hlik.results.inference.intervals import normal_quantile
from hlik.results.summary import Summary
from hlik.storage.saved import Saved
from hlik.terms.model import Model, match_name

_KINDS = ("marginal", "restricted", "conditional")
_ENDS = ["conf_low", "conf_high"]


def results_of(fit: Inference) -> dict[str, Any]:
    """What a file stores: each result under its default options."""
    model, tidy = fit._fitted.model, fit.tidy()
    fixed = sorted((e for e in model.unknowns.values() if not e.is_random), key=lambda e: e.role)
    return {
        "outline": model.outline,
        "nobs": fit.nobs,
        "components": {each.name: each.labels for each in fixed},
        "tidy": tidy,
        "cov_params": fit.cov_params().to_numpy(),
        "varcorr": fit.varcorr(),
        "ranef": {each.name: fit.ranef(each.name) for each in model.effects},
        "loglik": {kind: fit.loglik(kind) for kind in (*_KINDS, "h")},
        "aic": {kind: fit.aic(kind) for kind in _KINDS},
        "summary": dict(vars(fit.summary())),
    }


class Stored(Inference, ByRow):
    """Whatever was not stored is computed from the stored estimates, if the data are there."""

    def __init__(self, saved: Saved) -> None:
        self._saved, self._results, self._may_compute = saved, saved.results, saved.has_data
        self.method, self.reml = saved.solved.method, saved.solved.reml
        self.converged, self.nobs = saved.solved.failure is None, saved.results["nobs"]

    @property
    def _fitted(self) -> Fitted:  # type: ignore[override]
        if not self._may_compute:
            raise self._saved.refusal("This result")
        return self._saved.fitted

    @property
    def _model(self) -> Model:
        return self._saved.fitted.model

    @property
    def _outline(self) -> str:
        return self._results.get("outline") or self._model.outline

    def _has(self, method: str, options: dict[str, Any], key: str | None = None) -> bool:
        """Whether the result is stored, and these options are its defaults."""
        defaults = inspect.unwrap(getattr(Inference, method)).__kwdefaults__ or {}
        if self._saved.is_outdated:  # it has no errors, by any rule
            options = {name: each for name, each in options.items() if name != "errors"}
        are_usual = all(k in defaults and defaults[k] == each for k, each in options.items())
        return are_usual and (key or method) in self._results

    def _part(self, table: Any, component: str | None) -> Any:
        components, tidy = self._results["components"], self._results["tidy"]
        if component in self._results["ranef"]:
            raise ValueError(f"{component!r} are random effects. Use ranef({component!r}).")
        name = match_name("component", component or next(iter(components), None), components)
        own = table[(tidy["component"] == name).to_numpy()].set_axis(components[name]).copy()
        return own.rename(name) if isinstance(own, pd.Series) else own

    @property
    def _labels(self) -> pd.MultiIndex:
        return pd.MultiIndex.from_frame(self._results["tidy"][["component", "term"]])

    def coef(self, component: str | None = None) -> pd.Series:
        if not self._has("tidy", {}):
            return super().coef(component)
        return self._part(self._results["tidy"]["estimate"], component)

    def se(self, component: str | None = None, **options: Any) -> pd.Series:
        if not self._has("se", options, "tidy"):
            return super().se(component, **options)
        return self._part(self._results["tidy"]["std_error"], component)

    def cov_params(self, **options: Any) -> pd.DataFrame:
        if not self._has("cov_params", options):
            return super().cov_params(**options)
        return pd.DataFrame(self._results["cov_params"], self._labels, self._labels, copy=True)

    @quietly
    def tidy(self, *, level: float = 0.95, **options: Any) -> pd.DataFrame:
        if not self._has("tidy", options):
            return super().tidy(level=level, **options)
        normal_quantile(level)
        table = self._results["tidy"].copy()
        if level != 0.95:
            margin = table["std_error"] * t_quantile((1 + level) / 2, table["df"].to_numpy())
            table[_ENDS] = np.column_stack([table["estimate"] + e * margin for e in (-1, 1)])
        return table

    def confint(
        self, component: str | None = None, *, level: float = 0.95, **options: Any
    ) -> pd.DataFrame:
        if not self._has("confint", options, "tidy"):
            return super().confint(component, level=level, **options)
        table = self.tidy(level=level)[_ENDS].set_axis(self._labels)
        return self._part(table, component) if component else table

    def varcorr(self, **options: Any) -> pd.DataFrame:
        is_stored = self._has("varcorr", options)
        return self._results["varcorr"].copy() if is_stored else super().varcorr(**options)

    def ranef(self, effect: str | None = None, **options: Any) -> pd.DataFrame:
        if not self._has("ranef", options):
            return super().ranef(effect, **options)
        if not (tables := self._results["ranef"]):
            raise ValueError("The model has no random effects.")
        return tables[match_name("effect", effect or next(iter(tables)), tables)].copy()

    def loglik(self, kind: str = "marginal") -> float:
        stored = self._results["loglik"]
        return stored[kind] if kind in list(stored) else super().loglik(kind)

    def aic(self, kind: str = "marginal") -> float:
        stored = self._results.get("aic", {})
        return stored[kind] if kind in list(stored) else super().aic(kind)

    def summary(self) -> Summary:
        if not self._has("summary", {}):
            return super().summary()
        return Summary(**copy.deepcopy(self._results["summary"]))

    def predict(self, new: Any = None, *arguments: Any, **options: Any) -> Any:
        fit: Stored = self
        if new is not None and not self._may_compute:  # the stand-in rows serve for this alone
            if options.get("errors") in ("conditional", "sandwich"):
                raise self._saved.refusal(f"errors={options['errors']!r}")
            fit = Stored(self._saved)
            fit._may_compute = True
        return ByRow.predict(fit, new, *arguments, **options)
