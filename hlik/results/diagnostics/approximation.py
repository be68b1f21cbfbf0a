"""How far a fit's estimates would move under better approximations of the likelihood."""

import html
import textwrap
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hlik.criteria.method import Method
from hlik.criteria.methods import METHODS
from hlik.criteria.refinements.nesting import Nesting
from hlik.criteria.refinements.sampling import Sampling
from hlik.criteria.refinements.second_order import SecondOrder
from hlik.errors import NoMode, OverLimit
from hlik.results.coefficients import Coefficients, coefficients, moves_between
from hlik.results.diagnostics.automatic import ALWAYS_BY_NODES, is_affordable
from hlik.results.fitted import Fitted
from hlik.solvers import refine
from hlik.solvers.estimate import estimate, generalised
from hlik.solvers.verdict import Solution

NEGLIGIBLE = 0.2  # standard errors; a bias of this size takes half a point from 95% coverage
SAMPLING = "importance sampling"
# For each method, those that cannot judge it.
_NO_BETTER = {
    "HL(1,1)": ["HL(1,1)"],
    "HL(1,2)": ["HL(1,1)"],
    "HL(2,2)": ["HL(1,1)", "HL(2,2)"],
    "EP": ["HL(1,1)", "HL(2,2)", "EP"],
}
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
        at = method.refined(Sampling(method.h, count, rng)).at(base.at.x, near=base.at)
        assert at.correction is not None
        step = base.curvature.step(at) * ~base.curvature.flat(base.at)
        points.append(at.x.copy())
        points[-1][0, method.searched] += base.curvature.in_parameters(step)
        effective.append(1 / at.correction.strain)
    return np.vstack(points), np.array(effective)


class _Ladder:
    """The estimates under each method from the first order up, and why any is missing."""

    def __init__(self, fitted: Fitted, seed: int) -> None:
        self.found: dict[str, Coefficients] = {}
        self.remarks: list[str] = []
        self.sampling_error: pd.Series | None = None
        h, reml = fitted.h, fitted.reml
        self._method = METHODS["HL(2,2)"](h, reml)
        own = fitted.method, fitted.solution
        first = generalised(
            *(own if fitted.name == "HL(1,1)" else estimate(METHODS["HL(1,1)"](h, reml)))
        )[1]
        self._keep("HL(1,1)", self._method, first)
        best = first
        try:
            term = SecondOrder(first.at.point.expansion)
            second = refine.second_order(self._method, term, first, "newton")[1]
            is_sound = self._keep("HL(2,2)", self._method, second) and not second.cautions
            best = second if is_sound else first
        except OverLimit:
            self.remarks.append("The model is past the limits of HL(2,2).")
        with suppress(OverLimit):
            if not Nesting.fits(h, 1):  # or quadrature is both cheaper and better
                found = own if fitted.name == "EP" else estimate(METHODS["EP"](h, reml))
                best = found[1] if self._keep("EP", *found) else best
        if is_affordable(h) or Nesting.fits(h, ALWAYS_BY_NODES):
            self._keep("quadrature", *estimate(METHODS["quadrature"](h, reml)))
        elif not best.failure:
            self._sample(best, seed)

    def _keep(self, name: str, method: Method, solution: Solution) -> bool:
        if solution.failure:
            self.remarks.append(f"{name} did not converge.")
        else:
            self.found[name] = coefficients(method, solution)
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


def check_approximation(fitted: Fitted, seed: int) -> ApproximationCheck:
    name, own = fitted.name, fitted.coefficients
    table = pd.DataFrame({"estimate": own.estimate, "std_error": own.std_error})
    if name == "quadrature":
        return ApproximationCheck(table.reset_index(), True, "The fit is already by quadrature.")
    ladder = _Ladder(fitted, seed)
    better = {key: e for key, e in ladder.found.items() if key not in _NO_BETTER.get(name, ())}
    table = table.assign(**{key: moves_between(own, each) for key, each in better.items()})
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
        return bool((moves_between(each, best).abs() < NEGLIGIBLE + 2 * noise).all())

    moves = moves_between(own, best).abs()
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
