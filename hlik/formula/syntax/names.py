"""Families, effect distributions and structures by name."""

import re
from contextlib import suppress
from typing import Any

from hlik import families
from hlik.errors import unknown_name
from hlik.families.categories import equidistant
from hlik.families.density import Effect, Family
from hlik.formula.syntax.text import arguments_of, as_call
from hlik.structures import STRUCTURES
from hlik.structures.site import Structure

_BUILDERS = ("zero_inflated", "hurdle", "truncated", "censored")
_MOST_BUILDERS = 3
_NUMBER = re.compile(r"[-+]?(inf|(\d+\.?\d*|\.\d+)(e[-+]?\d+)?)", re.IGNORECASE)
_OF_R = {
    "nbinom2": "negative_binomial",
    "nbinom1": "negative_binomial_1",
    "genpois": "generalized_poisson",
    "compois": "com_poisson",
    "betabinomial": "beta_binomial",
    "beta_family": "beta",
    "t_family": "student_t",
    "tweedie": "compound_poisson",
    "cumulative": "ordinal",
}
# R gives these another link by default.
_ADVICE = {
    "Gamma": "family='gamma', with link='inverse' for R's default link",
    "ziGamma": "family='hurdle(gamma)'",
    "inverse.gaussian": "family='inverse_gaussian', with link='power(-2)' for R's default link",
}


def _built(text: str, name: str, inside: str) -> Family:
    plain, options = arguments_of(inside)
    allowed = ("lower", "upper") * (name == "truncated")
    are_limits = all(key in allowed and _NUMBER.fullmatch(each) for key, each in options)
    if len(plain) != 1 or not are_limits or text.count("(") > _MOST_BUILDERS:
        raise ValueError(
            f"Cannot read the family {text!r:.100}. Write it like '{name}(poisson)' or "
            "'truncated(gaussian, lower=0, upper=10)'."
        )
    return getattr(families, name)(as_family(plain[0]), **{k: float(e) for k, e in options})


def as_family(family: str | Family) -> Family:
    if isinstance(family, Family):
        return family
    if not isinstance(family, str):
        raise TypeError(
            f"`family` must be a name or a function decorated with @hlik.family, not {family!r}."
        )
    family = re.sub(r"^truncated_(\w+)$", r"truncated(\1)", _OF_R.get(family, family))
    name, inside = as_call(family) or (family, None)
    if name in _BUILDERS and inside is not None:
        return _built(family, name, inside)
    if match := re.fullmatch(r"tweedie\(\s*(\d+\.?\d*)\s*\)", family):
        return families.tweedie(float(match[1]))
    if name == "ordinal" and (inside or "").strip() == "equidistant":
        return equidistant
    names = [name for name in families.__all__ if isinstance(getattr(families, name), Family)]
    if name in _ADVICE or (inside is not None and "link" in inside):
        advice = _ADVICE.get(name, f"family={_OF_R.get(name, name)!r}, and give `link` beside it")
        raise ValueError(f"The family {family!r} is R's form. In hlik, write {advice}.")
    if family not in names:
        others = ["tweedie(p)", "ordinal(equidistant)", *(f"{e}(poisson)" for e in _BUILDERS)]
        raise unknown_name("family", family, [*names, *others], most=len(names) + len(others))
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
