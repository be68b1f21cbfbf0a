"""Expectation propagation.

Expected values: a dense version written from the textbook's cavities and moments, sums over grids,
and the exact fit of the salamanders.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from grids import THREE_LEVELS, three_levels, three_levels_maximum
from in_use import check_alike
from marks import thorough
from scipy import optimize, signal, special, stats
from simulated import binary_pairs, event_times, simulate

import hlik

ML = {"method": "EP", "reml": False}
GRID = np.arange(-80, 81) / 10
RING = [(k, (k + 1) % 12) for k in range(12)]
LAGS = np.abs(np.subtract.outer(range(12), range(12)))


def dense_ep(log_density, offset, design, precision):
    """log of the integral of the rows' densities at offset + design u, times exp(-u' P u / 2)."""
    tau, nu = np.ones(len(design)), np.zeros(len(design))
    for _ in range(500):
        information = precision + design.T * tau @ design
        reach = np.linalg.solve(information, design.T)
        mean, variance = design @ reach @ nu, (design * reach.T).sum(axis=1)
        cavity_variance = 1 / (1 / variance - tau)
        cavity_mean = cavity_variance * (mean / variance - nu)
        eta = mean + np.outer(GRID, variance**0.5)
        logs = log_density(offset + eta) + stats.norm.logpdf(eta, cavity_mean, cavity_variance**0.5)
        weights = special.softmax(logs, axis=0)
        first = (weights * eta).sum(axis=0)
        second = (weights * (eta - first) ** 2).sum(axis=0)
        if np.abs(first - mean).max() + np.abs(second - variance).max() < 1e-11:
            break
        tau += 0.7 * (1 / second - 1 / variance)
        nu += 0.7 * (first / second - mean / variance)
    rows = special.logsumexp(logs, axis=0) + np.log(variance**0.5 / 10)
    sites = (
        np.log(variance / cavity_variance) + mean**2 / variance - cavity_mean**2 / cavity_variance
    )
    whole = nu @ mean - np.linalg.slogdet(information / 2 / np.pi)[1]
    return (rows - sites / 2).sum() + whole / 2


def slopes(function, theta, step=1e-3):
    return (
        np.array([function(theta + e) - function(theta - e) for e in step * np.eye(len(theta))])
        / 2
        / step
    )


def same(labels):
    return 1.0 * np.equal.outer(*[labels.to_numpy()] * 2)


def of_groups(matrix, data):
    return matrix[np.ix_(data["g"], data["g"])]


def with_slopes(data, tau):
    sd, Z = np.exp(tau[:2] / 2), np.stack([1 + 0 * data["x"], data["x"]], axis=1)
    correlation = np.eye(2) + np.tanh(tau[2]) * np.eye(2)[::-1]
    return same(data["g"]) * (Z * sd @ correlation @ (Z * sd).T)


# Each structure's covariance among the rows, from its coefficients.
STRUCTURES = {
    "(1 | g) + (1 | c)": lambda d, tau: (
        np.exp(tau[0]) * same(d["g"]) + np.exp(tau[1]) * same(d["c"])
    ),
    "(x | g)": with_slopes,
    "ar1(g)": lambda d, tau: of_groups(
        np.exp(tau[0]) * np.cosh(tau[1]) ** 2 * np.tanh(tau[1]) ** LAGS, d
    ),
    "related(g, cov=K)": lambda d, tau: of_groups(np.exp(tau[0]) * 0.5**LAGS, d),
    "icar(g, graph=W)": lambda d, tau: of_groups(
        np.exp(tau[0]) * np.linalg.pinv(2 * np.eye(12) - (LAGS % 10 == 1)), d
    ),
    "matern(g, nu=0.5)": lambda d, tau: of_groups(np.exp(tau[0] - LAGS * np.exp(tau[1])), d),
}
DENSITIES = {
    "bernoulli": lambda y, eta, phi: special.log_expit((2 * y - 1) * eta),
    "poisson": lambda y, eta, phi: stats.poisson.logpmf(y, np.exp(eta)),
    "gamma": lambda y, eta, phi: stats.gamma.logpdf(y, 1 / phi, scale=np.exp(eta) * phi),
}


@thorough
@pytest.mark.parametrize(
    ("family", "terms", "reml"),
    [
        ("bernoulli", "(1 | g) + (1 | c)", False),
        ("bernoulli", "(1 | g) + (1 | c)", True),
        ("poisson", "(x | g)", True),
        ("gamma", "ar1(g)", True),
        ("poisson", "icar(g, graph=W)", True),
        ("bernoulli", "related(g, cov=K)", False),
        ("poisson", "matern(g, nu=0.5)", False),
    ],
)
def test_it_is_the_dense_version(family, terms, reml):
    """beta maximises E, and tau maximises E with or without beta among the integrated."""
    data = simulate(family, 3, size=5, sd=1.2, crossed=1.0 * ("| c" in terms))
    if terms == "(x | g)":
        data["y"] = np.random.default_rng(1).poisson(np.exp(1 + data.eval("w * x / 2 + g % 3 / 2")))
    context = {"W": RING, "K": 0.5**LAGS}
    fit = hlik.fit(f"y ~ x + {terms}", data, family=family, method="EP", reml=reml, context=context)
    table, X, y = fit.tidy(), np.stack([1 + 0 * data["x"], data["x"]], axis=1), data["y"].to_numpy()
    table = table.dropna(subset="std_error")  # a held smoothness
    is_phi = (table["component"] == "phi").to_numpy()

    def criterion(theta, is_restricted):
        values, vectors = np.linalg.eigh(STRUCTURES[terms](data, theta[~is_phi][2:]))
        Z = (vectors * np.abs(values) ** 0.5)[:, values > 1e-9]
        design, offset = (np.hstack([Z, X]), 0) if is_restricted else (Z, X @ theta[:2])
        precision = np.diag(1.0 * (np.arange(design.shape[1]) < Z.shape[1]))
        phi = np.exp(theta[is_phi])
        found = dense_ep(lambda eta: DENSITIES[family](y, eta, phi), offset, design, precision)
        return found - Z.shape[1] * np.log(2 * np.pi) / 2

    theta, errors = table["estimate"].to_numpy(), table["std_error"].to_numpy()
    assert fit.loglik("marginal") == pytest.approx(criterion(theta, False), abs=2e-4)
    assert fit.loglik("restricted") == pytest.approx(criterion(theta, True), abs=2e-4)
    of_beta = slopes(lambda beta: criterion(np.append(beta, theta[2:]), False), theta[:2])
    of_tau = slopes(lambda tau: criterion(np.append(theta[:2], tau), reml), theta[2:])
    assert np.abs(np.append(of_beta, of_tau) * errors).max() < 1e-3
    if not reml:
        hessian = slopes(lambda at: slopes(lambda e: criterion(e, False), at, 1e-2), theta, 1e-2)
        assert errors == pytest.approx(np.diag(np.linalg.inv(-hessian)) ** 0.5, rel=2e-3)


def test_one_row_for_each_effect_is_exact():
    data = simulate("poisson", 1).assign(row=range(72))
    fits = [
        hlik.fit("y ~ x + (1 | row)", data, family="poisson", method=name, reml=False)
        for name in ("EP", "quadrature")
    ]
    check_alike(*fits)
    assert list(fits[0].se(errors="sandwich")) == pytest.approx(
        list(fits[1].se(errors="sandwich")), rel=1e-3
    )


@thorough
def test_three_levels_are_within_five_percent():
    fit = hlik.fit(THREE_LEVELS, three_levels(), family="bernoulli", **ML)
    exact = np.exp(three_levels_maximum()[0][2:])
    assert list(fit.varcorr()["estimate"]) == pytest.approx(exact, rel=0.05)


def test_salamanders_are_within_two_percent(reference):
    [exact] = [c for c in reference.cases("criteria.json") if c["method"] == "importance sampling"]
    fit = hlik.fit(exact["model"], reference.table(exact["data"]), family="bernoulli", **ML)
    logs = [exact["coef"][f"var(mu|{sex})"]["Intercept"] for sex in ("Female", "Male")]
    assert list(fit.varcorr()["estimate"]) == pytest.approx(np.exp(logs), rel=0.02)
    assert fit.coef().to_dict() == pytest.approx(exact["coef"]["mu"], rel=0.02)


def test_a_binary_series_beside_a_grid_filter(float64):
    """The filter's maximum is exact. EP is within 0.2 standard errors of it, and Laplace is not."""
    rng, z = np.random.default_rng(1), np.arange(-30, 31) / 5
    y = rng.binomial(
        1, special.expit(0.3 + signal.lfilter([1.0], [1, -0.8], rng.normal(size=2000)))
    )

    @jax.jit
    @jax.value_and_grad
    def fall(theta):
        rho, sd = jnp.tanh(theta[2]), jnp.exp(theta[1] / 2) * jnp.cosh(theta[2])
        moves = jax.nn.softmax(-((z - rho * z[:, None]) ** 2) / (1 - rho**2) / 2)

        def step(ahead, sign):
            joint = ahead * jax.nn.sigmoid(sign * (theta[0] + sd * z))
            return joint / joint.sum() @ moves, jnp.log(joint.sum())

        return -jax.lax.scan(step, special.softmax(-(z**2) / 2), 2.0 * y - 1)[1].sum()

    exact, data = optimize.minimize(fall, [0.3, 0, 1], jac=True).x, {"y": y, "t": np.arange(2000)}
    own = hlik.fit("y ~ 1 + ar1(t)", data, family="bernoulli", **ML).tidy()
    with pytest.warns(hlik.ApproximationWarning, match="'EP'"):
        first = hlik.fit("y ~ 1 + ar1(t)", data, family="bernoulli", **ML | {"method": "HL(1,1)"})
    first = first.tidy()
    distances = [
        ((each["estimate"] - exact) / own["std_error"]).abs().max() for each in (own, first)
    ]
    assert distances[0] < 0.2 and distances[1] > 1


