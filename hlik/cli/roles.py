"""Which of a file's columns the equations use as labels."""

from collections.abc import Collection, Iterator, Sequence

from hlik.formula.columns.algebra import terms_of
from hlik.formula.columns.code import parse
from hlik.formula.columns.evaluator import labelled_column, names_in
from hlik.formula.reading import parsed
from hlik.formula.response import response_codes
from hlik.formula.syntax.equations import Equation
from hlik.formula.syntax.text import split, unquoted


def _uses(
    equation: Equation, context: Collection[str], columns: list[str]
) -> Iterator[tuple[str, str]]:
    """Each column, or expression, with its use."""
    names = [*equation.strata, *(name for term in equation.random for name in term.factors)]
    yield from ((name, "group") for name in names)
    yield from ((code, "code") for code in equation.offsets)
    if errors := equation.residual:
        yield from ((unquoted(each), "group") for each in split(errors.by or "", ":") if each)
    for call in equation.structures:
        has_graph = any(value in context for _, value in call.options)
        for code in call.codes:
            is_label = has_graph or (code == call.by and "|" in call.joiner)
            yield (unquoted(code), "group") if is_label else (code, "code")
    for text in [equation.fixed, *(term.columns for term in equation.random)]:
        for symbol in terms_of(text).symbols.values():
            if symbol.is_name:
                yield symbol.code, "value"
            elif symbol.label[0] != "Q" and (
                column := labelled_column(parse(symbol.code, columns))
            ):
                yield column, "coded"
            else:
                yield symbol.code, "code"


def roles_in(model: Sequence[str], context: Collection[str], columns: list[str]) -> dict[str, str]:
    """By name: "group" for a column that only groups rows, "coded" for one in C() or factor()."""
    equations = parsed(model, (), {}, columns)
    uses = [(code, "code") for code in response_codes(equations[0].left)]
    uses += [use for each in equations for use in _uses(each, context, columns)]
    values = {name for name, use in uses if use == "value"}
    values |= {name for code, use in uses if use == "code" for name in names_in(code, columns)}
    labels = {name: use for kind in ("group", "coded") for name, use in uses if use == kind}
    return {name: use for name, use in labels.items() if name not in values}
