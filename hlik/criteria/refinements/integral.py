"""L, the marginal log-likelihood, by adaptive Gauss-Hermite nodes, level within level.

The nodes are spread around the modes by the curvature there, and are frozen while they are
differentiated. With means taken under each unit's weights,

    dL = mean(dh),        -d2L = mean(-d2h) - variance(dh).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache, reduce
from typing import Any

import numpy as np

from hlik import cores
from hlik.backends.primitives import host
from hlik.criteria.laplace import Laplace
from hlik.criteria.profile import Point, batch_limit
from hlik.criteria.refinements.correction import Correction, Refinement
from hlik.criteria.refinements.integrand import integrand
from hlik.criteria.refinements.nesting import Level, Nesting
from hlik.derivatives.likelihood import HLikelihood
from hlik.distributions.cubature import gauss_hermite
from hlik.families.special import LOG_2PI

SIZES = (5, 7, 11, 15, 21, 31, 45, 65, 95, 141, 211)  # nodes for each effect
# Under a huge variance a binary cluster's integrand is a step beside a long normal tail. Gauss and
# Hermite would spend further nodes on reach, so these rules are trapezoidal in asinh(z / 3).
_TRAPEZOIDAL, _REACH = (301, 901, 2701), 24.0
_MAX_NODES = 200_000  # under one row
_MAX_SCORES = 4_000_000  # in one batch
_LONGER = 3  # than a batch of points, so that threads wait less for the interpreter
_IN_FLIGHT = 16  # batches


def rule_sizes(dimension: int) -> list[int]:
    """From coarse to fine."""
    return [e for e in SIZES if e**dimension <= _MAX_NODES] + [*_TRAPEZOIDAL] * (dimension == 1)


@lru_cache(maxsize=32)
def _rule(size: int, dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """A product rule, without the corners that lie further out than its axes reach."""
    if size in _TRAPEZOIDAL:
        t, step = np.linspace(-(end := np.arcsinh(_REACH / 3)), end, size, retstep=True)
        z = 3 * np.sinh(t)
        return z[:, None], np.log(3 * np.cosh(t) * step) - (z**2 + LOG_2PI) / 2
    nodes, log_weights = gauss_hermite(size, dimension)
    kept = (nodes**2).sum(axis=1) <= max(nodes.min() ** 2 * 1.01, 50)
    return nodes[kept], log_weights[kept]


@dataclass(frozen=True)
class Spread:
    """How one level's nodes move x.

    roots: (batch, rounds, effects), the move for a standard node of 1 in each round.
    has_node: (rounds, units), since a small unit has no effect in some.
    log_scale: (batch, units), the log-determinant of each unit's own root.
    """

    roots: np.ndarray
    has_node: np.ndarray
    log_scale: np.ndarray

    def repeated(self, count: int) -> "Spread":
        if len(self.roots) == 1:
            return self
        return Spread(self.roots.repeat(count, 0), self.has_node, self.log_scale.repeat(count, 0))


def spreads(point: Point, levels: list[Level]) -> list[Spread]:
    """The Cholesky factor of the point's covariance, with one solve for each round."""
    x, done, found = point.x, list[Any](), []
    for level in levels:
        units, log_scale = level.units, 0.0
        for picked in level.rounds:
            unit = np.zeros_like(x)
            unit[:, picked] = 1
            column = point.covariance_times(unit)[:, : len(units.of_effect)]
            for root, above in done:
                column -= root * above.of_effects(picked, root[:, picked])[:, above.of_effect]
            variances = column[:, picked]
            log_scale = log_scale + units.of_effects(picked, np.log(variances) / 2)
            root = column * units.of_effects(picked, variances**-0.5)[:, units.of_effect]
            done.append((root, units))
        roots = np.stack([root for root, _ in done[-len(level.rounds) :]], axis=1)
        has_node = [np.bincount(units.of_effect[e], minlength=units.count) for e in level.rounds]
        found.append(Spread(roots, np.array(has_node, dtype=float), log_scale))  # type: ignore[arg-type]
    return found


@dataclass(frozen=True)
class Sum:
    """Each unit's integral over some nodes, for each member of a batch.

    log_total: (batch, units). scores: its gradient, (batch, parameters, units).
    """

    log_total: np.ndarray
    scores: np.ndarray

    @classmethod
    def of(cls, logs: np.ndarray, scores: np.ndarray) -> "Sum":
        """From those at each node, along the second axis. A node off the support has no weight."""
        logs = np.where(np.isnan(logs), -np.inf, logs)
        top = np.maximum(logs.max(axis=1), -1e300)
        weights = np.exp(logs - top[:, None])
        total = np.maximum(weights.sum(axis=1), 1e-300)
        scores = np.where(weights[:, :, None] > 0, scores, 0)
        return cls(
            top + np.log(total), np.einsum("bku,bkpu->bpu", weights / total[:, None], scores)
        )

    def __add__(self, other: "Sum") -> "Sum":
        total = np.logaddexp(self.log_total, other.log_total)
        share = np.exp(other.log_total - total)[:, None]
        return Sum(total, self.scores + share * (other.scores - self.scores))


