"""The distribution of a response that is known only to lie in an interval."""

from dataclasses import replace

import numpy as np

from hlik.distributions import laws
from hlik.distributions.distribution import ROWS_AT_ONCE, Distribution
from hlik.distributions.support import Support, Tabulated
from hlik.families.censoring import stand_ins
from hlik.families.density import Extra, Family
from hlik.terms.description import Values
from hlik.terms.law import Law

_ENDS = ("lower", "upper")


def _limits(known: np.ndarray, is_censored: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Upper limits: a censored row's own, and otherwise a later one from Kaplan-Meier's curve."""
    limits, counts = np.unique(known[is_censored], return_counts=True)
    beyond = len(known) - np.searchsorted(np.sort(known), limits, "right")
    curve = np.append(1, np.cumprod(beyond / (beyond + counts)))
    levels = curve[np.searchsorted(limits, known, "right")] * rng.uniform(size=len(known))
    drawn = np.append(limits, np.inf)[np.searchsorted(-curve[1:], -levels, "right")]
    return np.where(is_censored, known, drawn)


class Censored(Distribution):
    """Its moments and its draws are those of the response before it was censored."""

    def __init__(self, law: Law, fitted: Values) -> None:
        family = law.density
        assert isinstance(family, Family) and family.latent and family.outcomes
        latent, self._outcomes = family.latent, family.outcomes
        [self._variate], (self._lower, self._upper) = (
            latent.variates,
            map(fitted.__getitem__, _ENDS),
        )
        self._rough = stand_ins(self._lower, self._upper, self._outcomes)
        super().__init__(replace(law, density=latent), self._at(fitted, self._rough))

    def _at(self, inputs: Values, y: np.ndarray | None = None) -> Values:
        others = {key: each for key, each in inputs.items() if key not in _ENDS}
        return others if y is None else others | {self._variate: y}

    def _moment(self, extra: Extra, purpose: str, inputs: Values) -> np.ndarray:
        return super()._moment(extra, purpose, self._at(inputs))

    def sample(
        self, rng: np.random.Generator, inputs: Values, purpose: str, **more: np.ndarray | float
    ) -> np.ndarray:
        return super().sample(rng, self._at(inputs), purpose, **more)

    def probabilities(self, inputs: Values, purpose: str) -> np.ndarray:
        """Those of less than the interval, and of no more than its end."""
        outcomes, found = self._outcomes, []
        for side, end in enumerate((self._lower - outcomes.is_discrete, self._upper)):
            is_open = (end + outcomes.is_discrete <= outcomes.low) | (end >= outcomes.high)
            own = self._at(inputs, y := np.where(is_open, self._rough, end))
            has_cdf = self._own.defined.cdf is not None
            up_to = self.cdf(own, [y]) if has_cdf else super().probabilities(own, purpose)[1]
            found.append(np.where(is_open, float(side), up_to))
        return np.array(found)

    def expected(self, inputs: Values) -> np.ndarray:
        """The mean of the response given its interval."""
        outcomes, found = self._outcomes, self._lower.copy()
        low, high = np.clip([self._lower, self._upper], outcomes.low, outcomes.high)
        given, kinds = (
            self._at(inputs) | {"lower": low, "upper": high},
            np.isinf(low) + 2 * np.isinf(high),
        )
        for kind in range(4):  # a table's end is finite in all its rows or in none
            every = np.flatnonzero((kinds == kind) & (self._lower < self._upper))
            for rows in (every[i : i + ROWS_AT_ONCE] for i in range(0, len(every), ROWS_AT_ONCE)):
                own, seen = (
                    laws.in_rows(self.law, given, rows),
                    np.quantile(self._rough, [0.5, 0, 1]),
                )
                support = Support(outcomes.is_discrete, *_ENDS, (), seen, -np.inf)
                table = Tabulated(self._density(own), support, own, has_moments=True)
                found[rows] = table.origin + table.table.moments()[0]
        return found

    def recorded(self, y: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draws as the data would have shown them, in two columns."""
        lower, upper, outcomes = self._lower, self._upper, self._outcomes
        is_right = (upper >= outcomes.high) & (lower < upper)
        is_left = (lower <= outcomes.low) & (lower < upper)
        most = _limits(np.where(is_left & ~is_right, -np.inf, lower), is_right, rng)
        least = -_limits(np.where(is_right & ~is_left, -np.inf, -upper), is_left, rng)
        found = np.array([y, y])
        if (is_bounded := (lower < upper) & ~is_left & ~is_right).any():
            found = np.where(
                is_bounded | (lower < upper).all(), self._grouped(y, is_bounded), found
            )
        found = np.where(y >= most, np.broadcast_arrays(most, np.inf), found)
        return np.where(y <= least, np.broadcast_arrays(-np.inf, least), found).T

    def _grouped(self, y: np.ndarray, is_bounded: np.ndarray) -> np.ndarray:
        """The interval of each draw: one of the data's if those do not overlap, and otherwise one
        of the row's own width."""
        gap = float(self._outcomes.is_discrete)
        lower, upper = self._lower[is_bounded], self._upper[is_bounded] + gap
        edges = np.union1d(lower, upper)
        if (np.searchsorted(edges, upper) == np.searchsorted(edges, lower) + 1).all():
            edges = np.concatenate([[-np.inf], edges, [np.inf]])
            place = np.searchsorted(edges, y, "right")
            return np.array([edges[place - 1], edges[place] - gap])
        width = np.where(is_bounded, self._upper + gap - self._lower, np.median(upper - lower))
        start = y - (y - np.where(is_bounded, self._lower, self._rough)) % width
        return np.array([start, start + width - gap])
