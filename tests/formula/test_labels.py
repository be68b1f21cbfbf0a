"""Labels, roles and aliases. Expected values: the fit's own rows, and the fit of a clean table."""

import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from marks import rare, thorough
from simulated import event_times, simulate

import hlik

DATA = simulate("gaussian", 1, crossed=0.7)
RING = [(g, (g + 1) % 12) for g in range(12)]
CONTEXT = {"W": RING, "K": 0.6 ** abs(np.subtract.outer(np.arange(12), np.arange(12)))}

NUMBERS = ["x", "k", "(k^2 + b)", "scale(x)", "center(k)", "(x - x.mean())", "log(k / np.max(k))"]
FACTORS = ["f", "o", "C(c)", "C(k // 4)", "C(f, Sum)", "C(b)", "C(half, levels=[1.5, 0.5])"]
FIXED = [
    "I({n})",
    "{f}",
    "{f}:I({n})",
    "{f} * I({n})",
    "poly({n}, 2)",
    "bs({n}, df=4)",
    "cr({n}, df=3, constraints='center')",
    "offset({n} / 20)",
    "b + I(f == 'v') + I(o > 1)",
    "hashed(g, 3)",
]
RANDOM = [
    "(1 | {g})",
    "(I({n}) | {g})",
    "(I({n}) || {g})",
    "gamma(1 | {g})",
    "(1 | top/{g})",
    "(0 + C(b) | {g})",
    "(1 | f:{g})",
    "spline({n}, knots=5)",
    "spline(day)",
    "ar1(t | {g})",
    "ar1(day)",
    "rw(t - t.min())",
    "rw(day - day.min())",
    "rw(day, order=2)",
    "seasonal(day, period=3)",
    "matern(scale(w), k, nu=0.5)",
    "icar(g, graph=W)",
    "car(g, graph=W, rho=0.2)",
    "related(g, cov=K)",
    "(1 |p| {g}) + shared(0 + I({n}) |p| {g})",
]


