"""One model fitted to many responses, here or on an executor."""

import copy
import itertools
from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sized
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd

from hlik.backends.choice import run_on
from hlik.backends.placement import on_the_cpu
from hlik.criteria.method import Method
from hlik.criteria.methods import METHODS
from hlik.derivatives.likelihood import HLikelihood
from hlik.errors import NoMode, require_count
from hlik.progress import progress_bar
from hlik.results.coefficients import coefficients
from hlik.results.diagnostics.automatic import as_asked
from hlik.results.fitted import Fitted
from hlik.solvers import batched
from hlik.solvers.estimate import estimate, generalised
from hlik.solvers.step import Curvature
from hlik.solvers.verdict import Solution
from hlik.terms.description import ResponseData, as_numbers, is_traced
from hlik.terms.model import Model, match_name

_CHUNK, _CHUNKS_IN_FLIGHT = 64, 32
_ROWS_ON_THE_HOST, _ROWS_ON_A_DEVICE = 2**16, 2**20  # of a chunk's responses together


@dataclass(frozen=True)
class Outcome:
    numbers: np.ndarray  # estimates above errors
    loglik: float
    log_prior: float
    failure: str
    is_maximum: bool

    @classmethod
    def of_error(cls, error: Exception) -> "Outcome":
        return cls(np.full((2, 1), np.nan), np.nan, np.nan, str(error), False)


def response_data(model: Model, response: Any) -> ResponseData:
    """The first terms' data with this response, checked. Several come as a dict by name."""
    if not model.description.responses:
        old, y = model.terms[0].data.get("y"), as_numbers(response)
        if old is None or old.shape != y.shape or not (is_traced(y) or np.isfinite(y).all()):
            raise ValueError("A new response must be finite, and shaped like the first term's `y`.")
        return ({"y": y.astype(old.dtype)},)
    observed = {each.name: each for each in model.responses("refit()")}
    if not isinstance(response, Mapping):
        if len(observed) > 1:
            raise TypeError(f"New responses come as a dict with the keys {list(observed)}.")
        response = dict.fromkeys(observed, response)
    given = {match_name("response", name, observed): each for name, each in response.items()}
    return tuple(
        each.read(given[name] if name in given else np.column_stack(each.columns))
        for name, each in observed.items()
    )


def one_by_one(responses: Any) -> Any:
    """The responses in a table such as `simulate` gives, or in a dict of tables."""
    if isinstance(responses, Mapping):
        streams = zip(*map(one_by_one, responses.values()), strict=True)
        return [dict(zip(responses, each, strict=True)) for each in streams]
    if not isinstance(responses, pd.DataFrame):
        return responses
    if responses.columns.nlevels == 1:
        return responses.to_numpy().T
    return [responses[key].to_numpy() for key in responses.columns.unique(0)]


