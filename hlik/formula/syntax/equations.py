"""Splitting equations into fixed terms, offsets and random terms. Nothing is evaluated here."""

import re
from collections.abc import Collection, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

from hlik.formula.syntax import r_forms
from hlik.formula.syntax.text import arguments_of, as_call, split, summands

MAX_LENGTH = 20_000
MAX_RANDOM_TERMS = 200
PATTERNS = ("us", "diag", "cs", "toep", "rr")


@dataclass(frozen=True)
class Vocabulary:
    """functions: the calls in which a bar is Python's `or`.

    own: the names of the user's functions and effects, which come before any other meaning.
    """

    functions: Collection[str] = ()
    structures: Collection[str] = ()
    own: Collection[str] = ()
    columns: Collection[Hashable] = ()


@dataclass(frozen=True)
class RandomTerm:
    """`distribution(columns |tag| factor:factor)`, or with `||` when not correlated.

    pattern, rank: of its covariance, if that is not free.
    """

    text: str
    distribution: str
    columns: str
    factors: tuple[str, ...]
    tag: str | None = None
    correlated: bool = True
    pattern: str | None = None
    rank: int = 0


@dataclass(frozen=True)
class StructureCall:
    """`name(column, column | by, option=value)`."""

    text: str
    name: str
    columns: tuple[str, ...]
    by: str | None
    options: tuple[tuple[str, str], ...]
    joiner: str = " | "  # how `by` was written

    @property
    def has_bar(self) -> bool:
        return self.by is not None and "|" in self.joiner

    @property
    def codes(self) -> tuple[str, ...]:
        """The expression for each column, and then for `by`."""
        columns = [r_forms.without_zero(each, self.has_bar) for each in self.columns]
        if self.by is None:
            return tuple(columns)
        factors = split(self.by, ":")
        return *columns, f"interaction({', '.join(factors)})" if factors[1:] else self.by

    @property
    def label(self) -> str:
        """The call without its options."""
        return f"{self.name}({', '.join(self.columns)}{f'{self.joiner}{self.by}' * bool(self.by)})"


@dataclass(frozen=True)
class Equation:
    text: str
    left: str
    fixed: str = "1"
    offsets: tuple[str, ...] = ()
    random: tuple[RandomTerm, ...] = ()
    structures: tuple[StructureCall, ...] = ()
    strata: tuple[str, ...] = ()
    residual: StructureCall | None = None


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


def _random_terms(
    text: str, distribution: str, inside: str, names: Vocabulary
) -> Iterator[RandomTerm]:
    columns, *middle, group = split(inside, "|")
    levels = [r_forms.factors_in(e, names.columns) for e in r_forms.groupings(group, names.columns)]
    if len(middle) > 1 or not columns or not all(all(level) for level in levels):
        raise ValueError(f"Cannot read the random term {text!r}. Write it like (1 + x | g).")
    tag, columns = middle[0] if middle and middle[0] else None, r_forms.as_in_r(columns)
    for factors in levels:
        yield RandomTerm(text, distribution or "normal", columns, factors, tag, middle != [""])


def _patterned(text: str, name: str, inside: str, names: Vocabulary) -> Iterator[RandomTerm]:
    plain, options = arguments_of(inside)
    rank = dict(options).get("d", plain[1] if plain[1:] else "2")
    is_read = len(plain) + len(options) <= 1 + (name == "rr") and set(dict(options)) <= {"d"}
    if not (plain and is_read and re.fullmatch(r"[1-9]\d{0,2}", rank)):
        example = f"{name}(0 + f | g{', d=2' * (name == 'rr')})"
        raise ValueError(f"Cannot read {text!r}. Write it like {example}.")
    for term in _random_terms(text, "", plain[0], names):
        if not term.correlated or (term.tag and name != "us"):
            raise ValueError(f"{text} has a pattern of its own, so it takes no || and no tag.")
        if name in ("us", "diag"):
            yield replace(term, correlated=name == "us")
        else:
            yield replace(term, pattern=name, rank=int(rank))


def _structure_call(text: str, name: str, inside: str, names: Vocabulary) -> StructureCall:
    plain, options = arguments_of(inside)
    columns, *by = split(", ".join(plain), "|")
    if len(by) > 1 or not all([*split(columns, ","), *by]) or len(dict(options)) < len(options):
        raise ValueError(f"Cannot read {text!r}. Write it like ar1(t | id) or rw(t, order=2).")
    call = StructureCall(text, name, tuple(split(columns, ",")), by[0] if by else None, (*options,))
    if name != "spline" or name in names.own:
        return call
    if by:
        raise ValueError(f"spline has no panel form, so {text} takes no |. Write spline(x, by=f).")
    others = tuple(each for each in options if each[0] != "by")
    return replace(call, by=dict(options).get("by"), options=others, joiner=", by=")


