"""Normal errors that are correlated: y = mu + sqrt(phi) z, where z has a correlation matrix.

The density of z splits into rows, each of which reads a few of the data's rows. So the errors need
no effects, and `phi` keeps its line.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy import sparse, special

from hlik.families.special import LOG_2PI
from hlik.structures.patterns import Pattern, Scalars
from hlik.structures.series import Times, decay, power
from hlik.terms.description import Errors, Values
from hlik.terms.expression import Expression
from hlik.terms.law import Law
from hlik.terms.term import Term

_SAME_TIME = 1e-3  # of a step


@dataclass(frozen=True)
class History:
    """What the fit's errors say of those in new rows.

    slots: (new rows, places), with the fit's row in each; -1 for none. A row that the fit has
        already is a repeat with an error of its own, and has none.
    regression: from the correlation's coefficients, the slopes of each new standardised error on
        those in its slots, and the share of its variance that they leave.
    """

    slots: np.ndarray
    is_repeat: np.ndarray
    regression: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class Correlation:
    """slots: (the density's rows, places), the data's rows that each reads.

    log_density: of their errors, the log of their phi, the `coefficients` and `data`.
    history: from the times of new rows, and their groups if there are any.
    """

    slots: np.ndarray
    coefficients: Expression
    data: Values
    log_density: Callable[..., Array]
    errors: Errors
    history: Callable[..., History]


def serial(times: Times, z: Expression, is_signed: bool) -> Correlation:
    """Each error given the one before it in its series, with the correlation rho^lag."""
    rows, n = np.argsort(times.codes), len(times.codes)
    before, lags = np.where(times.is_first, rows, np.roll(rows, 1)), times.lags

    def log_density(errors: Scalars, log_phi: Scalars, coefficients: Scalars, lag: Array) -> Array:
        rho, left = decay(coefficients[0], lag, is_signed)
        earlier, own = (e * jnp.exp(-s / 2) for e, s in zip(errors, log_phi, strict=True))
        square = (own - rho * earlier) ** 2 / left
        return -(square + jnp.log(left) + log_phi[1] + LOG_2PI) / 2

    natural = np.tanh if is_signed else special.expit

    def whitener(values: Values) -> sparse.csr_array:
        rho = power(natural(z.evaluate(values)), lags) * (lags > 0)
        entries = np.append(np.ones(n), -rho) / np.tile(np.sqrt(1 - rho**2), 2)
        return sparse.csr_array((entries, (np.tile(rows, 2), np.append(rows, before))), (n, n))

    def history(t: pd.Series, by: pd.Series | None = None) -> History:
        """The series is Markov, so only the errors on either side count."""
        between_steps = copy(times)
        between_steps.clock = replace(times.clock, is_regular=False)
        places, gaps = map(np.column_stack, zip(*between_steps.around(t, by), strict=True))
        if times.clock.is_regular:
            gaps = np.where(np.isclose(gaps, gaps.round(), 0, _SAME_TIME), gaps.round(), gaps)
        is_repeat = (gaps == 0).any(axis=1)
        is_tied = np.isfinite(gaps) & ~is_repeat[:, None]
        gaps = np.where(is_tied, gaps, 1.0)

        def regression(coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            rho = natural(coefficients[0])
            for row in np.flatnonzero(
                (gaps % 1 > 0).any(axis=1) & (rho < 0) & times.clock.is_regular
            )[:1]:
                raise ValueError(
                    f"{t.name!r} is {t.iloc[row]} in a new row, which falls between the steps of a "
                    "series whose correlation is negative. Predict at a whole step."
                )
            near = power(rho, gaps) * is_tied
            rest, both = 1 - near**2, 1 - near.prod(axis=1) ** 2
            return near * rest[:, ::-1] / both[:, None], rest.prod(axis=1) / both

        return History(np.where(is_tied, rows[places], -1), is_repeat, regression)

    errors, slots = Errors(whitener, np.cumsum(times.is_first) - 1), np.column_stack([before, rows])
    return Correlation(slots, z, {"lag": lags}, log_density, errors, history)


def in_blocks(
    pattern: Pattern, groups: np.ndarray, places: np.ndarray, coefficients: Expression
) -> Correlation:
    """Each group has at most one error in each of the pattern's places."""
    slots = np.full((groups.max() + 1, pattern.k), -1)
    slots[groups, places] = np.arange(len(groups))
    is_present = slots >= 0
    slots = np.where(is_present, slots, slots.max(axis=1, keepdims=True))

    def whitener(values: Values) -> sparse.csr_array:
        both = is_present[:, :, None] & is_present[:, None]
        matrices = np.where(both, pattern.matrix(coefficients.evaluate(values)), np.eye(pattern.k))
        i, j = np.broadcast_arrays(slots[:, :, None], slots[:, None])
        inverses = np.linalg.inv(np.linalg.cholesky(matrices))
        return sparse.csr_array((inverses[both], (i[both], j[both])), (len(groups),) * 2)

    def history(place: np.ndarray, group: np.ndarray) -> History:
        """Both come as positions, with -1 for a group that the fit lacks."""
        is_repeat = (group >= 0) & is_present[group, place]
        is_tied = is_present[group] & ((group >= 0) & ~is_repeat)[:, None]
        kinds, of_row = np.unique(np.column_stack([is_tied, place]), axis=0, return_inverse=True)
        seen, wanted = kinds[:, :-1] > 0, kinds[:, -1]

        def regression(coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            matrix = pattern.matrix(coefficients)
            among = np.where(seen[:, :, None] & seen[:, None], matrix, np.eye(pattern.k))
            slopes = np.linalg.solve(among, (cross := matrix[wanted] * seen)[..., None])[..., 0]
            return slopes[of_row.ravel()], (1 - (slopes * cross).sum(axis=1))[of_row.ravel()]

        return History(np.where(is_tied, slots[group], -1), is_repeat, regression)

    errors, data = Errors(whitener, np.arange(len(slots))), {"present": 1.0 * is_present}
    return Correlation(slots, coefficients, data, pattern.log_density, errors, history)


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

    def log_density(**inputs: Array) -> Array:
        coefficients = [inputs[f"shape {j}"] for j in range(shape.size)]
        rows = [{e: inputs[e if e in inputs else f"{e} {j}"] for e in given} for j in range(width)]
        errors = [e["y"] - law.parameter(0, "natural", e) for e in rows]
        log_phi = [law.parameter(1, "log", each) for each in rows]
        data = {key: inputs[key] for key in correlation.data}
        return correlation.log_density(errors, log_phi, coefficients, **data)

    term = Term(log_density, **inputs, **correlation.data)
    term = term.described(by_row.name, by_row.row_labels[correlation.slots[:, -1]])
    term.n_observations = by_row.n_rows
    return term
