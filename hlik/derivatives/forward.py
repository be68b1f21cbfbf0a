"""Forward derivatives, and reverse ones for a function that has only those, as a `while_loop`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree


def along(function: Callable[[Any], Any], z: list[Array], moves: dict[int, Any]) -> Any:
    """The slope of a function of all the inputs, along moves of some of them."""

    def moved(moving: dict[int, Any]) -> Any:
        return function([moving.get(a, each) for a, each in enumerate(z)])

    full = {a: jnp.broadcast_to(each, z[a].shape) for a, each in moves.items()}
    return jax.jvp(moved, ({a: z[a] for a in moves},), (full,))[1]


def forward_only(function: Callable[..., Array]) -> Callable[..., Array]:
    """Its tangent is its Jacobian times the move, which JAX can transpose. So is the Jacobian's."""
    wrapped = jax.custom_jvp(function)

    def rule(point: Any, moves: Any) -> tuple[Array, Array]:
        moving = {a: each for a, each in enumerate(moves) if not isinstance(each, SymbolicZero)}

        def jacobian(*arguments: Array) -> Array:
            flat, unravel = ravel_pytree({a: arguments[a] for a in moving})
            return jax.jacfwd(
                lambda e: function(*(dict(enumerate(arguments)) | unravel(e)).values())
            )(flat)

        return wrapped(*point), forward_only(jacobian)(*point) @ ravel_pytree(moving)[0]

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped
