"""The engine's coordinates, and the terms' inputs as linear maps of them.

One vector x holds every free unknown in the order v, b, beta, tau. Each block of parameters is
rotated so that its design has orthonormal columns, which makes the search blind to the units and
origins of covariates. Effects keep their scale, unless they belong to one of the `factors`.
"""

import copy
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components

from hlik.backends.maps import apply
from hlik.cores import cached_property
from hlik.derivatives import designs
from hlik.derivatives.designs import triangular_factor
from hlik.derivatives.factors import Factor, Factors
from hlik.derivatives.inputs import Input, by_output, dense
from hlik.terms.expression import Expression
from hlik.terms.model import Model
from hlik.terms.term import PriorTerm, Term
from hlik.terms.unknown import Role, Unknown


def _collapsed(rows: np.ndarray) -> np.ndarray:
    """One row, if all are the same."""
    alike = len(rows) > 1 and (rows[0] == rows[-1]).all() and (rows == rows[0]).all()
    return rows[:1].copy() if alike else rows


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
        self.pinned = np.concatenate([self.v[:0], *(self.of_unknown[u][u.pinned] for u in effects)])

        self.factors = Factors(self._factor(term) for term in model.terms if self._is_factor(term))
        plain = {u for term in model.terms if term.shared for u in term.shared.parameters}
        self.wide: dict[Unknown, np.ndarray] = {}  # which of its free columns stay sparse
        # x = root @ (free values) for each block of parameters.
        self.roots = {
            u: np.eye(self.free[u].sum()) if u in plain else self._root(u)
            for u in self.unknowns
            if not u.is_random
        }
        self.bases = {unknown: self._basis(unknown) for unknown in self.roots}
        self.sparse = np.concatenate(
            [self.v[:0], *(self.of_unknown[u][own] for u, own in self.wide.items())]
        )
        self.log_scale = np.zeros(self.size)
        for unknown, root in self.roots.items():
            self.log_scale[self.of_unknown[unknown]] = np.log(np.diag(root))

    def _is_factor(self, term: Term) -> bool:
        priors = (e for e in self.model.terms if isinstance(e, PriorTerm))
        with_a_prior = {u.name for each in priors for u in each.unknowns}.union(self.model.priors)
        return bool(
            term.shared
            and not len(self.b)
            and all(self.free[unknown].all() for unknown in term.shared.parameters)
            and not any(unknown.name in with_a_prior for unknown in term.shared.parameters)
        )

    def _factor(self, term: Term) -> Factor:
        assert term.shared is not None
        effects = [self.of_unknown[unknown][own] for unknown, own in term.shared.effects]
        parameters = np.concatenate([self.of_unknown[each] for each in term.shared.parameters])
        return Factor(term, np.column_stack(effects), parameters, np.array(term.shared.sizes))

    @cached_property
    def constraints(self) -> Any:
        blocks = [unknown.constraints for unknown in self.unknowns if unknown.is_random]
        return sparse.csr_array(sparse.block_diag([sparse.csr_array((0, 0)), *blocks]))

    @cached_property
    def centred(self) -> "Coordinates":
        """The same positions, with every effect on its own scale."""
        other = copy.copy(self)
        other.factors = Factors()
        return other

    def of(self, unknowns: list[Unknown]) -> np.ndarray:
        """The positions in x of these unknowns, in increasing order."""
        return np.sort(np.concatenate([np.arange(0), *(self.of_unknown[u] for u in unknowns)]))

    @cached_property
    def labels(self) -> pd.MultiIndex:
        """Of beta and tau, held ones included, by component and term."""
        keys = [(u.name, e) for u in self.unknowns if not u.is_random for e in u.labels.tolist()]
        if not keys or not all(isinstance(label, str) for _, label in keys):
            return pd.MultiIndex.from_tuples(keys, names=["component", "term"])
        parts = [
            np.unique(np.array(e, dtype=object), return_inverse=True)
            for e in zip(*keys, strict=True)
        ]
        levels, codes = zip(*parts, strict=True)  # as above, at a tenth of the cost
        return pd.MultiIndex(levels, codes, names=["component", "term"], verify_integrity=False)

    @cached_property
    def _inverse_gram(self) -> Any:
        """Of the constraints. Each series or island has a few, which meet no others."""
        gram = sparse.csr_array(self.constraints @ self.constraints.T)
        labels = connected_components(gram)[1]
        order = np.argsort(labels, kind="stable")
        sets = np.split(order, np.cumsum(np.bincount(labels))[:-1])
        blocks = [sparse.coo_array(np.linalg.inv(gram[e][:, e].toarray())) for e in sets]
        inverse = sparse.block_diag(blocks, "csr")
        return sparse.csr_array(inverse)[np.argsort(order)][:, np.argsort(order)]

    def project(self, vectors: np.ndarray) -> np.ndarray:
        """In place, remove from (batch, coordinates) vectors whatever breaks a constraint."""
        if len(self.pinned):
            excess = apply(self._inverse_gram, apply(self.constraints, vectors[:, : self.n_random]))
            vectors[:, : self.n_random] -= apply(self.constraints.T, excess)
        return vectors

    def constraints_among(self, effects: np.ndarray) -> Any:
        """The sparse rows that constrain these effects, on their columns alone."""
        return self.constraints[np.flatnonzero(np.isin(self.pinned, effects))][:, effects]

    def names(self, positions: np.ndarray) -> list[str]:
        """Of the unknowns that have a part in these positions."""
        return [u.name for u, own in self.of_unknown.items() if np.isin(own, positions).any()]

    def _basis(self, unknown: Unknown) -> np.ndarray:
        root = self.roots[unknown]
        basis, own = np.diag(1 / np.diag(root)), np.flatnonzero(np.count_nonzero(root, axis=0) > 1)
        if len(own):
            own = np.flatnonzero(~self.wide.get(unknown, np.zeros(len(root), dtype=bool)))
            basis[own[:, None], own] = lapack.dtrtri(root[own[:, None], own])[0]
        return basis

    def _sparse_root(self, unknown: Unknown, matrices: list[Any]) -> np.ndarray | None:
        """Sparse columns are only scaled. None unless the columns are clearly independent."""
        parts = [each[:, self.free[unknown]] / np.sqrt(each.shape[0]) for each in matrices]
        matrix = sparse.vstack(parts, format="csc")
        is_sparse = np.diff(matrix.indptr) < designs.SPARSE_SHARE * matrix.shape[0]
        if is_sparse.sum() < designs.SPARSE_FROM or not designs.is_clearly_independent(matrix):
            return None
        root, own = np.diag(np.sqrt((matrix**2).sum(axis=0))), np.flatnonzero(~is_sparse)
        upper = triangular_factor(dense(matrix[:, own], repr(unknown.name)))
        root[own[:, None], own] = upper * np.sign(np.diag(upper))[:, None]
        self.wide[unknown] = is_sparse
        return root

    def _root(self, unknown: Unknown) -> np.ndarray:
        free = self.free[unknown]
        terms = [term for term in self.model.terms if not isinstance(term, PriorTerm)]
        expressions = [e for term in terms for e in term.expressions.values()]
        matrices = [each.maps[unknown] for each in expressions if unknown in each.maps]
        if all(each.maps is unknown.maps for each in expressions if unknown in each.maps):
            return np.eye(free.sum()) * np.sqrt(len(matrices) / max(1, unknown.size))
        is_wide = unknown.role is Role.BETA and free.sum() >= designs.SPARSE_FROM
        is_wide = is_wide and all(map(sparse.issparse, matrices))
        is_wide = is_wide and not any(
            term.has_vector and unknown in term.unknowns for term in terms
        )
        if is_wide and (found := self._sparse_root(unknown, matrices)) is not None:
            return found
        rows = [_collapsed(dense(matrix, repr(unknown.name))) for matrix in matrices]
        stacked = np.vstack([triangular_factor(d)[:, free] / np.sqrt(len(d)) for d in rows])
        root = triangular_factor(stacked)
        aliased = np.abs(np.diag(root)) <= designs.ALIAS_TOLERANCE * np.linalg.norm(root, axis=0)
        if aliased.any():
            raise ValueError(
                f"Element {unknown.labels[free][aliased][0]} of {unknown.name!r} cannot be "
                "estimated: its column is zero or a combination of earlier ones. Remove it, or "
                "fix it with `hold`."
            )
        return root * np.sign(np.diag(root))[:, None]

    def place(self, x: np.ndarray, unknown: Unknown, values: np.ndarray) -> None:
        """Write an unknown's values into a centred x."""
        free = values[self.free[unknown]]
        x[..., self.of_unknown[unknown]] = free if unknown.is_random else self.roots[unknown] @ free

    def point(self, values: dict[str, np.ndarray]) -> np.ndarray:
        """x at these values. Unknowns that they lack, or give another size, are at their start."""
        x = self.initial()
        for unknown in self.unknowns:
            if len(values.get(unknown.name, ())) == unknown.size > 0:
                self.place(x, unknown, values[unknown.name])
        return self.factors.standardised(x)

    def initial(self) -> np.ndarray:
        """The centred x at the user's starting values, and elsewhere at each unknown's guess."""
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
        values, x = {}, self.factors.reported(x)
        for unknown in self.model.unknowns.values():
            part = x[self.of_unknown[unknown]]
            values[unknown.name] = self.model.hold[unknown.name].copy()
            values[unknown.name][self.free[unknown]] = (
                part if unknown.is_random else self.bases[unknown] @ part
            )
        return values

    def involved(self, move: np.ndarray) -> list[tuple[Unknown, Any, float]]:
        """The coefficients that take a real part in a centred move, and how far each goes."""
        found = []
        for unknown, root in self.roots.items():
            changes = self.bases[unknown] @ move[self.of_unknown[unknown]]
            real = np.abs(changes) * np.linalg.norm(root, axis=0) > 0.02 * np.linalg.norm(move)
            labels = unknown.labels[self.free[unknown]]
            found += [(unknown, *each) for each in zip(labels[real], changes[real], strict=True)]
        return found

    def input(self, expression: Expression, n_rows: int) -> Input:
        """The expression as a map of x, for a term that needs `n_rows` rows of it."""
        if any(unknown.is_random or unknown in self.wide for unknown in expression.maps):
            expression = expression.broadcast(n_rows)
        offset, effects = expression.offset, None
        columns, parts, wide = [np.arange(0)], [np.zeros((0, expression.size))], None
        for unknown in sorted(expression.maps, key=self.unknowns.index):
            matrix, positions = expression.maps[unknown], self.of_unknown[unknown]
            if unknown.is_random:
                part = sparse.csr_array(matrix)
                layout = (part.data, part.indices + int(positions[0]), part.indptr)
                part = sparse.csr_array(layout, shape=(n_rows, self.n_random))
                part = part if part.has_canonical_format and part.data.all() else part.copy()
                effects = part if effects is None else effects + part
                continue
            free, basis = self.free[unknown], self.bases[unknown]
            if not free.all():
                offset = offset + matrix[:, ~free] @ self.model.hold[unknown.name][~free]
                matrix = matrix[:, free]
            if unknown in self.wide:
                matrix, own = sparse.csr_array(matrix), self.wide[unknown]
                scales = (np.diag(basis)[own], (np.flatnonzero(own), positions[own]))
                part = matrix @ sparse.csr_array(scales, shape=(len(own), self.size))
                wide = part if wide is None else wide + part
                matrix, positions, basis = matrix[:, ~own], positions[~own], basis[~own][:, ~own]
            design = basis.T @ dense(matrix, repr(unknown.name)).T
            used = np.array([line[0] != 0 or line.any() for line in design], dtype=bool)
            columns.append(positions[used])
            parts.append(design if used.all() else design[used])
        if effects is not None:
            effects.sum_duplicates()
            if not effects.data.all():
                effects.eliminate_zeros()
        stacked = parts[-1] if len(parts) < 3 else np.vstack(parts)
        design = np.ascontiguousarray(_collapsed(stacked.T).T)
        transposed = None if effects is None else by_output(effects.T)
        return Input(effects, transposed, np.concatenate(columns), design, _collapsed(offset), wide)
