"""Zero inflation, hurdles and truncation, each as a function of a family."""

import inspect
from dataclasses import replace
from functools import lru_cache
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hlik.families.composite import built_on, described, outcomes_of
from hlik.families.continuous import PROPORTION
from hlik.families.density import Defined, Family, OfRows, Outcomes
from hlik.families.intervals import log_probability
from hlik.families.links import as_link
from hlik.families.special import expm1, softplus

_RARE = 1e-4  # a chance of passing 0 at which 1 - cdf has too few digits left


def _has_zeros(outcomes: Outcomes) -> bool:
    return outcomes.has_atom or (outcomes.is_discrete and outcomes.low <= 0)


def _given_not_zero(family: Family, *arguments: Array) -> Array:
    """With trials, 0 is no success in as many. A row without trials only adds a constant."""
    columns, given = arguments[: len(family.variates)], arguments[len(family.variates) :]
    total = sum(columns[1:], columns[0])
    pairs = [jnp.stack(each) for each in zip(columns, (0 * total, total), strict=False)]
    own, zero = jax.vmap(lambda *y: family.function(*y, *given))(*pairs)  # one copy to compile
    return own - jnp.log(-expm1(jnp.where(total > 0, zero, -1.0) if pairs[1:] else zero))


def _support(family: Family, outcomes: Outcomes) -> OfRows:
    def within(y: np.ndarray) -> np.ndarray:
        if outcomes.is_discrete:
            return (y >= outcomes.low) & (y == np.round(y))
        return ((y > outcomes.low) & (y < outcomes.high)) | (outcomes.has_atom & (y == 0))

    text = "a count" if outcomes.is_discrete else f"between {outcomes.low} and {outcomes.high}"
    return family.defined.support or described(within, text)


def _closed_forms(family: Family) -> dict[str, OfRows]:
    """Its sample, cdf, mean and variance, each taking `trials` whether it needs them or not."""

    def with_trials(function: OfRows) -> OfRows:
        is_asked = "trials" in getattr(getattr(function, "__code__", None), "co_varnames", ())
        return lambda *given, trials=None: function(
            *given, **{"trials": trials} if is_asked and trials is not None else {}
        )

    own = family.defined if family.is_plain else Defined()
    forms = {"sample": own.sample, "cdf": own.cdf, "mean": own.mean, "variance": own.variance}
    return {name: with_trials(each) for name, each in forms.items() if each}


def _beyond_zero(family: Family, outcomes: Outcomes) -> Defined:
    """The closed forms of a law given that it is not 0."""
    own, has_trials = _closed_forms(family), family.defined.per_trial is not None
    log_density, between = jax.jit(family), log_probability(family, outcomes)
    scales = [each.scale for each in family.parameters.values()]

    @jax.jit
    def log_beyond(y: Array, *given: Array) -> Array:
        return between(y, jnp.inf, *map(as_link("identity").on_scale, scales, given))

    def columns(y: np.ndarray | float, trials: Any) -> list[np.ndarray | float]:
        return [np.minimum(y, trials), np.maximum(trials - y, 0)] if has_trials else [y]

    def share(given: tuple[np.ndarray, ...], trials: Any) -> np.ndarray:
        with jax.enable_x64(True):
            return -np.expm1(np.asarray(log_density(*columns(0.0, trials), *given)))

    def mean(*given: np.ndarray, trials: Any = None) -> np.ndarray:
        return own["mean"](*given, trials=trials) / share(given, trials)

    def variance(*given: np.ndarray, trials: Any = None) -> np.ndarray:
        kept, centre = share(given, trials), own["mean"](*given, trials=trials)
        correction = (trials if has_trials else 1) * centre**2 * (1 - kept) / kept
        return (own["variance"](*given, trials=trials) - correction) / kept

    def from_the_density(y: np.ndarray, trials: Any, *given: np.ndarray) -> np.ndarray | float:
        if not has_trials:
            return np.exp(log_beyond(y, *given))
        later = range(1, int(trials.max()) + 1)
        parts = (np.exp(log_density(*columns(k + 0 * y, trials), *given)) for k in later)
        return sum(each * ((y < k) & (k <= trials)) for k, each in zip(later, parts, strict=True))

    def upper_tail(
        y: np.ndarray, given: tuple[np.ndarray, ...], trials: Any, kept: np.ndarray
    ) -> np.ndarray:
        """The chance of more than y, given more than 0, which has the chance `kept`."""
        found = np.array(1 - own["cdf"](*columns(y, trials), *given))
        if (is_rare := np.broadcast_to(kept < _RARE, found.shape)).any():
            every = np.broadcast_arrays(y, trials if has_trials else 0, *given)
            with jax.enable_x64(True):
                found[is_rare] = from_the_density(*(1.0 * each[is_rare] for each in every))
        return found / kept

    def cdf(*arguments: np.ndarray) -> np.ndarray:
        y, given = arguments[: len(family.variates)], arguments[len(family.variates) :]
        return np.maximum(1 - upper_tail(y[0], given, sum(y), share(given, sum(y))), 0)

    def sample(rng: np.random.Generator, *given: np.ndarray, trials: Any = None) -> np.ndarray:
        """The least count whose upper tail is below a uniform share, by doubling and halving."""
        tail, kept = rng.uniform(size=np.shape(given[0])), share(given, trials)
        low, step, is_growing = np.zeros(tail.shape), np.ones(tail.shape), tail == tail
        while (is_open := (step >= 1) & (step < 2.0**60)).any():
            is_short = is_open & (upper_tail(low + step, given, trials, kept) > tail)
            is_growing &= is_short
            low, step = low + step * is_short, np.floor(np.where(is_growing, 2 * step, step / 2))
        return np.minimum(low + 1, trials) if has_trials else low + 1

    return Defined(
        mean=mean if "mean" in own else None,
        variance=variance if {"mean", "variance"} <= own.keys() else None,
        cdf=cdf if "cdf" in own else None,
        sample=sample if "cdf" in own else None,
    )


