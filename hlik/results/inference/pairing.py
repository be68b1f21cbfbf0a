"""Which row of one fit is which row of another, whatever their order."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hlik.labels import positions
from hlik.results.fitted import Fitted
from hlik.terms.description import Observed


@dataclass(frozen=True)
class Rows:
    """response: the rows by its columns. data: the other columns that the model reads."""

    response: np.ndarray
    data: pd.DataFrame
    labels: pd.Index

    @classmethod
    def of(cls, fitted: Fitted, observed: Observed) -> "Rows":
        line = fitted.model.description.predictors[observed.components[0]]
        return cls(np.column_stack(observed.columns), line.columns, line.index)


def _are_close(first: np.ndarray, second: np.ndarray) -> bool:
    """A response such as scale(y) depends on the order of the rows in its last digits."""
    scale = np.abs(first).max(initial=0, where=np.isfinite(first))
    return first.shape == second.shape and np.allclose(first, second, 1e-12, 1e-14 * scale)


def are_alike(first: tuple[np.ndarray, np.ndarray], second: tuple[np.ndarray, np.ndarray]) -> bool:
    """Whether two responses, each with its weights, have the same values equally often."""
    tallies = []
    for response, weights in (first, second):
        values, codes = np.unique(response, axis=0, return_inverse=True)
        tallies.append((values, np.bincount(codes.ravel(), weights)))
    return all(map(_are_close, *tallies))


def _codes(first: pd.Series | pd.Index, second: pd.Series | pd.Index) -> list[np.ndarray]:
    own, labels = pd.factorize(first)
    if first.dtype == second.dtype and first.dtype.kind != "O":
        return [own, labels.get_indexer(second)]
    return [own, positions(labels, second)]


def paired(first: Rows, second: Rows) -> tuple[np.ndarray, bool]:
    """The second's row for each of the first, and whether they agree in every shared column.

    Rows that tie in the response and those columns are told apart by their labels.
    """
    own = np.arange(len(first.response))
    if first.response.shape != second.response.shape:
        return own, False
    keys = [_codes(first.data[e], second.data[e]) for e in first.data if e in second.data]

    def agree(order: np.ndarray) -> bool:
        return all(np.array_equal(a, b[order]) for a, b in keys)

    if (is_in_order := _are_close(first.response, second.response)) and agree(own):
        return own, True
    labels = _codes(first.labels.to_flat_index(), second.labels.to_flat_index())
    alike = [(a, b) for a, b in keys if np.array_equal(np.sort(a), np.sort(b))]
    orders = [
        np.lexsort([labels[side], *(each[side] for each in alike), *rows.response.T])
        for side, rows in enumerate([first, second])
    ]
    order = orders[1][np.argsort(orders[0])]
    is_exact = _are_close(first.response, second.response[order]) and agree(order)
    if is_in_order and not is_exact and first.labels.equals(second.labels):
        return own, False  # one table, in which a column has been changed
    return order, is_exact
