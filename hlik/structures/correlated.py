"""The joint normal density of several effects of one level.

Its correlations are parametrised by the atanh of the partial correlations of each effect with
each earlier one, given those before that. Any values then give a valid matrix.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from hlik.families.special import LOG_2PI, log_cosh
from hlik.terms.expression import Expression
from hlik.terms.term import EffectTerm


def correlation_matrix(partials: np.ndarray, k: int) -> np.ndarray:
    """From the parameters, which run along the rows of the lower triangle."""
    rho = np.eye(k)
    rho[np.tril_indices(k, -1)] = np.tanh(partials)
    left = np.cumprod(np.sqrt(1 - np.tril(rho, -1) ** 2), axis=1)
    root = rho * np.hstack([np.ones((k, 1)), left[:, :-1]])
    return root @ root.T


def correlation_entry(k: int, i: int, j: int, partials: np.ndarray) -> float:
    return float(correlation_matrix(partials, k)[i, j])


@cache
def _density(k: int) -> Callable[..., Array]:
    def correlated(**inputs: Any) -> Array:
        v, log_lam = (jnp.stack([inputs[f"{name}{j}"] for j in range(k)]) for name in "vs")
        left, total = v * jnp.exp(-log_lam / 2), log_lam.sum() + k * LOG_2PI
        for j in range(k - 1):  # take effect j out of those after it, and standardise them again
            z = jnp.stack([inputs[f"z{i * (i - 1) // 2 + j}"] for i in range(j + 1, k)])
            total += left[0] ** 2 - 2 * log_cosh(z).sum()
            left = left[1:] * jnp.cosh(z) - left[0] * jnp.sinh(z)
        return -(total + left[0] ** 2) / 2

    return correlated


def correlated_term(
    effects: list[Expression], log_variances: list[Expression], partials: list[Expression]
) -> EffectTerm:
    groups = {"v": effects, "s": log_variances, "z": partials}
    inputs = {f"{name}{j}": each for name, own in groups.items() for j, each in enumerate(own)}
    return EffectTerm(_density(len(effects)), **inputs)
