"""The derivatives of a whole term that is N(0, exp(log_lam) C(shape)), from one inverse of C.

Compiled kernels would each invert C again, and multiply by identity matrices. They still serve
for a determinant over both effects and parameters. The term's inputs are v, log_lam and shape, in
that order.
"""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import jax
import numpy as np
from scipy.linalg import blas, lapack

from hlik import cores
from hlik.backends.compiling import Jitted
from hlik.derivatives.tracing import Traced
from hlik.families.special import LOG_2PI
from hlik.terms.term import Term

_CACHED_ENTRIES = 1_000_000


@lru_cache(maxsize=32)
def _compiled(covariance: Callable[..., Any], traced: Traced) -> list[Callable[..., Any]]:
    """C with its slopes along the rows of `free`, and the changes of those along a move."""

    @jax.jit
    def with_slopes(shape: Any, free: Any, data: list[Any]) -> Any:
        along = partial(jax.jvp, lambda shape: covariance(shape, *data), (shape,))
        return jax.vmap(lambda unit: along((unit,)), out_axes=(None, 0))(free)

    def changes(shape: Any, free: Any, data: list[Any], move: Any) -> Any:
        return jax.jvp(lambda shape: with_slopes(shape, free, data)[1], (shape,), (move,))[1]

    named: dict[str, Any] = {"slopes": with_slopes, "changes": changes}
    return [Jitted(each, traced.digest and (traced.digest, name)) for name, each in named.items()]


