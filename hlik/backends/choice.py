"""Running a search on the backend that was asked for."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np

from hlik.backends.device import Device
from hlik.backends.placement import default_devices
from hlik.backends.precision import require_double_precision
from hlik.backends.primitives import put
from hlik.errors import OutOfDeviceMemory

T = TypeVar("T")
Place = Callable[[np.ndarray], Any]  # puts an array of the host where a search is to run
GPU_FROM = 1_000_000  # rows; an estimate, from benchmarks/backends.py


def run_on(
    backend: str, n_rows: int, search: Callable[[Place], T]
) -> tuple[T, str, tuple[str, ...]]:
    """Its result, the backend that gave it, and what the summary is to say of that."""
    notes: tuple[str, ...] = ()
    if backend != "numpy":
        require_double_precision(first := default_devices()[0])
    if backend == "jax" or (backend == "auto" and first.platform != "cpu" and n_rows >= GPU_FROM):
        device = Device(n_rows)
        try:
            with device.in_use():
                return search(partial(put, device)), backend, (f"The search ran on {device.name}.",)
        except OutOfDeviceMemory:
            if backend == "jax":
                raise
            notes = (f"The memory of {device.name} ran out, so the search ran on NumPy.",)
    return search(np.asarray), "numpy", notes
