"""Cholesky factors of stacks of dense blocks: by NumPy and LAPACK, or batched on a device."""

from functools import partial
from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import lapack

from hlik import cores
from hlik.backends import stacks
from hlik.backends.array import DeviceArray, call
from hlik.backends.primitives import primitive
from hlik.cores import cached_property
from hlik.errors import NotPositiveDefinite

_HALVED_FROM = 400
_LAPACK_FROM = 24  # smaller blocks are cheaper as one NumPy stack


@primitive
def stacked_product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """NumPy's own is slow on many outer products."""
    if left.shape[-1] == 1:
        return left * right
    if right.shape[-1] == 1 and left.shape[-1] < 16:
        return np.einsum("...ij,...jk->...ik", left, right)
    return stacks.products(left, right) if stacks.is_long(left, right) else left @ right


stacked_product.on_device(lambda device, left, right: left @ right)


class DenseFactor:
    """Of a stack of matrices, of which only the lower triangles are read.

    One that is not positive definite is refused, at the latest by `checked`.
    """

    def __init__(self, lower: np.ndarray) -> None:
        self.lower, self.size = lower, lower.shape[-1]

    def checked(self) -> "DenseFactor":
        if self.lower.size and not np.isfinite(self.log_pivots).all():
            raise NotPositiveDefinite
        return self

    @cached_property
    def log_pivots(self) -> np.ndarray:
        return 2 * np.log(self.lower.diagonal(0, -2, -1))

    @cached_property
    def inverse_lower(self) -> np.ndarray:
        return 1 / self.lower if self.size <= 1 else self._inverse_lower()

    def _inverse_lower(self) -> np.ndarray:
        raise NotImplementedError

    @cached_property
    def inverse(self) -> np.ndarray:
        return stacked_product(self.inverse_lower.mT, self.inverse_lower)

    def between(self, symmetric: np.ndarray) -> np.ndarray:
        """inv(matrix) @ symmetric @ inv(matrix), for a batch of changes of a single stack."""
        return stacked_product(stacked_product(self.inverse, symmetric), self.inverse)

    def root_times(self, right: np.ndarray) -> np.ndarray:
        """inv(lower)' @ right."""
        return stacked_product(self.inverse_lower.mT, right)

    def solve(self, right: np.ndarray) -> np.ndarray:
        """inv(matrix) @ right, for stacks of (size, columns)."""
        if self.size == 1:
            return self.inverse * right
        return self.root_times(stacked_product(self.inverse_lower, right))


class _OnHost(DenseFactor):
    """Many small blocks, as one stack."""

    def checked(self) -> DenseFactor:
        return self

    def _inverse_lower(self) -> np.ndarray:
        if self.lower.size < 50 * self.size**2:
            return np.linalg.inv(self.lower)
        inverse = np.zeros_like(self.lower)
        for i in range(self.size):  # forward substitution, a row of the whole stack at a time
            row = self.lower[..., i, :]
            inverse[..., i, :] = -np.einsum("...j,...jk->...k", row[..., :i], inverse[..., :i, :])
            inverse[..., i, i] = 1
            inverse[..., i, :] /= row[..., i : i + 1]
        return inverse


class _ByLapack(_OnHost):
    """Large blocks, one at a time."""

    def _inverse_lower(self) -> np.ndarray:
        inverse = np.empty_like(self.lower)
        for each in np.ndindex(self.lower.shape[:-2]):
            inverse[each] = lapack.dtrtri(self.lower[each].T)[0].T
        return inverse

    @cached_property
    def inverse(self) -> np.ndarray:
        inverse = np.empty_like(self.lower)
        for each in np.ndindex(self.lower.shape[:-2]):
            upper = cores.cubic(lapack.dpotri, self.lower[each].T)[0]
            np.add(upper, upper.T, out=inverse[each])
            np.fill_diagonal(inverse[each], np.diagonal(upper))
        return inverse

    def between(self, symmetric: np.ndarray) -> np.ndarray:
        if self.size <= _HALVED_FROM:
            return super().between(symmetric)
        half, result = self.inverse @ symmetric, np.empty(symmetric.shape)
        for i, j in pairwise(np.linspace(0, self.size, 7).astype(int)):  # little above the diagonal
            np.matmul(half[..., i:j, :], self.inverse[..., :j], out=result[..., i:j, :j])
            result[..., :i, i:j] = result[..., i:j, :i].mT
        return result

    def _solved(self, routine: Any, right: np.ndarray) -> np.ndarray:
        solution = np.empty(right.shape)
        for each in np.ndindex(self.lower.shape[:-2]):
            solution[each] = routine(self.lower[each].T, right[each])[0]
        return solution

    def root_times(self, right: np.ndarray) -> np.ndarray:
        return self._solved(lapack.dtrtrs, right)

    def solve(self, right: np.ndarray) -> np.ndarray:
        return self._solved(lapack.dpotrs, right)


def _inverted(lower: Array) -> Array:
    unit = jnp.broadcast_to(jnp.eye(lower.shape[-1]), lower.shape)
    return jax.lax.linalg.triangular_solve(lower, unit, left_side=True, lower=True)


class _OnDevice(DenseFactor):
    def _inverse_lower(self) -> np.ndarray:
        assert isinstance(self.lower, DeviceArray)
        return call(self.lower.device, _inverted, self.lower)


@primitive
def cholesky(matrices: np.ndarray) -> DenseFactor:
    size, known = matrices.shape[-1], {}
    if size <= 1:
        lower = np.sqrt(np.maximum(matrices, 0))
    elif stacks.is_long(matrices):
        lower, known["inverse_lower"] = stacks.roots(matrices)
    elif size < _LAPACK_FROM:
        try:
            lower = np.linalg.cholesky(matrices)
        except np.linalg.LinAlgError:
            raise NotPositiveDefinite from None
    else:
        lower = np.array(matrices, dtype=float, order="C")
        for each in np.ndindex(matrices.shape[:-2]):
            if cores.cubic(partial(lapack.dpotrf, overwrite_a=True), lower[each].T)[1]:
                raise NotPositiveDefinite
    diagonal = lower.diagonal(0, -2, -1)
    if diagonal.size and not 0 < diagonal.min() <= diagonal.max() < np.inf:
        raise NotPositiveDefinite
    factor = (_OnHost if size < _LAPACK_FROM else _ByLapack)(lower)
    vars(factor).update(known)
    return factor


@cholesky.on_device
def _(device: Any, matrices: Any) -> DenseFactor:
    if matrices.shape[-1] <= 1:
        return _OnDevice(np.sqrt(matrices))
    return _OnDevice(call(device, jax.lax.linalg.cholesky, matrices, symmetrize_input=False))
