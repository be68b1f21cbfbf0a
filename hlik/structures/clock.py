"""Times, numeric or dates, counted in steps."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hlik.labels import plain
from hlik.limits import spend
from hlik.structures.order import Order

_FINEST_GRID = 24  # a step may be this fraction of the shortest gap
_MAX_GRID = 20_000_000


@dataclass(frozen=True)
class Axis:
    """How a column becomes numbers: dates as months, or as days since 2000.

    by_the_clock: whether readings are daily, and so keep their time when the clocks change.
    order: that of a column of labels.
    """

    is_time: bool
    by_the_clock: bool
    in_months: bool
    order: Order | None = None

    @classmethod
    def of(cls, times: pd.Series, in_months: bool = False) -> "Axis":
        local = times.dt.tz_localize(None) if times.dtype.kind == "M" else None
        is_daily = local is not None and bool((local == local.dt.normalize()).all())
        return cls(_is_time(times), is_daily, in_months)

    def numbers(self, times: pd.Series) -> np.ndarray:
        if self.order is not None:
            return self.order.places_of(times)
        if _is_time(times) != self.is_time or not (self.is_time or times.dtype.kind in "iuf"):
            kind = "dates" if self.is_time else "numbers" if _is_time(times) else "numbers or dates"
            raise ValueError(
                f"Column {times.name!r} must hold {kind}, not {plain(times.iloc[0])!r}. Convert it "
                "with pandas.to_numeric or pandas.to_datetime."
            )
        if isinstance(times.dtype, pd.PeriodDtype):
            return times.array.asi8.astype(float)
        if self.in_months:
            return (12 * times.dt.year + times.dt.month).to_numpy(dtype=float)
        if times.dtype.kind == "M":
            is_local = self.by_the_clock or times.dt.tz is None
            times = times.dt.tz_localize(None) if is_local else times.dt.tz_convert(None)
            times = times - pd.Timestamp("2000")
        return (times / pd.Timedelta(days=1) if self.is_time else times).to_numpy(dtype=float)


def _is_time(column: pd.Series) -> bool:
    return column.dtype.kind in "mM" or isinstance(column.dtype, pd.PeriodDtype)


def _order_of(times: pd.Series, is_continuous: bool) -> Order | None:
    """Plain text that spells numbers is those numbers. Dates must not lose their gaps as labels."""
    if not isinstance(times.dtype, pd.CategoricalDtype):
        labels = pd.Series(times.unique()).astype(str)
        if labels.str.match(r"\s*\d+([-/:]\d+|\.\d+\.)").all():
            return None
        is_continuous |= bool(pd.to_numeric(labels, errors="coerce").notna().all())
    return Order.of(times, either_way=True, are_times=is_continuous)


def _is_whole(values: np.ndarray) -> bool:
    return bool((np.abs(values - np.round(values)) < 1e-3).all())


@dataclass(frozen=True)
class Clock:
    """The step is the longest of which every gap is a multiple, and else the column's own unit."""

    origin: float
    step: float
    is_regular: bool
    axis: Axis
    unit: str

    @classmethod
    def of(
        cls, times: pd.Series, step: float | None = None, is_continuous: bool = False
    ) -> "Clock":
        """is_continuous: whether numbers in labels are times, and not the names of visits."""
        is_date = times.dtype.kind == "M"
        in_months = is_date and step is None and times.dt.time.nunique() == 1
        in_months = in_months and bool(times.dt.day.nunique() == 1 or times.dt.is_month_end.all())
        axis = Axis.of(times, in_months)
        if times.dtype.kind == "O" and not axis.is_time:
            axis = replace(axis, order=_order_of(times, is_continuous))
        values = np.unique(axis.numbers(times))
        if len(values) < 2:
            raise ValueError(f"Column {times.name!r} has one value, and a series needs several.")
        if step is not None and not (isinstance(step, int | float) and step > 0):
            raise ValueError(f"`step` must be a positive number, in days for dates, not {step!r}.")
        unit = " months" if in_months else " days" * (times.dtype.kind in "mM")
        unit = unit if axis.order is None or axis.order.are_times else " level"
        gaps, span = np.diff(values), values[-1] - values[0]
        for each in [step] if step else gaps.min() / np.arange(1, _FINEST_GRID + 1):
            if _is_whole(gaps / each) and span / each < 1e12:
                exact = step or span / np.round(gaps / each).sum()
                if _is_whole((values - values[0]) / exact):
                    return cls(values[0], exact, True, axis, unit)
        return cls(values[0], step or 1.0, False, axis, unit)

    def steps(self, times: pd.Series) -> np.ndarray:
        steps = (self.axis.numbers(times) - self.origin) / self.step
        if not self.is_regular:
            return steps
        for row in np.flatnonzero(np.abs(steps - np.round(steps)) >= 1e-3)[:1]:
            raise ValueError(
                f"{times.name!r} is {times.iloc[row]} in a new row, which falls between the "
                f"series' steps of {self.step:g}{self.unit}."
            )
        return np.round(steps)

    def grid(self, times: pd.Series, name: str) -> np.ndarray:
        """Each row's place on the whole grid, for a structure that needs one."""
        steps = self.steps(times)
        if not self.is_regular or steps.max() > _MAX_GRID:
            raise ValueError(
                f"{name!r} needs times on a regular grid of at most {_MAX_GRID:,} steps, which "
                f"those of {times.name!r} are not. Round them, or use ar1 or spline."
            )
        spend(100 * steps.max(), f"the grid of {name!r}")
        return steps.astype(int)

    def labels(self, times: pd.Series, size: int) -> pd.Index:
        """The times of the first points of the grid."""
        seen = times.groupby(self.steps(times).astype(int)).first()
        if self.axis.order is not None:
            return pd.Index([seen.get(k, f"(step {k})") for k in range(size)], name=times.name)
        if len(seen) < size and self.axis.in_months:
            months = [pd.DateOffset(months=int(k * self.step)) for k in range(size)]
            seen = seen.reindex(range(size)).fillna(pd.Series([seen.iloc[0] + m for m in months]))
        return pd.Index(seen.reindex(range(size)).interpolate() if len(seen) < size else seen)

    def describe(self, name: str) -> str:
        order = f" {self.axis.order.describe(name)}" if self.axis.order else ""
        return f"One step of {name} is {self.step:g}{self.unit}.{order}"
