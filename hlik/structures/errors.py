"""Normal errors that are correlated: y = mu + sqrt(phi) z, where z has a correlation matrix.

The density of z splits into rows, each of which reads a few of the data's rows. So the errors need
no effects, and `phi` keeps its line.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from hlik.families.special import LOG_2PI
from hlik.structures.patterns import Pattern
from hlik.structures.series import Times, decay
from hlik.terms.description import Errors, Values
from hlik.terms.expression import Expression
from hlik.terms.law import Law
from hlik.terms.term import Term


@dataclass(frozen=True)
class Correlation:
    """slots: for each row of the density, the data's rows that it reads.

    log_density: of their standardised errors, the log of their phi, the `coefficients` and `data`.
    """

    slots: np.ndarray
    coefficients: Expression
    data: Values
    log_density: Callable[..., Array]
    errors: Errors


def serial(times: Times, z: Expression, is_regular: bool) -> Correlation:
    """Each error given the one before it in its series, with the correlation rho^lag."""
    rows, n = np.argsort(times.codes), len(times.codes)
    before, lags = np.where(times.is_first, rows, np.roll(rows, 1)), times.lags

    def log_density(errors: Array, log_phi: Array, coefficients: Array, lag: Array) -> Array:
        rho, left = decay(coefficients[0], lag, is_regular)
        square = (errors[1] - rho * errors[0]) ** 2 / left
        return -(square + jnp.log(left) + log_phi[1] + LOG_2PI) / 2

    def whitener(values: Values) -> Any:
        base = z.evaluate(values)
        rho = (np.tanh(base) if is_regular else 1 / (1 + np.exp(-base))) ** lags * (lags > 0)
        entries = np.append(np.ones(n), -rho) / np.tile(np.sqrt(1 - rho**2), 2)
        return sparse.csr_array((entries, (np.tile(rows, 2), np.append(rows, before))), (n, n))

    errors = Errors(whitener, np.cumsum(times.is_first) - 1)
    return Correlation(np.column_stack([before, rows]), z, {"lag": lags}, log_density, errors)


def in_blocks(
    pattern: Pattern, groups: np.ndarray, places: np.ndarray, coefficients: Expression
) -> Correlation:
    """Each group has at most one error in each of the pattern's places."""
    slots = np.full((groups.max() + 1, pattern.k), -1)
    slots[groups, places] = np.arange(len(groups))
    is_present = slots >= 0
    slots = np.where(is_present, slots, slots.max(axis=1, keepdims=True))

    def log_density(errors: Array, log_phi: Array, coefficients: Array, present: Array) -> Array:
        kernel = pattern.log_density(errors, coefficients, present)
        return kernel - present @ (log_phi + LOG_2PI) / 2

    def whitener(values: Values) -> Any:
        both = is_present[:, :, None] & is_present[:, None]
        matrices = np.where(both, pattern.matrix(coefficients.evaluate(values)), np.eye(pattern.k))
        i, j = np.broadcast_arrays(slots[:, :, None], slots[:, None])
        inverses = np.linalg.inv(np.linalg.cholesky(matrices))
        return sparse.csr_array((inverses[both], (i[both], j[both])), (len(groups),) * 2)

    errors = Errors(whitener, np.arange(len(slots)))
    return Correlation(slots, coefficients, {"present": 1.0 * is_present}, log_density, errors)


def correlated_errors(by_row: Term, correlation: Correlation) -> Term:
    """The response's term, with this correlation in place of independence."""
    law, width = by_row.law, correlation.slots.shape[1]
    assert isinstance(law, Law)
    given: dict[str, Any] = by_row.expressions | by_row.data
    inputs = {key: each for key, each in given.items() if each.size == 1}
    for key in (each for each in given if each not in inputs):
        inputs |= {f"{key} {j}": given[key][own] for j, own in enumerate(correlation.slots.T)}

    shape = correlation.coefficients
    inputs |= {f"shape {j}": shape[j] for j in range(shape.size)}

    def log_density(**inputs: Any) -> Array:
        coefficients = jnp.stack([inputs[f"shape {j}"] for j in range(shape.size)])
        rows = [{e: inputs[e if e in inputs else f"{e} {j}"] for e in given} for j in range(width)]
        errors = jnp.stack([e["y"] - law.parameter(0, "natural", e) for e in rows])
        log_phi = jnp.stack([law.parameter(1, "log", each) for each in rows])
        data = {key: inputs[key] for key in correlation.data}
        return correlation.log_density(
            errors * jnp.exp(-log_phi / 2), log_phi, coefficients, **data
        )

    term = Term(log_density, **inputs, **correlation.data)
    term = term.described(by_row.name, by_row.row_labels[correlation.slots[:, -1]])
    term.n_observations = by_row.n_rows
    return term
