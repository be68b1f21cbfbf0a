"""The cells over which marginal means are taken, and their weights, by the rules of emmeans."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from hlik.errors import OverLimit, unknown_name
from hlik.labels import positions

_MOST_ENTRIES, _MANY_CELLS = 50_000_000, 10_000


def _listed(given: Any, option: str, known: Mapping[str, Any]) -> list[str]:
    names = [] if given is None else [given] if isinstance(given, str) else given
    if not (isinstance(names, list | tuple) and all(isinstance(each, str) for each in names)):
        raise TypeError(f"`{option}` is the name of a column, or a list of them, not {given!r}.")
    names = [e.strip() for each in names for e in ([each] if each in known else each.split(":"))]
    for name in (each for each in names if each not in known):
        raise unknown_name("column of the fixed terms:", name, known)
    return names


def _values(column: pd.Series, is_in_a_factor: bool, weights: np.ndarray | None) -> pd.Series:
    """Every value of a factor, of a column within one, or of an indicator; otherwise the mean."""
    if is_in_a_factor or column.dtype.kind in "Ob" or column.nunique() == 2:
        return column.drop_duplicates().sort_values()
    return pd.Series(
        [column.mean() if column.dtype.kind in "mM" else np.average(column, 0, weights)]
    )


def _combined(codes: list[np.ndarray]) -> np.ndarray:
    """A number for each distinct combination."""
    found = np.zeros(len(codes[0]), dtype=int)
    for each in codes:
        found = pd.factorize(found * (each.max() + 1) + each)[0]
    return found


def _is_within(inner: np.ndarray, outer: np.ndarray) -> bool:
    """Whether each level of the first occurs with one level of the second, which has fewer."""
    holder = np.zeros(inner.max() + 1, dtype=int)
    holder[inner] = outer
    return bool(inner.max() > outer.max() > 0 and (holder[inner] == outer).all())


class ReferenceGrid:
    """Every combination of the values of some lines' columns that the design allows.

    lines: the `grid` of each. asked: the arguments `factor`, `by` and `at`.
    more: other columns that the means depend on. width: the coefficients of the lines.
    index: of the means, with the `n_by` factors of `by` first. average: means by cells.
    """

    def __init__(
        self,
        lines: list[Any],
        more: dict[str, pd.Series],
        weights: np.ndarray | None,
        width: int,
        asked: tuple[Any, Any, Any],
    ) -> None:
        factor, by, at = asked
        self._lines, self._counts = lines, dict[str, np.ndarray]()
        self._columns = {name: each for line in lines for name, each in line.columns.items()} | more
        coded = {name for line in lines for each in line.factors for name in each.variable.names}
        self._levels = {k: _values(e, k in coded, weights) for k, e in self._columns.items()}
        if not isinstance(at, Mapping | None):
            raise TypeError(f"`at` must be a dict such as {{'x': [0, 1]}}, not {at!r}.")
        self._values = values = dict(self._levels)
        for name in _listed(list(at := at or {}), "at", values):
            values[name] = pd.Series(np.atleast_1d(at[name])).drop_duplicates().rename(name)
        own, others = _listed(factor, "factor", values), _listed(by, "by", values)
        if not own or len({*own, *others}) < len(own + others):
            raise ValueError("Marginal means need a factor, and no column twice among it and `by`.")
        for name in (e for e in own + others if len(values[e]) == 1 and e not in at):
            raise ValueError(
                f"{name!r} is a number, so it has no levels. Give its values, as in "
                f"at={{{name!r}: [0, 1]}}, or fit it as C({name})."
            )
        self._shown, self.n_by = others + own, len(others)
        order = [*self._shown, *(each for each in values if each not in self._shown)]
        if np.prod([len(each) for each in values.values()], dtype=float) > _MANY_CELLS:
            for name in values.keys() - {*self._shown, *at, *more}:
                self._shorten(name)
        shape = [len(values[each]) for each in order]
        self._require_room(np.prod(shape, dtype=float), len(shape), width)
        self._places = dict(zip(order, np.indices(shape).reshape(len(shape), -1), strict=True))
        shares = self._shares()
        if not shares.any():
            raise ValueError("No combination of the values in `at` occurs in the nested factors.")
        self._places = {name: each[shares > 0] for name, each in self._places.items()}
        self._require_room(int(np.count_nonzero(shares)), len(shape) + width, width)
        self.cells = self._cells()
        self._set_average(shares[shares > 0])

    def _shorten(self, name: str) -> None:
        """Fewer values of a column that is averaged over, where they give the same average."""
        line, *others = (each for each in self._lines if name in each.columns)
        if others or not (found := line.sole_reader(name)):
            return
        (coding, is_bare), column, values = found, self._columns[name], self._values[name]
        if coding.levels is not None and coding.width < len(values):
            is_first = ~column.duplicated().to_numpy()
            codes = pd.factorize(line.reader.table.series(coding.variable)[is_first])[0]
            _, first, self._counts[name] = np.unique(codes, return_index=True, return_counts=True)
            self._values[name] = column[is_first].iloc[first]
        elif coding.levels is None and is_bare and column.dtype.kind in "if":
            self._values[name] = self._levels[name] = pd.Series([values.mean()])

    @staticmethod
    def _require_room(cells: float, entries: int, width: int) -> None:
        if cells * entries > _MOST_ENTRIES:
            raise OverLimit(
                f"The grid of these marginal means has {cells:,.0f} cells, too many for "
                f"{width:,} coefficients. Hold some factors at one level with `at`."
            )

    def _cells(self) -> pd.DataFrame:
        pairs = self._places.items()
        return pd.DataFrame({k: self._values[k].iloc[e].reset_index(drop=True) for k, e in pairs})

    def _set_average(self, shares: np.ndarray) -> None:
        rows = _combined([self._places[name] for name in self._shown])
        first = np.unique(rows, return_index=True)[1]
        self.index = pd.MultiIndex(
            [pd.Index(np.asarray(self._values[name])) for name in self._shown],
            [self._places[name][first] for name in self._shown],
            names=self._shown,
        )
        entries = shares / np.bincount(rows, shares)[rows], (rows, np.arange(len(rows)))
        self.average = sparse.csr_array(entries)

    def _codes(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """For the columns that are at levels of the fit, those of its rows and of the cells."""
        merged = {  # as in factor(k > 4), whose values are not its levels
            each.variable.names[0]
            for line in self._lines
            for each in line.factors
            if len(each.variable.names) == 1
            and each.width < len(self._levels[each.variable.names[0]])
        }
        found = {}
        for name in (k for k, each in self._levels.items() if len(each) > 1 and k not in merged):
            rows, levels = pd.factorize(self._columns[name])
            if (own := positions(pd.Index(np.asarray(levels)), self._values[name])).min() >= 0:
                found[name] = rows, own[self._places[name]]
        return found

    def _holders_by_terms(self, name: str) -> set[str]:
        """As in a/b: those that are in all its terms, and that have a term without it."""
        terms = [{e for own in term for e in own} for line in self._lines for term in line.terms]
        beside = [each for each in terms if name in each]
        apart = set[str]().union(*(each for each in terms if name not in each))
        found = apart.intersection(*beside) if beside else set()
        # Its own means would otherwise be averages over different levels of the others.
        return found if name not in self._shown or found <= {*self._shown} else set()

    def _shares(self) -> np.ndarray:
        """Those of the cells. A nested factor shares out that of the levels that hold it."""
        codes, shares = self._codes(), np.ones(len(next(iter(self._places.values()))))
        for name, counts in self._counts.items():
            shares *= counts[self._places[name]]
        for name, (own, _) in codes.items():
            holders = {other for other, (each, _) in codes.items() if _is_within(own, each)}
            if not (holders := holders | (self._holders_by_terms(name) & codes.keys())):
                continue
            outer = _combined([np.concatenate(codes[each]) for each in holders])
            both = _combined([outer, np.concatenate(codes[name])])
            outer, cells = outer[len(own) :], both[len(own) :]
            is_seen = np.isin(cells, both[: len(own)])
            first = np.unique(cells, return_index=True)[1]
            shares *= is_seen / np.maximum(np.bincount(outer[first], is_seen[first]), 1)[outer]
        for line in (e for e in self._lines if any(each.variable.names[1:] for each in e.factors)):
            shares *= line.has_levels(self._cells())
        return shares
