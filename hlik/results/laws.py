"""A density's parameters and values in every row, at a fit's estimates or others."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import jax
import numpy as np

from hlik.derivatives.kernels import map_rows
from hlik.terms.description import Values
from hlik.terms.law import PRECISION, Law, row_function
from hlik.terms.term import Term

_REACH = np.sinh(np.linspace(-14, 14, 57))


def inputs_of(term: Term, values: Values) -> Values:
    inputs = {key: each.evaluate(values) for key, each in term.expressions.items()} | term.data
    return {key: np.broadcast_to(each, term.n_rows) for key, each in inputs.items()}


@lru_cache(maxsize=64)
def _positional(law: Law, keys: tuple[str, ...], part: str) -> Callable[..., Any]:
    def value(*columns: Any) -> Any:
        inputs = dict(zip(keys, columns, strict=True))
        if part == "phi":
            return law.parameter(list(law.density.parameters).index("phi"), "natural", inputs)
        return row_function(law)(**inputs)

    return jax.grad(jax.grad(value)) if part == "curvature" else value


def _by_row(law: Law, inputs: Values, part: str) -> np.ndarray:
    return map_rows(_positional(law, tuple(inputs), part), *inputs.values())


def log_density(law: Law, inputs: Values) -> np.ndarray:
    return _by_row(law, inputs, "log_density")


def information(law: Law, inputs: Values, key: str) -> np.ndarray:
    """Minus the second derivative in one input."""
    return -_by_row(law, {key: inputs[key]} | inputs, "curvature")


def parameters(law: Law, inputs: Values) -> list[np.ndarray]:
    """On their natural scale, with any weights and known factors in phi."""
    found = [link.from_eta(law.eta(position, inputs)) for position, link in enumerate(law.links)]
    if law.known_phi or PRECISION in inputs:
        found[list(law.density.parameters).index("phi")] = _by_row(law, inputs, "phi")
    return found


def saturated(law: Law, inputs: Values, key: str) -> tuple[np.ndarray, np.ndarray]:
    """Twice the rise of the log-density to its maximum over one input, and the move to there."""
    start, curvature = log_density(law, inputs), np.abs(information(law, inputs, key))
    scale = np.where(curvature > 0, curvature, 1.0) ** -0.5
    best, move = start, np.zeros(start.shape)

    def improved(trial: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value = log_density(law, inputs | {key: inputs[key] + trial})
        return np.fmax(value, best), np.where(value > best, trial, move)

    for reach in _REACH:
        best, move = improved(scale * reach)
    step = np.hypot(move, scale)
    for _ in range(30):
        step /= 2
        for sign in (1, -1):
            best, move = improved(move + sign * step)
    return 2 * (best - start), move
