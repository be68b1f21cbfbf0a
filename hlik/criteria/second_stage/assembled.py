"""The exact C of wide linked sets, with the rows read once for all the colours.

W, Q and the changes of D become sparse matrices among the effects, so that only the tangent of the
factorisation is left to repeat. Moves are stored as (effects, colours), which suits SciPy.
"""

from typing import Any

import numpy as np
from scipy import sparse

from hlik.backends.maps import times, with_data
from hlik.backends.primitives import room
from hlik.cores import cached_property
from hlik.criteria.curvature import ProfileCurvature
from hlik.criteria.second_stage.adjoint import CurvatureSlope
from hlik.criteria.second_stage.changes import Changes
from hlik.criteria.second_stage.exact import ExactForm
from hlik.derivatives.likelihood import Expansion
from hlik.linalg.products import row_products

_ENTRIES_AT_ONCE = 200_000
_DENSE_UP_TO = 1000  # effects, whose spread is then one dense product


def _sampled(left: np.ndarray, right: np.ndarray, i: np.ndarray, j: np.ndarray) -> np.ndarray:
    """The entries (i, j) of left @ right'."""
    if len(left) * len(right) <= min(_DENSE_UP_TO**2, 30 * len(i)):
        return (left @ right.T)[i, j]
    return np.einsum("ek,ek->e", left.take(i, axis=0), right.take(j, axis=0))


class AssembledForm(ExactForm):
    """For a single point, row terms, and no parameters in either stage."""

    batch_limit = 1

    def __init__(self, changes: Changes) -> None:
        super().__init__(changes.stage)
        self.changes, self._joint = changes, changes.joint.information
        self._i, self._j, self._positions = self._joint.entries
        lower = sparse.coo_array(
            (self._positions + 1, (self._i, self._j)), (len(self._joint.effects),) * 2
        )
        whole, q = lower.maximum(lower.T).tocsr(), len(self.stage.inner.effects)
        self._patterns = {"whole": whole, "by v": whole[:, :q], "across": whole[:q, q:]}
        for pattern in self._patterns.values():
            pattern.data -= 1
        # From the weights of the directions to the stored entries of D, and from those of S to P.
        plan, directions = self.stage.inner.border.information.plan, changes.directions
        i, j, rows, products = row_products(directions, directions, same=True)
        places, shape = (plan.position(i, j), rows), (plan.size, directions.shape[0])
        self.to_D = sparse.csr_array((products, places), shape)
        self._to_P = sparse.csr_array((products * np.where(i == j, 1, 2), places), shape).T.tocsr()

    def stored(self, expansion: Expansion) -> np.ndarray:
        return self._joint.natural(expansion)[0]

    def matrix(self, stored: np.ndarray, part: str) -> Any:
        return with_data(self._patterns[part], stored[self._patterns[part].data])

    def _colours(self, x: np.ndarray) -> int:
        return max(1, room(x, _ENTRIES_AT_ONCE) // max(self.to_D.shape))

    def _products(
        self, curvature: ProfileCurvature, basis: np.ndarray, passes: list[slice]
    ) -> list[np.ndarray]:
        tangents = _Tangents(self, curvature)
        factor, found = curvature.point.factor.sparse, []
        for own in passes:
            J = tangents.followed(basis[0, own])
            dP = times(self._to_P, factor.inverse_change(tangents.change(J)).T)
            falls = tangents.times(J, dP)
            if not self.stage.is_linear:
                falls -= times(tangents.by_v, tangents.solved(falls))
            found.append(falls[tangents.q :].T)
        return found

    def _slope(
        self, curvature: ProfileCurvature, root: np.ndarray, passes: list[slice]
    ) -> np.ndarray:
        tangents, slope = _Tangents(self, curvature), CurvatureSlope(self.stage, curvature)
        changes, by_T = self.changes, np.zeros(self.changes.T.nnz, like=root)
        spread, further = (np.zeros((1, self._joint.plan.size), like=root) for _ in range(2))
        for own in passes:
            J = tangents.followed(root[0, own])
            dP = times(self._to_P, slope.squares.stored_change(tangents.change(J)).T)
            by_T += _sampled(dP, J, changes.of_entry, changes.T.indices)
            spread[0, self._positions] += _sampled(J, J, self._i, self._j)
            if not self.stage.is_linear:
                N = np.zeros_like(J)
                N[: tangents.q] = tangents.solved(tangents.times(J, dP))
                both = _sampled(N, J, self._i, self._j) + _sampled(J, N, self._i, self._j)
                further[0, self._positions] -= both
        changes.pull(by_T, None, slope.terms)
        return slope.total(self._joint.leverages(spread), self._joint.leverages(further))


class _Tangents:
    """The steps of `ProfileCurvature.times`, on those matrices. The first q effects are v."""

    def __init__(self, form: AssembledForm, curvature: ProfileCurvature) -> None:
        self._form, self._curvature, point = form, curvature, curvature.point
        self.q, self._factor = len(form.stage.inner.effects), point.factor.sparse
        self._W, self._T = form.stored(point.expansion), form.changes.at(point)[0]
        self._across = form.matrix(self._W, "across")

    @cached_property
    def by_v(self) -> Any:
        """The columns of W for v."""
        return self._form.matrix(self._W, "by v")

    @cached_property
    def _Q(self) -> Any:
        return self._form.matrix(
            self._form.stored(self._form.stage.working(self._curvature)), "whole"
        )

    def solved(self, falls: np.ndarray) -> np.ndarray:
        return self._factor.solve(falls[None, : self.q].mT)[0].T

    def followed(self, columns: np.ndarray) -> np.ndarray:
        return np.vstack([-self.solved(times(self._across, columns.T)), columns.T]).copy("C")

    def change(self, J: np.ndarray) -> np.ndarray:
        return times(self._form.to_D, times(self._T, J)).T.copy()

    def times(self, J: np.ndarray, dP: np.ndarray) -> np.ndarray:
        return times(self._Q, J) + times(self._T.T, dP) / 2
