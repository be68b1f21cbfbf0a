"""A density's parameters and values in every row, at a fit's estimates or others."""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hlik.derivatives.mapping import RowMap
from hlik.terms.description import Values
from hlik.terms.law import PRECISION, Law, row_function
from hlik.terms.term import Term

_REACH = np.sinh(np.linspace(0, 14, 29))[1:]
_NEAR_ZERO = 1e-100
_LEVEL = 1e-4  # a change in the log-density that shows it has levelled off


def inputs_of(term: Term, values: Values) -> Values:
    """By row, except for the vector parameters."""
    own = {key: e for key, e in term.expressions.items() if key not in term.wholes.inputs}
    inputs = {key: each.evaluate(values) for key, each in own.items()} | term.data
    vectors = {key: e.filled(lambda e: e.evaluate(values)) for key, e in term.wholes.wholes.items()}
    return {key: np.broadcast_to(each, term.n_rows) for key, each in inputs.items()} | vectors


def in_rows(law: Law, inputs: Values, rows: np.ndarray | slice) -> Values:
    return {key: each if key in law.vectors else each[rows] for key, each in inputs.items()}


class OfInputs:
    """A JAX function of one row's inputs, at inputs with these keys. The first is its argument."""

    def __init__(self, law: Law, keys: Iterable[str], function: Callable[..., Any]) -> None:
        self._shared, self._rows = law.vectors, [key for key in keys if key not in law.vectors]
        names = [*self._rows, *self._shared]

        def of_row(first: Array, *others: Array) -> Array:
            rest = dict(zip(names[1:], others, strict=True))
            return function(lambda own: rest | {names[0]: own}, first)

        self._map = RowMap(of_row)

    def _split(self, inputs: Values) -> tuple[list[np.ndarray], list[np.ndarray]]:
        return [inputs[key] for key in self._rows], [inputs[key] for key in self._shared]

    def __call__(self, inputs: Values) -> np.ndarray:
        return self._map.elementwise(*self._split(inputs))

    def at_several(self, inputs: Values) -> np.ndarray:
        """The first input has several values in each row."""
        return self._map(*self._split(inputs))


def _of_first(law: Law, inputs: Callable[[Any], Values]) -> Callable[[Any], Any]:
    return lambda first: jnp.reshape(row_function(law)(**inputs(first)), ())


def log_density_of(law: Law, keys: Iterable[str]) -> OfInputs:
    """Whatever does not depend on the first input is computed once for all its values in a row."""
    return OfInputs(law, keys, lambda inputs, first: jnp.vectorize(_of_first(law, inputs))(first))


def log_density(law: Law, inputs: Values) -> np.ndarray:
    return log_density_of(law, inputs)(inputs)


def information(law: Law, inputs: Values, key: str) -> np.ndarray:
    """Minus the second derivative in one input."""

    def curvature(given: Any, first: Array) -> Array:
        return -jax.jacfwd(jax.jacfwd(_of_first(law, given)))(first)

    return OfInputs(law, {key: 0} | inputs, curvature)(inputs)


def parameters(law: Law, inputs: Values) -> list[np.ndarray]:
    """On their natural scale, with any weights and known factors in phi."""
    found = [link.from_eta(law.eta(position, inputs)) for position, link in enumerate(law.links)]
    if law.known_phi or PRECISION in inputs:
        place = list(law.density.parameters).index("phi")
        phi = OfInputs(law, inputs, lambda given, e: law.parameter(place, "natural", given(e)))
        found[place] = phi(inputs)
    return found


def saturated(law: Law, inputs: Values, key: str) -> tuple[np.ndarray, np.ndarray]:
    """Twice the rise of the log-density to its maximum over one input, and the move to there."""
    density = log_density_of(law, inputs)
    if law.density.peaks_at_y:
        peak = law.links[0].to_eta(np.maximum(inputs[law.density.variates[0]], _NEAR_ZERO))
        move = peak - law.eta(0, inputs)
        rise = density(inputs | {key: inputs[key] + move}) - density(inputs)
        return 2 * np.maximum(rise, 0), move
    start, curvature = density(inputs), np.abs(information(law, inputs, key))
    scale = np.where(curvature > 0, curvature, 1.0) ** -0.5
    best, move = start.copy(), np.zeros(start.shape)
    ends = {sign: np.full(start.shape, sign * np.inf) for sign in (-1, 1)}

    def tried(trial: np.ndarray) -> np.ndarray:
        trial = np.clip(trial, ends[-1], ends[1])
        value = density(inputs | {key: inputs[key] + trial})
        is_better = np.isfinite(value) & (value > best)
        best[is_better], move[is_better] = value[is_better], trial[is_better]
        return value

    # Past the point where it levels off, a truncated density is all round-off.
    for sign, end in ends.items():
        last, change = start, np.zeros(start.shape)
        for trial in sign * _REACH[:, None] * scale:
            value = tried(trial)
            with np.errstate(invalid="ignore"):
                last, before, change = value, change, np.abs(value - last)
            is_level = (change < np.minimum(before, _LEVEL)) & np.isinf(end)
            end[is_level] = trial[is_level]
    step = np.hypot(move, scale)
    for _ in range(30):
        step /= 2
        for sign in (1, -1):
            tried(move + sign * step)
    return 2 * (best - start), move
