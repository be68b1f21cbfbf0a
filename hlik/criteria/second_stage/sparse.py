"""C for any number of linked effects, as the Schur complement of a sparse matrix.

That matrix is Q = W + K / 2 - G / 2 among the coordinates of both stages, with G kept only between
effects that share a row. So log det C = log det Q - log det Q_vv. Where D does not depend on v, as
with a normal response, Q_vv is D, and nothing but the rest of G is lost.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from hlik.cores import cached_property
from hlik.criteria.clusters import Clusters
from hlik.criteria.curvature import ProfileCurvature
from hlik.criteria.laplace import LaplacePoint
from hlik.criteria.mode import positive_factor
from hlik.criteria.second_stage.adjoint import CurvatureSlope
from hlik.criteria.second_stage.shared_rows import SharedRows
from hlik.criteria.second_stage.stage import Stage
from hlik.derivatives.likelihood import Expansion, add_leverages
from hlik.errors import OverLimit
from hlik.linalg.bordered import Border, BorderedFactor
from hlik.linalg.factor import NotPositiveDefinite, SparseFactor

MOST_ROWS = 100


class SparseForm:
    """most_rows: G sums over the pairs of rows that share an effect of at most this many rows.

    joint, first: the borders of Q and of Q_vv. own: the places of C's coordinates in the joint one.
    """

    def __init__(self, stage: Stage, most_rows: int = MOST_ROWS) -> None:
        at, self.stage, self.first = stage.h.coordinates, stage, stage.inner.border
        parameters = np.append(self.first.parameters, stage.gamma)
        self.joint = Border.of(stage.h, np.arange(at.n_random), parameters)
        self.own = np.searchsorted(self.joint.coordinates, stage.coordinates)
        self.shared = SharedRows(stage, self.joint, most_rows)

    def at(self, curvature: ProfileCurvature) -> "SparseCurvature":
        return SparseCurvature(self, curvature)


def _working(stage: Stage, curvature: ProfileCurvature) -> Expansion:
    """The point with the weights W + K / 2."""
    expansion = curvature.point.expansion
    terms: list[Any] = list(expansion.terms)
    for t, (local, K) in enumerate(zip(expansion.terms, curvature.K, strict=True)):
        if stage.is_curved[t]:
            source = local.term.source
            share = 1 + source.measure / source.weights if source.measure else 1
            weights = {key: share * W + K.information[key] for key, W in local.information.items()}
            terms[t] = replace(local, information=weights)
    return Expansion(expansion.h, expansion.x, terms)


class SparseCurvature:
    def __init__(self, form: SparseForm, curvature: ProfileCurvature) -> None:
        self._form, self._curvature = form, curvature
        self._G, self._working = form.shared.at(curvature.point), _working(form.stage, curvature)
        try:
            self._joint = self._point(form.joint)
            self._first = curvature.point if form.stage.is_linear else self._point(form.first)
            self._factor, self.is_concave = self._joint.factor, True
        except NotPositiveDefinite:
            self._factor, self.is_concave = positive_factor(form.joint, self._working)[0], False

    def _point(self, border: Border) -> LaplacePoint:
        """One whose factor is that of Q on this border."""
        working, information = self._working, border.information
        parts = zip(
            (information.assemble(working), *border.blocks(working)),
            self._G.blocks(border),
            strict=True,
        )
        values, cross, corner = (own - G / 2 for own, G in parts)
        sparse = SparseFactor(information.plan, values)
        factor = BorderedFactor(border, sparse, cross, corner)
        working = Expansion(working.h, working.x, working.terms)
        working.factored = {information: sparse, border: factor}
        return LaplacePoint(border, working)

    def solve(self, right: np.ndarray) -> np.ndarray:
        whole = np.zeros((len(right), len(self._form.joint.coordinates)))
        whole[:, self._form.own] = right
        return self._factor.solve(whole)[:, self._form.own]

    @cached_property
    def log_determinant(self) -> np.ndarray:
        return self._joint.factor.log_determinant - self._first.factor.log_determinant

    def slope(self) -> np.ndarray:
        """The spread is inv(Q) less inv(Q_vv), and the Schur complement is level in its J."""
        slope, first = CurvatureSlope(self._form.stage, self._curvature), self._first.leverages
        negated = [{key: -each for key, each in own.items()} for own in first]
        factors = [(self._joint.factor, -0.5), (self._first.factor, 0.5)]
        leverages = self._G.pull(factors[: 2 - self._form.stage.is_linear], slope.terms)
        return slope.total(add_leverages(self._joint.leverages, negated), leverages)

    def log_pivots(self, clusters: Clusters) -> np.ndarray:
        return self._joint.log_pivots(clusters) - self._first.log_pivots(clusters)

    def spread(self, z: np.ndarray) -> np.ndarray:
        raise OverLimit("Too many dispersion effects are linked to integrate them by nodes.")

    def covariance(self) -> tuple[np.ndarray, np.ndarray]:
        (effects, parameters), skipped = self._joint.covariance(), len(self._form.first.parameters)
        return effects[:, self._form.stage.h.coordinates.b], parameters[:, skipped:, skipped:]
