"""Expected values: the cases of reference.json and criteria.json that have correlated effects."""

import numpy as np
import pytest

import hlik

ML = {"method": "laplace", "reml": False}
SLOPES = "distance ~ 0 + Sex + Sex:age + (1 + age | Subject)"
LIP = "y ~ I(x/10) + offset(log(n)) + "
LOALOA = " + ".join([*(f"I(elev{k}/1000)" for k in range(1, 5)), "maxNDVI1", "seNDVI"])
CASES = {
    "orthodont_slope_ml": (SLOPES, ML),
    "orthodont_slope_reml": (SLOPES, {}),
    "orthodont_dhglm_ml": (SLOPES + "; phi ~ (1 | Subject)", ML),
    "orthodont_dhglm_laplace_reml": (SLOPES + "; phi ~ (1 | Subject)", {"method": "laplace"}),
    "lip_iar_hl01": (LIP + "icar(county, graph=W)", {"method": "HL(0,1)"}),
    "lip_iar_hl11": (LIP + "icar(county, graph=W)", {}),
    "lip_iar_ml": (LIP + "icar(county, graph=W)", ML),
    "lip_mrf_hl01": (LIP + "car(county, graph=W)", {"method": "HL(0,1)"}),
    "lip_mrf_ml": (LIP + "car(county, graph=W)", ML),
    "loaloa_matern_ml": (f"cbind(npos, ntot - npos) ~ {LOALOA} + matern(longitude, latitude)", ML),
    "prestige_spline_reml": ("prestige ~ spline(I(income / 1000)) + spline(education)", {}),
    "exchange_garch11_ml": ("yt ~ 0; phi ~ garch(t)", ML),
}
NAMES = {  # of varcorr's rows, in order
    "orthodont": ["lambda.intercept", "lambda.age", "corr", "alpha"],
    "lip": ["lambda", "rho"],
    "loaloa": ["lambda", "rho", "nu"],
    "prestige": ["lambda.income", "lambda.education"],
    "exchange": ["arch", "garch"],
}


def case_named(reference, name):
    [case] = [case for case in reference.cases("reference.json") if case["id"] == name]
    table = reference.table(case["data"])
    return case["values"], table.assign(t=table.index)


@pytest.mark.parametrize("name", CASES)
def test_case(name, reference):
    (equations, options), stem = CASES[name], name.split("_")[0]
    expected, table = case_named(reference, name)
    family = {"lip": "poisson", "loaloa": "binomial"}.get(stem, "gaussian")
    context = {"W": reference.table("lip_neighbours.csv")}
    fit = hlik.fit(equations, table, family=family, context=context, **options)
    found = dict(zip(NAMES[stem], fit.varcorr()["estimate"], strict=False))
    for term, estimate, error in zip(fit.coef().index, fit.coef(), fit.se(), strict=True):
        term = term.replace("Intercept", "(Intercept)").translate(str.maketrans("", "", "[] "))
        found |= {f"beta.{term}": estimate, f"se.{term}": error}
    if family == "gaussian":
        constant = fit.coef("phi").item()
        found |= {"phi": np.exp(constant), "logphi.(Intercept)": constant, "omega": constant}
        found |= {f"fitted.row{k + 1}": fit.fitted().iloc[k] for k in range(5)}
    deviances = {
        "m2_pv": -2 * fit.loglik(),
        "m2_loglik": -2 * fit.loglik(),
        "m2_pbv": -2 * fit.loglik("restricted"),
        "m2_cond_loglik": -2 * fit.loglik("conditional"),
        "cAIC": fit.aic("conditional"),
        "AIC": fit.aic(),
    }
    for key in expected.keys() - {"edf", "deviance_drop"}:
        if key in deviances:
            assert deviances[key] == pytest.approx(expected[key], abs=2e-3), key
        else:
            assert found[key] == pytest.approx(expected[key], rel=2e-3, abs=1e-5), key


def test_stochastic_volatility(reference):
    for case in (case for case in reference.cases("criteria.json") if "rho" in case):
        table = reference.table(case["data"]).assign(t=lambda rows: rows.index)
        fit = hlik.fit(case["model"], table, method=case["method"], reml=case["reml"])
        variance, rho = fit.varcorr()["estimate"]
        assert fit.coef("phi").to_dict() == pytest.approx(case["coef"]["phi"], abs=2e-3)
        assert np.log(variance) == pytest.approx(case["log_innovation_variance"], abs=2e-3)
        assert rho == pytest.approx(case["rho"], abs=1e-4)
        [(kind, deviance)] = case["deviance"].items()
        assert -2 * fit.loglik(kind) == pytest.approx(deviance, abs=2e-3)


def test_gas_trend(reference):
    """The case's series starts at zero, which with a free line changes only the line itself."""
    expected, gas = case_named(reference, "gas_model2_reml")
    waves = "np.sin(2 * np.pi * time / 104) + np.cos(2 * np.pi * time / 104)"
    mean = f"y ~ time * C(quarter) + I(time == 43) + I(time == 44) + {waves} + rw(time, order=2)"
    fit = hlik.fit([mean, "phi ~ C(quarter)"], gas)
    assert -2 * fit.loglik("restricted") == pytest.approx(expected["m2_pbv"], abs=2e-3)
    assert fit.aic("conditional") == pytest.approx(expected["cAIC"], abs=2e-3)
    assert fit.varcorr()["estimate"].item() == pytest.approx(expected["lambda"], rel=1e-3)
    assert hlik.fit("y ~ rw(time, order=2) + seasonal(time, period=4)", gas).converged


@pytest.mark.parametrize("patient", ["y1", "y2"])
def test_stroke_joint_splines_converge(patient, reference):
    fit = hlik.fit(f"{patient} ~ spline(time); phi ~ spline(time)", reference.table("stroke.csv"))
    assert fit.converged and np.isfinite(fit.predict(component="phi", se=True).dropna()).all(
        axis=None
    )
