"""A method: a system of score equations, and the likelihoods that go with it."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum
from typing import Any, Self

import numpy as np

from hlik.backends.primitives import fused, host
from hlik.cores import cached_property
from hlik.criteria import stages
from hlik.criteria.curvature import ProfileCurvature, active_inputs
from hlik.criteria.interlinked import Interlinked
from hlik.criteria.laplace import NONE, Laplace, LaplacePoint, Restriction
from hlik.criteria.mode import positive_factor
from hlik.criteria.profile import Point, Profile
from hlik.criteria.refinements.correction import Correction, Refinement
from hlik.criteria.refinements.second_order import SecondOrder
from hlik.criteria.second_stage.profile import Staged
from hlik.derivatives.checks import has_fourth_derivatives
from hlik.derivatives.likelihood import LARGE_FROM, HLikelihood
from hlik.errors import NoMode
from hlik.linalg.bordered import Border

_NEARLY_THERE = 1e-10  # a slack that saves less than it costs to apply a refinement again
_OF_NODES = 10**6  # times the slack of a mode


class Order(Enum):
    FIRST = 1
    SECOND = 2
    PROPAGATION = 3
    QUADRATURE = 4


@dataclass(frozen=True)
class Evaluation:
    """A method's equations at a batch of points.

    value: the criterion for the last block of parameters.
    score: each parameter's derivative of its own criterion.
    drift: the gradient of `value` less `score`; zero where the method has a single objective.
    shortfall: the squared distance to the mode, in standard deviations, if it was left short.
    restricted: the correction with beta integrated out, if the refinement has its own.
    """

    point: Point
    value: np.ndarray
    score: np.ndarray
    drift: np.ndarray
    correction: Correction | None = None
    shortfall: float = 0.0
    restricted: Correction | None = None

    @property
    def x(self) -> np.ndarray:
        return self.point.x


@dataclass(eq=False)
class Method:
    """Parameters in two blocks: `first` maximises one criterion, the rest of `searched` another.

    profile: eliminates every coordinate that is not searched.
    joint: whether v and b are eliminated in one step.
    restricts: whether the second block's criterion adds A.
    order: which refinement the criteria add. Until `refined` gives it, they are of first order.
    refines_first: whether the first block's criterion adds it too.
    """

    h: HLikelihood
    profile: Profile
    searched: np.ndarray
    first: Any = ()
    joint: bool = False
    restricts: bool = False
    order: Order = Order.FIRST
    refines_first: bool = True

    def __post_init__(self) -> None:
        at = self.h.coordinates
        self.in_first = np.isin(self.searched, self.first)
        self.is_mean = np.isin(self.searched, at.beta)
        self.is_factor = np.isin(self.searched, [k for e in at.factors for k in e.parameters])
        self.source = self.h  # the model's own h, where `h` stands in for it
        self.refinement: Refinement | None = None
        self.build: Callable[[HLikelihood], Method] | None = None  # the same method, for another h
        self._general: Method | None = None
        self.eliminated_beta = np.setdiff1d(at.beta, self.searched)
        self.eliminated_gamma = np.setdiff1d(at.tau, self.searched)

    @cached_property
    def mean_border(self) -> Border:
        """The Schur complement of this border is I_beta."""
        at = self.h.coordinates
        return Border.of(self.h, np.arange(at.n_random) if self.joint else at.v, at.beta)

    @property
    def mode_border(self) -> Border:
        """One that is factored at every point of a one-stage method."""
        return self.profile.border if isinstance(self.profile, Laplace) else self.mean_border

    @property
    def maximises_beta(self) -> bool:
        """Whether beta joins the mode of the effects, and stays out of their determinant."""
        return isinstance(self.profile, Laplace) and len(self.profile.maximised) > 0

    @property
    def integrates_beta(self) -> bool:
        return len(self.eliminated_beta) > 0 and not self.maximises_beta

    @property
    def reduced(self) -> "Method":
        """The same first-order estimates, at less cost where h is quadratic.

        Sums of squares come from cross-products. Where all of h is quadratic in beta and v, the
        criterion of beta has its maximum at their joint mode, so only tau is searched.
        """
        at, profile = self.h.coordinates, self.profile
        if self.order is not Order.FIRST or not isinstance(profile, Laplace) or len(at.b):
            return self
        h = self.h.pooled
        if self.is_linear and len(at.beta):
            integrated = at.beta if self.restricts or self.integrates_beta else NONE
            profile = Laplace(h, at.v, integrated, np.setdiff1d(at.beta, integrated))
            method = Method(h, profile, at.tau, joint=self.joint)
        elif h is not self.h:
            method = replace(self, h=h, profile=Laplace(h, at.v, profile.parameters))
        else:
            return self
        method.source, method._general = self.source, self
        return method

    @property
    def general(self) -> "Method":
        """The method that was reduced to this one. Their points are alike."""
        return self._general or self

    def centred(self, x: np.ndarray | None = None) -> "Method":
        """The general method, with every effect on its own scale. A refinement needs a point."""
        general = self.general
        if not self.h.factors:
            return general
        assert general.build is not None
        method = general.build(self.source.centred)
        return method.refined(self.refinement.on(method.h, x)) if self.refinement else method

    def refined(self, refinement: Refinement | None) -> Self:
        return self._with(refinement=refinement)

    def _with(self, **changes: Any) -> Self:
        method = copy.copy(self)
        vars(method).update(changes)
        vars(method).pop("marginal_profile", None)
        return method

    def holding(self, coordinates: np.ndarray) -> "Method":
        """The same criteria, with these dispersions left where they are."""
        method = replace(self, searched=np.setdiff1d(self.searched, coordinates))
        return method.refined(self.refinement) if self.refinement else method

    @property
    def rough(self) -> Self | None:
        """A method with nearly the same root, if one is much cheaper."""
        if not isinstance(self.profile, Staged) or self.profile.rough is self.profile.form:
            return None
        return self._with(profile=Staged(self.profile.stage, self.profile.rough))

    @property
    def of_first(self) -> Self:
        """One whose criterion is that of the first block alone."""
        return self._with(
            restricts=False, refinement=(self.refines_first and self.refinement) or None
        )

    @property
    def is_large(self) -> bool:
        """Whether an evaluation costs much more than its overhead."""
        if self.refinement and self.refinement.size:  # sweeps are many, and so may nodes be
            return self.order is Order.PROPAGATION or (
                self.h.n_rows * self.refinement.nodes > LARGE_FROM
            )
        return self.h.is_large or (
            isinstance(self.profile, Staged)
            and (self.profile.is_large or isinstance(self.refinement, SecondOrder))
        )

    @property
    def batch_limit(self) -> int:
        return 1 if self.refinement else self.profile.batch_limit

    def _criteria(
        self, point: Point, correction: Correction | None, restricted: Correction | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The last criterion, its gradient, and the score."""
        last = restricted or correction or point
        value, gradient = last.value, last.gradient
        own = (correction if correction and self.refines_first else point).gradient
        if self.restricts and not restricted:
            added, slopes = self.restriction(point)
            value, gradient = value + added, gradient + slopes
        own, gradient = self.of_searched(own), self.of_searched(gradient)
        return value, gradient, np.where(self.in_first, own, gradient)

    def restriction(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        """A, and its gradient with the modes following."""
        restriction = Restriction(self.mean_border, point.expansion)
        return restriction.value, point.follow(restriction.partial_gradient())

    @fused
    def of_searched(self, vectors: np.ndarray) -> np.ndarray:
        """The solver's part of vectors like x."""
        return host(vectors[..., self.searched])

    @fused
    def as_moves(self, steps: np.ndarray, like: np.ndarray) -> np.ndarray:
        """From a batch of steps in the searched parameters to moves of x."""
        moves = np.zeros((len(steps), like.shape[1]), like=like)
        moves[:, self.searched] = steps
        return moves

    def mean_information(self, at: Evaluation) -> np.ndarray:
        """I_beta, or a positive stand-in."""
        return host(positive_factor(self.mean_border, at.point.expansion)[0].schur)[0]

    def at(self, x: np.ndarray, near: Evaluation | None = None, slack: float = 0.0) -> Evaluation:
        """slack: a squared distance from the mode, in standard deviations, that would do."""
        looser = int(
            not self.refinement and (self.has_curvature or isinstance(self.profile, Staged))
        )
        slack *= slack > _NEARLY_THERE or not self.refinement
        if self.refinement and self.order is Order.QUADRATURE:  # the modes only centre its nodes
            looser = _OF_NODES
        x = x.copy()  # on a device, a view would be another kind of operand
        point: Any = self.profile.at(x, near.point if near else None, slack * looser)
        found = self.of_point(point, near, slack)
        shortfall = point.shortfall / looser if slack * looser else 0.0
        return replace(found, shortfall=found.shortfall + shortfall)

    def of_point(
        self, point: Point, near: Evaluation | None = None, slack: float = 0.0
    ) -> Evaluation:
        """The equations at a point of the method's own profile."""
        correction = restricted = None
        if (refinement := self.refinement) is not None:
            correction = refinement.at(point, near.correction if near else None, slack)
            if self.restricts and refinement.restricted:
                earlier = (near and near.restricted) or correction
                restricted = refinement.restricted.at(point, earlier, slack)
        value, gradient, score = self._criteria(point, correction, restricted)
        if not (np.isfinite(value).all() and np.isfinite(score).all()):
            raise NoMode("the criterion or its gradient is not finite")
        shortfall = sum(each.shortfall for each in (correction, restricted) if each)
        return Evaluation(point, value, score, gradient - score, correction, shortfall, restricted)

    def predicted(self, at: Evaluation, steps: np.ndarray) -> np.ndarray:
        """x after a batch of steps in the searched parameters, to seek the modes from."""
        move = self.as_moves(steps, at.x)
        # A linear model's modes take one step from anywhere.
        is_short = np.abs(steps).max(initial=0) < 0.7 and not self.is_linear
        if is_short and (len(move) == 1 or isinstance(self.profile, Staged)):
            return at.point.predict(move)
        return at.x + move

    @cached_property
    def has_curvature(self) -> bool:
        """Whether the first-order criteria are one adjusted profile, with its exact curvature."""
        if not isinstance(self.profile, Laplace) or self.order is Order.QUADRATURE:
            return False  # quadrature has its own information, and is spared the kernels
        restriction = self.mean_border if self.restricts else None
        return has_fourth_derivatives(self.h, active_inputs(self.profile.determinant, restriction))

    def curvature(self, at: Evaluation, of_first: bool, probes: int) -> ProfileCurvature:
        """That of the first-order criterion of either block of parameters."""
        assert isinstance(at.point, LaplacePoint)
        is_restricted = self.restricts and not of_first and at.restricted is None
        return ProfileCurvature(at.point, self.mean_border if is_restricted else None, probes)

    def equations(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """x with the effects at their modes, and every parameter's score, eliminated or not."""
        at, score = self.at(x), np.zeros(x.shape)
        score[:, self.searched] = at.score
        x, parameters = at.x.copy(), x[:, self.h.coordinates.n_random :]
        x[:, self.h.coordinates.n_random :] = parameters
        if len(gamma := self.eliminated_gamma):
            point = stages.eliminate_in_stages(self.h, self.eliminated_beta, NONE).at(x)
            score[:, gamma] = point.unadjusted_gradient[:, gamma]
            x[:, self.h.coordinates.b] = point.expansion.x[:, self.h.coordinates.b]
        if len(beta := self.eliminated_beta):
            expansion = Laplace(self.h, self.mean_border.information.effects).at(x).expansion
            x, score[:, beta] = expansion.x, expansion.gradient[:, beta]
        return x, score

    @property
    def is_linear(self) -> bool:
        """Whether h is quadratic in beta and v, with no b, so that I_beta is the curvature."""
        return not len(self.h.coordinates.b) and not self.h.non_quadratic

    @cached_property
    def interlinked(self) -> Interlinked:
        inner = Border.of(self.h, self.mean_border.information.effects, self.eliminated_beta)
        adjusted = self.adjusted_by_b if len(self.h.coordinates.b) and not self.joint else None
        return Interlinked(self.h, inner, self.restricts, self.eliminated_gamma, None, adjusted)

    @property
    def adjusted_by_b(self) -> np.ndarray:
        """The parameters whose criterion has the determinant of b."""
        return self.searched

    @property
    def approximates_h(self) -> bool:
        """Whether its equations are those of working terms, in place of the model's own."""
        return False

    @cached_property
    def marginal_profile(self) -> Profile:
        """The method's first-order approximation to the marginal likelihood."""
        if not (self.integrates_beta or len(self.eliminated_gamma)):
            return self.profile
        if self.joint:
            return Laplace(self.h, self.mean_border.information.effects)
        return stages.eliminate_in_stages(self.h, NONE, NONE)

    def marginal(self, at: Evaluation) -> float:
        point, correction = at.point, at.correction
        if self.marginal_profile is not self.profile:
            point = self.marginal_profile.at(at.x)
            correction = self.refinement.at(point) if self.refinement else None
        return float((correction or point).value[0])

    def restricted(self, at: Evaluation) -> float:
        if self.restricts or self.integrates_beta:
            return float(at.value[0])
        if self.refinement and self.refinement.restricted:
            return float(self.refinement.restricted.at(at.point).value[0])
        return float((at.value + Restriction(self.mean_border, at.point.expansion).value)[0])

    @property
    def eliminated_with_b(self) -> np.ndarray:
        """The dispersion coefficients that the restricted likelihood eliminates."""
        return self.eliminated_gamma

    def restricted_over(self, at: Evaluation, gamma: np.ndarray) -> float:
        """The restricted likelihood with these eliminated as well, as they would be beside a b."""
        x, h = at.x, self.h
        inner = Laplace(h, h.coordinates.v, h.coordinates.beta)
        point = stages.second_stage(inner, gamma).at(x)
        added = at.correction.value - at.point.value if at.correction else 0
        return float((point.value + added)[0])

    def dispersion_covariance(self, at: Evaluation) -> np.ndarray | None:
        """That of tau, if the method has a rule other than the observed information."""
        return None

    def cautions(self, at: Evaluation) -> list[str]:
        """Reasons to doubt the estimates, of which the user is warned."""
        return list(self.source.model.description.first_order_doubts)

    @property
    def notes(self) -> tuple[str, ...]:
        note = self.profile.form.note if isinstance(self.profile, Staged) else ""
        return (note,) * bool(note)


class Chained(Method):
    """The variances of b maximise p_{b,gamma}(R), while the others follow by maximising R."""

    @property
    def adjusted_by_b(self) -> np.ndarray:
        return self.searched[~self.in_first]

    def _criteria(
        self, point: Point, correction: Correction | None, restricted: Correction | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        value = (correction or point).value
        added = correction.gradient - point.gradient if correction else 0
        gradient, first = self.of_searched(point.gradient + added), self.searched[self.in_first]
        unadjusted = self.of_searched(point.unadjusted_gradient + added)
        score = np.where(self.in_first, unadjusted, gradient)
        if self.in_first.all() or not len(first):
            return value, gradient, score
        errors = np.minimum(host(point.expansion.curvature_scale[:, first]) ** -0.5, 1.0)
        units = np.eye(len(self.searched))[self.in_first]
        moves = (
            self.as_moves(e[:, None] * u, point.x) for e, u in zip(errors.T, units, strict=True)
        )
        slopes = np.stack([self.of_searched(point.unadjusted_hessian_times(e)) for e in moves], 1)
        values, vectors = np.linalg.eigh(slopes[..., self.in_first] * errors[:, None])
        own_score, pull = (
            vectors.mT @ (errors * g[:, self.in_first])[..., None] for g in (score, gradient)
        )
        # At the root this is the inverse of R's curvature. Elsewhere that may be singular.
        inverse = (values[..., None] ** 2 + own_score**2 + 1e-16) ** -0.5
        following = ((vectors @ (inverse * pull)).mT @ slopes)[:, 0]
        return value, gradient, score + following * ~self.in_first
