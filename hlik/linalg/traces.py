"""The slopes of log det D, as those of trace(S D) with the inverse S held fixed, and their changes.

S is a sum of parts: the selected inverse of the sparse block, and B' B for the Schur complement.
For a step, a few random vectors may stand in for both.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Protocol

import numpy as np

from hlik.cores import cached_property
from hlik.derivatives.factors import Matrices, transposed
from hlik.derivatives.likelihood import Expansion, Leverages, add_leverages
from hlik.linalg.bordered import Border
from hlik.linalg.factor import Squares
from hlik.linalg.information import Information


@dataclass(frozen=True)
class Slopes:
    """Those of a trace in each piece of the terms' information, and in each factor."""

    leverages: Leverages
    by_factor: Matrices

    def __add__(self, other: "Slopes") -> "Slopes":
        by_factor = [a + b for a, b in zip(self.by_factor, other.by_factor, strict=True)]
        return Slopes(add_leverages(self.leverages, other.leverages), by_factor)

    def gradient(self, expansion: Expansion) -> np.ndarray:
        total = expansion.pull(expansion.trace_gradient(self.leverages))
        return expansion.h.factors.add_slopes(total, self.by_factor)


class Trace(Protocol):
    @property
    def slopes(self) -> Slopes: ...

    def change(self, moved: Expansion, dL: Matrices) -> Slopes:
        """That of the slopes as S follows, when the terms' information changes by that of `moved`
        and the factors by dL: a batch of changes of one point, or one change of each point."""


class SparseTrace:
    """For a symmetric matrix on the plan's pattern, by default the selected inverse."""

    def __init__(
        self, information: Information, expansion: Expansion, S: np.ndarray | None = None
    ) -> None:
        self._information, self._expansion = information, expansion
        self._S = information.factor(expansion).selected_inverse if S is None else S
        self._blocks = information.congruence.take(self._S)
        self._H = information.natural_blocks(expansion)
        self._L = expansion.L if information.factors else []

    @property
    def natural(self) -> np.ndarray:
        """L S L'."""
        blocks = self._information.congruence.between(self._blocks, transposed(self._L))
        return self._information.congruence.put(self._S.copy(), blocks) if blocks else self._S

    @cached_property
    def slopes(self) -> Slopes:
        by_factor = self._information.congruence.slopes(self._H, self._blocks, self._L)
        return Slopes(self._information.leverages(self.natural), by_factor)

    def change(self, moved: Expansion, dL: Matrices) -> Slopes:
        information, H, S, L = self._information, self._H, self._blocks, self._L
        congruence, values = information.congruence, information.natural(moved)
        dH = congruence.take(values)
        congruence.put(values, congruence.change(H, dH, L, dL))
        values = information.factor(self._expansion).inverse_change(values)
        dS = congruence.take(values)
        congruence.put(values, congruence.change(S, dS, transposed(L), transposed(dL)))
        parts = [congruence.slopes(*e) for e in ((dH, S, L), (H, dS, L), (H, S, dL, True))]
        return Slopes(
            information.leverages(values), [a + b + c for a, b, c in zip(*parts, strict=True)]
        )


class _RootTrace:
    """For S = B' B, with the root B as (vectors, batch, the border's coordinates)."""

    def __init__(self, border: Border, expansion: Expansion, B: np.ndarray) -> None:
        self._border, self._expansion, self.root = border, expansion, B
        self._factors = border.information.factors
        self._natural = self._factors.times(expansion.L, B)

    @cached_property
    def _pushed(self) -> np.ndarray:
        """H L B, which only the factors need."""
        return self._border.times(self._expansion, self._natural) if self._factors else self.root

    def _by_factor(self, left: np.ndarray, right: np.ndarray) -> Matrices:
        return [2 * each.sum(axis=0) for each in self._factors.outer(left, right)]

    @cached_property
    def slopes(self) -> Slopes:
        leverages = self._border.leverages(self._natural, self._natural)
        return Slopes(leverages, self._by_factor(self._pushed, self.root))

    def _response(self, pulls: np.ndarray) -> np.ndarray:
        """dB, from the change of D times B."""
        raise NotImplementedError

    def change(self, moved: Expansion, dL: Matrices) -> Slopes:
        border, factors, L, B = self._border, self._factors, self._expansion.L, self.root
        pushed = border.times(moved, self._natural)
        turned = factors.add_times(np.zeros_like(pushed), dL, B)
        pushed += border.times(self._expansion, turned) if factors else 0
        pulls = factors.add_times(
            factors.times(transposed(L), pushed), transposed(dL), self._pushed
        )
        dB = self._response(pulls)
        natural = factors.times(L, dB)
        pushed += border.times(self._expansion, natural) if factors else 0
        pairs = zip(self._by_factor(pushed, B), self._by_factor(self._pushed, dB), strict=True)
        leverages = border.leverages(self._natural, 2 * (natural + turned))
        return Slopes(leverages, [a + b for a, b in pairs])

    def _solve(self, vectors: np.ndarray) -> np.ndarray:
        return self._border.factor(self._expansion).solve_each(vectors)


