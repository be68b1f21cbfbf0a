"""The error of any expression that is linear in the fitted unknowns, and its degrees of freedom.

Its variance is that of its effects given the parameters, plus that of beta given tau as the effects
follow, plus T cov(tau) T' with T its slope in tau as all the modes follow (Kass & Steffey).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from hlik.backends.maps import apply
from hlik.cores import cached_property
from hlik.criteria.clusters import Clusters
from hlik.criteria.mode import positive_factor
from hlik.criteria.profile import Point
from hlik.criteria.stages import beside_b
from hlik.derivatives.inputs import Input
from hlik.derivatives.likelihood import Expansion
from hlik.errors import NoMode, NotPositiveDefinite
from hlik.linalg.bordered import Border
from hlik.linalg.factor import SparseFactor
from hlik.linalg.information import row_variances, standard_rows
from hlik.results.degrees import matched
from hlik.results.fitted import Fitted
from hlik.results.moves import (
    dispersion_weighting,
    followed,
    positive_weighting,
    tau_errors,
    with_beta,
)
from hlik.results.singular import centred_slopes, from_centred, reported_factors
from hlik.terms.description import Values
from hlik.terms.expression import Expression

_ENTRIES_AT_ONCE = 10_000_000  # of the slopes in the parameters
_MOST_LINKED = 16  # dispersion effects, each of which costs a pass over the data
_SHORT = 1e-4  # of a standard deviation
_ONE_SIDED = 0.1  # of a central difference's step

Unseen = Callable[[Values], np.ndarray]


@dataclass(frozen=True)
class Parts:
    """given: factors of the effects' information, each with the sparse rows that act on it.

    slopes: in the parameters, as (parameters, rows), with the effects following beta and gamma.
    """

    given: list[tuple[SparseFactor, Any]]
    slopes: np.ndarray

    def variance(self, covariance: np.ndarray) -> np.ndarray:
        through_parameters = (covariance @ self.slopes * self.slopes).sum(axis=0)
        return sum((row_variances(*each) for each in self.given), through_parameters)


class Uncertainty:
    """That of a fit's unknowns under one rule for the errors. With none, the parameters are known.

    Effects in a dispersion take their information from its augmented GLM. Unless tau is taken as
    known, it is scaled to the variances that their own criterion gives them.
    """

    def __init__(self, fitted: Fitted, errors: str | None) -> None:
        self._fitted, self._method = fitted, fitted.method
        self._at, self._expansion = self._method.h.coordinates, fitted.solution.at.point.expansion
        size = self._at.size - self._at.n_random
        self._covariance = np.zeros((size, size)) if errors is None else fitted.covariance(errors)
        self.carries_tau = errors not in (None, "conditional") and fitted.solution.is_maximum
        self._mean, self._second = self._method.mean_border, None
        if len(self._at.b) and not self._method.joint:
            self._second = Border.of(
                self._method.h, self._at.b, self._at.of(beside_b(fitted.model))
            )

    @cached_property
    def _weighted(self) -> Callable[[Expansion], Expansion]:
        assert self._second is not None
        return dispersion_weighting(self._second, self._expansion)

    @cached_property
    def _scale_of_b(self) -> Any:
        return self._scale_at(self._fitted.solution.at.point)

    def _scale_at(self, point: Point) -> Any:
        assert self._second is not None
        border = Border.of(self._method.h, self._at.b, self._method.eliminated_with_b)
        factor = positive_factor(border, self._weighted(point.expansion))[0]
        own = np.arange(len(self._at.b))
        working = factor.inverse_at(own, own, border.information.plan.diagonal[own])
        exact = point.covariance()[0][0]
        return sparse.diags_array(np.sqrt(np.where(working > 0, np.abs(exact / working), 1)))

    @cached_property
    def _tau(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each independent standard error of tau: the move of the parameters that their
        covariance gives, that of x, and the share of it that makes a short step."""
        method, solution, n_random = self._method, self._fitted.solution, self._at.n_random
        errors, steps = tau_errors(method, solution, self._covariance)
        moves = followed(method, solution, errors, steps)
        if errors[:, self._at.beta - n_random].any():  # their covariance says how beta moves
            moves = with_beta(method, self._expansion, moves, errors)
        return errors, moves, steps

    @cached_property
    def moves(self) -> np.ndarray:
        """Of every unknown on its own scale, as (standard errors of tau, coordinates)."""
        natural = np.vstack(
            [self._tau[1][:0], *map(self._expansion.to_natural, self._tau[1][:, None])]
        )
        return centred_slopes(reported_factors(self._expansion), natural.T, 0).T

    @cached_property
    def given_tau(self) -> np.ndarray:
        """The covariance of the parameters that those moves leave, which is beta's."""
        return self._covariance - self._tau[0].T @ self._tau[0]

    def parts(
        self, mapped: Input, size: int, at: Expansion | None = None, scale: Any = None
    ) -> Parts:
        """At the estimates, or by the information of h at another point."""
        expansion, n_random, given = at or self._expansion, self._at.n_random, []
        slopes = np.zeros((len(self._covariance), size))
        slopes[mapped.columns - n_random] = mapped.design
        slopes = from_centred(expansion, slopes)
        if (rows := mapped.effects_on(self._mean.information.effects)) is not None:
            border, rows = self._mean, standard_rows(expansion, rows)
            if np.isin(rows.indices, self._at.b).any() and not self.carries_tau:
                border = Border.of(self._method.h, border.information.effects, mapped.columns)
                factor = positive_factor(border, expansion)[0]
                sparse_factor, regression = factor.sparse, factor.regression
            else:
                sparse_factor = border.information.factor(expansion)
                regression = border.regression(expansion)
            given.append((sparse_factor, rows))
            slopes[border.parameters - n_random] -= apply(rows, regression[0])
        if self._second and (rows := mapped.effects_on(self._at.b)) is not None:
            factor = positive_factor(self._second, self._weighted(expansion))[0]
            scale = self._scale_of_b if self.carries_tau and at is None else scale
            given.append((factor.sparse, rows if scale is None else rows @ scale))
            slopes[self._second.parameters - n_random] -= apply(rows, factor.regression[0])
        return Parts(given, slopes)

    def changes(self, expression: Expression) -> np.ndarray:
        """For each independent standard error of tau, as (errors, rows)."""
        mapped = self._at.input(expression, expression.size)
        found = [np.broadcast_to(mapped.push(e[None])[0], expression.size) for e in self.moves]
        return np.reshape(found, (len(found), expression.size))

    def _by_rows(
        self, expression: Expression, at: Expansion | None, covariance: Any, scale: Any = None
    ) -> np.ndarray:
        at_once, found = max(1, _ENTRIES_AT_ONCE // max(len(covariance), 1)), [np.zeros(0)]
        for k in range(0, expression.size, at_once):
            own = expression if expression.size <= at_once else expression[k : k + at_once]
            mapped = self._at.input(own, own.size).densified()
            found.append(self.parts(mapped, own.size, at, scale).variance(covariance))
        return np.concatenate(found)

    def variance(self, expression: Expression) -> np.ndarray:
        """One without effects has just the errors of its coefficients."""
        if not (self.carries_tau and has_effects(expression)):
            return self._by_rows(expression, None, self._covariance)
        through_tau = (self.changes(expression) ** 2).sum(axis=0)
        return self._by_rows(expression, None, self.given_tau) + through_tau

    def conditional_covariance(self, at: Expansion) -> np.ndarray:
        """Of the fixed effects among the parameters, by the information of h at any point."""
        covariance, n_random = np.zeros(self._covariance.shape), self._at.n_random
        stages = [(self._mean, positive_weighting(self._mean, at))]
        stages += [(self._second, self._weighted)] if self._second else []
        for border, weighted in stages:
            own = np.ix_(*[border.parameters - n_random] * 2)
            covariance[own] = positive_factor(border, weighted(at))[0].dense.inverse[0]
        return covariance

    def conditional_variance(self, expression: Expression, at: Expansion) -> np.ndarray:
        """By the same, for the effects and the fixed effects together."""
        return self._by_rows(expression, at, self.conditional_covariance(at))

    def variance_at(self, expression: Expression, point: Point) -> np.ndarray:
        """The same at other modes, where b has the variances that its own criterion gives it."""
        at, scale = point.expansion, self._scale_at(point) if self._second else None
        return self._by_rows(expression, at, self.conditional_covariance(at), scale)

    def adjustment_for_gamma(self, at: Expansion) -> float:
        """What integrating out the fixed effects beside b adds to a criterion that has them."""
        if self._second is None or len(self._method.eliminated_with_b):
            return 0.0
        return -positive_factor(self._second, self._weighted(at))[0].schur_log_determinant[0] / 2

    def through_b(self, expression: Expression) -> np.ndarray:
        """For effects of the mean, what the uncertainty in b adds to their variances, and to the
        variances of those. It is left out where many b are linked, or any are constrained."""
        at, expansion, found = self._at, self._expansion, np.zeros((2, expression.size))
        mapped = at.input(expression, expression.size)
        if self._second is None or mapped.effects_on(at.b) is not None:
            return found
        # Independent sets of b can move at once, so the k-th of every set shares a pass.
        sets = pd.Series(Clusters.of(self._method.h).of_effect[at.b])
        ranks = sets.groupby(sets).cumcount().to_numpy()
        if ranks.max() >= _MOST_LINKED or np.isin(at.pinned, at.b).any():
            return found
        factor = positive_factor(self._second, self._weighted(expansion))[0].sparse
        of_v, known = self._mean.information.factor(expansion), np.zeros(self._covariance.shape)
        centre = self._by_rows(expression, expansion, known)
        for z in 1.0 * (ranks == np.arange(ranks.max() + 1)[:, None]):
            move = np.zeros_like(expansion.x)
            move[0, at.b] = self._scale_of_b @ factor.root_times(z[None, None])[0, 0]
            move[0, at.v] = -of_v.solve(expansion.information_times(move)[None, :, at.v])[0, 0]
            ahead = self._method.h.expand(expansion.x + _SHORT * move)
            slope = (self._by_rows(expression, ahead, known) - centre) / _SHORT
            found += np.square([mapped.push(move)[0], slope])
        return found

    def slopes(self, variance: Callable[[Expansion], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """A function of the point, and its change for each independent standard error of tau."""
        centre, (_, moves, steps) = variance(self._expansion), self._tau
        changes = [
            (variance(self._method.h.expand(self._expansion.x + step * move)) - centre) / step
            for move, step in zip(moves, _ONE_SIDED * steps, strict=True)
        ]
        return centre, np.reshape(changes, (len(changes), len(centre)))

    def share_of(self, gradient: np.ndarray) -> np.ndarray:
        """The direction among those errors in which a function of the parameters moves."""
        changes = self._tau[0] @ gradient
        return changes / (np.linalg.norm(changes) or 1)


def has_effects(expression: Expression) -> bool:
    return any(unknown.is_random for unknown in expression.maps)


def expression_variance(
    fitted: Fitted, expression: Expression, errors: str | None = "model"
) -> np.ndarray:
    """By row. `"conditional"` takes the modes as they are at the estimate of tau."""
    if stored := fitted.stored_errors:
        return stored.variance(expression)
    try:
        return Uncertainty(fitted, errors).variance(expression)
    except (NoMode, NotPositiveDefinite):  # only where the search failed, which the fit reports
        return np.full(expression.size, np.nan)


def _of_coefficients(fitted: Fitted, expression: Expression, errors: str) -> np.ndarray:
    """The degrees of freedom of its fixed part."""
    table = fitted.with_errors(errors)
    placed, size = sparse.eye_array(len(table.estimate), format="csr"), expression.size
    fixed = [(u, each) for u, each in expression.broadcast(size).maps.items() if not u.is_random]
    parts = (sparse.csr_array(each) @ placed[fitted.rows_of(u)] for u, each in fixed)
    matrix = sparse.csr_array(sum(parts, sparse.csr_array((size, placed.shape[1]))))
    at_once = max(1, _ENTRIES_AT_ONCE // max(placed.shape[1], 1))
    found = (table.degrees.each(matrix[k : k + at_once]) for k in range(0, size, at_once))
    return np.concatenate([np.zeros(0), *found])


def expression_error(
    fitted: Fitted, expression: Expression, errors: str = "model", unseen: Unseen | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The variance by row, and Satterthwaite's degrees of freedom for it.

    unseen: from the unknowns' values, a further variance by row, such as that of new groups.
    """
    if stored := fitted.stored_errors:
        return stored.error(expression, unseen)
    variance = expression_variance(fitted, expression, errors)
    further = np.zeros(1) if unseen is None else unseen(fitted.values)
    if not np.isfinite(variance).any() or not (has_effects(expression) or further.any()):
        return variance + further, _of_coefficients(fitted, expression, errors)
    uncertainty, values = Uncertainty(fitted, "model"), fitted.h.coordinates.values

    def total(at: Expansion) -> np.ndarray:
        own = uncertainty.conditional_variance(expression, at)
        return own + unseen(values(at.x[0])) if unseen and further.any() else own

    centre, slopes = uncertainty.slopes(total)
    df = matched(np.maximum(variance + further, centre), (slopes**2).sum(axis=0))
    if errors == "sandwich":
        df = np.minimum(df, _of_coefficients(fitted, expression, errors))
    return variance + further, df
