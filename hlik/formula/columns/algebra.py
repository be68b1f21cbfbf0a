"""The algebra of fixed terms, such as `a * b - 1`.

formulaic multiplies the terms out and says which factors lose a level. It sees stand-ins for the
variables, so it neither reads nor evaluates their text.
"""

import math
import re
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import pandas as pd
from formulaic import Formula
from formulaic.errors import FormulaSyntaxError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import ASTNode, Token

from hlik.errors import OverLimit
from hlik.formula.columns.code import explained, label
from hlik.limits import spend

MAX_TERMS = 5000
_MOST_FACTORS = 12  # in one interaction


@dataclass(frozen=True)
class Symbol:
    """A variable: its label, its text, and whether that is a name alone."""

    label: str
    code: str
    is_name: bool


@dataclass(frozen=True)
class Product:
    """Some columns of a term. Each variable comes with whether it loses a level."""

    term: str
    variables: tuple[tuple[Symbol, bool], ...]
    scale: float


def _term_count(tree: Any) -> float:
    """An upper bound, before they are multiplied out. A long sum is too deep to recurse on."""
    order, sizes = [tree], dict[int, float]()
    for node in order:
        order += node.args if isinstance(node, ASTNode) else []
    for node in reversed(order):
        size = 1.0
        if isinstance(node, ASTNode):
            parts, symbol = [sizes[id(each)] for each in node.args], node.operator.symbol
            if symbol in ("**", "^"):
                power = str(getattr(node.args[1], "token", ""))
                size = max(2.0, parts[0]) ** (min(int(power), 30) if power.isdecimal() else 30)
            else:
                size = sum(parts) * (symbol != ":") + math.prod(parts) * (symbol in ("*", ":"))
        sizes[id(node)] = min(size, 2 * MAX_TERMS)
    return sizes[id(tree)]


class Terms:
    """symbols: the variables of the terms that remain, by their stand-ins."""

    def __init__(self, text: str) -> None:
        stand_ins: dict[str, tuple[str, Symbol]] = {}
        with explained(text):
            tokens = list(tokenize(text))

        def spelt(token: Token) -> str:
            is_name = token.kind is Token.Kind.NAME
            if not (is_name or token.kind is Token.Kind.PYTHON):
                return f"%{token.token}%" if token.token.isalpha() else token.token
            symbol = Symbol(token.token if is_name else label(token.token), token.token, is_name)
            return stand_ins.setdefault(symbol.label, (f"v{len(stand_ins)}", symbol))[0]

        self._text, plain = text, " ".join(map(spelt, tokens))
        labels = {f"`{key}`": f"`{symbol.label}`" for key, symbol in stand_ins.values()}
        with explained(text):
            try:
                self.count = _term_count(DefaultFormulaParser().get_ast(plain))
            except FormulaSyntaxError as error:
                message = re.sub(r"`v\d+`", lambda e: labels.get(e[0], e[0]), str(error))
                raise ValueError(message) from None
            if self.count > MAX_TERMS + 2:  # the intercept is counted twice
                raise OverLimit(
                    f"{text.removeprefix('1 + ')[:60]!r} multiplies out to more than "
                    f"{MAX_TERMS:,} terms."
                )
            self._formula: Any = Formula(plain)
            used = {factor.expr for term in self._formula for factor in term.factors}
        self.symbols = {key: symbol for key, symbol in stand_ins.values() if key in used}

    def _name(self, term: Any) -> str:
        symbols = (self.symbols.get(f.expr, Symbol(f.expr, "", False)) for f in term.factors)
        return ":".join(
            f"`{e.label}`" if e.is_name and ":" in e.label else e.label for e in symbols
        )

    def products(self, spanning: set[Symbol]) -> tuple[Product, ...]:
        """`spanning` has the variables whose columns span a constant."""
        with_level = frozenset(key for key, each in self.symbols.items() if each in spanning)
        for term in self._formula:
            count = sum(factor.expr in with_level for factor in term.factors)
            if count > _MOST_FACTORS:
                raise OverLimit(f"The term {self._name(term)} has over {_MOST_FACTORS} factors.")
            spend(20 * 4**count + 1000 * 2**count, f"the term {self._name(term)}")
        return _products(self, with_level)


@lru_cache(maxsize=256)
def _products(terms: Terms, with_level: frozenset[str]) -> tuple[Product, ...]:
    """From formulaic's design for one row, in which each factor has two levels."""
    level = pd.Categorical([0], [0, 1])
    row = pd.DataFrame({key: level if key in with_level else 0.0 for key in terms.symbols}, [0])
    with explained(terms._text):
        structure = terms._formula.get_model_matrix(row, output="numpy").model_spec.structure
    return tuple(
        Product(
            terms._name(own.term),
            tuple((terms.symbols[e.factor.expr], e.reduced) for e in part.factors),
            float(part.scale),
        )
        for own in structure
        for part in own.scoped_terms
    )


_read = lru_cache(maxsize=256)(Terms)


def terms_of(text: str) -> Terms:
    terms = _read(text)
    spend(1000 * terms.count, "its terms")
    return terms