def _by_grouping(call: StructureCall, names: Vocabulary) -> list[StructureCall]:
    """One structure for each term after the bar."""
    if call.by is None or not call.has_bar:
        return [call]
    found = r_forms.groupings(call.by, names.columns)
    if not all(map(all, found)):
        raise ValueError(f"Cannot read {call.text!r}. Write it like ar1(t | block/plot).")
    if found[1:] and "tag" in dict(call.options):
        raise ValueError(f"{call.text} is several terms. Write them apart, each with its own tag.")
    is_plain = len(found) == 1 and not as_call(call.by)
    return [call] if is_plain else [replace(call, by=":".join(each)) for each in found]


def _residual(text: str, inside: str, names: Vocabulary) -> StructureCall:
    name, inner = as_call(inside.strip()) or ("", "")
    if not name or len(split(inner, "|")) > 2:
        raise ValueError(
            f"Cannot read {text!r}. Write it like residual(ar1(t | id)) or "
            "residual(us(0 + visit | id))."
        )
    calls = _by_grouping(_structure_call(text, name, inner, names), names)
    factors = [set(split(each.by or "", ":")) for each in calls]
    if not all(outer < inner for outer, inner in pairwise(factors)):
        raise ValueError(f"The errors have one grouping, such as a:b, but {text} has several.")
    return calls[-1]  # as in nlme, the errors are correlated within the innermost groups


def _has_stray_bar(piece: str) -> bool:
    """Whether a bar appears outside any function call, as in x:(1 | g)."""
    if len(split(piece, "|")) > 1:
        return True
    parts = (as_call(part) for part in split(piece, "+-*:/"))
    return any(_has_stray_bar(call[1]) for call in parts if call and not call[0])


def _strata_in(piece: str) -> Iterator[str]:
    """The inside of every strata() in a term, as in x * strata(s)."""
    for name, inside in filter(None, map(as_call, split(piece, "+-*:/^"))):
        yield from [inside] if name == "strata" else () if name else _strata_in(inside)


def _equation(line: str, names: Vocabulary) -> Equation:
    r_forms.refuse_others(line, names.own, names.columns)
    sides = split(line, "~")
    if len(sides) != 2 or not sides[0]:
        raise ValueError(f"The equation {line!r} needs one ~, with a name on its left.")
    if not split(sides[1], "+-")[-1]:
        raise ValueError(f"A term is missing at the end of {sides[1]!r}. Write 1 for a constant.")
    fixed, offsets = ["1"], []
    random: list[RandomTerm] = []
    calls, residuals = list[StructureCall](), []
    strata: list[str] = []
    for sign, piece in summands(r_forms.bracketed(sides[1])):
        name, inside = as_call(r_forms.respelt(piece, names.own)) or ("", "")
        has_bar, is_free = len(split(inside, "|")) > 1, name not in names.own
        is_function = name in names.functions or "." in name
        is_random = has_bar and (not is_function or (name in PATTERNS and is_free))
        is_added = name in ("offset", "strata", *names.structures, *["residual"] * is_free)
        if sign == "-" and (is_random or is_added):
            raise ValueError(f"The term {piece!r} can only be added, not subtracted.")
        if name == "offset":
            offsets.append(inside)
        elif name == "strata":
            strata.append(inside)
        elif name == "residual" and is_free:
            residuals.append(_residual(piece, inside, names))
        elif name in names.structures:
            calls += _by_grouping(_structure_call(piece, name, inside, names), names)
        elif is_random:
            read = _patterned if name in PATTERNS and is_free else _random_terms
            random.extend(read(piece, name, inside, names))
        elif _has_stray_bar(piece):
            raise ValueError(
                f"Cannot read {piece!r}. A random term stands alone in brackets, as in "
                "y ~ x + (1 | g)."
            )
        else:
            fixed += [sign, piece]
            for each in _strata_in(piece) if sign == "+" and "strata" not in names.own else ():
                strata.append(each)
                fixed += ["+", f"strata({each})"]  # the other terms are then coded beside it
    if len(random) + len(calls) > MAX_RANDOM_TERMS:
        raise ValueError(f"An equation has more than {MAX_RANDOM_TERMS} random terms.")
    if len(residuals) > 1:
        raise ValueError(f"The errors have one structure, but {line!r} has residual() twice.")
    factors = r_forms.factors_in([e for each in strata for e in split(each, ",")], names.columns)
    parts = tuple(offsets), tuple(random), tuple(calls), tuple(dict.fromkeys(factors))
    return Equation(line, sides[0], r_forms.as_in_r(" ".join(fixed)), *parts, *residuals)


def parse(model: str | Sequence[str], names: Vocabulary) -> list[Equation]:
    lines = _lines(model)
    left = split(lines[0], "~")[0]
    return [_equation(r_forms.without_dot(line, left, names.columns), names) for line in lines]
