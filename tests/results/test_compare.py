"""`hlik.compare`. Expected values: closed forms, and the printed figures of reference.json."""

import numpy as np
import pytest
from marks import thorough
from scipy import stats
from simulated import binary_pairs, simulate

import hlik

DATA = simulate("gaussian", 1, sd=0.3, sd_phi=1.2, size=10)


def last_row(*models, data=DATA, criterion="auto", **options):
    fits = [hlik.fit(model, data, **options) for model in models]
    return hlik.compare(*fits, criterion=criterion).iloc[-1]


def test_a_variance_has_half_a_chi_square():
    """The restricted likelihood ratio of a balanced one-way layout, from its F."""
    F = stats.f_oneway(*(rows["y"] for _, rows in DATA.groupby("g"))).statistic
    expected = 119 * np.log((11 * F + 108) / 119) - 11 * np.log(F)
    row = last_row("y ~ 1", "y ~ 1 + (1 | g)")
    assert (row["criterion"], row["df"]) == ("restricted", 1)
    assert [row["statistic"], row["p_value"]] == pytest.approx(
        [expected, stats.chi2.sf(expected, 1) / 2]
    )


@pytest.mark.parametrize("method", ["HL(1,1)", "HL(0,1)"])
def test_means_are_tested_by_maximum_likelihood(method):
    row = last_row("y ~ x", "y ~ 1", method=method)
    expected = -120 * np.log(1 - DATA["x"].corr(DATA["y"]) ** 2)
    assert (
        row["criterion"] == "marginal"
        and "refitted" in row["note"]
        and np.isnan(row["aic_restricted"])
    )
    assert [row["statistic"], row["p_value"]] == pytest.approx(
        [expected, stats.chi2.sf(expected, 1)]
    )


def test_the_coding_of_a_mean_changes_nothing():
    same = last_row("y ~ x", "y ~ x + (1 | g)")["statistic"]
    assert last_row("y ~ I(1000 * x + 5)", "y ~ x + (1 | g)")["statistic"] == pytest.approx(same)


@pytest.mark.parametrize(
    ("smaller", "larger", "shares"),
    [
        ("(1 | g)", "(1 + x | g)", {1: 0.5, 2: 0.5}),
        ("(1 | g) + (0 + x | g)", "(1 + x | g)", {1: 1.0}),
        ("(1 | g)", "(1 | g); phi ~ w", {1: 1.0}),
        ("1", "(1 | g) + (1 | c)", {1: 0.5, 2: 0.25}),
    ],
)
def test_mixtures(smaller, larger, shares):
    data = DATA.assign(y=DATA["y"] + 0.3 * (1 + DATA["x"]) * np.sin(DATA["g"]))
    row = last_row(f"y ~ x + {smaller}", f"y ~ x + {larger}", data=data)
    expected = sum(share * stats.chi2.sf(row["statistic"], df) for df, share in shares.items())
    assert row["statistic"] > 0.01 and row["p_value"] == pytest.approx(expected)


@pytest.mark.parametrize(("family", "share"), [("negative_binomial", 0.5), ("quasipoisson", 1)])
def test_nested_families(family, share):
    data = simulate("poisson", 1, sd=0.3)
    fits = [hlik.fit("y ~ x", data, family=each, reml=False) for each in ("poisson", family)]
    row = hlik.compare(*fits).iloc[1]
    assert row["statistic"] == pytest.approx(2 * (fits[1].loglik() - fits[0].loglik()))
    assert row["p_value"] == pytest.approx(share * stats.chi2.sf(row["statistic"], 1))


@thorough
@pytest.mark.parametrize("method", ["HL(0,1)", "EQL"])
def test_gamma_is_eliminated_from_the_smaller_fit_too(method):
    """With the variance of b held near 0 the fits are the same, and so must their criteria be."""
    small = hlik.fit("y ~ x + (1 | g); phi ~ x", DATA, method=method)
    model = "y ~ x + (1 | g); phi ~ x + (1 | g)"
    large = hlik.fit(model, DATA, method=method)
    vanished = hlik.fit(model, DATA, method=method, hold={"var(phi|g)": -20.0})
    expected = 2 * (large.loglik("restricted") - vanished.loglik("restricted"))
    assert hlik.compare(small, large)["statistic"][1] == pytest.approx(expected, abs=1e-4)
    with pytest.raises(ValueError, match="eliminates the fixed effects beside"):
        hlik.compare(hlik.fit("y ~ x + (1 | g); phi ~ 1 + (1 | g)", DATA, method=method), large)


COLUMNS = ["aic_conditional", "aic_marginal", "aic_restricted", "statistic"]


