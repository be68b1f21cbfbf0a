"""Predictions and simulations. Expected values: closed forms and SciPy's quadrature."""

import numpy as np
import pandas as pd
import pytest
from marks import thorough
from scipy import linalg, special, stats
from simulated import simulate

import hlik

NEW = pd.DataFrame({"x": [-1.0, 0.5, np.nan]}, index=list("abc"))
LAPLACE = {"method": "HL(1,1)", "reml": False}


def natural(fit):
    return fit.varcorr()["estimate"].to_numpy()


def test_lognormal_average_and_its_error():
    fit = hlik.fit("y ~ x + (1 | g)", simulate("poisson", 1), family="poisson", **LAPLACE)
    [lam], found = natural(fit), fit.predict(NEW, effects="averaged", se=True)
    mean = fit.predict(NEW, effects="zero") * np.exp(lam / 2)
    slopes = np.column_stack([np.ones(3), NEW["x"], np.full(3, lam / 2)])
    error = mean * np.sqrt((slopes @ fit.cov_params().to_numpy() * slopes).sum(axis=1))
    np.testing.assert_allclose(found[["estimate", "std_error"]], np.c_[mean, error], rtol=1e-6)


def test_logistic_average_over_correlated_slopes(rng):
    data = simulate("binomial", 2, groups=25)
    data["y"] = rng.binomial(
        10, special.expit(rng.normal(size=25)[data["g"]] * data["x"] + data["w"])
    )
    fit = hlik.fit("cbind(y, 10 - y) ~ x + (1 + x | g)", data, family="binomial", **LAPLACE)
    (a, b, rho), x = natural(fit), NEW["x"][:2]
    laws = map(
        stats.norm,
        fit.predict(NEW, effects="zero", scale="link"),
        np.sqrt(a + b * x**2 + 2 * rho * x * (a * b) ** 0.5),
    )
    assert list(fit.predict(NEW, effects="averaged")[:2]) == pytest.approx(
        [e.expect(special.expit) for e in laws]
    )


def test_other_averages():
    data = simulate("gamma", 1, sd_phi=1.2, groups=20)
    fit = hlik.fit("y ~ x + gamma(1 | g); phi ~ x + ar1(g)", data, family="gamma", method="HL(1,1)")
    np.testing.assert_allclose(
        fit.predict(NEW, effects="averaged"), fit.predict(NEW, effects="zero")
    )
    _, lam, rho = natural(fit)
    new = NEW.assign(g=[3, 25, 1])
    expected = fit.predict(new, "phi", effects="zero") * np.exp(lam / (1 - rho**2) / 2)
    np.testing.assert_allclose(fit.predict(new, "phi", effects="averaged"), expected)


def test_errors_carry_the_fixed_effects_and_the_variances():
    """Henderson's equations, and Kass and Steffey's term by differences of their solution."""
    data = simulate("gaussian", 1)
    fit = hlik.fit("y ~ x + (1 | g)", data)
    T, names = (
        np.column_stack([np.ones(72), data["x"], np.eye(12)[data["g"]]]),
        ["phi", "var(mu|g)"],
    )
    tau = np.concatenate([fit.coef(each) for each in names])

    def hat(tau):
        phi, lam = np.exp(tau)
        return T @ np.linalg.solve(T.T @ T + np.diag([0, 0, *[phi / lam] * 12]), T.T)

    known = np.exp(tau[0]) * np.diag(hat(tau))
    np.testing.assert_allclose(fit.predict(se=True, errors="conditional")["std_error"] ** 2, known)
    slopes = np.array([(hat(tau + e) - hat(tau - e)) @ data["y"] / 2e-5 for e in 1e-5 * np.eye(2)])
    more = (fit.cov_params().loc[names, names].to_numpy() @ slopes * slopes).sum(axis=0)
    np.testing.assert_allclose(fit.predict(se=True)["std_error"] ** 2, known + more, rtol=1e-5)


def test_intervals_for_the_population_and_for_a_new_group():
    """Balanced groups: the t interval of their means, and Satterthwaite's for two mean squares."""
    g = np.arange(36) // 6
    y = np.sin(3.0 * g**2) + np.cos(np.arange(36.0) ** 2)
    fit, means = hlik.fit("y ~ 1 + (1 | g)", {"y": y, "g": g}), y.reshape(6, 6).mean(axis=1)
    found = fit.predict({"g": [0]}, effects="zero", se=True).iloc[0]
    assert list(found[2:]) == pytest.approx(stats.ttest_1samp(means, 0).confidence_interval(), 1e-4)
    with pytest.warns(UserWarning, match="new levels of 'g'") as caught:
        found = fit.predict({"g": [99]}, se=True).iloc[0]
    parts = np.array([means.var(ddof=1) * 7 / 6, -((y - means[g]) ** 2).sum() / 30 / 6])
    law = stats.t(parts.sum() ** 2 / (parts**2 / [5, 30]).sum(), y.mean(), parts.sum() ** 0.5)
    assert list(found[2:]) == pytest.approx(law.interval(0.95), rel=1e-3) and len(caught) == 1


