"""One root of a method's equations, from a point, by the solver that was asked for."""

from dataclasses import replace

import numpy as np

from hlik.criteria.method import Evaluation, Method
from hlik.errors import NoMode
from hlik.solvers.iwls import fixed_point
from hlik.solvers.newton import Search, Solution


def find_root(method: Method, start: Evaluation, solver: str, origin: np.ndarray) -> Solution:
    """Newton's search has the last word, since it alone knows the exact score and curvature."""
    if solver != "iwls":
        return Search(method, start, origin).solve()
    try:
        reached = fixed_point(method, start.x)
        search = Search(method, method.at(reached.x), origin)
    except NoMode as reason:
        note = f"IWLS broke down ({reason}), so Newton's method made the fit."
        return replace(Search(method, start, origin).solve(), notes=(note,))
    solution = search.solve()
    note = "The exact score confirms the fixed point of IWLS."
    if solution.iterations or solution.failure:
        note = (
            f"IWLS stopped short of a root. Newton's method took {solution.iterations} steps more."
        )
    return replace(solution, iterations=reached.sweeps + solution.iterations, notes=(note,))
