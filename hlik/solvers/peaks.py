"""Other maxima, in the parameters whose criterion is known to have several.

A variance at 0 may have a second peak, where the effects take up what the dispersion had. A
structure's variance may have one for a smooth curve and one for a rough one, and a serial
correlation one of each sign. No slope shows them, since the other parameters must move too. So the
parameter is held at a distance while they follow, and is then set free.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from hlik.backends.primitives import host
from hlik.criteria.method import Evaluation, Method
from hlik.errors import NoMode
from hlik.solvers.newton import Search
from hlik.solvers.verdict import Solution
from hlik.terms.description import Predictor, Values
from hlik.terms.model import Model
from hlik.terms.unknown import Role, Unknown

HIGHER = 1e-3  # in log-likelihood
# These are on a parameter's link scale.
_FAR_OUT, _SAME_PEAK = 7.0, 0.5  # from its start, as on a boundary; from its estimate
_ABOVE, _BELOW, _ASIDE = 3.0, (4.0, 9.0), 2.0
_SIZES = (0.0, -2.5, -5.0, -7.5)
_VAGUE = 1.0  # the least information, along any combination of those scales
_OUTWEIGHS = 30  # the data's information on a free effect, beside that of its own density
_LOOSELY, _STEPS = 0.3, 12  # the squared step, in standard errors, at which a trial ends


@dataclass(frozen=True)
class _Trial:
    """shift: of a line from where the fit began.

    is_far: whether a peak may lie between there and the estimate, whatever the slope there.
    """

    unknown: Unknown
    line: Predictor
    shift: float
    is_far: bool = True


def _level(line: Predictor, values: Values) -> float:
    return float(line.expression.evaluate(values).mean())


def _to_be_free(method: Method, found: Solution, effects: Unknown, elements: slice) -> float:
    """The rise in a log-variance, from its start, at which the effects are hardly shrunk.

    Independent effects start so, and those of a dispersion have no such limit.
    """
    if not effects.is_structured or effects.role is not Role.V:
        return 1.0
    expansion = method.source.expand(host(found.origin)[None])
    own = method.h.coordinates.of_unknown[effects][elements]
    total, data = (each.curvature_scale[0, own] for each in (expansion, expansion.conditional()))
    shrinkage = np.median(total[data > 0] / data[data > 0] - 1) if data.any() else 0.0
    return float(np.log(max(shrinkage * _OUTWEIGHS, np.e)))


def _shapes(model: Model) -> list[str]:
    """The correlations and ranges of structures and errors, which are one number each."""
    in_a_matrix = {u.name for e in model.terms if e.shared for u in e.shared.parameters}
    lines = model.description.predictors.items()
    names = (k for k, e in lines if e.effect and not e.variance_of and k not in in_a_matrix)
    return [name for name in names if model.unknowns[name].size == 1]


def has_several_peaks(model: Model) -> bool:
    """Whether they are looked for even from a maximum that is well inside every range."""
    return bool(_shapes(model)) or any(each.is_structured for each in model.effects)


def _trials(method: Method, found: Solution, values: Values, origin: Values) -> Iterator[_Trial]:
    at, model = method.h.coordinates, method.h.model
    is_vague = found.curvature is None or found.curvature.eigen[0].min(initial=np.inf) < _VAGUE
    for name, line in model.description.predictors.items():
        unknown = model.unknowns[name]
        if not line.effect or not np.isin(at.of_unknown[unknown], method.searched).any():
            continue
        start = _level(line, origin)
        moved = _level(line, values) - start
        if line.variance_of and line.link.name == "log":
            is_structured = line.variance_of[0].is_structured
            if is_structured or moved < -_FAR_OUT:
                free = _to_be_free(method, found, line.variance_of[0], line.variance_of[1])
                yield _Trial(unknown, line, max(free, moved + _ABOVE))
            if is_structured and moved > -2 * _FAR_OUT:
                yield from (_Trial(unknown, line, moved - each, False) for each in _BELOW)
            elif line.variance_of[0].role is Role.B and moved > _ABOVE / 2:
                yield _Trial(unknown, line, 0.0)  # the mean may rest on a few nearly exact clusters
        elif name in _shapes(model):
            is_signed = line.link.name == "atanh"
            levels = [start, -start] if is_signed else []
            if is_vague:  # weak effects may fit as well with quite another shape
                levels += [start + _ASIDE, (-start if is_signed else start) - _ASIDE]
            others = (each - start for each in levels if abs(each - start - moved) > _SAME_PEAK)
            yield from (_Trial(unknown, line, each) for each in others)


def _shifted(values: Values, unknown: Unknown, line: Predictor, shift: float) -> Values:
    return {unknown.name: values[unknown.name] + (line.levels | (unknown.size == 1)) * shift}


def _starts(method: Method, trial: _Trial, values: Values, origin: Values) -> Iterator[np.ndarray]:
    """A variance moves from the estimates. Under another shape the variance means something else,
    so it is tried at several sizes beside the rest of the fit's own start."""
    at, own = method.h.coordinates, _shifted(origin, trial.unknown, trial.line, trial.shift)
    if trial.line.variance_of:
        x, begun = at.centred.point(values | own), at.centred.point(origin | own)
        lost = at.tau[np.abs(x - begun)[at.tau] > _FAR_OUT]
        x[lost] = begun[lost]  # nothing would bring them back from a boundary
        yield at.factors.standardised(x)
        return
    lines = at.model.description.predictors.items()
    variances = {k: e for k, e in lines if e.variance_of and e.effect == trial.line.effect}
    for shift in _SIZES if variances else _SIZES[:1]:
        for name, line in variances.items():
            own |= _shifted(origin, at.model.unknowns[name], line, shift)
        yield at.point(origin | own)


