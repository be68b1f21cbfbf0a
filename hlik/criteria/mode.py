"""The maximum of h over some of its coordinates, by safeguarded Newton steps."""

from collections.abc import Callable, Iterator

import numpy as np

from hlik.backends.primitives import dot, fused
from hlik.derivatives.likelihood import Expansion, HLikelihood
from hlik.errors import NoMode, NotPositiveDefinite
from hlik.linalg.bordered import Border, BorderedFactor

# Steps are measured in standard deviations of the coordinate that moves most.
ROUND_OFF = 1e-12
_LAST_STEP = 1e-7  # Newton squares this to round-off
_SMALL_STEP = 1e-3  # below this, values are too alike to compare and derivatives decide
_MAX_STEPS, _CHORDS = 200, 2


def positive_factor(border: Border, expansion: Expansion) -> tuple[BorderedFactor, bool]:
    """A factor to step with, and whether it is that of the true information."""
    for share in (0.0, 0.55, 1.0):
        try:
            used = expansion.convexified(border.active, share) if share else expansion
            return border.factor(used), not share
        except (NotPositiveDefinite, np.linalg.LinAlgError):
            continue
    raise NoMode("its information is singular or not finite")


def step_size(step: np.ndarray, gradient: np.ndarray) -> float:
    """Its largest part, in standard deviations."""
    return float(np.abs(gradient * step).max(initial=0)) ** 0.5


@fused
def _advance(
    h: HLikelihood, x: np.ndarray, value: np.ndarray, move: np.ndarray, size: float
) -> Expansion:
    """Take the step, shortened for each member of the batch until h does not fall."""
    length = np.ones((len(x), 1))
    slack = np.inf if size < _SMALL_STEP else 1e-12 * (1 + np.abs(value))
    for attempt in range(40):
        trial = h.expand(x + length * move)
        good = np.isfinite(trial.value) & (trial.value >= value - slack)
        if good.all():
            return trial
        length[~good] *= 0.5 if attempt < 2 else 0.2
    raise NoMode("no step raises h")


def _by_chords(border: Border, factor: BorderedFactor, at: Expansion, size: float) -> Expansion:
    """Further steps with an earlier point's factor, for as long as they shrink quickly."""
    for _ in range(_CHORDS):
        gradient = at.gradient[:, border.coordinates]
        step = factor.solve(gradient)
        previous, size = size, step_size(step, gradient)
        if not ROUND_OFF / 10 < size < previous / 5:
            break
        move = np.zeros_like(at.x)
        move[:, border.coordinates] = step
        at = _advance(at.h, at.x, at.value, move, size)
    return at


def newton_steps(
    border: Border, expansion: Expansion
) -> Iterator[tuple[Expansion, bool, np.ndarray, float]]:
    """Each point in turn, whether h is concave there, and the next step and its size."""
    if not np.isfinite(expansion.value).all():
        raise NoMode("h is not finite")
    for _ in range(_MAX_STEPS):
        factor, concave = positive_factor(border, expansion)
        gradient = expansion.gradient[:, border.coordinates]
        step = factor.solve(gradient)
        size = step_size(step, gradient)
        if not np.isfinite(size):
            raise NoMode("the gradient of h is not finite")
        yield expansion, concave, step, size
        move = np.zeros_like(expansion.x)
        move[:, border.coordinates] = step
        ahead = _advance(expansion.h, expansion.x, expansion.value, move, size)
        border.carry(expansion, ahead)
        is_dear = concave and border.information.plan.is_filled and border not in ahead.factored
        expansion = _by_chords(border, factor, ahead, size) if is_dear else ahead
    raise NoMode(f"it was not reached in {_MAX_STEPS} steps")


def quadratic_mode(
    border: Border, expand: Callable[[np.ndarray], Expansion], x: np.ndarray
) -> Expansion:
    """The maximum of a function that is quadratic in the border's coordinates, in one step."""
    before, own, x = expand(x), border.coordinates, x.copy()
    try:
        x[:, own] += border.factor(before).solve(before.gradient[:, own])
    except NotPositiveDefinite:
        raise NoMode("the information of the effects is not positive definite") from None
    after = expand(x)
    after.factored |= before.factored
    return after


def find_mode(border: Border, start: Expansion, slack: float = 0.0) -> Expansion:
    """h expanded at its maximum over the border's coordinates: to round-off, or to within a
    squared distance of `slack` standard deviations."""
    previous, stalls = np.inf, 0
    steps = newton_steps(border, start)
    del start
    while True:
        expansion, concave, step, size = next(steps)
        if concave and slack and dot(expansion.gradient[:, border.coordinates], step) < slack:
            return expansion
        stalls += _SMALL_STEP / 10 > size > 0.7 * previous
        if concave and (size < ROUND_OFF or previous < _LAST_STEP or stalls > 1):
            return expansion
        if not concave and size < _LAST_STEP:
            raise NoMode("h has a saddle point there")
        previous = size if concave else np.inf
        del expansion
