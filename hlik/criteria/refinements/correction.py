"""What every refinement of the first-order criteria offers."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from hlik.criteria.profile import Point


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
        return self.by_cluster.sum(axis=-1)


class Refinement(Protocol):
    def at(self, point: Point) -> Correction: ...
