"""The functions that equations know. A saved fit may call these, and those passed back to it."""

import inspect
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from hlik.formula.columns.arithmetic import bare, calculate, in_numpy_range, is_number, real
from hlik.labels import plain, positions
from hlik.limits import spend


@dataclass(frozen=True)
class Known:
    """call: computes it.

    prepare: converts its first argument, which is the data.
    is_by_row: whether a row's value depends on that row alone, given what was learnt.
    width: the columns that it would make, from its arguments by name.
    """

    call: Callable[..., Any]
    prepare: Callable[[Any], Any] = in_numpy_range
    is_by_row: bool = True
    width: Callable[[dict[str, Any]], float] | None = None

    def columns(self, arguments: list[Any], named: dict[str, Any]) -> float:
        if self.width is None:
            return 1
        bound = inspect.signature(self.call).bind(*arguments, **named)
        bound.apply_defaults()
        return self.width(bound.arguments)


def _unchanged(value: Any) -> Any:
    return value


def exp10(x: Any) -> Any:
    return np.power(10.0, x)


def _with_levels(data: Any, levels: Any) -> Any:
    data = pd.Series(bare(data))
    if levels is None:
        return data
    codes = positions(levels := pd.Index(list(levels)), data)
    for row in np.flatnonzero(codes < 0)[:1]:
        raise ValueError(f"{plain(data.iloc[row])!r} is not among its `levels`")
    return pd.Categorical.from_codes(codes, levels, ordered=True)


def _factor(data: Any, contrasts: Any = None, *, levels: Any = None, **options: Any) -> Any:
    return TRANSFORMS["C"](_with_levels(data, levels), contrasts, **options)


def factor(data: Any, levels: Any = None) -> pd.Series:
    return pd.Series(_with_levels(data, levels)).astype("category")


def ordered(data: Any, levels: Any = None) -> Any:
    """With R's contrasts: polynomials in levels that are equally spaced."""
    data = factor(data, levels)
    scores = list(range(len(data.cat.categories)))
    return TRANSFORMS["C"](data, TRANSFORMS["contr"].poly(scores=scores))


def interaction(*columns: Any) -> pd.Series:
    if len(columns) == 1:
        return factor(columns[0])
    rows = zip(*map(bare, columns), strict=True)
    return factor([", ".join(repr(plain(each)) for each in row) for row in rows])


def c(*values: Any) -> list[Any]:
    return list(values)


def sd(x: Any) -> Any:
    return np.std(x, ddof=1)


def _hashed(
    data: Any, levels: int, contrasts: Any = None, *, hash_func: Any = None, **options: Any
) -> Any:
    if hash_func is not None:
        raise ValueError("it takes no `hash_func`")
    codes, distinct = pd.factorize(pd.Series(bare(data)))
    buckets = np.asarray(TRANSFORMS["hashed"](distinct, levels))[codes]
    values = pd.Categorical.from_codes(buckets, range(levels))
    return TRANSFORMS["C"](values, contrasts, **{"spans_intercept": False} | options)


def _spline_width(given: dict[str, Any]) -> float:
    degree = given.get("degree", 2)
    count = max(given["df"] or 0, degree + (0 if given["knots"] is None else len(given["knots"])))
    passes = degree if "degree" in given else 2 + count / 100  # the others solve a dense system
    spend((count + np.size(given["x"])) * (count + degree) * passes, "a spline")
    return count


def _polynomial_width(given: dict[str, Any]) -> float:
    spend(np.size(given["x"]) * given["degree"] * 4, "a polynomial")
    return given["degree"]


def require_room_for(state: dict[str, Any], rows: int) -> None:
    """For a transform whose knots or coefficients come from a file."""
    for name, part in state.items():
        if np.ndim(part) > 1 and name != "constraints":
            raise ValueError(f"its {name} is no vector")
        count = len(part) if isinstance(part, dict) else max(np.shape(part), default=0)
        spend((rows + count) * count * (2 + count / 100), "a transform")


def _of_numpy(names: str, **options: Any) -> dict[Any, Known]:
    return {each: Known(each, **options) for each in (getattr(np, e) for e in names.split())}


def _lent(names: str, **options: Any) -> dict[Any, Known]:
    return {TRANSFORMS[name]: Known(TRANSFORMS[name], **options) for name in names.split()}


