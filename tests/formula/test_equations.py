"""Tables and equations as users bring them. Expected values: the fit of the clean table."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from simulated import simulate

import hlik

MODEL = "y ~ x + (1 | g)"


@pytest.fixture
def data():
    return simulate("gaussian", 7, crossed=0.7)


def estimates(*arguments, **options):
    return list(hlik.fit(*arguments, **options).tidy()["estimate"])


def test_one_mask_covers_every_line_group_weight_and_offset(data):
    data = data.assign(o=0.1, k=1.0, z=data["x"] ** 2, unused=np.nan).astype({"g": "Int64"})
    data.index = [f"r{i // 2}" for i in range(72)]
    holed = data.copy()
    for row, column in enumerate(["y", "x", "g", "o", "k", "z", "w"]):
        holed.iloc[3 * row, holed.columns.get_loc(column)] = None
    before = holed.copy()
    model = "y ~ x + offset(o) + (1 | g); phi ~ z; var(mu|g) ~ w"
    fit = hlik.fit(model, holed, frequency_weights="k")
    complete = ~np.isin(np.arange(72), np.arange(0, 21, 3))
    assert list(fit.tidy()["estimate"]) == pytest.approx(estimates(model, data[complete]))
    assert fit.nobs == 65
    assert "7 dropped" in fit.summary()
    assert fit.fitted().index.equals(data.index)
    assert list(fit.fitted().notna()) == list(complete)
    pd.testing.assert_frame_equal(holed, before)
    with pytest.raises(ValueError, match="'y' is missing in row 'r0'"):
        hlik.fit(model, holed, missing="raise")


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_column_types(data, dtype):
    data["t"] = np.where(data["c"] > 1, "high", "low")
    typed = data.astype({"x": "Float64", "t": dtype}).assign(g=data["g"].astype(str).astype(dtype))
    if dtype == "category":
        typed["t"] = typed["t"].cat.add_categories("unused")
    assert estimates(MODEL + " + t", typed) == pytest.approx(estimates(MODEL + " + t", data))


def test_dicts_and_awkward_names(data):
    expected = estimates("y ~ x + I(x**2) + C(c) + (1 | g)", data)
    renamed = {"phi": data["y"].to_numpy(), "I": data["x"], "C": data["c"], "my group": data["g"]}
    assert estimates("phi ~ I + I(I**2) + C(C) + (1 | `my group`)", renamed) == pytest.approx(
        expected
    )
    renamed = data.rename(columns={"x": "gamma", "g": "beta"})
    assert estimates("y ~ gamma + (1 | beta)", renamed) == pytest.approx(estimates(MODEL, data))


def test_layouts_of_the_same_model(data):
    expected = estimates(["y ~ x + (1 | top) + (1 | top:g)", "phi ~ x"], data)
    text = """
        # the mean
        y ~ (1|top/g)
            + same(x)  # a function of the user's
        phi ~ 1 +
            x
    """
    assert estimates(text, data, context={"same": lambda x: x}) == pytest.approx(expected)


def test_names_of_effects(data):
    fit = hlik.fit("y ~ x + (1 | g) + (0 + x | g) + (1 | top:c); var(mu | g #2) ~ 1", data)
    assert fit.varcorr()[["effect", "parameter"]].to_numpy().tolist() == [
        ["mu|g", "var(Intercept)"],
        ["mu|g#2", "var(x)"],
        ["mu|top:c", "var(Intercept)"],
    ]
    assert fit.ranef("mu|top:c").index[0] == f"0:{data['c'][:12].min()}"


def test_text_response_and_single_column_binomial():
    data = simulate("bernoulli", 1)
    expected = estimates(MODEL, data, family="bernoulli")
    fit = hlik.fit(MODEL, data.assign(y=data["y"].map({0: "no", 1: "yes"})), family="bernoulli")
    assert list(fit.tidy()["estimate"]) == pytest.approx(expected)
    assert "1 for 'yes'" in fit.summary()
    assert estimates(MODEL, data, family="binomial") == pytest.approx(expected)


def test_aliased_columns_are_dropped_by_name(data):
    with pytest.warns(UserWarning, match="Dropped from 'phi'.*: twice"):
        aliased = estimates(MODEL + "; phi ~ x + twice + c", data.assign(twice=2 * data["x"] + 1))
    assert aliased == pytest.approx(estimates(MODEL + "; phi ~ x + c", data))


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ("y ~ xx", {}, "column 'xx'. Did you mean 'x'"),
        ("y ~ (1 | gg)", {}, "column 'gg'. Did you mean 'g'"),
        ("y ~ x", {"family": "gausian"}, "Did you mean 'gaussian'"),
        ("y ~ x", {"link": "logg"}, "Did you mean 'log'"),
        ("y ~ x", {"link": {"fi": "log"}}, "component in `link`: 'fi'"),
        ("y ~ x", {"method": "HL(3,3)"}, "Unknown method"),
        ("y ~ x", {"method": "HL(0,1)", "reml": False}, "restricted by construction"),
        ("y ~ x", {"solver": "bfgs"}, "`solver`"),
        ("y ~ x", {"hold": {"mu": {"xx": 1}}}, "Did you mean 'x'"),
        ("y ~ x", {"start": {"phi": {"Intercept": np.nan}}}, "must be finite"),
        ("y ~ x", {"frequency_weights": "x"}, r"frequency_weights \('x'\).* in row \d"),
        ("y ~ x", {"precision_weights": [1, 2]}, "2 values for 72 rows"),
        ("c ~ x", {"family": "poisson", "precision_weights": "one"}, "needs a dispersion"),
        ("c ~ x; phi ~ x", {"family": "poisson"}, "'quasipoisson' or family='negative_binomial'"),
        ("y ~ x", {"family": "poisson"}, "'y'.*must be a count.*row 0"),
        ("y ~ x", {"family": "gamma"}, r"must be positive, but row \d+ is -"),
        ("c ~ x", {"family": "binomial"}, r"cbind\(successes, failures\).*, but row \d"),
        ("cbind(c, c) ~ x", {}, "a single column"),
        ("y ~ far", {}, "'far' is inf in row 5"),
        ("y ~ log(x)", {}, r"'log\(x\)' is nan in row \d"),
        ("y ~ offset(log(c))", {}, r"'log\(c\)' is -inf in row \d"),
        ("y ~ stray", {}, "'stray' mixes numbers.*'n/a'"),
        ("y ~ x + gama(1 | g)", {}, "Did you mean 'gamma'"),
        ("y ~ (1 | g); var(mu|h) ~ w", {}, r"Did you mean 'var\(mu\|g\)'"),
        ("y ~ (1 | g); var(mu|g) ~ x", {}, "'x'.*varies within level 0"),
        ("y ~ x; phi ~ x; phi ~ w", {}, "two equations"),
        ("y ~ (1 | one)", {}, "'one'.*has one level"),
        ("y ~ x + 1 | g", {}, "stands alone in brackets"),
        ("y ~ x:(1 | g)", {}, "stands alone in brackets"),
        ("y ~ x + (1 | g", {}, r"Missing '\)'"),
        ("y ~ x +", {}, "term is missing"),
        ("y ~ x w", {}, "between `x` and `w`"),
        ("y x", {}, "needs one ~"),
        ("y ~ " + "(" * 500, {}, "nests brackets"),
    ],
)
def test_bad_input_is_named(data, model, options, message):
    data = data.assign(one=1, far=data["x"].mask(data.index == 5, np.inf), stray=[1] * 71 + ["n/a"])
    with pytest.raises(ValueError, match=message):
        hlik.fit(model, data, **options)


def test_a_polars_frame(data):
    """Its nulls are missing, and an Enum keeps its order."""
    frame = data.assign(c=np.array(list("uvwz"))[data["c"]], x=data["x"].mask(data.index == 3))
    polar = pl.from_pandas(frame).with_columns(pl.col("c").cast(pl.Enum(list("zwvu"))))
    frame["c"] = pd.Categorical(frame["c"], list("zwvu"))
    fits = [hlik.fit("y ~ x + c + (1 | g)", each) for each in (polar, frame)]
    pd.testing.assert_frame_equal(fits[0].tidy(), fits[1].tidy())
    pd.testing.assert_series_equal(fits[0].predict(polar), fits[1].fitted())
