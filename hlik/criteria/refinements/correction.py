"""What every refinement of the first-order criteria offers."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from hlik.backends.primitives import host
from hlik.criteria.profile import Point
from hlik.derivatives.likelihood import HLikelihood


@dataclass(frozen=True)
class Correction:
    """A refinement at one point.

    by_cluster: its value, split among the clusters.
    gradient: with the modes following.
    strain: a measure of how far it can be trusted; larger is worse.
    """

    by_cluster: np.ndarray
    gradient: np.ndarray
    strain: float

    @property
    def value(self) -> np.ndarray:
        return host(self.by_cluster.sum(axis=-1))


class Refinement(Protocol):
    def at(self, point: Point) -> Correction: ...

    def on(self, h: HLikelihood, x: Any) -> "Refinement":
        """The same for another form of h, near its point x."""
