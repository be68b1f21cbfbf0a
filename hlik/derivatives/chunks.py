"""Feeding rows to a kernel: in chunks of a fixed size on the host, and all at once on a device."""

import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hlik import cores
from hlik.backends.array import call
from hlik.backends.device import Device
from hlik.backends.primitives import fused, kept_beside, primitive, put

_ROWS_FOR_A_CORE = 90_000  # fewer do not repay waking a thread


@dataclass(frozen=True, eq=False)
class Kernel:
    """From varying columns and data columns to outputs. It may still be compiling.

    row: the JAX function of one row. is_stacked: whether it takes and gives vectors, not tuples.
    """

    program: Future
    row: Callable[[Any, Any], Any]
    is_stacked: bool

    @cached_property
    def n_outputs(self) -> int:
        outputs = self.program.result().out_info
        return len(outputs) if isinstance(outputs, tuple | list) else outputs.shape[0]

    def __call__(self, varying: np.ndarray, data: np.ndarray) -> Any:
        return self.program.result()(varying, data)


def _aligned(*shape: int) -> np.ndarray:
    """An empty array on a 64-byte boundary, which XLA reads without a copy."""
    size = math.prod(shape)
    raw = np.empty(size + 8)
    skip = -raw.ctypes.data % 64 // 8
    return raw[skip : skip + size].reshape(shape)


def _fill(buffer: np.ndarray, columns: Sequence[np.ndarray], start: int, count: int) -> np.ndarray:
    for line, column in zip(buffer, columns, strict=True):
        line[:count] = column if column.size == 1 else column[start : start + count]
    buffer[:, count:] = buffer[:, :1]  # a real row is safe to differentiate
    return buffer


def _store(result: np.ndarray, start: int, outputs: Any) -> None:
    lines = np.asarray(outputs) if isinstance(outputs, Array) else outputs
    for line, output in zip(result, lines, strict=True):
        line[start : start + len(output)] = np.asarray(output)[: len(line) - start]


def as_columns(data: Sequence[np.ndarray], n_rows: int) -> np.ndarray:
    """Data of any shape and type as a matrix of floats, columns by rows."""
    matrices = [np.atleast_1d(d).reshape(len(np.atleast_1d(d)), -1) for d in data]
    columns = [np.broadcast_to(m, (n_rows, m.shape[1])).T for m in matrices]
    return np.ascontiguousarray(np.vstack([np.zeros((0, n_rows)), *columns]))


