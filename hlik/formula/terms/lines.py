"""The predictors of a model, each built from its equation when some density asks for it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hlik.errors import unknown_name
from hlik.families.density import Density, Parameter
from hlik.families.links import Link, as_link
from hlik.formula.columns.design import Design, Offset, design, formula_names
from hlik.formula.columns.evaluator import names_in
from hlik.formula.columns.table import Table
from hlik.formula.syntax.equations import PATTERNS, Equation
from hlik.formula.terms.grid import Grid
from hlik.formula.terms.new_rows import Part, Reader
from hlik.limits import spend
from hlik.structures.volatility import Recursion
from hlik.terms.description import Curve, Derived, Predictor
from hlik.terms.expression import Expression
from hlik.terms.law import KnownPhi, Law, row_function
from hlik.terms.term import Term
from hlik.terms.unknown import Role, Unknown
from hlik.terms.whole import Whole, whole

LOG = as_link("log")
# Effects on a log-dispersion start with this variance: a factor of about 1.6 between groups.
_FIRST_STAGE_2_VARIANCE = 0.25
_LARGE_SHAPE = 20.0  # a positive shape has its simpler model at 1 or, as df does, towards infinity
_BESIDE_ZERO = 0.01  # for a shape that is divided by, as that of an extreme-value law is
_COST_OF_A_LINE, _COST_OF_A_ROW = 100_000, 5  # against a saved file's allowance


def letters(name: str) -> str:
    return "".join(name.replace("`", "").split())


def variables(equation: Equation, columns: pd.Index) -> list[str]:
    """The names that an equation's right-hand side reads."""
    names = formula_names(equation.fixed, columns)
    for code in [*equation.offsets, *(c for call in equation.structures for c in call.codes)]:
        names += names_in(code, columns)
    if call := equation.residual:
        names += formula_names(f"1 + {call.columns[0]}", columns) if call.name in PATTERNS else []
        names += [
            e for code in call.codes[call.name in PATTERNS :] for e in names_in(code, columns)
        ]
    for term in equation.random:
        names += [*formula_names(term.columns, columns), *term.factors]
    return [*names, *equation.strata]


Products = tuple[tuple[Expression, Expression], ...]  # loadings, and the effects that they multiply


@dataclass(frozen=True)
class Line:
    """A built predictor. `link` is the one that its expression is on."""

    expression: Expression
    link: Link
    coefficients: Unknown
    coefficients_for: Callable[[float], np.ndarray]  # those that give about this natural value
    reader: Reader
    recursion: Recursion | None = None
    products: Products = ()
    is_vector: bool = False  # then its rows are the elements of a parameter that has no equation

    @property
    def is_constant(self) -> bool:
        return self.expression is self.coefficients and not (self.products or self.recursion)


@dataclass(frozen=True)
class Placed:
    """A random term or a structure on a line. `fixed` is what it needs in the fixed part."""

    value: Expression | Recursion | Products
    part: Part | None
    fixed: Design | None = None
    along: tuple[str, list[pd.Series], pd.Series | None] | None = None  # name, columns, series


# Builds a line's random terms and structures, from its equation, component, table and stage.
Placer = Callable[["Lines", Equation, str, Table, Role], list[Placed]]


