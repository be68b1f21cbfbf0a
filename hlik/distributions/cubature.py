"""Averages over however many independent standard normals a function asks for."""

from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
from scipy import special

_NODES = {1: 41, 2: 17, 3: 9}  # of Gauss and Hermite, by dimension
_POINTS = 1024  # of Sobol, in more dimensions


def _rule(dimension: int) -> tuple[np.ndarray, np.ndarray]:
    if dimension in _NODES:
        points, weights = special.roots_hermitenorm(_NODES[dimension])
        picks = np.array(list(product(range(len(points)), repeat=dimension)))
        return points[picks], (weights / weights.sum())[picks].prod(axis=1)
    from scipy.stats import qmc

    uniform = qmc.Sobol(dimension, scramble=False).random(_POINTS) + 0.5 / _POINTS
    return special.ndtri(uniform), np.full(_POINTS, 1 / _POINTS)


def normal_average(function: Callable[[Callable[[Any], float]], np.ndarray]) -> np.ndarray:
    """The function's argument gives a standard normal number for each key."""
    asked: dict[Any, float] = {}
    centre = function(lambda key: asked.setdefault(key, 0.0))
    if not asked:
        return centre
    parts = (
        weight * function(dict(zip(asked, point, strict=True)).__getitem__)
        for point, weight in zip(*_rule(len(asked)), strict=True)
    )
    return sum(parts, np.zeros(centre.shape))
