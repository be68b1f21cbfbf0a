"""Arithmetic and learnt state in equations. Expected values: NumPy, SciPy and formulaic itself."""

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix
from formulaic.materializers.types import FactorValues
from formulaic.transforms import TRANSFORMS, stateful_transform
from marks import thorough
from scipy import interpolate, linalg
from simulated import event_times, simulate

import hlik
from hlik.formula.columns.design import design
from hlik.formula.columns.evaluator import Scope
from hlik.formula.columns.table import select

DATA = simulate("gaussian", 1).assign(
    k=np.arange(72) % 7 + 1,
    b=lambda d: d["x"] > 0,
    f=lambda d: np.array(list("uvwz"), dtype=object)[d["c"]],
    **{"my x": lambda d: d["x"] + 5, "my x2": lambda d: d["w"]},
)
x, k, b = (DATA[name].to_numpy(dtype=float) for name in "xkb")


def table(data=DATA, **context):
    return select(dict(data.items()), data.index, np.arange(len(data)), Scope(context))


def columns(text, data=DATA, **context):
    found = design(f"0 + {text}", table(data, **context))
    is_own = [not label.endswith("[False]") for label in found.labels]  # a condition has two
    return found.matrix[:, is_own].squeeze()


ARITHMETIC = {
    "I(k^2)": k**2,
    "I(x^2 + 1)": x**2 + 1,
    "I((x + k)^2)": (x + k) ** 2,
    "I(k^(1 + 2) * 2)": 2 * k**3,
    "I(-k^2)": -(k**2),
    "I(2^k^0.5)": 2 ** (k**0.5),
    "I(k^-1)": 1 / k,
    "{k^b}": k**b,
    "I((k * 1000000) ** 4)": (k * 1e6) ** 4,
    "I(k * 10**18 + k * 10**18)": 2e18 * k,
    "I((k * 10**30 + k) % 1000)": k,
    "I(k^30):I(k^20)": k**50,
    "np.square(k * 4000000000)": (4e9 * k) ** 2,
    "np.power(k, 40)": k**40,
    "I(k.pow(40))": k**40,
    "I(b + (k > 4))": b + (k > 4),
    "I(b - (k > 4))": b - (k > 4),
    "np.add(b, b)": 2 * b,
    "I(-b)": -b,
    "I(b * (k > 4))": b * (k > 4),
    "I(x > 0 & k > 4)": b * (k > 4),
    "I(k == 1 | b)": np.maximum(b, k == 1),
    "I((k > 1) & ~b)": (k > 1) * (1 - b),
    "I(k & 4 > 0)": k >= 4,
    "I(k & 2**2 == 1 << 2)": k >= 4,
    "I(0 < k & 4)": k >= 4,
    "I(~(k % 2))": 1 - k % 2,
    "I(b + b if True else 0)": 2 * b,
    "I(2 < k <= 5)": (k > 2) * (k <= 5),
    "I(f == 'u^v')": 0 * k,
    "I(`my x` - `my x2`^2)": x + 5 - DATA["w"].to_numpy() ** 2,
    "exp(b)": np.exp(b),
}


@pytest.mark.parametrize("text", ARITHMETIC)
@pytest.mark.parametrize("dtype", ["int64", "int8", "uint64", "Int16", "int32[pyarrow]", object])
def test_arithmetic(text, dtype):
    found = columns(text, DATA.astype({"k": dtype}))
    np.testing.assert_allclose(found, ARITHMETIC[text], rtol=1e-14)


@pytest.mark.parametrize(
    "model",
    [
        "I({}) ~ x",
        "y ~ offset({} / 50)",
        "y ~ x; phi ~ I({})",
        "y ~ (0 + I({}) | g)",
        "y ~ spline({})",
        "cbind({}, 60 - k) ~ x",
        "Surv({}, b) ~ w",
    ],
)
def test_every_place_has_the_same_arithmetic(model):
    family = {"cb": "binomial", "Su": "cox"}.get(model[:2], "gaussian")
    typed, meant = (
        hlik.fit(model.format(text), DATA.assign(z=k**2 + b + (k > 4)), family=family)
        for text in ["(k^2 + (b + (k > 4)))", "z"]
    )
    assert typed.loglik() == pytest.approx(meant.loglik(), abs=1e-7)


