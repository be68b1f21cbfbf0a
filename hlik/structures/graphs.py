"""Effects on the areas of a graph."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy import sparse, special
from scipy.sparse.csgraph import connected_components, laplacian
from scipy.sparse.linalg import eigsh

from hlik.errors import NotPositiveDefinite
from hlik.families.links import bounded
from hlik.families.special import LOG_2PI, sigmoid
from hlik.limits import spend
from hlik.linalg.factor import SparseFactor
from hlik.structures.matrices import read_graph
from hlik.structures.normal import Pencil, as_squares, sum_of_squares
from hlik.structures.site import Site, taggable
from hlik.terms.expression import Expression
from hlik.terms.term import EffectTerm

_SPECTRUM_UP_TO = 2500  # areas; a larger graph's determinant is factored at each rho


@taggable
def icar(site: Site, area: pd.Series, *, graph: Any, labels: Any = None) -> Expression:
    """The intrinsic autoregression, with precision (diag(W 1) - W) / lam.

    Each connected part sums to zero and has a fixed level of its own. So has an island.
    """
    areas = read_graph(site, area, graph, labels)
    W, codes = areas.matrix, areas.codes(area)
    part = connected_components(W, directed=False)[1]
    linked = np.flatnonzero(np.diff(W.indptr))
    _, pinned, own_part, sizes = np.unique(part[linked], True, True, True)
    site._require_room(len(np.unique(part[codes])), len(codes))
    u = site.effects(areas.labels[linked])
    v = sparse.eye_array(len(part), format="csr")[:, linked] @ u
    if len(linked) < len(part):
        site.report(v, areas.labels)
    layout = (sizes[own_part] ** -0.5, (own_part, np.arange(len(linked))))
    site.constrain(sparse.csr_array(layout), pinned)

    # By Kirchhoff's theorem, a part's non-zero eigenvalues multiply to its size times a minor.
    rest = np.delete(linked, pinned)
    minor = Pencil(sparse.csr_array(laplacian(W))[rest][:, rest]).factor().log_determinant[0]
    edges = sparse.coo_array(sparse.tril(W))
    differences = (v[edges.row] - v[edges.col]) * np.sqrt(edges.data)
    log_lam = site.variance(scale=W.sum() / len(linked) / 2)
    site.add(sum_of_squares(differences, log_lam, len(rest), minor + np.log(sizes).sum()))

    observed, first = np.unique(part[codes]), np.unique(part, return_index=True)[1]

    def levels(area: pd.Series) -> pd.DataFrame:
        own = part[areas.codes(area)]
        for row in np.flatnonzero(~np.isin(own, observed))[:1]:
            raise ValueError(f"Area {area.iloc[row]} is in a part of the graph that had no data.")
        others = {f"part({area.name})[{areas.labels[first[k]]}]": own == k for k in observed[1:]}
        return pd.DataFrame({"Intercept": np.ones(len(own)), **others}, dtype=float)

    site.require_fixed(levels)
    site.predict_with(lambda _, area: (v[areas.codes(area)], 0.0))
    return v[codes]


def _conditional(
    v: Array, neighbours: Array, log_lam: Array, z: Array, low: Array, high: Array
) -> Array:
    rho = low + (high - low) * sigmoid(z)
    return -(v * (v - rho * neighbours) * jnp.exp(-log_lam) + log_lam + LOG_2PI) / 2


def _by_contrast(e: Array, log_lam: Array, z: Array, own: Array, low: Array, high: Array) -> Array:
    """The same in squares, which weigh `low` and `high` at the limits of rho. `own` marks v."""
    weight = sigmoid(-z) * low + sigmoid(z) * high
    return -(weight * e**2 * jnp.exp(-log_lam) + own * (log_lam + LOG_2PI)) / 2


def _from_spectrum(z: Array, at_low: Array, at_high: Array) -> Array:
    """log det(I - rho W) / 2, from the eigenvalues of that matrix at the limits of rho."""
    return jnp.log(sigmoid(-z[0]) * at_low + sigmoid(z[0]) * at_high).sum() / 2


def _by_factoring(W: Any, low: float, high: float) -> Callable[[Array], Array]:
    """The same from a sparse factor, with its slope from the selected inverse."""
    pencil = Pencil(sparse.eye_array(W.shape[0]), -W)

    @lru_cache(maxsize=2)
    def factored(z: float) -> SparseFactor:
        return pencil.factor(low + (high - low) * special.expit(z))

    @lru_cache(maxsize=16)
    def at(order: int, z: float) -> float:
        rate = (high - low) * special.expit(z) * special.expit(-z)
        try:
            if order == 0:
                return factored(z).log_determinant[0] / 2
            if order == 1:
                return pencil.slope(factored(z)) * rate / 2
            return pencil.curvature(factored(z)) * rate**2 / 2 - at(1, z) * np.tanh(z / 2)
        except NotPositiveDefinite:
            return np.nan

    def on_host(order: int, bits: Any) -> np.ndarray:
        return np.array([at(order, np.asarray(bits).view(np.float64).item())]).view(np.uint32)

    def derivative(order: int) -> Callable[[Array], Array]:
        # A callback may run on a thread that is in float32, so the numbers travel as bits.
        def value(z: Array) -> Array:
            bits = jax.lax.bitcast_convert_type(z, np.uint32)
            back = jax.pure_callback(
                lambda b: on_host(order, b), bits, bits, vmap_method="sequential"
            )
            return jax.lax.bitcast_convert_type(back, np.float64)

        function = jax.custom_jvp(value)
        function.defjvp(lambda z, move: (function(*z), derivative(order + 1)(*z) * move[0]))
        return function if order < 2 else value

    def half_log_determinant(z: Array) -> Array:
        return derivative(0)(z[0])

    # A pure criterion compiles the whole factorisation, which would take longer than a fit.
    vars(half_log_determinant)["without_callbacks"] = lambda z: (
        pencil.pure_log_determinant(low + (high - low) * sigmoid(z[0])) / 2
    )
    return half_log_determinant


@taggable
def car(
    site: Site, area: pd.Series, *, graph: Any, labels: Any = None, rho: float | None = None
) -> Expression:
    """The proper autoregression, with precision (I - rho W) / lam."""
    areas = read_graph(site, area, graph, labels)
    W, v = areas.matrix, site.effects(areas.labels)
    if v.size <= _SPECTRUM_UP_TO:
        spend(3 * v.size**2, f"the effects {site.name!r}")
        spectrum = np.linalg.eigvalsh(W.toarray())
    else:
        start = np.random.default_rng(0).uniform(size=v.size)
        spectrum = np.sort(eigsh(W, 2, which="BE", v0=start, ncv=40, tol=1e-8)[0])
    low, high = 1 / spectrum[0], 1 / spectrum[-1]
    log_lam = site.variance(scale=0.5)
    z = site.parameter("rho", bounded(low, high), 0.7 * high, held=rho)
    limits, inputs = {"low": low, "high": high}, {"log_lam": log_lam, "z": z}
    if site._is_tagged:
        e, weights = as_squares(v, W)
        own = 1.0 * (np.arange(e.size) < v.size)
        at_limits = {key: own - each * weights for key, each in limits.items()}
        site.add(EffectTerm(_by_contrast, e=e, **inputs, own=own, **at_limits))
    else:
        neighbours = sparse.csr_array(2 * sparse.tril(W)) @ v
        site.add(EffectTerm(_conditional, v=v, neighbours=neighbours, **inputs, **limits))
    if v.size <= _SPECTRUM_UP_TO:
        ends = {f"at_{key}": np.maximum(1 - each * spectrum, 0) for key, each in limits.items()}
        site.add(EffectTerm.whole(_from_spectrum, z=z, **ends))
    else:
        site.add(EffectTerm.whole(_by_factoring(W, low, high), z=z))
    site.predict_with(lambda _, area: (v[areas.codes(area)], 0.0))
    return v[areas.codes(area)]
