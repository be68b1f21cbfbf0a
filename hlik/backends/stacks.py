"""Long stacks of tiny matrices on the host, where one fused kernel of XLA's beats NumPy's loop."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hlik.backends import operations
from hlik.backends.compiling import Jitted

LONG_FROM = 2**15  # matrices; fewer do not repay the compiler
_TINY_UP_TO = 4  # rows; LAPACK catches up on larger matrices
_AT_ONCE = 2**13  # whatever the stack's length, so that it is compiled once


def is_long(first: np.ndarray, *others: np.ndarray) -> bool:
    if first.ndim < 3 or first.shape[-3] < LONG_FROM:
        return False
    return all(max(each.shape[-2:]) <= _TINY_UP_TO for each in (first, *others))


def _in_chunks(kernel: Jitted, results: list[np.ndarray], *stacks: np.ndarray) -> None:
    *batch, length = lead = results[0].shape[:-2]
    given = [np.broadcast_to(each, lead + each.shape[-2:]) for each in stacks]
    with jax.enable_x64(True):
        for *member, k in np.ndindex(*batch, -(-length // _AT_ONCE)):
            end = min((k + 1) * _AT_ONCE, length)  # the last overlaps the one before
            part = (*member, slice(end - _AT_ONCE, end))
            for result, found in zip(results, kernel(*(e[part] for e in given)), strict=True):
                result[part] = found


def _roots(matrices: Array) -> list[Array]:
    size, lower, inverse = matrices.shape[-1], dict[Any, Array](), dict[Any, Array]()
    for i in range(size):
        for j in range(i + 1):
            rest = matrices[:, i, j] - sum(lower[i, k] * lower[j, k] for k in range(j))
            lower[i, j] = jnp.sqrt(rest) if i == j else rest / lower[j, j]
        inverse[i, i] = 1 / lower[i, i]
        for j in range(i):
            inverse[i, j] = -inverse[i, i] * sum(lower[i, k] * inverse[k, j] for k in range(j, i))
    zero = jnp.zeros(len(matrices))
    entries = [[e.get(ij, zero) for ij in np.ndindex(size, size)] for e in (lower, inverse)]
    return [jnp.stack(each, axis=-1).reshape(matrices.shape) for each in entries]


_PRODUCTS = Jitted(lambda left, right: [operations.matmul(left, right)], "stacked products")
_ROOTS = Jitted(_roots, "stacked roots")


def products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    lead = np.broadcast_shapes(left.shape[:-2], right.shape[:-2])
    result = np.empty((*lead, left.shape[-2], right.shape[-1]))
    _in_chunks(_PRODUCTS, [result], left, right)
    return result


def roots(matrices: np.ndarray) -> list[np.ndarray]:
    """Cholesky's factors and their inverses, with NaN where there is none."""
    results = [np.empty(matrices.shape), np.empty(matrices.shape)]
    _in_chunks(_ROOTS, results, matrices)
    return results
