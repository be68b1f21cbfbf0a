"""A density's moments, distribution function and draws: those it defines, or from a table."""

import inspect
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from hlik.cores import cached_property
from hlik.distributions import laws
from hlik.distributions.axes import NODES
from hlik.distributions.interpolation import along_one_input
from hlik.distributions.support import (
    FITTED_ROWS,
    NEARLY_ONE,
    Density,
    Support,
    Tabulated,
    support_of,
    trial_rows,
)
from hlik.families.density import Effect, Extra, Family
from hlik.terms.description import Values
from hlik.terms.law import Law

ROWS_AT_ONCE = 2000
_ANGLES = 720  # for the trapezoidal rule, whose error on a circle falls exponentially


class NoDistribution(ValueError):
    """Neither an extra nor the density itself gives what is wanted."""


class Distribution:
    """The law of a term. Its methods take that term's inputs by row, with or without the variates.

    fitted: the inputs at the estimates, from which the support is found.

    Those of an effect concern u, except that a draw is of v.
    """

    def __init__(self, law: Law, fitted: Values) -> None:
        self.law, self._own, self._fitted = law, law.density, fitted
        self._densities: dict[frozenset[str], Density] = {}
        self._movers: dict[str, bool] = {}

    def _density(self, inputs: Values) -> Density:
        if (keys := frozenset(inputs.keys() | set(self._own.variates))) not in self._densities:
            self._densities[keys] = Density(self.law, inputs)
        return self._densities[keys]

    @cached_property
    def support(self) -> Support | None:
        if len(self._own.variates) > 1:
            return None
        with np.errstate(all="ignore"):
            return support_of(self._density(self._fitted), self._fitted)

    def _refusal(self, extra: Extra, purpose: str, reason: str) -> NoDistribution:
        name = self._own.name
        return NoDistribution(
            f"{purpose} needs the `{extra}` of {name!r}, which is not defined and cannot be found "
            f"from the density: {reason}. Use {name}.define({extra}=...)."
        )

    def require(self, extra: Extra, purpose: str) -> None:
        if getattr(self._own.defined, extra) is None and self.support is None:
            reason = "its total over the response is not finite, and no `support` bounds it"
            is_several = len(self._own.variates) > 1
            raise self._refusal(extra, purpose, "it has several columns" if is_several else reason)

    def _given(
        self,
        extra: Extra,
        inputs: Values,
        *first: np.ndarray | np.random.Generator,
        **more: np.ndarray | float,
    ) -> np.ndarray:
        """A user's extra may be written in JAX, which would otherwise round to float32."""
        named = {name: inputs[name] for name in self._own.covariates} | more
        own, has_columns = self._own, set(self._own.variates) <= inputs.keys()
        if own.defined.per_trial and has_columns and extra in ("mean", "variance"):
            is_asked = "trials" in inspect.signature(own.extra(extra, "")).parameters
            trials = own.defined.per_trial(*(inputs[name] for name in own.variates))[1]
            named |= {"trials": trials} if is_asked else {}
        with jax.enable_x64(True):
            found = self._own.apply(extra, "", [*first, *laws.parameters(self.law, inputs)], named)
            return np.asarray(found, dtype=float)

    def _tabulated(
        self,
        extra: Extra,
        purpose: str,
        inputs: Values,
        read: Callable[[Tabulated, np.ndarray], ArrayLike],
    ) -> np.ndarray:
        """`read` takes the table of some rows, and those rows. It is NaN where a parameter is.

        Without a purpose it is a trial, in which a row with another total is NaN too.
        """
        self.require(extra, purpose)
        support = self.support
        assert support is not None
        by_row = [each for key, each in inputs.items() if key not in self.law.vectors]
        rows = np.flatnonzero(np.isfinite(by_row).all(axis=0))
        found, totals = np.full((2, len(by_row[0])), np.nan), np.full(len(by_row[0]), np.nan)
        with np.errstate(all="ignore"):
            for part in (rows[i : i + ROWS_AT_ONCE] for i in range(0, len(rows), ROWS_AT_ONCE)):
                own = laws.in_rows(self.law, inputs, part)
                table = Tabulated(self._density(own), support, own, extra in ("mean", "variance"))
                found[:, part], totals[part] = read(table, part), table.log_total
        if (totals == np.inf).any():
            count = (totals == np.inf).sum()
            raise self._refusal(extra, purpose, f"its total is not finite in {count:,} rows")
        gaps = np.nan_to_num(np.abs(totals - support.log_total), nan=0, posinf=0)
        if not purpose:
            totals[gaps > NEARLY_ONE] = np.nan
        elif gaps.max(initial=0) > NEARLY_ONE:
            warnings.warn(
                f"The density {self._own.name!r} does not have the total 1 in every row, so it is "
                f"rescaled to find its `{extra}`. Check its constant, and give it a `support` or "
                f"a `{extra}` with .define().",
                stacklevel=2,
            )
        return np.where(np.isfinite(totals), found, np.nan)

    def _moment(self, extra: Extra, purpose: str, inputs: Values) -> np.ndarray:
        if getattr(self._own.defined, extra):
            return self._given(extra, inputs)

        def read(own: Tabulated, _: np.ndarray) -> ArrayLike:
            about = (own.points - own.origin) ** np.array([1, 2])[:, None, None]
            first, second = own.rest * own.table.moments() + (about * own.chances).sum(axis=1)
            first[np.isinf(first)] = np.nan
            return own.origin + first, np.where(np.isinf(second), np.inf, second - first**2)

        if isinstance(self._own, Effect) and self._own.link.name != "identity":
            return self._of_u._moment(extra, purpose, inputs)
        keys = [key for key in inputs if key not in self.law.vectors]
        rows, places = np.unique([inputs[key] for key in keys], axis=1, return_inverse=True)

        def moment(rows: np.ndarray) -> np.ndarray:
            own = inputs | dict(zip(keys, rows, strict=True))
            return self._tabulated(extra, purpose, own, read)[int(extra == "variance")]

        smooth = [k for k, key in enumerate(keys) if key in self.law.predictors]
        return along_one_input(moment, rows, smooth)[places.ravel()]

    @cached_property
    def _of_u(self) -> "Distribution":
        """An effect as a response, on the scale of u."""
        own = self._own
        assert isinstance(own, Effect)
        family = Family(own.name, own._natural, own.variates, own.parameters)
        u = {own.variates[0]: own.link.from_eta(self._fitted[own.variates[0]])}
        return Distribution(replace(self.law, density=family), self._fitted | u)

    def mean(self, inputs: Values, purpose: str) -> np.ndarray:
        """On a circle it is the direction of the resultant."""
        if self.is_circular:
            return self.direction(self.resultant(inputs))
        return self._moment("mean", purpose, inputs)

    @property
    def is_circular(self) -> bool:
        return not self._own.defined.mean and bool(self.support and self.support.is_circular)

    @property
    def turn(self) -> tuple[float, float]:
        """Where a circle starts, and its period."""
        support: Any = self.support
        return support.low, support.high - support.low

    def resultant(self, inputs: Values) -> np.ndarray:
        """The mean of a circular response as a point in the complex plane."""
        by_row = [each for key, each in inputs.items() if key not in self.law.vectors]
        _, first, places = np.unique(by_row, axis=1, return_index=True, return_inverse=True)
        (low, period), found = self.turn, np.empty(len(first), dtype=complex)
        y = low + period * np.arange(_ANGLES) / _ANGLES
        for start in range(0, len(first), ROWS_AT_ONCE):
            part = first[start : start + ROWS_AT_ONCE]
            own = laws.in_rows(self.law, inputs, part.repeat(_ANGLES // NODES))
            logs = self._density(own).formula(own, np.tile(y, len(part)).reshape(-1, NODES))
            chances = special.softmax(logs.reshape(len(part), -1), axis=1)
            found[start : start + len(part)] = chances @ np.exp(2j * np.pi * y / period)
        return found[places.ravel()]

    def direction(self, resultant: np.ndarray) -> np.ndarray:
        """Within the data's turn. A resultant of 0 has none."""
        low, period = self.turn
        angle = low + (np.angle(resultant) * period / (2 * np.pi) - low) % period
        return np.where(np.abs(resultant) > 1e-10, angle, np.nan)

    @cached_property
    def trial_rows(self) -> Values:
        """A few of the fit's rows, as they are and with other parameters."""
        return trial_rows(self.law, self._fitted)

    def _trial_means(self, moved: str | None = None) -> np.ndarray:
        rows = self.trial_rows
        with np.errstate(all="ignore"):
            return self.mean(rows | ({moved: rows[moved] + 1} if moved else {}), "")

    def _are_the_means(self, found: np.ndarray) -> bool:
        """In those trial rows that have one."""
        means, support = self._means_in_trial_rows, not self._own.defined.mean and self.support
        error = 1e-7 * np.ptp(support.seen) if support else 0.0
        both = np.isfinite(means) & np.isfinite(found)
        return bool(both.mean() > 0.5 and np.allclose(found[both], means[both], 1e-12, error))

    @cached_property
    def _means_in_trial_rows(self) -> np.ndarray:
        try:
            return self._trial_means()
        except NoDistribution:
            return np.full(len(self.trial_rows[self._own.variates[0]]), np.nan)

    @cached_property
    def has_a_mean(self) -> bool:
        """At the estimates. A Cauchy law has none, nor has a function that is no density."""
        if self._own.defined.mean:
            return True
        with suppress(NoDistribution), np.errstate(all="ignore"):
            rows = laws.in_rows(self.law, self.trial_rows, slice(FITTED_ROWS))
            return bool(np.isfinite(self.mean(rows, "")).all())
        return False

    @cached_property
    def has_the_mean_first(self) -> bool:
        """Whether it is the first parameter. Covariates could make it so in some rows only."""
        if not self._own.is_plain or self.is_circular:
            return False
        with np.errstate(all="ignore"):
            return self._are_the_means(self.law.links[0].from_eta(self.law.eta(0, self.trial_rows)))

    def moves_the_mean(self, key: str) -> bool:
        """Whether this input does. A step of 1 tells only for trials, a log or a logit."""
        if key not in self._movers:
            is_unitless = key in self._own.variates or key.startswith(("log(", "logit("))
            self._movers[key] = True
            with suppress(NoDistribution):
                if is_unitless and self._own.is_plain:
                    self._movers[key] = not self._are_the_means(self._trial_means(key))
        return self._movers[key]

    def variance(self, inputs: Values, purpose: str) -> np.ndarray:
        return self._moment("variance", purpose, inputs)

    def probabilities(self, inputs: Values, purpose: str) -> np.ndarray:
        """Those of less than the variate and of no more than it, from the density alone."""
        y = inputs[self._own.variates[0]]

        def read(own: Tabulated, rows: np.ndarray) -> ArrayLike:
            upper = own.table.cdf(y[rows])
            lower = (
                own.table.cdf(y[rows] - 1) if self.support and self.support.is_discrete else upper
            )
            below = (own.chances * e(own.points, y[rows]) for e in (np.less, np.less_equal))
            return own.rest * np.nan_to_num([lower, upper]) + np.sum(list(below), axis=1)

        return self._tabulated("cdf", purpose, inputs, read)

    def cdf(self, inputs: Values, variates: list[np.ndarray]) -> np.ndarray:
        """By the extra."""
        return self._given("cdf", inputs, *variates)

    def sample(
        self, rng: np.random.Generator, inputs: Values, purpose: str, **more: np.ndarray | float
    ) -> np.ndarray:
        n = len(inputs[next(key for key in inputs if key not in self.law.vectors)])
        if self._own.defined.sample:
            times = 1 if self.law.links else n  # without parameters it cannot know how many
            draws = [self._given("sample", inputs, rng, **more) for _ in range(times)]
            drawn = draws[0] if self.law.links else np.array(draws)
            return self._own.link.to_eta(drawn) if isinstance(self._own, Effect) else drawn
        shares, choices = rng.uniform(size=(2, n))

        def read(own: Tabulated, rows: np.ndarray) -> ArrayLike:
            chosen = (choices[rows] >= own.chances.cumsum(axis=0)).sum(axis=0)
            return np.choose(chosen, [*own.points, own.table.quantile(shares[rows])])

        return self._tabulated("sample", purpose, inputs, read)[0]
