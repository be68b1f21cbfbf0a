"""Expected values: separate fits of each response."""

import multiprocessing
import os
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from marks import thorough
from scipy import stats
from simulated import simulate

import hlik
from hlik.backends import placement
from hlik.linalg.plan import Plan
from hlik.results import refits


@thorough
@pytest.mark.parametrize(
    ("family", "equations", "options"),
    [
        ("poisson", "y ~ x + (1 | g)", {"method": "HL(1,1)"}),
        ("poisson", "y ~ x + (1 | g)", {"method": "HL(0,1)"}),
        ("poisson", "y ~ x + (1 | g)", {"method": "HL(2,2)", "reml": False}),
        ("poisson", "y ~ x + gamma(1 | g)", {"method": "EQL"}),
        ("gaussian", "y ~ x + (1 | g); phi ~ x", {"reml": False}),
    ],
)
def test_refits_equal_separate_fits(family, equations, options, monkeypatch, caplog, rng):
    data = simulate(family, 1)
    responses = [data["y"] + rng.integers(0, 3, 72) for _ in range(5)]
    responses.append(np.tile([1, 2, 3, 1, 2, 3], 12))  # a variance of 0
    fit = hlik.fit(equations, data, family=family, **options)
    separate = [hlik.fit(equations, data.assign(y=y), family=family, **options) for y in responses]
    analysed = []
    monkeypatch.setattr(Plan, "_add_round", lambda *_: analysed.append(1))
    with jax.log_compiles():
        table, single = fit.refit_many(responses), fit.refit(responses[0])
    assert not analysed and not [each for each in caplog.records if "ompil" in each.getMessage()]
    expected = pd.concat(each.tidy() for each in separate)
    for column in ("estimate", "std_error", "p_value"):
        np.testing.assert_allclose(table[column], expected[column], rtol=1e-4, atol=1e-5)
    np.testing.assert_allclose(1 / table["df"], 1 / expected["df"], rtol=1e-3, atol=1e-6)
    np.testing.assert_allclose(
        table.groupby("fit")["loglik"].first(), [f.loglik() for f in separate], atol=1e-5
    )
    assert list(single.fitted()) == pytest.approx(list(separate[0].fitted()), rel=1e-5)


@thorough
def test_each_response_gets_the_method_and_the_likelihood_that_it_would_alone():
    rng, g = np.random.default_rng(0), np.arange(72) // 6
    data = pd.DataFrame({"g": g, "x": g % 2 - 0.5})
    sds = {"a": 0.0, "b": 1.0, "c": 1.0, "d": 3.0, "e": 8.0}
    responses = {k: 1 * (rng.logistic(sd * rng.normal(size=12)[g]) > 0) for k, sd in sds.items()}
    alone = [
        hlik.fit("y ~ x + (1 | g)", data.assign(y=y), family="bernoulli")
        for y in responses.values()
    ]
    choices = [(each.method, each.reml) for each in alone]
    assert all(len(set(each)) == 2 for each in zip(*choices, strict=True))
    expected = pd.concat(each.tidy() for each in alone)
    table = alone[2].refit_many(responses)
    assert list(table[["method", "reml"]].itertuples(index=False, name=None))[::3] == choices
    for column in ("estimate", "std_error"):
        np.testing.assert_allclose(table[column], expected[column], rtol=2e-3, atol=1e-4)
    there = alone[0].refit(responses["e"])
    back = there.refit(responses["a"])
    assert [(each.method, each.reml) for each in (back, there)] == [choices[0], choices[-1]]


def test_a_failed_fit_is_recorded_and_the_rest_go_on(capsys):
    data = simulate("poisson", 1)
    fit, y = hlik.fit("y ~ x + (1 | g)", data, family="poisson"), data["y"].to_numpy()
    table = fit.refit_many([y, -y, y[1:], 0 * y, y + 1, y + 2]).groupby("fit").first()
    assert list(table["converged"]) == [True, False, False, False, True, True]
    assert "support" in table["failure"][1] and "72 rows" in table["failure"][2]
    assert not capsys.readouterr().err
    fit.refit_many([y], progress=True)
    assert "Refitting" in capsys.readouterr().err


@thorough
def test_executors_give_the_same_seeded_results(monkeypatch):
    monkeypatch.setattr(refits, "_CHUNK", 6)
    distributed = pytest.importorskip("distributed")

    @hlik.family(mu="log")
    def counts(y, mu):
        return y * jnp.log(mu) - mu

    fit = hlik.fit("y ~ x + gamma(1 | g)", simulate("poisson", 1), family=counts, method="HL(1,1)")
    mean = fit.fitted("mu").to_numpy()

    def run(executor):
        return fit.refit_many(lambda rng: rng.poisson(mean), count=10, seed=3, executor=executor)

    here = run(None)
    assert here["converged"].all() and here["estimate"].nunique() == 30
    with ThreadPoolExecutor(2) as threads:
        pd.testing.assert_frame_equal(run(threads), here)
    options = {
        "host": "127.0.0.1",
        "n_workers": 1,
        "threads_per_worker": 2,
        "dashboard_address": None,
    }
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        pd.testing.assert_frame_equal(run(client.get_executor()), here)


