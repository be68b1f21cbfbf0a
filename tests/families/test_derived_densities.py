"""The densities that hold a series, and those built from another. Expected values are SciPy's, or
sums of the textbook terms taken one by one."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from marks import thorough
from scipy import optimize, special, stats

import hlik
from hlik import families

pytestmark = pytest.mark.usefixtures("float64")
Y = np.array([0.0, 1, 2, 7, 40])


@hlik.family(mu="log")
def own_counts(y, mu):
    return y * jnp.log(mu) - mu - jax.scipy.special.gammaln(y + 1)


@hlik.family(mu="identity", scale="log")
def own_logistic(y, mu, scale):
    return jax.scipy.stats.logistic.logpdf(y, mu, scale)


def test_closed_forms():
    theta, rate = 3 / 2**0.5, 1 - 2**-0.5
    consul = np.log(theta) + (Y - 1) * np.log(theta + rate * Y) - theta - rate * Y
    pairs = [
        (families.negative_binomial_1, (Y, 3, 2), stats.nbinom.logpmf(Y, 1.5, 1 / 3)),
        (families.generalized_poisson, (Y, 3, 2), consul - special.gammaln(Y + 1)),
        (families.beta_binomial, (Y, 40 - Y, 0.3, 0.2), stats.betabinom.logpmf(Y, 40, 1.5, 3.5)),
        (families.beta_binomial, (Y, 40 - Y, 0.3, 1e-15), stats.binom.logpmf(Y, 40, 0.3)),
        (families.lognormal, (Y + 1, 3, 4), stats.lognorm.logpdf(Y + 1, 2, scale=3)),
    ]
    for family, arguments, expected in pairs:
        assert np.asarray(jax.jit(family)(*arguments)) == pytest.approx(expected, abs=1e-10)
    assert families.generalized_poisson(40, 3, 0.25) == -np.inf


@thorough
def test_com_poisson_at_any_mean_and_dispersion():
    density, j = jax.jit(families.com_poisson), np.arange(60_000.0)
    for mu, phi in [(1e-4, 3), (0.5, 0.02), (2.3, 0.5), (40, 30), (300, 1e3), (3000, 3)]:
        falls = special.gammaln(j + 1) / phi

        def excess(t, falls=falls, mu=mu):
            return special.softmax(j * t - falls) @ j - mu

        t, y = optimize.brentq(excess, -60, 20 / phi + 5, xtol=1e-15), int(mu) + 1
        assert density(y, mu, phi) == pytest.approx(special.log_softmax(j * t - falls)[y], abs=1e-9)


def test_the_score_of_com_poisson_follows_its_tilt():
    """In an exponential family the score in the mean is (y - mu) / var, which is 0 at mu = y."""
    slopes = jax.jit(jax.grad(families.com_poisson, argnums=(1, 2)))
    assert slopes(6.0, 6.0, 2.5)[0] == pytest.approx(0, abs=1e-10)
    ends = [jax.jit(families.com_poisson)(9.0, 6.0, 2.5 + each) for each in (1e-5, -1e-5)]
    assert float(slopes(9.0, 6.0, 2.5)[1]) == pytest.approx(float(ends[0] - ends[1]) / 2e-5)


def test_compound_poisson_from_near_poisson_to_near_gamma():
    density, j = jax.jit(families.compound_poisson), np.arange(1, 1e5)
    for y, phi, p in [(0.01, 1, 1.02), (3, 0.003, 1.97), (3, 0.05, 1.5), (3, 20, 1.5), (9, 1, 1.1)]:
        rate, scale = 2 ** (2 - p) / phi / (2 - p), phi * (p - 1) * 2 ** (p - 1)
        terms = stats.gamma.logpdf(y, j * (2 - p) / (p - 1), scale=scale)
        expected = special.logsumexp(stats.poisson.logpmf(j, rate) + terms)
        assert density(y, 2, phi, p) == pytest.approx(expected, abs=1e-9)
        assert density(0, 2, phi, p) == pytest.approx(-rate)


@pytest.mark.parametrize("base", [families.poisson, own_counts])
def test_zeros(base):
    plain = stats.poisson.pmf(Y, 3)
    expected = {
        families.zero_inflated: 0.2 * (Y == 0) + 0.8 * plain,
        families.hurdle: np.where(Y == 0, 0.2, 0.8 * plain / (1 - plain[0])),
    }
    for build, chances in expected.items():
        assert np.asarray(jax.jit(build(base))(Y, 3, 0.2)) == pytest.approx(np.log(chances))
    assert families.truncated(base)(1, 1e-12) == pytest.approx(-5e-13, abs=1e-14)
    assert families.zero_inflated(base)(0, 1e9, 0.2) == pytest.approx(np.log(0.2), abs=1e-12)


def test_a_continuous_family_has_no_zeros_of_its_own():
    for build in (families.zero_inflated, families.hurdle):
        found = build(own_logistic)(np.array([0, -1.0]), 1, 2, 0.2)
        assert np.exp(found) == pytest.approx([0.2, 0.8 * stats.logistic.pdf(-1, 1, 2)])


def test_truncation_between_limits():
    found = families.truncated(families.gaussian, -1, 2)(0.5, 30, 4)
    assert found == pytest.approx(stats.truncnorm.logpdf(0.5, -15.5, -14, 30, 2))
    found = jax.jit(families.truncated(own_counts, lower=2))(4, 3)
    assert found == pytest.approx(stats.poisson.logpmf(4, 3) - stats.poisson.logsf(2, 3))


@thorough
def test_censoring_of_densities_without_tails_of_their_own():
    law = stats.invgauss(1, scale=2)
    lower, upper = np.array([0, 1, 30, -np.inf]), np.array([0.1, 2, np.inf, np.inf])
    found = jax.jit(families.censored(families.inverse_gaussian))(lower, upper, 2, 0.5)
    assert np.asarray(found) == pytest.approx(np.log(law.sf(lower) - law.sf(upper)), abs=1e-9)

    own = families.negative_binomial
    summed = jax.jit(families.censored(replace(own, log_tails=None)))
    lower, upper = np.array([0, 5, 400, 3000, 7]), np.array([3, np.inf, 900, np.inf, 7])
    for mu, phi in [(20, 4), (500, 0.1), (5000, 0.8)]:
        law = stats.nbinom(1 / phi, 1 / (1 + mu * phi))
        by_tail = law.sf(lower - 1) - law.sf(upper), law.cdf(upper) - law.cdf(lower - 1)
        expected = np.log(np.where(lower > mu, *by_tail))
        assert np.asarray(summed(lower, upper, mu, phi)) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize(
    ("build", "base", "message"),
    [
        (families.zero_inflated, families.quasipoisson, "with a distribution"),
        (families.censored, families.cox, "with a distribution"),
        (families.hurdle, families.ordinal, "with a distribution"),
        (families.censored, families.compound_poisson, "without a probability at 0"),
        (families.truncated, families.gamma, "leave all"),
        (families.hurdle, families.zero_inflated(families.poisson), "`zi` already"),
        (families.hurdle, hlik.family(mu="log")(lambda y, mu: y * jnp.log(mu) - mu), "constants"),
    ],
)
def test_unsuitable_families(build, base, message):
    with pytest.raises(ValueError, match=message):
        build(base)
