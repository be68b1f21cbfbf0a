"""The distribution, row by row, of a sum of independent effects, and averages over it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from hlik.distributions import laws
from hlik.families.density import Effect
from hlik.families.links import Link, as_link
from hlik.terms.description import PerRow
from hlik.terms.law import Law

# The trapezoidal rule, which beats Gauss-Hermite where a wide effect meets a steep link.
_NORMAL = np.linspace(-12, 12, 193)
_STRETCHED = np.linspace(-6, 6, 161)
_ENTRIES_AT_ONCE = 1_000_000


@dataclass(frozen=True)
class Nodes:
    """An effect that is `multipliers` times one of a few distributions, chosen by `codes`.

    points, weights: (distributions, nodes). codes, multipliers: (rows,).
    """

    points: np.ndarray
    weights: np.ndarray
    codes: np.ndarray
    multipliers: np.ndarray

    def of_rows(self, rows: slice) -> tuple[np.ndarray, np.ndarray]:
        codes = self.codes[rows]
        return self.points[codes] * self.multipliers[rows, None], self.weights[codes]

    @property
    def outweighs_exp(self) -> np.ndarray:
        """By row, whether a tail is so heavy that the exponential of the effect has no mean."""
        outer = [0, 1, -1, -2]
        with np.errstate(divide="ignore"):
            logs = np.log(self.weights[:, outer])[self.codes]
        logs += self.points[:, outer][self.codes] * self.multipliers[:, None]
        return (logs[:, ::2] > logs[:, 1::2]).any(axis=1)

    def quantile(self, share: float) -> np.ndarray:
        below = self.weights.cumsum(axis=1) - self.weights / 2
        found = [np.interp(share, *each) for each in zip(below, self.points, strict=True)]
        return np.array(found)[self.codes] * self.multipliers


def law_nodes(effect: Effect, parameters: list[PerRow], multipliers: np.ndarray) -> Nodes:
    """From the density alone, on nodes that spread out into its tails."""
    law = Law(effect, (as_link("identity"),) * len(parameters))
    inputs: dict[str, Any] = dict(zip(law.predictors, parameters, strict=True))
    scalars = [key for key in inputs if key not in law.vectors]
    by_row = np.column_stack(np.broadcast_arrays(0 * multipliers, *(inputs[e] for e in scalars)))
    distinct, codes = np.unique(by_row, axis=0, return_inverse=True)
    scale = np.sqrt(np.abs(distinct[:, 1:2])) if parameters else np.ones((1, 1))
    points = scale * np.sinh(_STRETCHED)
    inputs |= dict(zip(scalars, distinct.T[1:, :, None], strict=True))
    logs = np.nan_to_num(laws.log_density(law, inputs | {effect.variates[0]: points}), nan=-np.inf)
    weights = special.softmax(logs + np.log(np.cosh(_STRETCHED)), axis=1)
    return Nodes(points, weights, codes.ravel(), multipliers)


@dataclass(frozen=True)
class EffectSum:
    """The normal effects have this variance between them."""

    variance: PerRow = 0.0
    others: tuple[Nodes, ...] = ()

    def __add__(self, other: "EffectSum") -> "EffectSum":
        return EffectSum(self.variance + other.variance, self.others + other.others)

    @property
    def mean_square(self) -> PerRow:
        squares = [
            (each.weights * each.points**2).sum(axis=1)[each.codes] * each.multipliers**2
            for each in self.others
        ]
        return sum(squares, self.variance)

    def average(self, link: Link, centre: np.ndarray) -> np.ndarray:
        """Of the natural value of centre plus the effects."""
        deviation, n = np.sqrt(self.variance) + 0 * centre, len(centre)
        if link.name in ("identity", "log"):  # each effect then shifts the link by itself
            shifts = [link.to_eta(_mean(link, 0 * centre, [each])) for each in self.others]
            if link.name == "log":
                shifts += [np.where(each.outweighs_exp, np.inf, 0) for each in self.others]
            return link.from_eta(sum(shifts, centre + (link.name == "log") * deviation**2 / 2))
        weights = special.softmax(-(_NORMAL**2) / 2)
        normal = Nodes(_NORMAL[None], weights[None], np.zeros(n, dtype=int), deviation)
        return _mean(link, centre, [*[normal] * bool(deviation.any()), *self.others])


def _mean(link: Link, centre: np.ndarray, effects: list[Nodes]) -> np.ndarray:
    """By the product of the effects' rules."""
    found = np.empty(len(centre))
    at_once = max(1, _ENTRIES_AT_ONCE // int(np.prod([e.points.shape[1] for e in effects])))
    for rows in (slice(start, start + at_once) for start in range(0, len(centre), at_once)):
        eta, weights = centre[rows, None], np.ones((1, 1))
        for points, own in (each.of_rows(rows) for each in effects):
            eta = (eta[..., None] + points[:, None]).reshape(len(eta), -1)
            weights = (weights[..., None] * own[:, None]).reshape(len(eta), -1)
        found[rows] = np.where(weights > 0, weights * link.from_eta(eta), 0).sum(axis=1)
    return found
