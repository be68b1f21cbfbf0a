"""The information among effects and a few parameters, through the Schur complement."""

from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from hlik import cores
from hlik.cores import cached_property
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
        self._per_weight: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        self.log_scale = h.coordinates.log_scale[parameters].sum()
        self.has_profiled = bool(np.isin(h.coordinates.profiled[:1], effects).any())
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

    def factor(self, expansion: Expansion) -> "BorderedFactor":
        if self not in expansion.factors:
            expansion.factors[self] = BorderedFactor(self, expansion)
        return expansion.factors[self]

    def blocks(self, expansion: Expansion) -> tuple[np.ndarray, np.ndarray]:
        """The information of the parameters with the effects, and with themselves."""
        batch, p, q = len(expansion.x), len(self.parameters), len(self.information.effects)
        cross, corner = np.zeros((batch, p, q)), np.zeros((batch, p, p))
        for t, (local, designs) in enumerate(zip(expansion.terms, self.designs, strict=True)):
            if all(design is None for design in designs):
                continue
            if isinstance(local, RowExpansion):
                own_cross, own_corner = self._row_blocks(t, local)
                cross += own_cross
                corner += own_corner
                continue
            block = local.term.block(self.coordinates)
            own = np.flatnonzero(block.positions >= q)
            rows = np.zeros((batch, len(own), q + p))
            rows[..., block.positions] = local.information(block)[:, own]
            cross[:, block.positions[own] - q] += rows[..., :q]
            corner[:, block.positions[own] - q] += rows[..., q:]
        return cross, corner

    def _row_blocks(self, t: int, local: RowExpansion) -> tuple[np.ndarray, np.ndarray]:
        """Where one weight serves every row, the blocks are a multiple of those last formed."""
        active, p = self.active[t], len(self.parameters)
        weights = local.weight(active[0], active[0])
        is_uniform = len(active) == len(weights) == 1 and weights.min() == weights.max() > 0
        if is_uniform and t in self._per_weight:
            return self._per_weight[t][0] * weights[0, 0], self._per_weight[t][1] * weights[0, 0]
        cross, corner = (np.zeros((len(weights), p, n)) for n in (len(self.information.effects), p))
        add = partial(
            _add_rows, local, self.information.transposed[t], self.designs[t], cross, corner
        )
        cores.each(add, _parts(p, weights.size))
        if is_uniform and weights.size > _ENTRIES_AT_ONCE / 20 and cross.size < 10 * weights.size:
            self._per_weight[t] = cross / weights[0, 0], corner / weights[0, 0]
        return cross, corner


def _parts(count: int, entries_each: int) -> list[slice]:
    width = max(1, _ENTRIES_AT_ONCE // entries_each)
    return [slice(start, start + width) for start in range(0, count, width)]


def _add_rows(
    local: RowExpansion,
    maps: list[Any],
    designs: list[np.ndarray | None],
    cross: np.ndarray,
    corner: np.ndarray,
    part: slice,
) -> None:
    """Add X' W Z and X' W X for some of the parameters."""
    present = [(b, design[part]) for b, design in enumerate(designs) if design is not None]
    for a, (effects, design) in enumerate(zip(maps, designs, strict=True)):
        if effects is None and design is None:
            continue
        weighted = _total([local.weight(a, b)[:, None] * columns for b, columns in present])
        if effects is not None:
            cross[:, part] += apply(effects, weighted)
        if design is not None:
            constant = design.shape[1] == 1
            corner[:, part] += (
                weighted.sum(axis=-1, keepdims=True) if constant else weighted
            ) @ design.T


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
            _row_leverages(term, maps, designs, root, through_effects)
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
    term: RowTerm,
    maps: list[Any],
    designs: list[Any],
    root: np.ndarray,
    through_effects: np.ndarray,
) -> dict[Any, np.ndarray]:
    moved = [a for a, own in enumerate(maps) if own is not None or designs[a] is not None]
    pairs = [(a, b) for a, b in term.pairs if a in moved and b in moved]
    batch, p, q = through_effects.shape
    found = {pair: np.empty((batch, term.n_rows)) for pair in pairs}
    by_effect = through_effects.reshape(batch * p, q).T.copy()
    whitening = root.reshape(batch * p, p).T

    def fill(rows: slice) -> None:
        moves = {}  # of each input, per standard error of each whitened parameter
        for a in moved:
            parts = [] if maps[a] is None else [_rows_of(maps[a], rows) @ by_effect]
            if (design := designs[a]) is not None:
                parts.append((design if design.shape[1] == 1 else design[:, rows]).T @ whitening)
            moves[a] = _total(parts).reshape(-1, batch, p)
        for a, b in pairs:
            found[a, b][:, rows] = (2 - (a == b)) * np.einsum("nbp,nbp->bn", moves[a], moves[b])

    cores.each(fill, _parts(term.n_rows, 4 * batch * p) if pairs else [])
    return found


def _rows_of(matrix: Any, rows: slice) -> Any:
    """SciPy's own slice copies, and checks every entry."""
    ends = matrix.indptr[rows.start : rows.stop + 1]
    own = slice(ends[0], ends[-1])
    layout = (matrix.data[own], matrix.indices[own], ends - ends[0])
    return sparse.csr_array(layout, shape=(len(ends) - 1, matrix.shape[1]))
