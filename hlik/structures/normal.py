"""Normal densities with sparse precisions, as row terms."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from hlik.families.special import LOG_2PI
from hlik.linalg.factor import SparseFactor
from hlik.linalg.plan import Plan
from hlik.pure import algebra
from hlik.terms.expression import Expression
from hlik.terms.term import EffectTerm


def _square(e: Array, log_lam: Array, share: Array, constant: Array) -> Array:
    return constant - (e**2 * jnp.exp(-log_lam) + share * (log_lam + LOG_2PI)) / 2


def sum_of_squares(
    contrasts: Expression, log_lam: Expression, rank: int, log_determinant: float
) -> EffectTerm:
    """The density with precision K / lam, where v' K v is the sum of the squared contrasts."""
    rows = contrasts.size
    shares = {"share": rank / rows, "constant": log_determinant / 2 / rows}
    return EffectTerm(_square, e=contrasts, log_lam=log_lam, **shares)


def _product(v: Array, neighbours: Array, log_lam: Array, constant: Array) -> Array:
    return constant - (v * neighbours * jnp.exp(-log_lam) + log_lam + LOG_2PI) / 2


def quadratic_form(
    v: Expression, precision: Any, log_lam: Expression, log_determinant: float
) -> EffectTerm:
    """The density with this precision over lam, as the sum of v_i (K v)_i."""
    precision = sparse.csr_array(precision)
    half = sparse.csr_array(sparse.tril(precision) + sparse.tril(precision, -1))
    constant = log_determinant / 2 / v.size
    return EffectTerm(_product, v=v, neighbours=half @ v, log_lam=log_lam, constant=constant)


def as_squares(v: Expression, matrix: Any) -> tuple[Expression, np.ndarray]:
    """Contrasts e and weights w, of either sign, with v' K v = sum w e^2. The first are v itself.

        v' K v = sum_i (K 1)_i v_i^2 - sum_(i > j) K_ij (v_i - v_j)^2

    A row then has one input in the effects, and links only those that K does.
    """
    edges = sparse.coo_array(sparse.tril(sparse.coo_array(matrix), -1))
    edges.eliminate_zeros()
    unit = sparse.eye_array(v.size, format="csr")
    contrasts = sparse.vstack([unit, unit[edges.row] - unit[edges.col]])
    sums = matrix.diagonal() + edges.sum(axis=0) + edges.sum(axis=1)
    return contrasts @ v, np.append(sums, -edges.data)


def _weighted(e: Array, log_lam: Array, weight: Array, share: Array, constant: Array) -> Array:
    return constant - (weight * e**2 * jnp.exp(-log_lam) + share * (log_lam + LOG_2PI)) / 2


def weighted_squares(
    v: Expression, precision: Any, log_lam: Expression, log_determinant: float
) -> EffectTerm:
    """The density of `quadratic_form`, with a row for each entry of the precision."""
    e, weight = as_squares(v, precision)
    shares = {"share": v.size / e.size, "constant": log_determinant / 2 / e.size}
    return EffectTerm(_weighted, e=e, log_lam=log_lam, weight=weight, **shares)


class Pencil:
    """log det(A + t B) and its first two derivatives, for sparse symmetric matrices."""

    def __init__(self, first: Any, second: Any = None) -> None:
        parts = [
            sparse.tril(sparse.coo_array(m))
            for m in (first, 0 * first if second is None else second)
        ]
        self._plan = Plan(sparse.csr_array(abs(parts[0]) + abs(parts[1]), dtype=bool))
        self._values = np.zeros((2, self._plan.size))
        for values, part in zip(self._values, parts, strict=True):
            part.eliminate_zeros()
            values[self._plan.position(part.row, part.col)] = part.data

    def factor(self, t: float = 0.0) -> SparseFactor:
        return SparseFactor(self._plan, (self._values[0] + t * self._values[1])[None])

    def pure_log_determinant(self, t: Array) -> Array:
        values = self._values[0] + t * self._values[1]
        return algebra.factor(self._plan, algebra.plan_arrays(self._plan), values)[1]

    def slope(self, factor: SparseFactor) -> float:
        return self._trace(factor.selected_inverse)

    def curvature(self, factor: SparseFactor) -> float:
        return self._trace(factor.inverse_change(self._values[1:].copy()))

    def _trace(self, symmetric: np.ndarray) -> float:
        products = symmetric[0] * self._values[1]
        return float(2 * products.sum() - products[self._plan.diagonal].sum())
