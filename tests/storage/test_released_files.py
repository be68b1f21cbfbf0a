"""The files of tests/saved. Expected values: those that the hlik which wrote each one gave."""

import json
import pickle
import warnings
from pathlib import Path

import numpy as np
import pytest
from marks import further
from saved_code import PASSED_BACK

import hlik
from hlik.criteria.method import Method
from hlik.storage.archive import VERSION

FOLDER = Path(__file__).parents[1] / "saved"
NAMES = sorted(path.stem for path in FOLDER.glob("v*.hlik"))
OUTDATED = [name for name in NAMES if "misread" in name or "linked" in name]
EARLIER = [name for name in NAMES if name[1] in "12" and name not in OUTDATED]
QUICK = ("double", "singular", "breslow", "efron", "auto", "failed", "weights", "terms")


def by_cost(names):
    return [name if name[3:].startswith(QUICK) else further(name) for name in names]


def opened(name, path=None):
    path = path or FOLDER / f"{name}.hlik"
    expected = json.loads((FOLDER / f"{name}.json").read_text())
    return hlik.load(path, **PASSED_BACK.get(name[3:], {})), expected


def test_every_version_has_files():
    assert {int(name[1]) for name in NAMES} == set(range(1, VERSION + 1))


@pytest.mark.parametrize("name", by_cost(EARLIER))
@pytest.mark.filterwarnings("error")
def test_an_earlier_file_opens_whole(name, tmp_path):
    """Version 1 took tau as known in the errors of beta, and version 2 in those of effects."""
    fit, expected = opened(name)
    fit.save(tmp_path / "again")
    errors = "conditional" if name[1] == "1" else "model"
    # The information of EP comes from differences, which its sweeps blur.
    tolerance = 1e-4 if fit.method == "EP" else 1e-5
    for each in (fit, opened(name, tmp_path / "again")[0]):
        table = each.tidy(errors=errors)
        np.testing.assert_allclose(table[["estimate", "std_error"]], expected["tidy"], tolerance)
        if expected["new"]:
            found = each.predict(expected["new"], table["component"][0])
            np.testing.assert_allclose(found, np.array(expected["predictions"])[:, 0], 1e-7)
        for kind, loglik in expected.get("loglik", {}).items():
            assert each.loglik(kind) == pytest.approx(loglik, abs=1e-6)
        if "ranef" in expected:
            found = each.ranef()["estimate"].head(3)
            np.testing.assert_allclose(found, np.array(expected["ranef"])[:, 0], atol=1e-9)
        facts = [each.method, each.reml, each.converged, each.nobs]
        assert facts == expected.get("fit", facts) and each.converged == ("failed" not in name)


def test_an_earlier_cox_model_keeps_its_ties():
    for name, family in [("v2_breslow", "cox_breslow"), ("v2_efron", "cox")]:
        assert f" {family} family" in opened(name)[0].summary()


def test_a_rough_quadrature_of_version_1_keeps_its_likelihood():
    """Its writer was held to 7 nodes for each of two effects."""
    fit = hlik.load(FOLDER / "rough_quadrature_v1.hlik")
    assert fit.loglik() == pytest.approx(-938.20633, abs=1e-5) and "7 nodes" in fit.summary()


@pytest.mark.parametrize("name", OUTDATED)
def test_a_file_that_rests_on_a_mended_fault_shows_what_it_stored(name, tmp_path):
    with pytest.warns(UserWarning, match="Fit the model again"):
        fit, expected = opened(name)
    fit.save(tmp_path / "again")
    with pytest.warns(UserWarning, match="Fit the model again"):
        again = hlik.load(tmp_path / "again")
    for each in (fit, again, pickle.loads(pickle.dumps(fit))):
        estimates = np.array(expected["tidy"])[:, 0]
        np.testing.assert_allclose(each.tidy()["estimate"], estimates, 1e-9)
        np.testing.assert_allclose(each.coef(), estimates[: len(each.coef())], 1e-9)
        assert each.converged and "earlier hlik" in each.summary() and each.method in repr(each)
        if "fit" in expected:
            assert each.loglik() == expected["loglik"]["marginal"]
            assert [each.method, each.reml, each.converged, each.nobs] == expected["fit"]
            assert each.coef().index[0] == "Intercept"
        if "ranef" in expected:
            assert list(each.ranef()["estimate"][:3]) == [row[0] for row in expected["ranef"]]
        for more in (each.resid, each.aic, each.varcorr, lambda e=each: e.predict(expected["new"])):
            with pytest.raises(ValueError, match="Fit the model again"):
                more()


@pytest.mark.parametrize("name", by_cost(name for name in NAMES if name[1] == "3"))
def test_no_search_comes_between_a_file_and_its_figures(name, monkeypatch):
    monkeypatch.setattr(Method, "at", lambda *_, **__: pytest.fail("It sought a mode."))
    with warnings.catch_warnings(action="error"):
        fit, expected = opened(name)
    tables = {"tidy": fit.tidy()[["estimate", "std_error"]]}
    if "ranef" in expected:
        tables["ranef"] = fit.ranef()[["estimate", "std_error"]].head(3)
    for key, table in tables.items():
        np.testing.assert_array_equal(table, expected[key])
    # The expected limits come from a second search for them, from another start than the file's.
    limits = fit.varcorr()[["estimate", "conf_low", "conf_high"]].to_numpy(dtype=float)
    np.testing.assert_allclose(limits, np.reshape(expected["varcorr"], (-1, 3)), 1e-7)
    for key in ("loglik", "aic"):
        np.testing.assert_equal({e: getattr(fit, key)(e) for e in expected[key]}, expected[key])
    assert [fit.method, fit.reml, fit.converged, fit.nobs] == expected["fit"]
    assert fit.method in fit.summary()
    if expected["new"]:
        found = fit.predict(expected["new"])
        np.testing.assert_allclose(found, np.array(expected["predictions"])[:, 0], 1e-7)
