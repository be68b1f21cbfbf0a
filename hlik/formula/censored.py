"""The two ends of a censored response, of which a missing one is open."""

import re
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from hlik.families.density import Family
from hlik.formula.columns.arithmetic import is_number
from hlik.formula.columns.evaluator import names_in
from hlik.formula.columns.table import Table
from hlik.formula.events import is_coded_from_1
from hlik.formula.syntax.responses import response_codes, surv
from hlik.terms.description import PerRow

_CHOOSES = re.compile(r"[<>=]|\b(ifelse|where)\b")


def _kind(left: str) -> str:
    if found := surv(left):
        return found.type
    return "interval2" if len(response_codes(left)) == 2 else "exact"


def _as_floats(column: pd.Series) -> pd.Series:
    try:
        return pd.Series(column.to_numpy(float, na_value=np.nan), column.index, name=column.name)
    except (TypeError, ValueError):
        raise ValueError(
            f"{column.name!r} is an end of an interval, so it must be numeric."
        ) from None


def with_open_ends(
    left: str, columns: dict[str, pd.Series], others: Collection[str]
) -> tuple[dict[str, pd.Series], dict[str, pd.Series]]:
    """The columns, and what must not be missing in a row that is kept.

    others: the names that the rest of the model reads. A missing condition is no open end.
    """
    codes, kind = response_codes(left), _kind(left)
    ends = {"interval2": [0, 1], "interval": [1]}.get(kind, [])
    names = [[e for e in names_in(code, list(columns)) if e in columns] for code in codes]
    plain = [k for k in ends if not _CHOOSES.search(codes[k])]
    needed = {*others, *(e for k, own in enumerate(names) if k not in plain for e in own)}
    optional = {name for k in plain for name in names[k]} - needed
    columns = columns | {name: _as_floats(columns[name]) for name in optional}
    required = {name: each for name, each in columns.items() if name not in optional}
    if optional and kind == "interval2":
        lower, upper = (np.any([columns[e].isna() for e in own], axis=0) for own in names)
        required[left] = pd.Series(
            np.where(lower & upper, np.nan, 0.0), columns[min(optional)].index
        )
    return columns, required


def opened(lower: np.ndarray, upper: np.ndarray) -> list[np.ndarray]:
    """With both ends missing, a row stays missing."""
    no_lower, no_upper = np.isnan(lower), np.isnan(upper)
    return [
        np.where(no_lower & ~no_upper, -np.inf, lower),
        np.where(no_upper & ~no_lower, np.inf, upper),
    ]


def _end(code: str, table: Table) -> np.ndarray:
    """NaN where it is missing, but not where arithmetic has failed, as in the log of -1."""
    variable = table.variable(code)
    if not is_number(values := table.series(variable)):
        return table.numbers(variable)
    found = values.to_numpy(dtype=float)
    if not _CHOOSES.search(code):
        given = table.columns[variable.names].select_dtypes(float)
        is_given = np.isfinite(given.to_numpy()).all(axis=1)
        table.require_finite(code, np.where(is_given & np.isnan(found), np.nan, 0.0))
    return found


def read_ends(left: str, family: Family, table: Table) -> list[np.ndarray]:
    """The columns of cbind(), or the lower and upper ends that Surv() describes."""
    codes, kind = response_codes(left), _kind(left)
    if surv(left) and (kind == "counting" or family.is_discrete):
        reason = "has no late entry" if kind == "counting" else "includes both ends of an interval"
        raise ValueError(
            f"The family {family.name!r} {reason}, so it takes cbind(lower, upper), not {left!r}."
        )
    if kind == "exact":
        return [table.numbers(table.variable(code), True) for code in codes]
    if kind == "interval2":
        return opened(*(_end(code, table) for code in codes))
    time, status = (table.numbers(table.variable(code)) for code in (codes[0], codes[-1]))
    status = status - (kind != "interval" and is_coded_from_1(status))
    # As in R: 0 is censored, on the right unless the type is "left"; 2 is censored on the left.
    ends: list[Sequence[PerRow]] = [
        (-np.inf, time) if kind == "left" else (time, np.inf),
        (time, time),
    ]
    if kind == "interval":
        ends += [(-np.inf, time), opened(time, _end(codes[1], table))]
    for row in np.flatnonzero(~np.isin(status, range(len(ends))))[:1]:
        raise ValueError(
            f"{left!r} has the unknown status code {status[row]:g} in row {table.row(row)}. The "
            f"codes of type={kind!r} are {', '.join(map(str, range(len(ends))))}."
        )
    return [np.choose(status.astype(int), side) for side in zip(*ends, strict=True)]
