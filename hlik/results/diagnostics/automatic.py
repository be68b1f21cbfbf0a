"""The fit that a call asks for. Under method="auto" it is the first-order fit if the error of that
is small, or else the best that applies."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from hlik.criteria.methods import METHODS
from hlik.criteria.refinements.nesting import MAX_DIMENSION, Nesting
from hlik.derivatives.likelihood import HLikelihood
from hlik.results.coefficients import moves_between
from hlik.results.diagnostics.gauge import POOR, Gauge, gauge, is_exact, with_caution
from hlik.results.diagnostics.restriction import RUNAWAY, can_run_away, restricted_if_sound
from hlik.results.fitted import Asked, Fitted
from hlik.solvers.estimate import estimate
from hlik.solvers.runaway import HIGH, if_unbounded, risen, row_information
from hlik.terms.description import Values

ACCURATE = 0.1  # standard errors
ALWAYS_BY_NODES = 3  # effects at once, for which quadrature is a last resort whatever it costs
_FAR = 5.0  # standard errors; a first-order fit that is further out is no start
_BY_SLICES = ", though only one effect at a time, which is rough. See check_approximation()"
_CLOSER = 15  # nodes
_USUAL_NODES, _ROW_NODES = 11, 20_000_000  # for each effect, and in a pass of a few seconds
# Of its move from the first order, about the most that each misses by where L can be computed.
_SHARE_LEFT = {"EP": 0.25, "HL(2,2)": 0.5}

# By a method's name, after any earlier fit, which may serve as a start.
Fitter = Callable[[str, Fitted | None, bool], Fitted]


def is_affordable(h: HLikelihood) -> bool:
    """Whether quadrature applies, at a cost that a user would wait for unasked."""
    powers = range(MAX_DIMENSION + 1)
    return Nesting.fits(
        h, max(k for k in powers if k < 2 or h.n_rows * _USUAL_NODES**k <= _ROW_NODES)
    )


def _candidates(h: HLikelihood) -> Iterator[tuple[str, str]]:
    nested = "the effects form small or nested clusters, which quadrature integrates exactly"
    if is_cheap := is_affordable(h):
        yield "quadrature", nested
    beyond = "quadrature failed" if is_cheap else "the effects are too linked for quick quadrature"
    yield "EP", f"{beyond}, but they are normal and each row has one random predictor"
    yield "HL(2,2)", f"{beyond}, and expectation propagation does not serve"
    if not is_cheap and Nesting.fits(h, ALWAYS_BY_NODES):
        yield "quadrature", nested


def _chosen(fitted: Fitted, reason: str, found: Gauge | None = None) -> Fitted:
    """Its own cautions and advice would name methods that have just been tried."""
    notes, cautions = [f"method='auto' chose {fitted.name}: {reason}."], list[str]()
    if found is not None and found.error >= ACCURATE:
        # On large data the bound for EP is of many standard errors, and far above its usual error.
        is_poor = found.error >= POOR and not (found.is_bound and fitted.name == "EP")
        (cautions if is_poor else notes).append(
            f"No exact method serves for this model. Under {fitted.name}, {found}."
        )
    own = fitted.solution
    advice = None if "method=" in (own.advice or "") else own.advice
    fitted.solution = replace(
        own, notes=(*notes, *own.notes), cautions=tuple(cautions), advice=advice
    )
    return fitted


def _kept(first: Fitted, error: float, remark: str = "") -> Fitted:
    return _chosen(first, f"its error is gauged at {error:.2f} standard errors{remark}")


def _error(first: Fitted, found: Gauge | None) -> float:
    """A fit has no gauge if it failed, or if it needs none."""
    return found.error if found else np.inf if first.solution.failure else 0.0


def _largest_move(first: Fitted, other: Fitted) -> tuple[float, str]:
    moves = moves_between(first.coefficients, other.coefficients).abs()
    return (moves.max(), "{} [{}]".format(*moves.idxmax())) if len(moves) else (0.0, "")


def _is_saturated(fitted: Fitted) -> bool:
    """Where a huge variance saturates the rows, an expansion has a maximum even if the likelihood
    has none."""
    if not risen(fitted.method, fitted.solution.origin, fitted.solution.at, HIGH):
        return False
    before, after = row_information(fitted.h, fitted.solution.origin, fitted.x).sum(axis=1)
    return bool(before > RUNAWAY * after)


def _unchecked(first: Fitted, best: Fitted) -> Gauge | None:
    """How far off a fit may be, where there is nothing better to set beside it."""
    if best.name not in _SHARE_LEFT or first.solution.failure:
        return None
    move, coefficient = _largest_move(best, first)
    return Gauge(_SHARE_LEFT[best.name] * move, coefficient, None, is_bound=True)


def _improved(first: Fitted, found: Gauge | None, fit: Fitter) -> tuple[Fitted, str, Gauge | None]:
    """The first accurate fit by a better method, or else the least inaccurate; why; its error."""
    best, reason = first, "no better method applies and converges"
    error = _error(first, found)
    is_near = error < _FAR and first.is_interior
    for name, because in _candidates(first.h):
        try:
            other = fit(name, first, is_near)
        except ValueError:  # the model is past the method's limits, or gives it no start
            continue
        if other.solution.is_unbounded:  # a maximum of a rougher criterion would be spurious
            return other, because, None
        own = gauge(other)
        if not other.solution.failure and (own is None or own.error < max(error, ACCURATE)):
            best, reason, found = other, because, own or _unchecked(first, other)
            if (error := own.error if own else 0.0) < ACCURATE:
                break
    return best, reason, found


def _automatic(h: HLikelihood, fit: Fitter) -> Fitted:
    first = fit(first_method(h), None, False)
    if not h.model.has_likelihood:
        cautions = first.solution.cautions
        first = _chosen(first, "with `known_phi` there is no likelihood")
        first.solution = replace(first.solution, cautions=cautions)
        return first
    if is_exact(h):
        return _chosen(first, "h is quadratic in any effects, so the first order is exact")
    found = gauge(first)
    if found and ACCURATE / 3 < found.error < ACCURATE and Nesting.fits(h, 1):
        found = gauge(first, _CLOSER)  # five nodes can miss half the error of skewed clusters
    if found and found.error < POOR and _is_saturated(first):
        found = Gauge(np.inf, "", None)  # its errors are as huge, so the gauge says nothing
    error = _error(first, found)
    remark = _BY_SLICES * bool(found and not found.better)
    if error < ACCURATE and first.is_interior:
        return _kept(first, error, remark)
    best, reason, left = _improved(first, found, fit)
    if best.name in ("HL(1,1)", "HL(2,2)") and _is_saturated(best):
        solution = if_unbounded(best.method, best.solution, best.solution.origin, HIGH)
        return _chosen(replace(best, solution=solution), reason)
    why = f"under HL(1,1), {found}" if found and found.coefficient else "HL(1,1) broke down"
    if error < ACCURATE:  # every score is zero on a boundary, so only a whole fit can tell
        why = "HL(1,1) ended on a boundary, and the better fit differs"
        if best is first:
            return _kept(first, error, remark)
        if not best.solution.failure and (error := _largest_move(first, best)[0]) < ACCURATE:
            return _kept(first, error)
    return _chosen(best, reason if best is first else f"{why}; {reason}", left)


def first_method(h: HLikelihood, name: str = "auto") -> str:
    """That of the first fit that `as_asked` makes."""
    return name if name != "auto" else "HL(1,1)" if h.model.has_likelihood else "EQL"


def as_asked(
    h: HLikelihood,
    asked: Asked,
    solver: str = "auto",
    backend: str = "numpy",
    start: Values | None = None,
    first: Fitted | None = None,
) -> Fitted:
    """start: the estimates of a like model, to begin from.

    first: a fit of h that is already made, for use if it is one of those that are needed.
    """

    def by(name: str, near: Fitted | None, reml: bool) -> Fitted:
        if first is not None and (first.name, first.reml) == (name, reml):
            return first
        method = METHODS[name](h, reml)
        values = near.values if near else start
        x = None if values is None else method.h.coordinates.point(values)
        # Its peak has been chosen, but the first order may misrank those of dispersion effects.
        is_local = near is not None and not len(h.coordinates.b)
        return Fitted(name, reml, *estimate(method, solver, backend, x, is_local))

    def fit(name: str, earlier: Fitted | None, is_near: bool) -> Fitted:
        near = earlier if is_near else None
        if asked.reml == "auto" and can_run_away(h, name):
            return restricted_if_sound(partial(by, name, near), bool(earlier and not earlier.reml))
        return by(name, near, bool(asked.reml))

    if asked.method == "auto":
        fitted = _automatic(h, fit)
    else:
        fitted = with_caution(fitted := fit(asked.method, None, False), gauge(fitted))
    fitted.asked = asked
    return fitted
