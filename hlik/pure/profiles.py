"""Adjusted profiles in JAX. Modes are differentiated implicitly, to any order."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from hlik.criteria.second_stage.stage import Stage
from hlik.families.special import LOG_2PI
from hlik.linalg.bordered import Border
from hlik.pure import algebra
from hlik.pure.likelihood import PureLikelihood, assembly_arrays

_MAX_STEPS = 200

Solver = Callable[[Array], Array]


class _Eliminating:
    """p_d(f), from f and from its information in d as a solver and a log-determinant.

    `arrays` holds every part's arrays by `id`, so that one argument serves nested profiles.
    """

    def __init__(self, coordinates: np.ndarray, log_scale: float) -> None:
        self.coordinates, self._log_scale = coordinates, log_scale
        # Nested derivatives meet these many times. Under `jit` each form is traced once.
        self.objective, self.gradient = jax.jit(self._objective), jax.jit(self._gradient)
        self.mode = jax.custom_jvp(jax.jit(self._find_mode))
        self.mode.defjvp(self._mode_slope, symbolic_zeros=True)

    def _objective(self, arrays: Any, x: Array) -> tuple[Array, Array]:
        """f, and x with whatever f eliminates at its mode."""
        raise NotImplementedError

    def information(self, arrays: Any, x: Array, damping: Any = None) -> tuple[Solver, Array]:
        raise NotImplementedError

    def _gradient(self, arrays: Any, x: Array) -> Array:
        return jax.grad(lambda x: self.objective(arrays, x)[0])(x)[self.coordinates]

    def _find_mode(self, arrays: Any, start: Array) -> Array:
        """Newton's method, damped wherever its step fails. NaN unless it ends at a maximum."""

        def iterate(state: Any) -> Any:
            trial, best, best_value, damping, size, _, count = state
            (value, trial), gradient = jax.value_and_grad(self.objective, 1, has_aux=True)(
                arrays, trial
            )
            solver, logs = self.information(arrays, trial, damping)
            step = solver(gradient[self.coordinates])
            rose = (value >= best_value - 1e-12 * jnp.abs(value)) | (size < 1e-3)
            rose &= jnp.isfinite(value)
            usable = rose & jnp.isfinite(logs) & jnp.isfinite(step).all()
            ahead = jnp.where(rose, trial, best + (trial - best) / 3)
            ahead = ahead.at[self.coordinates].add(jnp.where(usable, step, 0.0))
            length = jnp.sqrt(jnp.abs(step @ gradient[self.coordinates]) / len(step))
            length = jnp.where(usable & (damping == 0), length, jnp.inf)
            is_last = (length < 1e-8) | ((length < 1e-5) & (length > size / 2))
            eased = jnp.where(damping > 1e-3, damping / 5, 0.0)
            damping = jnp.where(usable, eased, jnp.where(rose, 8 * damping + 0.01, damping))
            best, best_value = jnp.where(rose, trial, best), jnp.where(rose, value, best_value)
            return ahead, best, best_value, damping, length, is_last, count + 1

        if not len(self.coordinates):
            return start
        far = jnp.full((), jnp.inf, dtype=float)
        state = (start, start, -far, jnp.zeros(()), far, jnp.zeros((), dtype=bool), 0)
        state = jax.lax.while_loop(lambda s: ~s[5] & (s[6] < _MAX_STEPS), iterate, state)
        return jnp.where(state[5], state[0], jnp.nan)

    def _mode_slope(self, point: Any, moves: Any) -> tuple[Array, Array]:
        """The mode follows the parameters, and any of the data that move."""
        arrays, x = point[0], self.mode(*point)
        move = jnp.zeros_like(x) if isinstance(moves[1], SymbolicZero) else moves[1]
        move = move.at[self.coordinates].set(0.0, unique_indices=True)
        leaves, layout = jax.tree.flatten(arrays)
        changes = enumerate(jax.tree.leaves(moves[0]))
        changes_of = {k: each for k, each in changes if not isinstance(each, SymbolicZero)}

        def gradient(x: Array, moved: dict[int, Array]) -> Array:
            return self.gradient(
                jax.tree.unflatten(layout, (moved.get(*e) for e in enumerate(leaves))), x
            )

        pushed = jax.jvp(gradient, (x, {k: leaves[k] for k in changes_of}), (move, changes_of))[1]
        return x, move.at[self.coordinates].add(self.information(arrays, x)[0](pushed))

    def parts(self, arrays: Any, x: Array) -> tuple[Array, Array, Array]:
        """The profile, f, and x with every eliminated coordinate at its mode."""
        value, x = self.objective(arrays, self.mode(arrays, x))
        logs = self.information(arrays, x)[1] + 2 * self._log_scale
        return value + (len(self.coordinates) * LOG_2PI - logs) / 2, value, x


