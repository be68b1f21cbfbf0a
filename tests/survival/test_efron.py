"""Efron's ties. Expected values: coxph of survival 3.5-3, unless a test says otherwise."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from in_use import check_in_use, check_like
from jax.scipy.stats import norm
from marks import thorough
from scipy import optimize
from trials import clustered

import hlik
from hlik.survival.efron import turns

DATA = clustered()


def test_heavy_ties():
    fit = hlik.fit("Surv(time, died) ~ x", DATA, family="cox")
    check_like(fit, -1395.65414, 0.26446, 0.05753)
    martingale = [-1.004683393, -0.584022870, -1.467388814, -0.235922975]
    assert fit.nobs == 360 and list(fit.resid(kind="response")[:4]) == pytest.approx(martingale)
    baseline = fit.baseline_hazard()["cumulative_hazard"][:3]
    assert list(baseline) == pytest.approx([0.386721517, 0.810752629, 1.011710370])


def test_late_entry_and_slopes_by_stratum():
    model = "Surv(time * (t %% 3 == 0) / 2, time, died + 1) ~ x * strata(f)"
    fit = hlik.fit(model, DATA, family="cox")
    check_like(fit, -960.52302, 0.09348, 0.11654)
    assert list(fit.coef()[1:]) == pytest.approx([0.295184157, 0.221099666, 0.052247161])
    assert "2 is an event" in " ".join(repr(fit.summary()).split())


def test_a_factor_by_stratum():
    fit = hlik.fit(
        "Surv(time, died) ~ f * strata(late) + x", DATA.eval("late = t > 5"), family="cox_breslow"
    )
    check_like(fit, -1241.69913, 0.22804, 0.05722)
    assert len(fit.coef()) == 7


def test_a_weight_is_a_repeated_row():
    weights = 1 + DATA["t"] % 3
    own = hlik.fit("Surv(time, died) ~ x", DATA, family="cox", frequency_weights=weights)
    repeated = hlik.fit("Surv(time, died) ~ x", DATA.loc[DATA.index.repeat(weights)], family="cox")
    assert (own.loglik(), *own.coef()) == pytest.approx((repeated.loglik(), *repeated.coef()))


def test_fractional_weights():
    """Expected: the weighted partial likelihood of Therneau and Grambsch, written out."""
    fit = hlik.fit("Surv(time, died) ~ x", DATA, family="cox", frequency_weights="w")
    time, died, x, w = DATA[["time", "died", "x", "w"]].to_numpy(float).T

    def loglik(beta):
        risk, total = w * np.exp(beta * x), (w * died) @ (beta * x)
        for own in ((time == t) & (died > 0) for t in np.unique(time[died > 0])):
            gone = np.arange(own.sum()) / own.sum() * risk[own].sum()
            total -= w[own].mean() * np.log(risk[time >= time[own][0]].sum() - gone).sum()
        return total

    best = optimize.minimize_scalar(lambda beta: -loglik(beta))
    assert (fit.coef().item(), fit.loglik()) == pytest.approx((best.x, -best.fun), rel=1e-5)


def test_the_rule_may_be_named_aloud():
    assert hlik.families.cox_efron is hlik.families.cox


@pytest.mark.parametrize("d", [1, 2, 9, 17, 1000, 123_457])
def test_the_rule_for_long_ties(d):
    """Expected: the sum itself, with few or no others at risk."""
    _, events, ending = turns(np.array([0]), *[np.array([float(d)])] * 2)
    for others in (0, 0.01, 5):
        found = events @ np.log(others + ending[::-1].cumsum()[::-1])
        assert found == pytest.approx(np.log(others + np.arange(1, d + 1) / d).sum(), rel=1e-11)


@pytest.mark.parametrize("others", [3, 100, 10_000])
def test_large_data_take_few_turns(others):
    """Expected: the sum itself, for tied rows with up to 30 times the hazard of the others."""
    d = 20_000
    _, events, ending = turns(np.zeros(d, int), np.ones(d), np.array([d * (1.0 + others)]))
    assert len(events) <= {3: 30, 100: 6, 10_000: 3}[others]
    for rest in (others / 30, others, 100 * others):
        found = events @ np.log(rest + ending[::-1].cumsum()[::-1])
        assert found == pytest.approx(np.log(rest + np.arange(1, d + 1) / d).sum(), abs=1e-9 * d)


@thorough
def test_a_frailty(tmp_path):
    """Expected: Laplace's method on the partial likelihood, written out."""
    data = DATA[:96]
    fit = hlik.fit(
        "Surv(time, died) ~ x + (1 | g)", data, family="cox", method="HL(1,1)", reml=False
    )
    Z, lam = np.eye(8)[data["g"]], fit.varcorr()["estimate"].item()
    time, died = data[["time", "died"]].to_numpy().T
    ties = [(time == t, ((time == t) * died).sum()) for t in np.unique(time[died > 0])]
    at_risk = np.array(
        [(time >= time[own][0]) - own * died * k / d for own, d in ties for k in range(int(d))]
    )

    def expansion(v):
        eta = data["x"].to_numpy() * fit.coef()["x"] + Z @ v
        shares = at_risk * np.exp(eta) / (totals := at_risk @ np.exp(eta))[:, None] @ Z
        information = np.diag(shares.sum(axis=0) + 1 / lam) - shares.T @ shares
        value = died @ eta - np.log(totals).sum() - v @ v / lam / 2
        return value, died @ Z - shares.sum(axis=0) - v / lam, information

    value, _, information = expansion(optimize.fsolve(lambda v: expansion(v)[1], np.zeros(8)))
    assert fit.loglik() == pytest.approx(value - np.linalg.slogdet(lam * information)[1] / 2)
    check_in_use(hlik.fit("Surv(time, died) ~ x + (1 | g)", DATA, family="cox"), DATA, tmp_path)


@thorough
def test_the_second_order(float64):
    """Expected: `adjusted_profile` on the partial likelihood, written out."""
    data = DATA[:72]
    time, died, x, g = (data[name].to_numpy() for name in ("time", "died", "x", "g"))
    ties = [(time == t, ((time == t) * died).sum()) for t in np.unique(time[died > 0])]
    at_risk = np.array(
        [(time >= time[own][0]) - own * died * k / d for own, d in ties for k in range(d)]
    )

    def h(v):
        eta = 0.3 * x + v[g]
        return died @ eta - jnp.log(at_risk @ jnp.exp(eta)).sum() + norm.logpdf(v).sum()

    options = {"family": "cox", "method": "HL(2,2)", "hold": {"hazard": 0.3, "var(hazard|g)": 0}}
    found = hlik.fit("Surv(time, died) ~ x + (1 | g)", data, **options).loglik()
    assert found == pytest.approx(jax.jit(hlik.adjusted_profile(h, np.zeros(6), 2))().item())
