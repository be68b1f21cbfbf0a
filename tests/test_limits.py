"""Memory, interruption, threads and progress."""

import gc
import io
import signal
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from simulated import simulate

import hlik
from hlik.derivatives.likelihood import HLikelihood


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
