"""Built-in response families, effect distributions and links.

A family can be passed to `hlik.fit` by name or as one of these objects, and called for its
log-density. The effect distributions are in `EFFECTS`, by the names that equations use.
"""

from hlik.families.categories import ordinal
from hlik.families.censoring import censored
from hlik.families.continuous import beta, gamma, gaussian, inverse_gaussian, lognormal, student_t
from hlik.families.discrete import (
    bernoulli,
    beta_binomial,
    binomial,
    generalized_poisson,
    negative_binomial,
    negative_binomial_1,
    poisson,
    quasibinomial,
    quasipoisson,
)
from hlik.families.effects import EFFECTS
from hlik.families.quasi_likelihood import quasi, tweedie
from hlik.families.series import com_poisson, compound_poisson
from hlik.families.survival import cox, cox_breslow, cox_efron, weibull
from hlik.families.zeros import hurdle, truncated, zero_inflated

__all__ = [
    "EFFECTS",
    "bernoulli",
    "beta",
    "beta_binomial",
    "binomial",
    "censored",
    "com_poisson",
    "compound_poisson",
    "cox",
    "cox_breslow",
    "cox_efron",
    "gamma",
    "gaussian",
    "generalized_poisson",
    "hurdle",
    "inverse_gaussian",
    "lognormal",
    "negative_binomial",
    "negative_binomial_1",
    "ordinal",
    "poisson",
    "quasi",
    "quasibinomial",
    "quasipoisson",
    "student_t",
    "truncated",
    "tweedie",
    "weibull",
    "zero_inflated",
]
