"""The covariance V of normal responses, and its slopes in the parameters, block by block."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from hlik.criteria.clusters import Clusters
from hlik.distributions import laws
from hlik.errors import OverLimit
from hlik.results.fitted import Fitted
from hlik.results.prediction.prior import Prior
from hlik.terms.description import Values
from hlik.terms.expression import Expression, stacked

_MOST_ENTRIES = 150_000_000  # of V and all its slopes
_STEP = 1e-4
_IDLE = 1e-5  # a slope, beside the variance of the errors


class Blocks:
    """A block-diagonal matrix as one vector, in which blocks of one size lie together."""

    def __init__(self, labels: np.ndarray) -> None:
        sizes = np.bincount(labels)[labels]
        self._order = np.lexsort((labels, sizes))
        self._sizes, self._counts = np.unique(sizes, return_counts=True)
        self.size = int(sizes.sum())
        self._row, self._column = np.empty((2, len(labels)), dtype=int)
        self._row[self._order] = np.cumsum(sizes[self._order]) - sizes[self._order]
        pairs = zip(self._sizes, self._counts, strict=True)
        self._column[self._order] = np.concatenate([np.arange(n) % size for size, n in pairs])

    def of(self, matrix: Any) -> np.ndarray:
        entries = sparse.coo_array(matrix)
        places = self._row[entries.row] + self._column[entries.col]
        return np.bincount(places, entries.data, self.size).astype(float)

    def stacks(self, flat: np.ndarray) -> list[np.ndarray]:
        """Views, as (blocks, size, size)."""
        parts = np.split(flat, np.cumsum(self._sizes * self._counts)[:-1])
        return [each.reshape(-1, k, k) for each, k in zip(parts, self._sizes, strict=True)]

    def mapped(self, function: Any, *flats: np.ndarray) -> np.ndarray:
        return np.concatenate([e.ravel() for e in map(function, *map(self.stacks, flats))])

    def times(self, flat: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        parts, found = np.split(matrix[self._order], np.cumsum(self._counts)[:-1]), matrix.copy()
        found[self._order] = np.vstack(
            [
                (stack @ part.reshape(*stack.shape[:2], -1)).reshape(part.shape)
                for stack, part in zip(self.stacks(flat), parts, strict=True)
            ]
        )
        return found


class MarginalCovariance:
    """Each row counts as often as its frequency weight says.

    mean: the responses' predictors, one under another.
    """

    def __init__(self, fitted: Fitted) -> None:
        self._fitted, self._prior = fitted, Prior(fitted.h)
        self._responses = fitted.model.responses("df='kenward-roger'")
        terms = [each.term for each in self._responses]
        counts = np.hstack([np.ones(e.n_rows) if e.weights is None else e.weights for e in terms])
        if (counts % 1).any() or counts.sum() > _MOST_ENTRIES / 100:
            raise ValueError("df='kenward-roger' needs small whole numbers as `frequency_weights`.")
        self._rows = np.repeat(np.arange(len(counts)), counts.astype(int))
        self.mean = self._mean(fitted.values)
        self.blocks = Blocks(self._independent_sets())
        if self.blocks.size * (2 + len(fitted.h.coordinates.tau)) > _MOST_ENTRIES:
            raise OverLimit(
                "df='kenward-roger' forms the covariance of all the rows that are correlated, "
                f"which here has {self.blocks.size:,} entries. With so many rows, "
                "df='satterthwaite' differs little."
            )

    def _mean(self, values: Values) -> Expression:
        lines: list[Any] = [self._fitted.predictor(e.components[0])[1] for e in self._responses]
        return stacked([each.at(None, values, True).expression for each in lines])[self._rows]

    def _whitener(self, values: Values) -> Any:
        """W with W R W' = I, for the covariance R of the errors."""
        parts = []
        for each in self._responses:
            phi = laws.parameters(each.law, laws.inputs_of(each.term, values))[1]
            own = each.errors.whitener(values) if each.errors else sparse.eye_array(len(phi))
            parts.append(own * phi**-0.5)
        matrix = sparse.block_diag(parts, format="csr")
        if len(self._rows) == matrix.shape[0]:
            return matrix
        scale = matrix.diagonal()[self._rows]  # a repeated row has independent errors
        links = sparse.csr_array(matrix - sparse.diags_array(matrix.diagonal()))
        return links[self._rows][:, self._rows] + sparse.diags_array(scale)

    def _independent_sets(self) -> np.ndarray:
        h, n = self._fitted.h, len(self._rows)
        whitener = sparse.coo_array(self._whitener(self._fitted.values))
        i, j, clusters = whitener.row, whitener.col, Clusters.of(h)
        if (effects := h.coordinates.input(self.mean, n).effects) is not None:
            entries = sparse.coo_array(effects)
            i, j = np.append(i, entries.row), np.append(j, n + clusters.of_effect[entries.col])
        graph = sparse.csr_array((np.ones(len(i)), (i, j)), (n + clusters.count,) * 2)
        return connected_components(graph, directed=False)[1][:n]

    def _parts(self, values: Values) -> Iterator[np.ndarray]:
        """That of the errors, and that of each set of effects."""

        def covariance(whitener: np.ndarray) -> np.ndarray:
            return (root := np.linalg.inv(whitener)) @ root.mT

        yield self.blocks.mapped(covariance, self.blocks.of(self._whitener(values)))
        yield from map(self.blocks.of, self._prior.covariances(values, self._mean(values)))

    def matrix(self, values: Values | None = None) -> np.ndarray:
        return sum(self._parts(values or self._fitted.values), np.zeros(self.blocks.size))

    def slopes(self) -> Iterator[np.ndarray]:
        """Matrices that span the ways in which V can move, even from a boundary.

        A factor's are those of its covariance's entries. The others are differences within each
        part, so that a small variance is not lost beside a large one. A structure that has vanished
        is left out if it has a shape, since nothing says in which shape it would come back.
        """
        fitted, at = self._fitted, self._fitted.h.coordinates
        effects = at.input(self.mean, self.mean.size).effects
        for factor in fitted.h.factors:
            columns = [effects[:, each] for each in factor.effects.T]
            for a, b in zip(*factor.entries, strict=True):
                yield self.blocks.of(columns[a] @ columns[b].T + columns[b] @ columns[a].T)
        of_factors = [each for factor in fitted.h.factors for each in factor.parameters]
        lines = fitted.model.description.predictors
        least = _IDLE * next(self._parts(fitted.values)).max()
        shaped = {e.effect for e in lines.values() if e.effect and e.variance_of is None}
        for unknown, own in at.of_unknown.items():
            has_shape = unknown.name not in lines or lines[unknown.name].effect in shaped
            for j in np.setdiff1d(np.intersect1d(own, at.tau), of_factors):
                move = _STEP * at.unit(unknown) * (np.arange(at.size) == j)
                ends = (self._parts(at.values(fitted.x + each)) for each in (move, -move))
                slope = sum((a - b for a, b in zip(*ends, strict=True)), np.zeros(self.blocks.size))
                if fitted.is_interior or not has_shape or np.abs(slope).max() > 2 * _STEP * least:
                    yield slope
