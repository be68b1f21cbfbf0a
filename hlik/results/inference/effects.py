"""Predicted effects, with their errors and intervals.

An error is a slope at the estimate of the variance, and vanishes with it, though the effects need
not. So the interval of an effect averages its normal law over the likelihood of that variance, with
equal weight on each standard deviation. With a well determined variance that is t's.
"""

from contextlib import suppress
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from hlik.errors import NoMode, NotPositiveDefinite
from hlik.results.covariance import effect_variances
from hlik.results.degrees import matched, t_quantile
from hlik.results.fitted import Fitted
from hlik.results.inference.intervals import normal_quantile
from hlik.results.inference.linear import Uncertainty, expression_variance
from hlik.results.inference.variance_profile import VarianceProfile
from hlik.terms.expression import Expression
from hlik.terms.unknown import Unknown

_DETERMINED = 0.15  # an error of a log-variance, below which the average changes little
_ROUGHLY = 0.5  # of the root of a deviance
_NODES, _HALVINGS = 7, 24


def _conditional(fitted: Fitted, unknown: Unknown, expression: Expression) -> np.ndarray:
    if unknown.reported:
        variances = expression_variance(fitted, expression, "conditional")
    else:
        own = fitted.h.coordinates.of_unknown[unknown]
        variances = effect_variances(fitted.method, fitted.solution)[own]
    if np.isnan(variances).all():  # I_beta is indefinite, so beta takes its own covariance
        return expression_variance(fitted, expression, "conditional")
    return variances


def _mixture_ends(
    weights: np.ndarray, means: np.ndarray, deviations: np.ndarray, level: float
) -> np.ndarray:
    """As (2, effects), for normals that are given as (nodes, effects)."""
    shares = np.array([[1 - level], [1 + level]]) / 2
    ends = means + special.ndtri(shares)[..., None] * deviations
    low, high = ends.min(axis=1), ends.max(axis=1)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        is_short = weights @ special.ndtr((middle[:, None] - means) / deviations) < shares
        low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
    return (low + high) / 2


def _averaged_ends(
    fitted: Fitted,
    uncertainty: Uncertainty,
    profile: VarianceProfile,
    expression: Expression,
    others: np.ndarray,
    level: float,
) -> np.ndarray | None:
    """By the midpoint rule, as far out as the likelihood counts.

    others: what the other parameters add to each variance, and to the variance of that.
    """
    quantile = normal_quantile(level)
    low, high = (profile.reach(e * (quantile + 1), _ROUGHLY)[0] for e in (-1, 1))
    logs, means, deviations = [], [], []
    for t in low + (high - low) * (np.arange(_NODES) + 0.5) / _NODES:
        with suppress(NoMode, NotPositiveDefinite):
            if point := profile.point(t, _ROUGHLY / 3):
                variance = uncertainty.variance_at(expression, point.at.point)
                adjustment = uncertainty.adjustment_for_gamma(point.at.point.expansion)
                variance = np.maximum(variance + others[0], 1e-300)
                widening = t_quantile((1 + level) / 2, matched(variance, others[1])) / quantile
                deviations.append(np.sqrt(variance) * widening)
                means.append(expression.evaluate(fitted.h.coordinates.values(point.at.x[0])))
                logs.append(np.log(np.cosh(t)) - point.root**2 / 2 + adjustment)
    if not logs:
        return None
    return _mixture_ends(special.softmax(logs), np.array(means), np.array(deviations), level)


def _profiles(fitted: Fitted, unknown: Unknown) -> list[tuple[VarianceProfile, slice]]:
    """Those of its variances that are poorly determined, each with the effects that have it."""
    found = [
        (VarianceProfile(fitted, fitted.model.unknowns[name]), line.variance_of[1])
        for name, line in fitted.model.description.predictors.items()
        if line.variance_of and line.variance_of[0] is unknown and line.link.name == "log"
    ]
    return [each for each in found if each[0].applies and each[0].error > _DETERMINED]


def _with_intervals(
    fitted: Fitted, unknown: Unknown, expression: Expression, errors: str, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """The variances, and the ends as (2, effects)."""
    own = Uncertainty(fitted, errors)
    variance, share = own.variance(expression), (1 + level) / 2
    known, slopes = own.slopes(partial(own.conditional_variance, expression))
    by_b = own.through_b(expression)
    total = np.maximum(variance, 0) + by_b[0]
    df = matched(np.maximum(total, known), (slopes**2).sum(axis=0) + by_b[1])
    ends = expression.evaluate(fitted.values) + np.outer(
        [-1, 1], t_quantile(share, df) * np.sqrt(total)
    )
    averaged = np.full(ends.shape, np.nan)
    for profile, rows in _profiles(fitted, unknown):
        at_estimate = own.variance_at(expression, fitted.solution.at.point)
        direction = own.share_of(profile.engine_gradient)
        added = variance - at_estimate - (direction @ own.changes(expression)) ** 2
        spread = ((slopes - np.outer(direction, direction @ slopes)) ** 2).sum(axis=0)
        others = np.stack([np.maximum(added, 0), spread]) + by_b
        found = _averaged_ends(fitted, own, profile, expression[rows], others[:, rows], level)
        if found is not None:
            averaged[0, rows] = np.fmin(averaged[0, rows], found[0])
            averaged[1, rows] = np.fmax(averaged[1, rows], found[1])
    return variance, np.where(np.isnan(averaged), ends, averaged)


def effect_table(
    fitted: Fitted, unknown: Unknown, errors: str = "model", level: float = 0.95
) -> pd.DataFrame:
    expression, labels = unknown.reported or (unknown, unknown.labels)
    estimate, quantile = expression.evaluate(fitted.values), normal_quantile(level)
    if errors != "conditional" and np.isfinite(fitted.covariance(errors)).all():
        variance, ends = _with_intervals(fitted, unknown, expression, errors, level)
    else:  # a search that failed leaves tau no covariance
        variance = _conditional(fitted, unknown, expression)
        ends = estimate + np.outer([-1, 1], quantile * np.sqrt(np.maximum(variance, 0)))
    columns = {"estimate": estimate, "std_error": np.sqrt(np.maximum(variance, 0))}
    return pd.DataFrame(columns | {"conf_low": ends[0], "conf_high": ends[1]}, index=labels)
