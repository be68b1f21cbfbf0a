"""Where a log-density is one: over which values it sums or integrates to 1.

A formula seldom says. That of a Bernoulli response has a value at 2, and that of an exponential one
at -1. So the likely supports are tried in turn, at the parameters of some rows and at others.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from hlik.distributions import laws
from hlik.distributions.axes import NODES, Continuous, Counts, from_line, to_line
from hlik.distributions.table import Table
from hlik.terms.description import Values
from hlik.terms.law import Law

FITTED_ROWS, _DIGITS = 6, 7  # of each kind of trial; to which a total must be 1 to count in full
NEARLY_ONE = 1e-3
# Of angles and axes, in radians and degrees, and of the clock and the calendar.
_PERIODS = (1, np.pi, 2 * np.pi, 7, 12, 24, 52, 60, 180, 360, 365, 365.25, 366, 1440, 86400)

Point = float | str  # a number, or the name of a covariate


@dataclass(frozen=True)
class Support:
    """atoms: the points that have a probability of their own, in a continuous distribution.

    seen: quantiles of the values that were observed, to begin each search for the mass from.
    log_total: the constant that the log-density lacks, negated.
    is_circular: whether the density repeats itself beyond its ends.
    """

    is_discrete: bool
    low: Point
    high: Point
    atoms: tuple[Point, ...]
    seen: np.ndarray
    log_total: float = 0.0
    is_circular: bool = False

    @property
    def is_usual(self) -> bool:
        """Whether it owes nothing to the data, which could bound any function at all."""
        is_share = (self.low, self.high) == (0, 1) and not self.is_discrete
        return not self.atoms and (
            is_share or (self.low in (-np.inf, 0, 1) and self.high == np.inf)
        )


class Tabulated:
    """A law on a support, in some rows.

    points, chances: of the atoms, as (atoms, rows). rest: the share of the table.
    """

    def __init__(
        self, density: "Density", support: Support, inputs: Values, has_moments: bool = False
    ) -> None:
        self._density, self._inputs = density, inputs
        n = len(next(each for key, each in inputs.items() if key not in density.law.vectors))
        low, high, *points = (
            np.broadcast_to(inputs[each] if isinstance(each, str) else each, n)
            for each in (support.low, support.high, *support.atoms)
        )
        self.points = np.reshape(points, (len(points), n))
        axis, self.origin = self._axis(support, low, high)
        expected = -np.inf if support.atoms else support.log_total
        self.table = Table(self._off_atoms, axis, self.origin if has_moments else None, expected)
        logs = [self._at(np.arange(n), each[:, None].repeat(NODES, 1))[:, 0] for each in points]
        self.log_total = np.logaddexp.reduce([self.table.log_total, *logs])
        self.rest, *chances = np.exp(np.array([self.table.log_total, *logs]) - self.log_total)
        self.chances = np.reshape(chances, self.points.shape)

    def _at(self, rows: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self._density.at(laws.in_rows(self._density.law, self._inputs, rows), y)

    def _off_atoms(self, rows: np.ndarray, y: np.ndarray) -> np.ndarray:
        for each in self.points:
            y = np.where(y == each[rows, None], y + 1e-14 * np.abs(y) + 1e-300, y)
        return self._at(rows, y)

    def _axis(self, support: Support, low: np.ndarray, high: np.ndarray) -> tuple:
        """Centred on the likeliest of the values seen and of the parameters, which may be means."""
        law, seen, n = self._density.law, support.seen, len(low)
        scalars = [k for k, key in enumerate(law.predictors) if key not in law.vectors]
        hints = [law.links[k].from_eta(law.eta(k, self._inputs)) for k in scalars[:4]]
        inside = from_line(np.zeros(n), low, high)[0]
        y = np.column_stack(np.broadcast_arrays(inside, *hints, *seen[: NODES - 1 - len(hints)]))
        y = np.resize(y.T, (NODES, n)).T
        y = np.round(y) if support.is_discrete else y
        z = to_line(y, low[:, None], high[:, None])
        logs = self._off_atoms(np.arange(n), y) + from_line(z, low[:, None], high[:, None])[1]
        best = np.arange(n), np.nan_to_num(logs + 0 * z, nan=-np.inf, posinf=-np.inf).argmax(axis=1)
        if support.is_discrete:
            reach = 2 * max(np.ptp(seen), seen.max() - low.min() if np.isfinite(low).all() else 0)
            return Counts(low, high, y[best], reach), y[best]
        on_line = to_line(seen, low.min(), high.max())
        scale = np.std(on_line[np.isfinite(on_line)]) if np.isfinite(on_line).any() else 0.0
        return Continuous(low, high, z[best], float(scale) or 1.0), y[best]


class Density:
    """A law's log-density at several values of its one variate in each row."""

    def __init__(self, law: Law, inputs: Values) -> None:
        self.law, [self.variate] = law, law.density.variates
        self._log_density = laws.log_density_of(law, {self.variate: 0} | inputs)

    def formula(self, inputs: Values, y: np.ndarray) -> np.ndarray:
        """Whatever its `support` says."""
        return self._log_density.at_several(inputs | {self.variate: y})

    def at(self, inputs: Values, y: np.ndarray) -> np.ndarray:
        logs = self.formula(inputs, y)
        if (inside := self.law.density.defined.support) is None or self.law.is_of_effects:
            return logs
        return np.where(np.reshape(inside(y.ravel()), y.shape), logs, -np.inf)


