"""The joint density of k uses of one structure, with the covariance Sigma (x) C.

A dense C enters as that product. Otherwise member j has, given the earlier ones, the structure's
own density f, about its regression on their residuals r and with a smaller variance:

    r_j = v_j - sum_(i < j) b_ji r_i,      log f(v_1, ..., v_k) = sum_j log f(r_j; lam_j|earlier).

So every constant and rank is the structure's own. The residuals are formed before they are
squared, which keeps the density accurate as a correlation tends to 1.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from hlik.families.special import log_cosh
from hlik.structures.correlated import FARTHEST, correlation_root, levelled
from hlik.structures.dense import dense_normal, require_room
from hlik.terms.description import Values
from hlik.terms.expression import stacked
from hlik.terms.term import EffectTerm, Separable, Term
from hlik.terms.unknown import Unknown


def _density(f: Callable[..., Array], k: int, linear: list[str]) -> Callable[..., Array]:
    """linear: the inputs of f that are linear in the effects."""

    def separable(**inputs: Any) -> Array:
        partials = iter([inputs.pop(f"partial_{n}") for n in range(k * (k - 1) // 2)])
        members: list[tuple[dict[str, Array], Array]] = []
        for j in range(k):
            r, log_lam = {e: inputs.pop(f"{e}_{j}") for e in linear}, inputs.pop(f"log_lam_{j}")
            for earlier, its_log_lam in members:
                z = levelled(next(partials))
                b = jnp.tanh(z) * jnp.exp((log_lam - its_log_lam) / 2)
                r, log_lam = {e: r[e] - b * earlier[e] for e in linear}, log_lam - 2 * log_cosh(z)
            members.append((r, log_lam))
        return sum((f(**r, log_lam=log_lam, **inputs) for r, log_lam in members), jnp.zeros(()))

    return separable


def _by_rows(members: tuple[Term, ...], linear: list[str], partials: Unknown) -> Term:
    first, own = members[0], [*linear, "log_lam"]
    inputs = {f"{key}_{j}": e.expressions[key] for key in own for j, e in enumerate(members)}
    inputs |= {f"partial_{n}": partials[n] for n in range(partials.size)}
    inputs |= {key: each for key, each in first.expressions.items() if key not in own}
    return EffectTerm(_density(first.function, len(members), linear), **inputs, **first.data)


@lru_cache(maxsize=32)
def _kronecker(covariance: Callable[..., Array], k: int) -> Callable[..., Array]:
    def kronecker(shape: Array, *data: Array, **named: Array) -> Array:
        log_ratios, z, own = jnp.split(shape, [k, k * (k + 1) // 2])
        root = jnp.exp(log_ratios / 2)[:, None] * correlation_root(levelled(z), k, jnp)
        return jnp.kron(root @ root.T, covariance(own, *data, **named))

    return kronecker


def _as_one_matrix(members: tuple[Term, ...], partials: Unknown) -> Term:
    """The derivatives of a dense covariance have formulas, which are far faster than autodiff."""
    first = members[0]
    v, log_lam, shape = zip(*(each.expressions.values() for each in members), strict=True)
    joint = stacked([*(each - log_lam[0] for each in log_lam), partials, shape[0]])
    covariance = _kronecker(first.covariance, len(members))
    return dense_normal(covariance, stacked(list(v)), log_lam[0], joint, **first.data)


def separable_terms(
    members: tuple[Term, ...], effects: list[Unknown], partials: Unknown
) -> list[Term]:
    """From the same term of each member. One without effects, such as log det C, stays as it is."""
    first, name = members[0], " with ".join(each.name for each in members)
    linear = [key for key, each in first.expressions.items() if effects[0] in each.maps]
    if not linear:
        return list(members)

    def root(values: Values) -> np.ndarray:
        log_lam = np.array([each.expressions["log_lam"].evaluate(values) for each in members])
        z = np.clip(values[partials.name], -FARTHEST, FARTHEST)
        return np.exp(log_lam / 2) * correlation_root(z, len(members))

    if first.covariance:
        require_room(name, sum(each.size for each in effects))
        term = _as_one_matrix(members, partials)
    else:
        term = _by_rows(members, linear, partials)
    term.separable = Separable(tuple(effects), partials, root)
    return [term.described(name, first.row_labels)]
