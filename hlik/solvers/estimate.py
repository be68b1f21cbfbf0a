"""The whole search for one model and method."""

from collections.abc import Iterator
from contextlib import nullcontext, suppress
from dataclasses import replace

import jax
import numpy as np

from hlik import cores
from hlik.criteria.method import Method, Order
from hlik.criteria.refinements.integral import quadrature_rules
from hlik.criteria.refinements.second_order import SecondOrder
from hlik.device.method import on_device, prefers_device
from hlik.errors import NoMode
from hlik.solvers import refine
from hlik.solvers.newton import Search, Solution
from hlik.solvers.root import find_root
from hlik.solvers.start import (
    checked_start,
    with_small_variances,
    within_groups,
    without_dispersion_effects,
)

# In standard errors, and in a log-dispersion: so near that Newton need measure only once.
_NEAR, _NEAR_CHANGE = 6e-3, 4e-5


def _begins_with_iwls(method: Method, solver: str) -> bool:
    """IWLS is measured to be faster in one stage, and in a large model only with GLM weights."""
    is_one_stage = solver == "auto" and not method.outruns_iwls
    return is_one_stage and (method.interlinked.has_glms or not method.h.is_large)


def _starts(
    method: Method, improved: np.ndarray, plain: np.ndarray, solver: str
) -> Iterator[tuple[np.ndarray, bool]]:
    """Likeliest first, each with whether it is about at the root."""
    h = method.h
    if _begins_with_iwls(method, solver):
        with suppress(NoMode):
            tolerance, change = (_NEAR, _NEAR_CHANGE) if h.is_large else (0.03, np.inf)
            sweep = method.interlinked.solve(improved[None], tolerance, 30, change=change)[0]
            reached = sweep.x[0], sweep.size < _NEAR
            del sweep
            yield reached
    if solver != "iwls":
        yield without_dispersion_effects(h, within_groups(h, improved)), False
    yield from [(improved, False), (plain, False), (with_small_variances(h, improved), False)]


def _search(
    method: Method, starts: Iterator[tuple[np.ndarray, bool]], origin: np.ndarray
) -> Search:
    """From the first start at which the effects have a mode."""
    reason = ""
    for x, is_near in starts:
        try:
            return Search(method, method.at(x[None]), origin, is_near=is_near)
        except NoMode as failure:
            reason = reason or str(failure)
    raise ValueError(
        f"The effects of {method.h.model.outline!r} have no mode at the starting values: "
        f"{reason}. Give `start`, and check that every effect has a proper density."
    )


def _on_device(method: Method, solver: str) -> Solution:
    """The starting values and the tables of results still come from the host."""
    if solver == "iwls":
        raise ValueError("backend='jax' runs Newton's method. Use backend='numpy' for IWLS.")
    moved, (checked, improved) = on_device(method), checked_start(method)
    starts = _starts(method, improved, checked.x[0], "newton")
    solution = find_root(_search(moved, starts, improved), "newton")
    note = f"The search ran on {jax.local_device_count()} {jax.default_backend()} device(s)."
    at = method.at(solution.at.x)
    return replace(solution, at=at, notes=(note,), cautions=tuple(method.cautions(at)))


def estimate(
    method: Method, solver: str = "auto", backend: str = "numpy", near: np.ndarray | None = None
) -> tuple[Method, Solution]:
    """The solution, and the method as it was refined to reach it. `near` is a start to try."""
    with cores.without_blas_threads() if method.h.shares_cores else nullcontext():
        return _estimate(method, solver, backend, near)


def _estimate(
    method: Method, solver: str, backend: str, near: np.ndarray | None
) -> tuple[Method, Solution]:
    if backend == "jax" or (backend == "auto" and solver != "iwls" and prefers_device(method)):
        return method, _on_device(method, solver)
    if method.order is Order.QUADRATURE:
        quadrature_rules(method.h)  # any refusal comes before the work
    checked, improved = checked_start(method)
    term = SecondOrder(checked) if method.order is Order.SECOND else None
    plain = checked.x[0]
    del checked
    first = improved if near is None else near
    search = _search(method, _starts(method, first, plain, solver), improved)
    if method.order is Order.QUADRATURE:
        starts = [search.at, search.approach(tolerance=1e-2)][::-1]
        for x in (plain, improved):
            with suppress(NoMode):
                starts.append(method.at(x[None]))
        return refine.quadrature(method, starts, solver)
    solution = find_root(search, solver)
    if not solution.is_maximum and _begins_with_iwls(method, solver):
        # IWLS may have run into round-off on its way to a boundary.
        search = _search(method, _starts(method, first, plain, "newton"), improved)
        again = find_root(search, "newton")
        solution = solution if again.failure else again
    if term is not None:
        return refine.second_order(method, term, solution, solver)
    return method, replace(solution, cautions=tuple(method.cautions(solution.at)))
