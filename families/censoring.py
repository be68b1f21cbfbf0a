"""A response that is known only to lie in an interval."""

import inspect
from dataclasses import replace
from functools import lru_cache

import jax.numpy as jnp
import numpy as np
from jax import Array

from hlik.families.composite import built_on, described, outcomes_of
from hlik.families.density import Defined, Family, Outcomes
from hlik.families.intervals import log_probability


def stand_ins(lower: np.ndarray, upper: np.ndarray, outcomes: Outcomes) -> np.ndarray:
    """A rough value inside each interval, to start from."""
    ends = np.clip([lower, upper], outcomes.low, outcomes.high)
    is_finite = np.isfinite(ends)
    rough = np.where(is_finite, ends, 0).sum(axis=0) / np.maximum(is_finite.sum(axis=0), 1)
    is_known = is_finite.any(axis=0) & (outcomes.is_discrete | (rough > outcomes.low))
    rough = np.where(is_known, rough, np.median(rough[is_known]) if is_known.any() else np.nan)
    return np.round(rough) if outcomes.is_discrete else rough


@lru_cache(maxsize=256)
def censored(family: Family) -> Family:
    """The family for a response `cbind(lower, upper)`, which lies between those or on them.

    The two are equal in a row that was observed exactly, and an end that is unknown is infinite.
    """
    outcomes = outcomes_of(family, "censored")
    if outcomes.has_atom or len(family.variates) > 1:
        raise ValueError(
            "censored() needs a family of counts, or a continuous one without a probability at 0, "
            f"which {family.name!r} is not."
        )
    between, inside = log_probability(family, outcomes), family.defined.support

    def log_density(lower: Array, upper: Array, *given: Array) -> Array:
        is_exact = lower == upper
        y = jnp.where(is_exact, lower, jnp.where(upper < outcomes.high, upper, lower))
        y = jnp.where(is_exact | (y > outcomes.low), y, outcomes.inside)
        first = jnp.where(is_exact, -jnp.inf, lower - outcomes.is_discrete)
        interval = between(first, upper, *given)
        return jnp.where(is_exact, family.function(y, *given), interval)

    def support(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        is_exact, gap = lower == upper, 0.5 * outcomes.is_discrete
        valid = (lower <= upper) & (upper + gap > outcomes.low) & (lower - gap < outcomes.high)
        if outcomes.is_discrete:
            valid &= (lower == np.round(lower)) & (upper == np.round(upper))
        return valid & (~is_exact | (np.isfinite(lower) & (inside(lower) if inside else True)))

    text = "cbind(lower, upper) with lower <= upper"
    text += f", for a value that is {inspect.getdoc(inside)}" if inside else ""
    defined = Defined(support=described(support, text), columns=lambda y: (y, y))
    name = f"censored({family.name})"
    built = built_on(family, name, log_density, ("lower", "upper"), {}, defined, outcomes)
    return replace(built, latent=replace(family, outcomes=outcomes))
