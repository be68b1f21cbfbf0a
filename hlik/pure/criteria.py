"""A first-order method's criteria as one pure function."""

from typing import Any

from jax import Array

from hlik.criteria.laplace import Laplace
from hlik.criteria.method import Method, Order
from hlik.criteria.profile import Profile
from hlik.criteria.second_stage.profile import Staged
from hlik.families.special import LOG_2PI
from hlik.linalg.bordered import Border
from hlik.pure import algebra
from hlik.pure.likelihood import PureLikelihood
from hlik.pure.profiles import PureLaplace, PureStaged


def obstacle(method: Method) -> str | None:
    """Why this method has no pure form, if it has none."""
    if method.order is not Order.FIRST or method.approximates_h:
        return "covers HL(1,1), HL(0,1) and laplace only"
    if isinstance(method.profile, Staged) and not method.profile.is_exact:
        return "needs the exact curvature in the dispersion effects, and too many are linked"
    return None


class PureCriteria:
    """The profile, plus A if it restricts."""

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

    def value(self, x: Array, data: Any = ()) -> Array:
        """data: for each of the first terms, any of its data to replace, by name."""
        arrays = self.arrays | {id(self.h): self.h.with_data(data)}
        value, _, x = self._profile.parts(arrays, x)
        if not self._restricts:
            return value
        information = self._mean.blocks(arrays, x)[3]
        logs = algebra.inverse(information)[1] + 2 * self._log_scale
        return value + (len(information) * LOG_2PI - logs) / 2
