"""A smooth surface: the tensor product of two cubic splines, on the unit square.

The precision is K1 (x) M2 / lam1 + M1 (x) K2 / lam2, where K holds a margin's integrals of products
of second derivatives and M those of the functions themselves. Where M is the identity and K is
diagonal, so is that precision, which gives its determinant.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import linalg, sparse, special

from hlik.families.special import LOG_2PI
from hlik.limits import spend
from hlik.structures.curves import at_quantiles
from hlik.structures.normal import sum_of_squares
from hlik.terms.expression import Expression
from hlik.terms.term import EffectTerm

_KNOTS, _MOST_KNOTS = 8, 50  # in each direction
_ROUGH = 1e3  # the start of a variance, over the effects' spread


class _Margin:
    """roughness, mass: roots of K and M. sizes, vectors: the eigenvalues of K relative to M."""

    def __init__(self, x: np.ndarray, knots: int) -> None:
        from scipy.interpolate import BSpline

        self._low, self._width = x.min(), np.ptp(x)
        if len(distinct := np.unique(self.scaled(x))) < 3:
            raise ValueError("needs at least 3 distinct values")
        nodes = at_quantiles(distinct, knots)
        self.size = len(nodes) + 2
        self._splines = BSpline(np.pad(nodes, 3, "edge"), np.eye(self.size), 3)

        def root(order: int) -> np.ndarray:
            t, weights = special.roots_sh_legendre(4 - order)
            h = np.diff(nodes)[:, None]
            at_nodes = self._splines((nodes[:-1, None] + h * t).ravel(), order)
            return at_nodes * np.sqrt(h * weights).reshape(-1, 1)

        self.roughness, self.mass = root(2), linalg.cholesky(root(0).T @ root(0))
        self.sizes, self.vectors = linalg.eigh(*(e.T @ e for e in (self.roughness, self.mass)))
        self.sizes[:2] = 0

    def scaled(self, x: np.ndarray) -> np.ndarray:
        return np.round((x - self._low) / (self._width or 1.0), 13)

    def basis(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's four splines, continued as straight lines: their columns and their values."""
        inside = np.clip(t := self.scaled(x), 0, 1)
        first = np.clip(np.searchsorted(self._splines.t, inside, "right") - 4, 0, self.size - 4)
        values = self._splines(inside) + (t - inside)[:, None] * self._splines(inside, 1)
        columns = first[:, None] + np.arange(4)
        return columns, np.take_along_axis(values, columns, axis=1)


def _log_precision(s0: Array, s1: Array, d0: Array, d1: Array, constant: Array) -> Array:
    return constant + (jnp.log(d0 * jnp.exp(-s0) + d1 * jnp.exp(-s1)) - LOG_2PI) / 2


class Surface:
    """It has the attributes of a `Curve`, for points of two columns."""

    def __init__(self, points: np.ndarray, knots: int | None) -> None:
        if (knots := knots or _KNOTS) > _MOST_KNOTS:
            raise ValueError(f"takes at most {_MOST_KNOTS} knots along each")
        spend(300 * (len(points) + knots**3), "a surface")
        self._margins = first, second = [_Margin(each, knots) for each in points.T]
        distinct, self.rows, self.codes = np.unique(points, True, True, axis=0)
        self.size = first.size * second.size
        self.values = self.basis(distinct)
        x, z = first.scaled(distinct[:, 0]), second.scaled(distinct[:, 1])
        plane = np.column_stack([x**0, x, z, x * z])
        if np.linalg.matrix_rank(plane, rtol=1e-7) < 4:
            raise ValueError("needs points that spread in both directions")
        self.constraints = np.linalg.solve(plane.T @ plane, (self.values.T @ plane).T)
        self.pinned = np.array([0, second.size - 1, self.size - second.size, self.size - 1])
        self.scales = [_ROUGH] * 2

    def basis(self, points: np.ndarray) -> np.ndarray:
        (i, a), (j, b) = (e.basis(x) for e, x in zip(self._margins, points.T, strict=True))
        columns = i[:, :, None] * self._margins[1].size + j[:, None]
        layout = (a[:, :, None] * b[:, None]).ravel(), columns.ravel(), 16 * np.arange(len(i) + 1)
        return sparse.csr_array(layout, shape=(len(points), self.size))

    def terms(self, u: Expression, log_lams: list[Expression]) -> list[EffectTerm]:
        first, second = self._margins
        roots = [(first.roughness, second.mass), (first.mass, second.roughness)]
        squares = [
            sum_of_squares(sparse.kron(*map(sparse.csr_array, pair)) @ u, log_lam, 0, 0.0)
            for pair, log_lam in zip(roots, log_lams, strict=True)
        ]
        # From the diagonal form's coordinates to the coefficients, on their constraints.
        flat = self.constraints @ np.kron(first.vectors[:, :2], second.vectors[:, :2])
        constant = np.linalg.slogdet(flat)[1]
        constant -= second.size * np.linalg.slogdet(first.vectors)[1]
        constant -= first.size * np.linalg.slogdet(second.vectors)[1]
        d0, d1 = np.broadcast_arrays(first.sizes[:, None], second.sizes)
        own = d0 + d1 > 0
        data = {"d0": d0[own], "d1": d1[own], "constant": constant / own.sum()}
        return [*squares, EffectTerm(_log_precision, s0=log_lams[0], s1=log_lams[1], **data)]

    def remaining(self, points: np.ndarray) -> np.ndarray:
        return np.zeros(len(points))
