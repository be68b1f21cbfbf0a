"""The log-probability of an interval under any density, with derivatives of every order.

A family without tails of its own has them summed or integrated, away from the nearest mode.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hlik.families.composite import from_line
from hlik.families.density import Family, Outcomes
from hlik.families.special import Unary, expm1
from hlik.families.sums import count_nodes, log_sum
from hlik.families.tails import Tails, both, log_integral

_NODES, _DOUBLINGS = 160, 2.0 ** np.arange(6, 38)
_NEGLIGIBLE = 40.0  # a fall in the log-density


def _usable(log_density: Unary, points: Array, harmless: Array) -> Array:
    """-inf where it is not finite, without spoiling the derivatives elsewhere."""
    is_finite = jax.lax.stop_gradient(jax.vmap(log_density)(points)) > -1e200
    logs = jax.vmap(log_density)(jnp.where(is_finite, points, harmless))
    return jnp.where(is_finite, logs, -1e200)


def _summed(log_density: Unary, outcomes: Outcomes, y: Array) -> Tails:
    def at(counts: Array) -> Array:
        return jnp.where(counts < outcomes.low, -jnp.inf, log_density(counts))

    def held(counts: Array) -> Array:
        return jax.lax.stop_gradient(jax.vmap(at)(counts))

    first, here, following = held(jnp.stack([outcomes.low + 0 * y, y, y + 1]))
    # Stretched nodes would miss the first count, so it must be near or negligible.
    is_clear = (y - outcomes.low < _NODES) | (first < here - _NEGLIGIBLE / 2)
    is_upper = (following > -jnp.inf) & ~((following > here) & is_clear)
    side, start = jnp.where(is_upper, 1.0, -1.0), y + is_upper
    is_near = held(start + side * _DOUBLINGS) > jnp.where(is_upper, following, here) - _NEGLIGIBLE
    reach = _DOUBLINGS[0] * 2.0 ** is_near.sum()
    reach = jnp.where(is_upper, reach, jnp.minimum(reach, y - outcomes.low))
    offsets, log_weights = count_nodes(_NODES, reach, True)
    return both(log_sum(_usable(at, start + side * offsets, y) + log_weights), is_upper)


def _integrated(log_density: Unary, outcomes: Outcomes, y: Array) -> Tails:
    def on_line(z: Array) -> Array:
        value, log_slope = from_line(z, outcomes)
        return log_density(value) + log_slope

    ends = (outcomes.low, 1), (outcomes.high, -1)
    logs = [sign * jnp.log(sign * (y - end)) for end, sign in ends if np.isfinite(end)]
    z = sum(logs[1:], logs[0]) if logs else y
    slope, curvature = jax.lax.stop_gradient(jax.value_and_grad(jax.jacfwd(on_line))(z))
    side, here = jnp.where(slope < 0, 1.0, -1.0), on_line(z)
    rate = jnp.abs(slope) + jnp.sqrt(jnp.abs(curvature))
    return both(
        here + log_integral(lambda t: here - _usable(on_line, z + side * t, z), rate), side > 0
    )


def log_between(at_ends: Tails, is_open: Array) -> Array:
    """log P(lower < Y <= upper), from the tails at those two ends, along a last axis.

    An open end lies beyond every outcome, and has its tails from any harmless value instead.
    """
    (below, up_to), (above, beyond) = (jnp.unstack(each, axis=-1) for each in at_ends)
    no_lower, no_upper = jnp.unstack(is_open, axis=-1)
    by_upper_tail = ~no_lower & (no_upper | (above < up_to))
    is_bounded = ~(no_lower | no_upper)
    gap = jnp.where(is_bounded, jnp.where(by_upper_tail, beyond - above, below - up_to), -1.0)
    share = jnp.where(is_bounded, jnp.log(-expm1(gap)), 0.0)
    return jnp.where(no_lower & no_upper, 0.0, jnp.where(by_upper_tail, above, up_to) + share)


def log_probability(family: Family, outcomes: Outcomes) -> Callable[..., Array]:
    """log P(lower < Y <= upper), as a function of those and of the density's later arguments."""

    def of_row(lower: Array, upper: Array, *given: Array) -> Array:
        ends = jnp.stack([lower, upper])
        no_lower = lower < outcomes.low if outcomes.is_discrete else lower <= outcomes.low
        is_open = jnp.stack([no_lower, upper >= outcomes.high])
        ends = jnp.where(is_open, jnp.where(is_open.all(), outcomes.inside, ends[::-1]), ends)
        if family.log_tails:
            return log_between(family.log_tails(*jnp.broadcast_arrays(ends, *given)), is_open)
        tails = _summed if outcomes.is_discrete else _integrated
        own = partial(tails, lambda y: family.function(y, *given), outcomes)
        return log_between(jax.vmap(own)(ends), is_open)

    return jnp.vectorize(of_row) if family.is_plain else of_row
