"""The information of a method's equations, J = -d score / d parameters, and Newton's step.

Everything is judged in scaled coordinates: standard errors for beta, and for a dispersion the
root mean square change of its predictor. There, an eigenvalue near 0 marks a flat direction.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from hlik import cores
from hlik.cores import cached_property
from hlik.criteria.method import Evaluation, Method
from hlik.errors import NoMode
from hlik.linalg.factor import DenseFactor

# A direction is flat when neither its slope nor its curvature is larger than this.
FLAT = 1e-6
# Some boundaries cost digits, as a correlation of 1 does, so that round-off hides FLAT.
ROUGHLY_FLAT = 2e-4
_UNINFORMED, _MANY = 1e-2, 60


def moved(method: Method, at: Evaluation, steps: np.ndarray) -> Evaluation:
    """The equations after each of a batch of steps in the searched parameters."""
    move = np.zeros((len(steps), at.x.shape[1]))
    move[:, method.searched] = steps
    # Predicting the modes saves a pass, which in a small model costs no more than predicting.
    is_small = np.abs(steps).max(initial=0) < 0.5 and len(steps) == 1 and method.h.n_rows > 5000
    return method.at(at.point.predict(move) if is_small else at.x + move, near=at)


def dispersion_units(method: Method) -> np.ndarray:
    coordinates = method.h.coordinates
    units = np.ones(coordinates.size)
    for unknown in coordinates.roots:
        units[coordinates.of_unknown[unknown]] = coordinates.unit(unknown)
    return units[method.searched]


@dataclass(frozen=True)
class Curvature:
    """J in coordinates s with parameters = scale @ s.

    is_exact: whether every column was measured. Then `response` holds d x / d s for beta and
    tau, those that a profile eliminates included.
    """

    scale: np.ndarray
    matrix: np.ndarray
    is_mean: np.ndarray
    is_exact: bool = False
    response: np.ndarray | None = None
    level: float = FLAT

    @cached_property
    def eigen(self) -> tuple[np.ndarray, np.ndarray]:
        values, vectors = np.linalg.eigh((self.matrix + self.matrix.T) / 2)
        return values, vectors

    def slopes(self, at: Evaluation) -> np.ndarray:
        """The score along each eigenvector."""
        return at.score[0] @ self.scale @ self.eigen[1]

    def flat(self, at: Evaluation) -> np.ndarray:
        return (np.abs(self.eigen[0]) < self.level) & (np.abs(self.slopes(at)) < self.level)

    def step(self, at: Evaluation, radius: float = np.inf) -> tuple[np.ndarray, float]:
        """Newton's step along each eigenvector, and its squared length in standard errors.

        Curvatures count by their size, flat directions stay put, and no dispersion moves by
        more than about `radius`.
        """
        values, vectors = self.eigen
        slopes, live = self.slopes(at), ~self.flat(at)
        sizes = np.maximum(np.abs(values), self.level / 10)
        reach = np.linalg.norm(vectors[~self.is_mean], axis=0)
        damped = np.maximum(sizes, np.abs(slopes) * reach / radius)
        skew = vectors.T @ (self.matrix - self.matrix.T) @ vectors / 2
        step = np.zeros(len(values))
        step[live] = np.linalg.solve((np.diag(damped) + skew)[np.ix_(live, live)], slopes[live])
        return step, float((slopes**2 / sizes)[live].sum())

    def is_ridge(self, direction: np.ndarray) -> bool:
        """Whether a flat direction combines parameters that each have information."""
        scaled = np.linalg.solve(self.scale, direction)
        return bool(own_information(self.matrix, scaled / np.linalg.norm(scaled)) > _UNINFORMED)

    def in_parameters(self, along_eigenvectors: np.ndarray) -> np.ndarray:
        return self.scale @ self.eigen[1] @ along_eigenvectors

    def updated(self, step: np.ndarray, score_fall: np.ndarray) -> "Curvature | None":
        """After a step, by the BFGS formula; None if the step contradicts a maximum."""
        s, y = np.linalg.solve(self.scale, step), score_fall @ self.scale
        expected = s @ self.matrix @ s
        if not min(s @ y, expected) > 0:
            return None
        change = np.outer(y, y) / (s @ y) - np.outer(self.matrix @ s, s @ self.matrix) / expected
        return replace(self, matrix=self.matrix + change, is_exact=False)


def own_information(matrix: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """What each column's information would be if its parameters did not offset each other."""
    return np.abs(np.diag(matrix)) @ directions**2


def measure(method: Method, at: Evaluation, previous: Curvature | None, exact: bool) -> Curvature:
    """J by differences of the exact score. Unless `exact`, I_beta stands in for beta's block."""
    beta = method.h.coordinates.beta
    is_mean = np.isin(method.searched, beta)
    scale = np.diag(dispersion_units(method))
    if is_mean.any():
        own = np.isin(beta, method.searched)
        information = method.mean_information(at)
        root = DenseFactor(information[np.ix_(own, own)]).inverse_lower
        scale[np.ix_(is_mean, is_mean)] = root.T
    # Telling that a model is linear takes a trace, which only a costly difference repays.
    is_known = not is_mean.any() or (method.batch_limit < len(scale) and method.is_linear)
    measured = np.ones(len(scale), dtype=bool) if exact and not is_known else ~is_mean
    exact = exact or is_known

    # Along the last eigenvectors, a steep direction's truncation error stays out of a flat one.
    rough = np.diag(np.where(is_mean, 1.0, method.h.n_rows / 10))
    if previous is not None:
        change = np.linalg.solve(previous.scale, scale)
        rough = change.T @ (previous.matrix + previous.matrix.T) @ change / 2
    values, vectors = linalg.eigh(rough[np.ix_(measured, measured)])
    directions = np.eye(len(scale))[:, measured] @ vectors
    # One-sided differences halve the cost.
    central = exact and not method.h.is_large and measured.sum() < _MANY
    # A tail needs a long step to rise above round-off; a curved ridge needs a short one.
    longest = np.where(own_information(rough, directions) < _UNINFORMED, 0.05, 1e-3)
    lengths = np.minimum((2e-3 if central else 1e-4) / np.sqrt(np.abs(values) + 1e-30), longest)
    falls, response = _differences(method, at, scale @ directions, lengths, central)

    matrix = np.eye(len(scale))
    matrix[:, measured] = scale.T @ falls @ vectors.T
    matrix[np.ix_(measured, ~measured)] = matrix[np.ix_(~measured, measured)].T
    moves = np.zeros((len(response), len(scale)))
    moves[method.searched - method.h.coordinates.n_random] = scale
    moves[:, measured] = response @ vectors.T
    return Curvature(scale, matrix, is_mean, exact, moves if exact else None)


def _differences(
    method: Method, at: Evaluation, directions: np.ndarray, lengths: np.ndarray, central: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Along each direction, the rates at which the score falls and beta and tau move."""
    n_random, count = method.h.coordinates.n_random, len(lengths)

    shares = method.h.shares_points

    def observed(evaluation: Evaluation) -> np.ndarray:
        return np.hstack([-evaluation.score, evaluation.x[:, n_random:]])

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
        return rates[: len(directions)], rates[len(directions) :]
    raise NoMode("the criterion is not defined around this point")
