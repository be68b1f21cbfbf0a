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


def measure_term(expansion: Expansion) -> tuple[float, np.ndarray]:
    """Its value less what profiled unknowns add alone, and its gradient with v following."""
    h, x = expansion.h, expansion.x
    point = LaplacePoint(Border.of(h, h.coordinates.v, NONE), expansion)
    value = -expansion.measure[0] - sum(u.profiled.second for u in h.model.profiled if u.profiled)
    gradient = -point.follow(expansion.pull(expansion.measure_scores))
    weights = [term.source.weights for term in h.terms if term.source.measure]
    for offset, share in _STENCIL.items() if weights else ():
        step = _STEP * min(np.min(each) for each in weights if each is not None)
        tilted = Laplace(_tilted(h, offset * step), h.coordinates.v).at(x)
        value += share / step * (tilted.value - point.value)[0]
        gradient = gradient + share / step * tilted.gradient
    return float(value), gradient
