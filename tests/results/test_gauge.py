"""ApproximationWarning and method="auto". Expected values: the fit by quadrature or by EP."""

import warnings

import numpy as np
import pandas as pd
import pytest
from grids import THREE_LEVELS, three_levels
from in_use import check_alike
from marks import further, thorough
from scipy import special
from simulated import binary_pairs, event_times, simulate

import hlik
from hlik.criteria.refinements.slices import sliced_error
from hlik.results.coefficients import moves_between
from hlik.results.diagnostics.gauge import gauge

PAIRS = {"model": "y ~ x + (1 | g)", "data": binary_pairs(1, 200, 2.0), "family": "bernoulli"}
NESTED = {"model": THREE_LEVELS, "data": three_levels(), "family": "bernoulli"}
DOUBLE = "y ~ x + (1 | g); phi ~ 1 + (1 | g)"


def crossed_binary():
    rng = np.random.default_rng(0)
    g, k = np.arange(900) // 3, rng.integers(60, size=900)
    y = rng.binomial(1, special.expit(rng.normal(0, 1.3, 300)[g] + rng.normal(size=60)[k]))
    return {
        "model": "y ~ 1 + (1 | g) + (1 | k)",
        "data": {"y": y, "g": g, "k": k},
        "family": "bernoulli",
    }


def small_clusters():
    """The first order's variance is 2,505 here."""
    rng = np.random.default_rng(3)
    g = np.repeat(np.arange(30), rng.integers(1, 5, 30))
    x = rng.normal(size=len(g))
    y = 1 * (rng.logistic(size=len(g)) + x + rng.normal(0, 2.5, 30)[g] > 1)
    return PAIRS | {"data": {"y": y, "x": x, "g": g}}


def double(groups=400, size=4):
    return {"model": DOUBLE, "data": simulate("gaussian", 1, groups, size, sd_phi=0.7)}


def wavy():
    rng, g = np.random.default_rng(0), np.arange(300) // 10
    return {"y": rng.normal(np.sin(g / 4), np.exp(np.cos(g / 5))), "g": g}


def first_order(**arguments):
    return hlik.fit(**{"method": "HL(1,1)"} | arguments)


def notes(fit):
    return " ".join(fit.summary().notes)


@thorough
@pytest.mark.parametrize(
    ("arguments", "better"),
    [
        (PAIRS, "quadrature"),
        (PAIRS | {"method": "HL(0,1)"}, "quadrature"),
        (PAIRS | {"method": "EQL"}, "quadrature"),
        (NESTED, "EP"),
        (NESTED | {"method": "HL(2,2)"}, "quadrature"),
        (crossed_binary(), "EP"),
        (double() | {"method": "laplace", "reml": False}, "quadrature"),
    ],
)
def test_a_poor_fit_warns_and_names_a_method_that_will_do(arguments, better):
    with pytest.warns(hlik.ApproximationWarning, match=f"likely off.*method='{better}'") as said:
        fit = first_order(**arguments)
    assert said[-1].filename == __file__ and str(said[-1].message) in notes(fit)
    with warnings.catch_warnings(action="error"):
        exact = hlik.fit(**arguments | {"method": better})
    error = moves_between(fit._fitted.coefficients, exact._fitted.coefficients).abs().max()
    assert error > 0.5 and gauge(fit._fitted).error == pytest.approx(error, rel=0.5)


def test_a_runaway_variance_is_said_checked_and_mended(tmp_path):
    with pytest.warns(hlik.ApproximationWarning, match=r"var\(mu\|g\).*'quadrature' or 'auto'"):
        fit = first_order(**small_clusters(), reml=True)
    check = fit.check_approximation()
    assert check.adequate is False and "under quadrature" in check.recommendation
    chosen = hlik.fit(**small_clusters())
    assert chosen.varcorr()["estimate"].item() == pytest.approx(17.3, abs=0.05)  # a plain grid's
    with pytest.warns(hlik.ApproximationWarning):
        fit.refit(small_clusters()["data"]["y"])
    fit.save(tmp_path / "fit")
    assert "poor approximation" in notes(hlik.load(tmp_path / "fit"))


