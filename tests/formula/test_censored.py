"""Open ends, and the forms of Surv(). Expected values: SciPy's normal distribution."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hlik
from hlik.cli.commands import main

Y = np.random.default_rng(8).normal(3, 1, 60).round(3)
CODE = np.select([Y > 4, Y < 2, np.arange(60) % 4 == 0], [0, 2, 3], 1)  # as for type="interval"
LOWER = np.choose(CODE, [4, Y, -np.inf, np.floor(Y)])
UPPER = np.choose(CODE, [np.inf, Y, 2, np.floor(Y) + 1])
DATA = pd.DataFrame({"lower": LOWER, "upper": UPPER}).replace([-np.inf, np.inf], np.nan)
DATA = DATA.assign(y=Y, code=CODE, time=DATA["lower"].fillna(2), end=DATA["upper"].where(CODE == 3))
HELD = {"family": "censored(gaussian)", "hold": {"mu": 3.0, "phi": 0.0}}


def expected(lower=LOWER, upper=UPPER):
    law = stats.norm(3)
    return np.log(np.where(lower == upper, law.pdf(lower), law.cdf(upper) - law.cdf(lower))).sum()


@pytest.mark.parametrize(
    ("left", "ends"),
    [
        ("cbind(lower, upper)", ()),
        ("cbind(log(exp(lower)), upper + 0)", ()),
        ("Surv(lower, upper, type='interval2')", ()),
        ('Surv(time2=upper, type="interval2", time=lower)', ()),
        ("Surv(time, end, code, type='interval')", ()),
        ("Surv(y)", (Y, Y)),
        ("Surv(pmin(y, 4), 1 + (y < 4))", (np.minimum(Y, 4), np.where(Y < 4, Y, np.inf))),
        ("Surv(pmax(y, 2), y > 2, type='left')", (np.where(Y > 2, Y, -np.inf), np.maximum(Y, 2))),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_every_way_to_write_the_ends(left, ends):
    fit = hlik.fit(f"{left} ~ 1", DATA, missing="raise", **HELD)
    assert (fit.nobs, fit.loglik()) == (60, pytest.approx(expected(*ends)))


@pytest.mark.parametrize("dtype", ["Float64", "float64[pyarrow]", object])
def test_a_row_without_either_end_is_missing(dtype):
    data = DATA[["lower", "upper"]].reindex(range(-1, 60)).astype(dtype)
    fit = hlik.fit("cbind(lower, upper) ~ 1", data, **HELD)
    assert (fit.nobs, fit.loglik()) == (60, pytest.approx(expected()))
    with pytest.raises(ValueError, match="missing in row -1"):
        hlik.fit("cbind(lower, upper) ~ 1", data, missing="raise", **HELD)


def test_a_missing_status_and_failed_arithmetic_are_no_open_ends():
    data = DATA.assign(status=np.where(CODE == 3, np.nan, 1))
    fit = hlik.fit("cbind(y, ifelse(status, y, Inf)) ~ 1", data, **HELD)
    assert fit.nobs == (CODE != 3).sum()
    with pytest.raises(ValueError, match=r"'log\(lower - 3\)' is nan"):
        hlik.fit("cbind(log(lower - 3), upper) ~ 1", DATA, **HELD)


def test_refits_files_and_the_command_line(tmp_path, capsys):
    options = {"family": "censored(gaussian)", "reml": False}
    closed = hlik.fit("cbind(lower, upper) ~ 1", {"lower": LOWER, "upper": UPPER}, **options)
    refit = hlik.fit("Surv(y) ~ 1", DATA, **options).refit(DATA[["lower", "upper"]])
    hlik.fit("cbind(lower, upper) ~ 1", DATA, **options).save(tmp_path / "fit.hlik")
    for each in (refit, hlik.load(tmp_path / "fit.hlik").refit(np.c_[LOWER, UPPER])):
        assert each.loglik() == pytest.approx(closed.loglik())
    DATA.to_csv(path := tmp_path / "data.csv", index=False)
    main(
        [
            "fit",
            str(path),
            "Surv(lower, upper, type='interval2') ~ 1",
            "--family",
            options["family"],
        ]
    )
    printed = capsys.readouterr().out
    assert "Rows: 60." in printed and "dropped" not in printed


@pytest.mark.parametrize("family", ["cox", "weibull", "bernoulli"])
def test_the_spellings_of_times_at_risk(family):
    data = DATA.assign(t=np.ceil(Y), one=1, status=CODE % 2, x=np.arange(60) % 7, start=0.5)

    def loglik(left):
        return hlik.fit(f"Surv({left}) ~ x", data, family=family).loglik()

    assert loglik("t") == pytest.approx(loglik("t, one"))
    assert loglik("event=status, time=t, type='r'") == pytest.approx(loglik("t, status"))
    assert loglik("start, t, status, type='counting'") == pytest.approx(loglik("start, t, status"))


@pytest.mark.parametrize(
    ("left", "family", "message"),
    [
        ("Surv(y, code > 0, type='left')", "cox", "type='left'"),
        ("Surv(lower, upper, type='interval2')", "weibull", "type='interval2'"),
        ("Surv(y, code, type='mstate')", "cox", "mstate"),
        ("Surv(y, code > 0, type='counting')", "cox", r"Surv\(start, stop, status\)"),
        ("Surv(y, code > 0, type='int')", "cox", "`type` must be"),
        ("Surv(y, code > 0, origin=1)", "cox", "origin"),
        ("Surv(0, y, code > 0)", "censored(gaussian)", "late entry"),
        ("Surv(code, code > 0)", "censored(poisson)", "both ends"),
        ("Surv(y, code, type='left')", "censored(gaussian)", "unknown status code"),
    ],
)
def test_what_is_refused(left, family, message):
    with pytest.raises(ValueError, match=message):
        hlik.build_model(f"{left} ~ 1", DATA, family=family)
