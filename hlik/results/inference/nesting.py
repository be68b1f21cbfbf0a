"""Whether one fitted model is a special case of another, and what sets them apart."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from hlik.derivatives.designs import triangular_factor
from hlik.errors import OverLimit
from hlik.labels import in_order
from hlik.results.fitted import Fitted
from hlik.results.inference.covariance_nesting import can_match
from hlik.results.inference.pairing import Rows, paired
from hlik.terms.term import EffectTerm
from hlik.terms.unknown import Role, Unknown

_LONGEST = 1000  # of the vectors without a line that are compared


@dataclass(frozen=True)
class Span:
    """The values that one component's fixed part can take."""

    design: np.ndarray
    offset: np.ndarray
    link: Any

    def contains(self, other: "Span") -> bool:
        sizes = {len(self.offset), len(other.offset)} - {1}
        is_constant = other.design.shape[1] == 1 and not np.ptp(other.design) + np.ptp(other.offset)
        if len(sizes) > 1 or (self.link != other.link and not is_constant):
            return False
        n = max(sizes, default=1)
        offset = np.broadcast_to(other.offset - self.offset, n)
        own, wanted = (np.broadcast_to(e, (n, e.shape[1])) for e in (self.design, other.design))
        wanted = np.column_stack([wanted, offset])
        basis = np.linalg.qr(own)[0]
        left = np.linalg.norm(wanted - basis @ (basis.T @ wanted), axis=0)
        return bool((left <= 1e-8 * np.linalg.norm(wanted, axis=0)).all())

    @property
    def log_volume(self) -> float:
        """That of the design, by which a flat density of the coefficients depends on the coding."""
        upper = triangular_factor(self.design / np.sqrt(len(self.design)))
        return float(np.log(np.abs(np.diag(upper))).sum())

    def equals(self, other: "Span") -> bool:
        return self.contains(other) and other.contains(self)


def _orders(like: Fitted, fitted: Fitted) -> dict[str | None, np.ndarray]:
    """For each parameter of a response; under None, for a model of terms."""
    if not (fitted.model.description.responses and like.model.description.responses):
        sides = [np.ravel(each.model.terms[0].data.get("y", 0.0)) for each in (like, fitted)]
        rows = [Rows(y[:, None], pd.DataFrame(), pd.RangeIndex(len(y))) for y in sides]
        return {None: paired(*rows)[0]}
    orders: dict[str | None, np.ndarray] = {}
    for a, b in zip(*(e.model.responses("compare()") for e in (like, fitted)), strict=True):
        orders |= dict.fromkeys(b.components, paired(Rows.of(like, a), Rows.of(fitted, b))[0])
    return orders


