"""Safeguarded Newton on a method's score equations.

Convergence is the remaining step in standard errors, under a freshly measured information that
has the curvature of a maximum.
"""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hlik.criteria.method import Evaluation, Method
from hlik.criteria.staged import StagedPoint
from hlik.errors import NoMode
from hlik.solvers import boundary
from hlik.solvers.boundary import gain
from hlik.solvers.curvature import FLAT, Curvature, measure, moved

MAX_ITERATIONS, _MAX_DITHERING = 150, 8
# Squared steps in standard errors: converged, and as good as round-off in the score allows.
CONVERGED, _NOISE_FLOOR = 1e-10, 1e-7
_FIRST_RADIUS, _MAX_RADIUS = 2.0, 8.0
_COLLINEAR = 1e-5  # the least eigenvalue of an information scaled to a unit diagonal
_ROUGH = (
    "Where small clusters barely fix their dispersion effects, this criterion has spikes. Try "
    "method='EQL' or 'quadrature', `start`, or a simpler model."
)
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
    advice: str | None = None  # what to try after this failure
    notes: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()  # notes that also warn

    @property
    def is_maximum(self) -> bool:
        """A parameter that is left undetermined does not change the likelihood."""
        return not self.failure or bool(self.undetermined)


class Search:
    """origin: x where the whole fit began, if that is not `start`.

    is_near: whether the start is about at the root, so that one measurement may do.
    level: the slope and curvature below which a direction is flat.
    """

    def __init__(
        self,
        method: Method,
        start: Evaluation,
        origin: np.ndarray | None = None,
        level: float = FLAT,
        is_near: bool = False,
    ) -> None:
        self._is_near = is_near
        self._level = level
        self.method = method
        self.at = start
        self.origin = start.x[0] if origin is None else origin
        self._iterations = self._measurements = 0
        self._radius = _FIRST_RADIUS
        self._last_step = np.zeros(len(method.searched))
        self.curvature: Curvature | None = None

    def again(self, x: np.ndarray, level: float) -> "Search":
        return Search(self.method, self.method.at(x), self.origin, level)

    def solve(self) -> Solution:
        # A small model's information changes faster, so it is measured nearer the root.
        tolerance = CONVERGED / (1 if self.method.h.is_large else 1e4)
        try:
            for _ in range(8):
                failure = self._climb(tolerance, confirm=True)
                solution = self._ended(failure) if failure else self._judge()
                if solution is not None:
                    return replace(solution, origin=self.origin)
            return self._ended("it kept returning to a flat or saddle-shaped region")
        except NoMode as reason:
            return self._ended(str(reason))

    def approach(self, tolerance: float) -> Evaluation:
        """A point near the root, to start another search from."""
        with suppress(NoMode):  # the search that follows reports its own failures
            self._climb(tolerance, confirm=False)
        return self.at

    def _ended(self, failure: str) -> Solution:
        advice = _ROUGH if isinstance(self.at.point, StagedPoint) else None
        return Solution(self.at, self.curvature, self._iterations, failure, advice=advice)

    def _measure(self, exact: bool = False) -> Curvature:
        self._measurements += 1
        cheap = self.method.batch_limit >= 2 * len(self.method.searched)
        # I_beta stands in until it has had its chance, which is longer where it saves more.
        exact = exact or cheap or self._measurements > 6 + len(self.method.h.coordinates.beta) // 8
        measured = measure(self.method, self.at, self.curvature, exact)
        self.curvature = replace(measured, level=self._level)
        return self.curvature

    def _climb(self, tolerance: float, confirm: bool) -> str | None:
        """Step until the score is zero, or give the reason why it is not."""
        curvature, fresh, previous = self._measure(exact=self._is_near), True, np.inf
        dithering, retried = 0, False
        while self._iterations < MAX_ITERATIONS:
            step, decrement = curvature.step(self.at, self._radius)
            settled = decrement < tolerance or previous / 4 < decrement < _NOISE_FLOOR
            certain = fresh and curvature.is_exact
            if settled and (certain or not confirm):
                return None
            ahead = None if settled else self._line_search(curvature, step, decrement)
            if ahead is None and certain:
                return None if decrement < _NOISE_FLOOR else "no step improves the criterion"
            if ahead is None:
                curvature, fresh = self._measure(exact=True), True
                # Slow progress is taken for round-off only after one exact step has failed too.
                previous, retried = previous if settled and retried else np.inf, settled
                continue
            self._iterations += 1
            dithering += previous <= decrement < 1e-4
            if dithering > _MAX_DITHERING:
                return "round-off hides the last steps"
            self._last_step = (ahead.x - self.at.x)[0, self.method.searched]
            if fresh and curvature.is_exact and self._stands(curvature, ahead):
                self.at = ahead
                return None
            updated = curvature.updated(self._last_step, (self.at.score - ahead.score)[0])
            self.at, previous = ahead, decrement
            remaining = np.inf if updated is None else updated.step(ahead)[1]
            fresh = remaining > decrement / 8 and remaining > tolerance
            curvature = self.curvature = self._measure() if fresh or updated is None else updated
        return f"it was still moving after {MAX_ITERATIONS} iterations"

    def _stands(self, curvature: Curvature, ahead: Evaluation) -> bool:
        """Whether the last step reached the root, and was too short to change a large model's
        information in its fourth digit."""
        step = np.abs(np.linalg.solve(curvature.scale, self._last_step))
        is_short = (step < np.where(curvature.is_mean, 1e-2, 1e-4)).all()
        is_large = self.method.h.is_large
        return is_large and bool(is_short) and curvature.step(ahead)[1] < CONVERGED

    def _line_search(
        self, curvature: Curvature, step: np.ndarray, decrement: float
    ) -> Evaluation | None:
        # On an exponential tail every Newton step has the same length, so lengthen those.
        values, vectors = curvature.eigen
        last = vectors.T @ np.linalg.solve(curvature.scale, self._last_step)
        on_tail = (np.abs(values) < 0.3) & (np.abs(step) > 0.3) & (step * last > 0.1)
        until_flat = np.clip(np.log(np.abs(values) / self._level + 1) + 0.5, 1, 3)
        trials = [np.where(on_tail, np.clip(until_flat * step, -4, 4), step)] * int(on_tail.any())
        trials += [step * 0.4**k for k in range(12 if curvature.is_exact else 4)]
        noise = 1e-12 * (1 + abs(self.at.value[0]))
        for attempt, trial in enumerate(trials):
            try:
                ahead = moved(self.method, self.at, curvature.in_parameters(trial)[None])
            except NoMode:
                continue
            rise, promised = gain(self.method, self.at, ahead), curvature.slopes(self.at) @ trial
            closer = (
                decrement < 1e-3
                and rise > -self._level
                and curvature.step(ahead)[1] < decrement / 2
            )
            if rise > 0.01 * promised - noise or closer:
                good = attempt == 0 and rise > 0.25 * promised
                self._radius = min(2 * self._radius, _MAX_RADIUS) if good else _FIRST_RADIUS
                return ahead
        return None

    def _judge(self) -> Solution | None:
        """The verdict on a zero of the score, or None after leaving it for a higher point."""
        curvature = self.curvature
        assert curvature is not None
        values, vectors = curvature.eigen
        live = ~curvature.flat(self.at)
        ridge = _ridge(vectors[:, live] * values[live] @ vectors[:, live].T, vectors[:, ~live])
        if ridge is not None:
            directions = [curvature.scale @ ridge]
            return Solution(self.at, curvature, self._iterations, _UNIDENTIFIED, [], directions)
        if (values[live] < 0).any():
            return None if self._leave_saddle(curvature) else self._ended("it is at a saddle point")
        found = boundary.survey(self.method, self.at, curvature, self.origin)
        if found.better is not None:
            self.at = found.better
            return None
        self.at = boundary.to_the_limit(self.method, self.at, found.outward, self._level)
        step, decrement = curvature.step(self.at)
        if decrement > 1e-15 and not self.method.h.is_large:
            self.at = moved(self.method, self.at, curvature.in_parameters(step * live)[None])
        # On a boundary, the parameters of whatever vanished have nothing left to describe.
        excused = found.outward and not any(map(curvature.is_ridge, found.undetermined))
        failure = _UNIDENTIFIED if found.undetermined and not excused else None
        return Solution(
            self.at, curvature, self._iterations, failure, found.outward, found.undetermined
        )

    def _leave_saddle(self, curvature: Curvature) -> bool:
        values, vectors = curvature.eigen
        direction = curvature.scale @ vectors[:, 0] * min(1.0, abs(values[0]) ** -0.5)
        for length in (1, -1, 0.1, -0.1):
            try:
                ahead = moved(self.method, self.at, length * direction[None])
            except NoMode:
                continue
            if gain(self.method, self.at, ahead) > 1e-9:
                self.at = ahead
                return True
        return False


def _ridge(information: np.ndarray, flat: np.ndarray) -> np.ndarray | None:
    """A combination of parameters that has no information although each of them has some."""
    if not information.size:
        return None
    filled = information + flat @ flat.T * max(1.0, np.abs(information).max())
    scale = np.abs(np.diag(filled)) ** -0.5
    values, vectors = np.linalg.eigh(filled * np.outer(scale, scale))
    least = np.abs(values).argmin()
    return scale * vectors[:, least] if abs(values[least]) < _COLLINEAR else None
