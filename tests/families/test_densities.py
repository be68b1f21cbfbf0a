"""Expected values: SciPy's distributions, and numerical integration."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

from hlik import families
from hlik.families.links import as_link
from hlik.families.special import stirling_error

pytestmark = pytest.mark.usefixtures("float64")

EFFECTS = families.EFFECTS
# A density, its parameters, and the same distribution in SciPy.
LAWS = [
    (families.gaussian, (0.4, 2.0), stats.norm(0.4, 2**0.5)),
    (families.gamma, (3.0, 0.4), stats.gamma(2.5, scale=1.2)),
    (families.gamma, (3.0, 0.02), stats.gamma(50, scale=0.06)),
    (families.inverse_gaussian, (2.0, 0.25), stats.invgauss(0.5, scale=4)),
    (families.beta, (0.3, 0.1), stats.beta(3, 7)),
    (families.student_t, (1.0, 4.0, 3.5), stats.t(3.5, 1, 2)),
    (families.poisson, (3.3,), stats.poisson(3.3)),
    (families.negative_binomial, (4.0, 0.5), stats.nbinom(2, 1 / 3)),
    (families.bernoulli, (0.2,), stats.bernoulli(0.2)),
    (EFFECTS["normal"], (0.5,), stats.norm(0, 0.5**0.5)),
    (EFFECTS["gamma"], (0.4,), stats.gamma(2.5, scale=0.4)),
    (EFFECTS["inverse_gamma"], (0.4,), stats.invgamma(3.5, scale=2.5)),
    (EFFECTS["beta"], (0.2,), stats.beta(2.5, 2.5)),
]
each_law = pytest.mark.parametrize(
    ("density", "parameters", "law"), LAWS, ids=lambda x: getattr(x, "name", "")
)


@each_law
def test_agrees_with_scipy(density, parameters, law):
    y = law.ppf([1e-6, 0.01, 0.3, 0.5, 0.9, 1 - 1e-6])
    expected = law.logpmf(y) if hasattr(law.dist, "pmf") else law.logpdf(y)
    assert np.asarray(density(y, *parameters)) == pytest.approx(expected, abs=1e-11)


@each_law
def test_integrates_to_one(density, parameters, law):
    if hasattr(law.dist, "pmf"):
        total = np.exp(density(np.arange(min(law.support()[1], 200) + 1), *parameters)).sum()
    else:
        function = jax.jit(lambda y: jnp.exp(density(y, *parameters)))
        low, high = law.support()
        total = sum(
            integrate.quad(function, *ends)[0] for ends in [(low, law.mean()), (law.mean(), high)]
        )
    assert total == pytest.approx(1, abs=1e-7)


@each_law
def test_draws_and_moments(density, parameters, law, rng):
    draws = density.defined.sample(rng, *(np.full(20_000, each) for each in parameters))
    assert np.mean(draws <= law.ppf(0.6)) == pytest.approx(law.cdf(law.ppf(0.6)), abs=0.015)
    if density.defined.mean:
        assert density.defined.mean(*parameters) == pytest.approx(law.mean())
        assert density.defined.variance(*parameters) == pytest.approx(law.var())


@pytest.mark.parametrize("name", EFFECTS)
def test_effects_integrate_to_one_on_their_link_scale(name):
    v = np.linspace(-40, 40, 8001)
    assert np.trapezoid(
        np.exp(EFFECTS[name].of_v(jnp.asarray(v), jnp.log(0.3))), v
    ) == pytest.approx(1)


def test_binomial():
    successes = np.arange(13)
    values = np.asarray(families.binomial(successes, 12 - successes, 0.35))
    assert values == pytest.approx(stats.binom.logpmf(successes, 12, 0.35), abs=1e-12)
    assert np.exp(values).sum() == pytest.approx(1)
    assert families.binomial(0, 0, 0.35) == 0


def test_quasi_families():
    y = np.arange(6)
    for quasi, columns, mu, at_mu, saturated in [
        (families.quasipoisson, [y], 2.2, stats.poisson.logpmf(y, 2.2), stats.poisson.logpmf(y, y)),
        (
            families.quasibinomial,
            [y, 5 - y],
            0.3,
            stats.binom.logpmf(y, 5, 0.3),
            stats.binom.logpmf(y, 5, y / 5),
        ),
    ]:
        expected = (at_mu - saturated) / 3 - np.log(3) / 2 + saturated
        assert np.asarray(quasi(*columns, mu, 1.0)) == pytest.approx(at_mu)
        assert np.asarray(quasi(*columns, mu, 3.0)) == pytest.approx(expected)
        assert np.asarray(quasi.defined.deviance(*(1.0 * c for c in columns), mu)) == pytest.approx(
            2 * (saturated - at_mu)
        )


def test_counts_of_a_billion_keep_their_digits():
    """Closed form: Stirling's series, whose next term is below 1e-27 here."""
    y, mu = 1e9, 1e9 + 3e4
    t = (mu - y) / y
    expected = -y * (t**2 / 2 - t**3 / 3 + t**4 / 4) - np.log(2 * np.pi * y) / 2 - 1 / (12 * y)
    assert families.poisson(y, mu) == pytest.approx(expected, abs=1e-9)
    assert families.negative_binomial(y, mu, 1e-22) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("a", [0.01, 1.0, 9.99, 10.01, 60.0])
def test_stirling_error_and_its_derivatives(a):
    expected = [
        special.gammaln(a) - (a - 0.5) * np.log(a) + a - np.log(2 * np.pi) / 2,
        special.digamma(a) - np.log(a) + 0.5 / a,
        special.polygamma(1, a) - 1 / a - 0.5 / a**2,
        special.polygamma(2, a) + 1 / a**2 + 1 / a**3,
    ]
    function = stirling_error
    for value in expected:
        assert function(jnp.asarray(a)) == pytest.approx(value, rel=1e-9)
        function = jax.grad(function)


@pytest.mark.parametrize(
    "name", ["identity", "log", "logit", "probit", "cloglog", "inverse", "sqrt", "power(-2)"]
)
def test_links_invert_on_every_scale(name):
    link, value = as_link(name), np.array([1e-7, 0.02, 0.4, 0.97])
    eta = link.to_eta(value)
    assert link.from_eta(eta) == pytest.approx(value)
    for scale, expected in [
        ("natural", value),
        ("log", np.log(value)),
        ("logit", special.logit(value)),
    ]:
        assert np.asarray(link.on_scale(scale, jnp.asarray(eta))) == pytest.approx(expected)
