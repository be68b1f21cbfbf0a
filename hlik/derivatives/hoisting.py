"""Splitting off the part of a row function that depends on the data alone.

A normalising constant such as log(y!) often costs more than the rest of a density, and never
changes during a fit.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
from jax import Array
from jax.extend.core import ClosedJaxpr, Literal, jaxpr_as_fun

# Recomputing these is faster than reading their results from memory.
_CHEAP = {"add", "sub", "mul", "neg", "gt", "ge", "lt", "le", "eq", "ne", "convert_element_type"}


@dataclass(frozen=True)
class Hoisted:
    """function(z, data) = remainder(z, data, prologue(data))."""

    prologue: Callable[..., list[Array]]
    remainder: Callable[..., Array]
    n_outputs: int


def _variables(equation: Any) -> list[Any]:
    return [each for each in equation.invars if not isinstance(each, Literal)]


def hoist(function: Callable[..., Array], n_inputs: int, n_data: int) -> Hoisted:
    """For a function of two tuples of scalars."""
    scalar = jax.ShapeDtypeStruct((), float)
    closed = jax.make_jaxpr(function)((scalar,) * n_inputs, (scalar,) * n_data)
    jaxpr = closed.jaxpr
    varying = set(jaxpr.invars[:n_inputs])
    costly: set[Any] = set()
    for equation in jaxpr.eqns:
        if varying.intersection(_variables(equation)):
            varying.update(equation.outvars)
        elif equation.primitive.name not in _CHEAP or costly.intersection(_variables(equation)):
            costly.update(equation.outvars)
    used = [v for e in jaxpr.eqns if varying.intersection(e.outvars) for v in _variables(e)]
    kept = [
        v
        for v in dict.fromkeys(used)
        if v in costly and v.aval.shape == () and v.aval.dtype == float
    ]

    def part(inputs: list[Any], outputs: list[Any]) -> Callable[..., list[Array]]:
        needed, equations = {v for v in outputs if not isinstance(v, Literal)}, []
        for equation in reversed(jaxpr.eqns):
            if (needed - set(inputs)).intersection(equation.outvars):
                needed.update(_variables(equation))
                equations.append(equation)
        piece = jaxpr.replace(invars=inputs, outvars=outputs, eqns=equations[::-1])
        return jaxpr_as_fun(ClosedJaxpr(piece, closed.consts))

    prologue = part(jaxpr.invars[n_inputs:], kept)
    remainder = part([*jaxpr.invars, *kept], jaxpr.outvars)
    return Hoisted(lambda data: prologue(*data), lambda z, data: remainder(*z, *data)[0], len(kept))
