"""The marginal likelihood as a function of the candidates' coefficients.

They enter the engine as an offset, so there may be more of them than rows. Everything else is an
ordinary model, which its interlinked GLMs keep at its maximum.
"""

import copy
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hlik.cores import cached_property
from hlik.criteria.interlinked import Interlinked, Sweep
from hlik.criteria.laplace import Laplace
from hlik.criteria.methods import METHODS
from hlik.criteria.mode import positive_factor
from hlik.derivatives.likelihood import HLikelihood
from hlik.derivatives.row_term import RowExpansion
from hlik.errors import NoMode
from hlik.selection.penalties import Penalty
from hlik.selection.quadratic import Quadratic
from hlik.solvers.start import checked_start
from hlik.terms.model import Model

_MAX_STEPS, _MAX_SWEEPS = 100, 200
_REOPENED = 6.0  # how far from its start a log-variance may begin a new strength


@dataclass(eq=False)
class State:
    """Some coefficients, with the rest of the model at its maximum."""

    design: np.ndarray
    beta: np.ndarray
    sweep: Sweep
    is_settled: bool

    @property
    def loglik(self) -> float:
        return float(self.sweep.point.value[0])

    @cached_property
    def scale(self) -> float:
        """phi, if the response has one, so that minus its likelihood is half a deviance."""
        local = self.sweep.expansion.terms[0]
        law, names = local.term.source.law, list(local.term.source.expressions)
        if law is None or law.dispersion is None:
            return 1.0
        eta = local.z[names.index(law.predictors[law.dispersion])]
        return float(np.mean(law.links[law.dispersion].from_eta(eta)))

    @cached_property
    def score(self) -> np.ndarray:
        by_term, by_row = self.sweep.point.row_gradient(), np.zeros(len(self.design))
        for t, a, rows in _mean_inputs(self.sweep.expansion.h):
            by_input = by_term[t]
            assert by_input is not None
            np.add.at(by_row, rows, by_input[a][0])
        return by_row @ self.design

    def _information(self, columns: np.ndarray) -> np.ndarray:
        """Among these columns, with the effects and the other fixed effects following."""
        h, border = self.sweep.expansion.h, self.sweep.glms.mean
        factor = positive_factor(border, self.sweep.expansion)[0]
        cross, weights = np.zeros((len(columns), h.coordinates.size)), np.zeros(len(self.design))
        for t, a, rows in _mean_inputs(h):
            local = self.sweep.expansion.terms[t]
            assert isinstance(local, RowExpansion)
            for b, each in enumerate(local.term.inputs):
                each.pull(local.weight(a, b) * columns[:, rows], cross)
            np.add.at(weights, rows, np.ravel(local.weight(a, a)))
        effects, others = cross[:, border.information.effects], cross[:, border.parameters]
        others = (others - effects @ factor.regression[0].T) @ factor.dense.inverse_lower[0].T
        own = columns * weights @ columns.T - others @ others.T
        return own - effects @ factor.sparse.solve(effects[None])[0].T if effects.size else own

    @cached_property
    def root(self) -> np.ndarray:
        is_wide = self.design.shape[1] > len(self.design)
        information = self._information(np.eye(len(self.design)) if is_wide else self.design.T)
        scale = np.sqrt(np.abs(np.diag(information))) + 1e-150
        sizes, vectors = np.linalg.eigh(information / np.outer(scale, scale))
        root = (vectors * np.sqrt(np.abs(sizes))).T * scale
        return root @ self.design if is_wide else root

    def quadratic(self, inflation: float = 1.0) -> Quadratic:
        root = self.root * np.sqrt(self.scale * inflation)
        return Quadratic(root, self.scale * self.score + (root @ self.beta) @ root)


def _mean_inputs(h: HLikelihood) -> Iterator[tuple[int, int, Any]]:
    """Each term that reads the response's mean, that input, and its rows among the response's."""
    for t, term in enumerate(each.source for each in h.terms):
        if t == 0 or term.repeats is not None:
            assert term.law is not None
            a = list(term.expressions).index(term.law.predictors[0])
            yield t, a, term.repeats if t else slice(None)