class Integral(Refinement):
    """size: the nodes for each effect."""

    size: int

    def __init__(self, h: HLikelihood, size: int) -> None:
        self.size, self._h, self.nesting = size, h, Nesting.of(h)
        self._levels, at = self.nesting.levels, h.coordinates
        self.nodes = size**self.nesting.dimension
        self._closed = Laplace(h, self.nesting.closed) if len(self.nesting.closed) else None
        self._constant = (at.n_random - len(at.pinned)) * LOG_2PI / 2
        # The rows of a long vector cannot be weighted apart.
        self.has_information = not any(t.source.has_vector for t in h.terms)
        units = self._levels[-1].units.count
        scores = units * (at.size - at.n_random) + 1
        self._at_once = min(batch_limit(h, _LONGER), _MAX_SCORES // scores)

    def on(self, h: HLikelihood, x: Any) -> "Integral":
        return Integral(h, self.size)

    def at(self, point: Point, near: Correction | None = None, slack: float = 0.0) -> Correction:
        own = self._spreads(point, 0)
        total = self._sum(0, point.x, own)
        gradient = np.zeros_like(point.x)
        gradient[:, self._h.coordinates.n_random :] = total.scores.sum(axis=-1)
        value = host(total.log_total.sum(axis=-1)) + self._constant
        return Correction(value, gradient, work=(own, total))

    def by_cluster(self, point: Point) -> np.ndarray:
        return self.at(point).work[1].log_total

    def information(self, point: Point, at: Correction) -> np.ndarray:
        own, total = at.work or self.at(point).work
        return host(self._information(0, point.x, own, total, np.zeros_like(total.log_total)))

    def _spreads(self, point: Point, k: int) -> list[Spread]:
        """From level k to the next that is recentred."""
        ends = [j for j, level in enumerate(self._levels) if j > k and level.is_recentred]
        return spreads(point, self._levels[k : min(ends, default=None)])

    def _over_nodes(self, k: int, batch: int, function: Callable[..., Any]) -> Any:
        """The sum of a function of some of a level's nodes and their log-weights."""
        nodes, log_weights = _rule(self.size, len(self._levels[k].rounds))
        step = max(1, self._at_once // batch)
        parts = [slice(start, start + step) for start in range(0, len(nodes), step)]

        def results() -> Iterator[Any]:
            for start in range(0, len(parts), _IN_FLIGHT):
                yield from cores.each(
                    lambda part: function(nodes[part], log_weights[part]),
                    parts[start : start + _IN_FLIGHT],
                    self._h.has_rows_only,
                )

        return reduce(lambda total, part: total + part, results())

    def _placed(
        self, k: int, x: np.ndarray, own: list[Spread], z: np.ndarray, log_weights: np.ndarray
    ) -> tuple[np.ndarray, list[Spread], np.ndarray]:
        """x at each node under each member, the spreads below, and (batch, nodes, units) logs of
        the rule's weights."""
        spread, z = own[0], np.asarray(z, like=x)
        moved = np.repeat(x[:, None], len(z), axis=1)
        moved[..., : spread.roots.shape[-1]] += z @ spread.roots
        moved = moved.reshape(-1, x.shape[1])
        logs = z**2 / 2 @ spread.has_node + log_weights[:, None] + spread.log_scale[:, None]
        if len(own) == 1 and k + 1 < len(self._levels):
            point = Laplace(self._h, self._levels[k + 1].effects).at(moved)
            return point.x, self._spreads(point, k + 1), logs
        return moved, [each.repeated(len(z)) for each in own[1:]], logs

    def _below(self, k: int, x: np.ndarray, own: list[Spread], batch: int) -> tuple[Any, ...]:
        """At the nodes of level k, its units' values and scores, and what gave them."""
        found: Any
        if k + 1 == len(self._levels):
            found = integrand(self._h, self._closed, x, self._levels[k].units)
            parts = found.values, found.scores
        else:
            found, up = self._sum(k + 1, x, own), self._levels[k + 1].up
            parts = up(found.log_total), up(found.scores)
        return *(each.reshape(batch, len(x) // batch, *each.shape[1:]) for each in parts), found

    def _sum(self, k: int, x: np.ndarray, own: list[Spread]) -> Sum:
        def part(*rule: np.ndarray) -> Sum:
            moved, below, logs = self._placed(k, x, own, *rule)
            values, scores, _ = self._below(k, moved, below, len(x))
            return Sum.of(logs + values, scores)

        return self._over_nodes(k, len(x), part)

    def _information(
        self, k: int, x: np.ndarray, own: list[Spread], total: Sum, above: np.ndarray
    ) -> np.ndarray:
        """above: the log of each unit's weight, from the nodes of the levels above it."""

        def part(*rule: np.ndarray) -> np.ndarray:
            moved, below, logs = self._placed(k, x, own, *rule)
            values, scores, found = self._below(k, moved, below, len(x))
            logs = logs + values + (above - total.log_total)[:, None]
            logs = np.where(np.isnan(logs), -np.inf, logs).reshape(len(moved), -1)
            if isinstance(found, Sum):
                parents = self._levels[k + 1].parents
                mean = self._information(k + 1, moved, below, found, logs[:, parents])
            else:
                mean = found.information(np.exp(logs))
            deviations = (scores - total.scores[:, None]).reshape(len(moved), *scores.shape[2:])
            deviations *= np.exp(logs / 2)[:, None]
            return mean - (deviations @ deviations.mT).sum(axis=0)

        return self._over_nodes(k, len(x), part)
