"""Effects with a covariance or precision that the user supplies."""

import inspect
from collections.abc import Callable, Collection, Hashable
from functools import lru_cache
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array
from scipy import sparse

from hlik.derivatives.tracing import explained
from hlik.errors import NotPositiveDefinite
from hlik.families.links import Link, as_link
from hlik.structures.dense import dense_normal, require_room
from hlik.structures.matrices import Labelled, read_matrix, row_labels, sentence
from hlik.structures.normal import Pencil, quadratic_form, sum_of_squares, weighted_squares
from hlik.structures.site import Site, taggable
from hlik.terms.expression import Expression, Matrix, stacked


def _add_density(site: Site, *arguments: Any) -> None:
    """A tag multiplies a row's inputs, so it takes the form that has the fewest."""
    site.add((weighted_squares if site._is_tagged else quadratic_form)(*arguments))


def _log_determinant(matrix: Matrix) -> float | None:
    """None unless it is positive definite."""
    try:
        factor = Pencil(sparse.csr_array(matrix)).factor()
    except NotPositiveDefinite:
        return None
    is_definite = (factor.log_pivots()[0] > np.log(1e-12 * matrix.diagonal())).all()
    return factor.log_determinant[0] if is_definite else None


def _from_precision(site: Site, given: Labelled) -> Expression:
    if (log_determinant := site._once(_log_determinant, given.matrix)) is None:
        raise ValueError(
            f"{sentence(given.source)} is not positive definite. For a graph's singular "
            "precision, use icar."
        )
    v = site.effects(given.labels)
    log_lam = site.variance(scale=given.matrix.diagonal().mean() / 2)
    _add_density(site, v, given.matrix, log_lam, log_determinant)
    return v


def _from_covariance(site: Site, given: Labelled) -> Expression:
    require_room(repr(site.name), len(given.labels))
    values, vectors = site._once(np.linalg.eigh, sparse.csr_array(given.matrix).toarray())
    if values[0] < -1e-8 * values[-1] or not values[-1] > 0:
        raise ValueError(
            f"{sentence(given.source)} is indefinite, with an eigenvalue of {values[0]:.3g}. A "
            "covariance must be positive semi-definite."
        )
    kept = values > 1e-9 * values[-1]
    u = site.effects(given.labels if kept.all() else pd.RangeIndex(kept.sum()))
    log_lam = site.variance(scale=1 / values.mean())
    if kept.all():
        _add_density(site, u, vectors / values @ vectors.T, log_lam, -np.log(values).sum())
        return u
    site.add(sum_of_squares(u, log_lam, u.size, 0.0))
    v = vectors[:, kept] * np.sqrt(values[kept]) @ u
    site.report(v, given.labels)
    return v


@lru_cache(maxsize=32)
def _transformed(root: Callable[..., Array], link: Link) -> Callable[..., Array]:
    def transformed(shape: Array) -> Array:
        L = root(*link.value(shape))
        return L @ L.T

    return transformed


def _from_root(
    site: Site, column: pd.Series, root: Any, labels: Collection[Hashable] | None, link: Link
) -> tuple[Labelled, Expression]:
    source = f"the `root` of {site.name!r}"
    names = list(inspect.signature(root).parameters) if callable(root) else []
    if not names:
        raise TypeError(f"{sentence(source)} must be a JAX function such as L(rho).")
    start = float(link.from_eta(0.3))
    with jax.enable_x64(True), explained(source, "evaluated"):
        L = np.asarray(root(*jax.numpy.full(len(names), start)))
    if L.ndim != 2 or not np.isfinite(L).all() or np.linalg.matrix_rank(L) < len(L):
        raise ValueError(
            f"{sentence(source)} must return a finite matrix with independent rows, one for "
            f"each level, and does not at {start:.3g}."
        )
    require_room(repr(site.name), len(L))
    given = Labelled(L, row_labels(site, column, len(L), labels, source), source)
    v, log_lam = site.effects(given.labels), site.variance(scale=len(L) / (L**2).sum())
    shape = stacked([site.parameter(name, link, start) for name in names])
    site.add(dense_normal(_transformed(root, link), v, log_lam, shape))
    return given, v


@taggable
def related(
    site: Site,
    column: pd.Series,
    *,
    cov: Matrix | pd.DataFrame | None = None,
    precision: Matrix | pd.DataFrame | None = None,
    root: Any = None,
    labels: Collection[Hashable] | None = None,
    link: str = "atanh",
) -> Expression:
    """Covariance lam * cov, precision / lam, or covariance lam * L L' with L = root(rho)."""
    if sum(each is not None for each in (cov, precision, root)) != 1:
        raise ValueError(f"{site.name!r} needs one of cov=, precision= and root=.")
    if root is not None:
        given, v = _from_root(site, column, root, labels, as_link(link))
    elif cov is not None:
        v = _from_covariance(site, given := read_matrix(site, column, cov, labels, "cov"))
    else:
        v = _from_precision(
            site, given := read_matrix(site, column, precision, labels, "precision")
        )
    site.predict_with(lambda _, column: (v[given.codes(column)], 0.0))
    return v[given.codes(column)]
