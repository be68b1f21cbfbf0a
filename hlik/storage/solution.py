"""Where a search ended, in the user's terms, and the engine's state rebuilt from that."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np
from scipy import linalg

from hlik.cores import cached_property
from hlik.criteria.method import Evaluation, Method, Order
from hlik.criteria.methods import METHODS
from hlik.criteria.refinements.rules import rules_of
from hlik.criteria.refinements.second_order import SecondOrder
from hlik.derivatives.likelihood import Expansion, HLikelihood
from hlik.errors import NoMode
from hlik.limits import spend
from hlik.results.fitted import Asked, Fitted
from hlik.results.singular import centred_slopes, reported_factors
from hlik.solvers.information import measure
from hlik.solvers.line_search import gain, stepped
from hlik.solvers.step import Curvature
from hlik.solvers.verdict import Solution
from hlik.terms.description import Values
from hlik.terms.model import Model

VERDICT = ("iterations", "failure", "advice", "notes", "cautions")
_LEVEL = 1e-5  # a change of the criterion


@dataclass(frozen=True)
class Solved:
    """values: of every unknown. held: the positions of the coefficients that were held.

    nodes: of the method's rule for each effect or row, if it has one.
    boundary, undetermined: the directions in which the coefficients run to infinity, and those in
        which the criterion is level. Each has the rates of the free coefficients, by component.
    """

    method: str
    reml: bool
    asked: tuple[str, bool | str]
    nodes: int | None
    values: Values
    held: Values
    boundary: list[Values]
    undetermined: list[Values]
    iterations: int
    failure: str | None
    advice: str | None
    notes: tuple[str, ...]
    cautions: tuple[str, ...]

    @classmethod
    def of(cls, fitted: Fitted) -> "Solved":
        if isinstance(fitted, Resumed):
            return fitted.solved
        solution, method, at = fitted.solution, fitted.method, fitted.h.coordinates

        def rates(direction: np.ndarray) -> Values:
            move = np.zeros(at.size)
            move[method.searched] = direction
            return as_rates(solution.at.point.expansion, move)

        return cls(
            fitted.name,
            fitted.reml,
            (fitted.asked.method, fitted.asked.reml),
            method.refinement.size if method.refinement else None,
            fitted.values,
            {u.name: np.flatnonzero(~at.free[u]) for u in at.roots},
            list(map(rates, solution.outward)),
            list(map(rates, solution.undetermined)),
            *(getattr(solution, key) for key in VERDICT),
        )

    def holding(self, model: Model) -> Model:
        model = model.with_values(None, None)
        for name, held in self.held.items():
            model.hold[name] = np.full(len(self.values[name]), np.nan)
            model.hold[name][held] = self.values[name][held]
        return model

    def suits(self, model: Model) -> bool:
        """A fit that was saved without its data lacks any baseline hazard."""
        lacking = {each.name for each in model.profiled} - self.values.keys()
        sizes = {name: each.size for name, each in model.unknowns.items() if name not in lacking}
        return sizes == {name: len(each) for name, each in self.values.items()}


def as_rates(expansion: Expansion, move: np.ndarray) -> Values:
    """A move of the engine's parameters, as one of each component's free coefficients."""
    at, centred = expansion.h.coordinates, centred_slopes(reported_factors(expansion), move, 0)
    return {u.name: basis @ centred[at.of_unknown[u]] for u, basis in at.bases.items()}


def _as_moves(expansion: Expansion, directions: list[Values]) -> list[np.ndarray]:
    """Without any that goes to a singular covariance, which a factor holds as an ordinary point."""
    at, moves = expansion.h.coordinates, []
    factors = reported_factors(expansion) if directions else []
    for rates in directions:
        centred = np.zeros(at.size)
        for unknown, root in at.roots.items():
            centred[at.of_unknown[unknown]] = root @ rates[unknown.name]
        move = centred.copy()
        for each in factors:
            own = each.factor.parameters
            move[own] = np.linalg.lstsq(each.slopes, centred[own])[0]
        if 2 * np.linalg.norm(centred_slopes(factors, move, 0)) > np.linalg.norm(centred):
            moves.append(move)
    return moves


def _inside(method: Method, at: Evaluation, direction: np.ndarray) -> Evaluation:
    """Back from the limit of a boundary, for as long as the criterion is level."""
    for length in (10.0, 5.0, 2.0):
        with suppress(NoMode):
            if abs(gain(method, at, back := stepped(method, at, -length * direction))) < _LEVEL:
                return back
    return at


def _information(
    method: Method, at: Evaluation, outward: list[np.ndarray], undetermined: list[np.ndarray]
) -> Curvature:
    """At the limit of a boundary it would be blurred by round-off, and along it there is none."""
    curvature = measure(method, reduce(partial(_inside, method), outward, at), None, exact=True)
    if not outward:
        return curvature
    flat = linalg.orth(np.linalg.solve(curvature.scale, np.column_stack(outward + undetermined)))
    rest = np.eye(len(flat)) - flat @ flat.T
    return replace(curvature, matrix=rest @ curvature.matrix @ rest)


def log_densities(h: HLikelihood, values: Values) -> dict[str, float]:
    """h and the priors at these values, which takes no search."""
    expansion = (h := h.centred).expand(h.coordinates.point(values)[None])
    total = sum(float(term.values.sum()) for term in expansion.terms)
    return {"h": total - expansion.log_prior, "log_prior": float(expansion.log_prior)}


def not_the_same(kind: str, stored: float, found: float) -> ValueError:
    return ValueError(
        f"The saved fit had the {kind} {stored:.4f}, and now has {found:.4f}. Pass back the very "
        "densities and functions with which it was fitted."
    )


class Resumed(Fitted):
    """A fit at stored estimates. The engine is set up there only when a result needs it.

    stored: the covariance of the coefficients, as the fit reported it.
    """

    def __init__(self, model: Model, solved: Solved, stored: np.ndarray | None = None) -> None:
        self._stored = stored
        self.name, self.reml, self.solved = solved.method, solved.reml, solved
        self.__post_init__()
        self.asked, self._model = Asked(*solved.asked), solved.holding(model)
        vars(self)["values"] = solved.values

    @property
    def model(self) -> Model:
        return self._model

    @cached_property
    def likelihood(self) -> HLikelihood:
        return HLikelihood(self.model)

    def covariance(self, errors: str = "model") -> np.ndarray:
        """The stored one, in the engine's coordinates. On a boundary that has gaps."""
        if errors != "model" or self._stored is None or not np.isfinite(self._stored).all():
            return super().covariance(errors)
        if errors not in self._covariances:
            at, expansion = self.h.coordinates, self.solution.at.point.expansion
            free = np.concatenate([np.zeros(0, dtype=bool), *(at.free[u] for u in at.roots)])
            shown = [u.shown_slope(self.values[u.name])[at.free[u], None] for u in at.roots]
            basis = linalg.block_diag(np.zeros((0, 0)), *map(np.multiply, shown, at.bases.values()))
            centred = centred_slopes(reported_factors(expansion), np.eye(len(basis)), at.n_random)
            inverse = np.linalg.inv(basis @ centred)
            self._covariances[errors] = inverse @ self._stored[np.ix_(free, free)] @ inverse.T
        return self._covariances[errors]

    @property
    def _is_maximum(self) -> bool:
        return not self.solved.failure or bool(self.solved.undetermined)

    @cached_property
    def method(self) -> Method:
        method, nodes = METHODS[self.name](self.likelihood, self.reml), self.solved.nodes
        if method.order is Order.SECOND and not self.solved.failure:
            x = method.h.coordinates.point(self.values)
            return method.refined(SecondOrder(method.h.expand(x[None])))
        if nodes is None or (rules := rules_of(method)) is None:
            return method.reduced
        refinement = rules.of_size(min(rules.sizes, key=lambda size: abs(size - nodes)))
        spend(method.h.n_rows * float(refinement.nodes) / 20, f"its {rules.name}")
        return method.refined(refinement)

    @cached_property
    def solution(self) -> Solution:
        method, solved, curvature = self.method, self.solved, None
        try:
            at = method.at(method.h.coordinates.point(self.values)[None])
            outward, undetermined = (
                [move[method.searched] for move in _as_moves(at.point.expansion, each)]
                for each in (solved.boundary, solved.undetermined)
            )
            if self._is_maximum:
                curvature = _information(method, at, outward, undetermined)
        except NoMode as reason:
            raise ValueError(
                f"At the saved estimates, {reason}. Fit the model again to compute more."
            ) from None
        verdict: dict[str, Any] = {key: getattr(solved, key) for key in VERDICT}
        start = method.h.coordinates.point({})
        return Solution(
            at, curvature, outward=outward, undetermined=undetermined, origin=start, **verdict
        )
