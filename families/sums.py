"""Nodes for the sum of a smooth function over the counts, however far it reaches.

Where the function is broad, its sum equals its integral to round-off, and so does the trapezoidal
rule with a longer step. A fixed number of nodes therefore serves every mean and dispersion.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_LOG_TOLERANCE = 23.0  # the first stretched node is 1e-10 from its count


def count_nodes(size: int, reach: Array, is_stretched: Array | bool) -> tuple[Array, Array]:
    """Offsets from 0 to `reach` along a last axis, and the logs of their weights.

    They are the counts themselves if those reach far enough. Otherwise they are evenly spaced,
    which needs a function that vanishes at both ends, or else stretched: the counts at first, and
    then ever further apart. They carry no derivative.
    """
    u = np.arange(float(size))
    beyond = jnp.maximum(jax.lax.stop_gradient(reach) - u[-1], 0)[..., None]
    scale = u[-1] / (_LOG_TOLERANCE + jnp.log1p(beyond))
    rise, is_stretched = jnp.exp((u - u[-1]) / scale), jnp.asarray(is_stretched)[..., None]
    share = jnp.where(is_stretched, rise, u / u[-1])
    return u + beyond * share, jnp.log1p(beyond * jnp.where(is_stretched, rise / scale, 1 / u[-1]))


def log_sum(logs: Array) -> Array:
    """Along the last axis."""
    top = jax.lax.stop_gradient(logs).max(axis=-1)
    return top + jnp.log(jnp.exp(logs - top[..., None]).sum(axis=-1))
