"""How far an expansion's estimates are from the exact likelihood's, at a small part of their cost.

A better approximation gives its score once, at the fit's own estimates. The fit's covariance turns
that into one step of Newton's.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from hlik import cores
from hlik.criteria.laplace import LaplacePoint
from hlik.criteria.method import Order
from hlik.criteria.methods import METHODS
from hlik.criteria.profile import Point
from hlik.criteria.refinements.integral import Integral
from hlik.criteria.refinements.nesting import Nesting, quadratic_effects
from hlik.criteria.refinements.propagation import Propagation
from hlik.criteria.refinements.slices import sliced_error
from hlik.derivatives.likelihood import HLikelihood
from hlik.errors import NoMode, NotPositiveDefinite, OverLimit
from hlik.results.fitted import Fitted
from hlik.results.singular import centred_slopes, reported_factors

POOR = 0.5  # standard errors
# Five are the fewest that see the second-order term.
_NODES = {Order.FIRST: 5, Order.SECOND: 7, Order.PROPAGATION: 11}
_SWEEPS = 2  # the first can be out by a factor of two
_SITE_SLACK = 1e-8
_SLACK = 1e-5  # for each effect, in the modes that centre those nodes


@dataclass(frozen=True)
class Gauge:
    """error: that of the worst `coefficient`, in its standard errors.

    better: the method that showed it, or None if only slices did.
    is_bound: whether the error is only the most that is to be expected.
    """

    error: float
    coefficient: str
    better: str | None
    is_bound: bool = False

    def __str__(self) -> str:
        if not self.coefficient:
            return "no better approximation can be computed at its estimates"
        size = f"{self.error:.2g}" if self.error < 10 else "10 or more"
        is_off = "may be off by up to" if self.is_bound else "is likely off by about"
        return f"{self.coefficient} {is_off} {size} standard errors"


def is_exact(h: HLikelihood) -> bool:
    """Whether Laplace's method is, in the effects."""
    return len(quadratic_effects(h)) == h.coordinates.n_random


def _better_gradient(point: Point, order: Order, size: int) -> tuple[np.ndarray, str | None] | None:
    """That of the marginal likelihood, by the best means that is cheap for this structure."""
    h, is_first = point.expansion.h, order is Order.FIRST
    if order is not Order.PROPAGATION and not Nesting.fits(h, 1 if is_first else 2):
        with suppress(OverLimit, NoMode):  # it does not apply, or a site is not concave enough
            propagation = Propagation(h, size)
            if is_first and isinstance(point, LaplacePoint):
                gradient = propagation.early_gradient(point, _SWEEPS)
            else:
                gradient = propagation.at(point, slack=_SITE_SLACK).gradient
            if np.isfinite(gradient).all():
                return gradient, "EP"
    if Nesting.fits(h, 2):
        return Integral(h, size).at(point).gradient, "quadrature"
    # Slices are no better than the second order, which answers for itself by the size of its term.
    return (point.gradient + sliced_error(point), None) if is_first else None


def _score(fitted: Fitted, nodes: int) -> tuple[np.ndarray, str | None] | None:
    """In beta and tau."""
    own, at, coordinates = fitted.method, fitted.solution.at, fitted.h.coordinates
    first = METHODS["HL(1,1)"](fitted.h, fitted.reml)
    is_marginal = own.h is first.h and len(own.searched) == len(first.searched)
    is_marginal = is_marginal and not (own.joint and len(coordinates.b))
    first = first.rough or first
    point = at.point if is_marginal else first.profile.at(at.x, slack=_SLACK * coordinates.n_random)
    if (found := _better_gradient(point, own.order, nodes)) is None:
        return None
    score = found[0].copy()
    if is_marginal and not own.refinement:  # the rest of its own score is zero
        score -= point.gradient
    elif first.restricts:
        score[:, coordinates.tau] += first.restriction(point)[1][:, coordinates.tau]
    return score[0, coordinates.n_random :], found[1]


def gauge(fitted: Fitted, nodes: int | None = None) -> Gauge | None:
    """None for a fit that is by quadrature or has failed, and where nothing better is at hand."""
    h, method, at = fitted.h, fitted.method, fitted.h.coordinates
    if fitted.solution.failure or method.order not in _NODES or not h.model.has_likelihood:
        return None
    if method.order is Order.PROPAGATION and not Nesting.fits(h, 1):
        return None
    if at.size == at.n_random or (not len(at.b) and not h.non_quadratic) or is_exact(h):
        return None
    try:
        with cores.without_blas_threads():
            found = _score(fitted, nodes or _NODES[method.order])
    except (NoMode, NotPositiveDefinite):
        return Gauge(np.inf, "", None)
    if found is None:
        return None
    step = np.nan_to_num(fitted.covariance()) @ found[0]
    if not np.isfinite(step).all():
        return Gauge(np.inf, "", None)
    step = centred_slopes(reported_factors(fitted.solution.at.point.expansion), step, at.n_random)
    moves = []
    for unknown, basis in at.bases.items():
        moves.append(np.zeros(unknown.size))
        moves[-1][at.free[unknown]] = basis @ step[at.of_unknown[unknown] - at.n_random]
    table = fitted.coefficients
    errors = np.abs(np.concatenate(moves)) / np.sqrt(np.diagonal(table.engine_covariance))
    errors = np.where((table.status.to_numpy() == "") & (errors < np.inf), errors, 0)
    return Gauge(float(errors.max()), "{} [{}]".format(*at.labels[errors.argmax()]), found[1])


def with_caution(fitted: Fitted, found: Gauge | None) -> Fitted:
    """The fit, with a caution if its error is large."""
    if found is not None and found.error >= POOR:
        named = f"{found.better!r} or " * bool(found.better)
        caution = (
            f"{fitted.name} is a poor approximation to the likelihood here: {found}. Use "
            f"method={named}'auto'."
        )
        fitted.solution = replace(fitted.solution, cautions=(*fitted.solution.cautions, caution))
    return fitted
