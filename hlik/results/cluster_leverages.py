"""The clusters' leverages on beta: the CR2 correction, and Bell and McCaffrey's degrees of freedom.

In coordinates in which I_beta is the identity, H_g is cluster g's share of it, with the cluster's
effects eliminated. Its score has the variance H_g (1 - H_g) at the estimate and H_g at the truth,
so CR2 multiplies it by A_g = (1 - H_g)^(-1/2). That needs no residuals, and so no normal response.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from hlik.criteria.clusters import Clusters
from hlik.criteria.method import Method
from hlik.derivatives.likelihood import Expansion
from hlik.errors import OverLimit
from hlik.results.degrees import matched
from hlik.results.moves import positive_weighting

_ENTRIES_AT_ONCE, _MOST_OPERATIONS = 20_000_000, 1e12
_STEP = 1e-4
_SMALL = 1e-4  # a leverage whose square is nothing
_WHOLE = 1 - 1e-8  # one that leaves no residual

Part = tuple[slice, np.ndarray, np.ndarray]  # some clusters, and their H and A as (clusters, p, p)


def _inverse_roots(H: np.ndarray) -> np.ndarray:
    A, large = np.eye(H.shape[1]) + H / 2, np.linalg.norm(H, axis=(1, 2)) > _SMALL
    values, vectors = np.linalg.eigh(H[large])
    roots = (values < _WHOLE) / np.sqrt(1 - np.minimum(values, _WHOLE))
    A[large] = vectors * roots[:, None] @ vectors.mT
    return A


def _information_times(at: Expansion, move: np.ndarray) -> np.ndarray:
    """Each cluster's share, as (parameters, clusters), for a move of one standard error."""
    h, clusters = at.h, Clusters.of(at.h)
    if not any(term.source.has_vector for term in h.terms):
        return clusters.pull(at.row_information_times(h.push(at.to_natural(move))), at.x)[0]
    # A long vector has only its scores by row.
    down, up = (clusters.pull(h.expand(at.x + e * move).row_scores, at.x) for e in (-_STEP, _STEP))
    return (down - up)[0] / (2 * _STEP)


class ClusterLeverages:
    """joined: sums the model's clusters into independent ones. counts: how often each occurs."""

    def __init__(self, method: Method, at: Expansion, joined: Any, counts: np.ndarray) -> None:
        self._border, self._joined, self.counts = method.mean_border, joined, counts
        self._at = positive_weighting(self._border, at)(at)
        self._factor = self._border.factor(self._at)
        self.root = self._factor.dense.inverse_lower[0]  # from scores to the unit coordinates
        p = len(self.root)
        if len(counts) * p**3 > _MOST_OPERATIONS:
            raise OverLimit(
                f"Sandwich errors need the leverages of {len(counts):,} clusters on {p:,} "
                "coefficients, which are too many. Make the largest factor a random effect."
            )
        self._at_once = max(1, _ENTRIES_AT_ONCE // max(p, 1) ** 2)
        self._kept = [self._part(slice(None))] if len(counts) <= self._at_once else None

    def _part(self, own: slice) -> Part:
        at, h, joined = self._at, self._at.h, self._joined[own]
        beta = self._border.parameters - h.coordinates.n_random
        H = np.empty((joined.shape[0], *self.root.shape))
        for j, unit in enumerate(self.root):
            move = np.zeros_like(at.x)
            move[0, self._border.coordinates] = np.append(-unit @ self._factor.regression[0], unit)
            H[:, j] = joined @ _information_times(at, move)[beta].T @ self.root.T
        H /= self.counts[own, None, None]
        return own, H, _inverse_roots(H)

    def parts(self) -> Iterator[Part]:
        starts = range(0, len(self.counts), self._at_once)
        return iter(self._kept or (self._part(slice(k, k + self._at_once)) for k in starts))

    def corrected(self, scores: np.ndarray) -> np.ndarray:
        """For those of beta, as (beta, clusters)."""
        units = (self.root @ scores).T[..., None]
        found = np.vstack([(A @ units[own])[..., 0] for own, _, A in self.parts()])
        return np.linalg.solve(self.root, found.T)


@dataclass(frozen=True)
class BellMcCaffrey:
    """A contrast's sandwich variance is a quadratic form, whose two moments under the model a
    chi-square is matched to. A contrast of tau has one less than the number of clusters.

    basis: sparse, from the engine's beta to the coefficients.
    """

    leverages: ClusterLeverages
    basis: Any

    def _terms(self, rows: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """The clusters' counts, with A l and H A l as (clusters, p, contrasts)."""
        for own, H, A in self.leverages.parts():
            yield self.leverages.counts[own], (u := A @ rows.T), H @ u

    def _each(self, rows: np.ndarray) -> np.ndarray:
        mean, squares = np.zeros((2, len(rows)))
        between = np.zeros((len(rows), *self.leverages.root.shape))
        for counts, u, w in self._terms(rows):
            shared = (w**2).sum(axis=1)
            own = (u * w).sum(axis=1) - shared
            mean += counts @ own
            squares += counts @ (own**2 - shared**2)
            between += w.T * counts @ w.T.mT
        df = matched(mean, 2 * (squares + (between**2).sum(axis=(1, 2))))
        return np.where(rows.any(axis=1), df, self.leverages.counts.sum() - 1)

    def each(self, matrix: Any) -> np.ndarray:
        rows = sparse.csr_array(matrix) @ self.basis @ self.leverages.root.T
        return np.concatenate(
            [self._each(e) for e in np.array_split(rows, 1 + len(rows) // (1 + rows.shape[1]))]
        )

    def joint(self, matrix: np.ndarray) -> tuple[float, float]:
        """Hotelling's law, with a Wishart of the same total variance (Tipton & Pustejovsky)."""
        rows, q = matrix @ self.basis @ self.leverages.root.T, len(matrix)
        if q == 1:
            return float(self._each(rows)[0]), 1.0
        wishart = self._wishart(rows) if rows.any() else self.leverages.counts.sum() - 1
        df = float(wishart - q + 1)
        return (df, df / wishart) if df > 0 else (np.nan, np.nan)

    def _wishart(self, rows: np.ndarray) -> float:
        (q, p), total = rows.shape, 0.0
        mean = sum(np.tensordot(c, (u - w).mT @ w, 1) for c, u, w in self._terms(rows))
        sizes, vectors = np.linalg.eigh(mean)
        between = np.zeros((p * q, p * q))
        for counts, u, w in self._terms((vectors / np.sqrt(sizes)).T @ rows):
            shared, flat = w.mT @ w, w.reshape(len(w), -1)
            for sign, P in ((1, u.mT @ w - shared), (-1, shared)):
                total += sign * counts @ ((P**2).sum(axis=(1, 2)) + np.trace(P, 0, 1, 2) ** 2)
            between += flat.T * counts @ flat
        M = between.reshape(p, q, p, q)
        return q * (q + 1) / (total + (M**2).sum() + (M * M.swapaxes(1, 3)).sum())
