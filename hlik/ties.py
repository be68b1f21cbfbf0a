"""Times that differ only by round-off, as `exit - entry` often does."""

import numpy as np

_TOLERANCE = np.finfo(float).eps ** 0.5


def _tolerance(times: np.ndarray, span: float) -> np.ndarray:
    """Relative to a time, or to the times' range if that is less, as with seconds since 1970."""
    return np.maximum(_TOLERANCE * np.minimum(np.abs(times), span), 4 * np.spacing(np.abs(times)))


def tied(times: np.ndarray) -> np.ndarray:
    """Each run of nearly equal times takes the one that is shortest to write."""
    distinct, codes = np.unique(times, return_inverse=True)
    is_near = np.diff(distinct) <= _tolerance(distinct[1:], np.ptp(distinct))
    if not is_near.any():
        return times
    runs = np.concatenate([[0], np.cumsum(~is_near)])
    lengths, shared = np.zeros(len(distinct)), np.bincount(runs)[runs] > 1
    lengths[shared] = [len(repr(each)) for each in distinct[shared].tolist()]
    order = np.lexsort([lengths, runs])
    chosen = order[np.searchsorted(runs, np.arange(runs[-1] + 1))]
    return distinct[chosen][runs][codes].reshape(times.shape)


def snapped(times: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Times that fall short of one of the sorted known ones by round-off become that one."""
    above = known[np.minimum(np.searchsorted(known, times), len(known) - 1)]
    return np.where(np.abs(above - times) <= _tolerance(above, np.ptp(known)), above, times)
