import gc
import json
import os
import subprocess
import sys
from pathlib import Path

# The models here are small and the workers fill the cores, so threads and optimised compilation
# cost more than they save. Both must be set before NumPy and JAX load.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
if "XLA_FLAGS" not in os.environ:
    # XLA aborts on a flag that its version lacks, so another process tries them first.
    flags = ["--xla_backend_optimization_level=1", "--xla_cpu_use_fusion_emitters=false"]
    trial = [sys.executable, "-c", "import jax; jax.devices()"]
    for count in (2, 1, 0):
        os.environ["XLA_FLAGS"] = " ".join(flags[:count])
        if not count or not subprocess.run(trial, capture_output=True).returncode:
            break
gc.set_threshold(200_000, 20, 100)  # tracing makes millions of objects that stay alive

import jax
import numpy as np
import pandas as pd
import pytest
from each_backend import Run, runs

FOLDER = os.environ.get("HLIK_REFERENCE_DATA")


class Reference:
    """The published data sets and the figures that other programs give on them."""

    def table(self, name):
        return pd.read_csv(Path(FOLDER) / name)

    def cases(self, name):
        return json.loads((Path(FOLDER) / name).read_text()) if FOLDER else []


@pytest.fixture
def reference():
    if not FOLDER:
        pytest.skip("HLIK_REFERENCE_DATA is not set")
    return Reference()


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def rng():
    return np.random.default_rng(2006)


@pytest.fixture(params=["numpy", "jax"])
def backend(request):
    runs.append(Run(request.param, request.node.nodeid.replace(request.param, "")))
    yield request.param
    runs.pop()


def pytest_collection_modifyitems(items):
    """On JAX each case compiles for 10 s or more. CI runs a test's first, and "all" the rest."""
    met, level = set(), os.environ.get("HLIK_THOROUGH")
    for item in items:
        if "backend" in item.fixturenames and item.callspec.params["backend"] == "jax":
            is_rare = item.function in met or item.get_closest_marker("rare_on_jax")
            if not level or (is_rare and level != "all"):
                needed = "'all'" if is_rare else "set"
                item.add_marker(pytest.mark.skip(reason=f"HLIK_THOROUGH is not {needed}"))
            met.add(item.function)
