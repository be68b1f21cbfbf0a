"""ARCH and GARCH, in which a dispersion follows the squared residuals before it.

    link(phi_t) = (the rest of its line) + arch * e_(t-1)^2 + garch * link(phi_(t-1))

The series starts from the mean of e^2, and across a gap e^2 is replaced by its expectation.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from hlik.families.links import Link, as_link
from hlik.structures.clock import Clock
from hlik.structures.site import Site, structure
from hlik.terms.expression import Expression, stacked
from hlik.terms.law import PRECISION, Law, row_function
from hlik.terms.term import Term


@dataclass(frozen=True)
class Recursion:
    """What these structures return in place of an expression, since they are not linear."""

    link: Link
    links: tuple[Link, ...]
    coefficients: Expression
    clock: Clock
    places: np.ndarray  # each row's step
    persistence: float  # of the starting values
    variables: Any = None  # the names that give the times, and how to read them from a table
    times: Any = None

    def rest_for(self, phi: float) -> float:
        """The value of the rest of the line that starts the series near this phi."""
        return float(self.link.from_eta(self.link.to_eta(phi) * (1 - self.persistence)))


def _recursion(
    site: Site, t: pd.Series, step: float | None, link: str, **parameters: tuple[str, float]
) -> Recursion:
    clock = Clock.of(site._declared(t), step)
    places = clock.grid(t, site.name)
    for row in np.flatnonzero(pd.Series(places).duplicated())[:1]:
        raise ValueError(f"{site.name!r} is one series, but {t.name!r} repeats {t.iloc[row]}.")
    site.note(clock.describe(site.name))
    parts = [site.parameter(name, *given) for name, given in parameters.items()]
    links = tuple(as_link(given[0]) for given in parameters.values())
    persistence = sum(given[1] for given in parameters.values())
    return Recursion(as_link(link), links, stacked(parts), clock, places, persistence)


@structure
def arch(site: Site, t: pd.Series, *, step: float | None = None) -> Recursion:
    return _recursion(site, t, step, "identity", arch=("log", 0.2))


@structure
def garch(site: Site, t: pd.Series, *, step: float | None = None) -> Recursion:
    return _recursion(site, t, step, "identity", arch=("log", 0.1), garch=("logit", 0.6))


@structure
def egarch(site: Site, t: pd.Series, *, step: float | None = None) -> Recursion:
    """The exponential form of Lee & Nelder, on the log link."""
    return _recursion(site, t, step, "log", arch=("identity", 0.0), garch=("atanh", 0.3))


def _path(
    link: Link,
    links: tuple[Link, ...],
    coefficients: Array,
    rest: Array,
    squares: Array,
    rows: Array,
) -> Array:
    """link(phi) at every step. `rest` is by step, and `rows` gives each step's row or -1."""
    a, *more = (each.value(value) for each, value in zip(links, coefficients, strict=True))
    g, mean = sum(more), squares.mean()

    def advance(carried: Array, step: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        now = step[0] + carried
        return a * jnp.where(step[2], step[1], link.value(now)) + g * now, now

    first = a * mean + g * (jnp.log(mean) if link.name == "log" else mean)
    return jax.lax.scan(advance, first, (rest, squares[rows], rows >= 0))[1]


def squared_residuals(law: Law, inputs: dict[str, Array]) -> Array:
    """Pearson's, where the family has a variance function."""
    mu = law.parameter(0, "natural", inputs)
    variance = law.density.variance_function or (lambda mu: 1.0)
    return (inputs[law.density.variates[0]] - mu) ** 2 / variance(mu)


def _phi_input(law: Law) -> str:
    return law.predictors[list(law.density.parameters).index("phi")]


@lru_cache(maxsize=32)
def linearised(law: Law, link: Link, links: tuple[Link, ...]) -> Callable[..., Any]:
    """link(phi) at some steps, and its slopes along the columns of each of the `moves`.

    `z` has the law's predictors, the `coefficients`, and as `new` the line's rest at those steps.
    """

    def at_steps(
        z: dict[str, Array], data: dict[str, Array], layout: tuple[Array, Array, Array]
    ) -> Array:
        (places, rows, nearest), z = layout, dict(z)
        coefficients, own = z.pop("coefficients"), z.pop("new")
        z = dict(zip(z | data, jnp.broadcast_arrays(*(z | data).values()), strict=True))
        squares = jax.vmap(lambda row: squared_residuals(law, row))(z)
        by_step = z[_phi_input(law)][nearest].at[places].set(own)
        return _path(link, links, coefficients, by_step, squares, rows)[places]

    def with_slopes(
        z: dict[str, Array], moves: list[dict[str, Array]], *fixed: Any
    ) -> tuple[Array, list[Array]]:
        value, slope = jax.linearize(lambda z: at_steps(z, *fixed), z)
        return value, [jax.vmap(slope, 1, 1)(each) for each in moves]

    return jax.jit(with_slopes)


@lru_cache(maxsize=32)
def _whole_series(law: Law, link: Link, links: tuple[Link, ...]) -> Callable[..., Array]:
    key = _phi_input(law)

    def series(
        coefficients: Array, places: Array, rows: Array, nearest: Array, **inputs: Array
    ) -> Array:
        inputs = {name: jnp.broadcast_to(each, places.shape) for name, each in inputs.items()}
        squares = jax.vmap(lambda row: squared_residuals(law, row))(inputs)
        inputs[key] = _path(link, links, coefficients, inputs[key][nearest], squares, rows)[places]
        return jax.vmap(lambda row: row_function(law)(**row))(inputs).sum()

    return series


def steps_to_rows(places: np.ndarray, length: int) -> tuple[np.ndarray, np.ndarray]:
    """Each step's row or -1, and the row at or after it, or else the last."""
    rows, order = np.full(length, -1), np.argsort(places)
    rows[places] = np.arange(len(places))
    return rows, order[
        np.minimum(np.searchsorted(places[order], np.arange(length)), len(order) - 1)
    ]


def recursive_term(by_row: Term, recursion: Recursion) -> Term:
    """The response's term, with its phi following the recursion."""
    assert by_row.law is not None
    rows, nearest = steps_to_rows(recursion.places, recursion.places.max() + 1)
    term = Term.whole(
        _whole_series(by_row.law, recursion.link, recursion.links),
        **by_row.expressions,
        **by_row.data,
        coefficients=recursion.coefficients,
        places=recursion.places,
        rows=rows,
        nearest=nearest,
    )
    term = term.described(by_row.name, by_row.row_labels)
    term.n_observations = by_row.n_rows
    return term


def draw_in_turn(
    by_row: Term,
    recursion: Recursion,
    values: dict[str, np.ndarray],
    parameters: list[np.ndarray],
    draw: Callable[[int, list[float]], float],
) -> np.ndarray:
    """A new series, which starts from the dispersion that `parameters` give its first row."""
    assert by_row.law is not None
    law, link, n = by_row.law, recursion.link, by_row.n_rows
    place = list(law.density.parameters).index("phi")
    rest = np.broadcast_to(by_row.expressions[law.predictors[place]].evaluate(values), n)
    precision = np.broadcast_to(np.exp(by_row.data.get(PRECISION, 0.0)), n)
    pairs = zip(recursion.links, recursion.coefficients.evaluate(values), strict=True)
    a, *more = (each.from_eta(value) for each, value in pairs)
    variance = law.density.variance_function or (lambda mu: 1.0)
    rows, nearest = steps_to_rows(recursion.places, recursion.places.max() + 1)
    y, carried = np.empty(n), link.to_eta((parameters[place] * precision)[rows[0]]) - rest[rows[0]]
    for row, source in zip(rows, nearest, strict=True):
        now = rest[source] + carried
        square = link.from_eta(now)
        if row >= 0:
            own = [each[row] for each in parameters]
            own[place] = square / precision[row]
            y[row] = draw(row, own)
            square = (y[row] - own[0]) ** 2 / variance(own[0])
        carried = a * square + sum(more) * now
    return y
