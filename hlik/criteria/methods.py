"""The score equations that define each method."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hlik.criteria.clusters import Clusters
from hlik.criteria.expected import Expected, NoExpectedInformation
from hlik.criteria.laplace import NONE, Laplace, Restriction
from hlik.criteria.profile import Point, Profile
from hlik.criteria.staged import Staged
from hlik.derivatives.likelihood import HLikelihood
from hlik.errors import NoMode, unknown_name
from hlik.linalg.bordered import Border
from hlik.terms.model import Model
from hlik.terms.term import EffectTerm
from hlik.terms.unknown import Role, Unknown

MAX_LINKED = 256  # dispersion effects whose true curvature is formed as one dense block


def eliminate_in_stages(h: HLikelihood, beta: np.ndarray, gamma: np.ndarray) -> Profile:
    """p_{b,gamma}(p_{v,beta}(h)), where `beta` and `gamma` may be empty."""
    v, b = h.coordinates.v, h.coordinates.b
    if not len(b):
        return Laplace(h, v, beta)
    if not len(v) + len(beta):
        return Laplace(h, b, gamma)
    inner = Laplace(h, v, beta)
    clusters = None if len(beta) + len(gamma) else Clusters(h)
    linked = len(b) if clusters is None else np.bincount(clusters.of_effect[b]).max()
    if linked <= MAX_LINKED:
        return Staged(inner, np.concatenate([b, gamma]), clusters)
    try:
        expected = Expected(inner, b, gamma)
        expected.check(h.coordinates.initial()[None])
    except NoExpectedInformation as term:
        raise ValueError(
            f"{linked:,} dispersion effects are linked through the mean, and their exact "
            f"curvature is limited to {MAX_LINKED}. Past that, the expected information needs "
            f"them to act on the log of a variance alone, which they do not in the term {term}. "
            "Use method='laplace', or fewer levels."
        ) from None
    return expected


def variances_of_b(model: Model) -> list[Unknown]:
    """The parameters of the densities of b alone."""
    found: dict[Unknown, None] = {}
    for term in model.terms:
        roles = {unknown.role for unknown in term.unknowns}
        if isinstance(term, EffectTerm) and Role.B in roles and Role.V not in roles:
            found |= {unknown: None for unknown in term.unknowns if unknown.role is Role.TAU}
    return list(found)


def beside_b(model: Model) -> list[Unknown]:
    """gamma: the fixed effects of the dispersion predictors that hold a b."""
    inputs = [e.maps for term in model.terms for e in term.expressions.values()]
    shared = {u for maps in inputs if any(each.role is Role.B for each in maps) for u in maps}
    variances = variances_of_b(model)
    return [u for u in model.with_role(Role.TAU) if u in shared and u not in variances]


@dataclass(frozen=True)
class Evaluation:
    """A method's equations at a batch of points.

    value: the criterion for the last block of parameters.
    score: each parameter's derivative of its own criterion.
    drift: the gradient of `value` less `score`; zero where the method has a single objective.
    """

    point: Point
    value: np.ndarray
    score: np.ndarray
    drift: np.ndarray

    @property
    def x(self) -> np.ndarray:
        return self.point.expansion.x


class Method:
    """Parameters in two blocks: `first` maximises one criterion, the rest of `searched` another.

    profile: eliminates every coordinate that is not searched.
    mean_border: the effects and fixed effects whose Schur complement is I_beta.
    """

    def __init__(
        self,
        h: HLikelihood,
        profile: Profile,
        searched: np.ndarray,
        first: np.ndarray = NONE,
        joint: bool = False,
    ) -> None:
        self.h = h
        self.profile = profile
        self.searched = searched
        self.in_first = np.isin(searched, first)
        self.joint = joint
        at = h.coordinates
        self.mean_border = Border(h, np.arange(at.n_random) if joint else at.v, at.beta)

    def _criteria(self, point: Point) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The last criterion, its gradient in the searched parameters, and their score."""
        gradient = point.gradient[:, self.searched]
        return point.value, gradient, gradient

    def at(self, x: np.ndarray, near: Evaluation | None = None) -> Evaluation:
        point = self.profile.at(x, near.point if near else None)
        value, gradient, score = self._criteria(point)
        if not (np.isfinite(value).all() and np.isfinite(score).all()):
            raise NoMode("the criterion or its gradient is not finite")
        return Evaluation(point, value, score, gradient - score)

    @cached_property
    def marginal_profile(self) -> Profile:
        """The method's approximation to the marginal likelihood."""
        if np.isin(self.h.coordinates.beta, self.searched).all() and not self.eliminates_gamma:
            return self.profile
        if self.joint:
            return Laplace(self.h, self.mean_border.information.effects)
        return eliminate_in_stages(self.h, NONE, NONE)

    @property
    def eliminates_gamma(self) -> bool:
        return not np.isin(self.h.coordinates.tau, self.searched).all()

    def marginal(self, at: Evaluation) -> float:
        profile = self.marginal_profile
        return float((at.point if profile is self.profile else profile.at(at.x)).value[0])

    def restricted(self, at: Evaluation) -> float:
        if not np.isin(self.h.coordinates.beta, self.searched).all():
            return float(at.value[0])
        return float((at.point.value + Restriction(self.mean_border, at.point.expansion).value)[0])

    @property
    def notes(self) -> tuple[str, ...]:
        if not isinstance(self.profile, Expected):
            return ()
        return (
            f"More than {MAX_LINKED} dispersion effects are linked through the mean, so their "
            "curvature is the expected information, with weights (1 - q) / 2.",
        )


