"""A component's covariance for tests, with the degrees of freedom of a denominator."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from hlik.errors import require_choice
from hlik.results.fitted import Fitted
from hlik.results.inference.kenward_roger import KenwardRoger, require_suitable
from hlik.terms.unknown import Role, Unknown

RULES = ["satterthwaite", "kenward-roger", "asymptotic"]


@dataclass(frozen=True)
class Sampling:
    """The law of a component's estimates.

    degrees: for contrasts as rows, the degrees of freedom of their F, and a multiplier of it.
    each: those of each row's t.
    """

    estimate: np.ndarray
    covariance: np.ndarray
    degrees: Callable[[np.ndarray], tuple[float, float]]
    each: Callable[[np.ndarray], np.ndarray]


def _basis(fitted: Fitted, unknown: Unknown) -> np.ndarray:
    """From the engine's beta to a component's coefficients."""
    at = fitted.h.coordinates
    own = np.searchsorted(at.beta, at.of_unknown[unknown])
    basis = np.zeros((unknown.size, len(at.beta)))
    basis[np.ix_(at.free[unknown], own)] = at.bases[unknown]
    return basis


def _infinite(matrix: np.ndarray) -> np.ndarray:
    return np.full(len(matrix), np.inf)


def sampling(fitted: Fitted, unknown: Unknown, errors: str, df: str) -> Sampling:
    require_choice("df", df, RULES)
    if df == "kenward-roger" and errors != "model":
        raise ValueError(f"df='kenward-roger' has its own errors, and not errors={errors!r}.")
    table, own = fitted.with_errors(errors), fitted.rows_of(unknown)
    estimate = table.estimate.to_numpy()[own]
    if df == "kenward-roger":
        require_suitable(fitted, unknown.role is Role.BETA and not fitted.h.non_quadratic)
        adjusted = KenwardRoger(fitted, _basis(fitted, unknown))
        return Sampling(estimate, adjusted.covariance, adjusted.degrees, adjusted.each)
    covariance = table.covariance.to_numpy()[np.ix_(own, own)]
    if df == "asymptotic":
        return Sampling(estimate, covariance, lambda _: (np.inf, 1.0), _infinite)
    placed = sparse.eye_array(len(table.estimate), format="csr")[own]
    return Sampling(
        estimate,
        covariance,
        lambda matrix: table.degrees.joint(matrix @ placed),
        lambda matrix: table.degrees.each(sparse.csr_array(matrix) @ placed),
    )
