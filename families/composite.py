"""What the families that are built from another have in common."""

from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hlik.families.density import COUNTS, Defined, Family, LogDensity, OfRows, Outcomes, Parameter
from hlik.families.links import as_link
from hlik.families.survival import Proportional

_RANGES = (-np.inf, np.inf), (0.0, np.inf), (0.0, 1.0)
_NEARLY_ONE = 2e-3
_STEP = 1 / 128


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Composite(Family):
    """Its first parameter is the mean of `base`, and not its own."""

    base: Family

    def __repr__(self) -> str:
        return super().__repr__().replace("composite", "family", 1)

    @cached_property
    def variance_function(self) -> None:
        return None


def built_on(
    base: Family,
    name: str,
    function: LogDensity,
    variates: tuple[str, ...],
    more: dict[str, Parameter],
    defined: Defined,
    outcomes: Outcomes,
) -> Composite:
    """`function` takes the variates, the base's parameters, `more`, and the covariates."""
    return Composite(
        name,
        function,
        variates,
        base.parameters | more,
        base.covariates,
        defined=defined,
        outcomes=outcomes,
        is_costly=True,
        base=base,
    )


def described(function: OfRows, text: str) -> OfRows:
    """A `support`, with the words that errors quote."""
    function.__doc__ = text
    return function


def outcomes_of(family: object, purpose: str) -> Outcomes:
    """For a family that has a distribution, and is otherwise refused."""
    if not isinstance(family, Family):
        raise TypeError(
            f"{purpose}() takes a family, such as hlik.families.poisson or a function decorated "
            f"with @hlik.family, not {family!r}."
        )
    if (
        isinstance(family, Proportional)
        or family.is_quasi
        or family.for_categories
        or family.latent
    ):
        raise ValueError(
            f"{purpose}() needs a family with a distribution for counts or measurements, which "
            f"{family.name!r} is not."
        )
    if family.outcomes:
        return family.outcomes
    if len(family.variates) > 1 and not (family.defined.per_trial and family.is_discrete):
        raise ValueError(f"{purpose}() cannot take {family.name!r}, which has several columns.")
    return COUNTS if family.is_discrete else _by_totals(family, purpose)


def from_line(z: Array, outcomes: Outcomes) -> tuple[Array, Array | float]:
    """A continuous outcome and the log of its slope, from a scale that has no ends."""
    low, high = outcomes.low, outcomes.high
    if np.isfinite(low) and np.isfinite(high):
        z = jnp.clip(z, -700, 36)
        slope = np.log(high - low) + jax.nn.log_sigmoid(z) + jax.nn.log_sigmoid(-z)
        return low + (high - low) * jax.nn.sigmoid(z), slope
    if np.isfinite(low):
        return low + jnp.exp(z := jnp.clip(z, -700, 230)), z
    return (high - jnp.exp(z := jnp.clip(-z, -700, 230)), z) if np.isfinite(high) else (z, 0.0)


def _by_totals(family: Family, purpose: str) -> Outcomes:
    """Those over which the density has the total 1, at some ordinary values of its parameters."""
    t = np.arange(-8, 8, _STEP) + _STEP / 2
    candidates = [COUNTS, *(Outcomes(False, *ends) for ends in _RANGES)]
    with jax.enable_x64(True):
        values = [
            as_link(each.link).from_eta(0.3 + 0.1 * k + np.squeeze(np.arange(each.size or 1)))
            for k, each in enumerate(family.parameters.values())
        ]
        given = dict(zip(family.parameters, values, strict=True))
        given |= dict.fromkeys(family.covariates, 3.0)
        rules = [from_line(jnp.asarray(np.sinh(t)), each) for each in candidates[1:]]
        y = np.stack([np.arange(len(t)), *(each[0] for each in rules)])
        logs = np.array(jax.jit(lambda y: family(**{family.variates[0]: y}, **given))(y))
        logs[1:] += [np.asarray(slope) + np.log(np.cosh(t) * _STEP) for _, slope in rules]
    if family.defined.support:
        logs[~np.reshape(family.defined.support(y.ravel()), y.shape)] = -np.inf
    chances = np.exp(np.where(np.isfinite(logs), np.minimum(logs, 100), -np.inf))
    totals = [*chances.sum(axis=1), chances[2].sum() + chances[0, 0]]
    candidates.append(Outcomes(False, 0, np.inf, has_atom=True))
    for k in (0, 3, 2, 1, 4):  # the narrowest first
        if abs(totals[k] - 1) < _NEARLY_ONE / (1 if k else 100):
            return candidates[k]
    raise ValueError(
        f"{purpose}() cannot tell which outcomes {family.name!r} has, since its density does not "
        "have the total 1 over the counts, the unit interval, the positive numbers or the line. "
        "Give the density all its constants, and define its `support`."
    )
