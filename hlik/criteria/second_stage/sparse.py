"""C for any number of linked effects, as the Schur complement of a sparse matrix.

That matrix is Q = W + K / 2 - G / 2 among the coordinates of both stages, with G kept only between
nearby effects. So log det C = log det Q - log det Q_vv. Where D does not depend on v, as with a
normal response, Q_vv is D, and nothing but the rest of G is lost. Elsewhere Q gains a `Remainder`.
"""

import numpy as np

from hlik.backends.maps import sums
from hlik.cores import cached_property
from hlik.criteria.clusters import Clusters
from hlik.criteria.curvature import ProfileCurvature
from hlik.criteria.laplace import LaplacePoint
from hlik.criteria.mode import positive_factor
from hlik.criteria.second_stage.adjoint import CurvatureSlope
from hlik.criteria.second_stage.changes import Changes
from hlik.criteria.second_stage.coupling import Coupling
from hlik.criteria.second_stage.remainder import Across, Remainder
from hlik.criteria.second_stage.shared_rows import SharedRows
from hlik.derivatives.likelihood import Expansion, Leverages, add_leverages
from hlik.errors import NotPositiveDefinite, OverLimit
from hlik.linalg.bordered import Border, BorderedFactor
from hlik.linalg.factor import SparseFactor

MOST_ROWS = 100


class SparseForm:
    """most_rows: G sums over the pairs of rows that share an effect of at most this many rows.

    joint, first: the borders of Q and of Q_vv. own: the places of C's coordinates in the joint one.
    """

    note = (
        "The curvature in the dispersion effects takes its sparse form, since so many are linked. "
        "It leaves out a small term between effects that are far apart."
    )

    def __init__(self, changes: Changes, most_rows: int = MOST_ROWS) -> None:
        self.stage, self.shared = changes.stage, SharedRows(changes, most_rows)
        self.joint, self.first = self.shared.joint, self.stage.inner.border
        self.own = np.searchsorted(self.joint.coordinates, self.stage.coordinates)
        # Among profiled unknowns K and G cancel, but only in full. So their entries have neither.
        self.plain, profiled = {}, self.stage.h.coordinates.profiled
        for border in (self.joint, self.first) if len(profiled) else ():
            i, j, _ = entries = border.information.entries
            self.plain[border] = [e[np.isin(i, profiled) | np.isin(j, profiled)] for e in entries]

    @cached_property
    def across(self) -> Across:
        return Across(self.joint.information, len(self.stage.inner.effects))

    def at(self, curvature: ProfileCurvature) -> "SparseCurvature":
        return SparseCurvature(self, curvature)


class SparseCurvature:
    def __init__(self, form: SparseForm, curvature: ProfileCurvature) -> None:
        self.form, self.curvature = form, curvature
        self._G = Coupling(form.shared, curvature.point)
        self._working = form.stage.working(curvature)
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
        if not self.form.stage.is_linear:
            W = information.natural(self.curvature.point.expansion)[0]
            if border in self.form.plain:
                values[0, self.form.plain[border][2]] = W[self.form.plain[border][2]]
            if border is self.form.joint:
                self._remainder = Remainder(self.form.across, W, values[0])
                values += self._remainder.values
        sparse = SparseFactor(information.plan, values)
        factor = BorderedFactor(border, sparse, cross, corner)
        working = Expansion(working.h, working.x, working.terms)
        working.factored = {information: sparse, border: factor}
        return LaplacePoint(border, working)

    def solve(self, right: np.ndarray) -> np.ndarray:
        whole = np.zeros((len(right), len(self.form.joint.coordinates)), like=right)
        whole[:, self.form.own] = right
        return self._factor.solve(whole)[:, self.form.own]

    @cached_property
    def log_determinant(self) -> np.ndarray:
        return self._joint.factor.log_determinant - self._first.factor.log_determinant

    @cached_property
    def leverages(self) -> Leverages:
        """The spread in each row: that of inv(Q) less that of inv(Q_vv)."""
        return add_leverages(self._joint.leverages, self._first.leverages, -1.0)

    def slope(self) -> np.ndarray:
        """A Schur complement is level in its J."""
        slope, joint = CurvatureSlope(self.form.stage, self.curvature), self.form.joint.information
        factors = [(self._joint.factor, 1), (self._first.factor, -1)]
        if self.form.stage.is_linear:
            return slope.total(self.leverages, self._G.pull(factors[:1], None, slope.terms))
        by_W, by_Q = self._remainder.pull(self._joint.covariance()[0][0])
        spread = add_leverages(self.leverages, joint.leverages(by_Q))
        of_W = add_leverages(self._G.pull(factors, by_Q[0], slope.terms), joint.leverages(by_W))
        for factor, sign in factors if self.form.plain else ():
            information, own = factor.border.information, self.form.plain[factor.border]
            stored = sums(own[2], sign * factor.inverse_at(*own), information.plan.size)
            plain = information.leverages(stored[None])
            spread, of_W = add_leverages(spread, plain, -1.0), add_leverages(of_W, plain)
        return slope.total(spread, of_W)

    def log_pivots(self, clusters: Clusters) -> np.ndarray:
        return self._joint.log_pivots(clusters) - self._first.log_pivots(clusters)

    def spread(self, z: np.ndarray) -> np.ndarray:
        raise OverLimit("Too many dispersion effects are linked to sample them.")

    def covariance(self) -> tuple[np.ndarray, np.ndarray]:
        (effects, parameters), skipped = self._joint.covariance(), len(self.form.first.parameters)
        return effects[:, self.form.stage.h.coordinates.b], parameters[:, skipped:, skipped:]
