"""The hat values of the augmented GLMs, each from a small model with working weights."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from hlik.backends.maps import apply
from hlik.criteria.laplace import NONE, LaplacePoint
from hlik.criteria.mode import positive_factor
from hlik.derivatives.likelihood import Expansion
from hlik.derivatives.row_term import RowExpansion
from hlik.linalg.bordered import Border, BorderedFactor
from hlik.linalg.information import row_variances, standard_rows
from hlik.results.fitted import Fitted
from hlik.results.prediction.prior import variates
from hlik.terms.expression import Expression
from hlik.terms.model import Model
from hlik.terms.term import Term
from hlik.terms.unknown import Role, Unknown


def _least_squares(eta: Any, weight: Any) -> Any:
    return -weight * eta**2 / 2


def working_term(eta: Expression, weights: np.ndarray, like: Term | None) -> Term:
    """Rows with these weights, and the frequency weights of another term."""
    term = Term(_least_squares, eta=eta, weight=np.nan_to_num(weights, nan=0, posinf=0))
    return term.described(term.name, term.row_labels, like.weights if like else None)


@dataclass(frozen=True)
class Hat:
    expansion: Expansion
    factor: BorderedFactor

    @classmethod
    def _of(cls, fitted: Fitted, terms: list[Term], unknowns: list[Unknown]) -> "Hat":
        h = fitted.h.like(Model(*terms).holding_as(fitted.model))
        at, present = h.coordinates, [u for u in unknowns if u in h.coordinates.of_unknown]
        own = at.of(present) if present else NONE
        border = Border.of(h, own[own < at.n_random], own[own >= at.n_random])
        expansion = h.expand(at.point(fitted.values)[None])
        factor, is_concave = positive_factor(border, expansion)
        if not is_concave:
            expansion = expansion.convexified(border.active, 1.0)
        return cls(expansion, factor if is_concave else border.factor(expansion))

    @classmethod
    def of_means(cls, fitted: Fitted, responses: list[Term]) -> "Hat":
        """The GLM of beta and v, whose first terms stand for the responses."""
        terms = [*responses, *fitted.model.terms[len(responses) :]]
        return cls._of(fitted, terms, fitted.model.with_role(Role.V, Role.BETA))

    @classmethod
    def of_dispersion(
        cls, fitted: Fitted, eta: Expression, weights: np.ndarray, like: Term | None
    ) -> "Hat":
        """The gamma GLM of one predictor's coefficients and effects."""
        eta, free = eta.broadcast(len(weights)), fitted.h.coordinates.free
        effects = {u: a for u, a in eta.maps.items() if u.role is Role.B}
        blocks = [a[:, free[u]] for u, a in eta.maps.items() if u.role is Role.TAU]
        design = np.hstack([a.toarray() if sparse.issparse(a) else a for a in blocks])
        lengths = np.linalg.norm(design, axis=0)
        basis, sizes, _ = np.linalg.svd(design / np.where(lengths > 0, lengths, 1), False)
        gamma = Unknown("working coefficients", int((sizes > 1e-9).sum()), Role.TAU)
        own = Expression(effects | {gamma: basis[:, : gamma.size]}, np.zeros(eta.size))
        densities = [term for term in fitted.model.terms if variates(term) & effects.keys()]
        return cls._of(fitted, [working_term(own, weights, like), *densities], [*effects, gamma])

    def of_rows(self, t: int) -> np.ndarray:
        """Of one copy of each row of a term."""
        local = self.expansion.terms[t]
        assert isinstance(local, RowExpansion)
        return np.clip(
            local.hat_values(LaplacePoint(self.factor.border, self.expansion).leverages[t])
            / local.counts,
            0,
            1,
        )[0]

    def variance(self, effects: Expression) -> np.ndarray:
        """That of the error in predicted effects, with the coefficients following."""
        mapped = self.expansion.h.coordinates.input(effects, effects.size)
        rows = standard_rows(
            self.expansion, mapped.effects_on(self.factor.border.information.effects)
        )
        through_coefficients = apply(
            rows, (self.factor.dense.inverse_lower @ self.factor.regression)[0]
        )
        return row_variances(self.factor.sparse, rows) + (through_coefficients**2).sum(axis=0)
