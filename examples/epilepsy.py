"""Lee & Nelder (2006), section 3.2: seizure counts, with patients who differ in variability."""

import pandas as pd

import hlik

MEAN = "y ~ B * T + A + V + gamma(1 | patient)"
MODELS = {
    "HGLM": ("poisson", [MEAN]),
    "quasi": ("quasipoisson", [MEAN]),
    "structured": ("quasipoisson", [MEAN, "phi ~ B"]),
    "DHGLM": ("quasipoisson", [MEAN, "phi ~ B + (1 | patient)"]),
}

data = hlik.dataset("epilepsy")
fits = {name: hlik.fit(lines, data, family=family) for name, (family, lines) in MODELS.items()}
rows = {
    name: {
        "B:T": fit.coef()["B:T"],
        "std. error": fit.se()["B:T"],
        "restricted AIC": fit.aic("restricted"),
    }
    for name, fit in fits.items()
}
print("The interaction of baseline and drug under the four models of the paper's Table 3:")
print(pd.DataFrame(rows).T.round(3), end="\n\n")
print(fits["DHGLM"].summary())
