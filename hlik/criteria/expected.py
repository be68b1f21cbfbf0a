"""The second adjusted profile with Lee & Nelder's expected information, for large linked sets.

A row with leverage q gives its log-variance the weight (1 - q) / 2. That matrix is sparse where
the true curvature is dense. The mode is still that of F, and the gradient is still exact.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from hlik.cores import cached_property
from hlik.criteria.differences import SecondStagePoint, hessian_times
from hlik.criteria.laplace import Laplace, LaplacePoint, adjustment
from hlik.criteria.mode import positive_factor
from hlik.derivatives.likelihood import Expansion, Leverages
from hlik.errors import NoMode
from hlik.linalg.bordered import Border

_TOLERANCE = 1e-9
_MEMORY = 20


class NoExpectedInformation(ValueError):
    """The weights (1 - q) / 2 are not those of this term."""


class Expected:
    batch_limit = 1

    def __init__(self, inner: Laplace, effects: np.ndarray, parameters: np.ndarray) -> None:
        self.inner = inner
        self.border = Border(inner.h, effects, parameters)
        # For each term that has both stages, the input that is its log-variance.
        self.variance_input: dict[int, int] = {}
        for t, (first, second) in enumerate(
            zip(inner.border.active, self.border.active, strict=True)
        ):
            if first and second:
                term = inner.h.terms[t].source
                if term.is_whole or len(second) > 1 or second[0] in first:
                    raise NoExpectedInformation(term.name)
                self.variance_input[t] = second[0]

    def check(self, x: np.ndarray) -> None:
        """Refuse unless each row's information for the mean is proportional to exp(-input)."""
        expansion = self.inner.h.expand(x)
        for t, xi in self.variance_input.items():
            local: Any = expansion.terms[t]
            pair = (self.inner.border.active[t][0],) * 2
            slope = local.trace_gradient({pair: np.ones((1, 1))})[xi]
            if not np.allclose(slope, -local.information[pair], rtol=1e-6, atol=0):
                raise NoExpectedInformation(local.term.source.name)

    def at(self, x: np.ndarray, near: Any = None) -> "ExpectedPoint":
        """The mode by L-BFGS, preconditioned with the expected information."""
        at = self.border.coordinates
        point = self.inner.at(x)
        factor = positive_factor(self.border, self.working(point))[0]
        history: list[tuple[np.ndarray, np.ndarray]] = []
        best, idle = np.inf, 0
        for _ in range(500):
            gradient = point.gradient[0, at]
            step = _two_loop(gradient, history, lambda g: factor.solve(g[None])[0])
            size = np.sqrt(np.abs(gradient * step).max())
            best, idle = min(best, size), 0 if size < best else idle + 1
            if size < _TOLERANCE or (size < 1e-5 and idle > 3):
                return ExpectedPoint(self, point)
            moved = self._advance(point, step / max(1, size / 3), checked=size > 1e-3)
            pair = (moved.expansion.x - point.expansion.x)[0, at], gradient - moved.gradient[0, at]
            history = [*history[-_MEMORY:], pair] if pair[0] @ pair[1] > 0 else []
            point = moved
        raise NoMode("the dispersion effects did not settle")

    def _advance(self, point: LaplacePoint, step: np.ndarray, checked: bool) -> LaplacePoint:
        for length in 0.4 ** np.arange(25):
            x = point.expansion.x.copy()
            x[:, self.border.coordinates] += length * step
            try:
                moved = self.inner.at(x)
            except NoMode:
                continue
            if not checked or moved.value >= point.value - 1e-12 * np.abs(point.value):
                return moved
        raise NoMode("no step of the dispersion effects raises the criterion")

    def working(self, point: LaplacePoint) -> Expansion:
        """The point with expected weights for its log-variances."""
        terms: list[Any] = list(point.expansion.terms)
        leverages = point.leverages
        for t, xi in self.variance_input.items():
            free = terms[t].counts - terms[t].hat_values(leverages[t])
            terms[t] = replace(terms[t], information={(xi, xi): free / 2})
        return Expansion(self.inner.h, point.expansion.x, terms)


