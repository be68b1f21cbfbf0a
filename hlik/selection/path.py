"""Solutions along a path of strengths, and their scores by cross-validation or BIC."""

import copy
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from hlik.errors import NoMode
from hlik.selection import penalties
from hlik.selection.candidates import Split
from hlik.selection.graph import Graph
from hlik.selection.penalties import Hierarchical, Penalty
from hlik.selection.problem import Problem, State

PENALTIES = ["hl", "lasso", "adaptive_lasso", "scad", "ridge"]
_POINTS = 40
ROUGH, FINE = 1e-2, 1e-6  # tolerances in standard errors: along a path, and for the result


@dataclass(frozen=True)
class Choice:
    """A penalty by name, before it has met any data."""

    name: str
    w: float
    graph: Graph

    def on(self, problem: Problem, null: State) -> Penalty:
        """theta is the mean square of the candidates' one-step estimates, taken one at a time."""
        quadratic = null.quadratic()
        curvatures = np.maximum(quadratic.diagonal, 1e-300)
        informed = curvatures > 1e-12 * np.median(curvatures)
        theta = float(np.mean((quadratic.target / curvatures)[informed] ** 2)) or 1.0
        is_plain = len(self.graph.parents) == len(curvatures) and self.graph.depth == 1
        if self.name == "lasso" or (self.name == "hl" and self.w == 2 and is_plain):
            return penalties.lasso(np.ones(len(curvatures)))
        if self.name == "scad":
            return penalties.scad(curvatures)
        if self.name == "adaptive_lasso":
            is_tall = 2 * len(curvatures) < problem.h.model.nobs
            strength = 1e-8 * curvatures.min() if is_tall else null.scale / theta
            first = problem.penalised(Hierarchical(self.graph, 0.0, theta), strength, null, FINE)
            return penalties.lasso(1 / np.maximum(np.abs(first.beta), 1e-150))
        return Hierarchical(self.graph, self.w if self.name == "hl" else 0.0, theta)


class Path:
    """rows: those that count, if not all."""

    def __init__(self, split: Split, choice: Choice, rows: np.ndarray | None = None) -> None:
        self.problem = Problem(split.model if rows is None else split.remaining(rows), split.matrix)
        self.null = self.problem.at(np.zeros(split.matrix.shape[1]), None, FINE)
        self.penalty = choice.on(self.problem, self.null)

    def strengths(self, last: float | None) -> np.ndarray:
        grid = np.geomspace(*self.penalty.strengths(self.null.quadratic()), _POINTS)
        return grid if last is None else np.append(grid[grid > last * (1 + 1e-9)], last)

    def states(
        self, strengths: np.ndarray, most: float = np.inf
    ) -> Iterator[tuple[State, float, Penalty]]:
        """Each solution, with its degrees of freedom and the penalty as it then stood.

        The path ends at a failure, or past `most` degrees of freedom.
        """
        state = self.null
        for strength in strengths:
            try:
                state = self.problem.penalised(self.penalty, strength, state, ROUGH)
            except NoMode:
                return
            degrees = self.penalty.degrees(state.quadratic(), strength, state.beta)
            if degrees > most or not state.is_settled:
                return
            yield state, degrees, copy.copy(self.penalty)


def folds_of(clusters: np.ndarray, count: int, seed: int) -> np.ndarray:
    if clusters.max() + 1 < count:
        raise ValueError(
            f"{count} folds need as many clusters, and there are {clusters.max() + 1}. Lower "
            "`folds`, name other `clusters`, or use criterion='bic'."
        )
    return (np.random.default_rng(seed).permutation(clusters.max() + 1) % count)[clusters]


def cross_validated(
    split: Split,
    choice: Choice,
    whole: Path,
    strengths: np.ndarray,
    folds: np.ndarray,
    advance: Callable[..., Any],
) -> np.ndarray:
    """By fold and strength: -2 times the likelihood of the rows left out, given the others."""
    losses = np.full((folds.max() + 1, len(strengths)), np.nan)
    for fold, own in enumerate(losses):
        rows = folds != fold
        share = np.average(rows, weights=split.weights)  # the likelihood shrinks, and so must they
        path = Path(split, choice, rows)
        for k, (state, *_) in enumerate(
            path.states(strengths * share, 0.95 * path.problem.h.model.nobs)
        ):
            with suppress(NoMode):
                own[k] = 2 * (state.loglik - whole.problem.loglik(state))
            advance(1)
    return losses
