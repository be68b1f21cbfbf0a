"""The four model-checking panels of a double HGLM, and its effects.

It saves checking.png and effects.png in the current folder.
"""

import hlik

fit = hlik.fit(
    "y ~ B * T + A + V + (1 | patient); phi ~ B + (1 | patient)",
    hlik.dataset("epilepsy"),
    family="quasipoisson",
)
print(fit.summary())
fit.plot()[0].figure.savefig("checking.png", dpi=100)
fit.plot(kind="effects")[0].figure.savefig("effects.png", dpi=100)
