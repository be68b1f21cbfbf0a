"""Arguments: a CSV file, a formula, a family, and "ML" or "REML"."""

import json
import re
import sys

import glmm
import pandas as pd

sys.path.append("..")
from timing import timed

path, formula, family, criterion = sys.argv[1:]
data = pd.read_csv(path, dtype=dict.fromkeys(re.findall(r"\|\s*(\w+)", formula), str))
options = {"reml": criterion == "REML"} if family == "gaussian" else {}
fit, figures = timed(lambda: glmm.fit(data, formula, family, satterthwaite=False, **options))
print(json.dumps(figures | {"loglik": fit.loglik}))