@dataclass(frozen=True)
class Refitter:
    """x, curvature: those of the first fit, if it is a sound place to start from."""

    h: HLikelihood
    has_factors: bool
    name: str
    reml: bool
    x: np.ndarray | None
    curvature: Curvature | None
    backend: str

    @classmethod
    def of(cls, fitted: Fitted, many: bool = True) -> "Refitter":
        solution = generalised(fitted.method, fitted.solution)[1] if many else fitted.solution
        start = (solution.at.x[0], solution.curvature) if fitted.is_interior else (None, None)
        model = fitted.h, bool(fitted.h.factors), fitted.name, fitted.reml
        return cls(*model, start[0], start[1], solution.backend)

    def method(self, h: HLikelihood) -> Method:
        return METHODS[self.name](h, self.reml)

    def fit(self, data: ResponseData) -> tuple[Method, Solution]:
        if (model := self.h.model).description.is_structural:
            rebuilt = model.rebuilt(replace(model.description.recipe, replaced=data))
            return estimate(self.method(HLikelihood(rebuilt)), backend=self.backend)
        return estimate(self.method(self.h.with_data([data])), backend=self.backend, near=self.x)

    @property
    def chunk(self) -> int:
        rows = _ROWS_ON_THE_HOST if self.backend == "numpy" else _ROWS_ON_A_DEVICE
        return int(np.clip(rows // self.h.n_rows, 1, _CHUNK))

    def _together(self, members: list[ResponseData]) -> list[Any]:
        """Batching pays where a pass over one response is mostly overhead.

        On a device every batch is filled to one size, so that it is compiled once.
        """
        count, is_host = len(members), self.backend == "numpy"
        is_few = count < 4 if is_host else not count or self.chunk == 1
        if is_few or self.x is None or self.curvature is None:
            return [None] * count
        if not batched.can_batch(self.method(self.h)):
            return [None] * count
        members = members if is_host else members + members[:1] * (self.chunk - count)
        x, method = np.tile(self.x, (len(members), 1)), self.method(self.h.with_data(members))
        search = partial(batched.roots, method, x, self.curvature)
        return run_on(self.backend, self.h.n_rows, search)[0][:count]

    def _outcome(self, data: ResponseData, root: Any) -> Outcome:
        if root is None:
            method, solution = self.fit(data)
        else:
            method = self.method(self.h.with_data([data]))
            solution = Solution(method.at(root[0][None]), root[1], 0)
        table, loglik = coefficients(method, solution), np.nan
        log_prior = solution.at.point.expansion.log_prior
        with suppress(NoMode):
            loglik = method.marginal(solution.at) - log_prior
        numbers = np.stack([table.estimate.to_numpy(), table.std_error.to_numpy()])
        return Outcome(numbers, loglik, log_prior, solution.failure or "", solution.is_maximum)

    def outcomes(self, responses: list[Any]) -> list[Outcome]:
        """A response is an array, or a function and the seed to call it with."""
        members, found = {}, {}
        with np.errstate(all="ignore"):
            for k, each in enumerate(responses):
                try:
                    each = each.draw() if isinstance(each, Seeded) else each
                    members[k] = response_data(self.h.model, each)
                except (ValueError, TypeError) as error:
                    found[k] = Outcome.of_error(error)
            for k, root in zip(members, self._together(list(members.values())), strict=True):
                try:
                    found[k] = self._outcome(members[k], root)
                except (ValueError, ArithmeticError) as error:
                    found[k] = Outcome.of_error(error)
        return [found[k] for k in range(len(responses))]


def refitted(fitted: Fitted, response: Any) -> Fitted:
    model, data = fitted.model, response_data(fitted.model, response)
    if model.description.is_structural:
        h, start = HLikelihood(model.rebuilt(replace(model.recipe, replaced=data))), None
    else:
        h, start = fitted.h.with_data([data]), fitted.values if fitted.is_interior else None
    return as_asked(h, fitted.asked, backend=fitted.solution.backend, start=start)


@dataclass(frozen=True)
class Seeded:
    function: Any
    seed: np.random.SeedSequence

    def draw(self) -> Any:
        return self.function(np.random.default_rng(self.seed))


def _packed(refitter: Refitter) -> bytes:
    """What a worker needs. cloudpickle carries the user's own densities."""
    model = copy.copy(refitter.h.model)
    recipe = model.description.recipe if model.description.is_structural else None
    model.description = replace(
        model.description, predictors={}, curves={}, covariates_at={}, learnt={}, recipe=recipe
    )
    return cloudpickle.dumps(replace(refitter, h=model))  # type: ignore[arg-type]


@lru_cache(maxsize=2)
def _unpacked(packed: bytes) -> Refitter:
    refitter = cloudpickle.loads(packed)
    h = HLikelihood(refitter.h)
    return replace(refitter, h=h if refitter.has_factors else h.centred)


@on_the_cpu()
def _on_worker(packed: bytes, responses: bytes) -> list[Outcome]:
    return _unpacked(packed).outcomes(cloudpickle.loads(responses))


def in_chunks(
    refitter: Refitter, responses: Iterable[Any], executor: Executor | None
) -> Iterator[list[Outcome]]:
    """Chunks are the same on any executor, and so are their results."""
    if executor is not None and refitter.backend == "auto":  # or each worker would claim the GPU
        refitter = replace(refitter, backend="numpy")
    stream = iter(responses)
    chunks = iter(lambda: list(itertools.islice(stream, refitter.chunk)), [])
    if executor is None:
        yield from map(refitter.outcomes, chunks)
        return
    packed, waiting = _packed(refitter), deque[Any]()
    try:
        for chunk in chunks:
            waiting.append(executor.submit(_on_worker, packed, cloudpickle.dumps(chunk)))
            if len(waiting) > _CHUNKS_IN_FLIGHT:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        for future in waiting:
            future.cancel()


def seeded(draw: Any, count: int, seed: int) -> Iterator[Seeded]:
    require_count("count", count)
    require_count("seed", seed, 0)
    return (Seeded(draw, np.random.SeedSequence([seed, k])) for k in range(count))


def refit_table(
    fitted: Fitted, responses: Iterable[Any], total: int | None, executor: Any, progress: Any
) -> pd.DataFrame:
    responses = one_by_one(responses)
    total = len(responses) if isinstance(responses, Sized) else total
    outcomes: list[Outcome] = []
    with progress_bar(total, "Refitting", progress) as advance:
        for chunk in in_chunks(Refitter.of(fitted), responses, executor):
            outcomes += chunk
            advance(len(chunk))
    index = fitted.coefficients.estimate.index
    numbers = [
        np.zeros((2, 0)),
        *(np.broadcast_to(each.numbers, (2, len(index))) for each in outcomes),
    ]
    table = index.to_frame(index=False).iloc[np.tile(np.arange(len(index)), len(outcomes))]
    table = table.reset_index(drop=True)
    table.insert(0, "fit", np.arange(len(outcomes)).repeat(len(index)))
    table["estimate"], table["std_error"] = np.hstack(numbers)
    table["loglik"] = np.repeat([each.loglik for each in outcomes], len(index))
    failures = np.repeat(np.array([each.failure for each in outcomes], dtype=object), len(index))
    return table.assign(converged=failures == "", failure=failures)
