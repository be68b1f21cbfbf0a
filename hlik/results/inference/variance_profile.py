"""The profile likelihood of a variance or correlation, from a few evaluations of the criterion.

A profile by refits costs a search for each point. Here the other parameters follow by their
regression on the variance, and then by Newton's steps under the information of the fit.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from hlik import cores
from hlik.cores import cached_property
from hlik.criteria.method import Evaluation
from hlik.derivatives.factors import Factor
from hlik.derivatives.likelihood import HLikelihood
from hlik.errors import NoMode, NotPositiveDefinite
from hlik.results.fitted import Fitted
from hlik.results.singular import centred_slopes, from_centred, reported_factors
from hlik.solvers.line_search import gain
from hlik.terms.unknown import Unknown

_LEAST, _MOST = 0.003, 7.0  # values of t that count as a variance of 0, and as one without bound
_MAX_POINTS, _MAX_STEPS = 10, 3
_LONGEST = 1.5  # step of a dispersion, in its units


@dataclass(frozen=True)
class ProfilePoint:
    """root: that of the deviance, with the sign of the move from the estimate."""

    t: float
    root: float
    at: Evaluation


def typical_weights(fitted: Fitted, unknown: Unknown) -> tuple[np.ndarray, float]:
    """From a line's coefficients to its mean over its rows: the weights and the offset."""
    expression = fitted.model.description.predictors[unknown.name].expression
    return np.asarray(expression.maps[unknown].mean(axis=0)).ravel(), expression.offset.mean()


def _correlated(h: HLikelihood, variance: Unknown) -> Factor | None:
    """The free covariance of several effects that this variance is part of, as a factor."""
    at = h.coordinates
    for term in h.model.terms:
        own = term.shared.parameters if term.shared else ()
        if (
            term.shared
            and variance in set(own)
            and len(own) > 1
            and all(at.free[u].all() for u in own)
        ):
            positions, sizes = np.concatenate([at.of_unknown[u] for u in own]), term.shared.sizes
            return Factor(term, np.empty((0, len(sizes)), dtype=int), positions, np.array(sizes))
    return None


