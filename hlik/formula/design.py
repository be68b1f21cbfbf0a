"""Model matrices and Python expressions, evaluated on a table by formulaic."""

import ast
import builtins
import math
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.transforms import TRANSFORMS
from formulaic.utils.code import sanitize_variable_names
from formulaic.utils.stateful_transforms import stateful_eval

from hlik.derivatives.coordinates import ALIAS_TOLERANCE, MAX_DENSE_ENTRIES, triangular_factor
from hlik.errors import OverLimit
from hlik.formula.table import Table
from hlik.terms.expression import zeros

FUNCTIONS: dict[str, Any] = {**TRANSFORMS, "sqrt": np.sqrt}
MAX_COLUMNS = 10_000
_CALLED = "__called"


@contextmanager
def _reading(text: str) -> Iterator[None]:
    """formulaic and the user's own code raise many kinds of error; give one, in one line."""
    try:
        with np.errstate(all="ignore"):
            yield
    except Exception as error:  # Python's parser raises a bare MemoryError for deep nesting
        reason = str(error).strip().partition("\n")[0].replace(_CALLED, "") or "it is too large"
        raise ValueError(f"Cannot evaluate {text.removeprefix('1 + ')!r:.300}: {reason}") from None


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


def formula_factors(text: str) -> list[Any]:
    with _reading(text):
        return [factor for term in Formula(text) for factor in term.factors]


def formula_variables(text: str, columns: pd.Index) -> list[str]:
    names = []
    for factor in formula_factors(text):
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


def evaluate(code: str, table: Table, state: dict | None = None) -> pd.Series:
    """A column, or a Python expression of columns. Transforms keep what they learn in `state`."""
    if code in table.columns:
        return table.columns[code]
    text, environment = _environment(code, table)
    with _reading(code):
        value = stateful_eval(text, environment | dict(table.columns.items()), None, state, None)
        if not isinstance(value, pd.Series):
            value = pd.Series(np.broadcast_to(np.asarray(value), len(table)))
        return value


def numbers(code: str, table: Table, state: dict | None = None) -> np.ndarray:
    values = evaluate(code, table, state)
    if values.dtype.kind not in "biuf":
        raise ValueError(
            f"{code!r} must be numeric, but row {table.row(0)} holds {values.iloc[0]!r}."
        )
    table.require_finite(code, values.to_numpy(dtype=float))
    return values.to_numpy(dtype=float)


class Offset:
    def __init__(self, codes: tuple[str, ...], table: Table) -> None:
        self._states: list[tuple[str, dict]] = [(code, {}) for code in codes]
        self.variables = [n for code in codes for n in code_variables(code, table.columns.columns)]
        self.values = self.at(table)

    def at(self, table: Table) -> np.ndarray:
        parts = (numbers(code, table, state) for code, state in self._states)
        return sum(parts, zeros(len(table)))


@dataclass(frozen=True)
class Design:
    """at: the same columns for another table, of which it reads `variables`."""

    matrix: np.ndarray
    labels: pd.Index
    variables: list[str]
    at: Callable[[Table], np.ndarray]
    term_of: dict[str, str] = field(default_factory=dict)  # by label

    @property
    def terms(self) -> tuple[str, ...]:
        return tuple(self.term_of.get(each, each.partition("[")[0]) for each in self.labels)

    @property
    def is_constant(self) -> bool:
        return list(self.labels) == ["Intercept"]

    def _independent(self) -> "Design":
        """Without each column that is a combination of earlier ones."""
        root, kept = triangular_factor(self.matrix), np.arange(len(self.labels))
        while True:
            aliased = np.abs(np.diag(root)) <= ALIAS_TOLERANCE * np.linalg.norm(root, axis=0)
            if not aliased.any():
                break
            kept = np.delete(kept, aliased.argmax())
            root = triangular_factor(np.delete(root, aliased.argmax(), axis=1))
        if len(kept) == len(self.labels):
            return self
        at = self.at
        return replace(
            self, matrix=self.matrix[:, kept], labels=self.labels[kept], at=lambda t: at(t)[:, kept]
        )

    def without_aliases(self, component: str) -> "Design":
        kept = self._independent()
        if kept is not self:
            warnings.warn(
                f"Dropped from {component!r}, as zero or a combination of earlier columns: "
                f"{', '.join(self.labels.difference(kept.labels, sort=False))}.",
                stacklevel=2,
            )
        return kept

    def completed_by(self, more: "Design") -> "Design":
        """With those of the other's columns that it does not span."""
        first, second = self.at, more.at
        both = Design(
            np.hstack([self.matrix, more.matrix]),
            self.labels.append(more.labels),
            self.variables + more.variables,
            lambda table: np.hstack([first(table), second(table)]),
            self.term_of,
        )._independent()
        return self if len(both.labels) == len(self.labels) else both

    def without_level(self) -> "Design":
        """Without what a constant in another term would alias."""
        constant = Design(np.ones((len(self.matrix), 1)), pd.Index(["Intercept"]), [], _ones)
        whole = constant.completed_by(self)
        return Design(
            whole.matrix[:, 1:],
            whole.labels[1:],
            self.variables,
            lambda t: whole.at(t)[:, 1:],
            self.term_of,
        )

    def constant_coefficients(self, level: float) -> np.ndarray:
        """The coefficients whose predictor comes nearest to one level in every row."""
        if "Intercept" in self.labels:
            return np.where(self.labels == "Intercept", level, 0.0)
        return level * np.linalg.lstsq(self.matrix, np.ones(len(self.matrix)))[0]


