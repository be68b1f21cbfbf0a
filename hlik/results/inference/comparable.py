"""Refits that put on one footing the likelihoods of fits whose options were left to "auto"."""

from contextlib import suppress

from hlik.criteria.refinements.nesting import Nesting
from hlik.results.diagnostics.automatic import ALWAYS_BY_NODES, is_affordable
from hlik.results.diagnostics.gauge import is_exact
from hlik.results.fitted import Fitted

_BY_ACCURACY = ["quadrature", "EP", "HL(2,2)", "HL(1,1)"]


def compares_with(fitted: Fitted, name: str, reml: bool) -> bool:
    """Whether its likelihood is what that method would give. An exact one is any method's, but
    EQL has its own, and EP integrates beta out in its own way."""
    names = {fitted.name, name}
    if len(names) == 1:
        return True
    if any(each.startswith("EQL") for each in names) or not is_exact(fitted.h):
        return False
    return not (reml and "EP" in names and fitted.h.non_quadratic)


def refitted(fitted: Fitted, name: str, reml: bool) -> Fitted | None:
    """None if the method does not serve, or would take too long to be run unasked."""
    if compares_with(fitted, name, reml):
        found = fitted if reml == fitted.reml else fitted.maximising(reml)
        return found if found.solution.is_maximum else None
    if name == "quadrature" and not (
        is_affordable(fitted.h) or Nesting.fits(fitted.h, ALWAYS_BY_NODES)
    ):
        return None
    with suppress(ValueError):
        if (found := fitted.again(fitted.h, name, reml)).solution.is_maximum:
            return found
    return None


def _methods(fits: list[Fitted]) -> list[str]:
    """To try in turn: the one that was named, or else from the most accurate that was chosen."""
    rough = [each for each in fits if not is_exact(each.h) or each.name.startswith("EQL")]
    if named := {each.name for each in rough if each.asked.method != "auto"}:
        return list(named) if len(named) == 1 else []
    ranks = [_BY_ACCURACY.index(each.name) for each in rough if each.name in _BY_ACCURACY]
    return _BY_ACCURACY[min(ranks) :] if ranks else []


def comparable(fits: list[Fitted]) -> list[Fitted]:
    """A method or a `reml` that was named is kept. Where no method serves all, they keep theirs."""
    has_ml = not all(each.reml for each in fits)

    def by(name: str | None, fitted: Fitted) -> Fitted | None:
        name = name if name and fitted.asked.method == "auto" else fitted.name
        is_free = fitted.asked.reml == "auto" and not name.startswith("HL(0")
        return refitted(fitted, name, fitted.reml and not (has_ml and is_free))

    for name in [*_methods(fits), None]:
        found = []
        for each in fits:
            if (refit := by(name, each)) is None:
                break
            found.append(refit)
        else:
            return found
    return fits
