"""Reverse derivatives of a function that has only forward ones, as a `while_loop` does."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree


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
