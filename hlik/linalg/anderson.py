"""Anderson's acceleration of a fixed-point iteration."""

import numpy as np

from hlik.backends.primitives import dot, fused

_MEMORY = 8


class Anderson:
    """`metric` scales the coordinates of a step so that they compare."""

    def __init__(self, metric: np.ndarray) -> None:
        self._metric = metric
        self._last: np.ndarray | None = None  # the target above the scaled step
        self._changes = np.zeros((2, _MEMORY, metric.size), like=metric)  # of those two

    @fused
    def move(self, x: np.ndarray, step: np.ndarray) -> np.ndarray:
        """From x to the mixture of recent targets x + step whose mixed step is shortest."""
        before, residual = self._last, (step * self._metric).ravel()
        self._last = np.stack([(x + step).ravel(), residual])
        if before is None:
            return step
        self._changes = np.hstack([self._changes[:, 1:], (self._last - before)[:, None]])
        moves, changes = self._changes
        sizes = np.linalg.norm(changes, axis=1)
        sizes += sizes < 1e-150
        gram = changes @ changes.T / np.outer(sizes, sizes) + 1e-10 * np.eye(_MEMORY)
        move = step - np.linalg.solve(gram, changes @ residual / sizes) / sizes @ moves
        # Against the step lies a fixed point that repels, such as the dip between two maxima.
        return move if dot(move * self._metric, residual) > 0 else step
