"""A row term whose function has a loop or a long sum, in a model without dispersion effects.

Each order of derivative triples the code of such a function, and the fourth takes minutes to
compile. So the fourth and fifth are five-point differences of the exact third within each row,
which are good to about nine digits. The first-order criteria and their scores need neither.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from hlik.derivatives.differenced import OFFSETS, STEP, WEIGHTS
from hlik.derivatives.row_term import ByInput, Moves, Pair, RowExpansion, RowTerm, pairs_of

_SECOND_WEIGHTS = np.array([-1, 16, 16, -1]) / 12


class CostlyExpansion(RowExpansion):
    def _around(self, direction: Moves, at: Callable[[ByInput], ByInput]) -> tuple[Any, Any]:
        """A function of the inputs at the `OFFSETS` along a direction, and the step by row."""
        sizes = {a: np.abs(self.weight(a, a)) / np.maximum(self.counts, 1e-300) for a in direction}
        rate = sum(e**2 * (sizes[a] + sizes[a].mean()) for a, e in direction.items()) ** 0.5
        for a, each in direction.items():
            rate = np.maximum(rate, np.abs(each) / (1 + np.abs(self.z[a])))
        step = STEP / rate
        moved = (
            [
                z + offset * step * direction[a] if a in direction else z
                for a, z in enumerate(self.z)
            ]
            for offset in OFFSETS
        )
        return np.stack([np.stack(at(z)) for z in moved]), step

    def _third(self, leverages: dict[Pair, np.ndarray], z: ByInput) -> ByInput:
        moved = RowExpansion(self.term, z, self.values, self.scores, self.information)
        return moved.trace_gradient(leverages)

    def curvature(
        self, leverages: dict[Pair, np.ndarray], adjoint: Moves, active: list[int]
    ) -> RowExpansion:
        adjoint = {a: adjoint[a] for a in active if a in adjoint}
        matrix: dict[Pair, np.ndarray] = {}

        def slopes(z: ByInput) -> ByInput:
            total = [each / 2 for each in self._third(leverages, z)]
            falls = self.term.expand_at(z).information_times(adjoint) if adjoint else None
            return total if falls is None else [a + b for a, b in zip(total, falls, strict=True)]

        for a in range(len(self.z)):
            found, step = self._around({a: np.ones((1, 1))}, slopes)
            line = _combined(WEIGHTS, found) / step
            matrix |= {(a, b): line[b] for b in range(a, len(self.z))}
        return RowExpansion(self.term, self.z, self.values, self.scores, matrix)

    def _along(self, active: tuple[int, ...], directions: np.ndarray) -> tuple[Moves, list[Any]]:
        """The moves, and the gradients of the second, third and fourth derivatives along them."""
        moves = dict(zip(active, directions.T[..., None], strict=True))
        leverages = {
            (a, b): -moves[a] * moves[b] * (1 + (a != b)) for a, b in pairs_of(list(active))
        }
        centre = np.stack(self._third(leverages, self.z))
        found, step = self._around(moves, lambda z: self._third(leverages, z))
        fourth = _combined(_SECOND_WEIGHTS, found - centre) / step**2
        return moves, [centre, _combined(WEIGHTS, found) / step, fourth]

    def higher(self, active: tuple[int, ...], directions: np.ndarray) -> np.ndarray:
        moves, gradients = self._along(active, directions)
        return np.stack([sum(e * each[a] for a, e in moves.items()) for each in gradients[:2]])

    def higher_gradient(self, active: tuple[int, ...], directions: Any, factors: Any) -> ByInput:
        _, third, fourth = self._along(active, directions)[1]
        return list((factors[0] * third + factors[1] * fourth).sum(axis=1, keepdims=True))


def _combined(weights: np.ndarray, found: np.ndarray) -> Any:
    return sum(float(weight) * found[k] for k, weight in enumerate(weights))


class CostlyTerm(RowTerm):
    def _expansion(self, *parts: Any) -> RowExpansion:
        return CostlyExpansion(self, *parts)

    def compile_curvature(self, active: tuple[int, ...]) -> None:
        """There is nothing to compile."""

    compile_higher = compile_curvature
