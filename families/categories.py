"""Ordered categories, by a cumulative link: P(Y <= k) = F((threshold_k - mu) / sqrt(phi)).

The family that is fitted depends on the categories of the response, so the built-in ones here are
only the means of making it.
"""

from functools import cache, lru_cache, partial
from itertools import pairwise
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from hlik.families.composite import described
from hlik.families.continuous import POSITIVE
from hlik.families.density import Family, Outcomes, Parameter, Thresholds
from hlik.families.intervals import log_between
from hlik.families.links import Link

_MOST_CATEGORIES = 100
_LOCATION = Parameter("identity", mean=True)


def _require_categories(name: str, count: int, least: int, link: Link) -> None:
    if not least <= count <= _MOST_CATEGORIES:
        raise ValueError(
            f"The family {name!r} needs {least} to {_MOST_CATEGORIES} categories, and the response "
            f"has {count:,}."
        )
    if link.name not in ("logit", "probit", "cloglog"):
        raise ValueError(f"A cumulative link is 'logit', 'probit' or 'cloglog', not {link.name!r}.")


@cache
def _between(link: Link) -> Family:
    """The same density from a row's own two thresholds, whatever the number of categories."""

    def log_density(
        is_first: Array, is_last: Array, lower: Array, upper: Array, mu: Array, log_phi: Array
    ) -> Array:
        z = (jnp.stack([lower, upper]) - mu) * jnp.exp(-log_phi / 2)
        is_open = jnp.stack([is_first, is_last]) > 0
        return log_between((link.log_value(z), link.log_complement(z)), is_open)

    variates, parameters = (
        ("is_first", "is_last", "lower", "upper"),
        {"mu": _LOCATION, "phi": POSITIVE},
    )
    return Family("ordinal", log_density, variates, parameters, is_costly=True)


@lru_cache(maxsize=64)
def _for_categories(
    is_equidistant: bool, values: tuple[float, ...], names: tuple[str, ...], link: Link
) -> Family:
    """values: the number that stands for each category."""
    name, scores = _name(is_equidistant), np.array(values)
    _require_categories(name, len(values), 2 + is_equidistant, link)
    places = np.arange(len(values) - 1)
    design = np.column_stack([places**0, places]) if is_equidistant else np.eye(len(places))
    labels = ("first", "spacing") if is_equidistant else tuple(map("|".join, pairwise(names)))

    def around(y: Any, xp: ModuleType) -> tuple[Any, Any]:
        """Along a last axis of two, whether each threshold is lacking, and its weights."""
        own = (y[..., None] > scores).sum(axis=-1)[..., None] + np.array([-1, 0])
        chosen = xp.clip(own, 0, places[-1])[..., None] == places
        return (own < 0) | (own > places[-1]), chosen @ (1.0 * design)

    def log_density(y: Array, mu: Array, log_phi: Array, thresholds: Array) -> Array:
        is_open, weights = around(y, jnp)
        return _between(link).function(*is_open, *(weights @ thresholds), mu, log_phi)

    def in_rows(y: np.ndarray, thresholds: Any) -> tuple[Family, list[Any]]:
        is_open, weights = around(y, np)
        return _between(link), [*is_open.T, *(each @ thresholds for each in weights.swapaxes(0, 1))]

    def cumulative(mu: np.ndarray, phi: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
        """Rows by thresholds."""
        return link.from_eta((design @ thresholds - mu[:, None]) / np.sqrt(phi)[:, None])

    def moment(centre: np.ndarray | float, order: int, *given: np.ndarray) -> np.ndarray:
        chances = np.diff(cumulative(*given), prepend=0, append=1)
        return (chances * (scores - centre) ** order).sum(axis=1)

    def cdf(y: np.ndarray, *given: np.ndarray) -> np.ndarray:
        steps = np.pad(cumulative(*given), [(0, 0), (1, 1)], constant_values=(0, 1))
        return steps[np.arange(len(y)), np.searchsorted(scores, y, "right")]

    def sample(rng: np.random.Generator, mu: np.ndarray, *given: np.ndarray) -> np.ndarray:
        return scores[(rng.uniform(size=(len(mu), 1)) > cumulative(mu, *given)).sum(axis=1)]

    def start(y: np.ndarray) -> dict[str, np.ndarray | float]:
        counts = np.cumsum((y[:, None] == scores).sum(axis=0) + 0.5)
        thresholds = np.linalg.lstsq(design, link.to_eta(counts[:-1] / counts[-1]))[0]
        return {"mu": 0.0, "phi": 1.0, "thresholds": thresholds}

    vector = Parameter("identity", mean=True, size=len(labels))
    parameters = {"mu": _LOCATION, "phi": POSITIVE, "thresholds": vector}
    listed = ", ".join(f"{each:g}" for each in values)
    return Family(
        f"{name} {link.name}",
        log_density,
        ("y",),
        parameters,
        outcomes=Outcomes(True, values[0], values[-1], values=values),
        thresholds=Thresholds(labels, in_rows),
    ).define(
        sample=sample,
        cdf=cdf,
        mean=partial(moment, 0.0, 1),
        variance=lambda *given: moment(moment(0.0, 1, *given)[:, None], 2, *given),
        support=described(lambda y: np.isin(y, scores), f"one of {listed}"),
        start=start,
        alternatives=(f"ordinal {link.name}",) * is_equidistant,
    )


def _name(is_equidistant: bool) -> str:
    return "ordinal" + "(equidistant)" * is_equidistant


def _unadapted(y: Array, mu: Array, log_phi: Array) -> Array:
    raise TypeError("An ordinal family has a density only once a response gives its categories.")


ordinal, equidistant = (
    Family(
        _name(each),
        _unadapted,
        ("y",),
        {"mu": _LOCATION, "phi": POSITIVE},
        for_categories=partial(_for_categories, each),
    )
    for each in (False, True)
)
