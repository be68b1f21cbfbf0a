"""Expected values: closed forms of the linear and balanced one-way models."""

import numpy as np
import pandas as pd
import pytest
from marks import thorough
from scipy import stats
from simulated import simulate

import hlik

GROUPS, SIZE = 12, 6


@pytest.fixture(scope="module")
def data():
    return simulate("gaussian", 7, GROUPS, SIZE)


@pytest.fixture(scope="module")
def one_way(data):
    means = data.groupby("g")["y"].mean()
    within = ((data["y"] - data["g"].map(means)) ** 2).sum() / (GROUPS * (SIZE - 1))
    return means, within, SIZE * means.var()


@pytest.mark.parametrize("method", ["HL(1,1)", "HL(0,1)", "laplace"])
def test_one_way_reml_is_the_analysis_of_variance(data, one_way, method):
    means, within, between = one_way
    lam, df_within, df_between = (between - within) / SIZE, GROUPS * (SIZE - 1), GROUPS - 1
    fit = hlik.fit("y ~ 1 + (1 | g)", data, method=method)
    assert (fit.converged, fit.nobs) == (True, 72)
    assert fit.coef()["Intercept"] == pytest.approx(means.mean())
    assert fit.se()["Intercept"] == pytest.approx(np.sqrt(between / 72))
    assert fit.coef("phi").item() == pytest.approx(np.log(within))
    assert fit.se("phi").item() == pytest.approx(np.sqrt(2 / df_within), rel=1e-5)

    error = np.sqrt(2 * between**2 / df_between + 2 * within**2 / df_within) / SIZE / lam
    [row] = fit.varcorr(method="wald").itertuples(index=False)
    assert row[:2] == ("mu|g", "var(Intercept)")
    assert row[2:] == pytest.approx(
        lam * np.exp(stats.norm.ppf([0.5, 0.025, 0.975]) * error), rel=1e-5
    )

    shrinkage = 1 - within / between
    effects = fit.ranef("mu | g", errors="conditional")
    assert list(effects["estimate"]) == pytest.approx(list(shrinkage * (means - means.mean())))
    variance = lam * (1 - shrinkage) + shrinkage**2 * between / 72
    assert list(effects["std_error"]) == pytest.approx([np.sqrt(variance)] * GROUPS)
    assert list(fit.fitted()) == pytest.approx(
        list(means.mean() + data["g"].map(effects["estimate"]))
    )

    covariance = within * np.eye(72) + lam * np.equal.outer(*[data["g"].to_numpy()] * 2)
    marginal = stats.multivariate_normal(np.full(72, means.mean()), covariance).logpdf(data["y"])
    restricted = marginal + np.log(2 * np.pi * between / 72) / 2
    conditional = stats.norm.logpdf(data["y"], fit.fitted(), np.sqrt(within)).sum()
    prior = stats.norm.logpdf(effects["estimate"], 0, np.sqrt(lam)).sum()
    kinds = ["marginal", "restricted", "conditional", "h"]
    assert list(map(fit.loglik, kinds)) == pytest.approx(
        [marginal, restricted, conditional, conditional + prior]
    )
    expected = [
        6 - 2 * marginal,
        4 - 2 * restricted,
        2 * (1 + df_between * shrinkage) - 2 * conditional,
    ]
    assert list(map(fit.aic, kinds[:3])) == pytest.approx(expected)


def test_one_way_maximum_likelihood(data, one_way):
    _, within, between = one_way
    fit = hlik.fit("y ~ 1 + (1 | g)", data, reml=False)
    expected = (between * (GROUPS - 1) / GROUPS - within) / SIZE
    assert fit.varcorr()["estimate"].item() == pytest.approx(expected)


def test_least_squares_table(data):
    X = np.column_stack([np.ones(72), data["x"]])
    beta, [squares], *_ = np.linalg.lstsq(X, data["y"])
    covariance = squares / 70 * np.linalg.inv(X.T @ X)
    fit = hlik.fit("y ~ x", data)
    np.testing.assert_allclose(fit.cov_params().loc["mu", "mu"], covariance, rtol=1e-6)
    t = beta[1] / np.sqrt(covariance[1, 1])
    low, high = stats.t.interval(0.95, 70, beta[1], beta[1] / t)
    assert fit.tidy().set_index(["component", "term"]).loc["mu", "x"].to_dict() == pytest.approx(
        {
            "estimate": beta[1],
            "std_error": beta[1] / t,
            "df": 70,
            "statistic": t,
            "p_value": 2 * stats.t.sf(abs(t), 70),
            "conf_low": low,
            "conf_high": high,
        },
        rel=1e-5,
    )
    assert list(fit.confint().loc["mu", "x"]) == pytest.approx([low, high], rel=1e-6)


