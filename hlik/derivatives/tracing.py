"""Tracing a user's function, and saying plainly why it cannot be used."""

import hashlib
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from importlib.resources import files
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, jaxpr_as_fun
from jax.sharding import Mesh

from hlik.backends import cache
from hlik.derivatives.forward import forward_only
from hlik.terms.description import Values
from hlik.terms.law import row_function
from hlik.terms.term import Term

# The versions in a key of the disk's cache vouch for derivative rules from these folders alone.
_VERSIONED = tuple(str(files(each)) + os.sep for each in ("jax", *cache.SOURCES))

_MANY = 64  # numbers at once in the function of one row, as in a series or a quadrature
# By a phrase in JAX's message.
_ADVICE = {
    "while_loop": "Give the loop a fixed length, with jax.lax.scan or with fori_loop between "
    "whole-number constants, and mask the steps that are not needed with jnp.where.",
    "custom_vjp": "hlik needs forward derivatives, which jax.custom_vjp and odeint lack. Write the "
    "rule with jax.custom_jvp, or the solver's steps with jax.lax.scan.",
    "igamma": "Use hlik.families.gamma.logcdf, which has every derivative.",
    "betainc": "Use hlik.families.beta.logcdf or student_t.logcdf, which have every derivative.",
}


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
        known = [advice for phrase, advice in _ADVICE.items() if phrase in reason.lower()]
        cause = f". {known[0]}" if known else f" ({reason})"
        raise TypeError(f"The term {term_name} cannot be {doing} by JAX{cause}") from None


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
        key: jax.ShapeDtypeStruct((expression.size,) if term.is_entire(key) else (), np.float64)
        for key, expression in term.expressions.items()
    }
    for key, values in term.data.items():
        types[key] = jax.ShapeDtypeStruct(values.shape[0 if term.is_whole else 1 :], values.dtype)
    return types


def _spell(item: Any, words: list[Any]) -> bool:
    """Add all that a jaxpr computes to `words`, and say whether no code outside it has a say."""
    if hasattr(item, "consts") and hasattr(item, "jaxpr"):  # newer JAX has one class for both
        words += [np.asarray(each).tobytes() for each in item.consts]
        item = item.jaxpr
    if isinstance(item, tuple | list):
        words.append(len(item))
        return all([_spell(each, words) for each in item])  # noqa: C419
    if hasattr(item, "debug_info") and not hasattr(item, "eqns"):  # a rule for a derivative
        words.append(source := str(item.debug_info.func_src_info))
        is_wrapper = "custom_derivatives" in source  # `defjvps` hides whose rule it is
        return source.partition(" at ")[2].startswith(_VERSIONED) and not is_wrapper
    if not hasattr(item, "eqns"):
        is_code = " at 0x" in (text := repr(item)) or (callable(item) and type(item) is not Mesh)
        words.append("" if is_code else item.tobytes() if isinstance(item, np.ndarray) else text)
        return not is_code
    numbers: dict[Any, int] = {}

    def name(each: Any) -> Any:
        if isinstance(each, Literal):
            return np.asarray(each.val).tobytes(), str(each.aval)
        return numbers.setdefault(each, len(numbers))

    words += [(name(each), str(each.aval)) for each in (*item.constvars, *item.invars)]
    is_whole = True
    for equation in item.eqns:
        words += [equation.primitive.name, *map(name, (*equation.invars, *equation.outvars))]
        is_whole &= _spell(sorted(equation.params.items()), words)
    words += map(name, item.outvars)
    return is_whole


def fingerprint(closed: Any, *words: Any) -> tuple[str, bool]:
    """A name for what a jaxpr computes, and whether no code outside it has a say."""
    is_closed = _spell(closed, spelt := list(words))
    return hashlib.sha256(repr(spelt).encode()).hexdigest(), is_closed


