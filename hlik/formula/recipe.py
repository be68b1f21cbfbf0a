"""What a model was built from, kept so that it can be saved or built again."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from hlik.families.density import Family
from hlik.terms.description import ResponseData

WEIGHTS = ("frequency_weights", "precision_weights")


@dataclass(frozen=True, eq=False)
class Response:
    """One of several responses: its equations, and the arguments of `hlik.fit` that are its own.

    data: its own table, in place of the one that the responses share.
    """

    equations: str | Sequence[str]
    _: KW_ONLY
    family: str | Family = "gaussian"
    data: Any = None
    link: Any = None
    frequency_weights: Any = None
    precision_weights: Any = None
    known_phi: Callable[..., Any] | None = None

    def __repr__(self) -> str:
        return f"<hlik Response: {self.equations!r}, {getattr(self.family, 'name', self.family)}>"


@dataclass(frozen=True)
class Recipe:
    """responses: by name, which is empty for a lone one. Each has only the columns that it uses,
        and its family's name if that is built in.
    replaced: numbers that stand in for the responses' own.
    """

    responses: dict[str, Response]
    effects: tuple[Any, ...]
    context: dict[str, Any]
    replaced: ResponseData = ()

    def with_row(self, name: str, row: pd.DataFrame, like: int) -> "Recipe":
        """With one more row, of weight 1, that copies row `like` in the columns it lacks."""
        old = self.responses[name]
        given = {column: row[column].to_numpy() for column in old.data if column in row}
        last = old.data.iloc[[like]].assign(**given)
        data = pd.concat([old.data, last], ignore_index=True)
        for label, column in old.data.items():
            if isinstance(column.dtype, pd.CategoricalDtype):
                levels = column.cat.categories.union(pd.Index(list(last[label])), sort=False)
                data[label] = pd.Categorical(data[label], levels)
        weights: dict[str, Any] = {
            option: np.append(each, 1.0)
            for option in WEIGHTS
            if (each := getattr(old, option)) is not None
        }
        longer = replace(old, data=data, **weights)
        return replace(self, responses=self.responses | {name: longer}, replaced=())