class _Restricted(Method):
    """beta maximises M, and tau maximises M + A."""

    def _criteria(self, point: Point) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        restriction = Restriction(self.mean_border, point.expansion)
        marginal = point.gradient[:, self.searched]
        gradient = marginal + point.follow(restriction.partial_gradient())[:, self.searched]
        return (
            point.value + restriction.value,
            gradient,
            np.where(self.in_first, marginal, gradient),
        )


class _Chained(Method):
    """The variances of b maximise p_{b,gamma}(R), while the others follow by maximising R."""

    def _criteria(self, point: Point) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        gradient, first = point.gradient[:, self.searched], self.searched[self.in_first]
        score = np.where(self.in_first, point.unadjusted_gradient[:, self.searched], gradient)
        if self.in_first.all() or not len(first):
            return point.value, gradient, score
        errors = np.minimum(point.expansion.curvature_scale[:, first] ** -0.5, 1.0)
        moves = np.zeros((len(first), *point.expansion.x.shape))
        moves[np.arange(len(first)), :, first] = errors.T
        slopes = np.stack([point.unadjusted_hessian_times(move) for move in moves], axis=1)
        values, vectors = np.linalg.eigh(slopes[..., first] * errors[:, None])
        own_score, pull = (
            vectors.mT @ (errors * g[:, self.in_first])[..., None] for g in (score, gradient)
        )
        # At the root this is the inverse of R's curvature. Elsewhere that may be singular.
        inverse = (values[..., None] ** 2 + own_score**2 + 1e-16) ** -0.5
        following = ((vectors @ (inverse * pull)).mT @ slopes[..., self.searched])[:, 0]
        return point.value, gradient, score + following * ~self.in_first


def _hl11(h: HLikelihood, reml: bool) -> Method:
    at = h.coordinates
    profile, searched = eliminate_in_stages(h, NONE, NONE), np.concatenate([at.beta, at.tau])
    if reml and len(at.beta):
        return _Restricted(h, profile, searched, first=at.beta)
    return Method(h, profile, searched)


def _hl01(h: HLikelihood, reml: bool) -> Method:
    if not reml:
        raise ValueError(
            "HL(0,1) is restricted by construction, so it has no reml=False. For maximum "
            "likelihood use method='HL(1,1)' or 'laplace'."
        )
    at = h.coordinates
    gamma = at.of(beside_b(h.model))
    profile, searched = eliminate_in_stages(h, at.beta, gamma), np.setdiff1d(at.tau, gamma)
    if not len(at.b):
        return Method(h, profile, searched)
    return _Chained(h, profile, searched, np.setdiff1d(searched, at.of(variances_of_b(h.model))))


def _laplace(h: HLikelihood, reml: bool) -> Method:
    at = h.coordinates
    profile = Laplace(h, np.arange(at.n_random), at.beta if reml else NONE)
    return Method(h, profile, at.tau if reml else np.concatenate([at.beta, at.tau]), joint=True)


METHODS: dict[str, Callable[[HLikelihood, bool], Method]] = {
    "HL(1,1)": _hl11,
    "HL(0,1)": _hl01,
    "laplace": _laplace,
}


def method_name(name: object) -> str:
    """The method's name as it is listed, whatever the spaces and case."""
    by_letters = {each.lower(): each for each in METHODS}
    letters = "".join(str(name).split()).lower()
    if letters not in by_letters:
        raise unknown_name("method", name, METHODS)
    return by_letters[letters]
