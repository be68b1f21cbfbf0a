"""What a flat direction at the end of a search means.

Outside the factors, a variance of 0, a correlation of 1 and infinite degrees of freedom all lie at
infinity on their link scale, where the criterion levels off. So does a search that has overshot a
real maximum, and a parameter that the data say nothing about. Walking along the direction tells
them apart, with no knowledge of what the parameter is.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from hlik.criteria.laplace import variances_in
from hlik.criteria.method import Evaluation, Method
from hlik.errors import NoMode, NotPositiveDefinite
from hlik.solvers.information import dispersion_units, moved
from hlik.solvers.line_search import gain
from hlik.solvers.step import FLAT, Curvature

_STRIDE, _MAX_STRIDES = 2.0, 25
_CLEAR_FALL, _ALWAYS_CLEAR = 1000, 0.05  # times the level of flatness; in log-likelihood
_DIP = 1.0  # in log-likelihood: a higher peak is sought beyond a fall this shallow
_NOISE = 3e-5  # a correlation near 1 costs half the digits


@dataclass(frozen=True)
class Survey:
    """Directions are rows, in the searched parameters."""

    better: Evaluation | None  # a clearly higher point
    outward: list[np.ndarray]  # the criterion approaches its supremum along these
    undetermined: list[np.ndarray]  # it does not change along these


def _is_round_off(method: Method, at: Evaluation, direction: np.ndarray, level: float) -> bool:
    """Whether the criterion jumps under a step too short to change it."""
    try:
        return abs(gain(method, at, moved(method, at, 1e-9 * direction[None]))) > level / 2
    except NoMode:
        return True


def round_off(method: Method, at: Evaluation) -> float:
    """How far log det D moves when its diagonal is rounded."""
    border, expansion = method.mean_border, at.point.expansion
    try:
        variances = np.abs(variances_in(border, expansion)[0])
    except NotPositiveDefinite:
        return np.inf
    return float(variances @ expansion.natural_scale[0, : len(variances)]) * np.finfo(float).eps


def _skipped(totals: list[float]) -> int:
    """The strides that hold no news, if the first two have shown a criterion that is linear in a
    variance. Each then falls e^2 times as far as the last."""
    if len(totals) != 2 or not totals[0] < 0 or abs(totals[1] / totals[0] - 1 - np.e**2) > 0.1:
        return 0
    return max(0, int(np.log(_DIP / 10 / -totals[1]) / _STRIDE) - 1)


def _walk(
    method: Method, start: Evaluation, direction: np.ndarray, level: float
) -> Evaluation | int:
    """A clearly higher point along the direction, or else the strides to a fall; 0 for none."""
    at, total, best, best_total, to_fall = start, 0.0, None, 2 * level, 0
    strides, totals = 0, list[float]()
    while strides < _MAX_STRIDES:
        strides += (length := 1 + _skipped(totals))
        try:
            ahead = moved(method, at, length * _STRIDE * direction[None])
        except NoMode:
            break
        totals.append(total := total + gain(method, at, ahead))
        at = ahead
        # Past a dip the sum of gains is rough, so only a clear rise counts.
        if total > (_DIP if to_fall else best_total):
            if min(total, _DIP) < 3 * round_off(method, at) or _is_round_off(
                method, at, direction, level
            ):
                break
            best, best_total = at, total
        if total < best_total - min(_CLEAR_FALL * level, _ALWAYS_CLEAR) and not to_fall:
            if best_total - total < 3 * round_off(method, at):
                break
            to_fall = strides
        if to_fall and (best or total < -_DIP):
            break
    return best or to_fall


def _separated(method: Method, directions: np.ndarray) -> np.ndarray:
    """Rows that span the same directions, each with a row of some predictor to itself.

    Two variances at 0, or two arms of one, then get a direction each and not two mixtures.
    """
    moves = np.zeros((len(directions), method.h.coordinates.size))
    moves[:, method.searched] = directions / dispersion_units(method)
    inputs = [each for term in method.h.terms for each in term.inputs]
    of_factors = [moves[:, each.parameters] for each in method.h.factors]
    by_row = np.hstack([moves[:, each.columns] @ each.design for each in inputs] + of_factors)
    pivots = linalg.qr(by_row, mode="r", pivoting=True)[1][: len(directions)]
    return np.linalg.solve(by_row[:, pivots], directions)


def survey(method: Method, at: Evaluation, curvature: Curvature, start: np.ndarray) -> Survey:
    if not curvature.flat(at).any():
        return Survey(None, [], [])
    flat, level = (curvature.scale @ curvature.eigen[1][:, curvature.flat(at)]).T, curvature.level
    outward: list[np.ndarray] = []
    undetermined = []
    directions, way = _separated(method, flat), method.of_searched(at.x[0] - start)
    for direction in directions[np.argsort(-np.abs(directions @ at.score[0]))]:
        scaled = np.linalg.solve(curvature.scale, direction)
        # On an exponential tail Newton's step points outward. Past that, go by where we began.
        slope, bend = at.score[0] @ direction, scaled @ curvature.matrix @ scaled
        travelled = np.linalg.solve(curvature.scale, way) @ scaled
        if (slope * bend if min(abs(slope), abs(bend)) > level / 50 else travelled) < 0:
            direction = -direction
        for sign in (1, -1):
            inward = _walk(method, at, -sign * direction, level)
            if isinstance(inward, Evaluation):
                return Survey(inward, [], [])
            if strides := inward:
                break
        direction = sign * direction
        # The rho of a vanished variance has a fall too, but it recedes as the variance does.
        if strides and outward:
            again = _walk(method, to_the_limit(method, at, outward, level), -direction, level)
            strides = isinstance(again, int) and 0 < again <= strides + 1
        if strides and _further(method, at, direction, (_STRIDE, 0.5), max(level, _NOISE)):
            outward.append(direction)
        else:
            undetermined.append(direction)
    return Survey(None, outward, undetermined)


def _further(
    method: Method,
    at: Evaluation,
    direction: np.ndarray,
    distances: tuple[float, ...],
    level: float,
) -> Evaluation | None:
    """The first of these points at which the criterion is defined and still level."""
    for distance in distances:
        try:
            ahead = moved(method, at, distance * direction[None])
        except NoMode:
            continue
        if -level < gain(method, at, ahead) < 4 * level and abs(ahead.score[0] @ direction) < level:
            return ahead
    return None


def to_the_limit(
    method: Method, at: Evaluation, outward: list[np.ndarray], level: float
) -> Evaluation:
    """As far out as the densities stay accurate, so that the fit equals the limiting model's."""
    for direction in outward:
        at = (
            _further(
                method, at, direction, (10.0, 5.0, 2.0) if level == FLAT else (5.0, 2.0), level
            )
            or at
        )
    return at
