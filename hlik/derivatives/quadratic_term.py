"""A row term whose rows are read once, since it is a weighted sum of squares.

With z its predictor and s its other inputs, which are the same in every row,

    sum of rows = constant + N a(s) - w(s) RSS / 2,      RSS = sum omega (y - z)^2.

RSS follows from the cross-products of z's map, and a(s) and w(s) from one row. The trace shows
that the term is quadratic in z and has no branch. Its rows at a second s show that they all share
a and w, since smooth functions that agree at an arbitrary point agree throughout.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any, cast

import numpy as np
from scipy import sparse

from hlik.backends.maps import times
from hlik.backends.primitives import host, kept_beside
from hlik.derivatives.chunks import Rows
from hlik.derivatives.coordinates import Coordinates
from hlik.derivatives.inputs import Input, widened
from hlik.derivatives.kernels import row_kernels
from hlik.derivatives.row_term import ByInput, Moves, RowTerm, Summed
from hlik.limits import spend
from hlik.terms.term import EffectTerm

KEY = (0, 0)  # of its one piece of information, w
_BRANCHES = {"gt", "ge", "lt", "le", "eq", "max", "min", "abs", "sign", "clamp", "stop_gradient"}
_BRANCHES |= {"cond", "while", "floor", "ceil", "round", "rem", "custom_jvp_call"}
_CANCELLED = 1e-3  # of the sums behind RSS; below this share, the rows are read again
_WIDEST = 500  # effects in an average row; the limits on wider ones are those of rows
_AGREEMENT = 1e-10
_THREE = np.array([[0.0, 1.0, -1.0]])


@dataclass(frozen=True)
class _Anchor:
    """RSS and minus half its gradient, from the rows at x."""

    x: np.ndarray
    rss: np.ndarray
    pull: np.ndarray


@dataclass(frozen=True)
class _Response:
    """What the rows say: y, omega and the constant, and the row that stands for them all."""

    y: np.ndarray
    omega: np.ndarray
    count: float
    constant: float
    row: Rows
    centre: float
    apart: float  # how far from its peak that row is read


def _alike(values: np.ndarray, scale: Any) -> bool:
    return bool((np.abs(values - values[0]) <= _AGREEMENT * scale).all())


def _read(term: RowTerm, a: int, x: np.ndarray) -> _Response | None:
    """None unless the rows have the form above."""
    z, k = [each.at(x) for each in term.inputs], len(term.inputs)

    def rows(predictor: np.ndarray, shift: float) -> np.ndarray:
        inputs = [predictor if b == a else each + shift / (1 + b) for b, each in enumerate(z)]
        return term.rows.map(term.kernels.expand, inputs)[
            [0, 1 + a, 1 + k + term.pairs.index((a, a))], 0
        ]

    _, score, weight = rows(z[a], 0.0)
    if not (np.isfinite(score).all() and np.isfinite(weight).all() and (weight > 0).all()):
        return None
    y = z[a] + score / weight
    peak = rows(y, 0.0)[0]
    apart = weight**-0.5
    value, slope, other = rows(y + apart, np.e / 10)
    rounding = 1 + 1e-4 * (np.abs(y) + np.abs(z[a]))[0] / apart
    height = value + slope**2 / other / 2
    if not (
        _alike(other / weight, other / weight)
        and _alike(np.append(0, slope / other / apart + 1), np.append(1, rounding))
        and _alike(height - peak, 1 + np.abs(peak))
    ):
        return None
    counts = term.weighted([np.ones(term.n_rows)])[0]
    row = row_kernels(term.traced, 3).rows(term.columns[:, :1].repeat(3, axis=1))
    reach = np.abs(y).max() + np.abs(z[a]).max() + apart[0]
    constant = float(counts @ (peak - peak[0]))
    return _Response(y[0], counts * weight / weight[0], counts.sum(), constant, row, y[0, 0], reach)


def _cross_products(mapped: Input, omega: np.ndarray, size: int) -> tuple[Any, np.ndarray]:
    """Of a map, over all of x: those among its sparse columns, and the rows of its dense ones."""
    weighted, rows = mapped.design * omega, np.zeros((len(mapped.columns), size))
    among = sparse.csr_array((size, size))
    if (right := mapped.sparse_map) is not None:
        counts = np.diff(right.indptr)
        spend(2 * counts.astype(float) @ counts, "the products of its effects")
        scaled = (right.data * omega.repeat(counts), right.indices, right.indptr)
        among = sparse.csc_array(scaled, (size, len(omega))) @ widened(right, size).tocsc()
        among = among.T  # which is symmetric, and by rows
        rows[:, : right.shape[1]] = (right.T @ weighted.T).T
    rows[:, mapped.columns] = weighted @ np.broadcast_to(mapped.design, weighted.shape).T
    return among, rows


class QuadraticTerm:
    """Its predictor's moves and scores are vectors like x.

    among: the cross-products among effects and sparse columns.
    """

    n_rows = 1

    def __init__(self, rows: RowTerm, a: int, response: _Response, x: np.ndarray) -> None:
        self.a, self.response, self._start = a, response, x
        self.source, self.traced, self.inputs = rows.source, rows.traced, rows.inputs
        self.others = [b for b in range(len(rows.inputs)) if b != a]
        self._kernel, self._dense = row_kernels(rows.traced, 3).expand, rows.inputs[a].columns
        self.among, self._rows = _cross_products(rows.inputs[a], response.omega, x.shape[1])
        self.diagonal = self.among.diagonal()
        self.diagonal[self._dense] = self._rows[np.arange(len(self._dense)), self._dense]
        if self.among.nnz > x.shape[1] ** 2 / 8 or x.shape[1] < 100:
            every = np.arange(x.shape[1])
            self._dense, self._rows = every, self.rows_of_gram(every)
        self._first, self._last = self._from_rows(x), cast(Any, (None,))
        self._kept: dict[str, _Anchor] = {}
        self._places = {
            (b, c): 1 + len(rows.inputs) + rows.pairs.index((min(b, c), max(b, c)))
            for b in self.others
            for c in self.others
        }

    @classmethod
    def of(cls, term: Any, at: Coordinates) -> "QuadraticTerm | None":
        """The same term, if it has this form."""
        if (
            not isinstance(term, RowTerm)
            or term.source.has_vector
            or isinstance(term.source, EffectTerm)
        ):
            return None
        means = [
            a
            for a, each in enumerate(term.inputs)
            if each.effects is not None or np.isin(each.parameters, at.beta).any()
        ]
        if len(means) != 1 or term.source.measure or term.traced.primitives & _BRANCHES:
            return None
        others = [each for a, each in enumerate(term.inputs) if a not in means]
        if any(each.design.shape[1] > 1 or len(each.offset) > 1 for each in others):
            return None
        if np.isin(term.inputs[means[0]].columns, at.tau).any():
            return None
        if (
            wide := term.inputs[means[0]].sparse_map
        ) is not None and wide.nnz > _WIDEST * term.n_rows:
            return None
        x = at.initial()[None]
        response = _read(term, means[0], x) if term.traced.is_quadratic(means) else None
        return None if response is None else cls(term, means[0], response, x)

    def with_rows(self, rows: RowTerm) -> "QuadraticTerm | None":
        """For another response, if that leaves the cross-products as they are."""
        response = _read(rows, self.a, self._start)
        if response is None or not np.allclose(response.omega, self.response.omega, 1e-13, 0):
            return None
        term = copy.copy(self)
        term.source, term.response = rows.source, response
        term._first, term._last, term._kept = term._from_rows(self._start), (None,), {}
        return term

    def rows_of_gram(self, positions: np.ndarray) -> np.ndarray:
        places = np.full(len(self.diagonal), -1)
        places[self._dense] = np.arange(len(self._dense))
        is_dense, rows = places[positions] >= 0, np.empty((len(positions), len(places)))
        rows[is_dense] = self._rows[places[positions[is_dense]]]
        if not is_dense.all():
            own = positions[~is_dense]
            others = (self.among if len(own) == len(places) else self.among[own]).toarray()
            others[:, self._dense] = self._rows[:, own].T
            rows[~is_dense] = others
        return rows

    def times(self, vectors: np.ndarray) -> np.ndarray:
        flat, own = vectors.reshape(-1, vectors.shape[-1]), self._dense
        product = flat[:, own] @ self._rows
        if len(own) < flat.shape[1]:
            across = flat @ self._rows.T
            product += times(self.among, flat.T).T
            product[:, own] = across
        return product.reshape(vectors.shape)

    def push(self, moves: np.ndarray) -> Moves:
        return {self.a: moves} | {b: self.inputs[b].push(moves) for b in self.others}

    def pull(self, scores: ByInput, total: np.ndarray) -> None:
        total += scores[self.a]
        for b in self.others:
            self.inputs[b].pull(scores[b], total)

    def _from_rows(self, x: np.ndarray) -> _Anchor:
        residuals, pull = self.response.y - self.inputs[self.a].at(x), np.zeros_like(x)
        weighted = residuals * self.response.omega
        self.inputs[self.a].pull(weighted, pull)
        return _Anchor(x, (weighted * residuals).sum(axis=1, keepdims=True), pull)

    def _squares(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        anchor = (kept := kept_beside(x, self._kept)).get("anchor", self._first)
        move = x - anchor.x
        pull = anchor.pull - self.times(move)
        rss = anchor.rss - ((anchor.pull + pull) * move).sum(axis=1, keepdims=True)
        if (rss > _CANCELLED * (anchor.rss + (move**2 @ self.diagonal)[:, None])).all():
            return rss, pull
        fresh = self._from_rows(x)
        if np.isfinite(fresh.rss[0]):
            kept["anchor"] = _Anchor(x[:1].copy(), fresh.rss[:1], fresh.pull[:1])
        return fresh.rss, fresh.pull

    def _shares(self, s: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """N a(s) and w(s), each with its derivatives as the kernel orders them."""
        s = [host(each) for each in s]
        key, last = b"".join(each.tobytes() for each in s), self._last
        if last[0] != key:
            response = self.response
            z = [*s[: self.a], response.centre + response.apart * _THREE, *s[self.a :]]
            peak, up, down = np.split(response.row.map(self._kernel, z), 3, axis=-1)
            w = (2 * peak - up - down) / response.apart**2
            last = self._last = key, (response.count * peak, w)
        return last[1]

    def expand(self, x: np.ndarray) -> "QuadraticExpansion":
        rss, pull = self._squares(x)
        peak, w = self._shares([self.inputs[b].at(x) for b in self.others])
        w = np.asarray(w, like=x)
        total = peak - w * (rss / 2)
        scores = [w[0] * pull if b == self.a else total[1 + b] for b in range(len(self.inputs))]
        return QuadraticExpansion(
            self,
            total[0] + self.response.constant,
            scores,
            pull,
            w[0],
            {b: w[1 + b] for b in self.others},
            {pair: -w[n] for pair, n in self._places.items()},
            {pair: total[n] for pair, n in self._places.items()},
        )


@dataclass(frozen=True)
class QuadraticExpansion:
    """Each array but `pull` and the predictor's score is (batch, 1).

    pull: minus half the gradient of RSS.
    w_slopes, w_curvatures: the first and second derivatives of w in s.
    among_others: the information in s.
    """

    term: QuadraticTerm
    values: np.ndarray
    scores: ByInput
    pull: np.ndarray
    w: np.ndarray
    w_slopes: dict[int, np.ndarray]
    w_curvatures: dict[tuple[int, int], np.ndarray]
    among_others: dict[tuple[int, int], np.ndarray]

    def weights(self, key: Any) -> np.ndarray:
        return self.w

    def _change(self, moves: Moves) -> np.ndarray:
        return sum(
            (each * moves[b] for b, each in self.w_slopes.items()), np.zeros((1, 1), like=self.w)
        )

    def _along(self, matrix: dict[tuple[int, int], np.ndarray], b: int, moves: Moves) -> Any:
        return sum(matrix[b, c] * moves[c] for c in self.w_slopes)

    def _by_input(self, own: np.ndarray, other: Callable[[int], np.ndarray]) -> ByInput:
        return [own if b == self.term.a else other(b) for b in range(len(self.scores))]

    def information_times(self, moves: Moves) -> ByInput:
        move = moves[self.term.a]
        along = (self.pull * move).sum(axis=-1, keepdims=True)
        return self._by_input(
            self.w * self.term.times(move) - self._change(moves) * self.pull,
            lambda b: self._along(self.among_others, b, moves) - self.w_slopes[b] * along,
        )

    def trace_gradient(self, leverages: dict[Any, np.ndarray]) -> ByInput:
        return self._by_input(np.zeros((1, 1)), lambda b: leverages[KEY] * self.w_slopes[b])

    def tangent(self, moves: Moves, active: list[int]) -> "QuadraticExpansion":
        return replace(self, w=self._change(moves))

    def curvature(
        self, leverages: dict[Any, np.ndarray], adjoint: Moves, active: list[int]
    ) -> SimpleNamespace:
        own = adjoint.get(self.term.a, np.zeros_like(self.pull))
        pushed = self.term.times(own)
        share = leverages[KEY] / 2 - (self.pull * own).sum(axis=-1, keepdims=True)

        def times(moves: Moves) -> ByInput:
            along = (pushed * moves[self.term.a]).sum(axis=-1, keepdims=True)
            return self._by_input(
                self._change(moves) * pushed,
                lambda b: (
                    share * self._along(self.w_curvatures, b, moves) + self.w_slopes[b] * along
                ),
            )

        return SimpleNamespace(information_times=times)

    def plus(self, other: SimpleNamespace) -> Summed:
        return Summed((self, other))

    def add_curvature_scale(self, total: np.ndarray) -> None:
        total += np.abs(self.w) * self.term.diagonal
        for b in self.term.others:
            self.term.inputs[b].pull_squared(np.abs(self.among_others[b, b]), total)

    def convexified(self, active: list[int], share: float) -> "QuadraticExpansion":
        """Without the information between any two inputs."""
        own = {(b, c): np.abs(e) * (b == c) for (b, c), e in self.among_others.items()}
        return replace(self, pull=0 * self.pull, among_others=own)
