"""Made-up rows on which a model has the same unknowns as on its data.

They hold the labels of its effects and the levels of its factors. Columns that are not read
together are not paired as they were, and any other column has one typical value.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hlik.formula.columns.arithmetic import is_number
from hlik.formula.columns.evaluator import Variable, names_in
from hlik.formula.columns.rows import in_rows
from hlik.formula.reading import Reading, read
from hlik.formula.syntax.equations import Equation
from hlik.formula.syntax.responses import is_timed, response_codes
from hlik.formula.terms.lines import variables
from hlik.labels import plain
from hlik.limits import spend
from hlik.terms.model import Model

Key = tuple[list[str], list[pd.Series]]  # columns, and what a model tells apart in them


def without_unused(column: pd.Series) -> pd.Series:
    """An unused category between used ones may be a gap, so a made-up label keeps its place."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return column
    codes, labels = column.array.codes, column.cat.categories
    used = np.unique(codes[codes >= 0])
    labels, gaps = labels[used[0] : used[-1] + 1], np.arange(used[-1] + 1 - used[0])
    if len(gaps := np.setdiff1d(gaps, used - used[0])):
        own, far = list(labels), 10_000 + np.arange(len(gaps))
        if labels.dtype.kind in "iufmM":
            unit = pd.Timedelta(days=1) if labels.dtype.kind in "mM" else 1
            last = plain(max(own[k] for k in used - used[0]))
            made_up = [last + int(each) * unit for each in far]
        else:
            made_up = [f"(unused level {each})" for each in gaps]
        for place, each in zip(gaps, made_up, strict=True):
            own[place] = each
        labels = pd.Index(own, tupleize_cols=False)
    codes = np.where(codes < 0, -1, codes - used[0])
    return pd.Series(
        pd.Categorical.from_codes(codes, labels, column.cat.ordered), column.index, name=column.name
    )


def _in_used_rows(column: pd.Series, kept: np.ndarray) -> pd.Series:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return without_unused(column.iloc[kept].reset_index(drop=True))
    return in_rows(column, kept)


def _labels(reading: Reading) -> Iterator[Key]:
    """Those of the effects, strata and series of errors."""
    table = reading.table
    for equation in reading.equations:
        of_errors = Equation("", "", residual=equation.residual)
        lists = [each.factors for each in equation.random]
        for names in [*lists, equation.strata, variables(of_errors, table.columns.columns)]:
            own = [name for name in names if name in table.columns]
            yield own, [table.columns[name] for name in own]
        for call in equation.structures:
            pairs = [(each, table.series(each)) for each in map(table.variable, call.codes)]
            if call.by and "by" in call.joiner and is_number(pairs[-1][1]):
                del pairs[-1]  # it multiplies the effects, and labels none
            yield [name for each, _ in pairs for name in each.names], [e for _, e in pairs]


def _keys(reading: Reading, of_levels: list[str]) -> Iterator[Key]:
    """of_levels: the columns that describe the levels of some effect."""
    table, left = reading.table, reading.left
    for names, values in (each for each in _labels(reading) if each[0]):
        by_level = table.columns[of_levels].groupby(values, observed=True)
        yield [*names, *(e for e in of_levels if by_level[e].nunique().max() == 1)], values
    factors = [e for e in table.memory.values() if isinstance(e, Variable) and e.is_factor]
    codes = response_codes(left)
    if periods := reading.periods:
        names = [name for code in codes for name in names_in(code, table.columns.columns)]
        yield names, [table.columns[periods.column], table.columns[reading.equations[0].left]]
    elif reading.family.thresholds or is_timed(left):
        factors.append(table.variable(codes[-1]))
    yield from ((each.names, [table.series(each)]) for each in factors)
    yield from (([k], [e]) for k, e in table.columns.items() if e.dtype.kind in "Ob")


def _typical(column: pd.Series) -> pd.Series:
    """A mean is nobody's value. Whole numbers must stay whole, so they take their median."""
    values = column[np.isfinite(column)] if column.dtype.kind == "f" else column
    if not len(values) or (column.dtype.kind not in "mM" and not (values % 1).any()):
        values = values if len(values) else column
        return values.sort_values().iloc[[(len(values) - 1) // 2]]
    return pd.Series([values.mean()])


def _of_the_rest(reading: Reading, columns: dict[str, pd.Series]) -> pd.DataFrame:
    """One row, which is a valid response."""
    row = {name: _typical(each).reset_index(drop=True) for name, each in columns.items()}
    left = reading.left
    own = [code.strip("` ") for code in response_codes(left)]
    if is_timed(left):
        row |= {name: pd.Series([columns[name].mean()]) for name in own[:2] if name in row}
    elif reading.family.latent and len(own) == 2 and {*own} <= row.keys():
        row[own[1]] = row[own[0]]
    elif "trials" in reading.weights and own[0] in row:
        row[own[0]] = row[own[0]].round(2)
    return pd.DataFrame(row)


def _stand_ins(reading: Reading, of_levels: set[str]) -> dict[str, Any]:
    kept = reading.kept if reading.source_rows is None else reading.source_rows
    columns = {name: _in_used_rows(each, kept) for name, each in reading.reduced.data.items()}
    source = reading.periods.rows if reading.periods else np.arange(len(kept))
    sets: list[tuple[set[str], np.ndarray]] = []
    for names, values in _keys(reading, [name for name in columns if name in of_levels]):
        own, is_new = {*names} & columns.keys(), ~pd.concat(values, axis=1).duplicated()
        met = [each for each in sets if each[0] & own]
        rows = np.concatenate([source[is_new], *(each[1] for each in met)])
        sets = [each for each in sets if not each[0] & own]
        sets += [(own.union(*(each[0] for each in met)), np.unique(rows))] * bool(own)
    levels = []
    for own, rows in sets:
        part = pd.DataFrame({k: e.iloc[rows] for k, e in columns.items() if k in own})
        levels.append(part.drop_duplicates().sort_values(list(part), ignore_index=True))
    if rest := {k: e for k, e in columns.items() if not any(k in own for own, _ in sets)}:
        levels.append(_of_the_rest(reading, rest))
    weight = 1.0 if "precision_weights" in reading.weights else None
    if "trials" in reading.weights:  # of which a share in hundredths is a whole number
        weight = 100 * float(_typical(pd.Series(reading.weights["trials"])).iloc[0])
    return {"levels": levels, "precision_weight": weight}


def stand_ins(model: Model) -> dict[str, Any]:
    """By response: tables of the columns that go together, and a precision weight if it has any."""
    description = model.description
    recipe = replace(description.recipe, learnt=description.learnt)
    of_levels = {k for e in description.predictors.values() if e.effect for k in e.columns}
    return {name: _stand_ins(read(name, recipe, "drop"), of_levels) for name in recipe.responses}


def cycled(levels: list[pd.DataFrame], context: Mapping[str, Any]) -> pd.DataFrame:
    """The tables side by side, each repeated to the length of the longest."""
    count, shapes = max(map(len, levels)), {getattr(e, "shape", None) for e in context.values()}
    while (count,) in shapes:
        count += 1  # or that vector would become a column
    spend(2 * count * sum(each.shape[1] for each in levels), "its levels")
    parts = (each.iloc[np.arange(count) % len(each)].reset_index(drop=True) for each in levels)
    return pd.concat(parts, axis=1)
