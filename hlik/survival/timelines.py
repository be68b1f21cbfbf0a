"""How each kind of survival response turns a predictor into a cumulative hazard."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hlik.survival.breslow import EventTimes
from hlik.terms.description import Values
from hlik.terms.expression import Expression


@dataclass(frozen=True)
class Spells:
    """The observed times, and each row's stratum among `levels`. Each is (rows,)."""

    start: np.ndarray
    stop: np.ndarray
    status: np.ndarray
    weights: np.ndarray
    strata: np.ndarray
    levels: pd.Index | None

    def kaplan_meier(self, rows: np.ndarray, of_censoring: bool = False) -> pd.Series:
        """The product-limit estimate in these rows, by time."""
        start, stop, weights = self.start[rows], self.stop[rows], self.weights[rows]
        times, codes = np.unique(stop, return_inverse=True)
        ending = np.bincount(codes, weights * (self.status[rows] != of_censoring))
        entry = np.searchsorted(times, np.where(start > 0, start, -1), side="right")
        change = np.bincount(entry, weights, len(times) + 1) - np.bincount(codes + 1, weights)
        return pd.Series(np.cumprod(np.maximum(1 - ending / np.cumsum(change)[:-1], 0)), times)


@dataclass(frozen=True)
class Stepwise:
    """A free baseline. `level` is the part of the predictor that its logs `z` have absorbed.

    strata_of: gives the strata of new rows.
    exposure: from the unknowns' values, the baseline that each row was at risk under.
    """

    spells: Spells
    times: EventTimes
    z: Expression
    level: Expression
    strata_of: Callable[[pd.DataFrame], np.ndarray]
    exposure: Callable[[Values], np.ndarray]

    def log_baseline(
        self, values: Values, strata: np.ndarray, t: np.ndarray, *_: np.ndarray
    ) -> np.ndarray:
        places = self.times.last_by(*np.broadcast_arrays(strata, t))
        logs = self.z.evaluate(values)[places] - self.level.evaluate(values)
        return np.where(places < 0, -np.inf, logs)

    def time_at(self, values: Values, logs: np.ndarray, *_: np.ndarray) -> np.ndarray:
        """When each row's log baseline first reaches these; never, past the last event."""
        keys, strata = self.times.keys, self.spells.strata
        steps = keys.real + 1j * (self.z.evaluate(values) - self.level.evaluate(values))
        places = np.minimum(np.searchsorted(steps, strata + 1j * logs), len(keys) - 1)
        is_reached = (keys.real[places] == strata) & (steps.imag[places] >= logs)
        return np.where(is_reached, keys.imag[places], np.inf)


@dataclass(frozen=True)
class Smooth:
    """A baseline with a formula in the family's later parameters."""

    spells: Spells
    baseline: Callable[..., np.ndarray]

    def strata_of(self, data: pd.DataFrame) -> np.ndarray:
        return np.zeros(len(data), dtype=int)

    def log_baseline(
        self, values: Values, strata: np.ndarray, t: np.ndarray, *later: np.ndarray
    ) -> np.ndarray:
        return np.log(self.baseline(t + 0.0 * strata, *later))

    def time_at(self, values: Values, logs: np.ndarray, *later: np.ndarray) -> np.ndarray:
        """By bisection on the log of time."""
        low, step = np.log(self.spells.stop.max()) - 400 + 0 * logs, 400.0
        for _ in range(60):
            low = np.where(
                np.log(self.baseline(np.exp(low + step), *later)) < logs, low + step, low
            )
            step /= 2
        return np.exp(low)


@dataclass(frozen=True)
class Periods:
    """Grouped durations: each row of the model is one period, whose end is in `column`.

    rows: the spell to which each belongs.
    """

    spells: Spells
    rows: np.ndarray
    column: str
    ends: np.ndarray
