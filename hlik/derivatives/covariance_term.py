"""The derivatives of a whole term that is N(0, exp(log_lam) C(shape)), from one inverse of C.

Compiled kernels would each invert C again, and multiply by identity matrices. They still serve
for the information in anything but the effects. The term's inputs are v, log_lam and shape, in
that order.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import jax
import numpy as np
from scipy.linalg import lapack

from hlik import cores
from hlik.families.special import LOG_2PI

_CACHED_ENTRIES = 8_000_000


@lru_cache(maxsize=32)
def _with_slopes(covariance: Callable[..., Any]) -> Callable[..., Any]:
    def both(shape: Any, data: list[Any]) -> Any:
        value, slope = jax.linearize(lambda shape: covariance(shape, *data), shape)
        return value, [slope(unit) for unit in np.eye(len(shape))]

    return jax.jit(both)


@lru_cache(maxsize=32)
def _changes_of_slopes(covariance: Callable[..., Any]) -> Callable[..., Any]:
    def changes(shape: Any, data: list[Any], move: Any) -> Any:
        return jax.jvp(lambda e: _with_slopes(covariance)(e, data)[1], (shape,), (move,))[1]

    return jax.jit(changes)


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
        self._compiled, self._changes = compiled, _changes_of_slopes(covariance)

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

    def _moved(self, z: list[np.ndarray], moves: dict[int, Any]) -> tuple[Any, ...]:
        """The moves of v, log_lam and the shape, and the change of C, or None if it has none."""
        dv, ds, shape = (moves.get(a, 0 * each) for a, each in enumerate(z))
        parts = [e * slope for e, slope in zip(shape, self._at(z)[3], strict=True) if e]
        return dv, ds[0], shape, sum(parts[1:], parts[0]) if parts else None

    def _through(self, z: list[np.ndarray], matrix: np.ndarray) -> np.ndarray:
        """P matrix P."""
        P = self._at(z)[1]
        with cores.with_blas_threads():
            return P @ matrix @ P

    def _of_product(
        self, z: list[np.ndarray], data: Any, left: np.ndarray, moves: dict[int, Any], share: float
    ) -> Any:
        """The change along the moves of the gradient of left' Q v, with Q = P / lam.

        share: how far `left` moves with v.
        """
        (w, P, _, slopes), (dv, ds, shape, dC) = self._at(z), self._moved(z, moves)
        a, b = P @ z[0], w * (P @ left)
        da = P @ (dv if dC is None else dv - dC @ a)
        db = P @ (share * w * dv if dC is None else share * w * dv - dC @ b) - ds * b
        by_shape = np.array([-db @ each @ a - b @ each @ da for each in slopes])
        if dC is not None:
            by_shape -= [b @ np.asarray(each) @ a for each in self._changes(z[2], data, shape)]
        return [db, np.array([-db @ z[0] - b @ dv]), by_shape]

    def information_times(self, z: list[np.ndarray], data: Any, moves: dict[int, Any]) -> Any:
        (_, P, _, slopes), (_, _, shape, dC) = self._at(z), self._moved(z, moves)
        by_v, by_log_lam, by_shape = self._of_product(z, data, z[0], moves, 1.0)
        if dC is not None:  # from log det C
            through, changes = self._through(z, dC), self._changes(z[2], data, shape)
            by_shape += [np.vdot(P, np.asarray(each)) for each in changes]
            by_shape -= [np.vdot(through, each) for each in slopes]
        return [by_v, by_log_lam / 2, by_shape / 2]

    def trace_gradient(
        self, z: list[np.ndarray], data: Any, maps: dict[int, Any], leverage: np.ndarray
    ) -> Any:
        if set(maps) != {0}:
            return self._compiled.trace_gradient(z, data, maps, leverage)
        (w, P, _, slopes), own = self._at(z), _between(maps[0].T, leverage)
        through = self._through(z, own)
        by_shape = [np.vdot(through, each) for each in slopes]
        return [0 * z[0], np.array([-w * np.vdot(own, P)]), -w * np.array(by_shape)]

    def tangent(
        self, z: list[np.ndarray], data: Any, maps: dict[int, Any], moves: dict[int, Any]
    ) -> Any:
        if set(maps) != {0}:
            return self._compiled.tangent(z, data, maps, moves)
        (w, P, _, _), (_, ds, _, dC) = self._at(z), self._moved(z, moves)
        return -w * _between(maps[0], ds * P if dC is None else ds * P + self._through(z, dC))

    def curvature(self, z: list[np.ndarray], data: Any, fixed: Any, moves: dict[int, Any]) -> Any:
        traces, adjoint = fixed
        if set(adjoint) != {0}:
            return self._compiled.curvature(z, data, fixed, moves)
        (w, P, _, slopes), (_, ds, shape, dC) = self._at(z), self._moved(z, moves)
        by_v, by_log_lam, by_shape = self._of_product(z, data, adjoint[0], moves, 0.0)
        own = sum(_between(maps[0].T, leverage) for maps, leverage in traces) * w / 2
        through = self._through(z, own)
        by_log_lam += ds * np.vdot(own, P)
        change = ds * through
        if dC is not None:
            by_log_lam += np.vdot(through, dC)
            with cores.with_blas_threads():
                change += 2 * (P @ dC @ through)
            by_shape -= [np.vdot(through, np.asarray(e)) for e in self._changes(z[2], data, shape)]
        return [by_v, by_log_lam, by_shape + [np.vdot(change, each) for each in slopes]]
