"""What a response's density needs in new rows beside its lines, and new values of the response."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hlik.formula.columns.evaluator import Variable
from hlik.formula.columns.table import weights_of
from hlik.formula.reading import Reading
from hlik.formula.response import new_response
from hlik.formula.syntax.responses import response_codes
from hlik.formula.terms.residual import history_in
from hlik.formula.terms.transformation import Inverse, inverse_of
from hlik.structures.errors import Correlation, History
from hlik.terms.description import Values, as_numbers, is_traced


@dataclass(frozen=True, eq=False)
class ResponseReader:
    """columns: the response in the fit's rows."""

    reading: Reading
    columns: list[np.ndarray]
    correlation: Correlation | None

    @property
    def is_proportion(self) -> bool:
        """Whether it came as a share of the trials that its precision weights hold."""
        return "trials" in self.reading.weights

    @property
    def inverse(self) -> Inverse | None:
        """Of the transformation on the left-hand side, if there is one."""
        first, *others = self._sides
        return None if others else inverse_of(first, self.reading.table)

    @property
    def weight_columns(self) -> list[str]:
        """Those from which new rows may take their precision weights and trials."""
        reading = self.reading
        if reading.weights.keys() & {"precision_weights", "trials"}:
            names = [*filter(None, [reading.precision_column]), "precision_weights"]
        else:
            names = []
        sides = self._sides if reading.family.defined.per_trial else []
        return names + [name for each in sides for name in each.names if len(sides) > 1]

    @property
    def _sides(self) -> list[Variable]:
        codes = response_codes(self.reading.equations[0].left)
        return list(map(self.reading.table.variable, codes))

    def response(self, given: Any) -> Values:
        """Numbers in the form in which the response came, checked, as its term's data."""
        reading, numbers = self.reading, as_numbers(given)
        size, kept = len(reading.index), reading.kept
        is_one_column = numbers.ndim > 0 and numbers.size == len(numbers)
        if self.is_proportion and is_one_column and len(numbers) in (size, len(kept)):
            numbers = self._successes(numbers.ravel()[kept if len(numbers) == size else ...])
        return new_response(reading.family, size, kept, self.columns, numbers)

    def _successes(self, shares: Any) -> Any:
        counts = shares * (trials := self.reading.weights["trials"])
        if is_traced(counts):
            return counts
        for row in np.flatnonzero((shares > 1) | (abs(counts - counts.round()) > 1e-3))[:1]:
            raise ValueError(
                f"Row {self.reading.kept[row]} of the new response is {shares[row]:.6g}, which is "
                f"no proportion of its {trials[row]:g} trials. The fit's response is a proportion, "
                "so divide counts by their trials."
            )
        return counts.round()

    def precision(self, data: pd.DataFrame) -> np.ndarray:
        """The precision weights of new rows, with NaN where one is missing."""
        names = [*filter(None, [self.reading.precision_column]), "precision_weights"]
        for name in (each for each in names if each in data):
            return weights_of(data, name, "precision_weights", zero_allowed=False)
        kind = "number of trials" if self.is_proportion else "precision weight"
        raise ValueError(
            f"This prediction depends on each row's {kind}. Give `new` a column {names[0]!r}."
        )

    def trials(self, data: pd.DataFrame) -> np.ndarray:
        """The numbers of trials in new rows, with NaN where one is missing."""
        if self.is_proportion:
            return self.precision(data)
        left, table, sides = self.reading.equations[0].left, self.reading.table, self._sides
        names = [name for each in sides for name in each.names]
        per_trial = self.reading.family.extra("per_trial", "A number of trials")

        def total(frame: pd.DataFrame) -> np.ndarray:
            rows, _, kept = table.new_rows(frame, names)
            found = np.full(len(frame), np.nan)
            found[kept] = per_trial(*map(rows.numbers, sides))[1] if len(rows) else np.nan
            return found

        if len(sides) == 1:
            return np.ones(len(data))
        # In cbind(y, n - y) the successes cancel, so new rows need not have them.
        successes = sides[0].names
        if all(name in data or name in successes for name in names):
            none, one = (total(data.assign(**dict.fromkeys(successes, e))) for e in (0, 1))
            if np.allclose(none, one, equal_nan=True):
                return none
        if all(name in data for name in names):
            return total(data)
        lacking = " and ".join(repr(name) for name in dict.fromkeys(names) if name not in data)
        raise ValueError(
            f"This prediction depends on each row's number of trials, and the new rows lack "
            f"{lacking} of {left}. Add what gives the trials, or pass `trials` to predictive()."
        )

    def history(self, data: pd.DataFrame) -> tuple[History, np.ndarray] | None:
        """Of the complete new rows, with their positions, if errors are correlated."""
        return history_in(data, self.reading, self.correlation) if self.correlation else None
