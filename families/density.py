"""A response family or an effect distribution: its log-density and what is known of it."""

import inspect
import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any, Literal, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from hlik.errors import require_count, unknown_name
from hlik.families.links import Link, as_link

LogDensity = Callable[..., Array]
OfRows = Callable[..., Any]  # takes arrays by row
Extra = Literal["sample", "cdf", "mean", "variance", "deviance", "start", "per_trial"]
_SCALES = ("natural", "log", "logit")


@dataclass(frozen=True)
class Parameter:
    """One parameter of a density.

    link: its default link.
    mean: whether its coefficients and effects are treated as those of the mean are.
    scale: how the density receives it, whatever the link: as it is (`"natural"`), or as its
        `"log"` or `"logit"`, which stay accurate where the value itself rounds to 0 or 1.
        The density's argument for `mu` may then be called `log_mu` or `logit_mu`.
    size: makes it a vector of this many numbers, such as thresholds, which is the same in every
        row and has no line.
    """

    link: str | Link
    _: KW_ONLY
    mean: bool = False
    scale: str = "natural"
    size: int | None = None

    def __post_init__(self) -> None:
        as_link(self.link)
        if self.size is not None:
            require_count("size", self.size)
        if self.scale not in _SCALES:
            raise unknown_name("scale", self.scale, _SCALES)


@dataclass(frozen=True)
class Outcomes:
    """The range of a response, which includes its ends if it is discrete.

    has_atom: whether 0 has a probability of its own in a continuous distribution.
    values: all of them, if they are a few categories.
    """

    is_discrete: bool
    low: float
    high: float
    has_atom: bool = False
    values: tuple[float, ...] = ()

    @property
    def inside(self) -> float:
        """A value at which the density is harmless."""
        if self.is_discrete:
            return self.low
        return min(max(1.0, self.low + 1), max(self.high - 1, (self.low + self.high) / 2))


COUNTS = Outcomes(True, 0, math.inf)


@dataclass(frozen=True, kw_only=True)
class Defined:
    """What `Density.define` has been given, which it documents."""

    sample: OfRows | None = None
    cdf: OfRows | None = None
    mean: OfRows | None = None
    variance: OfRows | None = None
    deviance: OfRows | None = None
    support: OfRows | None = None
    start: Callable[..., dict[str, Any]] | None = None
    columns: OfRows | None = None
    variance_function: OfRows | None = None
    per_trial: OfRows | None = None
    saturated: OfRows | None = None
    alternatives: tuple[str, ...] = ()
    limit: str | None = None


@dataclass(frozen=True)
class Thresholds:
    """Those of an ordinal family: its last parameter, which stands in for its lines' intercepts.

    in_rows(y, thresholds): a family of each row's own two thresholds, and its variates.
    """

    labels: tuple[str, ...]
    in_rows: Callable[[np.ndarray, Any], tuple["Family", list[Any]]]


