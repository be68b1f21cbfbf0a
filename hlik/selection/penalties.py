"""The penalties, each with the way in which a quadratic is minimised under it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from hlik.selection.graph import Graph
from hlik.selection.quadratic import Quadratic

_MAX_STEPS, _SETTLED, _VANISHED = 5000, 1e-9, 1e-10
_TRADE_EVERY = 3
_SCAD = 3.7  # Fan & Li's a


class Penalty(Protocol):
    def minimum(
        self, quadratic: Quadratic, strength: float, beta: np.ndarray, is_new: bool
    ) -> np.ndarray:
        """From `beta`. `is_new` marks the first call at this strength."""

    def strengths(self, null: Quadratic) -> tuple[float, float]:
        """The ends of a path."""

    def degrees(self, quadratic: Quadratic, strength: float, beta: np.ndarray) -> float:
        """Of freedom."""


def _has_settled(quadratic: Quadratic, before: np.ndarray, after: np.ndarray) -> bool:
    sizes = np.sqrt(quadratic.diagonal)
    return bool(np.abs((after - before) * sizes).max() <= _SETTLED * np.abs(after * sizes).max())


@dataclass(frozen=True)
class Kinked:
    """A penalty with a finite slope at 0, minimised by lassos under its slope at the last point."""

    slope: Callable[[float, np.ndarray], np.ndarray]

    def minimum(
        self, quadratic: Quadratic, strength: float, beta: np.ndarray, is_new: bool
    ) -> np.ndarray:
        slopes = self.slope(strength, np.abs(beta))
        for _ in range(_MAX_STEPS):
            before, beta, used = beta, quadratic.lasso(slopes, beta), slopes
            slopes = self.slope(strength, np.abs(beta))
            if np.allclose(slopes, used, rtol=1e-12, atol=0) or _has_settled(
                quadratic, before, beta
            ):
                break
        return beta

    def strengths(self, null: Quadratic) -> tuple[float, float]:
        largest = (np.abs(null.target) / self.slope(1.0, 0 * null.target)).max()
        return 1.0001 * largest, largest * (1e-2 if null.root.shape[1] > len(null.root) else 1e-3)

    def degrees(self, quadratic: Quadratic, strength: float, beta: np.ndarray) -> float:
        return float(np.count_nonzero(beta))


def lasso(weights: np.ndarray) -> Kinked:
    return Kinked(lambda strength, _: strength * weights)


def scad(curvatures: np.ndarray) -> Kinked:
    """The lasso's slope up to its threshold, falling to 0 at 3.7 times that."""

    def slope(strength: float, size: np.ndarray) -> np.ndarray:
        return np.clip((_SCAD * strength - size * curvatures) / (_SCAD - 1), 0, strength)

    return Kinked(slope)


def gamma_effect(squares: np.ndarray, counts: np.ndarray, w: float) -> np.ndarray:
    """The mode in log u, for `counts` normal coefficients whose squares over theta sum to these.

    u = (sqrt(8 w squares + b^2) + b) / 4,    b = 2 - counts w
    """
    b = 2 - counts * w
    root = np.sqrt(8 * w * squares + b**2)
    return np.where(b < 0, 2 * w * squares / (root - b), (root + b) / 4)


@dataclass(eq=False)
class Hierarchical:
    """beta ~ N(0, theta u), with u gamma of mean 1 and variance w. At w = 0 it is the ridge.

    The slope is lam beta / u. The strength is scaled to lam so that it is the lasso's at w = 2.
    """

    graph: Graph
    w: float
    theta: float

    def __post_init__(self) -> None:
        self._u = np.ones(len(self.graph.parents))

    def _lam(self, strength: float) -> float:
        return strength * self.theta ** (-min(self.w, 2) / 4)

    def _traded(self, quadratic: Quadratic, lam: float, u: np.ndarray) -> np.ndarray:
        """Newton's step in log u with beta following. Parents and children trade slowly."""
        variances, own = self.graph.variances(u), u > 0
        beta, live = quadratic.ridge(variances / lam), np.flatnonzero(variances)
        z = beta[live] / np.sqrt(self.theta * variances[live])
        picks = (1.0 * (np.arange(len(beta)) == j) for j in live)
        J = np.array([self.graph.shares(u, each)[own] for each in picks])
        R = quadratic.root[:, live] * np.sqrt(variances[live] / lam)
        W = np.diag(z**2 / 2) - np.outer(z, z) * np.linalg.inv(R.T @ R + np.eye(len(z)))
        sizes, vectors = np.linalg.eigh(J.T @ W @ J + np.diag(u[own] / self.w))
        score = ((z**2 - 1) @ J / 2 + (1 - u[own]) / self.w) @ vectors
        traded = u.copy()
        traded[own] *= np.exp(vectors @ (score / (np.abs(sizes) + 2 * np.abs(score) + 1e-9)))
        return traded

    def _updated(self, u: np.ndarray, beta: np.ndarray) -> np.ndarray:
        """All effects at once, each going only its share of the way."""
        variances = self.graph.variances(u)
        squares = beta**2 / self.theta / np.where(variances > 0, variances, 1)
        counts = self.graph.shares(u, 1.0 * (variances > 0))
        best = gamma_effect(u * self.graph.shares(u, squares), counts, self.w)
        moved = best ** (1 / self.graph.depth) * u ** (1 - 1 / self.graph.depth)
        return np.where(np.minimum(u, moved) > _VANISHED, moved, 0.0)

    def minimum(
        self, quadratic: Quadratic, strength: float, beta: np.ndarray, is_new: bool
    ) -> np.ndarray:
        """0 is a local minimum for every coefficient, so at a new strength each has u >= 1."""
        u = np.maximum(self._u, 1) if is_new else self._u
        for step in range(_MAX_STEPS):
            before, beta = beta, quadratic.ridge(self.graph.variances(u) / self._lam(strength))
            self._u, u = u, self._updated(u, beta)
            is_due = self.graph.depth > 1 and step > 20 and not step % _TRADE_EVERY
            if is_due and self.graph.variances(u).any():
                u = self._traded(quadratic, self._lam(strength), u)
            if step and _has_settled(quadratic, before, beta) and (u >= 0.999 * self._u).all():
                break
        return beta

    def strengths(self, null: Quadratic) -> tuple[float, float]:
        if self.w < 2:
            typical = null.diagonal.mean() / self._lam(1.0)
            return 1e2 * typical, 1e-4 * typical
        largest = np.abs(null.target).max() / 8
        while (
            Hierarchical(self.graph, self.w, self.theta)
            .minimum(null, largest, 0 * null.target, True)
            .any()
        ):
            largest *= 1.5
        return largest, largest * (2e-3 if null.root.shape[1] > len(null.root) else 1e-4)

    def degrees(self, quadratic: Quadratic, strength: float, beta: np.ndarray) -> float:
        """The number selected; where none can be left out, the trace of the hat matrix."""
        if self.w >= 2:
            return float(np.count_nonzero(beta))
        scale = np.sqrt(self.graph.variances(self._u) / self._lam(strength))
        squares = np.linalg.svd(quadratic.root * scale, compute_uv=False) ** 2
        return float((squares / (1 + squares)).sum())
