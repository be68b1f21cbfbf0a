"""The h-likelihood of a model as a function of the engine's coordinates."""

import copy
from typing import Any

import numpy as np

from hlik import cores
from hlik.backends.placement import host_device
from hlik.backends.precision import require_double_precision
from hlik.backends.primitives import fused, host
from hlik.cores import cached_property
from hlik.derivatives.coordinates import Coordinates
from hlik.derivatives.costly_term import CostlyTerm
from hlik.derivatives.factors import Matrices, transposed
from hlik.derivatives.quadratic_term import QuadraticTerm
from hlik.derivatives.row_term import ByInput, Moves, RowTerm, prepare_kernels
from hlik.derivatives.tracing import Traced, traced
from hlik.derivatives.vector_term import VectorTerm
from hlik.derivatives.whole_term import WholeTerm
from hlik.families.special import LOG_2PI
from hlik.progress import tick
from hlik.terms.description import ResponseData, Values
from hlik.terms.model import Model
from hlik.terms.term import EffectTerm, PriorTerm, Term

LARGE_FROM = 20_000  # rows; below it, a pass costs little more than its overhead
_ONE_POINT_FROM = 1_500_000  # rows; past it, a point on each core takes too much memory

# A gradient before it is summed over rows: for each term, its part by input, or None.
RowScores = list[ByInput | None]
# For each term, the weight that a log-determinant puts on each piece of its information.
Leverages = list[dict[Any, np.ndarray]]


def add_scores(first: RowScores, second: RowScores, times: float = 1.0) -> RowScores:
    """first + times * second."""
    return [
        own
        if more is None
        else [each if times == 1 else times * each for each in more]
        if own is None
        else [a + (b if times == 1 else times * b) for a, b in zip(own, more, strict=True)]
        for own, more in zip(first, second, strict=True)
    ]


def add_leverages(first: Leverages, second: Leverages, times: float = 1.0) -> Leverages:
    """first + times * second."""
    if times != 1:
        second = [{key: times * each for key, each in own.items()} for own in second]
    return [
        own | {key: own[key] + each if key in own else each for key, each in more.items()}
        for own, more in zip(first, second, strict=True)
    ]


