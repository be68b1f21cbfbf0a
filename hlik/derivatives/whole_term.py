"""A term of whole vectors, bound to the engine's coordinates.

Its information is dense, and is formed only among the coordinates that are asked for: pushing
every effect's tangent through the parameters of, say, a Cholesky factor would be quartic.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hlik.backends.array import DeviceArray, call
from hlik.backends.compiling import Jitted
from hlik.backends.device import Device
from hlik.backends.primitives import fused, primitive
from hlik.derivatives.chunks import over_axis
from hlik.derivatives.coordinates import Coordinates
from hlik.derivatives.covariance_term import CovarianceKernels
from hlik.derivatives.differenced import difference_along
from hlik.derivatives.forward import along
from hlik.derivatives.row_term import ByInput, Moves, Summed, absolute_matrix, pull, push
from hlik.derivatives.tracing import Traced
from hlik.terms.term import Term

MAX_WHOLE_EFFECTS = 5000

Maps = dict[int, Any]  # for the inputs that move, the dense map from some coordinates


class WholeKernels:
    def __init__(self, traced: Traced) -> None:
        def log_density(z: list[Array], data: list[Array]) -> Array:
            return traced.function(*z, *data)

        def information(z: list[Array], data: list[Array], maps: Maps) -> Array:
            def moved(step: Array) -> Array:
                inputs = [each + maps[a] @ step if a in maps else each for a, each in enumerate(z)]
                return log_density(inputs, data)

            return -jax.hessian(moved)(jnp.zeros(next(iter(maps.values())).shape[1]))

        def information_times(z: list[Array], data: list[Array], moves: Maps) -> Any:
            return along(jax.grad(lambda z: -log_density(z, data)), z, moves)

        def of_order(
            order: int, function: Callable[[Any], Any], z: list[Array], data: Any, moves: Maps
        ) -> Any:
            """As `along`, by differences where the density has no derivative of this order."""
            if traced.has_order(order):
                return along(function, z, moves)
            falls = information_times(z, data, moves)
            return difference_along(function, z, moves, sum(falls[a] @ moves[a] for a in moves))

        def trace(z: list[Array], data: list[Array], maps: Maps, leverage: Array) -> Array:
            return jnp.sum(leverage * information(z, data, maps))

        def tangent(z: list[Array], data: list[Array], maps: Maps, moves: Maps) -> Array:
            return along(lambda z: information(z, data, maps), z, moves)

        def adjusted(z: list[Array], data: list[Array], fixed: Any) -> Array:
            total = sum(trace(z, data, *each) for each in fixed[0]) / 2
            return total - along(lambda z: log_density(z, data), z, fixed[1])

        def curvature(z: list[Array], data: list[Array], fixed: Any, moves: Maps) -> Any:
            return of_order(4, jax.grad(lambda z: adjusted(z, data, fixed)), z, data, moves)

        def curvature_slope(z: list[Array], data: list[Array], fixed: Any, moves: Maps) -> Any:
            return of_order(5, lambda z: curvature(z, data, fixed, moves), z, data, moves)

        def second_tangent(z: list[Array], data: list[Array], maps: Maps, moves: Maps) -> Array:
            return of_order(4, lambda z: tangent(z, data, maps, moves), z, data, moves)

        def kept(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
            return Jitted(function, traced.digest and (traced.digest, name))

        self.log_density, self.pure_information = log_density, information
        self.expand = kept("expand whole", jax.value_and_grad(log_density))
        self.information = kept("information", information)
        self.information_times = kept("information times", information_times)
        self.trace_gradient = kept("trace gradient", jax.grad(trace))
        self.tangent, self.curvature = kept("tangent", tangent), kept("curvature", curvature)
        self.curvature_slope = kept("curvature slope", curvature_slope)
        self.second_tangent = kept("second tangent", second_tangent)


_whole_kernels = lru_cache(maxsize=32)(WholeKernels)


@primitive
def each_member(term: Any, name: str, z: ByInput, shared: Any, own: Any) -> Any:
    """A kernel's outputs for each member of the batch, stacked. One member may serve all."""
    kernel, outputs = getattr(term.on_host, name, getattr(term.on_device, name)), []
    with jax.enable_x64(True):
        for i in range(max(map(len, jax.tree.leaves((z, own))), default=1)):
            point, more = jax.tree.map(lambda v, i=i: v[i % len(v)], (z, own))
            outputs.append(kernel(point, term.data, *shared, *more))
        return jax.tree.map(lambda *parts: np.stack(parts), *outputs)


def _all_members(function: Callable[..., Any], z: Any, shared: Any, own: Any) -> Any:
    batch = max(map(len, jax.tree.leaves((z, own))))
    return over_axis(lambda z, own: function(z, *shared, *own), (z, own), batch)


@each_member.on_device
@fused
def _(device: Device, term: Any, name: str, z: ByInput, shared: Any, own: Any) -> Any:
    function = getattr(term.on_device, name).function
    return call(device, _all_members, function, z, (term.data, *shared), own)


