"""The entries of the information that each row of a term reaches."""

from typing import Any

import numpy as np
from scipy import sparse

from hlik.backends.device import Device
from hlik.backends.maps import times
from hlik.backends.primitives import primitive
from hlik.limits import memory, spend
from hlik.linalg.ordering import TooMuchFill
from hlik.linalg.plan import MAX_PLAN_ENTRIES

# The pieces of W that reach each stored entry: coordinates i and j, a row of W, a multiplier.
Entries = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]
PRODUCTS_AT_ONCE = 2_000_000
_BYTES_FOR_A_PRODUCT = 16


def row_products(left: Any, right: Any, same: bool) -> Entries:
    """The entries of z_a z_b' + z_b z_a' for every row, or of z_a z_a' if `same`."""
    counts_left, counts_right = np.diff(left.indptr), np.diff(right.indptr)
    if same and (counts_left == 1).all():
        return left.indices, left.indices, np.arange(left.nnz, dtype=np.int32), left.data**2
    counts = counts_left.astype(np.int64) * counts_right
    if counts.sum() > min(MAX_PLAN_ENTRIES / 2, memory() / _BYTES_FOR_A_PRODUCT):
        raise TooMuchFill
    if counts.sum() > 2 * PRODUCTS_AT_ONCE and len(counts) > 1:
        half = len(counts) // 2
        i, j, rows, products = row_products(left[half:], right[half:], same)
        parts = zip(
            row_products(left[:half], right[:half], same),
            (i, j, rows + half, products),
            strict=True,
        )
        return tuple(map(np.concatenate, parts))  # type: ignore[return-value]
    spend(2 * counts.sum(), "the products of its effects")
    rows = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
    first, second = left.indptr[rows], right.indptr[rows]
    if counts.max(initial=0) > 1:
        within = np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]
        first, second = first + within // counts_right[rows], second + within % counts_right[rows]
        if same:
            lower = first >= second
            rows, first, second = rows[lower], first[lower], second[lower]
    i, j = left.indices[first].astype(np.int32), right.indices[second].astype(np.int32)
    products = left.data[first] * right.data[second]
    return i, j, rows, products if same else np.where(i == j, 2 * products, products)


@primitive
def weighted_product(left: Any, weights: np.ndarray, right: Any) -> np.ndarray:
    """left @ diag(weights) @ right, of two sparse matrices, as a dense one."""
    return (left @ sparse.diags_array(weights) @ right).toarray()


@weighted_product.on_device
def _(device: Device, left: Any, weights: Any, right: Any) -> Any:
    p, q = left.shape[0], right.shape[1]

    def from_weights() -> Any:
        i, j, rows, products = row_products(left.T.tocsr(), right.tocsr(), same=False)
        entries = np.where(i == j, products / 2, products), (i.astype(int) * q + j, rows)
        return sparse.csc_array(entries, (p * q, len(weights)))

    sources = tuple(array for e in (left, right) for array in (e.data, e.indices, e.indptr))
    name = "products", left.format, right.format, p, q
    return times(device.derived(name, sources, from_weights), weights).reshape(p, q)
