"""The information of a method's equations, J = -d score / d parameters, and Newton's step.

Everything is judged in scaled coordinates: standard errors for beta, and for a dispersion the
root mean square change of its predictor. There, an eigenvalue near 0 marks a flat direction.
"""

from dataclasses import dataclass, replace

import numpy as np

from hlik.cores import cached_property
from hlik.criteria.method import Evaluation

# A direction is flat when neither its slope nor its curvature is larger than this.
FLAT = 1e-6
# Some boundaries cost digits, as a correlation of 1 does, so that round-off hides FLAT.
ROUGHLY_FLAT = 2e-4
UNINFORMED = 1e-2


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

    def step(self, at: Evaluation, radius: float = np.inf) -> np.ndarray:
        """Newton's step along each eigenvector.

        Curvatures count by their size, flat directions stay put, and no dispersion moves by
        more than about `radius`.
        """
        values, vectors = self.eigen
        slopes, live = self.slopes(at), ~self.flat(at)
        sizes = np.maximum(np.abs(values), self.level / 10)
        reach = np.linalg.norm(vectors[~self.is_mean], axis=0)
        damped = np.maximum(sizes, np.abs(slopes) * reach / radius)
        step = np.zeros(len(values))
        step[live] = np.linalg.solve((np.diag(damped) + self._skew)[live][:, live], slopes[live])
        return step

    def decrement(self, at: Evaluation) -> float:
        """The squared length of the full step, in standard errors."""
        sizes = np.maximum(np.abs(self.eigen[0]), self.level / 10)
        return float((self.slopes(at) ** 2 / sizes)[~self.flat(at)].sum())

    def distance(self, slopes: np.ndarray) -> float:
        """In standard errors, with at least unit information so that a boundary has one too."""
        return float(np.sqrt(slopes**2 @ (1 / np.maximum(np.abs(self.eigen[0]), 1.0))))

    @cached_property
    def _skew(self) -> np.ndarray:
        return self.eigen[1].T @ (self.matrix - self.matrix.T) @ self.eigen[1] / 2

    def is_ridge(self, direction: np.ndarray) -> bool:
        """Whether a flat direction combines parameters that each have information."""
        scaled = np.linalg.solve(self.scale, direction)
        return bool(own_information(self.matrix, scaled / np.linalg.norm(scaled)) > UNINFORMED)

    def without_drift(self, direction: np.ndarray) -> np.ndarray:
        """Less its part in beta, if that is nothing beside beta's errors, which may be huge."""
        scaled = np.linalg.solve(self.scale, direction)
        is_drift = np.linalg.norm(scaled[self.is_mean]) < 0.02 * np.linalg.norm(scaled)
        return direction * ~(self.is_mean & is_drift)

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