def test_a_new_group_needs_no_covariate_of_its_variance():
    """It takes the mean of the groups' variances."""
    fit = hlik.fit("y ~ 1 + (1 | g); var(mu|g) ~ w", simulate("gaussian", 1))
    with pytest.warns(UserWarning, match="new levels"):
        found = fit.predict({"g": [99]}, se=True, errors="conditional")["std_error"].item()
    assert found**2 == pytest.approx(fit.fitted("var(mu|g)").mean() + fit.se().item() ** 2)


def test_the_notes_seizure_counts():
    """The profile likelihood of a sixth count v after (3, 2, 5, 0, 4), from chapter 3."""
    fit, v = hlik.fit("y ~ 1", {"y": [3, 2, 5, 0, 4]}, family="poisson"), np.arange(60)
    profile = special.softmax((14 + v) * (np.log((14 + v) / 6) - 1) - special.gammaln(v + 1))
    new = pd.DataFrame(index=["next week"])
    assert list(fit.predictive(new, v[:9])["probability"]) == pytest.approx(profile[:9], rel=1e-6)
    plugin = fit.predictive(new, [0, 1, 2.5], method="plugin")["probability"]
    assert list(plugin) == pytest.approx(stats.poisson.pmf([0, 1, 2.5], 2.8), rel=1e-6)
    mixed = stats.norm(np.log(2.8), 14**-0.5).expect(
        lambda e: stats.poisson.pmf(1, np.exp(e)), lb=-2, ub=4
    )
    assert fit.predictive(new, 1, method="normal")["probability"].item() == pytest.approx(
        mixed, rel=1e-3
    )


def test_a_normal_outcome_has_a_t_distribution():
    y = simulate("gaussian", 1)["y"][:10]
    found = hlik.fit("y ~ 1", {"y": y}).predictive(pd.DataFrame(index=[0]))
    law = stats.t(10, y.mean(), y.std(ddof=0) * 1.1**0.5)
    np.testing.assert_allclose(found["probability"], law.pdf(found["value"]), rtol=1e-4)


@thorough
@pytest.mark.parametrize("effects", ["new", "given"])
def test_simulated_responses_have_the_models_moments(effects):
    data = simulate("gaussian", 1, groups=8, size=3).assign(t=np.tile([0, 1, 3], 8))
    hold = {"phi": -1, "var(mu|g)": -1, "var(mu|g, x)": -2, "cor(mu|g)": 0.7, "var(mu|rw(t))": -1.5}
    fit = hlik.fit("y ~ x + (1 + x | g) + rw(t)", data, hold=hold)
    a, b, rho, lam = natural(fit)
    X, steps = np.c_[np.ones(24), data["x"]], np.diff(np.eye(3), axis=0) / [[1], [2**0.5]]
    slopes = (
        X @ [[a, c := rho * (a * b) ** 0.5], [c, b]] @ X.T * np.kron(np.eye(8), np.ones((3, 3)))
    )
    walk = lam * np.tile(linalg.pinvh(steps.T @ steps), (8, 8))
    covariance = np.exp(-1) * np.eye(24) + (slopes + walk) * (effects == "new")
    mean = fit.predict(effects="zero" if effects == "new" else "given")
    draws = fit.simulate(600, effects=effects, seed=1)
    white = np.linalg.solve(np.linalg.cholesky(covariance), draws.sub(mean, axis=0))
    assert np.abs(white @ white.T / 600 - np.eye(24)).max() < 0.2
    assert np.trace(walk @ np.cov(draws)) == pytest.approx(np.trace(walk @ covariance), rel=0.1)
    pd.testing.assert_frame_equal(fit.simulate(2, effects=effects, seed=1), draws.iloc[:, :2])


def test_effects_in_a_variance_are_drawn_first():
    """v has the variance exp(b), so its fourth moment is 3 exp(2 var(b))."""
    hold = {"mu": 0, "phi": -12, "var(mu|g)": 0, "var(var(mu|g)|g)": np.log(0.5)}
    fit = hlik.fit(
        "y ~ 1 + (1|g); var(mu|g) ~ 1 + (1|g)",
        simulate("gaussian", 1, groups=500, size=1),
        hold=hold,
    )
    draws = fit.simulate(100).to_numpy()
    assert [np.mean(draws**2), np.mean(draws**4)] == pytest.approx(
        [np.exp(0.25), 3 * np.e], rel=0.08
    )


@thorough
def test_a_simulated_garch_series_gives_back_its_parameters(rng):
    truth = {"phi": 0.2, "arch(phi|garch(t))": np.log(0.25), "garch(phi|garch(t))": 0.2}
    data = {"y": rng.normal(size=3000), "t": np.arange(3000)}
    y = hlik.fit("y ~ 0; phi ~ 1 + garch(t)", data, hold=truth).simulate()[0]
    table = hlik.fit("y ~ 0; phi ~ 1 + garch(t)", data | {"y": y}).tidy()
    assert (abs(table["estimate"] - list(truth.values())) < 3 * table["std_error"]).all()


def test_a_truncated_mean_takes_new_trials_after_a_fit_to_many(tmp_path):
    data = {"y": 990 + np.arange(20), "n": np.full(20, 2000)}
    fit = hlik.fit("cbind(y, n - y) ~ 1", data, family="truncated(binomial)")
    fit.save(tmp_path / "fit", data=False)
    chance = 999.5 / 2000
    for each in (fit, hlik.load(tmp_path / "fit")):
        assert each.predict({"n": [2]}).item() == pytest.approx(1 / (2 - chance), rel=1e-3)
