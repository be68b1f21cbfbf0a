"""S2 = s_v(h) + s_b(p_v(h))."""

from typing import Any

import numpy as np

from hlik.backends.primitives import host
from hlik.criteria.clusters import Clusters
from hlik.criteria.curvature import ProfileCurvature
from hlik.criteria.laplace import NONE, Laplace
from hlik.criteria.profile import Point
from hlik.criteria.refinements.correction import Correction, Refinement
from hlik.criteria.refinements.measure import MeasureTerm
from hlik.criteria.refinements.second_stage import MAX_LINKED_IN_STAGE_2, SecondStageTerm
from hlik.criteria.refinements.tensors import TensorSum
from hlik.criteria.second_stage.exact import ExactCurvature, ExactForm
from hlik.criteria.second_stage.profile import StagedPoint
from hlik.criteria.second_stage.stage import Stage
from hlik.criteria.stages import exact_form
from hlik.derivatives.likelihood import Expansion, HLikelihood
from hlik.errors import NoMode, NotPositiveDefinite, OverLimit
from hlik.linalg.information import Information

# The strain is the largest term for each effect of a cluster. S2 grows without bound where a
# cluster's curvature vanishes, so a search must stay below the second of these.
DOUBTFUL, DIVERGENT = 0.25, 1.0


class SecondOrder(Refinement):
    def __init__(self, expansion: Expansion) -> None:
        h = expansion.h
        v, b = h.coordinates.v, h.coordinates.b
        self._first = TensorSum(expansion, Information.of(h, v if len(v) else b))
        self._measure, self._second = MeasureTerm(h), None
        if len(v) and len(b):
            stage = Stage(Laplace(h, v), NONE)
            if stage.blocks.width > MAX_LINKED_IN_STAGE_2:
                raise OverLimit(
                    f"{stage.blocks.width:,} of the dispersion effects "
                    f"{', '.join(h.coordinates.names(b))} are linked in one cluster, and their "
                    f"second-order term is limited to {MAX_LINKED_IN_STAGE_2}. Use "
                    "method='HL(1,1)'."
                )
            self._second = exact_form(stage)

    def on(self, h: HLikelihood, x: Any) -> "SecondOrder":
        return SecondOrder(h.expand(x))

    @staticmethod
    def _without(profiled: np.ndarray, by_effect: np.ndarray, value: float) -> np.ndarray:
        """The profiled unknowns' share and this value, spread among the true effects."""
        share = (by_effect[profiled].sum() + value) / max(1, len(by_effect) - len(profiled))
        by_effect = by_effect + share
        by_effect[profiled] = 0
        return by_effect

    @staticmethod
    def _second_stage(form: ExactForm, point: Point) -> tuple[np.ndarray, np.ndarray]:
        """It is that of p_v(h), whatever else the point's own first stage eliminates."""
        inner = form.stage.inner
        staged = point if isinstance(point, StagedPoint) and point.profile.stage.clusters else None
        centre = staged.inner if staged else inner.at(point.x)
        # Second differences magnify the least error in the mode, so it takes one more step.
        curvature = ProfileCurvature(inner.at(centre.x + centre.adjoint(centre.expansion.gradient)))
        factored = staged.factored if staged else form.at(curvature)
        if not factored.is_concave:
            raise NoMode("the criterion is not concave in the dispersion effects")
        assert isinstance(factored, ExactCurvature)
        return SecondStageTerm(form, curvature, factored.root).evaluate()

    def at(self, point: Point, near: Correction | None = None, slack: float = 0.0) -> Correction:
        try:
            by_effect, partial = self._first.at(point.expansion)
        except NotPositiveDefinite:
            raise NoMode("the information of the effects is not positive definite") from None
        if len(profiled := point.expansion.h.coordinates.profiled):
            value, gradient = self._measure.at(point.expansion)
            by_effect, partial = self._without(profiled, by_effect, value), partial + gradient
        if self._second is not None:
            more, gradient = self._second_stage(self._second, point)
            by_effect, partial = np.concatenate([by_effect, more]), partial + gradient
        strain = float(np.abs(by_effect).max(initial=0))
        if not strain < DIVERGENT:
            raise NoMode("the second-order term of a cluster grows without bound")
        value = point.value + host(by_effect[None].sum(axis=-1))
        return Correction(value, point.gradient + point.follow(partial), strain, by_effect)

    def by_cluster(self, point: Point) -> np.ndarray:
        by_effect, clusters = self.at(point).work, Clusters.of(point.expansion.h)
        own = clusters.of_effects(np.arange(len(by_effect)), by_effect[None])
        return point.by_cluster(clusters) + own
