"""S2 = s_v(h) + s_b(p_v(h))."""

from typing import Any

import numpy as np

from hlik.criteria.clusters import Clusters
from hlik.criteria.laplace import Laplace
from hlik.criteria.profile import Point
from hlik.criteria.refinements.correction import Correction
from hlik.criteria.refinements.lines import MAX_LINKED_IN_STAGE_2, second_stage_term
from hlik.criteria.refinements.measure import measure_term
from hlik.criteria.refinements.tensors import TensorSum
from hlik.criteria.staged import Staged, StagedPoint
from hlik.derivatives.likelihood import Expansion, HLikelihood
from hlik.errors import NoMode, OverLimit
from hlik.linalg.factor import NotPositiveDefinite
from hlik.linalg.information import Information

# The strain is the largest term for each effect of a cluster. S2 grows without bound where a
# cluster's curvature vanishes, so a search must stay below the second of these.
DOUBTFUL, DIVERGENT = 0.25, 1.0


class SecondOrder:
    def __init__(self, expansion: Expansion) -> None:
        h = expansion.h
        v, b = h.coordinates.v, h.coordinates.b
        self._clusters = Clusters.of(h)
        self._first = TensorSum(expansion, Information.of(h, v if len(v) else b))
        self._second = None
        if len(v) and len(b):
            self._second = Staged(Laplace(h, v), b, self._clusters)
            if self._second.blocks.width > MAX_LINKED_IN_STAGE_2:
                raise OverLimit(
                    f"{self._second.blocks.width:,} of the dispersion effects "
                    f"{', '.join(h.coordinates.names(b))} are linked in one cluster, and their "
                    f"second-order term is limited to {MAX_LINKED_IN_STAGE_2}. Use "
                    "method='HL(1,1)'."
                )

    def on(self, h: HLikelihood, x: Any) -> "SecondOrder":
        return SecondOrder(h.expand(x))

    @staticmethod
    def _without(profiled: np.ndarray, by_effect: np.ndarray, value: float) -> np.ndarray:
        """The profiled unknowns' share and this value, spread among the true effects."""
        is_effect = ~np.isin(np.arange(len(by_effect)), profiled)
        share = (by_effect[profiled].sum() + value) / max(1, is_effect.sum())
        return np.where(is_effect, by_effect + share, 0.0)

    def at(self, point: Point) -> Correction:
        try:
            by_effect, partial = self._first.at(point.expansion)
        except NotPositiveDefinite:
            raise NoMode("the information of the effects is not positive definite") from None
        if len(profiled := point.expansion.h.coordinates.profiled):
            value, gradient = measure_term(point.expansion)
            by_effect, partial = self._without(profiled, by_effect, value), partial + gradient
        if self._second is not None:
            by_clusters = isinstance(point, StagedPoint) and point.profile.clusters is not None
            staged = point if by_clusters else self._second.around(point.expansion.x)
            assert isinstance(staged, StagedPoint)
            more, gradient = second_stage_term(staged, self._clusters)
            by_effect, partial = np.concatenate([by_effect, more]), partial + gradient
        strain = float(np.abs(by_effect).max(initial=0))
        if not strain < DIVERGENT:
            raise NoMode("the second-order term of a cluster grows without bound")
        by_cluster = self._clusters.of_effects(np.arange(len(by_effect)), by_effect[None])
        return Correction(by_cluster, point.follow(partial), strain)
