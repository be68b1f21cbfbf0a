"""New responses from a fitted model."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import spsolve

from hlik.distributions import laws
from hlik.distributions.censored import Censored
from hlik.results.fitted import Fitted
from hlik.results.prediction.prior import Prior
from hlik.results.prediction.survival import drawn_times
from hlik.terms.description import Observed, Values


def trials_of(observed: Observed) -> dict[str, np.ndarray]:
    """The keyword that a sampler takes, if its family has trials."""
    per_trial = observed.family.defined.per_trial
    return {} if per_trial is None else {"trials": per_trial(*observed.columns)[1]}


class Simulator:
    def __init__(self, fitted: Fitted, new_effects: bool) -> None:
        self._fitted, self.responses = fitted, fitted.model.responses("simulate()")
        self._prior = Prior(fitted.h) if new_effects else None
        for observed in (each for each in self.responses if not each.is_timed):
            fitted.distribution(observed).require("sample", "Simulation")

    def __call__(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """Each response in the rows that the fit used."""
        values = self._fitted.values
        with np.errstate(all="ignore"):
            values = (
                self._prior.draw(values, rng, self._fitted.distribution) if self._prior else values
            )
            return {each.name: self._drawn(each, values, rng) for each in self.responses}

    def _drawn(self, observed: Observed, values: Values, rng: np.random.Generator) -> np.ndarray:
        family, trials = observed.family, trials_of(observed)
        law, inputs = observed.law, self._fitted.row_inputs(observed, values)
        sample = (distribution := self._fitted.distribution(observed)).sample
        if observed.is_timed:  # the term's own predictor has any free baseline in it
            log_hazard = self._fitted.line_at(observed.components[0], values)
            others = laws.parameters(law, inputs)[1:]
            return drawn_times(observed.timeline, values, [log_hazard, *others], rng)

        def one_row(row: int, own: list[float]) -> Any:
            etas = (link.to_eta(np.array([e])) for link, e in zip(law.links, own, strict=True))
            given = dict(zip(law.predictors, etas, strict=True)) | law.without_products(np.zeros(1))
            return sample(
                rng, given, "Simulation", **{k: e[[row]] for k, e in trials.items()}
            ).item()

        if observed.in_turn is not None:
            return observed.in_turn(values, laws.parameters(law, inputs), one_row)
        if observed.errors is not None:
            mu, phi = laws.parameters(law, inputs)
            whitener = sparse.csc_array(observed.errors.whitener(values))
            return mu + np.sqrt(phi) * spsolve(whitener, rng.standard_normal(len(mu)))
        drawn = sample(rng, inputs, "Simulation", **trials)
        if drawn.shape[:1] != (len(observed.kept),):
            raise ValueError(
                f"`sample` of {family.name!r} gets a vector for each parameter and must draw one "
                f"value for each of the {len(observed.kept):,} rows, not the shape {drawn.shape}."
            )
        if observed.reader.is_proportion:
            return drawn / trials["trials"]
        return distribution.recorded(drawn, rng) if isinstance(distribution, Censored) else drawn


def as_table(observed: Observed, draws: list[np.ndarray]) -> pd.DataFrame:
    """A column for each draw, on the input's index. Several columns each make two levels."""
    table = np.full((len(observed.index), len(draws) * draws[0][0].size), np.nan)
    table[observed.kept] = np.column_stack(draws)
    columns = pd.RangeIndex(len(draws), name="draw")
    if draws[0].ndim > 1:
        columns = pd.MultiIndex.from_product([columns, observed.family.variates])
    return pd.DataFrame(table, observed.index, columns)
