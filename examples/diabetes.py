"""Three penalties choose among 64 terms for the progression of diabetes.

It saves selection.png in the current folder.
"""

from itertools import combinations

import numpy as np
import pandas as pd

import hlik

data = hlik.dataset("diabetes")
names = list(data.columns.drop("y"))
data[names] = (data[names] - data[names].mean()) / data[names].std()
squares = [f"I({name} ** 2)" for name in names if name != "sex"]
products = [f"{a}:{b}" for a, b in combinations(names, 2)]
model = "y ~ " + " + ".join([*names, *squares, *products])

results = {
    penalty: hlik.select(model, data, penalty=penalty, folds=10)
    for penalty in ("lasso", "scad", "hl")
}
table = pd.DataFrame({penalty: result.coef() for penalty, result in results.items()})
print(table[table.any(axis=1)].round(2))
for penalty, result in results.items():
    # The mean square that has this cross-validated deviance.
    error = np.exp(result.scores["cv"].min() / len(data) - 1) / (2 * np.pi)
    print(f"{penalty}: {len(result.selected)} terms, CV {error:.0f}, converged {result.converged}")
results["hl"].plot()[0].figure.savefig("selection.png", dpi=110)
