"""The order of visits or categories, and the gaps between them. It is never the alphabet's."""

import re
import unicodedata
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hlik.labels import composed, plain, positions

# A dash is a sign only at the start of a word, unlike that of "V-2" or "10-19".
_SIGN = r"(?:(?<![^\s(\[=,])[-+\u2212])?"
_THOUSANDS = r"[1-9]\d{0,2}(?:[, \u00a0\u202f]\d{3})+(?!\d)(?:\.\d+)?"
_DECIMAL = r"(?:\d+(?:[.,]\d+)?|(?<![\w.])\.\d+)(?:e[-+]\d+)?"
_NUMBER = re.compile(rf"({_SIGN}(?:{_THOUSANDS}|{_DECIMAL}))")
_INTERVAL = re.compile(r"[(\[]\s*(-?(?:[\d.]+(?:e[-+]\d+)?|[Ii]nf))\s*,[^,]+[)\]]")  # of R's cut()
_DATE = re.compile(r"[12]\d{3}(-\d\d(-\d\d)?|[- ]?Q[1-4])")
_FRACTION = re.compile(r"(?<![\d./])1/\d{1,3}(?![\d./])")  # it falls as its number rises
_UNIT = re.compile(r"[\W_]*(s|secs?|seconds?|mins?|minutes?|h|hrs?|hours?|d|days?|w|wks?|weeks?"
                   r"|m|mos?|months?|y|yrs?|years?|[mkn\u00b5]?g|[mdc]?l|[mck]m)\b")  # fmt: skip
_LEAST_ATTENDED = 2 / 3  # of an even grid, for its other points to be missed visits


def _number(text: str) -> float:
    is_grouped = re.fullmatch(_SIGN + _THOUSANDS, text)
    text = re.sub(r"[,\s]", "", text) if is_grouped else text.replace(",", ".")
    return float(text.replace("\u2212", "-"))


def _parts(label: str) -> tuple[tuple[str, ...], list[float]]:
    """The words around its numbers, and those numbers."""
    pieces = _NUMBER.split(label.strip().lower())
    numbers = [_number(each) for each in pieces[1::2]]
    return tuple(e.strip().removesuffix("s") or e.strip() for e in pieces[::2]), numbers


def _of_one_form(numbers: np.ndarray) -> np.ndarray | None:
    """From labels that differ only in their numbers, which are the columns."""
    varying = numbers[:, np.ptp(numbers, axis=0) > 0]
    if varying.shape[1] == 1:
        return varying[:, 0]
    order = np.lexsort(numbers.T[::-1])
    begins_with_year = ((numbers[:, 0] >= 1000) & (numbers[:, 0] < 3000)).all()
    if begins_with_year or (np.diff(numbers[order], axis=0) >= 0).all():
        return 1.0 * np.argsort(order)
    return None


def _of_a_notation(labels: pd.Index) -> np.ndarray | None:
    """From intervals such as "(0,5]", or from dates, months or quarters."""
    with suppress(ValueError):  # they only look like it
        if all(ends := [_INTERVAL.fullmatch(each) for each in labels]):
            lower = np.array([float(each[1]) for each in ends if each])
            return 1.0 * np.unique(lower, return_inverse=True)[1]
        if all(map(_DATE.fullmatch, labels)):
            periods = pd.PeriodIndex([pd.Period(each.replace(" ", "")) for each in labels])
            if periods.freqstr == "D" and (periods.day == periods.day[0]).all():
                periods = periods.asfreq("M")
            return 1.0 * periods.asi8
    return None


def numbers_in(labels: pd.Index) -> np.ndarray | None:
    """A distinct number for each label, if they are like "week 2" or like "1: poor"."""
    if labels.dtype.kind in "mM":
        return ((labels - labels.min()) / pd.Timedelta(days=1)).to_numpy()
    if isinstance(labels, pd.PeriodIndex):
        return 1.0 * labels.asi8
    if isinstance(labels, pd.IntervalIndex):
        return 1.0 * np.argsort(labels.argsort())
    if labels.inferred_type != "string":
        found = pd.to_numeric(labels.to_numpy(dtype=object), errors="coerce").astype(float)
        return found if np.isfinite(found).all() else None
    if (found := _of_a_notation(labels)) is not None:
        return found if len(set(found)) == len(found) else None
    if all(map(_FRACTION.search, labels)):
        return None
    words, numbers = zip(*map(_parts, labels), strict=True)
    if not all(numbers) or len({each[0] for each in words}) > 1:
        return None
    found = np.array([each[0] for each in numbers])
    if len(set(words)) == 1:
        found = _of_one_form(np.array(numbers))
    else:  # the first number must be a code, and no amount in units that differ
        are_set_off = all(re.match(r"[-_:.)(=+]|$", each[1]) for each in words)
        are_codes = are_set_off or (np.diff(np.sort(found)) == 1).all()
        if not are_codes or any(_UNIT.match(each[1]) for each in words):
            return None
    return found if found is not None and len(set(found)) == len(found) else None