@dataclass(frozen=True, eq=False, repr=False)
class Density:
    """A log-density of some variates given named parameters, with optional extras."""

    # `function` takes the variates, the parameters and the covariates, in that order.

    name: str
    function: LogDensity
    variates: tuple[str, ...]
    parameters: dict[str, Parameter]
    covariates: tuple[str, ...] = ()
    written: tuple[str, ...] = ()  # the arguments in the user's order, if that is another
    _: KW_ONLY
    defined: Defined = Defined()
    outcomes: Outcomes | None = None  # None leaves them to be found from the density
    is_costly: bool = False  # its fourth derivatives would take long to compile
    peaks_at_y: bool = False  # it is highest where the first parameter equals the response

    @property
    def arguments(self) -> tuple[str, ...]:
        return (*self.variates, *self.parameters, *self.covariates)

    def __repr__(self) -> str:
        arguments = ", ".join(self.written or self.arguments)
        return f"<hlik {type(self).__name__.lower()} {self.name}({arguments})>"

    def __call__(self, *values: ArrayLike, **named: ArrayLike) -> Array:
        """The log-density, with every argument on its natural scale."""
        arguments = self._scaled(values, named)
        vectors = [name for name, each in self.parameters.items() if each.size]
        if not (vectors or self.covariates):
            return self._natural(*jnp.broadcast_arrays(*arguments))
        whole = frozenset(map(self.arguments.index, vectors))
        return jnp.vectorize(self._natural, excluded=whole)(*arguments)

    def _scaled(self, values: Sequence[ArrayLike], named: dict[str, ArrayLike]) -> list[Array]:
        """The arguments as `function` takes them."""
        kind, identity = inspect.Parameter.POSITIONAL_OR_KEYWORD, as_link("identity")
        listed = [inspect.Parameter(name, kind) for name in self.written or self.arguments]
        given = inspect.Signature(listed).bind(*values, **named).arguments
        arrays = {name: jnp.asarray(given[name], dtype=float) for name in self.arguments}
        for name, parameter in self.parameters.items():
            arrays[name] = identity.on_scale(parameter.scale, arrays[name])
        return list(arrays.values())

    def _natural(self, *arguments: Array) -> Array:
        return self.function(*arguments)

    def define(
        self,
        *,
        sample: OfRows | None = None,
        cdf: OfRows | None = None,
        mean: OfRows | None = None,
        variance: OfRows | None = None,
        deviance: OfRows | None = None,
        support: OfRows | None = None,
        start: OfRows | None = None,
        columns: OfRows | None = None,
        variance_function: OfRows | None = None,
        per_trial: OfRows | None = None,
        saturated: OfRows | None = None,
        alternatives: tuple[str, ...] | None = None,
        limit: str | None = None,
    ) -> Self:
        """This density with extras added. Parameters reach them on their natural scale.

        An argument of `sample`, `cdf`, `mean`, `variance` or `start` that is named like a covariate
        receives it. For a response of one column, hlik finds the first four from the density itself
        when they are not given.

        sample(rng, *parameters): draws, from a NumPy generator. With `per_trial`, it also takes
            `trials=` and draws the successes.
        cdf(*response, *parameters): the distribution function, in NumPy.
        mean(*parameters), variance(*parameters): the moments. With `per_trial` they are those of
            the successes over the trials, the variance times the trials, and may take `trials=`.
        deviance(*response, mu): the unit deviance, as a JAX function.
        support(*response): which responses are possible. Its docstring is quoted in errors.
        start(*response): a rough value for each parameter, as a dict.
        columns(y): the response columns that a single column stands for.
        variance_function(u): for an effect, V(u) of the quasi-response that EQL gives it.
        per_trial(*response): several columns as one on the scale of the mean, and its weight.
        saturated(*response): the constant in EQL, where -log(2 pi V(y)) / 2 will not do.
        alternatives: families to suggest when an equation names a parameter this one lacks.
        limit: the family that this one becomes on the boundary of its last parameter.
        """
        functions = {
            "sample": sample,
            "cdf": cdf,
            "mean": mean,
            "variance": variance,
            "deviance": deviance,
            "support": support,
            "start": start,
            "columns": columns,
            "variance_function": variance_function,
            "per_trial": per_trial,
            "saturated": saturated,
        }
        for name, function in functions.items():
            if function is not None and not callable(function):
                raise TypeError(f"`{name}` of {self.name!r} must be a function, not {function!r}.")
        given: dict[str, Any] = {**functions, "alternatives": alternatives, "limit": limit}
        added = {name: extra for name, extra in given.items() if extra is not None}
        return replace(self, defined=replace(self.defined, **added))

    def extra(self, name: Extra, purpose: str) -> OfRows:
        """The extra that `purpose` needs, or an error that says how to supply it."""
        if (function := getattr(self.defined, name)) is None:
            raise ValueError(
                f"{purpose} needs the `{name}` of {self.name!r}, which is not defined. "
                f"Use {self.name}.define({name}=...)."
            )
        return function

    def apply(self, name: Extra, purpose: str, values: Sequence[Any], named: dict[str, Any]) -> Any:
        """Call an extra with the values in turn, and with whichever of `named` it asks for."""
        function = self.extra(name, purpose)
        if not self.covariates:
            return function(*values, **named)
        asked = inspect.signature(function).parameters
        rest, in_turn = list(values), []
        for key, each in asked.items():
            if each.kind not in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD):
                break
            if key not in named and not rest:
                break
            in_turn.append(named[key] if key in named else rest.pop(0))
        takes_any = any(each.kind is each.VAR_KEYWORD for each in asked.values())
        left = named.keys() - list(asked)[: len(in_turn)]
        return function(*in_turn, *rest, **{k: named[k] for k in left if takes_any or k in asked})

    @property
    def is_plain(self) -> bool:
        """Whether its parameters are scalars, which alone determine it."""
        return not (self.covariates or any(each.size for each in self.parameters.values()))

    @property
    def variance_function(self) -> OfRows | None:
        """V, if this is the density of a GLM, with a variance of V(mean) times any dispersion."""
        is_glm = len(self.parameters) == 1 and self.is_plain
        return self.defined.variance_function if is_glm else None


