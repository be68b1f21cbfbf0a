"""The one evaluator of the expressions in equations.

It walks the syntax tree itself. Whatever an expression draws from the data as a whole, such as a
mean or a spline's knots, is kept by node and used again in new rows. As in R, it is drawn before
incomplete rows are left out. Only equations that were typed in a program reach Python's own
evaluator, for the constructs that the walk lacks.
"""

import ast
import builtins
import operator
from collections.abc import Callable, Collection, Hashable, Mapping
from copy import deepcopy
from dataclasses import dataclass
from functools import partial, reduce
from itertools import pairwise
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.utils.layered_mapping import LayeredMapping

from hlik.errors import OverLimit
from hlik.formula.columns import functions
from hlik.formula.columns.arithmetic import (
    bare,
    calculate,
    charge,
    in_numpy_range,
    is_number,
    shape_of,
)
from hlik.formula.columns.code import explained, parse, quoted_name
from hlik.formula.columns.functions import Known
from hlik.formula.columns.roles import in_role
from hlik.formula.columns.rows import Rows
from hlik.labels import plain

_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
}
_LOGIC: dict[type, Callable[..., Any]] = {
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
    ast.Not: np.logical_not,
    ast.Invert: operator.invert,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_DISPLAYS: dict[type, Callable[..., Any]] = {ast.List: list, ast.Tuple: tuple, ast.Set: set}
_OF_FILES = (
    " A saved fit may use only arithmetic and known transforms. Compute anything else as a column,"
    " or name a function of your own in `context`."
)


@dataclass(frozen=True)
class Scope:
    """context: what equations may name beside columns.

    is_stored: whether they come from a file, and so may call only what is known or passed back.
    """

    context: Mapping[str, Any]
    is_stored: bool = False


def _value_names(tree: ast.expr) -> list[str]:
    """Each use of a name, but for those that are called or bound within the expression."""
    nodes = list(ast.walk(tree))
    called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
    used = [node for node in nodes if isinstance(node, ast.Name) and id(node) not in called]
    bound = {node.id for node in used if isinstance(node.ctx, ast.Store)}
    bound |= {node.arg for node in nodes if isinstance(node, ast.arg)}
    return [e.id for e in used if e.id not in bound] + [*filter(None, map(quoted_name, nodes))]


def names_in(code: str, columns: Collection[Hashable]) -> list[str]:
    """The names that an expression needs from the data or the context."""
    if code in columns:
        return [code]
    return [
        name
        for name in _value_names(parse(code, columns))
        if name in columns or not (name in functions.NAMES or hasattr(builtins, name))
    ]


def labelled_column(tree: ast.expr) -> str | None:
    """The column, if the expression is one alone or as a factor."""
    match tree:
        case ast.Name(name) | ast.Call(ast.Name("C"), [ast.Name(name), *_]):
            return name
        case ast.Call(ast.Name(call), [ast.Name(name)]) if call in functions.FACTORS:
            return name
    return quoted_name(tree)


def _spans(value: Any, rows: int) -> bool:
    """Whether it has a part with an entry for each row."""
    if isinstance(value, Mapping | list | tuple):
        parts = value.values() if isinstance(value, Mapping) else value
        is_vector = len(value) == rows and not isinstance(value, Mapping)
        return is_vector or any(_spans(each, rows) for each in parts)
    return rows in shape_of(value)


def _is_data(value: object) -> bool:
    """Unlike a method or a grouping, which still holds the rows."""
    is_array = isinstance(value, Mapping | list | tuple | set) or hasattr(value, "__array__")
    return is_array or pd.api.types.is_scalar(value)


def _is_stateful(function: Any) -> bool:
    return getattr(function, "__is_stateful_transform__", False)


def _are_truths(value: Any) -> bool:
    return is_number(value) and bool(np.all((value == 0) | (value == 1)))


def _is_bitwise(node: ast.expr) -> bool:
    return isinstance(node, ast.BinOp) and type(node.op) in _LOGIC


def _require_conditions(sides: tuple[Any, Any]) -> None:
    """Between columns of counts, R would ask which are not 0, and Python would compare bits."""
    if all(is_number(e) and np.ndim(e) for e in sides) and not all(map(_are_truths, sides)):
        raise TypeError("a side of & or | is no condition. Write (k != 0), or use np.bitwise_and")


def _matrix(value: Any) -> np.ndarray:
    parts = list(value.values()) if isinstance(value, Mapping) else [value]
    return np.column_stack([np.asarray(bare(each)) for each in parts])


def _agree(first: np.ndarray, second: np.ndarray) -> bool:
    if first.shape != second.shape or not (is_number(first) and is_number(second)):
        return np.array_equal(first, second)
    first, second = first.astype(float), second.astype(float)
    ranges = np.ptp(np.nan_to_num(first), axis=0)
    return bool(np.isclose(first, second, 1e-12, 1e-6 * ranges, equal_nan=True).all())


class Variable:
    """An expression, with what it learns from the first rows that it is given.

    rows: where those stand among all, if some were left out.
    stored: what it has learnt before, as `exported` gave it.
    values: in the first rows, those of the nodes that depend on rows which were left out.
    has_seen_more: whether it has learnt from any but the first rows.
    """

    def __init__(
        self,
        code: str,
        scope: Scope,
        columns: pd.DataFrame,
        is_name: bool,
        rows: Rows | None = None,
        stored: Mapping[str, Any] | None = None,
    ) -> None:
        self.code, self.scope, self._columns = code, scope, columns
        self.tree = ast.Name(code, ast.Load()) if is_name else parse(code, columns.columns, True)
        self.names = [e for e in dict.fromkeys(_value_names(self.tree)) if e in columns]
        self.summaries: dict[ast.expr, Any] = {}
        self.states: dict[ast.expr, dict] = {}
        self.values: dict[ast.expr, Any] = {}
        self._rows, self._is_learnt = None if stored else rows, False
        self.has_seen_more, self.is_factor = bool(stored), False
        self._opaque_value: Any = None  # in the first rows, if it may depend on other rows
        for node in ast.walk(self.tree) if stored else ():
            text = ast.unparse(node)
            for kind, own in self._by_node.items():
                if isinstance(node, ast.expr) and stored and text in stored.get(kind, ()):
                    own[node] = deepcopy(stored[kind][text])
        with explained(code):
            for state in self.states.values():
                functions.require_room_for(state, len(columns))

    @property
    def _by_node(self) -> dict[str, dict[ast.expr, Any]]:
        return {"summaries": self.summaries, "transforms": self.states, "values": self.values}

    def exported(self) -> dict[str, dict[str, Any]]:
        """By the text of each node that reads a column."""
        found = {
            kind: {ast.unparse(k): e for k, e in own.items() if {*_value_names(k)} & {*self.names}}
            for kind, own in self._by_node.items()
        }
        return {kind: own for kind, own in found.items() if own}

    def at(self, columns: pd.DataFrame, widest: float = np.inf, are_others: bool = False) -> Any:
        """widest: the most columns that any function in it may make.

        are_others: whether these are not the rows that any array in the context belongs to.
        """
        with explained(self.code, _OF_FILES * (self.scope.is_stored and not self._is_learnt)):
            given = {name: columns[name] for name in self.names}
            if columns is not self._columns:
                labels = labelled_column(self.tree)
                given = {k: in_role(e, self._columns[k], k == labels) for k, e in given.items()}
            if self._opaque_value is None:
                walk = _Walk(self, given, len(columns), not self._is_learnt, widest)
                walk.among = self._rows
                value, self._is_learnt, self._rows = walk.result(), True, None
                self._opaque_value = value if walk.is_opaque else None
                return value
            is_first = len(columns) == len(self._columns) and not (are_others and self._has_context)
            if is_first and all(np.array_equal(self._columns[k], e) for k, e in given.items()):
                return self._opaque_value
            return self._if_by_row(given, len(columns))

    @property
    def _has_context(self) -> bool:
        return any(e in self.scope.context and e not in self.names for e in _value_names(self.tree))

    def _if_by_row(self, given: dict[str, pd.Series], rows: int) -> Any:
        """No row's value may change when the new rows follow the first ones, or precede them."""
        value = _Walk(self, given, rows).result()
        sides = [(self._columns, _matrix(self._opaque_value)), (given, _matrix(value))]
        for (one, above), (other, below) in (sides, sides[::-1]):
            both = {k: pd.concat([one[k], other[k]], ignore_index=True) for k in given}
            beside = _matrix(_Walk(self, both, len(self._columns) + rows).result())
            if above.shape[1] != below.shape[1] or not _agree(np.vstack([above, below]), beside):
                raise ValueError(
                    "its value in a row depends on the other rows or on their order, as a rank "
                    "does, so it cannot be carried to new ones. Compute it as a column"
                )
        return value


class _Walk:
    """One evaluation.

    is_opaque: whether, in learning, something that is not known to go by row gave a value by row.
    among: in learning, where its rows stand among all that were given.
    """

    def __init__(
        self,
        variable: Variable,
        columns: dict[str, pd.Series],
        rows: int,
        learns: bool = False,
        widest: float = np.inf,
    ) -> None:
        self._variable, self._scope, self._rows = variable, variable.scope, rows
        self._names: dict[str, Any] = dict(columns)
        self._learns, self._widest = learns, widest
        self.is_opaque, self._is_outermost = False, True
        self.among: Rows | None = None

    def result(self) -> Any:
        value = self.value(tree := self._variable.tree)
        are_labels = labelled_column(tree) or hasattr(value, "__formulaic_metadata__")
        return value if are_labels else in_numpy_range(value)

    def value(self, node: ast.expr) -> Any:
        if node in self._variable.summaries:
            return self._variable.summaries[node]
        if self._learns and self._is_outermost and node in self._variable.values:
            self.is_opaque = True
            return self._variable.values[node]
        if (name := quoted_name(node)) in self._names:
            return self._names[name]
        match node:
            case ast.Constant(constant):
                return plain(constant)
            case ast.Name(name):
                return self._names[name] if name in self._names else self._named(name)
            case ast.List(parts) | ast.Tuple(parts) | ast.Set(parts):
                return _DISPLAYS[type(node)](self._values(parts))
            case ast.Dict(keys, values) if None not in keys:
                return dict(zip(self._values(keys), self._values(values), strict=True))
            case ast.BinOp(left, op, right) if type(op) in _ARITHMETIC:
                return calculate(_ARITHMETIC[type(op)], self.value(left), self.value(right))
            case ast.UnaryOp(ast.USub() | ast.UAdd() as op, operand):
                value, is_negated = self.value(operand), isinstance(op, ast.USub)
                if is_number(value):
                    return calculate(operator.mul, value, -1 if is_negated else 1)
                return -value if is_negated else +value
            case ast.UnaryOp(op, operand):
                value, state = self.value(operand), self._variable.states.setdefault(node, {})
                is_not = state.setdefault("not", _are_truths(value))
                return self._logic(ast.Not() if is_not else op, value)
            case ast.IfExp(test, body, other) if not self._scope.is_stored:
                return self.value(body if self.value(test) else other)
            case ast.BinOp(left, op, right) if type(op) in _LOGIC:
                sides = self.value(left), self.value(right)
                if self._learns and not all(map(_is_bitwise, (left, right))):
                    _require_conditions(sides)
                return self._logic(op, *sides)
            case ast.BoolOp(op, parts):
                return reduce(partial(self._logic, op), self._values(parts))
            case ast.Compare(left, ops, others) if all(type(op) in _LOGIC for op in ops):
                pairs = zip(ops, pairwise(self._values([left, *others])), strict=True)
                return reduce(operator.and_, (self._logic(op, *pair) for op, pair in pairs))
            case ast.Call():
                return self._call(node)
            case ast.Attribute(owner, member):
                return self._learnt(node, self._member(self.value(owner), member))
            case ast.Subscript(owner, index) if not self._scope.is_stored:
                return self._of_all_rows(
                    node, None, lambda: self._learnt(node, self.value(owner)[self.value(index)])
                )
        return self._learnt(node, self._by_python(node))

    def _values(self, nodes: list[Any]) -> list[Any]:
        found: list[Any] = []
        for node in nodes:
            is_spread = isinstance(node, ast.Starred) and not self._scope.is_stored
            found += self.value(node.value) if is_spread else [self.value(node)]
        return found

    def _learnt(self, node: ast.expr, value: Any, is_by_row: bool = False) -> Any:
        if self._learns and _spans(value, self._rows):
            self.is_opaque |= not is_by_row
        elif self._learns and _is_data(value):
            self._variable.summaries[node] = value
        return value

    def _refuse(self, what: str) -> NoReturn:
        raise ValueError(f"it uses {what}")

    def _named(self, name: str) -> Any:
        python = functions.BUILT_IN if self._scope.is_stored else vars(builtins)
        if name in self._scope.context:
            value = self._scope.context[name]
            self.is_opaque |= self._learns and _spans(value, self._rows)
            return value
        if name in functions.OF_R:
            return functions.OF_R[name]
        if name not in functions.NAMES and name not in python:
            raise NameError(f"name {name!r} is not defined")
        return functions.NAMES.get(name, python.get(name))

    def _member(self, owner: Any, name: str) -> Any:
        if not self._scope.is_stored:
            return getattr(owner, name)
        is_library = owner is np or owner is TRANSFORMS["contr"]
        member = vars(owner).get(name) if is_library else None
        if not (functions.known(member) or (owner is np and name in functions.CONSTANTS)):
            self._refuse(f"the attribute {name!r}")
        return member

    def _logic(self, op: ast.AST, *values: Any) -> Any:
        if isinstance(op, ast.And | ast.Or) and not any(map(np.ndim, values)):
            return (values[0] and values[1]) if isinstance(op, ast.And) else values[0] or values[1]
        charge(list(values))
        if isinstance(op, ast.And | ast.Or) and not all(map(_are_truths, values)):
            raise TypeError("a side of & or | is no condition. Put each comparison in brackets")
        return _LOGIC[type(op)](*(plain(e) if isinstance(e, str) else e for e in values))

    def _callee(self, node: ast.expr) -> tuple[Any, Known | None, list[Any]]:
        """The function, what is known of it, and the column if it is a known method of one."""
        if isinstance(node, ast.Name):  # a column named like a function does not hide it
            function = self._named(node.id)
            is_own = node.id in self._scope.context
            if is_own and not callable(function):
                function, is_own = (functions.NAMES | functions.OF_R).get(node.id), False
        elif isinstance(node, ast.Attribute):
            owner, is_own = self.value(node.value), False
            if isinstance(owner, pd.Series) and node.attr in functions.METHODS:
                return None, functions.METHODS[node.attr], [owner]
            function = self._member(owner, node.attr)
        else:
            function, is_own = self.value(node), False
        known = functions.known(function)
        if self._scope.is_stored and not (known or is_own):
            self._refuse("a function that is not known")
        return function, known, []

    def _call(self, node: ast.Call) -> Any:
        function, known, arguments = self._callee(node.func)
        call = partial(self._called, node, function, known, arguments)
        if isinstance(function, np.ufunc) or (
            known and known.is_by_row and not _is_stateful(known.call)
        ):
            return call()
        return self._of_all_rows(node, known, call)

    def _in(self, rows: Rows, names: list[str]) -> "_Walk":
        walk = _Walk(self._variable, rows.columns(names), len(rows.positions), True, self._widest)
        walk.among, walk._is_outermost = rows, False
        return walk

    def _wider(self, node: ast.expr, known: Known | None) -> "_Walk | None":
        """On the rows that have the node's columns, if those are more."""
        names = [e for e in dict.fromkeys(_value_names(node)) if e in self._names]
        if self.among is None or not names or not {*names} <= {*self._variable.names}:
            return None
        if len((rows := self.among.having(names)).positions) == self._rows:
            return None
        if known and isinstance(node, ast.Call):  # the log of a 0 that is left out spoils no mean
            for source in filter(None, [getattr(node.func, "value", None), *node.args[:1]]):
                data = self._in(rows, names).value(source)
                if is_number(data) and shape_of(data) == rows.positions.shape:
                    rows = rows.where(np.isfinite(np.asarray(data, dtype=float)), self.among)
        return self._in(rows, names) if len(rows.positions) > self._rows else None

    def _of_all_rows(self, node: ast.expr, known: Known | None, compute: Callable[[], Any]) -> Any:
        """The value of a node that may draw on other rows, from all that R would give it."""
        variable, wider = self._variable, self._wider(node, known)
        if wider is None or wider.among is None or self.among is None:
            return compute()
        try:
            whole = wider.value(node)
        except Exception:
            if known:
                raise
            return compute()  # the user's own code need not take a row that is left out
        variable.has_seen_more |= node in variable.summaries or node in variable.states
        if node in variable.summaries:
            return whole
        own = compute()
        if (known and known.is_by_row) or not (_is_data(whole) and _spans(whole, wider._rows)):
            return own
        part = self.among.part(whole, wider.among)
        if _agree(_matrix(own), _matrix(part)):
            return own
        if self._is_outermost:
            variable.values[node], variable.has_seen_more = part, True
        return part

    def _called(self, node: ast.Call, function: Any, known: Known | None, arguments: list) -> Any:
        arguments += self._values(node.args)
        named: dict[str, Any] = {}
        for each in node.keywords:
            if self._scope.is_stored and (each.arg or "_").startswith(("_", "out")):
                self._refuse(f"the argument {each.arg or '**'}")
            named |= {each.arg: self.value(each.value)} if each.arg else self.value(each.value)
        if isinstance(function, np.ufunc) and len(arguments) > function.nin:
            raise TypeError(f"{function.__name__} takes {function.nin} argument(s)")
        if known is None:
            arguments = list(map(in_numpy_range, arguments))
            is_by_row = isinstance(function, np.ufunc) and function.signature is None
        else:
            self._require_room(known, arguments, named)
            arguments[:1] = map(known.prepare, arguments[:1])
            function, is_by_row = known.call, known.is_by_row
        if _is_stateful(function):
            state = self._variable.states.setdefault(node, {})
            data = LayeredMapping(LayeredMapping(self._names, name="data"), self._scope.context)
            named |= {"_state": state, "_context": data}
        return self._learnt(node, function(*arguments, **named), is_by_row)

    def _require_room(self, known: Known, arguments: list[Any], named: dict[str, Any]) -> None:
        if (width := known.columns(arguments, named)) > self._widest:
            raise OverLimit(
                f"The term {self._variable.code:.200} has {width:,} columns, where the limit here "
                f"is {self._widest:,.0f}."
            )
        charge([*arguments, *named.values()])

    def _by_python(self, node: ast.expr) -> Any:
        if self._scope.is_stored:
            self._refuse(f"Python's {type(getattr(node, 'op', node)).__name__}")
        if isinstance(node, ast.NamedExpr):
            self._names[node.target.id] = self.value(node.value)
            return self._names[node.target.id]
        if isinstance(node, ast.Slice):
            return slice(*(e and self.value(e) for e in (node.lower, node.upper, node.step)))
        names = {**functions.NAMES, **functions.OF_R, **self._scope.context, **self._names}
        return eval(compile(ast.Expression(node), "<equation>", "eval"), names)
