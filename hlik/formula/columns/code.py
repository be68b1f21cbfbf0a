"""The text of an expression as a syntax tree. Nothing is evaluated here."""

import ast
import keyword
import re
import unicodedata
from collections.abc import Collection, Hashable, Iterator
from contextlib import contextmanager

import numpy as np
import pandas as pd

from hlik.errors import OverLimit
from hlik.formula.syntax.r_forms import PERCENTS, with_tight_percents
from hlik.formula.syntax.text import QUOTED

# Python's words that no expression has, and that R allows as names.
_AS_NAMES = set(keyword.kwlist) - {
    "and",
    "or",
    "not",
    "in",
    "is",
    "if",
    "else",
    "for",
    "lambda",
    "True",
    "False",
    "None",
}
_DOTTED = r"(?<![\w.)\]])[A-Za-z_]\w*(?:\.\w+)+"
_OF_R = {
    r"%in%": "(f == 'a') | (f == 'b') for R's %in%",
    r"!(?!=)": "~(x > 0) for R's !",
    r"\$": "the column's own name for R's d$x",
    r"&&|\|\|": "& and | between conditions",
    r"\b\d+L\b": "2 for R's 2L",
    r"[(=,]\s*\d+\s*:\s*\d+\s*[),]": "c(1, 2, 3) for R's 1:3",
}
# Summaries always leave out missing values.
_NA_RM = re.compile(rf"({QUOTED})|,\s*na\.rm\s*=\s*(?:TRUE|True|T)\b")


class Unreadable(ValueError):
    """An expression has no value, or may not be evaluated."""


@contextmanager
def explained(text: str, advice: str = "") -> Iterator[None]:
    """Libraries and the user's own code raise many kinds of error; give one, in one line."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (OverLimit, Unreadable):
        raise
    except Exception as error:  # Python's parser raises a bare MemoryError for deep nesting
        reason = str(error).strip().partition("\n")[0].rstrip(".") or "it is too large"
        shown = text.removeprefix("1 + ")
        raise Unreadable(f"Cannot evaluate {shown!r:.300}: {reason:.500}.{advice}") from None


def _respelt(text: str, spellings: dict[str, str]) -> str:
    """With these replaced wherever they stand outside quotes."""
    pattern = "|".join([QUOTED, *map(re.escape, spellings)])
    return re.sub(pattern, lambda found: spellings.get(found[0], found[0]), text)


def _is_one_name(found: re.Match[str], columns: Collection[Hashable]) -> bool:
    """Whether a word with dots is a name, as in R, and no attribute of its first part."""
    first, *rest = parts = found[0].split(".")
    if any(keyword.iskeyword(each) or not each.isidentifier() for each in parts):
        return True
    is_called = found.string[found.end() :].lstrip().startswith("(")
    is_property = first in columns and isinstance(getattr(pd.Series, rest[0], None), property)
    return found[0] in columns and not (is_called or is_property)


def _tree(text: str, columns: Collection[Hashable]) -> ast.expr:
    """A name between backticks stands aside while Python parses, so it is never read as code."""
    names: dict[str, str] = {}
    stem = "_" * (1 + max(map(len, re.findall("_*", text))))

    def stand_in(found: re.Match[str]) -> str:
        word = found[0]
        if word[0] not in "`'\"" and "." in word and not _is_one_name(found, columns):
            return re.sub(r"\w+", stand_in, word)
        # Python would respell some, such as the sign for micro.
        is_plain = unicodedata.is_normalized("NFKC", word) and not {*word} & {*"`."}
        is_reserved = word in _AS_NAMES or (word == "lambda" and ":" not in text)
        if word[0] in "'\"" or (is_plain and not is_reserved):
            return word
        names[key := f"{stem}{len(names)}"] = word.strip("`")
        return f" {key} "

    tree = ast.parse(re.sub(rf"{QUOTED}|{_DOTTED}|\w+", stand_in, text).strip(), mode="eval").body
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = names.get(node.id, node.id)
    return with_tight_percents(tree)


def _compared(tree: ast.expr) -> list[ast.expr]:
    comparisons = (each for each in ast.walk(tree) if isinstance(each, ast.Compare))
    return [side for each in comparisons for side in (each.left, *each.comparators)]


def _joins_conditions(python: ast.expr, logical: ast.expr, columns: Collection[Hashable]) -> bool:
    """Whether a bare & or | stands between conditions on columns, unlike `flags & 4 > 0`."""
    bitwise = ast.BitAnd | ast.BitOr
    bound = sum(isinstance(getattr(each, "op", 0), bitwise) for each in _compared(python))
    bracketed = sum(isinstance(each, ast.BoolOp) for each in _compared(logical))
    sides = [side for e in ast.walk(logical) if isinstance(e, ast.BoolOp) for side in e.values]
    return bound > bracketed and all(
        any(getattr(e, "id", quoted_name(e)) in columns for e in ast.walk(side)) for side in sides
    )


def quoted_name(node: ast.AST) -> str | None:
    match node:
        case ast.Call(ast.Name("Q"), [ast.Constant(str(name))]):
            return name
    return None


def _advice(text: str) -> str:
    bare = re.sub(QUOTED, "", text)
    return "".join(f" In hlik, write {e}." for form, e in _OF_R.items() if re.search(form, bare))


def parse(text: str, columns: Collection[Hashable] = (), regroups: bool = False) -> ast.expr:
    """Python's grammar, but for R's operators of arithmetic and its names with dots.

    regroups: whether `x > 0 & z > 0` of columns is grouped as R groups it.
    """
    with explained(text, _advice(text)):
        text = _NA_RM.sub(lambda found: found[1] or "", text)
        tree = _tree(powers := _respelt(text, {"^": "**", **PERCENTS}), columns)
        words = _respelt(powers, {"&": " and ", "|": " or "})
        if words == powers or not regroups:
            return tree
        logical = _tree(words, columns)
        return logical if _joins_conditions(tree, logical, columns) else tree


def label(text: str) -> str:
    """The expression in a standard spacing, which reads back as the same expression."""
    with explained(text):
        tree = parse(text)
        for node in (each for each in ast.walk(tree) if isinstance(each, ast.Name)):
            is_bare = "." in node.id and f"`{node.id}`" not in text and node.id in text
            if not is_bare and (not node.id.isidentifier() or keyword.iskeyword(node.id)):
                node.id = f"`{node.id}`"
        shown = ast.unparse(tree)
        return _respelt(shown, {" ** ": " ^ "}) if _respelt(text, {"^": ""}) != text else shown