def _between(family: Family, outcomes: Outcomes, lower: float, upper: float) -> Family:
    if outcomes.has_atom or len(family.variates) > 1:
        if (lower, upper) != (0, np.inf):
            raise ValueError(f"The family {family.name!r} can be truncated only at 0.")
    elif outcomes.is_discrete:
        lower, upper = float(np.floor(lower)), float(np.floor(upper))
    ends = max(lower + outcomes.is_discrete, outcomes.low), min(upper, outcomes.high)
    kept = Outcomes(outcomes.is_discrete, *ends)
    if kept == outcomes or not ends[0] < ends[1]:
        raise ValueError(
            f"The outcomes of {family.name!r} run from {outcomes.low:g} to {outcomes.high:g}, so "
            f"the limits {lower:g} and {upper:g} leave {'all' if kept == outcomes else 'too few'} "
            "of them. Give other values of `lower` and `upper`."
        )
    is_at_zero = _has_zeros(outcomes) and outcomes.low == 0 and (lower, upper) == (0, np.inf)
    between, inside = log_probability(family, outcomes), _support(family, outcomes)

    def log_density(*arguments: Array) -> Array:
        if is_at_zero:
            return _given_not_zero(family, *arguments)
        total = between(jnp.asarray(lower), jnp.asarray(upper), *arguments[1:])
        return family.function(*arguments) - total

    limits = f"above {lower:g}" * (lower > -np.inf), f"at most {upper:g}" * (upper < np.inf)
    support = described(
        lambda y, *more: inside(y, *more) & (y > lower) & (y <= upper),
        ", and ".join(filter(None, [inspect.getdoc(inside), *limits])),
    )
    own, forms = family.defined, _beyond_zero(family, outcomes) if is_at_zero else Defined()
    defined = replace(
        forms, per_trial=own.per_trial, columns=own.columns, start=own.start, support=support
    )
    options = f", lower={lower!s}" * (lower != 0) + f", upper={upper!s}" * (upper < np.inf)
    name = f"truncated({family.name}{options})"
    return _nested(built_on(family, name, log_density, family.variates, {}, defined, kept), family)


def _nested(built: Family, base: Family) -> Family:
    """The base's relations to other families hold between their like versions."""

    def like(other: str) -> str:
        return built.name.replace(f"({base.name}", f"({other}", 1)

    others = [each for each in base.defined.alternatives if "quasi" not in each]
    limit = base.defined.limit
    return built.define(alternatives=tuple(map(like, others)), limit=limit and like(limit))


@lru_cache(maxsize=256)
def _truncated(family: Family, lower: float, upper: float) -> Family:
    return _between(family, outcomes_of(family, "truncated"), lower, upper)


def truncated(family: Family, lower: float = 0.0, upper: float = np.inf) -> Family:
    """The family given that `lower < y <= upper`. By default it is a count that cannot be 0.

    Its parameters keep their meaning, so `mu` is the mean before truncation.
    """
    if not all(isinstance(each, Real) for each in (lower, upper)) or not lower < upper:
        raise ValueError(f"`lower` must be a number below `upper`, not {lower!r} and {upper!r}.")
    return _truncated(family, float(lower), float(upper))


