"""An input of a term, as a linear map of the engine's coordinates."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from hlik import cores
from hlik.backends.array import call
from hlik.backends.device import Device
from hlik.backends.maps import apply
from hlik.backends.primitives import host, is_known_zero, primitive
from hlik.backends.tape import Static
from hlik.cores import cached_property

MAX_DENSE_ENTRIES = 500_000_000
_SHARED_FROM = 1_500_000  # entries of a design


def by_output(matrix: Any) -> Any:
    """A matrix that sums many inputs into each output does so faster if it is stored by rows."""
    return matrix.tocsr() if matrix.shape[1] > 4 * matrix.shape[0] else matrix


def widened(matrix: Any, width: int) -> Any:
    return sparse.csr_array((matrix.data, matrix.indices, matrix.indptr), (matrix.shape[0], width))


@dataclass(frozen=True)
class Input:
    """One input of a term: effects @ x[:n_random] + x[columns] @ design + wide @ x + offset.

    A part with a single row stands for the same value in every row.
    """

    effects: Any  # sparse, rows by random coordinates; None without effects
    effects_transposed: Any
    columns: np.ndarray
    design: np.ndarray  # columns by rows
    offset: np.ndarray
    wide: Any = None  # sparse, rows by all coordinates, for the sparse columns of a fixed design

    @cached_property
    def parameters(self) -> np.ndarray:
        """The positions of those that move it."""
        return self.columns if self.wide is None else np.union1d(self.columns, self.wide.indices)

    def densified(self) -> "Input":
        """The same map, with every parameter in `design`."""
        if self.wide is None:
            return self
        design = dense(self.design_on(self.parameters).T, "the mean").T
        return replace(self, columns=self.parameters, design=design, wide=None)

    @cached_property
    def spans(self) -> tuple[tuple[int, int], ...]:
        """The ranges of x that hold its effects and its parameters."""
        used = [self.parameters, *([] if self.effects is None else [self.effects.indices])]
        return tuple((int(each.min()), int(each.max()) + 1) for each in used if len(each))

    def push(self, x: np.ndarray) -> np.ndarray:
        """The linear part applied to x."""
        return self._narrow(x) if self.wide is None else self._narrow(x) + apply(self.wide, x)

    def _narrow(self, x: np.ndarray) -> np.ndarray:
        parameters = x[:, self.columns]
        if self.effects is None:
            return parameters @ self.design
        through_effects = partial(apply, self.effects, x[:, : self.effects.shape[1]])
        if not len(self.columns) or is_known_zero(parameters):
            return through_effects()
        moved, more = self._both(through_effects, lambda: parameters @ self.design)
        moved += more
        return moved

    def _both(self, *products: Callable[[], Any]) -> list[Any]:
        return cores.each(lambda product: product(), products, self.design.size > _SHARED_FROM)

    def at(self, x: np.ndarray) -> np.ndarray:
        return self.push(x) + self.offset if self.offset.any() else self.push(x)

    def pull(self, by_row: np.ndarray, total: np.ndarray) -> None:
        """Add the transpose of the linear part, applied to `by_row`, to `total`."""

        def to_effects() -> None:
            if self.effects is not None:
                total[:, : self.effects.shape[1]] += apply(self.effects_transposed, by_row)

        def to_parameters() -> None:
            if len(self.columns):
                rows = by_row.sum(axis=-1, keepdims=True) if self.design.shape[1] == 1 else by_row
                total[:, self.columns] += rows @ self.design.T

        self._both(to_effects, to_parameters)
        if self.wide is not None:
            total += apply(self.wide.T, by_row)

    @cached_property
    def _squares(self) -> list[Any]:
        """Of the sparse parts, transposed."""
        parts = [self.effects_transposed, None if self.wide is None else self.wide.T]
        return [e if (e.data == 1).all() else e.power(2) for e in parts if e is not None]

    def pull_squared(self, by_row: np.ndarray, total: np.ndarray) -> None:
        """The same with every entry of the map squared."""
        for squares in self._squares:
            total[:, : squares.shape[0]] += apply(squares, by_row)
        if self.design.shape[1] == 1:
            by_row = by_row.sum(axis=-1, keepdims=True)
        total[:, self.columns] += np.einsum("bn,pn,pn->bp", by_row, self.design, self.design)

    def effects_on(self, coordinates: np.ndarray) -> Any:
        """The sparse map from these effects and sparse columns, or None if it is zero."""
        if self.wide is not None and np.isin(self.wide.indices[:1], coordinates).any():
            return self.sparse_map[:, coordinates]
        if self.effects is None or not len(coordinates):
            return None
        if coordinates[-1] >= self.effects.shape[1]:
            part = self.effects_on(coordinates[coordinates < self.effects.shape[1]])
            return part if part is None else widened(part, len(coordinates))
        whole = len(coordinates) == self.effects.shape[1]
        part = self.effects if whole else self._columns(coordinates)
        return part if part.nnz else None

    @property
    def sparse_map(self) -> Any:
        """The effects and the sparse columns together, or None."""
        if self.wide is None or self.effects is None:
            return self.effects if self.wide is None else self.wide
        return self.wide + widened(self.effects, self.wide.shape[1])

    def _columns(self, coordinates: np.ndarray) -> Any:
        """The first effects, when they are the only ones here, need no copy."""
        matrix, count = self.effects, len(coordinates)
        if coordinates[-1] == count - 1 and matrix.indices.max(initial=0) < count:
            layout = (matrix.data, matrix.indices, matrix.indptr)
            return sparse.csr_array(layout, shape=(matrix.shape[0], count))
        return matrix[:, coordinates]

    def design_on(self, coordinates: np.ndarray) -> Any:
        """The map from these parameters, as columns by rows; None if it is zero.

        It is sparse if they include sparse columns.
        """
        if self.wide is None or not np.isin(self.wide.indices[:1], coordinates).any():
            return self._design_on(coordinates)
        own = np.isin(self.columns, coordinates)
        rows = np.broadcast_to(self.design[own], (own.sum(), self.wide.shape[0]))
        places = sparse.csr_array(coordinates[:, None] == self.columns[own], dtype=float)
        return sparse.csr_array(self.wide[:, coordinates].T + places @ sparse.csr_array(rows))

    def _design_on(self, coordinates: np.ndarray) -> np.ndarray | None:
        if np.array_equal(coordinates, self.columns):
            return self.design if len(coordinates) else None
        wanted, held = np.nonzero(coordinates[:, None] == self.columns)
        if not len(wanted):
            return None
        design = np.zeros((len(coordinates), self.design.shape[1]))
        design[wanted] = self.design[held]
        return design


@primitive
def are_moved(inputs: list[Input], x: np.ndarray) -> Any:
    """For each input, whether these moves may reach it."""
    return [any(x[:, i:j].any() for i, j in each.spans) for each in inputs]


def _any_within(x: Array, spans: Any) -> Array:
    return jnp.stack([x[:, i:j].any() for i, j in spans])


@are_moved.on_device
def _(device: Device, inputs: list[Input], x: Any) -> Any:
    spans = sorted({span for each in inputs for span in each.spans} | {(0, 0)})
    found = dict(zip(spans, host(call(device, _any_within, x, Static(tuple(spans)))), strict=True))
    return [any(found[span] for span in each.spans) for each in inputs]


def dense(matrix: Any, name: str) -> np.ndarray:
    if matrix.shape[0] * matrix.shape[1] > MAX_DENSE_ENTRIES:
        raise ValueError(
            f"The design of {name} has {matrix.shape[0]:,} rows and {matrix.shape[1]:,} columns, "
            f"past the limit of {MAX_DENSE_ENTRIES:,} entries for a dense one. Make its largest "
            "factor a random effect."
        )
    return matrix.toarray() if sparse.issparse(matrix) else matrix
