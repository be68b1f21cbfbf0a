"""The dense reference, and the few functions through which tests set the engine beside it.

`Dense` gives every criterion of a model by `adjusted_profile` and autodiff, with no part of the
engine. That is slow to compile, so its values are kept by stored_dense.py.
"""

import jax
import jax.numpy as jnp
import numpy as np
from each_backend import on_backend
from jax.flatten_util import ravel_pytree
from scipy import sparse
from stored_dense import stored
from stored_dense import value_and_gradient as value_and_gradient

import hlik
from hlik.backends.primitives import host
from hlik.criteria.methods import METHODS
from hlik.criteria.refinements.second_order import SecondOrder
from hlik.derivatives.likelihood import HLikelihood
from hlik.results.singular import reported_factors
from hlik.solvers.information import measure
from hlik.terms.unknown import Role


class Dense:
    """Functions of a dict that holds some unknowns' values by name."""

    def __init__(self, model):
        self.model = model
        self.v, self.b, self.beta, self.tau = (
            {u.name: np.zeros(u.size) for u in model.with_role(role)} for role in Role
        )

    def h(self, values):
        total = 0.0
        for term in self.model.terms:
            inputs = dict(term.data)
            for key, expression in term.expressions.items():
                inputs[key] = expression.offset + sum(
                    (a.toarray() if sparse.issparse(a) else a) @ values[u.name]
                    for u, a in expression.maps.items()
                )
            if term.is_whole:
                total += jnp.sum(term.function(**inputs))
                continue
            rows = {k: jnp.broadcast_to(z, (term.n_rows, *z.shape[1:])) for k, z in inputs.items()}
            by_row = jax.vmap(lambda row, term=term: term.function(**row))(rows)
            total += jnp.sum(by_row if term.weights is None else by_row * term.weights)
        return total

    def witness(self, values):
        """h beside these values, which changes with the model's data and densities."""
        effects = {k: 0.1 * np.cos(np.arange(len(e))) for k, e in (self.v | self.b).items()}
        return jax.jit(self.h)(values | effects)

    @staticmethod
    def eliminate(function, start, order=1):
        return hlik.adjusted_profile(lambda delta, rest: function(delta | rest), start, order)

    def marginal(self, values):
        return self.eliminate(self.eliminate(self.h, self.v), self.b)(values)

    def modes(self, values):
        p_v = self.eliminate(self.h, self.v)
        values = values | self.eliminate(p_v, self.b).mode(values)
        return values | p_v.mode(values)

    def second_order(self, values):
        """S2 = s_v(h) + s_b(p_v(h)), at the modes that M uses."""
        p_v, s_v = self.eliminate(self.h, self.v), self.eliminate(self.h, self.v, order=2)
        at_b = values | self.eliminate(p_v, self.b).mode(values)
        s_b = self.eliminate(p_v, self.b, order=2)(values) - self.marginal(values) if self.b else 0
        return s_v(at_b) - p_v(at_b) + s_b

    def restriction(self, values):
        """A, from the Hessian of h in (beta, v) at the modes that M uses."""
        point = self.modes(values)

        def log_determinant(names):
            flat, unravel = ravel_pytree({name: point[name] for name in names})
            if not flat.size:
                return 0.0
            hessian = jax.hessian(lambda flat: self.h(point | unravel(flat)))(flat)
            return jnp.linalg.slogdet(-hessian / (2 * np.pi))[1]

        return (log_determinant(self.v) - log_determinant(self.v | self.beta)) / 2

    def restricted(self, values):
        return self.marginal(values) + self.restriction(values)


def random_values(model, rng):
    return {
        u.name: u.guess + rng.normal(0, 0.15, u.size) - 0.7 * u.name.startswith("var")
        for u in model.unknowns.values()
        if not u.is_random
    }


def stored_values(model, rng):
    """Random values that stay as they were, whatever becomes of the model's guesses."""
    return stored("values", lambda: random_values(model, rng))


def engine_method(model, name, reml):
    return METHODS[name](HLikelihood(model), reml)


def engine_point(method, values):
    """A method's criterion and its gradient by name, at the values of the searched parameters."""
    at = method.h.coordinates

    def evaluate(place):
        evaluation = method.at(place(at.point(values)[None]))
        return evaluation.value, evaluation.score + evaluation.drift, host(evaluation.x)

    value, slopes, x = on_backend(method.h.n_rows, evaluate)
    gradient = np.zeros(at.size)
    gradient[method.searched] = slopes[0]
    for each in reported_factors(method.h.expand(x)):
        own = each.factor.parameters
        gradient[own] = np.linalg.solve(each.slopes.T, gradient[own])
    by_name = {u.name: root.T @ gradient[at.of_unknown[u]] for u, root in at.roots.items()}
    return value[0], by_name, at.values(x[0])


def engine_second_order(model, values, name="HL(2,2)"):
    """S2 and its gradient, as the difference that it makes to the criterion."""
    method = engine_method(model, name, name == "HL(0,2)")
    term = SecondOrder(method.h.expand(method.h.coordinates.initial()[None]))
    first, second = engine_point(method, values), engine_point(method.refined(term), values)
    return second[0] - first[0], {key: second[1][key] - first[1][key] for key in values}


def _reported(at, parameters):
    """The coefficients by name, from the engine's parameters, in JAX."""
    x = jnp.concatenate([jnp.zeros(at.n_random), parameters])
    for factor in at.factors:
        L = (x[factor.parameters] @ factor.basis).reshape(factor.width, factor.width)
        root = jnp.linalg.cholesky(L @ L.T)
        pairs = zip(*np.tril_indices(factor.width, -1), strict=True)
        partials = [jnp.arctanh(root[i, j] / jnp.linalg.norm(root[i, j:])) for i, j in pairs]
        x = x.at[factor.parameters].set(jnp.array([*jnp.log(jnp.diag(L @ L.T)), *partials]))
    return {u.name: basis @ x[at.of_unknown[u]] for u, basis in at.bases.items()}


def engine_information(model, name, reml, values, derivatives):
    """The engine's exact information and the one to expect, both in the engine's coordinates.

    derivatives: gives the gradient and the Hessian in the flattened `values` of a dense criterion,
        which is named "marginal", "restricted", "joint", "integrated" or "profiled".
    """
    method = engine_method(model, name, reml).reduced
    at, centre = method.h.coordinates, ravel_pytree(values)[0]
    x, own = at.point(values), method.searched - at.n_random

    def information(criterion):
        gradient, hessian = derivatives(criterion)

        def quadratic(searched):
            parameters = jnp.asarray(x[at.n_random :]).at[own].set(searched)
            move = ravel_pytree(_reported(at, parameters))[0] - centre
            return move @ gradient + move @ hessian @ move / 2

        return -np.array(jax.jit(jax.hessian(quadratic))(x[method.searched]))

    if method.integrates_beta or method.maximises_beta:
        expected = information("integrated" if method.integrates_beta else "profiled")
    else:
        expected = information("restricted" if reml else "joint")
    if method.in_first.any():
        expected[method.in_first] = information("marginal")[method.in_first]
    found = on_backend(
        method.h.n_rows, lambda place: measure(method, method.at(place(x[None])), None, exact=True)
    )
    assert method.has_curvature and found.is_exact
    return found.matrix, found.scale.T @ expected @ found.scale
