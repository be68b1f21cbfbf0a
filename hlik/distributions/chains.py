"""Draws of effects in turn, where each row is the density of one given earlier ones."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from hlik.derivatives.mapping import RowMap
from hlik.derivatives.row_term import RowTerm
from hlik.distributions.axes import Continuous
from hlik.distributions.support import NEARLY_ONE
from hlik.distributions.table import Table


class _Link:
    """A term's rows as densities of one effect each."""

    def __init__(self, term: RowTerm, effects: np.ndarray) -> None:
        self._term = term
        empty = sparse.csr_array((term.n_rows, len(effects)))
        self._maps = [
            e if (e := each.effects_on(effects)) is not None else empty for each in term.inputs
        ]
        self.incidence = sum(map(abs, self._maps), empty).astype(bool).astype(int)
        data = map(np.atleast_1d, term.source.data.values())
        self._data = [np.broadcast_to(each, (term.n_rows, *each.shape[1:])) for each in data]

        def log_density(values: Array, rest: Array, slopes: Array, *data: Array) -> Array:
            def at(value: Array) -> Array:
                return term.traced.function(*jnp.unstack(rest + slopes * value), *data)

            return jnp.vectorize(at)(values)

        self._log_density = RowMap(log_density)

    def table(self, x: np.ndarray, rows: np.ndarray, own: np.ndarray, axis: Continuous) -> Table:
        """Of the effects `own`, one in each of these rows. x has them at 0."""
        shape = 1, self._term.n_rows
        rest = np.hstack([np.broadcast_to(e.at(x[None]), shape).T[rows] for e in self._term.inputs])
        slopes = np.column_stack([each[rows, own] for each in self._maps])
        columns = [rest, slopes, *(each[rows] for each in self._data)]
        return Table(lambda r, y: self._log_density([y, *(each[r] for each in columns)]), axis)


class Chain:
    def __init__(self, terms: list[Any], effects: np.ndarray) -> None:
        self._effects = effects
        has_rows = not any(term.source.takes_vectors for term in terms)
        is_square = has_rows and sum(term.n_rows for term in terms) == len(effects)
        self._links = [_Link(term, effects) for term in terms] if is_square else []

    def draw(self, x: np.ndarray, rng: np.random.Generator) -> np.ndarray | None:
        """The centred x with new effects, or None if the terms are no such densities."""
        x, fitted = x.copy(), x[self._effects]
        x[self._effects], waiting = 0, np.ones(len(fitted), dtype=int)
        while left := waiting.sum():
            for link in self._links:
                rows = np.flatnonzero(link.incidence @ waiting == 1)
                own = link.incidence[rows] @ (waiting * np.arange(len(waiting)))
                if len(rows) and len(set(own)) == len(own):
                    ends = np.full(len(own), np.inf)
                    axis = Continuous(-ends, ends, fitted[own], float(fitted.std()) or 1.0)
                    table = link.table(x, rows, own, axis)
                    if not (np.abs(table.log_total) < NEARLY_ONE).all():
                        return None
                    x[self._effects[own]], waiting[own] = (
                        table.quantile(rng.uniform(size=len(own))),
                        0,
                    )
            if waiting.sum() == left:
                return None
        return x
