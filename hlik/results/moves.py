"""How the modes move with tau, and the informations whose changes give degrees of freedom."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from hlik.criteria.interlinked import gamma_weights
from hlik.criteria.laplace import LaplacePoint
from hlik.criteria.method import Method
from hlik.criteria.mode import positive_factor
from hlik.derivatives.likelihood import Expansion
from hlik.linalg.bordered import Border
from hlik.solvers.verdict import Solution

_STEP = 1e-3  # of a standard error, or of a parameter's unit if that is less

Weighting = Callable[[Expansion], Expansion]


def is_linear(method: Method) -> bool:
    """Whether the model itself is. The working terms of EQL always look so."""
    return method.is_linear and not method.source.non_quadratic and method.h.model.has_likelihood


def tau_errors(
    method: Method, solution: Solution, covariance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Independent moves of tau by one standard error, with beta at its regression on tau.

    They come as (moves, parameters), with the share of each that makes a short step.
    """
    at, units = method.h.coordinates, np.ones(len(covariance))
    if solution.curvature is not None:
        units[method.searched - at.n_random] = np.linalg.norm(solution.curvature.scale, axis=1)
    tau = at.tau - at.n_random
    scaled = covariance[:, tau] / units[tau]
    sizes, vectors = np.linalg.eigh(scaled[tau] / units[tau, None])
    live = sizes > 1e-14 * sizes.max(initial=0)
    errors = np.sqrt(sizes[live])
    return (scaled @ vectors[:, live] / errors).T, _STEP / np.maximum(errors, 1)


def followed(
    method: Method, solution: Solution, errors: np.ndarray, steps: np.ndarray
) -> np.ndarray:
    """The moves of x, as (moves, coordinates), when the modes follow these moves of tau.

    A beta that the method eliminates is among the modes.
    """
    point, at = solution.at.point, method.h.coordinates
    moves = np.hstack([np.zeros((len(errors), at.n_random)), errors])
    for move, step in zip(moves, steps, strict=True):
        ahead = point.predict(step * move[None])
        if method.approximates_h:  # its equations have no curvature to predict by
            ahead = method.profile.at(ahead).x
        move[:] = (ahead - point.x)[0] / step
    if len(gamma := method.eliminated_gamma):  # which takes b along by their covariance
        units = 1.0 * (gamma[:, None] == np.arange(at.size))
        columns = np.vstack([point.covariance_times(unit[None]) for unit in units])
        gaps = errors[:, gamma - at.n_random] - moves[:, gamma]
        moves += gaps @ np.linalg.solve(columns[:, gamma], columns)
    return moves


def with_beta(method: Method, at: Expansion, moves: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Those moves, with an eliminated beta moved as in `errors` and the effects following it."""
    if len(beta := method.eliminated_beta):
        border, moves = method.mean_border, moves.copy()
        gaps = errors[:, beta - method.h.coordinates.n_random] - moves[:, beta]
        moves[:, beta] += gaps
        moves[:, border.information.effects] -= gaps @ border.regression(at)[0]
    return moves


def expansions(method: Method, x: np.ndarray, moves: np.ndarray) -> Iterator[Expansion]:
    """After each of these moves, in batches."""
    limit = 1 if len(method.h.coordinates.sparse) else method.profile.batch_limit
    return (method.h.expand(x + moves[k : k + limit]) for k in range(0, len(moves), limit))


def positive_weighting(border: Border, at: Expansion) -> Weighting:
    """The information of h, made positive if it is not so at the estimates."""
    if positive_factor(border, at)[1]:
        return lambda expansion: expansion
    return lambda expansion: expansion.convexified(border.active, 1.0)


def dispersion_weighting(border: Border, at: Expansion) -> Weighting:
    """That of the dispersions' augmented GLM, with the leverages of the estimates."""
    h = at.h
    if not len(h.coordinates.v):
        return positive_weighting(border, at)
    mean = Border.of(h, h.coordinates.v, h.coordinates.beta)
    leverages = LaplacePoint(mean, positive_weighting(mean, at)(at)).leverages
    return partial(gamma_weights, border=border, leverages=leverages)
