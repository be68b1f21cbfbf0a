"""Expected values: the NumPy backend, which the other tests check against the dense reference."""

import os
import re
import subprocess
import sys

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from marks import further
from simulated import simulate

import hlik
from hlik.backends.precision import _keeps_every_digit
from hlik.criteria.methods import METHODS
from hlik.derivatives.likelihood import HLikelihood
from hlik.pure import method as device
from hlik.structures import graphs

CONTEXT = {"W": [(k, k + 1) for k in range(11)]}


@pytest.mark.parametrize(
    ("family", "equations", "method"),
    [
        ("poisson", "y ~ x + (1 | g) + gamma(1 | c)", "HL(1,1)"),
        ("poisson", "y ~ x + rw(top)", "HL(0,1)"),
        further("gaussian", "y ~ x + (1 | g); phi ~ 1 + (1 | g)", "laplace"),
        further("gaussian", "y ~ x + (1 | g); phi ~ 1 + (1 | g)", "HL(1,1)"),
    ],
)
def test_backends_agree(family, equations, method):
    data = simulate(family, 3, size=10, sd=1.0, sd_phi=1.0, crossed=0.7)
    options = {"family": family, "method": method, "context": CONTEXT}
    host, there = (hlik.fit(equations, data, backend=b, **options) for b in ("numpy", "jax"))
    assert "device" in there.summary()
    for column in ("estimate", "std_error"):
        assert list(there.tidy()[column]) == pytest.approx(list(host.tidy()[column]), abs=1e-5)


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize(
    ("equations", "method"),
    [
        ("y ~ matern(w, nu=0.5)", "laplace"),
        further("y ~ car(g, graph=W); phi ~ garch(t)", "HL(1,1)"),
        further("y ~ (1 | c); phi ~ rw(top)", "HL(0,1)"),
    ],
)
def test_structures_lower_for_cuda_without_callbacks(equations, method, monkeypatch):
    monkeypatch.setattr(graphs, "_SPECTRUM_UP_TO", 3)
    data = simulate("gaussian", 1, size=3).assign(t=range(36))
    host = METHODS[method](HLikelihood(hlik.build_model(equations, data, context=CONTEXT)), True)
    pure, x = device.PureCriteria(host, host.profile, host.restricts), host.h.coordinates.initial()
    text = jax.export.export(jax.jit(pure.step), platforms=["cuda"])(pure.arrays, x).mlir_module()
    assert "stablehlo.while" in text and not re.search(r"@\w*callback", text)
    values = jax.jit(pure.criteria)(pure.arrays, x)[0]
    with np.errstate(all="ignore"):
        assert values[0] + values[2] == pytest.approx(host.at(x[None]).value[0], abs=1e-7)


SHARDED = """
import jax, hlik
from hlik.pure.likelihood import PureLikelihood
arguments = "y ~ B + (1 | patient)", hlik.dataset("epilepsy")
host, there = (hlik.fit(*arguments, family="poisson", backend=b) for b in ("numpy", "jax"))
assert "2 cpu device" in there.summary()
assert (host.tidy().estimate - there.tidy().estimate).abs().max() < 1e-5
h = PureLikelihood(host._fitted.h.centred)
y = h.placed(h.arrays)[0]["data"][0]
assert [part.data.shape for part in y.addressable_shards] == [(118,)] * 2
"""


def test_rows_are_sharded_over_two_devices():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    subprocess.run([sys.executable, "-c", SHARDED], env=environment, check=True, timeout=300)


def test_auto_wants_a_gpu_and_a_large_model(monkeypatch):
    model = hlik.build_model("y ~ x + (1 | g)", simulate("poisson", 1), family="poisson")
    first, second = (METHODS[name](HLikelihood(model), True) for name in ("HL(1,1)", "HL(2,2)"))
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert not device.prefers_device(first)
    monkeypatch.setattr(device, "_GPU_FROM", 10)
    assert device.prefers_device(first) and not device.prefers_device(second)
    with pytest.raises(ValueError, match="backend='jax' covers"):
        hlik.fit(model, method="HL(2,2)", backend="jax")


def test_a_criterion_is_a_pure_function():
    model = hlik.build_model("y ~ x + (1 | g)", simulate("poisson", 1), family="poisson")
    fit, loglik = hlik.fit(model, reml=False), hlik.criterion(model)
    with pytest.raises(TypeError, match="enable_x64"):
        loglik(loglik.start)
    with jax.enable_x64(True):
        flat, unravel = ravel_pytree({name: fit.coef(name).to_numpy() for name in loglik.start})
        values, slopes = jax.jit(jax.vmap(jax.value_and_grad(lambda f: loglik(unravel(f)))))(
            np.stack([flat, flat + 0.1])
        )
        hessian = np.asarray(jax.jit(jax.hessian(lambda f: loglik(unravel(f))))(flat))
        assert values[1] < values[0] == pytest.approx(fit.loglik(), abs=1e-8)
        assert abs(slopes[0]).max() < 1e-6
    np.testing.assert_allclose(np.linalg.inv(-hessian), fit.cov_params(), rtol=1e-4, atol=1e-8)


@pytest.mark.parametrize(
    ("platform", "kind"), [("METAL", "Metal"), ("tpu", "TPU v4"), ("new", "N1")]
)
@pytest.mark.parametrize("backend", ["auto", "jax"])
def test_a_device_without_float64_is_refused_by_name(platform, kind, backend, monkeypatch):
    """No such device is at hand, so an object stands in for it."""
    device = type("Device", (), {"platform": platform, "device_kind": kind})()
    monkeypatch.setattr(jax, "devices", lambda *_: [device])
    with pytest.raises(ValueError, match=f"needs float64.*{kind}.*JAX_PLATFORMS=cpu"):
        hlik.fit("y ~ x", simulate("gaussian", 1), backend=backend)


def test_the_probe_of_an_unknown_device_passes_on_a_cpu():
    assert _keeps_every_digit(jax.devices("cpu")[0])
