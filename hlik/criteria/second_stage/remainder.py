"""What the Schur complement of Q lacks of C = J' Q J, where D depends on v.

In the Schur complement v follows by Q, and in C by the information W of h. They differ by

    r' inv(Q_vv) r,        r = (Q J)_v,

which is of second order in Q - W. So each v may follow alone, and the diagonal will do.
"""

import numpy as np

from hlik.backends.maps import sums
from hlik.linalg.information import Information


class Across:
    """The entries between a v and a b in the information of both stages, whose first q are v.

    positions, of_v, of_b: where each is stored, and the diagonal entries of its two effects.
    """

    def __init__(self, joint: Information, q: int) -> None:
        i, j, positions = joint.entries
        own = (np.minimum(i, j) < q) & (np.maximum(i, j) >= q)
        self.positions, self.b, self.size = positions[own], np.maximum(i, j)[own], joint.plan.size
        self.of_v, self.of_b = joint.plan.diagonal[[np.minimum(i, j)[own], self.b]]


class Remainder:
    """From the stored entries of W and Q."""

    def __init__(self, at: Across, W: np.ndarray, Q: np.ndarray) -> None:
        self._at, self._W_vv, self._Q_vv = at, W[at.of_v], Q[at.of_v]
        self._falls = W[at.positions] / self._W_vv
        self._r = Q[at.positions] - self._Q_vv * self._falls
        self.values = sums(at.of_b, self._r**2 / self._Q_vv, at.size)

    def pull(self, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The slopes of sum(variances * its diagonal) in W and in Q, as symmetric matrices."""
        at, weight, falls = self._at, variances[self._at.b] * self._r, self._falls

        def stored(across: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
            return (sums(at.positions, across, at.size) + sums(at.of_v, diagonal, at.size))[None]

        by_W, by_Q = weight / self._W_vv, weight / self._Q_vv
        return stored(-by_W, 2 * by_W * falls), stored(
            by_Q, -by_Q * (2 * falls + self._r / self._Q_vv)
        )
