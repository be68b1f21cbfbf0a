"""reml="auto": the restricted likelihood, except where it runs away.

A rewards whatever takes information from beta. In a normal model only the dispersions can, and the
likelihood soon objects. Elsewhere the estimates can also move to where the rows say little, as
binary rows do near 0 and 1, and that reward may have no end.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache

import numpy as np
from scipy import linalg

from hlik import cores
from hlik.criteria.method import Method
from hlik.criteria.methods import METHODS
from hlik.derivatives.likelihood import HLikelihood
from hlik.errors import NoMode
from hlik.results.fitted import Fitted
from hlik.solvers.newton import Search
from hlik.solvers.runaway import row_information

RUNAWAY = 2.5  # a ratio of informations, under ML and under REML
# The squared move that A causes, in standard errors. A normal model needs 0.75 for that ratio.
_SMALL_MOVE, _STEPS = 0.5, 4
_RUNS_AWAY = "the restricted likelihood runs away, to where the data say little of the mean"


def can_run_away(h: HLikelihood, name: str) -> bool:
    """Not where h is quadratic in the mean. HL(0, .) has no ML form, and EQL has no A."""
    at = h.coordinates
    has_both = name not in ("HL(0,1)", "HL(0,2)", "EQL", "EQL(pearson)")
    return bool(has_both and len(at.beta) and len(at.tau) and h.non_quadratic)


def _move(restricted: Fitted) -> float:
    at = restricted.h.coordinates
    slope = restricted.method.restriction(restricted.solution.at.point)[1][0, at.tau]
    tau = at.tau - at.n_random
    return float(slope @ restricted.covariance()[np.ix_(tau, tau)] @ slope)


def _has_lost_information(method: Method, plain: np.ndarray, restricted: np.ndarray) -> bool:
    """From one x to the other: both I_beta, and what the rows say given the same dispersions."""
    before, after = row_information(method.source, plain, restricted)
    if not (before > RUNAWAY * after).any():
        return False
    first = method.general.refined(None)
    before, after = (first.mean_information(first.at(each[None])) for each in (plain, restricted))
    return bool(linalg.eigh(after, before, eigvals_only=True)[0] < 1 / RUNAWAY)


def _other(fitted: Fitted) -> np.ndarray:
    """x after a few steps towards the fit without A if this one has it, and else with it."""
    method = METHODS[fitted.name](fitted.h, not fitted.reml).refined(fitted.method.refinement)
    return Search(method, method.at(fitted.x[None])).approach(1e-2, _STEPS).x[0]


def _is_sound(restricted: Fitted) -> bool:
    """Whether that is plain without a whole fit by ML."""
    outward, n_beta = restricted.coefficients.outward, len(restricted.h.coordinates.beta)
    if restricted.solution.failure or (outward > 0).any() or outward[:n_beta].any():
        return False
    with suppress(NoMode), cores.without_blas_threads():
        if _move(restricted) < _SMALL_MOVE:
            return True
        return not _has_lost_information(restricted.method, _other(restricted), restricted.x)
    return False


def _would_run_away(plain: Fitted) -> bool:
    if plain.solution.failure:  # A would only make it worse
        return True
    with suppress(NoMode), cores.without_blas_threads():
        return _has_lost_information(plain.method, plain.x, _other(plain))
    return False


def _as_ml(plain: Fitted, reason: str) -> Fitted:
    notes = (f"reml='auto' chose ML: {reason}.", *plain.solution.notes)
    plain.solution = replace(plain.solution, notes=notes)
    return plain


def restricted_if_sound(fit: Callable[[bool], Fitted], is_suspect: bool) -> Fitted:
    """fit: by one method, with or without REML.

    is_suspect: whether it ran away under another method. ML then comes first, since a search that
        runs away is slow to end.
    """
    fit = cache(fit)
    if is_suspect and _would_run_away(fit(False)):
        return _as_ml(fit(False), _RUNS_AWAY)
    try:
        restricted = fit(True)
    except ValueError:  # a refusal that is not of A comes again
        return _as_ml(fit(False), "the restricted likelihood has no value at any start")
    if _is_sound(restricted):
        return restricted
    plain = fit(False)
    if restricted.solution.is_unbounded:
        reason = _RUNS_AWAY
    elif restricted.solution.failure:
        reason = "no maximum of the restricted likelihood was found"
    elif not plain.solution.failure and _has_lost_information(plain.method, plain.x, restricted.x):
        reason = _RUNS_AWAY
    else:
        return restricted
    return _as_ml(plain, reason)
