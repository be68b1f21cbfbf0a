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

    The GLMs take the curvature in b as its expectation, and know nothing of higher orders. What
    that leaves out of each score changes slowly, so it is measured now and then, and added.
    """
    glms, correction = method.interlinked, np.zeros(x.shape)
    sweep, sweeps = glms.solve(x, 1e-2 if method.outruns_iwls else _TOLERANCE, _MAX_SWEEPS)
    x, at, anderson = sweep.x, None, Anderson(sweep.metric)
    for _ in range(_MAX_CORRECTIONS * method.outruns_iwls):
        at = method.at(x, near=at)
        correction[:, method.searched] = at.score - glms.sweep(at.x).score[:, method.searched]
        x, distance = at.x, glms.sweep(at.x, correction).size
        if distance < 10 * _TOLERANCE:
            break
        sweep, count = glms.solve(x, min(distance, 1.0) / 300, _MAX_SWEEPS, correction)
        x, sweeps = x + glms.limited(anderson.move(x, sweep.x - x)), sweeps + count
    return FixedPoint(x, sweeps, correction)
