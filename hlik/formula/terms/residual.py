"""`residual(...)`: a structure in the place of a normal response's independent errors."""

from dataclasses import replace

import numpy as np
import pandas as pd

from hlik.errors import OverLimit, unknown_name
from hlik.families import gaussian
from hlik.families.links import as_link
from hlik.formula.columns.algebra import Symbol, terms_of
from hlik.formula.columns.arithmetic import is_number
from hlik.formula.columns.table import Table
from hlik.formula.reading import Reading
from hlik.formula.syntax.equations import Equation, StructureCall
from hlik.formula.terms.calls import columns_of, declared, option_of
from hlik.formula.terms.grouped import MOST_CORRELATED, correlations
from hlik.formula.terms.lines import Lines, letters, require_link
from hlik.labels import plain, positions
from hlik.structures.errors import Correlation, History, in_blocks, serial
from hlik.structures.order import Order
from hlik.structures.patterns import Pattern
from hlik.structures.series import Times
from hlik.terms.unknown import Role

_SERIAL, _PATTERNS = ("ar1", "ou"), ("us", "cs", "toep", "diag")


def _require_suitable(call: StructureCall, reading: Reading) -> None:
    if reading.family.function is not gaussian.function:
        raise ValueError(
            f"{call.text} replaces the errors of family='gaussian', and {reading.family.name!r} "
            "has none. Write the structure without residual(), as an effect."
        )
    if call.name not in _SERIAL + _PATTERNS:
        error = unknown_name("structure of errors", call.name, _SERIAL + _PATTERNS)
        raise ValueError(f"{error} Any other is a term of its own, beside independent errors.")
    if "frequency_weights" in reading.weights or reading.reduced.known_phi:
        raise ValueError(f"{call.text} takes no `frequency_weights` and no `known_phi`.")
    for name in dict(call.options).keys() - {*["step"] * (call.name in _SERIAL)}:
        raise ValueError(f"{call.text} has no option {name!r}.")
    if len(call.columns) > 1 or (call.name in _PATTERNS and not call.by):
        example = "t" if call.name in _SERIAL else "0 + visit"
        raise ValueError(f"Write {call.text} like residual({call.name}({example} | id)).")


def _require_distinct(call: StructureCall, codes: np.ndarray, table: Table) -> None:
    for row in np.flatnonzero(pd.Series(codes).duplicated())[:1]:
        raise ValueError(
            f"In {call.text}, rows {table.row(int((codes == codes[row]).argmax()))} and "
            f"{table.row(row)} have the same time and group, so their errors would be equal. Write "
            "the structure without residual(), as an effect beside independent errors."
        )


def _serial(lines: Lines, call: StructureCall, name: str, table: Table) -> Correlation:
    [t], by = columns_of(call, [table.variable(code) for code in call.codes], table)
    step = next((option_of(call, code, table) for _, code in call.options), None)
    times = Times(declared(table, t), by.get("by"), step, alternates=call.name == "ar1")
    _require_distinct(call, times.codes, table)
    link, start = as_link("atanh" if times.is_signed else "logit"), times.first_rho(name, 0.4)
    rows = lines.one_row(component := f"rho({name})", name, table, call.text)
    line = lines.line(component, rows, link, Role.TAU, [start], name, "rho")
    lines.notes.append(times.describe(name))
    return serial(times, require_link(line, link, call.text), times.is_signed)


def _visit(call: StructureCall) -> Symbol:
    symbols = list(terms_of(f"1 + {call.columns[0]}").symbols.values())
    if len(symbols) != 1:
        raise ValueError(
            f"{call.text} needs one factor before the bar, as in {call.name}(0 + visit | id)."
        )
    return symbols[0]


def _add_variances(lines: Lines, phi: str, visit: Symbol, column: pd.Series) -> None:
    """Each level has its own variance, whatever else the line for phi holds."""
    code = f"`{visit.code}`" if visit.is_name else visit.code
    code = f"C({code})" if is_number(column) and visit.is_name else code
    equation = lines.equations.get(letters(phi), Equation(phi, phi, "0"))
    lines.equations[letters(phi)] = replace(equation, fixed=f"{equation.fixed} + {code}")


def correlation_of(lines: Lines, reading: Reading) -> Correlation | None:
    """Of the response's errors. It must be built before the line for phi."""
    if (call := reading.equations[0].residual) is None:
        return None
    _require_suitable(call, reading)
    table, name = reading.table, f"{reading.components[0]}|residual"
    if call.name in _SERIAL:
        return _serial(lines, call, name, table)
    visit = _visit(call)
    column = table.series(table.variable(visit.code, visit.is_name))
    places, levels = pd.factorize(column, sort=True)
    if (k := len(levels)) > MOST_CORRELATED:
        raise OverLimit(
            f"{call.text} has {k:,} levels, where the limit is {MOST_CORRELATED}. For a series, "
            "write residual(ar1(t | id))."
        )
    _add_variances(lines, reading.components[1], visit, column)
    if call.name == "diag":
        return None
    groups, names = pd.factorize(table.series(table.variable(call.codes[-1])), sort=True)
    _require_distinct(call, groups * k + places, table)
    if groups.max() + 1 == len(groups):
        raise ValueError(f"Every group of {call.text} has one row, so nothing is correlated.")
    pattern = Pattern.of(call.name, k)
    if pattern.name == "toep":
        order = Order.of(declared(table, column.rename(visit.code)))
        pattern = replace(pattern, places=tuple(order.places_of(pd.Series(levels))))
        lines.notes.append(order.describe(name))
    rows = lines.one_row(f"cor({name})", name, table, call.text)
    unknown = correlations(lines, name, list(map(str, levels)), rows, pattern, len(names))[0]
    correlation = in_blocks(pattern, groups, places, unknown)

    def history(t: pd.Series, by: pd.Series) -> History:
        place, group = (
            positions(pd.Index(np.asarray(known)), new) for known, new in [(levels, t), (names, by)]
        )
        for row in np.flatnonzero((place < 0) & (group >= 0))[:1]:
            raise ValueError(
                f"{t.name!r} is {plain(t.iloc[row])!r} in a new row, which is no level of "
                f"{call.text}, so its correlations are unknown. For the mean without the subject's "
                f"history, name the component {reading.components[0]!r}."
            )
        return correlation.history(place, group)

    return replace(correlation, history=history)


def history_in(
    data: pd.DataFrame, reading: Reading, correlation: Correlation
) -> tuple[History, np.ndarray] | None:
    """Of the complete rows, with their positions. None if they do not name a subject."""
    call, table = reading.equations[0].residual, reading.table
    assert call is not None
    visit = _visit(call) if call.name in _PATTERNS else None
    time = table.variable(visit.code, visit.is_name) if visit else table.variable(call.codes[0])
    variables = [time, table.variable(call.codes[-1])] if call.by else [time]
    if not any(name in data for name in variables[-1].names):
        return None
    rows, _, kept = table.new_rows(data, [name for each in variables for name in each.names])
    if not len(rows):
        none = np.zeros((0, 1), dtype=int)
        return History(none, np.zeros(0, dtype=bool), lambda _: (none, np.zeros(0))), kept
    [t], by = columns_of(call, variables, rows)
    return correlation.history(t, **by), kept
