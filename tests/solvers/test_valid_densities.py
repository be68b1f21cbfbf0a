"""A valid density fits from the default start, or fails with the true cause.

Expected values: SciPy's maximum likelihood, or the same model from built-in parts.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from jax.scipy.special import gammainc, gammaln, logsumexp
from jax.scipy.stats import gamma, norm
from marks import thorough
from scipy import stats
from simulated import simulate

import hlik

INDEFINITE = r"I_beta.* is indefinite.*reml=False works"


def test_round_off_in_a_tail_is_no_kink():
    @hlik.family(mu="identity", sd="log")
    def rounded(low, high, mu, sd):
        return jnp.log(norm.cdf(high, mu, sd) - norm.cdf(low, mu, sd))

    low = np.floor(np.random.default_rng(3).normal(1, 1.2, 300))
    fit = hlik.fit("cbind(low, low + 1) ~ 1", {"low": low}, family=rounded, reml=False)
    mu, sd = stats.norm.fit(stats.CensoredData.interval_censored(low, low + 1))
    assert list(fit.tidy()["estimate"]) == pytest.approx([mu, np.log(sd)], abs=1e-4)


@thorough
def test_a_held_input_needs_no_derivative():
    @hlik.family(mu="log", phi="log")
    def left_censored(y, below, mu, phi):
        tail = jnp.log(gammainc(1 / phi, y / (mu * phi)))
        return jnp.where(below == 1, tail, gamma.logpdf(y, 1 / phi, scale=mu * phi))

    y = np.random.default_rng(3).gamma(3, 1, 300)
    data, model = {"y": np.maximum(y, 1.5), "below": y < 1.5}, "cbind(y, below) ~ 1"
    fit = hlik.fit(model, data, family=left_censored, hold={"phi": -np.log(3)})
    scale = stats.gamma.fit(stats.CensoredData.left_censored(*data.values()), fa=3, floc=0)[2]
    assert fit.coef().item() == pytest.approx(np.log(3 * scale), abs=1e-4)
    with pytest.raises(TypeError, match=r"Use hlik\.families\.gamma\.logcdf"):
        hlik.fit(model, data, family=left_censored)


def test_a_held_input_may_have_a_kink():
    term = hlik.Term(
        lambda y, mu, c: -((y - mu - jnp.abs(c)) ** 2),
        y=[1, 3],
        mu=hlik.fixed("mu"),
        c=hlik.fixed("c"),
    )
    assert hlik.fit(hlik.Model(term), hold={"c": -0.5}).coef("mu").item() == pytest.approx(1.5)


@hlik.family(mu="identity", sd="log", alpha="identity")
def skew_normal(y, mu, sd, alpha):
    return jnp.log(2) + norm.logpdf(y, mu, sd) + norm.logcdf(alpha * (y - mu) / sd)


@pytest.mark.parametrize(("alpha", "unit"), [(4, 1), (-4, 1000), (1.2, 1), (0, 1)])
def test_a_fit_does_not_rest_at_zero_skewness(alpha, unit):
    y = unit * stats.skewnorm.rvs(alpha, size=600, random_state=1)
    best = max(stats.skewnorm.logpdf(y, *stats.skewnorm.fit(y, each)).sum() for each in (-1, 1))
    unknowns = {"mu": hlik.fixed("mu"), "s": hlik.dispersion("s"), "a": hlik.dispersion("a")}
    term = hlik.Term(lambda y, mu, s, a: skew_normal(y, mu, jnp.exp(s), a), y=y, **unknowns)
    for fit in (
        hlik.fit("y ~ 1", {"y": y}, family=skew_normal, reml=False),
        hlik.fit(hlik.Model(term), reml=False),
    ):
        assert fit.converged and fit.loglik() == pytest.approx(best, abs=1e-5)


@pytest.mark.parametrize(("shape", "unit"), [(-0.3, 1e3), (0.01, 1), (0.6, 1e-3)])
def test_a_shape_that_cannot_be_zero_and_sets_the_support(shape, unit):
    @hlik.family(mu="identity", scale="log", xi="identity")
    def extreme(y, mu, scale, xi):
        log_t = -jnp.log1p(xi * (y - mu) / scale) / xi
        return (xi + 1) * log_t - jnp.exp(log_t) - jnp.log(scale)

    z = stats.genextreme(-shape).rvs(400, random_state=2)
    best = stats.genextreme(*stats.genextreme.fit(z, -shape, loc=0, scale=1))
    fit = hlik.fit("y ~ 1", {"y": unit * (30 + z)}, family=extreme, reml=False)
    assert fit.loglik() == pytest.approx(best.logpdf(z).sum() - 400 * np.log(unit), abs=1e-5)


def test_a_mixture_parts_its_classes_in_any_units():
    @hlik.family(mu="identity", gap="identity", sd="log", share="logit")
    def two_classes(y, mu, gap, sd, share):
        return logsumexp(
            norm.logpdf(y, mu + jnp.array([0, gap]), sd), b=jnp.array([1 - share, share])
        )

    y = np.random.default_rng(1).normal(size=200) + 12 * (np.arange(200) < 60)
    for unit in (1e-3, 1, 1e3):
        fit = hlik.fit("y ~ 1", {"y": unit * y}, family=two_classes, reml=False)
        assert abs(fit.coef("gap").item()) == pytest.approx(unit * (y[:60].mean() - y[60:].mean()))


def test_two_means_do_not_rest_where_they_are_equal():
    @hlik.family(first="identity", second=hlik.Parameter("identity", mean=True), sd="log")
    def halves(y, first, second, sd):
        return jnp.logaddexp(norm.logpdf(y, first, sd), norm.logpdf(y, second, sd)) - np.log(2)

    y = np.random.default_rng(1).normal(size=200) + 12 * (np.arange(200) < 100)
    fit = hlik.fit("y ~ 1", {"y": y}, family=halves, reml=False)
    assert sorted(fit.tidy()["estimate"][:2]) == pytest.approx([y[100:].mean(), y[:100].mean()])


@pytest.mark.parametrize("varied", ["first", "second"])
def test_the_effects_decide_between_two_rates(varied):
    """Without effects the curve is the same with the rates exchanged. The faster one varies."""
    rate = hlik.Parameter("log", mean=True)

    @hlik.family(first=rate, second=rate, covariates=("t",))
    def two_rates(y, t, first, second):
        return norm.logpdf(y, jnp.exp(-first * t) + jnp.exp(-second * t), 0.02)

    rng, g, t = np.random.default_rng(0), np.arange(120) // 10, 1.6 ** (np.arange(120) % 10) / 10
    y = np.exp(-rng.lognormal(1, 0.5, 12)[g] * t) + np.exp(-0.2 * t) + rng.normal(0, 0.02, 120)
    model = "y ~ (1 | g)" if varied == "first" else "y ~ 1; second ~ (1 | g)"
    fit = hlik.fit(model, {"y": y, "t": t, "g": g}, family=two_rates)
    assert fit.coef(varied).item() == pytest.approx(1, abs=0.3)


def test_a_shape_does_not_take_up_the_spread_of_the_effects():
    """Without the effects, the power runs far from its value."""

    @hlik.family(mu="identity", phi="log", power="identity")
    def power_normal(y, mu, phi, power):
        return norm.logpdf(y, mu, jnp.sqrt(phi) * mu**power)

    rng, g = np.random.default_rng(2), np.arange(160) // 10
    data = {"g": g, "t": np.arange(160) % 10, "diet": np.maximum(g // 4 - 1, 0)}
    mean = 250 + 120 * data["diet"] + (rng.normal(size=16) * np.repeat([5, 5, 70, 30], 4))[g]
    data["y"] = (mean := mean + 3 * data["t"]) + rng.normal(size=160) * 0.2 * mean**0.5
    model = "y ~ t + C(diet) + (1 | g)"
    own, plain = hlik.fit(model, data, family=power_normal), hlik.fit(model, data)
    assert own.converged and own.loglik("restricted") > plain.loglik("restricted")
    assert own.coef("power").item() == pytest.approx(0.5, abs=2 * own.se("power").item())


@thorough
def test_a_pole_of_laplaces_approximation_is_named():
    @hlik.effect(gap="identity", share="logit")
    def classes(u, lam, gap, share):
        means, shares = gap * jnp.array([-share, 1 - share]), jnp.array([1 - share, share])
        return logsumexp(norm.logpdf(u, means, lam**0.5), b=shares)

    rng, g = np.random.default_rng(4), np.arange(1000) // 10
    x, v = rng.normal(size=1000), 4 * (rng.uniform(size=100) < 0.3) + rng.normal(0, 0.8, 100)
    data = {"y": x + v[g] + rng.normal(size=1000), "x": x, "g": g}
    options = {"model": "y ~ x + classes(1 | g)", "effects": [classes], "reml": False}
    with pytest.warns(hlik.ConvergenceWarning, match="pole.*not log-concave.*'quadrature'"):
        hlik.fit(data=data, method="HL(1,1)", **options)
    assert hlik.fit(data=data, method="quadrature", **options).converged


@thorough
def test_an_indefinite_information_for_the_mean_is_named():
    def growth(now, before, r, theta, k, q):
        pace = jnp.exp(r) * (1 - jnp.exp(jnp.exp(theta) * (before - k)))
        return norm.logpdf(now, before + pace, jnp.exp(q / 2))

    rng, states, n = np.random.default_rng(6), [3.0], hlik.random("n", 100)
    for shock in rng.normal(0, 0.1, 99):
        states.append(states[-1] + 0.2 * (1 - np.exp(states[-1]) / 800) + shock)
    y, s, q = rng.normal(states, 0.25), hlik.dispersion("s"), hlik.dispersion("q")
    own = {"r": hlik.fixed("r"), "theta": hlik.fixed("theta"), "k": hlik.fixed("k", start=6)}
    model = hlik.Model(
        hlik.Term(lambda y, n, s: norm.logpdf(y, n, jnp.exp(s / 2)), y=y, n=n, s=s),
        hlik.EffectTerm(growth, now=n[1:], before=n[:-1], q=q, **own),
    )
    with pytest.raises((ValueError, hlik.ConvergenceWarning), match=INDEFINITE) as caught:
        hlik.fit(model, method="HL(1,1)", reml=True)
    assert "`start`" not in str(caught.value)
    fit = hlik.fit(model, method="HL(1,1)")
    assert not fit.reml
    assert fit.converged and np.isnan(fit.loglik("restricted")) and "Converged" in fit.summary()
    assert ((fit.ranef()["estimate"] - states) / fit.ranef()["std_error"]).std() == pytest.approx(
        1, abs=0.3
    )


def exponential_series(x):
    def add(state):
        k, term, total = state
        return k + 1, term * x / k, total + term * x / k

    return jax.lax.while_loop(lambda state: state[1] > 1e-20 * state[2], add, (1.0, 1.0, 1.0))[2]


@hlik.family(mu="log")
def by_a_loop(y, mu):
    return y * jnp.log(mu) - jnp.log(exponential_series(mu)) - gammaln(y + 1)


@thorough
@pytest.mark.parametrize("method", ["HL(1,1)", "HL(2,2)"])
def test_a_while_loop(method):
    data, model = simulate("poisson", 1), "y ~ x + (1 | g)"
    own, plain = (hlik.fit(model, data, family=e, method=method) for e in (by_a_loop, "poisson"))
    columns = ["estimate", "std_error"]
    np.testing.assert_allclose(own.tidy()[columns], plain.tidy()[columns], rtol=1e-5)
    np.testing.assert_allclose(
        own.resid(kind="studentized"), plain.resid(kind="studentized"), atol=1e-5
    )


@thorough
def test_a_costly_density_of_several_inputs_has_the_same_errors_and_second_order():
    @hlik.family(first="identity", second=hlik.Parameter("log", mean=True), sd="log")
    def direct(y, first, second, sd):
        return norm.logpdf(y, first + second**2, sd)

    @hlik.family(first="identity", second=hlik.Parameter("log", mean=True), sd="log")
    def looped(y, first, second, sd):
        return norm.logpdf(y, jax.lax.fori_loop(0, 2, lambda _, e: e + second**2 / 2, first), sd)

    rng, g = np.random.default_rng(0), np.arange(200) // 10
    x, v = rng.uniform(-1, 1, 200), rng.normal(0, [[1], [0.3]], (2, 20))[:, g]
    data = {"y": v[0] + np.exp(2 * (x + v[1])) + rng.normal(0, 0.5, 200), "x": x, "g": g}
    model, options = "y ~ (1 | g); second ~ x + (1 | g)", {"frequency_weights": 1 + g % 2}
    for method in ("HL(1,1)", "HL(2,2)"):
        own, plain = (
            hlik.fit(model, data, family=e, method=method, **options) for e in (looped, direct)
        )
        assert own.loglik() == pytest.approx(plain.loglik(), abs=1e-7)
        columns = ["estimate", "std_error"]
        np.testing.assert_allclose(own.tidy()[columns], plain.tidy()[columns], rtol=1e-5, atol=1e-7)


def test_what_jax_cannot_differentiate_says_what_to_write():
    mu = hlik.fixed("mu")
    whole = hlik.Term.whole(lambda mu: mu[0] - exponential_series(jnp.exp(mu[0])), mu=mu)
    with pytest.raises(TypeError, match=r"fixed length, with jax\.lax\.scan"):
        hlik.fit(hlik.Model(whole))

    def solved(mu):
        return -(odeint(lambda x, t: -mu * x, 1.0, jnp.arange(2.0))[1] ** 2)

    with pytest.raises(TypeError, match=r"odeint.*jax\.lax\.scan"):
        hlik.fit(hlik.Model(hlik.Term(solved, mu=mu)))


def test_a_changed_global_inside_an_inner_jit():
    scale = np.array([0.0, 1.0])

    @hlik.family(mu="log")
    def counts(y, mu):
        return y * jnp.log(mu) - mu * jax.jit(lambda k: jnp.asarray(scale)[k])(1)

    for _ in range(2):
        scale = 2 * scale
        fit = hlik.fit("y ~ 1", {"y": [2, 4]}, family=counts)
        assert fit.coef().item() == pytest.approx(np.log(3 / scale[1]))
