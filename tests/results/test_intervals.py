"""Intervals and Wald tests. Expected values: closed forms for balanced normal designs."""

import numpy as np
import pandas as pd
import pytest
from marks import further, thorough
from scipy import optimize, stats
from simulated import simulate

import hlik

GROUPS, SIZE, CUT = 12, 6, stats.chi2.ppf(0.95, 1)


def mean_squares(data):
    means = data.groupby("g")["y"].transform("mean")
    return SIZE * means[::SIZE].var(), ((data["y"] - means) ** 2).sum() / (GROUPS * (SIZE - 1))


def one_way_profile(data, lam):
    """The restricted deviance with phi at its best."""
    between, within = mean_squares(data)

    def deviance(log_phi):
        phi, total = np.exp(log_phi), np.exp(log_phi) + SIZE * lam
        inside = GROUPS * (SIZE - 1) * (log_phi + within / phi)
        return inside + (GROUPS - 1) * (np.log(total) + between / total)

    return optimize.minimize_scalar(deviance, (-2, 0), tol=1e-12).fun


@pytest.mark.parametrize(("method", "within"), [("profile", 1e-3), ("auto", 0.03)])
@pytest.mark.parametrize(
    ("seed", "sd", "from_zero"), [(1, 0.7, False), (3, 0.12, True), (2, 0, True)]
)
def test_profile_of_a_variance(seed, sd, from_zero, method, within):
    data = simulate("gaussian", seed, sd=sd)
    [row] = hlik.fit("y ~ 1 + (1 | g)", data).varcorr(method=method).itertuples()
    rises = [one_way_profile(data, e) - one_way_profile(data, row.estimate) for e in row[-2:]]
    assert rises[1] == pytest.approx(CUT, abs=within)
    assert (row.conf_low == 0) == from_zero
    assert rises[0] < CUT if from_zero else rises[0] == pytest.approx(CUT, abs=within)


@pytest.mark.parametrize(
    ("terms", "components"),
    [
        ("(x | g)", ["var(mu|g)", "var(mu|g, x)"]),
        ("(1 | top/g)", ["var(mu|top)", "var(mu|top:g)"]),
        further("(1 | g); phi ~ 1 + (1 | g)", ["var(mu|g)", "var(phi|g)"]),
    ],
)
def test_default_intervals_follow_the_profile_among_other_variances(terms, components):
    """Expected: the profile by refits. Each of these has a variance that may be 0."""
    data = simulate("gaussian", 2).assign(y=lambda d: d["y"] + 0.3 * d["x"] * d["w"])
    fit = hlik.fit(f"y ~ x + {terms}", data, method="HL(1,1)")
    full = np.exp(np.vstack([fit.confint(each, method="profile") for each in components]))
    assert fit.varcorr().iloc[:2, -2:].to_numpy() == pytest.approx(full, rel=0.03)
    assert (full[:, 0] == 0).any() and fit.summary().variances.equals(fit.varcorr())


@pytest.mark.parametrize("sign", [1, -1])
def test_a_correlation_of_one_has_the_interval_of_its_likelihood(sign):
    """Expected: the dense restricted deviance, with the variances at their best."""
    rng, g = np.random.default_rng(1), np.repeat(np.arange(GROUPS), SIZE)
    x, noise = rng.normal(size=(2, len(g)))
    y = rng.normal(size=GROUPS)[g] * (1 - 0.7 * x) + noise
    X = np.column_stack([np.ones(len(g)), -sign * x])

    def deviance(logs, rho):
        Z = X * np.exp(logs[:2])
        V = Z @ [[1, rho], [rho, 1]] @ Z.T * (g[:, None] == g) + np.exp(logs[2]) * np.eye(len(g))
        W = np.linalg.inv(V)
        left = y - X @ np.linalg.solve(information := X.T @ W @ X, X.T @ W @ y)
        return np.linalg.slogdet(V)[1] + np.linalg.slogdet(information)[1] + left @ W @ left

    fit = hlik.fit("y ~ x + (x | g)", {"y": y, "x": -sign * x, "g": g})
    estimate, *ends = fit.varcorr().iloc[2, 2:]
    inner, outer = ends[::sign]
    best, at_end = (optimize.minimize(deviance, np.zeros(3), (e,)).fun for e in (sign, inner))
    assert estimate == outer == sign
    assert at_end - best == pytest.approx(CUT, abs=0.1)


def test_a_correlation_between_effects_that_vanish_may_be_anything():
    data = simulate("gaussian", 2, sd=0)
    own = data.groupby("g")[["x", "y"]].apply(lambda d: np.polyfit(d["x"], d["y"], 1))
    slope, level = np.vstack(own[data["g"]]).T
    data["y"] -= level + slope * data["x"]
    table = hlik.fit("y ~ x + (x | g)", data).varcorr()
    assert list(table["estimate"][:2]) == [0, 0] and list(table.iloc[2, -2:]) == [-1, 1]


