"""Errors and intervals of effects and predictions."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from marks import further, thorough
from scipy import integrate, stats
from simulated import simulate

import hlik

DOUBLE = "y ~ x + (1 | g); phi ~ x + (1 | g)"


@pytest.mark.parametrize(
    ("family", "model", "method"),
    [
        ("gaussian", "y ~ x + (x | g)", "HL(1,1)"),
        ("poisson", "y ~ x + (1 | g)", "HL(1,1)"),
        ("poisson", "y ~ x + (1 | g)", "HL(0,1)"),
        ("gaussian", "y ~ x + (1 | g)", "EQL"),
        further("gaussian", DOUBLE, "HL(1,1)"),
    ],
)
def test_errors_carry_tau(family, model, method):
    """Expected: the errors with tau held, plus T cov(tau) T' with T from refits at other tau."""
    data = simulate(family, 3, groups=8, size=10, sd_phi=1.0)[4:]
    data = data.assign(y=data["y"] + (data["x"] * data["w"] if "(x | g)" in model else 0))
    options = {"family": family, "method": method, "reml": True}
    fit = hlik.fit(model, data, **options)
    tau = fit.tidy().set_index(["component", "term"])["estimate"].drop("mu", level=0)
    root = np.linalg.cholesky(fit.cov_params().loc[tau.index, tau.index])
    names = ["mu|g", *["phi|g"] * (model == DOUBLE)]

    def held(values):
        hold = {name: values[name].to_dict() for name in values.index.unique("component")}
        return hlik.fit(model, data, hold=hold, **options)

    def table(each, errors="conditional"):
        rows = each.predict(data[:5], "mu", scale="link", se=True, errors=errors)
        return pd.concat([rows, *(each.ranef(name, errors=errors) for name in names)])

    slopes = [
        (table(held(tau + 0.01 * e)) - table(held(tau - 0.01 * e)))["estimate"] / 0.02
        for e in root.T
    ]
    known = table(held(tau), "model")["std_error"].to_numpy()
    found = table(fit, "model")["std_error"].to_numpy()
    assert found**2 == pytest.approx(known**2 + np.square(slopes).sum(axis=0), rel=2e-3)
    assert found.mean() > 1.005 * known.mean()


@pytest.mark.parametrize(("seed", "sd"), [(2, 0), (3, 0.12), (1, 0.7)])
def test_an_interval_averages_over_the_variance(seed, sd):
    """Expected: 95% of the one-way model's normals, averaged over the standard deviation with the
    restricted likelihood as weight. The first of these estimates is 0."""
    data = simulate("gaussian", seed, sd=sd)
    effects = hlik.fit("y ~ 1 + (1 | g)", data, hold={"phi": np.log(0.3)}).ranef()
    gaps = (data.groupby("g")["y"].mean() - data["y"].mean()).to_numpy()
    lam = np.linspace(1e-6, 5, 2000)[:, None] ** 2
    share = lam / (total := lam + 0.3 / 6)
    weights = np.exp(-(11 * np.log(total) + gaps @ gaps / total) / 2)
    laws = stats.norm(share * gaps, np.sqrt(lam * (1 - share) + share**2 * total / 12))
    inside = laws.cdf(effects["conf_high"]) - laws.cdf(effects["conf_low"])
    held = integrate.trapezoid(weights * inside, axis=0) / integrate.trapezoid(weights, axis=0)
    assert held == pytest.approx(0.95, abs=0.01)


def test_sandwich_errors_of_effects_take_the_whole_covariance():
    """Expected: the variance given the parameters, plus their sandwich along the mode's slopes."""
    data = simulate("gaussian", 1)[4:]
    fit = hlik.fit("y ~ 1 + (1 | g)", data)
    rows, covariance = data.groupby("g")["y"], fit.cov_params(errors="sandwich").to_numpy()
    mu, log_phi, log_lam = fit.tidy()["estimate"]
    share = 1 / (1 + np.exp(log_phi - log_lam) / rows.size())
    along_tau = share * (1 - share) * (rows.mean() - mu)
    slopes = np.column_stack([-share, -along_tau, along_tau])
    expected = np.exp(log_lam) * (1 - share) + (slopes @ covariance * slopes).sum(axis=1)
    assert list(fit.ranef(errors="sandwich")["std_error"] ** 2) == pytest.approx(list(expected))


@thorough
def test_intervals_allow_for_the_dispersion_effects():
    """With every parameter held, each group's v is normal given its b, and b has a known error."""
    data = simulate("gaussian", 1, size=3, sd_phi=1.0)
    hold = {"mu": 0.3, "phi": -1.0, "var(mu|g)": 0.0, "var(phi|g)": 0.0}
    fit = hlik.fit("y ~ 1 + (1 | g); phi ~ 1 + (1 | g)", data, hold=hold, method="HL(1,1)")
    v, b = fit.ranef("mu|g"), fit.ranef("phi|g", errors="conditional")
    share = 1 / (1 + np.exp(b["estimate"] - 1) / 3)
    total = 1 - share + (v["estimate"] * (1 - share) * b["std_error"]) ** 2
    df = 2 * (total / (share * (1 - share) * b["std_error"])) ** 2
    expected = stats.t.ppf(0.975, df, v["estimate"], np.sqrt(total))
    assert list(v["conf_high"]) == pytest.approx(list(expected), abs=1e-3)


def test_a_well_determined_variance_gives_the_t_interval():
    effects = hlik.fit("y ~ x + (1 | g)", simulate("gaussian", 1, groups=300)).ranef(level=0.9)
    margins = (effects["conf_high"] - effects["estimate"]) / effects["std_error"]
    assert margins.to_numpy() == pytest.approx(stats.norm.ppf(0.95), rel=2e-3)


@thorough
def test_default_intervals_cover_with_six_groups():
    """One cell of the benchmark, whose verdict must also catch intervals that are wrong."""
    benchmark = runpy.run_path(
        str(Path(__file__).parents[2] / "benchmarks" / "default_coverage.py")
    )
    table, faults = benchmark["cell"]("normal", 6, 2, 60), benchmark["faults"]
    assert not faults(table, 6)
    assert faults(table.assign(between=np.arange(60) % 4 > 0), 6) == ["between too low"]
    assert "within too high" in faults(pd.concat([table.assign(within=1.0)] * 10), 20)
    assert faults(table.assign(outcome="ran away"), 6) == ["a variance ran away"]
