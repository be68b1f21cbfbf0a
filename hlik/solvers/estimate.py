"""The whole search for one model and method."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import chain, tee
from typing import Any

import numpy as np

from hlik import cores
from hlik.backends.choice import Place, run_on
from hlik.backends.primitives import host
from hlik.criteria.laplace import Laplace
from hlik.criteria.method import Method, Order
from hlik.criteria.refinements.rules import Rules, rules_of
from hlik.criteria.refinements.second_order import SecondOrder
from hlik.derivatives.likelihood import HLikelihood
from hlik.errors import IndefiniteMean, NoMode
from hlik.solvers import refine
from hlik.solvers.information import measure
from hlik.solvers.newton import Search
from hlik.solvers.peaks import HIGHER, higher_points
from hlik.solvers.root import find_root
from hlik.solvers.scoring import scored
from hlik.solvers.shapes import (
    irregular_terms,
    may_mislead,
    off_symmetry,
    released_in_turn,
    set_units,
)
from hlik.solvers.start import (
    checked_start,
    with_small_variances,
    within_groups,
    without_dispersion_effects,
)
from hlik.solvers.verdict import Solution

_FIRST_SLACK = 1e-4  # for each effect
_WITHOUT_REML = (
    "That happens where the mean is non-linear in its coefficients and effects, as in a "
    "state-space model. Only the restricted likelihood needs I_beta, so reml=False works."
)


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
    reason: NoMode | None = None
    is_scored = not len(method.h.coordinates.b)
    for x in starts:
        try:
            at = method.at(x[None], slack=_FIRST_SLACK * len(method.h.coordinates.v) * is_scored)
            return Search(method, scored(method, at) if is_scored else at, origin)
        except NoMode as failure:
            reason = failure if reason is None or isinstance(failure, IndefiniteMean) else reason
    if isinstance(reason, IndefiniteMean):
        raise ValueError(f"In {method.h.model.outline!r}, {reason}. {_WITHOUT_REML}")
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


def _likeliest(refined: Method, first: Search, others: Iterable[np.ndarray]) -> Any:
    """Starts in the order of a refined criterion. A first-order search finds its way past the
    symmetric points of a density, but its root can be spurious where nodes are needed."""
    begun, reached = first.at, first.approach(tolerance=1e-2)
    found = filter(None, [off_symmetry(first.method, reached), reached, begun])
    starts = [*(each.x[0] for each in found), *others]

    def fall(x: np.ndarray) -> float:
        with suppress(NoMode):
            return -refined.at(x[None], slack=1.0).value[0]
        return np.inf

    return sorted(starts, key=fall)


def _by_nodes(
    method: Method, rules: Rules, starts: Iterable[np.ndarray], plain: list[np.ndarray], solver: str
) -> tuple[Method, Solution]:
    """plain: the starts that no search has moved, with the origin last."""
    coarsest, origin = method.refined(rules.of_size(rules.worth_trying[0])), host(plain[-1])
    starts, again = tee(starts)
    if may_mislead(method.h, plain[-1]):
        starts = _likeliest(coarsest, _approached(method, starts, origin), plain)
    try:
        search = _search(coarsest, starts, origin)
    except ValueError:  # if the modes are to blame, the first order says so
        first = find_root(_approached(method, again, origin), "newton")
        try:
            search = Search(coarsest, coarsest.of_point(first.at.point), origin)
        except NoMode:
            return method, refine.unrefined(rules, first)
    return refine.by_nodes(rules, search, solver)


def estimate(
    method: Method,
    solver: str = "auto",
    backend: str = "numpy",
    near: np.ndarray | None = None,
    is_local: bool = False,
) -> tuple[Method, Solution]:
    """The solution, and the method as it was refined to reach it.

    near: a start to try.
    is_local: whether the maximum that it leads to will do, with no look for a higher one.
    """
    cores.keep_freed_memory()
    with cores.without_blas_threads():
        search = partial(_estimate, method.reduced, solver, near, is_local)
        (method, solution), backend, notes = run_on(backend, method.h.n_rows, search)
    return method, replace(solution, backend=backend, notes=(*solution.notes, *notes))


def _estimate(
    method: Method, solver: str, near: np.ndarray | None, is_local: bool, place: Place
) -> tuple[Method, Solution]:
    """The starting values and the results are the host's. The search runs where they are placed."""
    rules = rules_of(method)  # any refusal comes before the work
    checked, improved = checked_start(method)
    term = SecondOrder(checked) if method.order is Order.SECOND else None
    plain = checked.x[0]
    del checked
    set_units(method.h, improved)
    given = [each for each in (near, improved if solver == "iwls" else None) if each is not None]
    simpler = (released_in_turn(method, place(x)) for x in _starts(method.h, improved, plain))
    starts = chain(map(place, given), simpler)
    if rules:
        method, solution = _by_nodes(method, rules, starts, [place(plain), place(improved)], solver)
        if not (is_local or solution.failure):
            method, solution = _highest_by_nodes(method, rules, solution, solver)
        return method, _on_host(method, solution)
    search = _approached(method, starts, improved)
    solution = find_root(search, solver)
    higher = off_symmetry(method, solution.at, solution.curvature, solution.undetermined)
    if higher is not None:
        solution = find_root(Search(method, higher, improved), solver)
    if not is_local:
        solution = _highest(method, solution, solver)
    if not solution.is_maximum:
        solution = _blaming_the_restriction(method, solution, place(improved))
    if term is not None:
        method, solution = refine.second_order(method, term, solution, solver)
        return method, _on_host(method, solution)
    solution = _on_host(method, solution)
    return method, replace(solution, cautions=tuple(method.cautions(solution.at)))


