"""Splitting text outside its brackets and quotes."""

import re
from collections.abc import Iterator
from itertools import pairwise

MAX_DEPTH = 20
QUOTED = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|`[^`]*`"""
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_OPTION = re.compile(r"([A-Za-z_]\w*)\s*=(?!=)\s*(.*)", re.DOTALL)
_CALL = re.compile(r"([A-Za-z_][\w.]*)?\s*\((.*)\)", re.DOTALL)


def outermost(text: str) -> Iterator[tuple[int, str]]:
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
    cuts = [-1, *(i for i, c in outermost(text) if c in separators), len(text)]
    return [text[start + 1 : end].strip() for start, end in pairwise(cuts)]


def summands(text: str) -> Iterator[tuple[str, str]]:
    """The pieces of a sum, each with its sign. Two minus signs in a row are a plus."""
    signs, is_added = ["+", *(c for _, c in outermost(text) if c in "+-")], True
    for sign, piece in zip(signs, split(text, "+-"), strict=True):
        is_added = is_added == (sign == "+")
        if piece:
            yield "+" if is_added else "-", piece
            is_added = True


def as_call(text: str) -> tuple[str, str] | None:
    """The name (possibly empty) and the inside of `name(...)`, if the text is just that."""
    match = _CALL.fullmatch(text)
    if match is None:
        return None
    try:
        list(outermost(match[2]))
    except ValueError:  # as in f(a):g(b), where the outer brackets are not a pair
        return None
    return match[1] or "", match[2]


def unquoted(name: str) -> str:
    return name[1:-1] if len(name) > 1 and name[0] == name[-1] == "`" else name


def arguments_of(inside: str) -> tuple[list[str], list[tuple[str, str]]]:
    """Those of a call: the plain ones, and the options with their values."""
    arguments = [(each, _OPTION.fullmatch(each)) for each in split(inside, ",")]
    options = [(match[1], match[2]) for _, match in arguments if match]
    return [each for each, match in arguments if not match], options