class Problem:
    def __init__(self, model: Model, design: np.ndarray) -> None:
        self.h, self._design = HLikelihood(model).centred, design
        method = METHODS["laplace"](self.h, False)
        self._inner, self._origin = method.interlinked.inner, checked_start(method)[1][None]

    def _offset_by(self, beta: np.ndarray) -> HLikelihood:
        h, eta = copy.copy(self.h), self._design @ beta
        h.terms = list(h.terms)
        for t, a, rows in _mean_inputs(self.h):
            term = h.terms[t] = copy.copy(h.terms[t])
            term.inputs = list(term.inputs)
            term.inputs[a] = replace(term.inputs[a], offset=term.inputs[a].offset + eta[rows])
        return h

    def at(self, beta: np.ndarray, x: np.ndarray | None, tolerance: float) -> State:
        glms = Interlinked(self._offset_by(beta), self._inner)
        sweep, count = glms.solve(self._origin if x is None else x, tolerance, _MAX_SWEEPS)
        return State(self._design, beta, sweep, count < _MAX_SWEEPS)

    def loglik(self, state: State) -> float:
        """At the parameters of a fit to other rows of the same model."""
        values = state.sweep.expansion.h.coordinates.values(state.sweep.x[0])
        known = {
            name: each for name, each in values.items() if not self.h.model.unknowns[name].profiled
        }
        x = self.h.coordinates.point(known)[None]
        return float(
            Laplace(self._offset_by(state.beta), self._inner.information.effects).at(x).value[0]
        )

    def _reopened(self, state: State, tolerance: float) -> State:
        """A variance that has run to 0 would stay there, whatever the coefficients do next."""
        at, x = self.h.coordinates, state.sweep.x.copy()
        lines = at.model.description.predictors
        own = at.of([at.model.unknowns[name] for name, line in lines.items() if line.effect])
        origin = self._origin[:, own]
        x[:, own] = np.clip(x[:, own], origin - _REOPENED, origin + _REOPENED)
        return state if np.array_equal(x, state.sweep.x) else self.at(state.beta, x, tolerance)

    def penalised(
        self, penalty: Penalty, strength: float, state: State, tolerance: float, is_new: bool = True
    ) -> State:
        """Proximal Newton, until its step is `tolerance` standard errors."""
        state, inflation = self._reopened(state, tolerance), 1.0
        for count in range(_MAX_STEPS):
            beta = penalty.minimum(
                state.quadratic(inflation), strength, state.beta, is_new and not count
            )
            step = beta - state.beta
            square, promised = ((state.root @ step) ** 2).sum(), state.score @ step
            try:
                ahead = self.at(beta, self._followed(state, step), tolerance)
            except NoMode:
                ahead = None
            if (
                ahead is None
                or ahead.loglik - state.loglik < promised - inflation * square - 10 * tolerance
            ):
                inflation *= 2
                continue
            if square * inflation**2 < tolerance**2:
                return ahead
            state, inflation = ahead, max(1.0, inflation / 1.5)
        return replace(state, is_settled=False)

    def _followed(self, state: State, step: np.ndarray) -> np.ndarray:
        """x with the effects moved as far as their modes would."""
        expansion, border, x = state.sweep.expansion, state.sweep.glms.mean, state.sweep.x.copy()
        _, a, _ = next(_mean_inputs(self.h))
        pushed = expansion.terms[0].information_times({a: (self._design @ step)[None]})
        pull = expansion.pull([pushed, *[None] * (len(expansion.terms) - 1)])
        if not len(self.h.coordinates.profiled):  # a baseline must keep rising, which this may not
            x[:, border.coordinates] -= positive_factor(border, expansion)[0].solve(
                pull[:, border.coordinates]
            )
        return x
