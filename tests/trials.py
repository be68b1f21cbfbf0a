"""Seeded tables of designed experiments, on which R's packages gave the expected values."""

import numpy as np
import pandas as pd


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
