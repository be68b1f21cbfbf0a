"""A non-linear mixed model: theophylline in one compartment with first-order absorption.

Each subject has their own absorption rate and clearance. The curve needs dose and time inside
the density, so the model is written as terms.
"""

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.stats import norm

import hlik


def concentration(conc, dose, time, log_ke, log_ka, log_clearance, log_phi):
    ke, ka = jnp.exp(log_ke), jnp.exp(log_ka)
    level = dose * ke * ka / (jnp.exp(log_clearance) * (ka - ke))
    return norm.logpdf(
        conc, level * (jnp.exp(-ke * time) - jnp.exp(-ka * time)), jnp.exp(log_phi / 2)
    )


def normal(v, log_variance):
    return norm.logpdf(v, 0, jnp.exp(log_variance / 2))


data = hlik.dataset("theophylline")
subject, subjects = pd.factorize(data["subject"])
absorption = hlik.random("absorption", len(subjects))
clearance = hlik.random("clearance", len(subjects))

model = hlik.Model(
    hlik.Term(
        concentration,
        conc=data["conc"],
        dose=data["dose"],
        time=data["time"],
        log_ke=hlik.fixed("log_ke", start=-2.5),
        log_ka=hlik.fixed("log_ka", start=0.5) + absorption[subject],
        log_clearance=hlik.fixed("log_clearance", start=-3.0) + clearance[subject],
        log_phi=hlik.dispersion("log_phi"),
    ),
    hlik.EffectTerm(normal, v=absorption, log_variance=hlik.dispersion("log_var_absorption")),
    hlik.EffectTerm(normal, v=clearance, log_variance=hlik.dispersion("log_var_clearance")),
)
fit = hlik.fit(model)
print(fit.summary())
print(f"\nHalf-life: {np.log(2) / np.exp(fit.coef('log_ke').item()):.1f} hours")
