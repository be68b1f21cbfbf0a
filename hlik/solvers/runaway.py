"""A dispersion that rises without end, as it can wherever the mean saturates its link."""

from dataclasses import replace

import numpy as np

from hlik.backends.primitives import host
from hlik.criteria.method import Evaluation, Method
from hlik.derivatives.likelihood import HLikelihood
from hlik.solvers.verdict import Solution
from hlik.terms.unknown import Role

# Rises of a log-variance from its start: one that explains a failure, one that no rule of nodes can
# integrate, and one at which any search gives up.
HIGH, HUGE, ENDLESS = 4.5, 7.5, 12.0
_LOST = 1e-3  # the share that is left
_WITHOUT_A = "A restricted likelihood can do that where the marginal one does not. Try reml=False."
_WITH_A_PRIOR = (
    "That happens when the effects can predict the response perfectly, as when no binary cluster "
    "has both outcomes. Analyse the clusters as single rows, or give the variance a prior."
)


def row_information(h: HLikelihood, x: np.ndarray, other: np.ndarray) -> np.ndarray:
    """What the data say of each of v and beta at two points, given the dispersions of the first."""
    at, both = h.coordinates, np.stack([h.factors.reported(host(each)) for each in (x, other)])
    both[1, at.tau], both[1, at.b] = both[0, at.tau], both[0, at.b]
    return h.conditional.expand(both).curvature_scale[:, np.append(at.v, at.beta)]


def risen(method: Method, origin: np.ndarray, at: Evaluation, rise: float) -> list[str]:
    """The logs of dispersions that are so far above the data's own start, and have no limit there.

    The variance of independent effects has none, since its start includes all the spread of their
    own estimates. Another dispersion may have one, unless the rows have lost their information.
    """
    h, model = method.source, method.h.model
    if not h.non_quadratic:
        return []
    before, after = (h.coordinates.values(host(each)) for each in (origin, at.x[0]))
    lines = {
        name: line
        for name, line in model.description.predictors.items()
        if model.unknowns[name].role is Role.TAU
        and line.link.name == "log"
        and np.isnan(model.start[name]).all()
        and (line.expression.evaluate(after) - line.expression.evaluate(before)).mean() > rise
    }
    names = [k for k, e in lines.items() if e.variance_of and not e.variance_of[0].is_structured]
    if names or not lines or not method.restricts:
        return names
    first, last = row_information(h, origin, at.x[0]).sum(axis=1)
    return list(lines) if last < _LOST * first else []


def if_unbounded(method: Method, solution: Solution, origin: np.ndarray, rise: float) -> Solution:
    """A failure by that cause, if some dispersion has risen so far."""
    if not (names := ", ".join(risen(method, origin, solution.at, rise))):
        return solution
    failure = f"there seems to be no finite estimate, as {names} keeps rising"
    advice = _WITHOUT_A if method.restricts or method.integrates_beta else _WITH_A_PRIOR
    return replace(solution, failure=failure, advice=advice, is_unbounded=True, undetermined=[])
