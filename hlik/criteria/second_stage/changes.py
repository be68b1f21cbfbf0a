"""The change of D along each coordinate i of either stage, as a sum of squares of fixed directions:

    D_i = sum_m T_mi a_m a_m'.

There is about one direction for each distinct row, and T is as sparse as the rows are.
"""

from dataclasses import dataclass, field
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy import sparse

from hlik.backends.maps import times, with_data
from hlik.criteria.clusters import summing_matrix
from hlik.criteria.laplace import LaplacePoint
from hlik.criteria.second_stage.stage import Stage
from hlik.derivatives.row_term import Pair
from hlik.linalg.bordered import Border


@dataclass
class Piece:
    """In each row of a term, a direction whose weight is `share` of one piece of W."""

    term: int
    pair: Pair
    share: float
    inputs: list[int]  # those whose moves can change that piece
    merge: Any = None  # directions by rows
    scatters: dict[int, Any] = field(default_factory=dict)  # by input: entries of T by rows


def _rows(border: Border, t: int, a: int, stage: Stage) -> Any:
    """An input's map from the border's coordinates."""
    own, design, n = border.views[t].maps[a], border.views[t].designs[a], stage.h.terms[t].n_rows
    shapes = (n, len(border.information.effects)), (n, len(border.parameters))
    parts = (
        shapes[0] if own is None else own,
        shapes[1] if design is None else np.broadcast_to(design.T, shapes[1]),
    )
    return sparse.hstack([sparse.csr_array(each) for each in parts], format="csr")


def _pieces(stage: Stage, joint: Border) -> list[tuple[Piece, Any, Any]]:
    """Each with its rows' directions, and the effects of either stage that change their weights.

    Between two inputs, 2 (z w' + w z') = (z + w) (z + w)' - (z - w) (z - w)'.
    """
    found, first = [], stage.inner.border
    for t in np.flatnonzero(stage.is_curved).tolist():
        term, maps = stage.h.terms[t], {a: _rows(first, t, a, stage) for a in first.active[t]}
        still = first.active[t] if term.traced.is_quadratic(first.active[t]) else []
        inputs = [c for c in stage.moving[t] if c not in still]
        reach = sparse.csr_array((term.n_rows, len(joint.information.effects)), dtype=bool)
        for each in (joint.views[t].maps[c] for c in inputs):
            reach = reach if each is None else reach + each.astype(bool)
        for a, b in combinations_with_replacement(maps, 2):
            signed = (
                [(1.0, maps[a])] if a == b else [(s / 2, maps[a] + s * maps[b]) for s in (1, -1)]
            )
            found += [(Piece(t, (a, b), share, inputs), each, reach) for share, each in signed]
    return found


def _stacked(matrices: list[Any], width: int) -> Any:
    matrix = sparse.vstack([sparse.csr_array((0, width)), *matrices], format="csr")
    matrix.sum_duplicates()
    return matrix


class Changes:
    """joint: the border of both stages.

    directions, designs: the a_m, by the first stage's effects and by its parameters.
    T: the pattern of its columns for effects. of_entry: the direction of each entry of that.
    """

    def __init__(self, stage: Stage) -> None:
        q, n = len(stage.inner.border.coordinates), stage.h.coordinates.n_random
        parameters = np.append(stage.inner.parameters, stage.gamma)
        self.stage, self.joint = stage, Border.of(stage.h, np.arange(n), parameters)
        found = _pieces(stage, self.joint)
        self.pieces = [each[0] for each in found]
        directions, reach = _stacked([e[1] for e in found], q), _stacked([e[2] for e in found], n)
        # Rows merge if their directions are equal and the same effects change them.
        rng = np.random.default_rng(0)
        keys = directions @ rng.uniform(1, 2, q) + 1j * (reach @ rng.uniform(1, 2, n))
        _, kept, labels = np.unique(keys, return_index=True, return_inverse=True)
        directions, self.T, q = (
            directions[kept],
            reach[kept].astype(float),
            len(stage.inner.effects),
        )
        self.directions, self.designs = directions[:, :q], directions[:, q:].toarray()
        self.of_entry = np.repeat(np.arange(len(kept)), np.diff(self.T.indptr))
        entries = self.of_entry * n + self.T.indices
        for piece in self.pieces:
            own, labels = np.split(labels, [stage.h.terms[piece.term].n_rows])
            piece.merge = summing_matrix(own, len(kept))
            for c in piece.inputs:
                if (rows := self.joint.views[piece.term].maps[c]) is not None:
                    wanted = np.repeat(own, np.diff(rows.indptr)) * n + rows.indices
                    layout = rows.data, np.searchsorted(entries, wanted), rows.indptr
                    piece.scatters[c] = sparse.csc_array(layout, (self.T.nnz, len(own)))

    def at(self, point: LaplacePoint) -> tuple[Any, np.ndarray]:
        """At a single point, T for the effects and, dense, for the parameters."""
        T = np.zeros(self.T.nnz, like=point.x)
        dense = np.zeros((self.T.shape[0], len(self.joint.parameters)), like=point.x)
        for piece in self.pieces:
            local = point.expansion.terms[piece.term]
            slopes = local.slopes(point.determinant.active[piece.term])[piece.pair]
            for c in piece.inputs:
                weights = piece.share * slopes[c][0]
                T += times(piece.scatters[c], weights) if c in piece.scatters else 0
                if (design := self.joint.views[piece.term].designs[c]) is not None:
                    dense += times(piece.merge, (design * weights).T)
        return with_data(self.T, T), dense

    def pull(self, by_entry: np.ndarray, by_dense: Any, terms: list[Any]) -> None:
        """Add slopes in those two to the weights of each term's `curvature_slope`."""
        for piece in self.pieces:
            for c in piece.inputs:
                weights = (
                    times(piece.scatters[c].T, by_entry) if c in piece.scatters else np.zeros(1)
                )
                if (design := self.joint.views[piece.term].designs[c]) is not None:
                    weights = weights + (times(piece.merge.T, by_dense) * design.T).sum(axis=1)
                share = {c: np.full((1, 1), piece.share)}
                terms[piece.term].add({piece.pair: weights[None]}, share)
