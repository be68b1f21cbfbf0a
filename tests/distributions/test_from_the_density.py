"""Moments, distribution functions and draws from a log-density alone. Expected values: SciPy's."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy import stats as J
from jax.scipy.special import gammaln
from marks import thorough
from scipy import special, stats
from simulated import simulate

import hlik

X = np.linspace(-1, 1, 41)
P = special.expit


# The density of y given eta, the coefficients of eta on X, and SciPy's law at eta.
LAWS = {
    "far and narrow": (
        lambda y, e: J.norm.logpdf(y, e, 1e-3),
        (1e6, 900),
        lambda e: stats.norm(e, 1e-3),
    ),
    "heavy tails": (lambda y, e: J.t.logpdf(y, 2.5, e), (1, 2), lambda e: stats.t(2.5, e)),
    "a pole at 0": (
        lambda y, e: J.gamma.logpdf(y, 0.2, scale=jnp.exp(e)),
        (1, 6),
        lambda e: stats.gamma(0.2, scale=np.exp(e)),
    ),
    "a value below 0": (
        lambda y, e: -y / jnp.exp(e) - e,
        (0, 2),
        lambda e: stats.expon(0, np.exp(e)),
    ),
    "a share": (
        lambda y, e: J.beta.logpdf(y, jnp.exp(e), 0.8),
        (0.5, 1.5),
        lambda e: stats.beta(np.exp(e), 0.8),
    ),
    "no constant": (lambda y, e: -((y - e) ** 2) / 2, (0, 2), stats.norm),
    "a moving end": (
        lambda y, e: -6 * jnp.log(t := 1 + (y - e) / 5) - t**-5,
        (0, 1),
        lambda e: stats.genextreme(-0.2, e),
    ),
    "counts": (
        lambda y, e: y * e - jnp.exp(e) - gammaln(y + 1),
        (5, 8),
        lambda e: stats.poisson(np.exp(e)),
    ),
    "spread counts": (
        lambda y, e: J.nbinom.logpmf(y, 0.5, jax.nn.sigmoid(-e)),
        (3, 5),
        lambda e: stats.nbinom(0.5, P(-e)),
    ),
    "a value at 2": (
        lambda y, e: y * e - jax.nn.softplus(e),
        (0, 2),
        lambda e: stats.bernoulli(P(e)),
    ),
    "counts from 1": (
        lambda y, e: e - y * jax.nn.softplus(e),
        (-1, 1),
        lambda e: stats.geom(P(e)),
    ),
}


def held_fit(density, coefficients, y):
    family = hlik.family(eta="identity")(lambda y, eta: density(y, eta))
    return hlik.fit("y ~ x", {"y": y, "x": X}, family=family, hold={"eta": coefficients})


def assert_uniform(lower, upper):
    spread = lower + np.random.default_rng(0).uniform(size=np.shape(lower)) * (upper - lower)
    assert stats.kstest(np.ravel(spread), "uniform").pvalue > 0.001


@thorough
@pytest.mark.parametrize("name", LAWS)
def test_moments_residuals_and_draws(name):
    density, coefficients, law = LAWS[name]
    law = law(coefficients[0] + coefficients[1] * X)
    y, is_count = law.rvs(random_state=1), hasattr(law.dist, "pmf")
    fit = held_fit(density, coefficients, y)
    assert np.abs((fit.predict(scale="mean") - law.mean()) / law.std()).max() < 1e-6
    pearson = (y - law.mean()) / law.std()
    np.testing.assert_allclose(fit.resid(kind="pearson"), pearson, rtol=1e-6, atol=1e-6)
    lower, upper = law.cdf(y - is_count), law.cdf(y)
    spread = lower + np.random.default_rng(0).uniform(size=41) * (upper - lower)
    np.testing.assert_allclose(special.ndtr(fit.resid(kind="quantile")), spread, atol=1e-7)
    draws = fit.simulate(40).to_numpy().T
    assert (draws % 1 == 0).all() == is_count
    assert_uniform(law.cdf(draws - is_count), law.cdf(draws))


@thorough
def test_two_distant_peaks():
    def density(y, eta):
        return jnp.logaddexp(
            np.log(0.7) + J.norm.logpdf(y, eta), np.log(0.3) + J.norm.logpdf(y, 900, 0.1)
        )

    fit = held_fit(density, (0, 1), X + 0.5)
    np.testing.assert_allclose(fit.predict(scale="mean"), 0.7 * X + 270, rtol=1e-8)
    assert (fit.simulate(50) > 800).mean(axis=None) == pytest.approx(0.3, abs=0.03)


def test_whole_numbers_of_a_continuous_response_are_no_counts():
    family = hlik.family(mu="identity", sd="log")(lambda y, mu, sd: J.norm.logpdf(y, mu, sd))
    fit = hlik.fit("y ~ x", {"y": np.round(100 + 20 * np.sin(50 * X)), "x": X}, family=family)
    assert (fit.simulate()[0] % 1 > 0).all()


def test_a_mean_that_does_not_exist_and_a_total_that_is_not_1():
    assert held_fit(J.cauchy.logpdf, (0, 1), X).predict(scale="mean").isna().all()
    with pytest.warns(UserWarning, match="does not have the total 1"):
        means = held_fit(lambda y, e: -((y - 1) ** 2) * jnp.exp(e), (0, 1), X).predict(scale="mean")
    np.testing.assert_allclose(means, 1)


def test_a_response_with_an_atom():
    """The Tobit mean is m Phi(m) + phi(m) above the limit."""

    @hlik.family(mu="identity", covariates="limit")
    def tobit(y, mu, limit):
        return jnp.where(y <= limit, J.norm.logcdf(y - mu), J.norm.logpdf(y - mu))

    limit = np.arange(41) % 3 / 4
    data = {"y": np.maximum(X + np.sin(90 * X), limit), "x": X, "limit": limit}
    fit, m = hlik.fit("y ~ x", data, family=tobit, hold={"mu": [0, 1]}), X - limit
    mean = limit + m * special.ndtr(m) + stats.norm.pdf(m)
    np.testing.assert_allclose(fit.predict(data, scale="mean"), mean, rtol=1e-8)
    draws = fit.simulate(40).to_numpy().T
    assert (draws >= limit).all()
    assert_uniform(special.ndtr(draws - X) * (draws > limit), special.ndtr(draws - X))


def test_the_deviance_of_a_truncated_count_whose_tail_is_round_off():
    """Less 1, this count is geometric, and its saturated likelihood has a closed form."""

    @hlik.family(mu="log")
    def positive(y, mu):
        return y * jnp.log(mu) - (y + 1) * jnp.log1p(mu) - jnp.log(1 - 1 / (1 + mu))

    y = np.random.default_rng(0).geometric(0.4, 60)
    gaps = stats.geom.logpmf(y, 1 / y) - stats.geom.logpmf(y, 1 / y.mean())
    found = hlik.fit("y ~ 1", {"y": y}, family=positive).resid(kind="deviance")
    np.testing.assert_allclose(found, np.sign(y - y.mean()) * np.sqrt(2 * gaps), atol=1e-4)


def test_the_exponential_of_a_heavy_tail_has_no_finite_average():
    """A logistic effect of scale s has the average pi s / sin(pi s), if s is below 1."""

    @hlik.effect()
    def logistic(u, lam):
        return J.logistic.logpdf(u, 0, lam**0.5)

    data = {"y": np.arange(40) % 3, "g": np.arange(40) // 4}
    for scale, expected in [(0.5, np.pi / 2), (1.2, np.inf)]:
        hold = {"mu": 0.0, "var(mu|g)": 2 * np.log(scale)}
        fit = hlik.fit("y ~ logistic(1 | g)", data, family="poisson", effects=[logistic], hold=hold)
        assert fit.predict(effects="averaged")[0] == pytest.approx(expected)


@thorough
def test_trials_in_a_covariate():
    @hlik.family(p="logit", covariates=["n"])
    def successes(y, n, p):
        return J.binom.logpmf(y, n, p)

    data = pd.DataFrame({"n": np.arange(1, 42), "x": X}).assign(y=lambda d: d["n"] // 3)
    own = hlik.fit("y ~ x", data, family=successes)
    built_in = hlik.fit("cbind(y, n - y) ~ x", data, family="binomial")
    new = pd.DataFrame({"x": [0.5, np.nan, 0.1], "n": [200, 3, np.nan]}, index=list("abc"))
    columns = ["estimate", "std_error"]
    expected = built_in.predict(new, se=True)[columns].mul(new["n"], axis=0)
    pd.testing.assert_frame_equal(own.predict(new, scale="mean", se=True)[columns], expected)
    assert own.simulate(5).le(data["n"], axis=0).all(axis=None)
    options = {"new": {"x": [0.5], "n": [9]}, "values": [0, 3, 9, 10], "method": "normal"}
    pd.testing.assert_frame_equal(
        own.predictive(**options), built_in.predictive(**options, trials=9), atol=1e-9
    )
    assert own.bootstrap(5)["converged"].all()
    assert own.plot()[0].get_ylabel() == "quantile residual"


def test_the_mean_of_a_built_in_family_is_mu():
    fit = hlik.fit(
        "y ~ x + (1 | g); phi ~ w", simulate("gamma", 1), family="gamma", method="HL(1,1)"
    )
    options = {"new": {"x": [0.3]}, "se": True, "effects": "averaged"}
    pd.testing.assert_frame_equal(fit.predict(scale="mean", **options), fit.predict(**options))
    with pytest.raises(ValueError, match="no parameter of a response"):
        fit.predict(component="var(mu|g)", scale="mean")


@hlik.family(a="identity", b=hlik.Parameter("identity", mean=True), covariates=("t",))
def growth(y, t, a, b):
    return J.norm.logpdf(y, jnp.exp(a + t * b), 0.1)


GROWN = {"y": np.exp(np.arange(40) % 4 / 9), "t": np.arange(40) % 4 / 3, "g": np.arange(40) // 4}


@pytest.mark.parametrize(
    ("line", "hold", "variance", "covariance"),
    [
        ("(1 |p| g)", {"var(b|g)": np.log(0.05), "cor(p)": np.arctanh(-0.7)}, 0.05, -0.07),
        ("(1 | g)", {"var(b|g)": np.log(0.05)}, 0.05, 0),
        ("shared(1 |p| g)", {"loading(p)": -0.3}, 0.018, -0.06),
    ],
)
def test_the_mean_of_a_new_group_has_the_covariance_of_its_lines(line, hold, variance, covariance):
    """The delta method for exp(a + t b), by hand."""
    hold = hold | {"a": 0.1, "b": 0.3, "var(a|g)": np.log(0.2)}
    first = "(1 |p| g)" if covariance else "(1 | g)"
    fit = hlik.fit(f"y ~ {first}; b ~ {line}", GROWN, family=growth, hold=hold)
    t = np.array([0, 1, 2.5])
    with pytest.warns(UserWarning, match="new levels"):
        found = fit.predict({"t": t, "g": [99] * 3}, scale="mean", se=True)["std_error"]
    spread = np.sqrt(0.2 + variance * t**2 + 2 * covariance * t)
    np.testing.assert_allclose(found, np.exp(0.1 + 0.3 * t) * spread, rtol=1e-5)


@thorough
def test_a_mean_averaged_over_correlated_effects():
    """The mean of exp(a + t b), for normal a and b."""
    hold = {"a": 0.1, "b": 0.3, "var(a|g)": np.log(0.2), "var(b|g)": np.log(0.05), "cor(p)": -0.7}
    t = np.array([0, 1, 2.5])
    variance = 0.2 + 0.05 * t**2 + 2 * t * np.tanh(-0.7) * 0.1
    with_mean = growth.define(mean=lambda t, a, b: np.exp(a + t * b))
    for family in (growth, with_mean):
        fit = hlik.fit("y ~ (1 |p| g); b ~ (1 |p| g)", GROWN, family=family, hold=hold)
        for effects, more in [("averaged", variance / 2), ("zero", 0)]:
            found = fit.predict({"t": t}, scale="mean", effects=effects)
            np.testing.assert_allclose(found, np.exp(0.1 + 0.3 * t + more), rtol=1e-7)


@thorough
def test_an_effect_of_the_users_own():
    @hlik.effect(link="log")
    def frailty(u, lam):
        return J.gamma.logpdf(u, 1 / lam, scale=lam)

    g = np.arange(1500)
    data, hold = {"y": np.sin(g), "g": g}, {"mu": 0, "phi": -20, "var(mu|g)": np.log(0.6)}
    own = hlik.fit("y ~ frailty(1 | g)", data, effects=[frailty], hold=hold)
    below = stats.gamma.cdf(np.exp(own.simulate()[0]), 1 / 0.6, scale=0.6)
    assert_uniform(below, below)
    built_in = hlik.fit("y ~ gamma(1 | g)", data, hold=hold)
    for kind in ("quantile", "response"):
        np.testing.assert_allclose(
            *(e.resid("mu|g", kind=kind) for e in (own, built_in)), atol=1e-7
        )


@thorough
def test_an_effect_with_a_vector_parameter():
    @hlik.effect(means=hlik.Parameter("identity", size=2))
    def halves(u, lam, means):
        return jax.scipy.special.logsumexp(J.norm.logpdf(u, means, lam**0.5)) - np.log(2)

    rng, g = np.random.default_rng(0), np.arange(400) // 10
    y = (3 * (np.arange(40) % 2) + rng.normal(0, 0.5, 40))[g] + rng.normal(0, 0.3, 400)
    fit = hlik.fit("y ~ 0 + halves(1 | g)", {"y": y, "g": g}, effects=[halves])
    means, lam = fit.coef("means(mu|g)").to_numpy(), np.exp(fit.coef("var(mu|g)").item())
    assert np.sort(means) == pytest.approx([y[g % 2 == k].mean() for k in (0, 1)], abs=0.02)
    assert fit.predict(effects="averaged")[0] == pytest.approx(means.mean(), abs=1e-4)
    spread = np.sqrt(lam + np.exp(fit.coef("phi").item()))
    below = stats.norm.cdf(fit.simulate(10).to_numpy()[::10, :, None], means, spread).mean(axis=-1)
    assert_uniform(below, below)


def test_a_changed_constant_meets_no_old_kernel():
    settings = {}
    family = hlik.family(mu="identity")(lambda y, mu: J.norm.logpdf(y, mu, settings["sd"]))
    for settings["sd"] in (1.0, 3.0):
        fit = hlik.fit("y ~ 1", {"y": X}, family=family)
        for kind in ("deviance", "quantile"):
            np.testing.assert_allclose(fit.resid(kind=kind), X / settings["sd"], atol=1e-6)
