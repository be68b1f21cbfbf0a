"""Which of JAX's devices do the host's work, and how a model's rows are shared among the rest."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec, make_single_device_sharding

SPAWN_ADVICE = (
    "Start processes by spawn, as in "
    'ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")).'
)
_outside: ContextVar[tuple[Any, ...]] = ContextVar("outside", default=())


def host_device() -> Any:
    """The CPU, unless JAX was told to do without one."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return jax.devices()[0]


def default_devices() -> tuple[Any, ...]:
    """The one that the user has made JAX's default, or else all those of the default platform."""
    if _outside.get():
        return _outside.get()
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is None or isinstance(chosen, str):
        return tuple(jax.local_devices(backend=chosen))
    return (chosen,)


@cache
def _first_process() -> int:
    """The one that started JAX's threads, which a fork does not copy."""
    return os.getpid()


@contextmanager
def on_the_cpu() -> Iterator[None]:
    """JAX reserves most of a GPU's memory with the first array that it puts there."""
    if _first_process() != os.getpid():
        raise RuntimeError(
            f"This process was forked after JAX had started, which would hang here. {SPAWN_ADVICE}"
        )
    if (devices := default_devices())[0] == host_device():
        yield
        return
    token = _outside.set(devices)
    try:
        with jax.default_device(host_device()):
            yield
    finally:
        _outside.reset(token)


@dataclass(frozen=True)
class Placement:
    """An axis of `n_rows` is split among the devices. Each has the whole of any other array."""

    devices: tuple[Any, ...]
    n_rows: int

    @classmethod
    def of(cls, devices: tuple[Any, ...], n_rows: int) -> "Placement":
        return cls(devices, n_rows if 1 < len(devices) <= n_rows else -1)

    @cached_property
    def _mesh(self) -> Mesh:
        return Mesh(np.array(self.devices), ("rows",))

    def _by_row(self, shape: tuple[int, ...]) -> NamedSharding:
        before = [None] * shape.index(self.n_rows)
        return NamedSharding(self._mesh, PartitionSpec(*before, "rows"))

    def sharding(self, shape: tuple[int, ...]) -> Any:
        """Between programs. JAX stores an array only in equal shares."""
        if len(self.devices) == 1:
            return make_single_device_sharding(self.devices[0])
        if self.n_rows in shape and self.n_rows % len(self.devices) == 0:
            return self._by_row(shape)
        return NamedSharding(self._mesh, PartitionSpec())

    def constrained(self, array: Array) -> Array:
        """Within a program, where the shares may differ."""
        if self.n_rows not in array.shape:
            return array
        return jax.lax.with_sharding_constraint(array, self._by_row(array.shape))
