"""Inputs that every row of a term receives entire."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hlik.terms.expression import Expression, stacked

# Up to this many elements are scalar inputs like any others, with their derivatives stored by row.
_MOST_AS_SCALARS = 12


@dataclass(frozen=True, eq=False)
class Whole:
    """A pytree whose leaves are expressions or arrays of data."""

    tree: Any

    @property
    def expressions(self) -> list[Expression]:
        return [each for each in jax.tree.leaves(self.tree) if isinstance(each, Expression)]

    def filled(self, vector_of: Callable[[Expression], Any], array: Any = np.asarray) -> Any:
        return jax.tree.map(
            lambda each: vector_of(each) if isinstance(each, Expression) else array(each), self.tree
        )


def whole(x: Any) -> Whole:
    """Mark an input of a `Term` that every row receives entire, such as the weights of a network.

    x: an expression, an array of data, or a pytree of them, such as a dict. The function receives
        the same pytree, with a vector in the place of each expression.
    """

    def checked(leaf: object) -> Any:
        if isinstance(leaf, Expression):
            return leaf
        values = np.array(leaf)
        if values.dtype.kind not in "biuf" or np.isnan(values).any():
            raise TypeError(
                f"hlik.whole takes expressions and numbers that are not missing, not {leaf!r:.80}."
            )
        return values.astype(float) if values.dtype.kind == "f" else values

    return Whole(jax.tree.map(checked, x))


class Packed:
    """A term's whole inputs as plain ones: a scalar for each element, or one vector for them all.

    inputs: their expressions, by name.
    """

    def __init__(self, wholes: dict[str, Whole], as_vector: bool) -> None:
        self.wholes = wholes
        parts = {key: stacked(e.expressions) for key, e in wholes.items() if e.expressions}
        size = sum(each.size for each in parts.values())
        self.is_vector = size > (0 if as_vector else _MOST_AS_SCALARS)
        if self.is_vector:
            self.inputs = {f"{', '.join(parts)}[:]": stacked(list(parts.values()))}
        else:
            self.inputs = {f"{key}[{j}]": e[j] for key, e in parts.items() for j in range(e.size)}

    @property
    def has_effects(self) -> bool:
        return any(unknown.is_random for each in self.inputs.values() for unknown in each.maps)

    def unpacking(self, function: Callable[..., Array]) -> Callable[..., Array]:
        """The function of the plain inputs."""

        def unpacked(**given: Array) -> Array:
            own, used = [given.pop(name) for name in self.inputs], 0

            def vector_of(expression: Expression) -> Array:
                nonlocal used
                part, used = slice(used, used + expression.size), used + expression.size
                return own[0][part] if self.is_vector else jnp.stack(own[part])

            trees = {key: each.filled(vector_of, jnp.asarray) for key, each in self.wholes.items()}
            return function(**given, **trees)

        return unpacked


def summed_over_rows(function: Callable[..., Array], vector: str, n: int) -> Callable[..., Array]:
    """A function of one row and of the input `vector`, as one of whole inputs."""

    def total(**given: Array) -> Array:
        entire = {vector: given.pop(vector)}
        rows = {key: jnp.broadcast_to(each, (n, *each.shape[1:])) for key, each in given.items()}
        values = jax.vmap(lambda row: function(**row, **entire), axis_size=n)(rows)
        return values.sum(axis=0)

    return total
