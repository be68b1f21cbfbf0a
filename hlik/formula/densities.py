"""Families and effect distributions as the row functions of terms."""

from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import Any

import jax.numpy as jnp
from jax import Array

from hlik import families
from hlik.errors import unknown_name
from hlik.families.density import Density, Effect, Family
from hlik.families.links import Link

PRECISION = "log(precision)"


def as_family(family: str | Family) -> Family:
    if isinstance(family, Family):
        return family
    if not isinstance(family, str):
        raise TypeError(
            f"`family` must be a name or a function decorated with @hlik.family, not {family!r}."
        )
    names = [name for name in families.__all__ if isinstance(getattr(families, name), Family)]
    if family not in names:
        raise unknown_name("family", family, names)
    return getattr(families, family)


def effects_by_name(effects: Iterable[Effect]) -> dict[str, Effect]:
    given = list(effects) if isinstance(effects, list | tuple) else [effects]
    for effect in given:
        if not isinstance(effect, Effect):
            raise TypeError(
                f"`effects` lists functions decorated with @hlik.effect, not {effect!r}."
            )
    return families.EFFECTS | {
        effect.name: effect for effect in given if isinstance(effect, Effect)
    }


def input_name(parameter: str, link: Link) -> str:
    """What a parameter's linear predictor is called among a term's inputs."""
    return f"{link.name}({parameter})"


@lru_cache(maxsize=256)
def row_function(density: Density, links: tuple[Link, ...]) -> Callable[..., Array]:
    """The log-density in its variates and linear predictors. Cached, so that kernels are too."""

    def log_density(**inputs: Any) -> Array:
        arguments = [inputs[name] for name in density.variates]
        for (name, parameter), link in zip(density.parameters.items(), links, strict=True):
            eta = inputs[input_name(name, link)]
            if name == "phi" and PRECISION in inputs:
                log_phi = link.log_value(eta) - inputs[PRECISION]
                arguments.append(log_phi if parameter.scale == "log" else jnp.exp(log_phi))
            else:
                arguments.append(link.on_scale(parameter.scale, eta))
        return (
            density.of_v(*arguments)
            if isinstance(density, Effect)
            else density.function(*arguments)
        )

    return log_density
