"""Model matrices and Python expressions, evaluated on a table by formulaic."""

import ast
import builtins
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.transforms import TRANSFORMS
from formulaic.utils.code import sanitize_variable_names
from formulaic.utils.stateful_transforms import stateful_eval

from hlik.derivatives.coordinates import ALIAS_TOLERANCE, triangular_factor
from hlik.formula.table import Table

FUNCTIONS: dict[str, Any] = {**TRANSFORMS, "sqrt": np.sqrt}
_CALLED = "__called"


@contextmanager
def _reading(text: str) -> Iterator[None]:
    """formulaic and the user's own code raise many kinds of error; give one, in one line."""
    try:
        with np.errstate(all="ignore"):
            yield
    except MemoryError:
        raise
    except Exception as error:
        reason = str(error).strip().partition("\n")[0].replace(_CALLED, "")
        raise ValueError(f"Cannot evaluate {text.removeprefix('1 + ')!r}: {reason}") from None


def code_variables(code: str, columns: pd.Index) -> list[str]:
    """The names that a Python expression needs from the data or the context."""
    if code in columns:
        return [code]
    aliases: dict[str, str] = {}
    with _reading(code):
        nodes = list(ast.walk(ast.parse(sanitize_variable_names(code, {}, aliases), mode="eval")))
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    functions = {id(call.func) for call in calls}
    used = [node for node in nodes if isinstance(node, ast.Name) and id(node) not in functions]
    local = {node.id for node in used if isinstance(node.ctx, ast.Store)}
    local |= {node.arg for node in nodes if isinstance(node, ast.arg)}
    names = [aliases.get(node.id, node.id) for node in used if node.id not in local]
    names += [
        str(call.args[0].value)
        for call in calls
        if getattr(call.func, "id", None) == "Q"
        and call.args
        and isinstance(call.args[0], ast.Constant)
    ]
    return [n for n in names if n in columns or not (n in FUNCTIONS or hasattr(builtins, n))]


def formula_variables(text: str, columns: pd.Index) -> list[str]:
    with _reading(text):
        factors = [factor for term in Formula(text) for factor in term.factors]
    names = []
    for factor in factors:
        if factor.eval_method.value == "lookup":
            names.append(factor.expr)
        elif factor.eval_method.value == "python":
            names += code_variables(factor.expr, columns)
    return names


def _environment(text: str, table: Table) -> tuple[str, dict[str, Any]]:
    """A column named like a function, such as C or I, must not hide that function."""
    environment = {**FUNCTIONS, **table.context}
    for name in environment.keys() & set(table.columns):
        if callable(environment[name]):
            text = re.sub(rf"(?<![\w.`]){re.escape(name)}(?=\()", name + _CALLED, text)
            environment[name + _CALLED] = environment[name]
    return text, environment


def evaluate(code: str, table: Table) -> pd.Series:
    """A column, or a Python expression of columns."""
    if code in table.columns:
        return table.columns[code]
    text, environment = _environment(code, table)
    with _reading(code):
        value = stateful_eval(text, environment | dict(table.columns.items()), None, None, None)
        if not isinstance(value, pd.Series):
            value = pd.Series(np.broadcast_to(np.asarray(value), len(table)))
        return value


def numbers(code: str, table: Table) -> np.ndarray:
    values = evaluate(code, table)
    if values.dtype.kind not in "biuf":
        raise ValueError(
            f"{code!r} must be numeric, but row {table.row(0)} holds {values.iloc[0]!r}."
        )
    table.require_finite(code, values.to_numpy(dtype=float))
    return values.to_numpy(dtype=float)


@dataclass(frozen=True)
class Design:
    matrix: np.ndarray
    labels: pd.Index

    @property
    def is_constant(self) -> bool:
        return list(self.labels) == ["Intercept"]

    def without_aliases(self, component: str) -> "Design":
        """Drop each column that is a combination of earlier ones, with a warning."""
        root, kept = triangular_factor(self.matrix), np.arange(len(self.labels))
        while True:
            aliased = np.abs(np.diag(root)) <= ALIAS_TOLERANCE * np.linalg.norm(root, axis=0)
            if not aliased.any():
                break
            kept = np.delete(kept, aliased.argmax())
            root = triangular_factor(np.delete(root, aliased.argmax(), axis=1))
        if len(kept) == len(self.labels):
            return self
        warnings.warn(
            f"Dropped from {component!r}, as zero or a combination of earlier columns: "
            f"{', '.join(self.labels.delete(kept))}.",
            stacklevel=2,
        )
        return Design(self.matrix[:, kept], self.labels[kept])

    def constant_coefficients(self, level: float) -> np.ndarray:
        """The coefficients whose predictor comes nearest to one level in every row."""
        if "Intercept" in self.labels:
            return np.where(self.labels == "Intercept", level, 0.0)
        return level * np.linalg.lstsq(self.matrix, np.ones(len(self.matrix)))[0]


def design(formula: str, table: Table) -> Design:
    if formula in ("1", "1 + 1"):
        return Design(np.ones((len(table), 1)), pd.Index(["Intercept"]))
    for name in formula_variables(formula, table.columns.columns):
        is_time = name in table.columns and table.columns[name].dtype.kind in "mM"
        if is_time and re.search(rf"(^|[-+*:] *)`?{re.escape(name)}`?( *[-+*:]|$)", formula):
            raise ValueError(
                f"Column {name!r} holds times. Convert it to a number, or use C({name})."
            )
    text, environment = _environment(formula, table)
    with _reading(formula), warnings.catch_warnings():
        # formulaic only warns when C(levels=...) leaves out a level, and then codes it as zeros.
        warnings.filterwarnings("error", message=".*outside of the nominated levels")
        built = Formula(text).get_model_matrix(
            table.columns, context=environment, na_action="ignore", output="numpy"
        )
        matrix = np.asarray(built, dtype=float).reshape(len(table), -1)
    labels = pd.Index([name.replace(_CALLED, "") for name in built.model_spec.column_names])
    if not np.isfinite(matrix).all():
        for label, column in zip(labels, matrix.T, strict=True):
            table.require_finite(label, column)
    return Design(matrix, labels)
