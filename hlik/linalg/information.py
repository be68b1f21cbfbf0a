"""The information of h among a set of effects, sum A' W A, and its leverages."""

from typing import Any

import numpy as np
from scipy import sparse

from hlik.backends.maps import apply
from hlik.backends.primitives import fused
from hlik.cores import cached_property
from hlik.derivatives.factors import Factors
from hlik.derivatives.inputs import by_output
from hlik.derivatives.likelihood import Expansion, HLikelihood, Leverages
from hlik.linalg.congruence import Blocks, Congruence
from hlik.linalg.factor import SparseFactor
from hlik.linalg.ordering import TooMuchFill
from hlik.linalg.plan import MAX_PLAN_ENTRIES, Plan
from hlik.linalg.products import PRODUCTS_AT_ONCE, Entries, row_products
from hlik.linalg.views import VIEWS

_WIDEST_LOOKUP = 48


def _pattern(ends: list[Any], n: int) -> Any:
    i, j = (np.concatenate([e[side][e[0] != e[1]] for e in ends]) for side in (0, 1))
    return sparse.csr_array((np.ones(len(i), dtype=bool), (i, j)), shape=(n, n))


class Information:
    """The pattern and the assembly maps of the information among some random coordinates.

    wanted: the coordinates i and j of further entries that the selected inverse is to have.
    """

    def __init__(self, h: HLikelihood, effects: np.ndarray, wanted: Any = None) -> None:
        at, self.effects = h.coordinates, effects
        self.factors = h.factors if len(effects) >= at.n_random else Factors()
        self.views = [VIEWS[type(term)](term, effects) for term in h.terms]
        pinned, borders, constraints = np.arange(0), (effects[:0], effects[:0]), np.zeros(0)
        if len(at.pinned):
            pinned = np.searchsorted(effects, at.pinned[np.isin(at.pinned, effects)])
            rows = at.constraints_among(effects[effects < at.n_random]).tocoo()
            borders, constraints = (rows.row + len(effects), rows.col), rows.data
        try:
            entries = [view.entries() for view in self.views]
            ends = [e[:2] for by_key in entries for e, _ in by_key.values()] + [borders]
            ends += [] if wanted is None else [wanted]
            pattern = _pattern(ends, len(effects) + len(pinned))
            self.congruence = Congruence(self.factors, pattern)
            if added := self.congruence.entries():
                pattern = pattern + _pattern(added, pattern.shape[0])
            self.plan = Plan(pattern, pinned)
        except TooMuchFill:
            names = h.coordinates.names(effects)
            raise ValueError(
                f"The effects {', '.join(names)} are so interlinked that their factor would pass "
                f"the limit of {MAX_PLAN_ENTRIES:,} entries, or the memory of this machine. Drop "
                "or coarsen the largest crossed factor."
            ) from None
        self.congruence.locate(self.plan)
        scatters = [{key: self._scatter(*e) for key, e in own.items()} for own in entries]
        self.constraints = (self.plan.position(*borders), constraints)
        self._gather = [{key: a.T for key, a in own.items()} for own in scatters]
        self.assembly = [{key: by_output(a) for key, a in own.items()} for own in scatters]
        self._standard = self.plan.diagonal[np.r_[(effects[:0], *(e.index for e in self.factors))]]

    @classmethod
    def of(cls, h: HLikelihood, effects: np.ndarray) -> "Information":
        """The analysis for these effects, made once for each model."""
        key = effects.tobytes()
        if key not in h.plans:
            h.plans[key] = cls(h, effects)
        return h.plans[key]

    @cached_property
    def entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The coordinates i and j, and the position, of each entry that some term reaches."""
        reached = [each.indices for own in self._gather for each in own.values()]
        positions = np.unique(np.concatenate([np.arange(0), *reached]))
        return *self.plan.coordinates(positions), positions

    def _scatter(self, entries: Entries, n: int) -> Any:
        i, j, rows, products = entries
        starts = np.concatenate([[0], np.cumsum(np.bincount(rows, minlength=n))])
        positions = self.plan.diagonal[i] if i is j else self.plan.position(i, j)
        layout = (products, positions.astype(np.int32), starts.astype(np.int32))
        return sparse.csc_array(layout, shape=(self.plan.size, n))

    def natural(self, expansion: Expansion) -> np.ndarray:
        """The stored entries of the terms' information, as (batch, plan.size)."""
        values = np.zeros((len(expansion.x), self.plan.size), like=expansion.x)
        for local, by_key in zip(expansion.terms, self.assembly, strict=True):
            for key, scatter in by_key.items():
                values += apply(scatter, local.weights(key))
        return values

    @fused
    def assemble(self, expansion: Expansion) -> np.ndarray:
        """Those of h's, with any constraints."""
        values = self.natural(expansion)
        blocks = expansion.factored[self, "blocks"] = self.congruence.take(values)
        if self.factors:
            self.congruence.put(values, self.congruence.between(blocks, expansion.L))
            values[:, self._standard] += 1
        values[:, self.constraints[0]] = self.constraints[1]
        return values

    def natural_blocks(self, expansion: Expansion) -> Blocks:
        """Those that the factors multiply. Each factor's own levels come first."""
        if self.factors and (self, "blocks") not in expansion.factored:
            self.assemble(expansion)
        return expansion.factored.get((self, "blocks"), [])

    def factor(self, expansion: Expansion) -> SparseFactor:
        if self not in expansion.factored:
            expansion.factored[self] = SparseFactor(self.plan, self.assemble(expansion))
        return expansion.factored[self]

    @fused
    def leverages(self, symmetric: np.ndarray) -> Leverages:
        """The derivative of trace(symmetric @ natural information) in each piece of W."""
        weights = symmetric * 2  # an entry off the diagonal is stored once, and counts twice
        weights[:, self.plan.diagonal] /= 2
        leverages: Leverages = []
        for by_key in self._gather:
            leverages.append({})
            for key, gather in by_key.items():
                flat = apply(gather, weights)
                square = () if isinstance(key, tuple) else (len(key.positions),)
                leverages[-1][key] = flat.reshape(len(flat), *square, -1)
        return leverages


