"""Random terms on a grouping factor: independent, correlated within a term, or tagged."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hlik.errors import unknown_name
from hlik.families.density import Effect
from hlik.families.effects import normal
from hlik.families.links import Link, as_link
from hlik.formula.design import Design, design
from hlik.formula.lines import LOG, Line, Lines, Placed, density_term, require_link
from hlik.formula.new_rows import Part, Values
from hlik.formula.syntax import RandomTerm
from hlik.formula.table import Table
from hlik.structures.correlated import correlated_term, correlation_entry, correlation_matrix
from hlik.terms.expression import Expression
from hlik.terms.model import Correlation
from hlik.terms.term import EffectTerm
from hlik.terms.unknown import Role, Unknown

_ATANH = as_link("atanh")


@dataclass
class _Block:
    """One term's effects, with the columns of each level side by side."""

    term: RandomTerm
    effects: Unknown
    columns: Design
    table: Table
    codes: np.ndarray
    levels: pd.Index
    variances: list[Line] = field(default_factory=list)
    correlation: Callable[[Values], Any] | None = None

    def column(self, j: int) -> Expression:
        width = len(self.columns.labels)
        return self.effects if width == 1 else self.effects[j::width]

    def in_rows(self, codes: np.ndarray, matrix: np.ndarray | None) -> Expression:
        if matrix is None:
            return self.effects[codes]
        parts = [self.column(j)[codes] * each for j, each in enumerate(matrix.T)]
        return sum(parts[1:], parts[0])

    def at(self, table: Table, values: Values) -> tuple[Expression, Any]:
        """A new level has no effect, and the variance of a typical one."""
        codes, levels = table.groups(self.term.factors)
        codes, matrix = self.levels.get_indexer(levels)[codes], self.columns.at(table)
        is_new, variance = codes < 0, 0.0
        if is_new.any():
            warnings.warn(
                f"{is_new.sum():,} rows have new levels of {self.levels.name!r}, such as row "
                f"{table.row(int(is_new.argmax()))}, and get the population's value of "
                f"{self.effects.name!r}.",
                stacklevel=6,
            )
            typical = [
                e.link.from_eta(e.expression.evaluate(values)).mean() for e in self.variances
            ]
            scaled = matrix * np.sqrt(typical or 0.0) * is_new[:, None]
            within = (
                np.eye(matrix.shape[1]) if self.correlation is None else self.correlation(values)
            )
            variance = (scaled @ within * scaled).sum(axis=1)
        return self.in_rows(np.maximum(codes, 0), matrix * ~is_new[:, None]), variance


