"""method="auto": the first-order fit if its error is small, or else the best that applies."""

from collections.abc import Callable, Iterator
from dataclasses import replace

from hlik.criteria.refinements.nesting import MAX_DIMENSION, Nesting
from hlik.derivatives.likelihood import HLikelihood
from hlik.results.coefficients import moves_between
from hlik.results.diagnostics.gauge import gauge, is_exact, with_caution
from hlik.results.fitted import Fitted

ACCURATE = 0.1  # standard errors
_FAR = 5.0  # likewise; a first-order fit that is further out is no start
_BY_SLICES = ", though only one effect at a time, which is rough. See check_approximation()"
_USUAL_NODES, _ROW_NODES = 11, 20_000_000  # for each effect, and in a pass of a few seconds

Fitter = Callable[[str, Fitted | None], Fitted]  # by a method's name, from near any earlier fit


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
    if not is_cheap and Nesting.fits(h, 3):
        yield "quadrature", nested


def _chosen(fitted: Fitted, reason: str) -> Fitted:
    note = f"method='auto' chose {fitted.name}: {reason}."
    fitted.solution = replace(fitted.solution, notes=(note, *fitted.solution.notes))
    return fitted


def _improved(first: Fitted, error: float, fit: Fitter) -> tuple[Fitted, str]:
    """The first accurate fit by a better method, or else the least inaccurate, and the reason."""
    best, reason = first, "no better method applies and converges"
    for name, because in _candidates(first.h):
        try:
            other = fit(name, first if error < _FAR else None)
        except ValueError:  # the model is past the method's limits, or gives it no start
            continue
        own = gauge(other)
        if not other.solution.failure and (own is None or own.error < max(error, ACCURATE)):
            best, reason = with_caution(other, own), because
            if (error := own.error if own else 0.0) < ACCURATE:
                break
    return best, reason


def _kept(first: Fitted, error: float, remark: str = "") -> Fitted:
    first.solution = replace(first.solution, cautions=())
    return _chosen(first, f"its error is gauged at {error:.2f} standard errors{remark}")


def automatic(h: HLikelihood, fit: Fitter) -> Fitted:
    if not h.model.has_likelihood:
        return _chosen(fit("EQL", None), "with `known_phi` there is no likelihood")
    first = fit("HL(1,1)", None)
    if is_exact(h):
        return _chosen(first, "h is quadratic in any effects, so the first order is exact")
    found = gauge(first)
    error = found.error if found else float("inf") if first.solution.failure else 0.0
    remark = _BY_SLICES * bool(found and found.better == "auto")
    if error < ACCURATE and first.is_interior:
        return _kept(first, error, remark)
    best, reason = _improved(with_caution(first, found), error, fit)
    why = f"under HL(1,1), {found}" if found and found.coefficient else "HL(1,1) broke down"
    if error < ACCURATE:  # every score is zero on a boundary, so only a whole fit can tell
        why = "HL(1,1) ended on a boundary, and the better fit differs"
        if best is first:
            return _kept(first, error, remark)
        if (error := moves_between(first.coefficients, best.coefficients).abs().max()) < ACCURATE:
            return _kept(first, error)
    return _chosen(best, f"{why}; {reason}")
