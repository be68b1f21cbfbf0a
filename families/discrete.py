"""Built-in families for counts and proportions, and their quasi-likelihood versions.

Each is written as a deviance plus the saturated log-probability, which keeps its digits for
counts up to 1e9, where `y log(mu) - log(y!)` loses ten of them.
"""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from hlik.families import tails
from hlik.families.continuous import POSITIVE, PROPORTION
from hlik.families.decorators import family
from hlik.families.density import COUNTS
from hlik.families.quasi_likelihood import saddle_point_cdf
from hlik.families.special import (
    exp_remainder,
    expm1,
    half_deviance,
    saturated_poisson,
    softplus,
    stirling_error,
)


def _binomial_half_deviance(successes: Array, failures: Array, logit_mu: Array) -> Array:
    trials = successes + failures
    log_trials = jnp.log(jnp.where(trials > 0, trials, 1.0))
    total = half_deviance(successes, log_trials - softplus(-logit_mu))
    total += half_deviance(failures, log_trials - softplus(logit_mu))
    return jnp.where(trials > 0, total, 0.0)


def _saturated_binomial(successes: Array, failures: Array) -> Array:
    both = saturated_poisson(successes) + saturated_poisson(failures)
    return both - saturated_poisson(successes + failures)


@family(mu=POSITIVE)
def poisson(y: Array, log_mu: Array) -> Array:
    """Poisson with mean mu."""
    return saturated_poisson(y) - half_deviance(y, log_mu)


@family(mu=POSITIVE, phi=POSITIVE)
def quasipoisson(y: Array, log_mu: Array, log_phi: Array) -> Array:
    """-d / (2 phi) - log(phi) / 2 plus the saturated log-probability, for variance phi mu."""
    return saturated_poisson(y) - half_deviance(y, log_mu) * jnp.exp(-log_phi) - log_phi / 2


@family(mu=POSITIVE, phi=POSITIVE)
def negative_binomial(y: Array, log_mu: Array, log_phi: Array) -> Array:
    """Negative binomial with variance mu + phi mu^2. Accurate as phi tends to 0."""
    size = jnp.exp(-log_phi)
    count = jnp.where(y > 0, y, 1.0)
    at_count, at_mean = jnp.log(count) + log_phi, log_mu + log_phi
    kernel = -size * exp_remainder(softplus(at_count) - softplus(at_mean))
    kernel -= count * exp_remainder(softplus(-at_count) - softplus(-at_mean))
    saturated = stirling_error(count + size) - stirling_error(size) - softplus(at_count) / 2
    positive = kernel + saturated + saturated_poisson(count)
    return jnp.where(y > 0, positive, -size * softplus(at_mean))


@family(mu=POSITIVE, phi=POSITIVE)
def negative_binomial_1(y: Array, log_mu: Array, log_phi: Array) -> Array:
    """Negative binomial with variance mu (1 + phi)."""
    return negative_binomial.function(y, log_mu, log_phi - log_mu)


@family(mu=POSITIVE, phi=POSITIVE)
def generalized_poisson(y: Array, log_mu: Array, log_phi: Array) -> Array:
    """Consul's, with variance phi mu. A phi below 1 ends the support where m is not positive.

    f = Poisson(y; m) theta / m,    m = theta + y (1 - phi^(-1/2)),    theta = mu phi^(-1/2)
    """
    log_theta = log_mu - log_phi / 2
    m = jnp.exp(log_theta) - y * expm1(-log_phi / 2)
    log_m = jnp.where(y > 0, jnp.log(jnp.where((m > 0) & (y > 0), m, 1.0)), log_theta)
    return jnp.where((m > 0) | (y == 0), poisson.function(y, log_m) + (log_theta - log_m), -jnp.inf)


@family(mu=PROPORTION)
def bernoulli(y: Array, logit_mu: Array) -> Array:
    """1 with probability mu."""
    return -softplus((1 - 2 * y) * logit_mu)


@family(mu=PROPORTION)
def binomial(successes: Array, failures: Array, logit_mu: Array) -> Array:
    """Successes and failures in trials that succeed with probability mu."""
    kernel = -_binomial_half_deviance(successes, failures, logit_mu)
    return kernel + _saturated_binomial(successes, failures)


