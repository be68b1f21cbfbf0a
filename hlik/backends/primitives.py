"""How the engine asks for what each backend does in its own way."""

from collections.abc import Callable
from functools import update_wrapper, wraps
from typing import Any, Generic, ParamSpec, TypeVar

import jax
import numpy as np

from hlik.backends.array import DeviceArray, call
from hlik.backends.device import Device, active

P = ParamSpec("P")
T = TypeVar("T")
_ROOM = 2**25  # entries of a temporary on a device


class primitive(Generic[P, T]):
    """A function of the host's arrays, with a twin for when an argument is on a device."""

    def __init__(self, on_host: Callable[P, T]) -> None:
        self._on_host = on_host
        update_wrapper(self, on_host)

    def on_device(self, twin: Callable[..., Any]) -> None:
        """It takes the device, and then the same arguments."""
        self._twin = twin

    def __call__(self, *arguments: P.args, **named: P.kwargs) -> T:
        if active.get() is not None:
            for each in jax.tree.leaves(arguments):
                if type(each) is DeviceArray:
                    return self._twin(each.device, *arguments, **named)
        return self._on_host(*arguments, **named)


def fused(function: Callable[P, T]) -> Callable[P, T]:
    """On a device its operations are a program of their own, the same whatever came before."""

    @wraps(function)
    def apart(*arguments: P.args, **named: P.kwargs) -> T:
        if (device := active.get()) is None:
            return function(*arguments, **named)
        device.launch()
        result = function(*arguments, **named)
        del arguments, named  # a temporary among them need not be stored
        device.launch()
        return result

    return apart


def host(array: Any) -> np.ndarray:
    """As NumPy's own. During a search it is for values and parameters, never rows or effects."""
    return array.fetched() if type(array) is DeviceArray else array


def dot(left: np.ndarray, right: np.ndarray) -> float:
    return float(np.vdot(left, right))


def put(device: Device, array: np.ndarray) -> Any:
    return DeviceArray(device, device.send(array))


@primitive
def pure(function: Callable[..., Any], *arguments: Any) -> Any:
    """A JAX function of pytrees of arrays, with its results where those are."""
    with jax.enable_x64(True):
        return jax.tree.map(np.asarray, function(*arguments))


pure.on_device(call)


@primitive
def is_known_zero(array: np.ndarray) -> bool:
    """For a short cut. On a device, the wait for the answer would cost more than it saves."""
    return not array.any()


is_known_zero.on_device(lambda device, array: False)


@primitive
def room(like: np.ndarray, entries: int) -> int:
    """For a temporary: this many entries keep the host in its cache. A device prefers more."""
    return entries


room.on_device(lambda device, like, entries: _ROOM)


@primitive
def kept_beside(like: Any, kept: dict[Any, Any]) -> dict[Any, Any]:
    """A dict of results to use again. A device has its own, which ends with the search."""
    return kept


kept_beside.on_device(lambda device, like, kept: device.twins.setdefault(id(kept), (kept, {}))[1])
