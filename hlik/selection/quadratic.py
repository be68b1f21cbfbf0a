"""Penalised minima of a quadratic, |R beta|^2 / 2 - target' beta."""

from dataclasses import dataclass

import numpy as np

from hlik.cores import cached_property


@dataclass(eq=False)
class Quadratic:
    """root: R, with no more rows than the data or the candidates have."""

    root: np.ndarray
    target: np.ndarray

    @cached_property
    def diagonal(self) -> np.ndarray:
        return (self.root**2).sum(axis=0)

    def descent(self, beta: np.ndarray) -> np.ndarray:
        return self.target - (self.root @ beta) @ self.root

    def ridge(self, variances: np.ndarray) -> np.ndarray:
        """With the penalty sum(beta^2 / variances) / 2. A variance of 0 leaves a candidate out."""
        beta, live = np.zeros(len(variances)), variances > 0
        scale = np.sqrt(variances[live])
        R, right = self.root[:, live] * scale, self.target[live] * scale
        if R.shape[1] <= len(R):
            beta[live] = scale * _solve(R.T @ R, right)
        else:
            beta[live] = scale * (right - _solve(R @ R.T, R @ right) @ R)
        return beta

    def lasso(self, slopes: np.ndarray, start: np.ndarray) -> np.ndarray:
        """With the penalty sum(slopes |beta|), exactly, by the active-set method."""
        beta, signs = start.copy(), np.sign(start)
        noise = 1e-11 * np.abs(self.target).max(initial=0)
        for _ in range(50 * len(beta) + 100):
            if not self._step_within(signs, slopes, beta):
                continue
            descent = self.descent(beta)
            excess = np.where(signs == 0, np.abs(descent) - slopes, -np.inf)
            if excess.max(initial=-np.inf) <= noise:
                break
            signs[excess.argmax()] = np.sign(descent[excess.argmax()])
        return beta

    def _step_within(self, signs: np.ndarray, slopes: np.ndarray, beta: np.ndarray) -> bool:
        """In place, go towards the minimum for these signs. False if one reached 0 on the way."""
        active = np.flatnonzero(signs)
        R, descent = self.root[:, active], self.descent(beta)[active] - (slopes * signs)[active]
        gram = R.T @ R
        # With dependent columns the minimum is far off, and some coefficient reaches 0 first.
        step = np.linalg.solve(gram + np.diag(1e-12 * np.diag(gram) + 1e-300), descent)
        reach = np.where(
            (step * signs[active] < 0) & (slopes[active] > 0), -beta[active] / step, np.inf
        )
        beta[active] += min(1.0, reach.min(initial=1.0)) * step
        if reach.min(initial=np.inf) > 1:
            signs[active] = np.where(beta[active] == 0, signs[active], np.sign(beta[active]))
            return True
        beta[active[reach.argmin()]] = signs[active[reach.argmin()]] = 0
        return False


def _solve(gram: np.ndarray, right: np.ndarray) -> np.ndarray:
    """With 1 added to the diagonal."""
    return np.linalg.solve(gram + np.eye(len(gram)), right)
