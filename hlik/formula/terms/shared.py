"""`shared(1 |p| g)`: a tagged effect, reused in another line times an estimated loading."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from operator import itemgetter

import numpy as np

from hlik.families.links import as_link
from hlik.formula.columns.design import Design, design
from hlik.formula.columns.table import Table
from hlik.formula.response import is_binary
from hlik.formula.syntax.equations import RandomTerm
from hlik.formula.terms.blocks import Block
from hlik.formula.terms.effect_sum import EffectSum
from hlik.formula.terms.lines import Lines, Placed, Products
from hlik.formula.terms.new_rows import Part, Population
from hlik.terms.description import Derived, Observed, PerRow, Values
from hlik.terms.expression import Expression
from hlik.terms.unknown import Role, Unknown

_FEW_ITEMS = 20


@dataclass(frozen=True)
class _Shared:
    """Each column has a loading. `reuses` gives the source's effect that it multiplies."""

    source: Block
    factors: tuple[str, ...]
    columns: Design
    loadings: Unknown
    reuses: np.ndarray

    @property
    def variables(self) -> list[str]:
        return self.columns.variables + self.source.law_variables

    def products(self, codes: np.ndarray) -> Products:
        matrix, loadings = self.columns.matrix, self.loadings
        return tuple(
            (
                loadings if self.columns.is_constant else (matrix * (self.reuses == j)) @ loadings,
                self.source.column(j)[codes],
            )
            for j in np.unique(self.reuses)
        )

    def _multipliers(self, matrix: np.ndarray, values: Values) -> np.ndarray:
        to_source = np.eye(len(self.source.columns.labels))[self.reuses]
        return matrix * values[self.loadings.name] @ to_source

    def effect_sum(self, table: Table, given: Population) -> EffectSum:
        multipliers = self._multipliers(self.columns.at(table), given.values)
        return self.source.effect_sum_of(multipliers, table, given)

    def sampled(self, table: Table, given: Population) -> np.ndarray:
        multipliers = self._multipliers(self.columns.at(table), given.values)
        return self.source.sampled_of(multipliers, table, given)

    def new_loadings(self, table: Table, values: Values) -> Iterator[tuple[Hashable, np.ndarray]]:
        multipliers = self._multipliers(self.columns.at(table), values)
        return self.source.new_loadings_of(multipliers, table, self.factors, values)

    def at(self, table: Table, values: Values) -> tuple[Expression, PerRow]:
        """Linearised at the estimates."""
        source, matrix = self.source, self.columns.at(table)
        own, unseen = source.times(self._multipliers(matrix, values), table, self.factors, values)
        codes = source.codes_in(table, self.factors)
        effects = values[source.effects.name].reshape(len(source.levels), -1)
        slopes = matrix * effects[codes][:, self.reuses] * (codes >= 0)[:, None]
        return own + slopes @ (self.loadings - values[self.loadings.name]), unseen


def _reused(term: RandomTerm, source: Block, columns: Design) -> np.ndarray:
    offered = source.columns.labels
    reuses = offered.get_indexer(columns.labels) * (len(offered) > 1)
    if not len(reuses) or (reuses < 0).any():
        raise ValueError(f"{term.text} must name some of the effects {', '.join(offered)}.")
    return reuses


def place_shared(
    lines: Lines, term: RandomTerm, source: Block | None, owner: str, table: Table, role: Role
) -> Placed:
    if source is None:
        raise ValueError(
            f"{term.text} needs a tag that an earlier term carries, as in (1 |p| g) and then "
            "shared(1 |p| g)."
        )
    if source.effects.role is not role:
        raise ValueError(
            f"{term.text} would put one effect in both a mean and a dispersion. Give each its own "
            f"effect, and correlate them with (1 |{term.tag}| ...) on both lines."
        )
    codes = source.codes_in(table, term.factors)
    for row in np.flatnonzero(codes < 0)[:1]:
        raise ValueError(f"Row {table.row(row)} of {term.text} is no level of {source.term.text}.")
    name = f"loading({term.tag})"
    if any(each.component == name for each in lines.derived):
        name = f"loading({term.tag}, {owner})"
    columns = design(term.columns, table).without_aliases(name, lines.warn)
    loadings = Unknown(name, len(columns.labels), Role.TAU, labels=columns.labels)
    shared = _Shared(source, term.factors, columns, loadings, _reused(term, source, columns))
    products = shared.products(codes)
    loadings.suggest = lambda first: first.loadings(loadings, source.effects)
    for j, label in enumerate(columns.labels):
        shown = f"loading({owner}{f': {label}' * (label != 'Intercept')})"
        lines.derived.append(
            Derived(str(term.tag), shown, name, itemgetter(j), as_link("identity"))
        )
    return Placed(products, Part([*columns.variables, *term.factors], shared.at, shared))


def factors_of_few_items(responses: Sequence[Observed]) -> Iterator[str]:
    """Laplace's method rewards a factor that collapses onto one binary item."""
    loaded = {
        effects: None
        for each in responses
        for _, key in each.law.factors(0)
        for effects in each.term.expressions[key].maps
    }
    for effects in loaded:
        users = [each for each in responses if effects in each.term.unknowns]
        if not all(is_binary(each.family) for each in users):
            continue
        trials = (np.sum(e.columns) if len(e.columns) > 1 else len(e.kept) for e in users)
        if (items := sum(trials) / effects.size) < _FEW_ITEMS:
            yield (
                f"The factor {effects.name!r} has only {items:.3g} binary items for each level. A "
                "first-order fit of such a model is biased, and can degenerate. Use "
                "method='quadrature'."
            )
