"""Type 3 tests, Kenward-Roger, marginal means and contrasts.

Expected values: lmerTest 3.1-3, pbkrtest 0.5.2 and emmeans 1.8.4, unless a test says otherwise.
"""

import numpy as np
import pandas as pd
import pytest
from marks import thorough
from matplotlib.figure import Figure
from scipy import special, stats
from trials import repeated_measures, split_plot

import hlik
from hlik.results.inference.multiplicity import range_tail

DATA, KR, TERMS = split_plot(), "kenward-roger", ["a", "b", "x", "a:b"]


@pytest.fixture(scope="module")
def fit():
    return hlik.fit("y ~ a * b + x + (x | subject)", DATA)


def close(table, expected):
    return np.asarray(table) == pytest.approx(np.array(expected), rel=1e-5)


def test_type_3(fit):
    table = fit.wald_test(type=3).loc[TERMS]
    assert close(table["statistic"], [5.601057, 6.558205, 30.826827, 1.473729])
    assert close(table["df_denominator"], [11.565713, 25.703275, 11.419408, 25.567863])


@pytest.mark.parametrize(
    "terms", ["C(a, Helmert) * ordered(b)", "0 + C(a, Treatment('r')) * C(b, Sum)"]
)
def test_type_3_does_not_depend_on_the_coding(terms, fit):
    found = hlik.fit(f"y ~ {terms} + x + (x | subject)", DATA).wald_test(type=3)[-3:]
    assert close(found.iloc[:, 2:], fit.wald_test(type=3)[-3:].iloc[:, 2:])


def test_type_3_takes_a_condition_as_a_factor():
    data = DATA.assign(is_p=DATA["a"] == "p")
    own, coded = (hlik.fit(f"y ~ b * {e}", data).wald_test(type=3) for e in ("is_p", "C(is_p)"))
    assert close(own["statistic"], coded["statistic"])


def test_kenward_roger(fit):
    table = fit.wald_test(type=3, df=KR).loc[TERMS]
    assert close(table["statistic"], [4.454368, 5.519227, 25.287794, 1.315743])
    assert close(table["df_denominator"], [11.383482, 25.078431, 8.345591, 24.488977])


@thorough
def test_kenward_roger_gives_hotellings_test():
    """Expected: the exact F of complete repeated measures with a free covariance."""
    wide = repeated_measures().pivot(index="id", columns="visit", values="y").dropna()
    fit = hlik.fit("y ~ visit + residual(us(0 + visit | id))", wide.stack().reset_index(name="y"))
    gaps, n = np.diff(wide, axis=1), len(wide)
    square = n * gaps.mean(axis=0) @ np.linalg.solve(np.cov(gaps.T), gaps.mean(axis=0))
    found = fit.wald_test("visit", df=KR)[["statistic", "df_denominator"]]
    assert close(found, [[square * (n - 3) / 3 / (n - 1), n - 3]])


def test_kenward_roger_with_a_structure_and_with_weights():
    """Expected: the same model written with a plain term, and with repeated rows."""
    weights, context = 1 + np.arange(len(DATA)) % 2, {"K": np.eye(15)}
    own = hlik.fit(
        "y ~ a * b + related(subject, cov=K)", DATA, context=context, frequency_weights=weights
    )
    plain = hlik.fit("y ~ a * b + (1 | subject)", DATA.loc[DATA.index.repeat(weights)])
    assert close(*(each.wald_test(type=3, df=KR).iloc[:, 2:5] for each in (own, plain)))


def test_means(fit):
    table = fit.means("a", df=KR)
    assert list(table.index) == [*"pqr"] and close(table["df"].round(2), [11.98, 12.08, 11.88])
    assert close(table.drop(columns="df")[:1], [[0.4005586, 0.6514362, -1.0190243, 1.8201416]])


def test_means_of_counts():
    options = {"family": "poisson", "method": "HL(1,1)", "reml": False}
    fit = hlik.fit("count ~ a * b + x + (1 | subject)", DATA, **options)
    found = fit.means("a", df="asymptotic", scale="response")[1:2]
    assert close(found, [[2.463118, 0.493656, np.inf, 1.662984, 3.648232]])


def test_contrasts(fit):
    expected = [-2.641311, 0.9244337, 11.293929, -5.128486, -0.1541365, -2.857221, 0.03749187]
    assert close(fit.contrasts("a", df=KR).loc["p - r"], expected)
    expected = [-1.40934, 0.9015388, 15.321908, -3.745848, 0.9271679, -1.56326, 0.2906527]
    assert close(fit.contrasts("a", by="b").loc["l", "p - q"], expected)
    expected = [0.2404658, 0.002259434, 0.01281582, 0.1792505, 0.3228983, 0.4721066]
    assert close(fit.contrasts("b", adjust="holm")["p_value"], expected)
    plain, all_six = (fit.contrasts("b", adjust=e)["p_value"] for e in ("none", "bonferroni"))
    assert close(all_six, np.minimum(6 * plain, 1))


