"""Compiling a function once on a machine."""

import gc
import hashlib
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import jax
import jaxlib
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jax.sharding import make_single_device_sharding

from hlik.backends import cache
from hlik.backends.placement import host_device
from hlik.backends.precision import fuses_wrongly

_ONE_THREAD = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}  # cores take whole chunks
_OWN_LOOPS = {"xla_cpu_experimental_ynn_fusion_type": ""}  # its library is slow on narrow arrays
_QUICKLY = {"xla_cpu_use_fusion_emitters": False}  # in 60% of the time, to code that may be slower
_UNOPTIMISED = {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 1}


def _compile(lowered: Any, options: dict[str, Any]) -> Any:
    """XLA's options come and go. It names one that it lacks, and the others stay."""
    try:
        return lowered.compile(options)
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if not options:
            raise
        others = {name: value for name, value in options.items() if name not in str(error)}
    return _compile(lowered, {} if others == options else others)


@contextmanager
def _without_collection() -> Iterator[None]:
    """Tracing makes many objects that stay alive, and each search for garbage reads them all."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def _loadable_quietly(code: bytes) -> bytes:
    """With AVX-512 this release adds two tuning flags to a program's list of features, and on each
    load prints that the processor lacks them (xla#44565). Only that check reads the list, and an
    entry's name already holds the processor's features."""
    if jaxlib.__version__ != "0.10.1":
        return code
    return code.replace(b",+prefer-no-", b",-prefer-no-").replace(b",+avx512", b",-avx512")


def _stored(key: Any) -> Future | None:
    def restore(stored: Any) -> Future:
        done: Future = Future()
        with jax.enable_x64(True):
            (code, inputs, outputs), cpu = stored, host_device()
            code = _loadable_quietly(code)
            # Left unnamed, the backend is JAX's default, which may be a GPU's.
            done.set_result(deserialize_and_load(code, inputs, outputs, cpu.client, [cpu]))
        return done

    return cache.read(key, restore)


def compiled(
    function: Callable[..., Any],
    arguments: Any,
    name: Any,
    is_hot: bool = False,
    shardings: Any = None,
) -> Future:
    """The program for arguments of these types. Another thread compiles it, once it is traced.

    name: plain values that determine the function. With None it is known only once traced.
    is_hot: whether it will run for longer than it takes to compile.
    shardings: those of its arguments and its results. Without them it is a kernel of the host.
    """
    options: dict[str, Any] = _OWN_LOOPS if shardings else _ONE_THREAD
    options = options | _OWN_LOOPS if fuses_wrongly() else options
    options = options if is_hot else options | _QUICKLY
    on_host = make_single_device_sharding(host_device())
    inputs, outputs = shardings or (on_host, on_host)
    is_kept = host_device().platform == "cpu" and set(jax.tree.leaves(outputs)) == {on_host}
    if is_kept and shardings and not is_hot:  # there are hundreds, which would crowd out kernels
        options, is_kept = options | _UNOPTIMISED, False
    key: Any = name, str(jax.tree.map(lambda each: (each.shape, str(each.dtype)), arguments))
    if is_kept and name and (found := _stored(key)):
        return found
    with jax.enable_x64(True), _without_collection():
        lowered = jax.jit(function, in_shardings=inputs, out_shardings=outputs).lower(*arguments)
    # A call out of XLA, to LAPACK or to Python, is bound to the process that compiled it.
    is_kept = is_kept and "custom_call" not in (text := lowered.as_text())
    if is_kept and not name:
        key = hashlib.sha256(text.encode()).hexdigest(), key[1], options
        if found := _stored(key):
            return found
    worker = ThreadPoolExecutor(1)
    program = worker.submit(_compile, lowered, options)
    if is_kept:
        worker.submit(cache.write, key, lambda: serialize(program.result()))
    worker.shutdown(wait=False)
    return program


class Jitted:
    """As `jax.jit`, for calls from the host with NumPy arrays."""

    def __init__(self, function: Callable[..., Any], name: Any) -> None:
        self.function, self._name = function, name
        self._programs: dict[Any, Future] = {}

    def __call__(self, *arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        kinds = structure, tuple((each.shape, each.dtype) for each in leaves)
        if kinds not in self._programs:
            self._programs[kinds] = compiled(self.function, arguments, self._name)
        return self._programs[kinds].result()(*arguments)
