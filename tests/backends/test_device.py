"""Whole fits on JAX's devices.

Expected values: the NumPy backend. The tests of the criteria set both beside the dense reference.
"""

import os
import subprocess
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.special import gammaln
from marks import exhaustive, rare, thorough
from simulated import simulate

import hlik
from hlik.backends import choice, device, primitives
from hlik.backends.precision import _keeps_every_digit
from hlik.criteria.methods import METHODS
from hlik.derivatives.likelihood import HLikelihood
from hlik.errors import OutOfDeviceMemory
from hlik.solvers.information import measure

COUNTS = {"model": "y ~ x + (1 | g)", "family": "poisson"}
DOUBLE = {"model": "y ~ x + (1 | g); phi ~ x + (1 | g)", "family": "gaussian"}
first_order = partial(hlik.fit, method="HL(1,1)", reml=True)


def table(arguments, seed=1, groups=30, size=10):
    return simulate(arguments["family"], seed, groups, size, sd_phi=0.8)


@pytest.fixture
def devices(monkeypatch):
    """One for each search that has run on JAX."""
    made = []
    monkeypatch.setattr(choice, "Device", lambda n: made.append(device.Device(n)) or made[-1])
    return made


def assert_agree(there, here):
    for column in ("estimate", "std_error"):
        np.testing.assert_allclose(there[column], here[column], atol=1e-5)


def assert_fits_agree(**arguments):
    there, here = (first_order(**arguments, backend=each) for each in ("jax", "numpy"))
    assert "ran on 1 cpu device" in there.summary() and "ran on" not in here.summary()
    assert_agree(there.tidy(), here.tidy())
    assert_agree(there.ranef(), here.ranef())
    assert there.loglik() == pytest.approx(here.loglik(), abs=1e-5)


@thorough
@pytest.mark.parametrize(
    "options",
    [{"method": name} for name in METHODS]
    + [{"solver": "iwls"}, {"solver": "iwls", "method": "HL(1,2)"}]
    + [{"method": "auto", "reml": "auto"}],
    ids=str,
)
def test_every_method_and_solver(options):
    assert_fits_agree(**COUNTS, data=table(COUNTS), **options)


@thorough
def test_a_users_family_and_effect():
    @hlik.family(mu="log")
    def counts(y, mu):
        return y * jnp.log(mu) - mu - gammaln(y + 1)

    @hlik.effect(scale="log")
    def logistic(v, scale):
        return -v / scale - 2 * jnp.logaddexp(0, -v / scale) - jnp.log(scale)

    model = "y ~ x + logistic(1 | g)"
    assert_fits_agree(model=model, data=table(COUNTS), family=counts, effects=[logistic])


@thorough
def test_a_boundary():
    data = table(COUNTS).assign(y=np.tile([2, 3], 150))
    assert_fits_agree(**COUNTS, data=data)


@thorough
@pytest.mark.parametrize(
    "arguments", [pytest.param(COUNTS, id="one"), pytest.param(DOUBLE, id="two", marks=exhaustive)]
)
def test_other_data_of_the_same_shapes_compile_nothing(arguments, caplog):
    assert_fits_agree(**arguments, data=table(arguments))
    with jax.log_compiles():
        jax.jit(lambda x: x + 1)(1.0)
        assert "Compiling" in caplog.text
        caplog.clear()
        for seed in (2, 3, 4):
            assert_fits_agree(**arguments, data=table(arguments, seed))
    assert "Compiling" not in caplog.text


@thorough
@pytest.mark.parametrize(
    "arguments", [pytest.param(COUNTS, id="one"), pytest.param(DOUBLE, id="two", marks=exhaustive)]
)
def test_refits_are_one_batch_on_the_device(arguments, devices):
    there, here = (
        first_order(**arguments, data=table(arguments), backend=b) for b in ("jax", "numpy")
    )
    responses = here.simulate(6, seed=1)
    separate = [
        first_order(**arguments, data=table(arguments).assign(y=responses[k])) for k in responses
    ]
    assert_agree(there.refit_many(responses), pd.concat(each.tidy() for each in separate))
    assert_agree(there.bootstrap(9), here.bootstrap(9))
    _, first, second = devices  # the fit, and one search for each table
    assert second.traffic.launches.keys() <= first.traffic.launches.keys()
    assert "ran on 1 cpu device" in there.refit(responses.iloc[:, 0]).summary()


