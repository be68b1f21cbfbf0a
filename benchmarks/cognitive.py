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
    print(f"{name}\n| log variance | M + A | its score | least curvature | others solved |")
    for value in log_variances:
        with warnings.catch_warnings(action="ignore"):
            fit = hlik.fit(**arguments, hold={HELD: value}, start=start)
        at = free.at(coordinates.point(fit._fitted.values)[None])
        form = free.profile.form
        least = np.linalg.eigvalsh(form.matrices(at.point.curvature, form.basis)[0]).min()
        cells = (
            value,
            f"{at.value[0]:.1f}",
            f"{at.score[0, own]:.1f}",
            f"{least:.3f}",
            fit.converged,
        )
        print("|", " | ".join(map(str, cells)), "|", flush=True)
        if not fit.converged:
            print(fit.summary().notes[0], flush=True)
            break
        start = {e: fit.coef(e).clip(-12, 12) for e in set(fit.tidy()["component"]) - {HELD}}


for name in ("cognitive, effects in phi", "cognitive, effects in phi and lam"):
    follow(name, [0.0, 0.4, 0.6, 0.7, 0.75, 0.8, 0.9, 1.0, 1.1, 1.2])