class SchurTrace(_RootTrace):
    """B holds the parameters' moves of one standard error, with the effects following."""

    def __init__(self, border: Border, expansion: Expansion) -> None:
        factor = border.factor(expansion)
        root = factor.dense.inverse_lower
        B = np.concatenate([-root @ factor.regression, root], axis=-1)
        super().__init__(border, expansion, B.swapaxes(0, 1))

    def _through_parameters(self, vectors: np.ndarray) -> np.ndarray:
        """B' B times the vectors."""
        B = self.root.swapaxes(0, 1)
        return (vectors.swapaxes(0, 1) @ B.mT @ B).swapaxes(0, 1)

    def _response(self, pulls: np.ndarray) -> np.ndarray:
        return self._through_parameters(pulls) / 2 - self._solve(pulls)

    def change_from(self, pulls: np.ndarray) -> Leverages:
        """Its part in -S dD S, from dD B, for effects on their own scale."""
        return self._border.leverages(self.root, 2 * self._response(pulls))

    def change_and_square(self, moved: Expansion) -> tuple[Leverages, Leverages]:
        """Its parts in -S dD S and in S dD S dD S, for effects on their own scale."""
        border, B = self._border, self.root
        whole = self._solve(pulls := border.times(moved, B))
        within = whole - self._through_parameters(pulls)  # by the sparse block alone
        again = border.times(moved, within)
        twice = self._solve(border.times(moved, whole) + again) - self._through_parameters(again)
        square = add_leverages(border.leverages(B, twice), border.leverages(within, whole))
        return border.leverages(B, -whole - within), square


@lru_cache(maxsize=1)
def _signs(count: int, n: int) -> np.ndarray:
    z = np.zeros((count, n))
    z[np.arange(n) % count, np.arange(n)] = np.random.default_rng(0).choice([-1.0, 1.0], n)
    return z


class ProbeTrace(_RootTrace):
    """B is the root of the border's whole inverse times random signs.

    Each coordinate has a sign in one vector alone, so the diagonal is exact, and so is the block of
    a level that has no more effects than there are vectors.
    """

    def __init__(self, border: Border, expansion: Expansion, count: int) -> None:
        factor, n = border.factor(expansion), len(border.coordinates)
        q, z = len(border.information.effects), np.asarray(_signs(count, n), like=expansion.x)
        parameters = z[:, q:] @ factor.dense.inverse_lower[0]
        effects = factor.sparse.root_times(z[None, :, :q])[0] - parameters @ factor.regression[0]
        super().__init__(border, expansion, np.hstack([effects, parameters])[:, None])

    def _response(self, pulls: np.ndarray) -> np.ndarray:
        return -self._solve(pulls) / 2


class LeverageSquares:
    """The leverages' changes along many moves, and the sum of S dD S dD S over those moves.

    The effects must have their own scale.
    """

    def __init__(self, border: Border, expansion: Expansion) -> None:
        self._information, self._batch = border.information, len(expansion.x)
        self._factor = border.information.factor(expansion)
        self._schur = SchurTrace(border, expansion) if len(border.parameters) else None
        self._squares = Squares(self._factor)
        self._dense: Leverages = [{} for _ in expansion.terms]

    def stored_change(self, values: np.ndarray, adds: bool = False) -> np.ndarray:
        """-S dD S in the sparse block, from and to its stored entries."""
        return self._factor.inverse_change(values, self._squares, adds)

    def _sparse(self, moved: Expansion, adds: bool) -> Leverages:
        information = self._information
        return information.leverages(self.stored_change(information.natural(moved), adds))

    def change(self, moved: Expansion) -> Leverages:
        """-S dD S, where dD is the information of `moved`."""
        if self._schur is None:
            return self._sparse(moved, False)
        change, square = self._schur.change_and_square(moved)
        if len(moved.x) > self._batch:
            square = [{k: e.sum(axis=0, keepdims=True) for k, e in own.items()} for own in square]
        self._dense = add_leverages(self._dense, square)
        return add_leverages(self._sparse(moved, False), change)

    def total(self, moved: Expansion) -> Leverages:
        """The sum of the squares, plus the change along one more move."""
        total = self._sparse(moved, True)
        if self._schur is None:
            return total
        dense = add_leverages(self._dense, self._schur.change(moved, []).leverages)
        return add_leverages(total, dense)


def traces(border: Border, expansion: Expansion) -> list[Trace]:
    """Those of the border's whole determinant."""
    first = SparseTrace(border.information, expansion)
    return [first, SchurTrace(border, expansion)] if len(border.parameters) else [first]


def total_slopes(parts: list[Slopes]) -> Slopes:
    return sum(parts[1:], parts[0])