def _climbed(
    method: Method, best: Evaluation, trial: _Trial, values: Values, origin: Values
) -> Evaluation | None:
    """The peak that a trial leads to, unless that is plainly the one at `values`."""
    at, (unknown, line) = method.h.coordinates, (trial.unknown, trial.line)

    def level(of: Evaluation) -> float:
        return _level(line, at.values(host(of.x)[0])) - _level(line, values)

    holding = method.holding(at.of_unknown[unknown])
    starts = [np.asarray(x[None], like=best.x) for x in _starts(method, trial, values, origin)]
    start = max(map(holding.at, starts), key=lambda each: each.value[0])
    aside = Search(holding, start).approach(_LOOSELY, _STEPS)
    aside = method.at(aside.x, near=aside)
    own = np.isin(method.searched, at.of_unknown[unknown])
    leads_back = aside.score[0, own] @ method.of_searched(best.x - aside.x)[0, own] > 0
    if leads_back and not trial.is_far and aside.value[0] < best.value[0]:
        return None
    search = Search(method, aside)
    if abs(level(search.approach(_LOOSELY, _STEPS))) < _SAME_PEAK:
        return search.at
    return search.approach(2 * HIGHER, 2 * _STEPS)


def higher_points(method: Method, found: Solution) -> list[Evaluation]:
    """Those on the way to higher maxima, highest first. The method's rule may be a coarser one."""
    if method.approximates_h or not found.is_maximum:  # equations alone do not rank their roots
        return []
    at, points, best = method.h.coordinates, [], None
    parameters = host(found.at.x[0, at.n_random :])  # the effects stay on a device until needed
    values = at.values(np.append(np.zeros(at.n_random), parameters))
    origin = at.values(host(found.origin))
    # A correlation of errors has been fitted there already, so its guess is the better guide.
    origin |= {name: at.model.unknowns[name].guess for name in _shapes(at.model)}
    if trials := list(_trials(method, found, values, origin)):
        values = at.values(host(found.at.x)[0])
    for trial in trials:
        with suppress(NoMode):
            best = best or (method.of_point(found.at.point) if method.refinement else found.at)
            point = _climbed(method, best, trial, values, origin)
            if point is not None and point.value[0] > best.value[0] + HIGHER:
                points.append(point)
    return sorted(points, key=lambda each: -each.value[0])
