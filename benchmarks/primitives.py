"""Each primitive on the CPU, in NumPy alone and as a program of XLA's, in ns for a row or a matrix.

The program's arguments are already in place. The row kernels are XLA's in every column.
"""

import statistics
import time

import jax
import numpy as np
import workloads

import hlik
from hlik import cores
from hlik.backends import dense, device, stacks
from hlik.backends.array import DeviceArray
from hlik.backends.choice import run_on
from hlik.criteria.methods import METHODS
from hlik.derivatives.likelihood import HLikelihood

ROWS, MATRICES = 1_000_000, 100_000


def nanoseconds(work, count):
    def once():
        began, result = time.perf_counter(), work()
        if isinstance(result, DeviceArray):
            value = result.value
            device.active.get().launch()
            jax.block_until_ready(value.buffer)
        return time.perf_counter() - began

    return statistics.median(once() for _ in range(15)) * 1e9 / count


def times(place):
    x, found = place(mode), {}
    at = h.expand(x)
    information = method.mode_border.information

    def whole():
        at = h.expand(x)
        return at.value, at.gradient, information.factor(at).log_determinant

    for name, work in {
        "linear map": lambda: h.push(x)[0][0],
        "its transpose": lambda: h.pull(at.scores, x),
        "h, its gradient and the factor": whole,
    }.items():
        found[f"{name}, {ROWS:,} Poisson rows"] = nanoseconds(work, ROWS)
    for size in (2, 4, 8):
        half = np.random.default_rng(1).normal(size=(MATRICES, size, size))
        own = place(half @ half.mT + np.eye(size))
        for name, work in {
            "inverse root": lambda own=own: dense.cholesky(own).inverse_lower,
            "product": lambda own=own: dense.stacked_product(own, own),
        }.items():
            found[f"{name} of each {size} x {size} matrix"] = nanoseconds(work, MATRICES)
    return found


arguments = workloads.poisson(ROWS)
h = HLikelihood(hlik.build_model(arguments["model"], arguments["data"], family="poisson"))
method = METHODS["laplace"](h, False)
mode = method.at(h.coordinates.initial()[None] + 0.01).x
cores.keep_freed_memory()
with cores.without_blas_threads(), jax.default_device(jax.devices("cpu")[0]):
    as_used, fused = (run_on(backend, ROWS, times)[0] for backend in ("auto", "jax"))
    stacks.LONG_FROM = np.inf
    alone = times(np.asarray)
print('| primitive | NumPy | XLA | what "auto" takes |')
for name, each in alone.items():
    print(f"| {name} | {each:.1f} | {fused[name]:.1f} | {as_used[name]:.1f} |")
