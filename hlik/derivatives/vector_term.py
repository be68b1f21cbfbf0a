"""A term of rows that all receive one long vector w of parameters, such as a network's weights.

Its last input is w. Whatever concerns w alone is summed over the rows inside the kernels, so a
gradient costs a few evaluations however long w is. With m elements in w and n rows, the pieces of
the information and their leverages have these shapes after the batch axis:

    two row inputs  (n,)        a row input and w  (m, n)        w and w  (m, m)

The pieces with w are formed only on demand. An information here is minus the Hessian of a
*potential*, which is a sum of the term itself, its slope along some moves, and minus the function
whose Hessian is K / 2.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hlik.backends.compiling import Jitted
from hlik.cores import cached_property
from hlik.derivatives.coordinates import Coordinates
from hlik.derivatives.forward import along
from hlik.derivatives.kernels import input_pairs
from hlik.derivatives.row_term import (
    ByInput,
    Cut,
    Moves,
    Pair,
    RowCurvatureSlope,
    RowExpansion,
    RowTerm,
    absolute_matrix,
)
from hlik.derivatives.tracing import Traced
from hlik.derivatives.whole_term import each_member
from hlik.terms.term import Term

_ROWS_AT_ONCE = 50_000  # times the elements of w that are differentiated together

Scalar = Callable[[list[Array]], Array]  # of all the inputs


def _falls(potential: Scalar, z: list[Array], moves: Any) -> list[Array]:
    return [-each for each in along(jax.grad(potential), z, moves)]


def _by_element(function: Callable[[Array], Any], z: list[Array], n: int) -> Any:
    at_once = int(np.clip(_ROWS_AT_ONCE // n, 1, len(z[-1])))
    return jax.lax.map(jax.checkpoint(function), jnp.arange(len(z[-1])), batch_size=at_once)


def _unit(z: list[Array], j: Array) -> dict[int, Array]:
    return {len(z) - 1: 1.0 * (jnp.arange(len(z[-1])) == j)}


def _trace(potential: Scalar, z: list[Array], leverages: dict[Pair, Array], n: int) -> Array:
    """sum(leverages * information). The rows are independent, so one move of ones serves all."""
    w, total = len(z) - 1, jnp.zeros(())
    for a in sorted({a for a, b in leverages if b != w}):
        falls = _falls(potential, z, {a: jnp.ones(())})
        total += sum((e * falls[b]).sum() for (c, b), e in leverages.items() if c == a and b != w)

    def of_element(j: Array) -> Any:
        falls = _falls(potential, z, _unit(z, j))
        return sum((e[j] * falls[a]).sum() for (a, b), e in leverages.items() if b == w)

    return total + _by_element(of_element, z, n).sum() if (w, w) in leverages else total


class VectorKernels:
    """Each takes one point's inputs, and the data with the frequency weights last."""

    def __init__(self, traced: Traced) -> None:
        w = traced.n_inputs - 1

        def by_row(function: Callable[..., Array], z: list[Array], data: list[Array]) -> Array:
            n = len(data[-1])
            rows = [jnp.broadcast_to(each, (n, *each.shape[1:])) for each in data[:-1]]
            mapped = jax.vmap(lambda own, row: function(*own, z[w], *row), axis_size=n, out_axes=-1)
            return mapped(z[:w], rows) * data[-1]

        values = partial(by_row, traced.function)

        def potential(data: list[Array], parts: dict[str, Any]) -> Scalar:
            def own(z: list[Array]) -> Array:
                return values(z, data).sum()

            def total(z: list[Array]) -> Array:
                found = own(z) if "own" in parts else jnp.zeros(())
                found += along(own, z, parts["along"]) if parts.get("along") else 0
                found += along(own, z, parts["adjoint"]) if parts.get("adjoint") else 0
                return found - _trace(own, z, parts.get("leverages", {}), len(data[-1])) / 2

            return total

        def expand(z: list[Array], data: list[Array]) -> Any:
            found, pull = jax.vjp(lambda z: values(z, data), z)
            return found, pull(jnp.ones_like(found))[0]

        def among_rows(z: list[Array], data: list[Array], parts: Any) -> dict[Pair, Array]:
            falls = [_falls(potential(data, parts), z, {a: jnp.ones(())}) for a in range(w)]
            return {(a, b): falls[a][b] for a, b in input_pairs(w)}

        def with_vector(z: list[Array], data: list[Array], parts: Any) -> list[Array]:
            own = potential(data, parts)
            return _by_element(lambda j: _falls(own, z, _unit(z, j)), z, len(data[-1]))

        def times(z: list[Array], data: list[Array], parts: Any, moves: Moves) -> list[Array]:
            return _falls(potential(data, parts), z, moves)

        def trace(z: list[Array], data: list[Array], leverages: Any) -> Array:
            return _trace(potential(data, {"own": ()}), z, leverages, len(data[-1]))

        def squared_scores(z: list[Array], data: list[Array]) -> Array:
            return by_row(lambda *row: jax.grad(traced.function, w)(*row) ** 2, z, data).sum(
                axis=-1
            )

        def hat_values(z: list[Array], data: list[Array], leverages: Any) -> Array:
            return data[-1] * jax.grad(lambda e: trace(z, [*data[:-1], e], leverages))(data[-1])

        def curvature_slope(
            z: list[Array], data: Any, parts: Any, spread: Any, by_input: Any
        ) -> Any:
            total = _trace(potential(data, parts), z, spread, n := len(data[-1]))
            for a, weights in by_input.items():
                total += _trace(potential(data, {"along": {a: jnp.ones(())}}), z, weights, n)
            return total

        def higher(z: list[Array], data: list[Array], direction: Moves) -> Array:
            function: Any = partial(values, data=data)
            for _ in range(3):
                function = partial(along, function, moves=direction)
            return jnp.stack([function(z), along(function, z, direction)])

        def of_higher(z: list[Array], data: list[Array], direction: Moves, factors: Any) -> Array:
            return (higher(z, data, direction) * jnp.stack(factors)).sum()

        def cut(z: list[Array], row: list[Array], moves: Moves, offsets: Array) -> Array:
            def value(t: Array) -> Array:
                return traced.function(*(e + t * moves[a] for a, e in enumerate(z)), *row)

            parts = value, jax.jacfwd(value), lambda t: -jax.jacfwd(jax.jacfwd(value))(t)
            return jnp.stack([jax.vmap(each)(offsets) for each in parts])

        def kept(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
            return Jitted(function, traced.digest and (traced.digest, "vector", name))

        self.expand, self.times = kept("expand", expand), kept("times", times)
        self.among_rows, self.with_vector = kept("rows", among_rows), kept("columns", with_vector)
        self.trace_gradient = kept("trace gradient", jax.grad(trace))
        self.squared_scores = kept("squared scores", squared_scores)
        self.hat_values = kept("hat values", hat_values)
        self.row_scores = kept("row scores", partial(by_row, jax.grad(traced.function, w)))
        self.curvature_slope = kept("curvature slope", jax.grad(curvature_slope))
        self.higher, self.cut = kept("higher", higher), kept("cut", cut)
        self.higher_gradient = kept("higher gradient", jax.grad(of_higher))


_vector_kernels = lru_cache(maxsize=32)(VectorKernels)


class VectorTerm(RowTerm):
    """w: the position of the vector among the inputs."""

    def __init__(self, term: Term, traced: Traced, coordinates: Coordinates) -> None:
        *own, vector = term.expressions.values()
        self.source, self.traced, self.n_rows, self.w = term, traced, term.n_rows, len(own)
        self.sizes = [term.n_rows] * len(own) + [vector.size]
        self.inputs = list(map(coordinates.input, [*own, vector], self.sizes))
        self.pairs = input_pairs(self.w)
        self.on_host = self.on_device = _vector_kernels(traced)

    @property
    def row_inputs(self) -> list[Any]:
        return self.inputs[: self.w]

    @cached_property
    def data(self) -> list[np.ndarray]:
        weights = np.ones(self.n_rows) if self.source.weights is None else self.source.weights
        return [*map(np.atleast_1d, self.source.data.values()), weights]

    def compile_curvature(self, active: tuple[int, ...]) -> None:
        """Its kernels are compiled when they are first called."""

    compile_higher = compile_curvature

    def with_sources(self, sources: list[Term]) -> "VectorTerm":
        term = copy.copy(self)
        [term.source] = sources
        vars(term).pop("data", None)
        return term

    def pull(self, scores: ByInput, total: np.ndarray) -> None:
        """The scores of w may come by row, as (m, batch, n)."""
        own = scores[self.w]
        super().pull([*scores[: self.w], own if own.ndim == 2 else own.sum(axis=-1).T], total)

    def full_length(self, moves: Moves) -> Moves:
        return {a: np.broadcast_to(e, (len(e), self.sizes[a])) for a, e in moves.items()}

    def expand_at(self, z: ByInput) -> "VectorExpansion":
        z = list(self.full_length(dict(enumerate(z))).values())
        values, scores = each_member(self, "expand", z, (), ())
        return VectorExpansion.of(self, z, values, scores, {"own": ()})


@dataclass(frozen=True)
class VectorExpansion(RowExpansion):
    """`information` holds the pieces among the row inputs. potential: its parts, by name."""

    term: VectorTerm
    potential: dict[str, Any] = field(default_factory=dict)
    convex_share: float = 0.0

    @classmethod
    def of(cls, term: VectorTerm, z: ByInput, values: Any, scores: Any, potential: Any) -> Any:
        among_rows = each_member(term, "among_rows", z, (), (potential,)) if term.w else {}
        return cls(term, z, values, scores, among_rows, potential)

    def _with(self, potential: dict[str, Any]) -> "VectorExpansion":
        return self.of(self.term, self.z, self.values, self.scores, potential)

    def _kernel(self, name: str, *own: Any) -> Any:
        return each_member(self.term, name, self.z, (), own)

    @cached_property
    def _with_vector(self) -> ByInput:
        """A stand-in that is convex leaves out what lies between w and the rows."""
        *across, corner = exact = self._kernel("with_vector", self.potential)
        if not (share := self.convex_share):
            return exact
        corner = (1 - share) * corner + share * absolute_matrix(corner)
        return [*((1 - share) * each for each in across), corner]

    def weights(self, key: Pair) -> np.ndarray:
        return self._with_vector[key[0]] if key[1] == self.term.w else self.information[key]

    @property
    def row_scores(self) -> ByInput:
        return [*self.scores[:-1], self._kernel("row_scores").swapaxes(0, 1)]

    def cut(self, row: int, a: int) -> Cut:
        """The elements of w move together."""
        z = [*(each[0, row] for each in self.z[:-1]), self.z[-1][0]]
        data = [each[min(row, len(each) - 1)] for each in self.term.data[:-1]]
        moves = {b: np.float64(b == a) for b in range(len(z))}

        def at(offsets: np.ndarray) -> np.ndarray:
            with jax.enable_x64(True):
                return np.asarray(self.term.on_host.cut(z, data, moves, offsets))

        return at, max((np.abs(each - np.mean(z[a])).max() for each in data), default=0)

    def hat_values(self, leverages: dict[Pair, np.ndarray]) -> np.ndarray:
        w = self.term.w
        total = super().hat_values({pair: e for pair, e in leverages.items() if pair[1] != w})
        if (w, w) not in leverages:
            return total
        across = (e * self.weights(pair) for pair, e in leverages.items() if pair[0] < pair[1] == w)
        total = sum((each.sum(axis=1) for each in across), total)
        return total + self._kernel("hat_values", {(w, w): leverages[w, w]})

    def information_times(self, moves: Moves) -> ByInput:
        return self._kernel("times", self.potential, self.term.full_length(moves))

    def trace_gradient(self, leverages: dict[Pair, np.ndarray]) -> ByInput:
        return self._kernel("trace_gradient", leverages)

    def tangent(self, moves: Moves, active: list[int]) -> "VectorExpansion":
        changed = self._with({"along": self.term.full_length(moves)})
        own = {pair: e for pair, e in changed.information.items() if set(pair) <= set(active)}
        return replace(changed, information=own)

    def curvature(
        self, leverages: dict[Pair, np.ndarray], adjoint: Moves, active: list[int]
    ) -> "VectorExpansion":
        moves = self.term.full_length({a: adjoint[a] for a in active if a in adjoint})
        return self._with({"leverages": leverages, "adjoint": moves})

    def plus(self, other: Any) -> "VectorExpansion":
        return replace(super().plus(other), potential=other.potential | self.potential)  # type: ignore[call-arg, return-value]

    def products(self, left: Moves, right: Moves) -> dict[Pair, np.ndarray]:
        """A second stage never moves w."""
        own = [{a: e for a, e in moves.items() if a != self.term.w} for moves in (left, right)]
        return super().products(*own)

    def curvature_slope(
        self, leverages: dict[Pair, Any], adjoint: Moves, active: list[int], moving: list[int]
    ) -> "VectorCurvatureSlope":
        return VectorCurvatureSlope(self, leverages, adjoint, active, moving)

    def higher(self, active: tuple[int, ...], directions: np.ndarray) -> np.ndarray:
        return self._kernel("higher", self._moves(active, directions)).swapaxes(0, 1)

    def higher_gradient(self, active: tuple[int, ...], directions: Any, factors: Any) -> ByInput:
        parts = self._kernel("higher_gradient", self._moves(active, directions), list(factors))
        return [each.sum(axis=0, keepdims=True) for each in parts]

    @staticmethod
    def _moves(active: tuple[int, ...], directions: np.ndarray) -> Moves:
        return dict(zip(active, directions.T[..., None], strict=True))

    def add_curvature_scale(self, total: np.ndarray) -> None:
        """The squared scores stand in for w, at a small part of the cost of its information."""
        super().add_curvature_scale(total)
        if len((vector := self.term.inputs[-1]).columns):
            vector.pull_squared(self._kernel("squared_scores"), total)

    def convexified(self, active: list[int], share: float) -> "VectorExpansion":
        rows = super().convexified([a for a in active if a != self.term.w], share)
        return replace(self, information=rows.information, convex_share=share)


class VectorCurvatureSlope(RowCurvatureSlope):
    _local: VectorExpansion

    def add(self, leverages: dict[Pair, np.ndarray], moves: Moves) -> None:
        super().add(leverages, {a: e for a, e in moves.items() if a in self._moving})

    def scores(self, spread: dict[Pair, np.ndarray]) -> ByInput:
        by_input: dict[int, dict[Pair, np.ndarray]] = {}
        for (pair, a), weights in self.weights.items():
            by_input.setdefault(a, {})[pair] = weights
        adjoint = {a: e for a, e in self._adjoint.items() if a in self._active}
        parts = {"leverages": self._leverages, "adjoint": self._local.term.full_length(adjoint)}
        return self._local._kernel("curvature_slope", parts, spread, by_input)
