"""What a measure exp(c) beside exp(h) adds to the second-order term.

With S = inv(D) and t the gradient of -log det(D) / 2, that is

    trace(S c'') / 2 + t' S c' + c' S c' / 2,

which is the slope at e = 0 of p_v(h + e c) + c / 2, each at the mode of h + e c, less c itself.
"""

import copy

import numpy as np

from hlik.criteria.laplace import NONE, Laplace, LaplacePoint
from hlik.derivatives.likelihood import Expansion, HLikelihood
from hlik.linalg.bordered import Border

_STENCIL = {-2: 1 / 12, -1: -2 / 3, 1: 2 / 3, 2: -1 / 12}
_STEP = 0.01  # of the least weight


def _tilted(h: HLikelihood, amount: float) -> HLikelihood:
    tilted = copy.copy(h)
    tilted.terms = [copy.copy(term) if term.source.measure else term for term in h.terms]
    for term in (each for each in tilted.terms if each.source.measure):
        source = term.source = copy.copy(term.source)
        assert source.weights is not None
        source.weights = source.weights + amount * source.measure
        source.measure /= 2
    return tilted


class MeasureTerm:
    def __init__(self, h: HLikelihood) -> None:
        weights = [term.source.weights for term in h.terms if term.source.measure]
        step = _STEP * min((np.min(each) for each in weights if each is not None), default=1.0)
        self._nodes = [
            (share / step, Laplace(_tilted(h, offset * step), h.coordinates.v))
            for offset, share in (_STENCIL.items() if weights else ())
        ]

    def at(self, expansion: Expansion) -> tuple[float, np.ndarray]:
        """Its value less what profiled unknowns add alone, and its gradient with v following."""
        h = expansion.h
        point = LaplacePoint(Border.of(h, h.coordinates.v, NONE), expansion)
        alone = sum(u.profiled.second for u in h.model.profiled if u.profiled)
        value = -expansion.measure[0] - alone
        gradient = -point.follow(expansion.pull(expansion.measure_scores))
        for weight, profile in self._nodes:
            tilted = profile.at(expansion.x)
            value += weight * (tilted.value - point.value)[0]
            gradient = gradient + weight * tilted.gradient
        return float(value), gradient
