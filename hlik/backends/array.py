"""An array on a device that behaves as NumPy's do, views and writes included.

NumPy hands its functions over by its own protocols, and they go on the device's tape. Only `host`,
`float` and `bool` wait for a result. An array of the host that meets one of these is a constant.
"""

import math
import operator
from collections.abc import Callable, Iterator
from functools import lru_cache, partialmethod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from hlik.backends import operations
from hlik.backends.device import Device
from hlik.backends.tape import NUMBER, OPERAND, Kind, Operation, Static, Value, operation

_STRAYED = "An array on a device cannot be written into one of the host. Fetch it with `host`."
# For each kind of view, how a write to it reaches its base.
_BACK: dict[Any, Any] = {
    operations.get: operations.put,
    jnp.reshape: operations.reshaped_back,
    jnp.transpose: operations.transposed_back,
}


def _recorded(device: Device, function: Any, arguments: Any, named: Any) -> tuple[Any, list[Value]]:
    leaves, layout = jax.tree.flatten((arguments, named))
    template, operands, kinds = [], list[Any](), []
    for leaf in leaves:
        if isinstance(leaf, np.ndarray):
            leaf = constant(device, leaf)
        if isinstance(leaf, DeviceArray):
            leaf = leaf.value
        is_operand = isinstance(leaf, Value | float)
        template.append(OPERAND if is_operand else leaf)
        if is_operand:
            operands.append(leaf)
            kinds.append(leaf.kind if isinstance(leaf, Value) else NUMBER)
    own = operation(function, layout, tuple(template), tuple(kinds))
    return own.layout, device.tape.record(own, operands)


@lru_cache(maxsize=50_000)
def _view(function: Any, how: Static, kind: Kind) -> Operation:
    return Operation(function, jax.tree.structure(((0, 0), {})), (OPERAND, how), (kind,))


def call(device: Device, function: Any, /, *arguments: Any, **named: Any) -> Any:
    """A pure JAX function of pytrees. Arrays and floats are operands, and the rest is static."""
    layout, values = _recorded(device, function, arguments, named)
    return jax.tree.unflatten(layout, [DeviceArray(device, each) for each in values])


def constant(device: Device, array: np.ndarray) -> "DeviceArray":
    """A transposed or repeated array shares what was sent for its original."""
    if array.size > 1 and any(n > 1 and not step for n, step in zip(array.shape, array.strides)):  # noqa: B905
        once = tuple(slice(None) if step else slice(1) for step in array.strides)
        return constant(device, array[once]).broadcast_to(array.shape)
    if array.ndim == 2 and array.flags.f_contiguous and not array.flags.c_contiguous:
        return constant(device, array.T).T
    return DeviceArray(device, device.constant(array))


def _pattern(index: Any) -> tuple[Static, list[np.ndarray]]:
    pattern, arrays = list[Any](), []
    for each in index if isinstance(index, tuple) else (index,):
        if isinstance(each, slice):
            ends = each.start, each.stop, each.step
            pattern.append(tuple(e if e is None else operator.index(e) for e in ends))
        elif isinstance(each, np.ndarray | list):
            each = np.asarray(each)
            arrays.append(np.flatnonzero(each) if each.dtype == bool else each)
            pattern.append(operations.ARRAY)
        else:
            pattern.append(each if each is None or each is ... else operator.index(each))
    return Static(tuple(pattern)), arrays