GROUPS = np.arange(72) // 6
ARMS = pd.DataFrame({"g": GROUPS, "x": GROUPS % 2})
GENES = pd.DataFrame(
    np.random.default_rng(1).normal(size=(72, 5))
    + 2 * np.random.default_rng(2).normal(size=(12, 5))[GROUPS],
    columns=["TP53", "ACTB", "y", "MYC", "EGFR"],
)


@pytest.fixture(scope="module")
def normal():
    return hlik.fit("y ~ x + (1 | g)", ARMS.assign(y=GENES.sum(axis=1)))


@pytest.mark.parametrize(
    "form",
    [
        lambda table: table,
        lambda table: table.to_dict("series"),
        lambda table: table.to_dict("list"),
        lambda table: {"y": table},
        lambda table: pl.DataFrame(table.to_dict("list")),
    ],
)
def test_each_fit_has_its_name_and_its_t_test(form, normal):
    """Expected: in a balanced design, SciPy's t test on the means of the groups."""
    slopes = normal.refit_many(form(GENES)).query("term == 'x'")
    means = GENES.groupby(GROUPS).mean()
    assert list(slopes["fit"]) == list(GENES)
    np.testing.assert_allclose(slopes["df"], 10, rtol=1e-3)
    expected = stats.ttest_ind(means[1::2], means[::2]).pvalue
    np.testing.assert_allclose(slopes["p_value"], expected, rtol=1e-3)


def test_fits_without_names_of_their_own_are_numbered(normal):
    assert list(normal.refit_many(GENES.to_numpy().T)["fit"].unique()) == [0, 1, 2, 3, 4]
    assert list(normal.refit_many({"y": GENES["y"]})["fit"].unique()) == ["y"]
    with pytest.warns(UserWarning, match="Several columns are named 'MYC'"):
        assert list(normal.refit_many(GENES[["MYC", "MYC"]])["fit"].unique()) == [0, 1]
    assert normal.refit_many([]).empty


def test_the_tables_of_several_responses_are_paired_by_name():
    data = ARMS.assign(a=GENES["MYC"], b=GENES["EGFR"])
    fit = hlik.fit({name: hlik.Response(f"{name} ~ x") for name in "ab"}, data)
    tables = {"a": GENES, "b": 2 * GENES.iloc[:, ::-1]}
    by_fit = {name: {"a": GENES[name], "b": 2 * GENES[name]} for name in GENES}
    table = fit.refit_many(tables)
    pd.testing.assert_frame_equal(table, fit.refit_many(by_fit))
    slopes = table.query("term == 'x'")["estimate"].to_numpy().reshape(5, 2)
    differences = GENES.groupby(ARMS["x"]).mean().diff().iloc[1]
    np.testing.assert_allclose(slopes, np.outer(differences, [1, 2]), rtol=1e-6)


class Failing(Executor):
    """It loses its second task and refuses its fourth."""

    count = 0

    def submit(self, function, *arguments):
        self.count, future = self.count + 1, Future()
        if self.count > 3:
            raise OSError("the scheduler is gone")
        if self.count == 2:
            future.set_exception(Exception("killed"))
        else:
            future.set_result(function(*arguments))
        return future


def test_the_refits_that_an_executor_did_are_kept(normal, monkeypatch):
    monkeypatch.setattr(refits, "_CHUNK", 1)
    with pytest.warns(UserWarning, match="3 of the refits.*killed"):
        table = normal.refit_many(GENES, executor=Failing())
    assert list(table["fit"].unique()) == list(GENES)
    assert "lost its worker" in table["failure"].iloc[-1]
    expected = normal.refit_many(GENES[["TP53", "y"]])
    pd.testing.assert_frame_equal(table.query("converged").reset_index(drop=True), expected)
    with pytest.raises(KeyError, match="a slip"):  # as without an executor
        normal.refit_many(lambda _: {}["a slip"], count=2, executor=Failing())


class Fatal:
    def __reduce__(self):
        return os._exit, (1,)


@thorough
def test_a_worker_that_dies_loses_only_what_was_left(normal, monkeypatch):
    monkeypatch.setattr(refits, "_CHUNK", 1)
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
        pytest.warns(UserWarning, match="BrokenProcessPool"),
    ):
        table = normal.refit_many([GENES["y"], Fatal(), GENES["y"]], executor=pool)
    assert list(table.groupby("fit")["converged"].all()) == [True, False, False]


@pytest.mark.skipif(os.name == "nt", reason="Windows cannot fork")
def test_a_fork_is_refused_before_it_hangs(normal, monkeypatch):
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        with pytest.raises(ValueError, match="spawn"):
            normal.refit_many(GENES, executor=pool)
        with pytest.raises(ValueError, match="spawn"):
            normal.bootstrap(2, executor=pool)
    monkeypatch.setattr(placement, "_first_process", os.getppid)  # as in the user's own fork
    with pytest.raises(RuntimeError, match="spawn"):
        hlik.fit("y ~ 1", GENES)
