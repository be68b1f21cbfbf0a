"""One root of a method's equations, from a point, by the solver that was asked for."""

from dataclasses import replace

import numpy as np

from hlik.errors import NoMode
from hlik.solvers.curvature import ROUGHLY_FLAT
from hlik.solvers.iwls import fixed_point
from hlik.solvers.newton import CONVERGED, Search, Solution


def _newton(search: Search) -> Solution:
    """A search that fails near a boundary is repeated, to stop before round-off sets in."""
    start, solution = search.at.x, search.solve()
    if not solution.failure or solution.curvature is None:
        return solution
    if np.abs(solution.curvature.eigen[0]).min(initial=1) > 100 * ROUGHLY_FLAT:
        return solution
    rough = search.again(start, ROUGHLY_FLAT).solve()
    return solution if rough.failure or not rough.outward else rough


def find_root(search: Search, solver: str) -> Solution:
    """Newton's search has the last word, since it alone knows the exact score and curvature."""
    if solver != "iwls":
        return _newton(search)
    method = search.method
    try:
        reached = fixed_point(method, search.at.x)
        at = method.at(reached.x)
    except NoMode as reason:
        note = f"IWLS broke down ({reason}), so Newton's method made the fit."
        return replace(_newton(search), notes=(note,))
    solution = _newton(Search(method, at, search.origin, is_near=True))
    if solution.failure:  # IWLS may have run into round-off on its way to a boundary
        again = _newton(search)
        solution = solution if again.failure else again
    note = "The exact score confirms the fixed point of IWLS."
    curvature = solution.curvature
    if solution.failure or curvature is None or curvature.step(at)[1] >= CONVERGED:
        note = (
            f"IWLS stopped short of a root. Newton's method took {solution.iterations} steps more."
        )
    return replace(solution, iterations=reached.sweeps + solution.iterations, notes=(note,))
