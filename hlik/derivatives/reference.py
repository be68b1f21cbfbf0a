"""The adjusted profile of any JAX function, dense and in pure JAX."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from hlik.families.special import LOG_2PI

_MAX_STEPS = 200


def require_float64() -> None:
    if jnp.zeros(()).dtype != jnp.float64:
        raise TypeError(
            "hlik computes in float64. Call this inside `with jax.enable_x64(True):`, entered "
            "outside any jit, or set jax.config.update('jax_enable_x64', True)."
        )


def _ascent_step(gradient: Array, information: Array) -> tuple[Array, Array]:
    """Newton's step with every curvature made positive, and whether they already were."""
    diagonal = jnp.abs(jnp.diag(information))
    scale = jnp.where(diagonal > 0, diagonal, 1.0) ** -0.5
    values, vectors = jnp.linalg.eigh(information * jnp.outer(scale, scale))
    whitened = vectors.T @ (scale * gradient) / jnp.maximum(jnp.abs(values), 1e-14)
    return scale * (vectors @ whitened), values[0] > 0


def _maximise(objective: Callable[[Array], Array], start: Array) -> Array:
    """Safeguarded Newton to round-off. NaN unless it ends at a maximum."""

    def gradient_and_value(d: Array) -> tuple[Array, tuple[Array, Array]]:
        value, gradient = jax.value_and_grad(objective)(d)
        return gradient, (gradient, value)

    def iterate(state: tuple[Array, ...]) -> tuple[Array, ...]:
        d, decrement, _, _, count = state
        hessian, (gradient, value) = jax.jacfwd(gradient_and_value, has_aux=True)(d)
        step, concave = _ascent_step(gradient, -hessian)

        def too_long(length: Array) -> Array:
            trial = objective(d + length * step)
            raised = (trial >= value) | (gradient @ step < 1e-6)
            return ~(raised & jnp.isfinite(trial)) & (length > 1e-30)

        length = jax.lax.while_loop(too_long, lambda length: length / 3, jnp.ones(()))
        return d + length * step, gradient @ step, decrement, concave, count + 1

    def unsettled(state: tuple[Array, ...]) -> Array:
        _, decrement, previous, _, count = state
        stalled = (decrement < 1e-10) & (decrement > previous / 2)
        return (decrement > 1e-16) & ~stalled & (count < _MAX_STEPS)

    far = jnp.full((), jnp.inf)
    state: tuple[Array, ...] = (
        start,
        far,
        far,
        jnp.zeros((), dtype=bool),
        jnp.zeros((), dtype=int),
    )
    mode, decrement, _, concave, _ = jax.lax.while_loop(unsettled, iterate, state)
    return jnp.where(concave & (decrement < 1e-10), mode, jnp.nan)


def _second_order(objective: Callable[[Array], Array], mode: Array, information: Array) -> Array:
    """l_iijj / 8 + l_iik l_jjk / 8 + l_ijk l_ijk / 12, in coordinates where D is the identity."""
    covariance = jnp.linalg.inv(information)
    root = jnp.linalg.cholesky(covariance)

    def hessian(z: Array) -> Array:
        return jax.hessian(lambda z: objective(mode + root @ z))(z)

    origin = jnp.zeros_like(mode)
    third = jax.jacfwd(hessian)(origin)
    fourth = jnp.trace(jax.hessian(lambda z: jnp.trace(hessian(z)))(origin))
    return fourth / 8 + jnp.sum(jnp.einsum("iik->k", third) ** 2) / 8 + jnp.sum(third**2) / 12


class AdjustedProfile:
    """p(*args) = h - log det(D / 2 pi) / 2 at the delta that maximises h(delta, *args)."""

    def __init__(self, h: Callable[..., Array], start: Any, order: int) -> None:
        self._h = h
        self._start = start
        self._order = order

    def _solve(self, args: tuple[Any, ...]) -> tuple[Callable[[Array], Array], Array, Any]:
        require_float64()
        start, unravel = ravel_pytree(jax.tree.map(lambda x: jnp.asarray(x, float), self._start))

        @jax.jit  # so that nested profiles trace it, and each of its derivatives, once
        def objective(flat: Array) -> Array:
            value = self._h(unravel(flat), *args)
            if jnp.shape(value) != ():
                raise TypeError(f"h must return one number, not shape {jnp.shape(value)}. Sum it.")
            return value

        if not start.size:
            return objective, start, unravel
        # custom_root differentiates the mode by the implicit function theorem, to any order.
        mode = jax.lax.custom_root(
            jax.grad(objective),
            jax.lax.stop_gradient(start),
            lambda _, start: _maximise(objective, start),
            lambda linear, right: jnp.linalg.solve(jax.jacfwd(linear)(right), right),
        )
        return objective, mode, unravel

    def mode(self, *args: Any) -> Any:
        """The delta that maximises h, shaped like `start`; NaN if no maximum was found."""
        _, mode, unravel = self._solve(args)
        return unravel(mode)

    def __call__(self, *args: Any) -> Array:
        objective, mode, _ = self._solve(args)
        if not mode.size:
            return objective(mode)
        information = -jax.hessian(objective)(mode)
        log_root = jnp.sum(jnp.log(jnp.diag(jnp.linalg.cholesky(information))))
        value = objective(mode) - log_root + mode.size * LOG_2PI / 2
        return value if self._order == 1 else value + _second_order(objective, mode, information)


def adjusted_profile(h: Callable[..., Array], start: Any, order: int = 1) -> AdjustedProfile:
    """Eliminate `delta` from a JAX function `h(delta, *args)` by Laplace's method.

    `delta` is a pytree shaped like `start`, where the search for its mode begins. `order=2` adds
    the second-order term. The result is a function of `*args`, with `.mode(*args)`. It nests,
    works under `jit` and `vmap`, is differentiable to any order, and is NaN where no maximum is
    found. Call it in float64. Being dense, it suits up to a few hundred effects.
    """
    if not callable(h):
        raise TypeError(f"h must be a function h(delta, *args), not {h!r}.")
    if order not in (1, 2):
        raise ValueError(f"order must be 1 or 2, not {order!r}.")
    return AdjustedProfile(h, start, order)