class Traced:
    """A term's function as it was when traced, checked. Equal ones share compiled kernels.

    They compare by what they compute, so a changed global never meets a stale kernel.

    digest: that computation's name in any process; None if the user's own derivative rules or
        callbacks take part in it.
    held: the inputs that need no derivative, and may have none.
    """

    def __init__(self, term: Term, held: Sequence[str] = ()) -> None:
        self.types = argument_types(term)
        self.n_inputs = len(term.expressions)
        self.held = tuple(held)

        def function(*values: Any) -> Any:
            given = dict(zip(self.types, values, strict=True))
            return term.function(**given | {key: jax.lax.stop_gradient(given[key]) for key in held})

        with jax.enable_x64(True), explained(term.name, "evaluated"):
            self._closed, result = jax.make_jaxpr(function, return_shape=True)(*self.types.values())
        self._check(term, self._closed.jaxpr, result)
        self.primitives = {each.primitive.name for each in _equations(self._closed.jaxpr)}
        sizes = (
            getattr(v.aval, "size", 0) for e in _equations(self._closed.jaxpr) for v in e.outvars
        )
        self.is_costly = bool(self.primitives & {"scan", "while"}) or max(sizes, default=0) >= _MANY
        self._is_forward = "while" in self.primitives and not term.takes_vectors
        digest, is_whole = fingerprint(self._closed, self.n_inputs)
        self.digest = digest if is_whole else None
        self._key, self._source = (digest, 0 if is_whole else id(term.function)), term.function

    def function(self, *arguments: Any) -> Any:
        """Of the expressions and then the data, in the order of `types`."""
        pairs = zip(arguments, self.types.values(), strict=True)
        evaluate = forward_only(self._evaluate) if self._is_forward else self._evaluate
        return evaluate(*(jnp.asarray(each, kind.dtype) for each, kind in pairs))

    def _evaluate(self, *arguments: Any) -> Any:
        return jnp.asarray(jaxpr_as_fun(self._closed)(*arguments)[0], dtype=float).reshape(())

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

    def has_order(self, order: int) -> bool:
        """Rules of the user's own may give no derivative of this order."""

        def derivative(function: Callable[..., Any]) -> Callable[..., Any]:
            return lambda z, data: jax.jvp(lambda z: function(z, data), (z,), (z,))[1]

        if self.digest is None:
            function, types = lambda z, data: self.function(*z, *data), list(self.types.values())
            for _ in range(order):
                function = derivative(function)
            try:
                with jax.enable_x64(True):
                    jax.eval_shape(function, types[: self.n_inputs], types[self.n_inputs :])
            except (NotImplementedError, TypeError, ValueError):
                return False
        return True

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Traced) and self._key == other._key


_BUILT_IN: dict[Any, Traced] = {}


def _is_held(expression: Any, hold: Values) -> bool:
    free = {unknown: np.isnan(hold[unknown.name]) for unknown in expression.maps}
    if all(each.all() for each in free.values()):
        return False
    return not any(abs(a[:, free[unknown]]).sum() for unknown, a in expression.maps.items())


def traced(term: Term, hold: Values) -> Traced:
    """hlik's own densities read no global that could change, and are traced once."""
    held = tuple(key for key, e in term.expressions.items() if _is_held(e, hold))
    law = term.law
    if (
        term.is_whole
        or law is None
        or not law.is_built_in
        or term.function is not row_function(law)
    ):
        return Traced(term, held)
    key = law, held, len(term.expressions), tuple(argument_types(term).items())
    return _BUILT_IN.get(key) or _BUILT_IN.setdefault(key, Traced(term, held))


@lru_cache(maxsize=256)
def _is_quadratic(traced: Traced, active: tuple[int, ...]) -> bool:
    key = "is quadratic", traced.digest, active
    if (found := cache.read(key) if traced.digest else None) is None:
        found = _has_no_third_derivative(traced, active)
        if traced.digest:
            cache.write(key, lambda: found)
    return found


def _has_no_third_derivative(traced: Traced, active: tuple[int, ...]) -> bool:
    """JAX keeps zero derivatives symbolic, so a zero one does not depend on its tangent."""

    def derivative(function: Callable[..., Any], move: dict[int, Any]) -> Callable[..., Any]:
        return lambda z: jax.jvp(function, (z,), (move,))[1]

    def third(last: dict[int, Any], move: dict[int, Any], arguments: list[Any]) -> Any:
        def function(z: dict[int, Any]) -> Any:
            return traced.function(*(z.get(a, each) for a, each in enumerate(arguments)))

        second = derivative(derivative(function, move), move)
        return derivative(second, last)({a: arguments[a] for a in active})

    every = list(traced.types.values())
    types = {a: every[a] for a in active}
    try:
        with jax.enable_x64(True):
            jaxpr = jax.make_jaxpr(third)(types, types, every).jaxpr
    except (NotImplementedError, TypeError, ValueError):  # it has no third derivative
        return False
    reached = set(jaxpr.invars[: len(active)])
    for equation in jaxpr.eqns:
        if any(not isinstance(each, Literal) and each in reached for each in equation.invars):
            reached.update(equation.outvars)
    return all(isinstance(each, Literal) or each not in reached for each in jaxpr.outvars)