class VarianceProfile:
    """In t = asinh(sqrt(variance / scale)), in which the root of the deviance is nearly linear.

    A variance with covariates is that at their mean. error: that of its log; inf at 0.
    """

    def __init__(self, fitted: Fitted, unknown: Unknown) -> None:
        self._fitted, self._method, self._unknown = fitted, fitted.method, unknown
        at, table, rows = self._method.h.coordinates, fitted.coefficients, fitted.rows_of(unknown)
        weights, offset = self._weights()
        free, self._own = at.free[unknown], at.of_unknown[unknown]
        self._gradient = np.zeros(at.size)  # of its log, in centred coordinates
        self._gradient[self._own] = weights[free] @ at.bases[unknown]
        self._centred = self._method.h.factors.reported(fitted.x)
        self._offset = weights @ fitted.values[unknown.name] + offset
        self._offset -= self._gradient @ self._centred
        self.estimate = self._variance(self._centred)

        factors = reported_factors(fitted.solution.at.point.expansion)
        self.engine_gradient = self._in_engine(fitted.solution.at)
        column = centred_slopes(factors, fitted.covariance() @ self.engine_gradient, at.n_random)
        square = float(column @ self._gradient[at.n_random :])
        self._shift, self._regression = np.zeros((2, at.size))
        self.is_zero = bool(weights @ table.outward[rows] < -1e-3 * np.abs(table.outward).max())
        if self.is_zero:
            self._shift[self._own] = at.roots[unknown] @ table.outward[rows][free]
        elif square > 0:
            self._regression[at.n_random :] = column / square
            self._shift[self._own] = self._regression[self._own]
            self._regression[self._own] = 0
        self._shift /= self._shift @ self._gradient or 1
        self.error = np.inf if self.is_zero else np.sqrt(max(square, 0))
        self.applies = bool(
            fitted.solution.is_maximum
            and fitted.model.has_likelihood
            and (self.is_zero or (square > 0 and (table.status.iloc[rows][free] == "").all()))
        )

    def _weights(self) -> tuple[np.ndarray, float]:
        """From the coefficients to its log."""
        return typical_weights(self._fitted, self._unknown)

    @property
    def _has_curvature(self) -> bool:
        """Whether the fit's covariance of its own coordinates is more than round-off."""
        return not self.is_zero

    def _variance(self, centred: np.ndarray) -> float:
        return float(np.exp(self._gradient @ centred + self._offset))

    def _in_engine(self, at: Evaluation) -> np.ndarray:
        """The gradient of its log in the engine's parameters."""
        own = self._gradient[self._method.h.coordinates.n_random :, None].copy()
        return from_centred(at.point.expansion, own)[:, 0]

    @cached_property
    def _scale(self) -> float:
        """Its standard error. At 0 it has none, and the search's start has the right units."""
        if not self.is_zero:
            return self.estimate * self.error
        return max(self._variance(self._origin), 1e3 * self.estimate)

    @cached_property
    def _origin(self) -> np.ndarray:
        origin, h = self._fitted.solution.origin, self._method.h
        return h.coordinates.initial() if origin is None else h.factors.reported(origin)

    def _with_its_shape(self, centred: np.ndarray, variance: float) -> np.ndarray:
        """A series' innovations can vanish as its rho tends to 1. The two then come back together,
        until rho is where the search began."""
        fitted, at, rates = self._fitted, self._method.h.coordinates, np.zeros(len(centred))
        lines = fitted.model.description.predictors
        for name, line in lines.items():
            if line.effect == lines[self._unknown.name].effect:
                unknown = fitted.model.unknowns[name]
                outward = fitted.coefficients.outward[fitted.rows_of(unknown)][at.free[unknown]]
                if unknown is self._unknown or line.variance_of is None:
                    rates[at.of_unknown[unknown]] = at.roots[unknown] @ outward
        moved = centred + rates / (rates @ self._gradient) * np.log(variance / self.estimate)
        return np.clip(moved, *np.sort([centred, self._origin], axis=0))

    def t_of(self, variance: float) -> float:
        return float(np.arcsinh(np.sqrt(variance / self._scale)))

    def variance_at(self, t: float) -> float:
        return float(self._scale * np.sinh(t) ** 2)

    def _criterion(self, at: Evaluation) -> float:
        return self._method.restricted(at) if self._fitted.reml else self._method.marginal(at)

    def _evaluated(
        self, centred: np.ndarray, variance: float, near: Evaluation | None
    ) -> Evaluation:
        """With this variance, and the other parameters as in `centred`."""
        h, x = self._method.h, (near or self._fitted.solution.at).x.copy()
        centred = centred + self._shift * np.log(variance / self._variance(centred))
        x[0, h.coordinates.n_random :] = h.factors.standardised(centred)[h.coordinates.n_random :]
        return self._method.at(x, near=near)

    def _step(self, at: Evaluation) -> np.ndarray:
        """Newton's, among the searched parameters that leave the variance as it is."""
        method, curvature = self._method, self._fitted.solution.curvature
        assert curvature is not None
        own, is_mean = method.searched - method.h.coordinates.n_random, method.is_mean
        covariance = self._fitted.covariance()[np.ix_(own, own)] * np.outer(~is_mean, ~is_mean)
        gradient = self._in_engine(at)[own]
        if not self._has_curvature:
            is_other = ~np.isin(method.searched, self._own)
            covariance = covariance * np.outer(is_other, is_other)
        elif (square := gradient @ (column := covariance @ gradient)) > 0:
            covariance = covariance - np.outer(column, column) / square
        step = covariance @ at.score[0]
        step /= max(1.0, np.abs(np.linalg.solve(curvature.scale, step)).max() / _LONGEST)
        if is_mean.any():  # its information changes too much with a variance to be kept
            step[is_mean] = np.linalg.solve(method.mean_information(at), at.score[0, is_mean])
        return step

    def _maximised(
        self, at: Evaluation, variance: float, tolerance: float
    ) -> tuple[Evaluation, float]:
        """After those steps, with the gain that one more would bring."""
        method, share = self._method, 1.0
        for _ in range(_MAX_STEPS):
            step = share * self._step(at)
            if (rise := float(step @ at.score[0]) / 2) < 2 * tolerance:
                return at, rise
            centred = method.h.factors.reported((at.x + method.as_moves(step[None], at.x))[0])
            with suppress(NoMode):
                if gain(method, at, ahead := self._evaluated(centred, variance, at)) > 0:
                    at = ahead
                    continue
            share /= 3
        return at, 0.0

    def _start(self, variance: float) -> np.ndarray:
        """Among correlated effects, what a variance gains is independent of the others. Scaling
        would keep a correlation of 1, which no step could then leave."""
        move = (variance - self.estimate) / max(variance, self.estimate)
        centred = self._centred + move * self._regression
        if move > 0 and (factor := _correlated(self._method.h, self._unknown)):
            x = self._centred.copy()
            x[factor.parameters] = factor.from_reported(x[factor.parameters])
            added = np.isin(factor.parameters[: factor.width], self._own)
            root = np.column_stack([factor.matrix(x), added * np.sqrt(move * variance)])
            x[factor.parameters] = factor.from_root(root)
            centred[factor.parameters] = factor.reported(factor.matrix(x))
        elif self.is_zero:
            return self._with_its_shape(centred, variance)
        return centred

    def point(self, t: float, tolerance: float) -> ProfilePoint | None:
        """None where the criterion has no value. tolerance: of the root."""
        variance = self.variance_at(t)
        best = self._fitted.criterion("restricted" if self._fitted.reml else "marginal")
        with suppress(NoMode, NotPositiveDefinite), cores.without_blas_threads():
            at = self._evaluated(self._start(variance), variance, None)
            at, rise = self._maximised(at, variance, tolerance)
            if np.isfinite(fall := best - self._criterion(at) - rise):
                return ProfilePoint(
                    t, np.sign(variance - self.estimate) * np.sqrt(2 * max(fall, 0)), at
                )
        return None

    def _first_try(self, root: float) -> float:
        """As if the likelihood were normal in the log of the variance plus its error."""
        if self.is_zero:
            return 0.5
        total = self.estimate + self._scale
        return self.t_of(max(total * np.exp(root * self._scale / total) - self._scale, 0))

    def reach(self, root: float, tolerance: float) -> tuple[float, bool]:
        """The t at which the signed root of the deviance is this, by secants, and whether it was
        found. If not, it is the furthest t that is known to fall short."""
        inner = (self.t_of(self.estimate), 0.0)
        if root < 0 and (self.is_zero or inner[0] <= _LEAST):
            return 0.0, False
        last, t, outer = inner, self._first_try(root), None
        for _ in range(_MAX_POINTS):
            found = self.point(t := float(np.clip(t, _LEAST, max(_MOST, inner[0]))), tolerance)
            if found is None:
                outer, t = outer or (t, np.nan), (inner[0] + t) / 2
                continue
            if abs(found.root) >= abs(root):
                outer = (t, found.root)
            elif not _LEAST < t < _MOST:
                return t * (root > 0), False
            else:
                inner = (t, found.root)
            slope = (found.root - last[1]) / (t - last[0])
            stride = (root - found.root) / slope if slope > 0 else np.sign(root) * np.inf
            if abs(found.root - root) < tolerance:
                return max(t + stride * (slope > 0) if np.isfinite(stride) else t, 0.0), True
            last, t = (t, found.root), t + np.clip(stride, -2, 2)
            if outer and not min(inner[0], outer[0]) < t < max(inner[0], outer[0]):
                t = (inner[0] + outer[0]) / 2
        return (t, True) if outer and not np.isnan(outer[1]) else (inner[0], False)

    def ends(self, quantile: float) -> tuple[float, float]:
        """Of the variance. One that the likelihood is not seen to reach is 0 or infinite."""
        known, key = self._fitted.profile_ends, (self._unknown, quantile)
        if key not in known:
            (low, has_low), (high, has_high) = (self.reach(e * quantile, 0.03) for e in (-1, 1))
            upper = self.variance_at(high) if has_high else np.inf
            known[key] = self.variance_at(low * has_low), upper
        return known[key]


class CorrelationProfile(VarianceProfile):
    """Of a pair of effects whose correlation is estimated as 1 or -1.

    With that sign s, (1 - s rho) / (1 + s rho) is the variance of the standardised effects'
    difference over that of their sum. It is 0, and is profiled as any variance is.
    """

    def __init__(self, fitted: Fitted, unknown: Unknown, sign: float) -> None:
        self._sign = sign
        super().__init__(fitted, unknown)
        self.applies &= any(np.isin(self._own, e.parameters).any() for e in self._method.h.factors)

    def _weights(self) -> tuple[np.ndarray, float]:
        weights, offset = super()._weights()
        return -2 * self._sign * weights, -2 * self._sign * offset

    @property
    def _has_curvature(self) -> bool:
        return True  # a factor of lower rank is an ordinary point

    @cached_property
    def _scale(self) -> float:
        return 0.25

    def _start(self, variance: float) -> np.ndarray:
        return self._centred

    def atanh_ends(self, quantile: float) -> np.ndarray:
        return np.sort(-self._sign * np.log(self.ends(quantile)) / 2)
