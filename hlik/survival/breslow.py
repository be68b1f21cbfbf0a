"""Breslow's partial likelihood as sparse terms, with the baseline as unknowns that are profiled.

With z_j the log of the cumulative baseline at event time j, which has d_j events,

    h = sum over rows of status (eta + z) - exp(eta + z)  +  sum over times of d_j f_j,
    f_j = log(1 - exp(z_(j-1) - z_j)),

is the partial log-likelihood at its maximum in z, up to a constant that the rows take out.

In the logs w of the baseline's jumps, integrating and maximising differ only by a constant. So z
is eliminated with the effects, in the measure of w, which puts exp(-f_j) beside exp(h).
"""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from hlik.families.continuous import POSITIVE
from hlik.families.decorators import family
from hlik.families.density import Family
from hlik.families.special import LOG_2PI, expm1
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

    @property
    def is_first(self) -> np.ndarray:
        return np.diff(self.keys.real, prepend=-1) != 0

    def last_by(self, strata: np.ndarray, t: np.ndarray) -> np.ndarray:
        """The last event time up to t in each stratum; -1 for none."""
        places = np.searchsorted(self.keys, strata + 1j * t, side="right") - 1
        return np.where(self.keys[places].real == strata, places, -1)


class Breslow:
    """A response's baseline, and its part in the terms."""

    def __init__(
        self, name: str, columns: list[np.ndarray], strata: np.ndarray, weights: np.ndarray | None
    ) -> None:
        start, stop, status = columns
        weights = np.ones(len(stop)) if weights is None else weights
        self._status = status * (weights > 0)
        self.times = EventTimes(np.unique((strata + 1j * stop)[self._status > 0]))
        self._last = self.times.last_by(strata, stop)
        self._entry = np.where(start > 0, self.times.last_by(strata, start), -1)
        self._at_risk, size = self._last > self._entry, len(self.times.keys)
        self._events = np.bincount(self._last[self._status > 0], weights[self._status > 0], size)

        self.z = Unknown(f"baseline({name})", size, Role.V)
        self.z.profiled = Profiled(
            first=float((LOG_2PI - np.log(self._events)).sum() / 2),
            second=float((1 / (12 * self._events)).sum()),
        )
        self.z.guess = np.log(self._nelson_aalen(strata, weights))

    def _nelson_aalen(self, strata: np.ndarray, weights: np.ndarray) -> np.ndarray:
        keys, own = self.times.keys, self._at_risk
        first = np.maximum(self._entry + 1, np.searchsorted(keys.real, strata))
        joins, leaves = (
            np.bincount(e[own], weights[own], len(keys) + 1) for e in (first, self._last + 1)
        )
        jumps = pd.Series(self._events / np.cumsum(joins - leaves)[:-1])
        return jumps.groupby(keys.real).cumsum().to_numpy()

    def _at(self, places: np.ndarray, used: np.ndarray) -> Expression:
        return self.z[np.maximum(places, 0)] * used

    @property
    def in_rows(self) -> Expression:
        return self._at(self._last, self._at_risk)

    def density(self) -> tuple[Family, list[Any]]:
        """A row's density, whose predictor includes `in_rows`, and its variates."""
        constant = self._status * (1 - np.log(self._events[self._last]))
        variates = [self._status, 1.0 * self._at_risk, constant]
        if not (is_late := self._at_risk & (self._entry >= 0)).any():
            return _from_origin, variates
        gap = self._at(self._last, is_late) - self._at(self._entry, is_late)
        return _from_entry, [*variates, 1.0 * is_late, gap]

    def terms(self) -> list[Term]:
        if not len(later := np.flatnonzero(~self.times.is_first)):
            return []
        term = Term(_jump, gap=self.z[later] - self.z[later - 1])
        term = term.described(
            self.z.name, pd.Index(self.times.keys.imag[later]), self._events[later]
        )
        term.measure = -1.0
        return [term]
