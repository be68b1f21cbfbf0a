"""Built-in families for event times: Surv(time, status) or Surv(start, stop, status)."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from hlik.families.continuous import POSITIVE
from hlik.families.decorators import family
from hlik.families.density import Family


@dataclass(frozen=True, eq=False, repr=False)
class Proportional(Family):
    """A hazard that is its first parameter times a baseline.

    baseline(t, *later parameters): the cumulative baseline. None leaves it free, as Cox does.
    splits_ties: whether a free baseline takes tied events in turn, as Efron does.
    """

    baseline: Callable[..., np.ndarray] | None = None
    splits_ties: bool = False


@family(hazard=POSITIVE, shape=POSITIVE)
def _weibull(
    start: Array, stop: Array, status: Array, log_hazard: Array, log_shape: Array
) -> Array:
    """The hazard at t is hazard * shape * t^(shape - 1)."""

    def log_cumulative(t: Array) -> Array:
        return log_hazard + jnp.exp(log_shape) * jnp.log(jnp.where(t > 0, t, 1.0))

    at_stop = log_cumulative(stop)
    exposure = jnp.where(stop > 0, jnp.exp(at_stop), 0) - jnp.where(
        start > 0, jnp.exp(log_cumulative(start)), 0
    )
    return status * (at_stop + log_shape - jnp.log(jnp.where(stop > 0, stop, 1.0))) - exposure


@family(hazard=POSITIVE)
def _cox(start: Array, stop: Array, status: Array, log_hazard: Array) -> Array:
    raise TypeError("A partial likelihood has no density for one row.")


def _spells(start: np.ndarray, stop: np.ndarray, status: np.ndarray) -> np.ndarray:
    """times with 0 <= start < stop, and a status of 0 or 1"""
    return (start >= 0) & ((stop > start) | ((stop == 0) & (start == 0))) & np.isin(status, (0, 1))


def _timed_spells(start: np.ndarray, stop: np.ndarray, status: np.ndarray) -> np.ndarray:
    """times with 0 <= start < stop, a status of 0 or 1, and no event at time 0"""
    return _spells(start, stop, status) & ((stop > 0) | (status == 0))


def _proportional(
    name: str, plain: Family, baseline: Callable[..., np.ndarray] | None
) -> Proportional:
    made = Proportional(name, plain.function, plain.variates, plain.parameters, baseline=baseline)
    return made.define(columns=lambda time, status: (0 * time, time, status))


weibull = _proportional("weibull", _weibull, lambda t, shape: t**shape).define(
    support=_timed_spells,
    mean=lambda hazard, shape: special.gamma(1 + 1 / shape) * hazard ** (-1 / shape),
    start=lambda start, stop, status: {"hazard": status.sum() / (stop - start).sum(), "shape": 1.0},
)
cox_breslow = _proportional("cox_breslow", _cox, None).define(
    support=_spells, start=lambda *_: {"hazard": 1.0}
)
cox = cox_efron = replace(cox_breslow, name="cox", splits_ties=True)
