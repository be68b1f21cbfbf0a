"""A method and its solution: what every result is computed from."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hlik.cores import cached_property
from hlik.criteria.method import Method
from hlik.criteria.methods import METHODS, for_likelihood
from hlik.derivatives.likelihood import HLikelihood
from hlik.distributions.censored import Censored
from hlik.distributions.distribution import Distribution
from hlik.distributions.laws import inputs_of
from hlik.errors import NoMode, require_choice
from hlik.families.density import Family
from hlik.results.coefficients import Coefficients, coefficients
from hlik.results.covariance import effective_parameters, parameter_covariance, residual_parameters
from hlik.results.sandwich import sandwich_covariance
from hlik.solvers.estimate import estimate
from hlik.solvers.verdict import Solution
from hlik.terms.description import Observed, Predictor, Values
from hlik.terms.model import Model, match_name
from hlik.terms.term import EffectTerm, Term
from hlik.terms.unknown import Unknown

_UNUSUAL = ["boundary", "undetermined"]
_ERRORS: dict[str, Callable[[Method, Solution], np.ndarray]] = {
    "model": parameter_covariance,
    "conditional": partial(parameter_covariance, conditional=True),
    "sandwich": sandwich_covariance,
}


class Asked(NamedTuple):
    """The options of a call, either of which may be "auto"."""

    method: str
    reml: bool | str


@dataclass(eq=False)
class Fitted:
    name: str
    reml: bool
    method: Method
    solution: Solution

    def __post_init__(self) -> None:
        self.asked = Asked(self.name, self.reml)
        self._likelihoods: dict[str, float] = {}
        self._covariances: dict[str, np.ndarray] = {}
        self._tables: dict[str, Coefficients] = {}
        self.profile_ends: dict[tuple[Unknown, float], tuple[float, float]] = {}  # by quantile
        self._nearest: dict[tuple[str, bool], Fitted] = {}
        self._distributions: dict[str | Term, Distribution] = {}

    @property
    def h(self) -> HLikelihood:
        return self.method.source

    @property
    def model(self) -> Model:
        return self.h.model

    @property
    def x(self) -> np.ndarray:
        return self.solution.at.x[0]

    @property
    def is_interior(self) -> bool:
        return not (self.solution.failure or self.coefficients.status.isin(_UNUSUAL).any())

    @cached_property
    def values(self) -> Values:
        return self.h.coordinates.values(self.x)

    def covariance(self, errors: str = "model") -> np.ndarray:
        """Of beta and tau, in the engine's coordinates."""
        require_choice("errors", errors, list(_ERRORS))
        if errors not in self._covariances:
            self._covariances[errors] = _ERRORS[errors](self.method, self.solution)
        return self._covariances[errors]

    @property
    def stored_errors(self) -> Any:
        """Those by the method's own rule, in a fit that was saved without its data."""
        return None

    def beside(self, errors: str, step: float = 1e-4) -> Iterator[tuple[Values, Values]] | None:
        """The values this far to either side, along each independent standard error of the
        parameters. None where a failed search leaves no errors."""
        if stored := self.stored_errors:
            return stored.beside(step)
        at, covariance = self.h.coordinates, self.covariance(errors)
        if not np.isfinite(covariance).all():
            return None
        sizes, directions = np.linalg.eigh(covariance)
        steps = (directions * step * np.sqrt(np.maximum(sizes, 0))).T[sizes > 0]
        moves = (np.concatenate([np.zeros(at.n_random), each]) for each in steps)
        return ((at.values(self.x + move), at.values(self.x - move)) for move in moves)

    def with_errors(self, errors: str) -> Coefficients:
        covariance = self.covariance(errors)
        if errors not in self._tables:
            self._tables[errors] = coefficients(
                self.method, self.solution, covariance, is_sandwich=errors == "sandwich"
            )
        return self._tables[errors]

    @property
    def coefficients(self) -> Coefficients:
        return self.with_errors("model")

    def component(self, name: str | None) -> Unknown:
        """The coefficients of this component, or of the first."""
        unknowns = {u.name: u for u in self.h.coordinates.unknowns if not u.is_random}
        if name in self.model.unknowns and name not in unknowns:
            raise ValueError(f"{name!r} are random effects. Use ranef({name!r}).")
        return unknowns[match_name("component", name or next(iter(unknowns), None), unknowns)]

    def rows_of(self, unknown: Unknown) -> np.ndarray:
        """Where its coefficients stand among all."""
        components = self.h.coordinates.labels.get_level_values("component")
        return np.flatnonzero(components == unknown.name)

    def predictor(self, component: str | None) -> tuple[str, Predictor]:
        self.model.responses("A prediction")
        predictors = self.model.description.predictors
        name = match_name("component", component or next(iter(predictors)), predictors)
        return name, predictors[name]

    def line_at(self, component: str, values: Values) -> np.ndarray:
        read = self.predictor(component)[1].at
        assert read is not None
        return read(None, values, True).expression.evaluate(values)

    def row_inputs(self, observed: Observed, values: Values) -> Values:
        """The inputs of a response's density, with any recursion run."""
        inputs = inputs_of(observed.term, values)
        if observed.in_turn is not None:
            position = list(observed.law.density.parameters).index("phi")
            phi = observed.components[position]
            inputs[observed.law.predictors[position]] = self.line_at(phi, values)
        return inputs

    def distribution(self, of: Observed | Term) -> Distribution:
        """That of a response, or of the effects in a term with a law."""
        if (key := of.name if isinstance(of, Observed) else of) not in self._distributions:
            is_term = isinstance(of, Term)
            inputs = (inputs_of if is_term else self.row_inputs)(of, self.values)  # type: ignore[arg-type]
            assert of.law is not None
            density = of.law.density
            kind = Censored if isinstance(density, Family) and density.latent else Distribution
            self._distributions[key] = kind(of.law, inputs)
        return self._distributions[key]

    @property
    def log_prior(self) -> float:
        return self.solution.at.point.expansion.log_prior

    def criterion(self, kind: str) -> float:
        """A log-likelihood with any priors, as the search saw it."""
        if kind not in self._likelihoods:
            try:
                self._likelihoods[kind] = self._likelihood(kind)
            except NoMode:
                self._likelihoods[kind] = np.nan
        return self._likelihoods[kind]

    def loglik(self, kind: str) -> float:
        if kind == "restricted" and self.model.priors:
            return self._restricted_without_priors
        return self.criterion(kind) - (kind != "conditional") * self.log_prior

    @cached_property
    def _restricted_without_priors(self) -> float:
        """A prior's curvature is in the determinants too, so its value is not all that must go."""
        x, refinement = self.solution.at.x, self.method.refinement
        method = METHODS[self.name](self.h.without_priors(), self.reml)
        try:
            method = method.refined(refinement.on(method.h, x)) if refinement else method
            return method.restricted(method.at(x))
        except NoMode:
            return np.nan

    def _likelihood(self, kind: str) -> float:
        at = self.solution.at
        if kind in ("marginal", "restricted"):
            return self.method.marginal(at) if kind == "marginal" else self.method.restricted(at)
        terms = at.point.expansion.terms
        counted = [t for t in terms if kind == "h" or not isinstance(t.term.source, EffectTerm)]
        total = float(sum(term.values.sum() for term in counted))
        if kind == "h":  # on the scale of v, whose density has the Jacobian of its factor
            total += float(at.point.expansion.standard_densities.sum())
            for factor in self.h.factors:
                total -= len(factor.effects) * factor.log_determinant(factor.matrix(self.x))
        return total

    def aic(self, kind: str) -> float:
        at = self.h.coordinates
        count: float = len(at.tau) + len(at.beta) * (kind == "marginal")
        if kind == "conditional":
            count = effective_parameters(self.solution.at.point.expansion)
            count += residual_parameters(self.h)
        return 2 * count - 2 * self.loglik(kind)

    def again(
        self, h: HLikelihood, name: str, reml: bool, solver: str = "auto", backend: str = "numpy"
    ) -> "Fitted":
        """A fit of a like model, begun from these estimates where they are a sound start."""
        method = METHODS[name](h, reml)
        near = method.h.coordinates.point(self.values) if self.is_interior else None
        return Fitted(name, reml, *estimate(method, solver, backend, near, near is not None))

    def maximising(self, restricted: bool) -> "Fitted":
        """The fit by the nearest method that maximises the marginal or restricted likelihood."""
        key = for_likelihood(self.name, restricted), restricted
        if key == (self.name, self.reml):
            return self
        if key not in self._nearest:
            self._nearest[key] = self.again(self.h, *key)
        return self._nearest[key]

    def require_rows(self, purpose: str) -> None:
        """A fit that was saved without its data refuses."""

    def require_likelihood(self, purpose: str) -> None:
        if not self.model.has_likelihood:
            raise ValueError(f"{purpose} needs a likelihood, and with `known_phi` there is none.")
