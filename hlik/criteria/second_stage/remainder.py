"""What the Schur complement of Q lacks of C = J' Q J, where D depends on v.

In the Schur complement v follows by Q, and in C by the information W of h. They differ by

    r' inv(Q_vv) r,        r = (Q J)_v,

which is of second order in Q - W. So each v may follow alone, and the diagonal will do.
"""

import numpy as np

from hlik.linalg.information import Information


class Remainder:
    """From the stored entries of W and Q among the effects of both stages, the first q being v."""

    def __init__(self, joint: Information, q: int, W: np.ndarray, Q: np.ndarray) -> None:
        i, j, positions = joint.entries
        own = (np.minimum(i, j) < q) & (np.maximum(i, j) >= q)
        self._across, self._b = positions[own], np.maximum(i, j)[own]
        self._diagonal, self._size = joint.plan.diagonal[np.minimum(i, j)[own]], joint.plan.size
        self._W_vv, self._Q_vv = W[self._diagonal], Q[self._diagonal]
        self._falls = W[self._across] / self._W_vv
        self._r = Q[self._across] - self._Q_vv * self._falls
        self.values = np.bincount(joint.plan.diagonal[self._b], self._r**2 / self._Q_vv, self._size)

    def pull(self, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The slopes of sum(variances * its diagonal) in W and in Q, as symmetric matrices."""
        weight, falls = variances[self._b] * self._r, self._falls

        def stored(across: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
            places = np.append(self._across, self._diagonal)
            return np.bincount(places, np.append(across, diagonal), self._size)[None]

        by_W, by_Q = weight / self._W_vv, weight / self._Q_vv
        return stored(-by_W, 2 * by_W * falls), stored(
            by_Q, -by_Q * (2 * falls + self._r / self._Q_vv)
        )