@dataclass(frozen=True, eq=False)
class Block:
    """The coordinates of a set that a whole term touches, and how they move its inputs."""

    positions: np.ndarray  # within the set
    maps: Maps


class WholeTerm:
    n_rows = 1

    def __init__(self, term: Term, traced: Traced, coordinates: Coordinates) -> None:
        self.source = term
        self.inputs = [coordinates.input(e, e.size).densified() for e in term.expressions.values()]
        self.sizes = [expression.size for expression in term.expressions.values()]
        self.traced = traced
        self.kernels = self.on_device = _whole_kernels(self.traced)
        self.on_host: Any = self.kernels
        if term.covariance is not None:
            shape = self.inputs[2]
            is_free = shape.design.any(axis=0) | np.full(self.sizes[2], shape.effects is not None)
            self.on_host = CovarianceKernels(
                self.kernels, term, self.traced, self.sizes[0], is_free
            )
        self._blocks: dict[bytes, Block] = {}
        self._last: dict[Block, Any] = {}
        touched = [each.effects.indices for each in self.inputs if each.effects is not None]
        self.effects = np.unique(np.concatenate([np.arange(0), *touched]))
        if len(self.effects) > MAX_WHOLE_EFFECTS:
            raise ValueError(
                f"The whole term {term.name} takes {len(self.effects):,} effects, and its dense "
                f"information is limited to {MAX_WHOLE_EFFECTS:,}. Write it row by row."
            )
        self.touched = np.unique(np.concatenate([self.effects, *(i.columns for i in self.inputs)]))
        self.n_random = coordinates.n_random

    @property
    def data(self) -> list[np.ndarray]:
        return list(self.source.data.values())

    def block(self, coordinates: np.ndarray) -> Block:
        """For an increasing set of coordinates."""
        key = coordinates.tobytes()
        if key not in self._blocks:
            positions = np.flatnonzero(np.isin(coordinates, self.touched))
            own = coordinates[positions]
            random = own < self.n_random
            maps = {}
            for a, (each, size) in enumerate(zip(self.inputs, self.sizes, strict=True)):
                effects, design = each.effects_on(own[random]), each.design_on(own[~random])
                if effects is not None or design is not None:
                    maps[a] = np.zeros((size, len(own)))
                    maps[a][:, random] = 0 if effects is None else effects.toarray()
                    maps[a][:, ~random] = 0 if design is None else design.T
            self._blocks[key] = Block(positions, maps)
        return self._blocks[key]

    def with_sources(self, sources: list[Term]) -> "WholeTerm":
        term = copy.copy(self)
        [term.source], term._last = sources, {}
        return term

    def push(self, moves: np.ndarray) -> Moves:
        return {
            a: np.broadcast_to(each, (len(each), self.sizes[a]))
            for a, each in push(self.inputs, moves).items()
        }

    def pull(self, scores: ByInput, total: np.ndarray) -> None:
        pull(self.inputs, scores, total)

    def full_length(self, by_input: ByInput) -> ByInput:
        return [np.broadcast_to(z, (len(z), n)) for z, n in zip(by_input, self.sizes, strict=True)]

    def each_member(self, name: str, z: ByInput, *shared: Any, own: Any = ()) -> Any:
        return each_member(self, name, z, shared, own)

    def information(self, z: ByInput, block: Block) -> np.ndarray:
        """A normal density's does not change with its effects, so the last one may serve."""
        if isinstance(z[0], DeviceArray):  # whose inputs would have to be fetched to tell
            return self.each_member("information", z, block.maps)
        ignored = block.maps if self.traced.is_quadratic(list(block.maps)) else ()
        key = b"".join(each.tobytes() for a, each in enumerate(z) if a not in ignored), len(z[0])
        if (last := self._last.get(block, (None,)))[0] != key:
            last = self._last[block] = (
                key,
                self.each_member("information", z, block.maps),
            )
        return last[1]

    def expand(self, x: np.ndarray) -> "WholeExpansion":
        z = self.full_length([each.at(x) for each in self.inputs])
        values, scores = self.each_member("expand", z)
        return WholeExpansion(self, z, values[:, None], scores)


