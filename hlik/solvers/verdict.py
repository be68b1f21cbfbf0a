"""What a zero of the score is: a maximum, a boundary, a ridge, or no place to stop."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hlik.criteria.method import Evaluation, Method
from hlik.errors import NoMode
from hlik.solvers import boundary
from hlik.solvers.line_search import gain, stepped
from hlik.solvers.step import ROUGHLY_FLAT, UNINFORMED, Curvature

_COLLINEAR = 1e-5  # the least eigenvalue of an information scaled to a unit diagonal
_CLEAR = 100  # times the round-off; a smaller curvature may be a tail that round-off has bent
_AT_A_ROOT = 1e-3  # standard errors
_UNIDENTIFIED = "the data cannot tell apart different values of"


@dataclass(frozen=True)
class Solution:
    """Where a search ended. Directions are vectors in the searched parameters."""

    at: Evaluation
    curvature: Curvature | None
    iterations: int
    failure: str | None = None
    outward: list[np.ndarray] = field(default_factory=list)
    undetermined: list[np.ndarray] = field(default_factory=list)
    origin: Any = None  # x where the whole fit began
    inside: Any = None  # x before it was taken to the limit of a boundary
    advice: str | None = None  # what to try after this failure
    notes: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()  # notes that also warn
    is_unbounded: bool = False  # whether it failed because the estimates run to infinity
    backend: str = "numpy"  # on which it was found

    @property
    def is_maximum(self) -> bool:
        """A parameter that is left undetermined does not change the likelihood."""
        return not self.failure or bool(self.undetermined)


def verdict(
    method: Method, at: Evaluation, curvature: Curvature, origin: np.ndarray
) -> Solution | Evaluation:
    """Under the exact information: the solution, or a higher point to go on from."""
    rough = replace(curvature, level=ROUGHLY_FLAT)
    if rough.flat(at).sum() > curvature.flat(at).sum():  # round-off may have lifted a tail
        found = _judged(method, at, rough, origin, curvature.level)
        if not isinstance(found, Solution) or (found.outward and not found.failure):
            return found
    return _judged(method, at, curvature, origin, curvature.level)


def _judged(
    method: Method, at: Evaluation, curvature: Curvature, origin: np.ndarray, level: float
) -> Solution | Evaluation:
    values, vectors = curvature.eigen
    live = ~curvature.flat(at)
    ridge = _ridge(vectors[:, live] * values[live] @ vectors[:, live].T, vectors[:, ~live])
    if ridge is not None:
        return Solution(at, curvature, 0, _UNIDENTIFIED, [], [curvature.scale @ ridge])
    if (values[live] < 0).any():
        saddle = Solution(at, curvature, 0, "it is at a saddle point")
        return _off_saddle(method, at, curvature) or saddle
    least = values[live].min(initial=np.inf)
    if live.all() and least < UNINFORMED and least < _CLEAR * boundary.round_off(method, at):
        return Solution(at, curvature, 0, "round-off hides the last steps")
    found = boundary.survey(method, at, curvature, origin)
    if found.better is not None:
        return found.better
    if found.outward:
        at = _at_the_limit(method, at, curvature, found.outward, level)
    # On a boundary, the parameters of whatever vanished have nothing left to describe.
    excused = found.outward and not any(map(curvature.is_ridge, found.undetermined))
    failure = _UNIDENTIFIED if found.undetermined and not excused else None
    return Solution(at, curvature, 0, failure, found.outward, found.undetermined)


def _at_the_limit(
    method: Method, at: Evaluation, curvature: Curvature, outward: list[np.ndarray], level: float
) -> Evaluation:
    """With the other parameters following. The information may not hold so far out, so the point
    must prove to be a root too."""
    live, limit = ~curvature.flat(at), boundary.to_the_limit(method, at, outward, level)
    with suppress(NoMode):
        if not method.is_large:
            limit = stepped(method, limit, curvature.in_parameters(curvature.step(limit) * live))
        if curvature.distance(curvature.slopes(limit) * live) < _AT_A_ROOT:
            return limit
    return at


def _off_saddle(method: Method, at: Evaluation, curvature: Curvature) -> Evaluation | None:
    values, vectors = curvature.eigen
    direction = curvature.scale @ vectors[:, 0] * min(1.0, abs(values[0]) ** -0.5)
    # Beside a factor's zero the rise is brief, since the criterion is quartic there.
    for length in np.outer(0.3 ** np.arange(5), [1, -1]).flat:
        with suppress(NoMode):
            if gain(method, at, ahead := stepped(method, at, length * direction)) > 1e-9:
                return ahead
    return None


def _ridge(information: np.ndarray, flat: np.ndarray) -> np.ndarray | None:
    """A combination of parameters that has no information although each of them has some."""
    if not information.size:
        return None
    filled = information + flat @ flat.T * max(1.0, np.abs(information).max())
    scale = np.abs(np.diag(filled)) ** -0.5
    values, vectors = np.linalg.eigh(filled * np.outer(scale, scale))
    least = np.abs(values).argmin()
    return scale * vectors[:, least] if abs(values[least]) < _COLLINEAR else None
