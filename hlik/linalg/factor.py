"""Block LDL' factorisation on a plan: solves, the determinant and the selected inverse."""

from contextlib import nullcontext
from typing import Any

import numpy as np
from scipy.linalg import lapack

from hlik import cores
from hlik.cores import cached_property
from hlik.families.special import LOG_2PI
from hlik.linalg.plan import Plan

_THREADS_FROM = 400
_LAPACK_FROM = 24  # smaller blocks are cheaper as one NumPy stack


class NotPositiveDefinite(ArithmeticError):
    pass


def _cubic(routine: Any, matrix: np.ndarray) -> Any:
    with cores.with_blas_threads() if len(matrix) > _THREADS_FROM else nullcontext():
        return routine(matrix)


def _times(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Stacked matrix products. NumPy's own is slow on many outer products."""
    if left.shape[-1] == 1:
        return left * right
    if right.shape[-1] == 1 and left.shape[-1] < 16:
        return np.einsum("...ij,...jk->...ik", left, right)
    return left @ right


def _subtract_at(totals: np.ndarray, index: np.ndarray, amounts: np.ndarray) -> None:
    """totals[..., index] -= amounts, with repeated indices accumulating."""
    if totals.size > totals.shape[-1]:
        index = (np.arange(0, totals.size, totals.shape[-1])[:, None] + index).ravel()
    np.subtract.at(totals.reshape(-1), index, amounts.reshape(-1))


def _gather(x: np.ndarray, index: np.ndarray) -> np.ndarray:
    """From (batch, columns, n) to (batch, m, width, columns)."""
    return x.take(index, -1).transpose(0, 2, 3, 1)


class DenseFactor:
    """Cholesky factors of a stack of matrices, of which only the lower triangles are read."""

    def __init__(self, matrices: np.ndarray) -> None:
        self.size = matrices.shape[-1]
        if self.size == 1:
            self.lower = np.sqrt(np.maximum(matrices, 0))
        elif self.size < _LAPACK_FROM:
            try:
                self.lower = np.linalg.cholesky(matrices)
            except np.linalg.LinAlgError:
                raise NotPositiveDefinite from None
        else:
            self.lower = np.empty_like(matrices)
            for each in np.ndindex(matrices.shape[:-2]):
                upper, failed = _cubic(lapack.dpotrf, matrices[each].T)
                if failed:
                    raise NotPositiveDefinite
                self.lower[each] = upper.T
        diagonal = np.diagonal(self.lower, axis1=-2, axis2=-1)
        if not ((diagonal > 0) & (diagonal < np.inf)).all():
            raise NotPositiveDefinite

    @cached_property
    def log_pivots(self) -> np.ndarray:
        return 2 * np.log(np.diagonal(self.lower, axis1=-2, axis2=-1))

    @cached_property
    def inverse_lower(self) -> np.ndarray:
        if self.size == 1:
            return 1 / self.lower
        if self.size < _LAPACK_FROM:  # forward substitution, a row of the whole stack at a time
            inverse = np.zeros_like(self.lower)
            for i in range(self.size):
                row = self.lower[..., i, :]
                inverse[..., i, :] = -np.einsum(
                    "...j,...jk->...k", row[..., :i], inverse[..., :i, :]
                )
                inverse[..., i, i] = 1
                inverse[..., i, :] /= row[..., i : i + 1]
            return inverse
        inverse = np.empty_like(self.lower)
        for each in np.ndindex(self.lower.shape[:-2]):
            inverse[each] = lapack.dtrtri(self.lower[each].T)[0].T
        return inverse

    @cached_property
    def inverse(self) -> np.ndarray:
        if self.size < _LAPACK_FROM:
            return _times(self.inverse_lower.mT, self.inverse_lower)
        inverse = np.empty_like(self.lower)
        for each in np.ndindex(self.lower.shape[:-2]):
            upper = _cubic(lapack.dpotri, self.lower[each].T)[0]
            np.add(upper, upper.T, out=inverse[each])
            np.fill_diagonal(inverse[each], np.diagonal(upper))
        return inverse

    def solve(self, right: np.ndarray) -> np.ndarray:
        """inv(matrix) @ right, for stacks of (size, columns)."""
        if self.size == 1:
            return self.inverse * right
        if self.size < _LAPACK_FROM:
            return self.inverse_lower.mT @ (self.inverse_lower @ right)
        solution = np.empty(right.shape)
        for each in np.ndindex(self.lower.shape[:-2]):
            solution[each] = lapack.dpotrs(self.lower[each].T, right[each])[0]
        return solution


class SparseFactor:
    """The factors of a batch of matrices, given as (batch, plan.size) values, which it consumes."""

    def __init__(self, plan: Plan, values: np.ndarray) -> None:
        self.plan = plan
        self.batch = len(values)
        self._pivots: list[DenseFactor] = []
        self._multipliers: list[np.ndarray] = []  # border @ inv(pivot)
        for step in plan.steps:
            block, border = step.blocks(values)
            pivot = DenseFactor(block if step.sign > 0 else -block)
            multiplier = border
            if border.size:
                half = _times(border, pivot.inverse_lower.mT)
                multiplier = _times(half, pivot.inverse_lower)
                rows, columns = step.lower
                if pivot.size == 1:
                    update = half[..., 0].take(rows, -1) * half[..., 0].take(columns, -1)
                else:
                    update = (half @ half.mT)[..., rows, columns]
                if step.sign < 0:
                    multiplier, update = -multiplier, -update
                _subtract_at(values, step.targets, update)
            self._pivots.append(pivot)
            self._multipliers.append(multiplier)

    @cached_property
    def log_determinant(self) -> np.ndarray:
        """Each constraint adds log(2 pi), which takes its dimension out of a Laplace integral."""
        constant = np.full(self.batch, len(self.plan.pinned) * LOG_2PI)
        return sum((pivot.log_pivots.sum(axis=(1, 2)) for pivot in self._pivots), constant)

    def log_pivots(self) -> np.ndarray:
        """The log-determinant split among the coordinates."""
        logs = np.empty((self.batch, self.plan.n))
        for step, pivot in zip(self.plan.steps, self._pivots, strict=True):
            logs[:, step.pivots] = pivot.log_pivots
        logs[:, self.plan.pinned] += logs[:, self.plan.n_effects :]
        return logs[:, : self.plan.n_effects]

    def solve(self, right: np.ndarray) -> np.ndarray:
        """Solutions for (batch, columns, n) right-hand sides."""
        if not self._multipliers or (len(self._pivots) == 1 and self._pivots[0].size == 1):
            return right * self._pivots[0].inverse[:, None, :, 0, 0] if self._pivots else right
        x = np.zeros((*right.shape[:2], self.plan.n + 1))
        x[..., : self.plan.n_effects] = right
        parts = list(zip(self.plan.steps, self._pivots, self._multipliers, strict=True))
        for step, _, multiplier in parts:
            if multiplier.size:
                update = _times(multiplier, _gather(x, step.pivots))
                _subtract_at(x, step.border.ravel(), update.transpose(0, 3, 1, 2))
        for step, pivot, multiplier in reversed(parts):
            solved = step.sign * pivot.solve(_gather(x, step.pivots))
            if multiplier.size:
                solved -= _times(multiplier.mT, _gather(x, step.border))
            x[..., step.pivots] = solved.transpose(0, 3, 1, 2)
        return x[..., : self.plan.n_effects]

    def root_times(self, z: np.ndarray) -> np.ndarray:
        """R z with R R' the inverse, for (batch, columns, n) vectors, without constraints."""
        x = np.zeros((self.batch, z.shape[1], self.plan.n + 1))
        x[..., :-1] = z
        parts = zip(self.plan.steps, self._pivots, self._multipliers, strict=True)
        for step, pivot, multiplier in reversed(list(parts)):
            own = _times(pivot.inverse_lower.mT, _gather(x, step.pivots))
            if multiplier.size:
                own -= _times(multiplier.mT, _gather(x, step.border))
            x[..., step.pivots] = own.transpose(0, 3, 1, 2)
        return x[..., :-1]

    @cached_property
    def selected_inverse(self) -> np.ndarray:
        """The inverse on the factor's pattern, stored as the values were, after Takahashi."""
        values = np.zeros((self.batch, self.plan.size))
        parts = zip(self.plan.steps, self._pivots, self._multipliers, strict=True)
        for step, pivot, multiplier in reversed(list(parts)):
            block, border = step.blocks(values)
            block[...] = step.sign * pivot.inverse
            if multiplier.size:
                known = values.take(step.targets, -1).reshape(self.batch, len(step.pivots), -1)
                border[...] = -_times(known.take(step.square, -1), multiplier)
                block -= _times(multiplier.mT, border)
        return values
