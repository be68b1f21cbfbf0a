"""A marker and a death time that share each patient's effect, with a free baseline hazard.

It saves survival.png in the current folder.
"""

import numpy as np

import hlik

rng = np.random.default_rng(1)
patient, drug, v = np.arange(300), np.arange(300) % 2, rng.normal(size=300)
death, end = rng.weibull(1.5, 300) * np.exp(1.5 + (0.7 * drug - v) / 1.5), rng.uniform(3, 10, 300)
patients = {"id": patient, "drug": drug, "time": np.minimum(death, end), "died": death < end}
seen, year = np.nonzero(np.arange(10) < patients["time"][:, None])
visits = {"id": seen, "year": year, "marker": rng.normal(2 + 0.2 * year + v[seen], 0.6)}

fit = hlik.fit(
    {
        "marker": hlik.Response("marker ~ year + (1 |p| id)", data=visits),
        "death": hlik.Response(
            "Surv(time, died) ~ drug + shared(1 |p| id)", family="cox", data=patients
        ),
    }
)
print("Simulated with a slope of 0.2, a log hazard ratio of -0.7 and a loading of 1.\n")
print(fit.summary())
print(fit.survival({"drug": [0, 1]}, times=[2, 4, 6], effects="averaged"))
fit.plot(kind="survival").figure.savefig("survival.png", dpi=110)
