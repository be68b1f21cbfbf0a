"""Normal effects as a factor times standard ones: v = L u at every level, so Sigma = L L'.

L is a symmetric matrix, with each row divided by the size of its column in the data. Any value of
it is a covariance, and one of lower rank is an ordinary point at which the criteria are smooth.
Unlike a triangular factor it has no order of its rows, and no idle entries at any rank.

Lists here have one array for each factor. Vectors may have any leading axes, and need only begin
with the effects.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hlik.backends.primitives import fused, host
from hlik.cores import cached_property
from hlik.terms.term import Term

Matrices = list[np.ndarray]  # each (batch, k, k)
_LEAST_VARIANCE, _LEAST_SHARE = 1e-100, 1e-9  # keep a boundary finite on the reported scale
_MODERATE = 8.0


@dataclass(frozen=True, eq=False)
class Factor:
    """effects: their positions in x, as (levels, k).

    parameters: those of L's diagonal and then its lower triangle. The same positions hold the log
        variances and the atanh of the partial correlations when the effects keep their scale.
    """

    term: Term
    effects: np.ndarray
    parameters: np.ndarray
    sizes: np.ndarray

    @property
    def width(self) -> int:
        return self.effects.shape[1]

    @cached_property
    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        rows, columns = np.tril_indices(self.width, -1)
        return np.append(np.arange(self.width), rows), np.append(np.arange(self.width), columns)

    @cached_property
    def basis(self) -> np.ndarray:
        """The slope of L in each parameter, as (parameters, k * k)."""
        (rows, columns), each = self.entries, np.arange(len(self.parameters))
        basis = np.zeros((len(each), self.width, self.width))
        basis[each, rows, columns] = basis[each, columns, rows] = 1
        return (basis / self.sizes[:, None]).reshape(len(each), -1)

    @cached_property
    def index(self) -> Any:
        flat = self.effects.ravel()
        return slice(flat[0], flat[-1] + 1) if (np.diff(flat) == 1).all() else flat

    def of(self, vectors: np.ndarray) -> np.ndarray:
        return vectors[..., self.index].reshape(*vectors.shape[:-1], *self.effects.shape)

    def matrix(self, x: np.ndarray) -> np.ndarray:
        return (x[..., self.parameters] @ self.basis).reshape(*x.shape[:-1], self.width, self.width)

    def from_reported(self, reported: np.ndarray) -> np.ndarray:
        """The parameters of the positive root, from log variances and partial correlations."""
        k, z = self.width, np.zeros((self.width, self.width))
        deviations = np.exp(reported[:k] / 2) * self.sizes
        if k == 1 or not np.isfinite(deviations).all():
            return np.append(deviations, np.zeros(len(reported) - k))
        z[np.tril_indices(k, -1)] = reported[k:]
        left = np.cumprod(np.hstack([np.ones((k, 1)), 1 / np.cosh(z[:, :-1])]), axis=1)
        return self.from_root((deviations / self.sizes)[:, None] * (np.tanh(z) + np.eye(k)) * left)

    def from_root(self, root: np.ndarray) -> np.ndarray:
        """The same from any matrix whose product with its transpose is the covariance."""
        axes, lengths, _ = np.linalg.svd(root * self.sizes[:, None])
        return (axes * lengths @ axes.T)[self.entries]

    def log_determinant(self, L: np.ndarray) -> float:
        """Of L as it is reported, which keeps it finite."""
        logs, z = np.split(self.reported(L), [self.width])
        return float(logs.sum() / 2 - np.log(np.cosh(z)).sum())

    def reported(self, L: np.ndarray) -> np.ndarray:
        variances = np.maximum((L**2).sum(axis=1), _LEAST_VARIANCE)
        if self.width == 1:
            return np.log(variances)
        upper = np.asarray(np.linalg.qr(L.T, mode="r"))
        lower = upper.T * np.where(np.diag(upper) < 0, -1, 1)
        beyond = np.cumsum(lower[:, :0:-1] ** 2, axis=1)[:, ::-1]
        z = np.arcsinh(lower[:, :-1] / np.sqrt(beyond + _LEAST_SHARE**2 * variances[:, None]))
        return np.append(np.log(variances), z[np.tril_indices(self.width, -1)])


def _times(vectors: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    return vectors * matrix if matrix.shape[-1] == 1 else vectors @ matrix


class Factors(tuple[Factor, ...]):
    def matrices(self, x: np.ndarray) -> Matrices:
        return [each.matrix(x) for each in self]

    def times(self, matrices: Matrices, vectors: np.ndarray) -> np.ndarray:
        """The vectors, with each level's effects multiplied by their matrix."""
        if not self:
            return vectors
        is_short = vectors.shape[-2] < len(matrices[0])
        result = vectors.repeat(len(matrices[0]), axis=-2) if is_short else vectors.copy()
        for factor, matrix in zip(self, matrices, strict=True):
            product = _times(factor.of(vectors), matrix.mT)
            result[..., factor.index] = product.reshape(*product.shape[:-2], -1)
        return result

    def add_times(self, total: np.ndarray, matrices: Matrices, vectors: np.ndarray) -> np.ndarray:
        """In place, add those products alone."""
        for factor, matrix in zip(self, matrices, strict=True):
            product = _times(factor.of(vectors), matrix.mT)
            total[..., factor.index] += product.reshape(*product.shape[:-2], -1)
        return total

    def add_effects(self, total: np.ndarray, vectors: np.ndarray, times: float = 1.0) -> np.ndarray:
        for factor in self:
            total[..., factor.index] += times * vectors[..., factor.index]
        return total

    def outer(self, left: np.ndarray, right: np.ndarray) -> Matrices:
        """The slope of left' (L right) in each L."""
        return [each.of(left).mT @ each.of(right) for each in self]

    def add_slopes(self, total: np.ndarray, slopes: Matrices, times: float = 1.0) -> np.ndarray:
        """In place, add slopes in each L to a gradient in x."""
        for factor, slope in zip(self, slopes, strict=True):
            total[:, factor.parameters] += times * slope.reshape(len(slope), -1) @ factor.basis.T
        return total

    def standardised(self, x: np.ndarray) -> np.ndarray:
        """One point, from the reported scale."""
        x = x.copy()
        for factor in self:
            x[factor.parameters] = factor.from_reported(host(x[factor.parameters]))
            self.place(x, factor, factor.of(x))
        return x

    @staticmethod
    def place(x: np.ndarray, factor: Factor, v: np.ndarray) -> None:
        """Write the standard effects that give v at this point's L."""
        if v.any() and np.isfinite(root := host(factor.matrix(x)) * factor.sizes[:, None]).all():
            x[factor.index] = (v * factor.sizes @ np.linalg.pinv(root, 1e-14)).ravel()

    def reported(self, x: np.ndarray, is_moderate: bool = False) -> np.ndarray:
        """One point, with its effects on their own scale and its covariances as reported.

        is_moderate: whether correlations stop short of 1, so that the density of v has a value.
        """
        if not self:
            return x
        matrices = self.matrices(x[None])
        x = self.times(matrices, x[None])[0]
        for factor, L in zip(self, matrices, strict=True):
            x[factor.parameters] = factor.reported(host(L)[0])
            if is_moderate:
                own = factor.parameters[factor.width :]
                x[own] = np.clip(x[own], -_MODERATE, _MODERATE)
        return x

    @fused
    def positive(self, x: np.ndarray) -> np.ndarray:
        """One point with the same v and Sigma, at which no root has a negative eigenvalue."""
        x = x.copy()
        for factor in self:
            root, turn = host(factor.matrix(x)) * factor.sizes[:, None], np.eye(factor.width)
            values, vectors = np.linalg.eigh(root)
            if values[0] < 0:
                root, turn = (vectors * e @ vectors.T for e in (np.abs(values), np.sign(values)))
            x[factor.parameters] = root[factor.entries]
            x[factor.index] = _times(factor.of(x), turn).ravel()
        return x


def transposed(matrices: Matrices) -> Matrices:
    return [each.mT for each in matrices]
