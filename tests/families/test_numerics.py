"""Invariance and extreme values. Expected values: the same fit in other units, or closed forms."""

import numpy as np
import pandas as pd
import pytest
from marks import further, thorough
from scipy import stats
from simulated import simulate

import hlik
from hlik.criteria import mode

DHGLM = "y ~ x + (1 | g); phi ~ x + (1 | g); var(mu|g) ~ w"
MODELS = [
    ("gaussian", DHGLM, "HL(1,1)"),
    ("gaussian", DHGLM, "HL(0,1)"),
    ("gamma", DHGLM, "laplace"),
    ("poisson", "y ~ x + gamma(1 | g) + (0 + w | c); var(mu|g) ~ w", "HL(1,1)"),
    ("bernoulli", "y ~ x + (1 | g) + (1 | c)", "HL(0,1)"),
]


def data_for(family):
    return simulate(family, 5, groups=20, size=8, sd_phi=0.8, crossed=0.7)


@thorough
@pytest.mark.parametrize(("family", "equations", "method"), MODELS)
@pytest.mark.parametrize(("scale", "shift"), [(1e6, 0), (1, 1e4), (1e-6, 1e-2)])
def test_order_and_units_of_covariates(family, equations, method, scale, shift):
    data = data_for(family)
    other = data.sample(frac=1, random_state=1).assign(
        x=lambda d: d["x"] * scale + shift, w=lambda d: d["w"] * scale, g=lambda d: -d["g"]
    )
    first, second = (
        hlik.fit(equations, each, family=family, method=method) for each in (data, other)
    )
    assert second.coef()["x"] * scale == pytest.approx(first.coef()["x"], rel=1e-6)
    assert second.se()["x"] * scale == pytest.approx(first.se()["x"], rel=1e-5)
    assert second.loglik() == pytest.approx(first.loglik(), abs=1e-6)
    assert list(second.fitted().sort_index()) == pytest.approx(
        list(first.fitted()), rel=1e-5, abs=1e-6
    )


@thorough
@pytest.mark.parametrize("method", ["HL(1,1)", "HL(0,1)", "laplace"])
@pytest.mark.parametrize(("scale", "shift"), [(1e6, 0), (1e-6, 0), (1, 1e4)])
def test_units_of_a_normal_response(method, scale, shift):
    data = data_for("gaussian")
    other = data.assign(y=data["y"] * scale + shift)
    first, second = (hlik.fit(DHGLM, each, method=method) for each in (data, other))
    assert second.coef()["x"] / scale == pytest.approx(first.coef()["x"], rel=1e-5)
    assert list(second.se() / scale) == pytest.approx(list(first.se()), rel=1e-4)
    assert list(second.se("var(phi|g)")) == pytest.approx(list(first.se("var(phi|g)")), rel=1e-3)
    assert second.loglik() + len(data) * np.log(scale) == pytest.approx(first.loglik(), abs=1e-5)


@pytest.mark.parametrize("scale", [1e-4, 1e5])
def test_units_under_identity_links_for_dispersions(scale):
    data = data_for("gaussian").assign(z=lambda d: d["c"] / 3)
    options = {"model": "y ~ x + (1 | g); phi ~ z", "link": {"phi": "identity"}}
    first, second = (hlik.fit(data=data.assign(y=data["y"] * k), **options) for k in (1, scale))
    assert list(second.coef("phi") / scale**2) == pytest.approx(list(first.coef("phi")), rel=1e-5)


def test_standard_errors_ignore_the_inner_tolerance(monkeypatch):
    options = {"model": "y ~ x + (1 | g)", "data": data_for("poisson"), "family": "poisson"}
    tight = hlik.fit(**options, reml=False).tidy()["std_error"]
    monkeypatch.setattr(mode, "ROUND_OFF", 1e-9)
    assert list(hlik.fit(**options, reml=False).tidy()["std_error"]) == pytest.approx(
        list(tight), rel=1e-6
    )


@pytest.mark.parametrize("family", ["poisson", "quasipoisson", further("negative_binomial")])
@pytest.mark.parametrize("method", ["HL(1,1)", "HL(0,1)"])
def test_huge_counts_zero_groups_and_uneven_sizes(family, method, rng):
    g = np.concatenate([np.arange(20), np.repeat(20, 1500), np.repeat([21, 22, 23], 4)])
    log_mean = np.concatenate([rng.uniform(0, 12, 21), [-30, np.log(1e9), 15]])
    data = pd.DataFrame({"y": rng.poisson(np.exp(log_mean[g])), "g": g})
    fit = hlik.fit("y ~ 1 + (1 | g)", data, family=family, method=method)
    assert np.isfinite([*fit.se(), *fit.se("var(mu|g)"), fit.loglik()]).all()
    huge = data["g"] == 22
    assert fit.fitted()[huge].mean() == pytest.approx(data["y"][huge].mean(), rel=1e-3)
    if family == "poisson":
        expected = stats.poisson.logpmf(data["y"], fit.fitted()).sum()
        assert fit.loglik("conditional") == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    ("link", "cdf"),
    [("logit", stats.logistic), ("probit", stats.norm), ("cloglog", stats.gumbel_l)],
)
def test_linear_predictors_beyond_40(link, cdf):
    """Rows that are predicted with certainty change nothing. SciPy gives the likelihood."""
    data = data_for("bernoulli").assign(shift=0.0)
    certain = data.iloc[:6].assign(y=[0, 1] * 3, shift=[-45.0, 45, -80, 80, -300, 300])
    model, options = "y ~ x + offset(shift) + (1 | g)", {"family": "bernoulli", "link": link}
    plain, fit = (hlik.fit(model, each, **options) for each in (data, pd.concat([data, certain])))
    assert list(fit.tidy()["std_error"]) == pytest.approx(list(plain.tidy()["std_error"]), rel=1e-6)
    wrong = hlik.fit("y ~ 0 + offset(shift)", {"y": [1, 0], "shift": [-45, 45]}, **options)
    assert wrong.loglik() == pytest.approx(cdf.logcdf(-45) + cdf.logsf(45), rel=1e-12)
