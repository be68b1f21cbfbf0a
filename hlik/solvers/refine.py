"""From a first-order fit to a second-order one, or to one by quadrature."""

from contextlib import suppress
from dataclasses import replace
from itertools import pairwise

from hlik.criteria.method import Evaluation, Method
from hlik.criteria.refinements.integral import Integral, quadrature_rules
from hlik.criteria.refinements.second_order import DOUBTFUL, SecondOrder
from hlik.errors import NoMode
from hlik.solvers.information import measure
from hlik.solvers.newton import Search
from hlik.solvers.root import find_root
from hlik.solvers.step import Curvature
from hlik.solvers.verdict import Solution

_TO_QUADRATURE = "Use method='quadrature', or check_approximation() on a first-order fit."
_SETTLED = 1e-4  # the move that more nodes cause, in standard errors and in the log-likelihood
_ROUGH = 1e-2  # the same, for the finest rule there is


def second_order(
    method: Method, term: SecondOrder, first: Solution, solver: str
) -> tuple[Method, Solution]:
    """The root that continues the first-order one. A failure keeps the first-order estimates."""
    refined = method.refined(term)
    if first.failure:
        return method, replace(first, failure=f"at first order, {first.failure}")
    try:  # at a boundary's limit, round-off would swamp the second-order term
        start = refined.at(first.inside, first.at)
        like = None if method.has_curvature or first.outward else first.curvature
        solution = find_root(Search(refined, start, first.origin, like=like), solver)
    except NoMode as reason:
        solution = replace(first, failure=str(reason))
    if solution.failure or solution.at.correction is None:
        failure = f"no second-order root continues the first-order fit ({solution.failure})"
        note = "The estimates shown are those of the first-order fit."
        return method, replace(first, failure=failure, advice=_TO_QUADRATURE, notes=(note,))
    cautions: tuple[str, ...] = ()
    if (strain := solution.at.correction.strain) > DOUBTFUL:
        cautions = (
            f"The second-order term is {strain:.2f} for each effect of some cluster, too large "
            f"to trust. {_TO_QUADRATURE}",
        )
    iterations = first.iterations + solution.iterations
    return refined, replace(solution, iterations=iterations, cautions=cautions)


def _move(curvature: Curvature, coarse: Evaluation, fine: Evaluation) -> float:
    distance = curvature.distance(curvature.slopes(fine) - curvature.slopes(coarse))
    return float(max(distance, abs(fine.value - coarse.value)[0]))


def _best_start(method: Method, starts: list[Evaluation]) -> Evaluation:
    candidates = []
    for start in starts:
        with suppress(NoMode):
            candidates.append(method.at(start.x, near=start))
    return max(candidates, key=lambda each: each.value[0], default=starts[0])


def quadrature(method: Method, starts: list[Evaluation], solver: str) -> tuple[Method, Solution]:
    """Search with a rule that the one before it agrees with, until that holds at a root.

    A first-order fit can be spurious where quadrature is needed, so there are several starts.
    """
    rules = quadrature_rules(method.h)
    ladder = [method.refined(Integral(method.h, rule)) for rule in rules]
    at = _best_start(ladder[1], starts)
    used, solution, iterations = method, Solution(starts[0], None, 0), 0
    try:
        curvature = measure(method, method.at(at.x, near=at), None, exact=False)
        at = ladder[0].at(at.x, near=at)
        for (coarse, fine), rule in zip(pairwise(ladder), rules[1:], strict=True):
            before, at = at, fine.at(at.x, near=at)
            if _move(curvature, before, at) > _SETTLED and rule is not rules[-1]:
                continue
            used, solution = fine, find_root(Search(fine, at, starts[-1].x[0]), solver)
            at, curvature = solution.at, solution.curvature or curvature
            iterations += solution.iterations
            if (move := _move(curvature, coarse.at(at.x, near=at), at)) <= _SETTLED:
                break
    except NoMode as reason:
        return used, replace(solution, failure=f"at the quadrature's nodes, {reason}")
    failure = solution.failure
    if move > _ROUGH:
        failure = failure or f"the estimates had not settled with {rule.size} nodes for each effect"
    note = (
        f"Quadrature used {rule.size} nodes for each effect. The rule before it differs by "
        f"{move:.0e}, in standard errors and in the log-likelihood."
    )
    notes = (*solution.notes, note)
    return used, replace(solution, iterations=iterations, failure=failure, notes=notes)
