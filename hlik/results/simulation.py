"""New responses from a fitted model."""

from typing import Any

import numpy as np
import pandas as pd

from hlik.results import laws
from hlik.results.fitted import Fitted
from hlik.results.prior import Prior
from hlik.results.survival import drawn_times
from hlik.terms.description import Observed, Values


def _line_at(fitted: Fitted, component: str, values: Values) -> np.ndarray:
    read = fitted.predictor(component)[1].at
    assert read is not None
    return read(None, values, True).expression.evaluate(values)


def row_inputs(fitted: Fitted, observed: Observed, values: Values) -> Values:
    """The inputs of a response's density, with any recursion run."""
    inputs = laws.inputs_of(observed.term, values)
    if observed.in_turn is not None:
        position = list(observed.law.density.parameters).index("phi")
        phi = observed.components[position]
        inputs[observed.law.predictors[position]] = _line_at(fitted, phi, values)
    return inputs


def trials_of(observed: Observed) -> dict[str, np.ndarray]:
    """The keyword that a sampler takes, if its family has trials."""
    per_trial = observed.family.extras.get("per_trial")
    return {} if per_trial is None else {"trials": per_trial(*observed.columns)[1]}


class Simulator:
    def __init__(self, fitted: Fitted, new_effects: bool) -> None:
        self._fitted, self.responses = fitted, fitted.model.responses("simulate()")
        self._prior = Prior(fitted.h) if new_effects else None
        for observed in (each for each in self.responses if not each.is_timed):
            observed.family.extra("sample", "Simulation")

    def __call__(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """Each response in the rows that the fit used."""
        values = self._fitted.values
        with np.errstate(all="ignore"):
            values = self._prior.draw(values, rng) if self._prior else values
            return {each.name: self._drawn(each, values, rng) for each in self.responses}

    def _drawn(self, observed: Observed, values: Values, rng: np.random.Generator) -> np.ndarray:
        family, trials = observed.family, trials_of(observed)
        parameters = laws.parameters(observed.law, row_inputs(self._fitted, observed, values))

        if observed.is_timed:  # the term's own predictor has any free baseline in it
            hazard = np.exp(_line_at(self._fitted, observed.components[0], values))
            return drawn_times(observed.timeline, values, [hazard, *parameters[1:]], rng)

        def one_row(row: int, own: list[float]) -> Any:
            return family.extras["sample"](rng, *own, **{k: e[row] for k, e in trials.items()})

        if observed.in_turn is not None:
            return observed.in_turn(values, parameters, one_row)
        drawn = np.asarray(family.extras["sample"](rng, *parameters, **trials), dtype=float)
        if drawn.shape[:1] != (len(observed.kept),):
            raise ValueError(
                f"`sample` of {family.name!r} gets a vector for each parameter and must draw one "
                f"value for each of the {len(observed.kept):,} rows, not the shape {drawn.shape}."
            )
        return drawn


def as_table(observed: Observed, draws: list[np.ndarray]) -> pd.DataFrame:
    """A column for each draw, on the input's index. Several columns each make two levels."""
    table = np.full((len(observed.index), len(draws) * draws[0][0].size), np.nan)
    table[observed.kept] = np.column_stack(draws)
    columns = pd.RangeIndex(len(draws), name="draw")
    if draws[0].ndim > 1:
        columns = pd.MultiIndex.from_product([columns, observed.family.variates])
    return pd.DataFrame(table, observed.index, columns)
