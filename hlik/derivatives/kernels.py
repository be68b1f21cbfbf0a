"""Compiled derivatives of a term's function, mapped over chunks of rows.

Data are arguments and chunks have fixed sizes, so a new formula or data set compiles nothing.
"""

import copy
from collections.abc import Callable, Collection, Sequence
from functools import cached_property, lru_cache, partial
from itertools import combinations_with_replacement, pairwise
from threading import Lock
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import jaxpr_as_fun

from hlik.backends.array import call
from hlik.backends.compiling import compiled
from hlik.backends.primitives import primitive
from hlik.derivatives.chunks import Kernel, Rows
from hlik.derivatives.differenced import differenced
from hlik.derivatives.hoisting import hoist
from hlik.derivatives.tracing import Traced
from hlik.families.links import Link

_SMALL_CHUNK, _LARGE_CHUNK, _HUGE_CHUNK = 1024, 16384, 65536
_LARGE_FROM, _HUGE_FROM = 8192, 500_000  # rows
# A costly term, or one with more inputs, is differentiated as a vector, or its kernels take minutes
# to compile.
_WIDE_FROM, _WIDE_CHUNK = 6, 128

_MAKING = Lock()

Scalars = tuple[Array, ...]
RowFunction = Callable[[Scalars, Scalars], Any]  # of what varies, and of the data


def input_pairs(n_inputs: int) -> list[tuple[int, int]]:
    """The order in which second derivatives are stored."""
    return [(a, b) for a, b in combinations_with_replacement(range(n_inputs), 2)]


def _along(function: Callable[[Scalars], Any], z: Scalars, a: int) -> tuple[Any, Any]:
    """The function and its derivative in input a. The other inputs carry no tangent at all."""
    return jax.jvp(lambda t: function((*z[:a], t, *z[a + 1 :])), (z[a],), (jnp.ones_like(z[a]),))


def _compiled(
    row_function: Any,
    n_varying: int,
    n_data: int,
    chunk_size: int,
    stacked: bool,
    key: Any,
    is_hot: bool = False,
) -> Kernel:
    def kernel(varying: Array, data: Array) -> Any:
        if stacked:
            return jax.vmap(row_function, (1, 0), 1)(varying, tuple(data))
        # Stacked outputs would be fused into one loop that recomputes what they share.
        outputs = jax.vmap(row_function, axis_size=chunk_size)(tuple(varying), tuple(data))
        is_small = chunk_size == _SMALL_CHUNK  # and then fetching each output costs more
        return jnp.stack(jax.lax.optimization_barrier(outputs)) if is_small else outputs

    shapes = [jax.ShapeDtypeStruct((n, chunk_size), np.float64) for n in (n_varying, n_data)]
    return Kernel(compiled(kernel, shapes, key, is_hot), row_function, stacked)