@pytest.mark.parametrize("link", ["log", "identity", "inverse", "sqrt", "power(-2)"])
def test_every_link_gives_the_group_means_and_variances(data, link):
    data = data.assign(y=data["y"] + 5, half=data["c"] > 1)
    fit = hlik.fit("y ~ half; phi ~ half", data, link={"mu": link, "phi": link}, reml=False)
    by_half = data.groupby("half")["y"]
    assert list(fit.fitted()) == pytest.approx(list(by_half.transform("mean")))
    assert list(fit.fitted("phi")) == pytest.approx(list(by_half.transform("var", ddof=0)))


def test_a_constant_dispersion_is_shown_on_its_link(data):
    fit = hlik.fit("y ~ 1", data, link={"phi": "identity"}, start={"phi": {"Intercept": 2.0}})
    assert fit.coef("phi").item() == pytest.approx(data["y"].var())
    assert fit.se("phi").item() == pytest.approx(data["y"].var() * np.sqrt(2 / 71), rel=1e-5)


def test_hold_equals_an_offset(data):
    held = hlik.fit(
        "y ~ x + w + (1 | g); phi ~ x", data, hold={"mu": {"x": 0.5}, "phi": {"x": 0.2}}
    )
    offset = hlik.fit("y ~ w + offset(0.5 * x) + (1 | g); phi ~ offset(x / 5)", data)
    assert held.coef()["x"] == 0.5
    assert np.isnan(held.se()["x"])
    assert held.se()["w"] == pytest.approx(offset.se()["w"])
    assert held.aic("restricted") == pytest.approx(offset.aic("restricted"))


def test_everything_held(data):
    hold = {"mu": {"Intercept": 0.3}, "phi": {"Intercept": np.log(2)}}
    fit = hlik.fit(hlik.build_model("y ~ 1", data, hold=hold))
    assert fit.loglik() == pytest.approx(stats.norm.logpdf(data["y"], 0.3, np.sqrt(2)).sum())


@thorough
@pytest.mark.parametrize("method", ["HL(1,1)", "HL(0,1)", "laplace"])
def test_weights(method, rng):
    data = simulate("gamma", 2, sd_phi=0.8).assign(
        k=rng.integers(0, 4, 72), p=rng.uniform(0.5, 2, 72)
    )
    options = {"family": "gamma", "method": method}
    model = "y ~ x + (1 | g); phi ~ (1 | g)"
    weighted = hlik.fit(model, data, frequency_weights="k", precision_weights=data["p"], **options)
    repeated = hlik.fit(
        model + " + offset(-log(p))", data.loc[data.index.repeat(data["k"])], **options
    )
    pd.testing.assert_frame_equal(weighted.tidy(), repeated.tidy(), rtol=1e-4)
    assert weighted.nobs == repeated.nobs
    assert weighted.aic("conditional") == pytest.approx(repeated.aic("conditional"))


def test_summary_escapes_the_users_text(data):
    summary = hlik.fit(
        "y ~ t + (1 | g)", data.assign(t=np.where(data["x"] > 0, "<b>", "!"))
    ).summary()
    assert "t[T.<b>]" in str(summary)
    assert "t[T.&lt;b&gt;]" in summary._repr_html_()


def test_unknown_names_get_the_nearest(data):
    fit = hlik.fit("y ~ x + (1 | g)", data)
    for call, nearest in [
        (lambda: fit.coef("var(mu|h)"), r"'var\(mu\|g\)'"),
        (lambda: fit.ranef("mu|gg"), r"'mu\|g'"),
        (lambda: fit.loglik("restrict"), "'restricted'"),
        (lambda: hlik.dataset("epilepsi"), "'epilepsy'"),
    ]:
        with pytest.raises(ValueError, match=f"Did you mean {nearest}"):
            call()


def test_the_summary_tests_no_level_of_a_dispersion(data):
    model = "y ~ x + (1 + x | g); phi ~ x; var(mu|g) ~ 0 + C(top < 3)"
    fit = hlik.fit(model, data.assign(y=data["y"] + data["x"] * data["w"]))
    with_a_test = {
        (title.split()[0], term)
        for title, table in fit.summary()._sections()
        for term in (table.index[table["p"] != ""] if "p" in table else [])
    }
    assert with_a_test == {
        ("mu", "Intercept"),
        ("mu", "x"),
        ("phi", "x"),
        ("cor(mu|g)", "Intercept"),
    }


@thorough
def test_the_summary_shows_correlations_and_not_partial_ones(data):
    partial = {"cor(mu|g)": np.arctanh([0.5, 0.6, 0.2])}
    hold = partial | {"var(mu|g)": -1, "var(mu|g, x)": -1, "var(mu|g, c)": -1}
    text = repr(hlik.fit("y ~ (x + c | g)", data, hold=hold).summary())
    assert f"{0.5 * 0.6 + 0.2 * (0.75 * 0.64) ** 0.5:.4f}" in text and "partial" in text
    assert f"{np.arctanh(0.2):.4f}" not in text
