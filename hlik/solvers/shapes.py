"""The shapes of a density, which begin as the simpler models that they contain.

A shape is held at its neutral value while the rest is fitted, effects included, since without them
it would take up their spread. It is then set free, so the fit ends no lower than that special case.

The neutral value is often a root of the score by symmetry, as a skewness of 0 is. The criterion is
cubic or quartic there along a curved ridge, so no information shows the way up. Only a refit at
a distance does.

Where h is not concave, A has poles away from the estimates, so these fits leave it out.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import combinations

import numpy as np

from hlik.backends.primitives import host
from hlik.criteria.laplace import NONE
from hlik.criteria.method import Evaluation, Method
from hlik.derivatives.likelihood import HLikelihood
from hlik.errors import NoMode
from hlik.solvers.information import dispersion_units
from hlik.solvers.newton import Search
from hlik.solvers.scoring import scored
from hlik.solvers.step import Curvature
from hlik.terms.term import PriorTerm, Term
from hlik.terms.unknown import Role, Unknown

_AT_REST = 0.05  # in a shape's units
_TIED = 1e-3
_PLAIN = 3.0  # a unit whose log is smaller is as good as 1
_FALL = 0.1  # for each row of a density, at a distance that is far enough


def irregular_terms(h: HLikelihood) -> list[Term]:
    """Those that may be convex, or have roots by symmetry: neither normal nor like a GLM's.

    A term without means or effects, whose parameters a normal one has, is that one's constant.
    """
    terms = [each for each in h.terms if not isinstance(each.source, PriorTerm)]
    if all(each.source.is_like_a_glm for each in terms):
        return []
    at, of_normals, others = h.coordinates, set[Unknown](), []
    in_mean, in_dispersion = h.active_inputs(np.concatenate([at.v, at.beta])), h.active_inputs(at.b)
    for term, first, second in zip(h.terms, in_mean, in_dispersion, strict=True):
        if term.source.is_like_a_glm or term not in terms:
            continue
        if (active := first or second) and term.traced.is_quadratic(active):
            of_normals.update(term.source.unknowns)
        else:
            others.append((term.source, active))
    return [term for term, active in others if active or not of_normals.issuperset(term.unknowns)]


def may_mislead(h: HLikelihood, x: np.ndarray) -> bool:
    """Whether a search from x can end at a root that is no maximum, or not the highest."""
    if _possible_shapes(h, terms := irregular_terms(h)):
        return True
    means = np.concatenate([np.arange(h.coordinates.n_random), h.coordinates.beta])
    return bool(terms) and h.expand(x[None]).may_be_convex(means)


def _unstarted_shapes(method: Method) -> list[np.ndarray]:
    """The searched coordinates of each shape that the user gave no start."""
    at, start = method.h.coordinates, method.h.model.start
    shapes = (u for u in at.unknowns if u.starts_held and np.isnan(start[u.name]).all())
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
    is_restricted = method.restricts and irregular_terms(method.h)
    if is_restricted and method.h.expand(x[None]).may_be_convex(method.mean_border.coordinates):
        method, stages = method.of_first, [*stages, NONE]
    for held in stages:
        with suppress(NoMode):  # it is only a start
            x = _fitted(method, held, x[None], 0.1).x[0]
    return x


def set_units(h: HLikelihood, x: np.ndarray) -> None:
    """On the identity link a shape may have the response's units, which its curvature shows."""
    description = h.model.description
    links = {name: line.link for name, line in description.predictors.items()} | description.vectors
    own = {e: rows for e, rows in _possible_shapes(h, h.model.terms).items() if e.name in links}
    own = {e: rows for e, rows in own.items() if links[e.name].name == "identity"}
    curvatures = h.expand(x[None]).curvature_scale[0] if own else x
    for unknown, rows in own.items():
        unit = np.sqrt(rows / curvatures[h.coordinates.of_unknown[unknown]].sum())
        if _PLAIN < abs(np.log(unit)) < 50:
            unknown.unit = float(unit)


def _possible_shapes(h: HLikelihood, among: Sequence[Term]) -> dict[Unknown, int]:
    """Each with the rows of its density. A term without a law does not say which parameters are
    shapes, so in these terms any may be."""
    vectors = h.model.description.vectors
    return {
        unknown: term.n_observations or max(each.size for each in term.expressions.values())
        for term in h.model.terms
        if not isinstance(term, PriorTerm)
        for unknown in term.unknowns
        if unknown.role is Role.TAU
        and (unknown.is_shape or unknown.name in vectors or (not term.law and term in among))
    }


