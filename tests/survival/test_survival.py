"""Event times. Expected values: `adjusted_profile` on a dense partial likelihood, closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm
from marks import further, thorough
from matplotlib.figure import Figure
from scipy import stats
from simulated import event_times
from stored_dense import stored, value_and_gradient

import hlik

DATA = event_times(1)
MODEL = "Surv(start, time, status) ~ x + strata(c)"
LAWS = {
    "": lambda v, s: norm.logpdf(v, 0, jnp.exp(s / 2)),
    "gamma": lambda v, s: hlik.families.EFFECTS["gamma"].of_v(v, s),
}


def at_risk(data):
    """Events by rows."""
    events = data.query("status == 1")
    t, c = (events[name].to_numpy()[:, None] for name in ("time", "c"))
    return (
        (data["start"].to_numpy() < t)
        & (t <= data["time"].to_numpy())
        & (c == data["c"].to_numpy())
    )


def partial_loglik(eta, data=DATA):
    return eta @ data["status"].to_numpy() - jnp.log(at_risk(data) @ jnp.exp(eta)).sum()


@pytest.mark.parametrize(("law", "order"), [("", 1), ("gamma", 1), ("", 2), ("gamma", 2)])
def test_the_fit_maximises_the_dense_criterion(law, order, float64):
    """With ties, strata and late entry."""
    method = f"HL({order},{order})"
    fit = hlik.fit(f"{MODEL} + {law}(1 | g)", DATA, family="cox_breslow", method=method, reml=False)
    x, g = DATA["x"].to_numpy(), DATA["g"].to_numpy()

    def h(v, theta):
        return partial_loglik(theta[0] * x + v[g]) + LAWS[law](v, theta[1]).sum()

    estimates = fit.tidy()["estimate"].to_numpy()
    value, gradient = value_and_gradient(hlik.adjusted_profile(h, np.zeros(10), order), estimates)
    assert np.isfinite(estimates).all() and fit.loglik() == pytest.approx(float(value), abs=1e-6)
    np.testing.assert_allclose(gradient, 0, atol=1e-4)


@thorough
def test_a_heavy_tailed_and_structured_frailty_variance(float64):
    model = f"{MODEL} + (1 | g); var(hazard|g) ~ w + (1 | g)"
    hold = {"hazard": 0.5, "var(hazard|g)": [-0.5, 0.2], "var(var(hazard|g)|g)": -1.0}
    x, g, w = DATA["x"].to_numpy(), DATA["g"].to_numpy(), DATA.groupby("g")["w"].first().to_numpy()

    def h(v, b):
        effects = LAWS[""](v, -0.5 + 0.2 * w + b).sum() + LAWS[""](b, -1.0).sum()
        return partial_loglik(0.5 * x + v[g]) + effects

    profile = hlik.adjusted_profile(hlik.adjusted_profile(h, np.zeros(10)), np.zeros(10))
    expected = stored("value", jax.jit(profile), h(np.ones(10), np.ones(10)))
    fit = hlik.fit(model, DATA, family="cox_breslow", method="HL(1,1)", hold=hold)
    assert fit.loglik() == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    "options", [{"solver": "iwls"}, {"solver": "newton"}, further({"backend": "jax"})], ids=str
)
def test_solvers_and_backends_agree(options):
    given = {"family": "cox", "method": "HL(1,1)"}
    fits = [hlik.fit(f"{MODEL} + (1 | g)", DATA, **given, **each) for each in ({}, options)]
    pd.testing.assert_frame_equal(fits[0].tidy(), fits[1].tidy(), atol=1e-4)


@pytest.mark.parametrize("family", ["cox", "weibull"])
def test_split_spells_and_weights_change_nothing(family):
    model, middle = "Surv(start, time, status) ~ x + (1 | g)", (DATA["start"] + DATA["time"]) / 2
    halves = pd.concat([DATA.assign(time=middle, status=0), DATA.assign(start=middle)])
    n = np.arange(len(DATA)) % 3
    pairs = [
        (hlik.fit(model, DATA, family=family), hlik.fit(model, halves, family=family)),
        (
            hlik.fit(model, DATA, family=family, frequency_weights=n),
            hlik.fit(model, DATA.loc[DATA.index.repeat(n)], family=family),
        ),
    ]
    for first, second in pairs:
        pd.testing.assert_frame_equal(first.tidy(), second.tidy(), atol=1e-5)
        assert first.loglik() == pytest.approx(second.loglik())


def test_breslows_baseline_and_curves():
    fit = hlik.fit(f"{MODEL} + (1 | g)", DATA, family="cox_breslow")
    risk, events = fit.fitted().to_numpy(), DATA.query("status == 1")
    jumps = events.assign(jump=1 / (at_risk(DATA) @ risk)).groupby(["c", "time"])["jump"].sum()
    total, found = jumps.groupby("c").cumsum(), fit.baseline_hazard()
    np.testing.assert_allclose(found[["hazard", "cumulative_hazard"]], np.c_[jumps, total])
    own = total[DATA["c"][3]]
    curve = fit.survival(DATA[3:4], [0, *own.index])[3]
    np.testing.assert_allclose(curve, [1, *np.exp(-risk[3] * own)])
    assert fit.resid(kind="response").sum() == pytest.approx(0, abs=1e-8)


def test_the_average_curve_under_a_gamma_frailty():
    fit = hlik.fit("Surv(time, status) ~ x + gamma(1 | g)", DATA, family="weibull")
    new, times, [lam] = {"x": [0.3]}, np.array([0.5, 2.0]), fit.varcorr()["estimate"]
    total = fit.predict(new, "hazard", effects="zero")[0] * times ** fit.fitted("shape")[0]
    np.testing.assert_allclose(fit.survival(new, times, effects="zero")[0], np.exp(-total))
    found = fit.survival(new, times, effects="averaged")[0]
    np.testing.assert_allclose(found, (1 + lam * total) ** (-1 / lam), rtol=1e-6)


def test_weibull_is_scipys():
    fit = hlik.fit("Surv(time, status) ~ 1", DATA, family="weibull", reml=False)
    censored = stats.CensoredData.right_censored(DATA["time"], DATA["status"] == 0)
    shape, _, scale = stats.weibull_min.fit(censored, floc=0)
    found = fit.fitted("shape")[0], fit.fitted("hazard")[0]
    assert found == pytest.approx((shape, scale**-shape), rel=1e-3)


def test_grouped_durations_and_kaplan_meier():
    """Without covariates, the periods' hazards give SciPy's product-limit estimate."""
    data = DATA.assign(time=np.ceil(DATA["time"] * 2).clip(upper=5))
    data.loc[data["time"] == 5, "status"] = 0
    fit = hlik.fit("Surv(time, status) ~ 1", data, family="bernoulli")
    law = stats.ecdf(stats.CensoredData.right_censored(data["time"], data["status"] == 0)).sf
    np.testing.assert_allclose(fit.survival(data[:1])[0], law.evaluate([1, 2, 3, 4]))
    for line in fit.plot(kind="survival", ax=Figure().subplots()).lines:
        np.testing.assert_allclose(line.get_ydata(), law.evaluate(line.get_xdata()))


def test_competing_risks_without_a_tie_are_separate_fits():
    data = DATA.assign(cause=DATA["status"] * (1 + np.arange(len(DATA)) % 2))
    lines = {f"c{k}": f"Surv(time, cause == {k}) ~ x + (1 | g)" for k in (1, 2)}
    both = hlik.fit(
        {k: hlik.Response(each, family="cox") for k, each in lines.items()}, data, method="HL(1,1)"
    )
    apart = {
        name: hlik.fit(each, data, family="cox", method="HL(1,1)") for name, each in lines.items()
    }
    assert both.loglik() == pytest.approx(sum(each.loglik() for each in apart.values()))
    pd.testing.assert_frame_equal(both.survival(component="c2"), apart["c2"].survival(), rtol=1e-4)


@pytest.mark.parametrize("family", ["cox", "weibull"])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"status": 0}, "no events"),
        ({"time": DATA["time"].mask(DATA.index == 4, -1.0)}, "negative time in row 4"),
        ({"status": DATA["status"] * 2}, "unknown status code 2"),
        ({"x": 1.0 * (DATA["status"] == 0) * (DATA["g"] < 5)}, "(?i)monotone.*'x'"),
    ],
)
def test_faults_are_named(family, change, message):
    with pytest.raises(ValueError, match=message):
        hlik.fit("Surv(time, status) ~ x + (1 | g)", DATA.assign(**change), family=family)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ("Surv(time, status) ~ I(-time)", {}, "Monotone likelihood"),
        ("time ~ x", {}, r"takes Surv\(time, status\)"),
        ("Surv(time, start, status) ~ x", {}, "stop is not after start"),
        (MODEL, {"family": "weibull"}, r"strata\(\) belongs"),
        ("Surv(time, status) ~ x", {"family": "gamma"}, "Use family='cox'"),
        (f"{MODEL} + (1 | g)", {"method": "quadrature"}, r"HL\(2,2\)"),
        (f"{MODEL} + (1 | g)", {"method": "EQL"}, "EQL"),
    ],
)
def test_refusals(model, options, message):
    with pytest.raises(ValueError, match=message):
        hlik.fit(model, DATA, **{"family": "cox"} | options)
