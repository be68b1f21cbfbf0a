"""One fit's use of JAX's devices: its tape, its constants there, and the count of its traffic."""

import weakref
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from hlik import cores
from hlik.backends.placement import Placement, default_devices
from hlik.backends.tape import Program, Tape, Value, executable
from hlik.errors import OutOfDeviceMemory

_SMALL = 256  # entries; such an array is known by its content, and a larger one must not change

active: ContextVar["Device | None"] = ContextVar("active", default=None)


@dataclass
class Traffic:
    """sent, fetched: bytes to and from the devices. waits: how often the host stood for them."""

    sent: int = 0
    fetched: int = 0
    waits: int = 0
    launches: Counter[Program] = field(default_factory=Counter)


def _owner(array: np.ndarray) -> np.ndarray:
    return _owner(array.base) if isinstance(array.base, np.ndarray) else array


def _key(array: np.ndarray) -> Any:
    if array.size <= _SMALL:
        return array.shape, array.dtype, array.tobytes()
    return array.shape, array.dtype, array.strides, array.__array_interface__["data"][0]


class Device:
    """twins: what stands here for dicts in which the engine keeps its last results."""

    def __init__(self, n_rows: int) -> None:
        self.placement = Placement.of(default_devices(), n_rows)
        self.tape, self.traffic = Tape(self.placement), Traffic()
        self.twins: dict[int, tuple[Any, dict[Any, Any]]] = {}
        self._constants: dict[Any, tuple[Any, list[Any]]] = {}

    @property
    def name(self) -> str:
        devices = self.placement.devices
        return f"{len(devices)} {devices[0].platform} device{'s' * (len(devices) > 1)}"

    @contextmanager
    def in_use(self) -> Iterator["Device"]:
        """A tape has one order, so threads take no part. At the end, the memory is given back."""
        token = active.set(self)
        try:
            with cores.alone():
                yield self
        finally:
            active.reset(token)
            self.twins.clear()
            self._constants.clear()

    @contextmanager
    def _calling(self) -> Iterator[None]:
        try:
            with jax.enable_x64(True):
                yield
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            if "RESOURCE_EXHAUSTED" not in str(error) and "Out of memory" not in str(error):
                raise
            raise OutOfDeviceMemory(
                f"The model does not fit in the memory of {self.name}. Use backend='numpy', or "
                "free the memory that other processes hold there."
            ) from None

    def send(self, array: np.ndarray) -> Value:
        self.traffic.sent += array.nbytes
        with self._calling():
            buffer = jax.device_put(array.copy(), self.placement.sharding(array.shape))
        return Value((array.shape, array.dtype), buffer)

    def constant(self, array: np.ndarray) -> Value:
        """Sent once. Small ones may be equal by chance, which must not change a program."""
        value = self.derived("itself", (array,), lambda: self.send(array))
        return Value(value.kind, value.buffer) if array.size <= _SMALL else value

    def derived(self, name: Any, sources: tuple[np.ndarray, ...], make: Callable[[], Any]) -> Any:
        """Whatever is made from these arrays of the host, kept for as long as they live."""
        key, constants = (name, *map(_key, sources)), self._constants
        if key not in constants:
            owners = [_owner(each) for each in sources if each.size > _SMALL]
            ends = [weakref.ref(each, lambda _: constants.pop(key, None)) for each in owners]
            constants[key] = make(), ends
        return constants[key][0]

    def launch(self) -> None:
        """Start whatever is on the tape, and go on without waiting."""
        if (taken := self.tape.take()) is None:
            return
        program, arguments, values = taken
        self.traffic.launches[program] += 1
        self.traffic.sent += arguments[0].nbytes
        with self._calling():
            for value, buffer in zip(values, executable(program)(*arguments), strict=True):
                value.buffer = buffer

    def fetch(self, value: Value) -> np.ndarray:
        if value.buffer is None:
            self.launch()
        with self._calling():
            array = np.array(jax.device_get(value.buffer))
        self.traffic.fetched += array.nbytes
        self.traffic.waits += 1
        return array
