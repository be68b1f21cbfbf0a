"""Families, effect distributions and structures by name."""

import re
from contextlib import suppress
from typing import Any

from hlik import families
from hlik.errors import unknown_name
from hlik.families.density import Effect, Family
from hlik.structures import STRUCTURES
from hlik.structures.site import Structure


def as_family(family: str | Family) -> Family:
    if isinstance(family, Family):
        return family
    if not isinstance(family, str):
        raise TypeError(
            f"`family` must be a name or a function decorated with @hlik.family, not {family!r}."
        )
    if match := re.fullmatch(r"tweedie\(\s*(\d+\.?\d*)\s*\)", family):
        return families.tweedie(float(match[1]))
    names = [name for name in families.__all__ if isinstance(getattr(families, name), Family)]
    if family not in names:
        raise unknown_name("family", family, [*names, "tweedie(p)"])
    return getattr(families, family)


def effects_by_name(effects: Any) -> tuple[dict[str, Effect], dict[str, Structure]]:
    """The distributions and the structures that equations may name."""
    given = list(effects) if isinstance(effects, list | tuple) else [effects]
    for effect in given:
        if not isinstance(effect, Effect | Structure):
            raise TypeError(
                "`effects` lists functions decorated with @hlik.effect or @hlik.structure, not "
                f"{effect!r}."
            )
    every = families.EFFECTS | STRUCTURES | {each.name: each for each in given}
    return (
        {name: each for name, each in every.items() if isinstance(each, Effect)},
        {name: each for name, each in every.items() if isinstance(each, Structure)},
    )


def built_in_name(family: Family) -> str | None:
    with suppress(ValueError):
        return family.name if as_family(family.name) is family else None
    return None
