"""A method's equations solved by the interlinked GLMs alone."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hlik.criteria.method import Method
from hlik.linalg.anderson import Anderson

_TOLERANCE, _MAX_SWEEPS, _MAX_CORRECTIONS = 1e-8, 300, 40


@dataclass(frozen=True)
class FixedPoint:
    x: np.ndarray
    sweeps: int
    correction: Any  # what the scores of the last sweep had added to them


def fixed_point(method: Method, x: np.ndarray) -> FixedPoint:
    """Sweeps until they settle, or as near as they get.

    The GLMs know nothing of higher orders. A refinement's own gradient changes slowly, so it is
    taken now and then, and added to their scores.
    """
    glms, correction, refinement = method.interlinked, np.zeros_like(x), method.refinement
    sweep, sweeps = glms.solve(x, 1e-2 if refinement else _TOLERANCE, _MAX_SWEEPS)
    x, anderson = sweep.x, Anderson(sweep.metric)
    for _ in range(_MAX_CORRECTIONS if refinement else 0):
        at = method.at(x)
        correction[:, method.searched] = at.score - method.refined(None).of_point(at.point).score
        if (distance := glms.sweep(x, correction).size) < 10 * _TOLERANCE:
            break
        sweep, count = glms.solve(x, min(distance, 1.0) / 300, _MAX_SWEEPS, correction)
        x, sweeps = x + glms.limited(anderson.move(x, sweep.x - x)), sweeps + count
    return FixedPoint(x, sweeps, correction)