@family(mu=PROPORTION, phi=POSITIVE)
def beta_binomial(successes: Array, failures: Array, logit_mu: Array, log_phi: Array) -> Array:
    """Binomial, with a chance that is beta with shapes mu / phi and (1 - mu) / phi.

    It is the law of two negative binomials given their sum, which stays accurate as phi tends to 0.
    """
    trials = successes + failures
    log_trials = jnp.log(jnp.where(trials > 0, trials, 1.0))
    log_shares = jnp.stack([-softplus(-logit_mu), -softplus(logit_mu), jnp.zeros_like(logit_mu)])
    parts = negative_binomial.function(
        jnp.stack([successes, failures, trials]), log_trials + log_shares, log_phi - log_shares
    )
    return jnp.where(trials > 0, parts[0] + parts[1] - parts[2], 0.0)


@family(mu=PROPORTION, phi=POSITIVE)
def quasibinomial(successes: Array, failures: Array, logit_mu: Array, log_phi: Array) -> Array:
    """-d / (2 phi) - log(phi) / 2 plus the saturated log-probability."""
    kernel = -_binomial_half_deviance(successes, failures, logit_mu) * jnp.exp(-log_phi)
    # A row without trials says nothing about phi either.
    normaliser = jnp.where(successes + failures > 0, log_phi / 2, 0.0)
    return kernel - normaliser + _saturated_binomial(successes, failures)


def counts(*columns: np.ndarray) -> np.ndarray:
    """a count (0, 1, 2, ...)"""
    return np.all([(y >= 0) & (y == np.round(y)) for y in columns], axis=0)


def _trials(successes: np.ndarray, failures: np.ndarray) -> np.ndarray:
    """0 or 1, counts given as cbind(successes, failures), or a proportion whose number of trials
    is in `precision_weights`"""
    return counts(successes, failures)


def not_negative(y: np.ndarray) -> np.ndarray:
    """0 or more"""
    return y >= 0


def _shares(successes: np.ndarray, failures: np.ndarray) -> np.ndarray:
    """between 0 and 1, or cbind(successes, failures) with neither negative"""
    return (successes >= 0) & (failures >= 0)


def _binary(y: np.ndarray) -> np.ndarray:
    """0 or 1"""
    return (y == 0) | (y == 1)


def count_start(y: np.ndarray) -> dict[str, float]:
    return {"mu": y.mean() + 0.1 / len(y)}


def _share_start(successes: np.ndarray, failures: np.ndarray) -> dict[str, float]:
    return {"mu": (successes.sum() + 0.5) / (successes.sum() + failures.sum() + 1)}


def _per_trial(successes: Any, failures: Any) -> tuple[Any, Any]:
    trials = successes + failures
    return successes / (trials + (trials == 0)), trials


def _poisson_deviance(y: Array, mu: Array) -> Array:
    return 2 * half_deviance(y, jnp.log(mu))


def _binomial_deviance(successes: Array, failures: Array, mu: Array) -> Array:
    return 2 * _binomial_half_deviance(successes, failures, jnp.log(mu) - jnp.log1p(-mu))


def _scaled_binomial(
    rng: np.random.Generator, mu: np.ndarray, phi: np.ndarray, trials: np.ndarray | int = 1
) -> np.ndarray:
    """The share of about trials / phi trials, rounded at random to keep the variance."""
    wanted = np.maximum(trials / phi, 1)
    fewer = np.floor(wanted)
    count = fewer + (rng.uniform(size=np.shape(wanted)) < (fewer + 1) * (1 - fewer / wanted))
    return trials * (rng.binomial(count.astype(int), mu) / count)


def _beta_binomial_cdf(
    successes: np.ndarray, failures: np.ndarray, mu: np.ndarray, phi: np.ndarray
) -> np.ndarray:
    from scipy.stats import betabinom

    phi = np.maximum(phi, 1e-8)  # below which SciPy's loses its digits
    return betabinom.cdf(successes, successes + failures, mu / phi, (1 - mu) / phi)


def _quasibinomial_cdf(
    successes: np.ndarray, failures: np.ndarray, mu: np.ndarray, phi: np.ndarray
) -> np.ndarray:
    expected = (successes + failures) * np.array([mu, 1 - mu])
    half = special.kl_div(successes, expected[0]) + special.kl_div(failures, expected[1])
    return saddle_point_cdf(successes - expected[0], 2 * half / phi)


