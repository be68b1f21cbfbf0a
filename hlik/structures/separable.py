"""The joint density of k uses of one structure, with the covariance Sigma (x) C.

A dense C enters as that product. Otherwise member j has, given the earlier ones, the structure's
own density f, about its regression on their residuals r and with a smaller variance:

    r_j = v_j - sum_(i < j) b_ji r_i,      log f(v_1, ..., v_k) = sum_j log f(r_j; lam_j|earlier).

So every constant and rank is the structure's own. The residuals are formed before they are
squared, which keeps the density accurate as a correlation tends to 1.
"""

from collections.abc import Callable
from functools import lru_cache

import jax.numpy as jnp
import numpy as np
from jax import Array

from hlik.structures.dense import dense_normal, require_room
from hlik.structures.patterns import FARTHEST, Pattern, levelled
from hlik.terms.description import Values
from hlik.terms.expression import stacked
from hlik.terms.term import EffectTerm, Separable, Term
from hlik.terms.unknown import Unknown


def _density(f: Callable[..., Array], pattern: Pattern, linear: list[str]) -> Callable[..., Array]:
    """linear: the inputs of f that are linear in the effects."""

    k = pattern.k

    def separable(**inputs: Array) -> Array:
        partials = [levelled(inputs.pop(f"partial_{n}")) for n in range(k * (k - 1) // 2)]
        log_lam = [inputs.pop(f"log_lam_{j}") for j in range(k)]
        members: list[dict[str, Array]] = [{} for _ in range(k)]
        for key in linear:
            values = [inputs.pop(f"{key}_{j}") for j in range(k)]
            for j, (r, left) in enumerate(pattern.innovations(values, log_lam, partials)):
                members[j] |= {key: r, "log_lam": left}
        return sum((f(**own, **inputs) for own in members), jnp.zeros(()))

    return separable


def _by_rows(
    pattern: Pattern, members: tuple[Term, ...], linear: list[str], partials: Unknown
) -> Term:
    first, own = members[0], [*linear, "log_lam"]
    inputs = {f"{key}_{j}": e.expressions[key] for key in own for j, e in enumerate(members)}
    inputs |= {f"partial_{n}": partials[n] for n in range(partials.size)}
    inputs |= {key: each for key, each in first.expressions.items() if key not in own}
    return EffectTerm(_density(first.function, pattern, linear), **inputs, **first.data)


@lru_cache(maxsize=32)
def _kronecker(covariance: Callable[..., Array], pattern: Pattern) -> Callable[..., Array]:
    def kronecker(shape: Array, *data: Array, **named: Array) -> Array:
        log_ratios, z, own = jnp.split(shape, [k := pattern.k, k * (k + 1) // 2])
        sigma = jnp.exp((log_ratios[:, None] + log_ratios) / 2) * pattern.matrix(levelled(z), jnp)
        return jnp.kron(sigma, covariance(own, *data, **named))

    return kronecker


def _as_one_matrix(pattern: Pattern, members: tuple[Term, ...], partials: Unknown) -> Term:
    """The derivatives of a dense covariance have formulas, which are far faster than autodiff."""
    first = members[0]
    v, log_lam, shape = zip(*(each.expressions.values() for each in members), strict=True)
    joint = stacked([*(each - log_lam[0] for each in log_lam), partials, shape[0]])
    covariance = _kronecker(first.covariance, pattern)
    return dense_normal(covariance, stacked(list(v)), log_lam[0], joint, **first.data)


def separable_terms(
    pattern: Pattern, members: tuple[Term, ...], effects: list[Unknown], partials: Unknown
) -> list[Term]:
    """From the same term of each member. One without effects, such as log det C, stays as it is."""
    first, name = members[0], " with ".join(each.name for each in members)
    linear = [key for key, each in first.expressions.items() if effects[0] in each.maps]
    if not linear:
        return list(members)

    def root(values: Values) -> np.ndarray:
        log_lam = np.array([each.expressions["log_lam"].evaluate(values) for each in members])
        z = np.clip(values[partials.name], -FARTHEST, FARTHEST)
        return np.exp(log_lam / 2) * pattern.root(z)

    if first.covariance:
        require_room(name, sum(each.size for each in effects))
        term = _as_one_matrix(pattern, members, partials)
    else:
        term = _by_rows(pattern, members, linear, partials)
    term.separable = Separable(tuple(effects), partials, root)
    return [term.described(name, first.row_labels)]
