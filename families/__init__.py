"""Built-in response families, effect distributions and links.

A family can be passed to `hlik.fit` by name or as one of these objects, and called for its
log-density. The effect distributions are in `EFFECTS`, by the names that equations use.
"""

from hlik.families.continuous import beta, gamma, gaussian, inverse_gaussian, student_t
from hlik.families.discrete import (
    bernoulli,
    binomial,
    negative_binomial,
    poisson,
    quasibinomial,
    quasipoisson,
)
from hlik.families.effects import EFFECTS
from hlik.families.quasi_likelihood import quasi, tweedie
from hlik.families.survival import cox, weibull

__all__ = [
    "EFFECTS",
    "bernoulli",
    "beta",
    "binomial",
    "cox",
    "gamma",
    "gaussian",
    "inverse_gaussian",
    "negative_binomial",
    "poisson",
    "quasi",
    "quasibinomial",
    "quasipoisson",
    "student_t",
    "tweedie",
    "weibull",
]
