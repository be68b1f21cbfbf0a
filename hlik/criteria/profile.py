"""What every adjusted profile offers, however it eliminates its coordinates."""

from typing import Any, Protocol

import numpy as np

from hlik.derivatives.likelihood import Expansion, HLikelihood

# Points share a pass until they have this many rows between them.
_ROWS_PER_PASS = 65_536


def batch_limit(h: HLikelihood, times: int = 1) -> int:
    """How many points to evaluate at once."""
    return max(1, times * _ROWS_PER_PASS // h.load)


class Point(Protocol):
    """A profile at a batch of parameter values, with the eliminated coordinates at their modes."""

    @property
    def expansion(self) -> Expansion: ...

    @property
    def x(self) -> np.ndarray: ...

    @property
    def value(self) -> np.ndarray: ...

    @property
    def gradient(self) -> np.ndarray:
        """In the remaining coordinates, with the modes following."""

    @property
    def unadjusted_gradient(self) -> np.ndarray:
        """The same without the last determinant."""

    def unadjusted_hessian_times(self, move: np.ndarray) -> np.ndarray:
        """The slope of that gradient along a move of about one standard error."""

    def predict(self, move: np.ndarray) -> np.ndarray:
        """x after a small move of the parameters, to start the next modes from."""

    def follow(self, partial: np.ndarray) -> np.ndarray:
        """The total gradient of any function of x, from its partial one."""

    def spread(self, z: np.ndarray) -> np.ndarray:
        """Moves of the effects eliminated last, from (batch, draws, effects) standard ones."""

    def covariance_times(self, vectors: np.ndarray) -> np.ndarray:
        """That of the eliminated coordinates, under the normal laws that the stages take."""

    def by_cluster(self, clusters: Any) -> np.ndarray:
        """Each cluster's share of the value, up to a constant."""

    def covariance(self) -> tuple[np.ndarray, np.ndarray]:
        """The variances of the effects eliminated last, and the covariance of the parameters."""


class Profile(Protocol):
    @property
    def batch_limit(self) -> int: ...

    def at(self, x: np.ndarray, near: Any = None, slack: float = 0.0) -> Point:
        """The modes are sought from their values in x. `near` is an earlier single point.

        slack: a squared distance from the mode, in standard deviations, that would do.
        """