class HLikelihood:
    """Terms see the effects on their own scale, and the vectors that they see are called natural.

    The density of a factor's effects is no term here, since it is that of standard normals.

    hold: what needs no derivative, if that is less than the model holds. Kernels depend on it.
    """

    def __init__(self, model: Model, hold: Values | None = None) -> None:
        require_double_precision(host_device())
        cores.blas()  # finding the libraries is slow while another thread traces
        self.model, self._hold = model, hold or model.hold
        self.n_rows = max(term.n_rows for term in model.terms)
        # Whole terms may call LAPACK or the host from inside XLA, where threads can deadlock.
        self.has_rows_only = not any(term.takes_vectors for term in model.terms)
        self.shares_points = self.has_rows_only and LARGE_FROM < self.n_rows <= _ONE_POINT_FROM
        known = {term: traced(term, self._hold) for term in model.terms if not term.shared}
        self.preparation = prepare_kernels(known, self.n_rows)
        self.coordinates = Coordinates(model)
        self.factors = self.coordinates.factors
        factored = {factor.term for factor in self.factors}
        self.terms = [self._bound(e, known.get(e)) for e in model.terms if e not in factored]
        dense = [len(term.effects) ** 2 for term in self.terms if isinstance(term, WholeTerm)]
        self._by_element = [e.n_rows * e.sizes[-1] for e in self.terms if isinstance(e, VectorTerm)]
        self.is_large = self.n_rows + sum([*dense, *self._by_element]) / 10 > LARGE_FROM
        self.plans: dict[bytes, Any] = {}  # sparsity analyses, shared by the criteria
        self.borders: dict[Any, Any] = {}
        self.clusters: Any = None
        self.nesting: Any = None
        self.stand_ins: dict[Any, HLikelihood] = {}  # working versions of the same model
        self._pooled: HLikelihood | None = None

    @property
    def load(self) -> int:
        """About how many numbers one point's pass goes through."""
        plans = (information.plan.size // 4 for information in self.plans.values())
        rows = (term.n_rows for term in self.terms)
        return max([self.coordinates.size, *rows, *self._by_element, *plans])

    def like(self, model: Model) -> "HLikelihood":
        """That of a model with the same unknowns, in the same coordinates."""
        other = HLikelihood(model)
        return other if self.factors else other.centred

    def _bound(self, term: Term, known: Traced | None = None) -> Any:
        known = known or traced(term, self._hold)
        if term.takes_vectors:
            return (WholeTerm if term.is_whole else VectorTerm)(term, known, self.coordinates)
        is_costly = known.is_costly or (term.law and term.law.density.is_costly)
        kind = CostlyTerm if is_costly and not len(self.coordinates.b) else RowTerm
        return kind(term, known, self.coordinates, self.n_rows)

    def part(self, terms: list[Any], is_centred: bool = False) -> "HLikelihood":
        """The sum of only these terms, and of the standard densities unless it is centred."""
        part = copy.copy(self)
        part.terms, part.plans, part.borders, part.clusters = terms, {}, {}, None
        part.stand_ins, part._pooled, part.nesting = {}, None, None
        for name in ("conditional", "centred", "non_quadratic"):
            vars(part).pop(name, None)
        if is_centred:
            part.coordinates = self.coordinates.centred
            part.factors = part.coordinates.factors
        return part

    @cached_property
    def conditional(self) -> "HLikelihood":
        """log f(y | v, b) and any priors of its parameters, in centred coordinates."""
        data = [term.source for term in self.terms if not isinstance(term.source, EffectTerm)]
        own = {unknown for term in data for unknown in term.unknowns if not unknown.is_random}
        kept = [e for e in self.terms if e.source in data or set(e.source.unknowns) <= own]
        return self.part(kept, True)

    def without_priors(self) -> "HLikelihood":
        """In the same coordinates."""
        other = self.part([term for term in self.terms if not isinstance(term.source, PriorTerm)])
        other.model = copy.copy(self.model)
        other.model.terms = tuple(e for e in self.model.terms if not isinstance(e, PriorTerm))
        return other

    @cached_property
    def centred(self) -> "HLikelihood":
        """With every effect on its own scale, and every term of the model."""
        if not self.factors:
            return self
        known = {term.source: term for term in self.terms}
        return self.part([known.get(e) or self._bound(e) for e in self.model.terms], True)

    @property
    def pooled(self) -> "HLikelihood":
        """The same function, from cross-products wherever they can take the place of rows."""
        if self._pooled is None:
            terms = [QuadraticTerm.of(term, self.coordinates) or term for term in self.terms]
            self._pooled = self if terms == self.terms else self.part(terms)
        return self._pooled

    def with_data(self, members: list[ResponseData]) -> "HLikelihood":
        """With the responses replaced, and every analysis kept."""
        models = [self.model.with_response(data) for data in members]
        terms = list(self.terms)
        for t in range(len(members[0])):
            terms[t] = self.terms[t].with_sources([model.terms[t] for model in models])
        other = self._analysed_alike(models[0], terms)
        other.stand_ins = {key: each.with_data(members) for key, each in self.stand_ins.items()}
        if len(members) > 1 or self._pooled is self:
            other._pooled = other
        elif self._pooled is not None:
            pooled = [
                old.with_rows(new) if isinstance(old, QuadraticTerm) else new
                for old, new in zip(self._pooled.terms, terms, strict=True)
            ]
            other._pooled = self._pooled._analysed_alike(models[0], pooled) if all(pooled) else None
        return other

    def _analysed_alike(self, model: Model, terms: list[Any]) -> "HLikelihood":
        other = self.part(terms)
        other.model, other.clusters, other.nesting = model, self.clusters, self.nesting
        other.plans, other.borders = self.plans, self.borders
        return other

    @fused
    def expand(self, x: np.ndarray) -> "Expansion":
        tick()
        natural = self.factors.times(L := self.factors.matrices(x), x)
        expansion = Expansion(self, x, [term.expand(natural) for term in self.terms])
        vars(expansion)["L"] = L
        return expansion

    @fused
    def push(self, natural: np.ndarray) -> list[Moves]:
        return [term.push(natural) for term in self.terms]

    @fused
    def pull(self, scores: RowScores, like: np.ndarray) -> np.ndarray:
        """Sum row scores into a natural gradient, along any constraints, for as many points as
        `like` has."""
        total = np.zeros((len(like), self.coordinates.size), like=like)
        for term, by_input in zip(self.terms, scores, strict=True):
            if by_input is not None:
                term.pull(by_input, total)
        return self.coordinates.project(total)

    @cached_property
    def non_quadratic(self) -> list[Term]:
        """The terms that have a third derivative in beta and v."""
        active = self.active_inputs(np.append(self.coordinates.v, self.coordinates.beta))
        pairs = zip(self.terms, active, strict=True)
        return [term.source for term, own in pairs if own and not term.traced.is_quadratic(own)]

    def active_inputs(self, coordinates: np.ndarray) -> list[list[int]]:
        """For each term, the inputs that these coordinates move."""
        moving = np.zeros(self.coordinates.size, dtype=bool)
        moving[coordinates] = True
        any_effect = moving[: self.coordinates.n_random].any()
        return [
            [
                a
                for a, each in enumerate(term.inputs)
                if moving[each.parameters].any()
                or (any_effect and each.effects is not None and moving[each.effects.indices].any())
            ]
            for term in self.terms
        ]


class Expansion:
    """h to second order at a batch of points."""

    def __init__(self, h: HLikelihood, x: np.ndarray, terms: list[Any]) -> None:
        self.h = h
        self.x = x
        self.terms = terms
        self.factored: dict[Any, Any] = {}  # factorisations of the information at this point

    @cached_property
    def L(self) -> Matrices:
        return self.h.factors.matrices(self.x)

    @property
    def standard_densities(self) -> np.ndarray:
        """Each effect's log-density if it is a standard one, and otherwise 0."""
        effects = self.x[:, : self.h.coordinates.n_random]
        return self.h.factors.add_effects(np.zeros_like(effects), (effects**2 + LOG_2PI) / -2)

    @cached_property
    @fused
    def value(self) -> np.ndarray:
        total = self.standard_densities.sum(axis=-1) if self.h.factors else np.zeros(len(self.x))
        return host(sum((term.values.sum(axis=-1) for term in self.terms), total))

    @property
    def scores(self) -> RowScores:
        return [term.scores for term in self.terms]

    @property
    def row_scores(self) -> RowScores:
        return [term.row_scores for term in self.terms]

    @property
    def log_prior(self) -> float:
        """At a single point."""
        return float(
            sum(e.values.sum() for e in self.terms if isinstance(e.term.source, PriorTerm))
        )

    @cached_property
    def natural_gradient(self) -> np.ndarray:
        """That of the terms."""
        return self.h.pull(self.scores, self.x)

    @cached_property
    @fused
    def gradient(self) -> np.ndarray:
        return self.h.factors.add_effects(self.from_natural(self.natural_gradient), self.x, -1.0)

    @fused
    def to_natural(self, move: np.ndarray) -> np.ndarray:
        """dv = L du + dL u."""
        factors = self.h.factors
        return factors.add_times(factors.times(self.L, move), factors.matrices(move), self.x)

    @fused
    def from_natural(self, gradient: np.ndarray) -> np.ndarray:
        """The transpose of that."""
        factors = self.h.factors
        moved = factors.times(transposed(self.L), gradient)
        return factors.add_slopes(moved, factors.outer(gradient, self.x))

    def add_turn(self, total: np.ndarray, gradient: np.ndarray, move: np.ndarray) -> np.ndarray:
        """In place, add the change along a move of `from_natural` of a fixed gradient."""
        factors = self.h.factors
        factors.add_times(total, transposed(factors.matrices(move)), gradient)
        return factors.add_slopes(total, factors.outer(gradient, move))

    def _in_measure(self, local: Any, by_row: np.ndarray) -> np.ndarray:
        return by_row * local.term.source.measure / local.term.source.weights

    @property
    def measure_by_row(self) -> list[np.ndarray]:
        """The log of the measure in which profiled unknowns are eliminated."""
        return [
            self._in_measure(t, t.values) if t.term.source.measure else np.zeros_like(t.values)
            for t in self.terms
        ]

    @property
    def measure(self) -> np.ndarray:
        return host(sum((e.sum(axis=-1) for e in self.measure_by_row), np.zeros(len(self.x))))

    def in_measure(self, scores: RowScores) -> RowScores:
        """The measure's part of a derivative of the terms."""
        return [
            [self._in_measure(local, each) for each in own]
            if own and local.term.source.measure
            else None
            for local, own in zip(self.terms, scores, strict=True)
        ]

    @property
    def measure_scores(self) -> RowScores:
        return self.in_measure(self.scores)

    def conditional(self) -> "Expansion":
        h, x = self.h.conditional, np.stack([self.h.factors.reported(each) for each in self.x])
        return Expansion(h, x, [local for local in self.terms if local.term in h.terms])

    def pull(self, scores: RowScores) -> np.ndarray:
        return self.from_natural(self.h.pull(scores, self.x))

    def row_information_times(self, moves: list[Moves]) -> RowScores:
        pairs = zip(self.terms, moves, strict=True)
        return [local.information_times(own) if own else None for local, own in pairs]

    def products(self, left: list[Moves], right: list[Moves]) -> Leverages:
        """The slope of left' W right in each piece of W, summed over a point's moves."""
        return [local.products(*own) for local, *own in zip(self.terms, left, right, strict=True)]

    def natural_information_times(self, natural: np.ndarray) -> np.ndarray:
        return self.h.pull(self.row_information_times(self.h.push(natural)), natural)

    @fused
    def information_times(self, move: np.ndarray, falls: np.ndarray | None = None) -> np.ndarray:
        """Minus the Hessian times a move of x. `falls` is the terms' part, if it is known."""
        falls = self.natural_information_times(self.to_natural(move)) if falls is None else falls
        if not self.h.factors:
            return falls
        total = self.add_turn(self.from_natural(falls), self.natural_gradient, -move)
        return self.h.factors.add_effects(total, move)

    def trace_gradient(self, leverages: Leverages) -> RowScores:
        """The gradient of sum(leverages * information), with the leverages held fixed."""
        return [
            local.trace_gradient(weights) if weights else None
            for local, weights in zip(self.terms, leverages, strict=True)
        ]

    @cached_property
    def natural_scale(self) -> np.ndarray:
        """A positive stand-in for the diagonal of the terms' information."""
        total = np.zeros_like(self.x)
        for local in self.terms:
            local.add_curvature_scale(total)
        return total

    @cached_property
    @fused
    def curvature_scale(self) -> np.ndarray:
        """The same for h, and 0 for the parameters of its factors."""
        total = self.h.factors.times([each.mT**2 for each in self.L], self.natural_scale)
        return self.h.factors.add_effects(total, np.ones_like(self.x[0]))

    def may_be_convex(self, coordinates: np.ndarray) -> bool:
        """Whether a term unlike a GLM's curves upward in these anywhere, as far as rows show."""
        for local, active in zip(self.terms, self.h.active_inputs(coordinates), strict=True):
            term = local.term
            if not active or term.source.is_like_a_glm or term.traced.is_quadratic(active):
                continue
            if term.source.takes_vectors:
                return True
            positive = local.convexified(active, 1.0)
            if any((positive.weight(a, a) > (1 + 1e-6) * local.weight(a, a)).any() for a in active):
                return True
        return False

    @fused
    def convexified(self, active: list[list[int]], share: float) -> "Expansion":
        """The same point with an information that is positive semi-definite at share >= 1/2."""
        terms = [t.convexified(a, share) for t, a in zip(self.terms, active, strict=True)]
        return Expansion(self.h, self.x, terms)
