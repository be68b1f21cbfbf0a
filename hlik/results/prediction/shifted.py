"""The mean of a response whose first line has more in it than the model knows."""

from dataclasses import replace

import numpy as np
import pandas as pd

from hlik.results.fitted import Fitted
from hlik.results.prediction.means import ResponseMean, mean_function
from hlik.terms.description import NewRows, Values
from hlik.terms.model import Model


class _AtValues(Fitted):
    """As much of a fit as a prediction without errors reads."""

    def __init__(self, model: Model, values: Values) -> None:
        self._model, self._distributions = model, {}
        vars(self)["values"] = values

    @property
    def model(self) -> Model:
        return self._model


class _ShiftedMean(ResponseMean):
    def __init__(
        self, fitted: Fitted, new: pd.DataFrame | None, with_effects: bool, shift: np.ndarray
    ) -> None:
        self._shift = shift
        super().__init__(fitted, fitted.model.description.responses[0], new, with_effects)

    def _read(
        self, new: pd.DataFrame | None, with_effects: bool
    ) -> tuple[dict[str, NewRows], np.ndarray | None]:
        lines, left = super()._read(new, with_effects)
        name, first = next(iter(lines.items()))
        shift = self._shift if new is None else self._shift[first.kept]
        moved = replace(first, expression=first.expression + np.nan_to_num(shift))
        return lines | {name: moved}, left

    def series(self) -> pd.Series:
        shift = (
            self._shift if len(self._shift) == len(self.estimate) else self._shift[self._rows[1]]
        )
        return self._shown(self.estimate + 0 * shift)


def shifted_mean(
    model: Model, values: Values, new: pd.DataFrame | None, with_effects: bool, shift: np.ndarray
) -> pd.Series | None:
    """None if it is the first parameter. `shift` has a value for each new row, or each used one."""
    fitted = _AtValues(model, values)
    if mean_function(fitted, model.description.responses[0], is_required=False) is None:
        return None
    return _ShiftedMean(fitted, new, with_effects, shift).series()
