"""The turns of Efron's rule, which takes the sum over m = 1, ..., d of log(N + D m / d).

D is the hazard of the d rows that tie, and N that of the others at risk. A long sum is replaced by
Gauss's rule for sums on each range from m to 2 m, which is exact to round-off whatever N and D are.
The work then grows as d log d, and not as the square of d.
"""

from functools import lru_cache

import numpy as np
from scipy import linalg

_NODES = 8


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


def turns(tied: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each turn of each time: that time, its events, and the share of the rows that it ends."""
    if (np.abs(tied - np.round(tied)) > 1e-9).any() or tied.max() > 2**40:
        raise ValueError(
            "Efron's rule counts tied events, so their `frequency_weights` must be whole numbers. "
            "Use family='cox'."
        )
    events, ending = zip(*map(_of_one_time, np.round(tied).astype(int).tolist()), strict=True)
    times = np.repeat(np.arange(len(tied)), list(map(len, events)))
    return times, np.concatenate(events), np.concatenate(ending)
