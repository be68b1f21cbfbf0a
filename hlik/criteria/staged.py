"""A second adjusted profile, p_b(F), of a first one F such as p_v(h), with F's true curvature.

The curvature C = -d2F/db2 is block-diagonal by cluster. With R R' = inv(C),

    d log det C = -sum over the columns r of R of the second derivative of dF along r,

so the value and the gradient both come from F's adjoint gradient at a few nodes, and all
clusters move at once.
"""

import numpy as np

from hlik.cores import cached_property
from hlik.criteria.blocks import Blocks
from hlik.criteria.clusters import Clusters
from hlik.criteria.differences import (
    FOUR_POINT,
    TWO_POINT,
    SecondStagePoint,
    Stencil,
    differentiate,
    hessian_times,
)
from hlik.criteria.laplace import NONE, Laplace, LaplacePoint, adjustment
from hlik.criteria.mode import positive_factor
from hlik.errors import NoMode
from hlik.families.special import LOG_2PI
from hlik.linalg.bordered import Border

_TOLERANCE = 1e-10  # the remaining step, in standard deviations
_MAX_STEP = 4.0
_SMALL_STEP = 1e-3  # below this, values are too alike to compare and derivatives decide
_MAX_STEPS = 200


class Staged:
    """p_d(F). Without `clusters`, all of d is one linked set."""

    def __init__(self, inner: Laplace, coordinates: np.ndarray, clusters: Clusters | None) -> None:
        self.inner = inner
        self.coordinates = coordinates
        self.clusters = clusters
        self.blocks = Blocks(
            0 * coordinates if clusters is None else clusters.of_effect[coordinates]
        )
        # A root has a zero column for each constraint, as it has for a block's missing colours.
        self.is_pinned = np.isin(coordinates, inner.h.coordinates.pinned)
        self._is_constrained = self.is_pinned.any()

    @property
    def batch_limit(self) -> int:
        return max(1, self.inner.batch_limit // self.blocks.width)

    def at(self, x: np.ndarray, near: "StagedPoint | None" = None) -> "StagedPoint":
        point, root = self._find_mode(x, near)
        return StagedPoint(self, point, self._calibrated(point, root))

    def _first_root(self, point: LaplacePoint, near: "StagedPoint | None") -> np.ndarray:
        if near is None:
            return self._calibrated(point, self._rough_root(point))
        if self._is_constrained:
            return np.repeat(near.root, len(point.x), axis=0)
        return near.root * (self.rough_deviations(point) / near.rough_deviations)[:, None]

    def around(self, x: np.ndarray) -> "StagedPoint":
        """The curvature at x, whether or not that is the mode."""
        point = self.inner.at(x)
        root = self._calibrated(point, self._rough_root(point))
        return StagedPoint(self, point, self._calibrated(point, root))

    def _rough_root(self, point: LaplacePoint) -> np.ndarray:
        """Smooth effects are far from independent, so theirs comes from the information of h."""
        root, h = self.blocks.diagonal(self.rough_deviations(point)), self.inner.h
        if not self._is_constrained:
            return root
        border = Border.of(h, h.coordinates.b, NONE)
        own = np.s_[..., : len(h.coordinates.b)]
        covariance = root**2
        units = self.blocks.diagonal(np.ones(root[:, 0].shape))
        covariance[own] = positive_factor(border, point.expansion)[0].sparse.solve(units[own])
        for members, (stack,) in self.blocks.stacks(covariance):
            values, vectors = np.linalg.eigh((stack + stack.mT) / 2)
            columns = vectors * np.sqrt(np.maximum(values, 1e-15 * values[..., -1:]))[..., None, :]
            # The null vectors come first, and go to the pinned colours.
            order = np.argsort(np.argsort(~self.is_pinned[members], kind="stable"))[None, :, None]
            columns = np.take_along_axis(columns, order, -1) * ~self.is_pinned[members][:, None]
            self.blocks.store(root, members, columns)
        moves = np.zeros((root[..., 0].size, h.coordinates.size))
        moves[:, self.coordinates] = root.reshape(len(moves), -1)
        return h.coordinates.project(moves)[:, self.coordinates].reshape(root.shape)

    def unused_colours(self, members: np.ndarray) -> np.ndarray:
        """A diagonal matrix for each of these blocks, with 1 where its root has a zero column."""
        return self.is_pinned[members][..., None] * np.eye(members.shape[1])

    def rough_deviations(self, point: LaplacePoint) -> np.ndarray:
        return point.expansion.curvature_scale[:, self.coordinates] ** -0.5

    def measure(
        self, point: LaplacePoint, root: np.ndarray, stencil: Stencil
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Along the columns of a rough root: a true root of inv(|C|), the eigenvalues of C in the
        rough root's basis, and the sum of second derivatives of dF."""
        at = self.coordinates
        slopes, bend = differentiate(self.inner, point, at, root, stencil, at)
        if not np.isfinite(slopes).all():
            raise NoMode("the curvature in the dispersion effects is not finite")
        exact, eigenvalues = np.zeros(root.shape), np.empty((len(root), len(at)))
        for members, (basis, slope) in self.blocks.stacks(root, slopes):
            curvature = self.unused_colours(members) - basis.mT @ slope
            values, vectors = np.linalg.eigh((curvature + curvature.mT) / 2)
            eigenvalues[:, members] = values
            scaled = vectors / np.sqrt(np.maximum(np.abs(values), 1e-4))[..., None, :]
            columns = basis @ scaled @ vectors.mT * ~self.is_pinned[members][:, None]
            self.blocks.store(exact, members, columns)
        return exact, eigenvalues, bend

    def _calibrated(self, point: LaplacePoint, root: np.ndarray) -> np.ndarray:
        """Measure again while the rough root was too far out for its steps to be trusted."""
        for _ in range(4):
            root, eigenvalues, _ = self.measure(point, root, TWO_POINT)
            if (np.abs(np.log10(np.abs(eigenvalues))) < 2).all():
                break
        return root

    def _values(self, point: LaplacePoint) -> np.ndarray:
        if self.clusters is None:
            return point.value[:, None]
        return point.by_cluster(self.clusters)[:, self.blocks.used]

    def _find_mode(
        self, x: np.ndarray, near: "StagedPoint | None"
    ) -> tuple[LaplacePoint, np.ndarray]:
        """BFGS in each cluster, with the curvature measured afresh when progress is slow."""
        point = self.inner.at(x)
        root, previous, slow = self._first_root(point, near), np.inf, 0
        for _ in range(_MAX_STEPS):
            score = self.blocks.transpose_times(root, point.gradient[:, self.coordinates])
            sizes = np.linalg.norm(score, axis=1)
            size = sizes.max()
            if not np.isfinite(size):
                break
            stalled = size > 0.7 * previous
            if size < _TOLERANCE or (stalled and (size < 1e-8 or (size < 1e-5 and slow < 0))):
                return point, root
            slow += size > 0.3 * previous
            if slow > 2 + self.blocks.width // 8:
                root, previous, slow = self._calibrated(point, root), np.inf, -2
                continue
            reach = _MAX_STEP * self.blocks.width**0.5
            step = score * (reach / np.maximum(sizes, reach))[:, None]
            moved, step = self._advance(point, root, step)
            fall = (point.gradient - moved.gradient)[:, self.coordinates]
            point, root, previous = moved, self._updated(root, step, fall), size
        raise NoMode("the dispersion effects did not settle")

    def _advance(
        self, point: LaplacePoint, root: np.ndarray, step: np.ndarray
    ) -> tuple[LaplacePoint, np.ndarray]:
        """Take the step, shortened in each cluster until F does not fall there."""
        before = None
        for _ in range(30):
            x = point.expansion.x.copy()
            x[:, self.coordinates] += self.blocks.times(root, step)
            bad = np.linalg.norm(step, axis=1) > _SMALL_STEP
            try:
                moved = self.inner.at(x)
            except NoMode:
                step = step / 3
                continue
            if bad.any():
                before = self._values(point) if before is None else before
                bad &= ~(self._values(moved) >= before - 1e-11 * (1 + np.abs(before)))
            if not bad.any():
                return moved, step
            step = np.where(bad[:, None], step / 3, step)
        raise NoMode("no step of the dispersion effects raises the criterion")

    def _updated(self, root: np.ndarray, step: np.ndarray, fall: np.ndarray) -> np.ndarray:
        """The BFGS update in product form (Brodlie, Gourlay & Greenstadt)."""
        change = self.blocks.transpose_times(root, fall)
        length = (step**2).sum(axis=1, keepdims=True)
        curvature = np.maximum((step * change).sum(axis=1, keepdims=True), 0)
        usable = (curvature > 0.05 * length) & (length > 1e-16)
        turn = np.where(usable, step / np.sqrt(curvature * length) - change / curvature, 0)
        return root + self.blocks.times(root, step)[:, None] * turn[..., self.blocks.labels]


class StagedPoint(SecondStagePoint):
    def __init__(self, profile: Staged, inner: LaplacePoint, root: np.ndarray) -> None:
        self.profile = profile
        super().__init__(profile.inner, inner)
        self.root, eigenvalues, self._bend = profile.measure(inner, root, FOUR_POINT)
        if not (np.abs(eigenvalues - 1) < 0.05).all():
            raise NoMode("the criterion is not concave in the dispersion effects")

    @cached_property
    def rough_deviations(self) -> np.ndarray:
        return self.profile.rough_deviations(self.inner)

    def _constraint_columns(self, members: np.ndarray) -> np.ndarray:
        """For the zero columns of R, those that make det R the volume under delta(C b)."""
        at = self.expansion.h.coordinates
        columns = np.zeros((*members.shape, members.shape[1]))
        for block, own in zip(columns, self.profile.coordinates[members], strict=True):
            random, pinned = own < at.n_random, np.isin(own, at.pinned)
            rows = at.constraints_among(own[random])
            block[np.ix_(random, pinned)] = np.linalg.pinv(rows.toarray()) * np.exp(-LOG_2PI / 2)
        return columns

    def log_roots(self) -> np.ndarray:
        """log |det R|, shared evenly among each block's coordinates."""
        logs = np.empty(self.root[:, 0].shape)
        for members, (root,) in self.profile.blocks.stacks(self.root):
            if self.profile.is_pinned[members].any():
                root = root + self._constraint_columns(members)
            logs[:, members] = np.linalg.slogdet(root)[1][..., None] / members.shape[1]
        return logs

    @cached_property
    def value(self) -> np.ndarray:
        at = self.profile.coordinates
        log_scale = self.expansion.h.coordinates.log_scale[at].sum()
        log_determinant = 2 * (log_scale - self.log_roots().sum(axis=1))
        return self.inner.value + adjustment(log_determinant, len(at))

    @cached_property
    def gradient(self) -> np.ndarray:
        return self.follow_outer(self.inner.gradient + self._bend / 2)

    def follow_outer(self, partial: np.ndarray) -> np.ndarray:
        blocks, at = self.profile.blocks, self.profile.coordinates
        whitened = blocks.transpose_times(self.root, partial[:, at])
        size = np.linalg.norm(whitened, axis=1).max(axis=1)
        adjoint = blocks.times(self.root, whitened)
        return partial + hessian_times(self.profile.inner, self.inner, at, adjoint, size)

    def spread(self, z: np.ndarray) -> np.ndarray:
        blocks = self.profile.blocks
        by_colour = np.zeros((z.shape[1], blocks.width, len(blocks.used)))
        by_colour[:, blocks.colour, blocks.labels] = z[0]
        return blocks.times(self.root, by_colour)[None]

    def by_cluster(self, clusters: Clusters) -> np.ndarray:
        own = clusters.of_effects(self.profile.coordinates, self.log_roots())
        return self.inner.by_cluster(clusters) + own

    def covariance(self) -> tuple[np.ndarray, np.ndarray]:
        random = self.profile.coordinates < self.expansion.h.coordinates.n_random
        parameters = self.root[..., ~random]
        return (self.root[..., random] ** 2).sum(axis=1), parameters.mT @ parameters
