"""From a first-order fit to a second-order one, or to one by nodes."""

from contextlib import suppress
from dataclasses import replace

from hlik.criteria.method import Evaluation, Method
from hlik.criteria.refinements.rules import Rules
from hlik.criteria.refinements.second_order import DOUBTFUL, SecondOrder
from hlik.errors import NoMode
from hlik.solvers.information import measure
from hlik.solvers.newton import Search
from hlik.solvers.root import find_root
from hlik.solvers.runaway import ENDLESS, HIGH, HUGE, if_unbounded, risen
from hlik.solvers.step import Curvature
from hlik.solvers.verdict import Solution

_TO_QUADRATURE = "Use method='quadrature' or 'EP', or let method='auto' choose."
_FIRST_ORDER = "The estimates shown are those of the first-order fit."
_BY_FIRST_ORDER = "The likelihoods shown are of first order, at the point where the search stopped."
_FINE = 100  # nodes; under fewer, a huge variance may be the rule's own fault
_SETTLED = 1e-4  # the move that more nodes cause, in standard errors and in the log-likelihood
_ROUGH = 1e-2  # the same, for the finest rule there is
_STEPS = 6  # under a rule that has not been checked, since a poor one may have no root
_NEAR = 3e-3  # standard errors, from which one step is enough
_UNMOVED = 0.1  # standard errors, within which two rules differ by the same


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
        notes = (_FIRST_ORDER,)
        return method, replace(first, failure=failure, advice=_TO_QUADRATURE, notes=notes)
    cautions: tuple[str, ...] = ()
    if (strain := solution.at.correction.strain) > DOUBTFUL:
        cautions = (
            f"The second-order term is {strain:.2f} for each effect of some cluster, too large "
            f"to trust. {_TO_QUADRATURE}",
        )
    iterations = first.iterations + solution.iterations
    return refined, replace(solution, iterations=iterations, cautions=cautions)


def unrefined(rules: Rules, first: Solution) -> Solution:
    """The failure of a method that could not start where the first order could."""
    failure = f"{rules.name} did not settle at any start"
    return replace(first, failure=failure, advice=rules.advice, notes=(_FIRST_ORDER,))


def _beside(other: Method, at: Evaluation) -> Evaluation:
    """Another rule at the same modes, which are as short as they were."""
    found = other.of_point(at.point, at, _SETTLED**2 / 1e5)
    return replace(found, shortfall=max(found.shortfall, at.shortfall))


def _moves(curvature: Curvature, coarse: Evaluation, fine: Evaluation) -> tuple[float, float]:
    """Between two rules at one point: in standard errors, and in the log-likelihood."""
    distance = curvature.distance(curvature.slopes(fine) - curvature.slopes(coarse))
    return distance, float(abs(fine.value - coarse.value)[0])


def by_nodes(rules: Rules, coarsest: Search, solver: str) -> tuple[Method, Solution]:
    """The root under the first rule that the next agrees with. Each coarser rule takes the search
    as near as it can see."""
    used, origin, at = coarsest.method, coarsest.origin, coarsest.approach(_UNMOVED**2, _STEPS)
    sizes = rules.worth_trying
    ladder = [used, *(used.refined(rules.of_size(size)) for size in sizes[1:])]
    curvature, iterations, size = coarsest.curvature, coarsest.iterations, 0
    solution = Solution(at, None, iterations)
    try:
        curvature = curvature or measure(used, at, None, exact=False)
        for k, own in enumerate(ladder):
            other = ladder[k + 1 if own is not ladder[-1] else k - 1]
            if at.correction and at.correction.shortfall > (_SETTLED / 10) ** 2:
                at = _beside(own, at)
            check = _beside(other, at)
            distance, change = _moves(curvature, at, check)
            if change > _SETTLED and risen(own, origin, at, HUGE if sizes[k] > _FINE else ENDLESS):
                return own, if_unbounded(own, Solution(at, None, iterations), origin, HUGE)
            if max(distance, change) > _SETTLED and own is not ladder[-1]:
                if curvature.decrement(check) > max(distance, _NEAR) ** 2:
                    search = Search(other, check, origin, like=curvature)
                    check = search.approach(max(distance / 3, _NEAR) ** 2, _STEPS)
                    curvature, iterations = (
                        search.curvature or curvature,
                        iterations + search.iterations,
                    )
                at = check
                continue
            used, size = own, sizes[k]
            solution = find_root(Search(own, at, origin, like=curvature), solver)
            iterations += solution.iterations
            if solution.failure or curvature.decrement(at) > _UNMOVED**2:
                curvature = solution.curvature or curvature
                check = _beside(other, solution.at)
                distance, change = _moves(curvature, solution.at, check)
            if max(distance, change) <= _SETTLED:
                break
            at = check
    except NoMode as reason:
        failed = replace(solution, failure=f"under {rules.name}, {reason}", advice=rules.advice)
        failed = if_unbounded(used, failed, origin, HIGH)
        with suppress(NoMode):  # whatever is asked of the fit later must not need those nodes
            first = used.refined(None)
            return first, replace(failed, at=first.at(failed.at.x), notes=(_BY_FIRST_ORDER,))
        return used, failed
    failure, move = solution.failure, max(distance, change)
    if move > _ROUGH:
        failure = (
            failure or f"the estimates had not settled with {size} nodes for each {rules.unit}"
        )
    note = (
        f"{rules.name.capitalize()} used {size} nodes for each {rules.unit}. The nearest other "
        f"rule differs by {move:.0e}, in standard errors and in the log-likelihood."
    )
    notes = (*solution.notes, note, *rules.notes)
    solution = replace(solution, iterations=iterations, failure=failure, notes=notes)
    return used, if_unbounded(used, solution, origin, HIGH) if failure else solution
