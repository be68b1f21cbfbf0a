"""The shapes of a user's density, which begin as the simpler models that they contain.

A shape is held at its neutral value while the rest is fitted, effects included, since without them
it would take up their spread. It is then set free, so the fit ends no lower than that special case.

The neutral value is often a root of the score by symmetry, as a skewness of 0 is. The criterion is
cubic or quartic there along a curved ridge, so no information shows the way up. Only a refit at
a distance does.

Where h is not concave, A has poles away from the estimates, so these fits leave it out.
"""

from contextlib import suppress

import numpy as np

from hlik.criteria.laplace import NONE
from hlik.criteria.method import Evaluation, Method
from hlik.errors import NoMode
from hlik.solvers.newton import Search
from hlik.solvers.scoring import scored
from hlik.terms.unknown import Role, Unknown

_AT_REST = 0.05  # on the link scale
_FALL = 0.1  # for each row of a density, at a distance that is far enough


def _unstarted_shapes(method: Method) -> list[np.ndarray]:
    """The searched coordinates of each shape that the user gave no start."""
    at, start = method.h.coordinates, method.h.model.start
    shapes = (u for u in at.unknowns if u.is_shape and np.isnan(start[u.name]).all())
    own = (np.intersect1d(at.of_unknown[unknown], method.searched) for unknown in shapes)
    return [] if method.approximates_h else [each for each in own if len(each)]


def _fitted(method: Method, held: np.ndarray, x: np.ndarray, tolerance: float) -> Evaluation:
    simpler = method.holding(held)
    at = simpler.at(x)
    is_scored = tolerance > 1e-3 and not len(method.h.coordinates.b)
    return Search(simpler, scored(simpler, at) if is_scored else at).approach(tolerance)


def released_in_turn(method: Method, x: np.ndarray) -> np.ndarray:
    """The fit with every shape held, then with one fewer, and so on."""
    shapes = _unstarted_shapes(method)
    stages = [np.concatenate(shapes[k:]) for k in range(len(shapes))]
    if method.restricts and any(term.is_users for term in method.h.model.terms):
        with suppress(NoMode):
            point = method.profile.at(x[None])
            if point.expansion.may_be_convex(method.mean_border.coordinates):
                method, stages, x = method.of_first, [*stages, NONE], point.x[0]
    for held in stages:
        with suppress(NoMode):  # it is only a start
            x = _fitted(method, held, x[None], 0.1).x[0]
    return x


def _resting(method: Method, at: Evaluation) -> dict[int, int]:
    """The first coordinate of each possible shape that is still at 0, and its density's rows."""
    h, x, found = method.h, method.of_searched(at.x)[0], {}

    def may_be_a_shape(unknown: Unknown, has_law: bool) -> bool:
        is_vector = unknown.name in h.model.description.vectors
        return unknown.role is Role.TAU and (unknown.is_shape or is_vector or not has_law)

    for term in (each for each in h.model.terms if each.is_users):
        for unknown in (each for each in term.unknowns if may_be_a_shape(each, bool(term.law))):
            own = np.isin(method.searched, h.coordinates.of_unknown[unknown])
            if own.any() and np.abs(x[own]).max() < _AT_REST:
                found[int(own.argmax())] = max(each.size for each in term.expressions.values())
    return found


def _displaced(method: Method, at: Evaluation, j: int, sign: int, rows: int) -> np.ndarray:
    """x with one parameter moved until the criterion has clearly changed, whatever its units."""
    length, unit = sign * 0.5, (np.arange(len(method.searched)) == j)[None]

    def moved(length: float) -> np.ndarray:
        return at.x + method.as_moves(length * unit, at.x)

    def is_far(length: float) -> bool:
        try:
            return abs(method.at(moved(length)).value - at.value)[0] > _FALL * rows
        except NoMode:
            return True

    factor = 0.5 if (began_far := is_far(length)) else 2.0
    for _ in range(20):
        if is_far(length * factor) != began_far:
            return moved(length * factor**began_far * 1.5)
        length *= factor
    return moved(sign * 1.0)


def off_symmetry(method: Method, at: Evaluation) -> Evaluation | None:
    """A higher root, from either side of each shape that rests at 0."""
    best = at
    for j, rows in {} if method.approximates_h else _resting(method, at).items():
        centre, held = best, method.searched[[j]]
        if j not in _resting(method, best):  # it has moved with an earlier one
            continue
        for sign in (1, -1):
            with suppress(NoMode):
                aside = _fitted(method, held, _displaced(method, centre, j, sign, rows), 0.1)
                reached = _fitted(method, NONE, aside.x, 1e-8)
                best = reached if reached.value[0] > best.value[0] + 1e-6 else best
    return None if best is at else method.at(best.x)
