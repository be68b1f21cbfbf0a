"""The information of a method's equations at a point, in the scale that judges a step."""

from functools import partial
from typing import Any

import numpy as np
from scipy import linalg

from hlik import cores
from hlik.backends.dense import cholesky
from hlik.backends.primitives import host, room
from hlik.criteria.curvature import ProfileCurvature
from hlik.criteria.method import Evaluation, Method, Order
from hlik.derivatives.row_term import absolute_matrix
from hlik.errors import NoMode
from hlik.solvers.step import UNINFORMED, Curvature, own_information

_CHEAP = 300_000  # entries that all the tangents pass through; below it, steps use the exact ones
_ENTRIES_AT_ONCE = 60_000
_FILLED = 30  # operations for each entry of a factor, from which probes are cheaper than tangents
_FEWEST_PROBES = 6
_MANY = 60  # parameters, from which differences are one-sided
_ON_A_TAIL = 0.05  # the step of a difference
_FOR_A = 1e-5  # likewise
_RIDGE = 1e-4  # as a share of each variance
_FACTOR_UNIT = 1 / 3  # of a standard deviation, which is about 1 in a log-variance


def moved(method: Method, at: Evaluation, steps: np.ndarray) -> Evaluation:
    """The equations after each of a batch of steps in the searched parameters."""
    return method.at(method.predicted(at, steps), near=at)


def dispersion_units(method: Method) -> np.ndarray:
    coordinates = method.h.coordinates
    units = np.ones(coordinates.size)
    for unknown in coordinates.roots:
        units[coordinates.of_unknown[unknown]] = coordinates.unit(unknown)
    return units[method.searched]


def level_precisions(method: Method, at: Evaluation) -> list[np.ndarray]:
    """For each factor, inv(inv(H) + L L') at each level, as (levels, k, k)."""
    if not method.h.factors:
        return []
    expansion, found = at.point.expansion, []
    information = method.mode_border.information
    for L, blocks in zip(expansion.L, information.natural_blocks(expansion), strict=False):
        H = blocks[0].swapaxes(0, 1)
        if L.shape[-1] == 1:
            found.append(np.abs(H) / (1 + np.abs(H) * L**2) + 1e-100)
            continue
        H = H if (np.diagonal(H, 0, 1, 2) >= 0).all() else absolute_matrix(H)
        # H knows nothing of other effects, so where phi vanishes only the covariance bounds this.
        covariance = L @ L.mT * (1 + _RIDGE * np.eye(L.shape[-1]))
        found.append(np.linalg.solve(np.eye(L.shape[-1]) + H @ covariance, H))
    return found


def _scale(method: Method, at: Evaluation) -> np.ndarray:
    """A factor moves in units of the spread of a level's own estimate."""
    scale, is_mean = np.diag(dispersion_units(method)), method.is_mean
    if is_mean.any():
        scale[np.ix_(is_mean, is_mean)] = cholesky(method.mean_information(at)).inverse_lower.T
    for factor, T in zip(method.h.factors, level_precisions(method, at), strict=True):
        if not (is_searched := np.isin(factor.parameters, method.searched)).any():
            continue
        dL = factor.basis[is_searched]
        own = np.searchsorted(method.searched, factor.parameters[is_searched])
        gram = dL @ (host(T.mean(axis=0)) @ dL.reshape(-1, *T.shape[1:])).reshape(dL.shape).T
        scale[own[:, None], own] = _inverse_root(gram) * _FACTOR_UNIT
    return scale


def _inverse_root(matrix: np.ndarray) -> np.ndarray:
    sizes = np.abs(np.diag(matrix)) ** -0.5
    if len(matrix) == 1:
        return sizes[None]
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2 * sizes * sizes[:, None])
    return sizes[:, None] * (vectors / np.sqrt(np.maximum(values, 1e-14)) @ vectors.T)


def is_cheap(method: Method) -> bool:
    """Whether the exact information costs no more than a few evaluations."""
    if method.has_curvature and not method.refinement:
        operations = method.mode_border.information.plan.operations
        return (method.h.load + operations / 10) * len(method.searched) < _CHEAP
    return not method.has_curvature and method.batch_limit >= 2 * len(method.searched)


