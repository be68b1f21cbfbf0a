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

from hlik.families.special import LOG_2PI, log_cosh, softplus
from hlik.terms.expression import Expression
from hlik.terms.term import EffectTerm

_MOST_IN_SCALARS = 4
FARTHEST = 8.5  # in z, where 1 - cor is 8e-8


def levelled(z: Array) -> Array:
    """z itself to 1e-12 while |z| < 2, and level past `FARTHEST`.

    The round-off in log det D grows as cosh(z)^2, and further out it would pass for a slope.
    """
    return z - (softplus(4 * (z - FARTHEST)) - softplus(-4 * (z + FARTHEST))) / 4


def correlation_root(partials: Any, k: int, xp: Any = np) -> Any:
    """From the parameters, which run along the rows of the lower triangle. `xp` may be jnp."""
    places = np.eye(k, dtype=int)
    places[np.tril_indices(k, -1)] = 2 + np.arange(len(partials))
    rho = xp.append(np.arange(2.0), xp.tanh(partials))[places]
    left = xp.cumprod(xp.sqrt(1 - xp.tril(rho, -1) ** 2), axis=1)
    return rho * xp.hstack([np.ones((k, 1)), left[:, :-1]])


def _given(error: Array, earlier: Array, partial: Array) -> Array:
    """A standardised error, given one more of the earlier effects' own errors."""
    return error * jnp.cosh(partial) - earlier * jnp.sinh(partial)


def _in_scalars(standard: list[Array], partials: list[Array]) -> Array:
    """The log-density of standardised effects, less its constant."""
    errors: list[Array] = []
    remaining = iter(partials)
    for error in standard:
        for earlier in errors:
            error = _given(error, earlier, next(remaining))
        errors.append(error)
    return sum(map(log_cosh, partials)) - sum((e**2 for e in errors), jnp.zeros(())) / 2


def _in_a_loop(standard: list[Array], partials: list[Array]) -> Array:
    """The same, which runs slower and compiles faster."""
    k, z = len(standard), jnp.stack(partials)
    columns = (z @ np.eye(k * k)[np.flatnonzero(np.tri(k, k, -1))]).reshape(k, k).T

    def condition(errors: Array, step: Any) -> tuple[Array, None]:
        unit, column = step
        return _given(errors, errors @ unit, column), None

    errors = jax.lax.scan(condition, jnp.stack(standard), (np.eye(k), columns))[0]
    return log_cosh(z).sum() - errors @ errors / 2


@cache
def _density(k: int) -> Callable[..., Array]:
    def correlated(**inputs: Any) -> Array:
        counts = {"v": k, "s": k, "z": k * (k - 1) // 2}
        v, log_lam, z = ([inputs[f"{name}{j}"] for j in range(n)] for name, n in counts.items())
        standard = [each * jnp.exp(-s / 2) for each, s in zip(v, log_lam, strict=True)]
        kernel = (_in_scalars if k <= _MOST_IN_SCALARS else _in_a_loop)(standard, z)
        return kernel - (sum(log_lam) + k * LOG_2PI) / 2

    return correlated


def correlated_term(
    effects: list[Expression], log_variances: list[Expression], partials: list[Expression]
) -> EffectTerm:
    groups = {"v": effects, "s": log_variances, "z": partials}
    inputs = {f"{name}{j}": each for name, own in groups.items() for j, each in enumerate(own)}
    return EffectTerm(_density(len(effects)), **inputs)