def _mixed_forms(rest: Family, is_discrete: bool) -> Defined:
    """The closed forms of a mixture of 0 with this law. The last parameter is the share of 0."""
    own = _closed_forms(rest)

    def mean(*given: np.ndarray, trials: Any = None) -> np.ndarray:
        return (1 - given[-1]) * own["mean"](*given[:-1], trials=trials)

    def variance(*given: np.ndarray, trials: Any = None) -> np.ndarray:
        (*others, zi), count = given, 1 if trials is None else trials
        centre, within = (own[each](*others, trials=trials) for each in ("mean", "variance"))
        return (1 - zi) * (within + count * zi * centre**2)

    def sample(rng: np.random.Generator, *given: np.ndarray, trials: Any = None) -> np.ndarray:
        drawn = own["sample"](rng, *given[:-1], trials=trials)
        return np.where(rng.uniform(size=np.shape(drawn)) < given[-1], 0, drawn)

    def cdf(*given: np.ndarray) -> np.ndarray:
        return given[-1] + (1 - given[-1]) * own["cdf"](*given[:-1])

    return Defined(
        mean=mean if "mean" in own else None,
        variance=variance if {"mean", "variance"} <= own.keys() else None,
        cdf=cdf if is_discrete and "cdf" in own else None,
        sample=sample if "sample" in own else None,
    )


def _with_zeros(kind: str, family: Family, rest: Family, outcomes: Outcomes) -> Family:
    """`rest` is the law of the rows that are no structural zeros, and has these outcomes."""
    if "zi" in (*family.parameters, *family.covariates):
        raise ValueError(f"The family {family.name!r} has a parameter `zi` already.")
    count, place = len(rest.variates), len(rest.variates) + len(rest.parameters)
    inside = _support(rest, outcomes)

    def log_density(*arguments: Array) -> Array:
        y, *others = (*arguments[:place], *arguments[place + 1 :])
        z, is_zero = arguments[place], y == 0
        if _has_zeros(outcomes):
            own = rest.function(y, *others)
            at_zero = jnp.where(z > own, z + softplus(own - z), own + softplus(z - own))
        else:
            y = y if count > 1 else jnp.where(is_zero, outcomes.inside, y)
            own, at_zero = rest.function(y, *others), z
        total = jnp.where(is_zero, at_zero, own) - softplus(z)
        return jnp.where(sum(arguments[:count]) > 0, total, 0.0) if count > 1 else total

    def start(*columns: np.ndarray) -> dict[str, Any]:
        is_zero = columns[0] == 0
        if is_zero.all():
            raise ValueError("The response is 0 in every row, so only `zi` could be estimated.")
        share = (is_zero.sum() + 0.5) / (len(is_zero) + 1) / (1 + _has_zeros(outcomes))
        return family.extra("start", "")(*(each[~is_zero] for each in columns)) | {"zi": share}

    whole = replace(outcomes, low=min(outcomes.low, 0), has_atom=not outcomes.is_discrete)
    whole = replace(whole, high=max(whole.high, 0))
    defined = replace(
        _mixed_forms(rest, outcomes.is_discrete),
        per_trial=rest.defined.per_trial,
        columns=rest.defined.columns,
        support=described(
            lambda y, *more: inside(y, *more) | ((y == 0) & (np.min(more, initial=0) >= 0)),
            inspect.getdoc(inside) if _has_zeros(outcomes) else f"0, or {inspect.getdoc(inside)}",  # type: ignore[arg-type]
        ),
        start=start if family.defined.start and not family.covariates else None,
    )
    name = f"{kind}({family.name})"
    built = built_on(family, name, log_density, rest.variates, {"zi": PROPORTION}, defined, whole)
    without_zeros = family.name if _has_zeros(outcomes) else None
    return replace(_nested(built, family), has_zi=True, without_zeros=without_zeros)


@lru_cache(maxsize=256)
def zero_inflated(family: Family) -> Family:
    """A structural zero with the chance `zi`, and otherwise a draw from the family.

    `zi` has a line, on the logit link. A continuous family has no zeros of its own, so for it this
    is the same as `hurdle`.
    """
    return _with_zeros("zero_inflated", family, family, outcomes_of(family, "zero_inflated"))


@lru_cache(maxsize=256)
def hurdle(family: Family) -> Family:
    """0 with the chance `zi`, and otherwise a draw from the family given that it is not 0."""
    rest = truncated(family) if _has_zeros(outcomes_of(family, "hurdle")) else family
    return _with_zeros("hurdle", family, rest, outcomes_of(rest, "hurdle"))
