"""Averages over however many independent standard normals a function asks for."""

from collections.abc import Callable, Hashable
from itertools import product

import numpy as np
from scipy import special

from hlik.terms.description import StandardNormal

_NODES = {1: 41, 2: 17, 3: 9}  # of Gauss and Hermite, by dimension
_POINTS = 1024  # of Sobol, in more dimensions


def gauss_hermite(size: int, dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes and log-weights of a product rule for standard normals."""
    points, weights = special.roots_hermitenorm(size)
    picks = np.array(list(product(range(size), repeat=dimension)))
    return points[picks], np.log(weights / weights.sum())[picks].sum(axis=1)


def _rule(dimension: int) -> tuple[np.ndarray, np.ndarray]:
    if dimension in _NODES:
        nodes, log_weights = gauss_hermite(_NODES[dimension], dimension)
        return nodes, np.exp(log_weights)
    from scipy.stats import qmc

    uniform = qmc.Sobol(dimension, scramble=False).random(_POINTS) + 0.5 / _POINTS
    return special.ndtri(uniform), np.full(_POINTS, 1 / _POINTS)


def normal_average(function: Callable[[StandardNormal], np.ndarray]) -> np.ndarray:
    """The function's argument gives a standard normal number for each key."""
    asked: dict[Hashable, float] = {}
    centre = function(lambda key: asked.setdefault(key, 0.0))
    if not asked:
        return centre
    parts = (
        weight * function(dict(zip(asked, point, strict=True)).__getitem__)
        for point, weight in zip(*_rule(len(asked)), strict=True)
    )
    return sum(parts, np.zeros(centre.shape))
