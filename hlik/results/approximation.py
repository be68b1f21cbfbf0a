"""How far a fit's estimates would move under better approximations of the likelihood."""

import html
import textwrap
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hlik.criteria.method import Method, Order
from hlik.criteria.methods import METHODS
from hlik.criteria.refinements.integral import Draws, Integral
from hlik.criteria.refinements.second_order import SecondOrder
from hlik.derivatives.likelihood import HLikelihood
from hlik.errors import NoMode, OverLimit
from hlik.results.coefficients import Coefficients, coefficients
from hlik.solvers import refine
from hlik.solvers.estimate import estimate, generalised
from hlik.solvers.verdict import Solution

NEGLIGIBLE = 0.2  # standard errors; a bias of this size takes half a point from 95% coverage
SAMPLING = "importance sampling"
_RUNS, _FEWEST_EFFECTIVE_DRAWS, _ROW_DRAWS = 4, 30, 10_000_000


@dataclass(frozen=True, repr=False)
class ApproximationCheck:
    """The result of `Fit.check_approximation`.

    table: each estimate, and its move in standard errors under each better method.

    adequate: whether every move under the best of them is negligible; None if none could run.
    recommendation: the verdict in words.
    """

    table: pd.DataFrame
    adequate: bool | None
    recommendation: str

    def __repr__(self) -> str:
        table = self.table.to_string(index=False, float_format="{:.3f}".format)
        return f"{table}\n\n{textwrap.fill(self.recommendation, 88)}"

    def _repr_html_(self) -> str:
        return f"{self.table.to_html(index=False)}<p>{html.escape(self.recommendation)}</p>"


def _sampled(method: Method, base: Solution, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """x after Newton's step on the sampled score from each of several runs, and their sizes."""
    assert base.curvature is not None
    count = int(np.clip(_ROW_DRAWS // method.h.n_rows, 200, 10_000))
    points, effective = [], []
    for rng in np.random.default_rng(seed).spawn(_RUNS):
        at = method.refined(Integral(method.h, Draws(count, rng))).at(base.at.x, near=base.at)
        assert at.correction is not None
        step = base.curvature.step(at) * ~base.curvature.flat(base.at)
        points.append(at.x.copy())
        points[-1][0, method.searched] += base.curvature.in_parameters(step)
        effective.append(1 / at.correction.strain)
    return np.vstack(points), np.array(effective)


class _Ladder:
    """The estimates under each method above the first order, and why any is missing."""

    def __init__(self, h: HLikelihood, reml: bool, first: Solution | None, seed: int) -> None:
        self.found: dict[str, Coefficients] = {}
        self.remarks: list[str] = []
        self.sampling_error: pd.Series | None = None
        self._method = METHODS["HL(2,2)"](h, reml)
        first = first or generalised(*estimate(METHODS["HL(1,1)"](h, reml)))[1]
        self._keep("HL(1,1)", first)
        best = first
        try:
            term = SecondOrder(first.at.point.expansion)
            second = refine.second_order(self._method, term, first, "newton")[1]
            best = second if self._keep("HL(2,2)", second) and not second.cautions else first
        except OverLimit:
            self.remarks.append("The model is past the limits of HL(2,2).")
        try:
            method = METHODS["quadrature"](h, reml)
            if first.failure:
                self._keep("quadrature", estimate(method)[1])
            else:
                start = method.at(first.origin[None])
                self._keep("quadrature", refine.quadrature(method, [best.at, start], "newton")[1])
        except OverLimit:
            if not best.failure:
                self._sample(best, seed)

    def _keep(self, name: str, solution: Solution) -> bool:
        if solution.failure:
            self.remarks.append(f"{name} did not converge.")
        else:
            self.found[name] = coefficients(self._method, solution)
        return not solution.failure

    def _sample(self, base: Solution, seed: int) -> None:
        try:
            points, effective = _sampled(self._method, base, seed)
        except (NoMode, OverLimit):
            effective = np.zeros(1)
        if not effective.min() >= _FEWEST_EFFECTIVE_DRAWS:
            self.remarks.append(
                "The clusters are too large or too constrained for importance sampling."
            )
            return
        runs = [coefficients(self._method, base, x=x) for x in points]
        estimates = pd.concat([run.estimate for run in runs], axis=1)
        self.found[SAMPLING] = replace(runs[0], estimate=estimates.mean(axis=1))
        self.sampling_error = estimates.sem(axis=1)


def _moves(start: Coefficients, end: Coefficients) -> pd.Series:
    """In `start`'s errors. Reaching or leaving a boundary counts as the other's Wald distance."""
    moves = (end.estimate - start.estimate) / start.std_error
    # A variance lies 1 / se(log variance) of its own standard errors from 0.
    crossing = np.sign(end.estimate - start.estimate) / start.std_error.fillna(end.std_error)
    return moves.where(np.isfinite(moves), crossing).fillna(0.0)


def check_approximation(
    name: str, reml: bool, method: Method, solution: Solution, seed: int
) -> ApproximationCheck:
    own = coefficients(method, solution)
    table = pd.DataFrame({"estimate": own.estimate, "std_error": own.std_error})
    if method.order is Order.QUADRATURE and not solution.failure:
        return ApproximationCheck(table.reset_index(), True, "The fit is already by quadrature.")
    first = generalised(method, solution)[1] if name == "HL(1,1)" else None
    ladder = _Ladder(method.source, reml, first, seed)
    skipped = {"HL(1,1)", name} if name in ("HL(1,1)", "HL(1,2)", "HL(2,2)") else set()
    better = {key: each for key, each in ladder.found.items() if key not in skipped}
    table = table.assign(**{key: _moves(own, each) for key, each in better.items()})
    if ladder.sampling_error is not None:
        table["sampling_error"] = (ladder.sampling_error / own.std_error).fillna(0.0)
    adequate, verdict = _verdict(name, own, better, table.get("sampling_error", 0.0))
    return ApproximationCheck(table.reset_index(), adequate, " ".join([verdict, *ladder.remarks]))


def _verdict(
    name: str, own: Coefficients, better: dict[str, Coefficients], noise: pd.Series | float
) -> tuple[bool | None, str]:
    if not better:
        return None, f"No better approximation could be computed, so {name} is unchecked."
    best_name, best = list(better.items())[-1]

    def is_near(each: Coefficients) -> bool:
        return bool((_moves(each, best).abs() < NEGLIGIBLE + 2 * noise).all())

    moves = _moves(own, best).abs()
    if is_near(own):
        largest = moves.to_numpy().max(initial=0)
        return True, (
            f"{name} is adequate: under {best_name} no estimate moves by more than "
            f"{largest:.2f} standard errors."
        )
    component, term = moves.idxmax()
    enough = [key for key, each in better.items() if key != SAMPLING and is_near(each)]
    advice = f"Use method={enough[0]!r}." if enough else "No method here is adequate; take care."
    return False, (
        f"{name} is not adequate: under {best_name}, {component} [{term}] moves by "
        f"{moves.max():.2f} standard errors. {advice}"
    )
