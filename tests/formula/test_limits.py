"""Memory, interruption, threads and progress."""

import gc
import io
import signal
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from marks import thorough
from scipy import sparse
from simulated import simulate

import hlik
from hlik.derivatives.likelihood import HLikelihood
from hlik.linalg.ordering import TooMuchFill, elimination_rounds


def peak_of(work):
    tracemalloc.start()
    try:
        return work(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("term", "named"),
    [
        ("matern(x, w)", "matern"),
        ("C(row)", r"C\(row\)"),
        ("C(g):C(h)", r"C\(g\):C\(h\)"),
        ("(0 + C(g) | c)", r"C\(g\) \| c"),
        ("C(row // 2)", r"C\(row // 2\)"),
        ("I(row.astype(str))", r"I\(row.astype"),
        ("hashed(row, 20000)", "hashed"),
        ("bs(x, df=20000)", "bs"),
        ("C(g):poly(x, 20)", r"C\(g\):poly"),
        ("(bs(x, df=30) | g)", r"bs\(x, df=30\) \| g"),
        ("(poly(x, 5) * C(c) | g)", r"C\(c\) \| g"),
        ("(bs(x, df=5000) || g)", r"df=5000\) \|\| g"),
        ("seasonal(row, period=20000)", "seasonal"),
        ("icar(row, graph=[(0, 1), (1, 2)])", "icar"),
    ],
)
def test_a_model_past_a_limit_is_refused_before_it_is_allocated(term, named):
    data = simulate("gaussian", 1, groups=1000, size=60).assign(
        row=np.arange(60_000), h=np.arange(60_000) % 997
    )

    def refused():
        with pytest.raises(ValueError, match=named):
            hlik.fit(f"y ~ {term}", data)

    assert peak_of(refused)[1] < 100e6


UNDER_A_CAP = """
import resource, sys
import numpy as np
import hlik

hlik.fit("y ~ (1 | g)", {"y": [1, 2, 4, 3, 7, 9], "g": [0, 0, 1, 1, 2, 2]})
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2 * 10**9,) * 2)
rng = np.random.default_rng(0)
for rows, model in [
    (150_000, "y ~ (1 | a) + (1 | b)"),
    (600_000, "y ~ (1 | a) + (1 | b)"),
    (100_000, "y ~ C(a // 10)"),
]:
    a, b = rng.integers(0, 60_000, (2, rows))
    try:
        hlik.fit(model, {"y": rng.normal(size=rows), "a": a, "b": b})
    except ValueError as error:
        print(error)
print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])  # not the parent's peak
"""


@thorough
@pytest.mark.skipif(sys.platform != "linux", reason="the cap is Linux's")
def test_what_a_capped_process_cannot_hold_is_refused_before_it_is_built():
    run = subprocess.run([sys.executable, "-c", UNDER_A_CAP], capture_output=True, text=True)
    *messages, kilobytes = run.stdout.splitlines()
    assert not run.returncode and int(kilobytes) < 1.2e6, run.stderr
    assert ["mu|a, mu|b" in each for each in messages] == [True, True, False]
    assert "C(a // 10)" in messages[2]


@thorough
@pytest.mark.parametrize("name", ["lattice", "band", "schools", "random"])
def test_only_a_graph_that_ends_dense_is_refused_early(name, rng):
    """Expected: the widest pivot of the whole elimination."""
    nodes = np.arange(4900)
    ends = {
        "lattice": [(nodes, nodes + 70 * i + j) for i in range(3) for j in range(-2, 3)],
        "band": [(nodes, nodes + j) for j in range(40)],
        "schools": [(nodes, nodes // 100 * 100 + rng.integers(0, 100, 4900)) for _ in range(20)]
        + [(nodes, rng.integers(0, 40, 4900))],
        "random": [(nodes, rng.integers(0, 4900, 4900)) for _ in range(5)],
    }[name]
    i, j = np.hstack(ends) % 4900
    pattern, phase = sparse.csr_array((i >= 0, (i, j)), (4900, 4900)), 0 * nodes
    widest = max(np.diff(each.indptr).max() for each, _ in elimination_rounds(pattern, phase))
    list(elimination_rounds(pattern, phase, max(1.1 * widest, 1500)))
    if name == "random":
        with pytest.raises(TooMuchFill):
            list(elimination_rounds(pattern, phase, 0.7 * widest))


@thorough
def test_results_cost_no_more_memory_than_the_fit():
    data = simulate("poisson", 1, groups=1500, size=4)
    fit, of_fit = peak_of(lambda: hlik.fit("y ~ x + (1 | g) + ar1(top)", data, family="poisson"))
    for work in (fit.summary, fit.ranef, lambda: fit.predict(data, se=True)):
        assert peak_of(work)[1] < of_fit


def test_ctrl_c_stops_a_fit_at_once(monkeypatch, request):
    data, passes, expand = simulate("poisson", 1), [], HLikelihood.expand

    def interrupted(h, x):
        passes.append(x)
        if len(passes) == 6:
            signal.raise_signal(signal.SIGINT)
        return expand(h, x)

    # A process started in the background ignores the signal.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    monkeypatch.setattr(HLikelihood, "expand", interrupted)
    with pytest.raises(KeyboardInterrupt):
        hlik.fit("y ~ x + (1 | g)", data, family="poisson")
    assert len(passes) == 6 and hlik.fit("y ~ x + (1 | g)", data, family="poisson").converged


@thorough
def test_fits_leave_nothing_behind():
    def objects_after(seeds):
        for seed in seeds:
            hlik.fit(
                "y ~ x + (1 | g)", simulate("poisson", seed, groups=8 + seed), family="poisson"
            ).resid()
        gc.collect()
        return len(gc.get_objects())

    before = objects_after(range(5))
    assert objects_after(range(5, 35)) - before < 150


@thorough
def test_fits_in_threads_do_not_disturb_each_other():
    def fit(seed):
        family = ["poisson", "gamma", "gaussian"][seed % 3]
        return hlik.fit("y ~ x + (1 | g)", simulate(family, seed), family=family).tidy()

    with ThreadPoolExecutor(4) as threads:
        for seed, table in enumerate(list(threads.map(fit, range(8)))):
            pd.testing.assert_frame_equal(table, fit(seed), check_exact=True)


@pytest.mark.parametrize("is_terminal", [True, False])
def test_progress_shows_only_on_a_terminal(is_terminal, monkeypatch):
    stream = type("Stream", (io.StringIO,), {"isatty": lambda _: is_terminal})()
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr("hlik.progress._DELAY", 0)
    fit = hlik.fit("y ~ 1", simulate("poisson", 1), family="poisson")
    fit.confint(method="profile"), fit.bootstrap(2)
    shown = [word in stream.getvalue() for word in ("Fitting", "Profiling", "Refitting")]
    assert shown == [is_terminal] * 3 and bool(stream.getvalue()) == is_terminal
