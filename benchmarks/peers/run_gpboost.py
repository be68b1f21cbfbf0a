"""Arguments: a CSV file, the grouping columns joined by commas, and a likelihood."""

import json
import resource
import sys
import time

import gpboost
import pandas as pd

data = pd.read_csv(sys.argv[1])
began = time.perf_counter()
model = gpboost.GPModel(group_data=data[sys.argv[2].split(",")], likelihood=sys.argv[3])
model.fit(y=data["y"], X=data[["x1", "x2", "x3", "x4"]].assign(constant=1.0))
model.get_coef(std_err=True)
seconds = time.perf_counter() - began
megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
loglik = -model.get_current_neg_log_likelihood()
print(json.dumps({"seconds": seconds, "megabytes": megabytes, "loglik": loglik}))
