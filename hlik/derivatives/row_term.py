"""A term that splits into rows, bound to the engine's coordinates."""

import copy
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import product
from threading import Thread
from typing import Any

import numpy as np

from hlik.backends.array import call
from hlik.backends.device import Device
from hlik.backends.primitives import primitive
from hlik.backends.tape import Static
from hlik.cores import cached_property
from hlik.derivatives.chunks import Rows, as_columns
from hlik.derivatives.coordinates import Coordinates
from hlik.derivatives.inputs import Input, are_moved
from hlik.derivatives.kernels import RowKernels, input_pairs, row_kernels
from hlik.derivatives.tracing import Traced
from hlik.terms.term import Term

_OVERLAP_FROM = 50_000  # rows
_ZERO = np.zeros((1, 1))

Pair = tuple[int, int]
ByInput = list[np.ndarray]  # one array of (batch, rows) for each input of a term
Moves = dict[int, np.ndarray]  # the same, for the inputs that move
Cut = tuple[Callable[[np.ndarray], np.ndarray], float]


def prepare_kernels(terms: dict[Term, Traced], model_rows: int) -> Thread | None:
    """In a large model, trace and compile on another thread while NumPy sets up the rest."""

    def prepare() -> None:
        with suppress(Exception):  # the checks before the search meet it again, and explain it
            for term, traced in terms.items():
                if term.takes_vectors:
                    continue
                kernels = row_kernels(traced, model_rows)
                _ = kernels.expand
                inputs = enumerate(term.expressions.values())
                active = [a for a, e in inputs if any(u.is_random for u in e.maps)]
                if active and not traced.is_quadratic(active):
                    kernels.contract(active)
                    _ = traced.is_costly or kernels.curvature(tuple(active))

    if model_rows < _OVERLAP_FROM:
        return None
    thread = Thread(target=prepare, daemon=False)
    thread.start()
    return thread


def push(inputs: list[Input], moves: np.ndarray) -> Moves:
    return {a: inputs[a].push(moves) for a, own in enumerate(are_moved(inputs, moves)) if own}


def pull(inputs: list[Input], scores: ByInput, total: np.ndarray) -> None:
    for each, by_row in zip(inputs, scores, strict=True):
        each.pull(by_row, total)


@primitive
def _matrix_times(lines: list[list[np.ndarray]], vector: list[np.ndarray]) -> ByInput:
    """Row by row, and in place, since fresh memory costs more than the arithmetic."""
    sums = []
    for line in lines:
        total = next(products := (a * b for a, b in zip(line, vector, strict=True)))
        for each in products:
            if len(total) < len(each):
                total, each = each, total
            total += each
        sums.append(total)
    return sums


def _placed_times(entries: list[Any], vector: list[Any], places: Any) -> ByInput:
    return _matrix_times([[entries[k] for k in line] for line in places], vector)


@_matrix_times.on_device
def _(device: Device, lines: Any, vector: Any) -> Any:
    """One operation on the tape, which reads an array once wherever it stands."""
    distinct = {id(each): each for line in lines for each in line}
    place = {key: k for k, key in enumerate(distinct)}
    places = tuple(tuple(place[id(each)] for each in line) for line in lines)
    return call(device, _placed_times, list(distinct.values()), vector, Static(places))


def pairs_of(inputs: list[int]) -> list[Pair]:
    return [(inputs[i], inputs[j]) for i, j in input_pairs(len(inputs))]


def _summed(left: np.ndarray, right: np.ndarray, points: int) -> np.ndarray:
    """Their product. A single point may have a batch of moves, over which it is summed."""
    if max(len(left), len(right)) == points:
        return left * right
    return np.einsum("kn,kn->n", left, right)[None]


class RowTerm:
    def __init__(
        self, term: Term, traced: Traced, coordinates: Coordinates, model_rows: int
    ) -> None:
        self.source = term
        self.n_rows = term.n_rows
        self.inputs = [coordinates.input(e, term.n_rows) for e in term.expressions.values()]
        self.pairs = input_pairs(len(self.inputs))
        self.traced, self._model_rows = traced, model_rows

    @property
    def row_inputs(self) -> list[Input]:
        return self.inputs

    @cached_property
    def kernels(self) -> RowKernels:
        return row_kernels(self.traced, self._model_rows)

    @cached_property
    def rows(self) -> Rows:
        return self.kernels.rows(self.columns)

    @property
    def columns(self) -> np.ndarray:
        return as_columns(list(self.source.data.values()), self.n_rows)

    def push(self, moves: np.ndarray) -> Moves:
        return push(self.inputs, moves)

    def pull(self, scores: ByInput, total: np.ndarray) -> None:
        pull(self.inputs, scores, total)

    def with_sources(self, sources: list[Term]) -> "RowTerm":
        """The same term with other data: for all points, or for each member of a batch."""
        term = copy.copy(self)
        columns = [as_columns(list(each.data.values()), self.n_rows) for each in sources]
        term.source, term.rows = sources[0], self.kernels.rows(np.hstack(columns), len(sources))
        return term

    def weighted(self, outputs: Any) -> Any:
        """Each of these arrays by row, times the frequency weights, in place."""
        for each in outputs if self.source.weights is not None else ():
            each *= self.source.weights
        return outputs

    def inputs_at(self, x: np.ndarray) -> ByInput:
        return [each.at(x) for each in self.inputs]

    def expand(self, x: np.ndarray) -> "RowExpansion":
        return self.expand_at(self.inputs_at(x))

    def expand_at(self, z: ByInput) -> "RowExpansion":
        output = self.weighted(self.rows.map(self.kernels.expand, z))
        k = len(z)
        information = dict(zip(self.pairs, output[1 + k :], strict=True))
        return self._expansion(z, output[0], list(output[1 : 1 + k]), information)

    def _expansion(self, *parts: Any) -> "RowExpansion":
        return RowExpansion(self, *parts)

    def compile_curvature(self, active: tuple[int, ...]) -> None:
        self.kernels.curvature(active)

    def compile_higher(self, active: tuple[int, ...]) -> None:
        self.kernels.higher(active)