@dataclass(frozen=True, eq=False, repr=False)
class Family(Density):
    """The distribution of a response."""

    _: KW_ONLY
    log_tails: Callable[..., tuple[Array, Array]] | None = None  # gives `logcdf` and `logsf`
    is_quasi: bool = False  # it has no law
    latent: "Family | None" = None  # that of the value itself, if the response is an interval
    has_zi: bool = False  # its last parameter is the chance of a structural zero
    without_zeros: str | None = None  # the name of the family that it is where `zi` is 0
    thresholds: Thresholds | None = None
    # Gives the family to fit from the response's scores, their names and the link.
    for_categories: Callable[[tuple[float, ...], tuple[str, ...], Link], "Family"] | None = None

    def logcdf(self, *values: ArrayLike, **named: ArrayLike) -> Array:
        """The log of the probability of `y` or less. It takes the arguments of the density.

        It keeps its accuracy in both tails, and JAX can differentiate it to any order. The families
        `gaussian`, `lognormal`, `gamma`, `student_t`, `beta`, `poisson`, `negative_binomial` and
        `negative_binomial_1` have it.
        """
        return self._log_tails(values, named)[0]

    def logsf(self, *values: ArrayLike, **named: ArrayLike) -> Array:
        """The log of the probability of more than `y`, likewise."""
        return self._log_tails(values, named)[1]

    def _log_tails(
        self, values: Sequence[ArrayLike], named: dict[str, ArrayLike]
    ) -> tuple[Array, Array]:
        if self.log_tails is None:
            raise ValueError(f"The family {self.name!r} has no log distribution function.")
        return self.log_tails(*jnp.broadcast_arrays(*self._scaled(values, named)))

    def columns(self, y: np.ndarray, trials: np.ndarray | float) -> list[np.ndarray]:
        """The response columns for one number in each row: the successes, if there are trials."""
        if self.latent:
            return [y, y]
        if len(self.variates) > 1:
            self.extra("per_trial", "Drawing or predicting a response of several columns")
        return [y] if len(self.variates) == 1 else [y, trials - y]

    @property
    def is_discrete(self) -> bool:
        if self.outcomes:
            return self.outcomes.is_discrete
        if not self.defined.support:
            return False
        inside = self.defined.support(*self.columns(np.array([0.5, 1.0, 1.5]), 2.0))
        return list(inside) == [False, True, False]

    @cached_property
    def variance_function(self) -> OfRows | None:
        variance = self.defined.variance if self.is_plain else None
        if variance is None or len(self.parameters) != 2:
            return variance if len(self.parameters) == 1 else None
        mu = float(as_link(next(iter(self.parameters.values())).link).from_eta(0.3))
        is_proportional = math.isclose(variance(mu, 3.0), 3 * variance(mu, 1.0), rel_tol=1e-5)
        return (lambda mu: variance(mu, 1.0)) if is_proportional else None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Effect(Density):
    """The distribution of a random effect u, which enters its predictor as v = link(u)."""

    link: Link
    on_link_scale: bool

    def of_v(self, v: Array, *parameters: Array) -> Array:
        """The log-density of v, Jacobian included."""
        if self.on_link_scale:
            return self.function(v, *parameters)
        return self.function(self.link.value(v), *parameters) + self.link.log_jacobian(v)

    def _natural(self, *arguments: Array) -> Array:
        if not self.on_link_scale:
            return self.function(*arguments)
        u, *parameters = arguments
        v = u if self.link.name == "identity" else as_link("identity").on_scale(self.link.name, u)
        return self.function(v, *parameters) - self.link.log_jacobian(v)
