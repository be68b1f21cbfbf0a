"""The terms whose sum is h."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hlik.terms.expression import Expression
from hlik.terms.law import Law
from hlik.terms.unknown import Unknown
from hlik.terms.whole import Packed, Whole, summed_over_rows


@dataclass(frozen=True)
class SharedCovariance:
    """Says that a term is the normal density of k effects, with one covariance for all levels.

    effects: each one's unknown, and its elements in that.
    parameters: the k log-variances, and then the atanh of the partial correlations.
    sizes: the root mean square of each one's column in the data.
    """

    effects: tuple[tuple[Unknown, slice], ...]
    parameters: tuple[Unknown, ...]
    sizes: tuple[float, ...]


@dataclass(frozen=True)
class Separable:
    """Says that a term is the normal density of k unknowns, with the covariance Sigma (x) C.

    root: from the unknowns' values by name, a (k, k) root of Sigma.
    """

    effects: tuple[Unknown, ...]
    correlations: Unknown
    root: Callable[[dict[str, np.ndarray]], np.ndarray]


class Term:
    """Part of the log-density of the data given the effects: a JAX function summed over rows.

    Each keyword names an argument of `function` and gives either data or an expression in the
    unknowns. The function receives one row of each; a single row is repeated. An input that is
    marked by `hlik.whole` reaches every row entire.
    """

    def __init__(self, function: Callable[..., Any], /, **inputs: Any) -> None:
        self._take(function, inputs, is_whole=False)

    @classmethod
    def whole(cls, function: Callable[..., Any], /, **inputs: Any) -> Self:
        """A term whose function receives whole vectors, for a density that has no rows."""
        term = cls.__new__(cls)
        term._take(function, inputs, is_whole=True)
        return term

    def _take(self, function: Callable[..., Any], inputs: dict[str, Any], is_whole: bool) -> None:
        if not callable(function):
            raise TypeError(f"A term's first argument must be a function, not {function!r}.")
        self.function = function
        self.is_whole = is_whole
        self.name = f"{getattr(function, '__name__', 'function')}({', '.join(inputs)})"
        self.wholes = Packed({k: v for k, v in inputs.items() if isinstance(v, Whole)}, is_whole)
        inputs = {k: v for k, v in inputs.items() if k not in self.wholes.wholes}
        self.expressions = {k: v for k, v in inputs.items() if isinstance(v, Expression)}
        self.data = {k: self._array(k, v) for k, v in inputs.items() if k not in self.expressions}
        self.n_rows = 1 if is_whole else self._common_rows()
        self.row_labels: pd.Index = pd.RangeIndex(self.n_rows)
        self.weights: np.ndarray | None = None
        self.n_observations: int | None = None  # if its rows or its data do not say
        self.repeats: np.ndarray | None = None  # the response's rows, if it reads them again
        self.covariance: Callable[..., Any] | None = None  # of a whole term that is a normal law
        self.shared: SharedCovariance | None = None
        self.separable: Separable | None = None
        self.measure = 0.0  # this times the function is the log of the measure of its unknowns
        self.law: Law | None = None  # if equations built it
        if self.wholes.wholes:
            self._take_wholes()

    def _take_wholes(self) -> None:
        self.function = self.wholes.unpacking(self.function)
        self.expressions |= self.wholes.inputs
        if self.has_vector and self.wholes.has_effects:  # every row then links them all
            [vector] = self.wholes.inputs
            self.function = summed_over_rows(self.function, vector, self.n_rows)
            self.is_whole, self.n_observations, self.n_rows = True, self.n_rows, 1

    @property
    def has_vector(self) -> bool:
        """Whether it has rows, and its last expression reaches each of them as a vector."""
        return self.wholes.is_vector and not self.is_whole

    @property
    def takes_vectors(self) -> bool:
        """Whether any of its expressions reaches the function entire."""
        return self.is_whole or self.has_vector

    @property
    def is_like_a_glm(self) -> bool:
        return self.law is not None and self.law.is_like_a_glm

    def is_entire(self, key: str) -> bool:
        """Whether the function receives all of this input."""
        return self.is_whole or (self.has_vector and key in self.wholes.inputs)

    def _array(self, key: str, data: ArrayLike) -> np.ndarray:
        values = np.array(data)
        if values.dtype.kind not in "biuf":
            raise TypeError(
                f"Input {key!r} of the term {self.name} must be numbers or an expression, "
                f"not {type(data).__name__} of {values.dtype}."
            )
        for row in np.argwhere(~np.isfinite(np.atleast_1d(values)))[:1]:
            raise ValueError(
                f"Input {key!r} of the term {self.name} is missing or infinite in row {row[0]}. "
                "Drop that row from every input."
            )
        return values.astype({"f": float, "b": bool}.get(values.dtype.kind, np.int64), copy=False)

    def _common_rows(self) -> int:
        sizes = {key: expression.size for key, expression in self.expressions.items()}
        sizes |= {key: len(np.atleast_1d(values)) for key, values in self.data.items()}
        distinct = set(sizes.values()) - {1}
        if len(distinct) > 1 or 0 in distinct:
            listed = ", ".join(f"{key} has {size}" for key, size in sizes.items())
            raise ValueError(
                f"The inputs of the term {self.name} need the same number of rows, or one row "
                f"to repeat, but {listed}."
            )
        return max(distinct, default=1)

    def described(self, name: str, row_labels: pd.Index, weights: np.ndarray | None = None) -> Self:
        """A copy with a name and row labels for messages, and a multiplier for each row."""
        term = copy.copy(self)
        term.name, term.row_labels, term.weights = name, row_labels, weights
        return term

    @property
    def unknowns(self) -> list[Unknown]:
        return list(dict.fromkeys(u for e in self.expressions.values() for u in e.maps))

    def __repr__(self) -> str:
        return f"<hlik {type(self).__name__} {self.name}>"


class EffectTerm(Term):
    """Part of the log-density of the random effects. It takes the same inputs as a `Term`."""


class PriorTerm(EffectTerm):
    """A prior of coefficients, which is part of the criteria but not of the likelihood."""