@pytest.mark.parametrize(
    "arguments",
    [
        {"model": "y ~ x + (1 | g)", "data": simulate("poisson", 1), "family": "poisson"},
        {"model": "y ~ x + ar1(g)", "data": simulate("gamma", 1), "family": "gamma"},
        {"model": "Surv(time, status) ~ x + (1 | g)", "data": event_times(1), "family": "cox"},
        double(20, 20),
        further({"model": "y ~ spline(g); phi ~ spline(g)", "data": wavy()}),
    ],
)
def test_a_sound_fit_is_silent_and_auto_keeps_it(arguments):
    with warnings.catch_warnings(action="error"):
        fit, chosen = first_order(**arguments), hlik.fit(**arguments)
    assert 0 < gauge(fit._fitted).error < 0.1
    assert chosen.method == "HL(1,1)" and "chose HL(1,1): its error is" in notes(chosen)
    pd.testing.assert_frame_equal(chosen.tidy(), fit.tidy())


@pytest.mark.filterwarnings("ignore::hlik.ApproximationWarning")
@pytest.mark.parametrize(("arguments", "factor"), [(PAIRS, 1.01), (double(), 2)])
def test_slices_see_what_quadrature_does(arguments, factor, monkeypatch):
    """They are a lone effect's whole integral, and give a dispersion effect's order of size."""
    fitted = first_order(**arguments)._fitted
    expected = gauge(fitted).error
    monkeypatch.setattr(
        "hlik.results.diagnostics.gauge._better_gradient",
        lambda at, *_: (at.gradient + sliced_error(at), None),
    )
    assert 1 / factor < gauge(fitted).error / expected < factor


def test_slices_warn_where_no_better_method_is_cheap():
    arguments = crossed_binary() | {"model": "y ~ 1 + (1 | g) + beta(1 | k)"}
    with pytest.warns(hlik.ApproximationWarning, match=r"var\(mu\|g\).*Use method='auto'\.$"):
        first_order(**arguments)


@thorough
def test_auto_says_how_far_off_it_may_be_and_never_advises_itself():
    """Beside beta effects, crossed binary rows have neither quadrature nor EP."""
    arguments = crossed_binary() | {"model": "y ~ 1 + (1 | g) + beta(1 | k)"}
    with pytest.warns(hlik.ApproximationWarning, match=r"var\(mu\|g\).* may be off by up to 0.\d"):
        fit = hlik.fit(**arguments)
    assert fit.method == "HL(2,2)" and "does not serve" in notes(fit)
    assert notes(fit).count("'auto'") == 1 and "Use method" not in notes(fit)


@pytest.mark.parametrize(
    ("arguments", "name", "reason"),
    [
        ({"model": "y ~ x + (x | g)", "data": simulate("gaussian", 1)}, "HL(1,1)", "is exact"),
        (PAIRS, "quadrature", "likely off by about 1.3 standard errors; the effects form small"),
        (crossed_binary(), "EP", "too linked for quick quadrature"),
    ],
)
def test_auto_says_what_it_chose_and_why(arguments, name, reason):
    with warnings.catch_warnings(action="error"):
        chosen = hlik.fit(**arguments)
    assert chosen.method == name and f"method='auto' chose {name}: " in notes(chosen)
    assert reason in notes(chosen)
    check_alike(chosen, hlik.fit(**arguments, method=name))


@pytest.mark.parametrize(("seed", "name"), [(4, "quadrature"), (1, "HL(1,1)")])
def test_auto_looks_past_a_boundary(seed, name):
    """The first order puts the families' variance at 0 in both, and quadrature in the second."""
    rng, f = np.random.default_rng(seed), np.repeat(np.arange(200), 1 + np.arange(200) % 2)
    noise, c = rng.logistic(size=300), f // 10
    y = 1 * (noise < 1.5 * rng.normal(size=20)[c] + 0.7 * rng.normal(size=200)[f])
    fits = [
        hlik.fit(
            "y ~ 1 + (1 | c) + (1 | f)", {"y": y, "c": c, "f": f}, family="bernoulli", method=e
        )
        for e in ("HL(1,1)", "quadrature", "auto")
    ]
    first, exact, chosen = (each.varcorr()["estimate"].iloc[1] for each in fits)
    assert first == 0 and fits[2].method == name and chosen == pytest.approx(exact, abs=1e-3)


@thorough
@pytest.mark.filterwarnings("ignore::hlik.ApproximationWarning")
def test_the_check_sets_ep_beside_the_others():
    fit = first_order(**crossed_binary())
    check, own = fit.check_approximation(), hlik.fit(**crossed_binary(), method="EP")
    moves = (own.tidy()["estimate"] - fit.tidy()["estimate"]) / fit.tidy()["std_error"]
    assert check.adequate is False and list(check.table["EP"]) == pytest.approx(
        list(moves), abs=1e-3
    )
    assert "quadrature" in hlik.fit(**PAIRS, method="EP").check_approximation().table
