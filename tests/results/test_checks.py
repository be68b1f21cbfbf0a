"""Sandwich errors and the check of the approximation."""

import numpy as np
import pandas as pd
import pytest
from marks import rare, thorough
from simulated import binary_pairs, simulate

import hlik

FIRST = {"method": "HL(1,1)"}


def test_sandwich_of_a_glm_is_the_closed_form():
    data = simulate("poisson", 1)
    counts = np.arange(72) % 3 + 1
    fit = hlik.fit("y ~ x", data, family="poisson", frequency_weights=counts)
    X, mu = np.column_stack([np.ones(72), data["x"]]), fit.fitted().to_numpy()
    bread = np.linalg.inv(X.T * counts * mu @ X)
    squares = (data["y"].to_numpy() - mu) ** 2 / (1 - mu * (X @ bread * X).sum(axis=1))  # HC2
    expected = bread @ (X.T * counts * squares @ X) @ bread
    np.testing.assert_allclose(fit.cov_params(errors="sandwich"), expected, rtol=1e-5)


@thorough
@pytest.mark.filterwarnings("ignore:The saddle-point")
@pytest.mark.parametrize(
    ("family", "phi", "options"),
    [
        ("gamma", "x", {"reml": False}),
        ("gamma", "x", {"method": "HL(0,1)"}),
        rare("gamma", "x", {"method": "HL(2,2)"}),
        rare("gaussian", "0 + (1 | g)", {"reml": False}),
        ("quasipoisson", "1", {"method": "EQL", "known_phi": lambda mu, u: 1 + u}),
    ],
)
def test_sandwich_is_the_infinitesimal_jackknife(family, phi, options):
    """With every cluster copied many times, one more copy moves the fit by that cluster's pull."""
    data, copies = simulate(family, 2, groups=8, size=5, sd=1.2, sd_phi=1.0), 20
    many = pd.concat([data.assign(g=data["g"] + 8 * k) for k in range(copies)])

    def fit(rows):
        return hlik.fit(
            f"y ~ x + gamma(1 | g); phi ~ {phi}", rows, family=family, **FIRST | options
        )

    pulls = [
        fit(pd.concat([many, data[data["g"] == g].assign(g=-1)])).tidy()["estimate"] / 2
        - fit(many[many["g"] != g]).tidy()["estimate"] / 2
        for g in range(8)
    ]
    expected = np.sqrt(copies * np.square(pulls).sum(axis=0))
    assert list(fit(many).tidy(errors="sandwich")["std_error"]) == pytest.approx(expected, rel=0.03)


def test_a_failed_fit_has_no_sandwich_errors():
    """The model fits these rows exactly, so phi has no estimate."""
    data = simulate("gaussian", 1).assign(
        y=lambda d: 2 * d["x"] + d.groupby("g")["y"].transform("mean")
    )
    with pytest.warns(hlik.ConvergenceWarning):
        fit = hlik.fit("y ~ x + (1 | g)", data)
    assert fit.se(errors="sandwich").isna().all() and "did not converge" in fit.summary()


def test_sandwich_needs_clusters():
    fit = hlik.fit("y ~ x + (1 | g) + (1 | c)", simulate("gaussian", 1, crossed=1))
    with pytest.raises(ValueError, match="tie the rows into 1"):
        fit.se(errors="sandwich")


def test_binary_pairs_are_flagged():
    data = binary_pairs(1, 200, variance=2.0)
    fit = hlik.fit("y ~ x + (1 | g)", data, family="bernoulli", **FIRST)
    check = fit.check_approximation()
    assert check.adequate is False and "var(mu|g)" in check.recommendation
    exact = hlik.fit("y ~ x + (1 | g)", data, family="bernoulli", method="quadrature").tidy()
    moves = (exact["estimate"] - fit.tidy()["estimate"]) / fit.tidy()["std_error"]
    assert list(check.table["quadrature"]) == pytest.approx(list(moves), abs=1e-3)


def test_effects_in_the_variance_of_small_clusters_are_flagged(rng):
    g = np.arange(1200) // 4
    v = rng.normal(size=300) * np.exp(rng.normal(0, 1.1, 300) / 2)
    data = {"y": v[g] + rng.normal(size=1200), "g": g}
    check = hlik.fit(
        "y ~ 1 + (1 | g); var(mu|g) ~ 1 + (1 | g)", data, **FIRST
    ).check_approximation()
    assert check.adequate is False and "Use method='quadrature'" in check.recommendation


@pytest.mark.parametrize("method", ["HL(1,1)", "HL(0,1)", "laplace", "EQL", "quadrature"])
def test_large_counts_are_not_flagged(method):
    data = simulate("poisson", 3, size=30, sd=0.4)
    check = hlik.fit("y ~ x + (1 | g)", data, family="poisson", method=method).check_approximation()
    assert check.adequate and method in repr(check)


@thorough
def test_importance_sampling_agrees_with_quadrature(monkeypatch):
    data = simulate("gamma", 4, groups=30, size=4, sd_phi=1.0)
    fit = hlik.fit("y ~ x + (1 | g); phi ~ 1 + (1 | g)", data, family="gamma", **FIRST)
    exact = fit.check_approximation().table["quadrature"]
    monkeypatch.setattr("hlik.results.diagnostics.approximation.Nesting.fits", lambda *_: False)
    monkeypatch.setattr("hlik.results.diagnostics.approximation._ROW_DRAWS", 300_000)
    sampled = fit.check_approximation().table
    assert sampled["sampling_error"].max() < 0.1
    assert ((sampled["importance sampling"] - exact).abs() < 5 * sampled["sampling_error"]).all()


@thorough
def test_salamanders(reference):
    """criteria.json holds the exact maximum likelihood fit."""
    [exact] = [c for c in reference.cases("criteria.json") if c["method"] == "importance sampling"]
    arguments = (exact["model"], reference.table(exact["data"]))
    second = hlik.fit(*arguments, family="bernoulli", method="HL(2,2)", reml=False)
    logs = [exact["coef"][f"var(mu|{sex})"]["Intercept"] for sex in ("Female", "Male")]
    assert list(second.varcorr()["estimate"]) == pytest.approx(np.exp(logs), rel=0.02)
    check = hlik.fit(*arguments, family="bernoulli", reml=False, **FIRST).check_approximation()
    sampled = check.table.eval("estimate + std_error * `importance sampling`")
    assert list(sampled[-2:]) == pytest.approx(logs, abs=0.02)
    assert "Use method='HL(2,2)'" in check.recommendation
