"""The normal rows that expectation propagation puts in place of a term's own.

A row's site is nu d - tau d^2 / 2, with d the move of its one random input from a centre. Its
tilted law is that input's marginal law with the site taken out and the true row put in. By Stein's
identity, the site that has the tilted mean and variance is the regression of the row's score on its
input under that law. This form stays exact as the variance of the input vanishes.
"""

from dataclasses import dataclass
from functools import cache, reduce
from typing import Any

import numpy as np

from hlik import cores
from hlik.backends.primitives import fused, room
from hlik.derivatives.likelihood import HLikelihood
from hlik.derivatives.row_term import ByInput, RowExpansion, RowTerm
from hlik.distributions.cubature import gauss_hermite
from hlik.errors import OverLimit
from hlik.terms.term import EffectTerm, PriorTerm

_ROWS_AT_ONCE = 65_536
_POINT_MASS = 1e-10  # the variance of an input times its row's information


def site_inputs(h: HLikelihood, coordinates: np.ndarray) -> dict[int, int]:
    """For each term that is not normal in these coordinates, the input that they move."""
    if len(h.coordinates.profiled):
        raise OverLimit("a baseline that is profiled out ties its rows together")
    found = {}
    for t, (term, active) in enumerate(zip(h.terms, h.active_inputs(coordinates), strict=True)):
        if not active or term.traced.is_quadratic(active):
            continue
        source, names = term.source, [list(term.source.expressions)[a] for a in active]
        if isinstance(source, EffectTerm) and not isinstance(source, PriorTerm):
            raise OverLimit(f"the effects of {source.name} are not normal")
        if source.is_entire(names[-1]):
            raise OverLimit(f"{source.name} takes its effects whole, and is not normal in them")
        if len(active) > 1:
            raise OverLimit(f"{source.name} has effects in each of {', '.join(names)}")
        found[t] = active[0]
    return found


@dataclass(frozen=True)
class SiteExpansion(RowExpansion):
    def trace_gradient(self, leverages: Any) -> Any:
        """A site's information does not change."""
        return None


@dataclass(frozen=True)
class Site:
    """Those of one term, as (1, rows). a: the random input."""

    a: int
    centre: np.ndarray
    nu: np.ndarray
    tau: np.ndarray

    @classmethod
    def of(cls, local: RowExpansion, a: int) -> "Site":
        """Laplace's."""
        return cls(a, local.z[a], local.scores[a], local.weight(a, a))

    def about(self, centre: np.ndarray) -> "Site":
        return Site(self.a, centre, self.nu - self.tau * (centre - self.centre), self.tau)

    def plus(self, other: "Site", times: float = 1.0) -> "Site":
        """Each about its own centre."""
        return Site(self.a, self.centre, self.nu + times * other.nu, self.tau + times * other.tau)

    def expansion(self, term: RowTerm, z: ByInput, tilted: "Tilted | None" = None) -> SiteExpansion:
        """With `tilted`, its value and its other scores are those that E takes from the row."""
        zero = np.zeros_like(self.tau)
        scores = list(tilted.scores) if tilted else [zero] * len(z)
        if term.source.has_vector and not tilted:
            scores[-1] = np.zeros_like(z[-1])
        scores[self.a] = self.about(z[self.a]).nu
        information = dict.fromkeys(term.pairs, zero) | {(self.a, self.a): self.tau}
        return SiteExpansion(term, z, tilted.log_total if tilted else zero, scores, information)


@dataclass(frozen=True)
class Tilted:
    """site: the one that matches it.

    log_total: the log of the mean of the row over its site, which is 1 at the input's mean.
    scores: the mean of each.
    """

    site: Site
    log_total: np.ndarray
    scores: ByInput


@cache
def _rule(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Of an odd size, with its middle node at exactly 0."""
    nodes, log_weights = gauss_hermite(size, 1)
    return (nodes - nodes[::-1]) / 2, log_weights


def tilted(term: RowTerm, z: ByInput, site: Site, variance: np.ndarray, size: int) -> Tilted:
    """By a rule of `size` nodes on the marginal law. A frequency weight counts as so many rows."""
    a, site, sd = site.a, site.about(z[site.a]), np.sqrt(np.abs(variance))
    weights = term.source.weights
    copies = 1.0 if weights is None else np.maximum(weights, 1)
    nodes, log_weights = _rule(size)
    centre = term.expand_at(z)
    linear, square = site.nu * sd, site.tau * sd**2 / 2

    @fused
    def sums(part: np.ndarray) -> ByInput:
        """Of the weights times 1, u and u^2, the score times u, and each score."""
        u = nodes[part]
        local = term.expand_at([*z[:a], z[a] + u * sd, *z[a + 1 :]]) if u.any() else centre
        logs = local.values - centre.values - u * (linear - u * square)
        logs = logs if weights is None else logs / copies
        w, scores = np.exp(logs + log_weights[part, None]), local.row_scores
        if not np.isfinite(float(sum(each.sum() for each in (logs, *scores)))):  # off the support
            w = np.where(w > 0, w, 0)
            scores = [np.where(w > 0, each, 0) for each in scores]
        weighted = [w * each for each in scores]
        return [
            np.hstack([u**0, u, u**2]).T @ w,
            u.T @ weighted[a],
            *(each.sum(axis=-2, keepdims=True) for each in weighted),
        ]

    outer = np.flatnonzero(nodes)
    step = max(1, room(sd, _ROWS_AT_ONCE) // term.n_rows)
    parts = [outer[k : k + step] for k in range(0, len(outer), step)]
    parts.append(np.array([size // 2]))
    found = cores.each(sums, parts, not term.source.takes_vectors and len(parts) > 2)
    powers, product, *scores = (reduce(np.add, each) for each in zip(*found, strict=True))
    total = powers[:1]
    mean, scores = powers[1:2] / total, [each / total for each in scores]
    slope = (mean * scores[a] - product / total) / (powers[2:] / total - mean**2)
    is_point = variance * np.abs(own := centre.weight(a, a)) < _POINT_MASS * (own != 0) + 1e-200
    tau = np.where(is_point, own, slope / (sd + is_point))
    matched = Site(a, site.centre, scores[a] + tau * mean * sd, tau)
    return Tilted(matched, centre.values + copies * np.log(total), scores)
