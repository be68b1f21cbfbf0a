"""The triangular roots of designs, which show their aliases and make their columns orthonormal."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

# A column whose part outside the span of earlier ones is this small is a combination of them.
ALIAS_TOLERANCE = 1e-11
# Cross-products square that part, so they vouch only for a larger one.
CLEAR_PIVOT = 1e-8
SPARSE_FROM = 100  # columns
SPARSE_SHARE = 0.1  # of the entries, at most, that are not zero


def triangular_factor(matrix: np.ndarray) -> np.ndarray:
    """The square R of a QR decomposition, taken in slices that fit the cache."""
    width = matrix.shape[1]
    if len(matrix) > 10_000 and width:  # far cheaper, and accurate unless columns nearly coincide
        gram = matrix.T @ matrix
        norms = np.sqrt(np.diag(gram))
        is_finite = ((norms > 1e-100) & (norms < 1e100)).all()
        if is_finite and np.linalg.eigvalsh(gram / np.outer(norms, norms))[0] > 1e-5:
            return np.linalg.cholesky(gram).T
    step = max(4096, 8 * width)
    parts = [np.linalg.qr(matrix[i : i + step], mode="r") for i in range(0, len(matrix), step)]
    return np.asarray(np.linalg.qr(np.vstack([*parts, np.zeros((width, width))]), mode="r"))


def unit_cross_products(matrix: Any) -> tuple[Any, np.ndarray]:
    """Those of a sparse design's columns at unit length, and their lengths."""
    gram = matrix.T @ matrix
    lengths = np.sqrt(gram.diagonal())
    inverse = sparse.diags_array(1 / np.where(lengths > 0, lengths, 1))
    return sparse.csc_array(inverse @ gram @ inverse), lengths


def is_clearly_independent(matrix: Any) -> bool:
    """Of the columns of a sparse design."""
    options = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    try:
        factor = splu(unit_cross_products(matrix)[0], "MMD_AT_PLUS_A", **options)
    except RuntimeError:
        return False
    return bool(factor.U.diagonal().min() > CLEAR_PIVOT)
