"""The information among effects and a few parameters, through the Schur complement."""

from functools import cached_property
from typing import Any

import numpy as np

from hlik.derivatives.coordinates import apply
from hlik.derivatives.likelihood import Expansion, HLikelihood, Leverages
from hlik.derivatives.row_term import RowExpansion, RowTerm
from hlik.linalg.factor import DenseFactor
from hlik.linalg.information import Information

_ENTRIES_AT_ONCE = 400_000  # larger temporaries leave the cache and fault in new pages


class Border:
    """Parameters whose rows and columns of the information are dense."""

    def __init__(self, h: HLikelihood, effects: np.ndarray, parameters: np.ndarray) -> None:
        self.information = Information.of(h, effects)
        self.parameters = parameters
        self.coordinates = np.concatenate([effects, parameters])
        self.designs = [[each.design_on(parameters) for each in term.inputs] for term in h.terms]
        self.active = h.active_inputs(self.coordinates)
        self.log_scale = h.coordinates.log_scale[parameters].sum()

    @classmethod
    def of(cls, h: HLikelihood, effects: np.ndarray, parameters: np.ndarray) -> "Border":
        """The border made once for each model, so that a point's factors are shared."""
        key = (effects.tobytes(), parameters.tobytes())
        if key not in h.borders:
            h.borders[key] = cls(h, effects, parameters)
        return h.borders[key]

    def factor(self, expansion: Expansion) -> "BorderedFactor":
        if self not in expansion.factors:
            expansion.factors[self] = BorderedFactor(self, expansion)
        return expansion.factors[self]

    def blocks(self, expansion: Expansion) -> tuple[np.ndarray, np.ndarray]:
        """The information of the parameters with the effects, and with themselves."""
        batch, p, q = len(expansion.x), len(self.parameters), len(self.information.effects)
        cross, corner = np.zeros((batch, p, q)), np.zeros((batch, p, p))
        for local, maps, designs in zip(
            expansion.terms, self.information.maps, self.designs, strict=True
        ):
            if all(design is None for design in designs):
                continue
            if isinstance(local, RowExpansion):
                width = max(1, _ENTRIES_AT_ONCE // local.values.size)
                for part in (slice(start, start + width) for start in range(0, p, width)):
                    _add_rows(local, maps, designs, part, cross[:, part], corner[:, part])
                continue
            block = local.term.block(self.coordinates)
            own = np.flatnonzero(block.positions >= q)
            rows = np.zeros((batch, len(own), q + p))
            rows[..., block.positions] = local.information(block)[:, own]
            cross[:, block.positions[own] - q] += rows[..., :q]
            corner[:, block.positions[own] - q] += rows[..., q:]
        return cross, corner


def _add_rows(
    local: RowExpansion,
    maps: list[Any],
    designs: list[np.ndarray | None],
    part: slice,
    cross: np.ndarray,
    corner: np.ndarray,
) -> None:
    """Add X' W Z and X' W X for some of the parameters."""
    present = [(b, design[part]) for b, design in enumerate(designs) if design is not None]
    for a, (effects, design) in enumerate(zip(maps, designs, strict=True)):
        if effects is None and design is None:
            continue
        weighted = _total([local.weight(a, b)[:, None] * columns for b, columns in present])
        if effects is not None:
            cross += apply(effects.T, weighted)
        if design is not None:
            constant = design.shape[1] == 1
            corner += (weighted.sum(axis=-1, keepdims=True) if constant else weighted) @ design.T


def _total(parts: list[np.ndarray]) -> np.ndarray:
    return sum(parts[1:], parts[0])


class BorderedFactor:
    """The factor of [[D, C'], [C, E]]: that of the sparse D, and of E - C inv(D) C'."""

    def __init__(self, border: Border, expansion: Expansion) -> None:
        self.border = border
        self._terms = [local.term for local in expansion.terms]
        self.sparse = border.information.factor(expansion)
        cross, corner = border.blocks(expansion)
        # How far each effect's mode falls when a parameter rises.
        self.regression = self.sparse.solve(cross) if cross.size else cross
        self.schur = corner - self.regression @ cross.mT
        self.dense = DenseFactor(self.schur)

    @cached_property
    def schur_log_determinant(self) -> np.ndarray:
        """In the user's units, since a restricted likelihood depends on them."""
        return self.dense.log_pivots.sum(axis=-1) + 2 * self.border.log_scale

    def solve(self, right: np.ndarray) -> np.ndarray:
        """Solutions for (batch, effects + parameters) right-hand sides."""
        q = self.regression.shape[-1]
        effects = self.sparse.solve(right[:, None, :q])[:, 0]
        if q == right.shape[-1]:
            return effects
        parameters = self.dense.solve(right[:, q:, None] - self.regression @ right[:, :q, None])
        effects = effects - (parameters.mT @ self.regression)[:, 0]
        return np.concatenate([effects, parameters[..., 0]], axis=-1)

    def inverse_diagonal(self) -> np.ndarray:
        """The effects' variances, which carry the uncertainty in the parameters."""
        given = self.sparse.selected_inverse[:, self.sparse.plan.diagonal]
        return given + ((self.dense.inverse_lower @ self.regression) ** 2).sum(axis=1)

    def schur_leverages(self) -> Leverages:
        """The derivative of the Schur complement's log-determinant in each piece of W."""
        root = self.dense.inverse_lower
        if not root.size:
            return [{} for _ in self._terms]
        through_effects = -root @ self.regression
        parts = zip(self._terms, self.border.information.maps, self.border.designs, strict=True)
        return [
            _row_leverages(term.pairs, maps, designs, root, through_effects)
            if isinstance(term, RowTerm)
            else self._whole_leverage(term, np.concatenate([through_effects, root], axis=-1))
            for term, maps, designs in parts
        ]

    def _whole_leverage(self, term: Any, moves: np.ndarray) -> dict[Any, np.ndarray]:
        block = term.block(self.border.coordinates)
        own = moves[..., block.positions]
        return {block: own.mT @ own} if block.maps else {}

    def leverages(self) -> Leverages:
        """The derivative of the whole log-determinant in each piece of W."""
        total = self.border.information.leverages(self.sparse.selected_inverse)
        for by_key, more in zip(total, self.schur_leverages(), strict=True):
            for key, leverage in more.items():
                by_key[key] = by_key[key] + leverage if key in by_key else leverage
        return total


def _row_leverages(
    pairs: list[tuple[int, int]],
    maps: list[Any],
    designs: list[np.ndarray | None],
    root: np.ndarray,
    through_effects: np.ndarray,
) -> dict[Any, np.ndarray]:
    moves = {}  # of each input, per standard error of each whitened parameter
    for a, (effects, design) in enumerate(zip(maps, designs, strict=True)):
        parts = [] if design is None else [root @ design]
        parts += [] if effects is None else [apply(effects, through_effects)]
        if parts:
            moves[a] = _total(parts)
    return {
        (a, b): (1 if a == b else 2) * np.einsum("bpn,bpn->bn", moves[a], moves[b])
        for a, b in pairs
        if a in moves and b in moves
    }
