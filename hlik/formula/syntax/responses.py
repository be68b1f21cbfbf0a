"""The text on the left of the first equation: a column, `cbind(...)`, or R's `Surv(...)`."""

import re
from dataclasses import dataclass

from hlik.formula.syntax.text import arguments_of, as_call, split

# For each type, the numbers of columns that it takes, and how it is written.
_TYPES = {
    "right": ((1, 2), "Surv(time, status)"),
    "left": ((2,), "Surv(time, status, type='left')"),
    "counting": ((3,), "Surv(start, stop, status)"),
    "interval": ((3,), "Surv(time, time2, status, type='interval')"),
    "interval2": ((2,), "Surv(lower, upper, type='interval2')"),
}
_COLUMNS = ("time", "time2", "event")
_NO_STATES = "Give each cause a response of its own, as in Surv(time, cause == 2)."


@dataclass(frozen=True)
class Surv:
    type: str
    codes: tuple[str, ...]


def _type_of(left: str, given: str) -> str:
    """R accepts any start of a name that no other has."""
    word = re.fullmatch(r"""(['"])(\w+)\1""", given)
    names = [e for e in (*_TYPES, "mstate") if word and e.startswith(word[2])]
    if names == ["mstate"]:
        raise ValueError(f"hlik has no type='mstate', as in {left!r}. {_NO_STATES}")
    if word and word[2] in names:
        return word[2]
    if len(names) != 1:
        raise ValueError(f"In {left!r}, `type` must be one of {', '.join(map(repr, _TYPES))}.")
    return names[0]


def surv(left: str) -> Surv | None:
    """Its arguments are matched as R matches them."""
    name, inside = as_call(left) or ("", "")
    if name != "Surv":
        return None
    plain, options = arguments_of(inside)
    named = dict(options)
    for other in sorted(named.keys() - {*_COLUMNS, "type"}):
        advice = "Subtract it from the times." if other == "origin" else ""
        raise ValueError(
            f"{left!r} has the argument `{other}`, where hlik takes `time`, `time2`, `event` and "
            f"`type`. {advice}".strip()
        )
    free = [each for each in (*_COLUMNS, "type") if each not in named]
    named |= dict(zip(free, plain, strict=False))
    codes = tuple(named[each] for each in _COLUMNS if each in named)
    kind = "counting" if len(codes) == 3 else "right"
    counts, form = _TYPES[kind := _type_of(left, named["type"]) if "type" in named else kind]
    if len(codes) not in counts or len(plain) > len(free) or not (all(codes) and "time" in named):
        raise ValueError(f"Write {left!r} as {form}.")
    return Surv(kind, codes if codes[1:] else (*codes, "1"))


def is_timed(left: str) -> bool:
    """Whether it gives times at risk, and then a status."""
    return (found := surv(left)) is not None and found.type in ("right", "counting")


def response_codes(left: str) -> list[str]:
    """The Python expression for each column of the response."""
    if found := surv(left):
        return list(found.codes)
    name, inside = as_call(left) or ("", "")
    return split(inside, ",") if name == "cbind" else [left]
