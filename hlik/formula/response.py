"""The left-hand side of the first equation: its columns, their support, and first guesses."""

import inspect
from typing import Any

import numpy as np
import pandas as pd

from hlik.families.censoring import stand_ins
from hlik.families.density import Family
from hlik.families.links import as_link
from hlik.families.survival import Proportional
from hlik.formula.censored import opened, read_ends
from hlik.formula.columns.table import Table
from hlik.formula.events import is_coded_from_1, require_times, with_ties
from hlik.formula.syntax.responses import is_timed, response_codes, surv
from hlik.labels import plain, positions
from hlik.structures.order import Order
from hlik.terms.description import Values, as_numbers, is_traced

_ROUNDING = 1e-3  # in a count of successes


def _expanded(family: Family, columns: list[np.ndarray]) -> list[np.ndarray]:
    expand = family.defined.columns
    if expand is not None and len(columns) == len(inspect.signature(expand).parameters):
        return [as_numbers(each) for each in expand(*columns)]
    return columns


def is_binary(family: Family) -> bool:
    columns = _expanded(family, [np.array([0.0, 1.0, 2.0])])
    if not family.defined.support or len(columns) != len(family.variates):
        return False
    return list(family.defined.support(*columns)) == [True, True, False]


def categories_of(left: str, table: Table) -> tuple[np.ndarray, tuple[float, ...], tuple[str, ...]]:
    """Each row's number, and the numbers and names of an ordinal response's categories.

    Labels that are rising numbers stand for themselves, and any others for 1, 2, and so on.
    """
    if len(codes := response_codes(left)) > 1:
        raise ValueError(f"An ordinal response is a single column, not {left!r}.")
    column = table.series(table.variable(codes[0])).rename(left)
    labels = Order.of(column).levels
    places, names = positions(labels, column), tuple(str(plain(each)) for each in labels)
    values = pd.to_numeric(np.asarray(labels, dtype=object), errors="coerce").astype(float)
    if not (np.isfinite(values).all() and (np.diff(values) > 0).all()):
        values = np.arange(1.0, len(names) + 1)
    return values[places], tuple(values.tolist()), names


def _as_numbers(left: str, family: Family, table: Table) -> tuple[list[np.ndarray], list[str]]:
    if family.thresholds:
        y, values, names = categories_of(left, table)
        scores = ", ".join(f"{each:g}" for each in values)
        note = f"The categories {' < '.join(names)} of {left} have the scores {scores}."
        return [y], [note] * (scores != ", ".join(names))
    if family.latent:
        return read_ends(left, family, table), []
    variables = [table.variable(code) for code in response_codes(left)]
    may_be_text = len(variables) == 1 and is_binary(family)
    if not (may_be_text and (text := table.series(variables[0])).dtype.kind == "O"):
        return [table.numbers(each) for each in variables], []
    ones, levels = pd.factorize(text, sort=True)
    if len(levels) != 2:
        listed = ", ".join(map(repr, list(levels)[:5]))
        raise ValueError(
            f"The response {left!r} needs two levels, but has {len(levels)}: {listed}."
        )
    return [ones.astype(float)], [f"{left} is coded 1 for {levels[1]!r} and 0 for {levels[0]!r}."]


def _in_trials(left: str, share: np.ndarray, trials: np.ndarray, table: Table) -> list[np.ndarray]:
    """The successes and failures of a proportion, which may have been rounded."""
    counts = np.stack([share * trials, (1 - share) * trials])
    is_wrong = (np.abs(counts - np.round(counts)) > _ROUNDING) | (np.round(counts) < 0)
    for row in np.flatnonzero(is_wrong.any(axis=0))[:1]:
        raise ValueError(
            f"In row {table.row(row)}, {left!r} is {share[row]:.6g} of {trials[row]:g} trials, "
            "which is no whole number of successes. `precision_weights` must hold the number of "
            "trials. For other weights, use family='quasibinomial'."
        )
    return list(np.round(counts) + 0.0)


def read_response(
    left: str, family: Family, table: Table, trials: np.ndarray | None
) -> tuple[list[np.ndarray], list[str]]:
    """The family's response columns, and any note on how they were coded."""
    has_status = is_timed(left) and not family.latent
    if (found := surv(left)) and not (has_status or family.latent):
        raise ValueError(
            f"{left!r} has type={found.type!r}, which the family {family.name!r} cannot take. Use "
            "a censored family, such as 'censored(lognormal)' or 'censored(gaussian)'."
        )
    given, notes = _as_numbers(left, family, table)
    if trials is not None:
        given = _in_trials(left, given[0], trials, table)
    if has_status and is_coded_from_1(given[-1]):
        given[-1] = given[-1] - 1
        notes.append(f"The status in {left} is read as in R: 2 is an event, and 1 is censoring.")
    if has_status:
        given = with_ties(given)
    columns, is_proportional = _expanded(family, given), isinstance(family, Proportional)
    if len(columns) != len(family.variates) or (is_proportional and not has_status):
        wanted = ", ".join(family.variates)
        wanted = f"cbind({wanted})" if len(family.variates) > 1 else "a single column"
        wanted = "Surv(time, status) or Surv(start, stop, status)" if is_proportional else wanted
        advice = " Use family='cox', 'weibull' or 'censored(lognormal)'." * (
            has_status and not is_proportional
        )
        raise ValueError(
            f"The family {family.name!r} takes {wanted} as its response, not {left!r}.{advice}"
        )
    if has_status:
        require_times(left, given, table)
    if support := family.defined.support:
        wanted = " ".join((inspect.getdoc(support) or "inside its support").split())
        for row in np.flatnonzero(~np.asarray(support(*columns), dtype=bool))[:1]:
            raise ValueError(
                f"The response {left!r} of the family {family.name!r} must be "
                f"{wanted}, but row {table.row(row)} is "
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
    given = list(numbers.T)
    if family.latent and len(given) == 2 and not is_traced(numbers):
        given = opened(*given)
    if isinstance(family, Proportional) and len(given) == 1 and old[-1].all():  # as in Surv(time)
        given.append(old[-1])
    columns = _expanded(family, given)
    if numbers.shape[1] == 1 and family.defined.per_trial:
        columns = family.columns(numbers[:, 0], sum(old))
    if len(columns) != len(family.variates):
        raise ValueError(f"A new response needs the columns {', '.join(family.variates)}.")
    inside = family.defined.support or (lambda *_: True)
    valid = np.True_
    if not is_traced(numbers):
        valid = (np.isfinite(numbers).all(axis=1) | bool(family.latent)) & inside(*columns)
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
    if family.latent and family.outcomes:
        columns = [stand_ins(columns[0], columns[1], family.outcomes)]
        family = family.latent
    y = columns[0]
    own = family.apply("start", "", columns, covariates) if family.defined.start else None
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
