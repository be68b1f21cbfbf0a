"""The inverse of a transformation on the left-hand side, as in `log(y + 1) ~ x`."""

import ast
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from hlik.formula.columns.evaluator import Variable, names_in
from hlik.formula.columns.table import Table

Inverse = Callable[[np.ndarray], np.ndarray]


def _root(power: float) -> Inverse:
    if power > 0 and power % 2 == 1:
        return lambda z: np.sign(z) * np.abs(z) ** (1 / power)
    return lambda z: np.maximum(z, 0) ** (1 / power)


def _sine(z: np.ndarray) -> np.ndarray:
    return np.sin(np.clip(z, -np.pi / 2, np.pi / 2))


_INVERSES: dict[str, Inverse] = {
    "log": np.exp,
    "log2": np.exp2,
    "log10": lambda z: 10.0**z,
    "log1p": np.expm1,
    "exp": np.log,
    "sqrt": _root(0.5),
    "cbrt": lambda z: z**3,
    "square": _root(2),
    "reciprocal": _root(-1),
    "logit": special.expit,
    **dict.fromkeys(["asin", "arcsin"], _sine),
    **dict.fromkeys(["asinh", "arcsinh"], np.sinh),
    **dict.fromkeys(["atanh", "arctanh"], np.tanh),
}


class _Steps:
    """Undoes an expression from the outside in, as far as one operand alone holds the data."""

    def __init__(self, variable: Variable, table: Table) -> None:
        self._variable, self._table = variable, table
        self.inverses: list[Inverse] = []
        self.is_linear = True
        node: ast.expr | None = variable.tree
        while node is not None:
            node = self._inner(node)

    def _constant(self, node: ast.expr) -> float | None:
        if node in self._variable.summaries:
            return float(self._variable.summaries[node])
        if set(names_in(code := ast.unparse(node), self._table.columns)) & set(
            self._variable.names
        ):
            return None
        return float(Variable(code, self._table.scope, none := pd.DataFrame(), False).at(none))

    def _add(self, inverse: Inverse, is_linear: bool = False) -> None:
        self.inverses.append(inverse)
        self.is_linear &= is_linear

    def _inner(self, node: ast.expr) -> ast.expr | None:
        match node:
            case ast.UnaryOp(ast.USub(), inner):
                self._add(np.negative, is_linear=True)
                return inner
            case ast.BinOp(left, op, right):
                return self._of_arithmetic(left, op, right)
            case ast.Call(ast.Name(name) | ast.Attribute(_, name), [inner, *others]):
                state = self._variable.states.get(node, {})
                if "center" in state:  # scale() and its kin, which emmeans undoes too
                    centre, unit = (state.get(key) for key in ("center", "scale"))
                    self._add(lambda z: z * (unit or 1.0) + (centre or 0.0))
                elif name in ("pow", "power") and others:
                    return self._of_arithmetic(inner, ast.Pow(), others[0])
                elif name in _INVERSES and not others:
                    self._add(_INVERSES[name])
                elif name != "I":
                    return None
                return inner
        return None

    def _of_arithmetic(self, left: ast.expr, op: ast.operator, right: ast.expr) -> Any:
        a: Any = self._constant(left)
        b: Any = self._constant(right)
        match op, a is None, b is None, right:
            case ast.Div(), True, True, ast.BinOp(whole, ast.Sub(), part):
                if ast.dump(part) == ast.dump(left) and (top := self._constant(whole)):
                    self._add(lambda odds: top / (1 + 1 / odds))
                    return left
            case ast.Add(), True, False, _:
                self._add(lambda z: z - b, is_linear=True)
            case ast.Add(), False, True, _:
                self._add(lambda z: z - a, is_linear=True)
            case ast.Sub(), True, False, _:
                self._add(lambda z: z + b, is_linear=True)
            case ast.Sub(), False, True, _:
                self._add(lambda z: a - z, is_linear=True)
            case (ast.Mult(), True, False, _) | (ast.Mult(), False, True, _):
                self._add(lambda z: z / (b if a is None else a), is_linear=True)
            case ast.Div(), True, False, _:
                self._add(lambda z: z * b, is_linear=True)
            case ast.Div(), False, True, _:
                self._add(lambda z: _root(-1)(z / a))
            case ast.Pow(), True, False, _:
                self._add(_root(b))
            case _:
                return None
        return None if (a is None) == (b is None) else left if a is None else right


def inverse_of(variable: Variable, table: Table) -> Inverse | None:
    """None for a column, a change of its units, or anything that cannot be undone."""
    steps = _Steps(variable, table)
    if steps.is_linear:
        return None
    return lambda z: reduce(lambda value, step: step(value), steps.inverses, z)
