"""Expected values: the cases of reference.json and criteria.json that have correlated effects."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from marks import thorough
from scipy.interpolate import CubicSpline

import hlik

ML = {"method": "laplace", "reml": False}
SLOPES = "distance ~ 0 + Sex + Sex:age + (1 + age | Subject)"
LIP = "y ~ I(x/10) + offset(log(n)) + "
LOALOA = " + ".join([*(f"I(elev{k}/1000)" for k in range(1, 5)), "maxNDVI1", "seNDVI"])
GAS = (
    "y ~ time * C(quarter) + I(time == 43) + I(time == 44) + np.sin(2 * np.pi * time / 104)"
    " + np.cos(2 * np.pi * time / 104) + rw(time, order=2)"
)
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


@thorough
@pytest.mark.parametrize("name", CASES)
def test_case(name, reference):
    (equations, options), stem = CASES[name], name.split("_")[0]
    expected, table = case_named(reference, name)
    family = {"lip": "poisson", "loaloa": "binomial"}.get(stem, "gaussian")
    context = {"W": reference.table("lip_neighbours.csv")}
    fit = hlik.fit(
        equations, table, family=family, context=context, **{"method": "HL(1,1)"} | options
    )
    found = dict(zip(NAMES[stem], fit.varcorr()["estimate"], strict=False))
    errors = fit.se(errors="conditional" if fit.reml else "model")
    for term, estimate, error in zip(fit.coef().index, fit.coef(), errors, strict=True):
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
    fit = hlik.fit([GAS, "phi ~ C(quarter)"], gas)
    assert -2 * fit.loglik("restricted") == pytest.approx(expected["m2_pbv"], abs=2e-3)
    assert fit.aic("conditional") == pytest.approx(expected["cAIC"], abs=2e-3)
    assert fit.varcorr()["estimate"].item() == pytest.approx(expected["lambda"], rel=1e-3)
    assert hlik.fit("y ~ rw(time, order=2) + seasonal(time, period=4)", gas).converged


def test_gas_dispersion_effects_vanish(reference):
    expected, gas = case_named(reference, "gas_dhglm_laplace_reml")
    fit = hlik.fit([GAS, "phi ~ C(quarter) + (1 | time)"], gas, method="laplace")
    assert -2 * fit.loglik("restricted") == pytest.approx(expected["m2_pbv"], abs=2e-3)
    assert fit.aic("conditional") == pytest.approx(expected["cAIC"], abs=2e-3)
    log_phi = [expected[f"logphi.{term}"] for term in ("(Intercept)", "q2", "q3", "q4")]
    assert list(fit.coef("phi")) == pytest.approx(log_phi, rel=1e-3)
    assert list(fit.varcorr()["estimate"]) == [pytest.approx(expected["lambda"], rel=1e-3), 0]


def regression_spline(x, count):
    """Natural cubics on `count` quantiles, without their line, in units of their penalty."""
    knots = np.quantile(np.unique(x), np.linspace(0, 1, count))
    basis, steps = CubicSpline(knots, np.eye(count), bc_type="natural"), np.diff(knots)
    # Two Gauss points an interval integrate the squared second derivative exactly.
    points = knots[:-1] + steps * (1 + np.array([[-1], [1]]) / np.sqrt(3)) / 2
    root = basis(points.ravel(), 2) * np.sqrt(np.tile(steps, 2) / 2)[:, None]
    _, sizes, directions = np.linalg.svd(root)
    return basis(x) @ directions[:-2].T / sizes[:-2]


def test_mgcvs_regression_splines_from_terms(reference):
    """`spline(knots=10)` also has a slope at each knot, so this smaller basis is written out."""
    expected, table = case_named(reference, "prestige_mgcv_reml")
    covariates = table[["income", "education"]] / [1000, 1]
    X = np.column_stack([np.ones(len(table)), covariates])
    bases = {name: regression_spline(x.to_numpy(), 10) for name, x in covariates.items()}

    def normal(y, mean, log_variance):
        return norm.logpdf(y, mean, jnp.exp(log_variance / 2))

    mean, terms = X @ hlik.fixed("beta", 3), []
    for name, basis in bases.items():
        bends, log_variance = hlik.random(name, 8), hlik.dispersion(f"log var({name})")
        mean = mean + basis @ bends
        terms.append(hlik.EffectTerm(normal, y=bends, mean=0.0, log_variance=log_variance))
    data = hlik.Term(normal, y=table["prestige"], mean=mean, log_variance=hlik.dispersion("gamma"))
    fit = hlik.fit(hlik.Model(data, *terms), method="HL(1,1)")
    fitted = X @ fit.coef("beta") + sum(bases[n] @ fit.ranef(n)["estimate"] for n in bases)
    found = {
        "phi": np.exp(fit.coef("gamma").item()),
        "edf": fit.aic("conditional") / 2 + fit.loglik("conditional"),
        **{f"fitted.row{k + 1}": fitted[k] for k in range(5)},
    }
    assert found == pytest.approx({key: expected[key] for key in found}, rel=1e-4)


@thorough
@pytest.mark.parametrize("patient", ["y1", "y2"])
def test_stroke_joint_splines_converge(patient, reference):
    fit = hlik.fit(
        f"{patient} ~ spline(time); phi ~ spline(time)",
        reference.table("stroke.csv"),
        method="HL(1,1)",
    )
    assert fit.converged and np.isfinite(fit.predict(component="phi", se=True).dropna()).all(
        axis=None
    )