def _orthonormal(powers):
    q, r = np.linalg.qr(powers)
    return (q * np.sign(np.diag(r)))[:, 1:]


def _cardinal(knots, ends):
    values = np.eye(len(knots))
    if ends == "periodic":
        values = np.vstack([values[:-1, :-1], values[:1, :-1]])
    return interpolate.CubicSpline(knots, values, bc_type=ends)(k)


LEVEL = DATA["c"].to_numpy()
LENT = {
    "log(k)": np.log(k),
    "log2(k)": np.log2(k),
    "log10(k)": np.log10(k),
    "exp(k)": np.exp(k),
    "exp2(k)": 2**k,
    "exp10(-k)": 10**-k,
    "np.log1p(b)": np.log1p(b),
    "I(k)": k,
    "Q('my x')": x + 5,
    "center(k)": k - k.mean(),
    "scale(k)": (k - k.mean()) / k.std(ddof=1),
    "scale(k * 10**10, center=False)": k / np.sqrt((k**2).sum() / 71),
    "standardize(b)": (b - b.mean()) / b.std(),
    "np.nan_to_num(lag(k, 2))": np.r_[0, 0, k[:-2]],
    "poly(k, 3)": _orthonormal(np.vander(k, 4, increasing=True)),
    "poly(k * 10**7, 3, raw=True)": np.vander(k * 1e7, 4, increasing=True)[:, 1:],
    "bs(k, knots=[3])": interpolate.BSpline.design_matrix(k, [1] * 4 + [3] + [7] * 4, 3).toarray()[
        :, 1:
    ],
    "cr(k, knots=[3, 4])": _cardinal([1, 3, 4, 7], "natural"),
    "cs(k, knots=[2])": _cardinal([1, 2, 7], "natural"),
    "cc(k, knots=[3, 4])": _cardinal([1, 3, 4, 7], "periodic"),
    "C(c)": np.eye(4)[LEVEL],
}
CONTRASTS = {
    "Treatment(2)": np.eye(4)[:, [0, 1, 3]],
    "contr.SAS": np.eye(4)[:, :3],
    "Sum": np.vstack([np.eye(3), -np.ones(3)]),
    "Helmert": -(linalg.helmert(4) * np.sqrt([[2], [6], [12]])).T,
    "Diff": np.linalg.inv(np.vstack([np.full(4, 0.25), np.diff(np.eye(4), axis=0)]))[:, 1:],
    "Poly": _orthonormal(np.vander(np.arange(4.0), 4, increasing=True)),
}


