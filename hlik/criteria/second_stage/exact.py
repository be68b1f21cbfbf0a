"""C exactly, as a dense block for each linked set.

One move of every set at once gives a column of each block, so the cost is that of one tangent of
the first stage for each effect of the largest set.
"""

from functools import partial
from itertools import chain

import numpy as np
from scipy import linalg

from hlik import cores
from hlik.backends.dense import DenseFactor, cholesky
from hlik.backends.primitives import fused, host, room
from hlik.cores import cached_property
from hlik.criteria.clusters import Clusters
from hlik.criteria.curvature import ProfileCurvature
from hlik.criteria.second_stage.adjoint import CurvatureSlope
from hlik.criteria.second_stage.stage import Stage
from hlik.derivatives.likelihood import Leverages, add_leverages
from hlik.derivatives.row_term import absolute_matrix
from hlik.errors import NoMode, NotPositiveDefinite
from hlik.families.special import LOG_2PI
from hlik.limits import spend
from hlik.linalg.traces import Slopes

_ENTRIES_AT_ONCE = 60_000


class ExactForm:
    """Bases and roots are stored by colour, as (batch, colours, coordinates).

    basis: unit moves that keep the constraints. Each constraint leaves one of them `is_idle`.
    """

    note = ""

    def __init__(self, stage: Stage) -> None:
        self.stage, self.blocks = stage, stage.blocks
        at, own = stage.h.coordinates, stage.coordinates
        spend(stage.h.n_rows * self.blocks.width, "its dispersion effects")
        self.basis = self.blocks.diagonal(np.ones((1, len(own))))
        self.is_idle = np.zeros(len(own), dtype=bool)
        self.log_constant = 2 * at.log_scale[own].sum()
        for block in np.unique(self.blocks.labels[np.isin(own, at.pinned)]):
            members = np.flatnonzero((self.blocks.labels == block) & (own < at.n_random))
            self._constrain(members, at.constraints_among(own[members]).toarray())

    def _constrain(self, members: np.ndarray, rows: np.ndarray) -> None:
        """The determinant is that with the multipliers, as the sparse factor has it."""
        chosen = linalg.qr(rows, mode="r", pivoting=True)[1][: len(rows)]
        self.basis[0][:, members[chosen]] -= np.linalg.solve(
            rows[:, chosen], rows @ self.basis[0][:, members].T
        ).T
        self.is_idle[members[chosen]] = True
        self.log_constant += 2 * np.linalg.slogdet(rows[:, chosen])[1] + len(rows) * LOG_2PI

    @property
    def batch_limit(self) -> int:
        return max(
            1, self.stage.inner.batch_limit // self.blocks.width * self.stage.h.has_rows_only
        )

    @fused
    def at(self, curvature: ProfileCurvature) -> "ExactCurvature":
        return ExactCurvature(self, curvature)

    def _colours(self, x: np.ndarray) -> int:
        """How many share a pass. A batch of points takes them one by one."""
        return 1 if len(x) > 1 else max(1, room(x, _ENTRIES_AT_ONCE) // self.stage.h.load)

    def _passes(self, x: np.ndarray) -> list[list[slice]]:
        """For each core, the colours of each pass."""
        at_once, is_shared = self._colours(x), self.stage.h.has_rows_only and len(x) == 1
        passes = [slice(start, start + at_once) for start in range(0, self.blocks.width, at_once)]
        count = max(1, min(cores.available(), len(passes) // 3) * is_shared)
        return [passes[k::count] for k in range(count)]

    def _moves(self, points: int, basis: np.ndarray, own: slice) -> np.ndarray:
        columns = basis[:, own].reshape(-1, basis.shape[-1])
        return self.stage.placed(
            np.broadcast_to(columns, (max(len(columns), points), len(basis.T)))
        )

    def _products(
        self, curvature: ProfileCurvature, basis: np.ndarray, passes: list[slice]
    ) -> list[np.ndarray]:
        """For each pass, C times its columns of the basis."""
        moves = (self._moves(len(curvature.point.x), basis, own) for own in passes)
        return [self.stage.falls(curvature, each)[:, self.stage.coordinates] for each in moves]

    def matrices(self, curvature: ProfileCurvature, basis: np.ndarray) -> list[np.ndarray]:
        """basis' C basis, as (batch, blocks, k, k) for each size of block."""
        products = np.empty((len(curvature.point.x), *basis.shape[1:]), like=basis)
        passes = self._passes(products)
        parts = cores.each(partial(self._products, curvature, basis), passes)
        for own, each in zip(chain(*passes), chain(*parts), strict=True):
            products[:, own] = each.reshape(products[:, own].shape)
        if not np.isfinite(products).all():
            raise NoMode("the curvature in the dispersion effects is not finite")
        found = [left.mT @ right for _, (left, right) in self.blocks.stacks(basis, products)]
        return [(each + each.mT) / 2 for each in found]

    def combined(self, basis: np.ndarray, matrices: list[np.ndarray]) -> np.ndarray:
        """basis @ matrix in each block."""
        product = np.zeros((max(len(basis), len(matrices[0])), *basis.shape[1:]), like=basis)
        for (members, (own,)), matrix in zip(self.blocks.stacks(basis), matrices, strict=True):
            self.blocks.store(product, members, own @ matrix)
        return product

    def slope(self, curvature: ProfileCurvature, root: np.ndarray) -> np.ndarray:
        """That of trace(root' C root) in x, with the root and v held."""
        parts = cores.each(partial(self._slope, curvature, root), self._passes(root))
        return sum(parts[1:], parts[0])

    def _slope(
        self, curvature: ProfileCurvature, root: np.ndarray, passes: list[slice]
    ) -> np.ndarray:
        point, expansion = curvature.point, curvature.point.expansion
        h, slope = expansion.h, CurvatureSlope(self.stage, curvature)
        spread: Leverages = [{} for _ in h.terms]
        leverages = spread
        for own in passes:
            moves = h.push(J := point.followed(self._moves(len(point.x), root, own)))
            spread = add_leverages(spread, expansion.products(moves, moves))
            changes = slope.squares.change(curvature.tangent(J, moves))
            for term, *each in zip(slope.terms, changes, moves, strict=True):
                if term is not None:
                    term.add(*each)
            if not self.stage.is_linear:  # J changes too, and J' Q J is not level in it
                pulls = point.adjoint(curvature.given(J, moves, Slopes(changes, [])))
                leverages = add_leverages(leverages, expansion.products(h.push(-2 * pulls), moves))
        return slope.total(spread, leverages)


class ExactCurvature:
    """root: R with R R' = inv(C)."""

    def __init__(self, form: ExactForm, curvature: ProfileCurvature) -> None:
        self._form, self._curvature, self._blocks = form, curvature, form.blocks
        basis, roots = np.asarray(form.basis, like=(x := curvature.point.x)), []
        self.is_concave, self._logs = True, np.empty((len(x), len(form.is_idle)), like=x)
        is_idle = np.asarray(form.is_idle, like=x)
        for members, matrix in zip(
            form.blocks.members, form.matrices(curvature, basis), strict=True
        ):
            factor = self._factor(
                matrix + is_idle[members][..., None] * np.eye(len(members.T), like=x)
            )
            self._logs[:, members] = factor.log_pivots
            roots.append(factor.inverse_lower.mT)
        self.root = form.combined(basis, roots)

    def _factor(self, matrices: np.ndarray) -> DenseFactor:
        try:
            return cholesky(matrices).checked()
        except NotPositiveDefinite:
            self.is_concave = False
        try:
            lift = 1 + 1e-10 * np.eye(matrices.shape[-1], like=matrices)
            return cholesky(absolute_matrix(matrices) * lift).checked()
        except NotPositiveDefinite:
            raise NoMode("the curvature in the dispersion effects is singular") from None

    @fused
    def solve(self, right: np.ndarray) -> np.ndarray:
        return self._blocks.times(self.root, self._blocks.transpose_times(self.root, right))

    @cached_property
    def log_determinant(self) -> np.ndarray:
        return host(self._logs.sum(axis=1)) + self._form.log_constant

    def slope(self) -> np.ndarray:
        return self._form.slope(self._curvature, self.root)

    def log_pivots(self, clusters: Clusters) -> np.ndarray:
        return clusters.of_effects(self._form.stage.coordinates, self._logs)

    def spread(self, z: np.ndarray) -> np.ndarray:
        by_colour = np.zeros(
            (z.shape[1], self._blocks.width, len(self._blocks.used)), like=self.root
        )
        by_colour[:, self._blocks.colour, self._blocks.labels] = z[0]
        return self._blocks.times(self.root, by_colour)[None]

    def covariance(self) -> tuple[np.ndarray, np.ndarray]:
        effects, parameters = np.split(self.root, [len(self._form.stage.h.coordinates.b)], axis=-1)
        return (effects**2).sum(axis=1), parameters.mT @ parameters
