"""A model: its terms, the values the user fixed, and what results need to label them."""

import copy
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from hlik.errors import unknown_name
from hlik.terms.description import Description, Observed, ResponseData, Values
from hlik.terms.priors import prior_term
from hlik.terms.term import EffectTerm, PriorTerm, Term
from hlik.terms.unknown import Role, Unknown


def match_name(kind: str, name: object, names: Iterable[str]) -> str:
    """The one of `names` that `name` spells, spaces aside."""
    by_letters = {"".join(each.split()): each for each in names}
    letters = "".join(str(name).split())
    if letters not in by_letters:
        raise unknown_name(kind, name, by_letters.values())
    return by_letters[letters]


class Model:
    """A model whose h-likelihood is the sum of the given `Term`s and `EffectTerm`s."""

    def __init__(self, *terms: Term) -> None:
        for term in terms:
            if not isinstance(term, Term):
                raise TypeError(f"Model takes Terms and EffectTerms one by one, not {term!r}.")
        if all(isinstance(term, EffectTerm) for term in terms):
            raise ValueError("A model needs at least one Term for the data.")
        self.terms = terms
        self.unknowns: dict[str, Unknown] = {}
        for unknown in (unknown for term in terms for unknown in term.unknowns):
            if self.unknowns.setdefault(unknown.name, unknown) is not unknown:
                raise ValueError(f"Two different unknowns are both named {unknown.name!r}.")
        self._require_densities()
        self.description = Description()
        self.new_response: ResponseData = ()  # in place of that which it was built with
        self.priors: dict[str, Any] = {}  # by component: a function, or functions by term
        self.start = {name: unknown.start for name, unknown in self.unknowns.items()}
        self.hold = {name: np.full(u.size, np.nan) for name, u in self.unknowns.items()}

    def _require_densities(self) -> None:
        covered = {u for t in self.terms if isinstance(t, EffectTerm) for u in t.unknowns}
        for unknown in self.unknowns.values():
            if unknown.is_random and unknown not in covered and not unknown.profiled:
                raise ValueError(
                    f"The random effects {unknown.name!r} have no density. Add an EffectTerm "
                    "for them, or declare them with hlik.fixed."
                )

    @property
    def outline(self) -> str:
        names = [term.name for term in self.terms if not isinstance(term, PriorTerm)]
        return "; ".join(self.description.equations or names)

    def __repr__(self) -> str:
        return f"<hlik Model: {self.outline}>"

    @property
    def nobs(self) -> int | float:
        """The rows of data, each counted as often as its frequency weight says."""
        total = 0.0
        for term in self.terms:
            if isinstance(term, EffectTerm) or term.measure:
                continue
            if term.n_observations is not None:
                total += term.n_observations
            elif term.is_whole:
                total += max((len(np.atleast_1d(e)) for e in term.data.values()), default=0)
            else:
                total += term.n_rows if term.weights is None else term.weights.sum()
        return int(total) if total == int(total) else float(total)

    @property
    def has_likelihood(self) -> bool:
        """A known phi that follows the fit gives estimating equations alone."""
        return not any(term.law and term.law.known_phi for term in self.terms)

    def with_role(self, *roles: Role) -> list[Unknown]:
        return [unknown for unknown in self.unknowns.values() if unknown.role in roles]

    @property
    def effects(self) -> list[Unknown]:
        return [each for each in self.with_role(Role.V, Role.B) if not each.profiled]

    @property
    def profiled(self) -> list[Unknown]:
        return [each for each in self.unknowns.values() if each.profiled]

    def with_values(self, start: Mapping | None, hold: Mapping | None) -> Self:
        """A copy with these starting and held values laid over its own."""
        model = copy.copy(self)
        model.start = self.overlay(self.start, start, "start")
        model.hold = self.overlay(self.hold, hold, "hold")
        return model

    def with_priors(self, priors: Mapping | None) -> Self:
        """A copy in which these take the place of any on the same components."""
        if priors is None:
            return self
        if not isinstance(priors, Mapping):
            raise TypeError("`priors` must be a dict such as {'mu': {'x': log_density}}.")
        model, terms = copy.copy(self), [e for e in self.terms if not isinstance(e, PriorTerm)]
        named = {
            match_name("component in `priors`:", k, self.unknowns): e for k, e in priors.items()
        }
        model.priors = {}
        for name, entry in (self.priors | named).items():
            if (unknown := self.unknowns[name]).is_random:
                raise ValueError(
                    f"{name!r} are random effects, which have a density already. A prior goes on "
                    "coefficients or variances."
                )
            labels = [str(label) for label in unknown.labels]
            if isinstance(entry, Mapping):
                entry = {match_name(f"term of {name!r}:", k, labels): e for k, e in entry.items()}
                terms += [prior_term(unknown, labels.index(k), e) for k, e in entry.items()]
            elif unknown.size:
                terms.append(prior_term(unknown, None, entry))
            model.priors |= {name: entry} if entry and unknown.size else {}
        model.terms = tuple(terms)
        return model

    @property
    def with_a_prior(self) -> list[str]:
        """The components and coefficients that have one."""
        return [
            f"{name} [{label}]" if label else name
            for name, entry in self.priors.items()
            for label in (entry if isinstance(entry, Mapping) else [""])
        ]

    def with_response(self, data: ResponseData) -> Self:
        """A copy with some of its first terms' data replaced."""
        model = copy.copy(self)
        model.terms = (*map(_with_data, self.terms, data), *self.terms[len(data) :])
        model.new_response = data
        return model

    @property
    def recipe(self) -> Any:
        """What builds this model again, if equations did."""
        if (recipe := self.description.recipe) is None:
            return None
        return replace(recipe, replaced=self.new_response or recipe.replaced, priors=self.priors)

    def holding_as(self, other: "Model") -> Self:
        """A copy that holds whatever the other model does."""
        model = copy.copy(self)
        held = {name: each for name, each in other.hold.items() if not np.isnan(each).all()}
        model.hold = {name: held.get(name, each) for name, each in self.hold.items()}
        return model

    def rebuilt(self, recipe: Any) -> "Model":
        """The model of a changed recipe."""
        return self.description.rebuild(replace(recipe, priors=self.priors)).holding_as(self)

    def responses(self, purpose: str) -> list[Observed]:
        if not self.description.responses:
            raise ValueError(
                f"{purpose} needs a model from equations: terms do not say what the response and "
                "its mean are. Compute it from coef() and ranef()."
            )
        if not self.new_response:
            return list(self.description.responses)
        pairs = zip(self.description.responses, self.new_response, strict=True)
        return [replace(each, term=_with_data(each.term, data)) for each, data in pairs]

    def response_of(self, component: str) -> Observed | None:
        return next((e for e in self.responses("This") if component in e.components), None)

    def overlay(
        self, current: dict[str, np.ndarray], given: Mapping | None, option: str
    ) -> dict[str, np.ndarray]:
        if given is not None and not isinstance(given, Mapping):
            raise TypeError(f"`{option}` must be a dict such as {{'mu': {{'Intercept': 0.0}}}}.")
        merged = dict(current)
        for component, entry in (given or {}).items():
            name = match_name(f"component in `{option}`:", component, self.unknowns)
            unknown = self.unknowns[name]
            if option == "hold" and unknown.is_random:
                raise ValueError(f"The random effects {name!r} cannot be held; use an offset.")
            if len(unknown.pinned) or unknown.reported or unknown.profiled:
                raise ValueError(f"The effects {name!r} have a structure, and take no `{option}`.")
            values = _by_label(unknown, entry, option)
            merged[name] = np.where(np.isnan(values), merged[name], values)
        return merged


def _with_data(term: Term, data: Values) -> Term:
    other = copy.copy(term)
    other.data = term.data | data
    return other


def _by_label(unknown: Unknown, entry: Any, option: str) -> np.ndarray:
    """The entry as a vector on the engine's scale, NaN where it says nothing."""
    if isinstance(entry, Mapping | pd.Series):
        values = np.full(unknown.size, np.nan)
        names = [str(label) for label in unknown.labels]
        for label, value in entry.items():
            position = names.index(match_name(f"term of {unknown.name!r}:", label, names))
            values[position] = unknown.filled(value, option)[position]
    else:
        values = unknown.filled(entry, option)
    if unknown.shown_through is None or np.isnan(values).all():
        return values
    with np.errstate(all="ignore"):
        logs = np.log(unknown.shown_through.from_eta(values))
    if not np.isfinite(logs).all():
        raise ValueError(f"`{option}` for {unknown.name!r} must give it a positive value.")
    return logs
