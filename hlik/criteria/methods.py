"""The methods by name."""

from collections.abc import Callable
from functools import partial

import numpy as np

from hlik.criteria.extended import Extended
from hlik.criteria.laplace import NONE, Laplace
from hlik.criteria.method import Chained, Method, Order
from hlik.criteria.refinements.nesting import quadratic_effects
from hlik.criteria.refinements.propagation import has_sites
from hlik.criteria.stages import beside_b, eliminate_in_stages, variances_of_b
from hlik.derivatives.likelihood import HLikelihood
from hlik.errors import unknown_name


def _require_likelihood(h: HLikelihood) -> None:
    if not h.model.has_likelihood:
        raise ValueError(
            "With `known_phi` the estimating equations belong to no likelihood. Use method='EQL'."
        )


def _marginal(h: HLikelihood, reml: bool, order: Order, refines_beta: bool = True) -> Method:
    """beta maximises M or its refinement, and tau maximises that refinement, plus A."""
    _require_likelihood(h)
    at = h.coordinates
    profile, searched = eliminate_in_stages(h, NONE, NONE), np.concatenate([at.beta, at.tau])
    restricts = reml and len(at.beta) > 0
    first = at.beta if restricts or not refines_beta else NONE
    return Method(h, profile, searched, first, False, restricts, order, refines_beta)


def _quadrature(h: HLikelihood, reml: bool) -> Method:
    """Where only some effects need nodes, all keep their own scale, which sets the others apart."""
    if (closed := len(quadratic_effects(h))) == h.coordinates.n_random:
        return _marginal(h, reml, Order.FIRST)  # which is exact
    return _marginal(h.centred if closed else h, reml, Order.QUADRATURE)


def _propagation(h: HLikelihood, reml: bool) -> Method:
    return _marginal(h, reml, Order.PROPAGATION if has_sites(h, reml) else Order.FIRST)


def _joint_mode(h: HLikelihood, reml: bool, order: Order) -> Method:
    """(beta, v) maximise h."""
    _require_likelihood(h)
    if not reml:
        raise ValueError(
            f"HL(0,{order.value}) is restricted by construction, so it has no reml=False. For "
            f"maximum likelihood use method='HL(1,{order.value})' or 'laplace'."
        )
    at = h.coordinates
    gamma = at.of(beside_b(h.model))
    profile, searched = eliminate_in_stages(h, at.beta, gamma), np.setdiff1d(at.tau, gamma)
    if not len(at.b):
        return Method(h, profile, searched, order=order)
    first = np.setdiff1d(searched, at.of(variances_of_b(h.model)))
    return Chained(h, profile, searched, first, order=order)


def _laplace(h: HLikelihood, reml: bool) -> Method:
    _require_likelihood(h)
    at = h.coordinates
    profile = Laplace(h, np.arange(at.n_random), at.beta if reml else NONE)
    return Method(h, profile, at.tau if reml else np.concatenate([at.beta, at.tau]), joint=True)


def _built(builder: Callable[..., Method], h: HLikelihood, reml: bool) -> Method:
    method = builder(h, reml)
    method.build = partial(_built, builder, reml=reml)
    return method


_BUILDERS: dict[str, Callable[..., Method]] = {
    "HL(1,1)": partial(_marginal, order=Order.FIRST),
    "HL(1,2)": partial(_marginal, order=Order.SECOND, refines_beta=False),
    "HL(2,2)": partial(_marginal, order=Order.SECOND),
    "quadrature": _quadrature,
    "EP": _propagation,
    "HL(0,1)": partial(_joint_mode, order=Order.FIRST),
    "HL(0,2)": partial(_joint_mode, order=Order.SECOND),
    "laplace": _laplace,
    "EQL": partial(Extended, pearson=False),
    "EQL(pearson)": partial(Extended, pearson=True),
}
METHODS = {name: partial(_built, builder) for name, builder in _BUILDERS.items()}


def for_likelihood(name: str, reml: bool) -> str:
    """The nearest method whose estimates maximise its marginal or restricted likelihood."""
    by_deviance = name.removesuffix("(pearson)")
    return by_deviance if reml else by_deviance.replace("HL(0,", "HL(1,")


def method_name(name: object, *others: str) -> str:
    """The method's name as it is listed, or one of the others, whatever the spaces and case."""
    by_letters = {each.lower(): each for each in (*METHODS, *others)}
    letters = "".join(str(name).split()).lower()
    if letters not in by_letters:
        raise unknown_name("method", name, by_letters.values())
    return by_letters[letters]
