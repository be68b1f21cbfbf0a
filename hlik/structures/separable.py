"""The joint density of k uses of one structure, with the covariance Sigma (x) C.

Given the earlier members, member j has the structure's own density f, about its regression on
their residuals r and with a smaller variance. With z the atanh of the partial correlations,

    r_j = v_j - sum_(i < j) b_ji r_i,      log f(v_1, ..., v_k) = sum_j log f(r_j; lam_j|earlier).

So every constant and rank is the structure's own. The residuals are formed before they are
squared, which keeps the density accurate as a correlation tends to 1.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from hlik.families.special import log_cosh, softplus
from hlik.structures.correlated import correlation_root
from hlik.terms.description import Values
from hlik.terms.term import EffectTerm, Separable, Term
from hlik.terms.unknown import Unknown

_FARTHEST = 8.5  # in z, where 1 - cor is 8e-8


def _levelled(z: Array) -> Array:
    """z itself to 1e-12 while |z| < 2, and level past `_FARTHEST`.

    The round-off in log det D grows as cosh(z)^2, and further out it would pass for a slope.
    """
    return z - (softplus(4 * (z - _FARTHEST)) - softplus(-4 * (z + _FARTHEST))) / 4


def _density(f: Callable[..., Array], k: int, linear: list[str]) -> Callable[..., Array]:
    """linear: the inputs of f that are linear in the effects."""

    def separable(**inputs: Any) -> Array:
        partials = iter([inputs.pop(f"partial_{n}") for n in range(k * (k - 1) // 2)])
        members: list[tuple[dict[str, Array], Array]] = []
        for j in range(k):
            r, log_lam = {e: inputs.pop(f"{e}_{j}") for e in linear}, inputs.pop(f"log_lam_{j}")
            for earlier, its_log_lam in members:
                z = _levelled(next(partials))
                b = jnp.tanh(z) * jnp.exp((log_lam - its_log_lam) / 2)
                r, log_lam = {e: r[e] - b * earlier[e] for e in linear}, log_lam - 2 * log_cosh(z)
            members.append((r, log_lam))
        return jnp.stack([f(**r, log_lam=log_lam, **inputs) for r, log_lam in members]).sum()

    return separable


def separable_terms(
    members: tuple[Term, ...], effects: list[Unknown], correlations: Unknown
) -> list[Term]:
    """From the same term of each member. One without effects, such as log det C, stays as it is."""
    first, k = members[0], len(members)
    linear = [key for key, each in first.expressions.items() if effects[0] in each.maps]
    if not linear:
        return list(members)
    own = [*linear, "log_lam"]
    inputs = {f"{key}_{j}": e.expressions[key] for key in own for j, e in enumerate(members)}
    inputs |= {f"partial_{n}": correlations[n] for n in range(correlations.size)}
    inputs |= {key: each for key, each in first.expressions.items() if key not in own}

    def root(values: Values) -> np.ndarray:
        log_lam = np.array([inputs[f"log_lam_{j}"].evaluate(values) for j in range(k)])
        z = np.clip(values[correlations.name], -_FARTHEST, _FARTHEST)
        return np.exp(log_lam / 2) * correlation_root(z, k)

    make = EffectTerm.whole if first.is_whole else EffectTerm
    term = make(_density(first.function, k, linear), **inputs, **first.data)
    term.separable = Separable(tuple(effects), correlations, root)
    return [term.described(" with ".join(each.name for each in members), first.row_labels)]
