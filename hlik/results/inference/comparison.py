"""Likelihood-ratio tests, each on the criterion that suits its hypothesis."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from hlik.criteria.methods import for_likelihood
from hlik.errors import NoMode
from hlik.results.fitted import Fitted
from hlik.results.inference.comparable import compares_with
from hlik.results.inference.nesting import Outline
from hlik.results.inference.pairing import Rows, are_alike, paired
from hlik.terms.unknown import Role

_ZERO = 1e-6  # a statistic below this is the point mass of a mixture


def _responses(fitted: Fitted) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each with its weights."""
    if not fitted.model.description.responses:
        y = np.ravel(fitted.model.terms[0].data.get("y", 0.0))
        return [(y, np.full(len(y), fitted.model.nobs))]
    return [
        (
            np.sum(each.columns, axis=0) if each.is_timed else each.columns[0],
            np.ones(len(each.kept)) if each.term.weights is None else each.term.weights,
        )
        for each in fitted.model.responses("compare()")
    ]


def _in_one_order(first: pd.DataFrame, other: pd.DataFrame) -> bool:
    """Whether two tables agree row by row, wherever both have a value."""
    if len(first) != len(other):
        return False
    names = first.columns.intersection(other.columns)
    own, theirs = (each[names].reset_index(drop=True).astype(object) for each in (first, other))
    is_complete = own.notna().all(axis=1) & theirs.notna().all(axis=1)
    return own[is_complete].equals(theirs[is_complete])


def _dropped_the_same(first: Fitted, other: Fitted) -> bool:
    """Two fits of one table can lose different rows that have the same responses."""
    if first.model.recipe is None or other.model.recipe is None:
        return True
    sides = [
        zip(each.model.description.responses, each.model.recipe.responses.values(), strict=True)
        for each in (first, other)
    ]
    for (a, own), (b, theirs) in zip(*sides, strict=True):
        if not a.index.equals(b.index) or np.array_equal(a.kept, b.kept):
            continue
        is_shuffled = not _in_one_order(own.data, theirs.data)
        if not (is_shuffled and paired(Rows.of(first, a), Rows.of(other, b))[1]):
            return False
    return True


def require_same_rows(fits: list[Fitted]) -> None:
    first = fits[0]
    for k, other in enumerate(fits[1:], 2):
        own, theirs = _responses(first), _responses(other)
        is_same = len(own) == len(theirs) and all(map(are_alike, own, theirs))
        if not (is_same and _dropped_the_same(first, other)):
            raise ValueError(
                f"Fits 1 and {k} are on different rows or responses ({first.model.nobs:,} and "
                f"{other.model.nobs:,} rows), so their likelihoods do not compare. Drop the rows "
                "that either lacks, and fit both to the same response."
            )


def _gamma(outline: Outline) -> set[Any]:
    names = outline.fitted.h.coordinates.names(outline.fitted.method.eliminated_with_b)
    return {key for key, unknown in outline.unknowns.items() if unknown.name in names}


def _restricted(outline: Outline, gamma: set[Any]) -> float:
    """With `gamma` eliminated, and in units that do not depend on how a design is coded."""
    fitted = outline.fitted.maximising(True)
    at, value = fitted.h.coordinates, fitted.loglik("restricted")
    own = at.of([outline.unknowns[key] for key in gamma])
    if gamma != _gamma(outline):
        value = fitted.method.restricted_over(fitted.solution.at, own)
    return value + sum(outline.spans[key].log_volume for key in outline.keys(Role.BETA) | gamma)


def _statistic(smaller: Outline, larger: Outline, criterion: str) -> float:
    pair = [each.fitted.maximising(criterion == "restricted") for each in (smaller, larger)]
    for each in pair:
        if not each.solution.is_maximum:
            raise NoMode(f"the refit by {each.name} did not converge")
    if criterion == "marginal":
        return 2 * (pair[1].loglik("marginal") - pair[0].loglik("marginal"))
    if not smaller.has_the_mean_of(larger):
        raise ValueError(
            "Restricted likelihoods with different means do not compare, since each is the "
            "likelihood of other contrasts. Use criterion='marginal' or 'auto'."
        )
    gamma = _gamma(larger) | _gamma(smaller)
    if not smaller.has_the_same(larger, gamma):
        raise ValueError(
            f"Under {pair[1].name} the restricted likelihood eliminates the fixed effects beside "
            "the dispersion effects, and these differ between the fits. Use criterion='marginal', "
            "or method='HL(1,1)'."
        )
    return 2 * (_restricted(larger, gamma) - _restricted(smaller, gamma))


def p_value(statistic: float, df: int, boundaries: int) -> float:
    """Each parameter on a boundary is free in half the samples (Self & Liang; Stram & Lee)."""
    if statistic < _ZERO:
        return 1.0
    free = np.arange(boundaries + 1)
    degrees, shares = df - boundaries + free, special.comb(boundaries, free) / 2**boundaries
    return float(shares[degrees > 0] @ special.chdtrc(degrees[degrees > 0], statistic))


def likelihood_ratio(first: Outline, second: Outline, criterion: str) -> dict[str, Any]:
    """The columns of a test, or a note on why there is none."""
    smaller, larger = sorted([first, second], key=lambda each: each.size)
    fits, df = [smaller.fitted, larger.fitted], larger.size - smaller.size
    if criterion == "auto":
        is_restricted = all(each.reml for each in fits) and smaller.has_the_mean_of(larger)
        criterion = "restricted" if is_restricted else "marginal"
    for each in fits:
        each.require_likelihood("A likelihood-ratio test")
    if any(each.model.priors for each in fits):
        return {"note": "no test: a fit with priors does not maximise its likelihood"}
    reml = criterion == "restricted"
    names = [for_likelihood(each.name, reml) for each in fits]
    if names[0] != names[1] and not any(map(compares_with, fits, names[::-1], [reml] * 2)):
        return {"note": "no test: the methods differ"}
    if not df or (boundaries := larger.boundaries_at(smaller)) is None:
        return {"note": "no test: neither model is a special case of the other"}
    try:
        statistic = max(_statistic(smaller, larger, criterion), 0.0)
    except NoMode as reason:
        return {"note": f"no test: {reason}"}
    refitted = any(each.maximising(reml) is not each for each in fits)
    notes = [
        f"refitted by {names[1]}{' with reml=False' * (not reml)}" * refitted,
        f"chi-square mixture for {boundaries} on a boundary" * bool(boundaries),
    ]
    return {
        "criterion": criterion,
        "statistic": statistic,
        "df": df,
        "p_value": p_value(statistic, df, min(boundaries, df)),
        "note": "; ".join(filter(None, notes)),
    }
