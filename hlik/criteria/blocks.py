"""Block-diagonal matrices stored by colour.

Each block's k-th coordinate has colour k. A matrix is an array (batch, colours, coordinates)
whose k-th line holds the k-th column of every block, so one move of all clusters at once
measures one column of each.
"""

from collections.abc import Iterator

import numpy as np

from hlik.backends.maps import apply, maxima
from hlik.criteria.clusters import summing_matrix


class Blocks:
    def __init__(self, labels: np.ndarray) -> None:
        self.used, self.labels, sizes = np.unique(labels, return_inverse=True, return_counts=True)
        self.width = int(sizes.max())
        self._sum = summing_matrix(self.labels, len(sizes))
        order = np.argsort(self.labels, kind="stable")
        starts = np.cumsum(sizes) - sizes
        self.members = [order[starts[sizes == k][:, None] + np.arange(k)] for k in np.unique(sizes)]
        self.colour = np.empty(len(labels), dtype=int)
        self.colour[order] = np.arange(len(labels)) - starts[self.labels[order]]
        self.sizes, self._order, self._starts = sizes[self.labels], order, starts

    def inner(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """At each coordinate, the inner product of two vectors over its block."""
        return apply(self._sum, left * right)[:, self.labels] if self.width > 1 else left * right

    def largest(self, vector: np.ndarray) -> np.ndarray:
        """At each coordinate, the largest value in its block."""
        return maxima(vector[:, self._order], self._starts)[:, self.labels]

    def diagonal(self, values: np.ndarray) -> np.ndarray:
        return values[:, None] * (np.arange(self.width)[:, None] == self.colour)

    def transpose_times(self, matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
        """matrix' @ vector, as (batch, colours, blocks)."""
        return apply(self._sum, matrix * vector[:, None])

    def times(self, matrix: np.ndarray, by_colour: np.ndarray) -> np.ndarray:
        """matrix @ vector, for a vector laid out as (batch, colours, blocks)."""
        return (matrix * by_colour[..., self.labels]).sum(axis=1)

    def stacks(self, *matrices: np.ndarray) -> Iterator[tuple[np.ndarray, list[np.ndarray]]]:
        """For each size of block, its coordinates and each matrix as (batch, blocks, k, k)."""
        for members in self.members:
            k = members.shape[1]
            yield members, [matrix[:, :k, members].transpose(0, 2, 3, 1) for matrix in matrices]

    @staticmethod
    def store(matrix: np.ndarray, members: np.ndarray, stack: np.ndarray) -> None:
        matrix[:, : members.shape[1], members] = stack.transpose(0, 3, 1, 2)
