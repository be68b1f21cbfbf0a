"""Models from the help pages of lme4, glmmTMB, nlme, mgcv, survival, ordinal and metafor.

Expected values: those programs', from the folder `corpus` beside HLIK_REFERENCE_DATA. The docs'
page "Coming from R" explains each case that may differ.
"""

import json
import os
import re
from contextlib import nullcontext
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from marks import further, thorough

import hlik
from hlik.families import gaussian

FOLDER = Path(os.environ.get("HLIK_REFERENCE_DATA", ".")).resolve().parent / "corpus"
IS_THERE = "HLIK_REFERENCE_DATA" in os.environ and (FOLDER / "cases.json").exists()
LISTED = json.loads((FOLDER / "cases.json").read_text()) if IS_THERE else []
CASES = {case["name"]: case for case in LISTED}
# Each case is fitted as it is typed in R, except for these.
OWN_FAMILIES = ["orange_nlmer", "theoph_nlme", "bodyweight_varpower"]
SEASONS = "follicles ~ sin(2*pi*Time) + cos(2*pi*Time) + (sin(2*pi*Time) || Mare)"
RESPELT = {
    "cake": {"model": "angle ~ recipe * ordered(temperature) + (1|recipe:replicate)"},
    "star": {"model": "math ~ ordered(gr) + sx + eth + cltype + (1|id) + (1|sch)"},
    "machines_doublebar_factor": {"model": "score ~ Machine + (1|Worker) + (0 + Machine|Worker)"},
    "bcg_rma": {"hold": {"phi": 0}},
    "ovary_ar1": {"model": f"{SEASONS} + residual(ar1(t | Mare))"},
    "ovary_arma11": {"model": f"{SEASONS} + ar1(t | Mare)"},
    "volcano_exp": {"model": "z ~ 1 + matern(x, y, nu=0.5)"},
    "wheat2_spherical": {"model": "yield ~ variety - 1 + matern(latitude, longitude, nu=0.5)"},
}
# The corpus has no figures for these. They are lme4 2.0.6's criterion at hlik's estimates.
LOGLIKS = {"insteval_dept_slope": -118823.52919, "mrk17_6x5": -3573.75948839}
# From glmmTMB 1.1.14, since lme4 solves for the modes too loosely to get these to 1%.
CBPP_ERRORS = [0.2324721, 0.3066425, 0.3266378, 0.4274366]
# The widest gap from mgcv's curve, in its standard errors.
SMOOTHS = dict.fromkeys(["trees_additive", "trees_te", "wesdr_additive", "mcycle_gaulss"], 0.5)
SMOOTHS |= {"mcycle_smooth": 0.01, "cairo_cyclic": 0.5, "canweather_by": 2}
FRAILTIES = ["kidney_gamma_frailty", "rats_gaussian_frailty"]
APART = ["sleep_toep", "sal_zigenpois", "wheat2_spherical"]
EXACT = ["lung_efron", "tvbo_type3"]  # they have a nearer call in the corpus, and need none
# Binary data with one or two children to a mother. Every other case must be silent.
POOR = "guimmun"
pytestmark = pytest.mark.filterwarnings("error:.*poor approximation:hlik.ApproximationWarning")


def among(names):
    return [further(name) for name in names if name in CASES]


def fitted(name, **options):
    case = CASES.get(name) or pytest.skip("There is no corpus.")
    data, typed = pd.read_parquet(FOLDER / case["table"]), case["as_typed_in_r"]
    given = {"model": typed["model"], "method": "HL(1,1)", "reml": True, **typed["kwargs"]}
    if "ties='breslow'" in case["r_call"]:
        given["family"] = "cox_breslow"
    options = given | RESPELT.get(name, {}) | options
    with pytest.warns(hlik.ApproximationWarning) if name == POOR else nullcontext():
        fit = hlik.fit(data=data, **options)
    closer = case.get("second_opinion") or (name not in EXACT and case.get("equivalent_peer"))
    return fit, closer["values"] if closer else case.get("peer")


