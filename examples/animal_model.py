"""The animal breeders' double HGLM of Rönnegård et al. (2010) and Felleki et al. (2012).

Each animal has a breeding value for a trait, and another for the log of its residual variance. Both
are inherited through the pedigree, and they are correlated: selecting for the trait changes its
uniformity too.
"""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import spsolve_triangular

import hlik

GENERATIONS, BORN, SIRES, RECORDS = 4, 250, 20, 5
VAR_MEAN, VAR_PHI, CORRELATION = 1.0, 0.4, -0.5
rng = np.random.default_rng(2010)
n = GENERATIONS * BORN

# T takes from each animal the mean of its parents. What is left, its Mendelian sampling, has the
# variance d, which shrinks as its parents' inbreeding F grows.
T, d, F = sparse.eye_array(n, format="lil"), np.ones(n), np.zeros(n)
for start in range(BORN, n, BORN):
    males, females = np.split(np.arange(start - BORN, start), 2)
    young = np.arange(start, start + BORN)
    sire, dam = rng.choice(males[:SIRES], BORN), rng.choice(females, BORN)
    # The sires' columns of the relationship matrix A = inv(T) diag(d) inv(T)'.
    units = 1.0 * (np.arange(n)[:, None] == males[:SIRES])
    ancestry = spsolve_triangular(T.T.tocsr(), units, lower=False)
    kinship = spsolve_triangular(T.tocsr(), d[:, None] * ancestry) / 2
    F[young], d[young] = kinship[dam, sire - males[0]], 0.5 - (F[sire] + F[dam]) / 4
    T[young, sire] = T[young, dam] = -0.5
A_inverse = sparse.csr_array(T.T @ sparse.diags_array(1 / d) @ T)

covariance = CORRELATION * np.sqrt(VAR_MEAN * VAR_PHI)
sampling = rng.multivariate_normal([0, 0], [[VAR_MEAN, covariance], [covariance, VAR_PHI]], n)
values = spsolve_triangular(T.tocsr(), np.sqrt(d)[:, None] * sampling)

# The founders have no records. Their values are predicted from their descendants'.
animal = np.repeat(np.arange(BORN, n), RECORDS)
data = pd.DataFrame({"animal": animal, "parity": np.resize(np.arange(RECORDS), len(animal))})
data["y"] = rng.normal(10 + 0.3 * data["parity"] + values[animal, 0], np.exp(values[animal, 1] / 2))

fit = hlik.fit(
    """
    y ~ parity + related(animal, precision=A_inverse, labels=animals, tag='a')
    phi ~ related(animal, precision=A_inverse, labels=animals, tag='a')
    """,
    data,
    context={"A_inverse": A_inverse, "animals": np.arange(n)},
)
print(fit.summary())
print(f"\nSimulated with the variances {VAR_MEAN} and {VAR_PHI} and the correlation {CORRELATION}.")
for line, true in zip(["mu", "phi"], values.T, strict=True):
    accuracy = np.corrcoef(fit.ranef(f"{line}|related(animal)")["estimate"], true)[0, 1]
    print(f"The predicted breeding values for {line} have an accuracy of {accuracy:.2f}.")
