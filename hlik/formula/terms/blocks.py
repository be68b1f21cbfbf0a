"""One random term's effects: their value in any rows, and their distribution in the population."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import combinations

import numpy as np
import pandas as pd
from scipy import sparse, special

from hlik.families.density import Effect
from hlik.families.effects import normal
from hlik.formula.columns.design import Design
from hlik.formula.columns.table import Table
from hlik.formula.syntax.equations import RandomTerm
from hlik.formula.terms.effect_sum import EffectSum, law_nodes
from hlik.formula.terms.lines import Line
from hlik.formula.terms.new_rows import Population, warn_once
from hlik.labels import positions
from hlik.structures.patterns import Pattern
from hlik.terms.description import PerRow, Values
from hlik.terms.expression import Expression, zeros
from hlik.terms.unknown import Unknown


def _typical(values: Values, line: Line) -> PerRow:
    natural = line.link.from_eta(line.expression.evaluate(values))
    return natural if line.is_vector else natural.mean()


@dataclass
class Block:
    """One term's effects, with the columns of each level side by side.

    codes: (rows,), each row's level.
    keys, levels: the levels as they are matched, with a part for each factor, and as shown.
    """

    term: RandomTerm
    effects: Unknown
    columns: Design
    table: Table
    codes: np.ndarray
    keys: pd.Index
    levels: pd.Index
    owner: str
    distribution: Effect
    parameters: list[list[Line]] = field(default_factory=list)  # by column
    joint: "Joint | None" = None
    _columns: dict[int, Expression] = field(default_factory=dict)

    @property
    def variances(self) -> list[Line]:
        return [own[0] for own in self.parameters if own]

    @property
    def _on_its_line(self) -> list["Block"]:
        return [b for b in self.joint.blocks if b.owner == self.owner] if self.joint else [self]

    @property
    def law_variables(self) -> list[str]:
        """The names that the effects' distribution in a row depends on."""
        lines = [line for own in self.parameters for line in own]
        lines += [self.joint.line] if self.joint and self.joint.line else []
        return [name for line in lines for name in line.reader.population_variables]

    @property
    def variables(self) -> list[str]:
        return self.columns.variables + self.law_variables

    def effect_sum(self, table: Table, given: Population) -> EffectSum:
        return self.effect_sum_of(self.columns.at(table), table, given)

    def effect_sum_of(self, matrix: np.ndarray, table: Table, given: Population) -> EffectSum:
        """With the effects multiplied by these columns."""
        return self._effect_sum(matrix, table, given.values, lambda e: e.reader.drawn(table, given))

    def sampled(self, table: Table, given: Population) -> np.ndarray:
        return self.sampled_of(self.columns.at(table), table, given)

    def sampled_of(self, matrix: np.ndarray, table: Table, given: Population) -> np.ndarray:
        def drawn(line: Line) -> PerRow:
            return line.reader.drawn(table, given)

        total: np.ndarray = np.zeros(len(matrix))
        for j, (x, own) in enumerate(zip(matrix.T, self.parameters, strict=True)):
            natural, shares = list(map(drawn, own)), self._shares(j, given.values, drawn)
            z = sum(share * given.normal(key) for key, share in shares.items())
            if self.distribution is normal:
                total = total + x * np.sqrt(natural[0]) * z
            else:
                total = total + law_nodes(self.distribution, natural, x).quantile(special.ndtr(z))
        return total

    def _shares(
        self, j: int, values: Values, natural: Callable[[Line], PerRow]
    ) -> dict[Hashable, PerRow]:
        return self.joint.shares(self, j, values, natural) if self.joint else {(id(self), j): 1.0}

    def _effect_sum(
        self, matrix: np.ndarray, table: Table, values: Values, natural: Callable[[Line], PerRow]
    ) -> EffectSum:
        """The first of a line's correlated terms speaks for them all."""
        if self.distribution is not normal:
            columns = zip(matrix.T, self.parameters, strict=True)
            nodes = [law_nodes(self.distribution, list(map(natural, own)), x) for x, own in columns]
            return EffectSum(0.0, tuple(nodes))
        if self is not (blocks := self._on_its_line)[0]:
            return EffectSum()
        matrix = np.hstack([matrix, *(block.columns.at(table) for block in blocks[1:])])
        variances = [line for block in blocks for line in block.variances]
        scaled = [x * np.sqrt(natural(line)) for x, line in zip(matrix.T, variances, strict=True)]
        variance = sum(each**2 for each in scaled)
        if self.joint and len(scaled) > 1:
            within = self.joint.correlations(self.owner, values, natural)
            variance += sum(2 * rho * scaled[i] * scaled[j] for (i, j), rho in within.items())
        return EffectSum(variance)

    def elements(self, j: int) -> slice:
        return slice(j, None, len(self.columns.labels))

    def mean_square(self, j: int) -> float:
        return 1.0 if self.columns.is_constant else float(np.mean(self.columns.matrix[:, j] ** 2))

    def column(self, j: int) -> Expression:
        if j not in self._columns:
            is_whole = len(self.columns.labels) == 1
            self._columns[j] = self.effects if is_whole else self.effects[self.elements(j)]
        return self._columns[j]

    def in_rows(self, codes: np.ndarray, matrix: np.ndarray | None) -> Expression:
        if matrix is None:
            return self.effects[codes]
        width, is_used = matrix.shape[1], matrix != 0
        kind = np.int32 if max(matrix.size, self.effects.size) < 2**31 else np.int64
        columns = (codes[:, None] * width + np.arange(width))[is_used].astype(kind)
        starts = np.append(0, is_used.sum(axis=1).cumsum()).astype(kind)
        layout, shape = (matrix[is_used], columns, starts), (len(codes), self.effects.size)
        return Expression({self.effects: sparse.csr_array(layout, shape)}, zeros(len(codes)))

    def at(self, table: Table, values: Values) -> tuple[Expression, PerRow]:
        return self.times(self.columns.at(table), table, self.term.factors, values)

    def codes_in(self, table: Table, factors: tuple[str, ...]) -> np.ndarray:
        codes, keys = table.groups(factors)
        return positions(self.keys, keys)[codes]

    def times(
        self, matrix: np.ndarray, table: Table, factors: tuple[str, ...], values: Values
    ) -> tuple[Expression, PerRow]:
        """A new level has no effect, and the variance of a typical one."""
        codes = self.codes_in(table, factors)
        variance: PerRow = 0.0
        if (is_new := codes < 0).any():
            warn_once(
                table,
                f"{is_new.sum():,} rows have new levels of {self.levels.name!r}, such as row "
                f"{table.row(int(is_new.argmax()))}, and get the population's value of "
                f"{self.effects.name!r}.",
            )
            typical = partial(_typical, values)
            variance = self._effect_sum(matrix, table, values, typical).mean_square * is_new
        return self.in_rows(np.maximum(codes, 0), matrix * ~is_new[:, None]), variance

    def new_loadings(self, table: Table, values: Values) -> Iterator[tuple[Hashable, np.ndarray]]:
        if self.term.tag:
            yield from self.new_loadings_of(
                self.columns.at(table), table, self.term.factors, values
            )

    def new_loadings_of(
        self, matrix: np.ndarray, table: Table, factors: tuple[str, ...], values: Values
    ) -> Iterator[tuple[Hashable, np.ndarray]]:
        if not (is_new := self.codes_in(table, factors) < 0).any():
            return
        for j, (x, own) in enumerate(zip(matrix.T, self.parameters, strict=True)):
            natural = [_typical(values, line) for line in own]
            size = (
                natural[0]
                if self.distribution is normal
                else EffectSum(
                    0.0, (law_nodes(self.distribution, natural, np.ones(1)),)
                ).mean_square
            )
            for key, share in self._shares(j, values, partial(_typical, values)).items():
                yield (key, factors), x * is_new * np.sqrt(size) * share


