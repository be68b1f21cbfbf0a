"""A JAX function of one row at many rows. It is compiled once whatever their number."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import jax
import numpy as np
from jax.extend.core import jaxpr_as_fun

from hlik.backends.compiling import Jitted
from hlik.derivatives.tracing import fingerprint

_AT_ONCE = 2048  # numbers in the first column


@dataclass(frozen=True)
class _Computation:
    """Known by what it computes, so that a changed global never meets a stale kernel."""

    digest: str
    source: Any  # the function, if code outside the jaxpr has a say
    n_columns: int
    closed: Any = field(compare=False)


@lru_cache(maxsize=64)
def _kernel(computation: _Computation) -> Jitted:
    def mapped(columns: Any, shared: Any) -> Any:
        return jax.vmap(lambda *row: jaxpr_as_fun(computation.closed)(*row, *shared)[0])(*columns)

    name = "mapped", computation.digest, computation.n_columns
    return Jitted(mapped, None if computation.source else name)


class RowMap:
    """The function takes one row of each column, and then the shared arrays. The first call fixes
    their shapes."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self._kernel = function, None

    def _traced(self, columns: Sequence[np.ndarray], shared: Sequence[np.ndarray]) -> Any:
        shapes = [*(each.shape[1:] for each in columns), *(each.shape for each in shared)]
        types = [jax.ShapeDtypeStruct(shape, np.float64) for shape in shapes]
        closed = jax.make_jaxpr(lambda *given: 1.0 * self._function(*given))(*types)
        digest, is_closed = fingerprint(closed)
        return _kernel(_Computation(digest, not is_closed and self._function, len(columns), closed))

    def __call__(self, columns: Sequence[np.ndarray], shared: Sequence[np.ndarray] = ()) -> Any:
        """The result has the shape of the first column."""
        found = np.empty(columns[0].shape)
        size = _AT_ONCE // max(1, found[:1].size)
        with jax.enable_x64(True):
            self._kernel = kernel = self._kernel or self._traced(columns, shared)
            for start in range(0, len(found), size):
                rows = np.minimum(np.arange(start, start + size), len(found) - 1)
                output = kernel([np.asarray(each[rows], dtype=float) for each in columns], shared)
                found[start : start + size] = np.asarray(output)[: len(found) - start]
        return found

    def elementwise(self, columns: Sequence[Any], shared: Sequence[np.ndarray] = ()) -> np.ndarray:
        arrays = np.broadcast_arrays(*(np.asarray(each, dtype=float) for each in columns))
        return self([each.ravel() for each in arrays], shared).reshape(arrays[0].shape)


def map_rows(function: Callable[..., Any], *columns: Any) -> np.ndarray:
    """A function of scalars at every element."""
    return RowMap(function).elementwise(columns)