poisson = replace(poisson, log_tails=tails.poisson).define(
    sample=lambda rng, mu: rng.poisson(mu),
    cdf=special.pdtr,
    mean=lambda mu: mu,
    variance=lambda mu: mu,
    deviance=_poisson_deviance,
    saturated=saturated_poisson,
    support=counts,
    start=count_start,
    alternatives=(
        "quasipoisson",
        "negative_binomial",
        "negative_binomial_1",
        "generalized_poisson",
        "com_poisson",
    ),
)
quasipoisson = replace(quasipoisson, is_quasi=True).define(
    sample=lambda rng, mu, phi: phi * rng.poisson(mu / phi),
    cdf=lambda y, mu, phi: saddle_point_cdf(y - mu, 2 * special.kl_div(y, mu) / phi),
    mean=lambda mu, phi: mu,
    variance=lambda mu, phi: phi * mu,
    deviance=_poisson_deviance,
    saturated=saturated_poisson,
    support=not_negative,
    start=lambda y: count_start(y) | {"phi": y.var() / count_start(y)["mu"]},
)
negative_binomial = replace(negative_binomial, log_tails=tails.negative_binomial).define(
    sample=lambda rng, mu, phi: rng.poisson(rng.gamma(1 / phi, mu * phi)),
    cdf=lambda y, mu, phi: special.betaincc(y + 1, 1 / phi, mu * phi / (1 + mu * phi)),
    limit="poisson",
    mean=lambda mu, phi: mu,
    variance=lambda mu, phi: mu + phi * mu**2,
    support=counts,
    start=count_start,
)
negative_binomial_1 = replace(
    negative_binomial_1, log_tails=tails.negative_binomial_1, is_costly=True
).define(
    sample=lambda rng, mu, phi: rng.poisson(rng.gamma(mu / phi, phi)),
    cdf=lambda y, mu, phi: special.betaincc(y + 1, mu / phi, phi / (1 + phi)),
    limit="poisson",
    mean=lambda mu, phi: mu,
    variance=lambda mu, phi: mu * (1 + phi),
    support=counts,
    start=count_start,
)
generalized_poisson = replace(generalized_poisson, outcomes=COUNTS).define(
    mean=lambda mu, phi: mu,
    variance=lambda mu, phi: phi * mu,
    support=counts,
    start=count_start,
)
bernoulli = bernoulli.define(
    sample=lambda rng, mu: rng.binomial(1, mu),
    cdf=lambda y, mu: np.where(y > 0, 1.0, 1 - mu),
    mean=lambda mu: mu,
    variance=lambda mu: mu * (1 - mu),
    deviance=lambda y, mu: _binomial_deviance(y, 1 - y, mu),
    support=_binary,
    start=lambda y: _share_start(y, 1 - y),
    alternatives=("quasibinomial",),
)
# The moments of the binomial families are those of one trial.
binomial = binomial.define(
    sample=lambda rng, mu, trials=1: rng.binomial(np.asarray(trials, dtype=int), mu),
    cdf=lambda yes, no, mu: np.where(no > 0, special.betaincc(yes + 1, no, mu), 1.0),
    mean=lambda mu: mu,
    variance=lambda mu: mu * (1 - mu),
    deviance=_binomial_deviance,
    saturated=_saturated_binomial,
    per_trial=_per_trial,
    support=_trials,
    start=_share_start,
    columns=lambda y: (y, 1 - y),
    alternatives=("quasibinomial", "beta_binomial"),
)
beta_binomial = replace(beta_binomial, is_costly=True).define(
    sample=lambda rng, mu, phi, trials=1: rng.binomial(
        np.asarray(trials, dtype=int), rng.beta(mu / phi, (1 - mu) / phi)
    ),
    cdf=_beta_binomial_cdf,
    limit="binomial",
    mean=lambda mu, phi: mu,
    variance=lambda mu, phi, trials=1: mu * (1 - mu) * (1 + trials * phi) / (1 + phi),
    per_trial=_per_trial,
    support=_trials,
    start=lambda yes, no: _share_start(yes, no) | {"phi": 0.2},
    columns=lambda y: (y, 1 - y),
)
quasibinomial = replace(quasibinomial, is_quasi=True).define(
    sample=_scaled_binomial,
    cdf=_quasibinomial_cdf,
    mean=lambda mu, phi: mu,
    variance=lambda mu, phi: phi * mu * (1 - mu),
    deviance=_binomial_deviance,
    saturated=_saturated_binomial,
    per_trial=_per_trial,
    support=_shares,
    start=_share_start,
    columns=lambda y: (y, 1 - y),
)