def _between(left: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """left' matrix left. Here `left` is nearly always the identity."""
    is_identity = (
        len(left) == left.shape[1] == np.count_nonzero(left) == (left.diagonal() == 1).sum()
    )
    return matrix if is_identity else left.T @ matrix @ left


def _product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return cores.cubic(blas.dgemm, 1.0, right.T, left.T).T


def _symmetric(upper: np.ndarray) -> np.ndarray:
    return np.where(np.tri(len(upper), dtype=bool), upper.T, upper)


class _Inverted:
    """At one shape: the inverse P of C, log det C, and the slopes of C."""

    def __init__(self, compiled: list[Any], *arguments: Any) -> None:
        matrix, slopes = compiled[0](*arguments)
        root, failed = cores.cubic(lapack.dpotrf, np.asarray(matrix).T)
        self._root, self.slopes = root * np.nan if failed else root, np.asarray(slopes)
        self.P = _symmetric(cores.cubic(lapack.dpotri, self._root)[0])
        self.log_determinant = 2 * np.log(self._root.diagonal()).sum()
        changes = partial(compiled[1], *arguments)
        self._changes = lru_cache(1)(lambda move: np.asarray(changes(np.frombuffer(move))))

    @cores.cached_property
    def falls(self) -> np.ndarray:
        """Those of P, P slope P, in half the operations of two products."""
        inverse, falls = cores.cubic(lapack.dtrtri, self._root)[0], np.empty(self.slopes.shape)
        for fall, slope in zip(falls, self.slopes, strict=True):
            whitened = cores.cubic(lapack.dsygst, slope.T, self._root)[0]
            fall[:] = _symmetric(cores.cubic(partial(lapack.dsygst, itype=2), whitened, inverse)[0])
        return falls

    def changes(self, move: np.ndarray) -> np.ndarray:
        """Those of the slopes. One move is asked for many times running."""
        return self._changes(move.tobytes())


def _inner(matrices: np.ndarray, other: np.ndarray) -> np.ndarray:
    return matrices.reshape(len(matrices), other.size) @ other.ravel()


class CovarianceKernels:
    """With the calls of `WholeKernels`. is_free: for each entry of the shape, whether it moves."""

    def __init__(
        self, compiled: Any, term: Term, traced: Traced, n: int, is_free: np.ndarray
    ) -> None:
        self._compiled, own = compiled, _compiled(term.covariance, traced)
        self._free = free = np.eye(len(is_free))[is_free]
        data = list(term.data.values())
        self._inverted = lru_cache(maxsize=int(np.clip(_CACHED_ENTRIES // n**2, 2, 64)))(
            lambda shape: _Inverted(own, np.frombuffer(shape), free, data)
        )

    def _at(self, z: list[np.ndarray]) -> tuple[float, _Inverted]:
        """1 / lam, and C."""
        return np.exp(-z[1][0]), self._inverted(z[2].tobytes())

    def _moves(self, z: list[np.ndarray], moves: dict[int, Any]) -> tuple[Any, float, Any]:
        """Those of v, of log_lam and of the shape's free entries."""
        dv, [ds], shape = (moves.get(a, 0 * each) for a, each in enumerate(z))
        return dv, ds, self._free @ shape

    def _scores(self, by_v: np.ndarray, by_log_lam: float, by_free: np.ndarray) -> list[np.ndarray]:
        return [by_v, np.array([by_log_lam]), by_free @ self._free]

    def expand(self, z: list[np.ndarray], data: Any) -> Any:
        (w, C), v = self._at(z), z[0]
        a = C.P @ v
        value = -(w * v @ a + C.log_determinant + len(v) * (z[1][0] + LOG_2PI)) / 2
        by_shape = w * (C.slopes @ a @ a) - _inner(C.slopes, C.P)
        return value, self._scores(-w * a, (w * v @ a - len(v)) / 2, by_shape / 2)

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
        (w, C), (dv, ds, shape) = self._at(z), self._moves(z, moves)
        a, b, da = C.P @ z[0], w * (C.P @ left), C.P @ dv
        db, by_shape = share * w * da - ds * b, np.zeros(len(shape))
        if shape.any():
            da, db = da - shape @ (C.falls @ z[0]), db - w * shape @ (C.falls @ left)
            by_shape = -(C.changes(moves[2]) @ a @ b)
        return db, -db @ z[0] - b @ dv, by_shape - C.slopes @ a @ db - C.slopes @ da @ b

    def information_times(self, z: list[np.ndarray], data: Any, moves: dict[int, Any]) -> Any:
        C, shape = self._at(z)[1], self._moves(z, moves)[2]
        by_v, by_log_lam, by_shape = self._of_product(z, z[0], moves, 1.0)
        if shape.any():  # from log det C
            fall = np.tensordot(shape, C.falls, 1)
            by_shape += _inner(C.changes(moves[2]), C.P) - _inner(C.slopes, fall)
        return self._scores(by_v, by_log_lam / 2, by_shape / 2)

    def trace_gradient(
        self, z: list[np.ndarray], data: Any, maps: dict[int, Any], leverage: np.ndarray
    ) -> Any:
        if set(maps) != {0}:
            return self._compiled.trace_gradient(z, data, maps, leverage)
        (w, C), own = self._at(z), _between(maps[0].T, leverage)
        return self._scores(0 * z[0], -w * np.vdot(own, C.P), -w * _inner(C.falls, own))

    def tangent(
        self, z: list[np.ndarray], data: Any, maps: dict[int, Any], moves: dict[int, Any]
    ) -> Any:
        if set(maps) != {0}:
            return self._compiled.tangent(z, data, maps, moves)
        (w, C), (_, ds, shape) = self._at(z), self._moves(z, moves)
        return -w * _between(maps[0], ds * C.P + np.tensordot(shape, C.falls, 1))

    def curvature(self, z: list[np.ndarray], data: Any, fixed: Any, moves: dict[int, Any]) -> Any:
        traces, adjoint = fixed
        if set(adjoint) != {0}:
            return self._compiled.curvature(z, data, fixed, moves)
        (w, C), (_, ds, shape) = self._at(z), self._moves(z, moves)
        by_v, by_log_lam, by_shape = self._of_product(z, adjoint[0], moves, 0.0)
        own: Any = sum(_between(maps[0].T, leverage) for maps, leverage in traces) * w / 2
        by_log_lam += ds * np.vdot(own, C.P) + shape @ (falls := _inner(C.falls, own))
        by_shape += ds * falls
        if shape.any():
            half = _product(C.P, own)
            by_shape += 2 * _inner(C.falls, _product(np.tensordot(shape, C.slopes, 1), half))
            by_shape -= _inner(C.changes(moves[2]), _product(half, C.P))
        return self._scores(by_v, by_log_lam, by_shape)
