"""s_d(h), the second-order term of Laplace's method in some effects, with its partial gradient.

With S = inv(D), directions a_m and C_mn = a_m' S a_n,

    s = sum w4_m C_mm^2 / 8 + t' S t / 8 + sum w3_m w3_n C_mn^3 / 12,    t = sum w3_m C_mm a_m.

C is zero between sets of effects that share no row, so the cost is linear in such sets.
"""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from hlik.backends.dense import cholesky
from hlik.backends.maps import times
from hlik.backends.primitives import pure, room
from hlik.cores import cached_property
from hlik.criteria.refinements.directions import Directions
from hlik.derivatives.factors import Matrices
from hlik.derivatives.likelihood import Expansion, RowScores, add_scores
from hlik.derivatives.tracing import explained
from hlik.derivatives.whole_term import WholeTerm
from hlik.errors import OverLimit
from hlik.limits import spend
from hlik.linalg.information import Information
from hlik.linalg.plan import padded_width
from hlik.linalg.products import weighted_product
from hlik.linalg.traces import SparseTrace

MAX_LINKED_EFFECTS, MAX_LINKED_DIRECTIONS, MAX_WITH_WHOLE_TERM = 6000, 20_000, 64
_ENTRIES_AT_ONCE = 250_000


@dataclass(frozen=True)
class _Stack:
    """Linked sets of one shape. Short ones are padded with a spare, zero, direction."""

    effects: np.ndarray  # (sets, k)
    directions: np.ndarray  # (sets, m)
    matrix: Any  # those directions by those effects
    places: tuple[np.ndarray, ...]  # of the stored entries in a (sets, k, k) array
    positions: np.ndarray  # and in the plan
    levels: list[Any]  # for each factor, the places of its levels' blocks
    _parts: dict[int, list[Any]] = field(default_factory=dict)

    def parts(self, width: int) -> list[tuple[slice, Any]]:
        """So many directions of every set at a time, and their rows of the matrix."""
        if width not in self._parts:
            numbers = np.arange(self.directions.size).reshape(self.directions.shape)
            own = [slice(start, start + width) for start in range(0, len(numbers.T), width)]
            self._parts[width] = [(e, self.matrix[numbers[:, e].ravel()]) for e in own]
        return self._parts[width]

    @cached_property
    def folded(self) -> Any:
        """The matrix, with every set's columns laid on the first's."""
        A, k = self.matrix, self.effects.shape[1]
        return sparse.csr_array((A.data, A.indices % k, A.indptr), (A.shape[0], k))

    @cached_property
    def dense(self) -> np.ndarray:
        return self.matrix.toarray()

    def times(self, L: Matrices, matrices: np.ndarray) -> np.ndarray:
        """Each set's matrix, multiplied on the left by the factors."""
        product = matrices.copy() if L else matrices
        for own, (sets, rows, _) in zip(L, self.levels, strict=True):
            product[sets[..., 0], rows[..., 0]] = own @ matrices[sets[..., 0], rows[..., 0]]
        return product

    def sums(self, S: np.ndarray, w3: np.ndarray, w4: np.ndarray) -> tuple[np.ndarray, ...]:
        """Each set's s, and its derivatives in S, w3 and w4."""
        (sets, k), m, A = self.effects.shape, self.directions.shape[1], self.matrix
        variances, cubes = np.empty_like(w3), np.empty_like(w3)
        parts = self.parts(min(m, max(1, room(S, _ENTRIES_AT_ONCE) // (sets * max(m, k)))))
        by_S = np.zeros((sets * k, k), like=S)
        for own, rows in parts:
            reach = times(rows, S.reshape(-1, k)).reshape(sets, -1, k).mT.reshape(sets * k, -1)
            C = times(A, reach).reshape(sets, m, -1)
            variances[:, own] = C[:, own].diagonal(0, 1, 2)
            weighted = C * C * w3[..., None]
            cubes[:, own] = np.einsum("smr,smr->sr", weighted, C)
            half = (
                times(A.T, weighted.reshape(sets * m, -1)).reshape(sets, k, -1) * w3[:, None, own]
            )
            by_S += times(rows.T, half.mT.reshape(-1, k)) / 4
        t = times(A.T, (w3 * variances).ravel()).reshape(sets, k, 1)
        along = times(A, (S @ t).ravel()).reshape(sets, m)
        values = (w4 * variances**2 / 8 + w3 * (variances * along / 8 + cubes / 12)).sum(axis=1)
        by_S += weighted_product(A.T, (w4 * variances + w3 * along).ravel() / 4, self.folded)
        by_S = by_S.reshape(S.shape) + t * t.mT / 8
        return values, by_S, variances * along / 4 + cubes / 6, variances**2 / 8


@partial(jax.jit, static_argnums=0)
@partial(jax.value_and_grad, argnums=1)
def _dense_sum(functions: tuple[Any, ...], varying: Any, A: Array, fixed: Any) -> Array:
    """s from the whole third-derivative tensor, for terms that have no rows."""
    S, w3, w4, inputs = varying

    def hessian(move: Array) -> Array:
        def whole_terms(move: Array) -> Any:
            return sum(
                function([z + maps[a] @ move if a in maps else z for a, z in enumerate(zs)], data)
                for function, zs, (maps, data) in zip(functions, inputs, fixed, strict=True)
            )

        return jax.hessian(whole_terms)(move)

    origin = jnp.zeros(len(S))
    third = jax.jacfwd(hessian)(origin) + jnp.einsum("m,mi,mj,mk->ijk", w3, A, A, A)
    fourth = jnp.sum(S * jax.hessian(lambda move: jnp.sum(S * hessian(move)))(origin))
    fourth += w4 @ jnp.sum(A @ S * A, axis=1) ** 2
    t = jnp.einsum("ijk,ij->k", third, S)
    return (fourth + t @ S @ t) / 8 + jnp.einsum("ijk,lmn,il,jm,kn->", third, third, S, S, S) / 12


class TensorSum:
    """s_d(h) for the effects of an `Information`."""

    def __init__(self, expansion: Expansion, information: Information) -> None:
        self.information = information
        self._directions = Directions(expansion, information)
        self._whole = [t for t, term in enumerate(expansion.h.terms) if self._is_curved(term)]
        # The multipliers of any constraints count as effects that no direction moves.
        A, q = self._directions.matrix, information.plan.n
        A.resize((A.shape[0], q))
        self._stacks: list[_Stack] = []
        if not A.shape[0] and not self._whole:
            return
        i, j, positions = information.plan.entries()
        links = sparse.csr_array((np.ones(len(i), dtype=bool), (i, j)), (q, q))
        labels = connected_components(links, directed=False)[1] * (not self._whole)
        of_direction = labels[A.indices[A.indptr[:-1]]]
        sizes = np.bincount(labels)
        counts = np.bincount(of_direction, minlength=len(sizes))
        self._require_room(expansion, sizes * (counts + len(self._whole) > 0), counts)
        A = sparse.vstack([A, sparse.csr_array((1, q))], format="csr")
        shapes = np.stack([sizes, padded_width(counts)], axis=1)
        for k, m in np.unique(shapes[counts + len(self._whole) > 0], axis=0):
            sets = np.flatnonzero((shapes == (k, m)).all(axis=1))
            effects = _members(labels, sizes, sets, k)
            directions = _members(of_direction, counts, sets, m)
            rank = np.full(q, -1)
            rank[effects.ravel()] = np.arange(effects.size)
            own = rank[i] >= 0
            places = (rank[i[own]] // k, rank[i[own]] % k, rank[j[own]] % k)
            matrix = A[directions.ravel()][:, effects.ravel()]
            ranks = [rank[e.effects][rank[e.effects[:, 0]] >= 0] for e in information.factors]
            levels = [(e[..., None] // k, e[..., None] % k, e[:, None] % k) for e in ranks]
            self._stacks.append(_Stack(effects, directions, matrix, places, positions[own], levels))

    def _is_curved(self, term: Any) -> bool:
        if not isinstance(term, WholeTerm) or not (
            maps := term.block(self.information.effects).maps
        ):
            return False
        with explained(term.source.name, "differentiated three times"):
            return not term.traced.is_quadratic(list(maps))

    def _require_room(self, expansion: Expansion, sizes: np.ndarray, counts: np.ndarray) -> None:
        names = ", ".join(expansion.h.coordinates.names(self.information.effects))
        if self._whole and sizes.max() > MAX_WITH_WHOLE_TERM:
            raise OverLimit(
                f"The whole term {expansion.h.terms[self._whole[0]].source.name} is not normal in "
                f"the effects, which limits the second-order term to {MAX_WITH_WHOLE_TERM} of "
                f"them, and {names} has {sizes.max():,}. Write the term row by row."
            )
        if sizes.max() > MAX_LINKED_EFFECTS or counts.max() > MAX_LINKED_DIRECTIONS:
            raise OverLimit(
                f"The effects {names} form a linked set of {sizes.max():,} with {counts.max():,} "
                f"distinct rows, and the second-order term is limited to {MAX_LINKED_EFFECTS:,} "
                f"effects and {MAX_LINKED_DIRECTIONS:,} rows in one set. Use method='HL(1,1)'."
            )
        spend((sizes**2.0 + counts**2.0 / 20).sum(), "its second-order term")

    def at(self, expansion: Expansion) -> tuple[np.ndarray, np.ndarray]:
        """s, shared evenly among each set's effects, and its gradient with the effects held."""
        plan = self.information.plan
        by_effect = np.zeros(plan.n, like=expansion.x)
        if not self._stacks:
            return by_effect[: plan.n_effects], np.zeros_like(expansion.x)
        stored = self.information.assemble(expansion)[0]
        weights = np.pad(self._directions.weights(expansion), ((0, 0), (0, 1)))
        by_weight, by_information = np.zeros_like(weights), np.zeros_like(stored)
        scores: RowScores = [None] * len(expansion.terms)
        L, by_factor = expansion.L, [0 * each for each in expansion.L]
        for stack in self._stacks:
            sets, rows, columns = stack.places
            D = np.zeros((*stack.effects.shape, stack.effects.shape[1]), like=stored)
            D[sets, rows, columns] = D[sets, columns, rows] = stored[stack.positions]
            S = np.linalg.inv(D) if len(plan.pinned) else cholesky(D).checked().inverse
            LS = stack.times(L, S)
            arguments = (stack.times(L, LS.mT), *weights[:, stack.directions])
            if self._whole:
                values, by_S, *slopes = self._with_whole_terms(expansion, stack, arguments, scores)
            else:
                values, by_S, *slopes = stack.sums(*arguments)
            by_effect[stack.effects] = values[:, None] / stack.effects.shape[1]
            by_weight[:, stack.directions] = np.stack(slopes)
            by_L = by_S @ LS
            by_information[stack.positions] = -(LS.mT @ by_L)[stack.places]
            for total, places in zip(by_factor, stack.levels, strict=True):
                total += 2 * by_L[places].sum(axis=0)
        scores = add_scores(scores, self._directions.pull(expansion, by_weight[:, :-1]))
        through_D = SparseTrace(self.information, expansion, by_information[None]).slopes
        by_effect[plan.pinned] += by_effect[plan.n_effects :]
        gradient = expansion.pull(scores) + through_D.gradient(expansion)
        return by_effect[: plan.n_effects], expansion.h.factors.add_slopes(gradient, by_factor)

    def _with_whole_terms(
        self, expansion: Expansion, stack: _Stack, arguments: Any, scores: RowScores
    ) -> tuple[np.ndarray, ...]:
        """As `_Stack.sums`, and the whole terms' own scores are written to `scores`."""
        terms: list[Any] = [expansion.terms[t] for t in self._whole]
        identity, fixed = np.eye(stack.effects.size), []
        for local in terms:
            block = local.term.block(self.information.effects)
            maps = {a: each @ identity[block.positions] for a, each in block.maps.items()}
            fixed.append((maps, list(local.term.source.data.values())))
        varying = (*(each[0] for each in arguments), [[z[0] for z in local.z] for local in terms])
        functions = tuple(local.term.kernels.log_density for local in terms)
        outputs = pure(_dense_sum, functions, varying, stack.dense, fixed)
        value, (by_S, *slopes, by_input) = jax.tree.map(lambda a: a[None], outputs)
        for t, own in zip(self._whole, by_input, strict=True):
            scores[t] = own
        return value, (by_S + by_S.mT) / 2, *slopes


def _members(labels: np.ndarray, counts: np.ndarray, sets: np.ndarray, width: int) -> np.ndarray:
    """The members of these sets, a row for each, padded with one past the last member."""
    order = np.append(np.argsort(labels, kind="stable"), len(labels))
    slots = (np.cumsum(counts) - counts)[sets, None] + np.arange(width)
    return order[np.where(np.arange(width) < counts[sets, None], slots, -1)]
