"""The engine's coordinates, and the terms' inputs as linear maps of them.

One vector x holds every free unknown in the order v, b, beta, tau. Effects keep their scale.
Each block of parameters is rotated so that its design has orthonormal columns, which makes the
search blind to the units and origins of covariates.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from hlik import cores
from hlik.cores import cached_property
from hlik.terms.expression import Expression
from hlik.terms.model import Model
from hlik.terms.unknown import Role, Unknown

# A column whose part outside the span of earlier ones is this small is a combination of them.
ALIAS_TOLERANCE = 1e-11
MAX_DENSE_ENTRIES = 500_000_000
_SHARED_FROM = 1_500_000  # entries of a design


def apply(matrix: Any, vectors: np.ndarray) -> np.ndarray:
    """A sparse matrix times each vector along the last axis."""
    shape = (*vectors.shape[:-1], matrix.shape[0])
    flat = vectors.reshape(int(np.prod(shape[:-1])), vectors.shape[-1])
    if len(flat) == 1:
        return (matrix @ flat[0]).reshape(shape)
    if flat.size and max(matrix.shape) > 20_000:  # cheaper than two transposes
        return np.stack([matrix @ vector for vector in flat]).reshape(shape)
    return np.ascontiguousarray((matrix @ flat.T).T).reshape(shape)


def by_output(matrix: Any) -> Any:
    """A matrix that sums many inputs into each output does so faster if it is stored by rows."""
    return matrix.tocsr() if matrix.shape[1] > 4 * matrix.shape[0] else matrix


@dataclass(frozen=True)
class Input:
    """One input of a term: effects @ x[:n_random] + x[columns] @ design + offset.

    A part with a single row stands for the same value in every row.
    """

    effects: Any  # sparse, rows by random coordinates; None without effects
    effects_transposed: Any
    columns: np.ndarray
    design: np.ndarray  # columns by rows
    offset: np.ndarray

    def push(self, x: np.ndarray) -> np.ndarray:
        """The linear part applied to x."""
        parameters = x[:, self.columns]
        if self.effects is None:
            return parameters @ self.design
        through_effects = partial(apply, self.effects, x[:, : self.effects.shape[1]])
        if not parameters.any():
            return through_effects()
        moved, more = self._both(through_effects, lambda: parameters @ self.design)
        moved += more
        return moved

    def _both(self, *products: Callable[[], Any]) -> list[Any]:
        return cores.each(lambda product: product(), products, self.design.size > _SHARED_FROM)

    def at(self, x: np.ndarray) -> np.ndarray:
        return self.push(x) + self.offset if self.offset.any() else self.push(x)

    def pull(self, by_row: np.ndarray, total: np.ndarray) -> None:
        """Add the transpose of the linear part, applied to `by_row`, to `total`."""

        def to_effects() -> None:
            if self.effects is not None:
                total[:, : self.effects.shape[1]] += apply(self.effects_transposed, by_row)

        def to_parameters() -> None:
            if len(self.columns):
                rows = by_row.sum(axis=-1, keepdims=True) if self.design.shape[1] == 1 else by_row
                total[:, self.columns] += rows @ self.design.T

        self._both(to_effects, to_parameters)

    def pull_squared(self, by_row: np.ndarray, total: np.ndarray) -> None:
        """The same with every entry of the map squared."""
        if self.effects is not None:
            matrix = self.effects_transposed
            squares = matrix if (matrix.data == 1).all() else matrix.power(2)
            total[:, : self.effects.shape[1]] += apply(squares, by_row)
        if self.design.shape[1] == 1:
            by_row = by_row.sum(axis=-1, keepdims=True)
        total[:, self.columns] += np.einsum("bn,pn,pn->bp", by_row, self.design, self.design)

    def effects_on(self, coordinates: np.ndarray) -> Any:
        """The sparse map from these random coordinates, or None if it is zero."""
        if self.effects is None or not len(coordinates):
            return None
        whole = len(coordinates) == self.effects.shape[1]
        part = self.effects if whole else self._columns(coordinates)
        return part if part.nnz else None

    def _columns(self, coordinates: np.ndarray) -> Any:
        """The first effects, when they are the only ones here, need no copy."""
        matrix, count = self.effects, len(coordinates)
        if coordinates[-1] == count - 1 and matrix.indices.max(initial=0) < count:
            layout = (matrix.data, matrix.indices, matrix.indptr)
            return sparse.csr_array(layout, shape=(matrix.shape[0], count))
        return matrix[:, coordinates]

    def design_on(self, coordinates: np.ndarray) -> np.ndarray | None:
        """The dense map from these parameters, or None if it is zero."""
        if np.array_equal(coordinates, self.columns):
            return self.design if len(coordinates) else None
        shared, wanted, held = np.intersect1d(coordinates, self.columns, return_indices=True)
        if not len(shared):
            return None
        design = np.zeros((len(coordinates), self.design.shape[1]))
        design[wanted] = self.design[held]
        return design


def _dense(unknown: Unknown, matrix: Any) -> np.ndarray:
    if matrix.shape[0] * matrix.shape[1] > MAX_DENSE_ENTRIES:
        raise ValueError(
            f"The design of {unknown.name!r} has {matrix.shape[0]:,} rows and "
            f"{matrix.shape[1]:,} columns, past the limit of {MAX_DENSE_ENTRIES:,} entries for "
            "fixed effects. Make its largest factor a random effect."
        )
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def _collapsed(rows: np.ndarray) -> np.ndarray:
    """One row, if all are the same."""
    alike = len(rows) > 1 and (rows[0] == rows[-1]).all() and (rows == rows[0]).all()
    return rows[:1].copy() if alike else rows


def triangular_factor(matrix: np.ndarray) -> np.ndarray:
    """The square R of a QR decomposition, taken in slices that fit the cache."""
    width = matrix.shape[1]
    if len(matrix) > 10_000 and width:  # far cheaper, and accurate unless columns nearly coincide
        gram = matrix.T @ matrix
        norms = np.sqrt(np.diag(gram))
        is_finite = ((norms > 1e-100) & (norms < 1e100)).all()
        if is_finite and np.linalg.eigvalsh(gram / np.outer(norms, norms))[0] > 1e-5:
            return np.linalg.cholesky(gram).T
    step = max(4096, 8 * width)
    parts = [np.linalg.qr(matrix[i : i + step], mode="r") for i in range(0, len(matrix), step)]
    return np.asarray(np.linalg.qr(np.vstack([*parts, np.zeros((width, width))]), mode="r"))


class Coordinates:
    """The map between x and the values of a model's unknowns."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.unknowns = sorted(model.unknowns.values(), key=lambda unknown: unknown.role)
        self.free = {u: np.isnan(model.hold[u.name]) for u in self.unknowns}
        sizes = [int(self.free[unknown].sum()) for unknown in self.unknowns]
        ends = np.cumsum([0, *sizes])
        self.of_unknown = {u: np.arange(*ends[i : i + 2]) for i, u in enumerate(self.unknowns)}
        self.size = int(ends[-1])
        self.v, self.b, self.beta, self.tau = (self.of(model.with_role(role)) for role in Role)
        self.profiled = self.of(model.profiled)
        self.n_random = len(self.v) + len(self.b)
        effects = [unknown for unknown in self.unknowns if unknown.is_random]
        blocks = [sparse.csr_array((0, 0)), *(unknown.constraints for unknown in effects)]
        self.constraints = sparse.csr_array(sparse.block_diag(blocks))
        self.pinned = np.concatenate([self.v[:0], *(self.of_unknown[u][u.pinned] for u in effects)])
        if len(self.pinned):
            self._gram = splu(sparse.csc_array(self.constraints @ self.constraints.T))

        # x = root @ (free values) for each block of parameters.
        self.roots = {u: self._root(u) for u in self.unknowns if not u.is_random}
        self.bases = {
            unknown: linalg.solve_triangular(root, np.eye(len(root))) if len(root) else root
            for unknown, root in self.roots.items()
        }
        self.log_scale = np.zeros(self.size)
        for unknown, root in self.roots.items():
            self.log_scale[self.of_unknown[unknown]] = np.log(np.diag(root))

    def of(self, unknowns: list[Unknown]) -> np.ndarray:
        """The positions in x of these unknowns, in increasing order."""
        return np.sort(np.concatenate([np.arange(0), *(self.of_unknown[u] for u in unknowns)]))

    @cached_property
    def labels(self) -> pd.MultiIndex:
        """Of beta and tau, held ones included, by component and term."""
        keys = [(u.name, label) for u in self.unknowns if not u.is_random for label in u.labels]
        return pd.MultiIndex.from_tuples(keys, names=["component", "term"])

    def project(self, vectors: np.ndarray) -> np.ndarray:
        """In place, remove from (batch, coordinates) vectors whatever breaks a constraint."""
        if len(self.pinned):
            excess = self._gram.solve(self.constraints @ vectors[:, : self.n_random].T)
            vectors[:, : self.n_random] -= (self.constraints.T @ excess).T
        return vectors

    def constraints_among(self, effects: np.ndarray) -> Any:
        """The sparse rows that constrain these effects, on their columns alone."""
        return self.constraints[np.flatnonzero(np.isin(self.pinned, effects))][:, effects]

    def names(self, positions: np.ndarray) -> list[str]:
        """Of the unknowns that have a part in these positions."""
        return [u.name for u, own in self.of_unknown.items() if np.isin(own, positions).any()]

    def _root(self, unknown: Unknown) -> np.ndarray:
        free = self.free[unknown]
        designs = [
            _collapsed(_dense(unknown, expression.maps[unknown]))
            for term in self.model.terms
            for expression in term.expressions.values()
            if unknown in expression.maps
        ]
        stacked = np.vstack([triangular_factor(d)[:, free] / np.sqrt(len(d)) for d in designs])
        root = triangular_factor(stacked)
        aliased = np.abs(np.diag(root)) <= ALIAS_TOLERANCE * np.linalg.norm(root, axis=0)
        if aliased.any():
            raise ValueError(
                f"Element {unknown.labels[free][aliased][0]} of {unknown.name!r} cannot be "
                "estimated: its column is zero or a combination of earlier ones. Remove it, or "
                "fix it with `hold`."
            )
        return root * np.sign(np.diag(root))[:, None]

    def place(self, x: np.ndarray, unknown: Unknown, values: np.ndarray) -> None:
        """Write an unknown's values into x."""
        free = values[self.free[unknown]]
        x[..., self.of_unknown[unknown]] = free if unknown.is_random else self.roots[unknown] @ free

    def point(self, values: dict[str, np.ndarray]) -> np.ndarray:
        """x at these values. Unknowns that they lack, or give another size, are at their start."""
        x = self.initial()
        for unknown in self.unknowns:
            if len(values.get(unknown.name, ())) == unknown.size > 0:
                self.place(x, unknown, values[unknown.name])
        return x

    def initial(self) -> np.ndarray:
        """x at the user's starting values, and at each unknown's guess where there are none."""
        x = np.zeros(self.size)
        for unknown in self.unknowns:
            self.start_at(x, unknown, unknown.guess)
        return x

    def unit(self, unknown: Unknown) -> float:
        """The change in a dispersion's predictor that counts as a large one."""
        given = self.model.start[unknown.name]
        start = (
            self.roots[unknown]
            @ np.where(np.isnan(given), unknown.guess, given)[self.free[unknown]]
        )
        # Only a start far outside the range of logs says anything about a user's units.
        return unknown.unit or max(1.0, np.abs(start).max(initial=0) / 30)

    def start_at(self, x: np.ndarray, unknown: Unknown, guess: np.ndarray) -> None:
        start = self.model.start[unknown.name]
        self.place(x, unknown, np.where(np.isnan(start), guess, start))

    def values(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """Every unknown's values at one point, held ones included."""
        values = {}
        for unknown in self.model.unknowns.values():
            part = x[self.of_unknown[unknown]]
            values[unknown.name] = self.model.hold[unknown.name].copy()
            values[unknown.name][self.free[unknown]] = (
                part if unknown.is_random else self.bases[unknown] @ part
            )
        return values

    def involved(self, move: np.ndarray) -> list[tuple[Unknown, Any, float]]:
        """The coefficients that take a real part in a move of x, and how far each one goes."""
        found = []
        for unknown, root in self.roots.items():
            changes = self.bases[unknown] @ move[self.of_unknown[unknown]]
            real = np.abs(changes) * np.linalg.norm(root, axis=0) > 0.02 * np.linalg.norm(move)
            labels = unknown.labels[self.free[unknown]]
            found += [(unknown, *each) for each in zip(labels[real], changes[real], strict=True)]
        return found

    def input(self, expression: Expression, n_rows: int) -> Input:
        """The expression as a map of x, for a term that needs `n_rows` rows of it."""
        if any(unknown.is_random for unknown in expression.maps):
            expression = expression.broadcast(n_rows)
        offset, effects = expression.offset, None
        columns, designs = [np.arange(0)], [np.zeros((0, expression.size))]
        for unknown in sorted(expression.maps, key=self.unknowns.index):
            matrix, positions = expression.maps[unknown], self.of_unknown[unknown]
            if unknown.is_random:
                part = sparse.csr_array(matrix)
                layout = (part.data, part.indices + int(positions[0]), part.indptr)
                part = sparse.csr_array(layout, shape=(n_rows, self.n_random))
                part = part if part.has_canonical_format and part.data.all() else part.copy()
                effects = part if effects is None else effects + part
                continue
            matrix, free = _dense(unknown, matrix), self.free[unknown]
            if not free.all():
                offset = offset + matrix[:, ~free] @ self.model.hold[unknown.name][~free]
                matrix = matrix[:, free]
            design = self.bases[unknown].T @ matrix.T
            used = np.array([line[0] != 0 or line.any() for line in design], dtype=bool)
            columns.append(positions[used])
            designs.append(design if used.all() else design[used])
        if effects is not None:
            effects.sum_duplicates()
            if not effects.data.all():
                effects.eliminate_zeros()
        stacked = designs[-1] if len(designs) < 3 else np.vstack(designs)
        design = np.ascontiguousarray(_collapsed(stacked.T).T)
        transposed = None if effects is None else by_output(effects.T)
        return Input(effects, transposed, np.concatenate(columns), design, _collapsed(offset))