def _model_matrix(formula: str, table: Table, specification: Any = None) -> tuple[np.ndarray, Any]:
    text, environment = _environment(formula, table)
    with _reading(formula), warnings.catch_warnings():
        # formulaic only warns of a level that it does not know, and then codes it as zeros.
        warnings.filterwarnings("error", message=".*outside of the nominated levels")
        options = {} if specification else {"na_action": "ignore", "output": "numpy"}
        built = (specification or Formula(text)).get_model_matrix(
            table.columns, context=environment, **options
        )
        matrix = np.asarray(built, dtype=float).reshape(len(table), -1)
    if not np.isfinite(matrix).all():
        for label, column in zip(built.model_spec.column_names, matrix.T, strict=True):
            table.require_finite(label.replace(_CALLED, ""), column)
    return matrix, built.model_spec


def _ones(table: Table) -> np.ndarray:
    return np.broadcast_to(1.0, (len(table), 1))


def _require_room(formula: str, table: Table, widest: float) -> None:
    """From the levels of the factors, before the matrix is made."""

    def width(factor: Any) -> int:
        name = re.sub(r"^C\(\s*`?([^,`)]+)`?.*\)$", r"\1", factor.expr)
        column = table.columns.get(name)
        is_coded = column is not None and (name != factor.expr or column.dtype.kind == "O")
        return column.nunique() if is_coded else 1

    with _reading(formula):
        widths = {str(term): math.prod(map(width, term.factors)) for term in Formula(formula)}
    total, limit = sum(widths.values()), min(widest, MAX_DENSE_ENTRIES // len(table), MAX_COLUMNS)
    if total > limit:
        largest = max(widths, key=widths.__getitem__)
        raise OverLimit(
            f"The term {largest} brings its design to about {total:,} columns, where the limit "
            f"for these rows is {limit:,.0f}. Make a large factor the group of a random effect."
        )


def design(formula: str, table: Table, widest: float = math.inf) -> Design:
    if formula in ("1", "1 + 1"):
        return Design(_ones(table), pd.Index(["Intercept"]), [], _ones)
    names = formula_variables(formula, table.columns.columns)
    for name in names:
        is_time = name in table.columns and table.columns[name].dtype.kind in "mM"
        if is_time and re.search(rf"(^|[-+*:] *)`?{re.escape(name)}`?( *[-+*:]|$)", formula):
            raise ValueError(
                f"Column {name!r} holds times. Convert it to a number, or use C({name})."
            )
    _require_room(formula, table, widest)
    matrix, specification = _model_matrix(formula, table)
    labels = pd.Index([name.replace(_CALLED, "") for name in specification.column_names], dtype=str)
    term_of = {
        label: str(term).replace(_CALLED, "")
        for term, own in specification.term_indices.items()
        for label in labels[own]
    }
    return Design(
        matrix, labels, names, lambda new: _model_matrix(formula, new, specification)[0], term_of
    )
