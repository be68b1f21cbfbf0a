"""The code that some files of tests/saved need passed back, by the name of their case."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import hlik


@hlik.family(mu="log")
def counts(y, mu):
    return y * jnp.log(mu) - mu


@hlik.effect()
def bell(u, lam):
    return -(u**2 / lam + jnp.log(lam)) / 2


def _of_terms():
    data = hlik.dataset("epilepsy").head(48)
    beta, v = hlik.fixed("beta", 2), hlik.random("v", 12)
    eta = np.column_stack([np.ones(48), data["B"]]) @ beta + v[data["patient"].to_numpy() - 1]
    return hlik.Model(
        hlik.Term(lambda y, eta: y * eta - jnp.exp(eta), y=data["y"], eta=eta),
        hlik.EffectTerm(
            lambda v, s: -(v**2 * jnp.exp(-s) + s) / 2, v=v, s=hlik.dispersion("log_lam")
        ),
    )


PASSED_BACK = {
    "own": {"family": counts, "effects": [bell], "context": {"twice": lambda x: 2 * x}},
    "priors": {"priors": {"mu": {"B": norm.logpdf}}},
    "known_phi": {"known_phi": lambda mu, u: 1 + u},
    "terms": {"model": _of_terms()},
}