@dataclass(frozen=True)
class RowExpansion:
    """A term to second order in its inputs z, row by row."""

    term: RowTerm
    z: ByInput
    values: np.ndarray
    scores: ByInput
    information: dict[Pair, np.ndarray]  # minus the second derivatives, for a <= b
    _slopes: dict[Pair, ByInput] = field(default_factory=dict, init=False)

    def weights(self, key: Pair) -> np.ndarray:
        return self.information[key]

    def weight(self, a: int, b: int) -> np.ndarray:
        return self.information[min(a, b), max(a, b)]

    @property
    def row_scores(self) -> ByInput:
        """The scores, with none of them summed over the rows."""
        return self.scores

    @property
    def counts(self) -> np.ndarray:
        """Each row's frequency weight."""
        return self.term.weighted([np.ones_like(self.values)])[0]

    def cut(self, row: int, a: int) -> Cut:
        """One row's value, score and information at offsets of one input, and how far from that
        input the row's data lie."""
        term, z = self.term, [each[:, [min(row, each.shape[1] - 1)]] for each in self.z]
        data = term.rows.data[:, [row]]

        def at(offsets: np.ndarray) -> np.ndarray:
            rows = Rows(np.repeat(data, len(offsets), axis=1), term.rows.chunk_size)
            output = rows.map(term.kernels.expand, [*z[:a], z[a] + offsets, *z[a + 1 :]])
            return output[[0, 1 + a, 1 + len(z) + term.pairs.index((a, a))], 0]

        return at, np.abs(data - z[a]).max(initial=0)

    def hat_values(self, leverages: dict[Pair, np.ndarray]) -> np.ndarray:
        """q, each row's share of the degrees of freedom, frequency weight included."""
        parts = (each * self.information[pair] for pair, each in leverages.items())
        return sum(parts, np.zeros_like(self.values))

    def information_times(self, moves: Moves) -> ByInput:
        """The information times a move of some of the inputs."""
        lines = [[self.weight(a, b) for b in moves] for a in range(len(self.z))]
        return _matrix_times(lines, list(moves.values()))

    def trace_gradient(self, leverages: dict[Pair, np.ndarray]) -> ByInput:
        """The gradient in z of sum(leverages * information)."""
        if leverages.keys() <= self._slopes.keys():
            lines = [[self._slopes[pair][a] for pair in leverages] for a in range(len(self.z))]
            return _matrix_times(lines, list(leverages.values()))
        pairs, kernel = self.term.kernels.contract({a for pair in leverages for a in pair})
        columns = [leverages.get(pair, _ZERO) for pair in pairs]
        output = self.term.rows.map(kernel, [*self.z, *columns])
        return list(self.term.weighted(output))

    def slopes(self, active: list[int]) -> dict[Pair, ByInput]:
        """The third derivatives: the gradient of the information of each pair of these inputs."""
        for pair in (pairs := pairs_of(active)):
            if pair not in self._slopes:
                self._slopes[pair] = self.trace_gradient({pair: np.ones((1, 1))})
        return {pair: self._slopes[pair] for pair in pairs}

    def tangent(self, moves: Moves, active: list[int]) -> "RowExpansion":
        """With the change of the `active` inputs' information along the moves in its place."""
        slopes = self.slopes(active)
        if moves:
            lines = [[own[c] for c in moves] for own in slopes.values()]
            changes = dict(zip(slopes, _matrix_times(lines, list(moves.values())), strict=True))
        else:
            changes = {pair: np.zeros_like(self.values) for pair in slopes}
        return RowExpansion(self.term, self.z, self.values, self.scores, changes)

    def curvature(
        self, leverages: dict[Pair, np.ndarray], adjoint: Moves, active: list[int]
    ) -> "RowExpansion":
        """With K / 2 in place of the information: the slope of trace_gradient / 2 +
        information_times(adjoint)."""
        columns = [leverages.get(pair, _ZERO) for pair in pairs_of(active)]
        columns += [adjoint.get(a, _ZERO) for a in active]
        output = self.term.rows.map(self.term.kernels.curvature(tuple(active)), self.z + columns)
        matrix = dict(zip(self.term.pairs, self.term.weighted(output), strict=True))
        return RowExpansion(self.term, self.z, self.values, self.scores, matrix)

    def plus(self, other: "RowExpansion") -> "RowExpansion":
        """The other, which it consumes, with this information and its measure's added."""
        source: Any = self.term.source
        for pair, each in self.information.items():
            other.information[pair] += each
            if source.measure:
                other.information[pair] += each * source.measure / source.weights
        return other

    def products(self, left: Moves, right: Moves) -> dict[Pair, np.ndarray]:
        """The slope of left' W right in each piece of W, summed over a point's moves."""
        found: dict[Pair, np.ndarray] = {}
        for a, b in product(left, right):
            key = min(a, b), max(a, b)
            if left is not right or a <= b:
                part = _summed(left[a], right[b], len(self.values))
                part *= 2 if left is right and a < b else 1
                found[key] = found[key] + part if key in found else part
        return found

    def curvature_slope(
        self,
        leverages: dict[Pair, np.ndarray],
        adjoint: Moves,
        active: list[int],
        moving: list[int],
    ) -> "RowCurvatureSlope":
        return RowCurvatureSlope(self, leverages, adjoint, active, moving)

    def _higher(self, which: int, active: tuple[int, ...], directions: Any, *more: Any) -> Any:
        columns = [*self.z, *directions.T[..., None], *more]
        output = self.term.rows.map(self.term.kernels.higher(active)[which], columns)
        return np.stack(self.term.weighted(output))

    def higher(self, active: tuple[int, ...], directions: np.ndarray) -> np.ndarray:
        """The third and fourth derivatives along moves of these inputs, as (2, moves, rows)."""
        return self._higher(0, active, directions)

    def higher_gradient(self, active: tuple[int, ...], directions: Any, factors: Any) -> ByInput:
        """That of the sum of those times the factors."""
        return list(self._higher(1, active, directions, *factors).sum(axis=1, keepdims=True))

    def add_curvature_scale(self, total: np.ndarray) -> None:
        """Add a positive stand-in for the diagonal of the information."""
        for a, each in enumerate(self.term.row_inputs):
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


