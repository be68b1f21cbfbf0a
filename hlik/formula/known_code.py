"""The Python that stored equations may hold: arithmetic on columns, and known transforms.

Equations are evaluated as code, so those from a file are checked before anything reads them.
"""

import ast
from collections.abc import Iterator
from typing import Any

from formulaic.utils.code import sanitize_variable_names

from hlik.formula.design import formula_factors
from hlik.formula.reading import parsed
from hlik.formula.recipe import Recipe, Response
from hlik.formula.response import response_codes

_TRANSFORMS = {
    *("C", "I", "Q", "Treatment", "Poly", "Sum", "Helmert", "Diff"),
    *("bs", "cc", "cr", "cs", "poly", "center", "scale", "standardize", "lag", "hashed"),
    *("log", "log2", "log10", "exp", "exp2", "exp10", "sqrt", "abs"),
}
_MEMBERS = {
    "np": {
        *("log", "log2", "log10", "log1p", "exp", "exp2", "expm1", "sqrt", "cbrt", "square"),
        *("sin", "cos", "tan", "arcsin", "arccos", "arctan", "sinh", "cosh", "tanh"),
        *("arcsinh", "arccosh", "arctanh", "abs", "absolute", "sign", "floor", "ceil", "round"),
        *("power", "minimum", "maximum", "clip", "where", "mean", "median", "std", "pi", "e"),
    },
    "contr": {"treatment", "SAS", "sum", "helmert", "diff", "poly", "custom"},
}
_PLAIN = (
    *(ast.Expression, ast.BinOp, ast.UnaryOp, ast.Compare, ast.List, ast.Tuple, ast.Load),
    *(ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow),
    *(ast.BitAnd, ast.BitOr, ast.unaryop, ast.cmpop),
)
_LARGEST_POWER = 100


def _is_allowed(node: Any, data: set[str], functions: set[str]) -> bool:
    if isinstance(node, ast.Attribute):
        return node.attr in _MEMBERS.get(getattr(node.value, "id", ""), ())
    if isinstance(node, ast.Call):
        return isinstance(node.func, ast.Attribute) or getattr(node.func, "id", "") in functions
    if isinstance(node, ast.Name):
        return node.id in data or node.id in functions or node.id in _MEMBERS
    if isinstance(node, ast.keyword):
        return node.arg is not None and not node.arg.startswith("_") and node.arg != "out"
    if isinstance(node, ast.Constant):  # formulaic pastes the text of a call into other code
        return not isinstance(node.value, str | bytes) or not set(repr(node.value)[1:-1]) & set(
            "\"'\\`"
        )
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow):  # 9 ** 9 ** 9 never ends
        parts = [part for side in (node.left, node.right) for part in ast.walk(side)]
        sizes = [getattr(part, "value", 0) for part in ast.walk(node.right)]
        is_small = all(each <= _LARGEST_POWER for each in sizes if isinstance(each, int))
        is_nested = any(isinstance(part, ast.Pow) for part in parts)
        return (is_small and not is_nested) or isinstance(node.left, ast.Name)
    return isinstance(node, _PLAIN)


def _codes(response: Response, recipe: Recipe) -> Iterator[str]:
    equations = parsed(response.equations, recipe.effects, recipe.context)
    evaluated = response_codes(equations[0].left)
    for equation in equations:
        evaluated += [*equation.offsets, *(c for call in equation.structures for c in call.codes)]
        for text in [equation.fixed, *(term.columns for term in equation.random)]:
            yield from (f.expr for f in formula_factors(text) if f.eval_method.value == "python")
    # A column's name is looked up, but it is evaluated where a table lacks that column.
    yield from (code for code in evaluated if code not in response.data or "(" in code)


def require_known_code(recipe: Recipe) -> None:
    for response in recipe.responses.values():
        _require_known(response, recipe)


def _require_known(response: Response, recipe: Recipe) -> None:
    own = {name for name, each in recipe.context.items() if callable(each)}
    for code in _codes(response, recipe):
        aliases: dict[str, str] = {}
        try:
            tree = ast.parse(sanitize_variable_names(code, {}, aliases), mode="eval")
        except (SyntaxError, ValueError, RecursionError):
            raise ValueError(f"Cannot read {code!r} in the equations.") from None
        data = {*response.data.columns, *recipe.context}
        data |= {alias for alias, name in aliases.items() if name in data}
        if not all(_is_allowed(node, data, _TRANSFORMS | own) for node in ast.walk(tree)):
            raise ValueError(
                f"A saved fit may use only arithmetic and known transforms, which {code!r} is "
                "not. Compute it as a column, or name a function of your own in `context`."
            )
