"""The conversions in "Coming from R". Expected values: SciPy's densities in the peers' own
parameters, and closed forms."""

import numpy as np
import pytest
from scipy import optimize, stats
from trials import clustered

import hlik
from hlik import families

DATA, MU = clustered()[:120], 0.4


def lognormal_by_moments(mean, sd):
    variance = np.log1p((sd / mean) ** 2)
    return stats.lognorm(variance**0.5, scale=mean * np.exp(-variance / 2))


@pytest.mark.parametrize(
    ("name", "y", "own", "theirs"),
    [
        ("gaussian", [1.0], (MU, 4.0), stats.norm(MU, scale=2)),
        ("student_t", [1.0], (MU, 4.0, 5.0), stats.t(5, MU, scale=2)),
        ("negative_binomial", [3.0], (MU, 0.25), stats.nbinom(4, 4 / (4 + MU))),
        ("negative_binomial_1", [3.0], (MU, 0.25), stats.nbinom(MU / 0.25, 1 / 1.25)),
        ("gamma", [1.5], (MU, 0.25), stats.gamma(4, scale=MU / 4)),
        ("beta", [0.3], (MU, 0.25), stats.beta(4 * MU, 4 * (1 - MU))),
        ("beta_binomial", [2.0, 5.0], (MU, 0.25), stats.betabinom(7, 4 * MU, 4 * (1 - MU))),
        ("lognormal", [1.5], (3 / 2**0.5, np.log(2)), lognormal_by_moments(mean=3, sd=3)),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_dispersions(name, y, own, theirs, float64):
    expected = theirs.logpmf(y[0]) if hasattr(theirs.dist, "logpmf") else theirs.logpdf(y[0])
    assert float(getattr(families, name)(*y, *own)) == pytest.approx(expected)


def test_survreg_describes_the_log_of_time():
    time, died, x = DATA[["time", "died", "x"]].to_numpy(float).T

    def deviance(p):
        law = stats.weibull_min(np.exp(-p[2]), scale=np.exp(p[0] + p[1] * x))
        return -2 * np.where(died > 0, law.logpdf(time), law.logsf(time)).sum()

    *theirs, log_scale = optimize.minimize(deviance, np.zeros(3)).x
    fit = hlik.fit("Surv(time, died) ~ x", DATA, family="weibull", reml=False)
    shape = np.exp(fit.coef("shape").item())
    assert [*-fit.coef() / shape, 1 / shape] == pytest.approx([*theirs, np.exp(log_scale)], 1e-4)


def test_weights_divide_a_variance_or_multiply_a_likelihood():
    """The first are those of lm and lmer, and the second those of glmmTMB."""
    y, w = DATA["latent"], DATA["trials"]
    squares = w @ (y - np.average(y, weights=w)) ** 2
    for option, count in [("precision_weights", len(w)), ("frequency_weights", w.sum())]:
        fit = hlik.fit("latent ~ 1", DATA, reml=False, **{option: "trials"})
        assert np.exp(fit.coef("phi").item()) == pytest.approx(squares / count)


def test_a_quasi_dispersion_comes_from_the_deviance():
    """summary.glm takes Pearson's statistic."""
    y, fit = DATA["counts"], hlik.fit("counts ~ 1", DATA, family="quasipoisson")
    deviance = 2 * (stats.poisson.logpmf(y, y) - stats.poisson.logpmf(y, y.mean())).sum()
    phi = np.exp(fit.coef("phi").item())
    assert phi == pytest.approx(deviance / 119) and abs(phi - y.var() / y.mean()) > 0.1
    pearson = (fit.resid(kind="response") ** 2 / fit.fitted()).sum() / 119
    assert pearson == pytest.approx(y.var() / y.mean())


def test_a_series_reports_the_variance_of_its_innovations():
    """glmmTMB's variance of 2 and correlation of 0.5."""
    hold = {"mu": 0, "phi": 0, "var(mu|ar1(t))": np.log(1.5), "rho(mu|ar1(t))": np.arctanh(0.5)}
    fit, t = hlik.fit("latent ~ ar1(t)", DATA[:12], hold=hold), np.arange(12)
    theirs = stats.multivariate_normal(cov=2 * 0.5 ** abs(t - t[:, None]) + np.eye(12))
    assert fit.loglik() == pytest.approx(theirs.logpdf(DATA["latent"][:12]))
