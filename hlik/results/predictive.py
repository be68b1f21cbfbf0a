"""The predictive distribution of a future outcome.

profile   p(y*) proportional to the likelihood of the data and y*, maximised over the parameters
normal    the density of y*, averaged over the normal laws of its predictors
plugin    the same with the parameters at their estimates
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from hlik.criteria.methods import for_likelihood
from hlik.derivatives.likelihood import HLikelihood
from hlik.families.density import Family
from hlik.families.links import as_link
from hlik.progress import progress_bar
from hlik.results import laws
from hlik.results.fitted import Fitted
from hlik.results.prediction import Prediction
from hlik.results.refits import Refitter, in_chunks
from hlik.results.simulation import trials_of
from hlik.terms.description import Observed
from hlik.terms.law import Law

_DRAWS, _MOST_COUNTS, _NEGLIGIBLE = 4096, 150, 1e-5
_STRETCHED = np.linspace(-3.4, 3.4, 69)  # its sinh reaches 15 standard deviations


@dataclass(frozen=True)
class _Grid:
    """Outcomes that cover a distribution, and weights that sum a function over all of it."""

    values: np.ndarray
    weights: np.ndarray


def _count_grid(sample: np.ndarray, largest: float) -> _Grid:
    """Every count, or past `_MOST_COUNTS` a few that stand for their neighbours."""
    margin = 2 * sample.std() + 3
    low = max(0, np.floor(sample.min() - margin))
    high = min(largest, np.ceil(sample.max() + margin))
    values = np.arange(low, high + 1) if high - low < _MOST_COUNTS else None
    if values is None:
        spread = np.expm1(np.linspace(np.log1p(low), np.log1p(high), _MOST_COUNTS))
        values = np.unique(np.round(spread))
    return _Grid(values, np.gradient(np.concatenate([[low - 1], values, [high + 1]]))[1:-1])


def _continuous_grid(sample: np.ndarray, family: Family, trials: float) -> _Grid:
    inside = family.extras.get("support", lambda y, *_: np.ones(len(y), dtype=bool))
    below, above = inside(*family.columns(np.array([-1.0, 2.0]) * trials, trials))
    link = as_link("identity" if below else "log" if above else "logit")
    z = link.to_eta(sample / trials)
    low, centre, high = np.quantile(z[np.isfinite(z)], [0.16, 0.5, 0.84])
    z = centre + (high - low) / 2 * np.sinh(_STRETCHED)
    slopes = np.asarray(link.slope(z)) * (high - low) / 2 * np.cosh(_STRETCHED)
    usable = np.isfinite(link.to_eta(link.from_eta(z)))
    return _Grid(
        trials * link.from_eta(z)[usable], (trials * slopes * np.diff(_STRETCHED)[0])[usable]
    )


class Predictive:
    def __init__(
        self, fitted: Fitted, component: str | None, new: pd.DataFrame, method: str
    ) -> None:
        fitted.require_likelihood("A predictive distribution")
        responses, name = fitted.model.responses("predictive()"), fitted.predictor(component)[0]
        self._t = next((t for t, each in enumerate(responses) if name in each.components), -1)
        if self._t < 0:
            raise ValueError(f"{name!r} is no parameter of a response, so it has no outcomes.")
        self._fitted, self._new, self._method = fitted, new, method
        self._observed: Observed = responses[self._t]
        family = self._observed.family
        if self._observed.timeline is not None:
            raise ValueError(
                "The distribution of a future event time is its curve. Use survival()."
            )
        self._family, self._law = family, Law(family, self._observed.law.links)
        lines = [Prediction(fitted, each, new, True) for each in self._observed.components]
        self._means, self._deviations = np.full((2, len(lines), len(new)), np.nan)
        errors = None if method == "plugin" else "model"
        for k, line in enumerate(lines):
            self._means[k, line.rows.kept] = line.eta
            self._deviations[k, line.rows.kept] = np.sqrt(line.variance(errors))
        y = self._observed.columns[0]
        self._counts = family.is_discrete or ("saturated" in family.extras and (y % 1 == 0).all())

    def _etas(self, row: int) -> np.ndarray:
        from scipy.stats import qmc

        uniform = qmc.Sobol(len(self._means), scramble=False).random(_DRAWS) + 0.5 / _DRAWS
        return (self._means[:, row] + special.ndtri(uniform) * self._deviations[:, row]).T

    def _grid(self, etas: np.ndarray, trials: float) -> _Grid:
        sample, has_trials = self._observed.columns[0], bool(trials_of(self._observed))
        if "sample" in self._family.extras:
            given = np.array(
                [e.from_eta(eta) for e, eta in zip(self._law.links, etas, strict=True)]
            )
            is_valid = np.isfinite(self._log_density(sample[:1], etas, trials)[0])
            given = given[:, is_valid] if is_valid.any() and not has_trials else given
            options = {"trials": trials} if has_trials else {}
            sample = np.asarray(
                self._family.extras["sample"](np.random.default_rng(0), *given, **options)
            )
        if not self._counts:
            return _continuous_grid(sample, self._family, trials)
        is_binary = not self._family.extras["support"](*self._family.columns(np.array([2.0]), 2.0))[
            0
        ]
        return _count_grid(sample, trials if has_trials or is_binary else np.inf)

    def _log_density(self, y: np.ndarray, etas: np.ndarray, trials: float) -> np.ndarray:
        """Outcomes by draws."""
        columns = self._family.columns(y[:, None], trials)
        inputs = dict(
            zip([*self._family.variates, *self._law.predictors], [*columns, *etas], strict=True)
        )
        return laws.log_density(self._law, inputs)

    def _averaged(self, y: np.ndarray, etas: np.ndarray, trials: float) -> np.ndarray:
        return special.logsumexp(
            np.nan_to_num(self._log_density(y, etas, trials), nan=-np.inf), axis=1
        )

    def _profiled(self, y: np.ndarray, row: int, trials: float) -> np.ndarray:
        """The model with this row added, refitted for each outcome. The likeliest comes first."""
        fitted, own, recipe = self._fitted, self._observed, self._fitted.model.recipe
        old = [np.column_stack(each.columns) for each in fitted.model.responses("predictive()")]
        name = list(recipe.responses)[self._t]
        new, learnt = self._new.iloc[[row]], fitted.model.description.learnt
        model = fitted.model.rebuilt(recipe.with_row(name, new, own.kept[0], learnt))
        longer = model.responses("predictive()")

        def responses(value: float) -> dict[str, np.ndarray]:
            last = np.column_stack(self._family.columns(np.array([value]), trials))
            tables = [np.vstack([e, last]) if t == self._t else e for t, e in enumerate(old)]
            return {each.name: table for each, table in zip(longer, tables, strict=True)}

        if len(longer[self._t].kept) == len(own.kept):
            return y + np.nan  # a value that the model needs is missing
        data = tuple(each.read(responses(y[0])[each.name]) for each in longer)
        first = fitted.again(
            HLikelihood(model.with_response(data)), for_likelihood(fitted.name, False), False
        )
        chunks = in_chunks(Refitter.of(first), map(responses, y), None)
        return np.array(
            [each.loglik if each.is_maximum else np.nan for chunk in chunks for each in chunk]
        )

    def _of_row(self, row: int, asked: np.ndarray | None, trials: float) -> pd.DataFrame:
        etas = self._etas(row)
        grid = self._grid(etas, trials)
        shown = grid.values if asked is None else asked
        inside = self._family.extras.get("support", lambda y, *_: np.isfinite(y))
        y = np.union1d(grid.values, shown[inside(*self._family.columns(shown, trials))])
        logs = self._averaged(y, etas, trials)
        if self._method == "profile":
            order = np.argsort(-logs)
            logs[order] = self._profiled(y[order], row, trials)
        density = pd.Series(np.exp(logs - np.nanmax(logs, initial=-np.inf)), y)
        mass = density[grid.values] * grid.weights
        beside = np.fmax(mass.ffill(), mass.bfill())[mass.isna()]
        if not (beside <= _NEGLIGIBLE * mass.sum()).all():
            raise ValueError(
                f"The refits for row {self._new.index[row]} failed at likely outcomes, such as "
                f"{beside.index[0]:.4g}. Use method='normal'."
            )
        probability = (density / mass.sum()).reindex(shown, fill_value=0.0).to_numpy()
        table = pd.DataFrame(
            {"value": shown, "probability": probability}, self._new.index[[row] * len(shown)]
        )
        return table if asked is not None else table.dropna()

    def table(self, values: Any, trials: Any, progress: Any) -> pd.DataFrame:
        if trials is not None and not trials_of(self._observed):
            raise ValueError(f"The family {self._family.name!r} has no `trials`.")
        trials = np.ones(len(self._new)) if trials is None else trials
        asked = None if values is None else np.atleast_1d(np.asarray(values, dtype=float))
        complete = np.isfinite(self._means + self._deviations).all(axis=0) & np.isfinite(trials)
        if self._method == "profile":
            self._require_columns()
        tables = []
        with progress_bar(len(self._new), "Predicting", progress, "row") as advance:
            for row in range(len(self._new)):
                nothing = pd.DataFrame(np.nan, self._new.index[[row]], ["value", "probability"])
                tables.append(self._of_row(row, asked, trials[row]) if complete[row] else nothing)
                advance(1)
        return pd.concat(tables) if tables else pd.DataFrame(columns=["value", "probability"])

    def _require_columns(self) -> None:
        """The refits read every line, those of the variances too."""
        for name in self._observed.covariates:
            if name not in self._new:
                raise ValueError(f"method='profile' refits the model, so `new` needs {name!r} too.")
