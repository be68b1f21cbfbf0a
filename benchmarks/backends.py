"""`backend="jax"` on JAX's default device beside `backend="numpy"`: speed, answers and traffic.

It stops if an estimate, a standard error or a log-likelihood differs by 1e-5.
"""

import json
import re
import statistics
import sys
import time
from collections import Counter

import jax
import numpy as np
import workloads
from timing import FIRST_ORDER, worker

import hlik
from hlik.backends import choice, device, tape
from hlik.criteria.methods import METHODS
from hlik.derivatives.likelihood import HLikelihood

SIZES = {"poisson": (20_000, 1_000_000), "location_scale": (9_000, 90_000)}  # rows
# What the estimate assumes of a data-centre GPU: seconds for each, and bytes in a second.
PROGRAM, KERNEL, WAIT, LINK, MEMORY = 50e-6, 5e-6, 50e-6, 10e9, 500e9
_NO_WORK = re.compile(r" (parameter|constant|tuple|get-tuple-element|bitcast)\(")


def kernels_in(program):
    """The instructions that are left once XLA has fused what it can."""
    lines = tape.executable(program).as_text().partition("\nENTRY")[2].splitlines()
    return sum(" = " in line and not _NO_WORK.search(line) for line in lines)


def counted(traffic):
    def total(measure):
        return sum(count * measure(program) for program, count in traffic.launches.items())

    return {
        "launches": traffic.launches.total(),
        "kernels": total(kernels_in),
        "waits": traffic.waits,
        "crossed": traffic.sent + traffic.fetched,
        "accessed": total(lambda e: tape.executable(e).cost_analysis().get("bytes accessed", 0)),
    }


def one_pass(arguments):
    """The criterion and its score at a mode, once the constants are on the device."""
    options = {key: arguments[key] for key in ("model", "data", "family")}
    h = HLikelihood(hlik.build_model(**options))
    method = METHODS[arguments.get("method", "HL(1,1)")](h, arguments.get("reml", True))
    x = method.at(h.coordinates.initial()[None]).x

    def search(place):
        own, there = device.active.get(), place(x)
        for _ in range(2):
            own.traffic = device.Traffic()
            method.at(there, slack=1e-6)
        return counted(own.traffic)

    with np.errstate(all="ignore"):
        return choice.run_on("jax", h.n_rows, search)[0]


def watched(run):
    """One more fit, which waits for each program and so tells the host's time from the device's."""
    seconds, devices = Counter(), []

    def waiting(program):
        def launch(*arguments):
            began = time.perf_counter()
            results = jax.block_until_ready(tape.executable(program)(*arguments))
            seconds["device"] += time.perf_counter() - began
            return results

        return launch

    device.executable = waiting
    choice.Device = lambda n_rows: devices.append(device.Device(n_rows)) or devices[-1]
    on_host = run()[1] - seconds["device"]
    return counted(devices[0].traffic) | {"on_host": on_host}


def measure(name, rows, backend):
    arguments = getattr(workloads, name)(rows)

    def run():
        began = time.perf_counter()
        fit = hlik.fit(**FIRST_ORDER | arguments, backend=backend)
        table, seconds = fit.tidy(), time.perf_counter() - began
        assert fit.converged
        return [*table["estimate"], *table["std_error"], fit.loglik()], seconds

    answers, first = run()
    found = {"answers": answers, "first": first}
    found["again"] = statistics.median(run()[1] for _ in range(3))
    return found | ({"fit": watched(run), "pass": one_pass(arguments)} if backend == "jax" else {})


def on_a_gpu(fit):
    """Estimated seconds of a repeated fit, if nothing overlaps."""
    calls = PROGRAM * fit["launches"] + KERNEL * fit["kernels"] + WAIT * fit["waits"]
    return fit["on_host"] + calls + fit["crossed"] / LINK + fit["accessed"] / MEMORY


def rows_that_save(seconds, sizes, savings):
    """On the straight line through the savings at two sizes."""
    slope = np.diff(savings)[0] / np.diff(sizes)[0]
    return f"{max(0, sizes[0] + (seconds - savings[0]) / slope):,.0f}" if slope > 0 else "none"


def show(*rows):
    print(*(f"| {' | '.join(map(str, row))} |" for row in rows), sep="\n", end="\n\n", flush=True)


def report():
    speed = [("workload", "numpy, s: first, again", "jax / numpy", "compiling / first", "gap")]
    traffic = [("one pass", "launches", "kernels", "waits", "bytes that cross")]
    whole = [
        ("one fit", "host, s", "launches", "kernels", "MB that cross", "GB accessed", "GPU, s")
    ]
    pays = [("estimated rows from which a GPU pays", "in a repeated fit", "in a first fit")]
    for name, sizes in SIZES.items():
        savings = []
        for rows in sizes:
            command, label = (sys.executable, __file__, name, rows), f"{name}, {rows:,} rows"
            here, there = (worker(*command, each, cache="off") for each in ("numpy", "jax"))
            gap = np.abs(np.subtract(here["answers"], there["answers"])).max()
            assert gap < 1e-5, f"On {label} the backends differ by {gap}."
            compiling, fit = there["first"] - there["again"], there["fit"]
            ratios = f"{there['again'] / here['again']:.2f}", f"{compiling / here['first']:.1f}"
            speed += [(label, f"{here['first']:.2f}, {here['again']:.2f}", *ratios, f"{gap:.0e}")]
            traffic += [(label, *(there["pass"][e] for e in there["pass"] if e != "accessed"))]
            calls = f"{fit['on_host']:.2f}", fit["launches"], fit["kernels"]
            moved = f"{fit['crossed'] / 1e6:.1f}", f"{fit['accessed'] / 1e9:.1f}"
            whole += [(label, *calls, *moved, f"{on_a_gpu(fit):.2f}")]
            savings.append(here["again"] - on_a_gpu(fit))
        extra = compiling - (here["first"] - here["again"])
        pays += [(name, *(rows_that_save(each, sizes, savings) for each in (0, extra)))]
    print(f"JAX's default device: {jax.devices()[0].device_kind}\n")
    for table in (speed, traffic, whole, pays):
        show(*table)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(json.dumps(measure(sys.argv[1], int(sys.argv[2]), sys.argv[3])))
    else:
        report()
