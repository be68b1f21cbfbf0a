"""The whole search for one model and method."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from hlik.criteria.method import Evaluation, Method, Order
from hlik.criteria.refinements.integral import quadrature_rules
from hlik.criteria.refinements.second_order import SecondOrder
from hlik.errors import NoMode
from hlik.solvers import refine
from hlik.solvers.newton import Search, Solution
from hlik.solvers.root import find_root
from hlik.solvers.start import checked_start, within_groups, without_dispersion_effects


def _starts(method: Method, improved: np.ndarray, solver: str) -> Iterator[np.ndarray]:
    """Likeliest first."""
    h = method.h
    if solver == "auto" and not method.outruns_iwls:  # where it is measured to be faster
        with suppress(NoMode):
            yield method.interlinked.solve(improved[None], 0.03, 30)[0].x[0]
    if solver != "iwls":
        yield without_dispersion_effects(h, within_groups(h, improved))
    yield improved


def _first_with_modes(
    method: Method, starts: Iterator[np.ndarray], plain: np.ndarray
) -> Evaluation:
    reason = ""
    for group in (starts, [plain]):
        for x in group:
            try:
                return method.at(x[None])
            except NoMode as failure:
                reason = reason or str(failure)
    raise ValueError(
        f"The effects of {method.h.model.outline!r} have no mode at the starting values: "
        f"{reason}. Give `start`, and check that every effect has a proper density."
    )


def estimate(method: Method, solver: str = "auto") -> tuple[Method, Solution]:
    """The solution, and the method as it was refined to reach it."""
    if method.order is Order.QUADRATURE:
        quadrature_rules(method.h)  # any refusal comes before the work
    checked, improved = checked_start(method)
    term = SecondOrder(checked) if method.order is Order.SECOND else None
    start = _first_with_modes(method, _starts(method, improved, solver), checked.x[0])
    if method.order is Order.QUADRATURE:
        starts = [Search(method, start).approach(tolerance=1e-2), start]
        with suppress(NoMode):
            starts.append(method.at(improved[None]))
        return refine.quadrature(method, starts, solver)
    solution = find_root(method, start, solver, origin=improved)
    if term is not None:
        return refine.second_order(method, term, solution, solver)
    return method, replace(solution, cautions=tuple(method.cautions(solution.at)))
