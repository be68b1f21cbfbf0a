"""`hlik.criterion`."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from hlik.backends.precision import require_right_fusion
from hlik.criteria.method import Method
from hlik.criteria.methods import METHODS, for_likelihood, method_name
from hlik.derivatives.likelihood import HLikelihood
from hlik.derivatives.reference import require_float64
from hlik.errors import unknown_name
from hlik.pure.criteria import PureCriteria, obstacle
from hlik.results.refits import response_data
from hlik.solvers.start import checked_start
from hlik.terms.description import ResponseData
from hlik.terms.model import Model


class Criterion:
    """A pure JAX function of a dict of coefficients by component, shaped like `start`.

    Its keyword `response` takes the place of the model's own, in any form that `Fit.refit` takes.
    It may be traced, so that one `vmap` serves many responses, but its support is then not checked.
    """

    def __init__(self, method: Method, restricted: bool) -> None:
        at = self._at = method.h.coordinates
        self._model = method.h.model
        profile = method.profile if restricted else method.marginal_profile
        self._pure = PureCriteria(method, profile, restricted and method.restricts)
        with np.errstate(all="ignore"):
            self._x = checked_start(method)[1]
        given = method.searched if restricted else np.arange(at.n_random, at.size)
        self._unknowns = [u for u in at.roots if np.isin(at.of_unknown[u], given).any()]
        values = at.values(self._x)
        self.start: dict[str, np.ndarray] = {u.name: values[u.name] for u in self._unknowns}

    def __call__(self, coefficients: Mapping[str, Any], *, response: Any = None) -> Array:
        require_float64()
        if set(coefficients) != set(self.start):
            raise ValueError(
                f"This criterion takes a dict of {list(self.start)}, like its `start`."
            )
        x = jnp.asarray(self._x)
        for unknown in self._unknowns:
            free = jnp.reshape(jnp.asarray(coefficients[unknown.name]), unknown.size)[
                self._at.free[unknown]
            ]
            x = x.at[self._at.of_unknown[unknown]].set(self._at.roots[unknown] @ free)
        return self._pure.value(x, () if response is None else self._data(response))

    def _data(self, response: Any) -> ResponseData:
        if self._model.profiled:
            raise ValueError(
                "A partial likelihood takes no `response`, since its risk sets are those of the "
                "model's own times. Build a model for each response."
            )
        for each in self._model.description.responses:
            if each.errors or each.family.thresholds:
                raise ValueError(
                    "An ordinal response, or one with residual(), is part of its model's layout, "
                    "so the criterion takes no `response`. Build a model for each response."
                )
        return response_data(self._model, response)


def criterion(model: Model, kind: str = "marginal", *, method: str = "HL(1,1)") -> Criterion:
    """A model's `"marginal"` or `"restricted"` log-likelihood as a pure JAX function.

    It takes a dict like its `.start`, which leaves out whatever the criterion eliminates. It works
    under `jit`, `grad`, `hessian` and `vmap`, in float64, and is NaN where there is no mode. Any
    priors of the model are added to it.
    """
    if not isinstance(model, Model):
        raise TypeError(f"`model` must be a Model, as from hlik.build_model, not {model!r}.")
    if kind not in ("marginal", "restricted"):
        raise unknown_name("kind of criterion", kind, ["marginal", "restricted"])
    name = method_name(method)
    reml = kind == "restricted" or for_likelihood(name, False) != name
    equations = METHODS[name](HLikelihood(model).centred, reml)
    if reason := obstacle(equations):
        raise ValueError(f"A pure criterion {reason}.")
    require_right_fusion(equations.h.n_rows)
    return Criterion(equations, kind == "restricted")