class DeviceArray(NDArrayOperatorsMixin):
    """It holds a value, which a write replaces, or else it is a view of a base.

    A view is worked out afresh wherever it is read, so it never takes memory of its own.
    """

    __slots__ = ("_base", "_reading", "_value", "_view", "device", "dtype", "shape")

    def __init__(self, device: Device, value: Value) -> None:
        self.device, (self.shape, self.dtype) = device, value.kind
        self._value: Any = value
        self._base: DeviceArray | None = None
        self._view: Any = None
        self._reading: Any = None

    def _computed(self, function: Any, *arguments: Any) -> Value:
        return _recorded(self.device, function, (self, *arguments), {})[1][0]

    def _viewed(self, function: Any, how: Static) -> "DeviceArray":
        own = _view(function, how, (self.shape, self.dtype))
        view = DeviceArray(self.device, Value(own.results[0]))
        view._base, view._view, view._reading = self, (function, how), own
        return view

    @property
    def value(self) -> Value:
        if self._base is None:
            return self._value
        return self.device.tape.record(self._reading, [self._base.value])[0]

    def _write(self, value: Value) -> None:
        if value.kind != (self.shape, self.dtype):
            value = self._computed(operations.filled_like, value)
        if self._base is None:
            self._value = value
        else:
            self._base._write(self._base._computed(_BACK[self._view[0]], value, self._view[1]))

    def __getitem__(self, index: Any) -> "DeviceArray":
        pattern, arrays = _pattern(index)
        if arrays:
            return call(self.device, operations.get, self, pattern, *arrays)
        return self._viewed(operations.get, pattern)

    def __setitem__(self, index: Any, values: Any) -> None:
        pattern, arrays = _pattern(index)
        is_own = isinstance(values, DeviceArray) and values._base is self  # as after a +=
        if not (is_own and values._view == (operations.get, pattern)):
            self._write(self._computed(operations.put, values, pattern, *arrays))

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, out: Any = None) -> Any:
        if method != "__call__":
            return NotImplemented
        function = operations.matmul if ufunc is np.matmul else getattr(jnp, ufunc.__name__)
        if ufunc is np.power and isinstance(inputs[1], int | float):
            function, inputs = operations.power, (inputs[0], str(inputs[1]))
        result = call(self.device, function, *inputs)
        if out is None:
            return result
        if not isinstance(out[0], DeviceArray):
            raise RuntimeError(_STRAYED)
        out[0]._write(result.value)
        return out[0]

    def __array_function__(self, function: Any, types: Any, arguments: Any, named: Any) -> Any:
        name = function.__name__
        if name in ("asarray", "array"):
            array = arguments[0]
            return array if isinstance(array, DeviceArray) else constant(self.device, array)
        if name == "broadcast_to":
            return self.broadcast_to(arguments[1])
        named = {key: each for key, each in named.items() if key != "order"}
        library = jnp.linalg if "linalg" in function.__module__ else jnp
        own = operations.einsum if name == "einsum" else getattr(library, name)
        return call(self.device, own, *arguments, **named)

    def __array__(self, *_: Any, **__: Any) -> np.ndarray:
        raise RuntimeError(_STRAYED)

    def fetched(self) -> np.ndarray:
        return self.device.fetch(self.value)

    def __bool__(self) -> bool:
        return bool(self.fetched())

    def __float__(self) -> float:
        return float(self.fetched())

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator["DeviceArray"]:
        return (self[k] for k in range(len(self)))

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def copy(self, order: str = "C") -> "DeviceArray":
        return DeviceArray(self.device, self.value)

    def broadcast_to(self, shape: Any) -> "DeviceArray":
        return self._viewed(jnp.broadcast_to, Static(tuple(shape)))

    def reshape(self, *shape: Any) -> "DeviceArray":
        own = Static(tuple(shape[0]) if isinstance(shape[0], tuple) else shape)
        is_scattered = self._view is not None and self._view[0] is jnp.transpose  # NumPy copies it
        return (self.copy() if is_scattered else self)._viewed(jnp.reshape, own)

    def ravel(self) -> "DeviceArray":
        return self.reshape(self.size)

    def transpose(self, *axes: int) -> "DeviceArray":
        return self._viewed(jnp.transpose, Static(axes))

    def swapaxes(self, a: int, b: int) -> "DeviceArray":
        axes = list(range(self.ndim))
        axes[a], axes[b] = axes[b], axes[a]
        return self.transpose(*axes)

    @property
    def T(self) -> "DeviceArray":
        return self.transpose(*reversed(range(self.ndim)))

    @property
    def mT(self) -> "DeviceArray":
        return self.swapaxes(-1, -2)

    def take(self, index: np.ndarray, axis: int) -> "DeviceArray":
        return self[(slice(None),) * (axis % self.ndim) + (index,)]

    def _method(self, function: Callable[..., Any], *arguments: Any, **named: Any) -> Any:
        return call(self.device, function, self, *arguments, **named)

    sum, mean = partialmethod(_method, jnp.sum), partialmethod(_method, jnp.mean)
    max, min = partialmethod(_method, jnp.max), partialmethod(_method, jnp.min)
    any, all = partialmethod(_method, jnp.any), partialmethod(_method, jnp.all)
    repeat, diagonal = partialmethod(_method, jnp.repeat), partialmethod(_method, jnp.diagonal)
