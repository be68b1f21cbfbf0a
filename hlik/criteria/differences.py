"""Derivatives of an adjusted profile's exact gradient, along moves of the stage-2 effects.

Directions are in standard deviations, and every node has its own mode solved to round-off.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from itertools import chain

import numpy as np

from hlik import cores
from hlik.criteria.laplace import Laplace, LaplacePoint


@dataclass(frozen=True)
class Stencil:
    """Central differences: weights of f(k step) -+ f(-k step), for k = 1, 2, ..."""

    step: float
    first: tuple[float, ...]
    second: tuple[float, ...]


# Each step balances truncation against round-off at about 1e-9 or less.
TWO_POINT = Stencil(1e-4, (1 / 2,), (1.0,))
FOUR_POINT = Stencil(1e-2, (2 / 3, -1 / 12), (4 / 3, -1 / 12))


def differentiate(
    profile: Laplace,
    centre: LaplacePoint,
    coordinates: np.ndarray,
    directions: np.ndarray,
    stencil: Stencil,
    wanted: np.ndarray | slice,
) -> tuple[np.ndarray, np.ndarray]:
    """The gradient's slope along each direction, and the sum of its second derivatives.

    `directions` is (batch, directions, coordinates). Slopes are kept for the `wanted` entries.
    """
    x, at_centre = centre.expansion.x, centre.gradient
    slopes = np.zeros((*directions.shape[:2], x[:, wanted].shape[1]))
    bend = np.zeros(x.shape)
    nodes = [
        (direction, k, sign)
        for direction in range(directions.shape[1])
        for k in range(len(stencil.first))
        for sign in (1, -1)
    ]
    together = max(1, profile.batch_limit // len(x))

    def changes(group: list[tuple[int, int, int]]) -> np.ndarray:
        moved = np.repeat(x[None], len(group), axis=0)
        for node, (direction, k, sign) in zip(moved, group, strict=True):
            node[:, coordinates] += sign * (k + 1) * stencil.step * directions[:, direction]
        gradients = profile.at(moved.reshape(-1, x.shape[1])).gradient.reshape(moved.shape)
        return gradients - at_centre

    groups = [nodes[start : start + together] for start in range(0, len(nodes), together)]
    for start in range(0, len(groups), cores.COUNT):  # few at a time, to keep memory flat
        some = groups[start : start + cores.COUNT]
        found = np.concatenate(cores.each(changes, some, profile.h.shares_points))
        for change, (direction, k, sign) in zip(found, chain(*some), strict=True):
            slopes[:, direction] += sign * stencil.first[k] / stencil.step * change[:, wanted]
            bend += stencil.second[k] / stencil.step**2 * change
    return slopes, bend


def hessian_times(
    profile: Laplace,
    centre: LaplacePoint,
    coordinates: np.ndarray,
    move: np.ndarray,
    size: np.ndarray,
) -> np.ndarray:
    """The profile's Hessian times a move whose largest part is `size` standard deviations."""
    size = np.where(size > 0, size, 1.0)[:, None]
    unit = (move / size)[:, None]
    return differentiate(profile, centre, coordinates, unit, TWO_POINT, slice(None))[0][:, 0] * size


class SecondStagePoint(ABC):
    """A point of a profile that eliminates more coordinates from a first profile's point."""

    def __init__(self, first: Laplace, inner: LaplacePoint) -> None:
        self._first = first
        self.inner = inner
        self.expansion, self.x = inner.expansion, inner.x

    @abstractmethod
    def follow_outer(self, partial: np.ndarray) -> np.ndarray:
        """Account for the move of the outer mode, in a gradient that the inner one has followed."""

    def follow(self, partial: np.ndarray) -> np.ndarray:
        return self.follow_outer(self.inner.follow(partial))

    def predict(self, move: np.ndarray) -> np.ndarray:
        return self.expansion.x + move

    @property
    def unadjusted_gradient(self) -> np.ndarray:
        return self.inner.gradient

    def unadjusted_hessian_times(self, move: np.ndarray) -> np.ndarray:
        everything = np.arange(move.shape[1])
        size = np.full(len(move), 0.1)  # a longer step, since this is differenced again
        return self.follow_outer(hessian_times(self._first, self.inner, everything, move, size))
