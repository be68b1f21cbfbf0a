"""A family or an effect distribution, with its links, as the row function of a term."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from hlik import families
from hlik.families.density import Density, Effect, Family
from hlik.families.links import NAMED, Link, as_link

PRECISION = "log(precision)"


@dataclass(frozen=True)
class KnownPhi:
    """A factor of phi that is a function of the current mean and effects."""

    function: Callable[..., Any]
    effect_links: tuple[Link, ...]

    @property
    def inputs(self) -> list[str]:
        return [f"effect {k + 1}" for k in range(len(self.effect_links))]

    def log_value(self, mu: Array, inputs: dict[str, Any]) -> Array:
        """No derivative sees it move, so it is fixed within each step."""
        effects = zip(self.effect_links, self.inputs, strict=True)
        arguments = [mu, *(link.value(inputs[name]) for link, name in effects)]
        return jnp.log(self.function(*jax.lax.stop_gradient(arguments)))


@dataclass(frozen=True)
class Law:
    """products: for each parameter, how many loadings times effects its predictor adds."""

    density: Density
    links: tuple[Link, ...]
    known_phi: KnownPhi | None = None
    products: tuple[int, ...] = ()

    @property
    def is_built_in(self) -> bool:
        """Whether no function of the user's own takes part."""
        own = [*vars(families).values(), *families.EFFECTS.values()]
        is_named = all(link is NAMED.get(link.name) for link in self.links)
        return is_named and self.known_phi is None and any(self.density is each for each in own)

    @property
    def is_of_effects(self) -> bool:
        return isinstance(self.density, Effect)

    @property
    def shapes(self) -> list[int]:
        """The positions of the numbers that are neither a mean, nor the scale, nor `zi`."""
        own = list(self.density.parameters.values())
        if isinstance(self.density, Family) and self.density.has_zi:
            own.pop()
        others = [k for k, each in enumerate(own) if not each.size]
        if self.is_of_effects:
            return others[1:]
        others = [k for k in others if not own[k].mean]
        scales = [k for k in others if NAMED["log"] in (self.links[k], as_link(own[k].link))]
        return [k for k in others if k not in scales[:1]]

    @property
    def is_like_a_glm(self) -> bool:
        """Whether the density defines its variance, and has no shape, covariate or second mean."""
        density = self.density
        means = sum(each.mean for each in density.parameters.values())
        return bool(density.defined.variance) and density.is_plain and means < 2 and not self.shapes

    @property
    def predictors(self) -> list[str]:
        """What each parameter's linear predictor is called among the term's inputs."""
        pairs = zip(self.density.parameters, self.links, strict=True)
        return [f"{link.name}({name})" for name, link in pairs]

    @property
    def vectors(self) -> list[str]:
        """Those of the `predictors` that every row receives entire."""
        pairs = zip(self.predictors, self.density.parameters.values(), strict=True)
        return [name for name, parameter in pairs if parameter.size]

    def factors(self, position: int) -> list[tuple[str, str]]:
        """The inputs that hold each of a predictor's loadings and its effect."""
        name, count = self.predictors[position], self.products[position] if self.products else 0
        return [(f"{name} loading {k + 1}", f"{name} effect {k + 1}") for k in range(count)]

    def without_products(self, zero: Any) -> dict[str, Any]:
        """The inputs of the `factors`, for predictors that have their products in them already."""
        return {name: zero for k in range(len(self.links)) for e in self.factors(k) for name in e}

    def eta(self, position: int, inputs: dict[str, Any]) -> Any:
        products = (inputs[loading] * inputs[effect] for loading, effect in self.factors(position))
        return sum(products, inputs[self.predictors[position]])

    def parameter(self, position: int, scale: str, inputs: dict[str, Any]) -> Array:
        """One parameter on the `"natural"`, `"log"` or `"logit"` scale."""
        link, eta = self.links[position], self.eta(position, inputs)
        is_phi = list(self.density.parameters)[position] == "phi"
        if not (is_phi and (PRECISION in inputs or self.known_phi)):
            return link.on_scale(scale, eta)
        log_phi = link.log_value(eta) - inputs.get(PRECISION, 0.0)
        if self.known_phi:
            log_phi += self.known_phi.log_value(self.parameter(0, "natural", inputs), inputs)
        return log_phi if scale == "log" else jnp.exp(log_phi)

    @property
    def dispersion(self) -> int | None:
        """The position of the parameter that multiplies a variance function, if there is one."""
        last = len(self.links) - 1
        is_mean = last == 0 and not isinstance(self.density, Effect)
        return None if is_mean or self.density.variance_function is None else last


@lru_cache(maxsize=256)
def row_function(law: Law) -> Callable[..., Array]:
    """The log-density in its variates and linear predictors. Cached, so that kernels are too."""
    density = law.density

    def log_density(**inputs: Any) -> Array:
        arguments = [inputs[name] for name in density.variates]
        for position, parameter in enumerate(density.parameters.values()):
            arguments.append(law.parameter(position, parameter.scale, inputs))
        arguments += [inputs[name] for name in density.covariates]
        return (density.of_v if isinstance(density, Effect) else density.function)(*arguments)

    return log_density
