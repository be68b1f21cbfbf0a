"""A model's equations split into the candidates and the ordinary model that remains."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from hlik.formula.build import from_readings
from hlik.formula.columns.design import design
from hlik.formula.columns.frames import as_frame
from hlik.formula.columns.table import column_of
from hlik.formula.reading import Reading, read
from hlik.formula.recipe import Recipe
from hlik.formula.terms.lines import letters
from hlik.labels import composed
from hlik.terms.model import Model
from hlik.terms.term import EffectTerm


class Split:
    """matrix: the candidates that vary, as the penalty sees them.

    labels: all of them. `varies` marks those in the matrix.
    """

    def __init__(self, recipe: Recipe, missing: str, standardize: bool) -> None:
        self._recipe = recipe
        reading = self.reading = read("", recipe, missing)
        self._design = design(reading.equations[0].fixed, reading.table)
        self.weights = reading.weights.get("frequency_weights", np.ones(len(reading.table)))
        self.model = self.remaining()
        self.component = reading.components[0]
        if self.model.terms[0].law is None:
            raise ValueError(
                "select() needs a response that splits into rows, unlike a recursion or residual()."
            )
        if reading.family.thresholds or len(self.model.profiled) + 1 < sum(
            not isinstance(each, EffectTerm) and each.repeats is None for each in self.model.terms
        ):
            raise ValueError(f"select() does not take the family {reading.family.name!r}.")
        kept = self.model.unknowns[self.component].labels
        self._own = ~self._design.labels.isin([*kept, "Intercept"])
        self.labels, matrix = self._design.labels[self._own], self._design.matrix[:, self._own]
        self.has_level = "Intercept" in kept or bool(self.model.profiled or reading.periods)
        self.centres = np.average(matrix, axis=0, weights=self.weights) * self.has_level
        spreads = np.sqrt(np.average((matrix - self.centres) ** 2, axis=0, weights=self.weights))
        self.varies = spreads > 1e-11 * np.abs(self.centres)
        if not self.varies.any():
            raise ValueError(f"{reading.equations[0].text!r} has no candidate to select among.")
        self._scales = spreads[self.varies] if standardize else np.ones(self.varies.sum())
        self.matrix = (matrix - self.centres)[:, self.varies] / self._scales
        self.terms = np.array(self._design.terms)[self._own][self.varies]

    def remaining(self, rows: np.ndarray | None = None) -> Model:
        """The model without candidates, in which only these rows count."""
        reading, first = self.reading, self.reading.equations[0]
        fixed = "1" if "Intercept" in self._design.labels else "0"
        fixed = first.fixed.partition(" + 1")[0] + " - 1" if reading.periods else fixed
        weights = {} if rows is None else {"frequency_weights": self.weights * rows}
        reduced: Reading = replace(
            reading,
            by_component=reading.by_component
            | {letters(reading.components[0]): replace(first, fixed=fixed)},
            weights=reading.weights | weights,
        )
        return from_readings(self._recipe, {"": reduced})

    def in_units(self, beta: np.ndarray) -> np.ndarray:
        found = np.zeros(len(self.labels))
        found[self.varies] = beta / self._scales
        return found

    def at(self, new: Any) -> np.ndarray:
        """The candidates in new rows, or in the fit's own; NaN where one is missing."""
        if new is None:
            return self._design.matrix[:, self._own]
        table, index, kept = self.reading.table.new_rows(new, self._design.variables)
        matrix = np.full((len(index), len(self.labels)), np.nan)
        if len(kept):
            matrix[kept] = self._design.at(table)[:, self._own]
        return matrix

    def clusters(self, column: str | None, folds: int) -> np.ndarray:
        """Rows that share a level of any factor; if that leaves too few sets, of the finest."""
        reading, table = self.reading, self.reading.table
        sources = reading.kept if reading.source_rows is None else reading.source_rows
        if column is not None:
            labels = column_of(as_frame(self._recipe.responses[""].data), column).iloc[sources]
            if labels.isna().any():
                raise ValueError(f"`clusters` names {column!r}, which has missing values.")
            return pd.factorize(composed(labels), sort=True)[0][self._of_source]
        factors = [term.factors for each in reading.equations for term in each.random]
        panels = [call.by for each in reading.equations for call in each.structures]
        factors += [(by,) for by in panels if by and by in table.columns]
        groupings = [table.groups(each)[0] for each in factors] or [self._of_source]
        rows = np.arange(len(table))
        firsts = [np.unique(codes, return_index=True)[1][codes] for codes in groupings]
        links = sum(
            sparse.csr_array((np.ones(len(rows)), (rows, e)), (len(rows),) * 2) for e in firsts
        )
        count, labels = connected_components(links, directed=False)
        return labels if count >= folds else max(groupings, key=np.max)

    @property
    def _of_source(self) -> np.ndarray:
        """Each row's place among the input's rows, which differs only for person-periods."""
        periods = self.reading.periods
        return np.arange(len(self.reading.table)) if periods is None else periods.rows
