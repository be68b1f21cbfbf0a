"""Models from the help pages of lme4, glmmTMB, nlme, mgcv, survival, ordinal and metafor.

Expected values: those programs', from the folder `corpus` beside HLIK_REFERENCE_DATA. The docs'
page "Coming from R" explains each case that may differ. Each fit must also be as hlik's stored one.
"""

import re
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from corpus_models import CASES, OWN_FAMILIES, RESPELT, arguments
from marks import further, thorough
from stored_fits import record, report

import hlik

# The corpus has no figures for these. They are lme4 2.0.6's criterion at hlik's estimates.
LOGLIKS = {"insteval_dept_slope": -118823.52919, "mrk17_6x5": -3573.75948839}
# From glmmTMB 1.1.14, since lme4 solves for the modes too loosely to get these to 1%.
CBPP_ERRORS = {
    "(Intercept)": 0.2324721,
    "period2": 0.3066425,
    "period3": 0.3266378,
    "period4": 0.4274366,
}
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
    with pytest.warns(hlik.ApproximationWarning) if name == POOR else nullcontext():
        fit = hlik.fit(**arguments(name) | options)
    assert options or not report(f"corpus/{name}", record(fit))
    closer = case.get("second_opinion") or (name not in EXACT and case.get("equivalent_peer"))
    return fit, closer["values"] if closer else case.get("peer")


def spelt_alike(term):
    """R's `b:aB` for hlik's `a[T.B]:b`, and `t.L` for `ordered(t)[.L]`."""
    return frozenset(re.sub(r"ordered\(|\[T\.|[][() ]", "", each) for each in term.split(":"))


def by_coefficient(fit, figures):
    """A peer's figures under hlik's names. Each must have its match."""
    names = {spelt_alike(term): term for term in fit.coef().index}
    matched = pd.Series({names[spelt_alike(term)]: each for term, each in figures.items()})
    assert len(matched) == len(figures) == len(fit.coef())
    return matched[fit.coef().index]


def largest_distance(fit, peer, errors):
    return ((fit.coef() - by_coefficient(fit, peer["coef"])) / errors).abs().max(skipna=False)


@pytest.mark.filterwarnings("ignore:.*cannot tell apart:hlik.ConvergenceWarning")
@pytest.mark.parametrize(
    "name",
    among(e for e in CASES if e not in [*LOGLIKS, *SMOOTHS, *FRAILTIES, *OWN_FAMILIES, *APART]),
)
def test_estimates_errors_and_likelihood(name):
    fit, peer = fitted(name)
    assert fit.converged or name == "machines_doublebar_factor"
    assert -1e-5 < fit.loglik(peer["kind"]) - peer["loglik"] < 1e-3
    is_linear = re.match(r"(lmerTest::)?(lmer|lme)\(", CASES[name]["r_call"])
    errors = fit.se(errors="conditional" if is_linear else "model")
    expected = CBPP_ERRORS if name in ("cbpp", "cbpp_weights") else peer["se"]
    assert errors.to_dict() == pytest.approx(by_coefficient(fit, expected).to_dict(), rel=0.01)
    assert largest_distance(fit, peer, errors) < 0.01


@pytest.mark.parametrize("name", among(LOGLIKS))
def test_likelihoods_of_large_crossed_models(name):
    fit = fitted(name)[0]
    assert fit.converged and fit.loglik() == pytest.approx(LOGLIKS[name], abs=1e-4)


@pytest.mark.parametrize("name", among(SMOOTHS))
def test_smooths_lie_within_the_peers_band(name):
    fit, peer = fitted(name)
    own = fit.predict(scale="link").to_numpy()[peer["fitted"]["row"]]
    distances = np.abs(own - peer["fitted"]["eta"]) / peer["fitted"]["se"]
    assert fit.converged and distances.max() < SMOOTHS[name]


@pytest.mark.parametrize("name", among(FRAILTIES))
def test_frailty_coefficients_lie_near_the_peers(name):
    fit, peer = fitted(name)
    assert fit.converged and largest_distance(fit, peer, by_coefficient(fit, peer["se"])) < 0.5


@thorough
@pytest.mark.parametrize(
    ("name", "sign"), [("sal_nb2_disp", -1), ("sal_gauss_disp", 1), ("sleep_tweedie", 1)]
)
def test_the_coefficients_of_a_dispformula(name, sign):
    """This version of glmmTMB describes the log of a normal's variance."""
    fit = fitted(name)[0]
    theirs = {spelt_alike(k): sign * e for k, e in CASES[name]["peer"]["disp"].items()}
    assert fit.coef("phi").rename(spelt_alike).to_dict() == pytest.approx(theirs, abs=1e-3)


@thorough
def test_a_toeplitz_pattern_lies_between_its_neighbours():
    fit = fitted("sleep_toep")[0]
    simpler = fitted("sleep_toep", model="Reaction ~ Days + cs(fDays + 0 | Subject)")[0]
    assert fit.converged and simpler.loglik() < fit.loglik() < CASES["sleep_us"]["peer"]["loglik"]


@thorough
def test_zero_inflation_that_vanishes_for_some_species():
    fit, peer = fitted("sal_zigenpois")
    assert fit.converged and fit.loglik() == pytest.approx(peer["loglik"], abs=1e-3)
    assert largest_distance(fit, peer, fit.se()) < 0.01


@thorough
def test_a_field_whose_range_has_no_end():
    fit, peer = fitted("wheat2_spherical")
    assert fit.converged and 0 < fit.loglik("restricted") - peer["loglik"] < 0.01
    assert largest_distance(fit, peer, by_coefficient(fit, peer["se"])) < 0.02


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


def curve_distance(fit, peer, **components):
    """Each of the peer's coefficients is the intercept of a component."""
    assert fit.converged and components.keys() == peer["coef"].keys()
    own = pd.Series({theirs: fit.coef(ours).item() for theirs, ours in components.items()})
    return ((own - pd.Series(peer["coef"])) / pd.Series(peer["se"])).abs().max(skipna=False)


@thorough
def test_a_logistic_curve():
    fit, peer = fitted("orange_nlmer")
    assert fit.loglik() == pytest.approx(peer["loglik"], abs=1e-4)
    assert curve_distance(fit, peer, Asym="asymptote", xmid="middle", scal="scale") < 0.001


@thorough
def test_a_compartment_model():
    """nlme linearises the curve, so its likelihood is another function, with a nearby maximum."""
    assert curve_distance(*fitted("theoph_nlme"), lKe="lke", lKa="lka", lCl="lcl") < 0.1


@thorough
def test_a_variance_that_is_a_power_of_the_mean():
    """nlme holds the fitted means within each step, so the two differ a little."""
    fit, peer = fitted("bodyweight_varpower")
    assert fit.converged and fit.loglik("restricted") == pytest.approx(peer["loglik"], abs=0.01)
    assert largest_distance(fit, peer, by_coefficient(fit, peer["se"])) < 0.02
    assert fit.coef("power").item() == pytest.approx(peer["structure"]["power"], abs=0.002)
