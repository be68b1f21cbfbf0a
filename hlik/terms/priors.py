"""The terms for `priors=`."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hlik.terms.term import PriorTerm
from hlik.terms.unknown import Unknown


def _shown(unknown: Unknown) -> Callable[[Array], Array]:
    """From the engine's scale to the link's. A lone constant is kept as its log."""
    if (link := unknown.shown_through) is None:
        return lambda values: values
    with np.errstate(all="ignore"):
        exponent, twice = np.log(link.to_eta(np.exp([1.0, 2.0])))
    if not np.isclose(2 * exponent, twice):
        raise ValueError(f"A prior on {unknown.name!r} needs the log link or a power link.")
    return lambda values: jnp.exp(exponent * values)


def _is_elementwise(function: Callable[..., Array], size: int) -> bool:
    """Whether its total for a vector is the sum of its values for the elements."""
    points = np.random.default_rng(0).uniform(0.1, 0.9, size)
    with jax.enable_x64(True):
        try:
            apart = jax.vmap(function)(points)
        except Exception:  # whatever a function of a vector makes of a number
            return False
        try:
            together = jnp.sum(function(jnp.asarray(points)))
        except Exception:  # and the reverse
            return True
        return apart.shape == (size,) and bool(jnp.isclose(apart.sum(), together, 1e-12, 0))


def prior_term(
    unknown: Unknown, position: int | None, function: Callable[[Array], Array]
) -> PriorTerm:
    """For one of a component's coefficients, or with no position for all of them."""
    name = unknown.name + ("" if position is None else f" [{unknown.labels[position]}]")
    if not callable(function):
        raise TypeError(
            f"The prior on {name} must be a JAX log-density, such as "
            f"lambda b: jax.scipy.stats.norm.logpdf(b, 0, 2.5), not {function!r}."
        )
    shown, own = _shown(unknown), unknown if position is None else unknown[position]

    def log_density(coefficient: Array) -> Array:
        return jnp.sum(function(shown(coefficient)))

    has_rows = own.size == 1 or _is_elementwise(function, own.size)
    term = (PriorTerm if has_rows else PriorTerm.whole)(log_density, coefficient=own)
    labels = unknown.labels if position is None else unknown.labels[[position]]
    return term.described(f"for the prior on {name}", labels)
