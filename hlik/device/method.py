"""A first-order method's equations as one compiled step on the device."""

import copy
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hlik.cores import cached_property
from hlik.criteria.laplace import Laplace
from hlik.criteria.method import Method, Order
from hlik.criteria.profile import Profile
from hlik.criteria.second_stage.profile import Staged
from hlik.derivatives.likelihood import Expansion
from hlik.device import algebra
from hlik.device.likelihood import PureLikelihood
from hlik.device.profiles import PureLaplace, PureStaged
from hlik.errors import NoMode
from hlik.families.special import LOG_2PI
from hlik.linalg.bordered import Border

_GPU_FROM = 100_000  # rows


def obstacle(method: Method) -> str | None:
    """Why this method has no pure form, if it has none."""
    if method.order is not Order.FIRST or method.approximates_h:
        return "covers HL(1,1), HL(0,1) and laplace only"
    if isinstance(method.profile, Staged) and not method.profile.is_exact:
        return "needs the exact curvature in the dispersion effects, and too many are linked"
    return None


def prefers_device(method: Method) -> bool:
    return method.h.n_rows >= _GPU_FROM and jax.default_backend() == "gpu" and not obstacle(method)


class PureCriteria:
    """`criteria(arrays, x)` gives the profile, the function that it last adjusted, and A."""

    def __init__(self, method: Method, profile: Profile, restricts: bool) -> None:
        self.h, self.arrays = PureLikelihood(method.h), dict[int, Any]()
        if isinstance(profile, Staged):
            self._profile: Any = PureStaged(self.h, profile.stage, self.arrays)
        else:
            assert isinstance(profile, Laplace)
            self._profile = PureLaplace(
                self.h, Border.of(method.h, profile.effects, profile.parameters), self.arrays
            )
        self._mean = PureLaplace(self.h, method.mean_border, self.arrays)
        self._restricts, self._log_scale = restricts, method.mean_border.log_scale

    def criteria(self, arrays: Any, x: Array) -> tuple[Array, tuple[Array, Array]]:
        """And then x at the modes, and I_beta."""
        value, unadjusted, x = self._profile.parts(arrays, x)
        information, restriction = self._mean.blocks(arrays, x)[3], jnp.zeros(())
        if self._restricts:
            logs = algebra.inverse(information)[1] + 2 * self._log_scale
            restriction = (len(information) * LOG_2PI - logs) / 2
        return jnp.stack([value, unadjusted, restriction]), (x, information)

    def step(self, arrays: Any, x: Array) -> tuple[Array, ...]:
        """The criteria and their gradients, and then as above."""
        values, pull, rest = jax.vjp(lambda x: self.criteria(arrays, x), x, has_aux=True)
        return values, jax.vmap(pull)(jnp.eye(3))[0], *rest


class _DeviceProfile:
    batch_limit = 1

    def __init__(self, method: Method) -> None:
        pure = PureCriteria(method, method.profile, method.restricts)
        self.h = method.h
        with jax.enable_x64(True):
            self._arrays = pure.h.placed(pure.arrays)
        self._step: Callable[..., Any] = jax.jit(pure.step)

    def at(self, x: np.ndarray, near: Any = None, slack: float = 0.0) -> Any:
        with jax.enable_x64(True):
            outputs = [np.asarray(each) for each in self._step(self._arrays, x[0])]
        if not np.isfinite(outputs[0]).all():
            raise NoMode("the device found no maximum of the effects")
        return _DevicePoint(self, *outputs)


class _DevicePoint:
    def __init__(self, profile: _DeviceProfile, *outputs: np.ndarray) -> None:
        values, gradients, x, self.mean_information = outputs
        self._profile, self.x, self.value = profile, x[None], values[:1]
        self.gradient, self.unadjusted_gradient = gradients[:1], gradients[1:2]
        self.restriction = values[2:], gradients[2:]

    @cached_property
    def expansion(self) -> Expansion:
        return self._profile.h.expand(self.x)

    def predict(self, move: np.ndarray) -> np.ndarray:
        return self.x + move

    def unadjusted_hessian_times(self, move: np.ndarray) -> np.ndarray:
        up, down = (self._profile.at(self.x + step * move) for step in (1e-3, -1e-3))
        return (up.unadjusted_gradient - down.unadjusted_gradient) / 2e-3


def on_device(method: Method) -> Method:
    if reason := obstacle(method):
        raise ValueError(f"backend='jax' {reason}. Use backend='numpy'.")
    moved = copy.copy(method)
    moved.profile = _DeviceProfile(method)
    vars(moved).pop("has_curvature", None)
    return moved
