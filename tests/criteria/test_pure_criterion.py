"""`hlik.criterion`. Expected values: the engine, or a closed form where named."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dense import engine_method, engine_point
from jax.flatten_util import ravel_pytree
from jax.scipy.stats import norm
from marks import exhaustive, rare, thorough
from simulated import event_times, simulate

import hlik
from hlik.structures import graphs


@thorough
@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize(
    ("equations", "method"),
    [
        ("y ~ matern(w, nu=0.5)", "laplace"),
        rare("y ~ car(g, graph=W); phi ~ garch(t)", "HL(1,1)"),
        rare("y ~ (1 | c); phi ~ rw(top)", "HL(0,1)"),
    ],
)
def test_structures_lower_for_cuda_without_callbacks(equations, method, monkeypatch):
    monkeypatch.setattr(graphs, "_SPECTRUM_UP_TO", 3)
    data = simulate("gaussian", 1, size=3).assign(t=range(36))
    model = hlik.build_model(equations, data, context={"W": [(k, k + 1) for k in range(11)]})
    criterion = hlik.criterion(model, "restricted", method=method)
    function = jax.jit(jax.value_and_grad(criterion))
    text = jax.export.export(function, platforms=["cuda"])(criterion.start).mlir_module()
    assert "stablehlo.while" in text and not re.search(r"@\w*callback", text)
    expected = engine_point(engine_method(model, method, True), criterion.start)[0]
    assert jax.jit(criterion)(criterion.start) == pytest.approx(expected, abs=1e-7)


@thorough
def test_a_criterion_is_a_pure_function():
    model = hlik.build_model("y ~ x + (1 | g)", simulate("poisson", 1), family="poisson")
    fit, loglik = hlik.fit(model, method="HL(1,1)", reml=False), hlik.criterion(model)
    with pytest.raises(TypeError, match="enable_x64"):
        loglik(loglik.start)
    with jax.enable_x64(True):
        flat, unravel = ravel_pytree({name: fit.coef(name).to_numpy() for name in loglik.start})
        values, slopes = jax.jit(jax.vmap(jax.value_and_grad(lambda f: loglik(unravel(f)))))(
            np.stack([flat, flat + 0.1])
        )
        hessian = np.asarray(jax.jit(jax.hessian(lambda f: loglik(unravel(f))))(flat))
        assert values[1] < values[0] == pytest.approx(fit.loglik(), abs=1e-8)
        assert abs(slopes[0]).max() < 1e-6
    np.testing.assert_allclose(np.linalg.inv(-hessian), fit.cov_params(), rtol=1e-4, atol=1e-8)


@exhaustive
@pytest.mark.usefixtures("float64")
def test_its_fourth_derivative_is_that_of_the_closed_form():
    """With t the log-variance of v, a cluster's mean is normal with the variance exp(t) + 1 / 6."""
    data, hold = simulate("gaussian", 1), {"mu": 0.0, "phi": 0.0}
    loglik = hlik.criterion(hlik.build_model("y ~ 1 + (1 | g)", data, hold=hold))
    means = data.groupby("g")["y"].mean().to_numpy()
    functions = [
        lambda t: loglik(loglik.start | {"var(mu|g)": t}),
        lambda t: norm.logpdf(means, 0, (jnp.exp(t) + 1 / 6) ** 0.5).sum(),
    ]
    for _ in range(4):
        functions = [jax.jacfwd(each) for each in functions]
    assert jax.jit(functions[0])(-0.3) == pytest.approx(float(functions[1](-0.3)), abs=1e-7)


@thorough
def test_many_responses_in_one_vmap(float64):
    """Expected: the engine's likelihood of each response, at held coefficients."""
    data = simulate("poisson", 1).assign(n=lambda d: d["y"] + 3)
    data.loc[5, "x"] = np.nan
    model, options = "cbind(y, n - y) ~ x + (1 | g)", {"family": "binomial", "reml": False}
    options["method"] = "HL(1,1)"
    criterion = hlik.criterion(hlik.build_model(model, data, family="binomial"))
    at, responses = criterion.start, np.array([data["y"], data["n"] // 2, data["n"] - 1])
    found = jax.jit(jax.vmap(lambda y: criterion(at, response=y)))(responses)
    expected = [hlik.fit(model, data.assign(y=y), hold=at, **options).loglik() for y in responses]
    np.testing.assert_allclose(found, expected, rtol=1e-9)
    with pytest.raises(ValueError, match="outside the support"):
        criterion(at, response=data["n"] + 1)
    with pytest.raises(ValueError, match="needs 72 rows"):
        jax.vmap(lambda y: criterion(at, response=y))(responses.T)


def test_the_slope_in_the_response_lets_the_mode_follow(float64):
    v, y = hlik.random("v", 2), np.array([1.0, 4.0, 0.0, 2.0])
    model = hlik.Model(
        hlik.Term(lambda y, e: y * e - jax.numpy.exp(e), y=y, e=hlik.fixed("mu") + v[[0, 0, 1, 1]]),
        hlik.EffectTerm(lambda v: -(v**2) / 2, v=v),
    )
    criterion = hlik.criterion(model)
    value = jax.jit(lambda y: criterion(criterion.start, response=y))
    differences = [(value(y + e) - value(y - e)) / 2e-5 for e in 1e-5 * np.eye(4)]
    np.testing.assert_allclose(jax.grad(value)(y), differences, atol=1e-8)


def test_a_partial_likelihood_takes_no_other_response(float64):
    data = event_times(1)
    criterion = hlik.criterion(hlik.build_model("Surv(time, status) ~ x", data, family="cox"))
    with pytest.raises(ValueError, match="risk sets"):
        criterion(criterion.start, response=data[["time", "status"]])
