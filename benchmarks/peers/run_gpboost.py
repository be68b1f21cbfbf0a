"""Arguments: a CSV file, the grouping columns joined by commas, and a likelihood."""

import json
import sys

import gpboost
import pandas as pd

sys.path.append("..")
from timing import timed

data = pd.read_csv(sys.argv[1])


def run():
    model = gpboost.GPModel(group_data=data[sys.argv[2].split(",")], likelihood=sys.argv[3])
    model.fit(y=data["y"], X=data[["x1", "x2", "x3", "x4"]].assign(constant=1.0))
    model.get_coef(std_err=True)
    return -model.get_current_neg_log_likelihood()


loglik, figures = timed(run)
print(json.dumps(figures | {"loglik": loglik}))
