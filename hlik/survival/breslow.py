"""Breslow's partial likelihood as sparse terms, with the baseline as unknowns that are profiled.

With z_j the log of the cumulative baseline at event time j, which has d_j events,

    h = sum over rows of status (eta + z) - exp(eta + z)  +  sum over times of d_j f_j,
    f_j = log(1 - exp(z_(j-1) - z_j)),

is the partial log-likelihood at its maximum in z, up to a constant that the rows take out.

In the logs w of the baseline's jumps, integrating and maximising differ only by a constant. So z
is eliminated with the effects, in the measure of w, which puts exp(-f_j) beside exp(h).

Under Efron's rule the d tied events of a time come in turn, each with a jump of its own. At turn l,
each of their rows is at risk with the weight 1 - l / d. So such a row is a mixture of rows that end
at each turn, among which its event is shared out.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from hlik.families.continuous import POSITIVE
from hlik.families.decorators import family
from hlik.families.density import Family
from hlik.families.special import LOG_2PI, expm1
from hlik.limits import spend
from hlik.survival.efron import turns
from hlik.terms.description import Values
from hlik.terms.expression import Expression
from hlik.terms.term import Term
from hlik.terms.unknown import Profiled, Role, Unknown


@family(hazard=POSITIVE)
def _from_origin(status: Array, at_risk: Array, constant: Array, log_hazard: Array) -> Array:
    return status * log_hazard - at_risk * jnp.exp(log_hazard) + constant


@family(hazard=POSITIVE)
def _from_entry(
    status: Array, at_risk: Array, constant: Array, is_late: Array, gap: Array, log_hazard: Array
) -> Array:
    """`gap` is z at the row's end less z at its entry."""
    share = jnp.where(is_late > 0, -expm1(-gap), 1.0)
    return status * log_hazard - at_risk * share * jnp.exp(log_hazard) + constant


def _jump(gap: Array) -> Array:
    return jnp.log(-expm1(-gap))


@dataclass(frozen=True)
class EventTimes:
    """The distinct event times of each stratum, in order, as stratum + i time."""

    keys: np.ndarray

    def last_by(self, strata: np.ndarray, t: np.ndarray) -> np.ndarray:
        """The last event time up to t in each stratum; -1 for none."""
        places = np.searchsorted(self.keys, strata + 1j * t, side="right") - 1
        return np.where(self.keys[places].real == strata, places, -1)


