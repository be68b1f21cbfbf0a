"""What a model was built from, kept so that it can be saved or built again."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hlik.families.density import Family
from hlik.formula.columns.evaluator import Scope
from hlik.formula.columns.frames import plain_column
from hlik.formula.columns.roles import as_labels, in_role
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
    frequency_weights: str | ArrayLike | None = None
    precision_weights: str | ArrayLike | None = None
    known_phi: Callable[..., Any] | None = None

    def __repr__(self) -> str:
        return f"<hlik Response: {self.equations!r}, {getattr(self.family, 'name', self.family)}>"


def _extended(column: pd.Series, last: pd.Series) -> pd.Series:
    """With one more value, spelt as the column spells it."""
    if last.notna().all():
        like = plain_column(column.dropna())
        last = plain_column(last.reset_index(drop=True))
        is_text_for_numbers = last.dtype == object and like.dtype != object
        last = as_labels(last, like) if is_text_for_numbers else in_role(last, like, True)
    if not isinstance(column.dtype, pd.CategoricalDtype):
        both = [column, last] if column.dtype == last.dtype else [column.astype(object), last]
        return pd.concat(both, ignore_index=True)
    levels = column.cat.categories.union(pd.Index(list(last.dropna())), sort=False)
    values = pd.concat([column.astype(object), last.astype(object)])
    return pd.Series(pd.Categorical(values, levels, column.cat.ordered))


@dataclass(frozen=True)
class Recipe:
    """responses: by name, which is empty for a lone one. Each has only the columns that it uses,
        and its family's name if that is built in.
    replaced: numbers that stand in for the responses' own.
    learnt: by response, the memory of an earlier table, for a model that must not learn afresh.
    stored: by response, what was learnt from rows that its data no longer have.
    precision_columns: by response, the column that its precision weights came from.
    """

    responses: dict[str, Response]
    effects: tuple[Any, ...]
    scope: Scope
    replaced: ResponseData = ()
    learnt: dict[str, dict] = field(default_factory=dict)
    priors: Any = None
    stored: dict[str, dict] = field(default_factory=dict)
    precision_columns: dict[str, str | None] = field(default_factory=dict)

    def with_row(self, name: str, row: pd.DataFrame, like: int, learnt: dict) -> "Recipe":
        """With one more row, of weight 1, that copies row `like` in the columns it lacks."""
        old = self.responses[name]
        columns = {}
        for label, column in old.data.items():
            last = row[label] if label in row else column.iloc[[like]]
            columns[label] = _extended(column, last)
        data = pd.DataFrame(columns, pd.RangeIndex(len(old.data) + 1))
        weights: dict[str, Any] = {
            option: np.append(each, 1.0)
            for option in WEIGHTS
            if (each := getattr(old, option)) is not None
        }
        longer = replace(old, data=data, **weights)
        return replace(self, responses=self.responses | {name: longer}, replaced=(), learnt=learnt)
