"""A predictor on rows that the fit may not have seen."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from hlik.formula import table as tables
from hlik.formula.table import Table
from hlik.terms.expression import Expression
from hlik.terms.model import NewRows

Values = dict[str, np.ndarray]


@dataclass(frozen=True)
class Part:
    """A summand of a line: the names it reads, and its expression and unseen variance by row."""

    variables: list[str]
    at: Callable[[Table, Values], tuple[Expression, Any]]


def new_table(data: Any, names: list[str], like: Table) -> tuple[Table, Any, np.ndarray]:
    """The complete rows of the columns named, the index of all rows, and the positions kept."""
    frame = tables.as_frame(data)
    columns = tables.used_columns(frame, names, like.context)
    gaps = [
        np.zeros(len(frame), dtype=bool),
        *(each.isna().to_numpy() for each in columns.values()),
    ]
    kept = np.flatnonzero(~np.any(gaps, axis=0))
    return tables.select(columns, frame.index, kept, like.context), frame.index, kept


def reader(table: Table, fixed: Part, random: list[Part]) -> Callable[[Any, Values, bool], NewRows]:
    def at(data: Any, values: Values, with_effects: bool) -> NewRows:
        parts = [fixed, *random] if with_effects else [fixed]
        rows, index, kept = table, table.labels, np.arange(len(table))
        if data is not None:
            rows, index, kept = new_table(data, [n for p in parts for n in p.variables], table)
        expression, variance = Expression.constant(np.zeros(len(rows))), np.zeros(len(rows))
        for part in parts if len(rows) else ():
            more, unseen = part.at(rows, values)
            expression, variance = expression + more, variance + unseen
        return NewRows(expression, variance, index, kept)

    return at
