"""Estimates on a boundary are results, and stalled searches are not.

Expected values: hlik's fit of the limiting model, which has no such parameter.
"""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm
from marks import further, rare, thorough
from random_models import fault, random_model
from scipy.optimize import minimize
from simulated import RESPONSES, left, simulate

import hlik
from hlik.solvers import newton

METHODS = [("HL(1,1)", True), ("HL(1,1)", False), ("HL(0,1)", True), ("laplace", True)]


def identical_groups(family, copies=6):
    """Every level of `copy` holds the same rows, so any variance between them is 0."""
    block = simulate(family, 1, groups=6, size=5, sd_phi=0.6)
    return pd.concat([block.assign(copy=k) for k in range(copies)], ignore_index=True)


def assert_same_fit(fit, limit, components=("mu",)):
    assert fit.converged
    for component in components:
        assert list(fit.coef(component)) == pytest.approx(list(limit.coef(component)), abs=1e-6)
        assert list(fit.se(component)) == pytest.approx(list(limit.se(component)), rel=1e-4)
    for kind in ("marginal", "restricted"):
        assert fit.loglik(kind) == pytest.approx(limit.loglik(kind), abs=1e-7)
    assert "boundary" in fit.summary()


@thorough
@pytest.mark.parametrize(("index", "family"), list(enumerate(RESPONSES)))
def test_zero_variance(index, family):
    method, reml = METHODS[index % 4]
    effect = ["normal", "gamma", "inverse_gamma", "beta"][index // 3]
    options = {"data": identical_groups(family), "family": family, "method": method, "reml": reml}
    fit = hlik.fit(f"{left(family)} ~ x + (1 | g) + {effect}(1 | copy)", **options)
    assert_same_fit(fit, hlik.fit(f"{left(family)} ~ x + (1 | g)", **options), ["mu", "var(mu|g)"])
    assert fit.coef("var(mu|copy)").item() == -np.inf
    assert list(fit.varcorr().iloc[1][["estimate", "conf_low"]]) == [0, 0]
    assert abs(fit.ranef("mu|copy")["estimate"]).max() < 1e-6


@pytest.mark.parametrize(("method", "reml"), [m for m in METHODS if m[0] != "HL(0,1)"])
def test_zero_variance_of_dispersion_effects(method, reml):
    options = {"data": identical_groups("gamma"), "family": "gamma", "method": method, "reml": reml}
    fit = hlik.fit("y ~ x + (1 | copy:g); phi ~ 1 + (1 | copy)", **options)
    assert_same_fit(fit, hlik.fit("y ~ x + (1 | copy:g)", **options), ["mu", "phi"])


def test_chained_criterion_tends_to_that_with_gamma_eliminated():
    """Closed form: for a normal sample, R has curvature (n - p) / 2 in log(phi)."""
    data = identical_groups("gaussian")
    fit = hlik.fit("y ~ x; phi ~ 1 + (1 | copy)", data, method="HL(0,1)")
    limit = hlik.fit("y ~ x", data, method="HL(0,1)").loglik("restricted")
    expected = limit - np.log((len(data) - 2) / 2 / (2 * np.pi)) / 2
    assert fit.loglik("restricted") == pytest.approx(expected, abs=1e-6)


@thorough
@pytest.mark.parametrize("method", ["HL(1,1)", "HL(0,1)"])
def test_zero_variance_in_the_mean_beside_dispersion_effects(method):
    options = {"data": identical_groups("gaussian"), "method": method}
    fit = hlik.fit("y ~ x + (1 | copy); phi ~ 1 + (1 | g)", **options)
    limit = hlik.fit("y ~ x; phi ~ 1 + (1 | g)", **options)
    assert_same_fit(fit, limit, ["mu", "phi", "var(phi|g)"])


@pytest.mark.parametrize("line", ["1", "copy", "1 + (1 | copy)"])
def test_several_zero_variances_with_their_own_lines(line):
    data = identical_groups("gaussian").assign(half=lambda d: d["copy"] % 2)
    fit = hlik.fit(f"y ~ x + (1 | copy) + (1 | half); var(mu|copy) ~ {line}", data)
    assert_same_fit(fit, hlik.fit("y ~ x", data), ["mu", "phi"])
    assert list(fit.varcorr().set_index("effect").loc[["mu|copy", "mu|half"], "estimate"]) == [0, 0]


def test_zero_variance_in_one_arm():
    alike = identical_groups("gaussian").assign(arm=1, unit=lambda d: d["copy"] + 100)
    varied = simulate("gaussian", 2, sd=2).assign(arm=0, unit=lambda d: d["g"])
    data = pd.concat([alike, varied]).assign(first=lambda d: 1 - d["arm"])
    fit = hlik.fit("y ~ arm + (1 | unit); var(mu|unit) ~ arm", data)
    assert_same_fit(fit, hlik.fit("y ~ arm + (0 + first | unit)", data))
    assert np.isfinite(fit.se("var(mu|unit)")["Intercept"])
    assert fit.coef("var(mu|unit)")["arm"] == -np.inf


def test_zero_variance_on_the_identity_link():
    data = identical_groups("gaussian")
    fit = hlik.fit("y ~ x + (1 | copy)", data, link={"var(mu|copy)": "identity"})
    assert_same_fit(fit, hlik.fit("y ~ x", data))
    assert fit.coef("var(mu|copy)").item() == 0


def test_negative_binomial_tends_to_poisson(rng):
    data = simulate("poisson", 1)
    data["y"] = rng.binomial(6, 1 / (1 + np.exp(-data["w"])))
    fit = hlik.fit("y ~ x + (1 | g)", data, family="negative_binomial")
    assert_same_fit(fit, hlik.fit("y ~ x + (1 | g)", data, family="poisson"))


def test_student_t_tends_to_normal(rng):
    data = pd.DataFrame({"y": rng.uniform(size=80), "x": rng.normal(size=80)})
    fit = hlik.fit("y ~ x", data, family="student_t")
    assert_same_fit(fit, hlik.fit("y ~ x", data), ["mu", "phi"])
    assert fit.coef("df").item() == np.inf


@thorough
def test_correlation_of_one_in_terms(rng):
    g, side = np.repeat(np.arange(15), 8), np.tile([0, 1], 60)
    y = np.repeat(rng.normal(size=15)[g[::2]] + rng.normal(size=60), 2)
    v, beta, tau = hlik.random("v", 30), hlik.fixed("beta"), hlik.dispersion("tau", 3)

    def pair(first, second, log_sd, z):
        given = norm.logpdf(second, jnp.tanh(z) * first, jnp.exp(log_sd) / jnp.cosh(z))
        return norm.logpdf(first, 0, jnp.exp(log_sd)) + given

    fit = hlik.fit(
        hlik.Model(
            hlik.Term(
                lambda y, m, s: norm.logpdf(y, m, jnp.exp(s)),
                y=y,
                m=beta + v[2 * g + side],
                s=tau[0],
            ),
            hlik.EffectTerm(pair, first=v[::2], second=v[1::2], log_sd=tau[1], z=tau[2]),
        )
    )
    limit = hlik.fit("y ~ 1 + (1 | g)", {"y": y, "g": g})
    assert fit.converged
    assert fit.coef("tau")[2] == np.inf
    assert fit.loglik("restricted") == pytest.approx(limit.loglik("restricted"), abs=1e-6)


@pytest.mark.parametrize("start", [-35.0, -15.0, 12.0])
def test_a_flat_start_is_not_taken_for_a_boundary(start):
    data = simulate("poisson", 1)
    plain = hlik.fit("y ~ x + (1 | g)", data, family="poisson")
    fit = hlik.fit("y ~ x + (1 | g)", data, family="poisson", start={"var(mu|g)": start})
    assert list(fit.tidy()["estimate"]) == pytest.approx(list(plain.tidy()["estimate"]), abs=1e-6)


def test_a_saddle_point_is_left(rng):
    """Closed form: the mean is a^2, whose score is zero at the start a = 0."""
    y = rng.normal(4, 1, 30)
    a = hlik.dispersion("a", start=0.0)
    fit = hlik.fit(hlik.Model(hlik.Term(lambda y, a: norm.logpdf(y, a**2), y=y, a=a)))
    assert fit.coef("a").item() ** 2 == pytest.approx(y.mean())


def test_a_stalled_search_says_so(monkeypatch):
    monkeypatch.setattr(newton, "MAX_ITERATIONS", 1)
    with pytest.warns(hlik.ConvergenceWarning, match="still moving"):
        fit = hlik.fit("y ~ x + (1 | g)", simulate("gaussian", 1))
    assert not fit.converged
    assert "did not converge" in fit.summary()


def test_an_unbounded_likelihood_is_not_converged():
    with pytest.warns(hlik.ConvergenceWarning):
        assert not hlik.fit(
            "y ~ 1 + (1 | g)", {"y": [1, 1, 2, 2, 5, 5], "g": list("aabbcc")}
        ).converged


@pytest.mark.parametrize(("method", "reml"), METHODS)
@pytest.mark.parametrize("terms", ["(1 | row)", "(1 | g) + (1 | g)"])
def test_parameters_that_cannot_be_told_apart_are_named(terms, method, reml):
    data = simulate("gaussian", 1).assign(row=lambda d: d.index)
    with pytest.warns(hlik.ConvergenceWarning, match=r"cannot tell.*\], var\(mu\|"):
        assert not hlik.fit(f"y ~ x + {terms}", data, method=method, reml=reml).converged


@pytest.mark.parametrize("family", ["poisson", "bernoulli", "negative_binomial"])
def test_separation_is_named(family):
    data = simulate(family, 1)
    data.loc[data["c"] == 2, "y"] = 0
    with pytest.raises(ValueError, match=r"Separation.*coefficients 'C\(c\)\[T.2\]' in 'mu' run"):
        hlik.fit("y ~ x + C(c) + (1 | g)", data, family=family)


def test_a_second_maximum_is_not_taken_for_separation():
    """Expected: SciPy's minimum of the inverse Gaussian deviance, from the same start."""
    data = random_model(1413)["data"]
    y, x = data["y"], data["x"]
    expected = minimize(
        lambda b: ((y * np.exp(-b[0] - b[1] * x) - 1) ** 2 / y).sum(), [np.log(y.mean()), 0]
    )
    fit = hlik.fit("y ~ x", data, family="inverse_gaussian")
    assert list(fit.coef("mu")) == pytest.approx(expected.x, abs=1e-4)


@pytest.mark.parametrize("start", [None, -20.0])
def test_a_shallow_dip_does_not_hide_a_higher_maximum(start):
    """The profile of this variance has a slight peak at 0 and a far higher one near exp(1)."""
    arguments, name = random_model(1521) | {"method": "laplace"}, "var(mu|spline(g))"
    fit = hlik.fit(**arguments, start=start and {name: {"Intercept": start}})
    held = [hlik.fit(**arguments, hold={name: at}).loglik("marginal") for at in (-20, -14, 1)]
    assert held[1] < held[0] < held[2] < fit.loglik("marginal")


def test_newton_alone_takes_over_where_iwls_overshoots_a_correlation_of_one():
    """Expected: the fit that never uses IWLS."""
    arguments = random_model(1091)
    fit = hlik.fit(**arguments)
    assert fit.converged
    assert fit.loglik("marginal") == pytest.approx(
        hlik.fit(**arguments, solver="newton").loglik("marginal"), abs=1e-4
    )


@pytest.mark.parametrize("seed", [10267, further(10369)])
def test_round_off_at_the_limit_of_a_vanished_structures_rho_is_no_higher_point(seed):
    arguments = random_model(seed)
    fit, limit = hlik.fit(**arguments), hlik.fit(**arguments | {"model": "Surv(y, status) ~ x"})
    assert fit.converged and fit.loglik() == pytest.approx(limit.loglik(), abs=1e-5)


@pytest.mark.parametrize(
    ("seed", "name", "far"),
    [
        (31143, "var(mu|ar1(g))", -14.0),
        rare(30416, "var(mu|matern(g, w))", 9.0),
        rare(30812, "var(hazard|car(g))", -12.0),
    ],
)
def test_second_order_on_a_ridge_to_infinity(seed, name, far):
    """Expected: the fit with the variance held far along the ridge, short of any round-off."""
    arguments = random_model(seed)
    fit = hlik.fit(**arguments)
    start = {name.replace("var", "rho"): {"Intercept": -5.0}}
    held = hlik.fit(**arguments, hold={name: far}, start=start)
    kind = "restricted" if fit.reml else "marginal"
    assert fit.converged and fit.loglik(kind) == pytest.approx(held.loglik(kind), abs=1e-3)
    assert fit.coef()["x"] == pytest.approx(held.coef()["x"], abs=1e-4)
    assert np.isfinite(fit.coef()).all()


def test_a_start_at_which_the_information_of_the_mean_is_indefinite():
    """A few huge responses draw the fit without effects away. Expected: the fit from the truth."""
    arguments = random_model(30038) | {"method": "HL(1,1)"}
    expected = hlik.fit(**arguments, start={"mu": {"Intercept": 0.0, "x": 0.5}})
    assert hlik.fit(**arguments).loglik() == pytest.approx(expected.loglik(), abs=1e-6)


@thorough
def test_the_move_to_a_boundarys_limit_ends_at_a_root():
    """The variance vanishes, and round-off decides which of two maxima rho then finds.

    Expected: the model without the effects, or the one with rho held next to -1.
    """
    arguments = random_model(40827)
    fit = hlik.fit(**arguments)
    if fit.varcorr()["estimate"].iloc[-1] == -1:
        limiting = {"hold": {"rho(hazard|ar1(g))": {"Intercept": -7.0}}}
    else:
        limiting = {"model": "Surv(y, status) ~ x"}
    limit = hlik.fit(**arguments | limiting)
    assert fit.converged and 0 < fit.loglik("restricted") - limit.loglik("restricted") < 1e-3
    assert ((fit.coef() - limit.coef()) / limit.se()).abs().max() < 0.1


@thorough
def test_a_saddle_beside_a_singular_covariance_is_left():
    """The rise from it is brief. Expected: a maximum, by central differences of the score."""
    fit = hlik.fit(**random_model(51151))
    assert fit.converged and fault(fit) is None
