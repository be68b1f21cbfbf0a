"""Forecasts under correlated errors. Expected values: the dense conditional normal law."""

import numpy as np
import pandas as pd
import pytest
from marks import thorough
from pytest import approx
from scipy import special, stats

import hlik

GROWTH = hlik.dataset("orthodont").assign(w=lambda d: 1 + d["age"] / 14)
IS_MISSED = (GROWTH["Subject"] + GROWTH["age"].astype(str)).isin(
    ["M0114", "M0210", "F038", "F0312"]
)
SEEN, MISSED = GROWTH[~IS_MISSED], GROWTH[IS_MISSED].drop(columns="distance")
OPTIONS = {"method": "HL(1,1)", "reml": True}


def conditional(new, mean, covariance):
    """Of each new row given its subject's. The last two are functions of some rows."""
    found = []
    for k in range(len(new)):
        own = SEEN[SEEN["Subject"] == new["Subject"].iloc[k]]
        rows = pd.concat([new[k : k + 1], own])
        mu, V = mean(rows), covariance(rows)
        slopes = np.linalg.solve(V[1:, 1:], V[1:, 0])
        found.append([mu[0] + slopes @ (own["distance"] - mu[1:]), V[0, 0] - slopes @ V[1:, 0]])
    return np.transpose(found)


def series(new, theta, link=np.tanh):
    """Of distance ~ age, with log(phi) linear in age, the weights w, and a step of two years."""

    def covariance(rows):
        age = rows["age"].to_numpy()
        sd = np.sqrt(np.exp(theta[2] + theta[3] * age) / rows["w"].to_numpy())
        return np.outer(sd, sd) * link(theta[4]) ** (abs(age - age[:, None]) / 2)

    return conditional(new, lambda rows: theta[0] + theta[1] * rows["age"].to_numpy(), covariance)


def fit_series(name):
    equations = f"distance ~ age + residual({name}(age | Subject)); phi ~ age"
    fit = hlik.fit(equations, SEEN, precision_weights="w", **OPTIONS)
    order = ["mu", "phi", "rho(mu|residual)"]
    theta = np.concatenate([fit.coef(each) for each in order])
    return fit, theta, fit.cov_params().loc[order, order].to_numpy()


@pytest.fixture(scope="module")
def ar1():
    return fit_series("ar1")


def test_a_series_is_forecast_and_filled_in(ar1):
    fit, theta, covariance = ar1
    others = pd.DataFrame({"Subject": ["M03", "M03", "new"], "age": [20, 9, 10], "w": 2.0})
    new = pd.concat([MISSED, others])
    found = fit.predict(new, se=True)
    assert found["estimate"].to_numpy() == approx(series(new, theta)[0])
    slopes = (
        np.array([series(new, theta + e)[0] - series(new, theta - e)[0] for e in 1e-6 * np.eye(5)])
        / 2e-6
    )
    assert found["std_error"].to_numpy() == approx(
        (covariance @ slopes * slopes).sum(0) ** 0.5, 1e-4
    )


@pytest.mark.parametrize("method", ["plugin", "profile"])
def test_a_future_outcome_is_conditional_too(method, ar1):
    """With every parameter held, the profile is the same law."""
    fit, theta, _ = ar1
    if method == "profile":
        hold = {each: dict(fit.coef(each)) for each in ("mu", "phi", "rho(mu|residual)")}
        equations = "distance ~ age + residual(ar1(age | Subject)); phi ~ age"
        fit = hlik.fit(equations, SEEN, precision_weights="w", hold=hold, **OPTIONS)
    [mean], [variance] = series(MISSED[1:2], theta)
    found = fit.predictive(MISSED[1:2], [mean, mean + 2], method=method)["probability"]
    assert found.to_numpy() == approx(stats.norm.pdf([0, 2], 0, variance**0.5), rel=1e-3)


