"""The joint errors of a fit's unknowns, stored so that new rows can have theirs without the data.

Each unknown is its estimate plus loadings times standard normals that all share. Effects add an
error of their own, whose covariance is 0 between linked sets. A file has that of every pair within
the smaller sets. In the others it has only the pairs of one term that meet in a row.
"""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from hlik.criteria.clusters import Clusters
from hlik.derivatives.likelihood import Expansion
from hlik.errors import NoMode, NotPositiveDefinite
from hlik.linalg.information import row_variances
from hlik.results.degrees import Satterthwaite, matched
from hlik.results.fitted import Fitted
from hlik.results.inference.linear import Uncertainty, Unseen, has_effects
from hlik.terms.description import Values
from hlik.terms.expression import Expression, stacked

MOST_NUMBERS = 5_000_000  # in each of the covariances, the loadings, and the slopes of both
_AT_ONCE, _WIDEST_ROW, _STEP = 2_000_000, 16, 1e-4


def _root(covariance: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """R with R R' = covariance, without what is round-off beside these standard errors."""
    errors = np.where(errors > 0, errors, 1)
    sizes, vectors = np.linalg.eigh(covariance / errors / errors[:, None])
    return errors[:, None] * vectors[:, sizes > 1e-14] * np.sqrt(sizes[sizes > 1e-14])


class _Recorder:
    """sets, places: for each effect in the model's order, its linked set and its place in that."""

    def __init__(self, fitted: Fitted) -> None:
        self.uncertainty, self._at = Uncertainty(fitted, "model"), fitted.h.coordinates
        self._model, effects = fitted.model, fitted.model.effects
        own = np.concatenate([np.arange(0), *(self._at.of_unknown[each] for each in effects)])
        self.sets = Clusters(fitted.h).of_effect[own] if effects else own
        sizes, order = np.bincount(self.sets), np.argsort(self.sets, kind="stable")
        self._places = np.argsort(order) - (np.cumsum(sizes) - sizes)[self.sets]
        rising = np.sort(sizes)
        largest = rising[np.cumsum(rising * (rising + 1.0) / 2) <= MOST_NUMBERS].max(initial=0)
        self._is_whole = sizes[self.sets] <= largest
        self.pairs = self._pairs() if effects else (own, own)

    def _pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """Those of whole sets come first, in the order of the second effect's place."""
        whole, blocks = _indicators(self.sets)[np.flatnonzero(self._is_whole)], []
        own = np.flatnonzero(self._is_whole)
        i, j = (own[each] for each in sparse.triu(whole @ whole.T).nonzero())
        order = np.argsort(self._places[j], kind="stable")
        for unknown in self._model.effects:
            blocks.append(sparse.eye_array(unknown.size, format="csr"))
            for line in (
                self._model.description.predictors.values() if len(own) < len(self.sets) else ()
            ):
                rows: Any = line.expression.maps.get(unknown)
                if sparse.issparse(rows) and rows.nnz <= _WIDEST_ROW * rows.shape[0]:
                    blocks[-1] = blocks[-1] + abs(rows).T @ abs(rows)
        left, right = sparse.triu(sparse.block_diag(blocks)).nonzero()
        others = ~self._is_whole[left]
        return np.append(i[order], left[others]), np.append(j[order], right[others])

    def _parts(self, expression: Expression, at: Expansion | None) -> Any:
        mapped = self._at.input(expression, expression.size).densified()
        return self.uncertainty.parts(mapped, expression.size, at)

    def loadings(self, unknown: Any, root: np.ndarray, at: Expansion | None = None) -> np.ndarray:
        return self._parts(unknown, at).slopes.T @ root

    def covariances(self, at: Expansion | None = None) -> np.ndarray:
        """Of the effects given the parameters. One solve serves the k-th effect of every set."""
        (i, j), found = self.pairs, np.zeros(len(self.pairs[0]))
        count, at_once = int(self._is_whole[j].sum()), 1 + _AT_ONCE // max(len(self.sets), 1)
        places, a, b = self._places[j[:count]], i[count:], j[count:]
        for factor, rows in (
            self._parts(stacked([*self._model.effects]), at).given if len(i) else ()
        ):
            for k in range(0, places.max(initial=-1) + 1, at_once):
                own = slice(*np.searchsorted(places, [k, k + at_once]))
                columns = np.arange(k, places[own][-1] + 1)[:, None]
                units = 1.0 * ((self._places == columns) & self._is_whole)
                solved = rows @ factor.solve((units @ rows)[None])[0].T
                found[own] += solved[i[own], places[own] - k]
            if len(a):
                sums, gaps = (row_variances(factor, rows[a] + e * rows[b]) for e in (1, -1))
                found[count:] += (sums - gaps) / 4
        return found

    def slopes(self, unknowns: list[Any]) -> dict[str, Any]:
        """The same by the information of h, and then their changes with each error of tau."""

        def numbers(at: Expansion) -> np.ndarray:
            covariance = self.uncertainty.conditional_covariance(at)
            own = np.flatnonzero(covariance.diagonal())
            root = np.zeros((len(covariance), len(own)))
            root[own] = np.linalg.cholesky(covariance[np.ix_(own, own)])
            loadings = (self.loadings(each, root, at).ravel() for each in unknowns)
            return np.concatenate([self.covariances(at), *loadings])

        table = np.vstack(self.uncertainty.slopes(numbers))
        covariances, rest = np.split(table, [len(self.pairs[0])], axis=1)
        sizes = np.cumsum([each.size for each in unknowns])
        parts = np.split(rest.reshape(len(table), sizes[-1], -1), sizes[:-1], axis=1)
        names = (each.name for each in unknowns)
        covariances = covariances.astype(np.float32)  # enough for degrees of freedom
        return {"covariances": covariances, "loadings": dict(zip(names, parts, strict=True))}


def _indicators(sets: np.ndarray) -> Any:
    return sparse.csr_array((np.ones(len(sets)), (np.arange(len(sets)), sets)))


def _satterthwaite(fitted: Fitted, fixed: list[Any], count: int) -> dict[str, Any] | None:
    """count: that of the independent errors of tau."""
    rule: Any = fitted.coefficients.degrees
    if rule.covariance.size * (1 + count) > MOST_NUMBERS:
        return None
    basis = {each.name: sparse.csr_array(rule.basis)[fitted.rows_of(each)] for each in fixed}
    return {"basis": basis, "covariance": rule.covariance, "slopes": list(rule.slopes())}


def _recorded(fitted: Fitted, covariance: np.ndarray) -> dict[str, Any]:
    recorder, errors = _Recorder(fitted), np.sqrt(covariance.diagonal())
    given = recorder.uncertainty.given_tau
    root, rest = _root(given, errors), _root(covariance - given, errors)
    unknowns = [each for each in fitted.model.unknowns.values() if each.size and not each.profiled]
    fixed = [each for each in unknowns if not each.is_random]
    if len(recorder.sets) * len(covariance) > MOST_NUMBERS:
        unknowns = fixed
    size = len(recorder.pairs[0]) + sum(each.size for each in unknowns) * root.shape[1]
    has_room = unknowns and size * (1 + rest.shape[1]) <= MOST_NUMBERS
    return {
        "effects": [each.name for each in fitted.model.effects],
        "sets": recorder.sets,
        "pairs": np.array(recorder.pairs, dtype=np.int32),
        "covariances": recorder.covariances() if unknowns is not fixed else None,
        "given_tau": {each.name: recorder.loadings(each, root) for each in unknowns},
        "with_tau": {each.name: recorder.loadings(each, rest) for each in fixed},
        "following_tau": {each.name: recorder.uncertainty.changes(each).T for each in unknowns},
        "for_degrees": recorder.slopes(unknowns) if has_room else None,
        "for_degrees_of_coefficients": _satterthwaite(fitted, fixed, rest.shape[1]),
    }


def recorded(fitted: Fitted) -> dict[str, Any] | None:
    """For `JointErrors`. None where the search failed, and left no errors."""
    try:
        is_finite = np.isfinite(covariance := fitted.covariance()).all()
        return _recorded(fitted, covariance) if is_finite else None
    except (NoMode, NotPositiveDefinite):
        return None


def _loaded(expression: Expression, loadings: dict[str, np.ndarray]) -> np.ndarray:
    """Rows by standard normals."""
    width = next((each.shape[-1] for each in loadings.values()), 0)
    parts = (e @ loadings[u.name] for u, e in expression.maps.items() if u.name in loadings)
    return sum(parts, np.zeros((expression.size, width)))


def _warn(count: int, lost: str) -> None:
    warnings.warn(
        f"{count:,} rows get NaN for their {lost}, which would have made a file without data too "
        "large. Use a fit that was saved with its data.",
        stacklevel=8,
    )


class JointErrors:
    """values: the estimates. stored: as `recorded` gave it."""

    def __init__(self, values: Values, stored: dict[str, Any] | None) -> None:
        self._values, self._stored = values, stored or {}

    def _rows(self, expression: Expression) -> Any:
        """Its map of all the effects."""
        maps = {unknown.name: each for unknown, each in expression.maps.items()}
        shapes = {
            name: (expression.size, len(self._values[name])) for name in self._stored["effects"]
        }
        return sparse.hstack([sparse.csr_array(maps.get(k, e)) for k, e in shapes.items()], "csr")

    def _form(self, rows: Any, entries: np.ndarray) -> np.ndarray:
        """The diagonal of rows G rows', where G has these entries at the pairs."""
        i, j = self._stored["pairs"]
        upper = sparse.csr_array((entries * (1 + (i != j)), (i, j)), (rows.shape[1],) * 2)
        at_once = 1 + _AT_ONCE // max(np.diff(upper.indptr).max(initial=0), 1)
        parts = (rows[k : k + at_once] for k in range(0, rows.shape[0], at_once))
        return np.concatenate([np.zeros(0), *((e @ upper * e).sum(axis=1) for e in parts)])

    def _is_lost(self, rows: Any) -> np.ndarray:
        used = 1.0 * (rows != 0)
        needed = ((used @ _indicators(self._stored["sets"])) ** 2).sum(axis=1)
        if self._stored["covariances"] is None:
            return needed > 0
        return self._form(used, np.ones(len(self._stored["covariances"]))) < needed

    def variance(self, expression: Expression) -> np.ndarray:
        if not (stored := self._stored):
            return np.full(expression.size, np.nan)
        through_tau = stored["following_tau" if has_effects(expression) else "with_tau"]
        total: Any = sum(
            (_loaded(expression, e) ** 2).sum(axis=1) for e in (stored["given_tau"], through_tau)
        )
        if not has_effects(expression):
            return total
        if (is_lost := self._is_lost(rows := self._rows(expression))).any():
            _warn(int(is_lost.sum()), "errors")
        own = 0.0 if stored["covariances"] is None else self._form(rows, stored["covariances"])
        return np.where(is_lost, np.nan, total + np.maximum(own, 0))

    def error(self, expression: Expression, unseen: Unseen | None) -> tuple[np.ndarray, np.ndarray]:
        """The variance by row, and Satterthwaite's degrees of freedom for it."""
        further = np.zeros(1) if unseen is None else unseen(self._values)
        variance, is_fixed = self.variance(expression) + further, not has_effects(expression)
        is_fixed = is_fixed and not further.any()
        if (saved := self._stored.get("for_degrees" + "_of_coefficients" * is_fixed)) is None:
            if count := int(np.isfinite(variance).sum()):
                _warn(count, "limits")
            return variance, np.full(expression.size, np.nan)
        if is_fixed:
            covariance, slopes = saved["covariance"], saved["slopes"]
            rule = Satterthwaite(sparse.eye_array(len(covariance)), covariance, lambda: slopes)
            return variance, rule.each(_loaded(expression, saved["basis"]))
        rows = self._rows(expression) if has_effects(expression) else None

        def parts(k: int) -> tuple[np.ndarray, Any]:
            loadings = _loaded(expression, {name: e[k] for name, e in saved["loadings"].items()})
            return loadings, 0.0 if rows is None else self._form(rows, saved["covariances"][k])

        loadings, own = parts(0)
        centre, spread = (loadings**2).sum(axis=1) + own + further, np.zeros(expression.size)
        for k in range(1, len(saved["covariances"])):
            change, slope = parts(k)
            if unseen and further.any():
                ahead = self._moved(self._stored["following_tau"], k - 1, _STEP)
                slope = slope + (unseen(ahead) - further) / _STEP
            spread += (2 * (loadings * change).sum(axis=1) + slope) ** 2
        return variance, matched(np.maximum(variance, centre), spread)

    def _moved(self, loadings: dict[str, np.ndarray], k: int, step: float) -> Values:
        own = loadings.keys() & self._stored["with_tau"].keys()  # the coefficients
        return self._values | {e: self._values[e] + step * loadings[e][:, k] for e in own}

    def beside(self, step: float) -> Iterator[tuple[Values, Values]] | None:
        if not self._stored:
            return None
        return (
            (self._moved(loadings, k, step), self._moved(loadings, k, -step))
            for loadings in (self._stored["given_tau"], self._stored["with_tau"])
            for k in range(next((each.shape[1] for each in loadings.values()), 0))
        )