class Lines:
    """Collects the terms and predictors of a model as its equations are used."""

    def __init__(
        self,
        equations: Mapping[str, Equation],
        links: Mapping[str, str | Link],
        place: Placer,
        warn: Callable[[str], None],
    ) -> None:
        self.equations = {letters(name): each for name, each in equations.items()}
        self.links = {letters(name): as_link(link) for name, link in links.items()}
        self.terms: list[Term] = []
        self.predictors: dict[str, Predictor] = {}
        self.vectors: dict[str, Link] = {}
        self.derived: list[Derived] = []
        self.curves: dict[str, Curve] = {}
        self.notes: list[str] = []
        self.hold: dict[str, Any] = {}
        self._place, self.warn = place, warn
        self._coefficients: dict[str, Unknown] = {}
        self._effects: set[str] = set()

    def require_all_used(self) -> None:
        built = {letters(name) for name in [*self.predictors, *self.vectors]}
        for key in [*self.equations, *self.links]:
            if key not in built:
                kind = "left-hand side" if key in self.equations else "component in `link`:"
                name = self.equations[key].left if key in self.equations else key
                raise unknown_name(kind, name, self.predictors)

    def by_level(self, component: str, table: Table, codes: np.ndarray, levels: pd.Index) -> Table:
        """The columns that this component's line reads, and the lines of its own effects."""
        lines = [each for key, each in self.equations.items() if letters(component) in key]
        needed = [name for line in lines for name in variables(line, table.columns.columns)]
        return table.by_level(component, codes, levels, needed)

    def one_row(self, component: str, effect: str, table: Table, owner: str) -> Table:
        """The table of a component that has one value for all its effects."""
        if letters(component) in self.equations:
            raise ValueError(f"{component!r} is one number in {owner}, so it has no line.")
        return Table(pd.DataFrame(index=range(1)), pd.Index([effect]), table.scope)

    def effect_name(self, component: str, group: str) -> str:
        name, count = f"{component}|{group}", 1
        while name in self._effects:
            count += 1
            name = f"{component}|{group}#{count}"
        self._effects.add(name)
        return name

    def line(
        self,
        component: str,
        table: Table,
        default_link: Link,
        role: Role,
        guesses: list[float],
        effect: str | None = None,
        parameter: str | None = None,
        has_baseline: bool = False,
        has_level: bool = True,
    ) -> Line:
        """has_level: whether it has an intercept, which a baseline or thresholds would absorb."""
        equation = self.equations.get(letters(component), Equation(component, component))
        self.predictors[component] = Predictor(Expression.constant(0), LOG, table.labels)  # a place
        spend(_COST_OF_A_LINE + _COST_OF_A_ROW * len(table), f"the line for {component!r}")
        written = design(equation.fixed, table, may_be_sparse=role is Role.BETA)
        fixed = written.without_aliases(component, self.warn)
        placed = self._place(
            self, equation, component, table, Role.V if role is Role.BETA else Role.B
        )
        for each in placed:
            fixed = fixed if each.fixed is None else fixed.completed_by(each.fixed)
        if equation.strata and not has_baseline:
            raise ValueError(
                f"strata() belongs on the hazard's line of family='cox', not in {equation.text!r}."
            )
        fixed = fixed if has_level else fixed.without_level()
        offset = Offset(equation.offsets, table)
        unknown = Unknown(component, len(fixed.labels), role, labels=fixed.labels)
        self._coefficients[component] = unknown
        link, recursion = self._link(component, default_link, placed)

        is_positive = role is Role.TAU and default_link is LOG
        if (
            is_positive
            and link is not LOG
            and fixed.is_constant
            and not (equation.offsets or placed)
        ):
            # A lone constant is the same on any link, and its log can reach a boundary at 0.
            unknown.shown_through, link = link, LOG

        def coefficients_for(value: float) -> np.ndarray:
            value = recursion.rest_for(value) if recursion else value
            if is_positive and link is not LOG:
                unknown.unit = abs(link.to_eta(value * 1.001) - link.to_eta(value)) / 0.001
            return fixed.constant_coefficients(link.to_eta(value) - offset.values.mean())

        valid = [each for each in guesses if np.isfinite(link.to_eta(each))] or [link.from_eta(0.5)]
        unknown.guess, *unknown.other_guesses = [coefficients_for(v) for v in valid[::-1]][::-1]
        expression: Expression = unknown if fixed.is_constant else fixed.matrix @ unknown
        expression = expression + offset.values if equation.offsets else expression
        for each in placed:
            expression = (
                expression + each.value if isinstance(each.value, Expression) else expression
            )
        own = Part(
            fixed.variables + offset.variables,
            lambda new, _: (fixed.at(new) @ unknown + offset.at(new), 0.0),
        )
        reader = Reader(table, link, own, [each.part for each in placed if each.part])
        products = tuple(pair for e in placed if isinstance(e.value, tuple) for pair in e.value)
        has_a_null = role is Role.BETA or default_link.name in ("identity", "atanh")
        self.predictors[component] = Predictor(
            expression,
            link,
            table.labels,
            effect,
            parameter,
            reader.at,
            not products,
            averaged=reader.averaged,
            sampled=reader.sampled,
            terms=fixed.terms,
            levels=np.False_ if has_a_null else fixed.levels,
            aliases=fixed.aliases,
            columns=table.columns,
            grid=Grid(reader, written.layout, written.variables + offset.variables),
        )
        for each in placed:
            if each.along is not None:
                curve = partial(_curve, each, fixed, unknown, offset)
                is_linear = isinstance(each.value, Expression)
                name, columns, series = each.along
                self.curves[name] = Curve(component, columns, series, curve if is_linear else None)
        return Line(expression, link, unknown, coefficients_for, reader, recursion, products)

    def vector(
        self,
        component: str,
        table: Table,
        parameter: Parameter,
        given: ArrayLike | None = None,
        labels: Sequence[str] | None = None,
    ) -> Line:
        """Without `given` values, a vector parameter starts level or in order, as thresholds do."""
        if (key := letters(component)) in self.equations:
            raise ValueError(
                f"{component!r} is a vector that all rows share, so it has no line such as "
                f"{self.equations[key].text!r}."
            )
        link, size = self.links.get(key, as_link(parameter.link)), parameter.size or 0
        role = Role.BETA if parameter.mean else Role.TAU
        unknown = Unknown(component, size, role, labels=labels and pd.Index(labels))
        level, rising = float(not np.isfinite(link.from_eta(0.0))), np.linspace(-1, 1, size)
        if given is None:
            unknown.guess = np.full(size, level)
            unknown.other_guesses = [level + rising * each for each in (0.9, -0.9)]
        else:
            unknown.guess = unknown.filled(link.to_eta(np.asarray(given, dtype=float)), "start")
        self.vectors[component] = link
        reader = Reader(table, link, Part([], lambda *_: (unknown, 0.0)), [])
        return Line(unknown, link, unknown, link.to_eta, reader, is_vector=True)

    def _link(
        self, component: str, default: Link, placed: list[Placed]
    ) -> tuple[Link, Recursion | None]:
        recursions = [each.value for each in placed if isinstance(each.value, Recursion)]
        link = self.links.get(letters(component), recursions[0].link if recursions else default)
        if recursions and (
            component.rpartition(".")[2] != "phi"
            or len(recursions) > 1
            or link is not recursions[0].link
        ):
            raise ValueError(
                "One of arch, garch and egarch may stand on the line for `phi`, with its own link "
                f"({recursions[0].link.name}). The line for {component!r} does not."
            )
        return link, recursions[0] if recursions else None

    def start_as_variance(
        self,
        line: Line,
        owner: str,
        effects: Unknown,
        elements: slice,
        scale: float,
        size: float,
        reported: slice | None = None,
    ) -> None:
        """Start from the spread of these effects, whose column has the mean square `size`.

        reported: where they stand among those reported, if that differs.
        """

        def suggest(first: Any) -> np.ndarray:
            stage_2 = _FIRST_STAGE_2_VARIANCE * (self._coefficients[owner].unit or 1) ** 2 / size
            variance = first.spread(effects, elements) if effects.role is Role.V else stage_2
            return line.coefficients_for(scale * variance)

        line.coefficients.suggest = suggest
        name = line.coefficients.name
        self.predictors[name] = replace(
            self.predictors[name], variance_of=(effects, reported or elements)
        )


