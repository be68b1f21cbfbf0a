"""The covariance of the estimates, by the rule that belongs to each method."""

import numpy as np

from hlik.criteria.laplace import LaplacePoint, variances_in
from hlik.criteria.method import Method
from hlik.criteria.stages import variances_of_b
from hlik.derivatives.likelihood import Expansion, HLikelihood
from hlik.errors import NotPositiveDefinite
from hlik.linalg.bordered import Border
from hlik.solvers.step import Curvature
from hlik.solvers.verdict import Solution
from hlik.terms.term import EffectTerm
from hlik.terms.unknown import Role, Unknown


def _inverse(information: np.ndarray, level: float) -> np.ndarray:
    """Flat directions are left out, as if their parameters were held."""
    values, vectors = np.linalg.eigh((information + information.T) / 2)
    live = values >= level
    return vectors[:, live] / values[live] @ vectors[:, live].T


def _searched(first: np.ndarray, matrix: np.ndarray, level: float) -> np.ndarray:
    """Each block has the information of its own criterion. The first block follows the last."""
    last, covariance = ~first, np.zeros(matrix.shape)
    covariance[np.ix_(first, first)] = _inverse(matrix[np.ix_(first, first)], level)
    following = covariance[np.ix_(first, first)] @ matrix[np.ix_(first, last)]
    own = matrix[np.ix_(last, last)] - matrix[np.ix_(last, first)] @ following
    covariance[np.ix_(last, last)] = _inverse(own, level)
    return covariance


def _carrying_tau(covariance: np.ndarray, curvature: Curvature) -> np.ndarray:
    """From inv(C) beside cov(tau), the covariance of both as beta follows tau at the rate T."""
    beta, tau = curvature.is_mean, ~curvature.is_mean
    moves = np.eye(len(beta))
    T = -covariance[np.ix_(beta, beta)] @ curvature.matrix[np.ix_(beta, tau)]
    moves[np.ix_(beta, tau)] = T
    return moves @ covariance @ moves.T


def _have_vanished(method: Method, solution: Solution, variances: list[Unknown]) -> bool:
    """Effects whose variances are all 0 count as absent."""
    own = np.isin(method.searched, method.h.coordinates.of(variances))
    flat = [*solution.outward, *solution.undetermined]
    count = sum(np.linalg.norm(each[own]) > np.linalg.norm(each) / 2 for each in flat)
    return bool(count >= own.sum() > 0)


def _has_b(method: Method, solution: Solution) -> bool:
    at = method.h.coordinates
    return len(at.b) > 0 and not _have_vanished(method, solution, variances_of_b(at.model))


def _is_quadratic(method: Method, solution: Solution) -> bool:
    """Whether h is, in beta and v."""
    return all(
        isinstance(term, EffectTerm)
        and _have_vanished(method, solution, [u for u in term.unknowns if u.role is Role.TAU])
        for term in method.h.non_quadratic
    )


def parameter_covariance(
    method: Method, solution: Solution, conditional: bool = False
) -> np.ndarray:
    """Of beta and tau, in the engine's coordinates. NaN where a failed search leaves none.

    conditional: whether beta's errors take tau as known under every method.
    """
    at, curvature = method.h.coordinates, solution.curvature
    beta, tau, searched = (each - at.n_random for each in (at.beta, at.tau, method.searched))
    covariance = np.zeros((len(beta) + len(tau),) * 2)
    if not solution.is_maximum or curvature is None or curvature.response is None:
        return covariance + np.nan
    if not curvature.is_mean.any():  # beta is eliminated with the effects
        from_h = True
    elif conditional:
        from_h = method.joint or not _has_b(method, solution)
    else:
        from_h = method.restricts and not _has_b(method, solution)
        from_h = from_h and _is_quadratic(method, solution)

    blocks = curvature.is_mean if curvature.is_mean.any() else method.in_first
    scaled = _searched(blocks, curvature.matrix, curvature.level)
    if not (from_h or conditional) and method.restricts:
        scaled = _carrying_tau(scaled, curvature)
    elif not (from_h or conditional):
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
    if from_h:
        factor = method.mean_border.factor(solution.at.point.expansion)
        covariance[np.ix_(beta, beta)] = factor.dense.inverse[0]
    if method.maximises_beta and not conditional:  # the full information, by its Schur complement
        T = curvature.response[beta]
        covariance[np.ix_(beta, beta)] += T @ scaled @ T.T
        covariance[np.ix_(beta, searched)] = T @ scaled @ curvature.scale.T
        covariance[np.ix_(searched, beta)] = covariance[np.ix_(beta, searched)].T
    return covariance


def effect_variances(method: Method, solution: Solution) -> np.ndarray:
    """v from the joint information with beta; b from the curvature that eliminates it."""
    point = solution.at.point
    variances = np.full(method.h.coordinates.n_random, np.nan)
    if not method.joint and len(method.h.coordinates.b):
        variances[method.h.coordinates.b] = point.covariance()[0][0]
    try:
        border = method.mean_border
        variances[border.information.effects] = variances_in(border, point.expansion)[0]
    except NotPositiveDefinite:
        pass  # only where the search failed, which the fit reports
    return variances


def residual_parameters(h: HLikelihood) -> int:
    """How many parameters the correlations of the errors have. No effect's leverage counts them."""
    total = 0
    for observed, term in zip(h.model.description.responses, h.model.terms, strict=False):
        own = set(term.unknowns) - set(observed.term.unknowns) if observed.errors else set()
        total += len(h.coordinates.of(list(own)))
    return total


def effective_parameters(expansion: Expansion) -> float:
    """trace(inv(H) H0), the sum of the data's leverages in the fit of (beta, v)."""
    h, total = expansion.h, -1.0 * len(expansion.h.coordinates.profiled)
    try:
        leverages = LaplacePoint(
            Border.of(h, h.coordinates.v, h.coordinates.beta), expansion
        ).leverages
    except NotPositiveDefinite:
        return np.nan
    for local, by_key in zip(expansion.terms, leverages, strict=True):
        if isinstance(local.term.source, EffectTerm):
            continue
        for key, leverage in by_key.items():
            total += float(leverage.ravel() @ local.weights(key).ravel())
    return total
