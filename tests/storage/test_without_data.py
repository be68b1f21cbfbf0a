"""Fits that are saved with data=False. Expected values: the fit before it was saved."""

import pickle
import zipfile

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.special import gammaln
from marks import further, thorough
from simulated import event_times, simulate

import hlik
from hlik.cli.commands import main

DATA = simulate("gaussian", 1).assign(
    f=lambda d: np.array(list("uvwz"))[d["c"]],
    t=lambda d: d.groupby("g").cumcount(),
    k=np.arange(72) % 7,
    twice=lambda d: 2 * d["x"],
    size=lambda d: d["g"] % 4,
    count=simulate("poisson", 1)["y"],
    y=lambda d: d["y"] + np.sin(np.arange(72) % 7),
)
NEW = DATA.iloc[[3, 40, 71]].drop(columns=["y", "count"]).assign(g=[5, 2, 99], x=[0.1, -0.3, 0.5])
NEW["twice"] = 2 * NEW["x"]
FIRST = {"method": "HL(1,1)", "reml": True}
CROSSED = "y ~ x + (1 | g) + (1 | k)"
pytestmark = pytest.mark.filterwarnings("ignore:.*(new levels|Dropped from)")


def without_data(fit, folder, **own):
    fit.save(folder / "fit", data=False)
    return hlik.load(folder / "fit", **own)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        ("y ~ x * f + twice + (x | g) + (1 | k)", {}),
        ("y ~ scale(x) + poly(w, 2) + C(k // 2) + (1 | g); var(mu|g) ~ size", {}),
        ("count ~ x + offset(log(1 + k)) + (1 | g)", {"family": "poisson"}),
        further("y ~ spline(k, by=x) + ar1(t | g)", {}),
        further("y ~ x + (1 | g); phi ~ (1 | g)", {}),
        further("count ~ x + (1 | g); zi ~ 1", {"family": "poisson"}),
        further("cbind(count, k + 1) ~ x + (1 | g)", {"family": "binomial"}),
    ],
)
def test_it_summarises_and_predicts_as_before(model, options, tmp_path):
    fit = hlik.fit(model, DATA, **FIRST, **options)
    first = without_data(fit, tmp_path)
    for back in (first, pickle.loads(pickle.dumps(without_data(first, tmp_path)))):
        assert repr(back.summary()) == repr(fit.summary()) and repr(back) == repr(fit)
        assert [back.loglik("h"), back.aic(), back.nobs] == [fit.loglik("h"), fit.aic(), 72]
        for method in ("tidy", "varcorr", "ranef", "cov_params", "confint"):
            pd.testing.assert_frame_equal(getattr(back, method)(), getattr(fit, method)())
        pd.testing.assert_frame_equal(back.tidy(level=0.8), fit.tidy(level=0.8))
        pd.testing.assert_series_equal(back.se("mu"), fit.se("mu"))
        for effects in ("given", "zero", "averaged"):
            found, expected = (e.predict(NEW, se=True, effects=effects) for e in (back, fit))
            pd.testing.assert_frame_equal(found, expected, rtol=1e-4, atol=1e-5)


def test_the_file_has_no_row(tmp_path):
    sizes = []
    for data in (DATA, pd.concat([DATA.assign(x=DATA["x"] + k / 1e3) for k in range(50)])):
        hlik.fit(CROSSED, data, **FIRST).save(tmp_path / "fit", data=False)
        with zipfile.ZipFile(tmp_path / "fit") as archive:
            content = b"".join(map(archive.read, archive.namelist()))
        values = DATA[["x", "y"]].to_numpy().ravel()
        assert not any(e.tobytes() in content or str(e).encode() in content for e in values)
        sizes.append(len(content))
    assert sizes[1] < 1.05 * sizes[0]


def test_what_needs_rows_is_refused(tmp_path):
    fit = hlik.fit(CROSSED, DATA, **FIRST)
    back = without_data(fit, tmp_path)
    for call in (
        back.fitted,
        back.predict,
        back.resid,
        back.leverage,
        back.simulate,
        back.wald_test,
        back.plot,
        lambda: back.means("x"),
        lambda: back.refit(DATA["y"]),
        lambda: back.confint(method="profile"),
        lambda: back.se(errors="sandwich"),
        lambda: back.predict(NEW, se=True, errors="sandwich"),
        lambda: back.predictive(NEW),
        lambda: hlik.compare(fit, back),
    ):
        with pytest.raises(ValueError, match="saved with data=False"):
            call()


