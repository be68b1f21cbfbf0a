"""The h-likelihood of a model as a function of the engine's coordinates."""

import copy
from typing import Any

import numpy as np

from hlik.cores import cached_property
from hlik.derivatives.coordinates import Coordinates
from hlik.derivatives.precision import require_double_precision
from hlik.derivatives.row_term import ByInput, RowExpansion, RowTerm, prepare_kernels
from hlik.derivatives.tracing import Traced
from hlik.derivatives.whole_term import WholeExpansion, WholeTerm
from hlik.progress import tick
from hlik.terms.description import ResponseData
from hlik.terms.model import Model
from hlik.terms.term import EffectTerm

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
        else [times * each for each in more]
        if own is None
        else [a + times * b for a, b in zip(own, more, strict=True)]
        for own, more in zip(first, second, strict=True)
    ]


class HLikelihood:
    def __init__(self, model: Model) -> None:
        require_double_precision()
        self.model = model
        self.n_rows = max(term.n_rows for term in model.terms)
        # Whole terms may call LAPACK or the host from inside XLA, where threads can deadlock.
        self.shares_cores = self.n_rows > LARGE_FROM and not any(
            term.is_whole for term in model.terms
        )
        self.shares_points = self.shares_cores and self.n_rows <= _ONE_POINT_FROM
        traced = {term: Traced(term) for term in model.terms if not term.is_whole}
        self.preparation = prepare_kernels(traced, self.n_rows)
        self.coordinates = Coordinates(model)
        self.terms = [
            WholeTerm(term, self.coordinates)
            if term.is_whole
            else RowTerm(term, traced[term], self.coordinates, self.n_rows)
            for term in model.terms
        ]
        dense = [len(term.effects) ** 2 for term in self.terms if isinstance(term, WholeTerm)]
        self.is_large = self.n_rows + sum(dense) / 10 > LARGE_FROM
        self.plans: dict[bytes, Any] = {}  # sparsity analyses, shared by the criteria
        self.borders: dict[Any, Any] = {}
        self.clusters: Any = None
        self.stand_ins: dict[Any, HLikelihood] = {}  # working versions of the same model

    @cached_property
    def conditional(self) -> "HLikelihood":
        """log f(y | v, b): the same function without the effect terms."""
        return self.part([term for term in self.terms if not isinstance(term.source, EffectTerm)])

    def part(self, terms: list[Any]) -> "HLikelihood":
        """The sum of only these of its terms."""
        part = copy.copy(self)
        part.terms, part.plans, part.borders, part.clusters = terms, {}, {}, None
        return part

    def with_data(self, members: list[ResponseData]) -> "HLikelihood":
        """With the responses replaced, and every analysis kept."""
        other, models = copy.copy(self), [self.model.with_response(data) for data in members]
        other.model, other.terms = models[0], list(self.terms)
        for t in range(len(members[0])):
            other.terms[t] = self.terms[t].with_sources([model.terms[t] for model in models])
        other.stand_ins = {key: each.with_data(members) for key, each in self.stand_ins.items()}
        vars(other).pop("conditional", None)
        return other

    def expand(self, x: np.ndarray) -> "Expansion":
        tick()
        return Expansion(self, x, [term.expand(x) for term in self.terms])

    def pull(self, scores: RowScores, batch: int) -> np.ndarray:
        """Sum row scores into a gradient in x, along any constraints."""
        total = np.zeros((batch, self.coordinates.size))
        for term, by_input in zip(self.terms, scores, strict=True):
            for each, by_row in zip(term.inputs, by_input or [], strict=False):
                each.pull(by_row, total)
        return self.coordinates.project(total)

    def active_inputs(self, coordinates: np.ndarray) -> list[list[int]]:
        """For each term, the inputs that these coordinates move."""
        moving = np.zeros(self.coordinates.size, dtype=bool)
        moving[coordinates] = True
        any_effect = moving[: self.coordinates.n_random].any()
        return [
            [
                a
                for a, each in enumerate(term.inputs)
                if moving[each.columns].any()
                or (any_effect and each.effects is not None and moving[each.effects.indices].any())
            ]
            for term in self.terms
        ]


class Expansion:
    """h to second order at a batch of points."""

    def __init__(
        self, h: HLikelihood, x: np.ndarray, terms: list[RowExpansion | WholeExpansion]
    ) -> None:
        self.h = h
        self.x = x
        self.terms = terms
        self.factors: dict[Any, Any] = {}  # factorisations of the information at this point

    @cached_property
    def value(self) -> np.ndarray:
        return sum((term.values.sum(axis=-1) for term in self.terms), np.zeros(len(self.x)))

    @property
    def scores(self) -> RowScores:
        return [term.scores for term in self.terms]

    @cached_property
    def gradient(self) -> np.ndarray:
        return self.pull(self.scores)

    def _in_measure(self, local: Any, by_row: np.ndarray) -> np.ndarray:
        return by_row * (local.term.source.measure / local.term.source.weights)

    @property
    def measure_by_row(self) -> list[np.ndarray]:
        """The log of the measure in which profiled unknowns are eliminated."""
        return [
            self._in_measure(t, t.values) if t.term.source.measure else np.zeros(t.values.shape)
            for t in self.terms
        ]

    @property
    def measure(self) -> np.ndarray:
        return sum((each.sum(axis=-1) for each in self.measure_by_row), np.zeros(len(self.x)))

    @property
    def measure_scores(self) -> RowScores:
        return [
            [self._in_measure(local, each) for each in local.scores]
            if local.term.source.measure
            else None
            for local in self.terms
        ]

    def conditional(self) -> "Expansion":
        h = self.h.conditional
        return Expansion(h, self.x, [local for local in self.terms if local.term in h.terms])

    def pull(self, scores: RowScores) -> np.ndarray:
        return self.h.pull(scores, len(self.x))

    def information_times(self, move: np.ndarray, active: list[list[int]]) -> RowScores:
        """Minus the Hessian times a move of x that reaches only the `active` inputs."""
        return [
            local.information_times({a: local.term.inputs[a].push(move) for a in inputs})
            if inputs
            else None
            for local, inputs in zip(self.terms, active, strict=True)
        ]

    def trace_gradient(self, leverages: Leverages) -> RowScores:
        """The gradient of sum(leverages * information), with the leverages held fixed."""
        return [
            local.trace_gradient(weights) if weights else None
            for local, weights in zip(self.terms, leverages, strict=True)
        ]

    @cached_property
    def curvature_scale(self) -> np.ndarray:
        """A positive stand-in for the diagonal of the information."""
        total = np.zeros(self.x.shape)
        for local in self.terms:
            local.add_curvature_scale(total)
        return total

    def convexified(self, active: list[list[int]], share: float) -> "Expansion":
        """The same point with an information that is positive semi-definite at share >= 1/2."""
        terms = [t.convexified(a, share) for t, a in zip(self.terms, active, strict=True)]
        return Expansion(self.h, self.x, terms)
