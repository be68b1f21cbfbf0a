"""The derivatives of a whole term that is N(0, exp(log_lam) C(shape)), from one inverse of C.

Compiled kernels would each invert C again, and multiply by identity matrices. They still serve
for a determinant over both effects and parameters. The term's inputs are v, log_lam and shape, in
that order.
"""

from collections.abc import Callable
from functools import lru_cache, partial, reduce
from typing import Any

import jax
import numpy as np
from scipy.linalg import blas, lapack

from hlik import cores
from hlik.derivatives.compiling import jit
from hlik.derivatives.tracing import Traced
from hlik.families.special import LOG_2PI

_CACHED_ENTRIES = 1_000_000


@lru_cache(maxsize=32)
def _compiled(covariance: Callable[..., Any], traced: Traced) -> list[Callable[..., Any]]:
    """C with its slopes in the shape, and the changes of those slopes along a move."""

    @jax.jit
    def with_slopes(shape: Any, data: list[Any]) -> Any:
        along = partial(jax.jvp, lambda shape: covariance(shape, *data), (shape,))
        return jax.vmap(lambda unit: along((unit,)), out_axes=(None, 0))(np.eye(len(shape)))

    def changes(shape: Any, data: list[Any], move: Any) -> Any:
        return jax.jvp(lambda shape: with_slopes(shape, data)[1], (shape,), (move,))[1]

    named: dict[str, Any] = {"slopes": with_slopes, "changes": changes}
    return [jit(each, traced.digest and (traced.digest, name)) for name, each in named.items()]


