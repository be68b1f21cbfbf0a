"""A non-linear mixed model: theophylline in one compartment with first-order absorption.

Each subject has their own absorption rate and clearance.
"""

import jax.numpy as jnp
import numpy as np

import hlik

rate = hlik.Parameter("log", mean=True)


@hlik.family(clearance=rate, ka=rate, ke=rate, phi="log", covariates=("dose", "time"))
def one_compartment(conc, dose, time, clearance, ka, ke, phi):
    level = dose * ke * ka / (clearance * (ka - ke))
    return hlik.families.gaussian(conc, level * (jnp.exp(-ke * time) - jnp.exp(-ka * time)), phi)


fit = hlik.fit(
    "conc ~ 1 + (1 | subject); ka ~ 1 + (1 | subject)",
    hlik.dataset("theophylline"),
    family=one_compartment,
    start={"clearance": -3.0, "ka": 0.5, "ke": -2.5},
)
print(fit.summary())
print(f"\nHalf-life: {np.log(2) / np.exp(fit.coef('ke').item()):.1f} hours")
print("\nThe population's mean concentration after a dose of 4.5:")
new = {"dose": [4.5] * 4, "time": [1, 2, 8, 24]}
print(fit.predict(new, scale="mean", effects="averaged").set_axis(new["time"]))
