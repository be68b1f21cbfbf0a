"""The distribution of the effects before the data: draws from it, and its variances."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from graphlib import TopologicalSorter
from typing import Any

import numpy as np
from scipy import linalg, sparse

from hlik.cores import cached_property
from hlik.derivatives.factors import Factor
from hlik.derivatives.likelihood import Expansion, HLikelihood
from hlik.derivatives.row_term import RowExpansion
from hlik.distributions import laws
from hlik.distributions.chains import Chain
from hlik.distributions.distribution import Distribution
from hlik.errors import NotPositiveDefinite
from hlik.linalg.factor import SparseFactor
from hlik.linalg.information import Information, row_variances
from hlik.terms.description import Values
from hlik.terms.expression import Expression
from hlik.terms.term import EffectTerm, Term
from hlik.terms.unknown import Role, Unknown

_ENTRIES_AT_ONCE = 2_000_000
Distributions = Callable[[Term], Distribution]


def variates(term: Term) -> set[Unknown]:
    """The effects of which a term is a density, as against those in its parameters."""
    inputs = [e.maps for e in term.expressions.values() if all(u.role < Role.TAU for u in e.maps)]
    return {u for maps in inputs for u in maps if u.is_random and isinstance(term, EffectTerm)}


@dataclass(frozen=True, eq=False)
class _Group:
    """Effects that have one joint density, which is the sum `h`."""

    unknowns: list[Unknown]
    h: HLikelihood

    @property
    def effects(self) -> np.ndarray:
        return self.h.coordinates.of(self.unknowns)

    @property
    def parents(self) -> set[Unknown]:
        present = {u for term in self.h.terms for u in term.source.unknowns if u.is_random}
        return present - set(self.unknowns)

    def refusal(self, reason: str) -> ValueError:
        names = ", ".join(repr(unknown.name) for unknown in self.unknowns)
        return ValueError(f"The effects {names} {reason}. Use effects='given'.")

    @cached_property
    def is_normal(self) -> bool:
        pairs = zip(self.h.terms, self.h.active_inputs(self.effects), strict=True)
        return all(term.traced.is_quadratic(active) for term, active in pairs)

    @cached_property
    def _chain(self) -> Chain:
        return Chain(self.h.terms, self.effects)

    def factor(self, values: Values) -> tuple[Expansion, SparseFactor]:
        expansion = self.h.expand(self.h.coordinates.point(values)[None])
        try:
            return expansion, Information.of(self.h, self.effects).factor(expansion)
        except NotPositiveDefinite:
            raise self.refusal("have no proper distribution at these estimates") from None

    def uncorrelated(self, values: Values) -> tuple[Values, Any]:
        """The values with a tag's free correlations at 0, and the sparse map from effects that are
        drawn there to those wanted. Near a correlation of 1 their own precision has no factor."""
        joint = next(filter(None, (term.source.separable for term in self.h.terms)), None)
        if joint is None:
            return values, sparse.eye_array(len(self.effects), format="csr")
        name, is_free = joint.correlations.name, self.h.coordinates.free[joint.correlations]
        apart = values | {name: np.where(is_free, 0, values[name])}
        mixing = linalg.solve_triangular(joint.root(apart).T, joint.root(values).T).T
        order = [joint.effects.index(unknown) for unknown in self.unknowns]
        levels = sparse.eye_array(joint.effects[0].size)
        return apart, sparse.kron(mixing[np.ix_(order, order)], levels, format="csr")

    def draw(self, values: Values, rng: np.random.Generator, of: Distributions) -> Values:
        drawn = {unknown.name: np.zeros(unknown.size) for unknown in self.unknowns}
        if not all(term.source.law for term in self.h.terms):
            x, (apart, mixing) = self.h.coordinates.point(values), self.uncorrelated(values)
            if self.is_normal:
                x[self.effects] = mixing @ self._normal_draw(apart | drawn, rng)
            elif (in_turn := self._chain.draw(x, rng)) is not None:
                x = in_turn
            else:
                raise self.refusal(
                    "have a structure that is not normal, nor a density of each given earlier "
                    "ones, so hlik cannot draw them"
                )
            found = self.h.coordinates.values(x)
            return {name: found[name] for name in drawn}
        for term in (each.source for each in self.h.terms):
            v = of(term).sample(rng, laws.inputs_of(term, values), "Drawing new effects")
            [(unknown, selection)] = term.expressions[of(term).law.density.variates[0]].maps.items()
            drawn[unknown.name] += selection.T @ np.clip(v, -700, 700)
        return drawn

    def _normal_draw(self, values: Values, rng: np.random.Generator) -> np.ndarray:
        """Under constraints the covariance S has no root, but S w does, for w ~ N(0, precision)."""
        expansion, factor = self.factor(values)
        pull = expansion.gradient[:, self.effects]
        if not len(factor.plan.pinned):
            noise = factor.root_times(rng.standard_normal((1, 1, len(self.effects))))
            return (factor.solve(pull[None]) + noise)[0, 0]
        pairs = zip(expansion.terms, self.h.active_inputs(self.effects), strict=True)
        noise = expansion.pull([self._row_noise(*pair, rng) for pair in pairs])
        return factor.solve((pull + noise[:, self.effects])[None])[0, 0]

    def _row_noise(self, local: Any, active: list[int], rng: np.random.Generator) -> Any:
        if isinstance(local, RowExpansion):
            block = np.stack([[local.weight(a, b)[0] for b in active] for a in active]).T
            sizes, vectors = np.linalg.eigh(block)
        if not isinstance(local, RowExpansion) or sizes.min() < -1e-9 * sizes.max():
            raise self.refusal("are constrained, and can be drawn only from a sum of squares")
        z = np.sqrt(np.maximum(sizes, 0)) * rng.standard_normal(sizes.shape)
        noise = dict(zip(active, np.einsum("nab,nb->an", vectors, z), strict=True))
        return [noise.get(a, np.zeros(len(z)))[None] for a in range(len(local.z))]


class Prior:
    def __init__(self, h: HLikelihood) -> None:
        self._h, self._factors = h.part(h.terms, is_centred=True), h.factors
        h = self._h
        sets: list[set[Unknown]] = []
        for own in filter(None, (variates(term.source) for term in h.terms)):
            sets = [*(e for e in sets if not e & own), own.union(*(e for e in sets if e & own))]
        groups = [
            _Group(
                [unknown for unknown in h.coordinates.unknowns if unknown in own],
                h.part([term for term in h.terms if variates(term.source) & own]),
            )
            for own in sets
        ]
        before = {g: [e for e in groups if g.parents & set(e.unknowns)] for g in groups}
        self._groups = list(TopologicalSorter(before).static_order())

    def _matrices(self, values: Values) -> Iterator[tuple[Factor, np.ndarray]]:
        x = self._factors.standardised(self._h.coordinates.point(values))
        return zip(self._factors, self._factors.matrices(x), strict=True)

    def draw(self, values: Values, rng: np.random.Generator, of: Distributions) -> Values:
        """The values with new effects, those in a variance first."""
        for factor, L in self._matrices(values):
            assert factor.term.shared is not None
            drawn = rng.standard_normal(factor.effects.shape) @ L.T
            for (unknown, own), column in zip(factor.term.shared.effects, drawn.T, strict=True):
                values = values | {unknown.name: values[unknown.name].copy()}
                values[unknown.name][own] = column
        for group in self._groups:
            values = values | group.draw(values, rng, of)
        return values

    def _of(self, expression: Expression) -> list[_Group]:
        return [group for group in self._groups if expression.maps.keys() & set(group.unknowns)]

    def variance(self, values: Values, expression: Expression) -> np.ndarray:
        """By the curvature of the effects' density at these values, if that is not normal."""
        mapped, total = self._h.coordinates.input(expression, expression.size), 0.0
        for factor, L in self._matrices(values) if mapped.effects is not None else ():
            levels = sparse.kron(sparse.eye_array(len(factor.effects)), L)
            total = total + ((mapped.effects[:, factor.effects.ravel()] @ levels) ** 2).sum(axis=1)
        for group in self._of(expression):
            if (rows := mapped.effects_on(group.effects)) is not None:
                apart, mixing = group.uncorrelated(values)
                total = total + row_variances(group.factor(apart)[1], rows @ mixing)
        return np.broadcast_to(total, expression.size)

    def covariances(self, values: Values, expression: Expression) -> Iterator[Any]:
        """Among the rows of an expression: a sparse one for each set of normal effects."""
        mapped = self._h.coordinates.input(expression, expression.size)
        for factor, L in self._matrices(values) if mapped.effects is not None else ():
            levels = sparse.kron(sparse.eye_array(len(factor.effects)), L)
            yield (root := mapped.effects[:, factor.effects.ravel()] @ levels) @ root.T
        for group in self._of(expression):
            if (rows := mapped.effects_on(group.effects)) is not None:
                apart, mixing = group.uncorrelated(values)
                solve, rows = group.factor(apart)[1].solve, sparse.csr_array(rows @ mixing)
                at_once = max(1, _ENTRIES_AT_ONCE // max(rows.shape))
                parts = (rows[i : i + at_once].toarray() for i in range(0, rows.shape[0], at_once))
                yield sparse.hstack([sparse.csc_array(rows @ solve(e[None])[0].T) for e in parts])

    def normal_variance(self, values: Values, expression: Expression) -> np.ndarray:
        for group in self._of(expression):
            if not group.is_normal:
                raise group.refusal("have a structure that is not normal, and no average")
            if group.parents:
                raise group.refusal("have a structure and a random variance, and no average")
        return self.variance(values, expression)
