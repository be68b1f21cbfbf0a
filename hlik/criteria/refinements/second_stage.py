"""s_b(F) for F = p_v(h), from the slopes of its exact curvature C along each effect of a cluster.

In coordinates where C is the identity, the third derivatives of F are T_ijk = -dC_ij / du_k, and

    s = F_iijj / 8 + T_iik T_jjk / 8 + T_ijk T_ijk / 12.

Central differences give the slopes of C. The gradient of s is then a sum over their nodes of the
slope of trace(weights C), by the adjoint of the curvature formula. All clusters move at once.
"""

from functools import reduce

import numpy as np

from hlik import cores
from hlik.backends.dense import cholesky
from hlik.criteria.curvature import ProfileCurvature
from hlik.criteria.second_stage.exact import ExactForm
from hlik.errors import NoMode, NotPositiveDefinite

MAX_LINKED_IN_STAGE_2 = 100
_STEP = 1e-3  # standard deviations; truncation and round-off are both below 1e-7
_SMALL = 4  # points in a pass; from here, two nodes cost little more than one

Stacks = list[np.ndarray]  # for each size of block, (1, blocks, k, k)


def _trace(matrices: np.ndarray) -> np.ndarray:
    return np.trace(matrices, axis1=-2, axis2=-1)


class SecondStageTerm:
    """At the point of `curvature`. root: R with R R' = inv(C) there, stored by colour."""

    def __init__(self, form: ExactForm, curvature: ProfileCurvature, root: np.ndarray) -> None:
        self._form, self._curvature, self._root = form, curvature, root
        self._centre = form.matrices(curvature, root)

    def _slope(self, curvature: ProfileCurvature, weights: Stacks) -> np.ndarray:
        """Of trace(weights C), with v following. A second difference makes them definite."""
        try:
            roots = [cholesky(each).checked().lower for each in weights]
        except NotPositiveDefinite:
            raise NoMode("the second-order term of a cluster grows without bound") from None
        slope = self._form.slope(curvature, self._form.combined(self._root, roots))
        return curvature.point.follow(slope)

    def _along(self, k: int) -> tuple[Stacks, Stacks, np.ndarray]:
        """T_ijk and F_ijkk at this k, and the part of the gradient from its two nodes."""
        stage, point = self._form.stage, self._curvature.point
        move, signs = point.followed(stage.placed(_STEP * self._root[:, k])), np.array([[1], [-1]])
        groups = [[0, 1]] if self._form.batch_limit > _SMALL else [[0], [1]]
        nodes = [ProfileCurvature(stage.inner.at(point.x + signs[own] * move)) for own in groups]
        ends = zip(*(self._form.matrices(each, self._root) for each in nodes), strict=True)
        third, fourth, weights = [], [], []
        for C, (up, down) in zip(self._centre, map(np.concatenate, ends), strict=True):
            third.append(T := (down - up)[None] / (2 * _STEP))
            fourth.append((2 * C - up - down) / _STEP**2)
            by_T = _trace(T)[..., None, None] * (unit := np.eye(T.shape[-1], like=T)) / 4 + T / 6
            weights.append(unit / 8 / _STEP**2 + signs[..., None, None] * by_T / (2 * _STEP))
        slopes = [
            self._slope(e, [each[own] for each in weights])
            for e, own in zip(nodes, groups, strict=True)
        ]
        return third, fourth, -np.vstack(slopes).sum(axis=0, keepdims=True)

    def evaluate(self) -> tuple[np.ndarray, np.ndarray]:
        """s, shared evenly among each cluster's b, and its gradient with b held and v following."""
        blocks, h = self._form.blocks, self._form.stage.h
        thirds, fourths, gradients = zip(
            *cores.each(self._along, range(blocks.width), h.has_rows_only and h.load > 3000),
            strict=True,
        )
        values, weights = np.empty(len(blocks.labels), like=self._root), []
        for size, members in enumerate(blocks.members):
            k = members.shape[1]
            T = np.stack([each[size] for each in thirds[:k]], axis=2)
            fourth, t = reduce(np.add, (each[size] for each in fourths[:k])), _trace(T)
            s = (_trace(fourth) + (t**2).sum(axis=-1)) / 8 + (T**2).sum(axis=(2, 3, 4)) / 12
            values[members] = s[0, :, None] / k
            # The slope of s in inv(C), which moves against C.
            by_inverse = (fourth + np.einsum("ack,ackij->acij", t, T) + (T @ T).sum(axis=2)) / 4
            by_inverse += t[..., None] * t[..., None, :] / 8
            weights.append(blocks.width * np.eye(k, like=T) / 4 / _STEP**2 - by_inverse)
        return values, sum(gradients, self._slope(self._curvature, weights))
