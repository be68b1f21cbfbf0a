"""Why HL(1,1) finds no root on the two cognitive models with effects in phi.

In the first, the variance of the third score's dispersion effects is held at rising values, and
every other equation is solved. A root would be where its own score crosses 0. Both are then
fitted freely.

Usage: python cognitive.py, with HLIK_REFERENCE_DATA as for lecture_models.py.
"""

import warnings

import lecture_models
import numpy as np

import hlik
from hlik.criteria.methods import METHODS
from hlik.derivatives.likelihood import HLikelihood

HELD = "var(y3.phi|id)"
NAMES = ["cognitive, effects in phi", "cognitive, effects in phi and lam"]


def fitted(name, **options):
    """The fit, and a printed row. The curvature is the least in any patient's b."""
    arguments = {key: lecture_models.MULTIVARIATE[name]()[key] for key in ("model", "data")}
    with warnings.catch_warnings(action="ignore"):
        fit = hlik.fit(**arguments, **{"method": "HL(1,1)"} | options)
    free = METHODS["HL(1,1)"](HLikelihood(hlik.build_model(**arguments)), True)
    coordinates, form = free.h.coordinates, free.profile.form
    at = free.at(coordinates.point(fit._fitted.values)[None])
    own = np.searchsorted(free.searched, coordinates.of([free.h.model.unknowns[HELD]])[0])
    least = np.linalg.eigvalsh(form.matrices(at.point.curvature, form.basis)[0]).min()
    numbers = f"{fit.coef(HELD).item():.2f} | {at.value[0]:.1f} | {at.score[0, own]:.1f}"
    print(f"| {numbers} | {least:.3f} | {fit._fitted.solution.failure or 'solved'} |", flush=True)
    return fit


print("| log variance | M + A | its score | least curvature | the equations |")
start = None
for value in (0.0, 0.4, 0.6, 0.7, 0.75, 0.8):
    fit = fitted(NAMES[0], hold={HELD: value}, start=start)
    start = {each: fit.coef(each) for each in set(fit.tidy()["component"]) - {HELD}}
for name in NAMES:
    print(name)
    fitted(name)