@thorough
def test_a_search_sends_rows_and_effects_once_and_fetches_them_at_its_end(devices, monkeypatch):
    large, send, fetch = [], device.Device.send, device.Device.fetch

    def noted(array, direction):
        large.extend([direction] * (array.size >= 400))
        return array

    monkeypatch.setattr(device.Device, "send", lambda d, array: send(d, noted(array, "sent")))
    monkeypatch.setattr(device.Device, "fetch", lambda d, value: noted(fetch(d, value), "fetched"))
    counts = []
    for start in (None, {"mu": {"x": -2.0}, "var(mu|g)": 4.0}):
        large.clear()
        first_order(**COUNTS, data=table(COUNTS, groups=400), backend="jax", start=start)
        counts.append(Counter(large))
    assert devices[1].traffic.waits > 1.2 * devices[0].traffic.waits
    assert counts[0] == counts[1] and counts[0]["fetched"] == 2  # the mode, and the point inside


def one_pass(arguments, copies=1):
    """The traffic of the score and the information at a mode, once the constants are there.

    Copies of the same groups take the same steps to their modes.
    """
    data = table(arguments, groups=400)
    data = pd.concat([data.assign(g=data["g"] + 400 * k) for k in range(copies)], ignore_index=True)
    model = hlik.build_model(**arguments, data=data)
    method = METHODS["HL(1,1)"](HLikelihood(model), True)
    x = method.at(method.h.coordinates.initial()[None]).x

    def search(place):
        own, there = device.active.get(), place(x)
        for _ in range(2):
            own.traffic = device.Traffic()
            at = method.at(there, slack=1e-6)
            if method.has_curvature:
                measure(method, at, None, exact=True)
        return own.traffic

    return choice.run_on("jax", method.h.n_rows, search)[0]


@thorough
@pytest.mark.parametrize("arguments", [COUNTS, rare(DOUBLE)], ids=["one", "two"])
def test_the_traffic_of_a_pass_does_not_grow_with_the_rows(arguments):
    """Twenty times the rows. Both models count as large, which costs one launch of its own."""
    small, large = (one_pass(arguments, copies) for copies in (6, 120))
    assert 0 < large.sent + large.fetched == small.sent + small.fetched < 1000
    assert large.launches.total() == small.launches.total() and large.waits == small.waits


@thorough
def test_nor_is_more_sent_where_the_rows_are_taken_in_parts(monkeypatch):
    whole = one_pass(COUNTS)
    monkeypatch.setattr(primitives, "_ROOM", 20_000)
    parts = one_pass(COUNTS)
    assert parts.launches.keys() != whole.launches.keys() and parts.sent < 2 * whole.sent < 1000


SEVERAL_DEVICES = """
import jax, hlik
from hlik.backends.device import Device

send, shares = Device.send, set()

def noted(device, array):
    value = send(device, array)
    shares.add((array.shape, *(part.data.shape for part in value.buffer.addressable_shards)))
    return value

Device.send = noted
for rows in {rows}:
    arguments = "y ~ B + (1 | patient)", hlik.dataset("epilepsy")[:rows]
    options = dict(family="poisson", method="HL(1,1)")
    here, there = (hlik.fit(*arguments, **options, backend=b) for b in ("numpy", "jax"))
    assert "2 cpu devices" in there.summary()
    assert (here.tidy().estimate - there.tidy().estimate).abs().max() < 1e-5
assert ((1, 236), (1, 118), (1, 118)) in shares and ((2, 236), (2, 118), (2, 118)) in shares
"""

