"""Why HL(1,1) has no root on the two cognitive models with effects in phi.

The variance of the third score's dispersion effects is held at rising values, and every other
equation is solved. A root would be where its own score crosses 0. Instead one patient's curvature
in b falls towards 0, and the score rises again without bound.

Usage: python cognitive.py, with HLIK_REFERENCE_DATA as for lecture_models.py.
"""

import warnings

import lecture_models
import numpy as np

import hlik
from hlik.criteria.methods import METHODS
from hlik.derivatives.likelihood import HLikelihood

HELD = "var(y3.phi|id)"


def follow(name, log_variances):
    arguments = {key: lecture_models.MULTIVARIATE[name]()[key] for key in ("model", "data")}
    free, start = METHODS["HL(1,1)"](HLikelihood(hlik.build_model(**arguments)), True), None
    coordinates = free.h.coordinates
    own = np.searchsorted(free.searched, coordinates.of([free.h.model.unknowns[HELD]])[0])
    print(f"{name}\n| log variance | M + A | its score | least curvature of a patient |")
    for value in log_variances:
        with warnings.catch_warnings(action="ignore"):
            fit = hlik.fit(**arguments, hold={HELD: value}, start=start)
        if not fit.converged:
            print(f"| {value} | {fit._fitted.solution.failure} |")
            break
        names = set(fit.tidy()["component"]) - {HELD}
        start = {each: fit.coef(each).clip(-12, 12) for each in names}
        at = free.at(coordinates.point(fit._fitted.values)[None])
        form = free.profile.form
        least = np.linalg.eigvalsh(form.matrices(at.point.curvature, form.basis)[0]).min()
        print(f"| {value} | {at.value[0]:.2f} | {at.score[0, own]:.1f} | {least:.3f} |", flush=True)


for name in ("cognitive, effects in phi", "cognitive, effects in phi and lam"):
    follow(name, [0.6, 0.8, 0.9, 0.95, 1.0, 1.05, 1.1, 1.2])
