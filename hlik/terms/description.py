"""What equations know about a model and its terms do not: its lines, responses and labels."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy import sparse

from hlik.families.density import Family
from hlik.families.links import Link
from hlik.terms.expression import Expression
from hlik.terms.law import Law
from hlik.terms.term import Term
from hlik.terms.unknown import Unknown

Values = dict[str, np.ndarray]  # of unknowns, or of a term's data, by name
ResponseData = tuple[Values, ...]  # for each response in turn
PerRow = np.ndarray | float  # (rows,), or one number for every row
StandardNormal = Callable[[Hashable], float]  # gives the same number whenever the key is the same
NO_TABLE = pd.DataFrame()


def is_traced(array: object) -> bool:
    return isinstance(array, jax.core.Tracer)


def as_numbers(response: Any) -> Any:
    """A response as floats, which stay traced if they are."""
    return response.astype(float) if is_traced(response) else np.asarray(response, dtype=float)


@dataclass(frozen=True)
class NewRows:
    """A predictor on the complete rows of some data. Each array is (complete rows,).

    index, kept: the labels of all the rows, and the positions of the complete ones.
    variance: that of the effects which the fit has not seen.
    loadings: those of the tagged ones among them, on standard normals that other lines share.
    variance_at: gives that variance at other values of the unknowns.
    shift_at: gives the expression's change there, where its weights depend on them as in kriging.
    """

    expression: Expression
    variance: np.ndarray
    index: pd.Index
    kept: np.ndarray
    loadings: dict[Hashable, np.ndarray] = field(default_factory=dict)
    variance_at: Callable[[Values], np.ndarray] | None = None
    shift_at: Callable[[Values], np.ndarray] | None = None

    @classmethod
    def of_no_unknowns(cls, index: pd.Index, kept: np.ndarray) -> "NewRows":
        return cls(Expression.constant(none := np.zeros(len(kept))), none, index, kept)


@dataclass(frozen=True)
class Derived:
    """A parameter of effects that has no line, as a function of a component's coefficients.

    link: the scale of its Wald interval.
    """

    effect: str
    parameter: str
    component: str
    value: Callable[[np.ndarray], float]
    link: Link


@dataclass(frozen=True)
class Predictor:
    """One line of a model. Its rows are the data's, or the levels of `effect` if it has one.

    at: takes new data or None, the unknowns' values, and whether to include the effects.
    averaged: takes the first two and the prior variance of an expression, and gives the rows and
        their natural values averaged over the effects. Another link may follow, with a matrix
        of shifts: the average is then of that link's value, for each row of shifts.
    sampled: takes new data or None, the values and that prior variance. It gives the rows, and a
        function from standard normals by key to the predictor with the effects that they give.
    variance_of: the effects, and which of them, if this is their variance.
    terms: the term of the equation to which each coefficient belongs.
    levels: (coefficients,), marks those giving the level of a parameter whose 0 is no hypothesis.
    aliases: each dropped column, by term and label, as a combination of those that were kept.
    columns: the data in its rows.
    grid: gives it on a grid of its variables.
    """

    expression: Expression
    link: Link
    index: pd.Index
    effect: str | None = None
    parameter: str | None = None  # its name in a table of variances
    at: Callable[[object, Values, bool], NewRows] | None = None
    is_linear: bool = True  # otherwise `at` alone gives it
    averaged: Callable[..., tuple[NewRows, np.ndarray]] | None = None
    sampled: Callable[..., tuple[NewRows, Callable[[StandardNormal], np.ndarray]]] | None = None
    variance_of: tuple[Unknown, slice] | None = None
    terms: tuple[str, ...] = ()
    levels: np.ndarray | np.bool_ = np.False_
    aliases: pd.DataFrame = field(default_factory=lambda: NO_TABLE)
    columns: pd.DataFrame = field(default_factory=lambda: NO_TABLE)
    grid: Any = None


@dataclass(frozen=True)
class Curve:
    """A structure's part of a line, against the columns that it runs along.

    expression: gives it by row, with the line's other fixed terms at their means; None if it is
        the whole line.
    """

    component: str
    columns: list[pd.Series]
    series: pd.Series | None
    expression: Callable[[], Expression] | None


@dataclass(frozen=True)
class Errors:
    """The correlation R of a normal response's errors.

    whitener: from the unknowns' values, a sparse W, (rows, rows), with W R W' = I. It gives each
        error's innovation, given the earlier ones.
    series: (rows of the response's term in the model,), the set of rows that each is tied to.
    """

    whitener: Callable[[Values], sparse.csr_array]
    series: np.ndarray


@dataclass(frozen=True)
class Observed:
    """A response: its density by row, and the components that are that density's parameters.

    index, kept: the labels of the input's rows, and the positions of those used, (rows,).
    read: checks new numbers for it, and gives them as its term's data.
    covariates: the columns that its right-hand sides and its density use.
    in_turn: draws it, if each row's parameters depend on the rows before. It takes the unknowns'
        values, the parameters by row, and a function that draws one row from its own.
    timeline: for event times, those observed and how the baseline hazard follows from the fit.
    source_rows: for grouped durations, the positions of the input's rows that gave periods.
    errors: their correlation, if they have one. `term` is then their density one by one.
    reader: gives what its density needs in new rows beside its lines, such as weights and trials.
    """

    name: str
    family: Family
    term: Term
    components: tuple[str, ...]
    index: pd.Index
    kept: np.ndarray
    read: Callable[[object], Values]
    covariates: tuple[str, ...]
    in_turn: Callable[..., np.ndarray] | None = None
    timeline: Any = None
    source_rows: np.ndarray | None = None
    errors: Errors | None = None
    reader: Any = None

    @property
    def law(self) -> Law:
        assert self.term.law is not None
        return self.term.law

    @property
    def lines(self) -> list[str]:
        """The components that are no vectors."""
        pairs = zip(self.components, self.family.parameters.values(), strict=True)
        return [name for name, parameter in pairs if not parameter.size]

    @property
    def columns(self) -> list[np.ndarray]:
        if self.is_timed:
            return [getattr(self.timeline.spells, name) for name in self.family.variates]
        return [self.term.data[name] for name in self.family.variates]

    @property
    def is_grouped(self) -> bool:
        return self.source_rows is not None

    @property
    def is_timed(self) -> bool:
        return self.timeline is not None and not self.is_grouped

    def series(self, values: np.ndarray, name: str) -> pd.Series:
        """On the input's index, with NaN in the rows that were left out."""
        return on_index(values, self.index, self.kept, name)


def on_index(values: np.ndarray, index: pd.Index, kept: np.ndarray, name: str) -> pd.Series:
    full = np.full(len(index), np.nan)
    full[kept] = values
    return pd.Series(full, index, name=name)


@dataclass(frozen=True)
class Description:
    """responses: their terms come first in the model, in this order.

    vectors: the link of each vector parameter.
    covariates_at: by response, from new data to its density's covariates and the rows with them.
    recipe, rebuild: what the model was built from, and the function that builds from it.
    learnt: by response, what its expressions have learnt from the data.
    is_structural: whether more than its terms' data depends on the responses.
    first_order_doubts: reasons not to trust a first-order fit of it.
    """

    equations: tuple[str, ...] = ()
    family: str | None = None
    predictors: dict[str, Predictor] = field(default_factory=dict)
    derived: tuple[Derived, ...] = ()
    responses: tuple[Observed, ...] = ()
    curves: dict[str, Curve] = field(default_factory=dict)
    vectors: dict[str, Link] = field(default_factory=dict)
    covariates_at: dict[str, Callable[[object], tuple[Values, np.ndarray]]] = field(
        default_factory=dict
    )
    recipe: Any = None
    rebuild: Any = None
    learnt: dict[str, Any] = field(default_factory=dict)
    is_structural: bool = False
    n_missing: int = 0
    notes: tuple[str, ...] = ()
    first_order_doubts: tuple[str, ...] = ()
