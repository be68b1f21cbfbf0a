"""method="auto": the first-order fit if its error is small, or else the best that applies."""

from collections.abc import Callable, Iterator
from dataclasses import replace

from hlik.criteria.refinements.nesting import MAX_DIMENSION, Nesting
from hlik.derivatives.likelihood import HLikelihood
from hlik.errors import OverLimit
from hlik.results.fitted import Fitted
from hlik.results.gauge import gauge, is_exact, with_caution

ACCURATE = 0.1  # standard errors
_BY_SLICES = ", though only one effect at a time, which is rough. See check_approximation()"
_USUAL_NODES, _ROW_NODES = 11, 20_000_000  # for each effect, and in a pass of a few seconds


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


def automatic(h: HLikelihood, fit: Callable[[str, Fitted | None], Fitted]) -> Fitted:
    """fit: by a method's name, from near an earlier fit if there is one."""
    if not h.model.has_likelihood:
        return _chosen(fit("EQL", None), "with `known_phi` there is no likelihood")
    first = fit("HL(1,1)", None)
    if is_exact(h):
        return _chosen(first, "h is quadratic in any effects, so the first order is exact")
    found = gauge(first)
    if not first.solution.failure and (found is None or found.error < ACCURATE):
        first.solution = replace(first.solution, cautions=())
        reason = f"its error is gauged at {found.error if found else 0:.2f} standard errors"
        return _chosen(first, reason + _BY_SLICES * bool(found and found.better == "auto"))
    why = f"under HL(1,1), {found}" if found and found.coefficient else "HL(1,1) broke down"
    best, error = with_caution(first, found), found.error if found else float("inf")
    reason = f"{why}, but no better method applies and converges"
    for name, because in _candidates(h):
        try:
            other = fit(name, first if error < 5 else None)
        except OverLimit:
            continue
        if other.solution.failure:
            continue
        own = gauge(other)
        if own is None or own.error < error:
            best, reason = with_caution(other, own), f"{why}; {because}"
            if (error := own.error if own else 0.0) < ACCURATE:
                break
    return _chosen(best, reason)
