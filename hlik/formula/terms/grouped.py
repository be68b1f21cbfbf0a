"""Random terms on a grouping factor: independent, correlated within a term, or tagged."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from hlik.errors import OverLimit, unknown_name
from hlik.families.density import Effect
from hlik.families.effects import normal
from hlik.families.links import Link, as_link
from hlik.formula.columns.design import Design, design
from hlik.formula.columns.table import Table
from hlik.formula.syntax.equations import RandomTerm
from hlik.formula.terms.blocks import Block, Joint
from hlik.formula.terms.calls import declared
from hlik.formula.terms.lines import LOG, Line, Lines, Placed, density_term, require_link
from hlik.formula.terms.new_rows import Part
from hlik.formula.terms.reduced_rank import place_factors
from hlik.formula.terms.shared import place_shared
from hlik.formula.terms.tags import SHARED, Tags
from hlik.labels import joined, positions
from hlik.limits import OverAllowance, spend
from hlik.structures.order import Order
from hlik.structures.patterns import Pattern, correlated_term
from hlik.terms.description import Derived
from hlik.terms.expression import Expression
from hlik.terms.term import EffectTerm, SharedCovariance
from hlik.terms.unknown import Role, Unknown

MOST_CORRELATED, _MOST_INDEPENDENT = 20, 200


class Groups:
    """Builds these terms. A tag's density waits until `finish`, when all its terms are known."""

    def __init__(self, distributions: Mapping[str, Effect], tags: Tags) -> None:
        self._distributions, self._tags = distributions, tags
        self._sources: dict[str | None, Block] = {}
        self._tagged: dict[str, list[Block]] = {}
        # By component: its effects, each row's level, and the link that turns them into u.
        self.effects_of: dict[str, list[tuple[Expression, np.ndarray, Link]]] = {}

    def place(self, lines: Lines, term: RandomTerm, owner: str, table: Table, role: Role) -> Placed:
        if term.distribution == SHARED:
            return place_shared(lines, term, self._sources.get(term.tag), owner, table, role)
        if term.distribution not in self._distributions:
            names = [*self._distributions, SHARED]
            raise unknown_name("effect distribution", term.distribution, names)
        distribution = normal if term.pattern else self._distributions[term.distribution]
        codes, keys = self._tags.groups(term, table)
        if len(levels := joined(keys)) < 2:
            raise ValueError(
                f"The factor {levels.name!r} of {term.text} has one level, so its variance cannot "
                "be told from the intercept. Remove the term."
            )
        name = lines.effect_name(owner, str(levels.name))
        try:
            is_wide = term.pattern == "rr" or not term.correlated
            widest = _MOST_INDEPENDENT if is_wide else MOST_CORRELATED
            whole = design(term.columns, table, widest)
            columns = whole.without_aliases(name, lines.warn)
        except OverAllowance:
            raise
        except OverLimit:
            raise OverLimit(
                f"{term.text} has more than {widest} effects for each level, or too many for its "
                "rows. For a factor a within g, write (1 | g) + (1 | g:a)."
            ) from None
        width = len(columns.labels)
        tag = None if term.tag in self._tags.shared else term.tag
        is_joint = bool(tag) or (width > 1 and term.correlated)
        if not width or (is_joint and distribution is not normal):
            raise ValueError(
                f"The random term {term.text} needs a column, and only normal effects can be "
                "correlated. Write || for independent ones."
            )
        if term.pattern == "rr":
            return place_factors(lines, term, name, columns, (codes, keys), role)
        product = partial(
            pd.MultiIndex.from_product, [levels, columns.labels], names=[levels.name, "term"]
        )
        effects = Unknown(name, len(levels) * width, role, labels=levels if width == 1 else product)
        block = Block(term, effects, columns, table, codes, keys, levels, owner, distribution)
        for j in range(width):
            place, own = len(lines.terms), self._parameters(lines, block, j, distribution, owner)
            block.parameters.append(own)
            self.effects_of.setdefault(owner, []).append(
                (block.column(j), codes, distribution.link)
            )
            if not is_joint:
                is_plain = distribution is normal and own[0].link is LOG
                density = density_term(EffectTerm, distribution, [block.column(j)], own)
                density.shared = _shared([(block, j)], own) if is_plain else None
                lines.terms.insert(
                    place, density.described(f"{distribution.name} for {name!r}", levels)
                )
        if term.tag:
            self._sources[term.tag] = block
        if tag:
            self._tagged.setdefault(tag, []).append(block)
        elif is_joint:
            is_serial = term.pattern == "toep" and width > 2
            places = (
                _places(lines, term, whole, table)[whole.labels.isin(columns.labels)]
                if is_serial
                else ()
            )
            _correlate(lines, name, [block], list(columns.labels), tuple(places))
        expression = block.in_rows(codes, None if columns.is_constant else columns.matrix)
        return Placed(expression, Part([*columns.variables, *term.factors], block.at, block))

    @staticmethod
    def _parameters(
        lines: Lines, block: Block, j: int, distribution: Effect, owner: str
    ) -> list[Line]:
        effects, label, built = block.effects, block.columns.labels[j], []
        for position, (name, parameter) in enumerate(distribution.parameters.items()):
            link, name = as_link(parameter.link), name if position else "var"
            shown = name if position and not j else f"{name}({label})"
            guess = [float(link.from_eta(0.0)), 1.0][not np.isfinite(link.from_eta(0.0))]
            component = f"{name}({effects.name}{f', {label}' * bool(j)})"
            if parameter.size:
                built.append(lines.vector(component, block.table, replace(parameter, mean=False)))
                built[-1].coefficients.describes_b = effects.role is Role.B
                continue
            table = lines.by_level(component, block.table, block.codes, block.levels)
            built.append(lines.line(component, table, link, Role.TAU, [guess], effects.name, shown))
            built[-1].coefficients.describes_b = effects.role is Role.B
        if built:
            elements, size = block.elements(j), block.mean_square(j)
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