def row_variances(factor: SparseFactor, rows: Any) -> np.ndarray:
    """The diagonal of rows inv(D) rows'. Rows off the factor's pattern cost a solve each."""
    variances = np.zeros(rows.shape[0])
    solved = np.diff(rows.indptr) > _WIDEST_LOOKUP
    narrow = np.flatnonzero(~solved)
    for part in np.array_split(narrow, 1 + len(narrow) // 50_000) if len(narrow) else ():
        i, j, own, products = row_products(rows[part], rows[part], same=True)
        held = factor.plan.holds(i, j)
        solved[part[own[~held]]] = True
        entries = factor.selected_inverse[0, factor.plan.position(i[held], j[held])]
        entries *= products[held] * np.where(i == j, 1, 2)[held]
        variances[part] = np.bincount(own[held], entries, len(part))
    rest = np.flatnonzero(solved)
    for start in range(0, len(rest), at_once := max(1, PRODUCTS_AT_ONCE // rows.shape[1])):
        dense = rows[rest[start : start + at_once]].toarray()
        variances[rest[start : start + at_once]] = (factor.solve(dense[None])[0] * dense).sum(
            axis=1
        )
    return np.maximum(variances, 0)


def standard_rows(expansion: Expansion, rows: Any) -> Any:
    """From a sparse map of all the natural effects, the same map of the standard ones."""
    if not expansion.h.factors:
        return rows
    plain, parts = np.ones(rows.shape[1], dtype=bool), list[Any]()
    for factor, L in zip(expansion.h.factors, expansion.L, strict=True):
        plain[factor.effects] = False
        parts.append(np.broadcast_arrays(L[0], factor.effects[..., None], factor.effects[:, None]))
    parts.append([np.ones(plain.sum()), *[np.flatnonzero(plain)] * 2])
    values, i, j = (np.concatenate([e.ravel() for e in each]) for each in zip(*parts, strict=True))
    return rows @ sparse.csr_array((values, (i, j)), shape=(len(plain),) * 2)
