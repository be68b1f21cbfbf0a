"""How far to go along Newton's step."""

from collections.abc import Callable

import numpy as np

from hlik.criteria.method import Evaluation, Method
from hlik.errors import NoMode
from hlik.solvers.step import Curvature

FIRST_RADIUS, _MAX_RADIUS = 2.0, 8.0
_SHORT = 0.03  # a step that the scores may judge alone, since round-off can hide its gain
_SLACK, _FAR = 1e-6, 1e7
_LINEAR, _ALONE = 0.1, 0.99  # a step's distance from 1; one parameter's share of a direction
_NEAR = 0.1  # a decrement from which the rest will not move far
_LEAST_ESCAPE = 0.5  # along a direction in which the criterion clearly curves upward


def stepped(method: Method, at: Evaluation, step: np.ndarray, square: float = 0.0) -> Evaluation:
    """The equations after a step in the searched parameters, with every factor's root positive.

    square: its squared length in standard errors. The modes need be exact only beside that.
    """
    x = method.h.factors.positive(method.predicted(at, step[None])[0])[None]
    return method.at(x, near=at, slack=_SLACK * np.clip(square, 0, _FAR))


def gain(method: Method, before: Evaluation, after: Evaluation) -> float:
    """The integral of the score along a step: the rise of the objective, if there is just one."""
    step = (method.of_searched(after.x) - method.of_searched(before.x))[0]
    return float((after.value - before.value)[0] - (before.drift + after.drift)[0] @ step / 2)


def trusted_share(method: Method, at: Evaluation, step: np.ndarray) -> float:
    """Of a step. Where h is not concave, I_beta says little about how far beta may go, so no
    predictor more than doubles."""
    if not at.point.expansion.may_be_convex(method.h.coordinates.beta):
        return 1.0
    reach = np.maximum(FIRST_RADIUS, np.abs(method.of_searched(at.x)[0]))
    return 1 / np.max(np.abs(step) / reach * method.is_mean, initial=1.0)


def _trials(
    at: Evaluation, curvature: Curvature, radius: float, last: np.ndarray
) -> list[np.ndarray]:
    """Steps along the eigenvectors, longest first.

    Newton's steps are too short in two places: on an exponential tail, where they all have one
    length, and beside a saddle, where each only doubles the last. Where that length is 1, the
    criterion is linear in a variance, and one step can go to where it is flat. Along a ridge of
    several parameters, round-off would come first.
    """
    step, (values, vectors) = curvature.step(at, radius), curvature.eigen
    last = vectors.T @ np.linalg.solve(curvature.scale, last)
    on_tail = (np.abs(values) < 0.3) & (np.abs(step) > 0.3) & (step * last > 0.1)
    until_flat = np.log(np.abs(values) / curvature.level + 1) + 0.5
    is_linear = on_tail & (values > 0) & (np.abs(np.abs(step) - 1) < _LINEAR)
    is_linear &= (vectors**2).max(axis=0, initial=0) > _ALONE
    by_saddle = (values < -1e-2) & (np.abs(step) < _LEAST_ESCAPE / 2) & (step * last > 0)
    longer = np.where(on_tail, np.clip(np.clip(until_flat, 1, 3) * step, -4, 4), step)
    if curvature.decrement(at) < _NEAR:
        longer = np.where(is_linear, np.copysign(until_flat + 0.5, step), longer)
    longer = np.where(by_saddle, np.copysign(_LEAST_ESCAPE, step), longer)
    shorter = [step * 0.4**k for k in range(12 if curvature.is_exact else 4)]
    return [longer, *shorter] if (on_tail | by_saddle).any() else shorter


def line_search(
    method: Method,
    at: Evaluation,
    curvature: Curvature,
    radius: float,
    last: np.ndarray,
    corrected: Callable[[Evaluation], Evaluation] | None = None,
) -> tuple[Evaluation | None, float]:
    """A better point if there is one, and the next step's radius.

    last: the step before.
    corrected: brings a trial back to a curved ridge, which any straight step leaves.
    """
    noise, decrement = 1e-12 * (1 + abs(at.value[0])), curvature.decrement(at)
    trials = _trials(at, curvature, radius, last)
    share = trusted_share(method, at, curvature.in_parameters(trials[0]))
    for attempt, trial in enumerate(share * each for each in trials):
        promised = curvature.slopes(at) @ trial
        try:
            ahead = stepped(method, at, curvature.in_parameters(trial), min(decrement, promised))
            ahead = corrected(ahead) if corrected else ahead
        except NoMode:
            continue
        rise = gain(method, at, ahead)
        if rise > 0.01 * promised - noise or (
            decrement < 1e-3
            and (rise > -curvature.level or np.abs(trial).max() < _SHORT)
            and curvature.decrement(ahead) < decrement / 2
        ):
            is_good = attempt == 0 and rise > 0.25 * promised
            return ahead, min(2 * radius, _MAX_RADIUS) if is_good else FIRST_RADIUS
    return None, radius