class Breslow:
    """A response's baseline, and its part in the terms. Each event time has one jump or several."""

    def __init__(
        self,
        name: str,
        columns: list[np.ndarray],
        strata: np.ndarray,
        weights: np.ndarray | None,
        splits_ties: bool,
    ) -> None:
        start, stop, status = columns
        weights = np.ones(len(stop)) if weights is None else weights
        self._status = status * (weights > 0)
        self.times = EventTimes(np.unique((strata + 1j * stop)[self._status > 0]))
        self._time = self.times.last_by(strata, stop)
        entry = np.where(start > 0, self.times.last_by(strata, start), -1)
        self._at_risk, size = self._time > entry, len(self.times.keys)
        events = self._time[self._status > 0], weights[self._status > 0]
        self._tied, at_risk = np.bincount(*events, size), self._risk_sets(entry, strata, weights)

        # For each jump: its time, its events, and the share of the tied rows that end with it.
        at_once = np.arange(size), self._tied, np.ones(size)
        jumps: Any = turns(*events, at_risk) if splits_ties else at_once
        self._of_jump, self._events, self._ending = jumps
        self._ends = np.append(np.flatnonzero(np.diff(self._of_jump, append=-1)), -1)
        self._last, self._entry = self._ends[self._time], self._ends[entry]

        self.z = Unknown(f"baseline({name})", len(self._events), Role.V)
        self.z.profiled = Profiled(
            first=float((LOG_2PI - np.log(self._events)).sum() / 2),
            second=float((1 / (12 * self._events)).sum()),
        )
        self.z.guess = np.log(self._nelson_aalen(at_risk))

    def _risk_sets(self, entry: np.ndarray, strata: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The weight at risk at each event time."""
        keys, own = self.times.keys, self._at_risk
        first = np.maximum(entry + 1, np.searchsorted(keys.real, strata))
        joins, leaves = (
            np.bincount(e[own], weights[own], len(keys) + 1) for e in (first, self._time + 1)
        )
        return np.cumsum(joins - leaves)[:-1]

    def _nelson_aalen(self, at_risk: np.ndarray) -> np.ndarray:
        keys, time = self.times.keys, self._of_jump
        gone = pd.Series(self._ending).groupby(time).cumsum() - self._ending
        jumps = self._events / (at_risk[time] - gone * self._tied[time])
        return jumps.groupby(keys.real[time]).cumsum().to_numpy()

    def _at(self, places: np.ndarray, used: np.ndarray) -> Expression:
        return self.z[np.maximum(places, 0)] * used

    @property
    def at_times(self) -> Expression:
        return self.z[self._ends[:-1]]

    @property
    def in_rows(self) -> Expression:
        return self._at(self._last, self._at_risk)

    def _entering(
        self, rows: np.ndarray | slice, ends: np.ndarray
    ) -> list[np.ndarray | Expression]:
        """The variates of rows that end at these jumps, if any of them enters late."""
        if not (is_late := self._at_risk[rows] & (self._entry[rows] >= 0)).any():
            return []
        return [1.0 * is_late, self._at(ends, is_late) - self._at(self._entry[rows], is_late)]

    def density(self) -> tuple[Family, list[np.ndarray | Expression]]:
        """A row's density, whose predictor includes `in_rows`, and its variates."""
        logs = np.bincount(self._of_jump, self._events * np.log(self._events)) / self._tied
        at_risk = np.where(self._status > 0, self._ending[self._last], self._at_risk)
        late = self._entering(slice(None), self._last)
        events = self._status * (self._events[self._last] / self._tied[self._time])
        variates = [events, at_risk, self._status * (1 - logs[self._time]), *late]
        return _from_entry if late else _from_origin, variates

    @cached_property
    def _turns(self) -> tuple[np.ndarray, np.ndarray]:
        """Each tied row, once for each jump of its time but the last, and those jumps."""
        counts = (np.bincount(self._of_jump)[self._time] - 1) * (self._status > 0)
        spend(30 * counts.sum(), "its ties")
        rows = np.repeat(np.arange(len(counts)), counts)
        return rows, self._last[rows] + np.arange(len(rows)) - counts.cumsum()[rows]

    def earlier_turns(
        self,
    ) -> tuple[np.ndarray, Expression, Family, list[np.ndarray | Expression]] | None:
        """Those rows, the baseline in their predictor, and their density with its variates."""
        rows, jumps = self._turns
        if not len(rows):
            return None
        share = self._events[jumps] / self._tied[self._time[rows]]
        late = self._entering(rows, jumps)
        variates = [share, self._ending[jumps], 0 * share, *late]
        return rows, self.z[jumps], _from_entry if late else _from_origin, variates

    def exposure(self, values: Values) -> np.ndarray:
        total, (rows, jumps) = np.append(np.exp(values[self.z.name]), 0), self._turns
        shortfall = self._ending[jumps] * (total[self._last[rows]] - total[jumps])
        own = total[self._last] - np.bincount(rows, shortfall, len(self._last))
        return np.where(self._at_risk, own - total[self._entry], 0.0)

    def terms(self) -> list[Term]:
        keys = self.times.keys[self._of_jump]
        if not len(later := np.flatnonzero(np.diff(keys.real, prepend=-1) == 0)):
            return []
        term = Term(_jump, gap=self.z[later] - self.z[later - 1])
        term = term.described(self.z.name, pd.Index(keys.imag[later]), self._events[later])
        term.measure = -1.0
        return [term]
