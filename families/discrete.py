"""Built-in families for counts and proportions, and their quasi-likelihood versions.

Each is written as a deviance plus the saturated log-probability, which keeps its digits for
counts up to 1e9, where `y log(mu) - log(y!)` loses ten of them.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from hlik.families import tails
from hlik.families.continuous import POSITIVE, PROPORTION
from hlik.families.decorators import family
from hlik.families.quasi_likelihood import saddle_point_cdf
from hlik.families.special import (
    exp_remainder,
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
def quasibinomial(successes: Array, failures: Array, logit_mu: Array, log_phi: Array) -> Array:
    """-d / (2 phi) - log(phi) / 2 plus the saturated log-probability."""
    kernel = -_binomial_half_deviance(successes, failures, logit_mu) * jnp.exp(-log_phi)
    # A row without trials says nothing about phi either.
    normaliser = jnp.where(successes + failures > 0, log_phi / 2, 0.0)
    return kernel - normaliser + _saturated_binomial(successes, failures)


def _counts(*columns: Any) -> Any:
    """a count (0, 1, 2, ...)"""
    return np.all([(y >= 0) & (y == np.round(y)) for y in columns], axis=0)


def _trials(successes: Any, failures: Any) -> Any:
    """0 or 1, or counts given as cbind(successes, failures)"""
    return _counts(successes, failures)


def _not_negative(y: Any) -> Any:
    """0 or more"""
    return y >= 0


def _shares(successes: Any, failures: Any) -> Any:
    """between 0 and 1, or cbind(successes, failures) with neither negative"""
    return (successes >= 0) & (failures >= 0)


def _binary(y: Any) -> Any:
    """0 or 1"""
    return (y == 0) | (y == 1)


def _count_start(y: Any) -> dict[str, float]:
    return {"mu": y.mean() + 0.1 / len(y)}


def _share_start(successes: Any, failures: Any) -> dict[str, float]:
    return {"mu": (successes.sum() + 0.5) / (successes.sum() + failures.sum() + 1)}


def _per_trial(successes: Any, failures: Any) -> tuple[Any, Any]:
    trials = successes + failures
    return successes / (trials + (trials == 0)), trials


def _poisson_deviance(y: Array, mu: Array) -> Array:
    return 2 * half_deviance(y, jnp.log(mu))


def _binomial_deviance(successes: Array, failures: Array, mu: Array) -> Array:
    return 2 * _binomial_half_deviance(successes, failures, jnp.log(mu) - jnp.log1p(-mu))


def _scaled_binomial(rng: Any, mu: Any, phi: Any, trials: Any = 1) -> Any:
    """The share of about trials / phi trials, rounded at random to keep the variance."""
    wanted = np.maximum(trials / phi, 1)
    fewer = np.floor(wanted)
    count = fewer + (rng.uniform(size=np.shape(wanted)) < (fewer + 1) * (1 - fewer / wanted))
    return trials * (rng.binomial(count.astype(int), mu) / count)


def _quasibinomial_cdf(successes: Any, failures: Any, mu: Any, phi: Any) -> Any:
    expected = (successes + failures) * np.array([mu, 1 - mu])
    half = special.kl_div(successes, expected[0]) + special.kl_div(failures, expected[1])
    return saddle_point_cdf(successes - expected[0], 2 * half / phi)


poisson = poisson._with_tails(tails.poisson).define(
    sample=lambda rng, mu: rng.poisson(mu),
    cdf=special.pdtr,
    mean=lambda mu: mu,
    variance=lambda mu: mu,
    deviance=_poisson_deviance,
    saturated=saturated_poisson,
    support=_counts,
    start=_count_start,
    alternatives=("quasipoisson", "negative_binomial"),
)
quasipoisson = quasipoisson.define(
    sample=lambda rng, mu, phi: phi * rng.poisson(mu / phi),
    cdf=lambda y, mu, phi: saddle_point_cdf(y - mu, 2 * special.kl_div(y, mu) / phi),
    mean=lambda mu, phi: mu,
    variance=lambda mu, phi: phi * mu,
    deviance=_poisson_deviance,
    saturated=saturated_poisson,
    support=_not_negative,
    start=lambda y: _count_start(y) | {"phi": y.var() / _count_start(y)["mu"]},
)
negative_binomial = negative_binomial._with_tails(tails.negative_binomial).define(
    sample=lambda rng, mu, phi: rng.poisson(rng.gamma(1 / phi, mu * phi)),
    cdf=lambda y, mu, phi: special.betaincc(y + 1, 1 / phi, mu * phi / (1 + mu * phi)),
    limit="poisson",
    mean=lambda mu, phi: mu,
    variance=lambda mu, phi: mu + phi * mu**2,
    support=_counts,
    start=_count_start,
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
# The moments of the two binomial families are those of one trial.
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
    alternatives=("quasibinomial",),
)
quasibinomial = quasibinomial.define(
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
