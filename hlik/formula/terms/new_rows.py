"""A predictor on rows that the fit may not have seen."""

import warnings
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd

from hlik.distributions.cubature import normal_average
from hlik.families.links import Link
from hlik.formula.columns.table import Table
from hlik.formula.terms.effect_sum import EffectSum
from hlik.terms.description import NewRows, PerRow, StandardNormal, Values
from hlik.terms.expression import Expression


@dataclass(frozen=True)
class Population:
    """What an average over effects goes by.

    variance: the prior variance of an expression in the effects of structures.
    normal: gives a standard normal number, which is the same whenever its key is.
    """

    values: Values
    variance: Callable[[Expression], np.ndarray]
    normal: StandardNormal


class Unseen(Protocol):
    """Effects whose distribution in a row does not depend on which level it belongs to."""

    @property
    def variables(self) -> list[str]: ...

    def effect_sum(self, table: Table, given: Population) -> EffectSum: ...

    def sampled(self, table: Table, given: Population) -> np.ndarray:
        """Their sum by row, where they are those that the standard normals give."""

    def new_loadings(self, table: Table, values: Values) -> Iterator[tuple[Hashable, np.ndarray]]:
        """Pairs that sum to their part in `NewRows.loadings`."""


@dataclass(frozen=True)
class Part:
    """A summand of a line: the names it reads, and its expression and unseen variance by row."""

    variables: list[str]
    at: Callable[[Table, Values], tuple[Expression, PerRow]]
    population: Unseen | None = None
    is_smooth: bool = False


def warn_once(table: Table, message: str) -> None:
    """New rows are read again at other values of the unknowns, for their errors."""
    if ("warning", message) not in table.memory:
        table.memory["warning", message] = True
        warnings.warn(message, stacklevel=8)


def _determined(rows: Table) -> np.ndarray:
    """The positions of the rows whose value does not depend on which aliased column was dropped."""
    lost = np.any([np.zeros(len(rows), dtype=bool), *rows.undetermined.values()], axis=0)
    if lost.any():
        warnings.warn(
            f"{lost.sum():,} rows, such as row {rows.row(int(lost.argmax()))}, get NaN, since the "
            "data cannot estimate them: their values depend on the dropped column "
            f"{', '.join(list(rows.undetermined)[:5])}.",
            stacklevel=7,
        )
    return np.flatnonzero(~lost)


@dataclass(frozen=True)
class Reader:
    """A line's summands. `table` holds the rows that it was built on."""

    table: Table
    link: Link
    fixed: Part
    random: list[Part]

    def _rows(self, data: object, names: list[str]) -> tuple[Table, pd.Index, np.ndarray]:
        if data is None:
            return self.table, self.table.labels, np.arange(len(self.table))
        return self.table.new_rows(data, names)

    def at(self, data: object, values: Values, with_effects: bool) -> NewRows:
        parts = [self.fixed, *self.random] if with_effects else [self.fixed]
        rows, index, kept = self._rows(data, [name for part in parts for name in part.variables])
        expression = Expression.constant(np.zeros(len(rows)))
        variance: np.ndarray = np.zeros(len(rows))
        loadings: dict[Hashable, np.ndarray] = {}
        partly_new: list[tuple[Part, Expression]] = []
        for part in parts if len(rows) else ():
            more, unseen = part.at(rows, values)
            expression, variance = expression + more, variance + unseen
            partly_new += [(part, more)] * bool(np.any(unseen))
            for key, each in part.population.new_loadings(rows, values) if part.population else ():
                loadings[key] = loadings.get(key, 0.0) + each
        if len(own := _determined(rows)) < len(rows):
            expression, variance, kept = expression[own], variance[own], kept[own]

        def variance_at(others: Values) -> np.ndarray:
            found = (part.at(rows, others)[1] for part, _ in partly_new)
            return (np.zeros(len(rows)) + sum(found))[own]

        def shift_at(others: Values) -> np.ndarray:
            moves = (part.at(rows, others)[0] - more for part, more in structures)
            return sum((each.evaluate(values) for each in moves), np.zeros(len(rows)))[own]

        structures = [(part, more) for part, more in partly_new if not part.population]
        loadings = {key: each[own] for key, each in loadings.items()}
        return NewRows(
            expression,
            variance,
            index,
            kept,
            loadings,
            variance_at,
            shift_at if structures else None,
        )

    @property
    def population_variables(self) -> list[str]:
        """The names that an average over the effects reads."""
        names = [p.population.variables if p.population else p.variables for p in self.random]
        return [name for each in (self.fixed.variables, *names) for name in each]

    def _without_groups(self, rows: Table, given: Population) -> tuple[np.ndarray, PerRow]:
        """The fixed part, and the variance of the structures."""
        variance: PerRow = 0.0
        normal = Expression.constant(np.zeros(len(rows)))
        for part in (each for each in self.random if not each.population):
            expression, unseen = part.at(rows, given.values)
            variance, normal = variance + unseen, normal + expression
        centre = self.fixed.at(rows, given.values)[0].evaluate(given.values)
        return centre, variance + given.variance(normal) if normal.maps else variance

    @property
    def _groups(self) -> list[Unseen]:
        return [part.population for part in self.random if part.population]

    def _sampled(self, rows: Table, given: Population, known: Any = None) -> np.ndarray:
        centre, variance = known or self._without_groups(rows, given)
        centre = centre + np.sqrt(variance) * given.normal(id(self)) if np.any(variance) else centre
        return sum((each.sampled(rows, given) for each in self._groups), centre)

    def drawn(self, rows: Table, given: Population) -> np.ndarray:
        """The natural value by row, with the effects that the standard normals give."""
        return self.link.from_eta(self._sampled(rows, given))

    def sampled(
        self, data: object, values: Values, variance: Callable[[Expression], np.ndarray]
    ) -> tuple[NewRows, Callable[[StandardNormal], np.ndarray]]:
        rows, index, kept = self._rows(data, self.population_variables)
        known = len(rows) and self._without_groups(
            rows, Population(values, variance, lambda _: 0.0)
        )
        own = _determined(rows)

        def eta(normal: StandardNormal) -> np.ndarray:
            given = Population(values, variance, normal)
            return self._sampled(rows, given, known)[own] if len(rows) else np.zeros(0)

        return NewRows.of_no_unknowns(index, kept[own]), eta

    def averaged(
        self,
        data: object,
        values: Values,
        variance: Callable[[Expression], np.ndarray],
        shifted: tuple[Link, np.ndarray] | None = None,
    ) -> tuple[NewRows, np.ndarray]:
        """By quadrature, and over any effects in their variances by a coarser rule."""
        rows, index, kept = self._rows(data, self.population_variables)

        def found(averages: np.ndarray) -> tuple[NewRows, np.ndarray]:
            own = _determined(rows)
            return NewRows.of_no_unknowns(index, kept[own]), averages[..., own]

        if not len(rows):
            return found(np.zeros(0))

        def average(normal: StandardNormal) -> np.ndarray:
            given = Population(values, variance, normal)
            centre, own = self._without_groups(rows, given)
            effects = sum((each.effect_sum(rows, given) for each in self._groups), EffectSum(own))
            if shifted is None:
                return effects.average(self.link, centre)
            return np.array(
                [effects.average(shifted[0], centre + each[kept]) for each in shifted[1]]
            )

        return found(normal_average(average))