def _operator(function: Callable[..., Any], original: Callable[..., Any]) -> Known:
    def call(*sides: Any, **named: Any) -> Any:
        sides = tuple(np.asarray(e) if isinstance(e, list | tuple) else e for e in sides)
        if named and all(map(is_number, sides)):
            return original(*map(real, sides), **named)
        return calculate(function, *sides, **named)

    return Known(call, _unchanged)


_CONTRASTS = ["treatment", "SAS", "sum", "helmert", "diff", "poly", "custom"]
_KNOWN: dict[Any, Known] = {
    **_of_numpy(
        "log log2 log10 log1p exp exp2 expm1 sqrt cbrt reciprocal sin cos tan arcsin arccos arctan "
        "sinh cosh tanh arcsinh arccosh arctanh",
        prepare=real,
    ),
    **_of_numpy("abs sign floor ceil round minimum maximum clip where"),
    **_of_numpy("mean median std var sum quantile percentile", prepare=real, is_by_row=False),
    **_of_numpy("min max", is_by_row=False),
    **_lent("center scale standardize", prepare=real),
    **_lent("bs cc cr", prepare=real, width=_spline_width),
    **_lent("poly", prepare=real, width=_polynomial_width),
    **_lent("lag", is_by_row=False),
    **_lent("I Q Treatment", prepare=_unchanged),
    **{each: Known(each) for each in map(vars(TRANSFORMS["contr"]).get, _CONTRASTS) if each},
    **{each: Known(each, is_by_row=False) for each in (min, max, len)},
    abs: Known(abs),
    round: Known(np.round),
    exp10: Known(exp10, real),
    sd: Known(sd, real, is_by_row=False),
    **{each: Known(each, _unchanged) for each in (factor, ordered, interaction, c)},
    TRANSFORMS["C"]: Known(_factor, _unchanged),
    TRANSFORMS["hashed"]: Known(_hashed, _unchanged, width=operator.itemgetter("levels")),
    np.add: _operator(operator.add, np.add),
    np.subtract: _operator(operator.sub, np.subtract),
    np.multiply: _operator(operator.mul, np.multiply),
    np.power: _operator(operator.pow, np.power),
    pow: _operator(operator.pow, np.power),
    np.square: Known(lambda x: calculate(operator.pow, x, 2), _unchanged),
}
_BY_IDENTITY = {id(function): known for function, known in _KNOWN.items()}

NAMES: dict[str, Any] = {**TRANSFORMS, "exp10": exp10, "sqrt": np.sqrt}
BUILT_IN: dict[str, Any] = {each.__name__: each for each in (abs, round, min, max, len, pow)}
CONSTANTS = ("pi", "e", "inf")  # of NumPy
FACTORS: dict[str, Any] = {"factor": factor, "as.factor": factor, "ordered": ordered}
FACTORS |= dict.fromkeys(["interaction", "strata"], interaction)
R_CONSTANTS = {"pi": np.pi, "Inf": np.inf, "TRUE": True, "FALSE": False}
# R's names, which give way to a column or to anything in the context.
OF_R: dict[str, Any] = {
    **{
        e: getattr(np, e)
        for e in ["sin", "cos", "tan", "tanh", "log1p", "expm1", "floor", "sign", "mean", "median"]
    },
    **{"asin": np.arcsin, "acos": np.arccos, "atan": np.arctan, "ceiling": np.ceil, "sd": sd},
    **{"ifelse": np.where, "pmin": np.minimum, "pmax": np.maximum, "c": c},
    **FACTORS,
    **R_CONSTANTS,
}
# The methods of a column, as the functions that they stand for.
METHODS: dict[str, Known] = {
    **{
        name: Known(getattr(pd.Series, name), real, is_by_row=False)
        for name in ("mean", "median", "std", "var", "sum", "quantile")
    },
    **{name: Known(getattr(pd.Series, name), is_by_row=False) for name in ("min", "max")},
    **{name: Known(getattr(pd.Series, name)) for name in ("abs", "clip", "round")},
    **{
        name: _operator(getattr(operator, name[:3]), getattr(pd.Series, name))
        for name in ("add", "sub", "subtract", "mul", "multiply", "pow")
    },
}


def known(function: Any) -> Known | None:
    return _BY_IDENTITY.get(id(function))
