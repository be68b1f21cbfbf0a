"""Compiled derivatives of a term's function, mapped over chunks of rows.

Data are arguments and chunks have fixed sizes, so a new formula or data set compiles nothing.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import combinations_with_replacement
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hlik.derivatives.tracing import Traced

_SMALL_CHUNK, _LARGE_CHUNK = 1024, 32768
_LARGE_FROM = 8192  # rows

Scalars = tuple[Array, ...]


def input_pairs(n_inputs: int) -> list[tuple[int, int]]:
    """The order in which second derivatives are stored."""
    return [(a, b) for a, b in combinations_with_replacement(range(n_inputs), 2)]


def _along(function: Callable[[Scalars], Any], z: Scalars, a: int) -> tuple[Any, Any]:
    """The function and its derivative in input a. The other inputs carry no tangent at all."""
    return jax.jvp(lambda t: function((*z[:a], t, *z[a + 1 :])), (z[a],), (jnp.ones_like(z[a]),))


class RowKernels:
    """The derivatives of one function of k inputs and some data."""

    def __init__(self, traced: Traced) -> None:
        self._traced = traced
        self._k = traced.n_inputs
        self._second_order = jax.jit(self._expand_row)  # traced once for both kernels
        self._compiled: dict[str, Callable[[np.ndarray], Array]] = {}
        self._chunk_sizes: set[int] = set()

    def chunk_size(self, model_rows: int) -> int:
        """The size to use in a model of this many rows; near the threshold, one already made."""
        if self._chunk_sizes and _LARGE_FROM / 3 < model_rows < _LARGE_FROM * 3:
            return min(self._chunk_sizes)
        size = _LARGE_CHUNK if model_rows > _LARGE_FROM else _SMALL_CHUNK
        self._chunk_sizes.add(size)
        return size

    def _log_density(self, z: Scalars, packed: Scalars) -> Array:
        names = list(self._traced.types)
        arguments = dict(zip(names, z, strict=False))
        used = 0
        for name in names[self._k :]:
            kind = self._traced.types[name]
            part = packed[used : used + kind.size]
            value = jnp.stack(part).reshape(kind.shape) if kind.shape else part[0]
            arguments[name] = value.astype(kind.dtype)
            used += kind.size
        return jnp.asarray(self._traced.function(**arguments), dtype=float)

    def _expand_row(self, z: Scalars, data: Scalars) -> Scalars:
        first = jax.jit(jax.value_and_grad(lambda z: self._log_density(z, data)))
        value, gradient = first(z)
        information = [-h for a in range(self._k) for h in _along(first, z, a)[1][1][a:]]
        return (value, *gradient, *information)

    def _contract_row(self, z: Scalars, data: Scalars, *leverages: Array) -> Scalars:
        def trace(z: Scalars) -> Array:
            information = self._second_order(z, data)[1 + self._k :]
            return sum((a * b for a, b in zip(leverages, information, strict=True)), jnp.zeros(()))

        return jax.grad(trace)(z)

    def expand(self, rows: "Rows", z: Sequence[np.ndarray]) -> np.ndarray:
        """Each row's value, gradient and information (minus the Hessian, by `input_pairs`)."""
        return self._run("expand", self._second_order, rows, z, [])

    def contract(
        self, rows: "Rows", z: Sequence[np.ndarray], leverages: Sequence[np.ndarray]
    ) -> np.ndarray:
        """Each row's gradient of sum(leverages * information)."""
        return self._run("contract", self._contract_row, rows, z, leverages)

    def _run(
        self,
        name: str,
        row_function: Callable[..., Scalars],
        rows: "Rows",
        z: Sequence[np.ndarray],
        extras: Sequence[np.ndarray],
    ) -> np.ndarray:
        if name not in self._compiled:
            k, end = self._k, self._k + len(rows.data)

            def kernel(buffer: Array) -> Array:
                columns = tuple(buffer)
                mapped = jax.vmap(row_function, axis_size=buffer.shape[1])
                return jnp.stack(mapped(columns[:k], columns[k:end], *columns[end:]))

            self._compiled[name] = jax.jit(kernel)
        return rows.map(self._compiled[name], [*z, *rows.data[:, None], *extras])


class Rows:
    """A term's data as rows of floats, and the loop that feeds them to a kernel."""

    def __init__(self, data: Sequence[np.ndarray], n_rows: int, chunk_size: int) -> None:
        matrices = [np.atleast_1d(d).reshape(len(np.atleast_1d(d)), -1) for d in data]
        columns = [np.broadcast_to(m, (n_rows, m.shape[1])).T for m in matrices]
        self.data = np.ascontiguousarray(np.vstack([np.zeros((0, n_rows)), *columns]))
        self.n_rows = n_rows
        self.chunk_size = chunk_size

    def map(self, kernel: Callable[[np.ndarray], Array], columns: list[np.ndarray]) -> np.ndarray:
        """The kernel's outputs by batch member and row, from inputs that broadcast to that."""
        shape = (max((len(column) for column in columns), default=1), self.n_rows)
        total = shape[0] * shape[1]
        flat = [
            c.reshape(-1) if c.size in (1, total) else np.broadcast_to(c, shape).reshape(-1)
            for c in columns
        ]
        buffer = _aligned((len(flat), self.chunk_size))
        result = np.empty((0, total))
        with jax.enable_x64(True):
            for start in range(0, total, self.chunk_size):
                count = min(self.chunk_size, total - start)
                for line, column in zip(buffer, flat, strict=True):
                    line[:count] = column if column.size == 1 else column[start : start + count]
                buffer[:, count:] = buffer[:, :1]  # a real row is safe to differentiate
                output = np.asarray(kernel(buffer))
                if start == 0:
                    result = np.empty((len(output), total))
                result[:, start : start + count] = output[:, :count]
        return result.reshape(len(result), *shape)


def _aligned(shape: tuple[int, int]) -> np.ndarray:
    """An empty array on a 64-byte boundary, which XLA reads without a copy."""
    size = shape[0] * shape[1]
    raw = np.empty(size + 8)
    skip = -raw.ctypes.data % 64 // 8
    return raw[skip : skip + size].reshape(shape)


row_kernels = lru_cache(maxsize=128)(RowKernels)
