"""The error of Laplace's method in the score, gauged along one effect at a time.

Each slice of h holds every other effect at its mode, whatever their constraints. Its integral is
taken by a rule and by Laplace's method, and the two scores differ by a signed sum of h's over a few
nodes. This sees only what is not normal in an effect given the others, so it is the gauge's last
resort.
"""

from typing import Any

import numpy as np
from scipy import sparse

from hlik.criteria.clusters import Clusters, incidence
from hlik.criteria.profile import Point, batch_limit
from hlik.derivatives.likelihood import Expansion, RowScores
from hlik.distributions.cubature import gauss_hermite

_NODES, _STEP = 5, 0.02  # that of the differences in Laplace's score, in standard deviations
_FEWEST = 8  # of a sample of effects that is to stand for all


def _unlinked(rows: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """A sample of columns of which no two share a row, and the inverse of each one's chance."""
    links = sparse.csr_array(rows.T @ rows + sparse.eye_array(rows.shape[1], dtype=bool))
    rank = np.random.default_rng(0).permutation(rows.shape[1])
    picked = np.flatnonzero(np.maximum.reduceat(rank[links.indices], links.indptr[:-1]) == rank)
    return picked, np.diff(links.indptr)[picked]


def _derivatives(centre: Expansion, move: np.ndarray, units: Clusters) -> list[np.ndarray]:
    """Each unit's slope and information along a move. The model's own would keep to constraints."""
    h, every = centre.h, units.of_effect
    moves = h.push(centre.to_natural(move))
    standard = h.factors.add_effects(np.zeros_like(move), move)[:, : len(every)]
    totals = [units.of_effects(every, e * standard) for e in (-centre.x[:, : len(every)], 1)]
    by_row: list[Any] = [centre.scores, centre.row_information_times(moves)]
    for total, scores in zip(totals, by_row, strict=True):
        for t, a, each in ((t, *e) for t, own in enumerate(moves) for e in own.items()):
            total += units.sums(t, each * scores[t][a])
    return totals


def _of_slices(point: Point, effects: np.ndarray, counts: np.ndarray) -> np.ndarray:
    centre, h = point.expansion, point.expansion.h
    units, move = Clusters(h, effects, constrained=False), np.zeros_like(point.x)
    own, move[:, effects] = units.of_effect[effects], 1
    slopes, curvatures = (each[0, own] for each in _derivatives(centre, move, units))
    move[:, effects] = sd = np.where(curvatures > 0, curvatures, np.inf) ** -0.5
    nodes, log_weights = gauss_hermite(_NODES, 1)
    t = np.append(nodes, [-_STEP, _STEP])
    parts = [slice(k, k + batch_limit(h)) for k in range(0, len(t), batch_limit(h))]
    found = [h.expand(point.x + t[part, None] * move) for part in parts]
    # What each slice has beyond its quadratic. A second stage leaves h a slope, which goes too.
    rest = np.vstack([units.values(each)[:, own] for each in found])
    rest = rest - rest[_NODES // 2]
    rest += (t**2 / 2)[:, None] * (sd > 0) - np.outer(t, slopes * sd)
    weights = np.nan_to_num(np.exp(np.minimum(rest[:_NODES], 50) + log_weights[:, None]))
    shift = 3 * (rest[-1] - rest[-2]) / _STEP**3 / 2
    weights = np.vstack([weights / weights.sum(axis=0), shift / 2 / _STEP, -shift / 2 / _STEP])
    weights[-2:] -= 1 / 2 / _STEP**2
    weights[_NODES // 2] += 1 / _STEP**2 - 1
    total, by_unit = np.zeros_like(point.x), np.zeros((len(t), units.count))
    by_unit[:, own] = weights * counts
    for expansion, part in zip(found, parts, strict=True):
        pairs: Any = zip(
            expansion.row_scores, (by_unit[part][:, e] for e in units.of_rows), strict=True
        )
        scores: RowScores = [[np.where(w != 0, w * e, 0) for e in each] for each, w in pairs]
        total += expansion.pull(scores).sum(axis=0)
    total[:, effects] = 0
    return total


def sliced_error(point: Point) -> np.ndarray:
    """About the gradient of L - M."""
    h, total = point.expansion.h, np.zeros_like(point.x)
    rows = incidence(h, constrained=False).astype(bool)
    for unknown, effects in h.coordinates.of_unknown.items():
        if not unknown.is_random or unknown.profiled:
            continue
        pairs = zip(h.terms, h.active_inputs(effects), strict=True)
        if all(term.traced.is_quadratic(own) for term, own in pairs if own):
            continue
        picked, counts = _unlinked(rows[:, effects])
        if len(picked) >= min(_FEWEST, len(effects) / 4):
            total += _of_slices(point, effects[picked], counts)
    return point.follow(total)