class Groups:
    """Builds these terms. A tag's density waits until `finish`, when all its terms are known."""

    def __init__(self, distributions: Mapping[str, Effect]) -> None:
        self._distributions = distributions
        self._tagged: dict[str, list[_Block]] = {}
        # By component: its effects, each row's level, and the link that turns them into u.
        self.effects_of: dict[str, list[tuple[Expression, np.ndarray, Link]]] = {}

    def place(self, lines: Lines, term: RandomTerm, owner: str, table: Table, role: Role) -> Placed:
        if term.distribution not in self._distributions:
            raise unknown_name("effect distribution", term.distribution, self._distributions)
        distribution = self._distributions[term.distribution]
        codes, levels = table.groups(term.factors)
        if len(levels) < 2:
            raise ValueError(
                f"The factor {levels.name!r} of {term.text} has one level, so its variance cannot "
                "be told from the intercept. Remove the term."
            )
        name = lines.effect_name(owner, str(levels.name))
        columns = design(term.columns, table).without_aliases(name)
        width = len(columns.labels)
        is_joint = bool(term.tag) or (width > 1 and term.correlated)
        if not width or (is_joint and distribution is not normal):
            raise ValueError(
                f"The random term {term.text} needs a column, and only normal effects can be "
                "correlated. Write || for independent ones."
            )
        product = [levels, columns.labels.rename("term")]
        labels = levels if width == 1 else pd.MultiIndex.from_product(product)
        block = _Block(
            term, Unknown(name, len(labels), role, labels=labels), columns, table, codes, levels
        )
        for j in range(width):
            place, own = len(lines.terms), self._parameters(lines, block, j, distribution, owner)
            block.variances += own[:1]
            self.effects_of.setdefault(owner, []).append(
                (block.column(j), codes, distribution.link)
            )
            if not is_joint:
                density = density_term(EffectTerm, distribution, [block.column(j)], own)
                lines.terms.insert(
                    place, density.described(f"{distribution.name} for {name!r}", levels)
                )
        if term.tag:
            self._tagged.setdefault(term.tag, []).append(block)
        elif is_joint:
            _correlate(lines, name, [block], list(columns.labels))
        expression = block.in_rows(codes, None if columns.is_constant else columns.matrix)
        return Placed(expression, Part([*columns.variables, *term.factors], block.at))

    @staticmethod
    def _parameters(
        lines: Lines, block: _Block, j: int, distribution: Effect, owner: str
    ) -> list[Line]:
        effects, label, built = block.effects, block.columns.labels[j], []
        for position, (name, parameter) in enumerate(distribution.parameters.items()):
            link, name = as_link(parameter.link), name if position else "var"
            shown = name if position and not j else f"{name}({label})"
            guess = [float(link.from_eta(0.0)), 1.0][not np.isfinite(link.from_eta(0.0))]
            component = f"{name}({effects.name}{f', {label}' * bool(j)})"
            table = lines.by_level(component, block.table, block.codes, block.levels)
            built.append(lines.line(component, table, link, Role.TAU, [guess], effects.name, shown))
            built[-1].coefficients.describes_b = effects.role is Role.B
        if built:
            size = float(np.mean(block.columns.matrix[:, j] ** 2))
            elements = slice(j, None, len(block.columns.labels))
            lines.start_as_variance(built[0], owner, effects, elements, 1.0, size)
        return built

    def finish(self, lines: Lines) -> None:
        while self._tagged:  # the line of a correlation may bring another tag
            tag, blocks = self._tagged.popitem()
            names = [
                f"{block.effects.name}{f': {label}' * (label != 'Intercept')}"
                for block in blocks
                for label in block.columns.labels
            ]
            if len(names) < 2 or not all(each.levels.equals(blocks[0].levels) for each in blocks):
                raise ValueError(
                    f"The tag {tag!r} must join two or more effects of the same factor, but it is "
                    f"on {', '.join(block.term.text for block in blocks)}."
                )
            _correlate(lines, tag, blocks, names)


def _correlate(lines: Lines, name: str, blocks: list[_Block], labels: list[str]) -> None:
    first, component, k = blocks[0], f"cor({name})", len(labels)
    pairs = {f"{labels[j]}, {labels[i]}": (i, j) for i in range(k) for j in range(i)}
    if k == 2:
        table = lines.by_level(component, first.table, first.codes, first.levels)
        line = lines.line(
            component, table, _ATANH, Role.TAU, [0.0], name, f"cor({next(iter(pairs))})"
        )
        unknown, partials = line.coefficients, [require_link(line, _ATANH, "a correlation")]
    else:
        unknown = Unknown(component, len(pairs), Role.TAU, labels=pd.Index(list(pairs)))
        partials = [unknown[position] for position in range(len(pairs))]
        for pair, (i, j) in pairs.items():
            entry = partial(correlation_entry, k, i, j)
            lines.correlations.append(Correlation(name, f"cor({pair})", component, entry))
    unknown.describes_b = any(block.effects.role is Role.B for block in blocks)
    effects: list[Expression] = []
    for block in blocks:
        own = slice(len(effects), len(effects) + len(block.variances))
        effects += [block.column(j) for j in range(len(block.variances))]

        def within(values: Values, own: slice = own) -> np.ndarray:
            typical = np.array([each.evaluate(values).mean() for each in partials])
            return correlation_matrix(typical, k)[own, own]

        block.correlation = within
    variances = [require_link(e, LOG, "correlated effects") for b in blocks for e in b.variances]
    term = correlated_term(effects, variances, partials)
    lines.terms.append(term.described(f"normal for {name!r}", first.levels))