def rich_table():
    g, rows = DATA["g"], np.arange(72)
    return DATA.assign(
        row=rows + 5,
        k=rows % 7 + 1,
        b=rows % 5 < 2,
        t=rows % 6 + 3,
        f=np.array(list("uvw"), dtype=object)[rows % 3],
        o=pd.Categorical(rows // 2 % 3, [2, 0, 1], ordered=True),
        half=rows // 3 % 2 + 0.5,
        name=[f"{each:02}" for each in g],
        long=2**60 + g,
        day=pd.Timestamp("2024-03-30", tz="Europe/Paris") + pd.to_timedelta(12 * (rows % 9), "h"),
    )


def random_equations(seed):
    rng = np.random.default_rng(seed)

    def filled(term):
        groups = ["g", "name", "long"]
        return term.format(n=rng.choice(NUMBERS), f=rng.choice(FACTORS), g=rng.choice(groups))

    fixed = [FIXED[seed % len(FIXED)], rng.choice(FIXED)]
    mean = " + ".join(map(filled, [*fixed, RANDOM[seed % len(RANDOM)]]))
    return [f"y ~ {mean}", f"phi ~ {filled(rng.choice(FIXED[:3]))}"]


def retyped(data, rng):
    """The same values in other types. Numbers that are only labels may become text, or back."""
    ways = {
        "x": [object, "Float64", "float64[pyarrow]", "category"],
        "k": [float, "int8", "UInt16", object, "category", "float32"],
        "t": [float, "Int64", "int32[pyarrow]"],
        "b": [int, float, "boolean", object],
        "f": ["category", "string", object],
        "o": [int, float, str, object],
        "c": [float, str, "category", "Int8"],
        "half": [str, "float32", "category"],
        "top": [float, str, "category"],
        "name": [int, "category", "string"],
        "long": [str, object, "uint64", "category"],
        "g": [float, "category", "Int64"],
        "day": ["datetime64[ns, UTC]", "datetime64[s, Asia/Tokyo]"],
    }
    return data.astype({name: own[rng.integers(len(own))] for name, own in ways.items()})


@thorough
@pytest.mark.parametrize("seed", [k if k < len(RANDOM) else rare(k) for k in range(80)])
@pytest.mark.filterwarnings("ignore::hlik.ConvergenceWarning", "ignore:Dropped from")
@pytest.mark.filterwarnings("error:.*(new levels|get NaN)")
def test_any_rows_of_the_data_predict_their_fitted_values(seed, tmp_path):
    rng, data = np.random.default_rng(seed), rich_table()
    model = hlik.build_model(random_equations(seed), data, context=CONTEXT)
    # Held, so that no effect vanishes and hides its labels.
    hold = {name: 0.3 for name in model.unknowns if name.startswith(("var", "cor", "rho", "load"))}
    fit = hlik.fit(model, hold={name: e for name, e in hold.items() if "car(" not in name})
    require_fitted_values(fit, ["mu", "phi"], rng, tmp_path)


@thorough
@pytest.mark.parametrize(
    ("model", "options", "components"),
    [
        (
            "y ~ (1 | name); var(mu|name) ~ scale(w) + C(top // 3)",
            {"hold": {"var(mu|name)": [-1, 0.3, 0.5]}},
            ["mu"],
        ),
        (
            "y ~ x; phi ~ 1 + garch(row - row.min())",
            {"hold": {"arch(phi|garch(row - row.min()))": -1}},
            ["phi"],
        ),
        (
            "Surv(exp(y), k > 2) ~ C(c) * scale(x) + strata(f, half) + (1 | top:long)",
            {"family": "cox"},
            ["hazard"],
        ),
        ("cbind(k, 7 - k) ~ C(c):I(x^2) + beta(1 | g)", {"family": "binomial"}, ["mu"]),
        (
            {
                "a": hlik.Response("y ~ f + (1 |p| long)"),
                "b": hlik.Response("w + x ~ center(k) + (1 |p| long)"),
            },
            {},
            ["a.mu", "b.mu"],
        ),
    ],
    ids=["variance", "garch", "cox", "binomial", "responses"],
)
@pytest.mark.filterwarnings("error:.*(new levels|get NaN)")
def test_so_do_those_of_other_kinds_of_model(model, options, components, rng, tmp_path):
    require_fitted_values(
        hlik.fit(model, rich_table(), method="HL(1,1)", **options), components, rng, tmp_path
    )


def require_fitted_values(fit, components, rng, folder):
    data = rich_table()
    fit.save(folder / "fit")
    fits = [fit, hlik.load(folder / "fit"), pickle.loads(pickle.dumps(fit))]
    cases = []
    for count in (1, 2, 9, 72):
        rows = rng.choice(72, count, replace=count < 72)
        new = data.iloc[rows].drop(columns="y")
        polar = pl.from_pandas(new.astype({"o": int}))
        for each in (new, retyped(new, rng), polar, new.to_dict("list")):
            cases += [(fits[rng.integers(3)], each, rows, name) for name in components]
    with ThreadPoolExecutor(4) as threads:
        found = list(threads.map(lambda case: case[0].predict(case[1], case[3]), cases))
    for each, (*_, rows, name) in zip(found, cases, strict=True):
        np.testing.assert_allclose(each, fit.fitted(name).iloc[rows], rtol=1e-6, atol=1e-8)


def test_an_unseen_level_is_an_error_in_any_thread_and_under_any_filter():
    fit = hlik.fit("y ~ C(c)", DATA)

    def outcome(level):
        with warnings.catch_warnings(action="ignore"):
            try:
                return fit.predict({"c": [level]}).item()
            except ValueError as error:
                return "not among the levels" in str(error)

    with warnings.catch_warnings(), ThreadPoolExecutor(4) as threads:
        found = list(threads.map(outcome, [0, 9] * 50))
    assert found == [fit.coef().iloc[0], True] * 50


@pytest.mark.parametrize(
    "term", ["x", "I(2 * x)", "offset(x)", "(0 + x | g)", "spline(x)", "ar1(x)", "C(x > 0)"]
)
@pytest.mark.parametrize("value", ["0.5", pd.Timestamp("2020-01-01")])
def test_a_number_that_arrives_as_something_else_is_an_error(term, value):
    fit = hlik.fit(f"y ~ {term}", DATA.assign(x=DATA["c"] - 1.5), hold={"phi": 0})
    with pytest.raises(ValueError, match=r"numeric|numbers|holds times"):
        fit.predict({"x": [value], "g": [1]})


@pytest.mark.parametrize(
    ("labels", "new", "message"),
    [
        (["1.1", "1.10", "2", "3"], 1.1, "could mean '1.10?' or '1.10?'"),
        ([2**60 + k for k in range(4)], float(2**60), "too coarse"),
    ],
)
@pytest.mark.parametrize("term", ["C(c)", "(1 | c)", "(1 | top:c)"])
def test_a_label_that_could_be_several_is_refused(labels, new, message, term):
    fit = hlik.fit(f"y ~ {term}", DATA.assign(c=np.array(labels, dtype=object)[DATA["c"]]))
    with pytest.raises(ValueError, match=message):
        fit.predict({"c": [new], "top": [0]})


@pytest.mark.parametrize(
    "source",
    [
        lambda ids: pl.DataFrame({"y": DATA["y"].to_numpy(), "g": ids}),
        lambda ids: {"y": DATA["y"], "g": ids},
        lambda ids: DATA.assign(g=pd.array([e and e + 2**63 for e in ids], "UInt64")),
        lambda ids: DATA.assign(g=[e and Decimal(e * 10**6 + e % 100) for e in ids]),
    ],
)
def test_long_labels_beside_a_gap_stay_apart(source):
    fit = hlik.fit("y ~ (1 | g)", source([None, *(2**60 + int(g) for g in DATA["g"][1:])]))
    assert fit.loglik() == pytest.approx(hlik.fit("y ~ (1 | g)", DATA[1:]).loglik())
    assert (fit.ranef().index > 0).all()


def test_no_spelling_merges_levels():
    data = DATA.assign(
        a=np.where(DATA["c"] < 2, "p:q", "p"),
        b=np.where(DATA["c"] % 2, "r", "q:r"),
        f=np.array(["A", "__other__", "z", "{0}"])[DATA["c"]],
    )
    for model, plain in [("y ~ (1 | a:b)", "y ~ (1 | c)"), ("y ~ f", "y ~ C(c)")]:
        expected = hlik.fit(plain, data).fitted()
        np.testing.assert_allclose(hlik.fit(model, data).predict(data), expected, rtol=1e-6)


@thorough
@pytest.mark.parametrize("dtype", [float, str, "category"])
def test_strata_and_tags_match_by_value(dtype):
    data = event_times(1).assign(h=lambda d: d["g"] % 3)
    other = data.astype({"c": dtype, "h": dtype, "g": dtype})
    fit = hlik.fit("Surv(time, status) ~ x + strata(c, h)", data, family="cox")
    pd.testing.assert_frame_equal(fit.survival(other[:9]), fit.survival(data[:9]))

    def joint(second):
        first = hlik.Response("x ~ (1 |p| c:g)", data=data[:-9])
        model = {"a": first, "b": hlik.Response("time ~ shared(1 |p| c:g)", data=second[9:])}
        return hlik.fit(model, hold={"var(a.mu|c:g)": -1, "loading(p)": 1}).loglik()

    assert joint(other) == pytest.approx(joint(data))


@thorough
def test_a_profiled_outcome_matches_its_labels():
    fit = hlik.fit("y ~ f + (1 | g)", DATA.assign(f=DATA["c"].astype(str)))
    found, expected = (
        fit.predictive(e, [0, 1]) for e in ({"f": [1], "g": ["3"]}, {"f": ["1"], "g": [3]})
    )
    pd.testing.assert_frame_equal(found, expected)


def dropping(*arguments, **options):
    with pytest.warns(UserWarning, match="Dropped from"):
        return hlik.fit(*arguments, **options)


@pytest.mark.parametrize("empty", [(0, 0), (0, 1), (1, 1)])
@pytest.mark.parametrize("effects", ["given", "zero", "averaged"])
def test_an_empty_cell_has_no_prediction(empty, effects):
    """The other cells have those of the model with a mean for each."""
    data = DATA.assign(a=DATA["c"] % 2, b=DATA["c"] // 2, c=lambda d: 2 * d["a"] + d["b"])
    data = data[data["c"] != (lost := 2 * empty[0] + empty[1])]
    fit, cells = dropping("y ~ C(a) * C(b) + (1 | g)", data), hlik.fit("y ~ C(c) + (1 | g)", data)
    new = pd.DataFrame({"a": [0, 0, 1, 1], "b": [0, 1, 0, 1], "c": range(4), "g": 1})
    with pytest.warns(UserWarning, match=f"such as row {lost}, get NaN"):
        found = fit.predict(new, effects=effects, se=True)
    assert found.loc[lost].isna().all()
    expected = cells.predict(new.drop(lost), effects=effects, se=True)
    pd.testing.assert_frame_equal(found.drop(lost), expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("model", "component"),
    [
        ("y ~ x + z", "mu"),
        ("y ~ 1; phi ~ x + z", "phi"),
        ("y ~ (x + z || g)", "mu"),
        ("y ~ z + spline(x, knots=4)", "mu"),
    ],
)
@pytest.mark.filterwarnings("ignore:Dropped from")
def test_a_row_that_breaks_an_alias_has_no_prediction(model, component):
    fit = hlik.fit(model, DATA.assign(z=1.8 * DATA["x"] + 32))
    with pytest.warns(UserWarning, match="get NaN"):
        found = fit.predict({"x": [1, 1], "z": [33.8, 33.9], "g": [0, 0]}, component)
    assert list(found.isna()) == [False, True]


@pytest.mark.parametrize(("left", "family"), [("y", "gaussian"), ("Surv(exp(y), c > 0)", "cox")])
def test_contrasts_are_tested_only_where_they_can_be_estimated(left, family):
    data = DATA.assign(z=2 * DATA["x"])
    fit = dropping(f"{left} ~ x + w + z", data, family=family)
    plain = hlik.fit(f"{left} ~ x + w", data, family=family)
    for hypothesis, same in [("w", "w"), ("x + 2 * z = 1", "x = 1"), (["x", "z"], "x")]:
        np.testing.assert_allclose(fit.wald_test(hypothesis), plain.wald_test(same))
    for hypothesis in ["x", "z", {"x": 1, "w": -1}, fit.coef().index == "x"]:
        with pytest.warns(UserWarning, match="depends on which aliased column"):
            assert fit.wald_test(hypothesis).isna().all(axis=None)


def test_an_interaction_with_an_empty_cell_is_tested_whole():
    data = DATA.assign(a=DATA["g"] % 2).query("a + c > 0")
    with pytest.warns(UserWarning, match="depends on which aliased column"):
        table = dropping("y ~ C(a) * C(c)", data).wald_test()
    small, large = (hlik.fit(e, data).resid() for e in ("y ~ C(a) + C(c)", "y ~ C(4 * a + c)"))
    F = (small @ small / (large @ large) - 1) * (len(data) - 7) / 2
    assert list(table["statistic"].isna()) == [True, True, True, False]
    assert table["statistic"].iloc[-1] == pytest.approx(F, rel=1e-5)


@pytest.mark.parametrize(
    ("family", "small", "large"),
    [
        ("gaussian", "scale(y) ~ x + (1 | g)", "scale(y) ~ x + C(c) + (1 | g)"),
        ("gaussian", "y ~ x + (1 | g); var(mu|g) ~ w", "y ~ x + (1 | g); var(mu|g) ~ w; phi ~ x"),
        ("bernoulli", "y ~ C(c)", "y ~ C(c) * x"),
        ("cox", "Surv(time, status) ~ x", "Surv(time, status) ~ x + w"),
    ],
)
@pytest.mark.parametrize("keeps_index", [True, False])
def test_fits_on_the_same_rows_in_another_order_compare(family, small, large, keeps_index):
    data = event_times(1) if family == "cox" else simulate(family, 1)
    data = data.assign(x=data["x"].mask(data.index == 4), c=data["c"].mask(data.index == 4))
    other = data.sample(frac=1, random_state=1).astype({"g": str})
    other = other if keeps_index else other.reset_index(drop=True)
    first = hlik.fit(small, data, family=family)
    tables = [hlik.compare(first, hlik.fit(large, e, family=family)) for e in (data, other)]
    assert 0 < tables[0]["p_value"].iloc[1] < 1
    pd.testing.assert_frame_equal(*tables, rtol=1e-4)


def test_a_column_shuffled_by_itself_is_another_model():
    other = DATA.assign(x=DATA["x"].to_numpy()[::-1])
    note = hlik.compare(hlik.fit("y ~ x", DATA), hlik.fit("y ~ x + w", other))["note"].iloc[1]
    assert "neither model is a special case" in note


def test_fits_that_lose_different_rows_with_the_same_response_are_refused():
    data = simulate("bernoulli", 1)
    first, second = np.flatnonzero(data["y"])[:2]
    data.loc[first, "x"] = data.loc[second, "w"] = np.nan
    with pytest.raises(ValueError, match="different rows"):
        hlik.compare(*(hlik.fit(model, data, family="bernoulli") for model in ("y ~ x", "y ~ w")))
