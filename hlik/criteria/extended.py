"""Extended quasi-likelihood: the interlinked GLMs with no correction.

Each density gives way to a working term with the value of its extended quasi-likelihood Q, and
with the derivatives that the algorithm uses: the expected information, and no third derivative
in the mean. The equations are then those of HL(0,1), but are the gradient of nothing.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hlik.backends.primitives import host
from hlik.cores import cached_property
from hlik.criteria.interlinked import Interlinked, Sweep, gamma_weights
from hlik.criteria.laplace import NONE, adjustment
from hlik.criteria.method import Evaluation, Method
from hlik.criteria.stages import beside_b
from hlik.derivatives.likelihood import HLikelihood
from hlik.derivatives.tracing import Traced
from hlik.errors import NoMode
from hlik.families.density import Effect
from hlik.families.quasi_likelihood import integrated_deviance, saddle_point_constant
from hlik.linalg.bordered import Border
from hlik.terms.law import Law
from hlik.terms.term import PriorTerm, Term
from hlik.terms.unknown import Role

_MODE_TOLERANCE, _MAX_SWEEPS = 1e-11, 500


def glm_response(law: Law, inputs: dict[str, Any]) -> tuple[Any, Any]:
    """A row's response on the scale of its mean, and its prior weight."""
    density = law.density
    if isinstance(density, Effect):
        return float(density.extra("mean", "EQL")(1.0)), 1.0
    columns = [inputs[name] for name in density.variates]
    return (columns[0], 1.0) if len(columns) == 1 else density.extra("per_trial", "EQL")(*columns)


@lru_cache(maxsize=64)
def _working_function(law: Law, pearson: bool) -> Callable[..., Array]:
    density, variance = law.density, law.density.variance_function
    assert variance is not None
    is_effect = isinstance(density, Effect)
    link = density.link if isinstance(density, Effect) else law.links[0]

    def extended(**inputs: Any) -> Array:
        y, weight = glm_response(law, inputs)
        eta = inputs[density.variates[0]] if is_effect else law.eta(0, inputs)
        current = jax.lax.stop_gradient(eta)
        mu, slope = jax.jvp(link.value, (current,), (jnp.ones_like(current),))
        precision = jnp.where(variance(mu) == 0, 0.0, weight / variance(mu))
        columns = [jnp.asarray(y)] if is_effect else [inputs[name] for name in density.variates]
        if density.defined.deviance:
            deviance = density.defined.deviance(*columns, mu)
        else:
            deviance = weight * integrated_deviance(variance)(y + 0 * mu, mu)
        component = precision * (y - mu) ** 2 if pearson else deviance
        move = slope * (eta - current)
        kernel = component + precision * move * (move - 2 * (y - mu))
        log_phi = 0.0 if law.dispersion is None else law.parameter(law.dispersion, "log", inputs)
        to_deviance = jax.lax.stop_gradient((deviance - component) * jnp.exp(-log_phi))
        if is_effect:
            constant = saddle_point_constant(variance(y) / link.slope(link.to_eta(y)) ** 2)
        elif density.defined.saturated:
            constant = density.defined.saturated(*columns)
        else:
            constant = saddle_point_constant(variance(y) / weight)
        return constant - (kernel * jnp.exp(-log_phi) + to_deviance + log_phi * (weight > 0)) / 2

    return extended


def _working_term(term: Term, pearson: bool) -> Term:
    if isinstance(term, PriorTerm) or (term.shared and term.law is None):
        return term
    if term.law is not None and term.law.density.variance_function is not None:
        glm_response(term.law, {name: np.ones(1) for name in term.law.density.variates})
        working = copy.copy(term)
        working.function = _working_function(term.law, pearson)
        return working
    roles = [{unknown.role for unknown in each.maps} for each in term.expressions.values()]
    located = [a for a, own in enumerate(roles) if own & {Role.V, Role.BETA}]
    located = located or [a for a, own in enumerate(roles) if Role.B in own]
    if Traced(term).is_quadratic(located):  # a normal density is its own quasi-likelihood
        return term
    raise ValueError(
        f"EQL needs every density to be normal or to have a variance phi * V(mu), and the term "
        f"{term.name} has neither. Give a family its `variance`, or an effect its `mean` and "
        "`variance_function`, with .define(); or use method='HL(0,1)'."
    )


@dataclass(frozen=True)
class _Modes:
    """The solution of the GLMs for some coordinates, given the rest."""

    glms: Interlinked
    batch_limit = 1

    def at(self, x: np.ndarray, near: Any = None, slack: float = 0.0) -> Any:
        sweep, count = self.glms.solve(x, _MODE_TOLERANCE, _MAX_SWEEPS)
        if count == _MAX_SWEEPS:
            raise NoMode("IWLS did not settle")
        return _ModesPoint(sweep)


@dataclass(frozen=True)
class _ModesPoint:
    sweep: Sweep

    @property
    def expansion(self) -> Any:
        return self.sweep.expansion

    @property
    def x(self) -> np.ndarray:
        return self.sweep.x

    def predict(self, move: np.ndarray) -> np.ndarray:
        return self.sweep.x + move

    def covariance(self) -> tuple[np.ndarray, np.ndarray]:
        return self.sweep.second_stage.covariance()