class RowKernels:
    """The derivatives of one function of k inputs, at one chunk size."""

    def __init__(
        self, function: RowFunction, k: int, n_data: int, chunk_size: int, digest: str | None
    ) -> None:
        self._is_wide = chunk_size == _WIDE_CHUNK
        self._k, self._n_data, self._chunk_size, self._digest = k, n_data, chunk_size, digest
        self._log_density, self._prologue = function, None
        if chunk_size >= _LARGE_CHUNK:  # in a small model, one more compilation would cost more
            with jax.enable_x64(True):
                parts = hoist(function, k, n_data)
            if parts.n_outputs:
                self._log_density = parts.remainder
                self._prologue = self._compiled("prologue", lambda _, d: parts.prologue(d), 0)
                self._n_data += parts.n_outputs
        self._derivatives: dict[int | None, RowFunction] = {}
        self._contractions: dict[tuple[int, ...], tuple[list[tuple[int, int]], Kernel]] = {}
        self._higher: dict[tuple[int, ...], tuple[Kernel, Kernel]] = {}
        self._curvatures: dict[Any, Kernel] = {}
        self._lacks_some = False  # third derivatives, which the fit may not need

    def _compiled(self, name: Any, function: Any, n_varying: int, stacked: bool = False) -> Kernel:
        """A `stacked` function takes and gives one vector, in place of scalars."""
        key = self._digest and (self._digest, name)
        is_hot = name == "expand" and self._chunk_size != _SMALL_CHUNK
        return _compiled(function, n_varying, self._n_data, self._chunk_size, stacked, key, is_hot)

    def rows(self, data: np.ndarray, members: int = 1) -> Rows:
        """Data, columns by rows, as these kernels read it."""
        return Rows(data, self._chunk_size, members, self._prologue)

    def _expand_row(self, z: Scalars, data: Scalars) -> Scalars:
        value, gradient = self._first_order(z, data)
        information = [w for a in range(self._k) for w in self._information_row(z, data, a)[a:]]
        return (value, *gradient, *information)

    def _traced_once(self, key: int | None, function: RowFunction) -> RowFunction:
        """As a flat list of operations, which JAX differentiates again faster than a `jit`."""
        if key not in self._derivatives:
            scalar = jax.ShapeDtypeStruct((), np.float64)
            types = (scalar,) * self._k, (scalar,) * self._n_data
            closed, shape = jax.make_jaxpr(function, return_shape=True)(*types)
            layout, flat = jax.tree.structure(shape), jaxpr_as_fun(closed)
            self._derivatives[key] = lambda z, data: jax.tree.unflatten(layout, flat(*z, *data))
        return self._derivatives[key]

    def _first_order(self, z: Scalars, data: Scalars) -> Any:
        return self._traced_once(None, jax.value_and_grad(self._log_density))(z, data)

    def _information_row(self, z: Scalars, data: Scalars, a: int) -> list[Array]:
        def row(z: Scalars, data: Scalars) -> list[Array]:
            return [-each for each in _along(lambda z: self._first_order(z, data)[1], z, a)[1]]

        return self._traced_once(a, row)(z, data)

    def _expand_vector(self, z: Array, data: Scalars) -> Array:
        def gradient(z: Array) -> tuple[Array, Array]:
            value, slopes = jax.value_and_grad(lambda z: self._log_density(jnp.unstack(z), data))(z)
            return slopes, jnp.append(value, slopes)

        hessian, lower_orders = jax.jacfwd(gradient, has_aux=True)(z)
        return jnp.concatenate([lower_orders, -hessian[np.triu_indices(self._k)]])

    @cached_property
    def expand(self) -> Kernel:
        """From z: the value, the gradient and the information (by `input_pairs`)."""
        if self._is_wide:
            return self._compiled("expand", self._expand_vector, self._k, stacked=True)
        return self._compiled("expand", self._expand_row, self._k)

    def contract(self, active: Collection[int]) -> tuple[list[tuple[int, int]], Kernel]:
        """From z and the leverages of some pairs: the gradient of sum(leverages * information).

        The pairs cover the `active` inputs. A small model's cover all, so that it compiles once.
        """
        if self._chunk_size == _SMALL_CHUNK and not self._lacks_some:
            try:
                return self._contract(range(self._k))
            except (NotImplementedError, TypeError, ValueError):
                self._lacks_some = True
        return self._contract(active)

    def _contract(self, active: Collection[int]) -> tuple[list[tuple[int, int]], Kernel]:
        for inputs, found in list(self._contractions.items()):
            if set(active) <= set(inputs):
                return found
        k, inputs = self._k, tuple(sorted(active))
        pairs = [(inputs[a], inputs[b]) for a, b in input_pairs(len(inputs))]

        def row(varying: Scalars, data: Scalars) -> Scalars:
            def trace(z: Scalars) -> Array:
                return self._trace(z, data, inputs, varying[k:])

            return jax.grad(trace)(varying[:k]) if k > 1 else _along(trace, varying[:1], 0)[1:]

        def vector(varying: Array, data: Scalars) -> Array:
            return jax.grad(self._trace_of_vector)(varying[:k], data, inputs, varying[k:])

        is_wide = self._is_wide
        function = vector if is_wide else row
        kernel = self._compiled(("contract", inputs), function, k + len(pairs), is_wide)
        return self._contractions.setdefault(inputs, (pairs, kernel))

    def _trace(self, z: Scalars, data: Scalars, active: Sequence[int], leverages: Any) -> Array:
        rows = [self._information_row(z, data, a) for a in active]
        pairs = zip(leverages, input_pairs(len(active)), strict=True)
        return sum((each * rows[i][active[j]] for each, (i, j) in pairs), jnp.zeros(()))

    def _of_active(self, z: Array, data: Scalars, active: Sequence[int]) -> Callable[..., Array]:
        def function(moving: Array) -> Array:
            moved = dict(zip(active, jnp.unstack(moving), strict=True))
            every = (moved.get(a, each) for a, each in enumerate(jnp.unstack(z)))
            return self._log_density(tuple(every), data)

        return function

    def _trace_of_vector(
        self, z: Array, data: Scalars, active: Sequence[int], leverages: Array
    ) -> Array:
        hessian = jax.hessian(self._of_active(z, data, active))(z[np.array(active)])
        return -hessian[np.triu_indices(len(active))] @ leverages

    @cached_property
    def _differenced(self) -> "RowKernels":
        """Those of the same function, where JAX has no derivative past its third."""
        other = copy.copy(self)
        other._log_density = differenced(self._log_density)
        other._derivatives, other._digest = {}, None
        return other

    def _of_higher_order(self, key: Any, make: Callable[["RowKernels"], Kernel]) -> Kernel:
        if key not in self._curvatures:
            try:
                self._curvatures[key] = make(self)
            except (NotImplementedError, TypeError, ValueError):
                self._curvatures[key] = make(self._differenced)
        return self._curvatures[key]

    def curvature(self, active: tuple[int, ...]) -> Kernel:
        """From z, the leverages of the `active` inputs' pairs and their adjoint moves: K / 2, the
        Hessian (by `input_pairs`) of sum(leverages * information) / 2 - adjoint' gradient."""
        return self._of_higher_order(active, lambda kernels: kernels._curvature(active))

    def _curvature(self, active: tuple[int, ...]) -> Kernel:
        k = self._k
        end = k + len(input_pairs(len(active)))

        def row(varying: Scalars, data: Scalars) -> Scalars:
            function = partial(self._adjusted, data, active, varying[k:end], varying[end:])
            slopes = jax.grad(function) if k > 1 else lambda z: _along(function, z, 0)[1:]
            column = jax.jit(lambda unit: jax.jvp(slopes, (varying[:k],), (unit,))[1])  # one trace
            return tuple(e for a, unit in enumerate(np.eye(k)) for e in column(tuple(unit))[a:])

        def vector(varying: Array, data: Scalars) -> Array:
            function = partial(self._adjusted_vector, data, active, varying[k:end], varying[end:])
            return jax.hessian(function)(varying[:k])[np.triu_indices(k)]

        is_wide = self._is_wide
        function = vector if is_wide else row
        return self._compiled(("curvature", active), function, end + len(active), is_wide)

    def _adjusted(
        self, data: Scalars, active: Sequence[int], leverages: Any, adjoint: Any, z: Scalars
    ) -> Array:
        gradient = self._first_order(z, data)[1]
        along = sum(e * gradient[a] for a, e in zip(active, adjoint, strict=True))
        return self._trace(z, data, active, leverages) / 2 - along

    def _adjusted_vector(
        self, data: Scalars, active: Sequence[int], leverages: Array, adjoint: Array, z: Array
    ) -> Array:
        along = jax.jvp(self._of_active(z, data, active), (z[np.array(active)],), (adjoint,))[1]
        return self._trace_of_vector(z, data, active, leverages) / 2 - along

    def curvature_slope(self, active: tuple[int, ...], moving: tuple[int, ...]) -> Kernel:
        """The gradient in z of first' (K / 2) second + the change of sum(weights * information)
        along `first`.

        After the columns of `curvature` come the weights, for each pair of the `active` inputs, and
        then those two moves of the `moving` inputs.
        """
        return self._of_higher_order((active, moving), lambda e: e._curvature_slope(active, moving))

    def _curvature_slope(self, active: tuple[int, ...], moving: tuple[int, ...]) -> Kernel:
        n_pairs, is_wide = len(input_pairs(len(active))), self._is_wide
        ends = np.cumsum([0, self._k, n_pairs, len(active), n_pairs, len(moving), len(moving)])
        adjusted: Any = self._adjusted_vector if is_wide else self._adjusted

        def placed(own: Any, z: Any) -> Any:
            moved = dict(zip(moving, own, strict=True))
            every = tuple(moved.get(a, each) for a, each in enumerate(z))
            return jnp.stack(every) if is_wide else every

        def row(varying: Any, data: Scalars) -> Any:
            z, leverages, adjoint, weights, first, second = (
                varying[i:j] for i, j in pairwise(ends)
            )

            def total(z: Any) -> Array:
                def function(own: Any, leverages: Any) -> Array:
                    return adjusted(data, active, leverages, adjoint, placed(own, z))

                # It is linear in the leverages, so the weights can be a move of those.
                moves = second, jax.tree.map(lambda each: 2 * each, weights)
                own = z[np.array(moving)] if is_wide else tuple(z[a] for a in moving)
                return jax.jvp(
                    lambda e: jax.jvp(function, (e, leverages), moves)[1], (own,), (first,)
                )[1]

            return jax.grad(total)(z)

        return self._compiled(("curvature slope", active, moving), row, int(ends[-1]), is_wide)

    def higher(self, active: tuple[int, ...]) -> tuple[Kernel, Kernel]:
        """From z and a direction in the `active` inputs: the third and fourth derivatives along
        it; and from those and two multipliers, the gradient in z of the weighted sum."""
        if active in self._higher:
            return self._higher[active]
        k, n_varying = self._k, self._k + len(active)

        @jax.jit
        def along(z: Scalars, direction: Scalars, data: Scalars) -> Scalars:
            def function(moving: Scalars) -> Array:
                moved = dict(zip(active, moving, strict=True))
                return self._log_density(tuple(moved.get(a, z[a]) for a in range(k)), data)

            def derivative(function: Callable[[Scalars], Array]) -> Callable[[Scalars], Array]:
                return lambda moving: jax.jvp(function, (moving,), (direction,))[1]

            third = derivative(derivative(derivative(function)))
            return jax.jvp(third, (tuple(z[a] for a in active),), (direction,))

        def gradient(varying: Scalars, data: Scalars) -> Scalars:
            pull = jax.vjp(lambda z: along(z, varying[k:n_varying], data), varying[:k])[1]
            return pull(varying[n_varying:])[0]

        self._higher[active] = (
            self._compiled(("higher", active), lambda z, d: along(z[:k], z[k:], d), n_varying),
            self._compiled(("higher gradient", active), gradient, n_varying + 2),
        )
        return self._higher[active]


