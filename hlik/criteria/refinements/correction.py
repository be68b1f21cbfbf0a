"""What every refinement of the first-order criteria offers."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hlik.criteria.profile import Point
from hlik.derivatives.likelihood import HLikelihood


@dataclass(frozen=True)
class Correction:
    """A refinement at one point.

    value, gradient: those of the refined criterion, with the modes following.
    strain: a measure of how far it can be trusted; larger is worse.
    shortfall: the squared distance to its fixed point, in standard deviations, if it stopped short.
    work: whatever the refinement can use again, at this point or near it.
    """

    value: np.ndarray
    gradient: np.ndarray
    strain: float = 0.0
    work: Any = None
    shortfall: float = 0.0


class Refinement:
    """size, nodes: that of its rule, if it has one, and the nodes that each row then takes.

    restricted: the same with beta integrated out, if that takes the place of adding A.
    """

    size: int | None = None
    nodes = 1
    restricted: "Refinement | None" = None
    has_information = False

    def at(self, point: Point, near: Correction | None = None, slack: float = 0.0) -> Correction:
        """near: its result at an earlier point. slack: a shortfall that would do."""
        raise NotImplementedError

    def by_cluster(self, point: Point) -> np.ndarray:
        """Each independent cluster's share of the value, up to a constant."""
        raise NotImplementedError

    def information(self, point: Point, at: Correction) -> np.ndarray:
        """That of the refined marginal criterion in beta and tau, if it `has_information`."""
        raise NotImplementedError

    def on(self, h: HLikelihood, x: Any) -> "Refinement":
        """The same for another form of h, near its point x."""
        raise NotImplementedError
