"""Anderson's acceleration of a fixed-point iteration."""

import numpy as np

_MEMORY = 8


class Anderson:
    """`metric` scales the coordinates of a step so that they compare."""

    def __init__(self, metric: np.ndarray) -> None:
        self._metric = metric
        self._targets: list[np.ndarray] = []
        self._residuals: list[np.ndarray] = []

    def move(self, x: np.ndarray, step: np.ndarray) -> np.ndarray:
        """From x to the mixture of recent targets x + step whose mixed step is shortest."""
        self._targets = [*self._targets[-_MEMORY:], (x + step).ravel()]
        self._residuals = [*self._residuals[-_MEMORY:], (step * self._metric).ravel()]
        if len(self._targets) == 1:
            return step
        changes = np.diff(np.stack(self._residuals), axis=0)
        sizes = np.linalg.norm(changes, axis=1) + 1e-300
        gram = changes @ changes.T / np.outer(sizes, sizes) + 1e-10 * np.eye(len(sizes))
        shares = np.linalg.solve(gram, changes @ self._residuals[-1] / sizes) / sizes
        move = step - shares @ np.diff(np.stack(self._targets), axis=0)
        # Against the step lies a fixed point that repels, such as the dip between two maxima.
        return move if (move * self._metric).ravel() @ self._residuals[-1] > 0 else step
