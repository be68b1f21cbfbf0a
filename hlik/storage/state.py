"""A fit's solution as plain data, in the user's units so that it outlives the engine's."""

from typing import Any

import numpy as np
from scipy import linalg

from hlik.criteria.method import Evaluation, Method, Order
from hlik.criteria.methods import METHODS
from hlik.criteria.refinements.integral import SIZES, Integral
from hlik.criteria.refinements.rules import rules_of
from hlik.criteria.refinements.second_order import SecondOrder
from hlik.derivatives.likelihood import HLikelihood
from hlik.errors import NoMode
from hlik.limits import spend
from hlik.results.fitted import Fitted
from hlik.solvers.step import Curvature
from hlik.solvers.verdict import Solution
from hlik.storage.expected_weights import has_expected_weights, use_expected_weights
from hlik.terms.model import Model

_AS_THEY_ARE = ("iterations", "failure", "advice", "notes", "cautions")


def _bases(method: Method) -> tuple[np.ndarray, np.ndarray]:
    """From the engine's parameters to the free coefficients: all, and those searched."""
    at = method.h.coordinates
    basis = linalg.block_diag(np.zeros((0, 0)), *at.bases.values())
    searched = method.searched - at.n_random
    return basis, basis[np.ix_(searched, searched)]


def state_of(fitted: Fitted) -> dict[str, Any]:
    solution, method, at = fitted.solution, fitted.method, fitted.h.coordinates
    every, searched = _bases(method)
    origin = at.values(fitted.x if solution.origin is None else solution.origin)
    state = {
        "method": fitted.name,
        "reml": fitted.reml,
        "values": fitted.values,
        "held": {u.name: np.flatnonzero(~at.free[u]) for u in at.roots},
        "origin": {u.name: origin[u.name] for u in at.roots},
        "factors": [each.matrix(fitted.x) for each in at.factors],
        "is_reduced": method.general is not method,
        "has_expected_weights": has_expected_weights(method),
        "is_refined": method.refinement is not None,
        "nodes": method.refinement and method.refinement.size,
        "loglik": fitted.loglik("marginal"),
        "priors": fitted.model.with_a_prior,
        "log_prior": fitted.log_prior,
        "outward": [searched @ each for each in solution.outward],
        "undetermined": [searched @ each for each in solution.undetermined],
        "curvature": None,
    }
    if (curvature := solution.curvature) is not None:
        state["curvature"] = {
            "scale": searched @ curvature.scale,
            "information": curvature.matrix,
            "response": None if curvature.response is None else every @ curvature.response,
            "flat_below": curvature.level,
        }
    return state | {key: getattr(solution, key) for key in _AS_THEY_ARE}


def _holding(model: Model, state: dict[str, Any]) -> Model:
    sizes = {name: unknown.size for name, unknown in model.unknowns.items()}
    if sizes != {name: len(each) for name, each in state["values"].items()}:
        raise ValueError(
            f"The saved fit has the unknowns {list(state['values'])}, and the model passed back "
            "has others, or other sizes."
        )
    model = model.with_values(None, None)
    for name, held in state["held"].items():
        model.hold[name] = np.full(sizes[name], np.nan)
        model.hold[name][held] = state["values"][name][held]
    return model


def _point(h: HLikelihood, state: dict[str, Any]) -> np.ndarray:
    """The factors are read whole, since the reported scale stops short of a boundary."""
    x = h.coordinates.centred.point(state["values"])
    for factor, L in zip(h.factors, state.get("factors", ()), strict=True):
        x[factor.parameters] = (np.reshape(L, (factor.width,) * 2) * factor.sizes[:, None])[
            factor.entries
        ]
        h.factors.place(x, factor, factor.of(x))
    return x


def _refined(method: Method, x: np.ndarray, state: dict[str, Any]) -> Method:
    if not state["is_refined"] or method.order is Order.FIRST:
        return method
    if (rules := rules_of(method)) is None:
        return method.refined(SecondOrder(method.h.expand(x)))
    size = min(rules.sizes, key=lambda each: abs(each - state["nodes"]))
    refinement = rules.of_size(size)
    spend(method.h.n_rows * float(refinement.nodes) / 20, f"its {rules.name}")
    return method.refined(refinement)


def _error_of_rule(method: Method, at: Evaluation) -> float:
    """Version 1 gave nodes to quadratic effects too, which a rough rule feels."""
    if method.order is not Order.QUADRATURE or method.refinement is None:
        return 0.0
    coarser = [each for each in (3, *SIZES) if each < (method.refinement.size or 0)][-1]
    return abs(Integral(method.h, coarser).at(at.point).value[0] - method.marginal(at))


def _curvature(method: Method, saved: dict[str, Any] | None) -> Curvature | None:
    if saved is None:
        return None
    (every, searched), response = _bases(method), saved["response"]
    return Curvature(
        np.linalg.solve(searched, saved["scale"]),
        saved["information"],
        method.is_mean,
        response is not None,
        None if response is None else np.linalg.solve(every, response),
        saved["flat_below"],
    )


def restored(model: Model, state: dict[str, Any]) -> Fitted:
    """Nothing is searched for again. The likelihood shows whether the model is the same."""
    if sorted(saved := state.get("priors", [])) != sorted(model.with_a_prior):
        raise ValueError(
            f"The saved fit has priors on {', '.join(saved) or 'nothing'}. They are your own code, "
            "and are not in the file. Pass back the same ones: hlik.load(path, priors=...)."
        )
    h = HLikelihood(_holding(model, state))
    h = h if state.get("factors") else h.centred
    x, reml = _point(h, state)[None], bool(state["reml"])
    method = _refined(METHODS[state["method"]](h, reml), x, state)
    method = method.reduced if state.get("is_reduced") else method
    if len(h.coordinates.b) and state.get("has_expected_weights", True):
        use_expected_weights(method)
    searched, loglik = _bases(method)[1], np.nan
    try:
        solution = Solution(
            at=method.at(x),
            curvature=_curvature(method, state["curvature"]),
            outward=[np.linalg.solve(searched, each) for each in state["outward"]],
            undetermined=[np.linalg.solve(searched, each) for each in state["undetermined"]],
            origin=h.coordinates.point(state["origin"]),
            **{key: state[key] for key in _AS_THEY_ARE},
        )
        fitted = Fitted(state["method"], reml, method, solution)
        loglik = fitted.loglik("marginal")
        if abs(fitted.log_prior - state.get("log_prior", 0.0)) > 1e-6:
            raise ValueError("The priors passed back differ from those of the saved fit.")
        if np.isclose(loglik, state["loglik"], 1e-8, 1e-3) or np.isnan(state["loglik"]):
            return fitted
        if abs(loglik - state["loglik"]) < 3 * _error_of_rule(method, solution.at):
            return fitted
    except NoMode:
        pass
    raise ValueError(
        f"The saved fit had the log-likelihood {state['loglik']:.4f}, and now has {loglik:.4f}. "
        "Pass back the very densities and functions with which it was fitted."
    )
