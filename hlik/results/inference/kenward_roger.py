"""Kenward and Roger's covariance of the mean's coefficients, and their scaled F test.

With Phi = inv(X' inv(V) X), V_i the slopes of V, and W the inverse of their expected restricted
information,

    Phi_A = Phi + 2 Phi [sum W_ij (Q_ij - P_i Phi P_j)] Phi,
    P_i = X' inv(V) V_i inv(V) X,    Q_ij = X' inv(V) V_i inv(V) V_j inv(V) X.

The term in V's second derivatives is left out. It is 0 for variance components, and without it
nothing depends on how V is parametrised.
"""

import numpy as np

from hlik.families import gaussian, lognormal
from hlik.results.fitted import Fitted
from hlik.results.inference.marginal_covariance import MarginalCovariance

_SINGULAR = 1e-9  # an eigenvalue of the information, scaled to a unit diagonal


def require_suitable(fitted: Fitted, is_linear: bool) -> None:
    densities = {each.family.function for each in fitted.model.responses("df='kenward-roger'")}
    is_normal = densities <= {gaussian.function, lognormal.function}
    is_recursive = any(each.in_turn for each in fitted.model.description.responses)
    if not (is_linear and is_normal) or is_recursive or len(fitted.h.coordinates.b):
        raise ValueError(
            "df='kenward-roger' is for the mean of a normal response, with normal effects in the "
            "mean alone. Use the default df."
        )
    if not fitted.reml or fitted.model.priors:
        raise ValueError("df='kenward-roger' needs a fit with reml=True and without priors.")


class KenwardRoger:
    """covariance: Phi_A, for the coefficients of one component, which are `basis` times beta."""

    def __init__(self, fitted: Fitted, basis: np.ndarray) -> None:
        marginal, at = MarginalCovariance(fitted), fitted.h.coordinates
        blocks, mapped = marginal.blocks, at.input(marginal.mean, marginal.mean.size).densified()
        X = mapped.design.T[:, np.isin(mapped.columns, at.beta)]
        inverse = blocks.mapped(np.linalg.inv, marginal.matrix())
        weighted = blocks.times(inverse, X)
        Phi = np.linalg.inv(X.T @ weighted)

        slopes = [each / np.abs(each).max() for each in marginal.slopes() if each.any()]
        G = np.reshape([blocks.times(each, weighted) for each in slopes], (len(slopes), *X.shape))
        H = np.reshape([blocks.times(inverse, each) for each in G], G.shape)
        P = weighted.T @ G
        for each in slopes:
            each[:] = blocks.mapped(np.matmul, inverse, each)
        turned = (blocks.mapped(np.matrix_transpose, each) for each in slopes)
        twice = np.reshape([[a @ b for b in slopes] for a in turned], (len(slopes),) * 2)
        unrestricted = np.diag(twice).copy()
        twice += np.einsum("iab,jba->ij", Phi @ P, Phi @ P)
        twice -= 2 * np.tensordot(G @ Phi, H, ((1, 2), (1, 2)))
        is_seen = np.diag(twice) > _SINGULAR * unrestricted  # the mean absorbs the other slopes
        scale = np.outer(*[np.sqrt(np.where(is_seen, np.diag(twice), np.inf))] * 2)
        self._W = W = 2 * np.linalg.pinv(twice / scale, _SINGULAR, hermitian=True) / scale

        spread = np.tensordot(G, np.tensordot(W, H, 1), ((0, 1), (0, 1)))
        spread -= (P @ Phi @ np.tensordot(W, P, 1)).sum(axis=0)
        moved = basis @ Phi
        self._plain, self._slopes = moved @ basis.T, moved @ P @ moved.T
        self.covariance = self._plain + 2 * moved @ spread @ moved.T

    def each(self, matrix: np.ndarray) -> np.ndarray:
        return np.array([self.degrees(row[None])[0] if row.any() else np.inf for row in matrix])

    def degrees(self, matrix: np.ndarray) -> tuple[float, float]:
        """Those of the denominator, and the multiplier of F, which match its first two moments."""
        q, variance = len(matrix), matrix @ self._plain @ matrix.T
        relative = np.linalg.solve(variance, matrix @ self._slopes @ matrix.T)
        traces = np.trace(relative, axis1=1, axis2=2)
        A1, A2 = traces @ self._W @ traces, np.einsum("ij,iab,jba", self._W, relative, relative)
        if not A2 > 1e-12:
            return np.inf, 1.0
        if (1 - 1e-7) * q * A2 < A1:  # F is exact, as for one contrast or in a balanced design
            return float(2 * q / A2), 1.0
        B, g = (A1 + 6 * A2) / (2 * q), ((q + 1) * A1 - (q + 4) * A2) / ((q + 2) * A2)
        c1, c2, c3 = np.array([g, q - g, q + 2 - g]) / (3 * q + 2 * (1 - g))
        ratio = ((1 - A2 / q) / (1 - c2 * B)) ** 2 * (1 + c1 * B) / (1 - c3 * B)
        m = 4 + (q + 2) / (ratio - 1)
        multiplier = m * (1 - A2 / q) / (m - 2)
        return (float(m), float(multiplier)) if min(m, multiplier) > 0 else (np.nan, np.nan)
