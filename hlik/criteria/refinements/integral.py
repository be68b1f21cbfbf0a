"""L - M, where L is the marginal log-likelihood, by adaptive nodes in each stage.

The nodes for b are spread around its mode by the curvature of p_v(h). At each of them, those
for v are spread around its own mode there. The score is the weighted mean of h's score.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from hlik.criteria.blocks import Blocks
from hlik.criteria.clusters import Clusters
from hlik.criteria.laplace import Laplace, LaplacePoint
from hlik.criteria.profile import Point, batch_limit
from hlik.criteria.refinements.correction import Correction
from hlik.criteria.second_stage.profile import StagedPoint
from hlik.derivatives.likelihood import Expansion, HLikelihood, RowScores
from hlik.distributions.cubature import gauss_hermite
from hlik.errors import OverLimit

MAX_CLUSTER = 3
_NODES = (5, 7, 11, 15, 21, 31, 45, 65, 95, 141, 211)
_MAX_NODES = 100_000  # in one cluster

Nodes = Iterator[tuple[np.ndarray, np.ndarray]]  # standard (nodes, effects), and log-weights


class Rule(Protocol):
    def nodes(self, blocks: Blocks, at_once: int, outer: Any, like: np.ndarray) -> Nodes:
        """For effects in these blocks. `outer` is the batch of nodes that they stand under."""


@dataclass(frozen=True)
class GaussHermite:
    """A product rule, without the corners that lie further out than its axes reach."""

    size: int

    def nodes(self, blocks: Blocks, at_once: int, outer: Any, like: np.ndarray) -> Nodes:
        nodes, log_weights = gauss_hermite(self.size, blocks.width)
        kept = np.flatnonzero((nodes**2).sum(axis=1) <= max(nodes.min() ** 2 * 1.01, 50))
        for part in (kept[i : i + at_once] for i in range(0, len(kept), at_once)):
            yield np.asarray(nodes[part], like=like)[None, :, blocks.colour], log_weights[part]


def dimension(h: HLikelihood) -> int:
    """Of a cluster's integral, over both stages."""
    at, labels = h.coordinates, Clusters.of(h).of_effect
    return sum(int(np.bincount(labels[each]).max(initial=0)) for each in (at.v, at.b))


def quadrature_rules(h: HLikelihood) -> list[GaussHermite]:
    """From coarse to fine."""
    at, labels = h.coordinates, Clusters.of(h).of_effect
    largest = np.bincount(labels).max(initial=0)
    if largest > MAX_CLUSTER:
        names = at.names(np.flatnonzero(labels == np.bincount(labels).argmax()))
        raise OverLimit(
            f"Quadrature needs independent clusters of at most {MAX_CLUSTER} effects, but "
            f"{', '.join(names)} form one of {largest:,}. Use method='HL(2,2)', and "
            "check_approximation() to see how near it is."
        )
    power = dimension(h)
    return [GaussHermite(size) for size in _NODES if size**power <= max(_MAX_NODES, 7**5)]


@dataclass(frozen=True)
class Draws:
    """Antithetic normal draws. With two stages, each draw of b has one pair of v."""

    count: int
    rng: np.random.Generator

    def nodes(self, blocks: Blocks, at_once: int, outer: Any, like: np.ndarray) -> Nodes:
        pairs, at_once = 1 if outer else self.count // 2, max(1, at_once // 2)
        for start in range(0, pairs, at_once):
            z = self.rng.normal(size=(outer or 1, min(at_once, pairs - start), len(blocks.labels)))
            yield (
                np.asarray(np.hstack([z, -z]), like=like),
                np.full(2 * z.shape[1], -np.log(2 * pairs)),
            )


