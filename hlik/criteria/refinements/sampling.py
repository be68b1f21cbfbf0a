"""The score of L by importance sampling, where the effects do not nest.

Antithetic draws are spread around the modes by the curvature there. With two stages, each draw of b
has one pair of v around its own mode.
"""

import numpy as np

from hlik.criteria.clusters import Clusters
from hlik.criteria.laplace import Laplace
from hlik.criteria.profile import Point, batch_limit
from hlik.criteria.refinements.correction import Correction, Refinement
from hlik.criteria.refinements.integral import Sum
from hlik.criteria.refinements.integrand import Integrand
from hlik.criteria.second_stage.profile import StagedPoint
from hlik.derivatives.likelihood import HLikelihood
from hlik.errors import OverLimit


class Sampling(Refinement):
    """Its strain is one over the smallest effective number of draws in a cluster."""

    def __init__(self, h: HLikelihood, count: int, rng: np.random.Generator) -> None:
        if len(h.coordinates.pinned):
            raise OverLimit("Constrained effects cannot be sampled.")
        self._h, self._pairs, self._rng, self._clusters = h, count // 2, rng, Clusters.of(h)

    def _drawn(self, point: Point, effects: np.ndarray, pairs: int) -> tuple[np.ndarray, ...]:
        """x at draws around each member of a batch, and by cluster minus their log-density."""
        z = self._rng.normal(size=(len(point.x), pairs, len(effects)))
        z = np.hstack([z, -z])
        x = np.repeat(point.x[:, None], 2 * pairs, axis=1)
        x[..., effects] += point.spread(z)
        logs = self._clusters.of_effects(effects, z**2 / 2)
        return x.reshape(-1, x.shape[-1]), logs.reshape(-1, logs.shape[-1])

    def _weighted(self, point: Point, pairs: int) -> tuple[np.ndarray, np.ndarray]:
        """The log-weights and scores of some draws. The weights are 1 where M is exact."""
        at, clusters = self._h.coordinates, self._clusters
        above, effects = np.zeros((1, 1)), np.arange(at.n_random)
        if isinstance(point, StagedPoint):
            x, above = self._drawn(point, at.b, pairs)
            above -= point.inner.by_cluster(clusters)
            point, effects, pairs = Laplace(self._h, at.v).at(x), at.v, 1
            above += point.by_cluster(clusters)
        x, logs = self._drawn(point, effects, pairs)
        above = (above - clusters.values(point.expansion)).repeat(2 * pairs, axis=0)
        found = Integrand(self._h.expand(x), clusters)
        return above + logs + found.values, found.scores

    def at(self, point: Point, near: Correction | None = None, slack: float = 0.0) -> Correction:
        at_once = max(1, batch_limit(self._h) // 4)
        total, squares, count = None, -np.inf, 0
        for start in range(0, self._pairs, at_once):
            logs, scores = self._weighted(point, min(at_once, self._pairs - start))
            part, count = Sum.of(logs[None], scores[None]), count + len(logs)
            total = part if total is None else total + part
            squares = np.logaddexp(squares, Sum.of(2 * logs[None], scores[None, :, :0]).log_total)
        assert total is not None
        gradient = np.zeros_like(point.x)
        gradient[:, self._h.coordinates.n_random :] = total.scores.sum(axis=-1)
        strain = float(np.exp(squares - 2 * total.log_total).max())
        value = point.value + (total.log_total - np.log(count)).sum(axis=-1)
        return Correction(value, gradient, strain)
