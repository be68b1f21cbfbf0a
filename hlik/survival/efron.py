"""The turns of Efron's rule, which takes the sum over m = 1, ..., d of log(N + D m / d).

D is the hazard of the d rows that tie, and N that of the others at risk. A long sum is replaced by
Gauss's rule for sums on each range from m to 2 m, which is exact to round-off whatever N and D are.
The work then grows as d log d, and not as the square of d.

Each tied row is read once for each turn, which large data cannot afford. But the logarithm is
nearly straight while many others are at risk. So there the rule has only the nodes that keep its
error below 1e-9 for each event, for tied rows with up to 30 times the others' mean hazard.
"""

from functools import lru_cache

import numpy as np
from scipy import linalg

_NODES = 8
_MOST = 2**40  # beyond which the mean of the sum no longer changes
_MOST_READINGS, _TOLERANCE, _HAZARD_RATIO = 10_000, 1e-9, 30


def _gauss(first: int, count: int, nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for the sum over `count` whole numbers from `first`."""
    if count <= nodes:
        return first + np.arange(float(count)), np.ones(count)
    k = np.arange(1.0, nodes)
    links = np.sqrt(k**2 * (count**2 - k**2) / (16 * k**2 - 4))
    points, vectors = linalg.eigh_tridiagonal(np.zeros(nodes), links)
    return first + (count - 1) / 2 + points, count * vectors[0] ** 2


@lru_cache(maxsize=4096)
def _of_one_time(d: int, distance: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """distance: the least that N d / D may be, which is how far below m = 0 the pole lies."""
    parts, first = [], 1
    while first < d:
        count = min(first + distance, d - first)
        rate = 2 * np.arccosh(1 + 2 * (first + distance) / count)  # of the error, for each node
        nodes = int(np.ceil(-np.log(_TOLERANCE) / rate)) if distance else _NODES
        parts.append(_gauss(first, count, nodes))
        first += count
    parts.append(_gauss(d, 1, 1))
    m, events = (np.concatenate(each)[::-1] for each in zip(*parts, strict=True))
    return events, -np.diff(m, append=0) / d


def turns(
    tied: np.ndarray, weights: np.ndarray, at_risk: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each turn of each time: that time, its events, and the share of the rows that it ends.

    tied, weights: the time and the weight of each event. Whole weights repeat their rows. Others
        cannot, so each row then takes one turn with the mean weight of its time, as in R's coxph.
    at_risk: the weight of all who are at risk at each time.
    """
    totals, rows = np.bincount(tied, weights), np.bincount(tied)
    are_repeats = np.abs(weights - np.round(weights)).max() < 1e-9 and weights.min() > 0.5
    counts = np.round(np.minimum(totals, _MOST)).astype(int) if are_repeats else rows
    rules = list(map(_of_one_time, counts.tolist()))
    if rows @ [len(events) - 1 for events, _ in rules] > _MOST_READINGS:
        others = np.maximum(at_risk - totals, 0) * counts / totals
        distances = 2.0 ** np.floor(np.log2(others / _HAZARD_RATIO + 0.5))  # few, for the cache
        rules = list(map(_of_one_time, counts.tolist(), distances.astype(int).tolist()))
    events, ending = zip(*rules, strict=True)
    times = np.repeat(np.arange(len(counts)), list(map(len, events)))
    return times, np.concatenate(events) * (totals / counts)[times], np.concatenate(ending)
