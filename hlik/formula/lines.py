"""The predictors of a model, each built from its equation when some density asks for it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hlik.errors import unknown_name
from hlik.families.density import Density, Effect
from hlik.families.links import Link, as_link
from hlik.formula.design import Design, code_variables, design, formula_variables, numbers
from hlik.formula.syntax import Equation, RandomTerm
from hlik.formula.table import Table
from hlik.terms.expression import Expression
from hlik.terms.law import KnownPhi, Law, row_function
from hlik.terms.model import Predictor
from hlik.terms.term import EffectTerm, Term
from hlik.terms.unknown import Role, Unknown

LOG = as_link("log")
# Effects on a log-dispersion start with this variance: a factor of about 1.6 between groups.
_FIRST_STAGE_2_VARIANCE = 0.25


def letters(name: str) -> str:
    return "".join(name.replace("`", "").split())


def variables(equation: Equation, columns: pd.Index) -> list[str]:
    """The names that an equation's right-hand side reads."""
    names = formula_variables(equation.fixed, columns)
    for code in equation.offsets:
        names += code_variables(code, columns)
    for term in equation.random:
        names += [*formula_variables(term.columns, columns), *term.factors]
    return names


@dataclass(frozen=True)
class Line:
    """A built predictor. `link` is the one that its expression is on."""

    expression: Expression
    link: Link
    coefficients: Unknown
    coefficients_for: Callable[[float], np.ndarray]  # those that give about this natural value


class Lines:
    """Collects the terms and predictors of a model as its equations are used."""

    def __init__(
        self,
        equations: Mapping[str, Equation],
        links: Mapping[str, Any],
        distributions: Mapping[str, Effect],
    ) -> None:
        self.equations = {letters(name): each for name, each in equations.items()}
        self.links = {letters(name): as_link(link) for name, link in links.items()}
        self.distributions = distributions
        self.terms: list[Term] = []
        self.predictors: dict[str, Predictor] = {}
        self._effects: set[str] = set()
        # For each component, its effects by row, with the links that turn them into u.
        self.effects_of: dict[str, list[tuple[Expression, Link]]] = {}

    def require_all_used(self) -> None:
        built = {letters(name) for name in self.predictors}
        for key in [*self.equations, *self.links]:
            if key not in built:
                kind = "left-hand side" if key in self.equations else "component in `link`:"
                name = self.equations[key].left if key in self.equations else key
                raise unknown_name(kind, name, self.predictors)

    def needs(self, component: str, table: Table) -> list[str]:
        """The columns that this component's line reads, and the lines of its own effects."""
        lines = [each for key, each in self.equations.items() if letters(component) in key]
        return [name for line in lines for name in variables(line, table.columns.columns)]

    def line(
        self,
        component: str,
        table: Table,
        default_link: Link,
        role: Role,
        guesses: list[float],
        effect: str | None = None,
        parameter: str | None = None,
    ) -> Line:
        equation = self.equations.get(letters(component), Equation(component, component))
        link = self.links.get(letters(component), default_link)
        fixed = design(equation.fixed, table).without_aliases(component)
        offset = sum((numbers(code, table) for code in equation.offsets), np.zeros(len(table)))
        unknown = Unknown(component, len(fixed.labels), role, labels=fixed.labels)

        is_positive = role is Role.TAU and default_link is LOG
        if (
            is_positive
            and link is not LOG
            and fixed.is_constant
            and not (equation.offsets or equation.random)
        ):
            # A lone constant is the same on any link, and its log can reach a boundary at 0.
            unknown.shown_through, link = link, LOG

        def coefficients_for(value: float) -> np.ndarray:
            if is_positive and link is not LOG:
                unknown.unit = abs(link.to_eta(value * 1.001) - link.to_eta(value)) / 0.001
            return fixed.constant_coefficients(link.to_eta(value) - offset.mean())

        valid = [each for each in guesses if np.isfinite(link.to_eta(each))] or [link.from_eta(0.5)]
        unknown.guess, *unknown.other_guesses = [coefficients_for(v) for v in valid[::-1]][::-1]
        expression: Expression = unknown if fixed.is_constant else fixed.matrix @ unknown
        expression = expression + offset if equation.offsets else expression
        self.predictors[component] = Predictor(expression, link, table.labels)  # keeps its place
        for term in equation.random:
            expression = expression + self._random(term, unknown, table)
        self.predictors[component] = Predictor(expression, link, table.labels, effect, parameter)
        return Line(expression, link, unknown, coefficients_for)

    def _effect_name(self, component: str, group: str) -> str:
        name, count = f"{component}|{group}", 1
        while name in self._effects:
            count += 1
            name = f"{component}|{group}#{count}"
        self._effects.add(name)
        return name

    def _random(self, term: RandomTerm, parent: Unknown, table: Table) -> Expression:
        if term.distribution not in self.distributions:
            raise unknown_name("effect distribution", term.distribution, self.distributions)
        codes, levels = table.groups(term.factors)
        if len(levels) < 2:
            raise ValueError(
                f"The factor {levels.name!r} of {term.text} has one level, so its variance cannot "
                "be told from the intercept. Remove the term."
            )
        columns = design(term.columns, table)
        if len(columns.labels) != 1 or term.tag:
            raise ValueError(
                f"The random term {term.text} must have one column and no tag. Write each as a "
                "term of its own, as in (1 | g) + (0 + x | g)."
            )
        name = self._effect_name(parent.name, str(levels.name))
        role = Role.V if parent.role is Role.BETA else Role.B
        effects = Unknown(name, len(levels), role, labels=levels)
        by_level = table.by_level(codes, levels, self.needs(f"({name})", table))
        self._independent(self.distributions[term.distribution], effects, columns, parent, by_level)
        link = self.distributions[term.distribution].link
        self.effects_of.setdefault(parent.name, []).append((effects[codes], link))
        return effects[codes] if columns.is_constant else effects[codes] * columns.matrix[:, 0]

    def _independent(
        self, distribution: Effect, effects: Unknown, column: Design, parent: Unknown, table: Table
    ) -> None:
        place, lines = len(self.terms), []
        for position, (name, parameter) in enumerate(distribution.parameters.items()):
            link = as_link(parameter.link)
            name, shown = (name, name) if position else ("var", f"var({column.labels[0]})")
            guess = [float(link.from_eta(0.0)), 1.0][not np.isfinite(link.from_eta(0.0))]
            component = f"{name}({effects.name})"
            lines.append(self.line(component, table, link, Role.TAU, [guess], effects.name, shown))
        if lines:
            size = float(np.mean(column.matrix**2))

            def suggest(first: Any) -> np.ndarray:
                stage_2 = _FIRST_STAGE_2_VARIANCE * (parent.unit or 1) ** 2 / size
                spread = first.spread(effects) if effects.role is Role.V else stage_2
                return lines[0].coefficients_for(spread)

            lines[0].coefficients.suggest = suggest
        term = density_term(EffectTerm, distribution, [effects], lines)
        name = f"{distribution.name} for {effects.name!r}"
        self.terms.insert(place, term.described(name, table.labels))


def density_term(
    kind: type[Term],
    density: Density,
    variates: list[Any],
    lines: list[Line],
    known_phi: KnownPhi | None = None,
    **more: Any,
) -> Term:
    """The term in which a density's parameters follow these lines."""
    law = Law(density, tuple(line.link for line in lines), known_phi)
    inputs = dict(zip(density.variates, variates, strict=True))
    inputs |= dict(zip(law.predictors, (line.expression for line in lines), strict=True))
    term = kind(row_function(law), **inputs, **more)
    term.law = law
    return term
