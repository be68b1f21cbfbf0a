"""A user's graph or matrix, checked and matched to the levels of a column."""

import re
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from hlik.labels import composed, plain, positions
from hlik.structures.site import Site
from hlik.terms.expression import Matrix


@dataclass(frozen=True)
class Labelled:
    matrix: Matrix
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
        asymmetry = sparse.coo_array(matrix - matrix.T)
        for k in np.flatnonzero(asymmetry.data > 1e-9 * abs(matrix).max())[:1]:
            i, j = asymmetry.row[k], asymmetry.col[k]
            a, b = plain(self.labels[i]), plain(self.labels[j])
            raise ValueError(
                f"{sentence(self.source)} is not symmetric: it has {matrix[i, j]:g} from {a!r} "
                f"to {b!r}, but {matrix[j, i]:g} back."
            )
        return self


def sentence(start: str) -> str:
    return start[0].upper() + start[1:]


def _as_positions(site: Site, column: pd.Series, size: int, source: str) -> pd.Index:
    """Counted from 0 or from 1, if the ids are whole numbers that show which."""
    ids = site.known_levels(column)
    for first, end in [(0, 0), (1, size)]:
        places = positions(rows := pd.RangeIndex(first, size + first), ids)
        if (places >= 0).all() and end - first in places and len(set(places)) == len(places):
            site.note(f"The values of {column.name} are rows of {source}, counted from {first}.")
            return rows
    raise ValueError(
        f"{sentence(source)} has no labels, and the values of {column.name!r} are not plainly the "
        f"positions of its {size:,} rows, from 0 or from 1. Give a DataFrame with the names on "
        "either axis, or list them in `labels=`."
    )


def row_labels(
    site: Site, column: pd.Series, size: int, labels: Collection[Hashable] | None, source: str
) -> pd.Index:
    if labels is None:
        return _as_positions(site, column, size, source).rename(column.name)
    found = composed(pd.Index(labels))
    if len(found) != size or not found.is_unique:
        raise ValueError(
            f"There are {size:,} rows in {source}, but {found.nunique():,} distinct labels."
        )
    return found.rename(column.name)


def _is_default(axis: pd.Index) -> bool:
    return axis.equals(pd.RangeIndex(len(axis))) or all(
        each == f"column_{k}"
        for k, each in enumerate(axis)  # as Polars numbers them
    )


def _is_sound(matrix: np.ndarray) -> bool:
    """Whether it could be a covariance, or the weights of a graph."""
    sizes = np.sqrt(np.abs(matrix.diagonal()))
    is_bounded = not sizes.any() or (np.abs(matrix) <= np.outer(sizes, sizes) * (1 + 1e-6)).all()
    return bool(is_bounded) and np.allclose(matrix, matrix.T)


def _without_x(header: pd.Index, column: pd.Series) -> pd.Index:
    """R puts an X before a name that is a number. X1, X2, ... in turn only count."""
    if not all(re.fullmatch(r"X\d+", str(each)) for each in header):
        return header
    numbers = pd.Index([each[1:] for each in header])
    is_own = (positions(header, column.drop_duplicates()) >= 0).any()
    is_mangled = not is_own and (positions(numbers, column.drop_duplicates()) >= 0).all()
    return numbers if is_mangled and not _only_counts(numbers) else header


def _with_labels(
    frame: pd.DataFrame, column: pd.Series, source: str
) -> tuple[np.ndarray, pd.Index]:
    """The values with their columns in the order of their rows, and the labels if there are any."""
    if frame.shape[1] == len(frame) + 1:
        frame = frame.set_index(frame.columns[0])
    rows, columns = composed(frame.index), _without_x(composed(frame.columns), column)
    named = [each for each in (rows, columns) if not _is_default(each)]
    if len(rows) != len(columns) or not named or not all(each.is_unique for each in named):
        return frame, next((each for each in named if not each.is_unique), None)
    places = positions(columns, rows)
    # The numbers 0, 1, ... along one axis may be labels, or may only count.
    are_labels = named[1:] and not any(map(_only_counts, named))
    if (places >= 0).all() and (are_labels or _is_sound(frame.to_numpy(float)[:, places])):
        return frame.iloc[:, places], rows
    ids = column.drop_duplicates()
    covering = [each for each in named if (positions(each, ids) >= 0).all()]
    is_shifted = ((places >= 0) & (places != np.arange(len(places)))).any()
    if are_labels and is_shifted:
        raise ValueError(
            f"The rows and columns of {source} have different labels: "
            f"{plain(rows[places.argmin()])!r} names no column."
        )
    return frame, min(covering or named, key=_only_counts)


def _only_counts(axis: pd.Index) -> bool:
    """As the row names that R writes."""
    return bool((positions(pd.RangeIndex(1, len(axis) + 1), axis) == np.arange(len(axis))).all())


def read_matrix(
    site: Site,
    column: pd.Series,
    given: Matrix | pd.DataFrame,
    labels: Collection[Hashable] | None,
    option: str,
) -> Labelled:
    source = f"the `{option}` of {site.name!r}"
    if hasattr(given, "columns") and not isinstance(given, pd.DataFrame):  # Polars
        given = pd.DataFrame({name: given[name].to_list() for name in given.columns})
    if isinstance(given, pd.DataFrame):
        given, own = _with_labels(given, column, source)
        # A list of the matrix's own labels in another order must not move them.
        if labels is None or (
            own is not None and own.is_unique and (positions(own, pd.Index(labels)) >= 0).all()
        ):
            labels = own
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


def _from_edges(
    site: Site, column: pd.Series, edges: pd.DataFrame, labels: Collection[Hashable] | None
) -> Labelled:
    source = f"the `graph` of {site.name!r}"
    areas = site.known_levels(column) if labels is None else pd.Index(labels)
    areas = composed(areas).unique().rename(column.name)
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


def read_graph(
    site: Site, column: pd.Series, graph: Any, labels: Collection[Hashable] | None
) -> Labelled:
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