def test_frequency_weights_are_repeated_rows():
    data = binary_pairs(2, 40, 2.0).assign(n=1 + np.arange(80) % 3)
    options = {"model": "y ~ x + (1 | g)", "family": "bernoulli", "method": "EP"}
    weighted = hlik.fit(data=data, frequency_weights="n", **options)
    repeated = hlik.fit(data=data.loc[data.index.repeat(data["n"])], **options)
    for column in ("estimate", "std_error"):
        assert list(weighted.tidy()[column]) == pytest.approx(
            list(repeated.tidy()[column]), abs=1e-4
        )


def test_the_random_predictor_may_be_a_dispersion():
    """With one row for each effect E is L, and both restricted likelihoods add A."""
    data = simulate("student_t", 2, groups=40, sd=0).assign(row=range(240))
    own, exact = (
        hlik.fit("y ~ x; phi ~ 1 + (1 | row)", data, method=name) for name in ("EP", "quadrature")
    )
    assert list(own.tidy()["estimate"]) == pytest.approx(list(exact.tidy()["estimate"]), abs=1e-3)
    assert "by Laplace's method" in " ".join(own.summary().notes)


def test_a_zero_variance_is_a_result():
    data = pd.DataFrame({"y": np.tile([2, 3, 4, 3], 10), "g": np.arange(40) // 4})
    fit = hlik.fit("y ~ 1 + (1 | g)", data, family="poisson", method="EP")
    assert fit.varcorr()["estimate"].item() == 0
    assert fit.coef().item() == pytest.approx(np.log(3), abs=1e-6)


def test_a_fit_is_saved_refitted_and_compared(tmp_path):
    data = simulate("bernoulli", 3, size=5, sd=1.2, crossed=1.0)
    options = {"data": data, "family": "bernoulli", "method": "EP"}
    fit = hlik.fit("y ~ x + (1 | g) + (1 | c)", **options)
    fit.save(tmp_path / "fit")
    for other in (hlik.load(tmp_path / "fit"), fit.refit(data["y"])):
        check_alike(other, fit)
        assert other.method == "EP"
    smaller = hlik.fit("y ~ x + (1 | g)", **options)
    gain = fit.loglik("restricted") - smaller.loglik("restricted")
    assert hlik.compare(smaller, fit)["statistic"].iloc[-1] == pytest.approx(2 * gain)


@pytest.mark.parametrize(
    ("model", "family", "reason"),
    [
        ("y ~ x + (1 | g); phi ~ 1 + (1 | g)", "gamma", "has effects in each of"),
        ("y ~ x + gamma(1 | g)", "gamma", "are not normal"),
        ("y ~ x + (1 | g); var(mu|g) ~ 1 + (1 | top)", "gamma", "are not normal"),
        ("Surv(y, status) ~ x + (1 | g)", "cox", "baseline"),
    ],
)
def test_it_says_where_it_does_not_apply(model, family, reason):
    data = event_times(1).eval("y = time").eval("top = g // 2")
    with pytest.raises(ValueError, match=f"one random predictor.*{reason}.*'auto'"):
        hlik.fit(model, data, family=family, method="EP")


def test_it_says_where_it_does_not_settle(tmp_path):
    """Two Cauchy rows far apart give their effect two modes, which no normal law matches."""
    data = {"y": np.tile([-9.0, 9.0], 10) + np.arange(20) // 2, "g": np.arange(20) // 2}
    hold = {"df": 0.0, "phi": -2.0, "var(mu|g)": 5.0}
    with pytest.warns(hlik.ConvergenceWarning, match="settle"):
        fit = hlik.fit("y ~ 1 + (1 | g)", data, family="student_t", hold=hold, **ML)
    fit.save(tmp_path / "fit")
    assert not fit.converged and not hlik.load(tmp_path / "fit").converged
