"""Vectors that are linear in the unknowns."""

import sys
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike, DTypeLike
from scipy import sparse

if TYPE_CHECKING:
    from hlik.terms.unknown import Unknown

Matrix = Any  # a dense array or a SciPy CSR array

_NOT_LINEAR = (
    "An expression must stay linear in the unknowns. Pass its parts to the term as separate "
    "inputs, and do anything else inside the term's function."
)


def _numbers(data: object, role: str) -> np.ndarray:
    if isinstance(data, Expression):
        raise TypeError(_NOT_LINEAR)
    try:
        values = np.asarray(data, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(f"{role} must be numeric, not {type(data).__name__}.") from None
    if not np.isfinite(values).all():
        row = np.argwhere(~np.isfinite(np.atleast_1d(values)))[0][0]
        raise ValueError(f"{role} has a missing or infinite value in row {row}.")
    return values


def _vector(data: object, role: str) -> np.ndarray:
    values = np.atleast_1d(_numbers(data, role))
    if values.ndim != 1:
        raise ValueError(f"{role} must be a number or a vector, but has shape {values.shape}.")
    return values


def zeros(size: int) -> np.ndarray:
    """Read-only, and taking no memory: most offsets are 0 in every row."""
    return np.broadcast_to(0.0, size)


def _common_size(first: int, second: int) -> int:
    if first != second and 1 not in (first, second):
        raise ValueError(f"Cannot combine an expression of {first} rows with {second} rows.")
    return second if first == 1 else first


class Expression:
    """offset + sum over unknowns of (matrix @ unknown). One row broadcasts against any number.

    Each matrix is (rows, the unknown's size), and the offset is (rows,).
    """

    __array_ufunc__ = None  # makes NumPy defer to the reflected operators below
    __pandas_priority__ = 5000

    def __init__(self, maps: "dict[Unknown, Matrix]", offset: np.ndarray) -> None:
        self.maps = maps
        self.offset = offset

    @classmethod
    def constant(cls, values: ArrayLike) -> "Expression":
        return cls({}, _vector(values, "Data added to an expression"))

    @property
    def size(self) -> int:
        return len(self.offset)

    def __repr__(self) -> str:
        names = ", ".join(unknown.name for unknown in self.maps)
        return f"<hlik expression of {self.size} rows in ({names})>"

    def evaluate(self, values: dict[str, np.ndarray]) -> np.ndarray:
        """The vector, given each unknown's values by name."""
        return sum((a @ values[unknown.name] for unknown, a in self.maps.items()), self.offset + 0)

    def broadcast(self, size: int) -> "Expression":
        return self if size == self.size else self[np.zeros(size, dtype=int)]

    def __getitem__(self, index: Any) -> "Expression":
        rows = self._rows(index)
        offset = self.offset[rows] if self.offset.any() else zeros(len(rows))
        return Expression({u: a[rows] for u, a in self.maps.items()}, offset)

    def _rows(self, index: Any) -> np.ndarray:
        if isinstance(index, slice):
            return np.arange(self.size)[index]
        rows = np.asarray(index)
        if rows.dtype == bool and rows.shape == (self.size,):
            return np.flatnonzero(rows)
        if rows.dtype.kind not in "iu" or rows.ndim > 1:
            raise TypeError(
                f"Index {self!r} with a slice or a vector of integer positions, not {rows.dtype} "
                f"of shape {rows.shape}. pandas.factorize turns labels into positions."
            )
        if rows.ndim == 0:
            rows = np.atleast_1d(rows + self.size if rows < 0 else rows)
        # In a vector, -1 is far more often the code of a missing label than the last element.
        for row in np.flatnonzero((rows < 0) | (rows >= self.size))[:1]:
            raise ValueError(
                f"Row {row} of the index is {rows[row]}, but {self!r} has positions 0 to "
                f"{self.size - 1}."
            )
        return rows

    def __add__(self, other: Any) -> "Expression":
        if not isinstance(other, Expression):
            other = Expression.constant(other)
        size = _common_size(self.size, other.size)
        left, right = self.broadcast(size), other.broadcast(size)
        maps = dict(left.maps)
        for unknown, matrix in right.maps.items():
            maps[unknown] = maps[unknown] + matrix if unknown in maps else matrix
        return Expression(maps, left.offset + right.offset if right.offset.any() else left.offset)

    def __mul__(self, other: Any) -> "Expression":
        factors = _vector(other, "A multiplier of an expression")
        size = _common_size(self.size, len(factors))
        return sparse.diags_array(np.broadcast_to(factors, size)) @ self.broadcast(size)

    def __rmatmul__(self, other: Any) -> "Expression":
        role = "A matrix that multiplies an expression"
        if sparse.issparse(other):
            matrix = sparse.csr_array(other, dtype=float)
            _numbers(matrix.sum(axis=-1), role)
        else:
            matrix = np.atleast_2d(_numbers(other, role))
        if matrix.ndim != 2 or matrix.shape[1] != self.size:
            raise ValueError(f"A matrix of shape {matrix.shape} cannot multiply {self!r}.")
        return self._times(matrix)

    def _times(self, matrix: Matrix) -> "Expression":
        return Expression({u: matrix @ a for u, a in self.maps.items()}, matrix @ self.offset)

    def __matmul__(self, other: Any) -> "Expression":
        return self.__rmatmul__((other if sparse.issparse(other) else _numbers(other, "Data")).T)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> "Expression":
        return self * -1.0

    def __sub__(self, other: Any) -> "Expression":
        return self + -(other if isinstance(other, Expression) else Expression.constant(other))

    def __rsub__(self, other: Any) -> "Expression":
        return -self + other

    def __truediv__(self, other: Any) -> "Expression":
        with np.errstate(divide="ignore"):
            return self * (1 / _vector(other, "A divisor of an expression"))

    def sum(self) -> "Expression":
        """The sum of the rows."""
        return self._times(sparse.csr_array(np.ones((1, self.size))))

    def _refuse(self, *_: object) -> NoReturn:
        raise TypeError(_NOT_LINEAR)

    __pow__ = __rpow__ = __rtruediv__ = __abs__ = __iter__ = _refuse

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        # SciPy defers when this gives an object scalar. `DataFrame @ expression` asks the same
        # question and never defers, so the caller is the only way to tell the two apart.
        if sys._getframe(1).f_globals.get("__name__", "").startswith("pandas"):
            raise TypeError("A pandas object cannot multiply an expression: use X.to_numpy() @ ...")
        scalar = np.empty((), dtype=object)
        scalar[()] = self
        return scalar


def stacked(parts: list[Expression]) -> Expression:
    """Expressions one under another, as one vector."""
    ends = np.cumsum([part.size for part in parts])
    rows = [
        sparse.eye_array(ends[-1], part.size, k=part.size - end) @ part
        for part, end in zip(parts, ends, strict=True)
    ]
    return sum(rows[1:], rows[0])
