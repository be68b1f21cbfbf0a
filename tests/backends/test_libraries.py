"""What hlik assumes of JAX and of the system. Expected values: NumPy, or a closed form."""

import os
import pickle
import tomllib
from pathlib import Path

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
import pytest
from jax.scipy.stats import norm
from jax.sharding import make_single_device_sharding
from marks import thorough
from packaging.requirements import Requirement

import hlik
from hlik import limits
from hlik.backends import cache, compiling
from hlik.backends.placement import host_device

PROJECT = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
ON_HOST = make_single_device_sharding(host_device())
ROWS, GROUPS = 18_000, 30  # past the 16,384 rows from which jaxlib 0.10.2 goes wrong
X, W = (np.random.default_rng(k).normal(size=(n, 3)) for k, n in enumerate([ROWS, 3]))
MEANS = np.tanh(X @ W.T).sum(axis=1)


def network(x):
    return jnp.tanh(W @ x).sum()


def one_way():
    """The model, and its likelihood where both variances are 1."""
    rng, g, v = np.random.default_rng(2), np.arange(ROWS) % GROUPS, hlik.random("v", GROUPS)
    r, size = rng.normal(rng.normal(size=GROUPS)[g]), ROWS / GROUPS
    model = hlik.Model(
        hlik.Term(lambda y, x, v: norm.logpdf(y, v + network(x)), y=MEANS + r, x=X, v=v[g]),
        hlik.EffectTerm(
            lambda v, t: norm.logpdf(v, 0, jnp.exp(t / 2)), v=v, t=hlik.dispersion("lam")
        ),
    )
    squares = r @ r - (np.bincount(g, r) ** 2).sum() / (1 + size)
    return model, -(ROWS * np.log(2 * np.pi) + GROUPS * np.log(1 + size) + squares) / 2


@pytest.mark.parametrize("release", ["0.8.1", "0.10.0", "0.10.2"])
def test_releases_that_compute_wrongly_are_excluded(release):
    named = map(Requirement, [*PROJECT["dependencies"], *PROJECT["optional-dependencies"]["cuda"]])
    allowed = [release in each.specifier for each in named if each.name in ("jax", "jaxlib")]
    assert allowed == [False] * 3


@pytest.mark.parametrize("shardings", [None, (ON_HOST,) * 2], ids=["host", "jax"])
def test_a_program_multiplies_many_small_matrices_rightly(shardings, float64):
    program = compiling.compiled(jax.vmap(network), (X,), None, True, shardings).result()
    np.testing.assert_allclose(program(X), MEANS, atol=1e-13)


@thorough
@pytest.mark.skipif(jaxlib.__version__ == "0.10.2", reason="pyproject.toml excludes this release")
def test_so_does_a_criterion_with_and_without_jit(float64):
    model, expected = one_way()
    loglik, at = hlik.criterion(model, method="laplace"), {"lam": np.zeros(1)}
    assert [loglik(at), jax.jit(loglik)(at)] == pytest.approx([expected] * 2, abs=1e-6)


def test_a_criterion_refuses_the_excluded_release_if_it_was_installed_anyway(monkeypatch):
    monkeypatch.setattr(jaxlib, "__version__", "0.10.2")
    with pytest.raises(ValueError, match=r"18,000.*jax!=0\.10\.2"):
        hlik.criterion(one_way()[0])


def test_an_option_that_xla_lacks_takes_no_other_with_it():
    lowered, tried = jax.jit(lambda x: 2 * x).lower(1.0), []

    class Watched:
        def compile(self, options):
            tried.append(options)
            return lowered.compile(options)

    options = {"xla_of_the_past": False, **compiling._ONE_THREAD, "xla_of_the_future": 1}
    assert compiling._compile(Watched(), options)(2.0) == 4
    assert tried[-1] == compiling._ONE_THREAD


def test_a_kernel_loads_silently_under_any_default_backend(tmp_path, monkeypatch, capfd, float64):
    """With a GPU, `jax.devices()` gives devices of another client than the CPU's."""
    monkeypatch.setenv("HLIK_CACHE", str(tmp_path))
    program = jax.jit(lambda x: x + 1, in_shardings=ON_HOST).lower(W).compile()
    cache.write("kernel", lambda: compiling.serialize(program))
    gpu = type("Device", (), {"client": object(), "platform": "gpu"})
    monkeypatch.setattr(jax, "devices", lambda backend=None: [gpu])
    np.testing.assert_array_equal(compiling._stored("kernel").result()(W), W + 1)
    assert not capfd.readouterr().err


def test_nothing_is_unpickled_where_files_have_no_owner_to_check(tmp_path, monkeypatch):
    monkeypatch.setenv("HLIK_CACHE", str(tmp_path))
    cache.write("key", lambda: 1)
    loaded = []
    monkeypatch.setattr(pickle, "loads", loaded.append)
    cache.read("key")
    monkeypatch.delattr(os, "getuid")  # as on Windows
    assert cache.read("key") is None and len(loaded) == 1
    cache.write("other", lambda: 2)
    assert len(list((tmp_path / "kernels").iterdir())) == 1


@pytest.mark.skipif(os.name == "nt", reason="Windows has no cgroups")
@pytest.mark.parametrize(
    ("groups", "files"),
    [
        ("0::/", {"memory.max": 5000}),
        ("0::/job/step", {"job/memory.max": 5000, "job/step/memory.max": "max"}),
        ("5:cpu:/\n4:memory:/docker/a1", {"memory/memory.limit_in_bytes": 5000}),
        (
            "4:hugetlb,memory:/slurm/job\n0::/",
            {
                "memory/memory.limit_in_bytes": 2**63 - 4096,
                "memory/slurm/job/memory.limit_in_bytes": 5000,
                "memory/slurm/other/memory.limit_in_bytes": 10,
            },
        ),
    ],
)
def test_the_memory_is_that_of_the_cgroup(groups, files, tmp_path, monkeypatch):
    files = {f"sys/fs/cgroup/{name}": limit for name, limit in files.items()}
    for name, text in (files | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(limits, "_ROOT", tmp_path)
    assert limits.memory() == 5000


@pytest.mark.parametrize("wrapped", [lambda f: f, jax.jit], ids=["plain", "under jit"])
def test_an_array_that_a_density_holds_is_part_of_its_kernels_name(wrapped):
    def estimate(weights):
        density = wrapped(lambda y, m: -(jnp.asarray(weights) * (y - m) ** 2 - m).sum())
        return hlik.fit(hlik.Model(hlik.Term(density, y=np.arange(5.0), m=hlik.fixed("m"))))

    for weights in (np.array([1.0, 1.0]), np.array([1.0, 3.0])):
        assert estimate(weights).coef().item() == pytest.approx(2 + 1 / weights.sum())
