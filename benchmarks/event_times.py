"""The joint models of the lecture notes and a large frailty model. Run it on an idle machine.

With the word `multivariate`, it fits the notes' multivariate models instead.
"""

import sys

from lecture_models import JOINT, MULTIVARIATE
from timing import fit_in_fresh_process

if sys.argv[1:] == ["multivariate"]:
    ROWS = [
        (name, 0, {} if "cognitive, " in name else {"method": "HL(1,1)"}) for name in MULTIVARIATE
    ]
else:
    ROWS = [(name, 0, {"method": "HL(0,1)"}) for name in JOINT] + [("frailty", 50_000, {})]

print("| model | seconds | peak MB |")
for name, size, options in ROWS:
    run = fit_in_fresh_process(name, size, **options)
    print(f"| {name} | {run['seconds']:.1f} | {run['megabytes']:.0f} |", flush=True)
