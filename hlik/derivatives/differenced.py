"""Further derivatives of a function whose own rules end at the third, by differences."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

STEP = 5e-3  # of the distance over which an input matters
OFFSETS, WEIGHTS = np.array([-2, -1, 1, 2]), np.array([1, -8, 8, -1]) / 12

Tensor = Callable[[Array, Array, Any], Array]  # of the inputs, their steps and the data


def _differences(function: Tensor) -> Tensor:
    def slopes(z: Array, steps: Array, data: Any) -> Array:
        moves = OFFSETS[:, None, None] * jnp.diag(steps)
        values = jax.vmap(jax.vmap(lambda move: function(z + move, steps, data)))(moves)
        return jnp.moveaxis(jnp.tensordot(WEIGHTS, values, 1), 0, -1) / steps

    return slopes


def _continued(function: Tensor, exact_orders: int) -> Tensor:
    continued = jax.custom_jvp(function)

    @continued.defjvp
    def _(point: Any, moves: Any) -> tuple[Array, Array]:
        slopes = jax.jacfwd(function) if exact_orders > 0 else _differences(function)
        return continued(*point), _continued(slopes, exact_orders - 1)(*point) @ moves[0]

    return continued


def differenced(function: Callable[[Any, Any], Array]) -> Callable[[Any, Any], Array]:
    """The same function of a tuple of inputs and of the data."""

    def of_vector(z: Array, _: Any, data: Any) -> Array:
        return function(jnp.unstack(z), data)

    def continued(inputs: Any, data: Any) -> Array:
        held = jax.lax.stop_gradient(z := jnp.stack(inputs))
        curvatures = jnp.abs(jnp.diag(jax.hessian(of_vector)(held, None, data)))
        steps = STEP * jnp.minimum(curvatures**-0.5, 1 + jnp.abs(held))
        return _continued(of_vector, 3)(z, steps, data)

    return continued


def difference_along(
    function: Callable[[Any], Any], z: list[Array], moves: dict[int, Array], curvature: Any
) -> Any:
    """The slope of a function of whole inputs. curvature: that of the density along the moves."""
    shares = [jnp.max(jnp.abs(each) / (1 + jnp.abs(z[a]))) for a, each in moves.items()]
    rate = jnp.max(jnp.stack([jnp.abs(curvature) ** 0.5, *shares]))
    step = STEP / jnp.where(rate > 0, rate, 1)

    def moved(length: Array) -> Any:
        return function([e + length * moves[a] if a in moves else e for a, e in enumerate(z)])

    values = jax.lax.map(moved, step * OFFSETS)
    return jax.tree.map(lambda each: jnp.tensordot(WEIGHTS, each, 1) / step, values)