def _on_a_grid(numbers: np.ndarray) -> np.ndarray:
    """Rising numbers as places: 1, 2, 4, 5 lack a visit, but 1, 2, 4, 8 are a schedule."""
    steps = (numbers - numbers[0]) / np.diff(numbers).min(initial=np.inf)
    is_even = np.allclose(steps, np.round(steps), rtol=0, atol=1e-6)
    is_full = len(steps) >= _LEAST_ATTENDED * (np.round(steps[-1]) + 1)
    return np.round(steps) if is_even and is_full else np.arange(float(len(steps)))


def _is_alphabetical(labels: pd.Index) -> bool:
    """As pandas sorts, or as R does."""
    texts = list(map(str, labels))
    decomposed = [unicodedata.normalize("NFD", each) for each in texts]
    return any(e in (sorted(e), sorted(e, key=str.casefold)) for e in (texts, decomposed))


@dataclass(frozen=True)
class Order:
    """levels: those in the data, from first to last.

    places: how many steps each is from the first, or its time if they `are_times`.
    declared: a categorical's levels, one step apart, if they gave the order.
    """

    levels: pd.Index
    places: np.ndarray
    declared: pd.Index | None = None
    are_times: bool = False

    @classmethod
    def of(cls, column: pd.Series, either_way: bool = False, are_times: bool = False) -> "Order":
        """By an ordered categorical, the numbers in the labels, or else arranged categories.

        either_way: whether the reverse order would do as well, so that two levels need none.
        are_times: whether the numbers in labels are times, however uneven.
        """
        used = pd.Index(np.asarray(pd.factorize(column, sort=True)[1]))
        dtype = column.dtype if isinstance(column.dtype, pd.CategoricalDtype) else None
        is_ordered = dtype is not None and dtype.ordered
        if not is_ordered and (numbers := numbers_in(used)) is not None:
            rising = np.sort(numbers)
            places = rising if are_times else _on_a_grid(rising)
            return cls(used[np.argsort(numbers)], places, are_times=are_times)
        if dtype is not None and (is_ordered or not _is_alphabetical(used)):
            places = dtype.categories.get_indexer(used)
            return cls(used, 1.0 * (places - places[0]), dtype.categories[places[0] :])
        if len(used) <= 1 + either_way:
            return cls(used, np.arange(float(len(used))))
        listed = ", ".join(repr(plain(each)) for each in used[:4]) + ", ..." * (len(used) > 4)
        name = column.name or "x"
        raise ValueError(
            f"The levels of {name!r} are words ({listed}), so their order is unknown. "
            "List them in pandas.Categorical(values, levels, ordered=True), or write "
            "ordered(column, levels=[...])."
        )

    def places_of(self, column: pd.Series) -> np.ndarray:
        """Of any rows, which may be at a visit that the data lack."""
        found = np.append(self.places, np.nan)[positions(self.levels, column)]
        if (is_new := np.isnan(found)).any():
            codes, labels = pd.factorize(composed(column[is_new]))
            found[is_new] = self._of_others(pd.Series(np.asarray(labels)))[codes]
        for row in np.flatnonzero(np.isnan(found))[:1]:
            raise ValueError(f"{plain(column.iloc[row])!r} is no level of {column.name!r}.")
        return found

    def _of_others(self, labels: pd.Series) -> np.ndarray:
        if self.declared is not None and ((found := positions(self.declared, labels)) >= 0).all():
            return 1.0 * found
        numbers, k = numbers_in(self.levels.append(pd.Index(labels))), len(self.levels)
        if numbers is not None:
            slope = (self.places[-1] - self.places[0]) / (numbers[k - 1] - numbers[0])
            places = self.places[0] + slope * (numbers - numbers[0])
            if np.allclose(places[:k], self.places):
                return places[k:]
        return np.full(len(labels), np.nan)

    def describe(self, name: str) -> str:
        steps = np.diff(self.places, prepend=self.places[0])
        shown = [
            f"({step - 1:.0f} missing), " * bool(step > 1 and not self.are_times)
            + str(plain(level))
            for level, step in zip(self.levels[:12], steps, strict=False)
        ]
        listed = ", ".join(shown) + ", and so on" * (len(steps) > 12)
        return f"The levels of {name} are in the order {listed}."


def for_contrasts(levels: pd.Index, column: pd.Series) -> pd.Index:
    """A factor's levels for a trend, or for successive differences. Single letters count."""
    if all(len(str(each)) == 1 and str(each).isalpha() for each in levels):
        return levels
    own = Order.of(column).levels
    return levels[positions(levels, own)] if len(own) == len(levels) else levels
