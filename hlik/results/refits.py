"""One model fitted to many responses, here or on an executor."""

import copy
import itertools
import warnings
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
from hlik.errors import require_count
from hlik.progress import progress_bar
from hlik.results.diagnostics.automatic import as_asked, first_method
from hlik.results.diagnostics.gauge import is_exact
from hlik.results.diagnostics.restriction import can_run_away
from hlik.results.executors import Lost, on_executor
from hlik.results.fitted import Asked, Fitted
from hlik.solvers import batched
from hlik.solvers.estimate import estimate, generalised
from hlik.solvers.step import Curvature
from hlik.solvers.verdict import Solution
from hlik.terms.description import ResponseData, Values, as_numbers, is_traced
from hlik.terms.model import Model, match_name

_CHUNK = 64
_COLUMNS = ("estimate", "std_error", "df", "p_value")
_ROWS_ON_THE_HOST, _ROWS_ON_A_DEVICE = 2**16, 2**20  # of a chunk's responses together


@dataclass(frozen=True)
class Outcome:
    numbers: np.ndarray  # by column of the table, and by coefficient
    failure: str
    loglik: float = np.nan
    log_prior: float = np.nan
    is_maximum: bool = False
    method: str | None = None
    reml: bool | None = None

    @classmethod
    def of(cls, fitted: Fitted) -> "Outcome":
        numbers = np.stack([getattr(fitted.coefficients, name) for name in _COLUMNS])
        solution, logs = fitted.solution, (fitted.loglik("marginal"), fitted.log_prior)
        return cls(
            numbers, solution.failure or "", *logs, solution.is_maximum, fitted.name, fitted.reml
        )

    @classmethod
    def of_error(cls, reason: object) -> "Outcome":
        return cls(np.full((len(_COLUMNS), 1), np.nan), str(reason) or repr(reason))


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


