"""The whole search for one model and method."""

import numpy as np

from hlik.criteria.methods import Method
from hlik.derivatives.checks import check_start, compile_kernels
from hlik.errors import NoMode
from hlik.solvers.newton import Search, Solution
from hlik.solvers.start import (
    best_guess,
    within_groups,
    without_dispersion_effects,
    without_effects,
)


def estimate(method: Method) -> Solution:
    h = method.h
    eliminated = np.arange(h.coordinates.n_random)
    if (
        len(method.searched) < len(h.coordinates.beta) + len(h.coordinates.tau)
        or method.in_first.any()
    ):
        eliminated = np.concatenate([eliminated, h.coordinates.beta])
    compile_kernels(h, eliminated)
    plain = best_guess(h)
    improved = without_effects(check_start(h, plain, eliminated))
    reason = ""
    for x in (without_dispersion_effects(h, within_groups(h, improved)), improved, plain):
        try:
            start = method.at(x[None])
        except NoMode as failure:
            reason = reason or str(failure)
            continue
        return Search(method, start).solve()
    raise ValueError(
        f"The effects of {h.model.outline!r} have no mode at the starting values: {reason}. "
        "Give `start`, and check that every effect has a proper density."
    )