def test_a_row_that_the_data_could_not_estimate_stays_unknown(tmp_path):
    back = without_data(hlik.fit("y ~ x + twice", DATA), tmp_path)
    with pytest.warns(UserWarning, match="dropped column twice"):
        assert list(back.predict({"x": [1, 1], "twice": [2, 3]}).isna()) == [False, True]


def test_errors_that_would_make_the_file_large_are_left_out(tmp_path, monkeypatch):
    """The 31 effects have 496 pairs, of which only those within a level of g then remain."""
    fit = hlik.fit("y ~ x + (x | g) + (1 | k)", DATA, **FIRST)
    new, expected = NEW.assign(k=[1, 99, 99]), fit.predict(NEW.assign(k=[1, 99, 99]), se=True)
    monkeypatch.setattr("hlik.storage.joint_errors.MOST_NUMBERS", 490)
    with pytest.warns(UserWarning, match="get NaN for their"):
        found = without_data(fit, tmp_path).predict(new, se=True)
    np.testing.assert_allclose(found["estimate"], expected["estimate"])
    np.testing.assert_allclose(found["std_error"], expected["std_error"] * [np.nan, 1, 1])


def test_a_model_that_reads_the_context_by_row_keeps_only_its_results(tmp_path):
    fit = hlik.fit("y ~ M", DATA, context={"M": DATA[["x", "w"]].to_numpy()})
    with pytest.warns(UserWarning, match="cannot predict: 'M' in `context`"):
        back = without_data(fit, tmp_path)
    pd.testing.assert_frame_equal(back.tidy(), fit.tidy())
    with pytest.raises(ValueError, match=r"'M' in `context`.*data=False"):
        back.predict(DATA)


def test_own_code_is_checked_and_its_support_is_kept(tmp_path):
    @hlik.family(mu="log")
    def counts(y, mu):
        return y * jnp.log(mu) - mu - gammaln(y + 1)

    own = {"family": counts, "context": {"shifted": lambda x: x + 2}}
    fit = hlik.fit("count ~ shifted(x)", DATA, **own)
    np.testing.assert_allclose(without_data(fit, tmp_path, **own).predict(NEW), fit.predict(NEW))
    with pytest.raises(ValueError, match="the very densities and functions"):
        hlik.load(tmp_path / "fit", **own | {"context": {"shifted": lambda x: x + 3}})


@thorough
def test_a_hazard_is_predicted_without_the_event_times(tmp_path):
    data = event_times(1)
    fit = hlik.fit("Surv(time, status) ~ x + (1 | g)", data, family="cox", **FIRST)
    back = without_data(fit, tmp_path)
    pd.testing.assert_frame_equal(
        back.predict(data[:3], se=True), fit.predict(data[:3], se=True), rtol=1e-4
    )
    with pytest.raises(ValueError, match="data=False"):
        back.baseline_hazard()


@thorough
def test_a_forecast_from_a_subjects_rows_is_refused(tmp_path):
    fit = hlik.fit("y ~ x + residual(ar1(t | g))", DATA, **FIRST)
    back, new = without_data(fit, tmp_path), NEW.assign(t=7)
    np.testing.assert_allclose(back.predict(new[2:]), fit.predict(new[2:]))
    with pytest.raises(ValueError, match="data=False"):
        back.predict(new)


def test_the_command_line_predicts_from_it(tmp_path, capsys):
    (fit := hlik.fit(CROSSED, DATA, **FIRST)).save(path := tmp_path / "fit", data=False)
    NEW.to_csv(table := tmp_path / "new.csv", index=False)
    assert main(["predict", str(path), str(table), "--format", "csv"]) == 0
    found = [float(line.split(",")[-1]) for line in capsys.readouterr().out.splitlines()[1:]]
    np.testing.assert_allclose(found, fit.predict(NEW))