def test_the_default_intervals_are_found_once_for_each_level(monkeypatch):
    fit = hlik.fit("y ~ 1 + (1 | g)", simulate("gaussian", 1))
    shown = fit.summary().variances
    assert fit.varcorr(level=0.8)["conf_high"].item() < shown["conf_high"].item()
    monkeypatch.delattr("hlik.results.inference.variance_profile.VarianceProfile.point")
    assert fit.varcorr().equals(shown)


def test_a_series_that_has_vanished_blocks_nothing():
    """Expected: least squares, which has 118 degrees of freedom."""
    y, x = np.random.default_rng(2).normal(size=(2, 120))
    fit = hlik.fit("y ~ x + ar1(t)", {"y": y, "x": x, "t": np.arange(120) // 12})
    for df in ("satterthwaite", "kenward-roger"):
        assert list(fit.wald_test(df=df)["df_denominator"]) == pytest.approx([118, 118], rel=1e-3)
    for method in ("auto", "wald"):
        row = fit.varcorr(method=method).iloc[0]
        assert row["estimate"] == row["conf_low"] == 0 < row["conf_high"] < 1


def test_a_profile_from_zero_is_accurate_by_default():
    """Expected: that of quadrature. The first order is exact at 0, and rough at the upper end."""
    data = simulate("bernoulli", 1, groups=30, size=2, sd=0)
    fits = [
        hlik.fit("y ~ x + (1 | g)", data, family="bernoulli", method=method, reml=False)
        for method in ("auto", "quadrature", "HL(1,1)")
    ]
    found, exact, rough = (each.varcorr(method="profile")["conf_high"].item() for each in fits)
    assert fits[0].varcorr()["estimate"].item() == 0
    assert found == pytest.approx(exact, rel=1e-3) and rough < 0.9 * exact


@pytest.mark.parametrize("method", ["HL(1,1)", "HL(0,1)", "EQL"])
def test_profile_of_a_mean_is_by_maximum_likelihood(method):
    """In least squares the deviance is n log(1 + t^2 / (n - p))."""
    data = simulate("gaussian", 1).assign(x=lambda d: 1e4 + 1e6 * d["x"])
    fit = hlik.fit("y ~ x", data, method=method)
    t = np.sqrt(70 * np.expm1(CUT / 72))
    expected = np.column_stack([fit.coef() - t * fit.se(), fit.coef() + t * fit.se()])
    np.testing.assert_allclose(fit.confint("mu", method="profile"), expected, rtol=2e-4)


@thorough
def test_bootstrap_has_the_exact_distribution():
    data = simulate("gaussian", 1)
    fit = hlik.fit("y ~ 1 + (1 | g)", data)
    table = fit.bootstrap(200, seed=1).pivot(index="fit", columns="component", values="estimate")
    between, within = mean_squares(data)
    phi, total = np.exp(table["phi"]), np.exp(table["phi"]) + SIZE * np.exp(table["var(mu|g)"])
    laws = [
        (table["mu"], stats.norm(data["y"].mean(), np.sqrt(between / 72))),
        (phi, stats.chi2(60, scale=within / 60)),
        (total, stats.chi2(11, scale=between / 11)),
    ]
    assert all(stats.kstest(draws, law.cdf).pvalue > 0.01 for draws, law in laws)
    options = {"method": "bootstrap", "count": 20, "seed": 1, "level": 0.8}
    ends = np.sort(table["var(mu|g)"][:20])[[1, 17]]
    assert list(fit.confint("var(mu|g)", **options).iloc[0]) == pytest.approx(ends, abs=1e-4)
    assert list(fit.varcorr(**options).iloc[0, -2:]) == pytest.approx(np.exp(ends), rel=1e-4)


def test_satterthwaite_is_exact_in_a_split_plot():
    """The F tests of the classical analysis of variance."""
    data = simulate("gaussian", 1).assign(a=lambda d: d["g"] % 3, b=np.tile(list("uvw"), 24))
    tests = hlik.fit("y ~ C(a) + b + (1 | g)", data).wald_test()
    means = data.groupby("g")[["y", "a"]].mean()
    whole = stats.f_oneway(*(rows["y"] for _, rows in means.groupby("a")))
    within = data["y"] - data.groupby("g")["y"].transform("mean")
    explained = within.groupby(data["b"]).transform("mean")
    split = (explained**2).sum() / 2 / (((within - explained) ** 2).sum() / 58)
    expected = [[whole.statistic, 2, 9, whole.pvalue], [split, 2, 58, stats.f.sf(split, 2, 58)]]
    np.testing.assert_allclose(tests.loc[["C(a)", "b"]].iloc[:, 2:], expected, rtol=1e-4)


def test_a_main_effect_is_averaged_over_an_interaction():
    """The F of the groups' means. The term's own coefficients give that of the first level."""
    data = simulate("gaussian", 1).assign(a=lambda d: d["g"] % 3, b=np.tile(list("uvw"), 24))
    fit = hlik.fit("y ~ C(a) * b + (1 | g)", data)
    means = data.groupby("g")[["y", "a"]].mean()
    whole = stats.f_oneway(*(rows["y"] for _, rows in means.groupby("a"))).statistic
    for written in ("C(a)", "C( a )", ["C(a)"]):
        assert fit.wald_test(written)["statistic"].item() == pytest.approx(whole, rel=1e-5)
    first = fit.wald_test(["C(a)[T.1] = 0", "C(a)[T.2] = 0"])["statistic"].item()
    assert fit.wald_test(type=None)["statistic"]["C(a)"] == pytest.approx(first)
    assert first != pytest.approx(whole, rel=0.01)


def test_the_order_of_levels_changes_no_test():
    data = simulate("gaussian", 1).assign(a=lambda d: d["g"] % 3)[7:]
    first, second = (
        hlik.fit("y ~ a * C(c > 1) + (1 | g)", data.assign(a=pd.Categorical(data["a"], order)))
        for order in ([0, 1, 2], [2, 0, 1])
    )
    np.testing.assert_allclose(first.wald_test().iloc[:, 2:], second.wald_test().iloc[:, 2:], 1e-5)


@pytest.mark.filterwarnings("ignore::hlik.ConvergenceWarning")
def test_parameters_that_cannot_be_told_apart_block_nothing():
    """Expected: the same model without its idle parameter. No group has both arms."""
    data = simulate("gaussian", 1).assign(arm=lambda d: np.where(d["g"] < 5, "p", "q"))
    plain, idle, right = (
        hlik.fit(f"y ~ x + arm + {e}", data)
        for e in ("(1 | g)", "(arm | g)", "(1 | g); var(mu|g) ~ arm")
    )
    for table in (
        lambda e: e.wald_test().iloc[:, 2:],
        lambda e: e.contrasts("arm"),
        lambda e: hlik.compare(plain, e)[["statistic", "df", "p_value"]][1:],
    ):
        np.testing.assert_allclose(table(idle), table(right), rtol=1e-3)


def test_satterthwaite_is_welchs_test():
    data = simulate("gaussian", 1).assign(arm=np.arange(72) < 10)
    welch = stats.ttest_ind(data["y"][:10], data["y"][10:], equal_var=False)
    test = hlik.fit("y ~ arm; phi ~ arm", data).wald_test("arm").iloc[0]
    assert list(test[["df_denominator", "p_value"]]) == pytest.approx(
        [welch.df, welch.pvalue], 1e-4
    )


def test_ways_to_write_a_contrast():
    data = simulate("poisson", 1)
    fit = hlik.fit("y ~ x + w + C(c) + (1 | g)", data, family="poisson", method="HL(1,1)")
    weights = pd.Series({"x": 1.0, "w": -2.0}).reindex(fit.coef().index, fill_value=0)
    z = weights @ fit.coef() / np.sqrt(weights @ fit.cov_params().loc["mu", "mu"] @ weights)
    for written in ["x - 2 * w = 0", "x = 2*w", {"x": 1, "w": -2}, [list(weights)]]:
        test = fit.wald_test(written, df="asymptotic").iloc[0]
        assert [test["statistic"], test["p_value"]] == pytest.approx(
            [z**2, 2 * stats.norm.sf(abs(z))]
        )
    assert list(fit.wald_test(["C(c)", "x = 0.4"])["df"]) == [4]
    for bad, message in [
        ("xx", "Did you mean 'x'"),
        (["x", "x"], "repeat"),
        ([1, 2], "weight for each"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit.wald_test(bad)


def test_a_contrast_names_levels_and_interactions_as_they_print():
    fit = hlik.fit("y ~ x * w + C(c)", simulate("gaussian", 1))
    expected = fit.coef() @ fit.coef().index.map({"x": 1, "x:w": 2, "C(c)[T.1]": -1}).fillna(0)
    for written in ("x + 2 * x:w = C(c)[T.1]", "x + 2 * `x:w` - `C(c)[T.1]` = 0"):
        assert fit.wald_test(written)["estimate"].item() == pytest.approx(expected)


def test_options_are_honoured_or_refused():
    fit = hlik.fit(
        "y ~ x + (1 | g)", simulate("poisson", 1), family="poisson", frequency_weights=[2] * 72
    )
    for options, message in [
        ({"method": "bootstrap"}, "frequency_weights"),
        ({"method": "profile", "errors": "sandwich"}, "goes with method='wald'"),
        ({"count": 10}, "go with method='bootstrap'"),
        ({"method": "profil"}, "Did you mean 'profile'"),
        ({"level": 95}, "between 0 and 1"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit.confint(**options)
