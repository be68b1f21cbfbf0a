"""The joint normal density of several effects of one level.

Its correlations are parametrised by the atanh of the partial correlations of each effect with
each earlier one, given those before that. Any values then give a valid matrix.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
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


def _pair(v0: Array, v1: Array, s0: Array, s1: Array, z0: Array) -> Array:
    """The commonest case, in scalars, which compile and run faster."""
    first, second = v0 * jnp.exp(-s0 / 2), v1 * jnp.exp(-s1 / 2)
    given = second * jnp.cosh(z0) - first * jnp.sinh(z0)
    return log_cosh(z0) - (first**2 + given**2 + s0 + s1) / 2 - LOG_2PI


@cache
def _density(k: int) -> Callable[..., Array]:
    if k == 2:
        return _pair
    places = np.eye(k * k)[np.flatnonzero(np.tri(k, k, -1))]

    def correlated(**inputs: Any) -> Array:
        names = [
            f"{name}{j}"
            for name, count in [("v", k), ("s", k), ("z", len(places))]
            for j in range(count)
        ]
        v, log_lam, partials = jnp.split(jnp.stack([inputs[name] for name in names]), [k, 2 * k])
        z = (partials @ places).reshape(k, k)
        # The Cholesky factor of the correlations, a row for each effect.
        shrink = log_cosh(z) @ np.triu(np.ones((k, k)), 1)
        root = (jnp.tanh(z) + np.eye(k)) * jnp.exp(-shrink)

        # Not LAPACK's solve, several batches of which can deadlock XLA's threads on two cores.
        def substitute(errors: Array, row: Any) -> tuple[Array, None]:
            entries, unit, value = row
            return errors + unit * (value - entries @ errors) / (entries @ unit), None

        rows = (root, np.eye(k), v * jnp.exp(-log_lam / 2))
        errors = jax.lax.scan(substitute, jnp.zeros(k), rows)[0]
        return jnp.trace(shrink) - (errors @ errors + log_lam.sum() + k * LOG_2PI) / 2

    return correlated


def correlated_term(
    effects: list[Expression], log_variances: list[Expression], partials: list[Expression]
) -> EffectTerm:
    groups = {"v": effects, "s": log_variances, "z": partials}
    inputs = {f"{name}{j}": each for name, own in groups.items() for j, each in enumerate(own)}
    return EffectTerm(_density(len(effects)), **inputs)
