"""Compiling a function once on a machine."""

import hashlib
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any

import jax
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from hlik.derivatives import cache

_ONE_THREAD = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}  # cores take whole chunks
_QUICKLY = {"xla_cpu_use_fusion_emitters": False}  # in 60% of the time, to code that may be slower


def _compile(lowered: Any, is_hot: bool) -> Any:
    with suppress(jax.errors.JaxRuntimeError, ValueError):  # another XLA may lack an option
        return lowered.compile(_ONE_THREAD if is_hot else _ONE_THREAD | _QUICKLY)
    return lowered.compile()


def _stored(key: Any) -> Future | None:
    def restore(stored: Any) -> Future:
        done: Future = Future()
        with jax.enable_x64(True):
            (code, inputs, outputs), device = stored, jax.devices()[:1]
            done.set_result(deserialize_and_load(code, inputs, outputs, execution_devices=device))
        return done

    return cache.read(key, restore)


def compiled(
    function: Callable[..., Any], arguments: Any, name: Any, is_hot: bool = False
) -> Future:
    """The program for arguments of these types. Another thread compiles it, once it is traced.

    name: plain values that determine the function. With None it is known only once traced.
    is_hot: whether it will run for longer than it takes to compile.
    """
    is_kept = jax.default_backend() == "cpu" and jax.config.jax_default_device is None  # type: ignore[attr-defined]
    key = name, str(jax.tree.map(lambda each: (each.shape, str(each.dtype)), arguments))
    if is_kept and name and (found := _stored(key)):
        return found
    with jax.enable_x64(True):
        lowered = jax.jit(function).lower(*arguments)
    # A call out of XLA, to LAPACK or to Python, is bound to the process that compiled it.
    is_kept = is_kept and "custom_call" not in (text := lowered.as_text())
    if is_kept and not name:
        key = hashlib.sha256(text.encode()).hexdigest(), key[1]
        if found := _stored(key):
            return found
    worker = ThreadPoolExecutor(1)
    program = worker.submit(_compile, lowered, is_hot)
    if is_kept:
        worker.submit(cache.write, key, lambda: serialize(program.result()))
    worker.shutdown(wait=False)
    return program


def jit(function: Callable[..., Any], name: Any) -> Callable[..., Any]:
    """As `jax.jit`, for calls from the host with NumPy arrays."""
    programs: dict[Any, Future] = {}

    def call(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        kinds = structure, tuple((each.shape, each.dtype) for each in leaves)
        if kinds not in programs:
            programs[kinds] = compiled(function, arguments, name)
        return programs[kinds].result()(*arguments)

    return call