def _curve(placed: Placed, fixed: Design, coefficients: Unknown, offset: Offset) -> Expression:
    """With the fixed columns that the structure would have brought, under whatever names."""
    own = np.zeros(len(fixed.labels), dtype=bool)
    if placed.fixed is not None:
        along = fixed.matrix.T @ np.linalg.qr(placed.fixed.matrix)[0]
        own = (along**2).sum(axis=1) > (1 - 1e-10) * (fixed.matrix**2).sum(axis=0)
    level = np.where(own, 0, fixed.matrix.mean(axis=0))[None] @ coefficients
    return (fixed.matrix * own) @ coefficients + level + offset.values.mean() + placed.value


def require_link(line: Line, link: Link, owner: str) -> Expression:
    if line.products:
        raise ValueError(
            f"{line.coefficients.name!r} belongs to {owner}, and takes no shared term."
        )
    if line.link is not link:
        raise ValueError(
            f"{line.coefficients.name!r} belongs to {owner}, which needs the {link.name} link."
        )
    return line.expression


def density_term(
    kind: type[Term],
    density: Density,
    variates: Sequence[np.ndarray | Expression],
    lines: list[Line],
    known_phi: KnownPhi | None = None,
    /,
    **more: np.ndarray | Expression,
) -> Term:
    """The term in which a density's parameters follow these lines."""
    counts = tuple(len(line.products) for line in lines)
    law = Law(density, tuple(line.link for line in lines), known_phi, counts * any(counts))
    inputs: dict[str, np.ndarray | Expression | Whole] = dict(
        zip(density.variates, variates, strict=True)
    )
    for name, line in zip(law.predictors, lines, strict=True):
        inputs[name] = whole(line.expression) if line.is_vector else line.expression
    for position, line in enumerate(lines):
        for names, pair in zip(law.factors(position), line.products, strict=True):
            inputs |= dict(zip(names, pair, strict=True))
    term = kind(row_function(law), **inputs, **more)
    term.law = law
    for line in (lines[position] for position in law.shapes):
        own = line.coefficients
        own.is_shape = True
        # A lone guess away from 0 is the start that the density defines.
        own.starts_held = bool(own.other_guesses) or np.allclose(own.guess, 0)
        if own.other_guesses and line.link is LOG:
            own.other_guesses = [line.coefficients_for(_LARGE_SHAPE)]
        elif own.other_guesses and line.link.name == "identity":
            own.other_guesses.insert(0, line.coefficients_for(_BESIDE_ZERO))
    return term
