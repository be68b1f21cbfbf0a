"""From the information H among natural effects to L' H L among standard ones, and its slopes.

The stored entries are read as dense blocks between two levels. Those between the same two factors
form one (batch, k, blocks, k) array, which either L multiplies in one product. Effects without a
factor count as one more, of width 1, whose L is 1.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hlik.backends.maps import place
from hlik.derivatives.factors import Factors, Matrices
from hlik.limits import spend

Blocks = list[np.ndarray]
_ONE, _ZERO = np.ones((1, 1, 1)), np.zeros((1, 1, 1))


def _left(matrix: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    """matrix' @ block."""
    if (k := blocks.shape[1]) == 1:
        return matrix[..., None] * blocks
    return (matrix.mT @ blocks.reshape(len(blocks), k, -1)).reshape(-1, *blocks.shape[1:])


def _right(blocks: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    if (k := blocks.shape[-1]) == 1:
        return matrix[..., None] * blocks
    return (blocks.reshape(len(blocks), -1, k) @ matrix).reshape(-1, *blocks.shape[1:])


@dataclass(frozen=True)
class _Pair:
    """Two factors, and the effects of their linked levels, each as (blocks, k)."""

    f: int
    g: int
    rows: np.ndarray
    columns: np.ndarray
    is_diagonal: bool

    @property
    def entries(self) -> Any:
        return np.broadcast_arrays(self.rows.T[..., None], self.columns[None])


class Congruence:
    """pattern: the entries of H off its diagonal, in either triangle."""

    def __init__(self, factors: Factors, pattern: Any) -> None:
        self._pairs = [_Pair(f, f, e.effects, e.effects, True) for f, e in enumerate(factors)]
        self._count, n = len(factors), pattern.shape[0]
        if not factors or not pattern.nnz:
            return
        members = [*(each.effects for each in factors), np.arange(n)[:, None]]
        node = self._count * n + np.arange(n)  # the factor and the level, in one number
        for f, factor in enumerate(factors):
            node[factor.effects] = f * n + np.arange(len(factor.effects))[:, None]
        i, j = np.repeat(node, np.diff(pattern.indptr)), node[pattern.indices]
        low, high = np.minimum(i, j), np.maximum(i, j)
        kept = (low < high) & (low < self._count * n)
        (f, a), (g, b) = np.divmod(low[kept], n), np.divmod(high[kept], n)
        keys = np.sort(((f * (self._count + 1) + g) * n + a) * n + b)
        keys = keys[np.diff(keys, prepend=-1) > 0]
        for own in np.split(keys, np.flatnonzero(np.diff(keys // n**2)) + 1) if len(keys) else ():
            (f, g), (a, b) = divmod(int(own[0] // n**2), self._count + 1), np.divmod(own % n**2, n)
            spend(4 * len(own) * members[f].shape[1] * members[g].shape[1], "its covariances")
            self._pairs.append(_Pair(f, g, members[f][a], members[g][b], False))

    def entries(self) -> list[Any]:
        """The coordinates i and j that the factors may add to the pattern."""
        wide = [pair for pair in self._pairs if pair.rows.shape[1] * pair.columns.shape[1] > 1]
        return [[each.ravel() for each in pair.entries] for pair in wide]

    def locate(self, plan: Any) -> None:
        self._positions = [plan.position(*(e.ravel() for e in p.entries)) for p in self._pairs]

    def take(self, values: np.ndarray) -> Blocks:
        return [
            values.take(own, -1).reshape(len(values), *pair.rows.T.shape, -1)
            for pair, own in zip(self._pairs, self._positions, strict=True)
        ]

    def put(self, values: np.ndarray, blocks: Blocks) -> np.ndarray:
        for own, each in zip(self._positions, blocks, strict=True):
            place(values, own, each.reshape(len(values), -1))
        return values

    def between(self, blocks: Blocks, L: Matrices) -> Blocks:
        """L' blocks L."""
        L, pairs = [*L, _ONE], zip(self._pairs, blocks, strict=True)
        return [_left(L[pair.f], _right(each, L[pair.g])) for pair, each in pairs]

    def change(self, blocks: Blocks, moved: Blocks, L: Matrices, dL: Matrices) -> Blocks:
        """That of `between`, when the blocks change by `moved` and L by dL."""
        L, dL, changes = [*L, _ONE], [*dL, _ZERO], []
        for pair, each, move in zip(self._pairs, blocks, moved, strict=True):
            inner = _right(move, L[pair.g]) + _right(each, dL[pair.g])
            changes.append(_left(L[pair.f], inner) + _left(dL[pair.f], _right(each, L[pair.g])))
        return changes

    def slopes(self, H: Blocks, S: Blocks, L: Matrices, is_change: bool = False) -> Matrices:
        """Those of trace(S L' H L) in each L, which are linear in H, in S and in L.

        is_change: whether L is a change, which is 0 for effects without a factor.
        """
        L, slopes = [*L, _ZERO if is_change else _ONE], list[Any]([0.0] * (self._count + 1))
        for pair, h, s in zip(self._pairs, H, S, strict=True):
            k, after = h.shape[1], _right(h, L[pair.g])
            own = after.reshape(len(after), k, -1) @ s.reshape(len(s), k, -1).mT
            slopes[pair.f] = slopes[pair.f] + 2 * own
            if not pair.is_diagonal:
                k, before = h.shape[-1], _left(L[pair.f], h)
                own = before.reshape(len(before), -1, k).mT @ s.reshape(len(s), -1, k)
                slopes[pair.g] = slopes[pair.g] + 2 * own
        return slopes[:-1]
