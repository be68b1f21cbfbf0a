"""Lee & Nelder's interlinked augmented GLMs, on the engine's sparse algebra.

Each GLM takes the step inv(T' W T) T' s, where a row's working response is its predictor plus
s / W. The weights W set the speed and the scores s set the answer:

    mean         (beta, v)    s = dh/d eta, with the determinant's slope if beta maximises p_v(h)
    dispersions  (gamma, b)   W = (1 - q) / 2,    s = (d / phi - 1 + q) / 2 and its corrections
    var(b)                    W = (1 - q_d) / 2,  s = (d_d / alpha - 1 + q_d) / 2

The corrections to q are the rest of the adjusted profile's derivative: that of the density's
normalising constant, of the weights, and of the moving mode. With b, the leverages q_d are those
of the corrected weights, in their sparse form, and every score gains the slope of those weights.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hlik.backends.primitives import host
from hlik.cores import cached_property
from hlik.criteria.curvature import ProfileCurvature
from hlik.criteria.laplace import NONE, Laplace, LaplacePoint, Restriction
from hlik.criteria.mode import positive_factor, step_size
from hlik.criteria.second_stage.changes import Changes
from hlik.criteria.second_stage.sparse import SparseCurvature, SparseForm
from hlik.criteria.second_stage.stage import Stage
from hlik.criteria.stages import variances_of_b
from hlik.derivatives.kernels import log_slope
from hlik.derivatives.likelihood import Expansion, HLikelihood, Leverages
from hlik.derivatives.row_term import RowExpansion
from hlik.errors import NoMode, NotPositiveDefinite
from hlik.linalg.anderson import Anderson
from hlik.linalg.bordered import Border
from hlik.terms.term import Term
from hlik.terms.unknown import Role

_NEAR_MODE = 3.0  # standard deviations; further out, only v moves
_MAX_CHANGE = 2.0  # of a log-dispersion in one sweep


def _is_glm_dispersion(term: Term, active: list[int]) -> bool:
    law, names = term.law, [list(term.expressions)[a] for a in active]
    return bool(law and law.dispersion is not None and names == [law.predictors[law.dispersion]])


def gamma_weights(
    expansion: Expansion, border: Border, leverages: Leverages, power: int = 1
) -> Expansion:
    """The point with the weights (1 - q) ** power / 2 for the border's dispersions.

    A parameter that is no GLM's dispersion keeps its observed information, made positive.
    """
    terms: list[Any] = []
    for local, active, own in zip(expansion.terms, border.active, leverages, strict=True):
        if _is_glm_dispersion(local.term.source, active):
            law: Any = local.term.source.law
            assert isinstance(local, RowExpansion)
            count = local.counts
            free = np.clip(1 - local.hat_values(own) / (count + (count == 0)), 1e-30, 1)
            slope = log_slope(law.links[law.dispersion], local.z[active[0]])
            weights = count * free**power * slope**2 / 2
            terms.append(replace(local, information={(active[0], active[0]): weights}))
        else:
            terms.append(local.convexified(active, 1.0))
    return Expansion(expansion.h, expansion.x, terms)


class Interlinked:
    """One method's GLMs.

    inner: the effects and fixed effects whose determinant adjusts the dispersions' scores.
    restricts: whether A does as well.
    gamma: what is eliminated with b in the equations for its variances.
    moving: the parameters that the sweeps move; all of them by default.
    adjusted: the parameters whose scores the determinant of b adjusts, with its corrections.
        Without them, plain leverages adjust the variances of b.
    """

    def __init__(
        self,
        h: HLikelihood,
        inner: Border,
        restricts: bool = False,
        gamma: np.ndarray = NONE,
        moving: np.ndarray | None = None,
        adjusted: np.ndarray | None = None,
    ) -> None:
        at, effects = h.coordinates, inner.information.effects
        moving = np.arange(at.n_random, at.size) if moving is None else moving
        b = np.arange(len(effects), at.n_random)
        self.h, self.inner, self.adjusted = h, inner, adjusted
        self.alpha = at.of(variances_of_b(h.model)) if len(b) else NONE
        self.of_mean = np.append(effects, at.beta)
        self.of_dispersions = np.append(b, np.setdiff1d(at.tau, self.alpha))
        self.effects = Border.of(h, effects, NONE)
        self.mean = Border.of(h, effects, np.intersect1d(at.beta, moving))
        self.restriction = Border.of(h, effects, at.beta) if restricts else None
        self.dispersion = Border.of(h, b, np.intersect1d(np.setdiff1d(at.tau, self.alpha), moving))
        self.second_stage = Border.of(h, b, gamma)
        self.variances = Border.of(h, NONE, np.intersect1d(self.alpha, moving))

    @cached_property
    def weights_of_b(self) -> SparseForm | None:
        """The corrected weights of the dispersions' GLM."""
        first = Laplace(self.h, self.inner.information.effects, self.inner.parameters)
        if (
            self.adjusted is None
            or not (stage := Stage(first, self.second_stage.parameters)).has_rows
        ):
            return None
        return SparseForm(Changes(stage))

    @property
    def has_glms(self) -> bool:
        """Whether every dispersion has the weights of a GLM."""
        pairs = zip(self.h.terms, self.dispersion.active, strict=True)
        return all(_is_glm_dispersion(term.source, active) for term, active in pairs if active)

    def sweep(self, x: np.ndarray, correction: Any = 0.0) -> "Sweep":
        """`correction` is added to the scores."""
        expansion = self.h.expand(x)
        if not np.isfinite(expansion.value).all():
            raise NoMode("h is not finite")
        return Sweep(self, expansion, correction)

    def solve(
        self,
        x: np.ndarray,
        tolerance: float,
        limit: int,
        correction: Any = 0.0,
        change: float = np.inf,
    ) -> tuple["Sweep", int]:
        """The last of at most `limit` sweeps, and their number.

        They end at a step of `tolerance` standard errors that changes no dispersion by `change`.
        """
        current = self._near_mode(self.sweep(x, correction))
        anderson, best, idle = Anderson(current.metric), np.inf, 0
        for count in range(1, limit):
            best, idle = min(best, current.size), 0 if current.size < 0.8 * best else idle + 1
            is_short = np.abs(host(current.step[:, self.h.coordinates.tau])).max(initial=0) < change
            if (current.size < tolerance and is_short) or (
                idle > 3 and current.size < 1e3 * tolerance < 1e-3
            ):
                return current, count
            ahead = self._tried(current, anderson.move(current.x, self.limited(current.step)))
            if ahead is None or ahead.size > 2 * current.size:
                anderson, ahead = Anderson(current.metric), self._plain(current)
            current = ahead
        return current, limit

    def limited(self, move: np.ndarray) -> np.ndarray:
        at, move = self.h.coordinates, move.copy()
        for unknown, own in at.of_unknown.items():
            if unknown.role is Role.B:
                sizes = np.abs(move[:, own])
                sizes = sizes.max() if len(unknown.pinned) else sizes
                move[:, own] *= _MAX_CHANGE / np.maximum(sizes, _MAX_CHANGE)
            elif unknown.role is Role.TAU:
                reach = _MAX_CHANGE * at.unit(unknown)
                move[:, own] *= reach / np.maximum(reach, np.linalg.norm(move[:, own]))
        return move

    def _tried(self, current: "Sweep", move: np.ndarray) -> "Sweep | None":
        try:
            ahead = self.sweep(current.x + self.limited(move), current.correction)
            ahead = self._near_mode(ahead)
            return ahead if np.isfinite(ahead.size) else None
        except NoMode:
            return None

    def _plain(self, current: "Sweep") -> "Sweep":
        for length in 0.4 ** np.arange(12):
            ahead = self._tried(current, length * self.limited(current.step))
            if ahead is not None and ahead.size < 10 * current.size:
                return ahead
        raise NoMode("no IWLS step stays where the densities are defined")

    def _near_mode(self, current: "Sweep") -> "Sweep":
        """Steps of v alone. With a known phi there is no objective, so a shorter step will do."""
        for _ in range(200):
            step, size, concave = current.effects_step
            if size < _NEAR_MODE and concave:
                return current
            for length in 0.4 ** np.arange(30):
                try:
                    ahead = self.sweep(current.x + length * step, current.correction)
                    rose = ahead.expansion.value > current.expansion.value
                    if rose or ahead.effects_step[1] < size / 2:
                        break
                except NoMode:
                    continue
            else:
                break
            current = ahead
        raise NoMode("IWLS did not reach the mode of the effects")


