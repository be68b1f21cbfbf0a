"""A term that splits into rows, bound to the engine's coordinates."""

import copy
from contextlib import suppress
from dataclasses import dataclass
from threading import Thread

import numpy as np

from hlik.cores import cached_property
from hlik.derivatives.chunks import Rows, as_columns
from hlik.derivatives.coordinates import Coordinates
from hlik.derivatives.kernels import RowKernels, input_pairs, row_kernels
from hlik.derivatives.tracing import Traced
from hlik.terms.term import Term

_OVERLAP_FROM = 50_000  # rows

Pair = tuple[int, int]
ByInput = list[np.ndarray]  # one array of (batch, rows) for each input of a term


def prepare_kernels(terms: dict[Term, Traced], model_rows: int) -> Thread | None:
    """In a large model, trace and compile on another thread while NumPy sets up the rest."""

    def prepare() -> None:
        with suppress(Exception):  # the checks before the search meet it again, and explain it
            for term, traced in terms.items():
                kernels = row_kernels(traced, model_rows)
                _ = kernels.expand
                inputs = enumerate(term.expressions.values())
                if active := [a for a, e in inputs if any(u.is_random for u in e.maps)]:
                    kernels.contract(active)

    if model_rows < _OVERLAP_FROM:
        return None
    thread = Thread(target=prepare, daemon=False)
    thread.start()
    return thread


class RowTerm:
    def __init__(
        self, term: Term, traced: Traced, coordinates: Coordinates, model_rows: int
    ) -> None:
        self.source = term
        self.n_rows = term.n_rows
        self.inputs = [coordinates.input(e, term.n_rows) for e in term.expressions.values()]
        self.pairs = input_pairs(len(self.inputs))
        self.traced, self._model_rows = traced, model_rows

    @cached_property
    def kernels(self) -> RowKernels:
        return row_kernels(self.traced, self._model_rows)

    @cached_property
    def rows(self) -> Rows:
        return self.kernels.rows(as_columns(list(self.source.data.values()), self.n_rows))

    def with_sources(self, sources: list[Term]) -> "RowTerm":
        """The same term with other data: for all points, or for each member of a batch."""
        term = copy.copy(self)
        columns = [as_columns(list(each.data.values()), self.n_rows) for each in sources]
        term.source, term.rows = sources[0], self.kernels.rows(np.hstack(columns), len(sources))
        return term

    def weighted(self, by_row: np.ndarray) -> np.ndarray:
        if self.source.weights is not None:
            by_row *= self.source.weights
        return by_row

    def expand(self, x: np.ndarray) -> "RowExpansion":
        z = [each.at(x) for each in self.inputs]
        output = self.weighted(self.rows.map(self.kernels.expand, z))
        k = len(z)
        information = dict(zip(self.pairs, output[1 + k :], strict=True))
        return RowExpansion(self, z, output[0], list(output[1 : 1 + k]), information)


@dataclass(frozen=True)
class RowExpansion:
    """A term to second order in its inputs z, row by row."""

    term: RowTerm
    z: ByInput
    values: np.ndarray
    scores: ByInput
    information: dict[Pair, np.ndarray]  # minus the second derivatives, for a <= b

    def weight(self, a: int, b: int) -> np.ndarray:
        return self.information[min(a, b), max(a, b)]

    @property
    def counts(self) -> np.ndarray:
        """Each row's frequency weight."""
        return self.term.weighted(np.ones(self.values.shape))

    def hat_values(self, leverages: dict[Pair, np.ndarray]) -> np.ndarray:
        """q, each row's share of the degrees of freedom, frequency weight included."""
        parts = (each * self.information[pair] for pair, each in leverages.items())
        return sum(parts, np.zeros(self.values.shape))

    def information_times(self, moves: dict[int, np.ndarray]) -> ByInput:
        """The information times a move of some of the inputs."""
        (first, move), *others = moves.items()
        return [
            sum((self.weight(a, b) * other for b, other in others), self.weight(a, first) * move)
            for a in range(len(self.z))
        ]

    def trace_gradient(self, leverages: dict[Pair, np.ndarray]) -> ByInput:
        """The gradient in z of sum(leverages * information)."""
        pairs, kernel = self.term.kernels.contract({a for pair in leverages for a in pair})
        columns = [leverages.get(pair, np.zeros((1, 1))) for pair in pairs]
        output = self.term.rows.map(kernel, [*self.z, *columns])
        return list(self.term.weighted(output))

    def add_curvature_scale(self, total: np.ndarray) -> None:
        """Add a positive stand-in for the diagonal of the information."""
        for a, each in enumerate(self.term.inputs):
            each.pull_squared(np.abs(self.information[a, a]), total)

    def convexified(self, active: list[int], share: float) -> "RowExpansion":
        """Move each row's information among `active` inputs towards its absolute value."""
        if not active:
            return self
        block = np.stack([np.stack([self.weight(a, b) for b in active], -1) for a in active], -1)
        absolute = absolute_matrix(block)
        information = dict(self.information)
        for i, j in input_pairs(len(active)):
            blend = (1 - share) * block[..., i, j] + share * absolute[..., i, j]
            information[active[i], active[j]] = blend
        return RowExpansion(self.term, self.z, self.values, self.scores, information)


def absolute_matrix(matrices: np.ndarray) -> np.ndarray:
    """Symmetric matrices with the signs of their eigenvalues dropped, whatever their units."""
    if matrices.shape[-1] == 1:
        return np.abs(matrices)
    scale = np.sqrt(np.abs(np.diagonal(matrices, axis1=-1, axis2=-2)))
    # A zero diagonal gives no unit, so borrow one that keeps the scaled entries near 1.
    partners = np.where(scale > 0, scale, 1.0)[..., None, :]
    scale = np.maximum(scale, 0.1 * np.abs(matrices / partners).max(axis=-1))
    scale = np.where(scale > 0, scale, 1.0)
    outer = scale[..., :, None] * scale[..., None, :]
    values, vectors = np.linalg.eigh(matrices / outer)
    return (vectors * np.abs(values)[..., None, :]) @ vectors.mT * outer