# The second CPU device stands in for a GPU that is JAX's default.
LEFT_ALONE = """
import inspect, jax
from jax._src import compiler
from jax._src.interpreters import pxla

used, (cpu, gpu) = set(), jax.devices()
jax.config.update("jax_default_device", gpu)
compile, put = compiler.compile_or_get_cached, pxla.batched_device_put
of = lambda *a, **k: inspect.signature(compile).bind(*a, **k).arguments["executable_devices"]
compiler.compile_or_get_cached = lambda *a, **k: used.update(of(*a, **k)) or compile(*a, **k)
pxla.batched_device_put = lambda *a, **k: used.update(a[3]) or put(*a, **k)

import hlik
from simulated import simulate

model = hlik.build_model("y ~ x + ar1(g) + gamma(1 | c)", simulate("gamma", 1), family="gamma")
fit = hlik.fit(model, backend="numpy")
fit.summary(), fit.predict(), fit.resid(), fit.bootstrap(4)
hlik.fit("y ~ matern(w, nu=1.5)", simulate("gaussian", 1), backend="numpy").summary()
large = simulate("poisson", 1, 9000, 25)
hlik.fit("y ~ x + (1 | g)", large, family="poisson", method="HL(1,1)", backend="numpy")
assert used == {cpu}, used
hlik.fit("y ~ x", simulate("poisson", 1), family="poisson", backend="jax")
assert used == {cpu, gpu}, used
"""


def on_two_devices(script):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "HLIK_CACHE": "off"}
    folder = os.path.dirname(os.path.dirname(__file__))
    subprocess.run([sys.executable, "-c", script], env=environment, cwd=folder, check=True)


@thorough
def test_rows_are_sharded_over_two_devices():
    on_two_devices(SEVERAL_DEVICES.format(rows=[236, 235]))


@thorough
def test_numpy_leaves_the_default_device_alone():
    on_two_devices(LEFT_ALONE)


@pytest.fixture
def gpu(monkeypatch):
    """The choice sees a GPU, and the work still runs on the CPU."""
    monkeypatch.setattr(choice, "default_devices", lambda: [stand_in("gpu", "A100")])
    monkeypatch.setattr(choice, "GPU_FROM", 300)


def stand_in(platform, kind):
    return type("Device", (), {"platform": platform, "device_kind": kind})()


@pytest.mark.usefixtures("gpu")
def test_auto_takes_a_gpu_for_a_large_model_and_keeps_it_from_workers(devices):
    first_order(**COUNTS, data=table(COUNTS)[1:])
    assert not devices
    fit = first_order(**COUNTS, data=table(COUNTS))
    with ThreadPoolExecutor(1) as pool:
        assert fit.bootstrap(4, executor=pool)["converged"].all()
    assert len(devices) == 1


@pytest.mark.usefixtures("gpu")
def test_running_out_of_memory(monkeypatch):
    """Midway, XLA itself refuses an array of 8 petabytes."""
    data, executable, launches = table(COUNTS), device.executable, iter(range(10**9))
    expected = first_order(**COUNTS, data=data, backend="numpy").tidy()

    def too_large(*_):
        return jax.jit(lambda x: jnp.full(10**15, x))(1.0).block_until_ready()

    monkeypatch.setattr(
        device, "executable", lambda e: too_large if next(launches) % 99 == 98 else executable(e)
    )
    with pytest.raises(OutOfDeviceMemory, match=r"memory of 1 cpu device\. Use backend='numpy'"):
        first_order(**COUNTS, data=data, backend="jax")
    fit = first_order(**COUNTS, data=data)
    assert "ran out, so the search ran on NumPy" in fit.summary()
    pd.testing.assert_frame_equal(fit.tidy(), expected)


@pytest.mark.parametrize(
    ("platform", "kind"), [("METAL", "Metal"), ("tpu", "TPU v4"), ("new", "N1")]
)
@pytest.mark.parametrize("asked", ["auto", "jax"])
def test_a_device_without_float64_is_refused_by_name(platform, kind, asked, monkeypatch):
    monkeypatch.setattr(choice, "default_devices", lambda: [stand_in(platform, kind)])
    with pytest.raises(ValueError, match=f"needs float64.*{kind}.*JAX_PLATFORMS=cpu"):
        first_order("y ~ x", simulate("gaussian", 1), backend=asked)
    assert first_order("y ~ x", simulate("gaussian", 1), backend="numpy").converged


def test_the_probe_of_an_unknown_device_passes_on_a_cpu():
    assert _keeps_every_digit(jax.devices("cpu")[0])
