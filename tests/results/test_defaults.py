"""What the default method and reml="auto" choose. Expected values: sums over a fine grid."""

import numpy as np
import pandas as pd
import pytest
from marks import rare, thorough
from scipy import optimize, special, stats
from simulated import binary_pairs, simulate

import hlik

MODEL = "y ~ x + (1 | g)"


def clusters(totals, size):
    """Binary clusters with these totals, in alternate arms."""
    g = np.arange(len(totals) * size) // size
    return pd.DataFrame(
        {"y": 1 * (np.arange(len(g)) % size < np.take(totals, g)), "x": g % 2, "g": g}
    )


def exact_variance(totals, size):
    z, totals, x = np.linspace(-8, 8, 4001), np.c_[totals], np.c_[np.arange(len(totals)) % 2]

    def fall(theta):
        eta = np.exp(theta[2] / 2) * (theta[0] + theta[1] * x + z)
        logs = totals * special.log_expit(eta) + (size - totals) * special.log_expit(-eta)
        return -special.logsumexp(logs + stats.norm.logpdf(z), axis=1).sum()

    return np.exp(optimize.minimize(fall, [0, 0, 3]).x[2])


def notes(fit):
    return " ".join(fit.summary().notes)


@pytest.mark.parametrize(
    "totals",
    [[0, 6, 6, 2, 3, 0, 0, 6], [0, 6, 6, 2, 3, 0, 5, 6], [6, 6, 6, 0, 6, 4, 6, 0, 6, 6, 0, 6]],
    ids=["two mixed", "three mixed", "one mixed"],
)
def test_ml_where_few_clusters_have_both_outcomes(totals):
    fit = hlik.fit(MODEL, clusters(totals, 6), family="bernoulli")
    assert (fit.method, fit.reml) == ("quadrature", False) and "chose ML" in notes(fit)
    variance = fit.varcorr(method="wald")["estimate"].item()
    assert variance == pytest.approx(exact_variance(totals, 6), rel=2e-3)


def test_reml_when_it_is_asked_for_is_never_swapped():
    with pytest.warns(hlik.ConvergenceWarning, match="reml=False"):
        fit = hlik.fit(MODEL, clusters([0, 6, 6, 2, 3, 0, 0, 6], 6), family="bernoulli", reml=True)
    assert fit.reml


@pytest.mark.parametrize("more", ["", rare(" + (1 | k)")])
def test_no_finite_estimate_where_no_cluster_has_both(more):
    data = clusters([0, 4, 4, 0, 0, 4] * 2, 4).assign(k=np.arange(48) % 7)
    with pytest.warns(hlik.ConvergenceWarning, match=r"no finite estimate, as var\(mu\|g\)"):
        fit = hlik.fit(MODEL + more, data, family="bernoulli")
    assert not fit.converged


@pytest.mark.parametrize(
    "arguments",
    [
        {"data": clusters([1, 5, 3, 2, 4, 0, 5, 6], 6), "family": "bernoulli"},
        {
            "data": simulate("poisson", 2, 3, 40, sd=1.0),
            "family": "poisson",
            "model": "y ~ w + (1 | g)",
        },
        {
            "data": simulate("gamma", 1, 12, 2)[7:],
            "family": "gamma",
            "model": "y ~ x + C(g) + C(c)",
        },
    ],
    ids=["binary", "three groups", "nearly saturated"],
)
def test_reml_stays_where_it_acts_as_in_a_normal_model(arguments):
    """In the last two it multiplies a dispersion by 3 or more, and is right to."""
    arguments = {"model": MODEL} | arguments
    fit, plain = hlik.fit(**arguments), hlik.fit(**arguments, reml=False)
    rise = fit.tidy()["estimate"].iloc[-1] - plain.tidy()["estimate"].iloc[-1]
    assert fit.reml and rise > (0.3 if arguments["family"] == "bernoulli" else 1.0)


@thorough
def test_ml_where_a_truncated_count_runs_away():
    rng, g = np.random.default_rng(0), np.arange(240) // 16
    x = rng.normal(size=240)
    y = rng.poisson(rng.gamma(0.5, 2 * np.exp(0.3 + x / 2 + rng.normal(0, 0.5, 15)[g])))
    data = pd.DataFrame({"y": y, "x": x, "g": g, "a": np.arange(240) % 8}).query("y > 0")
    arguments = {"model": "y ~ x + C(a) + (1 | g)", "data": data, "method": "HL(1,1)"}
    arguments["family"] = "truncated(negative_binomial)"
    fit, plain = hlik.fit(**arguments), hlik.fit(**arguments, reml=False)
    assert not fit.reml and list(fit.coef()) == pytest.approx(list(plain.coef()))


@pytest.mark.filterwarnings("ignore:IWLS")
def test_a_default_fit_by_quadrature_serves_every_purpose():
    data = binary_pairs(1, 60, 2.0)
    fit = hlik.fit(MODEL, data, family="bernoulli")
    assert fit.method == "quadrature" and "'auto'." not in notes(fit)
    assert fit.refit(data["y"]).method == "quadrature"
    assert fit.verify()["agrees"].all() and fit.check_approximation().adequate
    by_iwls = hlik.fit(MODEL, data, family="bernoulli", solver="iwls")
    assert list(by_iwls.coef()) == pytest.approx(list(fit.coef()), abs=1e-3)
    low, high = fit.confint("mu", method="profile").loc["x"]
    assert low < fit.coef()["x"] < high
    assert np.isfinite([*fit.se(errors="sandwich"), *fit.resid(), *fit.leverage()]).all()
