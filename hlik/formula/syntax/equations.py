"""Splitting equations into fixed terms, offsets and random terms. Nothing is evaluated here."""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

MAX_LENGTH = 20_000
MAX_DEPTH = 20
MAX_RANDOM_TERMS = 200
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_OPTION = re.compile(r"([A-Za-z_]\w*)\s*=(?!=)\s*(.*)", re.DOTALL)
_CALL = re.compile(r"([A-Za-z_][\w.]*)?\s*\((.*)\)", re.DOTALL)


@dataclass(frozen=True)
class RandomTerm:
    """`distribution(columns |tag| factor:factor)`, or with `||` when not correlated."""

    text: str
    distribution: str
    columns: str
    factors: tuple[str, ...]
    tag: str | None = None
    correlated: bool = True


@dataclass(frozen=True)
class StructureCall:
    """`name(column, column | by, option=value)`."""

    text: str
    name: str
    columns: tuple[str, ...]
    by: str | None
    options: tuple[tuple[str, str], ...]

    @property
    def codes(self) -> tuple[str, ...]:
        return (*self.columns, self.by) if self.by else self.columns

    @property
    def label(self) -> str:
        """The call without its options."""
        return f"{self.name}({', '.join(self.columns)}{f' | {self.by}' * bool(self.by)})"


@dataclass(frozen=True)
class Equation:
    text: str
    left: str
    fixed: str = "1"
    offsets: tuple[str, ...] = ()
    random: tuple[RandomTerm, ...] = ()
    structures: tuple[StructureCall, ...] = ()
    strata: tuple[str, ...] = ()


def _outermost(text: str) -> Iterator[tuple[int, str]]:
    """The characters outside all brackets and quotes, with their positions."""
    expected: list[str] = []
    quote = None
    for position, character in enumerate(text):
        if quote:
            quote = None if character == quote else quote
        elif character in "'\"`":
            quote = character
        elif character in _CLOSERS:
            expected.append(_CLOSERS[character])
            if len(expected) > MAX_DEPTH:
                raise ValueError(f"An equation nests brackets more than {MAX_DEPTH} deep.")
        elif character in ")]}":
            if not expected or expected.pop() != character:
                raise ValueError(f"Unmatched {character!r} in {text.strip()!r}.")
        elif not expected:
            yield position, character
    if quote or expected:
        raise ValueError(f"Missing {quote or expected[-1]!r} in {text.strip()!r}.")


def split(text: str, separators: str) -> list[str]:
    """The stripped pieces between separators that are outside all brackets and quotes."""
    cuts = [-1, *(i for i, c in _outermost(text) if c in separators), len(text)]
    return [text[start + 1 : end].strip() for start, end in pairwise(cuts)]


def as_call(text: str) -> tuple[str, str] | None:
    """The name (possibly empty) and the inside of `name(...)`, if the text is just that."""
    match = _CALL.fullmatch(text)
    if match is None:
        return None
    try:
        list(_outermost(match[2]))
    except ValueError:  # as in f(a):g(b), where the outer brackets are not a pair
        return None
    return match[1] or "", match[2]


def unquoted(name: str) -> str:
    return name[1:-1] if len(name) > 1 and name[0] == name[-1] == "`" else name


def _lines(model: str | Sequence[str]) -> list[str]:
    """One string for each equation. A line without `~` continues the one above."""
    parts = [model] if isinstance(model, str) else model
    if not isinstance(parts, Sequence) or not all(isinstance(part, str) for part in parts):
        raise TypeError(
            "A model is a string or a list of equations such as 'y ~ x + (1 | g)', or an "
            f"hlik.Model, not {type(model).__name__}."
        )
    text = "\n".join(parts)
    if len(text) > MAX_LENGTH:
        raise ValueError(f"The equations are longer than {MAX_LENGTH:,} characters.")
    text = re.sub(r"(?m)(^\s*#|\s#\s).*$", "", text)
    lines: list[str] = []
    for line in filter(None, split(text, "\n;")):
        if lines and len(split(line, "~")) == 1 and (line[0] in "+-" or lines[-1][-1] in "+-~*:"):
            lines[-1] += " " + line
        else:
            lines.append(line)
    if not lines:
        raise ValueError("The model has no equation. Write one such as 'y ~ x + (1 | g)'.")
    return [re.sub(r"\s*\n\s*", " ", line) for line in lines]


