"""Whether one normal model can give the responses the covariance that another does.

Correlated errors can stand for other patterns of errors, and for effects, under other names and
parameters. So the larger model is fitted to the smaller one's covariance, at a generic point.
"""

from collections.abc import Callable

import numpy as np
from scipy import optimize

from hlik.results.fitted import Fitted
from hlik.results.inference.marginal_covariance import MarginalCovariance

_MATCH, _MAX_STEPS = 1e-5, 60
_JITTER = 0.1


def _inside(fitted: Fitted) -> np.ndarray:
    """Centred tau, away from any boundary."""
    at, origin = fitted.h.coordinates, fitted.solution.origin
    if fitted.is_interior:
        return at.factors.reported(fitted.x)[at.tau]
    return (at.initial() if origin is None else at.factors.reported(origin))[at.tau]


def _product(fitted: Fitted, order: np.ndarray, z: np.ndarray) -> Callable[..., np.ndarray]:
    """From centred tau to V z, with the rows in this order."""
    marginal, at = MarginalCovariance(fitted), fitted.h.coordinates
    x, own = at.factors.reported(fitted.x), z[np.argsort(order), None]

    def product(tau: np.ndarray) -> np.ndarray:
        x[at.tau] = tau
        return marginal.blocks.times(marginal.matrix(at.centred.values(x)), own)[order, 0]

    return product


def can_match(larger: Fitted, smaller: Fitted, orders: list[np.ndarray]) -> bool:
    """orders: for each of the two, its rows in an order that they share."""
    rng, tau = np.random.default_rng(0), _inside(smaller)
    z = rng.standard_normal(len(orders[0]))
    target = _product(smaller, orders[1], z)(tau + _JITTER * rng.uniform(-1, 1, len(tau)))
    product, size = _product(larger, orders[0], z), np.linalg.norm(target)

    def misses(tau: np.ndarray) -> np.ndarray:
        try:
            return (product(tau) - target) / size
        except (ValueError, np.linalg.LinAlgError):  # a step too near a singular covariance
            return np.ones(len(z))

    start = _inside(larger)
    found = optimize.least_squares(
        lambda step: misses(start + step), 0 * start, gtol=1e-14, max_nfev=_MAX_STEPS
    )
    return bool(np.linalg.norm(found.fun) < _MATCH)
