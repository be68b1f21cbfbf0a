"""Link functions: eta = link(value)."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy import special

from hlik.errors import unknown_name
from hlik.families.special import Unary, expm1, sigmoid, softplus


@dataclass(frozen=True, eq=False)
class Link:
    """A link in NumPy, for tables and starting values, and its inverse in JAX, for densities.

    `log_value` and `log_complement` give log(value) and log(1 - value) straight from `eta`,
    so that neither is lost when the value rounds to 0 or 1.
    """

    name: str
    to_eta: Callable[[Any], Any]
    from_eta: Callable[[Any], Any]
    value: Unary
    log_value: Unary
    log_complement: Unary

    def __repr__(self) -> str:
        return f"Link({self.name!r})"

    def on_scale(self, scale: str, eta: Array) -> Array:
        """The value on the `"natural"`, `"log"` or `"logit"` scale."""
        if scale == self.name:
            return eta
        if scale == "logit":
            return self.log_value(eta) - self.log_complement(eta)
        return self.log_value(eta) if scale == "log" else self.value(eta)

    def slope(self, eta: ArrayLike) -> Array:
        """d value / d eta."""
        with jax.enable_x64(True):
            eta = jnp.asarray(eta, dtype=float)
            return jax.jvp(self.value, (eta,), (jnp.ones_like(eta),))[1]

    def log_slope(self, eta: np.ndarray) -> np.ndarray:
        """d log(value) / d eta, to about 1e-10, which is enough for a weight."""
        if self.name == "log":
            return np.ones(eta.shape)
        step = 1e-5 * np.abs(eta) + 1e-300
        return np.log(self.from_eta(eta + step) / self.from_eta(eta - step)) / (2 * step)

    def log_jacobian(self, eta: Array) -> Array:
        return eta if self.name == "log" else jnp.log(self.slope(eta) ** 2) / 2


def _plain(
    name: str, to_eta: Callable[[Any], Any], from_eta: Callable[[Any], Any], value: Unary
) -> Link:
    return Link(
        name, to_eta, from_eta, value, lambda e: jnp.log(value(e)), lambda e: jnp.log1p(-value(e))
    )


def _log_ndtr(eta: Array) -> Array:
    # JAX's default three-term tail series is good to 1e-9 only.
    return jax.scipy.special.log_ndtr(eta, series_order=10)


def _cloglog_log_value(eta: Array) -> Array:
    # Below -10 the series keeps the curvature, which the closed form cancels away.
    hazard = jnp.exp(jnp.minimum(eta, 0.0))
    series = eta - hazard / 2 + hazard**2 / 24
    return jnp.where(eta < -10, series, jnp.log(-expm1(-jnp.exp(jnp.clip(eta, -11.0, 7.0)))))


NAMED = {
    link.name: link
    for link in [
        _plain("identity", np.positive, np.positive, lambda e: e),
        _plain("inverse", np.reciprocal, np.reciprocal, lambda e: 1 / e),
        Link("log", np.log, np.exp, jnp.exp, lambda e: e, lambda e: jnp.log(-expm1(e))),
        Link(
            "logit",
            special.logit,
            special.expit,
            sigmoid,
            lambda e: -softplus(-e),
            lambda e: -softplus(e),
        ),
        _plain("atanh", np.arctanh, np.tanh, jnp.tanh),
        Link(
            "probit",
            special.ndtri,
            special.ndtr,
            jax.scipy.special.ndtr,
            _log_ndtr,
            lambda e: _log_ndtr(-e),
        ),
        Link(
            "cloglog",
            lambda value: np.log(-np.log1p(-value)),
            lambda e: -np.expm1(-np.exp(e)),
            lambda e: -expm1(-jnp.exp(e)),
            _cloglog_log_value,
            lambda e: -jnp.exp(e),
        ),
    ]
}


@cache
def power(exponent: float) -> Link:
    """The link eta = value ** exponent. An exponent of 0 means the log link."""
    if not np.isfinite(exponent):
        raise ValueError(f"The exponent of a power link must be finite, not {exponent}.")
    if exponent in (0, 1, -1):
        return NAMED[{0: "log", 1: "identity", -1: "inverse"}[int(exponent)]]
    return _plain(
        f"power({exponent:g})",
        lambda value: np.power(value, float(exponent)),
        lambda e: np.power(e, 1 / exponent),
        lambda e: jnp.exp(jnp.log(e) / exponent),
    )


def bounded(low: float, high: float) -> Link:
    """The logit of a value's place between two limits."""
    return _plain(
        f"logit({low:.4g}, {high:.4g})",
        lambda value: special.logit((value - low) / (high - low)),
        lambda e: low + (high - low) * special.expit(e),
        lambda e: low + (high - low) * sigmoid(e),
    )


def as_link(link: "str | Link") -> Link:
    """A link from its name, such as `"logit"`, `"sqrt"` or `"power(-2)"`."""
    if isinstance(link, Link):
        return link
    if not isinstance(link, str):
        raise TypeError(f"A link is a name such as 'log' or 'power(0.5)', not {link!r}.")
    if link == "sqrt":
        return power(0.5)
    if match := re.fullmatch(r"power\(\s*([-+]?(?:\d+\.?\d*|\.\d+))\s*\)", link):
        return power(float(match[1]))
    if link not in NAMED:
        raise unknown_name("link", link, [*NAMED, "sqrt", "power(p)"])
    return NAMED[link]
