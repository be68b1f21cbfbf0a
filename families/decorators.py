"""The decorators that turn a log-density into a response family or an effect distribution."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from jax import Array

from hlik.errors import unknown_name
from hlik.families.density import Effect, Family, LogDensity, Parameter
from hlik.families.links import Link, as_link


def _argument_names(function: LogDensity) -> list[str]:
    if not callable(function):
        raise TypeError(f"A density must be a function, not {function!r}.")
    return list(inspect.signature(function).parameters)


def _as_parameter(given: str | Link | Parameter) -> Parameter:
    return given if isinstance(given, Parameter) else Parameter(given)


def _parameter_name(argument: str, declared: dict[str, Parameter]) -> str:
    return {f"{each.scale}_{name}": name for name, each in declared.items()}.get(argument, argument)


def _require_a_line(name: str, declared: dict[str, Parameter]) -> None:
    for key, first in list(declared.items())[:1]:
        if first.size:
            raise TypeError(
                f"The first parameter of {name!r} has a line, so {key!r} cannot be a vector. List "
                "a scalar parameter before it."
            )


def _covariate_names(given: object, name: str, arguments: list[str]) -> tuple[str, ...]:
    listed = (given,) if isinstance(given, str) else given
    if not (isinstance(listed, list | tuple) and all(isinstance(each, str) for each in listed)):
        raise TypeError(f"`covariates` lists the names of columns, as in ('dose',), not {given!r}.")
    for each in listed:
        if each not in arguments:
            raise unknown_name(f"covariate of {name!r}:", each, arguments)
    return tuple(dict.fromkeys(listed))


def _reordered(function: LogDensity, arguments: list[str]) -> LogDensity:
    """The same function, taking its arguments in this order."""
    signature = inspect.signature(function).parameters

    def in_order(*values: Array) -> Array:
        given = dict(zip(arguments, values, strict=True))
        named = {k: given[k] for k, each in signature.items() if each.kind is each.KEYWORD_ONLY}
        return function(*(given[key] for key in signature if key not in named), **named)

    return in_order


def family(**parameters: Any) -> Callable[[LogDensity], Family]:
    """Make a family from the log-density of one observation.

    The keywords name the parameters in order, with their default links. The first is the mean.
    The function's arguments are the response column or columns, then those parameters.

    covariates: the names of numeric columns of the data that the function takes too, by those
        names and in any place after the response.
    """

    def decorate(function: LogDensity) -> Family:
        every, listed = _argument_names(function), dict(parameters)
        name = getattr(function, "__name__", "family")
        is_parameter = {"covariates", "log_covariates", "logit_covariates"} & set(every)
        columns = () if is_parameter else listed.pop("covariates", ())
        covariates = _covariate_names(columns, name, every)
        names = [each for each in every if each not in covariates]
        n_variates = len(names) - len(listed)
        declared = {key: _as_parameter(given) for key, given in listed.items()}
        taken = [_parameter_name(argument, declared) for argument in names[n_variates:]]
        if not listed or n_variates < 1 or taken != list(listed):
            raise TypeError(
                f"The family {name!r} takes ({', '.join(names)}), but @hlik.family lists "
                f"({', '.join(listed)}). Write the response first and then the parameters "
                "in the same order, as in @hlik.family(mu='log') def counts(y, mu)."
            )
        _require_a_line(name, declared)
        declared[taken[0]] = replace(declared[taken[0]], mean=True)
        if covariates:
            function = _reordered(function, [*names, *covariates])
        written = tuple(_parameter_name(each, declared) for each in every) if covariates else ()
        variates = tuple(names[:n_variates])
        return Family(name, function, variates, declared, covariates, written)

    return decorate


def effect(
    link: str | Link = "identity",
    *,
    on_link_scale: bool = False,
    **parameters: str | Link | Parameter,
) -> Callable[[LogDensity], Effect]:
    """Make an effect distribution from the log-density of one effect u.

    The effect enters its predictor as v = link(u), and hlik adds the Jacobian. With
    `on_link_scale=True` the function is the log-density of v itself. Its later arguments are
    parameters, the variance first. Each has a log link unless a keyword gives another.
    """
    if callable(link):
        raise TypeError("Call the decorator: write @hlik.effect() or @hlik.effect(link='log').")
    resolved = as_link(link)
    if on_link_scale and resolved.name not in ("identity", "log", "logit"):
        raise ValueError("`on_link_scale` needs the identity, log or logit link.")

    def decorate(function: LogDensity) -> Effect:
        names = _argument_names(function)
        name = getattr(function, "__name__", "effect")
        if not names:
            raise TypeError(f"The effect {name!r} must take the effect as its first argument.")
        given = {key: _as_parameter(each) for key, each in parameters.items()}
        taken = [_parameter_name(argument, given) for argument in names[1:]]
        for key in given.keys() - set(taken):
            raise unknown_name(f"parameter of {name!r}:", key, taken)
        declared = {key: given.get(key, Parameter("log")) for key in taken}
        _require_a_line(name, declared)
        variate = "u" if on_link_scale else names[0]
        return Effect(
            name, function, (variate,), declared, link=resolved, on_link_scale=on_link_scale
        )

    return decorate