@pytest.mark.filterwarnings("ignore:.*cannot tell apart:hlik.ConvergenceWarning")
@pytest.mark.parametrize(
    "name",
    among(e for e in CASES if e not in [*LOGLIKS, *SMOOTHS, *FRAILTIES, *OWN_FAMILIES, *APART]),
)
def test_estimates_errors_and_likelihood(name):
    """The programs order their columns differently, so figures are compared in order of size."""
    fit, peer = fitted(name)
    assert fit.converged or name == "machines_doublebar_factor"
    assert -1e-5 < fit.loglik(peer["kind"]) - peer["loglik"] < 1e-3
    is_linear = re.match(r"(lmerTest::)?(lmer|lme)\(", CASES[name]["r_call"])
    errors = fit.se(errors="conditional" if is_linear else "model")
    expected = CBPP_ERRORS if name in ("cbpp", "cbpp_weights") else [*peer["se"].values()]
    assert np.sort(errors) == pytest.approx(np.sort(expected), rel=0.01)
    distances = fit.coef().sort_values() - np.sort([*peer["coef"].values()])
    assert (distances / errors).abs().max() < 0.01


@pytest.mark.parametrize("name", among(LOGLIKS))
def test_likelihoods_of_large_crossed_models(name):
    fit = fitted(name)[0]
    assert fit.converged and fit.loglik() == pytest.approx(LOGLIKS[name], abs=1e-4)


@pytest.mark.parametrize("name", among(SMOOTHS))
def test_smooths_lie_within_the_peers_band(name):
    model, options = CASES[name]["as_typed_in_r"]["model"], {}
    if name == "mcycle_gaulss":  # as in the peer's call with large bases
        options = {"model": "accel ~ s(times); phi ~ s(times)", "method": "laplace"}
    if name == "cairo_cyclic":  # gamm takes the correlation as an argument
        options = {"model": f"{model} + residual(ar1(day.of.year | year))", "reml": False}
    fit, peer = fitted(name, **options)
    own = fit.predict(scale="link").to_numpy()[peer["fitted"]["row"]]
    distances = np.abs(own - peer["fitted"]["eta"]) / peer["fitted"]["se"]
    assert fit.converged and distances.max() < SMOOTHS[name]


@pytest.mark.parametrize("name", among(FRAILTIES))
def test_frailty_coefficients_lie_near_the_peers(name):
    fit, peer = fitted(name)
    distances = (fit.coef() - pd.Series(peer["coef"])) / pd.Series(peer["se"])
    assert fit.converged and distances.abs().max() < 0.5


@thorough
@pytest.mark.parametrize(
    ("name", "sign"), [("sal_nb2_disp", -1), ("sal_gauss_disp", 1), ("sleep_tweedie", 1)]
)
def test_the_coefficients_of_a_dispformula(name, sign):
    """This version of glmmTMB describes the log of a normal's variance."""
    fit = fitted(name)[0]
    theirs = np.array([*CASES[name]["peer"]["disp"].values()])
    assert list(fit.coef("phi")) == pytest.approx(sign * theirs, abs=1e-3)


@thorough
def test_a_toeplitz_pattern_lies_between_its_neighbours():
    fit = fitted("sleep_toep")[0]
    simpler = fitted("sleep_toep", model="Reaction ~ Days + cs(fDays + 0 | Subject)")[0]
    assert fit.converged and simpler.loglik() < fit.loglik() < CASES["sleep_us"]["peer"]["loglik"]


@thorough
def test_zero_inflation_that_vanishes_for_some_species():
    fit, peer = fitted("sal_zigenpois")
    assert fit.converged and fit.loglik() == pytest.approx(peer["loglik"], abs=1e-3)
    distances = (fit.coef() - [*peer["coef"].values()]) / fit.se()
    assert distances.abs().max(skipna=False) < 0.01