def _summands(right: str) -> Iterator[tuple[str, str]]:
    signs = ["+", *(c for _, c in _outermost(right) if c in "+-")]
    pieces = split(right, "+-")
    if not pieces[-1]:
        raise ValueError(f"A term is missing at the end of {right!r}. Write 1 for a constant.")
    return ((sign, piece) for sign, piece in zip(signs, pieces, strict=True) if piece)


def _random_terms(text: str, distribution: str, inside: str) -> Iterator[RandomTerm]:
    columns, *middle, group = split(inside, "|")
    levels = [tuple(map(unquoted, split(level, ":"))) for level in split(group, "/")]
    if len(middle) > 1 or not columns or not all(all(level) for level in levels):
        raise ValueError(f"Cannot read the random term {text!r}. Write it like (1 + x | g).")
    if len(levels) > MAX_DEPTH:
        raise ValueError(f"A random term nests its factors more than {MAX_DEPTH} deep.")
    tag = middle[0] if middle and middle[0] else None
    for depth in range(1, len(levels) + 1):  # a/b means a and a:b
        factors = sum(levels[:depth], ())
        yield RandomTerm(text, distribution or "normal", columns, factors, tag, middle != [""])


def _structure_call(text: str, name: str, inside: str) -> StructureCall:
    arguments = [(each, _OPTION.fullmatch(each)) for each in split(inside, ",")]
    options = tuple((match[1], match[2]) for _, match in arguments if match)
    columns, *by = split(", ".join(each for each, match in arguments if not match), "|")
    if len(by) > 1 or not all([*split(columns, ","), *by]) or len(dict(options)) < len(options):
        raise ValueError(f"Cannot read {text!r}. Write it like ar1(t | id) or rw(t, order=2).")
    return StructureCall(text, name, tuple(split(columns, ",")), by[0] if by else None, options)


def _has_stray_bar(piece: str) -> bool:
    """Whether a bar appears outside any function call, as in x:(1 | g)."""
    if len(split(piece, "|")) > 1:
        return True
    parts = (as_call(part) for part in split(piece, "+-*:/"))
    return any(_has_stray_bar(call[1]) for call in parts if call and not call[0])


def _equation(line: str, functions: Collection[str], structures: Collection[str]) -> Equation:
    sides = split(line, "~")
    if len(sides) != 2 or not sides[0]:
        raise ValueError(f"The equation {line!r} needs one ~, with a name on its left.")
    fixed, offsets = ["1"], []
    random: list[RandomTerm] = []
    calls = []
    strata: list[str] = []
    for sign, piece in _summands(sides[1]):
        name, inside = as_call(piece) or ("", "")
        is_random = name not in functions and len(split(inside, "|")) > 1
        if sign == "-" and (is_random or name in ("offset", "strata") or name in structures):
            raise ValueError(f"The term {piece!r} can only be added, not subtracted.")
        if name == "offset":
            offsets.append(inside)
        elif name == "strata":
            strata += map(unquoted, split(inside, ","))
        elif name in structures:
            calls.append(_structure_call(piece, name, inside))
        elif is_random:
            random.extend(_random_terms(piece, name, inside))
        elif _has_stray_bar(piece):
            raise ValueError(
                f"Cannot read {piece!r}. A random term stands alone in brackets, as in "
                "y ~ x + (1 | g)."
            )
        else:
            fixed += [sign, piece]
    if len(random) + len(calls) > MAX_RANDOM_TERMS:
        raise ValueError(f"An equation has more than {MAX_RANDOM_TERMS} random terms.")
    parts = tuple(offsets), tuple(random), tuple(calls), tuple(strata)
    return Equation(line, sides[0], " ".join(fixed), *parts)


def parse(
    model: str | Sequence[str], functions: Collection[str], structures: Collection[str] = ()
) -> list[Equation]:
    """`functions` names the calls in which a bar is Python's `or`."""
    return [_equation(line, functions, structures) for line in _lines(model)]
