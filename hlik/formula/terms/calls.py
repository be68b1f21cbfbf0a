"""The columns and options in a structure's call."""

import ast
import inspect
from typing import Any

import pandas as pd

from hlik.errors import unknown_name
from hlik.formula.columns.evaluator import Variable, labelled_column, names_in
from hlik.formula.columns.functions import R_CONSTANTS
from hlik.formula.columns.table import Table
from hlik.formula.syntax.equations import StructureCall
from hlik.labels import composed, positions
from hlik.structures.site import Structure


def option_of(call: StructureCall, code: str, table: Table) -> Any:
    if code in (context := table.scope.context):
        return context[code]
    if set(names_in(code, ())) - context.keys() - R_CONSTANTS.keys():
        raise ValueError(
            f"In {call.text}, {code!r} is neither a constant nor a name in `context`. Pass an "
            "object as in context={'W': W}."
        )
    return Variable(code, table.scope, nothing := pd.DataFrame(), False).at(nothing)


def columns_of(
    call: StructureCall, variables: list[Variable], table: Table
) -> tuple[list[pd.Series], dict[str, pd.Series]]:
    read = [table.series(each).rename(each.code.strip("`")) for each in variables]
    for column in (each for each in read if each.dtype.kind == "f"):
        table.require_finite(str(column.name), column.to_numpy())
    return (read[:-1], {"by": read[-1]}) if call.by else (read, {})


def declared(table: Table, column: pd.Series) -> pd.Series:
    """A column that is named by its expression, with the categories that no row uses."""
    code = str(column.name)
    tree = ast.Name(code) if code in table.columns else table.variable(code).tree
    source = table.given.get(labelled_column(tree) or "")
    has_own_levels = isinstance(tree, ast.Call) and (tree.keywords or tree.args[1:])
    if source is None or has_own_levels or not isinstance(source.dtype, pd.CategoricalDtype):
        return column
    dtype = composed(source.iloc[:0]).dtype
    if ((codes := positions(dtype.categories, column)) < 0).any():
        return column
    return pd.Series(pd.Categorical.from_codes(codes, dtype=dtype), column.index, name=column.name)


def require_arguments(structure: Structure, call: StructureCall, given: list, named: dict) -> None:
    signature = inspect.signature(structure.build)
    options = [p.name for p in signature.parameters.values() if p.kind is p.KEYWORD_ONLY]
    try:
        signature.bind(None, *given, **named)
    except TypeError as error:
        for name in named.keys() - options:
            if name == "by":
                raise ValueError(
                    f"{call.name} has no panel form, so {call.text} takes no |."
                ) from None
            if name == "tag":
                raise ValueError(
                    f"{call.name} cannot be correlated with other terms, so {call.text} takes no "
                    "tag."
                ) from None
            raise unknown_name(f"option of {call.name}:", name, options) from None
        raise ValueError(f"Cannot read {call.text}: {error}.") from None