def _two_loop(
    gradient: np.ndarray, history: list[tuple[np.ndarray, np.ndarray]], precondition: Any
) -> np.ndarray:
    shares = []
    for move, fall in reversed(history):
        shares.append(move @ gradient / (move @ fall))
        gradient = gradient - shares[-1] * fall
    step = precondition(gradient)
    for (move, fall), share in zip(history, reversed(shares), strict=True):
        step = step + (share - fall @ step / (move @ fall)) * move
    return step


class ExpectedPoint(SecondStagePoint):
    def __init__(self, profile: Expected, inner: LaplacePoint) -> None:
        self.profile = profile
        super().__init__(profile.inner, inner)
        self._curvature = LaplacePoint(profile.border, self._positive(profile.working(inner)))

    def _positive(self, working: Expansion) -> Expansion:
        if not positive_factor(self.profile.border, working)[1]:
            raise NoMode("the expected information is not positive definite")
        return working

    @cached_property
    def value(self) -> np.ndarray:
        log_determinant = self._curvature.factor.log_determinant
        return self.inner.value + adjustment(log_determinant, len(self.profile.border.coordinates))

    @cached_property
    def gradient(self) -> np.ndarray:
        """The weights depend on x through q = leverage * W, and so through both of those."""
        leverages = [dict(each) for each in self._curvature.leverages]
        per_q = {t: -leverages[t][xi, xi] / 2 for t, xi in self.profile.variance_input.items()}
        inner = self.inner.leverages
        for t in per_q:
            leverages[t] = {pair: per_q[t] * each for pair, each in inner[t].items()}
        step = 1e-4 / max(np.abs(each).max() for each in per_q.values())
        for sign in (1, -1):
            scaled = self._leverages_with({t: 1 + sign * step * c for t, c in per_q.items()})
            for total, more in zip(leverages, scaled, strict=True):
                for key, each in more.items():
                    total[key] = total.get(key, 0) + sign * each / (2 * step)
        trace = self.expansion.pull(self.expansion.trace_gradient(leverages))
        return self.follow_outer(self.inner.gradient - self.inner.follow(trace) / 2)

    def _leverages_with(self, multipliers: dict[int, np.ndarray]) -> Leverages:
        terms: list[Any] = list(self.expansion.terms)
        for t, multiplier in multipliers.items():
            scaled = {pair: each * multiplier for pair, each in terms[t].information.items()}
            terms[t] = replace(terms[t], information=scaled)
        changed = Expansion(self.expansion.h, self.expansion.x, terms)
        return LaplacePoint(self.inner.border, changed).leverages

    def follow_outer(self, partial: np.ndarray) -> np.ndarray:
        """The mode moves by the true curvature, which conjugate gradients invert."""
        at = self.profile.border.coordinates
        scale = np.sqrt(self.expansion.curvature_scale[0, at])

        def hessian(move: np.ndarray) -> np.ndarray:
            size = np.abs(move * scale).max(keepdims=True)
            return hessian_times(self.profile.inner, self.inner, at, move[None], size)

        shape = (len(at), len(at))
        curvature = LinearOperator(shape, lambda move: -hessian(move)[0, at], dtype=float)
        solve = self._curvature.factor.solve
        preconditioner = LinearOperator(shape, lambda g: solve(g[None])[0], dtype=float)
        adjoint, failed = cg(curvature, partial[0, at], M=preconditioner, rtol=1e-9, maxiter=300)
        if failed:
            raise NoMode("the curvature in the dispersion effects could not be inverted")
        return partial + hessian(adjoint)

    def spread(self, z: np.ndarray) -> np.ndarray:
        return self._curvature.spread(z)

    def by_cluster(self, clusters: Any) -> np.ndarray:
        return self.inner.by_cluster(clusters) - self._curvature.log_pivots(clusters) / 2

    def covariance(self) -> tuple[np.ndarray, np.ndarray]:
        return self._curvature.covariance()