@dataclass(frozen=True)
class WholeExpansion:
    """A whole term to first order in its inputs z, with its information on demand.

    along: moves of the inputs. If given, the information's change along them stands in for it.
    """

    term: WholeTerm
    z: ByInput
    values: np.ndarray
    scores: ByInput
    convex_share: float = 0.0
    along: Moves | None = None
    _exact: dict[Block, np.ndarray] = field(default_factory=dict)

    def information(self, block: Block) -> np.ndarray:
        if block not in self._exact:
            self._exact[block] = (
                self.term.information(self.z, block)
                if self.along is None
                else self._change(block, self.along)
            )
        exact, share = self._exact[block], self.convex_share
        return (1 - share) * exact + share * absolute_matrix(exact) if share else exact

    @property
    def row_scores(self) -> ByInput:
        return self.scores

    def _change(self, block: Block, moves: Moves) -> np.ndarray:
        if not moves:
            return np.zeros((1, len(block.positions), len(block.positions)), like=self.values)
        return self.term.each_member("tangent", self.z, block.maps, own=(moves,))

    def weights(self, key: Block) -> np.ndarray:
        return (information := self.information(key)).reshape(len(information), -1)

    def information_times(self, moves: Moves) -> ByInput:
        return self.term.each_member("information_times", self.z, own=(moves,))

    def tangent(self, moves: Moves, active: list[int]) -> "WholeExpansion":
        return replace(self, along=moves, _exact={})

    def curvature(
        self, leverages: dict[Block, np.ndarray], adjoint: Moves, active: list[int]
    ) -> "WholeCurvature":
        traces = [(block.maps, each[0]) for block, each in leverages.items()]
        return WholeCurvature(self, (traces, {a: adjoint.get(a, 0 * self.z[a])[0] for a in active}))

    def plus(self, other: "WholeCurvature") -> Summed:
        return Summed((self, other))

    def products(self, left: Moves, right: Moves) -> dict[Block, np.ndarray]:
        """The slope of the sum of left' W right, in the information along those very moves."""
        if not (left and right):
            return {}
        count = len(next(iter(left.values())))
        zeros = {
            a: np.zeros((count, self.term.sizes[a]), like=self.values)
            for a in sorted({*left, *right})
        }
        maps = {a: np.vstack([left.get(a, e), right.get(a, e)]).T for a, e in zeros.items()}
        across = np.roll(np.eye(2 * count, like=self.values), count, axis=0) / 2
        return {Block(np.arange(2 * count), maps): across[None]}

    def curvature_slope(
        self, leverages: dict[Block, Any], adjoint: Moves, active: list[int], moving: list[int]
    ) -> "WholeCurvatureSlope":
        return WholeCurvatureSlope(self.curvature(leverages, adjoint, active), list(leverages))

    def trace_gradient(self, leverages: dict[Block, np.ndarray]) -> ByInput:
        parts = [
            self.term.each_member("trace_gradient", self.z, block.maps, own=(leverage,))
            for block, leverage in leverages.items()
        ]
        return [sum(by_block[1:], by_block[0]) for by_block in zip(*parts, strict=True)]

    def add_curvature_scale(self, total: np.ndarray) -> None:
        effects = self.term.effects
        for coordinates in (effects, self.term.touched[len(effects) :]):
            if len(coordinates):
                information = self.information(self.term.block(coordinates))
                total[:, coordinates] += np.abs(np.diagonal(information, axis1=1, axis2=2))

    def convexified(self, active: list[int], share: float) -> "WholeExpansion":
        return replace(self, convex_share=share)


@dataclass(frozen=True)
class WholeCurvature:
    """K / 2, at a single point. fixed: the maps and leverages of each block, and the adjoint."""

    local: WholeExpansion
    fixed: Any

    def information_times(self, moves: Moves) -> ByInput:
        term = self.local.term
        return term.each_member("curvature", self.local.z, self.fixed, own=(moves,))


class WholeCurvatureSlope:
    """As `RowCurvatureSlope`, a move at a time. The spread must be `products` of moves with
    themselves."""

    def __init__(self, curvature: WholeCurvature, blocks: list[Block]) -> None:
        self._local, self._fixed, self._blocks = curvature.local, curvature.fixed, blocks
        self._scores = [np.zeros(z.shape, like=z) for z in self._local.z]

    def _add(self, scores: ByInput, times: float) -> None:
        for total, each in zip(self._scores, scores, strict=True):
            total += times * each.sum(axis=0)

    def _along(self, kernel: str, fixed: Any, spread: dict[Block, np.ndarray]) -> list[Any]:
        halves = [{a: e.T[: e.shape[1] // 2] for a, e in block.maps.items()} for block in spread]
        return [
            self._local.term.each_member(kernel, self._local.z, fixed, own=(e,)) for e in halves
        ]

    def add(self, leverages: dict[Block, np.ndarray], moves: Moves) -> None:
        for k in range(len(next(iter(moves.values()), ()))):
            own = {block: each[k, None] for block, each in leverages.items()}
            curvature = self._local.curvature(own, {}, list(self._fixed[1]))
            self._add(curvature.information_times({a: e[k, None] for a, e in moves.items()}), 2.0)

    def change(self, spread: dict[Block, np.ndarray], moves: Moves) -> WholeExpansion:
        changed = self._local.tangent(moves, [])
        for block in self._blocks:
            parts = self._along("second_tangent", block.maps, spread)
            total = sum((each.sum(axis=0) for each in parts), changed.information(block))
            changed._exact[block] = total / 2
        return changed

    def scores(self, spread: dict[Block, np.ndarray]) -> ByInput:
        for each in self._along("curvature_slope", self._fixed, spread):
            self._add(each, 1.0)
        return self._scores