def _highest(method: Method, solution: Solution, solver: str) -> Solution:
    """A higher point that leads to no maximum is on a pole of the approximation."""
    for point in higher_points(method, solution):
        other = find_root(Search(method, point, solution.origin), solver)
        if not other.failure and other.at.value[0] > solution.at.value[0] + HIGHER:
            return replace(other, iterations=solution.iterations + other.iterations)
    return solution


def _highest_by_nodes(
    method: Method, rules: Rules, solution: Solution, solver: str
) -> tuple[Method, Solution]:
    """The coarsest rule does the looking."""
    coarsest = method.refined(rules.of_size(rules.worth_trying[0]))
    for point in higher_points(coarsest, solution)[:1]:
        used, other = refine.by_nodes(rules, Search(coarsest, point, solution.origin), solver)
        if not other.failure and other.at.value[0] > solution.at.value[0] + HIGHER:
            return used, other
    return method, solution


def _blaming_the_restriction(method: Method, failed: Solution, x: np.ndarray) -> Solution:
    """The failure in other words, if the fit without A converges."""
    if not method.restricts or not irregular_terms(method.h):
        return failed
    try:
        start = method.of_first.at(released_in_turn(method, x)[None])
        plain = Search(method.of_first, start).solve()
        if plain.failure:
            return failed
        method.at(plain.at.x)
    except IndefiniteMean as reason:
        return replace(failed, failure=str(reason), advice=_WITHOUT_REML)
    except NoMode:
        return failed
    is_named = failed.failure == str(IndefiniteMean())
    return replace(failed, advice=_WITHOUT_REML if is_named else "It converges with reml=False.")


def _on_host(method: Method, solution: Solution) -> Solution:
    """With the rows expanded there at the same modes. Its values and scores stay as they are."""
    at = solution.at
    if (x := host(at.x)) is at.x:
        return solution
    own = at.correction and replace(at.correction, gradient=host(at.correction.gradient), work=None)
    point = method.profile.at(x, slack=2 * at.shortfall)
    at = replace(at, point=point, correction=own, restricted=None)
    return replace(solution, at=at, origin=host(solution.origin), inside=host(solution.inside))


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
