"""A user's graph or matrix, checked and matched to the levels of a column."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from hlik.labels import plain, positions
from hlik.structures.site import Site


@dataclass(frozen=True)
class Labelled:
    matrix: Any
    labels: pd.Index
    source: str  # how messages name it

    def codes(self, column: pd.Series) -> np.ndarray:
        codes = positions(self.labels, column)
        for row in np.flatnonzero(codes < 0)[:1]:
            raise ValueError(
                f"Column {column.name!r} holds {plain(column.iloc[row])!r}, which is not in "
                f"{self.source}."
            )
        return codes

    def require_symmetric(self) -> "Labelled":
        matrix = sparse.csr_array(self.matrix)
        if not np.isfinite(matrix.data).all():
            raise ValueError(f"There is a missing or infinite value in {self.source}.")
        excess = sparse.coo_array(matrix - matrix.T)
        for k in np.flatnonzero(excess.data > 1e-9 * abs(matrix).max())[:1]:
            i, j = excess.row[k], excess.col[k]
            a, b = plain(self.labels[i]), plain(self.labels[j])
            raise ValueError(
                f"{sentence(self.source)} is not symmetric: it has {matrix[i, j]:g} from {a!r} "
                f"to {b!r}, but {matrix[j, i]:g} back."
            )
        return self


def sentence(start: str) -> str:
    return start[0].upper() + start[1:]


def row_labels(site: Site, column: pd.Series, size: int, labels: Any, source: str) -> pd.Index:
    """Those given; else the column's sorted levels; else positions, if it holds integers."""
    found = site.known_levels(column) if labels is None else pd.Index(labels)
    if labels is None and len(found) != size and found.dtype.kind in "iu":
        site.note(f"The values of {column.name} are taken as rows of {source}, counted from 0.")
        found = pd.RangeIndex(size)
    if len(found) != size or not found.is_unique:
        raise ValueError(
            f"There are {size:,} rows in {source}, but {found.nunique():,} distinct labels for "
            f"them in {'`labels`' if labels is not None else repr(column.name)}. Give a DataFrame "
            "with labelled rows, or list them in `labels=`."
        )
    return found.rename(column.name)


def read_matrix(site: Site, column: pd.Series, given: Any, labels: Any, option: str) -> Labelled:
    source = f"the `{option}` of {site.name!r}"
    if isinstance(given, pd.DataFrame):
        if set(given.index) == set(given.columns):
            given = given[given.index]
        if labels is None and not given.index.equals(pd.RangeIndex(len(given))):
            labels = given.index
    try:
        matrix = (
            sparse.csr_array(given, dtype=float)
            if sparse.issparse(given)
            else np.asarray(given, float)
        )
    except (TypeError, ValueError):
        raise TypeError(f"{sentence(source)} must be a numeric matrix.") from None
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"{sentence(source)} must be square, not of shape {matrix.shape}.")
    found = row_labels(site, column, matrix.shape[0], labels, source)
    return Labelled(matrix, found, source).require_symmetric()


def _from_edges(site: Site, column: pd.Series, edges: pd.DataFrame, labels: Any) -> Labelled:
    source = f"the `graph` of {site.name!r}"
    areas = (site.known_levels(column) if labels is None else pd.Index(labels)).rename(column.name)
    ends = np.stack([positions(areas, edges.iloc[:, side]) for side in (0, 1)])
    for side, row in np.argwhere(ends < 0)[:1]:
        raise ValueError(
            f"An edge of {source} names {plain(edges.iloc[row, side])!r}, which is not a level of "
            f"{column.name!r}. If it is an area without data, list all areas in `labels=`."
        )
    matrix = 1.0 * sparse.csr_array(
        (np.ones(len(edges), dtype=bool), tuple(ends)), (len(areas),) * 2
    )
    # A list gives each edge once, or every edge both ways.
    if 2 * matrix.multiply(matrix.T).nnz <= matrix.nnz:
        matrix = matrix.maximum(matrix.T)
    return Labelled(matrix, areas, source).require_symmetric()


def _is_edge_list(graph: Any) -> bool:
    """Two columns, unless they are a matrix of two areas."""
    if sparse.issparse(graph) or np.shape(graph)[1:] != (2,):
        return False
    return len(graph) != 2 or list(np.asarray(graph).diagonal()) != [0, 0]


def read_graph(site: Site, column: pd.Series, graph: Any, labels: Any) -> Labelled:
    """From pairs of areas, a dict of each area's neighbours, or a matrix of weights."""
    if isinstance(graph, Mapping):
        graph = [(area, other) for area, others in graph.items() for other in others]
    if _is_edge_list(graph):
        found = _from_edges(site, column, pd.DataFrame(graph), labels)
    else:
        found = read_matrix(site, column, graph, labels, "graph")
    weights = sparse.csr_array(found.matrix)
    weights.eliminate_zeros()
    for own in np.flatnonzero(weights.diagonal())[:1]:
        raise ValueError(f"In {found.source}, {plain(found.labels[own])!r} is its own neighbour.")
    if not weights.nnz or weights.data.min() < 0:
        raise ValueError(f"{sentence(found.source)} needs edges, all with positive weights.")
    return Labelled(weights, found.labels, found.source)
