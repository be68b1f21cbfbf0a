"""A fill-reducing order in which many pivots are eliminated at once.

This is multiple minimum degree on whole rounds. Each round takes an independent set of nodes of
locally least degree, so nested factors go level by level, chains by cyclic reduction, and a
lattice in a few dozen rounds. Nodes with the same neighbours merge into one dense pivot.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from hlik.errors import OverLimit

# Once every node of a component touches this share of it, dense LAPACK is faster.
_DENSE_SHARE = 0.1
_DENSE_FROM = 9  # smaller components are cheaper as scalar pivots
_FEW, _FEW_OPERATIONS = 5000, 300_000  # then an order costs more than it saves
_SMALL_REST = (100, 2000)
_WELL_LINKED = 32  # the degree from which a graph's reach foretells its dense remainder


class TooMuchFill(OverLimit):
    """The factor would not fit in memory."""

    def __init__(self, *_: Any) -> None:
        super().__init__(
            "The effects are so interlinked that their factor would pass its limit, or the memory "
            "of this machine."
        )


def _indicator(labels: np.ndarray) -> Any:
    """Groups by members."""
    n = len(labels)
    return sparse.csr_array((np.ones(n, dtype=bool), (labels, np.arange(n))))


def _neighbour_minimum(graph: Any, values: np.ndarray) -> np.ndarray:
    """Over each node and its neighbours."""
    return np.minimum.reduceat(values[graph.indices], graph.indptr[:-1])


def _merge_labels(
    graph: Any, sizes: np.ndarray, phase: np.ndarray, rng: Any, is_first: bool
) -> np.ndarray:
    """Label alike the nodes that should become one. Any merge is valid; a poor one costs fill.

    However dense a crossed design is, the levels of one factor are unlinked. So a large component
    does not merge before the first round.
    """
    reach = graph @ sizes
    signature = graph @ rng.integers(1, 2**38, len(sizes))
    n_components, component = connected_components(graph, connection="strong")
    total = np.bincount(component, sizes)
    least = np.full(n_components, reach.max())
    np.minimum.at(least, component, reach)
    dense = (least - 1 > _DENSE_SHARE * total) & (total >= _DENSE_FROM)
    dense &= (total < _SMALL_REST[0]) | (not is_first)
    signature = (
        np.where(dense[component] | (phase.min() > 0), -1 - component, signature) * 4 + phase
    )
    _, first, labels = np.unique(signature, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[labels]  # keep the nodes in their order


def _independent_set(graph: Any, sizes: np.ndarray, ready: np.ndarray, rng: Any) -> np.ndarray:
    n = len(sizes)
    degree = graph @ sizes - sizes
    priority = degree * 2 * n + np.arange(n) % 2 * n + rng.permutation(n)
    least = _neighbour_minimum(graph, np.where(ready, degree, degree.max()))
    open_nodes = ready & (degree <= 1.5 * least + 1)
    chosen = np.zeros(n, dtype=bool)
    for _ in range(4):
        rivals = np.where(open_nodes, priority, np.iinfo(np.int64).max)
        chosen |= open_nodes & (priority == _neighbour_minimum(graph, rivals))
        open_nodes &= ~(graph @ chosen)
        if not open_nodes.any():
            break
    return chosen


def _largest_factor(graph: Any, phase: np.ndarray) -> np.ndarray | None:
    """In a crossed design, a run of unlinked nodes that leaves a small and nearly full rest."""
    n, rows = graph.shape[0], np.repeat(np.arange(graph.shape[0]), np.diff(graph.indptr))
    if phase.any():
        return None
    earlier = np.maximum.reduceat(
        np.where(graph.indices < rows, graph.indices, -1), graph.indptr[:-1]
    )
    starts = np.maximum.accumulate(earlier + 1)  # of the longest such run that ends at each node
    end = int((np.arange(n) - starts).argmax())
    chosen = (np.arange(n) >= starts[end]) & (np.arange(n) <= end)
    left, fill = n - chosen.sum(), ((np.diff(graph.indptr)[chosen] - 1.0) ** 2).sum()
    is_full = _SMALL_REST[0] < left < _SMALL_REST[1] and fill > left**2 / 2
    return chosen if is_full and connected_components(graph)[0] == 1 else None


def _dense_remainder(graph: Any, sizes: np.ndarray) -> float:
    """About how many coordinates will end in one dense block, once elimination has stalled.

    Where three steps from a typical node reach many, no small set separates them, and nearly all
    of them stay. A chain or a lattice reaches few. Hubs are set aside, since they reach any node
    and cost only their own rows.
    """
    degrees = np.diff(graph.indptr)
    is_plain = degrees <= 4 * np.median(degrees)
    nodes, found = np.flatnonzero(is_plain), []
    for start in nodes[np.linspace(0, len(nodes) - 1, 7).astype(int)]:
        reached, counts = np.arange(len(sizes)) == start, []
        for _ in range(3):
            reached = (graph @ reached) & is_plain
            counts.append(reached.sum())
        # The share that stays, as measured on random crossed designs.
        share = (1 - 1.5 / counts[0] ** 0.5) * (counts[0] >= _WELL_LINKED)
        found.append(share * sizes[reached].sum())
    return float(np.median(found))


def elimination_rounds(
    pattern: Any, phase: np.ndarray, widest: float = np.inf
) -> Iterator[tuple[Any, Any]]:
    """For each round, two sparse matrices with a row per pivot: its coordinates and its border.

    The border is the later coordinates that the pivot touches, fill included. Each phase, from 0
    to 2, is eliminated before the next. A graph that is heading for a dense block of more than
    `widest` coordinates is refused before its fill is built.
    """
    n = pattern.shape[0]
    rng = np.random.default_rng(0)
    members = sparse.eye_array(n, dtype=bool, format="csr")
    graph = sparse.csr_array(pattern + pattern.T + members, dtype=bool)
    if graph.nnz == n:
        yield members, sparse.csr_array((n, n), dtype=bool)
        return
    if n <= _FEW and not phase.any():
        labels = connected_components(graph, connection="strong")[1]
        if (np.bincount(labels) ** 3).sum() <= _FEW_OPERATIONS:
            yield _indicator(labels), sparse.csr_array((labels.max() + 1, n), dtype=bool)
            return
    if (chosen := _largest_factor(graph, phase)) is not None:
        pivots, rest = np.flatnonzero(chosen), np.flatnonzero(~chosen)
        yield members[pivots], graph[pivots][:, rest] @ members[rest]
        yield sparse.csr_array(~chosen[None]), sparse.csr_array((1, n), dtype=bool)
        return
    is_first = True
    while graph.shape[0]:
        sizes = np.diff(members.indptr).astype(np.int64)
        labels, is_first = _merge_labels(graph, sizes, phase, rng, is_first), False
        if labels.max() + 1 < len(labels):
            merge = _indicator(labels)
            graph, members = sparse.csr_array(merge @ graph @ merge.T), merge @ members
            phase = phase[merge.indices[merge.indptr[:-1]]]
        sizes = np.diff(members.indptr).astype(np.int64)
        chosen = _independent_set(graph, sizes, phase == phase.min(), rng)
        pivots, rest = np.flatnonzero(chosen), np.flatnonzero(~chosen)
        is_stalled = 10 * len(pivots) < len(rest) and graph.nnz > _WELL_LINKED * len(sizes)
        if is_stalled and sizes.sum() > widest and _dense_remainder(graph, sizes) > widest:
            raise TooMuchFill
        links = graph[pivots][:, rest]
        yield members[pivots], links @ members[rest]
        graph = sparse.csr_array(graph[rest][:, rest] + links.T.tocsr() @ links)
        members, phase = members[rest], phase[rest]
