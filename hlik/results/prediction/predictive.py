"""The predictive distribution of a future outcome.

profile   p(y*) proportional to the likelihood of the data and y*, maximised over the parameters
normal    the density of y*, averaged over the normal laws of its predictors
plugin    the same with the parameters at their estimates
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from hlik.criteria.methods import for_likelihood
from hlik.derivatives.likelihood import HLikelihood
from hlik.distributions import laws
from hlik.distributions.axes import from_line, to_line
from hlik.progress import progress_bar
from hlik.results.fitted import Fitted
from hlik.results.prediction.components import Prediction
from hlik.results.prediction.forecast import Forecast
from hlik.results.prediction.means import wanted_response
from hlik.results.prediction.simulation import trials_of
from hlik.results.refits import Refitter, in_chunks
from hlik.terms.description import Observed, Values, on_index
from hlik.terms.law import PRECISION

_DRAWS, _MOST_COUNTS, _NEGLIGIBLE = 4096, 150, 1e-5
_FEWEST = 10  # draws, to place a grid by
_STRETCHED = np.linspace(-3.4, 3.4, 69)  # its sinh reaches 15 standard deviations


@dataclass(frozen=True)
class _Grid:
    """Outcomes that cover a distribution, and weights that sum a function over all of it."""

    values: np.ndarray
    weights: np.ndarray


def _count_grid(sample: np.ndarray, least: float, largest: float) -> _Grid:
    """Every count, or past `_MOST_COUNTS` a few that stand for their neighbours."""
    margin = 2 * sample.std() + 3
    low = max(least, np.floor(sample.min() - margin))
    high = min(largest, np.ceil(sample.max() + margin))
    values = np.arange(low, high + 1) if high - low < _MOST_COUNTS else None
    if values is None:
        spaced = np.sinh(np.linspace(np.arcsinh(low), np.arcsinh(high), _MOST_COUNTS))
        values = np.unique(np.round(spaced))
    return _Grid(values, np.gradient(np.concatenate([[low - 1], values, [high + 1]]))[1:-1])


def _continuous_grid(sample: np.ndarray, least: float, largest: float) -> _Grid:
    z = to_line(sample, least, largest)
    low, centre, high = np.quantile(z[np.isfinite(z)], [0.16, 0.5, 0.84])
    y, log_slopes = from_line(centre + (high - low) / 2 * np.sinh(_STRETCHED), least, largest)
    weights = np.exp(log_slopes) * (high - low) / 2 * np.cosh(_STRETCHED) * np.diff(_STRETCHED)[0]
    usable = (least < y) & (y < largest)
    return _Grid(y[usable], weights[usable])


class Predictive:
    def __init__(
        self, fitted: Fitted, component: str | None, new: pd.DataFrame, method: str
    ) -> None:
        fitted.require_likelihood("A predictive distribution")
        responses = fitted.model.responses("predictive()")
        name = wanted_response(fitted, component, "link")[1]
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
        self._family, self._law = family, self._observed.law
        self._distribution = fitted.distribution(self._observed)
        first = Forecast(fitted, self._observed, new, True)
        lines = [first, *(Prediction(fitted, each, new, True) for each in self._observed.lines[1:])]
        self._read_data(first)
        self._means, self._deviations = np.full((2, len(lines), len(new)), np.nan)
        errors = None if method == "plugin" else "model"
        for k, line in enumerate(lines):
            self._means[k, line.rows.kept] = line.eta
            self._deviations[k, line.rows.kept] = np.sqrt(line.variance(errors))
        is_described = family.defined.sample and family.is_plain and not family.outcomes
        self._support = None if is_described else self._distribution.support
        if method == "normal" and self._law.vectors:
            raise ValueError(
                "method='normal' takes the predictors as independent, which a vector parameter is "
                "not. Use method='profile' or 'plugin'."
            )

    def _read_data(self, first: Forecast) -> None:
        """The density's inputs that are no unknowns, in every new row."""
        observed, new = self._observed, self._new

        def by_row(values: np.ndarray, kept: np.ndarray) -> np.ndarray:
            return on_index(values, new.index, kept, "").to_numpy()

        covariates, kept = self._fitted.model.description.covariates_at[observed.name](new)
        self._data = {name: by_row(each, kept) for name, each in covariates.items()}
        self._data |= self._law.without_products(np.zeros(len(new)))
        is_weighted = PRECISION in observed.term.data
        self._weights = observed.reader.precision(new) if is_weighted else np.ones(len(new))
        if is_weighted or observed.errors:
            self._data[PRECISION] = np.log(self._weights / by_row(first.left, first.rows.kept))
        for row in first.rows.kept[first.is_repeat][: self._method == "profile"]:
            raise ValueError(
                f"Row {new.index[row]} has the subject and time of a row of the fit, which "
                "method='profile' cannot hold twice. Use method='normal' for a repeat of that row."
            )

    def _etas(self, row: int) -> Values:
        """The density's inputs, with many draws of each predictor."""
        from scipy.stats import qmc

        uniform = qmc.Sobol(len(self._means), scramble=False).random(_DRAWS) + 0.5 / _DRAWS
        etas = iter((self._means[:, row] + special.ndtri(uniform) * self._deviations[:, row]).T)
        law = self._law
        return {name: np.full(_DRAWS, each[row]) for name, each in self._data.items()} | {
            key: self._fitted.values[name] if key in law.vectors else next(etas)
            for name, key in zip(self._observed.components, law.predictors, strict=True)
        }

    def _range(self, etas: Values, trials: float) -> tuple[bool, float, float]:
        """Whether the outcomes are counts, and their least and their largest."""
        family, support = self._family, self._support
        if support and not family.defined.saturated:
            ends = (etas[e][0] if isinstance(e, str) else e for e in (support.low, support.high))
            return support.is_discrete, *ends  # type: ignore[return-value]
        inside = family.defined.support or (lambda y, *_: np.ones(len(y), dtype=bool))
        below, above = inside(*family.columns(np.array([-1.0, 2.0]) * trials, trials))
        is_whole = bool(family.defined.saturated) and not (self._observed.columns[0] % 1).any()
        is_count = family.is_discrete or is_whole
        return (
            is_count,
            -np.inf if below and not is_count else 0.0,
            np.inf if above or below else trials,
        )

    def _grid(self, etas: Values, trials: float) -> _Grid:
        if (outcomes := self._family.outcomes) and outcomes.values:
            return _Grid(np.array(outcomes.values), np.ones(len(outcomes.values)))
        sample, options = (
            self._observed.columns[0],
            dict.fromkeys(trials_of(self._observed), trials),
        )
        if self._family.defined.sample or self._support:
            is_valid = np.isfinite(self._log_density(sample[:1], etas, trials)[0])
            if is_valid.any() and not options:
                etas = laws.in_rows(self._law, etas, is_valid)
            sample = self._distribution.sample(np.random.default_rng(0), etas, "", **options)
        is_count, *ends = self._range(etas, trials)
        points = self._support.atoms if self._support else ()
        atoms = np.array([etas[each][0] if isinstance(each, str) else each for each in points])
        sample = sample[np.isfinite(sample) & ~np.isin(sample, atoms)]
        if len(atoms) and len(sample) < _FEWEST:  # the data then say where the rest lies
            sample = np.append(sample, np.setdiff1d(self._observed.columns[0], atoms))
        grid = (_count_grid if is_count else _continuous_grid)(sample, *ends)
        values, first = np.unique(np.append(atoms, grid.values), return_index=True)
        return _Grid(values, np.append(np.ones(len(atoms)), grid.weights)[first])

    def _log_density(self, y: np.ndarray, etas: Values, trials: float) -> np.ndarray:
        """Outcomes by draws."""
        columns = zip(self._family.variates, self._family.columns(y[:, None], trials), strict=True)
        return laws.log_density(self._law, dict(columns) | etas)

    def _averaged(self, y: np.ndarray, etas: Values, trials: float) -> np.ndarray:
        return special.logsumexp(
            np.nan_to_num(self._log_density(y, etas, trials), nan=-np.inf), axis=1
        )

    def _profiled(self, y: np.ndarray, row: int, trials: float) -> np.ndarray:
        """The model with this row added, refitted for each outcome. The likeliest comes first."""
        fitted, own, recipe = self._fitted, self._observed, self._fitted.model.recipe
        old = [np.column_stack(each.columns) for each in fitted.model.responses("predictive()")]
        name = list(recipe.responses)[self._t]
        # Until its response is replaced, the row has that of the least, and its trials too.
        new, like = self._new.iloc[[row]].filter(own.covariates), own.kept[own.columns[0].argmin()]
        recipe = recipe.with_row(name, new, like, fitted.model.description.learnt)
        if (weights := recipe.responses[name].precision_weights) is not None:
            weights[-1] = weights[like] if own.reader.is_proportion else self._weights[row]
        model = fitted.model.rebuilt(recipe)
        longer = model.responses("predictive()")

        def responses(value: float) -> dict[str, np.ndarray]:
            last = np.column_stack(self._family.columns(np.array([value]), trials))
            tables = [np.vstack([e, last]) if t == self._t else e for t, e in enumerate(old)]
            return {each.name: table for each, table in zip(longer, tables, strict=True)}

        if len(longer[self._t].kept) == len(own.kept):
            return y + np.nan  # a value that the model needs is missing
        data = tuple(each.read(responses(y[0])[each.name]) for each in longer)
        if model.description.is_structural:
            model = model.rebuilt(replace(model.recipe, replaced=data))
        else:
            model = model.with_response(data)
        first = fitted.again(HLikelihood(model), for_likelihood(fitted.name, False), False)
        chunks = in_chunks(Refitter.of(first), map(responses, y), None)
        return np.array(
            [
                each.loglik + each.log_prior if each.is_maximum else np.nan
                for chunk in chunks
                for each in chunk
            ]
        )

    def _of_row(self, row: int, asked: np.ndarray | None, trials: float) -> pd.DataFrame:
        etas = self._etas(row)
        grid = self._grid(etas, trials)
        inside = self._family.defined.support or (lambda y, *_: np.isfinite(y))
        is_inside = inside(*self._family.columns(grid.values, trials))
        grid = _Grid(grid.values[is_inside], grid.weights[is_inside])
        shown = grid.values if asked is None else asked
        is_possible = inside(*self._family.columns(shown, trials))
        if self._support:
            is_count, least, largest = self._range(etas, trials)
            is_possible = is_possible & (least <= shown) & (shown <= largest)
            is_possible &= ~(is_count & (shown % 1 > 0)) | np.isin(shown, grid.values)
        y = np.union1d(grid.values, shown[is_possible])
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

    def table(self, values: ArrayLike | None, trials: Any, progress: Any) -> pd.DataFrame:
        if trials is not None and not trials_of(self._observed):
            raise ValueError(f"The family {self._family.name!r} has no `trials`.")
        if trials is None:
            has_trials, reader = bool(trials_of(self._observed)), self._observed.reader
            trials = reader.trials(self._new) if has_trials else np.ones(len(self._new))
        asked = None if values is None else np.atleast_1d(np.asarray(values, dtype=float))
        complete = np.isfinite(self._means + self._deviations).all(axis=0)
        complete &= np.isfinite([trials, *self._data.values()]).all(axis=0)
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