def trial_rows(law: Law, inputs: Values) -> Values:
    """Some rows as they are, then with their predictors moved, and then with those near 0."""
    n = len(inputs[law.density.variates[0]])
    rng, rows = np.random.default_rng(0), np.linspace(0, n - 1, FITTED_ROWS).astype(int)
    trials = laws.in_rows(law, inputs, np.tile(rows, 3))
    for key in (each for each in law.predictors if each not in law.vectors):
        own, moves = inputs[key][rows], rng.permutation(np.linspace(-2, 1.5, FITTED_ROWS))
        trials[key] = np.concatenate([own, own + moves, rng.permutation(moves) / 1.5 - 0.5])
    return trials


def _seen(y: np.ndarray) -> np.ndarray:
    return np.quantile(y, [0.5, 0, 1, 0.25, 0.75, 0.1, 0.9, 0.02, 0.98, 0.4, 0.6], method="nearest")


def _candidates(y: np.ndarray, covariates: Values, counts_first: bool) -> Iterator[Support]:
    least, most = float(y.min()), float(y.max())
    values, ties = np.unique(y, return_counts=True)
    seen = _seen(y)
    lows: list[Point] = [name for name, each in covariates.items() if (each <= y).all()]
    highs: list[Point] = [name for name, each in covariates.items() if (each >= y).all()]

    def ends(lower: list[float], upper: list[float]) -> Iterator[tuple[Point, Point]]:
        first = dict.fromkeys([*(each for each in lower if each <= least), *lows])
        return product(first, dict.fromkeys([*(each for each in upper if each >= most), *highs]))

    def is_hit(point: Point) -> bool:
        return bool((y == (covariates[point] if isinstance(point, str) else point)).any())

    def discrete() -> Iterator[Support]:
        tops = np.ceil(most) + np.arange(3)
        for low, high in ends([0, 1, -np.inf, np.floor(least)], [np.inf, *tops]):
            yield Support(True, low, high, (), seen)

    def continuous() -> Iterator[Support]:
        lower = [0, -np.inf, *[least] * int(ties[0] > 1), *[-np.pi] * (most <= np.pi)]
        upper = [1, np.inf, *[most] * int(ties[-1] > 1), *[np.pi, 2 * np.pi] * (least >= -np.pi)]
        heap = float(values[ties.argmax()])
        for low, high in ends(lower, upper):
            yield Support(False, low, high, (), seen)
            if atoms := tuple(filter(is_hit, (low, high))):
                yield Support(False, low, high, atoms, seen)
        if ties.max() > 1 and least < heap < most:
            yield Support(False, -np.inf, np.inf, (heap,), seen)

    for kind in (discrete, continuous) if counts_first else (continuous, discrete):
        yield from kind()


def _circle(density: Density, trials: Values, y: np.ndarray) -> Support | None:
    """One turn that holds the data, if the density is periodic."""
    own, least, most = trials[density.variate][:, None], y.min(), y.max()

    def repeats(period: float) -> bool:
        moves = period * np.resize(np.add.outer([0, 0.23, -0.41], [0, -1, 1]), NODES)
        logs = density.formula(trials, own + moves)[:FITTED_ROWS, :9].reshape(-1, 3, 3)
        # A wrapped density is a finite sum, which may repeat on one side only.
        gaps = np.fmin(*(np.abs(logs[..., k] - logs[..., 0]) for k in (1, 2)))
        return bool((gaps < 1e-6).mean() > 0.8 and np.ptp(logs[..., 0], axis=1).max() > 1e-4)

    found = [each for each in _PERIODS if repeats(each)]
    if not found:
        return None
    period = next((each for each in found if each >= most - least), found[0])
    lows = [e for e in (-period / 2, 0.0) if e <= least and most <= e + period] or [least]
    turns = [Support(False, e, e + period, (), _seen(y), is_circular=True) for e in lows]
    totals = [Tabulated(density, each, trials).log_total[:FITTED_ROWS].mean() for each in turns]
    # From 0 to the period if the data allow it, unless a `support` cuts that turn short.
    place = -1 if totals[-1] > totals[0] - NEARLY_ONE else 0
    return replace(turns[place], log_total=totals[place])


def support_of(density: Density, inputs: Values) -> Support | None:
    """`inputs` holds the observed values. None if the total is infinite or 0 on every support.

    Failing one on which the total is 1, it is the widest usual one of the data's own kind.
    """
    law, y = density.law, inputs[density.variate]
    if own := law.density.outcomes:
        return Support(own.is_discrete, own.low, own.high, (0.0,) * own.has_atom, _seen(y))
    trials, is_whole = trial_rows(law, inputs), not (y % 1).any() and not law.is_of_effects
    if not law.is_of_effects and (circle := _circle(density, trials, y)):
        return circle
    best, most_digits, widest, most_mass = None, 0.0, None, -np.inf
    for support in _candidates(
        y, {name: inputs[name] for name in law.density.covariates}, is_whole
    ):
        if support.is_discrete and law.is_of_effects:
            continue
        logs = Tabulated(density, support, trials).log_total
        digits = np.nan_to_num(np.clip(-np.log10(np.abs(logs)), 0, _DIGITS))
        if np.median(np.abs(logs[:FITTED_ROWS])) < NEARLY_ONE:
            if (digits[logs > -np.inf] == _DIGITS).all():
                return support
            if digits.sum() > most_digits + 1:
                best, most_digits = support, digits.sum()
        mass = logs[:FITTED_ROWS].mean()
        if (
            support.is_discrete == is_whole
            and support.is_usual
            and most_mass + 1e-6 < mass < np.inf
        ):
            is_constant = np.median(np.abs(logs[np.isfinite(logs)] - mass)) < NEARLY_ONE
            widest, most_mass = replace(support, log_total=mass * is_constant), mass
    return best or widest
