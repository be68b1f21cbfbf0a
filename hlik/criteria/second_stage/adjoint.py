"""The adjoint of the curvature formula: the slope of trace(Gamma C) with Gamma held fixed.

Write C = J' Q J with Q = W + K / 2 - G / 2, and call J Gamma J' the spread. The slope's parts are:

    W changes                       the spread acts as a leverage
    K changes by its derivatives    one fifth-derivative kernel
    K changes by the leverages      -S E S / 2, with E the second change of D over the spread
    K changes by the adjoint a      through one more solve, n = -S (the slope of spread * W in v)
    G and J change                  as each form of C defines them
"""

from typing import Any

import numpy as np

from hlik.criteria.curvature import ProfileCurvature
from hlik.criteria.second_stage.stage import Stage
from hlik.derivatives.likelihood import Expansion, Leverages, add_leverages, add_scores
from hlik.linalg.traces import LeverageSquares


class CurvatureSlope:
    """A form adds its last part to `terms` and `squares`, and then asks for the `total`."""

    def __init__(self, stage: Stage, curvature: ProfileCurvature) -> None:
        self._stage, self._curvature, point = stage, curvature, curvature.point
        fixed = curvature.leverages, curvature.adjoint_moves, curvature.active, stage.moving
        parts = zip(stage.is_curved, point.expansion.terms, *fixed, strict=True)
        self.terms = [local.curvature_slope(*own) if is_ else None for is_, local, *own in parts]
        self.squares = LeverageSquares(point.determinant, point.expansion)

    def total(self, spread: Leverages, leverages: Leverages) -> np.ndarray:
        """In x, with v held. `leverages` are any further weights on W."""
        curvature, point = self._curvature, self._curvature.point
        expansion, h = point.expansion, point.expansion.h
        n, scores = np.zeros_like(expansion.x), list[Any]([None] * len(spread))
        moves = h.push(n)
        if not self._stage.is_linear:  # and otherwise a is 0 everywhere
            of_spread = expansion.trace_gradient(spread)
            moves = h.push(n := -point.adjoint(expansion.pull(of_spread)))
            leverages = add_leverages(leverages, expansion.products(moves, curvature.adjoint_moves))
            if point.determinant.has_profiled:
                falls = expansion.row_information_times(moves)
                scores = expansion.in_measure(add_scores(of_spread, falls))

        changed = curvature.tangent(n, [{} for _ in moves]).terms
        for t, term in enumerate(self.terms):
            if term is not None:
                changed[t] = term.change(spread[t], moves[t])
                term.add(curvature.leverages[t], {a: each / 2 for a, each in moves[t].items()})
        leverages = add_leverages(leverages, self.squares.total(Expansion(h, n, changed)))
        own = [term and term.scores(each) for term, each in zip(self.terms, spread, strict=True)]
        scores = add_scores(
            add_scores(scores, own), expansion.trace_gradient(add_leverages(spread, leverages))
        )
        return expansion.pull(scores)
