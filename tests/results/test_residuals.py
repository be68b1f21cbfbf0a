"""Expected values: the dense hat matrices of the augmented GLMs, and SciPy's distributions."""

import numpy as np
import pytest
from scipy import linalg, stats
from simulated import RESPONSES, left, simulate

import hlik


def hat(T, weights):
    return weights * np.einsum("ij,ji->i", T, np.linalg.solve(T.T * weights @ T, T.T))


def augmented(X, Z):
    return np.block([[X, Z], [np.zeros((Z.shape[1], X.shape[1])), np.eye(Z.shape[1])]])


def test_every_glm_of_a_double_hglm():
    data = simulate("gamma", 1, sd_phi=1.2, size=10)
    fit = hlik.fit(
        "y ~ x + gamma(1|g); phi ~ x + (1|g); var(mu|g) ~ w", data, family="gamma", method="HL(1,1)"
    )
    T = augmented(np.column_stack([np.ones(120), data["x"]]), np.eye(12)[data["g"]])
    y, mu, phi = data["y"].to_numpy(), fit.fitted().to_numpy(), fit.fitted("phi").to_numpy()
    u, b = np.exp(fit.ranef()["estimate"].to_numpy()), fit.ranef("phi|g")["estimate"].to_numpy()
    lam, alpha = fit.fitted("var(mu|g)").to_numpy(), fit.fitted("var(phi|g)").to_numpy()
    q = hat(T, np.r_[1 / phi, u / lam])
    q_d = hat(T, np.r_[(1 - q[:120]) / 2, 1 / alpha])
    q_lam = hat(np.column_stack([np.ones(12), data["w"][::10]]), (1 - q[120:]) / 2)
    d = 2 * (y / mu - 1 - np.log(y / mu)), 2 * (u - 1 - np.log(u))

    def of_dispersion(d, q, fitted):
        ratio = d / (1 - q) / fitted
        return np.sign(ratio - 1) * np.sqrt(2 * (1 - q) * (ratio - 1 - np.log(ratio)))

    expected = {
        "mu": (q[:120], np.sign(y - mu) * np.sqrt(d[0]), phi),
        "mu|g": (q[120:], np.sign(u - 1) * np.sqrt(d[1]), lam),
        "phi": (q_d[:120], of_dispersion(d[0], q[:120], phi), 2),
        "phi|g": (q_d[120:], b, alpha),
        "var(mu|g)": (q_lam, of_dispersion(d[1], q[120:], lam), 2),
        "var(phi|g)": (
            (1 - q_d[120:]) / (1 - q_d[120:]).sum(),
            of_dispersion(b**2, q_d[120:], alpha),
            2,
        ),
    }
    for name, (leverage, deviance, scale) in expected.items():
        np.testing.assert_allclose(fit.leverage(name), leverage, rtol=1e-6, err_msg=name)
        np.testing.assert_allclose(fit.resid(name), deviance, rtol=1e-6, err_msg=name)
        studentized = deviance / np.sqrt(scale * (1 - leverage))
        np.testing.assert_allclose(fit.resid(name, kind="studentized"), studentized, rtol=1e-6)
    np.testing.assert_allclose(fit.resid(kind="pearson"), (y - mu) / mu)
    np.testing.assert_allclose(fit.resid(kind="response"), y - mu)
    quantiles = stats.norm.ppf(stats.gamma.cdf(y, 1 / phi, scale=mu * phi))
    np.testing.assert_allclose(fit.resid(kind="quantile"), quantiles)


def test_a_structure_has_the_residuals_of_generalised_least_squares():
    data = simulate("gaussian", 1)
    fit = hlik.fit("y ~ x + rw(g)", data)
    K = linalg.pinvh(np.diff(np.eye(12), axis=0).T @ np.diff(np.eye(12), axis=0))
    G, Z, phi = fit.varcorr()["estimate"][0] * K, np.eye(12)[data["g"]], fit.fitted("phi")[0]
    X, V = np.column_stack([np.ones(72), data["x"]]), np.linalg.inv(Z @ G @ Z.T + phi * np.eye(72))
    P = V - V @ X @ np.linalg.solve(X.T @ V @ X, X.T @ V)
    np.testing.assert_allclose(fit.leverage(), 1 - phi * np.diag(P), rtol=1e-6)
    expected = G @ Z.T @ P @ data["y"] / np.sqrt(np.diag(G @ Z.T @ P @ Z @ G))
    np.testing.assert_allclose(fit.resid("mu|rw(g)", kind="studentized"), expected, rtol=1e-6)


def test_a_family_without_a_deviance_is_saturated_numerically():
    data = simulate("negative_binomial", 1, sd=1.5)
    fit = hlik.fit("y ~ x", data, family="negative_binomial")
    size, y, mu = 1 / fit.fitted("phi"), data["y"], fit.fitted()
    rise = stats.nbinom.logpmf(y, size, size / (size + y)) - stats.nbinom.logpmf(
        y, size, size / (size + mu)
    )
    assert (y == 0).any()
    np.testing.assert_allclose(fit.resid(), np.sign(y - mu) * np.sqrt(2 * rise), atol=1e-6)


@pytest.mark.parametrize("family", [name for name in RESPONSES if "quasi" not in name])
def test_quantile_residuals_of_the_true_model_are_normal(family):
    data = simulate(family, 1, groups=100, sd=0)
    residuals = hlik.fit(f"{left(family)} ~ x", data, family=family).resid(kind="quantile")
    assert stats.kstest(residuals, "norm").pvalue > 0.05


def test_weights_and_missing_rows():
    data = simulate("gaussian", 1).assign(n=np.arange(72) % 3 + 1)
    data.loc[5, "x"] = np.nan
    weighted = hlik.fit("y ~ x + (1 | g)", data, frequency_weights="n")
    repeated = hlik.fit("y ~ x + (1 | g)", data.loc[data.index.repeat(data["n"])])
    for name in ("mu", "phi"):
        expected = repeated.resid(name, kind="studentized").groupby(level=0).first()
        np.testing.assert_allclose(weighted.resid(name, kind="studentized"), expected, rtol=1e-5)
    precise = hlik.fit("y ~ x", data, precision_weights="n")
    np.testing.assert_allclose(precise.resid(), (data["y"] - precise.fitted()) * data["n"] ** 0.5)


def test_a_missing_extra_is_named():
    fit = hlik.fit(
        "y ~ x",
        simulate("gaussian", 1),
        family=hlik.family(mu="identity")(lambda y, mu: y * mu - mu**2 / 2),
    )
    assert np.isfinite(fit.resid(kind="studentized")).all()
    for call, extra in [(lambda: fit.resid(kind="quantile"), "cdf"), (fit.simulate, "sample")]:
        with pytest.raises(ValueError, match=f"needs the `{extra}`"):
            call()
