"""Lee & Nelder's section 3.4: smoothing splines for the mean and for the variance.

It saves joint_splines.png in the current folder.
"""

import matplotlib.pyplot as plt
import numpy as np

import hlik


def mean(x):
    return np.exp(4.26 * (np.exp(-x) - 4 * np.exp(-2 * x) + 3 * np.exp(-3 * x)))


def variance(x):
    return 0.07 * np.exp(-((x - 1.5) ** 2))


x = np.linspace(0.03, 3, 100)
y = np.random.default_rng(1).normal(mean(x), np.sqrt(variance(x)))
fit = hlik.fit("y ~ spline(x); phi ~ spline(x, knots=15)", {"x": x, "y": y})
print(fit.summary())

grid = np.linspace(0, 3, 200)
figure, panels = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
panels[0].plot(x, y, ".", color="0.6")
for axes, component, truth in zip(panels, ["mu", "phi"], [mean, variance], strict=True):
    curve = fit.predict({"x": grid}, component, se=True)
    axes.fill_between(grid, curve["conf_low"], curve["conf_high"], alpha=0.25, label="95% band")
    axes.plot(grid, curve["estimate"], label="fitted")
    axes.plot(grid, truth(grid), "k--", linewidth=1, label="true")
    axes.set(xlabel="x", ylabel=truth.__name__)
panels[0].legend(frameon=False)
figure.savefig("joint_splines.png", dpi=110)
