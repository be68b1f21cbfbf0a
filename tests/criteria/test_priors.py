"""`priors=`. Expected values: closed forms, and the dense criteria with the prior added by hand."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import cauchy, norm
from marks import thorough
from scipy import linalg, optimize, special
from simulated import event_times, simulate

import hlik

SEPARATED = {"x": np.arange(12.0) - 5.5, "y": np.arange(12) // 6}


def narrow(b):
    return norm.logpdf(b, 0, 0.5)


def test_a_normal_prior_gives_ridge_regression():
    data, phi = simulate("gaussian", 1), 2.0
    X, y = np.column_stack([np.ones(72), data["x"], data["w"]]), data["y"].to_numpy()
    P = np.array([[1.0, 0, 0], [0, 5, 3], [0, 3, 4]])
    for prior, precision in [
        (narrow, 4 * np.eye(3)),
        ({"x": narrow}, np.diag([0, 4, 0])),
        (lambda b: -b @ P @ b / 2, P),
        (lambda b: -((b - b.mean()) ** 2) / 2, np.eye(3) - 1 / 3),
    ]:
        fit = hlik.fit("y ~ x + w", data, hold={"phi": np.log(phi)}, priors={"mu": prior})
        covariance = np.linalg.inv(X.T @ X / phi + precision)
        beta = covariance @ X.T @ y / phi
        np.testing.assert_allclose(fit.coef(), beta, atol=1e-9)
        np.testing.assert_allclose(fit.se(), np.diag(covariance) ** 0.5)
        plain = -(((y - X @ beta) ** 2).sum() / phi + 72 * np.log(2 * np.pi * phi)) / 2
        assert [fit.loglik(e) for e in ("marginal", "conditional", "h")] == pytest.approx(
            [plain] * 3
        )
        A = -np.linalg.slogdet(X.T @ X / phi / 2 / np.pi)[1] / 2
        assert fit.loglik("restricted") == pytest.approx(plain + A)
        assert fit.nobs == 72 and "a prior on mu" in fit.summary()

    bread, scores = covariance, X * ((y - X @ beta) / phi)[:, None]
    roots = (linalg.sqrtm(np.eye(3) - np.outer(x, x) @ bread / phi) for x in X)  # as in HC2
    scores = list(map(np.linalg.solve, roots, scores - scores.mean(axis=0)))
    meat = np.transpose(scores) @ scores
    np.testing.assert_allclose(
        fit.se(errors="sandwich"), np.diag(bread @ meat @ bread) ** 0.5, 1e-5
    )
    wald, profile = (fit.confint("mu", method=each) for each in ("wald", "profile"))
    np.testing.assert_allclose(profile, wald, atol=1e-4)


@pytest.mark.parametrize("link", ["log", "identity", "sqrt"])
def test_a_prior_is_on_the_link_scale(link):
    y = np.array([1.0, -2.0, 0.5, 3.0])
    to_phi = {"log": np.exp, "identity": lambda e: e, "sqrt": np.square}[link]

    def criterion(eta):
        return (y**2 / to_phi(eta) + np.log(to_phi(eta))).sum() / 2 + 2 * eta**2

    fit = hlik.fit("y ~ 0", {"y": y}, link={"phi": link}, priors={"phi": narrow})
    best = optimize.minimize_scalar(criterion, bounds=(0.01, 5), options={"xatol": 1e-10}).x
    assert fit.coef("phi").item() == pytest.approx(best, abs=1e-6)


@pytest.mark.parametrize("method", ["HL(1,1)", "quadrature"])
def test_a_mixed_model_maximises_its_likelihood_plus_the_priors(method):
    """A rising prior keeps the variance from 0. Held fits give the likelihood elsewhere."""
    data = simulate("poisson", 1).assign(noise=np.arange(72) % 6)
    priors = {"mu": {"x": cauchy.logpdf}, "var(mu|noise)": lambda s: 0.75 * s}
    options = {"family": "poisson", "reml": False, "method": method}
    fit = hlik.fit("y ~ x + (1 | noise)", data, priors=priors, **options)

    def loglik(e):
        hold = {"mu": e[:2], "var(mu|noise)": e[2]}
        return hlik.fit("y ~ x + (1 | noise)", data, hold=hold, **options).loglik()

    estimate = fit.tidy()["estimate"].to_numpy()
    assert fit.loglik() == pytest.approx(loglik(estimate), abs=1e-5)
    slopes = [(loglik(estimate + e) - loglik(estimate - e)) / 2e-3 for e in 1e-3 * np.eye(3)]
    assert slopes == pytest.approx([0, 2 * estimate[1] / (1 + estimate[1] ** 2), -0.75], abs=2e-3)


@pytest.mark.parametrize("method", ["HL(1,1)", "HL(0,1)", "laplace", "HL(2,2)", "EQL"])
def test_the_restricted_likelihood_leaves_out_a_prior_on_a_variance(method):
    data, options = simulate("poisson", 1), {"family": "poisson", "method": method}
    fit = hlik.fit("y ~ x + (1 | g)", data, priors={"var(mu|g)": narrow}, **options)
    hold = {"var(mu|g)": fit.coef("var(mu|g)")}
    held, plain = (hlik.fit("y ~ x + (1 | g)", data, hold=e, **options) for e in (hold, None))
    assert abs(fit.coef("var(mu|g)").item()) < abs(plain.coef("var(mu|g)").item())
    assert fit.loglik("restricted") == pytest.approx(held.loglik("restricted"), abs=1e-6)
    assert fit.loglik() == pytest.approx(held.loglik(), abs=1e-6)


def test_a_proper_prior_cures_separation():
    x, y = SEPARATED.values()
    expected = optimize.brentq(
        lambda b: x @ (y - special.expit(b * x)) - 2 * b / (1 + b**2), 0.5, 50
    )
    with pytest.raises(ValueError, match=r"Separation.*proper prior: priors=\{'mu': lambda"):
        hlik.fit("y ~ 0 + x", SEPARATED, family="bernoulli")
    with pytest.raises(ValueError, match="Separation"):
        hlik.fit("y ~ 0 + x", SEPARATED, family="bernoulli", priors={"mu": lambda b: 0 * b})
    b = hlik.fixed("mu")
    term = hlik.Term(lambda y, eta: y * eta - jax.nn.softplus(eta), y=y, eta=x * b)
    for fit in (
        hlik.fit("y ~ 0 + x", SEPARATED, family="bernoulli", priors={"mu": cauchy.logpdf}),
        hlik.fit(hlik.Model(term), priors={"mu": cauchy.logpdf}),
        hlik.fit(hlik.Model(term, hlik.EffectTerm(lambda b: cauchy.logpdf(b), b=b))),
    ):
        assert fit.converged and fit.nobs == 12
        assert fit.coef().item() == pytest.approx(expected)


def test_a_proper_prior_cures_a_monotone_partial_likelihood():
    data = event_times(1).assign(spared=lambda d: 1 - d["status"])
    with pytest.raises(ValueError, match="proper prior"):
        hlik.fit("Surv(time, status) ~ spared", data, family="cox")
    fit = hlik.fit("Surv(time, status) ~ spared", data, family="cox", priors={"hazard": narrow})
    b = fit.coef().item()
    near = [
        hlik.fit("Surv(time, status) ~ spared", data, family="cox", hold={"hazard": b + e}).loglik()
        for e in (-1e-4, 1e-4)
    ]
    assert np.diff(near).item() / 2e-4 == pytest.approx(4 * b, rel=1e-5)


@thorough
def test_priors_follow_the_fit(tmp_path, float64):
    data, priors = simulate("gaussian", 1), {"mu": {"x": narrow}, "var(mu|g)": narrow}
    model = hlik.build_model("y ~ x + (1 | g)", data, priors=priors)
    fit, other = hlik.fit(model, reml=False), data["y"].to_numpy()[::-1]
    again = hlik.fit("y ~ x + (1 | g)", data.assign(y=other), priors=priors, reml=False)
    assert list(fit.refit(other).coef()) == pytest.approx(list(again.coef()), abs=1e-6)
    table = fit.refit_many([other] * 4)
    assert list(table["estimate"][:2]) == pytest.approx(list(again.coef()), abs=1e-6)
    assert table["loglik"].iloc[-1] == pytest.approx(again.loglik())

    criterion = hlik.criterion(model)
    slopes = jax.grad(criterion)({name: fit.coef(name).to_numpy() for name in criterion.start})
    assert jnp.abs(jnp.concatenate(list(slopes.values()))).max() < 1e-6
    assert "with priors" in hlik.compare(hlik.fit("y ~ x", data, reml=False), fit)["note"][1]

    fit.save(path := tmp_path / "fit")
    for back in (hlik.load(path, priors=priors), pickle.loads(pickle.dumps(fit))):
        assert repr(back.summary()) == repr(fit.summary())
    with pytest.raises(ValueError, match=r"priors on mu \[x\], var\(mu\|g\).*priors=\.\.\."):
        hlik.load(path)
    with pytest.raises(ValueError, match="priors passed back differ"):
        hlik.load(path, priors=priors | {"mu": {"x": norm.logpdf}})


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        (narrow, "must be a dict"),
        ({"muu": narrow}, "Did you mean 'mu'"),
        ({"mu": {"xx": narrow}}, "Did you mean 'x'"),
        ({"mu": {"x": 2.5}}, r"prior on mu \[x\] must be a JAX log-density"),
        ({"mu|g": narrow}, "are random effects"),
        ({"mu": lambda b: -np.square(b)}, "prior on mu calls NumPy"),
        ({"mu": {"x": lambda b: -jnp.abs(b)}}, "prior on mu .* has a kink"),
        ({"phi": lambda b: jnp.log(-1 - b**2)}, "prior on phi is nan"),
    ],
)
def test_faulty_priors(priors, message):
    with pytest.raises((TypeError, ValueError), match=message):
        hlik.fit("y ~ x + (1 | g)", simulate("gaussian", 1), priors=priors)
