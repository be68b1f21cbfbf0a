"""Sparse linear maps. On a device each is a gather and a sorted segment sum."""

import math
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from hlik.backends.array import DeviceArray, call
from hlik.backends.device import Device
from hlik.backends.primitives import primitive

_IN_BOUNDS = "promise_in_bounds"


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Segments:
    """Entries in the order of their outputs, in runs of one length that each have one output.

    inputs: what each entry reads. outputs: of the runs, or None if there is one for each.
    """

    inputs: Any
    outputs: Any

    @classmethod
    def of(cls, device: Device, outputs: np.ndarray, inputs: np.ndarray, count: int) -> "_Segments":
        """The outputs must be sorted."""
        sizes = np.bincount(outputs)
        length = max(1, np.gcd.reduce(sizes))
        is_full = len(sizes) == count > 0 and (sizes == length).all()
        runs = None if is_full else device.send(outputs[::length].astype(np.int32))
        return cls(device.send(inputs.astype(np.int32).reshape(-1, length)), runs)


def _summed(vectors: Array, own: _Segments, weights: Any, count: int) -> Array:
    if not own.inputs.size:
        return jnp.zeros((*vectors.shape[:-1], count))

    def of_one(vector: Array) -> Array:
        entries = vector.at[own.inputs].get(mode=_IN_BOUNDS)
        runs = (entries if weights is None else entries * weights.reshape(entries.shape)).sum(1)
        if own.outputs is None:
            return runs
        return jax.ops.segment_sum(runs, own.outputs, count, True, mode=_IN_BOUNDS)

    flat = vectors.reshape(-1, vectors.shape[-1])
    sums = of_one(flat[0]) if len(flat) == 1 else jax.vmap(of_one)(flat)
    return sums.reshape(*vectors.shape[:-1], count)


@dataclass(frozen=True)
class _Matrix:
    """As SciPy's compressed matrices, with its pattern on the host and its data on a device."""

    data: Any
    indices: np.ndarray
    indptr: np.ndarray
    shape: tuple[int, int]
    format: str

    @property
    def T(self) -> "_Matrix":
        return replace(
            self, shape=self.shape[::-1], format="csc" if self.format == "csr" else "csr"
        )


@primitive
def compressed(data: np.ndarray, indices: Any, indptr: Any, shape: Any, format: str) -> Any:
    """A matrix for `apply` and `times`, by rows ("csr") or columns ("csc"), on a fixed pattern."""
    return (sparse.csr_array if format == "csr" else sparse.csc_array)(
        (data, indices, indptr), shape
    )


compressed.on_device(lambda device, *fields: _Matrix(*fields))


def with_data(pattern: Any, data: np.ndarray) -> Any:
    return compressed(data, pattern.indices, pattern.indptr, pattern.shape, pattern.format)


@primitive
def apply(matrix: Any, vectors: np.ndarray) -> np.ndarray:
    """A sparse matrix times each vector along the last axis."""
    shape = (*vectors.shape[:-1], matrix.shape[0])
    flat = vectors.reshape(math.prod(shape[:-1]), vectors.shape[-1])
    if len(flat) == 1:
        return (matrix @ flat[0]).reshape(shape)
    if flat.size and max(matrix.shape) > 4000:  # cheaper than two transposes
        return np.stack([matrix @ vector for vector in flat]).reshape(shape)
    return np.ascontiguousarray((matrix @ flat.T).T).reshape(shape)


@apply.on_device
def _(device: Device, matrix: Any, vectors: Any) -> Any:
    def sorted_entries() -> tuple[_Segments, Any]:
        lines = np.repeat(np.arange(len(matrix.indptr) - 1), np.diff(matrix.indptr))
        if matrix.format == "csr":
            return _Segments.of(device, lines, matrix.indices, matrix.shape[0]), slice(None)
        order = np.argsort(matrix.indices, kind="stable")
        return _Segments.of(device, matrix.indices[order], lines[order], matrix.shape[0]), order

    def constant_weights() -> Any:
        return None if (matrix.data == 1).all() else device.send(1.0 * matrix.data[order])

    name, pattern = (matrix.format, matrix.shape), (matrix.indices, matrix.indptr)
    own, order = device.derived(name, pattern, sorted_entries)
    if isinstance(matrix.data, DeviceArray):
        weights = matrix.data[order]
    else:
        weights = device.derived(name, (*pattern, matrix.data), constant_weights)
    return call(device, _summed, vectors, own, weights, matrix.shape[0])


@primitive
def times(matrix: Any, columns: np.ndarray) -> np.ndarray:
    """A sparse matrix times a vector or a dense matrix."""
    return matrix @ columns


times.on_device(lambda device, matrix, columns: apply(matrix, columns.T).T)


def _by_label(device: Device, labels: np.ndarray, count: int) -> _Segments:
    def make() -> _Segments:
        order = np.argsort(labels, kind="stable")
        return _Segments.of(device, labels[order], order, count)

    return device.derived(("labels", count), (labels,), make)


@primitive
def sums(labels: np.ndarray, amounts: np.ndarray, count: int) -> np.ndarray:
    """Of a vector's entries, for each label."""
    return np.bincount(labels, amounts, count)


@sums.on_device
def _(device: Device, labels: np.ndarray, amounts: Any, count: int) -> Any:
    return call(device, _summed, amounts, _by_label(device, labels, count), None, count)


@primitive
def place(totals: np.ndarray, index: np.ndarray, amounts: np.ndarray) -> None:
    """totals[:, index] = amounts, which NumPy does faster a line at a time."""
    for line, entries in zip(totals, amounts, strict=True):
        line[index] = entries


@place.on_device
def _(device: Device, totals: Any, index: np.ndarray, amounts: Any) -> None:
    totals[:, index] = amounts


@primitive
def subtract_at(totals: np.ndarray, index: np.ndarray, amounts: np.ndarray) -> None:
    """totals[..., index] -= amounts, with repeated indices accumulating."""
    if len(totals) > 1:
        index = (np.arange(0, totals.size, totals.shape[-1])[:, None] + index).ravel()
    np.subtract.at(totals.reshape(-1), index, amounts.reshape(-1))


def _subtracted(totals: Array, own: _Segments, amounts: Array) -> Array:
    runs = amounts.reshape(len(totals), -1).at[:, own.inputs].get(mode=_IN_BOUNDS).sum(-1)
    if own.outputs is None:
        return totals - runs
    return totals.at[:, own.outputs].add(-runs, indices_are_sorted=True, mode=_IN_BOUNDS)


@subtract_at.on_device
def _(device: Device, totals: Any, index: np.ndarray, amounts: Any) -> None:
    own = _by_label(device, index, totals.shape[-1])
    totals[...] = call(device, _subtracted, totals, own, amounts)


@primitive
def maxima(vectors: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Of the runs that begin at these places in each of a batch of vectors."""
    return np.maximum.reduceat(vectors, starts, axis=1)


def _maxima(vectors: Array, starts: Array) -> Array:
    runs = jnp.zeros(vectors.shape[1], int).at[starts].set(1).cumsum() - 1
    return jax.ops.segment_max(vectors.T, runs, len(starts), True, mode=_IN_BOUNDS).T


maxima.on_device(lambda device, *arrays: call(device, _maxima, *arrays))
