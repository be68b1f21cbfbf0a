"""Seeded tables on which R's packages gave the expected values."""

import numpy as np
import pandas as pd
from scipy import special


def split_plot():
    """`a` differs between subjects and `b` within them. A sixth of the rows are lost."""
    rng = np.random.default_rng(19)
    subject, b = np.divmod(np.arange(60), 4)
    a, x = subject % 3, rng.normal(2, 1, 60)
    y = 0.8 * a + 0.3 * b * (a == 1) + 0.5 * x + rng.normal(0, 0.7, 60)
    y += rng.normal(0, 1, 15)[subject] + rng.normal(0, 0.6, 15)[subject] * (x - 2)
    columns = {"subject": subject, "a": np.array([*"pqr"])[a], "b": np.array([*"klmn"])[b], "x": x}
    data = pd.DataFrame(columns | {"y": y, "count": rng.poisson(np.exp(y / 3))})
    return data[rng.uniform(size=60) > 1 / 6].round(3)


def repeated_measures():
    """Four visits of 40 patients, some of them missed, with errors that are correlated."""
    rng = np.random.default_rng(23)
    patient, t = np.divmod(np.arange(160), 4)
    root = np.linalg.cholesky(0.3 + 0.7 * 0.5 ** np.abs(np.subtract.outer(range(4), range(4))))
    errors = (rng.normal(size=(40, 4)) @ root.T).ravel() * (1 + t / 4)
    columns = {"id": patient, "t": t + 1, "visit": np.array([*"abcd"])[t], "arm": patient % 2}
    data = pd.DataFrame(columns | {"y": 0.3 * t * (patient % 2) + errors})
    return data[rng.uniform(size=160) > 0.15].round(3)


def clustered():
    """Responses of many kinds, in 30 groups `g` of 12 rows."""
    rng = np.random.default_rng(3)
    g, t = np.divmod(np.arange(360), 12)
    x, trials = rng.normal(size=360), rng.integers(3, 12, 360)
    eta = 0.8 + 0.4 * x + rng.normal(0, 0.6, 30)[g]
    is_kept = rng.uniform(size=360) > special.expit(-1 + rng.normal(0, 0.8, 30)[g])
    latent = eta + rng.normal(size=360) * np.exp(rng.normal(0, 0.3, 30)[g] + 0.2 * x)
    counts = rng.poisson(rng.gamma(2, np.exp(eta) / 2))
    successes = rng.binomial(trials, rng.beta(*(4 * special.expit([eta - 1, 1 - eta]))))
    root = np.linalg.cholesky(0.6 ** np.abs(np.subtract.outer(range(4), range(4))))
    columns = {
        "f": np.array([*"abcd"])[t % 4],
        "w": rng.uniform(size=360),
        "counts": counts,
        "zeros": counts * is_kept,
        "successes": successes,
        "fewer": successes * is_kept,
        "amount": (0.01 + rng.gamma(2, np.exp(eta) / 2)) * is_kept,
        "claims": rng.gamma(rng.poisson(np.exp(eta / 2)), np.exp(eta / 2) / 2),
        "latent": latent,
        "grade": np.digitize(latent, [0, 1, 2.5]) + 1,
        "profile": latent + 1.5 * (rng.normal(size=(30, 4)) @ root.T)[g, t % 4],
        "time": np.ceil(4 * rng.exponential(np.exp(-eta))),
        "died": 1 * (rng.uniform(size=360) < 0.8),
    }
    return pd.DataFrame({"g": g, "t": t, "x": x, "trials": trials} | columns).round(4)
