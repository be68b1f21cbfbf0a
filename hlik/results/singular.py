"""A factor's covariance as it is reported: log variances and partial correlations, and its rank."""

from dataclasses import dataclass

import numpy as np

from hlik.derivatives.factors import Factor
from hlik.derivatives.likelihood import Expansion

_NEGLIGIBLE = 1e-5  # a variance, in about the standard errors that it has at 0


@dataclass(frozen=True)
class Reported:
    """slopes: of the reported coefficients in the factor's parameters; 0 for those with none.

    outward: for each coefficient, the sign of the infinity that it lies at, or 0.
    """

    factor: Factor
    rank: int
    slopes: np.ndarray
    outward: np.ndarray
    is_undetermined: np.ndarray


def _reported(factor: Factor, L: np.ndarray, least: np.ndarray) -> Reported:
    """Each effect in turn is regressed out of the rows of L, and out of their slopes."""
    k, n = factor.width, len(factor.parameters)
    slopes, outward, is_lost = np.zeros((n, n)), np.zeros(n), np.zeros(n, dtype=bool)
    dL, place = factor.basis.reshape(n, k, k), np.zeros((k, k), dtype=int)
    place[factor.entries] = np.arange(n)
    rank = 0
    for j in range(k):
        variances = (L**2).sum(axis=1)
        is_live = variances > least
        variances = np.where(is_live, variances, np.inf)
        logs = 2 * (dL * L).sum(axis=2) / variances
        if j == 0:
            slopes[:k], outward[:k] = logs.T, is_live - 1.0
        covariances, changes = L @ L[j], dL @ L[j] + dL[:, j] @ L.T
        weights = covariances / variances[j]
        dL = dL - weights[:, None] * dL[:, j, None]
        dL -= (changes / variances[j] - weights * logs[:, j, None])[..., None] * L[j]
        L, later = L - weights[:, None] * L[j], np.arange(j + 1, k)
        left = (L**2).sum(axis=1)
        is_known = is_live & is_live[j]
        is_inside = is_known & (left > least)
        rho = (changes - covariances * (logs + logs[:, j, None]) / 2) / np.sqrt(variances[j])
        z = rho * np.sqrt(np.where(is_inside, variances, 0)) / np.where(is_inside, left, 1)
        own = place[later, j]
        slopes[own], is_lost[own] = z.T[later], ~is_known[later]
        outward[own] = (np.sign(covariances) * (is_known & ~is_inside))[later]
        rank += int(is_live[j])
    return Reported(factor, rank, slopes, outward, is_lost)


def reported_factors(expansion: Expansion) -> list[Reported]:
    found = []
    for factor, L in zip(expansion.h.factors, expansion.L, strict=True):
        information = factor.of(expansion.natural_scale)[0].sum(axis=0) / len(factor.effects) ** 0.5
        found.append(_reported(factor, L[0], _NEGLIGIBLE / (information + 1e-300)))
    return found


def centred_slopes(reported: list[Reported], vectors: np.ndarray, start: int) -> np.ndarray:
    """Moves of the engine's coordinates, along the first axis from position `start`, as centred."""
    moved = vectors.copy() if reported else vectors
    for each in reported:
        own = each.factor.parameters - start
        moved[own] = each.slopes @ vectors[own]
    return moved


def from_centred(expansion: Expansion, gradients: np.ndarray) -> np.ndarray:
    """In place, its transpose: gradients in the centred parameters, as in the engine's."""
    for each in reported_factors(expansion):
        own = each.factor.parameters - expansion.h.coordinates.n_random
        gradients[own] = each.slopes.T @ gradients[own]
    return gradients
