"""The JAX functions that stand for NumPy's, where those of the same name would not serve."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

_UNROLLED_UP_TO = 8  # terms of a sum, which then fuse with their neighbours
_IN_BOUNDS = "promise_in_bounds"  # indices are checked on the host, when they are made

# An index that can be a key: a slice as a tuple, and ARRAY in place of each array.
Pattern = tuple[Any, ...]
ARRAY = "array"


def _index(pattern: Pattern, arrays: Any) -> tuple[Any, ...]:
    left = iter(arrays)
    return tuple(
        next(left) if e is ARRAY else slice(*e) if type(e) is tuple else e for e in pattern
    )


def get(array: Array, pattern: Pattern, *arrays: Array) -> Array:
    index = _index(pattern, arrays)
    return array.at[index].get(mode=_IN_BOUNDS) if arrays else array[index]


def put(array: Array, values: Any, pattern: Pattern, *arrays: Array) -> Array:
    place = array.at[_index(pattern, arrays)]
    return place.set(jnp.asarray(values, array.dtype), mode=_IN_BOUNDS)


def reshaped_back(array: Array, values: Array, _: Any) -> Array:
    return values.reshape(array.shape)


def transposed_back(array: Array, values: Array, axes: tuple[int, ...]) -> Array:
    return values.transpose([axes.index(k) for k in range(len(axes))])


def filled_like(array: Array, values: Any) -> Array:
    return jnp.broadcast_to(jnp.asarray(values, array.dtype), array.shape)


def power(array: Array, exponent: str) -> Array:
    number = float(exponent)
    return array ** (int(number) if number.is_integer() else number)


def matmul(left: Array, right: Array) -> Array:
    """XLA's own product is slow on a long stack of small matrices."""
    if left.ndim == right.ndim == 2 and len(left) == 1 and left.shape[1] > _UNROLLED_UP_TO:
        return (right.T @ left[0])[None]  # which reads a transposed design in place
    if min(left.ndim, right.ndim) < 2 or not 0 < left.shape[-1] <= _UNROLLED_UP_TO:
        return left @ right
    products = [left[..., k, None] * right[..., None, k, :] for k in range(left.shape[-1])]
    return sum(products[1:], products[0])


def einsum(subscripts: str, *arrays: Array) -> Array:
    """As one product and one sum, where that is hardly larger than its factors."""
    inputs, result = subscripts.split("->")
    names, sizes = inputs.split(","), dict[str, int]()
    for own, array in zip(names, arrays, strict=True):
        sizes |= {a: n for a, n in zip(own, array.shape, strict=False) if sizes.get(a, 1) == 1}
    if "." in inputs or math.prod(sizes.values()) > _UNROLLED_UP_TO * max(e.size for e in arrays):
        return jnp.einsum(subscripts, *arrays)
    product: Any = 1.0
    for own, array in zip(names, arrays, strict=True):
        ordered = array.transpose([own.index(a) for a in sizes if a in own])
        product *= jnp.expand_dims(ordered, [k for k, a in enumerate(sizes) if a not in own])
    summed = product.sum([k for k, a in enumerate(sizes) if a not in result])
    return summed.transpose([[a for a in sizes if a in result].index(a) for a in result])
