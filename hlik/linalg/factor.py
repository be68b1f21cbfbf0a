"""Block LDL' factorisation on a plan: solves, the determinant and the selected inverse."""

from collections.abc import Callable
from typing import Any

import numpy as np

from hlik.backends.dense import DenseFactor, cholesky, stacked_product
from hlik.backends.maps import compressed, subtract_at, times
from hlik.backends.primitives import fused, host
from hlik.cores import cached_property
from hlik.errors import NotPositiveDefinite
from hlik.families.special import LOG_2PI
from hlik.linalg.plan import Plan, Step


def _stacked(matrix: Any, x: np.ndarray) -> np.ndarray:
    """A sparse matrix with a block for each member, times (batch, coordinates, columns)."""
    return times(matrix, x.reshape(-1, x.shape[-1])).reshape(len(x), -1, x.shape[-1])


def _side_by_side(blocks: np.ndarray) -> np.ndarray:
    """From (batch, m, r, s) to (batch, r, m * s)."""
    return blocks.swapaxes(1, 2).reshape(len(blocks), blocks.shape[2], -1)


def _times_pivots(step: Step, blocks: np.ndarray, pivots: np.ndarray) -> np.ndarray:
    """Each border block times its pivot's matrix. A shared step's lie side by side in memory."""
    if not step.is_shared:
        return stacked_product(blocks, pivots)
    m, r, s = blocks.shape[1:]
    product = np.empty((max(len(blocks), len(pivots)), r, m, s), like=blocks).swapaxes(1, 2)
    return (np.multiply if s == 1 else np.matmul)(blocks, pivots, out=product)


def _symmetric(lower: np.ndarray) -> np.ndarray:
    return (
        lower
        if (k := lower.shape[-1]) == 1
        else np.where(np.tri(k, dtype=bool, like=lower), lower, lower.mT)
    )


def _subtract_product(
    step: Step, values: np.ndarray, left: np.ndarray, right: np.ndarray, both_ways: bool = False
) -> None:
    """Take each pivot's left @ right', and perhaps its transpose, from among its border."""
    if step.is_shared:
        update = _side_by_side(left) @ _side_by_side(right).mT
        step.plan.steps[-1].blocks(values)[0][:, 0] -= update + update.mT if both_ways else update
        return
    if left.shape[-1] == 1:
        orders = [step.lower, step.lower[::-1]][: 1 + both_ways]
        parts = [left[..., 0].take(i, -1) * right[..., 0].take(j, -1) for i, j in orders]
        update = sum(parts[1:], parts[0])
    else:
        update = left @ right.mT
        update = (update + update.mT if both_ways else update).reshape(*left.shape[:2], -1)
        update = update.take(step.flat_lower, -1)
    subtract_at(values, step.targets, update)


