"""Surv() responses: their checks, their strata, and the person-periods of grouped durations."""

from dataclasses import replace

import numpy as np
import pandas as pd

from hlik.formula.columns.table import Table
from hlik.formula.syntax.equations import Equation
from hlik.formula.syntax.responses import response_codes
from hlik.formula.syntax.text import unquoted
from hlik.labels import joined, positions
from hlik.limits import spend
from hlik.survival.timelines import Periods, Spells
from hlik.ties import tied

_MOST_PERIODS = 200


def as_written(times: pd.Series) -> pd.Series:
    """Times in float32 as the decimals that they stand for, whose differences then tie."""
    if getattr(times.dtype, "numpy_dtype", times.dtype) != np.float32:
        return times
    digits = times.to_numpy(dtype=np.float32, na_value=np.nan).astype(str)
    return pd.Series(digits.astype(float), times.index, name=times.name)


def with_ties(columns: list[np.ndarray]) -> list[np.ndarray]:
    """The columns of Surv(), with times that differ by round-off made equal."""
    return [*tied(np.stack(columns[:-1])), columns[-1]]


def is_coded_from_1(status: np.ndarray) -> bool:
    """As R allows: 1 for censoring, and 2 for an event."""
    return np.unique(status).tolist() == [1, 2]


def require_times(left: str, columns: list[np.ndarray], table: Table) -> None:
    *times, status = columns
    for row in np.flatnonzero(~np.isin(status, (0, 1)))[:1]:
        raise ValueError(
            f"{left!r} has the unknown status code {status[row]:g} in row {table.row(row)}. A "
            "status is 1 for an event and 0 for censoring. For other codes, or for one of "
            f"several causes, write Surv(time, status == {status[row]:g})."
        )
    for row in np.flatnonzero(np.min(times, axis=0) < 0)[:1]:
        raise ValueError(f"{left!r} has a negative time in row {table.row(row)}. Correct it.")
    for row in np.flatnonzero(times[-1] <= times[0])[: len(times) - 1]:
        raise ValueError(
            f"In row {table.row(row)} of {left!r}, stop is not after start. Drop that row."
        )
    require_events(left, status)


def require_events(left: str, status: np.ndarray) -> None:
    if not status.any():
        raise ValueError(
            f"{left!r} has no events, so no hazard can be estimated. Check the status."
        )


class Strata:
    def __init__(self, factors: tuple[str, ...], table: Table) -> None:
        self._factors, self._table = factors, table
        self.codes: np.ndarray = np.zeros(len(table), int)
        self.levels: pd.Index | None = None
        if factors:
            self.codes, self._keys = table.groups(factors)
            self.levels = joined(self._keys)

    def of(self, data: pd.DataFrame) -> np.ndarray:
        """-1 where a value is missing."""
        if self.levels is None:
            return np.zeros(len(data), dtype=int)
        table, _, kept = self._table.new_rows(data, self._factors)
        codes, keys = table.groups(self._factors)
        places = positions(self._keys, keys)
        for unknown in joined(keys)[places < 0][:1]:
            raise ValueError(
                f"{unknown!r} is no stratum of {self.levels.name!r}, so it has no baseline."
            )
        found = np.full(len(data), -1)
        found[kept] = places[codes]
        return found


def spells_of(columns: list[np.ndarray], weights: np.ndarray | None, strata: Strata) -> Spells:
    start, stop, status = columns
    weights = np.ones(len(stop)) if weights is None else weights
    return Spells(start, stop, status, weights, strata.codes, strata.levels)


def person_periods(
    first: Equation, table: Table, weights: np.ndarray | None
) -> tuple[Equation, Table, Periods]:
    """The equation and table of the periods at risk, and those periods.

    The time column then holds a period's end. A period in which none or all have the event has
    a hazard of 0 or 1 whatever the covariates, and is left out.
    """
    codes = response_codes(first.left)
    columns = with_ties([table.numbers(table.variable(code)) for code in codes])
    columns[-1] = columns[-1] - is_coded_from_1(columns[-1])
    require_times(first.left, columns, table)
    start, stop, status = [np.full(len(table), -1.0), *columns][-3:]
    time, ends = unquoted(codes[-2]), np.unique(stop[status > 0])
    if len(ends) > _MOST_PERIODS:
        raise ValueError(
            f"{first.left!r} has events at {len(ends):,} times, and grouped durations are limited "
            f"to {_MOST_PERIODS} periods. Use family='cox'."
        )
    spend((np.searchsorted(ends, stop) + 1.0).sum() * (5 + table.columns.shape[1]), "its periods")
    rows, period = np.nonzero((start[:, None] < ends) & (ends <= stop[:, None]))
    event = status[rows] * (ends[period] == stop[rows])
    is_open = np.bincount(period, 1 - event) > 0
    if not is_open.any():
        raise ValueError(f"In every period of {first.left!r}, all who are at risk have the event.")
    rows, period, event = (each[is_open[period]] for each in (rows, period, event))
    shown = ends if (ends % 1).any() else ends.astype(int)
    frame = table.columns.iloc[rows].reset_index(drop=True)
    frame = frame.assign(**{time: shown[period], "event in period": event})
    labels = pd.MultiIndex.from_arrays([table.labels[rows].to_flat_index(), shown[period]])
    factor = f"C({time})" if time.isidentifier() else f"C(`{time}`)"
    equation = replace(first, left="event in period", fixed=f"{factor} + {first.fixed} - 1")
    spells = spells_of([np.maximum(start, 0), stop, status], weights, Strata((), table))
    periods = Periods(spells, rows, time, shown[is_open])
    return equation, table.with_rows("periods", frame, labels.set_names(time, level=1)), periods
