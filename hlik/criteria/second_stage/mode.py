"""The maximum of F over the second stage's coordinates, in every linked set at once."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hlik.backends.primitives import dot, fused
from hlik.criteria.curvature import ProfileCurvature
from hlik.criteria.laplace import LaplacePoint
from hlik.criteria.second_stage.stage import Factored, Form, Stage
from hlik.errors import NoMode

# Steps are measured in standard deviations, over each linked set.
_TOLERANCE = 1e-10
_SMALL_STEP = 0.03  # below this, derivatives decide without a look at the values
_FAR = 0.3  # for each effect; a step this long outdates the curvature
_MAX_STEP = 4.0  # likewise, and on the scale of the effects themselves
_MAX_STEPS, _MEMORY = 200, 12
_FIRST_STAGE = 1e-4  # its mode may be short by this share of the squared step

Secant = tuple[np.ndarray, np.ndarray, np.ndarray]  # a move, the gradient's fall, 1 / their product


@dataclass(frozen=True)
class Mode:
    """step: what remains to the mode."""

    point: LaplacePoint
    step: np.ndarray


@fused
def _removed(stage: Stage, secant: Secant, score: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    move, fall, inverse = secant
    share = stage.blocks.inner(move, score) * inverse
    return share, score - share * fall


@fused
def _restored(stage: Stage, secant: Secant, share: np.ndarray, step: np.ndarray) -> np.ndarray:
    move, fall, inverse = secant
    return step + (share - stage.blocks.inner(fall, step) * inverse) * move


def _step(stage: Stage, metric: Factored, secants: list[Secant], score: np.ndarray) -> np.ndarray:
    """Newton's, after the updates of L-BFGS in each linked set."""
    shares = []
    for secant in reversed(secants):
        share, score = _removed(stage, secant, score)
        shares.append(share)
    step = metric.solve(score)
    for secant in secants:
        step = _restored(stage, secant, shares.pop(), step)
    return step


@fused
def _secant(stage: Stage, move: Any, before: Any, after: Any, sizes: np.ndarray) -> Secant:
    product = stage.blocks.inner(move, fall := before - after)
    is_sound = (product > 0.05 * stage.blocks.inner(move, before)) & (sizes > 1e-8)
    return move, fall, is_sound / np.where(is_sound, product, 1)


@fused
def _values(stage: Stage, point: LaplacePoint) -> np.ndarray:
    if stage.clusters is None:
        return point.value[:, None]
    return point.by_cluster(stage.clusters)[:, stage.labels]


@fused
def _first_length(stage: Stage, point: LaplacePoint, step: np.ndarray) -> np.ndarray:
    units = np.maximum(point.expansion.curvature_scale[:, stage.coordinates] ** -0.5, 1)
    return 1 / np.maximum(1, stage.blocks.largest(np.abs(step) / units) / _MAX_STEP)


@fused
def _shortened(step: np.ndarray, length: np.ndarray) -> np.ndarray:
    return length * step


def _advance(
    stage: Stage, point: LaplacePoint, step: np.ndarray, sizes: np.ndarray
) -> tuple[LaplacePoint, np.ndarray]:
    """Take the step, shortened in each linked set until F does not fall there."""
    before, length = None, np.ones_like(step)
    if float(sizes.max()) > _SMALL_STEP:
        length, before = _first_length(stage, point, step), _values(stage, point)
    is_near = bool((sizes**2 / stage.blocks.sizes < _FAR**2).all())
    is_loose = is_near and (stage.is_linear or before is None)
    slack = _FIRST_STAGE * is_loose * float((sizes**2 / stage.blocks.sizes).sum())
    for _ in range(30):
        move = stage.placed(taken := _shortened(step, length))
        try:
            moved = stage.inner.at(point.predict(move) if is_near else point.x + move, slack=slack)
        except NoMode:
            length /= 3
            continue
        bad = length * sizes > _SMALL_STEP
        if before is None or not bad.any():
            return moved, taken
        bad &= ~(_values(stage, moved) >= before - 1e-11 * (1 + np.abs(before)))
        length = np.where(bad, length / 3, length)
        if not bad.any():
            return moved, taken
    raise NoMode("no step of the dispersion effects raises the criterion")


def find_second_mode(
    stage: Stage, form: Form, x: np.ndarray, metric: Factored | None, slack: float
) -> Mode:
    """To round-off, or to within a squared distance of `slack` standard deviations.

    metric: the curvature at a nearby point. `form` gives another whenever steps are long or slow.
    """
    at, blocks, secants = stage.coordinates, stage.blocks, list[Secant]()
    inner_slack = max(_FIRST_STAGE * slack, (_TOLERANCE / 10) ** 2 * x.size)
    point, previous, age = stage.inner.at(x, slack=inner_slack), np.inf, 0 if metric is None else 1
    metric = metric or form.at(ProfileCurvature(point))
    for _ in range(_MAX_STEPS):
        step = _step(stage, metric, secants, score := point.gradient[:, at])
        sizes = np.sqrt(np.abs(blocks.inner(score, step)))
        if not np.isfinite(size := float(sizes.max())):
            break
        is_stalled = size > 0.7 * previous and size < (1e-8 if age > 2 else 1e-5)
        is_enough = size < _SMALL_STEP and dot(score, step) < slack
        if size < _TOLERANCE or is_enough or (is_stalled and age != 1 and previous < 1e-5):
            if previous < np.inf and point.shortfall > inner_slack:
                point = stage.inner.at(point.x, slack=inner_slack)
            return Mode(point, step)
        is_far = bool((sizes**2 / blocks.sizes > _FAR**2).any())
        if age > 0 and (is_far or (age > 3 and size > 0.3 * previous)):
            metric, secants, age = form.at(ProfileCurvature(point)), [], 0
            continue
        point, move = _advance(stage, point, step, sizes)
        secants = [*secants[-_MEMORY:], _secant(stage, move, score, point.gradient[:, at], sizes)]
        previous, age = size, age + 1
    raise NoMode("the dispersion effects did not settle")
