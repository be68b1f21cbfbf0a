"""The order of visits and the gaps between them, and times that nearly keep to a schedule.

Expected values: a dense normal density, or the same model with the visits as numbers.
"""

import numpy as np
import pandas as pd
import pytest
from marks import thorough
from scipy import stats

import hlik
from hlik.structures.order import Order

WORDS = ["screening", "start", "middle", "late", "end"]


def series(rho, steps=range(5), subjects=30):
    steps = np.array(steps)
    root = np.linalg.cholesky(rho ** abs(steps - steps[:, None]))
    y = np.random.default_rng(5).normal(size=(subjects, len(steps))) @ root.T
    ids = np.repeat(np.arange(subjects), len(steps))
    return pd.DataFrame({"y": y.ravel(), "step": np.tile(steps, subjects), "id": ids})


def dense_loglik(data, covariance):
    y = data["y"].to_numpy().reshape(-1, len(covariance))
    return stats.multivariate_normal(cov=covariance).logpdf(y).sum()


LACKING = series(0.6, [0, 1, 3, 4])
VISITS = {
    "ordered": pd.Categorical.from_codes(LACKING["step"], WORDS, ordered=True),
    "arranged": pd.Categorical.from_codes(LACKING["step"], WORDS),
    "text": [f"week {2 + 4 * k}" for k in LACKING["step"]],
    "category": pd.Categorical([f"V{8 + k}" for k in LACKING["step"]]),
}
ABSENT = {"ordered": "middle", "arranged": "middle", "text": "week 10", "category": "V10"}


@pytest.mark.parametrize(
    ("labels", "places"),
    [
        (["V2", "V3", "V10"], [0, 1, 2]),
        (["V8", "V9", "V11", "V12"], [0, 1, 3, 4]),
        (["day -7", "day 0", "day 7"], [0, 1, 2]),
        (["T-9", "T-10", "T-11"], [0, 1, 2]),
        (["1 week", "2 weeks", "10 weeks"], [0, 1, 2]),
        (["0.5 h", "1 h", "1.5 h"], [0, 1, 2]),
        (["1: poor", "2: fair", "10: good"], [0, 1, 2]),
        (["0-4", "5-9", "10-14", "15+"], [0, 1, 2, 3]),
        (["2020-Q4", "2021-Q1", "2021-Q2"], [0, 1, 2]),
        (["2019-11", "2019-12", "2020-02"], [0, 1, 3]),
        (["2020-01-20", "2020-01-27", "2020-02-10"], [0, 1, 3]),
        (["2020-01-01", "2020-02-01", "2020-04-01"], [0, 1, 3]),
        (list(pd.PeriodIndex(["2019Q3", "2019Q4", "2020Q2"], freq="Q")), [0, 1, 3]),
        (["500 mg", "1,000 mg", "2,000 mg"], [0, 1, 3]),
        (["500", "1 000", "20 000"], [0, 1, 2]),
        (["0,5 h", "1 h", "1,5 h"], [0, 1, 2]),
        (["dose .25", "dose .5", "dose .75"], [0, 1, 2]),
        (["1e-04", "0.001", "0.01"], [0, 1, 2]),
        (["-1 h", "0 h", "+1 h"], [0, 1, 2]),
        (["(-Inf,-5]", "(-5,50]", "(50,100]", "(100,1e+03]"], [0, 1, 2, 3]),
        (["1/8", "1/4", "1/2"], None),
        (["3 mg", "1 g", "2 g"], None),
        ([1, 2, 4, 8], [0, 1, 2, 3]),
        (["low", "medium", "high"], None),
        (["baseline", "week 2", "week 10"], None),
        (["2 weeks", "3 months", "1 year"], None),
        (["500 mg", "1 g", "2 g"], None),
        (["12/2019", "01/2020", "02/2020"], None),
        (["faible", "moyen", "e\u0301leve\u0301"], None),
    ],
    ids=str,
)
def test_the_order_in_labels(labels, places):
    for column in (pd.Series(labels[::-1]), pd.Series(labels).astype("category")):
        if places is None:
            with pytest.raises(ValueError, match="order is unknown"):
                Order.of(column)
        else:
            order = Order.of(column)
            assert (list(order.levels), list(order.places)) == (labels, places)


@pytest.mark.parametrize("kind", VISITS)
@pytest.mark.parametrize("term", ["residual(ar1({} | id))", "ar1({} + 0 | id)", "rw({})"])
def test_an_absent_visit_is_a_gap_in_a_series(term, kind):
    data = LACKING.assign(
        visit=VISITS[kind], y=LACKING["y"] + LACKING["step"] ** 2 * ("rw" in term)
    )
    fit, plain = (hlik.fit(f"y ~ {term.format(e)}", data) for e in ("visit", "step"))
    assert fit.loglik("restricted") == pytest.approx(plain.loglik("restricted"))
    new = pd.DataFrame({"id": [3], "step": 2, "visit": ABSENT[kind]})
    assert fit.predict(new).item() == pytest.approx(plain.predict(new).item())
    assert "(1 missing)" in " ".join(repr(fit.summary()).split())