def test_the_studentized_range():
    """Expected: SciPy's; and for two means, Student's t, which is known far into the tail."""
    q, df = np.array([0.5, 3, 6, 30, 4.5]), np.array([1, 3.3, 40, 2, 5e4])
    for k in (3, 56):
        assert close(range_tail(q, k, df), stats.studentized_range.sf(q, k, df))
    found = range_tail(2**0.5 * np.full(3, 12.0), 2, np.array([8, 100, np.inf]))
    assert found == pytest.approx(2 * stats.t.sf(12, [8, 100, np.inf]), rel=1e-4, abs=0)


@pytest.mark.filterwarnings("ignore:Dropped")
def test_an_empty_cell():
    """A difference can be estimated where the means cannot. Expected: its coefficient."""
    data = DATA.query("a != 'q' or b != 'l'").assign(side=lambda d: np.where(d["x"] > 2, "u", "v"))
    fit = hlik.fit("y ~ a * b + side", data)
    with pytest.warns(UserWarning, match="cannot estimate"):
        assert list(fit.means("a")["estimate"].isna()) == [False, True, False]
    assert fit.contrasts("side")["estimate"].item() == pytest.approx(-fit.coef()["side[T.v]"])
    with pytest.warns(UserWarning, match="cannot estimate"):
        table = fit.wald_test(type=3)
    assert np.isnan(table["statistic"]["a"]) and close(table[-1:][["df"]], [[5]])


def test_a_number_that_is_a_factor_or_is_given_values():
    data = DATA.assign(dose=DATA["subject"] % 3 * 10)
    fit = hlik.fit("y ~ factor(dose) * log(x + 2) + offset(x); phi ~ b", data)
    expected = fit.predict({"dose": [0, 10, 20], "x": data["x"].mean()})
    assert close(fit.means("dose")["estimate"], expected)
    found = fit.means("x", by="dose", at={"x": [1, 3]}).loc[10, "estimate"]
    assert close(found, fit.predict({"dose": 10, "x": [1, 3]}))
    found = fit.means("b", component="phi", scale="response")["estimate"]
    assert close(found, fit.predict({"b": [*"klmn"]}, "phi"))


def test_the_plot(fit):
    ax = fit.plot("b", kind="means", by="a", ax=Figure().subplots())
    assert close(ax.lines[1].get_ydata(), fit.means("b", by="a").loc["q", "estimate"])
    assert [each.get_text() for each in ax.get_xticklabels()] == [*"klmn"]


