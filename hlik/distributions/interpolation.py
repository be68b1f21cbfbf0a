"""A costly smooth function of many rows that differ mostly in one input."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

_NODES, _TOLERANCE = 64, 1e-9  # the latter is for the last terms of a series
_POINTS = chebyshev.chebpts1(_NODES)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_POINTS, _NODES - 1))


def along_one_input(
    function: Callable[[np.ndarray], np.ndarray], rows: np.ndarray, smooth: list[int]
) -> np.ndarray:
    """The function takes and `rows` has (inputs, rows). It is smooth in the inputs at `smooth`.

    Rows that share all other inputs take it from a Chebyshev series, where that converges.
    """
    found, is_done = np.empty(rows.shape[1]), np.zeros(rows.shape[1], dtype=bool)
    if smooth and rows.shape[1] > 4 * _NODES:
        k = max(smooth, key=lambda each: len(np.unique(rows[each])))
        others = np.vstack([np.delete(rows, k, axis=0), np.zeros(rows.shape[1])])
        sets = np.unique(others, axis=1, return_inverse=True)[1].ravel()
        for each in np.flatnonzero(np.bincount(sets) > 4 * _NODES):
            own = np.flatnonzero((sets == each) & np.isfinite(rows[k]))
            if len(own) and (values := _by_series(function, rows[:, own], k)) is not None:
                found[own], is_done[own] = values, True
    if not is_done.all():
        found[~is_done] = function(rows[:, ~is_done])
    return found


def _by_series(
    function: Callable[[np.ndarray], np.ndarray], rows: np.ndarray, k: int
) -> np.ndarray | None:
    middle, half = (rows[k].max() + rows[k].min()) / 2, np.ptp(rows[k]) / 2
    nodes = rows[:, :1].repeat(_NODES, axis=1)
    nodes[k] = middle + half * _POINTS
    values = function(nodes)
    if not np.isfinite(values).all():
        return None
    # The log keeps the digits of the least value, where they span orders of size.
    is_wide = 0 < 10 * values.min() < values.max()
    series = _TO_SERIES @ (np.log(values) if is_wide else values)
    if np.abs(series[-8:]).max() > _TOLERANCE * (1 if is_wide else np.abs(series[1:]).max()):
        return None
    found = chebyshev.chebval((rows[k] - middle) / half, series)
    return np.exp(found) if is_wide else found