def test_what_takes_no_history(ar1):
    fit, line = ar1[0], ar1[1][0] + ar1[1][1] * MISSED["age"].to_numpy()
    assert fit.predict(SEEN[::3]).to_numpy() == approx(fit.fitted("mu")[::3])
    assert fit.predict(MISSED, "mu").to_numpy() == approx(line)
    assert fit.predict(MISSED, effects="zero").to_numpy() == approx(line)
    assert fit.predict(MISSED[["age"]]).to_numpy() == approx(line)
    gaps = MISSED.assign(Subject=[None, *MISSED["Subject"][1:]], w=[1, np.nan, 1, 1])
    assert list(fit.predict(gaps).isna()) == [True, True, False, False]
    with pytest.raises(ValueError, match="precision weight"):
        fit.predict(MISSED.drop(columns="w"))
    with pytest.raises(ValueError, match="cannot hold twice"):
        fit.predictive(SEEN[:1])


@thorough
def test_continuous_time():
    fit, theta, _ = fit_series("ou")
    new = MISSED.assign(age=MISSED["age"] + 0.3)
    assert fit.predict(new).to_numpy() == approx(series(new, theta, special.expit)[0])


def test_the_forecast_of_an_effect_carries_its_correlation():
    """Kass and Steffey's term, by differences of the dense kriging predictor."""
    rng, t, new = np.random.default_rng(1), np.arange(60), np.array([61, 63])
    y = rng.multivariate_normal(
        0 * t, 0.8 ** abs(t - t[:, None]) + 0.3 * np.eye(60), method="cholesky"
    )
    fit = hlik.fit("y ~ ar1(t)", {"y": y, "t": t}, **OPTIONS)
    names = [each for each in fit.cov_params().index.unique(0) if each != "mu"]
    tau = np.concatenate([fit.coef(each) for each in names])

    def kriged(tau):
        (phi, lam), rho = np.exp(tau[:2]), np.tanh(tau[2])
        own, cross = (lam / (1 - rho**2) * rho ** abs(t - e[:, None]) for e in (t, new))
        weights = np.linalg.inv(own + phi * np.eye(60))
        level = (weights @ y).sum() / weights.sum()
        return level + cross @ weights @ (y - level)

    slopes = np.array([kriged(tau + e) - kriged(tau - e) for e in 1e-5 * np.eye(3)]) / 2e-5
    more = (fit.cov_params().loc[names, names].to_numpy() @ slopes * slopes).sum(axis=0)
    whole, known = (fit.predict({"t": new}, se=True, errors=e) for e in ("model", "conditional"))
    assert (whole["std_error"] ** 2 - known["std_error"] ** 2).to_numpy() == approx(more, rel=1e-3)


def test_a_pattern_beside_a_random_effect():
    """Given the parameters, the forecast is that of the marginal law of a subject's rows."""
    hold = {"cor(mu|residual)": {"lag 1": 0.3, "lag 2": -0.2, "lag 3": 0.1}}
    equations = "distance ~ age + (1 | Subject) + residual(toep(0 + C(age) | Subject))"
    fit = hlik.fit(equations, SEEN, hold=hold, **OPTIONS)
    rho = np.append(1, fit.varcorr()["estimate"].to_numpy()[-3:])

    def covariance(rows):
        sd, age = fit.predict(rows, "phi").to_numpy() ** 0.5, rows["age"].to_numpy()
        return (
            np.exp(fit.coef("var(mu|Subject)").item())
            + np.outer(sd, sd) * rho[abs(age - age[:, None]) // 2]
        )

    mean, variance = conditional(
        MISSED, lambda e: fit.predict(e, effects="zero").to_numpy(), covariance
    )
    assert fit.predict(MISSED).to_numpy() == approx(mean)
    found = fit.predictive(MISSED[:1], mean[0], method="plugin")["probability"].item()
    assert found == approx(stats.norm.pdf(0, 0, variance[0] ** 0.5), rel=1e-3)
    with pytest.raises(ValueError, match="no level"):
        fit.predict({"Subject": ["M01"], "age": [16]})