def test_refusals(fit):
    counts = hlik.fit("count ~ a", DATA, family="poisson")
    for call, message in [
        (lambda: fit.means("x"), "is a number"),
        (lambda: fit.means("subject"), "Unknown column of the fixed terms"),
        (lambda: fit.contrasts("a", by="a"), "twice"),
        (lambda: fit.contrasts("a", adjust="tukee"), "Did you mean 'tukey'"),
        (lambda: fit.wald_test(type=2), "`type`"),
        (lambda: fit.wald_test(df=KR, errors="sandwich"), "its own errors"),
        (lambda: counts.means("a", df=KR), "normal response"),
        (lambda: hlik.fit("y ~ a", DATA, reml=False).wald_test(df=KR), "reml=True"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def estimates(equations, data, factor="a", scale="link", **options):
    fit = hlik.fit(equations, data, method="HL(1,1)", **options)
    return fit.means(factor, scale=scale)[["estimate", "std_error"]].to_numpy()


def test_every_value_of_a_code_or_an_indicator_counts_once():
    """Expected: the average of the predictions over emmeans' grid."""
    data = DATA.assign(k=np.arange(len(DATA)) % 5, sex=1 + (DATA["subject"] % 4 == 0))
    fit = hlik.fit("y ~ a + k + factor(k > 2) + sex", data[::-1], method="HL(1,1)")
    grid = pd.MultiIndex.from_product([[*"pqr"], range(5), [1, 2]], names=["a", "k", "sex"])
    cells = fit.predict(grid.to_frame())
    for factor in ("a", "sex"):
        assert close(fit.means(factor)["estimate"], cells.groupby(factor).mean())


def test_many_indicators_and_a_split_need_no_large_grid():
    """Expected: each indicator at one half, and the split by its share of the distinct values."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.integers(2, size=(300, 30))).add_prefix("b")
    data = data.assign(a=[*"pqr"] * 100, x=rng.normal(size=300), y=rng.normal(size=300))
    fit = hlik.fit(f"y ~ a * factor(x > 1) + {' + '.join(data.columns[:30])}", data)
    rows = data.assign(**dict.fromkeys(data.columns[:30], 0.5))
    assert close(fit.means("a")["estimate"], [fit.predict(rows.assign(a=e)).mean() for e in "pqr"])


def test_an_interaction_of_codes_is_a_factor_of_the_cells_that_occur():
    """Expected: the same factor as a column."""
    data = DATA.assign(c=DATA["subject"] % 2, e=np.arange(len(DATA)) % 3).query("c + e < 3")
    data = data.assign(cell=data["c"] + 2 * data["e"])
    assert close(*(estimates(f"y ~ b + {e}", data, "b") for e in ("interaction(c, e)", "C(cell)")))


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize("terms", ["a + part", "a / part", "a / b"])
def test_nested_factors_with_unequal_numbers_of_levels(terms):
    """Expected: averages of the cells' own means, first within each level of a."""
    data = DATA.query("a != 'q' or b < 'm'").assign(part=lambda d: d["a"] + d["b"])
    data = data.assign(side=np.arange(len(data)) % 2 == 0)
    fit = hlik.fit(f"y ~ side + {terms}", data, method="HL(1,1)")
    seen = data[["a", "b", "part"]].drop_duplicates()
    both = pd.concat([seen.assign(side=each) for each in (False, True)], ignore_index=True)
    cells = fit.predict(both).groupby([both["side"], both["a"]]).mean()
    for factor in ("a", "side"):
        assert close(fit.means(factor)["estimate"], cells.groupby(factor).mean())
    inner = terms.split()[-1]
    assert len(fit.means(inner, by="a")) == 10
    assert list(fit.contrasts(inner, by="a").groupby("a").size()) == [6, 1, 6]
    assert [
        len(e.get_xdata())
        for e in fit.plot(inner, kind="means", by="a", ax=Figure().subplots()).lines
    ] == [4, 2, 4]


@pytest.mark.parametrize(
    ("left", "inverse"),
    [
        ("log(z + 1)", np.expm1),
        ("np.log10(z)", lambda e: 10**e),
        ("2 * sqrt(z)", lambda e: e**2 / 4),
        ("I(1 / z)", np.reciprocal),
        ("I((z^0.5 - 1) / 0.5)", lambda e: (1 + e / 2) ** 2),
        ("log(z / (20 - z))", lambda e: 20 * special.expit(e)),
        ("scale(z)", lambda e: 10 + DATA["y"].mean() / 3 + e * DATA["y"].std() / 3),
        ("I(z - x)", np.positive),
        ("I(z / 100)", np.positive),
    ],
)
def test_a_transformation_is_undone(left, inverse):
    """Expected: its inverse at the mean and at the ends of the interval."""
    fit = hlik.fit(f"{left} ~ a", DATA.assign(z=10 + DATA["y"] / 3), method="HL(1,1)")
    columns = ["estimate", "conf_low", "conf_high"]
    link, found = (fit.means("a", scale=each)[columns] for each in ("link", "response"))
    assert close(np.sort(found), np.sort(inverse(link.to_numpy())))


@pytest.mark.parametrize(
    ("equations", "family"),
    [
        ("grade ~ {0} + x", "ordinal"),
        ("Surv(exp(y), x > 1) ~ {0} + x", "cox"),
        pytest.param("grade ~ {0} + x; phi ~ {0}", "ordinal", marks=thorough),
    ],
)
def test_means_without_an_intercept_do_not_depend_on_the_reference_level(equations, family):
    data = DATA.assign(grade=np.digitize(DATA["y"], DATA["y"].quantile([0.3, 0.5, 0.8])))
    codings = (equations.format(f"C(a, Treatment({each!r}))") for each in "pr")
    first, last = (estimates(each, data, family=family, reml=False) for each in codings)
    assert first == pytest.approx(last, abs=1e-4)


def test_ordinal_means_are_measured_from_the_middle_of_the_thresholds():
    """Expected: emmeans' definition of the latent mean, and the scores by their chances."""
    data = DATA.assign(grade=np.digitize(DATA["y"], DATA["y"].quantile([0.3, 0.5, 0.8])))
    fit = hlik.fit("grade ~ a", data, family="ordinal", method="HL(1,1)", reml=False)
    above = np.append(0, fit.coef())[:, None] - fit.coef("thresholds").to_numpy()
    assert close(fit.means("a")["estimate"], above.mean(axis=1))
    assert close(fit.means("a", scale="response")["estimate"], special.expit(above).sum(axis=1))


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize(
    ("equations", "expected"),
    [
        ("y ~ side + a + part", [[2.025995, 0.3683396], [1.439449, 0.3406502]]),
        ("log(y + 10) ~ side + k + factor(k > 2)", [[1.732473, 0.4716373], [1.164053, 0.4094326]]),
        pytest.param(
            "grade ~ side + b; phi ~ b",
            [[0.2038449, 0.421279], [0.1033689, 0.387917]],
            marks=thorough,
        ),
    ],
)
def test_grids_like_those_of_emmeans(equations, expected):
    """Expected: emmeans(m, "side", type = "response") of emmeans 2.0.4, for lm and for clm."""
    data = DATA.query("a != 'q' or b < 'm'").assign(
        part=lambda d: d["a"] + d["b"],
        k=lambda d: d["subject"] % 5,
        side=lambda d: np.where(d["x"] > 2, "u", "v"),
        grade=lambda d: np.digitize(d["y"], [0, 1.5, 3]),
    )
    is_ordinal = equations.startswith("grade")
    options = {"family": "ordinal", "reml": False} if is_ordinal else {"scale": "response"}
    assert close(estimates(equations, data, "side", **options), expected)
