"""The text of an expression as a syntax tree. Nothing is evaluated here."""

import ast
import keyword
import re
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from hlik.errors import OverLimit

_QUOTED = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|`[^`]*`"""


@contextmanager
def explained(text: str, advice: str = "") -> Iterator[None]:
    """Libraries and the user's own code raise many kinds of error; give one, in one line."""
    try:
        with np.errstate(all="ignore"):
            yield
    except OverLimit:
        raise
    except Exception as error:  # Python's parser raises a bare MemoryError for deep nesting
        reason = str(error).strip().partition("\n")[0].rstrip(".") or "it is too large"
        shown = text.removeprefix("1 + ")
        raise ValueError(f"Cannot evaluate {shown!r:.300}: {reason:.500}.{advice}") from None


def _respelt(text: str, spellings: dict[str, str]) -> str:
    """With these replaced wherever they stand outside quotes."""
    pattern = "|".join([_QUOTED, *map(re.escape, spellings)])
    return re.sub(pattern, lambda found: spellings.get(found[0], found[0]), text)


def _tree(text: str) -> ast.expr:
    """A name between backticks stands aside while Python parses, so it is never read as code."""
    names: dict[str, str] = {}
    stem = "_" * (1 + max(map(len, re.findall("_*", text))))

    def stand_in(found: re.Match[str]) -> str:
        if found[0][0] != "`":
            return found[0]
        names[key := f"{stem}{len(names)}"] = found[0][1:-1]
        return f" {key} "

    tree = ast.parse(re.sub(_QUOTED, stand_in, text).strip(), mode="eval").body
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = names.get(node.id, node.id)
    return tree


def _compared(tree: ast.expr) -> list[list[ast.expr]]:
    return [[e.left, *e.comparators] for e in ast.walk(tree) if isinstance(e, ast.Compare)]


def _joins_comparisons(python: ast.expr, logical: ast.expr) -> bool:
    """Whether a bare & or | stands between conditions, unlike that of `flags & 4 > 0`."""
    bitwise = ast.BitAnd | ast.BitOr
    bound = sum(isinstance(getattr(e, "op", 0), bitwise) for own in _compared(python) for e in own)
    sides = _compared(logical)
    bracketed = sum(isinstance(each, ast.BoolOp) for own in sides for each in own)
    is_empty = any(all(isinstance(each, ast.Constant) for each in own) for own in sides)
    return bound > bracketed and not is_empty


def parse(text: str, as_python: bool = False) -> ast.expr:
    """Python's grammar, but for R's `^`, and for `x > 0 & z > 0` as R groups it."""
    with explained(text):
        tree = _tree(powers := _respelt(text, {"^": "**"}))
        words = _respelt(powers, {"&": " and ", "|": " or "})
        if words == powers or as_python:
            return tree
        return logical if _joins_comparisons(tree, logical := _tree(words)) else tree


def label(text: str) -> str:
    """The expression in a standard spacing, which reads back as the same expression."""
    with explained(text):
        tree = parse(text, as_python=True)
        for node in (each for each in ast.walk(tree) if isinstance(each, ast.Name)):
            if not node.id.isidentifier() or keyword.iskeyword(node.id):
                node.id = f"`{node.id}`"
        shown = ast.unparse(tree)
        return _respelt(shown, {" ** ": " ^ "}) if _respelt(text, {"^": ""}) != text else shown