def measure(method: Method, at: Evaluation, previous: Curvature | None, exact: bool) -> Curvature:
    """J. Unless `exact`, I_beta stands in for beta's block, and a refinement is left out."""
    scale, is_mean = _scale(method, at), method.is_mean
    if method.refinement and method.refinement.has_information:
        exact = exact or not method.restricts
        own = _of_refinement(method, at, scale, exact)
        if np.isfinite(own).all():
            return Curvature(scale, own, is_mean, exact, scale if exact else None)
    is_known = not is_mean.any() or (method.batch_limit < len(scale) and method.is_linear)
    measured = np.ones(len(scale), dtype=bool) if exact and not is_known else ~is_mean
    matrix, probes, found = np.eye(len(scale)), 0, None
    if method.has_curvature and not (exact and method.refinement):
        probes = 0 if exact else _probes(method)
        found = _from_tangents(method, at, scale, measured, probes)
    if found is None:
        exact = exact or is_known
        found = _by_differences(method, at, scale, measured, previous, exact)
        matrix[:, measured] = scale.T @ found[0]
        matrix[np.ix_(measured, ~measured)] = matrix[np.ix_(~measured, measured)].T
    else:
        exact = (exact or is_known) and not (probes or method.refinement)
        matrix[measured] = found[0]
        matrix[np.ix_(~measured, measured)] = matrix[np.ix_(measured, ~measured)].T
        matrix = _checked_on_tails(method, at, scale, matrix, previous)
    response = np.zeros((len(found[1]), len(scale)))
    response[method.searched - method.h.coordinates.n_random] = scale
    response[:, measured] = found[1]
    return Curvature(scale, matrix, is_mean, exact, response if exact else None)


def _of_refinement(method: Method, at: Evaluation, scale: np.ndarray, exact: bool) -> np.ndarray:
    """Its own J. That of A is smaller by a factor of the number of clusters, so steps do without
    it, and it is a difference of A's exact gradient."""
    assert method.refinement is not None and at.correction is not None
    own = method.searched - method.h.coordinates.n_random
    information = method.refinement.information(at.point, at.correction)
    matrix = scale.T @ information[np.ix_(own, own)] @ scale
    if method.restricts and exact:
        centre = method.restriction(at.point)[1]
        for k in np.flatnonzero(~method.in_first):
            ahead = method.profile.at(method.predicted(at, _FOR_A * scale.T[[k]]), at.point)
            falls = method.of_searched(centre - method.restriction(ahead)[1])[0]
            matrix[k] += falls @ scale / _FOR_A
    return matrix


def _rescaled(curvature: Curvature, scale: np.ndarray) -> np.ndarray:
    change = np.linalg.solve(curvature.scale, scale)
    return change.T @ (curvature.matrix + curvature.matrix.T) @ change / 2


def _tails(method: Method, matrix: np.ndarray) -> np.ndarray:
    """As columns, the directions outside beta and the factors that have almost no information."""
    own = ~method.is_mean & ~method.is_factor
    tails = np.zeros((len(matrix), own.sum()))
    tails[own] = np.linalg.eigh((matrix + matrix.T)[own][:, own])[1]
    return tails[:, own_information(matrix, tails) < UNINFORMED]


def _checked_on_tails(
    method: Method, at: Evaluation, scale: np.ndarray, matrix: np.ndarray, previous: Any
) -> np.ndarray:
    """Towards a boundary at infinity the formula's terms cancel, and round-off swamps it long
    before it does the score. Where the score's own slope disagrees there, that is taken."""
    tails = _tails(method, matrix)
    if (
        previous is not None
        and (before := _tails(method, _rescaled(previous, scale))).size > tails.size
    ):
        tails = before
    if not tails.size:
        return matrix
    lengths = np.full(tails.shape[1], _ON_A_TAIL)
    slopes = scale.T @ _differences(method, at, scale @ tails, lengths, central=True)[0]
    errors = slopes - matrix @ tails
    is_wrong = np.abs((errors * tails).sum(axis=0)) > 0.05 * np.abs((slopes * tails).sum(axis=0))
    tails, slopes = tails[:, is_wrong], slopes[:, is_wrong]
    matrix = matrix + errors[:, is_wrong] @ tails.T
    return matrix + tails @ (slopes.T - tails.T @ matrix)


def _probes(method: Method) -> int:
    plan = method.mode_border.information.plan
    if len(plan.pinned) or plan.operations < _FILLED * plan.size:
        return 0
    return max([_FEWEST_PROBES, *(factor.width for factor in method.h.factors)])


