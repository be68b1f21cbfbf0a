"""Families and effect distributions by name."""

import re
from collections.abc import Iterable

from hlik import families
from hlik.errors import unknown_name
from hlik.families.density import Effect, Family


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
