"""Faults in a user's density, found by term and row before the search starts."""

from typing import Any

import numpy as np

from hlik.derivatives.likelihood import Expansion, HLikelihood
from hlik.derivatives.quadratic_term import QuadraticTerm
from hlik.derivatives.row_term import Cut, RowExpansion, RowTerm
from hlik.derivatives.tracing import explained
from hlik.errors import row_name

_FAR_OUT = 15.0  # below the peak of a log-density


def compile_kernels(h: HLikelihood, differentiated: np.ndarray) -> None:
    """Start every compilation at once. `differentiated` coordinates need third derivatives."""
    if h.preparation is not None:
        h.preparation.join()
    for term, active in zip(h.terms, h.active_inputs(differentiated), strict=True):
        if isinstance(term, RowTerm) and not term.source.has_vector:
            with explained(term.source.name, "differentiated twice"):
                _ = term.kernels.expand
            with explained(term.source.name, "differentiated three times"):
                _ = active and term.kernels.contract(active)


def has_fourth_derivatives(h: HLikelihood, active: list[list[int]]) -> bool:
    """A derivative rule of the user's own may end at the third. Rows then take differences."""
    try:
        for term, own in zip(h.terms, active, strict=True):
            if own and isinstance(term, RowTerm):
                term.compile_curvature(tuple(own))
    except (NotImplementedError, TypeError, ValueError):
        return False
    return all(
        term.source.covariance or term.traced.has_order(4)
        for term, own in zip(h.terms, active, strict=True)
        if own and term.source.takes_vectors
    )


def check_start(h: HLikelihood, x: np.ndarray, differentiated: np.ndarray) -> Expansion:
    """h expanded at x, once every derivative that the search needs is finite there."""
    expansions, natural = [], h.factors.times(h.factors.matrices(x[None]), x[None])
    for term, active in zip(h.terms, h.active_inputs(differentiated), strict=True):
        with explained(term.source.name, "differentiated twice"):
            local = term.expand(natural)
        expansions.append(local)
        if isinstance(term, QuadraticTerm):  # its rows have been read, and found sound
            continue
        _require_finite(local, "is", [local.values])
        _require_finite(local, "has a derivative that is", local.scores)
        if isinstance(local, RowExpansion):
            _require_finite(local, "has a second derivative that is", local.information.values())
            if "abs" in term.traced.primitives:
                _refuse_kinks(local)
        if active:
            with explained(term.source.name, "differentiated three times"):
                third = local.trace_gradient(_any_leverages(local, active, differentiated))
            _require_finite(local, "has a third derivative that is", third)
    return Expansion(h, x[None], expansions)


def _any_leverages(local: Any, active: list[int], coordinates: np.ndarray) -> dict:
    if isinstance(local, RowExpansion):
        return {(a, a): np.ones((1, 1)) for a in active if a < len(local.term.row_inputs)}
    block = local.term.block(coordinates)
    return {block: np.eye(len(block.positions))[None]}


def _require_finite(local: Any, verb: str, arrays: Any) -> None:
    source = local.term.source
    for array in arrays:
        for row in np.flatnonzero(~np.isfinite(array[0]))[:1]:
            where = (
                _in_row(local, row)
                if len(array[0]) == source.n_rows and not source.is_whole
                else ""
            )
            raise ValueError(
                f"The term {source.name} {verb} {array[0, row]} at the starting values{where}. "
                "Check its formula and support, or give `start`."
            )


def _in_row(local: RowExpansion, row: int) -> str:
    source = local.term.source
    inputs = zip(source.expressions, local.z, strict=True)
    columns = {key: z[0] for key, z in inputs if not source.is_entire(key)}
    columns |= {key: np.atleast_1d(d) for key, d in source.data.items() if d.ndim < 2}
    listed = ", ".join(f"{key} = {c[min(row, len(c) - 1)]:.6g}" for key, c in columns.items())
    return f" in row {row_name(source.row_labels, row)} ({listed})"


def _refuse_kinks(local: RowExpansion) -> None:
    """JAX differentiates abs() without complaint, so look for a jump in the score."""
    term = local.term
    for row in np.unique(np.linspace(0, term.n_rows - 1, 4).astype(int)):
        for a, key in enumerate(term.source.expressions):
            if key not in term.traced.held and _score_jumps(local.cut(row, a)):
                raise ValueError(
                    f"The term {term.source.name} has a kink in {key!r} in row "
                    f"{row_name(term.source.row_labels, row)}, where abs() has no derivative. "
                    "The criteria need smooth densities: replace abs(r) by sqrt(r**2 + c), say."
                )


def _score_jumps(cut: Cut, n_points: int = 1024) -> bool:
    """Zoom in on the interval where the score's change least matches its derivative.

    Round-off makes a score jump too, but only far out in a tail, and the value jumps with it.
    """
    at, distance = cut
    reach = np.arcsinh(10 + 2 * distance)
    grid = np.sinh(np.linspace(-reach, reach * 1.01, n_points))
    largest, highest = 0.0, -np.inf
    for _ in range(4):
        value, score, information = at(grid)
        change = np.diff(score)
        smooth = np.diff(grid) * np.maximum(np.abs(information[1:]), np.abs(information[:-1]))
        excess = np.nan_to_num(np.abs(change) - 2 * smooth, nan=0, posinf=0, neginf=0)
        value = np.nan_to_num(value, nan=-np.inf)
        highest = max(highest, value.max())
        steepest = np.diff(grid) * np.maximum(np.abs(score[1:]), np.abs(score[:-1]))
        is_joined = np.abs(np.diff(value)) < 2 * steepest + 1e-13 * (1 + np.abs(value[1:]))
        excess *= is_joined & (np.maximum(value[1:], value[:-1]) > highest - _FAR_OUT)
        worst = int(excess.argmax())
        if excess[worst] <= max(0.3 * largest, 1e-6 * np.abs(score[worst]), 1e-12):
            return False
        largest = excess[worst]
        # Neighbouring intervals are included in case the kink fell on a grid point.
        grid = np.linspace(grid[max(worst - 1, 0)], grid[min(worst + 2, n_points - 1)], n_points)
    return True
