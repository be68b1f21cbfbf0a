"""The derivatives of a whole term that is N(0, exp(log_lam) C(shape)), from one inverse of C.

Compiled kernels would each invert C again, and multiply by identity matrices. They still serve
for anything but moves of the effects. The term's inputs are v, log_lam and shape, in that order.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import jax
import numpy as np
from scipy.linalg import lapack

from hlik.families.special import LOG_2PI

_CACHED_ENTRIES = 8_000_000


@lru_cache(maxsize=32)
def _with_slopes(covariance: Callable[..., Any]) -> Callable[..., Any]:
    def both(shape: Any, data: list[Any]) -> Any:
        value, slope = jax.linearize(lambda shape: covariance(shape, *data), shape)
        return value, [slope(unit) for unit in np.eye(len(shape))]

    return jax.jit(both)


def _between(left: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """left' matrix left. Here `left` is nearly always the identity."""
    is_identity = (
        len(left) == left.shape[1] == np.count_nonzero(left) == (left.diagonal() == 1).sum()
    )
    return matrix if is_identity else left.T @ matrix @ left


class CovarianceKernels:
    """With the calls of `WholeKernels`."""

    def __init__(
        self, compiled: Any, covariance: Callable[..., Any], data: list[Any], n: int
    ) -> None:
        self._compiled = compiled

        @lru_cache(maxsize=int(np.clip(_CACHED_ENTRIES // n**2, 2, 64)))
        def inverted(shape: bytes) -> tuple[np.ndarray, float, list[np.ndarray]]:
            matrix, slopes = _with_slopes(covariance)(np.frombuffer(shape), data)
            root, failed = lapack.dpotrf(np.asarray(matrix).T)
            upper = np.full((n, n), np.nan) if failed else lapack.dpotri(root)[0]
            precision = upper + np.triu(upper, 1).T
            return precision, 2 * np.log(root.diagonal()).sum(), list(map(np.asarray, slopes))

        self._inverted = inverted

    def _at(self, z: list[np.ndarray]) -> tuple[Any, ...]:
        """1 / lam, the inverse P of C, log det C, and the slopes of C."""
        return np.exp(-z[1][0]), *self._inverted(z[2].tobytes())

    def expand(self, z: list[np.ndarray], data: Any) -> Any:
        (w, P, log_determinant, slopes), v = self._at(z), z[0]
        a = P @ v
        value = -(w * v @ a + log_determinant + len(v) * (z[1][0] + LOG_2PI)) / 2
        by_shape = [w * a @ each @ a - np.vdot(P, each) for each in slopes]
        return value, [-w * a, np.array([w * v @ a - len(v)]) / 2, np.array(by_shape) / 2]

    def information(self, z: list[np.ndarray], data: Any, maps: dict[int, Any]) -> Any:
        if set(maps) != {0}:
            return self._compiled.information(z, data, maps)
        w, P, _, _ = self._at(z)
        return w * _between(maps[0], P)

    def information_times(self, z: list[np.ndarray], data: Any, moves: dict[int, Any]) -> Any:
        if set(moves) != {0}:
            return self._compiled.information_times(z, data, moves)
        w, P, _, slopes = self._at(z)
        a, m = P @ z[0], w * (P @ moves[0])
        return [m, np.array([-m @ z[0]]), np.array([-m @ each @ a for each in slopes])]

    def trace_gradient(
        self, z: list[np.ndarray], data: Any, maps: dict[int, Any], leverage: np.ndarray
    ) -> Any:
        if set(maps) != {0}:
            return self._compiled.trace_gradient(z, data, maps, leverage)
        (w, P, _, slopes), own = self._at(z), _between(maps[0].T, leverage)
        through = P @ own @ P
        by_shape = [np.vdot(through, each) for each in slopes]
        return [0 * z[0], np.array([-w * np.vdot(own, P)]), -w * np.array(by_shape)]
