"""The highest of several maxima, and ridges. Expected values: dense normal likelihoods on grids."""

import numpy as np
import pytest
from marks import further, thorough
from random_models import outcome
from scipy import optimize, stats

import hlik


def profiled(y, covariance):
    """The log-likelihood of a constant mean and a multiple of this covariance, at its best."""
    whitened = np.linalg.solve(root := np.linalg.cholesky(covariance), np.c_[y, np.ones(len(y))])
    squares = np.linalg.lstsq(whitened[:, 1:], whitened[:, 0])[1].item()
    return -len(y) * (np.log(2 * np.pi * squares / len(y)) + 1) / 2 - np.log(root.diagonal()).sum()


def peaks(values):
    return int((np.diff(np.sign(np.diff(np.r_[-np.inf, values, -np.inf]))) < 0).sum())


def test_a_walk_that_follows_a_quick_cycle():
    """With phi at 0, the variance is the mean square of the steps. White noise is a lower peak."""
    t = np.arange(120)
    y = 3 * np.cos(t * 0.7) + np.random.default_rng(5).normal(0, 0.5, 120)
    fit = hlik.fit("y ~ rw(t)", {"y": y, "t": t})
    assert fit.varcorr()["estimate"].item() == pytest.approx(np.mean(np.diff(y) ** 2), rel=1e-3)
    assert fit.loglik("restricted") == pytest.approx(
        stats.norm.logpdf(np.diff(y), 0, np.sqrt(np.mean(np.diff(y) ** 2))).sum(), abs=1e-3
    )


@pytest.mark.parametrize("far", [1.9, 2.6, 3.2])
def test_independent_effects_with_a_peak_at_zero_and_another(far):
    """Two large groups agree, and a few single rows do not."""
    g = np.r_[np.arange(100) // 50, 2:6]
    y = np.r_[np.tile(stats.norm.ppf((np.arange(50) + 0.5) / 50), 2), far * np.r_[1, -1, 1, -1]]
    grid = [
        profiled(y, np.eye(104) + e * (g == g[:, None])) for e in np.r_[0, 1.1 ** np.r_[-60:40]]
    ]
    fit = hlik.fit("y ~ 1 + (1 | g)", {"y": y, "g": g}, reml=False)
    assert peaks(grid) == 2 or far < 2
    assert fit.loglik() == pytest.approx(max(grid), abs=5e-3)


@pytest.mark.parametrize("rho", [-0.7, 0.7])
def test_a_serial_correlation_of_either_sign(rho):
    """Most visits are five days apart, so the likelihood is level far around 0."""
    t, g = np.tile(5 * np.arange(4), 20) + (np.arange(80) == 3), np.arange(80) // 4
    lags, is_own = np.abs(t - t[:, None]), g == g[:, None]
    root = np.linalg.cholesky(is_own * rho ** (lags // 5))
    y = root @ np.random.default_rng(1).normal(size=80)
    grid = [profiled(y, is_own * each**lags) for each in np.linspace(-0.98, 0.98, 785)]
    fit = hlik.fit("y ~ 1 + residual(ar1(t | g))", {"y": y, "t": t, "g": g}, reml=False)
    assert fit.loglik() == pytest.approx(max(grid), abs=5e-3)


@thorough
def test_a_seasonal_variance_with_a_far_higher_peak():
    assert outcome(50916) == ("converged", "")


@pytest.mark.parametrize("seed", [7, further(6), further(20), further(21)])
def test_series_of_pure_noise(seed):
    """Near rho = 0 the series and phi offset each other along a curved ridge."""
    t, g = np.arange(72) % 6, np.arange(72) // 6
    y, lags = np.random.default_rng(seed).normal(size=72), np.abs(t - t[:, None])

    def fall(theta):
        share, rho = theta
        return -profiled(y, (1 - share) * np.eye(72) + share * (g == g[:, None]) * rho**lags)

    best = min(
        optimize.minimize(fall, start, bounds=[(0, 1), (-0.9999, 0.9999)]).fun
        for start in [(0.1, -0.9), (0.1, 0.9), (0.9, 0.1)]
    )
    assert hlik.fit("y ~ ar1(t | g)", {"y": y, "t": t, "g": g}).converged
    fit = hlik.fit("y ~ ar1(t | g)", {"y": y, "t": t, "g": g}, reml=False)
    assert fit.converged and fit.loglik() == pytest.approx(-best, abs=5e-3)


@thorough
@pytest.mark.parametrize("seed", [0, 6])
def test_a_smooth_field_of_pure_noise(seed):
    """It converges, and no lower than the model without a field."""
    rng = np.random.default_rng(seed)
    data = {"a": rng.random(72), "b": rng.random(72), "y": rng.normal(size=72)}
    fit, plain = (hlik.fit(each, data) for each in ("y ~ matern(a, b, nu=1.5)", "y ~ 1"))
    assert fit.converged and fit.loglik("restricted") > plain.loglik("restricted") - 1e-3


def test_a_pole_is_named_and_its_likelihood_is_sane():
    """Laplace's likelihood stays near the exact one, which the default finds."""
    arguments = {"model": "y ~ B + T + (1 | patient)", "data": hlik.dataset("epilepsy")}
    arguments |= {"family": "student_t", "reml": False}
    with pytest.warns(hlik.ConvergenceWarning, match="climbs a pole"):
        failed = hlik.fit(**arguments, method="laplace")
    exact = hlik.fit(**arguments)
    assert exact.method == "quadrature" and abs(failed.loglik() - exact.loglik()) < 10