@dataclass(frozen=True)
class Joint:
    """Terms whose effects are correlated. Two effects have a line for their correlation."""

    blocks: list[Block]
    coefficients: Unknown
    line: Line | None
    pattern: Pattern

    def shares(
        self, block: Block, j: int, values: Values, natural: Callable[[Line], PerRow]
    ) -> dict[Hashable, PerRow]:
        """One of the correlated effects at unit variance, in independent standard normals."""
        columns = [(id(each), k) for each in self.blocks for k in range(len(each.variances))]
        place = columns.index((id(block), j))
        if self.line is None:
            row = self.pattern.root(values[self.coefficients.name])[place]
        else:
            row = [rho := natural(self.line), np.sqrt(1 - rho**2)] if place else [1.0]
        return dict(zip(columns[: place + 1], row, strict=False))

    def correlations(
        self, owner: str, values: Values, natural: Callable[[Line], PerRow]
    ) -> dict[tuple[int, int], PerRow]:
        """Between the effects of one component."""
        if self.line is not None:
            return {(0, 1): natural(self.line)}
        own = [block.owner == owner for block in self.blocks for _ in block.variances]
        matrix = self.pattern.matrix(values[self.coefficients.name])[np.ix_(own, own)]
        return {pair: matrix[pair] for pair in combinations(range(len(matrix)), 2)}