class Outline:
    """A fit's components, under keys that do not depend on how its random terms were grouped.

    Their rows are put in the order that they have in the fit `like`. Parameters that the data
    cannot tell apart count as one.
    """

    def __init__(self, fitted: Fitted, like: Fitted) -> None:
        self.fitted, self._model = fitted, fitted.model
        self._orders = _orders(like, fitted)
        self._lines = fitted.model.description.predictors
        self.unknowns = {self._key(u): u for u in fitted.model.with_role(Role.BETA, Role.TAU)}
        self.spans = {key: self._span(unknown) for key, unknown in self.unknowns.items()}
        self.families = [each.family for each in fitted.model.description.responses]
        self.unidentified = len(fitted.solution.undetermined) * bool(fitted.solution.failure)
        at = fitted.h.coordinates
        self.size = len(at.beta) + len(at.tau) - self.unidentified

    def _key(self, unknown: Unknown) -> tuple[Any, ...]:
        line = self._lines.get(unknown.name)
        if line is None or line.effect is None:
            return (unknown.name,)
        terms = [
            t for t in self._model.terms if isinstance(t, EffectTerm) and unknown in t.unknowns
        ]
        law = next((term.law.density.name for term in terms if term.law), "normal")
        return re.sub(r"#\d+$", "", line.effect), line.parameter, law

    def _span(self, unknown: Unknown) -> Span:
        line, held = self._lines.get(unknown.name), self._model.hold[unknown.name]
        inputs = (e for term in self._model.terms for e in term.expressions.values())
        expression = line.expression if line else next(e for e in inputs if unknown in e.maps)
        matrix, free = expression.maps[unknown], np.isnan(held)
        if self._lines and not line and not unknown.name.startswith("loading"):
            # Of thresholds or correlations, a shorter vector is a pattern in a longer one.
            padded: Any = np.eye(max(_LONGEST, unknown.size), unknown.size) @ unknown
            return Span(
                padded.maps[unknown][:, free],
                padded.evaluate({unknown.name: np.nan_to_num(held)}),
                None,
            )
        matrix = matrix.toarray() if sparse.issparse(matrix) else matrix
        offset = expression.offset + matrix[:, ~free] @ held[~free]
        order = self._orders.get(unknown.name, self._orders.get(None, ()))
        if line is not None and line.effect is not None:
            order = in_order(line.index) if line.columns.size else ()
        if len(order) == len(matrix):
            matrix, offset = matrix[order], offset[order]
        return Span(matrix[:, free], offset, line.link.name if line else None)

    def keys(self, role: Role) -> set[tuple[Any, ...]]:
        return {key for key, unknown in self.unknowns.items() if unknown.role is role}

    def has_the_same(self, other: "Outline", keys: set[Any]) -> bool:
        present = keys <= self.spans.keys() and keys <= other.spans.keys()
        return present and all(self.spans[key].equals(other.spans[key]) for key in keys)

    def has_the_mean_of(self, other: "Outline") -> bool:
        return self.has_the_same(other, self.keys(Role.BETA) | other.keys(Role.BETA))

    def is_variance(self, key: tuple[Any, ...]) -> bool:
        line = self._lines.get(self.unknowns[key].name)
        return line is not None and line.variance_of is not None

    def boundaries_at(self, smaller: "Outline") -> int | None:
        """How many of its parameters the smaller model puts on a boundary; None if not nested."""
        count = 0
        for own, other in zip(self.families, smaller.families, strict=False):
            is_limit = other.name in (own.defined.limit, own.without_zeros)
            if not (own.name == other.name or is_limit or own.name in other.defined.alternatives):
                return None
            count += is_limit
        added = self.spans.keys() - smaller.spans.keys()
        by_covariance = self._has_the_covariance_of(smaller)
        if by_covariance is False:
            return None
        for key in smaller.keys(Role.BETA) if by_covariance else smaller.spans:
            span = smaller.spans[key]
            if not (
                self.spans[key].contains(span) if key in self.spans else self._merges(key, added)
            ):
                return None
        if not self._lines:  # terms do not say which parameters are variances
            added_effects = {e.name for e in self._model.effects} - smaller._model.unknowns.keys()
            return len(added_effects)
        count += sum(self.is_variance(key) and self.spans[key].design.size > 0 for key in added)
        return max(count - self.unidentified, 0)

    def _has_the_covariance_of(self, smaller: "Outline") -> bool | None:
        """None where the parameters' names must tell, as they can if the errors are alike."""
        pair, orders = (self, smaller), []
        if not any(each.errors for each in self._model.description.responses):
            return None
        is_plain = not any(each.errors for each in smaller._model.description.responses)
        if is_plain and smaller.keys(Role.TAU) <= self.keys(Role.TAU):
            return None
        for each in pair:
            responses = each._model.description.responses
            is_weighted = any(e.term.weights is not None or e.in_turn for e in responses)
            if is_weighted or not each.fitted.method.is_linear:
                return None
            starts = np.cumsum([0, *(e.term.n_rows for e in responses[:-1])])
            own = (each._orders[e.components[0]] for e in responses)
            orders.append(np.concatenate([a + b for a, b in zip(own, starts, strict=True)]))
        try:
            return can_match(self.fitted, smaller.fitted, orders)
        except OverLimit:
            return None

    def _merges(self, key: tuple[Any, ...], added: set[Any]) -> bool:
        """A correlation has other names once a third effect joins its two."""
        names = {self.unknowns[each].name for each in added}
        return len(key) > 1 and f"cor({key[0]})" in names and key[1].startswith("cor")
