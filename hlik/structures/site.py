"""The interface through which a structure builds its part of a model."""

from collections.abc import Callable, Collection, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import linalg, sparse

from hlik.derivatives.inputs import MAX_DENSE_ENTRIES
from hlik.errors import OverLimit
from hlik.families.links import Link, as_link
from hlik.limits import spend
from hlik.terms.description import PerRow
from hlik.terms.expression import Expression, Matrix
from hlik.terms.term import Term
from hlik.terms.unknown import Role, Unknown


@dataclass(frozen=True, eq=False)
class Structure:
    name: str
    build: Callable[..., Any]
    takes_tag: bool = False

    def __repr__(self) -> str:
        return f"<hlik structure {self.name}>"


def structure(build: Callable[..., Any]) -> Structure:
    """Make a structure from a function `build(site, *columns, **options)`.

    It gets the columns that the equation names, as pandas Series, adds its effects and their
    density through `site`, and returns their expression in each row.
    """
    if not callable(build):
        raise TypeError(f"A structure must be a function of a site and columns, not {build!r}.")
    return Structure(getattr(build, "__name__", "structure"), build)


def taggable(build: Callable[..., Any]) -> Structure:
    """A structure that takes `tag=`, since its effects are N(0, lam C) with C free of lam.

    Each term that holds the effects must take the log of lam as its input `log_lam`.
    """
    return Structure(build.__name__, build, takes_tag=True)


@dataclass(frozen=True)
class Share:
    """The effects that one of several variances describes, and the reported ones likewise."""

    label: str
    elements: slice
    rows: slice


@dataclass(frozen=True)
class Request:
    """A parameter of some effects. With `codes`, its line may differ between their levels."""

    name: str
    link: Link
    start: float
    levels: pd.Index | None = None
    codes: np.ndarray | None = None
    held: float | None = None
    is_variance: bool = False  # then `start` multiplies the effects' apparent spread
    part: "Share | None" = None

    @property
    def key(self) -> str:
        return f"{self.name}({self.part.label})" if self.part and self.part.label else self.name


class Site:
    """One use of a structure in one equation.

    name: that of its effects, such as `mu|ar1(t)`.
    """

    def __init__(
        self,
        name: str,
        role: Role,
        parameter: Callable[["Site", Request], Expression],
        known: Callable[[pd.Series], pd.Index],
        declared: Callable[[pd.Series], pd.Series],
        most_fixed: int,
        of_tag: dict[Any, Any] | None,
    ) -> None:
        self.name = name
        self._role, self._parameter, self._known = role, parameter, known
        self._declared = declared  # gives a categorical its unused categories again
        self._most_fixed, self._of_tag, self._is_tagged = most_fixed, of_tag, of_tag is not None
        self._unknown: Unknown | None = None
        self._terms: list[Term] = []
        self._notes: list[str] = []
        self._fixed: Callable[..., pd.DataFrame] | None = None
        self._predict: Callable[..., tuple[Expression, PerRow]] | None = None
        self._is_smooth, self._has_picture = False, True

    def effects(self, labels: Collection[Hashable]) -> Unknown:
        """The effects, one for each label. Their stage is that of the equation."""
        if self._unknown is not None:
            raise ValueError(f"The structure of {self.name!r} asks for its effects twice.")
        spend(30 * len(labels), f"the effects {self.name!r}")
        self._unknown = Unknown(self.name, len(labels), self._role, labels=pd.Index(labels))
        self._unknown.is_structured = True
        return self._unknown

    def report(self, values: Expression, labels: Collection[Hashable]) -> None:
        """What `ranef` gives, if the effects are only coefficients of a basis."""
        self._effects.reported = (values, pd.Index(labels))

    def known_levels(self, column: pd.Series) -> pd.Index:
        """A column's sorted levels, with those of unused categories and of rows left out."""
        return self._known(column)

    def variance(self, *, scale: float = 1.0, codes: np.ndarray | None = None) -> Expression:
        """The log of the component `var(name)`, which starts at `scale` times the effects' spread.

        With each row's `codes` among the effects, it has a row for each effect and may be modelled.
        """
        labels = None if codes is None else self._effects.labels
        return self._parameter(
            self, Request("var", as_link("log"), scale, labels, codes, None, True)
        )

    def parameter(
        self, name: str, link: str | Link, start: float, *, held: float | None = None
    ) -> Expression:
        """Another component, on its link scale. `start` and `held` are on its natural scale."""
        resolved = as_link(link)
        if held is not None and not (
            isinstance(held, int | float) and np.isfinite(resolved.to_eta(float(held)))
        ):
            raise ValueError(f"{name}={held!r} is outside the range of {name}({self.name}).")
        return self._parameter(self, Request(name, resolved, start, held=held))

    def add(self, term: Term) -> None:
        """Add an `EffectTerm` to the density of the effects."""
        self._terms.append(term.described(f"{self.name!r}", term.row_labels))

    def constrain(self, rows: Matrix, pinned: ArrayLike | None = None) -> None:
        """Keep `rows @ effects` at 0. With orthonormal rows, the density is that of the subspace.

        pinned: an effect for each row, given which the density is proper.
        """
        if self._effects.size < 2 * rows.shape[0]:
            raise ValueError(
                f"{self.name!r} has {self._effects.size} effects, too few for its "
                f"{rows.shape[0]} constraints. Use fixed effects."
            )
        if pinned is None:
            dense = rows.toarray() if sparse.issparse(rows) else rows
            pinned = linalg.qr(dense, mode="r", pivoting=True)[1][: len(dense)]
        self._effects.constraints, self._effects.pinned = sparse.csr_array(rows), np.asarray(pinned)

    def require_fixed(self, columns: Callable[..., pd.DataFrame]) -> None:
        """Add to the fixed part whatever it lacks of `columns(*the structure's columns)`."""
        self._fixed = columns

    def predict_with(self, function: Callable[..., tuple[Expression, PerRow]]) -> None:
        """`function(parameters, *columns)` gives the effects in new rows, and the variance that
        remains given those fitted. `parameters` has the natural values by name, `"var"` first."""
        self._predict = function

    def note(self, text: str) -> None:
        """Add a sentence to the summary."""
        self._notes.append(text)

    def _variance_of(self, label: str, scale: float, elements: slice, rows: slice) -> Expression:
        """The log of the component `var(name, label)`."""
        part = Share(label, elements, rows)
        return self._parameter(
            self, Request("var", as_link("log"), scale, is_variance=True, part=part)
        )

    def _smooth(self, fixed: Callable[..., pd.DataFrame], has_picture: bool) -> None:
        """As `require_fixed`, for a function that takes `by` too. Marginal means keep a smooth."""
        self._fixed, self._is_smooth, self._has_picture = fixed, True, has_picture

    def _once(self, function: Callable[[Any], Any], matrix: Any) -> Any:
        """The members of a tag have the same matrix, so they share what is found from it."""
        found = {} if self._of_tag is None else self._of_tag
        if function not in found:
            found[function] = function(matrix)
        return found[function]

    def _require_room(self, fixed: int, rows: int) -> None:
        """For this many fixed columns, and as many constraints on this many effects or rows."""
        if fixed > self._most_fixed or fixed * rows > MAX_DENSE_ENTRIES / 4:
            raise OverLimit(
                f"{self.name!r} brings {fixed:,} fixed columns, too many for its {rows:,} rows or "
                "effects."
            )
        spend(4 * fixed * (rows + fixed), f"the effects {self.name!r}")

    @property
    def _effects(self) -> Unknown:
        if self._unknown is None:
            raise ValueError(f"The structure of {self.name!r} must ask for its effects first.")
        return self._unknown