class Rows:
    """A term's data, columns by rows, and the loop over its chunks.

    With several `members`, their data stand side by side, and every batch has that many points.
    The outputs of a `prologue` of the data become further columns.
    """

    def __init__(
        self, data: np.ndarray, chunk_size: int, members: int = 1, prologue: Kernel | None = None
    ) -> None:
        self.members = members
        self.n_rows = data.shape[1] // members
        self.chunk_size = chunk_size
        self._chunks = list(self._chunks_of(data))
        self._tiles: tuple[int, list[np.ndarray]] = 0, []
        self.kept: dict[str, Any] = {}
        if prologue is not None:
            with jax.enable_x64(True):
                found = [prologue(np.empty((0, chunk_size)), each) for each in self._chunks]
            for i, (own, more) in enumerate(zip(self._chunks, found, strict=True)):
                self._chunks[i] = _aligned(len(own) + len(more), chunk_size)
                np.stack([*own, *more], out=self._chunks[i])

    @property
    def data(self) -> np.ndarray:
        return np.hstack(self._chunks)[:, : self.n_rows * self.members]

    def _chunks_of(self, data: np.ndarray) -> Iterator[np.ndarray]:
        for start in range(0, data.shape[1], self.chunk_size):
            count = min(self.chunk_size, data.shape[1] - start)
            yield _fill(_aligned(len(data), self.chunk_size), list(data), start, count)

    def _tiled(self, count: int) -> list[np.ndarray]:
        """The chunks of so many copies. Those of more copies begin with the same."""
        if (tiles := self._tiles)[0] < count:
            tiles = self._tiles = count, list(self._chunks_of(np.tile(self.data, count)))
        return tiles[1]

    def _once(self, kernel: Kernel, columns: Sequence[np.ndarray], shape: Any) -> np.ndarray:
        """For points that fit one chunk."""
        total, varying = shape[0] * shape[1], _aligned(len(columns), self.chunk_size)
        for line, column in zip(varying, columns, strict=True):
            line[:total].reshape(shape)[:] = column
        varying[:, total:] = varying[:, :1]
        data = self._chunks[0]
        if shape[0] > 1:
            data = data.copy()
            data[:, :total] = np.tile(data[:, : self.n_rows], shape[0])
        with jax.enable_x64(True):
            outputs = np.asarray(kernel(varying, data))
        return outputs[:, :total].copy().reshape(len(outputs), *shape)

    def map(self, kernel: Kernel, columns: Sequence[np.ndarray]) -> Any:
        """Each of the kernel's outputs by batch member and row, from inputs that broadcast so."""
        return _mapped(self, kernel, columns)

    def in_chunks(self, kernel: Kernel, columns: Sequence[np.ndarray]) -> np.ndarray:
        shape = (max((len(column) for column in columns), default=1), self.n_rows)
        total, size = shape[0] * shape[1], self.chunk_size
        if total <= size and self.members == 1:
            return self._once(kernel, columns, shape)
        flat = [
            c.reshape(-1) if c.size in (1, total) else np.broadcast_to(c, shape).reshape(-1)
            for c in columns
        ]
        chunks = self._chunks if shape[0] == self.members else self._tiled(shape[0])
        result = np.empty((kernel.n_outputs, total))
        count = -(-total // size)
        n_parts = min(cores.available(), max(1, total // _ROWS_FOR_A_CORE))

        def run(part: int) -> None:
            """One chunk ahead, so that XLA computes while NumPy copies."""
            buffers, running = _aligned(2, len(flat), size), list[Any]()
            with jax.enable_x64(True):
                for i in range(count * part // n_parts, count * (part + 1) // n_parts):
                    varying = _fill(buffers[i % 2], flat, i * size, min(size, total - i * size))
                    running.append((i * size, kernel(varying, chunks[i])))
                    if len(running) > 1:
                        _store(result, *running.pop(0))
                _store(result, *running[0])

        cores.each(run, range(n_parts))
        return result.reshape(len(result), *shape)


_mapped = primitive(Rows.in_chunks)


def over_axis(function: Callable[..., Any], arguments: Any, size: int) -> Any:
    """An array with one entry along its first axis serves all, and is worked on once."""
    axes = jax.tree.map(lambda each: None if len(each) == 1 else 0, arguments)
    given = jax.tree.map(lambda each: each[0] if len(each) == 1 else each, arguments)
    return jax.vmap(function, axes, axis_size=size)(*given)


def _all_rows(kernel: Kernel, columns: Any, data: Any, batch: int, n_rows: int) -> Any:
    def member(varying: Any, data: Any) -> Any:
        if not kernel.is_stacked:
            return over_axis(kernel.row, (varying, data), n_rows)
        varying, data = jax.tree.map(lambda each: jnp.broadcast_to(each, n_rows), (varying, data))
        return jax.vmap(kernel.row, (1, 0), 1)(jnp.stack(varying), data)

    outputs = over_axis(member, (columns, data), batch)
    return outputs.swapaxes(0, 1) if kernel.is_stacked else list(outputs)


@_mapped.on_device
@fused
def _(device: Device, rows: Rows, kernel: Kernel, columns: Sequence[Any]) -> Any:
    kept = kept_beside(columns, rows.kept)
    if not kept:
        kept["data"] = tuple(put(device, each.reshape(rows.members, -1)) for each in rows.data)
    batch = max(len(column) for column in columns)
    return call(device, _all_rows, kernel, tuple(columns), kept["data"], batch, rows.n_rows)
