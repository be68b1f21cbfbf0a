"""One variable of a design as columns of numbers: a factor by its contrasts."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.materializers.types import FactorValues
from formulaic.transforms import C
from formulaic.utils.cast import as_columns
from scipy import sparse

from hlik.formula.columns.algebra import Symbol
from hlik.formula.columns.arithmetic import bare, is_number, kind_of, shape_of
from hlik.formula.columns.code import explained
from hlik.formula.columns.table import Table
from hlik.labels import plain, positions
from hlik.limits import spend
from hlik.structures.order import for_contrasts

_AS_ARRAYS = ModelSpec(formula=[], output="numpy")
_AS_SPARSE = ModelSpec(formula=[], output="sparse")

_OTHER_CONTRASTS = re.compile(
    r"ordered|poly|helmert|diff|custom|[\[{]", re.IGNORECASE
)  # with few zeros
_NUMBERED_BASE = re.compile(r"contr\.treatment\s*\(\s*(?:base\s*=\s*)?([1-9]\d*)\s*\)")
_IN_ORDER = re.compile(r"^ordered\s*\(|^C\s*\(.*\b(contr\.(poly|diff)|Poly|Diff)\b")


def _metadata(value: Any) -> Any:
    return FactorValues(value).__formulaic_metadata__


def _is_factor(value: Any, is_column: bool) -> bool:
    if (kind := _metadata(value).kind.value) != "unknown":
        return kind == "categorical"
    if is_number(value):  # but whole numbers too long for any integer type are labels
        return is_column and value.dtype == object
    return len(shape_of(value)) == 1 and kind_of(value) in ("O", "S", "U")


def _require_one_meaning(code: str, levels: pd.Index) -> None:
    """R's base is a position, and formulaic's a label."""
    found = _NUMBERED_BASE.search(code)
    if found and list(levels[int(found[1]) - 1 :][:1]) != [int(found[1])]:
        raise ValueError(
            f"In {code}, R would take the level in place {found[1]} as the reference, and "
            f"formulaic the one labelled {found[1]}. Give its label, as in Treatment({found[1]})."
        )


class Coding:
    """It is learnt from the variable's value in the fit's rows.

    width: its columns, or a factor's levels.
    has_level: whether those columns span a constant.
    """

    def __init__(self, symbol: Symbol, table: Table, value: Any) -> None:
        self.label, self.variable = symbol.label, table.variable(symbol.code, symbol.is_name)
        self.levels: pd.Index | None = None
        self._is_treatment = symbol.is_name or not _OTHER_CONTRASTS.search(symbol.code)
        self._states: dict[bool, dict] = {True: {}, False: {}}
        if _is_factor(value, symbol.label in table.columns):
            with explained(self.label):
                self.levels = pd.Series(bare(value)).astype("category").cat.categories
            _require_one_meaning(symbol.code, self.levels)
            if _IN_ORDER.search(symbol.code) and not symbol.is_name:
                self.levels = for_contrasts(self.levels, pd.Series(bare(value), name=self.label))
            value = value if _metadata(value).encoder else C(value)
            self.variable.is_factor = True
        self._metadata = _metadata(value)
        self.has_level = bool(self._metadata.spans_intercept)
        self.is_condition = (
            self.levels is None and len(shape_of(value)) == 1 and kind_of(value) == "b"
        )
        if self.is_condition:  # as in R, it is a factor whose one contrast is itself
            self.has_level, self.width = True, 2
        elif self.levels is not None:
            self.width = len(self.levels)
        else:
            self.width = len(value) if isinstance(value, Mapping) else (*shape_of(value), 1, 1)[1]

    def _as_factor(self, value: Any, table: Table, is_sparse: bool = False) -> pd.Series:
        assert self.levels is not None
        labels = pd.Series(bare(value), name=self.label)
        codes = positions(self.levels, labels)
        for row in np.flatnonzero(codes < 0)[:1]:
            listed = ", ".join(repr(plain(each)) for each in self.levels[:10])
            raise ValueError(
                f"{self.label} is {plain(labels.iloc[row])!r} in row {table.row(row)}, which is "
                f"not among the levels of the fit: {listed}{', ...' * (self.width > 10)}."
            )
        spend(
            self.width**2 + (1 if is_sparse else self.width) * len(codes),
            f"the levels of {self.label}",
        )
        return pd.Series(pd.Categorical.from_codes(codes, self.levels))

    def _require_numbers(self, part: Any, table: Table) -> np.ndarray:
        part = np.asarray(bare(part))
        if part.dtype.kind in "mM" or isinstance(part.flat[0], pd.Timestamp):
            raise ValueError(
                f"Column {self.label!r} holds times. Convert it to a number, or use "
                f"C({self.label})."
            )
        if not is_number(part):
            raise ValueError(
                f"{self.label!r} must be numeric, but row {table.row(0)} holds "
                f"{plain(part.flat[0])!r:.100}."
            )
        if part.ndim and len(part) != len(table):
            raise ValueError(f"{self.label!r} has {len(part):,} values for {len(table):,} rows.")
        return part if part.ndim else np.broadcast_to(part, len(table))

    @property
    def entries(self) -> int:
        """About how many of its columns are not zero in a row."""
        is_plain = self.levels is not None and self._is_treatment
        return 1 if is_plain else self.width

    def sparse_columns(self, value: Any, table: Table, reduced: bool) -> tuple[list[str], Any]:
        if self.entries == self.width:
            names, matrix = self.columns(value, table, reduced)
            return names, sparse.csr_array(matrix, dtype=float)
        value = self._as_factor(value, table, is_sparse=True)
        with explained(self.label):
            value = self._metadata.encoder(value, reduced, [], self._states[reduced], _AS_SPARSE)
        metadata = _metadata(value)
        names = [
            metadata.get_format().format(name=self.label, field=e) for e in metadata.column_names
        ]
        return names, sparse.csr_array(bare(value), dtype=float)

    def columns(self, value: Any, table: Table, reduced: bool) -> tuple[list[str], np.ndarray]:
        """Their names, and the rows by columns."""
        if (encoder := self._metadata.encoder) is not None:
            value = value if self.levels is None else self._as_factor(value, table)
            with explained(self.label):
                value = encoder(value, reduced, [], self._states[reduced], _AS_ARRAYS)
        metadata, value = _metadata(value), bare(value)
        if isinstance(value, Mapping | pd.DataFrame):
            parts = {k: e for k, e in as_columns(value).items() if not str(k).startswith("__")}
            if reduced and metadata.spans_intercept:
                del parts[metadata.drop_field]
            fields = list(parts)
            matrix = np.column_stack([self._require_numbers(e, table) for e in parts.values()])
        elif 0 in shape_of(value):
            fields, matrix = [], np.zeros((len(table), 0))
        elif (matrix := self._require_numbers(value, table)).ndim == 1:
            if self.is_condition and not reduced:
                names = [f"{self.label}[{truth}]" for truth in (False, True)]
                return names, np.column_stack([1 - matrix, matrix])
            return [self.label], matrix[:, None]
        else:
            fields = list(metadata.column_names or range(matrix.shape[1]))
        if matrix.shape[1:] != (len(fields),):
            raise ValueError(f"{self.label!r} must be a vector or a matrix.")
        return [metadata.get_format().format(name=self.label, field=e) for e in fields], matrix
