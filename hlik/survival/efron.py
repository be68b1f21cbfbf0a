"""The turns of Efron's rule, which takes the sum over m = 1, ..., d of log(N + D m / d).

D is the hazard of the d rows that tie, and N that of the others at risk. A long sum is replaced by
Gauss's rule for sums on each range from m to 2 m, which is exact to round-off whatever N and D are.
The work then grows as d log d, and not as the square of d.
"""

from functools import lru_cache

import numpy as np
from scipy import linalg

_NODES = 8
_MOST = 2**40  # beyond which the mean of the sum no longer changes


def _gauss(first: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for the sum over `count` whole numbers from `first`."""
    if count <= _NODES:
        return first + np.arange(float(count)), np.ones(count)
    k = np.arange(1.0, _NODES)
    links = np.sqrt(k**2 * (count**2 - k**2) / (16 * k**2 - 4))
    nodes, vectors = linalg.eigh_tridiagonal(np.zeros(_NODES), links)
    return first + (count - 1) / 2 + nodes, count * vectors[0] ** 2


@lru_cache(maxsize=4096)
def _of_one_time(d: int) -> tuple[np.ndarray, np.ndarray]:
    firsts = [2**k for k in range(int(d - 1).bit_length())]
    parts = [*(_gauss(first, min(first, d - first)) for first in firsts), _gauss(d, 1)]
    m, events = (np.concatenate(each)[::-1] for each in zip(*parts, strict=True))
    return events, -np.diff(m, append=0) / d


def turns(tied: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each turn of each time: that time, its events, and the share of the rows that it ends.

    tied, weights: the time and the weight of each event. Whole weights repeat their rows. Others
    cannot, so each row then takes one turn with the mean weight of its time, as in R's coxph.
    """
    totals = np.bincount(tied, weights)
    are_repeats = np.abs(weights - np.round(weights)).max() < 1e-9 and weights.min() > 0.5
    counts = np.round(np.minimum(totals, _MOST)).astype(int) if are_repeats else np.bincount(tied)
    events, ending = zip(*map(_of_one_time, counts.tolist()), strict=True)
    times = np.repeat(np.arange(len(counts)), list(map(len, events)))
    return times, np.concatenate(events) * (totals / counts)[times], np.concatenate(ending)
