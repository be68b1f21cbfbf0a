"""Every criterion of a model by `adjusted_profile` and autodiff, with no part of the engine."""

import jax
import jax.numpy as jnp
import numpy as np
from each_backend import on_backend, once
from jax.flatten_util import ravel_pytree
from scipy import sparse

import hlik
from hlik.backends.primitives import host
from hlik.results.singular import reported_factors
from hlik.terms.unknown import Role


def value_and_gradient(criterion, values):
    return once(lambda: jax.jit(jax.value_and_grad(criterion))(values))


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
