"""The information among effects and a few parameters, through the Schur complement."""

from typing import Any

import numpy as np

from hlik.backends.dense import cholesky
from hlik.backends.primitives import fused, host
from hlik.cores import cached_property
from hlik.derivatives.factors import transposed
from hlik.derivatives.likelihood import Expansion, HLikelihood, Leverages
from hlik.errors import NotPositiveDefinite
from hlik.linalg.factor import SparseFactor
from hlik.linalg.information import Information


class Border:
    """Parameters whose rows and columns of the information are dense.

    information: that of the effects, if it is not the model's usual one.
    """

    def __init__(
        self,
        h: HLikelihood,
        effects: np.ndarray,
        parameters: np.ndarray,
        information: Information | None = None,
    ) -> None:
        self.information = information or Information.of(h, effects)
        self.parameters = parameters
        self.coordinates = np.concatenate([effects, parameters])
        self.views = [view.beside(parameters) for view in self.information.views]
        self.active = [view.active for view in self.views]
        self.log_scale = h.coordinates.log_scale[self.coordinates].sum()
        self.has_profiled = len(h.coordinates.profiled) > 0 and h.coordinates.profiled[0] in effects
        # What Laplace's method makes of those by themselves, which a profile must not count.
        self.excess = self.has_profiled * sum(
            u.profiled.first for u in h.model.profiled if u.profiled
        )

    @classmethod
    def of(cls, h: HLikelihood, effects: np.ndarray, parameters: np.ndarray) -> "Border":
        """The border made once for each model, so that a point's factors are shared."""
        key = (effects.tobytes(), parameters.tobytes())
        if key not in h.borders:
            h.borders[key] = cls(h, effects, parameters)
        return h.borders[key]

    @classmethod
    def joined(cls, h: HLikelihood, effects: np.ndarray, parameters: np.ndarray) -> "Border":
        """With the sparse columns of a design in the plan, like effects without a density."""
        if not len(h.coordinates.sparse) or len(h.coordinates.b):
            return cls.of(h, effects, parameters)
        is_sparse = np.isin(parameters, h.coordinates.sparse)
        return cls.of(h, np.append(effects, parameters[is_sparse]), parameters[~is_sparse])

    def factor(self, expansion: Expansion) -> "BorderedFactor":
        if self not in expansion.factored:
            sparse = self.information.factor(expansion)
            expansion.factored[self] = BorderedFactor(self, sparse, *self.blocks(expansion))
        return expansion.factored[self]

    def regression(self, expansion: Expansion) -> np.ndarray:
        """That of `BorderedFactor`, even where the Schur complement is indefinite."""
        try:
            return self.factor(expansion).regression
        except NotPositiveDefinite:
            return self.information.factor(expansion).solve(self.blocks(expansion)[0])

    def carry(self, before: Expansion, after: Expansion) -> None:
        """Pass on the factors, if a move of these coordinates left their information as it was."""
        for view, old, new in zip(self.views, before.terms, after.terms, strict=True):
            if not view.is_unchanged(old, new):
                return
        own = (self, self.information, (self.information, "blocks"))
        after.factored |= {key: before.factored[key] for key in own if key in before.factored}

    def _active(self, expansion: Expansion) -> list[tuple[Any, Any]]:
        parts = zip(self.views, expansion.terms, self.active, strict=True)
        return [(view, local) for view, local, active in parts if active]

    @fused
    def blocks(self, expansion: Expansion) -> tuple[np.ndarray, np.ndarray]:
        """The information of the parameters with the effects, and with themselves."""
        batch, p, q = len(expansion.x), len(self.parameters), len(self.information.effects)
        cross, corner = (np.zeros((batch, p, k), like=expansion.x) for k in (q, p))
        for view, local in self._active(expansion) if p else ():
            view.add_blocks(local, cross, corner)
        if p and (factors := self.information.factors):
            cross = factors.times(transposed(expansion.L), cross.swapaxes(0, 1)).swapaxes(0, 1)
        return cross, corner

    @fused
    def times(self, expansion: Expansion, vectors: np.ndarray) -> np.ndarray:
        """The terms' information times natural (vectors, batch, coordinates)."""
        total = np.zeros(
            np.broadcast_shapes(vectors.shape, (len(expansion.x), 1)), like=expansion.x
        )
        for view, local in self._active(expansion):
            view.add_times(local, vectors, total)
        return total

    @fused
    def leverages(self, left: np.ndarray, right: np.ndarray) -> Leverages:
        """The slope of the sum of left' `times`(right) in each piece of W."""
        pairs = zip(self.views, self.active, strict=True)
        return [view.leverages(left, right) if active else {} for view, active in pairs]


class BorderedFactor:
    """The factor of [[D, C'], [C, E]]: that of the sparse D, and of E - C inv(D) C'."""

    def __init__(
        self, border: Border, sparse: SparseFactor, cross: np.ndarray, corner: np.ndarray
    ) -> None:
        self.border, self.sparse = border, sparse
        # How far each effect's mode falls when a parameter rises.
        self.regression = self.sparse.solve(cross) if cross.size else cross
        self.schur = corner - self.regression @ cross.mT
        self.dense = cholesky(self.schur).checked()

    @cached_property
    def schur_log_determinant(self) -> np.ndarray:
        """In the user's units, since a restricted likelihood depends on them."""
        return host(self.dense.log_pivots.sum(axis=-1)) + 2 * self.border.log_scale

    @property
    def log_determinant(self) -> np.ndarray:
        return self.sparse.log_determinant + self.schur_log_determinant

    def inverse_at(self, i: np.ndarray, j: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """At a single point, entries of the inverse between effects, with their positions."""
        moves = self.dense.inverse_lower[0] @ self.regression[0]
        return sum(
            (each[i] * each[j] for each in moves), self.sparse.selected_inverse[0, positions]
        )

    def solve(self, right: np.ndarray) -> np.ndarray:
        """Solutions for (batch, effects + parameters) right-hand sides. One factor serves any."""
        if self.sparse.batch > 1:
            return self._solve(right[:, None])[:, 0]
        return self._solve(right[None])[0]

    def solve_each(self, vectors: np.ndarray) -> np.ndarray:
        """The same for (vectors, batch, effects + parameters)."""
        if self.sparse.batch > 1:
            return self._solve(vectors.swapaxes(0, 1)).swapaxes(0, 1)
        return self.solve(vectors.reshape(-1, vectors.shape[-1])).reshape(vectors.shape)

    @fused
    def _solve(self, right: np.ndarray) -> np.ndarray:
        q = self.regression.shape[-1]
        effects = self.sparse.solve(right[..., :q])
        if q == right.shape[-1]:
            return effects
        parameters = self.dense.solve(right[..., q:].mT - self.regression @ right[..., :q].mT).mT
        return np.concatenate([effects - parameters @ self.regression, parameters], axis=-1)
