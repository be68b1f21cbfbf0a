"""The unknowns of a model: fixed effects, random effects and dispersion parameters."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property, lru_cache, partial
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from hlik.families.links import Link
from hlik.terms.expression import Expression, Matrix, zeros


class Role(IntEnum):
    """What an unknown is to the criteria. The engine orders its coordinates in this way."""

    V = 1  # effects in the mean
    B = 2  # effects in a dispersion
    BETA = 3  # fixed effects of the mean
    TAU = 4  # every other parameter


@dataclass(frozen=True)
class Profiled:
    """Marks unknowns that are eliminated with the effects, but maximised and not integrated.

    In their measure, the two differ by these constants at the first and the second order.
    """

    first: float
    second: float


@lru_cache(maxsize=8)
def _identity(size: int) -> Matrix:
    return sparse.eye_array(size, format="csr")


@lru_cache(maxsize=64)
def _no_rows(size: int) -> Matrix:
    return sparse.csr_array((0, size))


class Unknown(Expression):
    """A named vector to estimate. Its start and its guesses are (size,).

    labels: the names of its elements, or a function that gives them.
    start: where the user wants the search to begin; NaN where they have not said.
    guess: where it begins otherwise. Unlike `start`, a guess is improved before the search.
    other_guesses: tried as well, where nothing is known about the density.
    unit: for a dispersion, the change in its predictor that counts as a large one.
    shown_through: a link, if the unknown is a log that the user sees through that link.
    suggest: gives a better guess from the other unknowns' first estimates.
    describes_b: whether it is a parameter of the distribution of stage-2 effects.
    is_shape: whether it is one of the `shapes` of a density's `Law`.
    starts_held: whether it is a shape that keeps its guess until the rest has been fitted.
    is_structured: whether they are the effects of a structure, and not of independent levels.
    constraints: a sparse C, (constraints, size). The effects' density has the factor delta(C v).
    pinned: one element for each constraint; given these, the density of the rest is proper.
    reported: for effects that are coefficients of a basis, the values to report, and their labels.
    """

    def __init__(
        self,
        name: str,
        size: int,
        role: Role,
        start: ArrayLike | None = None,
        labels: pd.Index | Callable[[], pd.Index] | None = None,
    ) -> None:
        if not isinstance(name, str) or not name:
            raise TypeError(f"The name of an unknown must be a string, not {name!r}.")
        if not isinstance(size, Integral) or size < 0:
            raise ValueError(f"The size of {name!r} must be a whole number, not {size!r}.")
        super().__init__({self: _identity(int(size))}, np.zeros(size))
        self.name: str = name
        self.role: Role = role
        self._labels: pd.Index | Callable[[], pd.Index] = (
            partial(pd.RangeIndex, size) if labels is None else labels
        )
        self.start: np.ndarray = (
            np.full(size, np.nan) if start is None else self.filled(start, "start")
        )
        self.guess: np.ndarray = np.zeros(size)
        self.other_guesses: list[np.ndarray] = []
        self.unit: float | None = None
        self.shown_through: Link | None = None
        self.suggest: Callable[[Any], np.ndarray] | None = None
        self.describes_b: bool = False
        self.is_shape: bool = False
        self.starts_held: bool = False
        self.is_structured: bool = False
        self.constraints: sparse.csr_array = _no_rows(int(size))
        self.pinned: np.ndarray = np.arange(0)
        self.reported: tuple[Expression, pd.Index] | None = None
        self.profiled: Profiled | None = None

    @cached_property
    def labels(self) -> pd.Index:
        return self._labels() if callable(self._labels) else self._labels

    @property
    def is_random(self) -> bool:
        return self.role < Role.BETA

    def __repr__(self) -> str:
        return f"<hlik unknown {self.name!r} of size {self.size}>"

    def __getitem__(self, index: Any) -> Expression:
        rows = self._rows(index)
        kind = np.int32 if max(len(rows), self.size) < 2**31 else np.int64
        layout = (np.ones(len(rows)), rows.astype(kind), np.arange(len(rows) + 1, dtype=kind))
        return self._times(sparse.csr_array(layout, shape=(len(rows), self.size)))

    def _times(self, matrix: Matrix) -> Expression:
        return Expression({self: matrix}, zeros(matrix.shape[0]))

    def shown(self, values: np.ndarray) -> np.ndarray:
        """Values on the scale on which the user sees them."""
        return values if self.shown_through is None else self.shown_through.to_eta(np.exp(values))

    def shown_slope(self, values: np.ndarray) -> np.ndarray:
        if self.shown_through is None:
            return np.ones(self.size)
        return np.exp(values) / np.asarray(self.shown_through.slope(self.shown(values)))

    def filled(self, values: ArrayLike, option: str) -> np.ndarray:
        """One finite number for each element, from a number or a vector."""
        try:
            numbers = np.broadcast_to(np.asarray(values, dtype=float), self.size).copy()
        except (TypeError, ValueError):
            raise ValueError(
                f"`{option}` for {self.name!r} must be one number or {self.size}, not {values!r}."
            ) from None
        if not np.isfinite(numbers).all():
            raise ValueError(f"`{option}` for {self.name!r} must be finite, not {values!r}.")
        return numbers


def fixed(name: str, size: int = 1, *, start: ArrayLike | None = None) -> Unknown:
    """Fixed effects of the mean (beta)."""
    return Unknown(name, size, Role.BETA, start)


def random(name: str, size: int = 1, *, stage: int = 1, start: ArrayLike | None = None) -> Unknown:
    """Random effects: stage 1 (v) in the mean, stage 2 (b) in a dispersion or a variance."""
    if stage not in (1, 2):
        raise ValueError(f"The stage of {name!r} must be 1 or 2, not {stage!r}.")
    return Unknown(name, size, Role(stage), start)


def dispersion(name: str, size: int = 1, *, start: ArrayLike | None = None) -> Unknown:
    """Any other parameters (tau): dispersions, variances, correlations, shapes.

    They are unconstrained, so let a variance enter by its log.
    """
    return Unknown(name, size, Role.TAU, start)
