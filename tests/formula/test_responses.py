"""Several responses. Expected values: the multivariate normal, the dense reference, the truth."""

import pickle
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from dense import Dense, value_and_gradient
from marks import exhaustive, thorough
from scipy import special, stats
from simulated import event_times, simulate

import hlik
from hlik import Response

DATA = simulate("gaussian", 1).assign(n=simulate("poisson", 1)["y"])
DATA["z"] = DATA.groupby("g")["y"].transform("mean") + simulate("gaussian", 2, sd=0.5)["y"]


@pytest.mark.parametrize("term", ["(1 |p| g)", "shared(1 |p| g)"])
def test_two_normal_responses_with_gaps_and_their_own_tables(term):
    first = DATA.assign(y=DATA["y"].mask(DATA.index % 7 == 0))[DATA["g"] > 0]
    second = DATA[::-2].query("g < 11") if "shared" in term else DATA[::-2]
    model = {"a": Response("y ~ x + (1 |p| g)"), "b": Response(f"z ~ {term}", data=second)}
    fit, first = hlik.fit(model, first, reml=False), first.dropna()
    a, *rest = fit.varcorr()["estimate"]
    b, c = (
        (a * rest[0] ** 2, a * rest[0])
        if "shared" in term
        else (rest[0], rest[1] * (a * rest[0]) ** 0.5)
    )
    which, g = np.repeat([0, 1], [len(first), len(second)]), np.r_[first["g"], second["g"]]
    phi = np.exp([fit.coef("a.phi").item(), fit.coef("b.phi").item()])
    V = np.array([[a, c], [c, b]])[np.ix_(which, which)] * np.equal.outer(g, g) + np.diag(
        phi[which]
    )
    mean = np.r_[fit.predict(first, effects="zero"), fit.predict(second, "b.mu", effects="zero")]
    expected = stats.multivariate_normal.logpdf(np.r_[first["y"], second["z"]], mean, V)
    assert fit.loglik() == pytest.approx(expected) and fit.nobs == len(g)
    assert fit.fitted("b.mu").index.equals(second.index) and fit.fitted().isna().sum() == 10


def test_a_missing_value_drops_only_its_own_response():
    model = {"a": Response("y ~ x"), "b": Response("n ~ x", family="poisson")}
    fit = hlik.fit(model, DATA.assign(y=DATA["y"].mask(DATA.index < 9)))
    np.testing.assert_allclose(fit.coef("b.mu"), hlik.fit("n ~ x", DATA, family="poisson").coef())
    np.testing.assert_allclose(fit.coef("a.mu"), hlik.fit("y ~ x", DATA[9:]).coef())


@exhaustive
def test_mixed_families_with_a_loading_and_a_second_stage(float64):
    model = {
        "a": Response("y ~ x + (1 |p| g); phi ~ (1 | g)"),
        "b": Response("n ~ shared(1 |p| g)", family="poisson"),
    }
    data = DATA.assign(y=simulate("gaussian", 1, sd_phi=1.3)["y"]).query("g < 7")
    fit, dense = (
        hlik.fit(model, data, method="HL(1,1)", reml=False),
        Dense(hlik.build_model(model, data)),
    )
    values = {name: fit.coef(name).to_numpy() for name in dense.beta | dense.tau}
    value, gradient = value_and_gradient(dense.marginal, values)
    assert fit.loglik() == pytest.approx(float(value), abs=1e-6)
    np.testing.assert_allclose(np.concatenate(list(gradient.values())), 0, atol=1e-4)


@thorough
def test_a_bivariate_dhglm_gives_back_its_parameters(rng):
    g, x = np.repeat(np.arange(400), 8), rng.normal(size=3200)
    v = rng.multivariate_normal([0, 0], [[1, 0.3], [0.3, 0.25]], 400)[g]
    b = rng.multivariate_normal([0, 0], [[0.5, -0.2], [-0.2, 0.5]], 400)[g]
    phi = np.exp(b - [0, 2])
    data = {
        "y": rng.normal(1 + 0.5 * x + v[:, 0], phi[:, 0] ** 0.5),
        "z": rng.gamma(1 / phi[:, 1], np.exp(v[:, 1] - 0.3 * x) * phi[:, 1]),
    }
    right = "x + (1 |p| g); phi ~ (1 |q| g)"
    model = {"y": Response(f"y ~ {right}"), "z": Response(f"z ~ {right}", family="gamma")}
    fit = hlik.fit(model, data | {"x": x, "g": g}, method="HL(1,1)")
    truth = {"y.mu": [1, 0.5], "z.mu": [0, -0.3], "y.phi": 0, "z.phi": -2}
    truth |= {"var(y.mu|g)": 0, "var(z.mu|g)": np.log(0.25), "cor(p)": np.arctanh(0.6)}
    truth |= {f"var({e}.phi|g)": np.log(0.5) for e in "yz"} | {"cor(q)": np.arctanh(-0.4)}
    assert set(truth) == set(fit.tidy()["component"])
    for name, value in truth.items():
        assert (abs(fit.coef(name) - value) < 3 * fit.se(name)).all(), name


