"""The whole search for one model and method."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain, tee

import jax
import numpy as np

from hlik import cores
from hlik.criteria.laplace import Laplace
from hlik.criteria.method import Method, Order
from hlik.criteria.refinements.integral import quadrature_rules
from hlik.criteria.refinements.second_order import SecondOrder
from hlik.derivatives.likelihood import HLikelihood
from hlik.device.method import on_device, prefers_device
from hlik.errors import NoMode
from hlik.solvers import refine
from hlik.solvers.information import measure
from hlik.solvers.newton import Search
from hlik.solvers.root import find_root
from hlik.solvers.scoring import scored
from hlik.solvers.start import (
    checked_start,
    with_small_variances,
    within_groups,
    without_dispersion_effects,
)
from hlik.solvers.verdict import Solution

_FIRST_SLACK = 1e-4  # for each effect


def _starts(h: HLikelihood, improved: np.ndarray, plain: np.ndarray) -> Iterator[np.ndarray]:
    """Likeliest first."""
    if len(h.coordinates.b):
        yield without_dispersion_effects(h, within_groups(h, improved))
    yield improved
    with suppress(NoMode):  # where h is not concave, I_beta is sure to be positive only here
        yield Laplace(h, h.coordinates.v, maximised=h.coordinates.beta).at(improved[None]).x[0]
    yield plain
    yield with_small_variances(h, improved)


def _search(method: Method, starts: Iterable[np.ndarray], origin: np.ndarray) -> Search:
    """From the first start at which the effects have a mode."""
    reason, is_scored = "", not len(method.h.coordinates.b)
    for x in starts:
        try:
            at = method.at(x[None], slack=_FIRST_SLACK * len(method.h.coordinates.v) * is_scored)
            return Search(method, scored(method, at) if is_scored else at, origin)
        except NoMode as failure:
            reason = reason or str(failure)
    raise ValueError(
        f"The effects of {method.h.model.outline!r} have no mode at the starting values: "
        f"{reason}. Give `start`, and check that every effect has a proper density."
    )


def _approached(method: Method, starts: Iterable[np.ndarray], origin: np.ndarray) -> Search:
    """From the root of the method's rough form, if it has one, and with the information there."""
    starts, again = tee(starts)
    if (rough := method.rough) is not None:
        with suppress(NoMode, ValueError):  # the method's own search reports its own failures
            search = _search(rough, starts, origin)
            at = search.approach(tolerance=1e-3)
            return Search(method, method.at(at.x, near=at), origin, like=search.curvature)
    return _search(method, again, origin)


def _on_device(method: Method, solver: str) -> Solution:
    """The starting values and the tables of results still come from the host."""
    if solver == "iwls":
        raise ValueError("backend='jax' runs Newton's method. Use backend='numpy' for IWLS.")
    moved, (checked, improved) = on_device(method), checked_start(method)
    starts = _starts(method.h, improved, checked.x[0])
    solution = find_root(_search(moved, starts, improved), "newton")
    note = f"The search ran on {jax.local_device_count()} {jax.default_backend()} device(s)."
    at = method.at(solution.at.x)
    return replace(solution, at=at, notes=(note,), cautions=tuple(method.cautions(at)))


def estimate(
    method: Method, solver: str = "auto", backend: str = "numpy", near: np.ndarray | None = None
) -> tuple[Method, Solution]:
    """The solution, and the method as it was refined to reach it. `near` is a start to try."""
    cores.keep_freed_memory()
    with cores.without_blas_threads():
        return _estimate(method, solver, backend, near)


def _estimate(
    method: Method, solver: str, backend: str, near: np.ndarray | None
) -> tuple[Method, Solution]:
    if backend == "jax" or (backend == "auto" and solver != "iwls" and prefers_device(method)):
        method = method.centred()
        return method, _on_device(method, solver)
    method = method.reduced
    if method.order is Order.QUADRATURE:
        quadrature_rules(method.h)  # any refusal comes before the work
    checked, improved = checked_start(method)
    term = SecondOrder(checked) if method.order is Order.SECOND else None
    plain = checked.x[0]
    del checked
    given = [each for each in (near, improved if solver == "iwls" else None) if each is not None]
    search = _approached(method, chain(given, _starts(method.h, improved, plain)), improved)
    if method.order is Order.QUADRATURE:
        starts = [search.at, search.approach(tolerance=1e-2)][::-1]
        for x in (plain, improved):
            with suppress(NoMode):
                starts.append(method.at(x[None]))
        return refine.quadrature(method, starts, solver)
    solution = find_root(search, solver)
    if term is not None:
        return refine.second_order(method, term, solution, solver)
    return method, replace(solution, cautions=tuple(method.cautions(solution.at)))


def generalised(method: Method, solution: Solution) -> tuple[Method, Solution]:
    """The same solution in the parameters and rows of the general method, if it was reduced."""
    if (general := method.general) is method:
        return method, solution
    at, curvature = general.at(solution.at.x), solution.curvature
    if curvature is not None:
        curvature = replace(measure(general, at, None, curvature.is_exact), level=curvature.level)
    widened = 1.0 * (general.searched[:, None] == method.searched)
    return general, replace(
        solution,
        at=at,
        curvature=curvature,
        outward=[widened @ each for each in solution.outward],
        undetermined=[widened @ each for each in solution.undetermined],
    )