@pytest.mark.parametrize("text", LENT)
def test_the_functions_that_formulaic_lends(text):
    np.testing.assert_allclose(columns(text), LENT[text], rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize("name", CONTRASTS)
def test_contrasts(name):
    found = design(f"C(c, {name})", table()).matrix[:, 1:]
    np.testing.assert_allclose(found, CONTRASTS[name][LEVEL], atol=1e-12)


def test_no_lent_function_is_left_unchecked():
    checked = " ".join([*LENT, *CONTRASTS, *DESIGNS])
    assert not [name for name in TRANSFORMS if name not in checked]


def test_hashed_labels():
    from hashlib import md5

    buckets = [int(md5(each.encode()).hexdigest(), 16) % 5 for each in DATA["f"]]
    np.testing.assert_array_equal(columns("hashed(f, 5)"), np.eye(5)[buckets])


@stateful_transform
def from_the_first(values, _state=None):
    return values - _state.setdefault("first", values[0])


OWN = {
    "from_the_first": from_the_first,
    "both": lambda u, v: pd.DataFrame({"sum": u + v, "gap": u - v}),
    "side": lambda u: TRANSFORMS["C"](np.where(u > 0, "up", "down"), TRANSFORMS["Sum"]),
    "doubled": lambda u: FactorValues(u, encoder=lambda values, *_, **__: 2 * values),
    "pd": pd,
}
DESIGNS = [
    "f * C(top) * x",
    "0 + f:C(top) + x:f",
    "(f + C(b) + x + w) ** 2 - x:w",
    "f / C(top) + x %in% f",
    "2:x + w + w:f",
    "x:C(f, contr.helmert):poly(w, 2)",
    "bs(x, df=4, include_intercept=True) * f",
    "C(f, levels=['z', 'w', 'v', 'u']) + C(c, {'a': [1, 0, 0, -1], 'b': [0, 1, -1, 0]})",
    "hashed(g, 4):x + C(k // 2) + I( x**2 ) + {k*2} + `my x`:log(`my x`)",
    "from_the_first(x) + both(x, w):f + side(x) + doubled(w)",
    "I([e**2 for e in x] + 0 * x) + I(x.apply(lambda e: max(e, 0))) + pd.cut(x, [-9, 0, 9])",
]


@pytest.mark.parametrize("text", DESIGNS)
def test_designs_are_formulaics(text):
    own, data = table(**OWN), DATA.iloc[[5, 3, 40]]
    found, expected = design(text, own), model_matrix(text, DATA, context=OWN, na_action="ignore")
    assert list(found.labels) == list(expected.columns)
    np.testing.assert_allclose(found.matrix, expected.to_numpy(dtype=float), atol=1e-14)
    new = own.new_rows(data, found.variables)[0]
    np.testing.assert_allclose(found.at(new), found.matrix[[5, 3, 40]], atol=1e-14)


def test_a_power_keeps_its_spelling_and_its_parents():
    fit = hlik.fit("y ~ I((x+1)^2) + I(w**2)", DATA, hold={"mu": {"I((x+1)^2)": 0.5}})
    assert list(fit.coef().index) == ["Intercept", "I((x + 1) ^ 2)", "I(w ** 2)"]
    data = DATA.assign(y=x**2 + DATA["y"] / 10)
    chosen = hlik.select("y ~ x + w + I(x^2)", data, hierarchy="strong", criterion="bic")
    assert {"x", "I(x ^ 2)"} <= set(chosen.selected)


NEW = DATA.iloc[[60, 2, 31]].assign(x=[0.3, -0.2, 1.1])
LEARNT = {
    "x - x.mean()": lambda new: new - x.mean(),
    "(x - np.median(x)) / max(abs(x))": lambda new: (new - np.median(x)) / abs(x).max(),
    "scale(x) * len(x) / 50": lambda new: (new - x.mean()) / x.std(ddof=1) * 72 / 50,
    "x * (x > x.quantile(0.3))": lambda new: new * (new > np.quantile(x, 0.3)),
    "x - x[0] - x[x > 0].min()": lambda new: new - x[0] - x[x > 0].min(),
    "np.maximum(x, x.describe()['25%'])": lambda new: np.maximum(new, np.quantile(x, 0.25)),
}


@thorough
@pytest.mark.parametrize("code", LEARNT)
@pytest.mark.parametrize(
    "term", ["I({})", "offset({})", "(0 + I({}) | top)", "spline({}, knots=5)"]
)
def test_what_is_learnt_is_learnt_once(code, term):
    hold = {"phi": 0.0}
    fit = hlik.fit(f"y ~ {term.format(code)}", DATA, hold=hold)
    plain = hlik.fit(f"y ~ {term.format('z')}", DATA.assign(z=LEARNT[code](x)), hold=hold)
    expected = plain.predict(NEW.assign(z=LEARNT[code](NEW["x"])))
    np.testing.assert_allclose(fit.predict(NEW), expected, rtol=1e-5)


def test_a_variance_learns_from_its_levels():
    data = DATA.iloc[np.r_[:72, 0:6, 0:6]].reset_index(drop=True)
    fit = hlik.fit("y ~ (1 | g); var(mu|g) ~ I(w - w.mean())", data)
    w = data.groupby("g")["w"].first()
    expected = fit.coef("var(mu|g)") @ [1, 2 - w.mean()]
    assert fit.predict({"w": [2]}, "var(mu|g)", scale="link").item() == pytest.approx(expected)


@thorough
def test_a_profiled_outcome_learns_nothing_from_its_row():
    new, values = {"x": [9.0]}, [0.0, 30.0, 40.0]
    fit = hlik.fit("y ~ 0 + I((x - x.mean())^2)", DATA)
    plain = hlik.fit("y ~ 0 + z", DATA.assign(z=(x - x.mean()) ** 2))
    expected = plain.predictive({"z": [(9 - x.mean()) ** 2]}, values)
    pd.testing.assert_frame_equal(fit.predictive(new, values), expected, rtol=1e-5)


@pytest.mark.parametrize(
    "term",
    [
        "I(x.rank())",
        "offset(x.cumsum() / 9)",
        "I((x - x.mean()).cumsum())",
        "I(x - x.groupby(g).transform('mean'))",
        "np.nan_to_num(lag(x))",
        "spline(np.argsort(np.argsort(x)), knots=4)",
        "(0 + demeaned(x) | g)",
        "I(x * np.arange(len(x)))",
        "C(pd.qcut(x, 2, labels=False))",
    ],
)
def test_what_cannot_be_kept_is_refused_at_prediction(term):
    fit = hlik.fit(f"y ~ {term}", DATA, context={"demeaned": lambda u: u - u.mean(), "pd": pd})
    np.testing.assert_allclose(fit.predict(DATA), fit.fitted())
    for new in (DATA.nsmallest(3, "x"), DATA.nlargest(5, "x")):
        with pytest.raises(ValueError, match="Cannot evaluate"):
            fit.predict(new)


def test_names_keep_their_source():
    fit = hlik.fit("y ~ I(x * a) + v", DATA, context={"a": 2.0, "v": k})
    np.testing.assert_allclose(fit.predict(DATA.assign(a=5.0)), fit.fitted())
    np.testing.assert_allclose(fit.predict(DATA[:3].assign(v=k[:3])), fit.fitted()[:3])
    with pytest.raises(ValueError, match="column 'v'"):
        fit.predict(DATA[::-1].reset_index(drop=True))


def test_a_mask_from_the_context_is_no_condition():
    np.testing.assert_array_equal(columns("I(k & mask > 0)", mask=4), k >= 4)
    with pytest.raises(ValueError, match="Put each comparison in brackets"):
        columns("I(k & g > 0)")


def test_a_name_keeps_its_spelling():
    np.testing.assert_array_equal(columns("I(2 * \u00b5)", DATA.assign(**{"\u00b5": k})), 2 * k)


def test_an_own_function_sees_a_small_change_in_a_large_number():
    data = DATA.assign(t=1.7e9 + 60 * x)
    fit = hlik.fit("y ~ minutes(t)", data, context={"minutes": lambda t: (t - 1.7e9) / 60})
    moved = fit.predict(data.assign(t=data["t"] + 60)) - fit.fitted()
    np.testing.assert_allclose(moved, fit.coef().iloc[1])


def test_a_lag_within_groups_carries_to_new_groups():
    fit = hlik.fit("y ~ I(x.groupby(g).shift(1).fillna(0))", DATA)
    np.testing.assert_allclose(fit.predict(DATA[6:18].assign(g=DATA["g"] + 99)), fit.fitted()[6:18])


@pytest.mark.parametrize("term", ["M", "I(M[:, 0])", "offset(M @ [1, 0])"])
def test_a_matrix_from_the_context_belongs_to_its_rows(term):
    fit = hlik.fit(f"y ~ w + {term}", DATA, context={"M": np.c_[x, k]})
    np.testing.assert_allclose(fit.predict(DATA), fit.fitted())
    for new in (DATA[::-1], DATA[::-1].reset_index(drop=True), DATA[:5]):
        with pytest.raises(ValueError, match="cannot be carried"):
            fit.predict(new)
    with pytest.raises(ValueError, match="in another order"):
        hlik.fit("y ~ v", DATA, context={"v": DATA["x"][::-1]})


def test_a_date_may_arrive_as_iso_text():
    days = pd.date_range("2020-05-01", periods=72)
    fit = hlik.fit("y ~ I(day > '2020-06-01')", DATA.assign(day=days))
    np.testing.assert_allclose(fit.predict({"day": days.strftime("%Y-%m-%d")}), fit.fitted())


def test_a_second_argument_is_never_an_output():
    with pytest.raises(ValueError, match="log takes 1 argument"):
        hlik.fit("y ~ log(k, x)", DATA)


@pytest.mark.parametrize("family", ["cox", "bernoulli"])
@pytest.mark.parametrize(("unit", "dtype"), [(1e-9, float), (1, "float32"), (1e9 / 7, float)])
def test_times_that_differ_by_round_off_are_tied(family, unit, dtype, rng):
    """Expected: the fit to the exact times, which are whole numbers."""
    data = event_times(1).assign(time=lambda d: np.ceil(2 * d["time"]))
    data["entry"] = np.round(rng.uniform(40, 70, 80), 1) * unit
    data["exit"] = data["entry"] + data["time"] / 10 * unit
    data = data.astype({"entry": dtype, "exit": dtype})
    assert (data["exit"] - data["entry"]).nunique() > data["time"].nunique()
    fit, exact = (
        hlik.fit(f"Surv({time}, status) ~ x", data, family=family)
        for time in ("exit - entry", "time")
    )
    assert fit.loglik() == pytest.approx(exact.loglik(), abs=1e-8)
    times = np.arange(1, 5)
    np.testing.assert_allclose(
        fit.survival(data[:2], times / 10 * unit), exact.survival(data[:2], times), rtol=1e-6
    )


def test_seconds_since_1970_are_not_tied():
    data = event_times(1).assign(time=lambda d: np.round(20 * d["time"]))
    fits = [hlik.fit(f"Surv(time + {e}, status) ~ x", data, family="cox") for e in (0, 1.7e9)]
    assert fits[0].loglik() == pytest.approx(fits[1].loglik(), abs=1e-8)


@pytest.mark.parametrize(
    ("model", "is_said"),
    [
        ("Surv(start, time, status) ~ x + (1 | g)", True),
        ("Surv(start, time, status) ~ x", False),
        ("Surv(time, status) ~ x + (1 | g)", False),
    ],
)
def test_the_summary_says_that_a_frailty_ignores_late_entry(model, is_said):
    notes = " ".join(hlik.fit(model, event_times(1), family="weibull").summary().notes)
    assert ("does not condition a frailty on survival to entry" in notes) == is_said


GAPPY = DATA.assign(y=DATA["y"].where(DATA["x"] < 0.4), z=DATA["w"].where(DATA.index % 7 > 0))
OF_ALL_ROWS = {
    "I(x - mean(x))": x - x.mean(),
    "scale(x)": (x - x.mean()) / x.std(ddof=1),
    "I(1 * (x > median(x)))": 1 * (x > np.median(x)),
    "I(x / x.quantile(0.9))": x / np.quantile(x, 0.9),
    "I(z - mean(x))": GAPPY["z"] - x.mean(),
    "center(z - max(x))": GAPPY["z"] - GAPPY["z"].mean(),
    "center(log(0.4 - x))": (logs := np.log((0.4 - DATA["x"]).where(x < 0.4))) - logs.mean(),
    "poly(x, 1)": (x - x.mean()) / np.linalg.norm(x - x.mean()),
    "bs(x, degree=1, df=1)": (x - x.min()) / np.ptp(x),
    "scale(x.rank())": (DATA["x"].rank() - 36.5) / DATA["x"].rank().std(),
    "I(x - x.groupby(g).transform('mean'))": x - DATA.groupby("g")["x"].transform("mean"),
    "I(1 * (pd.cut(x, 5, labels=False) > 0))": 1 * (x > x.min() + np.ptp(x) / 5),
}


@pytest.mark.parametrize("term", OF_ALL_ROWS)
def test_an_expression_learns_before_rows_are_dropped(term):
    """As in R's model.frame, it equals a column that was made beforehand."""
    model = hlik.build_model(f"y ~ 0 + {term}", GAPPY, context={"pd": pd})
    kept, line = model.description.responses[0].kept, model.description.predictors["mu"]
    assert 10 < len(kept) < 60
    found = line.expression.evaluate({"mu": np.ones(1)})
    np.testing.assert_allclose(found, np.asarray(OF_ALL_ROWS[term])[kept], atol=1e-12)


def test_a_vector_from_the_context_is_not_lent_to_other_rows():
    fit = hlik.fit("y ~ x + offset(log(time))", DATA, context={"time": 1.0 + k})
    np.testing.assert_allclose(fit.predict(DATA), fit.fitted())
    for new in (DATA.assign(x=x + 1), DATA[["x"]]):
        with pytest.raises(ValueError, match="need a column 'time'"):
            fit.predict(new)