@pytest.mark.parametrize("kind", VISITS)
def test_a_gap_survives_saving(kind, tmp_path):
    data = LACKING.assign(visit=VISITS[kind])
    fit = hlik.fit("y ~ ar1(visit | id)", data)
    fit.save(tmp_path / "fit.hlik")
    new = data[:4].assign(id=[0, 0, 1, 99])
    found, expected = (
        each.predict(new, se=True) for each in (hlik.load(tmp_path / "fit.hlik"), fit)
    )
    pd.testing.assert_frame_equal(found, expected)


@thorough
@pytest.mark.parametrize("steps", [(0, 1, 3, 4), (0, 1, 4)], ids=["every lag", "no lag of 2"])
@pytest.mark.parametrize("term", ["residual(toep(0 + visit | id))", "toep(0 + visit | id)"])
def test_an_absent_visit_is_a_gap_in_a_toeplitz_pattern(term, steps):
    data, is_residual = series(0.6, steps, 60), "residual" in term
    data["visit"] = pd.Categorical.from_codes(data["step"], WORDS, ordered=True)
    hold = {} if is_residual else {"phi": np.log(0.1)}
    fit = hlik.fit(f"y ~ 0 + {term}", data, hold=hold)
    table, lags = fit.varcorr().set_index("parameter")["estimate"], np.subtract.outer(steps, steps)
    cor = np.array([[table[f"cor(lag {abs(e)})"] if e else 1 for e in row] for row in lags])
    sd = np.sqrt((fit.fitted("phi") if is_residual else table)[: len(steps)].to_numpy())
    covariance = cor * np.outer(sd, sd) + np.eye(len(sd)) * (0 if is_residual else 0.1)
    assert fit.converged and fit.loglik() == pytest.approx(dense_loglik(data, covariance))


@pytest.mark.parametrize(
    ("model", "family"),
    [
        ("y ~ ar1(visit | id)", "gaussian"),
        ("y ~ ou(factor(visit) + 0 | id)", "gaussian"),
        ("y ~ seasonal(visit, period=2)", "gaussian"),
        ("y ~ 0; phi ~ garch(visit)", "gaussian"),
        ("y ~ toep(0 + visit | id)", "gaussian"),
        ("y ~ toep(visit | id)", "gaussian"),
        ("y ~ residual(toep(0 + visit | id))", "gaussian"),
        ("y ~ ordered(visit)", "gaussian"),
        ("y ~ C(visit, contr.poly)", "gaussian"),
        ("ordered(visit) ~ y", "ordinal"),
        ("visit ~ y", "ordinal"),
    ],
)
def test_words_need_an_order(model, family):
    data = LACKING.assign(visit=pd.Categorical(np.array(WORDS)[LACKING["step"]]))
    with pytest.raises(ValueError, match="order is unknown"):
        hlik.build_model(model, data, family=family)


def test_an_order_in_the_equation_and_in_contrasts():
    data = series(0.6).assign(word=lambda d: np.array(WORDS)[d["step"]])
    data["week"] = "week " + (4 * data["step"]).astype(str)
    for typed, plain in [
        (f"residual(ar1(factor(word, levels={WORDS}) | id))", "residual(ar1(step | id))"),
        ("residual(ou(week | id))", "residual(ou(step | id))"),
        ("ordered(week)", "ordered(step)"),
    ]:
        found, expected = (hlik.fit(f"y ~ {each}", data) for each in (typed, plain))
        assert [found.loglik(), *found.coef()] == pytest.approx(
            [expected.loglik(), *expected.coef()]
        )
    assert list(found.predict(data[3:5])) == pytest.approx(list(found.fitted()[3:5]))


@pytest.mark.parametrize(("gap", "late"), [(7, 1 / 24), (7, 0.25), (14, 1), (0.25, 0.003)], ids=str)
@pytest.mark.parametrize("term", ["residual(ar1(t | id))", "ar1(t | id)"])
def test_a_late_visit_keeps_a_negative_correlation(term, gap, late):
    data = series(-0.6).assign(t=lambda d: gap * d["step"] + late * (d.index == 4))
    fit = hlik.fit(f"y ~ 0 + {term}", data, hold={} if "residual" in term else {"phi": -3.0})
    table = fit.varcorr().set_index("parameter")["estimate"]
    rho, noise = table["rho"], 0 if "residual" in term else np.exp(-3.0)
    variance = fit.fitted("phi")[0] if "residual" in term else table["var"] / (1 - rho**2)

    def loglik(rows):
        lags = abs(np.subtract.outer(*[rows["t"].to_numpy()] * 2)) / gap
        cor = abs(rho) ** lags * (-1) ** lags.round()
        return dense_loglik(rows, variance * cor + noise * np.eye(5))

    assert fit.converged and rho == pytest.approx(-0.6, abs=0.15)
    assert fit.loglik() == pytest.approx(sum(loglik(rows) for _, rows in data.groupby("id")))
    assert np.isfinite(fit.resid(kind="quantile")).all() and np.isfinite(fit.simulate(2)).all(
        axis=None
    )
    ahead = fit.predict({"id": [1], "t": [5.01 * gap]}).item()
    assert ahead == pytest.approx(rho * data["y"][9], rel=0.15)


def test_times_on_no_schedule_say_that_rho_is_positive():
    data = series(0.6).assign(t=np.random.default_rng(0).uniform(size=150))
    summary = " ".join(repr(hlik.fit("y ~ residual(ar1(t | id))", data).summary()).split())
    assert "no regular step, so rho is positive" in summary
