"""The plan's block factorisation and solves, in JAX."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve

from hlik.families.special import LOG_2PI
from hlik.linalg.plan import Plan

_LAPACK_FROM = 24

Factor = list[tuple[Array, Array]]  # for each step, the pivots' inverses and the multipliers


def _sweep(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
    matrices, logs = state
    column, unit = matrices[..., k], jnp.arange(matrices.shape[-1]) == k
    pivot = column[..., k, None]
    update = column[..., None] * (column / pivot)[..., None, :]
    edge = jnp.where(unit, -1.0, column) / pivot
    swept = jnp.where(
        unit[:, None], edge[..., None, :], jnp.where(unit, edge[..., None], matrices - update)
    )
    return swept, logs + jnp.log(pivot[..., 0])


@jax.custom_jvp
def inverse(matrices: Array) -> tuple[Array, Array]:
    """And the log-determinants, of a stack. Those are NaN unless it is positive definite."""
    size = matrices.shape[-1]
    if size == 1:
        return 1 / matrices, jnp.log(matrices[..., 0, 0])
    if size >= _LAPACK_FROM:
        root = jnp.linalg.cholesky(matrices)
        logs = 2 * jnp.log(jnp.diagonal(root, axis1=-2, axis2=-1)).sum(axis=-1)
        return cho_solve((root, True), jnp.broadcast_to(jnp.eye(size), root.shape)), logs
    start = (matrices, jnp.zeros(matrices.shape[:-2]))
    swept, logs = jax.lax.fori_loop(0, size, _sweep, start) if size else start
    return -swept, logs


@inverse.defjvp
def _inverse_slope(point: Any, move: Any) -> Any:
    """It reuses the inverse, which differentiating a factorisation cannot."""
    found, logs = inverse(*point)
    return (found, logs), (-found @ move[0] @ found, jnp.sum(found * move[0], axis=(-2, -1)))


def plan_arrays(plan: Plan) -> list[tuple[Any, Any, Any]]:
    return [(step.pivots, step.border, step.targets) for step in plan.steps]


def factor(plan: Plan, arrays: Any, values: Array) -> tuple[Factor, Array]:
    """And the log-determinant, as `SparseFactor` defines it."""
    parts, total = [], jnp.asarray(len(plan.pinned) * LOG_2PI)
    for step, (_, _, targets) in zip(plan.steps, arrays, strict=True):
        block, border = (jnp.asarray(each[0]) for each in step.blocks(values[None]))  # type: ignore[arg-type]
        block = block if block.shape[-1] == 1 else jnp.tril(block) + jnp.tril(block, -1).mT
        inverses, logs = inverse(step.sign * block)
        multiplier = step.sign * border @ inverses
        if border.size:
            rows, columns = step.lower
            values = values.at[targets].add(-(multiplier @ border.mT)[:, rows, columns].ravel())
        parts.append((step.sign * inverses, multiplier))
        total += logs.sum()
    return parts, total


def solve(plan: Plan, arrays: Any, parts: Factor, right: Array) -> Array:
    x = jnp.pad(right, (0, plan.n + 1 - len(right)))
    for (pivots, border, _), (_, multiplier) in zip(arrays, parts, strict=True):
        if multiplier.size:
            x = x.at[border].add(-(multiplier * x[pivots][:, None]).sum(axis=-1))
    for (pivots, border, _), (inverses, multiplier) in zip(arrays[::-1], parts[::-1], strict=True):
        solved = (inverses * x[pivots][:, None]).sum(axis=-1)
        solved -= (multiplier * x[border][..., None]).sum(axis=1)
        x = x.at[pivots].set(solved, unique_indices=True)
    return x[: len(right)]