def _from_tangents(
    method: Method, at: Evaluation, scale: np.ndarray, measured: np.ndarray, probes: int
) -> tuple[np.ndarray, np.ndarray] | None:
    """The first-order criteria's rows of J, and the rates at which beta and tau move. None where
    a fourth derivative is not finite."""
    directions = scale[:, measured]
    moves = method.as_moves(directions.T, at.x)
    rows, is_first = np.empty(directions.T.shape), directions[method.in_first].any(axis=0)
    at_once = max(1, room(at.x, _ENTRIES_AT_ONCE) // (method.h.load * max(1, probes // 4)))
    is_whole = measured.all() and moves.size < 10_000_000
    products = np.empty_like(moves) if is_whole else None

    def along(curvature: ProfileCurvature, part: np.ndarray) -> None:
        moves[part] = curvature.point.followed(moves[part])
        if products is None:
            rows[part] = method.of_searched(at.point.follow(curvature.times(moves[part])))
        else:
            products[part] = curvature.times(moves[part])

    for first in np.unique(is_first):
        own = np.flatnonzero(is_first == first)
        parts = [own[start : start + at_once] for start in range(0, len(own), at_once)]
        cores.each(
            partial(along, method.curvature(at, first, probes)), parts, method.h.has_rows_only
        )
    rows = rows @ scale if products is None else host(products @ moves.T)
    response = host(moves[:, method.h.coordinates.n_random :]).T
    return (rows, response) if np.isfinite(rows).all() else None


def _by_differences(
    method: Method,
    at: Evaluation,
    scale: np.ndarray,
    measured: np.ndarray,
    previous: Curvature | None,
    exact: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """The rates at which the exact score falls, and beta and tau move.

    Along the last eigenvectors, a steep direction's truncation error stays out of a flat one.
    """
    rough = np.diag(np.where(method.is_mean, 1.0, method.h.n_rows / 10))
    if previous is not None:
        rough = _rescaled(previous, scale)
    # One-sided differences halve the cost.
    central = exact and not method.is_large and measured.sum() < _MANY

    def along(method: Method, own: np.ndarray) -> list[np.ndarray]:
        values, vectors = linalg.eigh(rough[np.ix_(own, own)])
        directions = np.eye(len(scale))[:, own] @ vectors
        # A tail needs a long step to rise above round-off, and so do sites that are not quite
        # settled; a curved ridge needs a short one.
        longest = np.where(own_information(rough, directions) < UNINFORMED, _ON_A_TAIL, 1e-3)
        step = 2e-3 if central else 1e-3 if method.order is Order.PROPAGATION else 1e-4
        lengths = np.minimum(step / np.sqrt(np.abs(values) + 1e-30), longest)
        return [
            e @ vectors.T for e in _differences(method, at, scale @ directions, lengths, central)
        ]

    first = method.in_first & measured
    if central or not (method.restricts and first.any()):
        falls, _, response = along(method, measured)
        return falls, response
    # The first block's criterion is the cheaper one, and the last one's Hessian is symmetric.
    own, _, own_response = along(method.of_first, first)
    falls, drifts, response = along(method, measured & ~first)
    across = (falls + drifts)[first].T @ scale[np.ix_(first, first)]
    own[~first] = np.linalg.solve(scale[np.ix_(~first, ~first)].T, across)
    return np.hstack([own, falls]), np.hstack([own_response, response])


def _differences(
    method: Method, at: Evaluation, directions: np.ndarray, lengths: np.ndarray, central: bool
) -> list[np.ndarray]:
    """Along each direction, the rates at which the score and the drift fall, and x moves."""
    n_random, count = method.h.coordinates.n_random, len(lengths)

    shares = method.h.shares_points

    def observed(evaluation: Evaluation) -> np.ndarray:
        return np.hstack([-evaluation.score, -evaluation.drift, host(evaluation.x[:, n_random:])])

    for shrink in (1, 1e-2, 1e-4):  # a step may leave the density's domain
        steps = (directions * lengths * shrink).T
        steps = np.vstack([steps, -steps]) if central else steps
        limit = method.batch_limit
        try:
            groups = [steps[i : i + limit] for i in range(0, len(steps), limit)]
            found = cores.each(lambda g: observed(moved(method, at, g)), groups, shares)
            seen = np.vstack([observed(at)[:0], *found])
        except NoMode:
            continue
        change = (seen[:count] - seen[count:]) / 2 if central else seen - observed(at)
        rates = change.T / (lengths * shrink)
        return np.split(rates, [len(directions), 2 * len(directions)])
    raise NoMode("the criterion is not defined around this point")