class Extended(Method):
    def __init__(self, source: HLikelihood, reml: bool, pearson: bool) -> None:
        if pearson not in source.stand_ins:
            model = copy.copy(source.model)
            model.terms = tuple(_working_term(term, pearson) for term in model.terms)
            source.stand_ins[pearson] = source.like(model)
        h = source.stand_ins[pearson]
        super().__init__(h, _Modes(self.glms(h, reml, h.coordinates.beta)), h.coordinates.tau)
        self.source, self._reml, self._pearson = source, reml, pearson
        if len(alpha := self.interlinked.alpha):
            self.in_first = ~np.isin(self.searched, alpha)

    @staticmethod
    def glms(h: HLikelihood, reml: bool, moving: np.ndarray | None = None) -> Interlinked:
        at = h.coordinates
        inner = Border.of(h, at.v, at.beta if reml else NONE)
        return Interlinked(h, inner, False, at.of(beside_b(h.model)) if reml else NONE, moving)

    @cached_property
    def interlinked(self) -> Interlinked:
        return self.glms(self.h, self._reml)

    @property
    def approximates_h(self) -> bool:
        return True

    def at(self, x: np.ndarray, near: Evaluation | None = None, slack: float = 0.0) -> Evaluation:
        """With no objective, a search goes by the integral of the score."""
        point: Any = self.profile.at(x)
        score = host(point.sweep.score[:, self.searched])
        return Evaluation(point, np.zeros(1), score, -score)

    def given_parameters(self, x: np.ndarray) -> Sweep:
        """The GLMs with the effects at their modes."""
        return _Modes(self.glms(self.h, self._reml, NONE)).at(x).sweep

    def equations(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sweep = self.given_parameters(x)
        return sweep.x, sweep.score

    @staticmethod
    def _adjusted(sweep: Sweep) -> float:
        second = sweep.second_stage
        size = len(second.border.coordinates)
        return float((sweep.point.value + adjustment(second.factor.log_determinant, size))[0])

    def marginal(self, at: Evaluation) -> float:
        return self._adjusted(self.glms(self.h, False).sweep(at.x))

    def restricted(self, at: Evaluation) -> float:
        return self._adjusted(self.glms(self.h, True).sweep(at.x))

    @property
    def eliminated_with_b(self) -> np.ndarray:
        return self.interlinked.second_stage.parameters

    def restricted_over(self, at: Evaluation, gamma: np.ndarray) -> float:
        return self._adjusted(Interlinked(self.h, self.interlinked.inner, False, gamma).sweep(at.x))

    def dispersion_covariance(self, at: Evaluation) -> np.ndarray | None:
        """Smyth & Verbyla's, for a double GLM: the weights are (1 - q)^2 / 2."""
        if self.h.coordinates.n_random:
            return None
        sweep, border = self.interlinked.sweep(at.x), self.interlinked.dispersion
        weighted = gamma_weights(sweep.expansion, border, sweep.point.leverages, power=2)
        return np.linalg.pinv(border.blocks(weighted)[1][0], 1e-12, hermitian=True)

    def cautions(self, at: Evaluation) -> list[str]:
        """Smyth & Verbyla's rule for the accuracy of the saddle-point approximation."""
        found = super().cautions(at)
        for local, active in zip(
            at.point.expansion.terms, self.h.active_inputs(self.searched), strict=True
        ):
            term = local.term.source
            if self._pearson or not (active and term.law) or isinstance(term.law.density, Effect):
                continue
            inputs = dict(zip(term.expressions, (z[0] for z in local.z), strict=True)) | term.data
            if count := int((_saddle_point_ratios(term.law, inputs) > 1 / 3).sum()):
                found.append(
                    f"The saddle-point approximation behind EQL is poor in {count:,} of "
                    f"{term.n_rows:,} rows of {term.name}: phi V(y) / (y - boundary)^2 passes 1/3. "
                    "The dispersions may be biased; compare method='EQL(pearson)' or 'HL(1,1)'."
                )
        return found


def _saddle_point_ratios(law: Law, inputs: dict[str, Any]) -> np.ndarray:
    """phi V(y) / (y - boundary)^2; 0 for the normal and inverse Gaussian, where it is exact."""
    variance = law.density.variance_function
    if variance is None or law.dispersion is None:
        return np.zeros(1)
    with jax.enable_x64(True):
        y, weight = map(np.asarray, glm_response(law, inputs))
        edges = [edge for edge in (0.0, 1.0) if variance(np.float64(edge)) == 0]
        if not edges or np.isclose(variance(2.0), 8 * variance(1.0)):
            return np.zeros(1)
        inputs = dict(zip(inputs, np.broadcast_arrays(*inputs.values()), strict=True))
        phi = jax.vmap(lambda row: law.parameter(law.dispersion or 0, "natural", row))(inputs)
        gap = np.min([np.abs(y - edge) for edge in edges], axis=0)
        return np.where(gap > 0, np.asarray(phi * jax.vmap(variance)(y)) / weight / gap**2, np.inf)
