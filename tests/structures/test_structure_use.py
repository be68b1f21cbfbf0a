"""Fitting and predicting with structures. Expected values: dense generalised least squares."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm
from marks import thinned, thorough
from scipy import linalg, optimize, sparse, stats
from simulated import RESPONSES, WITH_PHI, left, simulate

import hlik

RING = [(k, (k + 1) % 12) for k in range(12)]


@pytest.fixture
def series(rng):
    t = np.sort(rng.choice(60, 45, replace=False))
    t = np.r_[0, t[t > 0]]
    wave = np.sin(t / 5) + 0.5 * np.cos(np.pi * t / 2 + t / 15)
    return pd.DataFrame({"t": t, "u": np.cos(t), "y": 2 * wave + rng.normal(0, 0.3, len(t))})


def shocks(weights, t):
    """The covariance of a filtered series, started well before any time that is used."""
    root = np.linalg.inv(linalg.toeplitz(np.pad(weights, (0, 90 - len(weights))), np.zeros(90)))
    return root[t + 8] @ root[t + 8].T


def integrated_wiener(t, _):
    low, high = np.minimum.outer(t + 8, t + 8), np.maximum.outer(t + 8, t + 8)
    return low**2 * (3 * high - low) / 6


def exponential(t, p):
    points = np.column_stack([t, np.cos(t)])
    return np.exp(-p["rho"] * np.linalg.norm(points[:, None] - points, axis=-1))


KRIGING = {  # the covariance over lam, and the fixed columns
    "ar1(t)": (lambda t, p: p["rho"] ** abs(t - t[:, None]) / (1 - p["rho"] ** 2), [0]),
    "rw(t)": (lambda t, _: shocks([1, -1], t), [0]),
    "rw(t, order=2)": (lambda t, _: shocks([1, -2, 1], t), [0, 1]),
    "seasonal(t, period=4)": (lambda t, _: shocks([1] * 4, t), [2, 3, 4, 5]),
    "spline(t)": (integrated_wiener, [0, 1]),
    "matern(t, u, nu=0.5)": (exponential, [0]),
}


@thorough
@pytest.mark.parametrize("call", KRIGING)
def test_predictions_are_universal_kriging(call, series):
    fit = hlik.fit(f"y ~ {call}", series, hold={"phi": -2.0})
    parameters = fit.varcorr().set_index("parameter")["estimate"]
    new, n = np.arange(-4, 70), len(series)
    t = np.r_[series["t"], new]
    C = parameters["var"] * KRIGING[call][0](t, parameters)
    X = np.column_stack([np.ones(len(t)), t, np.eye(4)[t % 4]])[:, KRIGING[call][1]]
    system = np.block([[C[:n, :n] + np.exp(-2.0) * np.eye(n), X[:n]], [X[:n].T, 0 * X.T @ X]])
    right = np.vstack([C[:n, n:], X[n:].T])
    weights = np.linalg.solve(system, right)
    found = fit.predict({"t": new, "u": np.cos(new)}, se=True, errors="conditional")
    np.testing.assert_allclose(found["estimate"], series["y"] @ weights[:n], atol=1e-6)
    variances = np.diag(C)[n:] - (weights * right).sum(axis=0)
    np.testing.assert_allclose(found["std_error"] ** 2, variances, rtol=1e-5)
    assert list(fit.predict(series.iloc[::-3])) == pytest.approx(list(fit.fitted().iloc[::-3]))


@pytest.mark.parametrize("call", ["ar1(t)", "rw(t, order=2)", "seasonal(t, period=4)", "spline(t)"])
def test_dates_units_and_order_change_nothing(call, series):
    expected = hlik.fit(f"y ~ {call}", series).fitted()
    months = pd.date_range("2001-01-31", periods=60, freq="ME")
    weeks = pd.date_range("2020-01-01", periods=60, freq="7D", tz="Europe/Paris")
    for times in [months] * ("spline" not in call) + [weeks, 1e4 + np.arange(60) / 12]:
        fit = hlik.fit(f"y ~ {call}", series.assign(t=times[series["t"]]).sample(frac=1))
        assert list(fit.fitted().sort_index()) == pytest.approx(list(expected), abs=1e-4)
        assert len(fit.ranef()) >= len(series) and fit.ranef().notna().all(axis=None)


@pytest.mark.parametrize("call", ["ar1(t)", "rw(t)", "spline(t)"])
def test_a_residual_variance_of_zero_is_a_boundary(call):
    t = np.arange(80)
    fit = hlik.fit(f"y ~ {call}", {"t": t, "y": np.sin(t / 3) + np.sin(t / 11)})
    assert fit.coef("phi").item() == -np.inf and "boundary" in fit.summary()


@pytest.mark.parametrize(
    "call",
    ["rw(g)", "rw(g, order=2)", "spline(g)", "icar(g, graph=W)", "car(g, graph=W)", "ar1(g)"],
)
def test_a_structure_of_zero_variance_is_the_fit_without_it(call):
    data = simulate("gaussian", 1)
    data["y"] -= data.groupby("g")["y"].transform("mean")
    fit, plain = (hlik.fit(m, data, context={"W": RING}) for m in (f"y ~ g + {call}", "y ~ g"))
    assert fit.varcorr()["estimate"][0] == 0
    assert fit.loglik("restricted") == pytest.approx(plain.loglik("restricted"), abs=1e-5)
    assert list(fit.se()) == pytest.approx(list(plain.se()), rel=1e-4)


def test_a_spline_with_close_and_tied_points(rng):
    """Thinning the knots of so smooth a curve changes next to nothing."""
    x = np.r_[rng.uniform(size=5000), 0.5, 0.5, 0.5 + 1e-11]
    data = {"x": x, "y": np.sin(6 * x) + rng.normal(0, 0.5, len(x))}
    every, few = (hlik.fit(f"y ~ spline(x{option})", data) for option in ("", ", knots=60"))
    assert list(every.coef().index) == ["Intercept", "x"]
    np.testing.assert_allclose(every.fitted(), few.fitted(), atol=1e-4)
    assert every.loglik() == pytest.approx(few.loglik(), abs=1e-2)


@thorough
@pytest.mark.parametrize(("seed", "family"), thinned(enumerate(RESPONSES), 3))
def test_every_family(seed, family):
    calls = ["ar1(g)", "rw(g)", "icar(g, graph=W)", "(1 + x | g)", "spline(w)", "car(g, graph=W)"]
    lines = [f"{left(family)} ~ x + {calls[seed % 6]}"]
    lines += [f"phi ~ {calls[(seed + 1) % 4]}"] * (family in WITH_PHI)
    method = "HL(1,1)" if family == "gaussian" else "laplace"
    data = simulate(family, seed, size=15, sd_phi=0.6)
    assert hlik.fit(lines, data, family=family, context={"W": RING}, method=method).converged


@thorough
@pytest.mark.parametrize("method", ["HL(0,1)", "HL(1,2)", "EQL", "laplace"])
@pytest.mark.parametrize("call", ["rw(g)", "(1 + x | g)"])
def test_other_methods_and_iwls(method, call):
    data = simulate("poisson", 2, size=20).eval("y = y + (g % 3) * (x > 0) * 3")
    fits = [
        hlik.fit(f"y ~ x + {call}", data, family="poisson", method=method, solver=solver)
        for solver in ("newton", "iwls")
    ]
    assert list(fits[0].tidy()["estimate"]) == pytest.approx(
        list(fits[1].tidy()["estimate"]), abs=1e-4
    )


def test_level_and_variability_are_correlated(rng):
    effects = rng.multivariate_normal([0, 0], [[1, 0.5], [0.5, 0.5]], 150).repeat(10, axis=0)
    data = {"y": rng.normal(effects[:, 0], np.exp(effects[:, 1] / 2)), "g": np.arange(1500) // 10}
    table = (
        hlik.fit("y ~ (1 |p| g); phi ~ (1 |p| g)", data, method="HL(1,1)")
        .varcorr()
        .set_index("effect")
    )
    assert table.loc["p", "parameter"] == "cor(mu|g, phi|g)"
    assert table.loc["p", "conf_low"] < 0.5**0.5 < table.loc["p", "conf_high"] < 0.9


def test_five_correlated_slopes(rng):
    """With the same design in every group, REML is the covariance of the groups' own fits, less
    that of their errors."""
    X = np.column_stack([np.ones(12), rng.normal(size=(12, 4))])
    Y = X @ rng.normal(size=(5, 5)) @ rng.normal(size=(5, 60)) + rng.normal(0, 0.1, (12, 60))
    data = pd.DataFrame(np.tile(X[:, 1:], (60, 1)), columns=list("abcd"))
    data = data.assign(y=Y.T.ravel(), g=np.arange(720) // 12)
    fit = hlik.fit("y ~ a + b + c + d + (a + b + c + d | g)", data)
    own, squares = np.linalg.lstsq(X, Y)[:2]
    covariance = np.cov(own) - squares.sum() / (60 * 7) * np.linalg.inv(X.T @ X)
    sd = np.sqrt(np.diag(covariance))
    expected = [*sd**2, *(covariance / np.outer(sd, sd))[np.tril_indices(5, -1)]]
    assert list(fit.varcorr()["estimate"]) == pytest.approx(expected, abs=1e-4)
    assert fit.ranef().loc[(0, "a")].notna().all()


@thorough
@pytest.mark.parametrize("name", ["arch", "garch", "egarch"])
def test_volatility_recursions(name, rng):
    """Against a plain loop, maximised by SciPy. One day is missing, and two are forecast."""
    y, phi = np.zeros(400), 1.0
    for t in range(400):
        y[t] = 0.2 + rng.normal() * phi**0.5
        phi = 0.2 + 0.25 * (y[t] - 0.2) ** 2 + 0.55 * phi
    y[100] = np.nan
    link, inverse = (np.log, np.exp) if name == "egarch" else (float, float)

    def path(mean, omega, a, g=0.0):
        squares, found = np.append((y - mean) ** 2, [np.nan] * 2), []
        square, xi = np.nanmean(squares), link(np.nanmean(squares))
        for each in squares:
            found.append(inverse(xi := omega + a * square + g * xi))
            square = found[-1] if np.isnan(each) else each
        return np.array(found)

    def deviance(theta):
        return -2 * np.nansum(stats.norm.logpdf(y, theta[0], np.sqrt(path(*theta)[:400])))

    data = pd.DataFrame({"y": y, "t": range(400)}).sample(frac=1, random_state=1)
    fit = hlik.fit(f"y ~ 1; phi ~ {name}(t)", data, reml=False)
    theta = np.r_[fit.coef(), fit.coef("phi"), fit.varcorr()["estimate"]]
    assert -2 * fit.loglik() == pytest.approx(deviance(theta)) and fit.nobs == 399
    assert np.abs(optimize.approx_fprime(theta, deviance)).max() < 0.01
    forecast = fit.predict({"t": [7, 100, 400, 401]}, "phi", se=True)
    assert list(forecast["estimate"]) == pytest.approx(path(*theta)[[7, 100, 400, 401]])
    assert (forecast["std_error"] > 0).all() and fit.fitted("phi")[7] == pytest.approx(
        path(*theta)[7]
    )


def test_a_users_own_structure(series):
    @hlik.structure
    def chain(site, t):
        codes, times = pd.factorize(t, sort=True)
        v, log_lam = site.effects(times), site.variance()
        z = site.parameter("rho", "atanh", start=0.5)

        def step(v, before, first, log_lam, z):
            return norm.logpdf(v, jnp.tanh(z) * before, jnp.exp(log_lam / 2) * jnp.cosh(z * first))

        before, first = sparse.eye_array(len(times), k=-1) @ v, 1.0 * (np.arange(len(times)) == 0)
        site.add(hlik.EffectTerm(step, v=v, before=before, first=first, log_lam=log_lam, z=z))
        return v[codes]

    data, hold = series.assign(t=series.index), {"phi": -2.0}
    own = hlik.fit("y ~ chain(t)", data, effects=[chain], hold=hold)
    assert own.loglik() == pytest.approx(hlik.fit("y ~ ar1(t)", data, hold=hold).loglik())
    assert list(own.coef("rho(mu|chain(t))").index) == ["Intercept"]
    with pytest.raises(ValueError, match="predict_with"):
        own.predict(data)


ONE_WAY = np.eye(12, k=1) + np.eye(12, k=-1)
ONE_WAY[3, 7] = 1


@pytest.mark.parametrize(
    ("call", "given", "message"),
    [
        ("icar(g, graph=W)", ONE_WAY, "not symmetric: it has 1 from 3 to 7, but 0 back"),
        ("car(g, graph=W)", [*RING, *(e[::-1] for e in RING[1:])], "not symmetric.*from 0 to 1"),
        ("car(g, graph=W)", [*RING, (3, 99)], "names 99, which is not a level of 'g'"),
        ("car(g, graph=W)", [*RING, (3, 3)], "3 is its own neighbour"),
        (
            "related(g, cov=W)",
            pd.DataFrame(np.eye(11), range(1, 12), range(1, 12)),
            "holds 0, which",
        ),
        ("related(g, cov=W)", np.eye(12) - 0.5, r"`cov` of 'mu\|related\(g\)' is indefinite"),
        ("related(g, precision=W)", np.eye(12) - 0.5, "not positive definite"),
        ("related(g, cov=K)", None, "'K' is neither a constant nor a name in `context`"),
        ("rw(g, ordre=2)", None, "Did you mean 'order'"),
        ("rw(x, order=2)", None, "regular grid"),
        ("seasonal(g)", None, "period"),
        ("spline(x | g)", None, "no panel form"),
        ("garch(g)", None, "repeats"),
        ("(1 |p| g) + (1 |p| c)", None, "same factor"),
        ("gamma(1 + x | g)", None, "only normal effects can be correlated"),
        ("spline(g); var(mu|spline(g)) ~ w", None, "one number"),
    ],
)
def test_errors_name_their_cause(call, given, message):
    with pytest.raises(ValueError, match=message):
        hlik.fit(f"y ~ {call}", simulate("gaussian", 1), context={"W": given})