def _between(left: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """left' matrix left. Here `left` is nearly always the identity."""
    is_identity = (
        len(left) == left.shape[1] == np.count_nonzero(left) == (left.diagonal() == 1).sum()
    )
    return matrix if is_identity else left.T @ matrix @ left


def _product(*symmetric: np.ndarray) -> np.ndarray:
    return reduce(partial(cores.cubic, blas.dgemm, 1.0), [each.T for each in symmetric]).T


def _filled(z: list[np.ndarray], moves: dict[int, Any]) -> list[np.ndarray]:
    """The moves of v, log_lam and the shape."""
    return [moves.get(a, 0 * each) for a, each in enumerate(z)]


class _Inverted:
    """At one shape: the inverse P of C, log det C, and the slopes of C."""

    def __init__(self, compiled: list[Any], shape: np.ndarray, data: list[Any]) -> None:
        matrix, slopes = compiled[0](shape, data)
        root, failed = cores.cubic(lapack.dpotrf, np.asarray(matrix).T)
        upper = np.full(root.shape, np.nan) if failed else cores.cubic(lapack.dpotri, root)[0]
        self.P, self.slopes = upper + np.triu(upper, 1).T, np.asarray(slopes)
        self.log_determinant = 2 * np.log(root.diagonal()).sum()
        self._changes = partial(compiled[1], shape, data)
        self._last: Any = (None,)

    def through(self, matrix: np.ndarray) -> np.ndarray:
        return _product(self.P, matrix, self.P)

    def along(self, move: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """dC, P dC P and the changes of the slopes. One move is asked for many times running."""
        if (last := self._last)[0] != move.tobytes():
            dC = np.tensordot(move, self.slopes, 1)
            changes = np.asarray(self._changes(move))
            last = self._last = move.tobytes(), dC, self.through(dC), changes
        return last[1:]


def _inner(matrices: np.ndarray, other: np.ndarray) -> np.ndarray:
    return matrices.reshape(len(matrices), other.size) @ other.ravel()


class CovarianceKernels:
    """With the calls of `WholeKernels`."""

    def __init__(
        self, compiled: Any, covariance: Callable[..., Any], traced: Traced, data: list[Any], n: int
    ) -> None:
        self._compiled, own = compiled, _compiled(covariance, traced)
        self._inverted = lru_cache(maxsize=int(np.clip(_CACHED_ENTRIES // n**2, 2, 64)))(
            lambda shape: _Inverted(own, np.frombuffer(shape), data)
        )

    def _at(self, z: list[np.ndarray]) -> tuple[float, _Inverted]:
        """1 / lam, and C."""
        return np.exp(-z[1][0]), self._inverted(z[2].tobytes())

    def expand(self, z: list[np.ndarray], data: Any) -> Any:
        (w, C), v = self._at(z), z[0]
        a = C.P @ v
        value = -(w * v @ a + C.log_determinant + len(v) * (z[1][0] + LOG_2PI)) / 2
        by_shape = w * (C.slopes @ a @ a) - _inner(C.slopes, C.P)
        return value, [-w * a, np.array([w * v @ a - len(v)]) / 2, by_shape / 2]

    def information(self, z: list[np.ndarray], data: Any, maps: dict[int, Any]) -> Any:
        if 0 not in maps:  # a few parameters, a column at a time
            count = next(iter(maps.values())).shape[1]
            moves = ({a: each[:, j] for a, each in maps.items()} for j in range(count))
            columns = [self.information_times(z, data, each) for each in moves]
            return np.array([sum(e[a] @ each for a, each in maps.items()) for e in columns])
        if set(maps) != {0}:
            return self._compiled.information(z, data, maps)
        w, C = self._at(z)
        return w * _between(maps[0], C.P)

    def _of_product(self, z: list[np.ndarray], left: np.ndarray, moves: Any, share: float) -> Any:
        """The change along the moves of the gradient of left' Q v, with Q = P / lam.

        share: how far `left` moves with v.
        """
        (w, C), (dv, [ds], shape) = self._at(z), _filled(z, moves)
        a, b = C.P @ z[0], w * (C.P @ left)
        da, db, by_shape = C.P @ dv, share * w * (C.P @ dv) - ds * b, np.zeros(len(shape))
        if shape.any():
            _, through, changes = C.along(shape)
            da, db, by_shape = da - through @ z[0], db - w * (through @ left), -(changes @ a @ b)
        by_shape -= C.slopes @ a @ db + C.slopes @ da @ b
        return [db, np.array([-db @ z[0] - b @ dv]), by_shape]

    def information_times(self, z: list[np.ndarray], data: Any, moves: dict[int, Any]) -> Any:
        C, shape = self._at(z)[1], _filled(z, moves)[2]
        by_v, by_log_lam, by_shape = self._of_product(z, z[0], moves, 1.0)
        if shape.any():  # from log det C
            _, through, changes = C.along(shape)
            by_shape += _inner(changes, C.P) - _inner(C.slopes, through)
        return [by_v, by_log_lam / 2, by_shape / 2]

    def trace_gradient(
        self, z: list[np.ndarray], data: Any, maps: dict[int, Any], leverage: np.ndarray
    ) -> Any:
        if set(maps) != {0}:
            return self._compiled.trace_gradient(z, data, maps, leverage)
        (w, C), own = self._at(z), _between(maps[0].T, leverage)
        return [0 * z[0], np.array([-w * np.vdot(own, C.P)]), -w * _inner(C.slopes, C.through(own))]

    def tangent(
        self, z: list[np.ndarray], data: Any, maps: dict[int, Any], moves: dict[int, Any]
    ) -> Any:
        if set(maps) != {0}:
            return self._compiled.tangent(z, data, maps, moves)
        (w, C), (_, [ds], shape) = self._at(z), _filled(z, moves)
        return -w * _between(maps[0], ds * C.P + C.along(shape)[1] if shape.any() else ds * C.P)

    def curvature(self, z: list[np.ndarray], data: Any, fixed: Any, moves: dict[int, Any]) -> Any:
        traces, adjoint = fixed
        if set(adjoint) != {0}:
            return self._compiled.curvature(z, data, fixed, moves)
        (w, C), (_, [ds], shape) = self._at(z), _filled(z, moves)
        by_v, by_log_lam, by_shape = self._of_product(z, adjoint[0], moves, 0.0)
        if not (ds or shape.any()):
            return [by_v, by_log_lam, by_shape]
        own: Any = sum(_between(maps[0].T, leverage) for maps, leverage in traces) * w / 2
        through = C.through(own)
        by_log_lam += ds * np.vdot(own, C.P)
        by_shape += ds * _inner(C.slopes, through)
        if shape.any():
            dC, moved, changes = C.along(shape)
            by_log_lam += np.vdot(through, dC)
            by_shape += 2 * _inner(C.slopes, _product(moved, own, C.P)) - _inner(changes, through)
        return [by_v, by_log_lam, by_shape]