class RowCurvatureSlope:
    """A term's part in the slope of sum(spread * K / 2) + sum(weights * the slopes of W).

    leverages, adjoint, active: as for `curvature`.
    moving: the inputs that the spread covers, the active ones among them.
    weights: by a pair of active inputs and a moving one.
    """

    def __init__(
        self,
        local: RowExpansion,
        leverages: dict[Pair, np.ndarray],
        adjoint: Moves,
        active: list[int],
        moving: list[int],
    ) -> None:
        self._local, self._active, self._moving = local, active, moving
        self._leverages, self._adjoint = leverages, adjoint
        self.weights: dict[tuple[Pair, int], np.ndarray] = {}

    def add(self, leverages: dict[Pair, np.ndarray], moves: Moves) -> None:
        """Add the weights of the change of sum(leverages * W) along the moves."""
        for key in product(leverages, moves):
            part = _summed(leverages[key[0]], moves[key[1]], len(self._local.values))
            self.weights[key] = self.weights[key] + part if key in self.weights else part

    def change(self, spread: dict[Pair, np.ndarray], moves: Moves) -> RowExpansion:
        """With the information replaced by the slope of sum(spread * K / 2) in the leverages,
        plus half its change along the moves."""
        local, changed = self._local, self._local.tangent(moves, self._active)
        for pair, each in changed.information.items():
            K = local.curvature({pair: np.ones((1, 1))}, {}, self._active).information
            changed.information[pair] = sum((e * K[key] for key, e in spread.items()), each / 2)
        return changed

    def scores(self, spread: dict[Pair, np.ndarray]) -> ByInput:
        """A move of each input in turn keeps the kernel small enough to compile quickly."""
        term, moving = self._local.term, self._moving
        kernel, parts = term.kernels.curvature_slope(tuple(self._active), tuple(moving)), []
        fixed = [self._leverages.get(pair, _ZERO) for pair in pairs_of(self._active)]
        fixed += [self._adjoint.get(a, _ZERO) for a in self._active]
        for a in moving:
            columns = [self.weights.get((pair, a), _ZERO) for pair in pairs_of(self._active)]
            columns += [_ZERO + (b == a) for b in moving]
            columns += [spread.get((a, b), _ZERO) for b in moving]
            parts.append(term.rows.map(kernel, self._local.z + fixed + columns))
        return term.weighted([sum(each[1:], each[0]) for each in zip(*parts, strict=True)])


@dataclass(frozen=True)
class Summed:
    """The sum of two terms' information, as far as its products go."""

    parts: tuple[Any, Any]

    def information_times(self, moves: Moves) -> ByInput:
        first, second = (each.information_times(moves) for each in self.parts)
        return [a + b for a, b in zip(first, second, strict=True)]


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
