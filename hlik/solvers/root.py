"""One root of a method's equations, from a point, by the solver that was asked for."""

from dataclasses import replace

import numpy as np

from hlik.errors import NoMode
from hlik.solvers.boundary import round_off
from hlik.solvers.iwls import fixed_point
from hlik.solvers.newton import LARGE, Search
from hlik.solvers.step import ROUGHLY_FLAT
from hlik.solvers.verdict import Solution

# A dense covariance that tends to a singular one loses digits faster than its criterion levels off.
_ABOVE_ROUND_OFF, _ROUGHEST = 30, 5e-3


def _newton(search: Search) -> Solution:
    """A search that fails near a boundary is repeated, to stop before round-off sets in."""
    start, solution = search.at.x, search.solve()
    if not solution.failure or solution.is_unbounded or search.least_curvature > 100 * ROUGHLY_FLAT:
        return solution
    level = np.clip(
        _ABOVE_ROUND_OFF * round_off(search.method, solution.at), ROUGHLY_FLAT, _ROUGHEST
    )
    rough = Search(search.method, search.method.at(start), search.origin, float(level)).solve()
    return solution if rough.failure or not rough.outward else rough


def find_root(search: Search, solver: str) -> Solution:
    """Newton's search has the last word, since it alone knows the exact score and curvature."""
    if solver != "iwls":
        return _newton(search)
    method = search.method
    try:
        x = method.h.factors.reported(search.at.x[0], is_moderate=True)[None]
        reached = fixed_point(method.centred(x), x)
        at = method.at(method.h.factors.standardised(reached.x[0])[None])
    except NoMode as reason:
        note = f"IWLS broke down ({reason}), so Newton's method made the fit."
        return replace(_newton(search), notes=(note,))
    solution = _newton(Search(method, at, search.origin))
    if solution.failure:  # IWLS may have run into round-off on its way to a boundary
        again = _newton(search)
        solution = solution if again.failure else again
    note = "The exact score confirms the fixed point of IWLS."
    curvature = solution.curvature
    if solution.failure or curvature is None or curvature.decrement(at) >= LARGE.decrement:
        note = (
            "IWLS stopped short of the root, and Newton's method finished for it in "
            f"{solution.iterations} steps."
        )
    return replace(solution, iterations=reached.sweeps + solution.iterations, notes=(note,))
