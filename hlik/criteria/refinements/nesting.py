"""The order in which the integral over a model's effects splits into small ones.

Once a community's effect is fixed at a node, its families are independent. So effects are picked in
rounds, one from each linked set of those that remain, until h is quadratic in the rest. The nodes
then grow as a power of the number of rounds, however many effects each round has.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from hlik.backends.maps import apply
from hlik.cores import cached_property
from hlik.criteria.clusters import Clusters, incidence, summing_matrix
from hlik.derivatives.likelihood import HLikelihood
from hlik.errors import OverLimit

MAX_DIMENSION = 5


def quadratic_effects(h: HLikelihood) -> np.ndarray:
    """A large set of effects in all of which together h is quadratic, those of the mean first."""
    at, found = h.coordinates, np.arange(0)
    for unknown in sorted(at.unknowns, key=lambda each: (each.role, -each.size)):
        if unknown.is_random:
            more = np.union1d(found, at.of_unknown[unknown])
            pairs = zip(h.terms, h.active_inputs(more), strict=True)
            found = more if all(t.traced.is_quadratic(own) for t, own in pairs if own) else found
    # The determinant's slope in a long vector comes summed over the rows, and so over the clusters.
    has_vector = any(term.source.has_vector for term in h.terms)
    return found[:0] if has_vector and len(found) < at.n_random else found


def _picks(
    links: sparse.csr_array, needed: np.ndarray, allowed: np.ndarray, most: int
) -> list[np.ndarray] | None:
    """Rounds that take every `needed` effect, each the best linked of the `allowed` in its set."""
    left, rounds = np.arange(len(needed)), list[np.ndarray]()
    while needed[left].any():
        if len(rounds) == most:
            return None
        labels = connected_components(links, directed=False)[1]
        is_open = np.bincount(labels, needed[left])[labels] > 0
        candidates = np.flatnonzero(is_open & allowed[left])
        # Of equals, the last: a dispersion effect before the effects that it spreads.
        rank = (2 * np.diff(links.indptr) + needed[left])[candidates]
        ordered = candidates[np.lexsort((rank, labels[candidates]))]
        picked = np.sort(ordered[np.diff(labels[ordered], append=-1) != 0])
        rounds.append(left[picked])
        is_open[picked] = False
        left, links = left[is_open], links[is_open][:, is_open]
    return rounds


def _has_one_effect(term: Any) -> bool:
    """On average in each row, which is quick to tell."""
    return sum(e.effects.nnz for e in term.inputs if e.effects is not None) <= term.n_rows


def _rounds(h: HLikelihood, most: int) -> list[np.ndarray] | None:
    """The effects that need nodes. None if there would be more than `most` rounds."""
    at = h.coordinates
    needed = np.ones(at.n_random, dtype=bool)
    if len(closed := quadratic_effects(h)) == at.n_random:
        return []
    needed[closed] = bool(h.factors)  # a factor's effects are only ever eliminated all together
    allowed = np.ones(at.n_random, dtype=bool)
    allowed[at.profiled] = allowed[at.constraints.indices] = False
    if (needed & ~allowed).any():
        return None
    if all(map(_has_one_effect, h.terms)) and np.bincount(Clusters.of(h).of_effect).max() == 1:
        return [np.flatnonzero(needed)] if most else None
    if ((rows := incidence(h).astype(bool)) @ (1.0 * needed)).max() > most:
        return None
    links = sparse.csr_array(rows.T @ rows)
    # Nodes for a quadratic effect pay where it is all that links the others.
    found = _picks(links, needed, needed, most)
    if needed.all() or (found is not None and len(found) < 3):
        return found
    return _picks(links, needed, allowed, len(found) - 1 if found else most) or found


@dataclass(frozen=True)
class Level:
    """Rounds that share one product rule.

    effects: those of this level and all below it.
    units: the sets of those that are independent, given the levels above.
    above: the units of the level above.
    is_recentred: whether the modes are sought again first, since dispersion effects have moved.
    """

    rounds: list[np.ndarray]
    effects: np.ndarray
    units: Clusters
    above: Clusters
    is_recentred: bool

    @cached_property
    def parents(self) -> np.ndarray:
        return self.units.within(self.above)

    @cached_property
    def _sum(self) -> sparse.csr_array:
        return summing_matrix(self.parents, self.above.count)

    def up(self, by_unit: np.ndarray) -> np.ndarray:
        """Sums over the units of each parent."""
        return apply(self._sum, by_unit)


class Nesting:
    """levels: outermost first. closed: the effects that are left, and need no nodes."""

    def __init__(self, h: HLikelihood, rounds: list[np.ndarray]) -> None:
        at = h.coordinates
        self.dimension, self.levels = len(rounds), list[Level]()
        left = np.arange(at.n_random)
        with_b = [k for k, each in enumerate(rounds) if np.isin(each, at.b).any()]
        for k, picked in enumerate(rounds):
            last = self.levels[-1] if k else None
            is_recentred = [k - 1] == with_b[-1:]
            if last and not is_recentred and np.bincount(last.units.of_effect[picked]).max() == 1:
                last.rounds.append(picked)
            else:
                units = Clusters(h, left) if last else Clusters.of(h)
                above = last.units if last else units
                self.levels.append(Level([picked], left, units, above, is_recentred))
            left = np.setdiff1d(left, picked)
        self.closed = left

    @classmethod
    def of(cls, h: HLikelihood) -> "Nesting":
        if not cls.fits(h, MAX_DIMENSION):
            raise OverLimit(_refusal(h))
        return h.nesting

    @classmethod
    def fits(cls, h: HLikelihood, most: int) -> bool:
        """Whether so many rounds are enough. The nesting is made once for each model."""
        if h.nesting is None and (rounds := _rounds(h, most)) is not None:
            h.nesting = cls(h, rounds)
        return h.nesting is not None and h.nesting.dimension <= most


def _refusal(h: HLikelihood) -> str:
    at, labels = h.coordinates, Clusters.of(h).of_effect
    largest = np.flatnonzero(labels == np.bincount(labels).argmax())
    advice = "Use method='auto', which chooses among 'EP', 'HL(2,2)' and 'HL(1,1)'."
    if len(at.profiled):
        return f"Quadrature cannot integrate beside a baseline that is profiled out. {advice}"
    return (
        f"Quadrature needs clusters, or nested ones, in which at most {MAX_DIMENSION} effects take "
        f"nodes at once and none of those is constrained, but {', '.join(at.names(largest))} form "
        f"a linked set of {len(largest):,} that does not split so. {advice}"
    )