@primitive
def log_slope(link: Link, eta: np.ndarray) -> np.ndarray:
    """d log(value) / d eta."""
    return link.log_slope(eta)


def _log_slope(link: Link, eta: Array) -> Array:
    return jax.jvp(link.log_value, (eta,), (jnp.ones_like(eta),))[1]


log_slope.on_device(lambda device, link, eta: call(device, _log_slope, link, eta))


def _of_columns(traced: Traced) -> RowFunction:
    """The user's function, with its data rebuilt from columns of floats."""

    def log_density(z: Scalars, columns: Scalars) -> Array:
        arguments, used = list(z), 0
        for kind in list(traced.types.values())[len(z) :]:
            part = columns[used : used + kind.size]
            arguments.append(jnp.stack(part).reshape(kind.shape) if kind.shape else part[0])
            used += kind.size
        return traced.function(*arguments)

    return log_density


@lru_cache(maxsize=128)
def _by_chunk_size(traced: Traced) -> dict[int, RowKernels]:
    return {}


def row_kernels(traced: Traced, model_rows: int) -> RowKernels:
    """The kernels for a model of this many rows; near the threshold, any already made."""
    with _MAKING:
        return _made(traced, _by_chunk_size(traced), model_rows)


def _made(traced: Traced, made: dict[int, RowKernels], model_rows: int) -> RowKernels:
    size = _LARGE_CHUNK if model_rows > _LARGE_FROM else _SMALL_CHUNK
    if made and _LARGE_FROM / 3 < model_rows < _LARGE_FROM * 3:
        size = size if size in made else next(iter(made))
    if model_rows > _HUGE_FROM and traced.n_inputs <= 2:  # more outputs would leave the cache
        size = _HUGE_CHUNK
    if traced.n_inputs >= _WIDE_FROM or (traced.n_inputs > 1 and traced.is_costly):
        size = _WIDE_CHUNK
    if size not in made:
        n_data = sum(kind.size for kind in list(traced.types.values())[traced.n_inputs :])
        made[size] = RowKernels(_of_columns(traced), traced.n_inputs, n_data, size, traced.digest)
    return made[size]