def _among_border(step: Step, values: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The symmetric entries among each pivot's border, times its `right`."""
    m, r, s = right.shape[1:]
    if step.is_shared:
        product = step.plan.steps[-1].blocks(values)[0][:, 0] @ _side_by_side(right)
        return product.reshape(-1, r, m, s).swapaxes(1, 2)
    known = values.take(step.targets, -1).reshape(len(values), m, -1)
    return stacked_product(known.take(step.square, -1), right)


class SparseFactor:
    """The factors of a batch of matrices, given as (batch, plan.size) values, which it consumes."""

    def __init__(self, plan: Plan, values: np.ndarray) -> None:
        self.plan = plan
        self.batch = len(values)
        self._pivots: list[DenseFactor] = []
        self._multipliers: list[np.ndarray] = []  # border @ inv(pivot)
        logs = self._eliminate(values)
        # Each constraint adds log(2 pi), which takes its dimension out of a Laplace integral.
        self.log_determinant = host(logs) + len(plan.pinned) * LOG_2PI
        self._like = logs
        if not np.isfinite(self.log_determinant).all():
            raise NotPositiveDefinite

    @fused
    def _eliminate(self, values: np.ndarray) -> np.ndarray:
        logs = np.zeros(self.batch, like=values)
        for step in self.plan.steps:
            block, border = step.blocks(values)
            pivot = cholesky(block if step.sign > 0 else -block)
            multiplier = border.copy()  # not a view, which would keep all the values
            if border.size:
                half = _times_pivots(step, border, pivot.inverse_lower.mT)
                signed = half if step.sign > 0 else -half
                multiplier = _times_pivots(step, signed, pivot.inverse_lower)
                _subtract_product(step, values, half, signed)
            self._pivots.append(pivot)
            self._multipliers.append(multiplier)
            logs += pivot.log_pivots.sum(axis=(1, 2))
        return logs

    @cached_property
    def _parts(self) -> list[tuple[Step, DenseFactor, np.ndarray]]:
        return list(zip(self.plan.steps, self._pivots, self._multipliers, strict=True))

    def log_pivots(self) -> np.ndarray:
        """The log-determinant split among the coordinates."""
        logs = np.empty((self.batch, self.plan.n), like=self._like)
        for step, pivot in zip(self.plan.steps, self._pivots, strict=True):
            logs[:, step.pivots] = pivot.log_pivots
        logs[:, self.plan.pinned] += logs[:, self.plan.n_effects :]
        return logs[:, : self.plan.n_effects]

    @fused
    def solve(self, right: np.ndarray) -> np.ndarray:
        """Solutions for (batch, columns, n) right-hand sides."""
        if not self._multipliers or (len(self._pivots) == 1 and self._pivots[0].size == 1):
            return right * self._pivots[0].inverse[:, None, :, 0, 0] if self._pivots else right
        x = self._by_coordinate(right)
        for own, (matrix, _) in zip(self.plan.rounds, self._scattered, strict=True):
            if matrix is not None:
                _, pivots, border, *_ = own.layout
                x[:, border] -= _stacked(matrix, x[:, pivots])
            for step, _, multiplier in self._parts[own.first : own.first + len(own.steps)]:
                if step.is_shared:
                    x[:, step.border[0]] -= _side_by_side(multiplier) @ x[:, step.pivots.ravel()]
        return self._backward(x, lambda step, pivot, own: step.sign * pivot.solve(own))

    def _by_coordinate(self, vectors: np.ndarray) -> np.ndarray:
        x = np.zeros((len(vectors), self.plan.n + 1, vectors.shape[1]), like=self._like)
        x[:, : vectors.shape[2]] = vectors.mT
        return x

    @cached_property
    def _scattered(self) -> list[tuple[Any, Any]]:
        """Each round's `layout` with its values, a block for each member, and its transpose."""
        matrices: list[tuple[Any, Any]] = []
        for own in self.plan.rounds:
            places, pivots, border, *_ = own.layout
            if not places:
                matrices.append((None, None))
                continue
            values = np.hstack([self._multipliers[k].mT.reshape(self.batch, -1) for k in places])
            shape = self.batch * len(border), self.batch * len(pivots)
            matrix = compressed(values.ravel(), *own.pattern(self.batch), shape, "csc")
            matrices.append((matrix, matrix.T))
        return matrices

    def _backward(self, x: np.ndarray, within: Callable[..., np.ndarray]) -> np.ndarray:
        for own, (_, matrix) in zip(self.plan.rounds[::-1], self._scattered[::-1], strict=True):
            for step, pivot, multiplier in self._parts[own.first : own.first + len(own.steps)]:
                solved = within(step, pivot, x.take(step.pivots, 1))
                if step.is_shared:
                    known = _side_by_side(multiplier).mT @ x[:, step.border[0]]
                    solved -= known.reshape(solved.shape)
                x[:, step.pivots] = solved
            if matrix is not None:
                _, pivots, border, *_ = own.layout
                x[:, pivots] -= _stacked(matrix, x[:, border])
        return x[:, : self.plan.n_effects].mT.copy()

    @fused
    def root_times(self, z: np.ndarray) -> np.ndarray:
        """R z with R R' the inverse, for (batch, columns, n) vectors, without constraints."""
        z = np.broadcast_to(z, (self.batch, *z.shape[1:]))
        return self._backward(self._by_coordinate(z), lambda _, pivot, own: pivot.root_times(own))

    @cached_property
    @fused
    def selected_inverse(self) -> np.ndarray:
        """The inverse on the factor's pattern, stored as the values were, after Takahashi."""
        values = np.zeros((self.batch, self.plan.size), like=self._like)
        for step, pivot, multiplier in reversed(self._parts):
            block, border = step.blocks(values)
            block[...] = step.sign * pivot.inverse
            if multiplier.size:
                border[...] = -_among_border(step, values, multiplier)
                block -= stacked_product(multiplier.mT, border)
        return values

    @fused
    def inverse_change(
        self, values: np.ndarray, squares: "Squares | None" = None, adds: bool = False
    ) -> np.ndarray:
        """-S dD S on the pattern, for a batch of changes dD, which it consumes.

        It is the tangent of the elimination, and then of Takahashi's recursion. Their second
        derivatives obey the same recursions, with products of the first ones added at each step.

        squares: collects those products. With `adds` they are put in, so that the result gains
            the sum of S dD S dD S over all the changes that were collected.
        """
        S, changes = self.selected_inverse, []
        collected, added = (None, squares) if adds else (squares, None)
        if added is not None:
            values += added.updates
        for k, (step, pivot, M) in enumerate(self._parts):
            block, border = step.blocks(values)
            block[...] = _symmetric(block)
            if M.size:
                half = _times_pivots(step, M, block / -2)
                left = np.add(half, border, out=np.empty_like(half))
                _subtract_product(step, values, left, M, both_ways=True)
                left += half
                changes.append(dM := _times_pivots(step, left, step.sign * pivot.inverse))
                if collected is not None:
                    collected.eliminate(
                        k, left, dM, stacked_product(block, step.sign * pivot.inverse)
                    )
                elif added is not None:
                    dM -= added.multipliers[k]
        values[:, self.plan.spare] = 0
        for k, (step, pivot, M) in reversed(list(enumerate(self._parts))):
            block, border = step.blocks(values)
            fall = pivot.between(block)
            if collected is not None:
                collected.add(
                    k, 0, stacked_product(stacked_product(fall, block), step.sign * pivot.inverse)
                )
            block[...] = -fall
            if added is not None:
                block += step.blocks(added.inverse)[0]
            if M.size:
                dM = changes.pop()
                border[...] = -_among_border(step, values, M) - _among_border(step, S, dM)
                if collected is not None:
                    collected.add(k, 0, -stacked_product(dM.mT, border))
                    collected.add(k, 1, -_among_border(step, values, dM))
                elif added is not None:
                    border += step.blocks(added.inverse)[1]
                block -= stacked_product(dM.mT, step.blocks(S)[1]) + stacked_product(M.mT, border)
        return values


class Squares:
    """Products of the tangents of a factor, summed over many changes of its matrix.

    updates, inverse: those that go to the matrix and to its inverse, as (batch, plan.size).
    """

    def __init__(self, factor: SparseFactor) -> None:
        self._steps, self._batch = factor.plan.steps, factor.batch
        self.updates, self.inverse = (np.zeros_like(factor.selected_inverse) for _ in range(2))
        self.multipliers: list[Any] = [0.0] * len(self._steps)

    def _summed(self, products: np.ndarray) -> np.ndarray:
        return products.sum(axis=0, keepdims=True) if len(products) > self._batch else products

    def _joined(self, blocks: np.ndarray) -> np.ndarray:
        """The changes as further columns of each pivot, so that a product sums over them."""
        if len(blocks) == self._batch:
            return blocks
        return blocks.transpose(1, 2, 0, 3).reshape(1, *blocks.shape[1:3], -1)

    def eliminate(self, k: int, left: np.ndarray, dM: np.ndarray, relative: np.ndarray) -> None:
        """left: dM times the pivot. relative: the pivot's change times its inverse."""
        step = self._steps[k]
        self.multipliers[k] += self._summed(_times_pivots(step, dM, relative))
        if step.is_shared:
            update = _side_by_side(left) @ _side_by_side(dM).mT
            self._steps[-1].blocks(self.updates)[0][:, 0] -= self._summed(update)
        else:
            _subtract_product(step, self.updates, self._joined(left), self._joined(dM))

    def add(self, k: int, part: int, products: np.ndarray) -> None:
        """To a step's pivots (part 0) or borders (part 1) in the inverse."""
        self._steps[k].blocks(self.inverse)[part][...] += self._summed(products)
