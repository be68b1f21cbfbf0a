"""The tags of random terms, surveyed across all the responses before any is built."""

from collections import defaultdict
from functools import reduce
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from hlik.formula.columns.table import Table
from hlik.formula.syntax.equations import RandomTerm
from hlik.labels import joined, positions

if TYPE_CHECKING:
    from hlik.formula.reading import Reading

SHARED = "shared"


def _tagged(reading: "Reading") -> list[RandomTerm]:
    return [term for equation in reading.equations for term in equation.random if term.tag]


class Tags:
    """A tag's effects have every level that any of its responses has, matched by label."""

    def __init__(self, readings: list["Reading"]) -> None:
        seen: dict[str | None, dict[str, pd.Index]] = defaultdict(dict)
        for reading in readings:
            for term in _tagged(reading):
                seen[term.tag].setdefault(reading.prefix, reading.table.groups(term.factors)[1])
        self._levels = {tag: _union(tag, own) for tag, own in seen.items() if len(own) > 1}
        terms = [term for reading in readings for term in _tagged(reading)]
        self.shared = {term.tag for term in terms if term.distribution == SHARED}
        for tag in self.shared:
            sources = [t.text for t in terms if t.tag == tag and t.distribution != SHARED]
            if len(sources) != 1:
                raise ValueError(
                    f"shared() needs one term to reuse, such as (1 |{tag}| g), but the tag "
                    f"{tag!r} is on {', '.join(sources) or 'no other'}."
                )

    def waits(self, reading: "Reading") -> bool:
        """Whether a response reuses effects that another one brings."""
        terms = _tagged(reading)
        own = {term.tag for term in terms if term.distribution != SHARED}
        return any(term.distribution == SHARED and term.tag not in own for term in terms)

    def groups(self, term: RandomTerm, table: Table) -> tuple[np.ndarray, pd.Index]:
        codes, keys = table.groups(term.factors)
        if (union := self._levels.get(term.tag)) is None:
            return codes, keys
        if ((places := positions(union, keys)) < 0).any():
            return codes, keys
        if len(np.unique(places)) < len(places):
            raise ValueError(
                f"Several labels of {term.text} are one label in another response. Give their "
                "columns the same type."
            )
        return places[codes], union.set_names(_names(keys, union.nlevels))


def _names(keys: pd.Index, count: int) -> list[str]:
    names = list(map(str, keys.names))
    return names if len(names) == count else [":".join(names)]


def respelt(known: pd.Index, labels: pd.Index) -> pd.Index:
    places = positions(known, labels)
    return pd.Index([known[k] if k >= 0 else e for k, e in zip(places, labels, strict=True)])


def with_those_of(union: pd.Index, keys: pd.Index) -> pd.Index:
    """Sorted by label, unless both have the same levels in the same order."""
    places = positions(union, keys)
    if np.array_equal(places, np.arange(len(union))):
        return union
    more = keys[places < 0]
    if union.nlevels > 1:  # a new combination may be of known labels
        parts = (more.get_level_values(j) for j in range(union.nlevels))
        more = pd.MultiIndex.from_arrays(list(map(respelt, union.levels, parts)))
    union = union.append(more)
    try:
        return union[joined(union).argsort()]
    except TypeError:  # numbers beside text have no order
        return union


def _union(tag: str | None, by_response: dict[str, pd.Index]) -> pd.Index:
    every = list(by_response.values())
    if len({each.nlevels for each in every}) > 1:
        every = list(map(joined, every))
    union = reduce(with_those_of, every)
    if len(union) == sum(map(len, every)):
        examples = ", ".join(
            f"{name[:-1]} has {joined(e).tolist()[0]!r}" for name, e in by_response.items()
        )
        raise ValueError(
            f"The tag {tag!r} joins responses that have no level in common: {examples}. Levels "
            "match by label."
        )
    return union
