"""The third and fourth derivatives of h in some effects, as powers of fixed sparse directions.

    l_ijk = sum_m w3_m a_mi a_mj a_mk        l_ijkl = sum_m w4_m a_mi a_mj a_mk a_ml

A row with one moving input is one direction, and a row with several is a few. Rows that move
the same effects merge, so a cluster needs no more directions than its tensors have entries.
"""

from dataclasses import dataclass
from functools import cache
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy import sparse

from hlik.backends.maps import times
from hlik.criteria.clusters import summing_matrix
from hlik.derivatives.likelihood import Expansion, RowScores
from hlik.derivatives.row_term import RowExpansion
from hlik.derivatives.tracing import explained
from hlik.linalg.information import Information

_MERGED_UP_TO = 6  # effects in a row


@cache
def _lattice(k: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Unit vectors whose fourth powers span the quartic forms in k dimensions, and the matrices
    that turn a cubic's and a quartic's values on them into weights."""
    picks = combinations_with_replacement(range(k), 4)
    points = np.array([np.bincount(pick, minlength=k) for pick in picks]) - 3 / k
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    gram = points @ points.T
    return points, np.linalg.pinv(gram**3, 1e-11, hermitian=True), np.linalg.inv(gram**4)


@dataclass(frozen=True)
class _Part:
    """The moves of one term's active inputs along which it is differentiated."""

    term: int
    active: tuple[int, ...]
    directions: np.ndarray


class Directions:
    """matrix: the directions by the effects. Terms that are quadratic in them give none."""

    def __init__(self, expansion: Expansion, information: Information) -> None:
        self._parts: list[_Part] = []
        blocks = [sparse.csr_array((0, len(information.effects)))]
        for t, (local, view) in enumerate(zip(expansion.terms, information.views, strict=True)):
            active = tuple(view.active)
            if not (active and isinstance(local, RowExpansion)):
                continue
            with explained(local.term.source.name, "differentiated five times"):
                if local.term.traced.is_quadratic(active):
                    continue
                local.term.compile_higher(active)
            # In standard deviations, so that no input's derivatives drown another's.
            sizes = np.array([float(np.abs(local.weight(a, a)).mean()) for a in active])
            points, scale = _lattice(len(active))[0], np.sqrt(np.where(sizes > 0, sizes, 1))
            self._parts.append(_Part(t, active, points / scale))
            for direction in points * scale:
                pieces = [size * view.maps[a] for size, a in zip(direction, active, strict=True)]
                blocks.append(sum(pieces[1:], pieces[0]))
        self.matrix, *self._merges = _merged(sparse.vstack(blocks, format="csr"))

    def weights(self, expansion: Expansion) -> np.ndarray:
        """w3 and w4, at a single point."""
        unmerged = [np.zeros((2, 0), like=expansion.x)]
        for part in self._parts:
            along = expansion.terms[part.term].higher(part.active, part.directions)
            unmerged.append((np.stack(_lattice(len(part.active))[1:]) @ along).reshape(2, -1))
        return np.stack(
            [times(m, w) for m, w in zip(self._merges, np.hstack(unmerged), strict=True)]
        )

    def pull(self, expansion: Expansion, slopes: np.ndarray) -> RowScores:
        """The gradient of sum(slopes * weights)."""
        unmerged = np.stack([times(m.T, s) for m, s in zip(self._merges, slopes, strict=True)])
        scores: RowScores = [None] * len(expansion.terms)
        for part in self._parts:
            local = expansion.terms[part.term]
            own, unmerged = np.split(unmerged, [len(part.directions) * local.term.n_rows], axis=1)
            own = np.stack(_lattice(len(part.active))[1:]) @ own.reshape(2, -1, local.term.n_rows)
            scores[part.term] = local.higher_gradient(part.active, part.directions, own)
        return scores


def _merged(matrix: Any) -> tuple[Any, Any, Any]:
    """Fewer directions, and the maps that carry w3 and w4 over to them."""
    matrix.sum_duplicates()
    counts, (n, q) = np.diff(matrix.indptr), matrix.shape
    kept = counts > 0
    directions, merges = [], []
    keys = np.random.default_rng(0).integers(0, 2**59, q)
    for width in np.intersect1d(counts, np.arange(1, _MERGED_UP_TO + 1)):
        rows = np.flatnonzero(counts == width)
        slots = matrix.indptr[rows, None] + np.arange(width)
        effects, values = matrix.indices[slots], matrix.data[slots]
        _, first, group, sizes = np.unique(keys[effects].sum(axis=1), True, True, True)
        outer = (values[:, :, None] * values[:, None]).reshape(len(rows), -1)
        gram = (summing_matrix(group, len(sizes)) @ outer).reshape(-1, width, width)
        scale = np.sqrt(np.diagonal(gram, axis1=1, axis2=2)) + 1e-150
        spectrum, axes = np.linalg.eigh(gram / scale[:, :, None] / scale[:, None])
        ranks = (spectrum > 1e-14 * width).sum(axis=1)
        for rank in np.unique(ranks[ranks > 0]):
            points, *solvers = _lattice(rank)
            chosen = (ranks == rank) & (sizes > len(points))
            own = np.flatnonzero(chosen[group])
            place = (np.cumsum(chosen) - 1)[group[own]]
            lengths, basis = np.sqrt(spectrum[chosen, None, -rank:]), axes[chosen, :, -rank:]
            inside = np.einsum(
                "nw,nwr->nr", values[own] / scale[group[own]], (basis / lengths)[place]
            )
            new = points @ (scale[chosen, :, None] * basis * lengths).mT
            columns = np.broadcast_to(effects[first[chosen], None], new.shape)
            layout = (new.ravel(), columns.ravel(), np.arange(0, new.size + 1, width))
            directions.append(sparse.csr_array(layout, shape=(new.size // width, q)))
            targets = (place[:, None] * len(points) + np.arange(len(points))).ravel()
            ends, shape = (targets, np.repeat(rows[own], len(points))), (new.size // width, n)
            merges.append(
                [
                    sparse.csr_array((((inside @ points.T) ** order @ solver).ravel(), ends), shape)
                    for order, solver in zip((3, 4), solvers, strict=True)
                ]
            )
            kept[rows[own]] = False
    unchanged = sparse.eye_array(n, format="csr")[np.flatnonzero(kept)]
    third, fourth = (sparse.vstack([unchanged, *(each[i] for each in merges)]) for i in (0, 1))
    return sparse.vstack([unchanged @ matrix, *directions], format="csr"), third, fourth