@thorough
def test_a_factor_on_binary_items_needs_quadrature(rng):
    """The likelihood is a sum over a fine grid."""
    loadings, w = np.array([1, 0.7, 1.3, 0.9]), rng.normal(0, 1.3, (300, 1))
    y = rng.binomial(1, special.expit(w * loadings + 0.3))
    data = pd.DataFrame(y, columns=list("abcd")).reset_index(names="id").melt("id", var_name="item")
    data = data.join(pd.get_dummies(data["item"], dtype=float))
    model = "value ~ 0 + item + (0 + a |p| id) + shared(0 + b + c + d |p| id)"
    fit = hlik.fit(model, data, family="bernoulli", method="quadrature", reml=False)
    grid, found = np.linspace(-9, 9, 601), np.r_[1, fit.coef("loading(p)")]
    eta = fit.coef().to_numpy() + np.outer(grid * fit.varcorr()["estimate"][0] ** 0.5, found)
    logs = y @ special.log_expit(eta).T + (1 - y) @ special.log_expit(-eta).T
    expected = np.log(np.exp(logs) @ stats.norm.pdf(grid) * 0.03).sum()
    assert fit.loglik() == pytest.approx(expected, abs=1e-3)
    assert (abs(found - loadings)[1:] < 3 * fit.se("loading(p)")).all()
    with pytest.warns(UserWarning, match="only 4 binary items.*quadrature"):
        hlik.fit(model, data, family="bernoulli", method="HL(1,1)", hold={"loading(p)": 1.0})


@thorough
@pytest.mark.parametrize("family", ["cox", "weibull"])
def test_everything_after_a_joint_fit(family, tmp_path):
    events = event_times(3, groups=12)
    lines = "Surv(time, status) ~ {} + shared(1 |p| g)"
    fit, smaller = (
        hlik.fit(
            {
                "y": Response("y ~ x + (1 |p| g)"),
                "t": Response(lines.format(right), family=family, data=events),
            },
            DATA,
        )
        for right in ("x + w", "w")
    )
    z = fit.wald_test("x", "t.hazard")["statistic"].item()
    assert hlik.compare(smaller, fit)["statistic"][1] == pytest.approx(z, rel=0.3)
    pd.testing.assert_frame_equal(fit.bootstrap(2), fit.refit_many(fit.simulate(2)))
    assert fit.bootstrap(2)["converged"].all()
    low, high = fit.confint("loading(p)", method="profile").iloc[0]
    assert [low, high] == pytest.approx(list(fit.confint("loading(p)").iloc[0]), abs=0.1)
    for name in fit._glms.names:
        assert fit.leverage(name).between(0, 1).all()
        assert np.isfinite(fit.resid(name, kind="studentized")).all()
    for effects in ("given", "zero", "averaged"):
        table = fit.predict(events[:5], "t.hazard", effects=effects, se=True)
        assert table.eval("conf_low < estimate < conf_high").all()
    fit.save(tmp_path / "fit")
    for back in (hlik.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        assert repr(back.summary()) == repr(fit.summary())
        pd.testing.assert_frame_equal(back.survival(events[:3]), fit.survival(events[:3]))


@pytest.mark.parametrize(
    ("second", "options", "message"),
    [
        ("z ~ shared(1 |q| g)", {}, "one term to reuse"),
        ("z ~ 1; phi ~ shared(1 |p| g)", {}, "both a mean and a dispersion"),
        ("z ~ (1 |p| label)", {}, "no level in common"),
        ("z ~ (1 |p| g)", {"family": "gamma"}, "to each hlik.Response"),
    ],
)
def test_refusals(second, options, message):
    model = {"a": Response("y ~ (1 |p| g)"), "b": Response(second)}
    with pytest.raises(ValueError, match=message):
        hlik.fit(model, DATA.assign(label="no. " + DATA["g"].astype(str)), **options)


@thorough
def test_the_selection_model_removes_the_bias_of_complete_rows():
    example = runpy.run_path(Path(__file__).parents[2] / "examples" / "missing_not_at_random.py")
    X, y = example["simulate"](np.random.default_rng(2), 6000)
    fit = hlik.fit(example["selection_model"](X, y), method="quadrature", reml=False)
    for name, value in example["TRUTH"].items():
        assert (abs(fit.coef(name) - value) < 3 * fit.se(name)).all(), name
    naive = hlik.fit("y ~ x", {"y": y, "x": X[:, 1]})
    assert naive.coef().iloc[0] - 1 > 8 * naive.se().iloc[0]
