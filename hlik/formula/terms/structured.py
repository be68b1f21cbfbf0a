"""A structure's call in an equation, read and built."""

from dataclasses import replace
from functools import partial

import jax
import numpy as np

from hlik.formula.columns.design import Design, most_columns
from hlik.formula.columns.table import Table
from hlik.formula.syntax.equations import StructureCall
from hlik.formula.terms.calls import columns_of, declared, option_of, require_arguments
from hlik.formula.terms.lines import Line, Lines, Placed, letters, require_link
from hlik.formula.terms.new_rows import Part
from hlik.formula.terms.structure_tags import StructureTag
from hlik.structures import volatility
from hlik.structures.site import Request, Share, Site, Structure
from hlik.terms.description import NewRows, PerRow, Predictor, Values
from hlik.terms.expression import Expression
from hlik.terms.term import Term
from hlik.terms.unknown import Role, Unknown


def place_structure(
    lines: Lines,
    structure: Structure,
    call: StructureCall,
    tag: StructureTag | None,
    owner: str,
    table: Table,
    role: Role,
) -> Placed:
    built: dict[str, Line] = {}

    def line_of(site: Site, request: Request, effect: str) -> Line:
        label = request.part and request.part.label
        component = f"{request.name}({effect}{f', {label}' * bool(label)})"
        # Under a tag, a variance that differed between levels would not be separable.
        may_vary = not tag and letters(component) in lines.equations
        if may_vary and request.codes is not None and request.levels is not None:
            rows = lines.by_level(component, table, request.codes, request.levels)
        else:
            rows = lines.one_row(component, effect, table, call.text)
        line = lines.line(
            component, rows, request.link, Role.TAU, [request.start], effect, request.key
        )
        line.coefficients.describes_b = role is Role.B and site._unknown is not None
        if request.is_variance:
            part = request.part or Share("", slice(None), slice(None))
            effects = site._effects
            lines.start_as_variance(
                line, owner, effects, part.elements, request.start, 1.0, part.rows
            )
        if request.held is not None:
            lines.hold[component] = line.coefficients.shown(line.coefficients_for(request.held))
        require_link(line, request.link, call.text)
        return line

    def parameter(site: Site, request: Request) -> Expression:
        if not tag or request.is_variance:
            built[request.key] = line_of(site, request, site.name)
        else:
            shared = tag.shape.get(request.name) or line_of(site, request, tag.name)
            built[request.key] = tag.shape[request.name] = shared
        return built[request.key].expression

    name, room = lines.effect_name(owner, call.label), most_columns(len(table))
    known, whole = (tag or table).known_levels, tag.declared if tag else partial(declared, table)
    site = Site(name, role, parameter, known, whole, room, tag.found if tag else None)
    variables = [table.variable(code) for code in call.codes]
    columns = partial(columns_of, call, variables)
    given, by = columns(table)
    if tag:
        value = tag.build(structure, site, call, [*given, *by.values()])
    else:
        options = {name: option_of(call, code, table) for name, code in call.options}
        require_arguments(structure, call, given, by | options)
        place = len(lines.terms)
        value = structure.build(site, *given, **by, **options)
        lines.terms[place:place] = site._terms
    lines.notes += site._notes
    names = [name for each in variables for name in each.names]
    along = (site.name, given, by.get("by")) if site._has_picture else None
    if isinstance(value, volatility.Recursion):
        value = replace(value, variables=names, times=lambda new: columns(new)[0][0])
        return Placed(value, None, None, along)
    if not isinstance(value, Expression) or value.size != len(table):
        raise TypeError(
            f"The structure {call.name!r} must return an expression with one row for each of the "
            f"{len(table):,} rows of data, such as effects[codes], not {value!r}."
        )

    def at(new: Table, values: Values) -> tuple[Expression, PerRow]:
        if new is table:
            return value, 0.0
        if site._predict is None:
            raise ValueError(f"To predict new rows, {call.name!r} must call site.predict_with.")
        natural = {k: e.link.from_eta(e.expression.evaluate(values)) for k, e in built.items()}
        natural = {k: each if k == "var" else each.item() for k, each in natural.items()}
        given, by = columns(new)
        return site._predict(natural, *given, **by)

    if (required := site._fixed) is None:
        return Placed(value, Part(names, at), None, along)
    frame = required(*given, **by if site._is_smooth else {})

    def fixed_at(new: Table) -> np.ndarray:
        if new.is_grid and not site._is_smooth:
            return np.tile(frame.to_numpy(dtype=float).mean(axis=0), (len(new), 1))
        given, by = columns(new)
        return required(*given, **by if site._is_smooth else {}).to_numpy(dtype=float)

    terms = tuple(str(label).partition("[")[0] for label in frame.columns)
    fixed = Design(frame.to_numpy(dtype=float), frame.columns, terms, names, fixed_at)
    return Placed(value, Part(names, at, is_smooth=site._is_smooth), fixed, along)


def _slopes(expression: Expression, unknown: Unknown) -> np.ndarray:
    if unknown not in expression.maps:
        return np.zeros((expression.size, unknown.size))
    return expression.maps[unknown] @ np.eye(unknown.size)


def recursive_predictor(
    rest: Predictor, by_row: Term, recursion: volatility.Recursion, table: Table
) -> Predictor:
    """phi under a recursion, linearised in the parameters. New times are forecasts."""
    law, inputs = by_row.law, by_row.expressions | {"coefficients": recursion.coefficients}
    assert law is not None and rest.at is not None
    linear_at, linearised = rest.at, volatility.linearised(law, recursion.link, recursion.links)

    def at(data: object, values: Values, with_effects: bool) -> NewRows:
        new, places = linear_at(data, values, with_effects), recursion.places
        if data is not None:
            times, _, kept = table.new_rows(data, recursion.variables)
            shared, own, other = np.intersect1d(new.kept, kept, return_indices=True)
            new = NewRows(new.expression[own], new.variance[own], new.index, shared)
            places = recursion.clock.steps(recursion.times(times))[other].astype(int)
        if (places < 0).any():
            raise ValueError("A volatility recursion cannot predict before its first time.")
        length = max(recursion.places.max(), places.max(initial=0)) + 1
        rows, nearest = volatility.steps_to_rows(recursion.places, length)

        every = inputs | {"new": new.expression}
        unknowns = list({u: 0 for e in every.values() for u in e.maps if not u.is_random})
        z = {name: each.evaluate(values) for name, each in every.items()}
        moves = [{name: _slopes(each, u) for name, each in every.items()} for u in unknowns]
        with jax.enable_x64(True):
            value, slopes = linearised(z, moves, by_row.data, (places, rows, nearest))
        expression = Expression.constant(np.asarray(value))
        for unknown, own in zip(unknowns, slopes, strict=True):
            expression = expression + np.asarray(own) @ (unknown - values[unknown.name])
        return replace(new, expression=expression)

    def averaged(data: object, values: Values, _: object) -> tuple[NewRows, np.ndarray]:
        if any(unknown.is_random for unknown in rest.expression.maps):
            raise ValueError("A volatility recursion cannot be averaged over effects on its line.")
        rows = at(data, values, False)
        return rows, rest.link.from_eta(rows.expression.evaluate(values))

    return replace(rest, at=at, is_linear=False, averaged=averaged, sampled=None, grid=None)
