"""Lee & Nelder (2006), section 3.1: crack growth, from an HGLM to a double HGLM."""

import pandas as pd

import hlik

MEAN = "y ~ crack0 + inverse_gamma(1 | specimen)"
DISPERSIONS = {
    "HGLM": "phi ~ 1",
    "structured": "phi ~ cycle",
    "DHGLM": "phi ~ cycle + inverse_gamma(1 | specimen)",
}

data = hlik.dataset("crack_growth")
fits = {
    name: hlik.fit([MEAN, line], data, family="gamma", method="HL(0,1)")
    for name, line in DISPERSIONS.items()
}
columns = {
    name: fit.tidy().set_index(["component", "term"])["estimate"] for name, fit in fits.items()
}
print("The estimates of the paper's Table 2, by its own criteria:")
print(pd.DataFrame(columns).round(2).to_string(na_rep=""), end="\n\n")
print(fits["DHGLM"].summary())

print("\nThe specimens whose growth is most erratic:")
print(fits["DHGLM"].ranef("phi|specimen").nlargest(3, "estimate").round(2))