@dataclass(frozen=True)
class Sweep:
    """The scores and steps of all the GLMs at one point, which need not be a mode."""

    glms: Interlinked
    expansion: Expansion
    correction: Any

    @property
    def x(self) -> np.ndarray:
        return self.expansion.x

    @cached_property
    def effects_step(self) -> tuple[np.ndarray, float, bool]:
        """The step of v alone, its size, and whether h is concave in v."""
        at, step = self.glms.effects.coordinates, np.zeros_like(self.x)
        factor, concave = positive_factor(self.glms.effects, self.expansion)
        step[:, at] = factor.solve(self.expansion.gradient[:, at])
        return step, step_size(step, self.expansion.gradient), concave

    @cached_property
    def point(self) -> LaplacePoint:
        try:
            return LaplacePoint(self.glms.inner, self.expansion)
        except NotPositiveDefinite:
            raise NoMode("the information for the mean is not positive definite") from None

    def weighted(self, border: Border) -> Expansion:
        return gamma_weights(self.expansion, border, self.point.leverages)

    @cached_property
    def second_stage(self) -> LaplacePoint:
        """The augmented GLM of the dispersions, whose leverages are q_d."""
        return _least_squares(self.glms.second_stage, self.weighted(self.glms.second_stage))

    @cached_property
    def _corrected(self) -> SparseCurvature | None:
        """The same GLM with its corrected weights, unless they are not yet positive."""
        form = self.glms.weights_of_b
        found = form and form.at(ProfileCurvature(self.point))
        return found if found and found.is_concave else None

    @cached_property
    def variance_leverages(self) -> Leverages:
        """q_d, in the densities of b."""
        active = self.glms.h.active_inputs(self.glms.alpha)
        pairs = zip((self._corrected or self.second_stage).leverages, active, strict=True)
        return [own if inputs else {} for own, inputs in pairs]

    @cached_property
    def adjustments(self) -> np.ndarray:
        """What A and the determinant of b add to the scores, as the effects follow."""
        glms, expansion, at = self.glms, self.expansion, self.glms.h.coordinates
        total = np.zeros_like(self.x)
        if glms.restriction is not None:
            slope = self.point.follow(Restriction(glms.restriction, expansion).partial_gradient())
            total[:, at.tau] = self._as_b_follows(slope)[:, at.tau]
        if self._corrected is not None:
            slope = self._as_b_follows(self.point.follow(self._corrected.slope()))
            total[:, glms.adjusted] -= slope[:, glms.adjusted] / 2
        elif len(glms.alpha):
            slope = expansion.pull(expansion.trace_gradient(self.variance_leverages))
            total[:, glms.alpha] -= slope[:, glms.alpha] / 2
        return total

    def _as_b_follows(self, slope: np.ndarray) -> np.ndarray:
        """By the weights of its GLM."""
        if (glm := self._corrected) is None:
            return slope
        stage = glm.form.stage
        move = stage.placed(glm.solve(slope[:, stage.coordinates]))
        return slope - stage.falls(glm.curvature, move)

    def mean_score(self) -> np.ndarray:
        score, own = self.point.gradient + self.adjustments, self.glms.inner.coordinates
        score[:, own] = self.expansion.gradient[:, own]
        return score[:, self.glms.of_mean]

    def dispersion_score(self) -> np.ndarray:
        return (self.point.gradient + self.adjustments)[:, self.glms.of_dispersions]

    def variance_score(self) -> np.ndarray:
        return (self.point.gradient + self.adjustments)[:, self.glms.alpha]

    @cached_property
    def score(self) -> np.ndarray:
        """Every coordinate's own equation."""
        glms, score = self.glms, np.zeros_like(self.x) + self.correction
        score[:, glms.of_mean] += self.mean_score()
        score[:, glms.of_dispersions] += self.dispersion_score()
        score[:, glms.alpha] += self.variance_score()
        return score

    @cached_property
    def step(self) -> np.ndarray:
        glms, step, score = self.glms, np.zeros_like(self.x), self.score.copy()
        mean = positive_factor(glms.mean, self.expansion)[0]
        if not len(glms.inner.parameters):  # beta's score has already let v follow
            effects = score[:, glms.effects.coordinates, None]
            score[:, glms.mean.parameters] += (mean.regression @ effects)[..., 0]
        step[:, glms.mean.coordinates] = mean.solve(score[:, glms.mean.coordinates])
        # Until effects have moved from 0, they hold no information on the shape of their density.
        v, b = glms.effects.coordinates, glms.h.coordinates.b
        is_waiting = not self.x[:, v].any() and self.effects_step[1] > _NEAR_MODE / 100
        if len(at := glms.dispersion.coordinates) and not is_waiting:
            glm = _least_squares(glms.dispersion, self.weighted(glms.dispersion))
            step[:, at] = glm.factor.solve(score[:, at])
        if len(at := glms.variances.coordinates) and self.x[:, b].any():
            weighted = gamma_weights(self.expansion, glms.variances, self.variance_leverages)
            step[:, at] = _least_squares(glms.variances, weighted).factor.solve(score[:, at])
        return step

    @cached_property
    def size(self) -> float:
        """The largest part of the step, in its GLM's standard errors."""
        return step_size(self.step, self.score)

    @property
    def metric(self) -> np.ndarray:
        return np.sqrt(self.expansion.curvature_scale)


def _least_squares(border: Border, weighted: Expansion) -> LaplacePoint:
    try:
        return LaplacePoint(border, weighted)
    except NotPositiveDefinite:
        raise NoMode("the weights of a dispersion's GLM vanish") from None
