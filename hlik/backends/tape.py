"""Operations wait on a tape until a result is needed, and then run as one compiled program.

A program is known by its operations and their shapes. Numbers and arrays are its arguments, so
another fit of the same shapes finds it ready.
"""

import weakref
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import jax
import numpy as np
from jax import Array

from hlik.backends.compiling import compiled
from hlik.backends.placement import Placement

Kind = tuple[tuple[int, ...], np.dtype]  # a shape and a type
NUMBER: Kind = ((), np.dtype(float))
OPERAND = object()  # in a template, the place of an array or a float
_HOT_FROM = 20_000  # entries of a program's largest array, from which it repays a careful compiler


@dataclass(frozen=True)
class Static:
    """An argument that is part of the operation, and is not taken apart."""

    content: Any


class Operation:
    """A JAX function with its arguments but the operands filled in, for operands of these kinds."""

    def __init__(self, function: Any, layout: Any, template: Any, kinds: tuple[Kind, ...]) -> None:
        def applied(*operands: Array) -> Any:
            left = iter(operands)
            leaves = [next(left) if e is OPERAND else e for e in template]
            leaves = [e.content if isinstance(e, Static) else e for e in leaves]
            arguments, named = jax.tree.unflatten(layout, leaves)
            return function(*arguments, **named)

        self.applied = jax.jit(applied, inline=True)  # traced once, for any number of programs
        with jax.enable_x64(True):
            found = self.applied.eval_shape(*(jax.ShapeDtypeStruct(*each) for each in kinds))
        results, self.layout = jax.tree.flatten(found)
        self.results: list[Kind] = [(each.shape, np.dtype(each.dtype)) for each in results]
        assert all(dtype != np.float32 for _, dtype in self.results), function


operation = lru_cache(maxsize=50_000)(Operation)


class Value:
    """An array that never changes. Until it has its buffer, it is the result in a slot."""

    __slots__ = ("__weakref__", "buffer", "kind", "slot")

    def __init__(self, kind: Kind, buffer: Any = None, slot: int = -1) -> None:
        self.kind, self.buffer, self.slot = kind, buffer, slot


@dataclass(frozen=True)
class Program:
    """Its values are numbered: the floats, the arrays, and then each step's results.

    steps: each operation, with the places of its operands.
    """

    steps: tuple[tuple[Operation, tuple[tuple[int, int], ...]], ...]
    n_numbers: int
    arrays: tuple[Kind, ...]
    outputs: tuple[int, ...]
    placement: Placement

    def __call__(self, numbers: Array, *arrays: Array) -> list[Array]:
        results: list[Array] = []
        for own, places in self.steps:
            found = own.applied(*((numbers, arrays, results)[side][k] for side, k in places))
            results += map(self.placement.constrained, jax.tree.leaves(found))
        return [results[k] for k in self.outputs]

    @property
    def arguments(self) -> list[Any]:
        kinds = [((self.n_numbers,), NUMBER[1]), *self.arrays]
        return [jax.ShapeDtypeStruct(*each) for each in kinds]

    @property
    def results(self) -> list[Kind]:
        return [kind for own, _ in self.steps for kind in own.results]


@lru_cache(maxsize=1000)  # each takes a few MB, and some of a process's limited memory maps
def executable(program: Program) -> Callable[..., list[Array]]:
    results, sharding = program.results, program.placement.sharding
    is_hot = max(np.prod(shape) for shape, _ in (*results, *program.arrays)) > _HOT_FROM
    shardings = (
        tuple(sharding(each.shape) for each in program.arguments),
        [sharding(results[k][0]) for k in program.outputs],
    )
    return compiled(program, program.arguments, None, bool(is_hot), shardings).result()


class Tape:
    def __init__(self, placement: Placement) -> None:
        self._placement = placement
        self._steps: list[tuple[Operation, list[Any], int]] = []
        self._results: list[weakref.ref[Value]] = []

    def record(self, own: Operation, operands: list[Value | float]) -> list[Value]:
        """The tape holds slots and not their values, so those that no one else holds can die."""
        first = len(self._results)
        held = [e.slot if isinstance(e, Value) and e.buffer is None else e for e in operands]
        self._steps.append((own, held, first))
        values = [Value(kind, slot=first + k) for k, kind in enumerate(own.results)]
        self._results += map(weakref.ref, values)
        return values

    def take(self) -> tuple[Program, list[Any], list[Value]] | None:
        """Empty it into a program for the values that are still held, with its arguments."""
        wanted = [value for each in self._results if (value := each()) is not None]
        steps, self._steps, self._results = self._steps, [], []
        if not wanted:
            return None
        needed, kept = {each.slot for each in wanted}, []
        for own, operands, first in reversed(steps):
            if not needed.isdisjoint(range(first, first + len(own.results))):
                needed.update(each for each in operands if type(each) is int)
                kept.append((own, operands, first))
        numbers: list[float] = []
        arrays: dict[Value, int] = {}
        slots: dict[int, int] = {}

        def place(operand: Any) -> tuple[int, int]:
            if type(operand) is int:
                return 2, slots[operand]
            if type(operand) is Value:
                return 1, arrays.setdefault(operand, len(arrays))
            numbers.append(operand)
            return 0, len(numbers) - 1

        numbered = []
        for own, operands, first in reversed(kept):
            numbered.append((own, tuple(map(place, operands))))
            slots |= {first + k: len(slots) + k for k in range(len(own.results))}
        kinds, outputs = tuple(e.kind for e in arrays), tuple(slots[e.slot] for e in wanted)
        program = Program(tuple(numbered), len(numbers), kinds, outputs, self._placement)
        return program, [np.array(numbers, dtype=float), *(e.buffer for e in arrays)], wanted
