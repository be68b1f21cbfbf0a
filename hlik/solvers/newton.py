"""Safeguarded Newton on a method's score equations.

Steps use a cheap information, which BFGS updates while that serves. Convergence is the remaining
step in standard errors, under the exact information, with the curvature of a maximum.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from hlik.criteria.laplace import LaplacePoint
from hlik.criteria.method import Evaluation, Method, Order
from hlik.criteria.second_stage.profile import StagedPoint
from hlik.errors import NoMode
from hlik.solvers.information import is_cheap, measure
from hlik.solvers.line_search import FIRST_RADIUS, line_search
from hlik.solvers.runaway import ENDLESS, if_unbounded, risen
from hlik.solvers.step import FLAT, UNINFORMED, Curvature
from hlik.solvers.verdict import Solution, verdict

MAX_ITERATIONS, _MAX_STALLS, _MAX_VERDICTS = 150, 8, 8
# Stalls before a ridge is followed; a step along one that is no stall; the steps back to it.
_CRAWLING, _STRIDE, _CORRECTIONS = 3, 0.1, 6
_AT_A_POLE, _STEPS_AT_A_POLE = 30.0, 3  # the skewness of b, and steps running past it
_POLE = (
    "it climbs a pole of the criterion, where the curvature in some cluster's dispersion effects "
    "vanishes"
)
# Beside a pole, the share of a pivot that convex rows leave, and the steps that are allowed there.
_LEAST_SHARE, _STEPS_BESIDE_A_POLE = 0.2, 25
_USUAL_STEPS = 12
_POLE_OF_V = (
    "it climbs a pole of Laplace's approximation, where a density that is not log-concave cancels "
    "the curvature in some effect"
)
_NOT_CONCAVE = (
    "Where the effects form small independent clusters, use method='quadrature' with reml=False, "
    "whose criterion has no such poles. Elsewhere, use a log-concave density."
)
_ROUGH = (
    "Where small clusters barely fix their dispersion effects, this criterion has spikes. Try "
    "method='EQL' or 'quadrature', `start`, or a simpler model."
)


@dataclass(frozen=True)
class Tolerances:
    """decrement: the squared step, in standard errors, at which a search ends.

    noise: the one that will do, where round-off in the score allows no less.
    flat: the slope and curvature below which a direction is flat.
    unchanged: a step in a dispersion that leaves the information as it was; in beta, 100 times it.
    """

    decrement: float = 1e-14
    noise: float = 1e-7
    flat: float = FLAT
    unchanged: float = 1e-9


# Each step is dear in a large model, and its information changes little in a standard error.
LARGE = Tolerances(decrement=1e-10, unchanged=1e-4)
# Quadrature's rule is only held to 1e-4 standard errors, and its steps are dearer still.
_BY_NODES = Tolerances(decrement=2e-9, unchanged=1e-4)


def _tolerances(method: Method) -> Tolerances:
    if not method.is_large:
        return Tolerances()
    if method.refinement and method.refinement.has_information:
        return _BY_NODES
    # A last step under the formula's information gains more digits than one under differences.
    is_formula = method.has_curvature and not method.refinement
    return replace(LARGE, decrement=LARGE.decrement / 100) if is_formula else LARGE


def _rate(method: Method) -> float:
    """Updates of the information serve while each step leaves this share of the decrement."""
    if method.has_curvature and method.order is not Order.PROPAGATION:
        return 1 / 300 if is_cheap(method) else 1 / 8
    return 1 / 2 if method.is_large else 1 / 8  # to measure costs a step for each parameter


class Search:
    """origin: x where the whole fit began, if that is not `start`.

    like: the information of a method with nearly the same equations, to take the first steps.
    """

    def __init__(
        self,
        method: Method,
        start: Evaluation,
        origin: np.ndarray | None = None,
        flat: float = FLAT,
        like: Curvature | None = None,
    ) -> None:
        self.method, self.at = method, start
        self.origin = start.x[0] if origin is None else origin
        self.tolerances = replace(_tolerances(method), flat=flat)
        self.curvature: Curvature | None = None
        self._like = like and replace(like, is_exact=False, response=None, level=flat)
        self.least_curvature = np.inf  # on the way; round-off may swamp it at the end
        self.iterations = self._slow_steps = self._steps_at_a_pole = 0
        self._follows_a_ridge = False
        self._radius, self._last_step = FIRST_RADIUS, np.zeros(len(method.searched))

    def solve(self) -> Solution:
        try:
            for _ in range(_MAX_VERDICTS):
                if failure := self._climb(self.tolerances.decrement, confirm=True):
                    return self._failed(failure)
                assert self.curvature is not None
                found = verdict(self.method, self.at, self.curvature, self.origin)
                if isinstance(found, Solution):
                    found = replace(found, origin=self.origin, inside=self.at.x)
                    return replace(found, iterations=self.iterations)
                self.at = found
            return self._failed("it kept returning to a flat or saddle-shaped region")
        except NoMode as reason:
            return self._failed(str(reason))

    def approach(self, tolerance: float, steps: int = 0) -> Evaluation:
        """A point near the root, to start another search from, in at most any `steps`."""
        with suppress(NoMode):  # the search that follows reports its own failures
            self._climb(tolerance, False, steps)
        return self.at

    def _failed(self, failure: str) -> Solution:
        advice = _ROUGH if isinstance(self.at.point, StagedPoint) else None
        if failure == _POLE_OF_V or self._is_beside_a_pole(self.at):
            failure, advice, self.least_curvature = _POLE_OF_V, _NOT_CONCAVE, np.inf
        if self.at.shortfall:  # beside a pole, a value that is extrapolated to the mode is wild
            with suppress(NoMode):
                self.at = self.method.at(self.at.x, near=self.at)
        ended = self.at, self.curvature, self.iterations, failure
        failed = Solution(*ended, origin=self.origin, advice=advice)
        return if_unbounded(self.method, failed, self.origin, ENDLESS)

    def _risen(self) -> list[str]:
        is_late = self.iterations > _USUAL_STEPS  # an early step may overshoot
        return risen(self.method, self.origin, self.at, ENDLESS) if is_late else []

    def _measure(self, exact: bool = False) -> Curvature:
        # Differences magnify whatever the mode is short by.
        refinement = self.method.refinement
        by_differences = not self.method.has_curvature or (exact and refinement)
        if refinement and refinement.has_information:
            by_differences = exact and self.method.restricts
        if self.at.shortfall > (1e-19 if exact else 1e-13) and by_differences:
            self.at = self.method.at(self.at.x, near=self.at)
        measured = measure(self.method, self.at, self.curvature, exact or is_cheap(self.method))
        self.curvature = replace(measured, level=self.tolerances.flat)
        self.least_curvature = np.abs(self.curvature.eigen[0]).min(initial=self.least_curvature)
        return self.curvature

    def _climb(self, tolerance: float, confirm: bool, steps: int = 0) -> str | None:
        """Step until the score is zero, or give the reason why it is not."""
        curvature = self.curvature = self._like or self._measure()
        self._like, least, stalls = None, np.inf, 0
        while self.iterations < (steps or MAX_ITERATIONS):
            decrement = curvature.decrement(self.at)
            # Near round-off, steps that gain little count towards giving up.
            stalls = 0 if decrement < least / 4 or decrement > 1e-4 else stalls + 1
            least = decrement if stalls == 0 else least
            is_noise = decrement < self.tolerances.noise
            if stalls > _CRAWLING and not is_noise and confirm and self._joins_a_ridge():
                curvature, least, stalls = self._measure(exact=True), np.inf, 0
                continue
            ahead, is_settled = None, decrement < tolerance or (is_noise and stalls > 1)
            if not is_settled and stalls <= _MAX_STALLS:
                corrected = self._on_the_ridge if self._follows_a_ridge else None
                ahead, self._radius = line_search(
                    self.method, self.at, curvature, self._radius, self._last_step, corrected
                )
            if ahead is not None and self._risen():
                return "a dispersion keeps rising"
            if ahead is not None and self._is_at_a_pole(ahead):
                self.least_curvature = np.inf  # no boundary is to blame
                return _POLE
            if ahead is not None and self._is_beside_a_pole(ahead):
                self._steps_at_a_pole += 1
                if self._steps_at_a_pole > _STEPS_BESIDE_A_POLE or not confirm:
                    return _POLE_OF_V
            if ahead is not None:
                curvature = self.curvature = self._advance(ahead, curvature, decrement, tolerance)
                if self._follows_a_ridge and np.abs(self._last_step).max() > _STRIDE:
                    least = np.inf
            elif self.at.shortfall > max(tolerance, 1e-14):
                self.at = self.method.at(self.at.x, near=self.at)
                curvature = replace(curvature, is_exact=False)
            elif curvature.is_exact or (is_settled and not confirm):
                reason = (
                    "round-off hides the last steps" if stalls else "no step improves the criterion"
                )
                return None if is_noise or is_settled else reason
            else:
                curvature, least = self._measure(exact=True), least if stalls > 2 else np.inf
        return f"it was still moving after {self.iterations} iterations"

    def _joins_a_ridge(self) -> bool:
        """From now on, if the search crawls because two dispersions nearly offset each other.

        Just beside a curved ridge, the information along it is swamped by the slope across it.
        """
        assert self.curvature is not None
        sizes = np.abs(self.curvature.eigen[0])[~self.curvature.flat(self.at)]
        if self._follows_a_ridge or len(sizes) < 2 or sizes.min() > UNINFORMED:
            return False
        self._follows_a_ridge = not self.method.approximates_h
        if self._follows_a_ridge:
            self.at = self._on_the_ridge(self.at)
        return self._follows_a_ridge

    def _on_the_ridge(self, at: Evaluation) -> Evaluation:
        """With the dispersion that moves most along it held, and the rest at their root."""
        assert self.curvature is not None
        (values, vectors), is_flat = self.curvature.eigen, self.curvature.flat(self.at)
        along = vectors[:, np.where(is_flat, np.inf, np.abs(values)).argmin()]
        rest = self.method.holding(
            self.method.searched[np.abs(along * ~self.method.is_mean).argmax()]
        )
        search = Search(rest, rest.at(at.x, near=at), flat=self.tolerances.flat)
        found = search.approach(self.tolerances.decrement, _CORRECTIONS)
        return self.method.at(found.x, near=found)

    def _is_at_a_pole(self, at: Evaluation) -> bool:
        refinement = self.method.refinement
        if not isinstance(at.point, StagedPoint) or (refinement and refinement.size):
            return False
        is_near = at.point.skewness > _AT_A_POLE
        self._steps_at_a_pole = (self._steps_at_a_pole + 1) * is_near
        return self._steps_at_a_pole > _STEPS_AT_A_POLE

    def _is_beside_a_pole(self, at: Evaluation) -> bool:
        if not isinstance(point := at.point, LaplacePoint) or self.method.refinement:
            return False
        effects = point.border.information.effects
        may_cancel = len(effects) > 0 and self.iterations > _USUAL_STEPS  # the look costs a factor
        may_cancel = may_cancel or point.expansion.may_be_convex(effects)
        return may_cancel and point.least_share < _LEAST_SHARE

    def _is_short(self, curvature: Curvature, step: np.ndarray) -> bool:
        lengths = np.abs(np.linalg.solve(curvature.scale, step)) / (1 + 99 * curvature.is_mean)
        return bool((lengths < self.tolerances.unchanged).all())

    def _advance(
        self, ahead: Evaluation, curvature: Curvature, decrement: float, tolerance: float
    ) -> Curvature:
        """Move there, and give the information for the next step."""
        step = (self.method.of_searched(ahead.x) - self.method.of_searched(self.at.x))[0]
        fall = (self.at.score - ahead.score)[0]
        self.at, self._last_step, self.iterations = ahead, step, self.iterations + 1
        if curvature.is_exact and self._is_short(curvature, step):
            return curvature
        if self._follows_a_ridge:
            return self._measure(exact=True)
        updated = curvature.updated(step, fall)
        rate = _rate(self.method)
        if updated is not None and updated.decrement(ahead) < max(tolerance, rate * decrement):
            # The exact information of the end may as well make the last step.
            is_last = (
                self.method.is_large
                and tolerance <= _BY_NODES.decrement
                and self._is_short(updated, updated.in_parameters(updated.step(ahead)) * 3)
            )
            return self._measure(exact=True) if is_last else updated
        # The cheap information has its chance, which is longer where it saves more.
        self._slow_steps += 1
        return self._measure(exact=self._slow_steps > 5 + len(step) // 8 and decrement < 1)