def _shared(
    columns: list[tuple[Block, int]], lines: list[Line], *partials: Unknown
) -> SharedCovariance | None:
    """None if any line of the covariance is more than a constant."""
    if not all(line.is_constant for line in lines):
        return None
    return SharedCovariance(
        tuple((block.effects, block.elements(j)) for block, j in columns),
        (*(line.coefficients for line in lines), *partials),
        tuple(block.mean_square(j) ** 0.5 for block, j in columns),
    )


def correlations(
    lines: Lines, name: str, labels: list[str], table: Table, pattern: Pattern, n_rows: int
) -> tuple[Unknown, list[Expression], Line | None]:
    """The component `cor(name)` and each of its coefficients, with the line that two effects have
    in the rows of `table`. `n_rows` is that of their density."""
    spend(pattern.k**4 * (200 + n_rows / 10), f"the correlations of {name!r}")
    component, entries = f"cor({name})", pattern.entries(labels)
    if pattern.k == 2 or pattern.name == "cs":
        is_pair = pattern.k == 2
        rows = table if is_pair else lines.one_row(component, name, table, "its pattern")
        shown = f"cor({next(iter(entries))})" if is_pair else "cor"
        line = lines.line(component, rows, link := pattern.link, Role.TAU, [0.0], name, shown)
        own = require_link(line, link, "a correlation")
        return line.coefficients, [own], line if is_pair else None
    unknown = Unknown(component, len(entries), Role.TAU, labels=pd.Index(list(entries)))
    for pair, (i, j) in entries.items():
        entry = partial(pattern.entry, i, j)
        lines.derived.append(Derived(name, f"cor({pair})", component, entry, pattern.link))
    return unknown, [unknown[position] for position in range(len(entries))], None


def _places(lines: Lines, term: RandomTerm, columns: Design, table: Table) -> np.ndarray:
    """Of a Toeplitz pattern's columns in time. Those of a factor follow the order of its levels."""
    width, codings = len(columns.labels), columns.layout.codings if columns.layout else {}
    for coding in codings.values():
        if coding.levels is None:
            continue
        column = declared(table, table.series(coding.variable).rename(coding.variable.code))
        order = Order.of(column, either_way=True)
        if len(codings) == 1 and len(coding.levels) == width and "Intercept" not in columns.labels:
            lines.notes.append(order.describe(term.text))
            return order.places_of(pd.Series(coding.levels, name=column.name))
        if (np.diff(positions(coding.levels, order.levels)) < 0).any():
            raise ValueError(
                f"The columns of {term.text} are not in the order of {column.name!r}. Write it "
                "like toep(0 + visit | id), or list the levels in factor(visit, levels=[...])."
            )
    return np.arange(float(width))


def _correlate(
    lines: Lines, name: str, blocks: list[Block], labels: list[str], places: tuple[float, ...] = ()
) -> None:
    first, k = blocks[0], len(labels)
    if k > 2 * MOST_CORRELATED:
        raise OverLimit(
            f"The tag {name!r} correlates {k} effects, where the limit is {2 * MOST_CORRELATED}."
        )
    table = first.table
    if k == 2:
        table = lines.by_level(f"cor({name})", table, first.codes, first.levels)
    pattern = Pattern.of(first.term.pattern, k, places)
    unknown, partials, line = correlations(lines, name, labels, table, pattern, len(first.levels))
    unknown.describes_b = any(block.effects.role is Role.B for block in blocks)
    effects = [block.column(j) for block in blocks for j in range(len(block.variances))]
    for block in blocks:
        block.joint = Joint(blocks, unknown, line, pattern)
    variances = [require_link(e, LOG, "correlated effects") for b in blocks for e in b.variances]
    term = correlated_term(pattern, effects, variances, partials)
    if pattern.name == "us":  # only then is every factor L a valid covariance
        columns = [(block, j) for block in blocks for j in range(len(block.variances))]
        own = [each for block in blocks for each in block.variances]
        term.shared = _shared(columns, [*own, line]) if line else _shared(columns, own, unknown)
    lines.terms.append(term.described(f"normal for {name!r}", first.levels))
