"""Tracing a user's function, and saying plainly why it cannot be used."""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from hlik.terms.term import Term


@contextmanager
def explained(term_name: str, doing: str) -> Iterator[None]:
    """Replace whatever JAX raises with one short error that names the term."""
    try:
        yield
    except jax.errors.TracerArrayConversionError:
        advice = "calls NumPy or SciPy on its arguments. Use jax.numpy and jax.scipy instead."
        raise TypeError(f"The term {term_name} {advice}") from None
    except jax.errors.ConcretizationTypeError:
        advice = "uses an argument in `if` or the math module. Use jnp.where and jax.numpy instead."
        raise TypeError(f"The term {term_name} {advice}") from None
    except (MemoryError, RecursionError):
        raise
    except Exception as error:
        reason = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"
        raise TypeError(f"The term {term_name} cannot be {doing} by JAX ({reason})") from None


def _equations(jaxpr: Any) -> Iterator[Any]:
    """Every equation, except inside functions that state their own derivative."""
    for equation in jaxpr.eqns:
        yield equation
        if not equation.primitive.name.startswith("custom_"):
            for parameter in jax.tree.leaves(equation.params):
                if hasattr(parameter, "eqns"):
                    yield from _equations(parameter)


def argument_types(term: Term) -> dict[str, jax.ShapeDtypeStruct]:
    """What the term's function receives: expressions first, then data."""
    types = {
        key: jax.ShapeDtypeStruct((expression.size,) if term.is_whole else (), np.float64)
        for key, expression in term.expressions.items()
    }
    for key, values in term.data.items():
        types[key] = jax.ShapeDtypeStruct(values.shape[0 if term.is_whole else 1 :], values.dtype)
    return types


class Traced:
    """A term's function, checked. Two are equal when they can share compiled kernels.

    The comparison includes what the function computes, not only which function it is, so that
    changing a global that it reads never brings back a stale kernel.
    """

    def __init__(self, term: Term) -> None:
        self.function: Callable[..., Any] = term.function
        self.types = argument_types(term)
        self.n_inputs = len(term.expressions)
        with jax.enable_x64(True), explained(term.name, "evaluated"):
            closed, result = jax.make_jaxpr(
                lambda arguments: self.function(**arguments), return_shape=True
            )(self.types)
        self._check(term, closed.jaxpr, result)
        self.uses_abs = any(e.primitive.name == "abs" for e in _equations(closed.jaxpr))
        digest = hashlib.sha256(str(closed.jaxpr).encode())
        for constant in closed.consts:
            digest.update(np.asarray(constant).tobytes())
        self._key = (id(self.function), tuple(self.types), self.n_inputs, digest.digest())

    @staticmethod
    def _check(term: Term, jaxpr: Any, result: Any) -> None:
        shape = getattr(result, "shape", None)
        if shape != () and not (term.is_whole and shape == (1,)):
            returned = f"an array of shape {shape}" if shape else type(result).__name__
            scope = "its whole input; sum it" if term.is_whole else "one row; hlik sums the rows"
            raise TypeError(
                f"The term {term.name} returns {returned}, but must return one number, the "
                f"log-density of {scope}."
            )
        outputs = [variable.aval for e in _equations(jaxpr) for variable in e.outvars]
        for dtype in {str(getattr(each, "dtype", "")) for each in [result, *outputs]}:
            if dtype in ("float32", "float16", "bfloat16"):
                raise TypeError(
                    f"The term {term.name} computes in {dtype}, which is too coarse for its "
                    "derivatives. Remove the cast, and make its constants with NumPy."
                )

    def is_quadratic(self, active: Sequence[int]) -> bool:
        """Whether every third derivative in these inputs is zero by the function's very form."""
        return _is_quadratic(self, tuple(active))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Traced) and self._key == other._key


@lru_cache(maxsize=256)
def _is_quadratic(traced: Traced, active: tuple[int, ...]) -> bool:
    """JAX keeps zero derivatives symbolic, so a zero one does not depend on its tangent."""
    moving = [list(traced.types)[a] for a in active]

    def derivative(function: Callable[..., Any], move: dict[str, Any]) -> Callable[..., Any]:
        return lambda z: jax.jvp(function, (z,), (move,))[1]

    def third(last: dict[str, Any], move: dict[str, Any], arguments: dict[str, Any]) -> Any:
        second = derivative(derivative(lambda z: traced.function(**arguments | z), move), move)
        return derivative(second, last)({key: arguments[key] for key in moving})

    types = {key: traced.types[key] for key in moving}
    try:
        with jax.enable_x64(True):
            jaxpr = jax.make_jaxpr(third)(types, types, traced.types).jaxpr
    except (NotImplementedError, TypeError, ValueError):  # it has no third derivative
        return False
    reached = set(jaxpr.invars[: len(moving)])
    for equation in jaxpr.eqns:
        if any(not isinstance(each, Literal) and each in reached for each in equation.invars):
            reached.update(equation.outvars)
    return all(isinstance(each, Literal) or each not in reached for each in jaxpr.outvars)
