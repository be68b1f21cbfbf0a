"""Expected values: separate fits of each response."""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from marks import thorough
from simulated import simulate

import hlik
from hlik.linalg.plan import Plan


@thorough
@pytest.mark.parametrize(
    ("family", "equations", "options"),
    [
        ("poisson", "y ~ x + (1 | g)", {}),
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
    for column in ("estimate", "std_error"):
        np.testing.assert_allclose(table[column], expected[column], rtol=1e-4, atol=1e-5)
    np.testing.assert_allclose(
        table.groupby("fit")["loglik"].first(), [f.loglik() for f in separate], atol=1e-5
    )
    assert list(single.fitted()) == pytest.approx(list(separate[0].fitted()), rel=1e-5)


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
def test_executors_give_the_same_seeded_results():
    distributed = pytest.importorskip("distributed")

    @hlik.family(mu="log")
    def counts(y, mu):
        return y * jnp.log(mu) - mu

    fit = hlik.fit("y ~ x + gamma(1 | g)", simulate("poisson", 1), family=counts)
    mean = fit.fitted().to_numpy()

    def run(executor):
        return fit.refit_many(lambda rng: rng.poisson(mean), count=70, seed=3, executor=executor)

    here = run(None)
    assert here["converged"].all() and here["estimate"].nunique() > 200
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
