"""The left-hand side of the first equation: its columns, their support, and first guesses."""

import inspect
from typing import Any

import numpy as np
import pandas as pd

from hlik.families.density import Family
from hlik.families.links import as_link
from hlik.families.survival import Proportional
from hlik.formula.columns.table import Table
from hlik.formula.events import is_timed, require_times, with_ties
from hlik.formula.syntax.equations import as_call, split
from hlik.terms.description import Values, as_numbers, is_traced


def response_codes(left: str) -> list[str]:
    """The Python expression for each column of the response."""
    call = as_call(left)
    return split(call[1], ",") if call and call[0] in ("cbind", "Surv") else [left]


def _expanded(family: Family, columns: list[np.ndarray]) -> list[np.ndarray]:
    expand = family.extras.get("columns")
    if expand is not None and len(columns) == len(inspect.signature(expand).parameters):
        return [as_numbers(each) for each in expand(*columns)]
    return columns


def is_binary(family: Family) -> bool:
    columns = _expanded(family, [np.array([0.0, 1.0, 2.0])])
    if "support" not in family.extras or len(columns) != len(family.variates):
        return False
    return list(family.extras["support"](*columns)) == [True, True, False]


def read_response(left: str, family: Family, table: Table) -> tuple[list[np.ndarray], list[str]]:
    """The family's response columns, and any note on how they were coded."""
    codes, notes = response_codes(left), []
    variables = [table.variable(code) for code in codes]
    may_be_text = len(codes) == 1 and is_binary(family)
    if may_be_text and (text := table.series(variables[0])).dtype.kind == "O":
        ones, levels = pd.factorize(text, sort=True)
        if len(levels) != 2:
            listed = ", ".join(map(repr, list(levels)[:5]))
            raise ValueError(
                f"The response {left!r} needs two levels, but has {len(levels)}: {listed}."
            )
        given = [ones.astype(float)]
        notes.append(f"{left} is coded 1 for {levels[1]!r} and 0 for {levels[0]!r}.")
    else:
        given = [table.numbers(each) for each in variables]
    if is_timed(left):
        given = with_ties(given, table.scope)
    columns, is_proportional = _expanded(family, given), isinstance(family, Proportional)
    if len(columns) != len(family.variates) or (is_proportional and not is_timed(left)):
        wanted = ", ".join(family.variates)
        wanted = f"cbind({wanted})" if len(family.variates) > 1 else "a single column"
        wanted = "Surv(time, status) or Surv(start, stop, status)" if is_proportional else wanted
        advice = " Use family='cox' or 'weibull'." * (is_timed(left) and not is_proportional)
        raise ValueError(
            f"The family {family.name!r} takes {wanted} as its response, not {left!r}.{advice}"
        )
    if is_timed(left):
        require_times(left, given, table)
    if "support" in family.extras:
        support = family.extras["support"]
        for row in np.flatnonzero(~np.asarray(support(*columns), dtype=bool))[:1]:
            raise ValueError(
                f"The response {left!r} of the family {family.name!r} must be "
                f"{inspect.getdoc(support) or 'inside its support'}, but row {table.row(row)} is "
                f"{', '.join(f'{each[row]:.15g}' for each in given)}. Correct it, or choose "
                "another family."
            )
    return columns, notes


def new_response(
    family: Family, n_given: int, kept: np.ndarray, old: list[np.ndarray], response: Any
) -> Values:
    """Numbers for every row of the data, or for those that the fit used, as a term's data.

    One column, for a family with trials, is the successes in the same trials as before.
    """
    numbers = as_numbers(response)
    if numbers.ndim not in (1, 2) or len(numbers) not in (n_given, len(kept)):
        raise ValueError(f"A new response needs {n_given:,} rows, not the shape {numbers.shape}.")
    numbers = numbers.reshape(len(numbers), -1)[kept if len(numbers) == n_given else slice(None)]
    columns = _expanded(family, list(numbers.T))
    if numbers.shape[1] == 1 and "per_trial" in family.extras:
        columns = family.columns(numbers[:, 0], sum(old))
    if len(columns) != len(family.variates):
        raise ValueError(f"A new response needs the columns {', '.join(family.variates)}.")
    inside = family.extras.get("support", lambda *_: True)
    valid = np.True_ if is_traced(numbers) else np.isfinite(numbers).all(axis=1) & inside(*columns)
    for row in np.flatnonzero(~valid)[:1]:
        raise ValueError(
            f"Row {kept[row]} of the new response is {numbers[row].squeeze()}, outside the "
            f"support of the family {family.name!r}."
        )
    return dict(zip(family.variates, columns, strict=True))


def first_guesses(
    family: Family, columns: list[np.ndarray], covariates: Values
) -> dict[str, list[Any]]:
    """Candidate values for each parameter on its natural scale, likeliest first."""
    y = columns[0]
    own = family.apply("start", "", columns, covariates) if "start" in family.extras else None
    sizes = [size for each in covariates.values() if (size := np.abs(each).mean()) > 0]
    of_a_curve = [y.max(), y.min(), *sizes, *(1 / each for each in sizes)] * bool(covariates)
    guesses: dict[str, list[Any]] = {}
    for name, parameter in family.parameters.items():
        if parameter.size:
            guesses[name] = [own[name]] if own and name in own else []
            continue
        link = as_link(parameter.link)
        neutral = [float(link.from_eta(0.0)), 1.0]
        if own is not None:
            candidates = [own[name], *neutral] if name in own else neutral
        elif parameter.mean:  # nothing is known about this family, so offer the data's own scales
            candidates = [y.mean(), *neutral, *of_a_curve]
        else:
            candidates = [*neutral, y.std(), y.var()]
        valid = [float(each) for each in candidates if np.isfinite(link.to_eta(float(each)))]
        guesses[name] = valid[:1] if own is not None else valid
    return guesses
