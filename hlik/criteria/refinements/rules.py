"""The refinements that take nodes, from their coarsest rule to their finest."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from hlik.criteria.method import Method, Order
from hlik.criteria.refinements.correction import Refinement
from hlik.criteria.refinements.integral import SIZES, Integral, rule_sizes
from hlik.criteria.refinements.nesting import Nesting
from hlik.criteria.refinements.propagation import Propagation, is_linear_in_beta
from hlik.derivatives.likelihood import LARGE_FROM

_FINE = 21  # enough for most models
_BY_LAPLACE = (
    "The coefficients of the mean do not enter the rows through their random predictor alone, so "
    "the restricted likelihood integrates them out by Laplace's method."
)


@dataclass(frozen=True)
class Rules:
    """name, unit: for messages. overhead: the size up to which a rule costs no more than any."""

    name: str
    unit: str
    overhead: float
    sizes: list[int]
    of_size: Callable[[int], Refinement]
    advice: str | None = None
    notes: tuple[str, ...] = ()

    @property
    def worth_trying(self) -> list[int]:
        skipped = sum(size <= min(self.overhead, _FINE) for size in self.sizes[1:-1])
        return self.sizes[skipped:]


def rules_of(method: Method) -> Rules | None:
    """None for a method without nodes. A model that is past the method's limits is refused."""
    h = method.h
    if method.order is Order.QUADRATURE:
        dimension = Nesting.of(h).dimension
        sizes, overhead = rule_sizes(dimension), (LARGE_FROM / h.n_rows) ** (1 / dimension)
        return Rules("quadrature", "effect", overhead, sizes, partial(Integral, h))
    if method.order is not Order.PROPAGATION:
        return None
    advice = "It can fail where a density is not log-concave. Try method='quadrature' or 'HL(2,2)'."
    notes = (_BY_LAPLACE,) * (method.restricts and not is_linear_in_beta(h))
    name, overhead = "expectation propagation", LARGE_FROM / h.n_rows
    return Rules(name, "row", overhead, [*SIZES], partial(Propagation, h), advice, notes)