def _resting(method: Method, at: Evaluation) -> dict[int, int]:
    """The first parameter of each possible shape that is still at 0, or level if it is a vector."""
    found, shapes = {}, _possible_shapes(method.h, irregular_terms(method.h))
    x = method.of_searched(at.x)[0] / dispersion_units(method) if shapes else NONE
    for unknown, rows in shapes.items():
        own = np.isin(method.searched, method.h.coordinates.of_unknown[unknown])
        is_vector = unknown.name in method.h.model.description.vectors and own.sum() > 1
        if own.any() and (np.ptp(x[own]) if is_vector else np.abs(x[own]).max()) < _AT_REST:
            found[int(own.argmax())] = rows
    return found


def _tied(method: Method, at: Evaluation) -> dict[int, int]:
    """The first parameter of each unknown that equals another of its density, as the means of two
    classes do until they part."""
    x, of, found = method.of_searched(at.x)[0], method.h.coordinates.of_unknown, {}
    for term in irregular_terms(method.h):
        own = [
            np.flatnonzero(np.isin(method.searched, of[u]))
            for u in term.unknowns
            if not u.is_random
        ]
        for a, b in combinations(own, 2):
            if len(a) == len(b) > 0 and np.abs(x[a] - x[b]).max() <= _TIED * np.abs(x[a]).max():
                found[int(b[0])] = term.n_observations or term.n_rows
    return found


def _exchanged(method: Method, at: Evaluation) -> Iterator[np.ndarray]:
    """x with two unstarted coefficients exchanged, if only the effects can tell that from x.

    The two rates of a compartment model are such a pair.
    """
    h, of = method.h, method.h.coordinates.of_unknown
    means = [u for u in h.model.with_role(Role.BETA) if np.isnan(h.model.start[u.name]).all()]
    for a, b in combinations([of[each] for each in means if each.other_guesses], 2):
        if len(a) == len(b) > 0 and h.coordinates.n_random:
            x = np.repeat(host(at.x), 2, axis=0)
            x[:, : h.coordinates.n_random], x[1, a], x[1, b] = 0, x[0, b], x[0, a]
            if np.ptp(values := h.conditional.expand(x).value) < 1e-7 * abs(values[0]):
                yield np.asarray(x[1:], like=at.x)


def _displaced(method: Method, at: Evaluation, j: int, sign: int, rows: int) -> np.ndarray:
    """x with one parameter moved until the criterion has clearly changed, whatever its units."""
    unit = (np.arange(len(method.searched)) == j) * dispersion_units(method)

    def moved(length: float) -> np.ndarray:
        return at.x + method.as_moves(sign * length * unit[None], at.x)

    def is_far(length: float) -> bool:
        try:
            return abs(method.at(moved(length)).value - at.value)[0] > _FALL * rows
        except NoMode:
            return True

    began_far = is_far(0.5)
    for length in 0.5 * (0.5 if began_far else 2.0) ** np.arange(1, 21):
        if is_far(length) != began_far:
            return moved(length * (1.5 if began_far else 0.75))
    return moved(1.0)


def _well_determined(method: Method, curvature: Curvature | None) -> np.ndarray:
    """A root by symmetry is not, however many rows there are."""
    if curvature is None:
        return np.zeros(len(method.searched), dtype=bool)
    values, vectors = curvature.eigen
    variances = (curvature.scale @ vectors) ** 2 @ (1 / np.maximum(values, 1e-12))
    return variances < (2 * _AT_REST * dispersion_units(method)) ** 2


def off_symmetry(
    method: Method,
    at: Evaluation,
    curvature: Curvature | None = None,
    ridges: Sequence[np.ndarray] = (),
) -> Evaluation | None:
    """A higher root, from either side of each shape that is at rest and of each of these ridges."""
    h = method.h
    if method.approximates_h or not ((terms := irregular_terms(h)) or _possible_shapes(h, ())):
        return None
    best, is_known = at, _well_determined(method, curvature)
    resting = _tied(method, at) | {j: e for j, e in _resting(method, at).items() if not is_known[j]}
    own = h.coordinates.of([*_possible_shapes(h, ()), *(u for e in terms for u in e.unknowns)])
    leading = (int(np.abs(each).argmax()) for each in ridges)
    along = {j: h.n_rows for j in leading if method.searched[j] in own}
    for j, rows in (resting or along).items():
        centre, held = best, np.setdiff1d(method.searched[j], h.coordinates.beta)
        if best is not at and j not in _tied(method, best) | _resting(method, best):
            continue  # it moved with an earlier one
        for sign in (1, -1):
            with suppress(NoMode):
                aside = _fitted(method, held, _displaced(method, centre, j, sign, rows), 0.1)
                reached = _fitted(method, NONE, aside.x, 1e-8)
                best = reached if reached.value[0] > best.value[0] + 1e-6 else best
    for x in _exchanged(method, best):
        with suppress(NoMode):
            reached = _fitted(method, NONE, x, 1e-3)
            best = reached if reached.value[0] > best.value[0] + 1e-3 else best
    return None if best is at else method.at(best.x)
