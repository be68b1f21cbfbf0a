"""Kernels on disk. Each fit runs in a new process. Expected values: closed forms."""

import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from marks import thorough
from random_models import random_model

import hlik
from hlik.backends import cache
from hlik.derivatives.tracing import traced

SCRIPT = """
import json, sys
import jax, numpy as np
import hlik

events, (shift, slope) = [], map(float, sys.argv[1:])
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
weights = np.array([shift, 0.0])
offset = jax.jit(lambda m: m + weights.sum() * jax.numpy.ones(()))
tilt = jax.custom_jvp(lambda m: 0 * m)
tilt.defjvp(lambda m, dm: (tilt(*m), slope * dm[0]))


def density(y, m):
    return -((y - offset(m)) ** 2) / 2 + (tilt(m) if slope else 0)


m = hlik.fixed("m", start=2 - shift + slope)
fit = hlik.fit(hlik.Model(hlik.Term(density, y=np.arange(5.0), m=m)))
print(json.dumps([fit.coef().item(), sum("backend_compile" in name for name in events)]))
"""


def fit(folder, shift=0.0, slope=0.0):
    """The estimate, which is 2 - shift + slope, and the number of compilations."""
    command = [sys.executable, "-c", SCRIPT, str(shift), str(slope)]
    done = subprocess.run(
        command, capture_output=True, env=os.environ | {"HLIK_CACHE": str(folder)}
    )
    assert done.returncode == 0 and not done.stderr, done.stderr.decode()
    estimate, count = json.loads(done.stdout)
    assert estimate == pytest.approx(2 - shift + slope, abs=1e-12)
    return count


@thorough
def test_a_second_process_compiles_nothing_unless_an_entry_is_damaged_or_stale(tmp_path):
    with ThreadPoolExecutor(2) as pool:
        assert max(pool.map(fit, [tmp_path] * 2)) > 0
    assert fit(tmp_path) == 0
    assert fit(tmp_path, shift=1e-9) > 0
    for path in (tmp_path / "kernels").iterdir():
        path.write_bytes(path.read_bytes()[:-1] + b"?")
    assert fit(tmp_path) > 0


@thorough
def test_a_changed_derivative_rule_meets_no_old_kernel(tmp_path):
    assert fit(tmp_path, slope=0.5) > 0 and fit(tmp_path, slope=0.25) > 0


def test_nor_does_a_rule_that_jax_wraps():
    def estimate(slope):
        tilt = jax.custom_jvp(lambda m: 0 * m)
        tilt.defjvps(lambda dm, *_: slope * dm)
        m = hlik.fixed("m", start=2 + slope)
        term = hlik.Term(lambda y, m: tilt(m) - (y - m) ** 2 / 2, y=np.arange(5.0), m=m)
        return hlik.fit(hlik.Model(term)).coef().item()

    assert [estimate(0.5), estimate(0.25)] == pytest.approx([2.5, 2.25], abs=1e-12)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HLIK_CACHE", str(tmp_path))
    return tmp_path / "kernels"


def test_it_is_private_and_ignored_if_others_can_write_to_it(folder):
    cache.write("key", lambda: 1)
    [entry] = folder.iterdir()
    assert cache.read("key") == 1 and cache.read("other") is None
    assert (folder.stat().st_mode & 0o077, entry.stat().st_mode & 0o077) == (0, 0)
    for path, mode in [(entry, 0o666), (folder, 0o777)]:
        path.chmod(mode)
        assert cache.read("key") is None
        entry.chmod(0o600)


def test_the_least_recently_used_entries_make_room(folder, monkeypatch):
    monkeypatch.setattr(cache, "MAX_BYTES", 16 * 3500)
    a, b, c, d = [key for key in range(500) if cache._name(key).startswith("0")][:4]
    for key in (a, b, c):
        cache.write(key, lambda: bytes(1000))
    for path in folder.iterdir():
        os.utime(path, (0, 0))
    assert cache.read(a) and cache.read(c)
    cache.write(d, lambda: bytes(1000))
    assert [cache.read(key) is not None for key in (a, b, c, d)] == [True, False, True, True]
    for key in range(500):
        cache.write(key, lambda: bytes(1000))
    assert sum(path.stat().st_size for path in folder.iterdir()) <= cache.MAX_BYTES


def test_every_built_in_density_is_found_on_disk_without_differentiating_it():
    for seed in range(60):
        a = random_model(seed)
        model = hlik.build_model(a["model"], a["data"], family=a["family"], context=a["context"])
        names = [e.name for e in model.terms if traced(e, model.hold).digest is None]
        assert not names


@pytest.mark.parametrize("setting", ["off", "file/below"])
def test_it_can_be_off_or_unusable(setting, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "file").touch()
    monkeypatch.setenv("HLIK_CACHE", setting)
    cache.write("key", lambda: 1)
    assert cache.read("key") is None and os.listdir() == ["file"]
