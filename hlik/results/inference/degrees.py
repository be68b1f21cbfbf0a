"""A component's covariance for tests, with the degrees of freedom of a denominator."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hlik.errors import require_choice
from hlik.results.fitted import Fitted
from hlik.results.inference.kenward_roger import KenwardRoger, require_suitable
from hlik.terms.unknown import Role, Unknown

RULES = ["satterthwaite", "kenward-roger", "asymptotic"]


@dataclass(frozen=True)
class Sampling:
    """The law of a component's estimates.

    degrees: for contrasts as rows, the degrees of freedom of their F, and a multiplier of it.
    """

    estimate: np.ndarray
    covariance: np.ndarray
    degrees: Callable[[np.ndarray], tuple[float, float]]


def _basis(fitted: Fitted, unknown: Unknown) -> np.ndarray:
    """From the engine's beta to a component's coefficients."""
    at = fitted.h.coordinates
    own = np.searchsorted(at.beta, at.of_unknown[unknown])
    basis = np.zeros((unknown.size, len(at.beta)))
    basis[np.ix_(at.free[unknown], own)] = at.bases[unknown]
    return basis


class _Satterthwaite:
    """df = 2 (l' C l)^2 / var(l' C l), with C = inv(I_beta) as a function of tau."""

    def __init__(self, fitted: Fitted, basis: np.ndarray) -> None:
        at, border = fitted.h.coordinates, fitted.method.mean_border

        def covariance(step: np.ndarray) -> np.ndarray:
            x = fitted.x.copy()
            x[at.tau] += step
            return basis @ border.factor(fitted.method.h.expand(x[None])).dense.inverse[0] @ basis.T

        tau = at.tau - at.n_random
        sizes, directions = np.linalg.eigh(fitted.covariance()[np.ix_(tau, tau)])
        errors = (directions * np.sqrt(np.maximum(sizes, 0))).T[sizes > 0]
        lengths = 1e-3 / np.maximum(np.linalg.norm(errors, axis=1), 1)
        self._covariance = covariance(np.zeros(len(tau)))
        self._slopes = [
            (covariance(length * error) - covariance(-length * error)) / (2 * length)
            for length, error in zip(lengths, errors, strict=True)
        ]

    def degrees(self, matrix: np.ndarray) -> float:
        """Several contrasts are made independent, and combined after Fai & Cornelius."""
        sizes, vectors = np.linalg.eigh(matrix @ self._covariance @ matrix.T)
        rows = vectors.T @ matrix
        spread = sum(((rows @ slope * rows).sum(axis=1) ** 2 for slope in self._slopes), 0 * sizes)
        each = 2 * sizes**2 / spread
        if len(each) == 1 or not 2 < each.min() < np.inf:
            return float(each.min())
        expected = (1 / (1 - 2 / each)).sum()
        return float(2 * expected / (expected - len(each)))


def sampling(fitted: Fitted, unknown: Unknown, errors: str, df: str) -> Sampling:
    require_choice("df", df, RULES)
    if df == "kenward-roger" and errors != "model":
        raise ValueError(f"df='kenward-roger' has its own errors, and not errors={errors!r}.")
    table, own = fitted.with_errors(errors), fitted.rows_of(unknown)
    estimate = table.estimate.to_numpy()[own]
    is_linear = unknown.role is Role.BETA and not fitted.h.non_quadratic
    if df == "kenward-roger":
        require_suitable(fitted, is_linear)
        adjusted = KenwardRoger(fitted, _basis(fitted, unknown))
        return Sampling(estimate, adjusted.covariance, adjusted.degrees)
    covariance = table.covariance.to_numpy()[np.ix_(own, own)]
    if is_linear and df == "satterthwaite" and errors != "sandwich":
        degrees = _Satterthwaite(fitted, _basis(fitted, unknown)).degrees
        return Sampling(estimate, covariance, lambda matrix: (degrees(matrix), 1.0))
    return Sampling(estimate, covariance, lambda _: (np.inf, 1.0))
