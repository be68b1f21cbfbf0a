"""M = p_b(F): F at the mode of b, less half the log-determinant of its curvature C there."""

import numpy as np

from hlik.backends.primitives import dot, host
from hlik.cores import cached_property
from hlik.criteria.clusters import Clusters
from hlik.criteria.curvature import ProfileCurvature
from hlik.criteria.laplace import LaplacePoint, adjustment
from hlik.criteria.second_stage.exact import ExactForm
from hlik.criteria.second_stage.mode import Mode, find_second_mode
from hlik.criteria.second_stage.stage import Form, Stage
from hlik.derivatives.likelihood import LARGE_FROM
from hlik.errors import NoMode

_SOLVED = 1e-17  # the squared residual of conjugate gradients, in standard deviations
_MAX_PRODUCTS = 200
_PASSES = 5  # over the rows, at the least, for each of a one-stage criterion
_NEARLY_EXACT = 1e-8  # a slack that saves less than it costs to form C again at the mode


class Staged:
    """form: gives the C of the determinant. rough: a cheaper one, for steps towards the mode."""

    def __init__(self, stage: Stage, form: Form, rough: Form | None = None) -> None:
        self.stage, self.form, self.rough = stage, form, rough or form
        self.is_exact = isinstance(form, ExactForm)
        self.is_wide = not isinstance(self.rough, ExactForm)
        self.is_large = self.is_wide or stage.h.n_rows * _PASSES > LARGE_FROM

    @property
    def batch_limit(self) -> int:
        return self.form.batch_limit if isinstance(self.form, ExactForm) and not self.is_wide else 1

    def at(
        self, x: np.ndarray, near: "StagedPoint | None" = None, slack: float = 0.0
    ) -> "StagedPoint":
        slack *= slack > _NEARLY_EXACT
        mode = find_second_mode(self.stage, self.rough, x, near.factored if near else None, slack)
        return StagedPoint(self, mode.point, mode if slack else None)


class StagedPoint:
    """short: the search for the mode, if it was allowed to stop short."""

    def __init__(self, profile: Staged, inner: LaplacePoint, short: Mode | None = None) -> None:
        self.profile, self.inner, self._stage = profile, inner, profile.stage
        self.expansion, self.x, self._short = inner.expansion, inner.x, short
        self.curvature = ProfileCurvature(inner)
        self.factored = profile.form.at(self.curvature)
        if not self.factored.is_concave:
            raise NoMode("the criterion is not concave in the dispersion effects")

    @cached_property
    def value(self) -> np.ndarray:
        at = self._stage.coordinates
        value = self.inner.value + adjustment(self.factored.log_determinant, len(at))
        if self._short:  # the determinant is not level at the mode: add its slope times the gap
            slopes = self._partial - self.inner.gradient / 2
            value += host((slopes[:, at] * self._short.step).sum(axis=1))
        return value

    @property
    def shortfall(self) -> float:
        score = self.inner.gradient[:, self._stage.coordinates]
        return abs(dot(score, self._short.step)) if self._short else 0.0

    @cached_property
    def _partial(self) -> np.ndarray:
        """dF - trace(inv(C) dC) / 2, with b held and v following."""
        return self.inner.gradient - self.inner.follow(self.factored.slope()) / 2

    @cached_property
    def gradient(self) -> np.ndarray:
        return self._follow_b(self._partial)

    @property
    def skewness(self) -> float:
        """The largest part of t' inv(C) t, with t the slope of log det C / 2 in b. It is below 1
        for a sound mode, and has no bound where a mode of b is about to split or vanish."""
        t = self._partial[:, self._stage.coordinates]
        return float(np.abs(t * self.factored.solve(t)).max())

    def _falls(self, move: np.ndarray) -> np.ndarray:
        return self._stage.falls(self.curvature, move)

    def _solve(
        self, right: np.ndarray, is_guess: bool = False
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """The move of b by the true curvature, and its `_falls` if they came on the way.

        A form that is not exact preconditions conjugate gradients. The error of a guess at the
        mode is of second order in the move, so it needs no more digits than that.
        """
        at, placed = self._stage.coordinates, self._stage.placed
        direction = self.factored.solve(residual := right[:, at])
        if self.profile.is_exact:
            return placed(direction), None
        move, falls, square = (
            np.zeros_like(right),
            np.zeros_like(right),
            dot(residual, direction),
        )
        enough = max(_SOLVED, self.shortfall / 100)
        if is_guess:
            enough = max(_SOLVED / 1e4, square * min(square / len(at), 1) / 100)
        for _ in range(_MAX_PRODUCTS):
            if square <= enough:
                return move, falls
            product = self._falls(placed(direction))
            if not (length := square / dot(direction, product[:, at])) > 0:
                break
            move[:, at] += length * direction
            falls += length * product
            solved = self.factored.solve(residual := residual - length * product[:, at])
            before, square = square, dot(residual, solved)
            direction = solved + square / before * direction
        raise NoMode("the criterion is not concave in the dispersion effects")

    def _follow_b(self, partial: np.ndarray) -> np.ndarray:
        move, falls = self._solve(partial)
        return partial - (self._falls(move) if falls is None else falls)

    def follow(self, partial: np.ndarray) -> np.ndarray:
        return self._follow_b(self.inner.follow(partial))

    def predict(self, move: np.ndarray) -> np.ndarray:
        return self.inner.predict(move - self._solve(self._falls(move), is_guess=True)[0])

    @property
    def unadjusted_gradient(self) -> np.ndarray:
        return self._follow_b(self.inner.gradient) if self._short else self.inner.gradient

    def unadjusted_hessian_times(self, move: np.ndarray) -> np.ndarray:
        return -self._follow_b(self._falls(move))

    def spread(self, z: np.ndarray) -> np.ndarray:
        return self.factored.spread(z)

    def covariance_times(self, vectors: np.ndarray) -> np.ndarray:
        move = self.factored.solve(self.inner.follow(vectors)[:, self._stage.coordinates])
        return self.inner.followed(self._stage.placed(move)) + self.inner.adjoint(vectors)

    def by_cluster(self, clusters: Clusters) -> np.ndarray:
        return self.inner.by_cluster(clusters) - self.factored.log_pivots(clusters) / 2

    def covariance(self) -> tuple[np.ndarray, np.ndarray]:
        return self.factored.covariance()