class _WeightedMean:
    """Each cluster's sum of weights, and its rows' scores averaged by them."""

    def __init__(self, clusters: Clusters, centre: Expansion) -> None:
        self._clusters, self._h = clusters, centre.h
        self._total, self._squares = (np.zeros(clusters.count, like=centre.x) for _ in range(2))
        self._shift = self._total - 700
        self._scores = [
            [np.zeros_like(each) for each in local.row_scores] for local in centre.terms
        ]
        self._by_level = [
            np.zeros((*e.effects.shape, e.width), like=centre.x) for e in centre.h.factors
        ]

    def add(self, log_weights: np.ndarray, expansion: Expansion) -> None:
        log_weights = np.where(np.isnan(log_weights), -np.inf, log_weights)  # off the support
        shift = np.maximum(self._shift, log_weights.max(axis=0))
        kept, weights = np.exp(self._shift - shift), np.exp(log_weights - shift)
        self._shift = shift
        self._total = kept * self._total + weights.sum(axis=0)
        self._squares = kept**2 * self._squares + (weights**2).sum(axis=0)
        for sums, local, rows in zip(
            self._scores, expansion.terms, self._clusters.of_rows, strict=True
        ):
            by_row = weights.take(rows, axis=1)
            for total, scores in zip(sums, local.row_scores, strict=True):
                total *= kept[rows]
                total += np.where(by_row > 0, by_row * scores, 0).sum(axis=-2, keepdims=True)
        for total, factor in zip(self._by_level, self._h.factors, strict=True):
            levels = self._clusters.of_levels[factor]
            own = weights[:, levels]
            slopes = np.where(own > 0, own * factor.of(expansion.natural_gradient), 0)
            total *= kept[levels, None]
            total += np.einsum("nli,nlj->lij", slopes, factor.of(expansion.x))

    @property
    def log_total(self) -> np.ndarray:
        return np.log(self._total) + self._shift

    @property
    def largest_share(self) -> float:
        """One over the smallest effective number of nodes."""
        return float((self._squares / self._total**2).max())

    @property
    def gradient(self) -> np.ndarray:
        """In the parameters."""
        parts, factors = zip(self._scores, self._clusters.of_rows, strict=True), self._h.factors
        scores: RowScores = [[each / self._total[rows] for each in sums] for sums, rows in parts]
        totals = [self._total[self._clusters.of_levels[e], None] for e in factors]
        slopes = [(a / b).sum(axis=0)[None] for a, b in zip(self._by_level, totals, strict=True)]
        return factors.add_slopes(self._h.pull(scores, self._total[None]), slopes)


class Integral:
    def __init__(self, h: HLikelihood, rule: Rule) -> None:
        if len(h.coordinates.pinned):
            raise OverLimit("Constrained effects cannot be integrated by nodes. Use 'HL(2,2)'.")
        self.rule = rule
        self._h = h
        self._clusters = Clusters.of(h)
        self._blocks: dict[bytes, Blocks] = {}

    def on(self, h: HLikelihood, x: Any) -> "Integral":
        return Integral(h, self.rule)

    def at(self, point: Point) -> Correction:
        if not self._h.coordinates.n_random:
            return Correction(
                np.zeros((1, self._clusters.count), like=point.x), 0 * point.gradient, 0.0
            )
        mean = _WeightedMean(self._clusters, point.expansion)
        if isinstance(point, StagedPoint):
            inner = Laplace(self._h, self._h.coordinates.v)
            centre = point.inner.by_cluster(self._clusters)
            for x, log_weights in self._moved(point, self._h.coordinates.b, None):
                moved = inner.at(x)
                log_weights += moved.by_cluster(self._clusters) - centre
                self._add_first_stage(mean, moved, log_weights, outer=len(x))
        else:
            assert isinstance(point, LaplacePoint)
            self._add_first_stage(mean, point, np.zeros((1, 1)), outer=None)
        gradient = mean.gradient - point.gradient
        return Correction(mean.log_total[None], gradient, mean.largest_share)

    def _moved(self, point: Point, effects: np.ndarray, outer: int | None) -> Nodes:
        """x at the nodes around each member of a batch, and their log-weights by cluster."""
        centres = point.expansion.x
        at_once = max(1, batch_limit(self._h) // len(centres))
        if (key := effects.tobytes()) not in self._blocks:
            self._blocks[key] = Blocks(self._clusters.of_effect[effects])
        for z, log_weights in self.rule.nodes(self._blocks[key], at_once, outer, centres):
            x = np.repeat(centres[:, None], z.shape[1], axis=1)
            x[..., effects] += point.spread(z)
            by_cluster = self._clusters.of_effects(effects, z**2 / 2) + log_weights[:, None]
            by_cluster = by_cluster + np.zeros((len(centres), 1, 1))
            yield x.reshape(-1, x.shape[-1]), by_cluster.reshape(-1, self._clusters.count)

    def _add_first_stage(
        self, mean: _WeightedMean, point: LaplacePoint, above: np.ndarray, outer: int | None
    ) -> None:
        above = above - self._clusters.values(point.expansion)
        for x, log_weights in self._moved(point, point.border.information.effects, outer):
            expansion = self._h.expand(x)
            log_weights += self._clusters.values(expansion)
            mean.add(log_weights + np.repeat(above, len(x) // len(above), axis=0), expansion)