@thorough
def test_a_field_whose_range_has_no_end():
    fit, peer = fitted("wheat2_spherical")
    assert fit.converged and 0 < fit.loglik("restricted") - peer["loglik"] < 0.01
    distances = (fit.coef() - [*peer["coef"].values()]) / [*peer["se"].values()]
    assert distances.abs().max() < 0.02


@pytest.mark.parametrize(
    ("name", "key", "df"),
    [("tvbo_type3", "anova", "satterthwaite"), ("beets_kr", "anova_kr", "kenward-roger")],
)
def test_tables_of_type_3(name, key, df):
    fit, peer = fitted(name)
    expected = pd.DataFrame(peer[key]).set_index("term")[["F value", "DenDF", "Pr(>F)"]]
    found = fit.wald_test(type=3, df=df).loc[expected.index]
    np.testing.assert_allclose(found[["statistic", "df_denominator", "p_value"]], expected, 1e-4)


@pytest.mark.skipif(not CASES, reason="There is no corpus.")
def test_the_count_of_formulas_that_work_as_typed():
    count = len(CASES.keys() - {*RESPELT, *OWN_FAMILIES})
    page = (Path(__file__).parents[2] / "docs" / "coming-from.md").read_text()
    assert f"{count} of the {len(CASES)} formulas work" in page and count >= 0.8 * len(CASES)


def of_own_family(name, model, family, **options):
    case = CASES.get(name) or pytest.skip("There is no corpus.")
    fit = hlik.fit(model, pd.read_parquet(FOLDER / case["table"]), family=family, **options)
    assert fit.converged
    estimates, errors = (np.array([*case["peer"][key].values()]) for key in ("coef", "se"))
    distances = (fit.tidy()["estimate"][: len(errors)] - estimates) / errors
    return fit, case["peer"], np.abs(distances).max()


MEAN = hlik.Parameter("identity", mean=True)


@thorough
def test_a_logistic_curve():
    @hlik.family(asymptote=MEAN, middle=MEAN, scale=MEAN, phi="log", covariates=("age",))
    def logistic(y, age, asymptote, middle, scale, phi):
        return gaussian(y, asymptote / (1 + jnp.exp((middle - age) / scale)), phi)

    model = "circumference ~ (1 | Tree)"
    fit, peer, distance = of_own_family("orange_nlmer", model, logistic, reml=False)
    assert fit.loglik() == pytest.approx(peer["loglik"], abs=1e-4) and distance < 0.001


@thorough
def test_a_compartment_model():
    """nlme linearises the curve, so its likelihood is another function, with a nearby maximum."""

    @hlik.family(lke=MEAN, lka=MEAN, lcl=MEAN, phi="log", covariates=("Dose", "Time"))
    def first_order(y, Dose, Time, lke, lka, lcl, phi):
        ke, ka = jnp.exp(lke), jnp.exp(lka)
        level = Dose * ke * ka / jnp.exp(lcl) / (ka - ke)
        return gaussian(y, level * (jnp.exp(-ke * Time) - jnp.exp(-ka * Time)), phi)

    model = "conc ~ 1; lka ~ (1 | Subject); lcl ~ (1 | Subject)"
    assert of_own_family("theoph_nlme", model, first_order, reml=False)[2] < 0.1


@thorough
def test_a_variance_that_is_a_power_of_the_mean():
    """nlme holds the fitted means within each step, so the two differ a little."""

    @hlik.family(mu="identity", phi="log", power="identity")
    def power_normal(y, mu, phi, power):
        return gaussian(y, mu, phi * mu ** (2 * power))

    model = "weight ~ Time * Diet + (Time | Rat)"
    fit, peer, distance = of_own_family("bodyweight_varpower", model, power_normal)
    assert fit.loglik("restricted") == pytest.approx(peer["loglik"], abs=0.01) and distance < 0.02
    assert fit.coef("power").item() == pytest.approx(peer["structure"]["power"], abs=0.002)