class PureLaplace(_Eliminating):
    def __init__(self, h: PureLikelihood, border: Border, arrays: dict[int, Any]) -> None:
        super().__init__(border.coordinates, border.log_scale)
        self._h, self._among, self._parameters = h, border.information, border.parameters
        self._border, self._factor = border, jax.jit(self._factorise)
        self._solve = jax.jit(partial(algebra.solve, self._among.plan))
        arrays[id(h)] = h.arrays
        if id(self._among) not in arrays:
            arrays[id(self._among)] = (
                algebra.plan_arrays(self._among.plan),
                assembly_arrays(self._among),
            )

    def _objective(self, arrays: Any, x: Array) -> tuple[Array, Array]:
        return self._h.value(arrays[id(self._h)], x), x

    def parts(self, arrays: Any, x: Array) -> tuple[Array, Array, Array]:
        profile, value, x = super().parts(arrays, x)
        if self._border.has_profiled:
            profile += self._h.value(arrays[id(self._h)], x, of_measure=True) - self._border.excess
        return profile, value, x

    def _factorise(self, arrays: Any, x: Array, damping: Any) -> tuple[algebra.Factor, Array]:
        plan, (steps, assembly) = self._among.plan, arrays[id(self._among)]
        values = self._h.information(arrays[id(self._h)], self._among, assembly, x)
        if damping is not None:
            values = values.at[plan.diagonal].add(damping * jnp.abs(values[plan.diagonal]))
        return algebra.factor(plan, steps, values)

    def blocks(
        self, arrays: Any, x: Array, damping: Any = None
    ) -> tuple[Solver, Array, Array, Array]:
        """The effects' solver and log-determinant, their regression, and the Schur complement."""
        q, (factor, logs) = len(self._among.effects), self._factor(arrays, x, damping)
        solver = partial(self._solve, arrays[id(self._among)][0], factor)
        if not len(self._parameters):
            return solver, logs, jnp.zeros((0, q)), jnp.zeros((0, 0))
        units = 1.0 * (self._parameters[:, None] == jnp.arange(len(x)))
        rows = -jax.vmap(lambda u: jax.jvp(lambda x: self.gradient(arrays, x), (x,), (u,))[1])(
            units
        )
        regression, corner = jax.vmap(solver)(rows[:, :q]), rows[:, q:]
        if damping is not None:
            corner += damping * jnp.diag(jnp.abs(jnp.diag(corner)))
        return solver, logs, regression, corner - regression @ rows[:, :q].T

    def information(self, arrays: Any, x: Array, damping: Any = None) -> tuple[Solver, Array]:
        effects, logs, regression, schur = self.blocks(arrays, x, damping)
        inverse, more = algebra.inverse(schur)

        def solver(right: Array) -> Array:
            own, parameters = jnp.split(right, [regression.shape[1]])
            parameters = inverse @ (parameters - regression @ own)
            return jnp.concatenate([effects(own) - parameters @ regression, parameters])

        return solver, logs + more


class PureStaged(_Eliminating):
    """The curvature is measured a colour at a time, and stored as one padded block a cluster."""

    def __init__(self, h: PureLikelihood, stage: Stage, arrays: dict[int, Any]) -> None:
        at, blocks = h.h.coordinates, stage.blocks
        super().__init__(stage.coordinates, at.log_scale[stage.coordinates].sum())
        self._inner, self._blocks = PureLaplace(h, stage.inner.border, arrays), blocks
        # On each block: the projection along its constraints, and what fills the rest of it.
        shape = (len(blocks.used), blocks.width)
        present = np.zeros(shape)
        present[blocks.labels, blocks.colour] = 1
        along = present[..., None] * np.eye(blocks.width)
        filling = np.eye(blocks.width) - along
        for block in np.unique(blocks.labels[np.isin(stage.coordinates, at.pinned)]):
            own = stage.coordinates[blocks.labels == block]
            rows = at.constraints_among(own[own < at.n_random])
            rows = np.pad(rows.toarray(), ((0, 0), (0, blocks.width - rows.shape[1])))
            along[block] -= np.linalg.pinv(rows) @ rows
            filling[block] += 2 * np.pi * rows.T @ rows
        arrays[id(self)] = along, filling

    def _objective(self, arrays: Any, x: Array) -> tuple[Array, Array]:
        value, _, x = self._inner.parts(arrays, x)
        return value, x

    def information(self, arrays: Any, x: Array, damping: Any = None) -> tuple[Solver, Array]:
        along, filling = arrays[id(self)]
        labels = self._blocks.labels
        colour = self._blocks.colour
        moves = jnp.zeros((self._blocks.width, len(x))).at[colour, self.coordinates].set(1.0)
        slopes = jax.vmap(lambda m: jax.jvp(lambda x: self.gradient(arrays, x), (x,), (m,))[1])(
            moves
        )
        curvature = jnp.zeros(along.shape).at[labels, colour].add(-slopes.T)
        if damping is not None:
            curvature += damping * (jnp.abs(curvature) + 1) * jnp.eye(self._blocks.width)
        inverse, logs = algebra.inverse(along @ curvature @ along + filling)

        def solver(right: Array) -> Array:
            by_block = jnp.zeros(along.shape[:2]).at[labels, colour].add(right)[..., None]
            return (along @ (inverse @ (along @ by_block)))[labels, colour, 0]

        return solver, logs.sum()