def _is_one_response(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return bool(value) and np.ndim(value[0]) == 0
    return isinstance(value, Mapping) or len(getattr(value, "shape", ())) == 1


def _by_response(tables: Mapping[str, Any]) -> tuple[pd.Index | None, Iterable[Any]]:
    """Tables with the same names are paired by them, and others by position."""
    split = {key: _named(each) for key, each in tables.items()}
    names = [own for own, _ in split.values()]
    streams = [stream for _, stream in split.values()]
    first = names[0]
    if first is None or any(own is None or set(own) != set(first) for own in names):
        first = None
    else:
        places = (own.get_indexer(first) for own in names)  # type: ignore[union-attr]
        streams = [[each[k] for k in own] for each, own in zip(streams, places, strict=True)]
    return first, [dict(zip(tables, each, strict=True)) for each in zip(*streams, strict=True)]


def _named(responses: Any) -> tuple[pd.Index | None, Any]:
    """The names in a table or a dict, if each has its own, and its responses."""
    if isinstance(responses, Mapping):
        return pd.Index(list(responses), tupleize_cols=False), list(responses.values())
    if hasattr(responses, "get_columns"):  # Polars
        return pd.Index(responses.columns), [each.to_numpy() for each in responses.get_columns()]
    if not isinstance(responses, pd.DataFrame):
        return None, responses
    if (names := responses.columns).nlevels > 1:
        return names.unique(0), [responses[key].to_numpy() for key in names.unique(0)]
    if not names.is_unique:
        warnings.warn(
            f"Several columns are named {names[names.duplicated()][0]!r}, so the fits are "
            "numbered by their positions.",
            stacklevel=6,
        )
    return names if names.is_unique else None, responses.to_numpy().T


def named_responses(model: Model, responses: Any) -> tuple[pd.Index | None, Iterable[Any]]:
    """A dict's keys name the fits, unless they name the model's responses and each has many."""
    if isinstance(responses, Mapping) and responses:
        own = {each.name for each in model.description.responses}
        if responses.keys() <= own and not any(map(_is_one_response, responses.values())):
            return _by_response(responses)
    return _named(responses)


def _with_response(h: HLikelihood, data: ResponseData) -> HLikelihood:
    if (model := h.model).description.is_structural:
        return HLikelihood(model.rebuilt(replace(model.description.recipe, replaced=data)))
    return h.with_data([data])


def _start(fitted: Fitted) -> Values | None:
    is_sound = fitted.is_interior and not fitted.model.description.is_structural
    return fitted.values if is_sound else None


def refitted(fitted: Fitted, response: Any) -> Fitted:
    h = _with_response(fitted.h, response_data(fitted.model, response))
    return as_asked(h, fitted.asked, backend=fitted.solution.backend, start=_start(fitted))


def _has_choice(fitted: Fitted) -> bool:
    """Whether another response could get another method, or ML in the place of REML."""
    h, asked = fitted.h, fitted.asked
    if asked.method == "auto" and h.model.has_likelihood and not is_exact(h):
        return True
    return asked.reml == "auto" and can_run_away(h, fitted.name)


@dataclass(frozen=True)
class Refitter:
    """name, reml: of the fit that every response gets first, in a batch if it can.

    asked: the call's options, if they leave each response a choice after that.
    start, x, curvature: of that fit to the model's own response, if it is a sound start.
    """

    h: HLikelihood
    has_factors: bool
    name: str
    reml: bool
    asked: Asked | None
    start: Values | None
    x: np.ndarray | None
    curvature: Curvature | None
    backend: str

    @classmethod
    def of(cls, fitted: Fitted) -> "Refitter":
        h, backend = fitted.h, fitted.solution.backend
        asked = fitted.asked if _has_choice(fitted) else None
        if asked and (name := first_method(h, asked.method)) != fitted.name:
            with suppress(ValueError):  # a rougher method may find no start
                fitted = fitted.again(h, name, fitted.reml, backend=backend)
        start, x, curvature = _start(fitted), None, None
        if start is not None:
            solution = generalised(fitted.method, fitted.solution)[1]
            x, curvature = solution.at.x[0], solution.curvature
        return cls(
            h, bool(h.factors), fitted.name, fitted.reml, asked, start, x, curvature, backend
        )

    def method(self, h: HLikelihood) -> Method:
        return METHODS[self.name](h, self.reml)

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

    def _fitted(self, data: ResponseData, root: Any) -> Fitted:
        h, first = _with_response(self.h, data), None
        if root is not None:
            method = self.method(h)
            solution = Solution(method.at(root[0][None]), root[1], 0, origin=self.x)
            first = Fitted(self.name, self.reml, method, solution)
        if self.asked:
            return as_asked(h, self.asked, backend=self.backend, start=self.start, first=first)
        return first or Fitted(
            self.name, self.reml, *estimate(self.method(h), backend=self.backend, near=self.x)
        )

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
                    found[k] = Outcome.of(self._fitted(members[k], root))
                except (ValueError, ArithmeticError) as error:
                    found[k] = Outcome.of_error(error)
        return [found[k] for k in range(len(responses))]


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
    packed, n_lost, cause = _packed(refitter), 0, ""
    tasks = ((len(chunk), (packed, cloudpickle.dumps(chunk))) for chunk in chunks)
    for count, found in on_executor(executor, _on_worker, tasks):
        if isinstance(found, Lost):
            # It is not tried here, since what ended a worker could end this process too.
            reason = f"{type(found.error).__name__}: {found.error}"
            n_lost, cause = n_lost + count, cause or reason
            found = [Outcome.of_error(f"the executor lost its worker ({reason})")] * count
        yield found
    if n_lost:
        warnings.warn(
            f"The executor lost a worker, and with it {n_lost:,} of the refits, which have "
            f"`converged` false. The others are kept. The cause was {cause}",
            stacklevel=5,
        )


def seeded(draw: Any, count: int, seed: int) -> Iterator[Seeded]:
    require_count("count", count)
    require_count("seed", seed, 0)
    return (Seeded(draw, np.random.SeedSequence([seed, k])) for k in range(count))


def refit_table(
    fitted: Fitted, responses: Iterable[Any], total: int | None, executor: Any, progress: Any
) -> pd.DataFrame:
    names, responses = named_responses(fitted.model, responses)
    total = len(responses) if isinstance(responses, Sized) else total
    outcomes: list[Outcome] = []
    with progress_bar(total, "Refitting", progress) as advance:
        for chunk in in_chunks(Refitter.of(fitted), responses, executor):
            outcomes += chunk
            advance(len(chunk))
    index = fitted.coefficients.estimate.index
    of_row, shape = np.arange(len(outcomes)).repeat(len(index)), (len(_COLUMNS), len(index))
    table = index.to_frame(index=False).iloc[np.tile(np.arange(len(index)), len(outcomes))]
    table = table.reset_index(drop=True)
    table.insert(0, "fit", of_row if names is None else names[of_row])
    numbers = (np.broadcast_to(each.numbers, shape) for each in outcomes)
    table[list(_COLUMNS)] = np.hstack([np.zeros((shape[0], 0)), *numbers]).T

    def column(name: str, dtype: Any) -> Any:
        return pd.Series([getattr(each, name) for each in outcomes], dtype=dtype).array[of_row]

    return table.assign(
        loglik=column("loglik", float),
        method=column("method", object),
        reml=column("reml", "boolean"),
        converged=column("failure", object) == "",
        failure=column("failure", object),
    )
