"""Stochastic volatility beside GARCH, on simulated daily returns, with forecasts.

It saves volatility.png in the current folder.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy import signal

import hlik

rng = np.random.default_rng(3)
days = np.arange(1000)
log_phi = -0.9 + signal.lfilter([1], [1, -0.975], rng.normal(0, 0.17, 1000))
data = {"day": days, "r": rng.normal(0, np.exp(log_phi / 2))}

fits = {name: hlik.fit(f"r ~ 0; phi ~ {name}(day)", data) for name in ("ar1", "garch")}
print(fits["ar1"].summary())
for name, fit in fits.items():
    print(f"AIC with {name}: {fit.aic():.1f}")

ahead = np.arange(1100)
latent = fits["ar1"].predict({"day": ahead}, "phi", se=True) ** 0.5
figure, axes = plt.subplots(figsize=(9, 3.4), layout="constrained")
axes.plot(days, abs(data["r"]), ".", color="0.75", markersize=3, label="absolute return")
axes.fill_between(ahead, latent["conf_low"], latent["conf_high"], alpha=0.25)
axes.plot(ahead, latent["estimate"], label="stochastic volatility")
axes.plot(ahead, fits["garch"].predict({"day": ahead}, "phi") ** 0.5, linewidth=0.8, label="GARCH")
axes.axvline(days[-1], color="k", linewidth=0.6)
axes.set(xlabel="day; forecasts lie past the line", ylabel="standard deviation")
axes.legend(frameon=False, ncols=3)
figure.savefig("volatility.png", dpi=110)
