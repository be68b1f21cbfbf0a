"""The covariance of the estimates, by the rule that belongs to each method."""

import numpy as np

from hlik.criteria.method import Method
from hlik.criteria.stages import variances_of_b
from hlik.derivatives.likelihood import Expansion
from hlik.derivatives.row_term import RowExpansion
from hlik.linalg.bordered import Border
from hlik.linalg.factor import NotPositiveDefinite
from hlik.solvers.newton import Solution
from hlik.terms.term import EffectTerm


def _inverse(information: np.ndarray, level: float) -> np.ndarray:
    """Flat directions are left out, as if their parameters were held."""
    values, vectors = np.linalg.eigh((information + information.T) / 2)
    live = values >= level
    return vectors[:, live] / values[live] @ vectors[:, live].T


def _searched(method: Method, matrix: np.ndarray, level: float) -> np.ndarray:
    """Each block has the information of its own criterion. The first block follows the last."""
    first, last = method.in_first, ~method.in_first
    covariance = np.zeros(matrix.shape)
    covariance[np.ix_(first, first)] = _inverse(matrix[np.ix_(first, first)], level)
    following = covariance[np.ix_(first, first)] @ matrix[np.ix_(first, last)]
    own = matrix[np.ix_(last, last)] - matrix[np.ix_(last, first)] @ following
    covariance[np.ix_(last, last)] = _inverse(own, level)
    return covariance


def _has_b(method: Method, solution: Solution) -> bool:
    """Dispersion effects whose variances are all 0 count as absent."""
    at = method.h.coordinates
    own = np.isin(method.searched, at.of(variances_of_b(at.model)))
    flat = [*solution.outward, *solution.undetermined]
    vanished = sum(np.linalg.norm(each[own]) > np.linalg.norm(each) / 2 for each in flat)
    return len(at.b) > 0 and not vanished >= own.sum() > 0


def parameter_covariance(method: Method, solution: Solution) -> np.ndarray:
    """Of beta and tau, in the engine's coordinates. NaN where a failed search leaves none."""
    at, curvature = method.h.coordinates, solution.curvature
    beta, tau, searched = (each - at.n_random for each in (at.beta, at.tau, method.searched))
    covariance = np.zeros((len(beta) + len(tau),) * 2)
    if solution.failure or curvature is None or curvature.response is None:
        return covariance + np.nan
    scaled = _searched(method, curvature.matrix, curvature.level)
    if curvature.is_mean.any() and not method.restricts:
        scaled = _inverse(curvature.matrix, curvature.level)
    covariance[np.ix_(searched, searched)] = curvature.scale @ scaled @ curvature.scale.T

    gamma = np.setdiff1d(tau, searched)
    if len(gamma):  # eliminated with b, and moving with the others that maximise R
        response = curvature.response[gamma] * method.in_first
        through_others = response @ scaled @ response.T
        covariance[np.ix_(gamma, gamma)] = solution.at.point.covariance()[1][0] + through_others
        covariance[np.ix_(gamma, searched)] = response @ scaled @ curvature.scale.T
        covariance[np.ix_(searched, gamma)] = covariance[np.ix_(gamma, searched)].T

    if (own_rule := method.dispersion_covariance(solution.at)) is not None:
        covariance[np.ix_(tau, tau)] = own_rule
    if not curvature.is_mean.any() or (method.restricts and not _has_b(method, solution)):
        factor = method.mean_border.factor(solution.at.point.expansion)
        covariance[np.ix_(beta, beta)] = factor.dense.inverse[0]
    return covariance


def effect_variances(method: Method, solution: Solution) -> np.ndarray:
    """v from the joint information with beta; b from the curvature that eliminates it."""
    point = solution.at.point
    variances = np.full(method.h.coordinates.n_random, np.nan)
    if not method.joint and len(method.h.coordinates.b):
        variances[method.h.coordinates.b] = point.covariance()[0][0]
    try:
        factor = method.mean_border.factor(point.expansion)
        variances[method.mean_border.information.effects] = factor.inverse_diagonal()[0]
    except NotPositiveDefinite:
        pass  # only where the search failed, which the fit reports
    return variances


def effective_parameters(expansion: Expansion) -> float:
    """trace(inv(H) H0), the sum of the data's leverages in the fit of (beta, v)."""
    h, total = expansion.h, -1.0 * len(expansion.h.coordinates.profiled)
    try:
        leverages = Border.of(h, h.coordinates.v, h.coordinates.beta).factor(expansion).leverages()
    except NotPositiveDefinite:
        return np.nan
    for local, by_key in zip(expansion.terms, leverages, strict=True):
        if isinstance(local.term.source, EffectTerm):
            continue
        for key, leverage in by_key.items():
            weight = (
                local.information[key]
                if isinstance(local, RowExpansion)
                else local.information(key)
            )
            total += float((leverage * weight).sum())
    return total
