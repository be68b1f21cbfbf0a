"""R's spellings. Expected values: the same model in hlik's own spelling."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from marks import thorough
from trials import split_plot

import hlik
from hlik.cli.commands import main

DATA = split_plot().assign(k=lambda d: d["subject"] % 4 * d["subject"] % 5, z=lambda d: d["x"] + 3)
DATA = DATA.assign(**dict.fromkeys(["wt.loss", "x.1", "time.in", "yield", "x.max.z"], DATA["z"]))


@thorough
@pytest.mark.parametrize(
    ("typed", "own"),
    [
        ("y ~ factor(k) + as.factor(a)", "y ~ C(k) + a"),
        ("y ~ factor(a, levels=c('q', 'p', 'r'))", "y ~ C(a, levels=['q', 'p', 'r'])"),
        ("y ~ ordered(b)", "y ~ C(b, contr.poly(scores=[1, 2, 3, 4]))"),
        ("y ~ sin(2 * pi * x)", "y ~ np.sin(2 * np.pi * x)"),
        ("log(yield) ~ I(count^2)", "log(z) ~ I(count ** 2)"),
        ("y ~ log(wt.loss) + sqrt(x.1):time.in", "y ~ log(z) + sqrt(z):z"),
        ("y ~ I(time.in - mean(time.in)) + I(x.max.z^2)", "y ~ center(z) + I(z ** 2)"),
        (
            "y ~ ifelse(a == 'p' | x > 2, pmin(x, 3), 0)",
            "y ~ np.where((a == 'p') | (x > 2), x.clip(upper=3), 0)",
        ),
        ("y ~ poly(x, 2, raw = TRUE) + I(k %% 2)", "y ~ x + I(x ** 2) + I(k % 2)"),
        ("y ~ 1 | subject", "y ~ (1 | subject)"),
        ("y ~ (1 | factor(subject)) + (1 | interaction(a, b))", "y ~ (1 | subject) + (1 | a:b)"),
        ("y ~ us(x | subject)", "y ~ (x | subject)"),
        ("y ~ diag(x | subject)", "y ~ (x || subject)"),
        ("y ~ s(subject, bs='re')", "y ~ (1 | subject)"),
        ("y ~ s(wt.loss, k = 6, bs = 'cr')", "y ~ spline(z, knots=6)"),
        ("y ~ s(subject, bs='cc')", "y ~ spline(subject, period=14)"),
    ],
)
def test_spellings(typed, own, tmp_path):
    fit, expected = hlik.fit(typed, DATA), hlik.fit(own, DATA)
    assert list(fit.coef()) == pytest.approx(list(expected.coef()))
    fit.save(tmp_path / "fit.hlik")
    found = hlik.load(tmp_path / "fit.hlik").predict(DATA[3:5])
    assert list(found) == pytest.approx(list(expected.fitted()[3:5]))


def test_na_rm_changes_nothing():
    data = DATA.assign(x=DATA["x"].where(DATA["k"] > 0))
    fit, expected = (hlik.fit(f"y ~ I(x - mean(x{e}))", data) for e in (", na.rm = TRUE", ""))
    assert list(fit.coef()) == pytest.approx(list(expected.coef()))


def test_and_between_counts_is_refused():
    with pytest.raises(ValueError, match="no condition"):
        hlik.fit("y ~ I(k & subject)", DATA)


def test_labels_are_as_typed():
    labels = (
        hlik.fit("y ~ factor(k > 1) + log(wt.loss) + sqrt(x.1) + ordered(a)", DATA).coef().index
    )
    assert list(labels[1:5]) == [
        "factor(k > 1)[T.True]",
        "log(wt.loss)",
        "sqrt(x.1)",
        "ordered(a)[.L]",
    ]


def test_a_dot_is_every_other_column(tmp_path, capsys):
    data = DATA[["y", "a", "x", "subject"]].rename(columns={"x": "body weight"})
    fit = hlik.fit("log(y + 9) ~ . - subject + (1 | subject)", data)
    expected = hlik.fit("log(y + 9) ~ a + `body weight` + (1 | subject)", data).coef()
    fit.save(tmp_path / "fit.hlik")
    pd.testing.assert_series_equal(hlik.load(tmp_path / "fit.hlik").coef(), expected)
    data.to_csv(tmp_path / "data.csv", index=False)
    assert main(["fit", str(tmp_path / "data.csv"), "y ~ .^2 - subject:."]) == 0
    assert "a[T.r]:body weight" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("typed", "own"),
    [("frailty(subject)", "gamma(1 | subject)"), ("frailty.gaussian(subject)", "(1 | subject)")],
)
def test_frailties(typed, own):
    models = [
        hlik.build_model(f"Surv(z, count > 0) ~ {e}", DATA, family="cox") for e in (typed, own)
    ]
    assert [e.name for e in models[0].terms] == [e.name for e in models[1].terms]


def test_the_users_own_names_come_first():
    @hlik.effect()
    def diag(u, lam):
        return -(u**2 / lam + jnp.log(2 * np.pi * lam)) / 2

    data = DATA.assign(pi=DATA["x"], **{"factor(k)": DATA["subject"]})
    context = {
        "s": np.sqrt,
        "residual": np.log,
        "ns": np.abs,
        "c": np.where(DATA["x"] > 3, np.nan, DATA["k"]),
    }
    model = "y ~ s(z) + residual(z) + ns(pi - 2) + I(2 * c) + diag(1 | factor(k))"
    fit = hlik.fit(model, data, context=context, effects=[diag])
    plain = "y ~ sqrt(z) + log(z) + abs(x - 2) + I(2 * k) + (1 | subject)"
    assert list(fit.coef()) == pytest.approx(
        list(hlik.fit(plain, DATA.query("x <= 3")).coef()), rel=1e-5
    )
    assert "diag for" in fit._fitted.model.terms[1].name


@pytest.mark.parametrize(
    ("model", "family", "advice"),
    [
        ("y ~ ns(x, 3)", "gaussian", r"cr\(x"),
        ("y ~ x + corAR1(form = ~ k | subject)", "gaussian", r"residual\(ar1"),
        ("y ~ relevel(a, ref='q')", "gaussian", "Treatment"),
        ("y ~ s(x, bs='fs')", "gaussian", "knots=, by= and period="),
        ("y ~ s(x, fx=TRUE)", "gaussian", "knots=, by= and period="),
        ("y ~ ti(x, z)", "gaussian", r"spline\(x, z\)"),
        ("y ~ exp(k + 0 | subject)", "gaussian", r"ou\(t"),
        ("y ~ a + Error(subject)", "gaussian", r"\(1 \| block"),
        ("y ~ SSlogis(x, A, m, s) ~ A | subject", "gaussian", "covariates"),
        ("y ~ I(a %in% c('p', 'q'))", "gaussian", "f == 'a'"),
        ("y ~ I(!(x > 0))", "gaussian", r"~\(x > 0\)"),
        ("y ~ log(d$x)", "gaussian", "own name"),
        ("y ~ x + 1 | subject", "gaussian", r"y ~ x \+ \(1 \| g\)"),
        ("z ~ x", "Gamma", "link='inverse'"),
        ("count ~ x", "poisson(link='sqrt')", "give `link`"),
        ("count ~ x", "zero_inflated(poison)", "Did you mean 'poisson'"),
        ("count ~ x", "truncated(poisson, 3)", "lower=0"),
    ],
)
def test_other_forms_get_hliks(model, family, advice):
    with pytest.raises(ValueError, match=advice):
        hlik.build_model(model, DATA, family=family)
