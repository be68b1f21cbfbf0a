"""P-values and critical values for all the pairs among k means."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import special

from hlik.results.degrees import t_p_value, t_quantile

ADJUSTMENTS = ["tukey", "holm", "bonferroni", "none"]
_LARGE = 1e9  # degrees of freedom that are as good as infinite
_RANGES = np.linspace(0, 55, 2201)  # past which a normal range has no chance in float64


@lru_cache(maxsize=16)
def _log_range_tail(k: int) -> Callable[[np.ndarray], np.ndarray]:
    """Of the range of k standard normals, by the trapezoidal rule over their maximum."""
    from scipy.interpolate import CubicSpline

    w = _RANGES[:, None]
    z = w / 2 + np.linspace(-9, 9, 181)
    top = special.log_ndtr(z)
    ratio = np.minimum(np.exp(special.log_ndtr(z - w) - top), 1 - 1e-16)
    outside = np.log(-np.expm1((k - 1) * np.log1p(-ratio)) + 1e-300)
    logs = special.logsumexp((k - 1) * top - z**2 / 2 + outside, axis=1)
    spline = CubicSpline(_RANGES, logs + np.log(0.1 * k / np.sqrt(2 * np.pi)))
    return lambda w: np.where(w < _RANGES[-1], spline(np.minimum(w, _RANGES[-1])), -np.inf)


def range_tail(q: np.ndarray, k: int, df: np.ndarray) -> np.ndarray:
    """Of the studentized range. SciPy's takes a fifth of a second for each quantile.

    The rule is in the log of the estimated standard deviation, about the integrand's peak.
    """
    df, t = np.minimum(df, _LARGE)[:, None], np.linspace(-5, 3.2, 329)
    own = np.sinh(t) / np.sqrt(2 * df)

    def log_weights(x: np.ndarray) -> np.ndarray:
        return df * (x - np.expm1(2 * x) / 2) + np.log(np.cosh(t))

    x = own - np.log1p(q[:, None] ** 2 / (2 * df)) / 2
    logs = special.logsumexp(log_weights(x) + _log_range_tail(k)(q[:, None] * np.exp(x)), axis=1)
    return np.minimum(np.exp(logs - special.logsumexp(log_weights(own), axis=1)), 1)


def adjusted(
    statistics: np.ndarray, df: np.ndarray, k: int, level: float, adjust: str
) -> tuple[np.ndarray, np.ndarray]:
    """The p-values of these t statistics, and the multiples of their errors in the intervals."""
    count = max(1, int(np.isfinite(statistics).sum()))
    p = t_p_value(statistics, df)
    low, high = (t_quantile(1 - (1 - level) / 2 / each, df) for each in (1, count))
    if adjust == "none" or count == 1:
        return p, low
    if adjust == "bonferroni":
        return np.minimum(count * p, 1), high
    if adjust == "holm":  # which has no intervals of its own
        order = np.argsort(p)
        p[order] = np.maximum.accumulate(p[order] * (count - np.arange(len(p))))
        return np.minimum(p, 1), high
    from scipy.optimize.elementwise import find_root

    own, first, places = np.unique(df.round(6), return_index=True, return_inverse=True)
    ends = low[first], t_quantile(1 - (1 - level) / k / (k - 1), own)

    def excess(t: np.ndarray, df: np.ndarray) -> np.ndarray:
        return range_tail(2**0.5 * t, k, df) - (1 - level)

    critical = find_root(excess, ends, args=(own,), tolerances={"xrtol": 1e-9}).x
    return range_tail(2**0.5 * np.abs(statistics), k, df), critical[places]