def test_fits_that_chose_differently_are_refitted_alike():
    """Expected: the comparison of fits by the more accurate method, named."""
    data = binary_pairs(1, 100, variance=4.0).assign(c=np.arange(200) // 50)
    models = ["y ~ x + (1 | c)", "y ~ x + (1 | c/g)"]
    chosen, named = (
        [hlik.fit(each, data, family="bernoulli", method=method) for each in models]
        for method in ("auto", "quadrature")
    )
    assert [each.method for each in chosen] == ["HL(1,1)", "quadrature"]
    table = hlik.compare(*chosen)
    np.testing.assert_allclose(table[COLUMNS], hlik.compare(*named)[COLUMNS], atol=1e-3)
    assert "refit by quadrature" in table["note"][0] and "refit" not in table["note"][1]

    rough = hlik.fit(models[0], data, family="bernoulli", method="HL(1,1)")
    assert "the methods differ" in hlik.compare(rough, named[1])["note"][1]
    exact = hlik.fit("y ~ x", data, family="bernoulli", method="HL(1,1)")
    expected = 2 * (named[1].loglik("restricted") - exact.loglik("restricted"))
    assert hlik.compare(exact, named[1])["statistic"][1] == pytest.approx(expected)


def test_a_fit_by_ml_takes_the_other_along():
    larger = hlik.fit("y ~ x + (1 | g)", DATA, reml=False)
    found, expected = (
        hlik.compare(hlik.fit("y ~ x", DATA, reml=each), larger) for each in ("auto", False)
    )
    np.testing.assert_allclose(found[COLUMNS], expected[COLUMNS], rtol=1e-7)


@thorough
def test_patterns_of_errors_are_nested_as_their_covariances_are():
    """Expected: twice the gain in the restricted likelihood, since the means have one coding."""
    data = hlik.dataset("orthodont").assign(visit=lambda d: d["age"].astype("category"))
    terms = {"none": "1", "effect": "(1 | Subject)", "ar1": "residual(ar1(age | Subject))"}
    terms |= {each: f"residual({each}(0 + visit | Subject))" for each in ("cs", "us")}
    fits = {
        key: hlik.fit(f"distance ~ age + {term}", data.sample(frac=1, random_state=k))
        for k, (key, term) in enumerate(terms.items())
    }
    for small, large, df in [("none", "ar1", 1), ("ar1", "us", 8), ("effect", "cs", 3)]:
        gain = fits[large].loglik("restricted") - fits[small].loglik("restricted")
        row = hlik.compare(fits[small], fits[large]).iloc[1]
        assert list(row[["statistic", "df"]]) == pytest.approx([2 * gain, df])
    assert "special case" in hlik.compare(fits["ar1"], fits["cs"])["note"][1]
    for key, correlations in [("none", 0), ("ar1", 1), ("cs", 1), ("us", 6)]:
        count = fits[key].aic("conditional") / 2 + fits[key].loglik("conditional")
        assert count == pytest.approx(2 + correlations)


def test_refusals_give_their_reason():
    fit = hlik.fit("y ~ x", DATA)
    for other in [hlik.fit("y ~ 1", DATA[1:]), hlik.fit("I(2 * y) ~ 1", DATA)]:
        with pytest.raises(ValueError, match="different rows or responses"):
            hlik.compare(fit, other)
    with pytest.raises(ValueError, match="Restricted likelihoods with different means"):
        last_row("y ~ 1", "y ~ x", criterion="restricted")
    for pair in [("y ~ x", "y ~ w + C(c)"), ("y ~ x + (1 | c)", "y ~ x + ar1(g)")]:
        row = last_row(*pair)
        assert np.isnan(row["p_value"]) and "special case" in row["note"]
    with pytest.raises(TypeError, match="one by one"):
        hlik.compare([fit, fit])


def printed(reference, name):
    [case] = [each for each in reference.cases("reference.json") if each["id"] == f"printed_{name}"]
    assert case["reproduced"] == "yes"
    return reference.table(case["data"]), case["values"]


@pytest.mark.filterwarnings("ignore:The saddle-point")
@pytest.mark.parametrize(
    ("name", "model", "options", "within"),
    [
        ("bacteria", "y ~ trt + (1 | ID)", {"family": "bernoulli"}, 0.5),
        ("epilepsy_glm", "y ~ B*T + A + V", {"family": "poisson"}, 0.06),
        ("fabric_glm", "y ~ log(x)", {"family": "poisson"}, 0.05),
        (
            "epilepsy_quasi_glm",
            "y ~ B*T + A + V",
            {"family": "quasipoisson", "method": "EQL"},
            0.06,
        ),
        (
            "epilepsy_poisson_normal",
            "y ~ B*T + A + V + (1|patient)",
            {"family": "poisson", "method": "HL(0,1)"},
            0.1,
        ),
        (
            "lip_leverage",
            "y ~ I(x/10) + offset(log(n)) + (1|county)",
            {"family": "poisson", "method": "HL(0,1)"},
            0.005,
        ),
    ],
)
def test_printed_criteria(name, model, options, within, reference):
    data, expected = printed(reference, name)
    fit = hlik.fit(model, data, **{"method": "HL(1,1)", "reml": True} | options)
    row = hlik.compare(fit, fit).iloc[0]
    found = {
        "cAIC": row["aic_conditional"],
        "rAIC": row["aic_restricted"],
        "deviance": (fit.resid() ** 2).sum(),
        "pearson": (fit.resid(kind="pearson") ** 2).sum(),
        "leverage": fit.leverage().get(48),
    }
    assert {key: found[key] for key in expected} == pytest.approx(expected, abs=within)


@pytest.mark.filterwarnings("ignore:The saddle-point")
@pytest.mark.parametrize(
    ("name", "mean", "phi", "options", "within"),
    [
        ("cpk_lr", "CPK ~ Age", "Age", {"family": "gamma"}, 1e-5),
        (
            "poisons_lr",
            "time ~ C(poison) + treat",
            "I(poison == 2)",
            {"family": "tweedie(4)", "method": "EQL"},
            5e-3,
        ),
    ],
)
def test_printed_tests(name, mean, phi, options, within, reference):
    data, expected = printed(reference, name)
    row = last_row(mean, f"{mean}; phi ~ {phi}", data=data, reml=False, **options)
    assert row["statistic"] == pytest.approx(expected["lr_dispersion"], abs=within)
