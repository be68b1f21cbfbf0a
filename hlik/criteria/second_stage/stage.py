"""What a second stage eliminates, and how the terms depend on it."""

from typing import Protocol

import numpy as np

from hlik.backends.primitives import fused
from hlik.criteria.blocks import Blocks
from hlik.criteria.clusters import Clusters
from hlik.criteria.curvature import ProfileCurvature
from hlik.criteria.laplace import Laplace
from hlik.derivatives.likelihood import Expansion
from hlik.errors import OverLimit


class Stage:
    """Effects b and parameters gamma, after the first stage `inner`. Both are `coordinates`.

    labels, blocks: their linked sets. Parameters in either stage link them all.
    moving: for each term, the inputs that either stage moves.
    is_curved: for each term, whether its part of D changes as they move.
    is_linear: whether D is the same wherever the first stage's own coordinates are.
    """

    def __init__(self, inner: Laplace, gamma: np.ndarray) -> None:
        self.inner, self.h, self.gamma = inner, inner.h, gamma
        self.coordinates = np.concatenate([self.h.coordinates.b, gamma])
        self.clusters = None if len(inner.parameters) + len(gamma) else Clusters.of(self.h)
        own = self.coordinates
        self.labels = self.clusters.of_effect[own] if self.clusters else 0 * own
        self.blocks = Blocks(self.labels)
        self.moving = self.h.active_inputs(np.append(inner.border.coordinates, self.coordinates))
        for term, moved in zip(self.h.terms, self.moving, strict=True):
            if term.source.has_vector and len(term.inputs) - 1 in moved:
                raise OverLimit(
                    f"With dispersion effects, this method would eliminate the long vector that "
                    f"{term.source.name} takes whole. Use method='HL(1,1)'."
                )
        terms = list(zip(self.h.terms, inner.border.active, self.moving, strict=True))
        self.is_curved = [bool(own) and not t.traced.is_quadratic(both) for t, own, both in terms]
        self.is_linear = all(term.traced.is_quadratic(own) for term, own, _ in terms if own)

    def working(self, curvature: ProfileCurvature) -> Expansion:
        """The point with W + K / 2 as its information among the coordinates of both stages."""
        parts = zip(curvature.point.expansion.terms, curvature.working.terms, strict=True)
        terms = [each[is_curved] for each, is_curved in zip(parts, self.is_curved, strict=True)]
        return Expansion(self.h, curvature.point.x, terms)

    def falls(self, curvature: ProfileCurvature, move: np.ndarray) -> np.ndarray:
        """How F's gradient falls along a move of x, with v following."""
        falls = curvature.times(curvature.point.followed(move))
        return falls if self.is_linear else curvature.point.follow(falls)

    @property
    def has_rows(self) -> bool:
        """Whether every term that bends D has rows, as the sparse form needs."""
        return not any(self.h.terms[t].source.is_whole for t in np.flatnonzero(self.is_curved))

    @fused
    def placed(self, vectors: np.ndarray) -> np.ndarray:
        """From (batch, coordinates) to moves of x."""
        moves = np.zeros((len(vectors), self.h.coordinates.size), like=vectors)
        moves[:, self.coordinates] = vectors
        return moves


class Factored(Protocol):
    """C at a point. Where it is not positive definite a matrix that is stands in, for steps."""

    is_concave: bool

    def solve(self, right: np.ndarray) -> np.ndarray:
        """inv(C) times (batch, coordinates) vectors, along any constraints."""

    @property
    def log_determinant(self) -> np.ndarray: ...

    def slope(self) -> np.ndarray:
        """That of log det C in x, with the first stage's mode held."""

    def log_pivots(self, clusters: Clusters) -> np.ndarray:
        """Each cluster's share of log det C, up to a constant."""

    def spread(self, z: np.ndarray) -> np.ndarray:
        """R z, where R R' = inv(C)."""

    def covariance(self) -> tuple[np.ndarray, np.ndarray]:
        """From inv(C), the variances of b and the covariance of gamma."""


class Form(Protocol):
    """A way to compute C. note: what the summary says of it."""

    note: str

    def at(self, curvature: ProfileCurvature) -> Factored: ...
