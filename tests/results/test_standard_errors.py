"""The rules for the errors of beta. Expected values: autodiff of the dense criteria."""

import intervals
import jax
import numpy as np
import pytest
from dense import Dense
from jax.flatten_util import ravel_pytree
from marks import thorough
from scipy import stats
from simulated import simulate
from stored_dense import stored

import hlik


@pytest.mark.parametrize(
    ("family", "model"),
    [
        ("bernoulli", "y ~ x + (1 | g)"),
        ("gamma", "y ~ x; phi ~ x"),
        ("gaussian", "y ~ x + (1 | g); phi ~ 1 + (1 | g)"),
    ],
)
def test_beta_carries_the_uncertainty_in_tau(family, model, float64):
    data = simulate(family, 3, sd=1.5, sd_phi=1.2)
    fit, dense = (
        hlik.fit(model, data, family=family, method="HL(1,1)", reml=True),
        Dense(hlik.build_model(model, data, family=family)),
    )
    names, table = [*dense.beta, *dense.tau], fit.tidy()
    x, unravel = ravel_pytree([fit.coef(name).to_numpy() for name in names])
    assert list(table["estimate"]) == list(x)

    def information(criterion):
        hessian = jax.hessian(lambda x: criterion(dict(zip(names, unravel(x), strict=True))))
        return -stored("hessian", lambda: jax.jit(hessian)(x), x)

    own, restricted = information(dense.marginal)[:2], information(dense.restricted)[2:]
    inverse = np.linalg.inv(own[:, :2])
    T = -inverse @ own[:, 2:]
    following = restricted[:, 2:] + restricted[:, :2] @ T
    of_tau = np.linalg.inv((following + following.T) / 2)
    expected = np.block([[inverse + T @ of_tau @ T.T, T @ of_tau], [of_tau @ T.T, of_tau]])
    np.testing.assert_allclose(fit.cov_params(), expected, rtol=1e-4, atol=1e-8)

    known = fit.cov_params(errors="conditional").to_numpy()
    assert not known[:2, 2:].any()
    np.testing.assert_allclose(known[2:, 2:], of_tau, rtol=1e-4, atol=1e-8)
    if dense.b:
        np.testing.assert_allclose(known[:2, :2], inverse, rtol=1e-4)


@pytest.mark.parametrize(
    ("method", "reml"),
    [("HL(1,1)", True), ("HL(1,1)", False), ("HL(1,2)", False), ("laplace", False), ("EQL", True)],
)
def test_conditional_errors_are_those_of_h(method, reml):
    """Closed form: the inverse information of the augmented Poisson GLM."""
    data = simulate("poisson", 1)
    fit = hlik.fit("y ~ x + (1 | g)", data, family="poisson", method=method, reml=reml)
    T = np.column_stack([np.ones(72), data["x"], np.eye(12)[data["g"]]])
    prior = np.diag([0, 0, *[1 / fit.varcorr()["estimate"].item()] * 12])
    covariance = np.linalg.inv(T.T * fit.fitted().to_numpy() @ T + prior)
    np.testing.assert_allclose(
        fit.se(errors="conditional") ** 2, np.diag(covariance)[:2], rtol=1e-6
    )
    found = fit.predict(scale="link", se=True, errors="conditional")["std_error"]
    np.testing.assert_allclose(found**2, (T @ covariance * T).sum(axis=1), rtol=1e-6)


def test_a_linear_mixed_model_takes_tau_as_known():
    fit = hlik.fit("y ~ x + (1 | g); phi ~ x", simulate("gaussian", 1)[5:])
    assert fit.cov_params().equals(fit.cov_params(errors="conditional"))
    assert fit.wald_test().equals(fit.wald_test(errors="conditional"))


def test_a_prediction_has_the_errors_of_the_coefficients():
    data = simulate("bernoulli", 3, sd=1.5)
    fit = hlik.fit("y ~ x + (1 | g)", data, family="bernoulli", method="HL(1,1)")
    for errors in ("model", "conditional", "sandwich"):
        found = fit.predict({"x": [0]}, scale="link", effects="zero", se=True, errors=errors)
        assert found["std_error"].item() == pytest.approx(fit.se(errors=errors)["Intercept"])


@thorough
def test_intervals_cover_with_mixture_effects():
    """Expected: 95%, which conditional errors miss. The benchmark has more designs and runs."""
    found = intervals.covered(intervals.mixture_effects, 40)[0][:, :, 0]
    default, conditional = (
        stats.binomtest(int(e), len(found), 0.95).pvalue for e in found.sum(axis=0)
    )
    assert len(found) >= 38 and default > 0.01 > conditional
