"""The exact information. Expected values: `jax.hessian` of `adjusted_profile` (see dense.py)."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dense import Dense, random_values
from each_backend import on_backend, on_each_backend, once
from jax.scipy.stats import multivariate_normal
from marks import rare, rare_on_jax, thinned, thorough
from simulated import WITH_PHI, left, simulate

import hlik
from hlik.criteria.methods import METHODS
from hlik.derivatives.likelihood import HLikelihood
from hlik.solvers import information
from hlik.solvers.information import measure
from hlik.structures.dense import dense_normal

pytestmark = pytest.mark.usefixtures("float64")


def reported(at, parameters):
    """The coefficients by name, from the engine's parameters, in JAX."""
    x = jnp.concatenate([jnp.zeros(at.n_random), parameters])
    for factor in at.factors:
        L = (x[factor.parameters] @ factor.basis).reshape(factor.width, factor.width)
        root = jnp.linalg.cholesky(L @ L.T)
        pairs = zip(*np.tril_indices(factor.width, -1), strict=True)
        partials = [jnp.arctanh(root[i, j] / jnp.linalg.norm(root[i, j:])) for i, j in pairs]
        x = x.at[factor.parameters].set(jnp.array([*jnp.log(jnp.diag(L @ L.T)), *partials]))
    return {u.name: basis @ x[at.of_unknown[u]] for u, basis in at.bases.items()}


def hessian(criterion, method, x):
    at, own = method.h.coordinates, method.searched - method.h.coordinates.n_random

    def function(searched):
        return criterion(reported(at, jnp.asarray(x[at.n_random :]).at[own].set(searched)))

    return once(lambda: np.asarray(jax.jit(jax.hessian(function))(x[method.searched])))


def with_beta_eliminated(dense, criterion):
    return lambda values: criterion({k: v for k, v in values.items() if k not in dense.beta})


def assert_exact(model, name, reml, rng):
    dense, method = Dense(model), METHODS[name](HLikelihood(model), reml).reduced
    x = method.h.coordinates.point(random_values(model, rng))
    if method.integrates_beta:
        last = with_beta_eliminated(dense, dense.eliminate(dense.h, dense.v | dense.b | dense.beta))
    elif method.maximises_beta:
        beta = dense.eliminate(dense.marginal, dense.beta).mode
        last = with_beta_eliminated(dense, lambda tau: dense.marginal(tau | beta(tau)))
    else:
        last = dense.restricted if reml else dense.eliminate(dense.h, dense.v | dense.b)
    expected = -hessian(last, method, x)
    if method.in_first.any():
        expected[method.in_first] = -hessian(dense.marginal, method, x)[method.in_first]
    found = on_backend(
        method.h.n_rows, lambda place: measure(method, method.at(place(x[None])), None, exact=True)
    )
    assert method.has_curvature and found.is_exact
    assert found.matrix == pytest.approx(found.scale.T @ expected @ found.scale, abs=1e-7)


@pytest.fixture(autouse=True)
def without_differences(monkeypatch):
    monkeypatch.delattr(information, "_by_differences")


FAMILIES = ["gaussian", "poisson", "gamma", "gaussian", "bernoulli", "gaussian", "student_t"]
TERMS = ["(1 + x | g)", "(1 + x + w | c)", "(1 | c)", "gamma(1 | top)", "(x || g)", "ar1(g)"]
CRITERIA = [("HL(1,1)", True), ("HL(1,1)", False), ("HL(0,1)", True), ("laplace", False)]


@thorough
@on_each_backend
@pytest.mark.parametrize(("seed", "family"), thinned(enumerate(FAMILIES), 3))
def test_random_models(seed, family):
    rng = np.random.default_rng(seed)
    terms = [TERMS[seed % 2], *rng.choice(TERMS[2:], 1)]
    lines = [f"{left(family)} ~ x + {' + '.join(terms)}"]
    lines += ["phi ~ x"] * (family in WITH_PHI and seed in (2, 5))
    data = simulate(family, seed, groups=5, size=5)
    model = hlik.build_model(lines, data, family=family, frequency_weights=rng.integers(1, 3, 25))
    assert_exact(model, *CRITERIA[[0, 0, 2, 1, 3, 0, 1][seed]], rng)


@thorough
@on_each_backend
@pytest.mark.parametrize(
    ("equations", "family", "name", "reml"),
    [
        ("y ~ x + (1 | g); var(mu|g) ~ w", "poisson", "HL(1,1)", True),
        rare("y ~ x + (1 | c) + gamma(1 | g)", "gaussian", "HL(1,1)", True),
        rare("y ~ x + (1 | g); phi ~ 1 + (1 | g)", "gaussian", "laplace", True),
        ("y ~ x; phi ~ 1 + (1 | g)", "gaussian", "HL(1,1)", True),
        ("y ~ x + matern(g, w)", "poisson", "HL(0,1)", True),
    ],
)
def test_lines_for_variances_mixed_laws_and_dense_structures(equations, family, name, reml, rng):
    data = simulate(family, 3, groups=5, size=5, sd_phi=0.5)
    assert_exact(hlik.build_model(equations, data, family=family), name, reml, rng)


@thorough
@on_each_backend
@rare_on_jax
def test_a_dense_covariance_with_part_of_its_shape_held(rng):
    sites = rng.uniform(size=6)
    v, beta, tau = hlik.random("v", 6), hlik.fixed("beta", 1), hlik.dispersion("tau", 2)

    def covariance(shape, distance):
        return jnp.exp(-distance * jnp.exp(shape[1])) + jnp.exp(shape[0]) * jnp.eye(6)

    shape = tau[1] * np.array([0.0, 1.0]) + np.array([-1.0, 1.0])
    model = hlik.Model(
        hlik.Term(
            lambda y, eta: y * eta - jnp.exp(eta),
            y=rng.poisson(3, 18),
            eta=beta[0] + v[np.arange(18) % 6],
        ),
        dense_normal(covariance, v, tau[0], shape, distance=abs(np.subtract.outer(sites, sites))),
    )
    assert_exact(model, "HL(1,1)", True, rng)


@thorough
@on_each_backend
@rare_on_jax
def test_own_terms_with_a_loading_and_a_whole_density(rng):
    sites = rng.uniform(size=6)
    v, beta, tau = hlik.random("v", 6), hlik.fixed("beta", 2), hlik.dispersion("tau", 3)

    def field(v, tau, distance):
        covariance = jnp.exp(tau[0] - distance * jnp.exp(1 + tau[1]))
        return multivariate_normal.logpdf(v, 0 * v, covariance) - 0.1 * jnp.sum(v**4)

    model = hlik.Model(
        hlik.Term(
            lambda y, fixed, v, loading: y * (eta := fixed + (1 + loading) * v) - jnp.exp(eta),
            y=rng.poisson(3, 18),
            fixed=beta[0] + rng.normal(size=18) * beta[1],
            v=v[np.arange(18) % 6],
            loading=tau[2],
        ),
        hlik.EffectTerm.whole(
            field, v=v, tau=tau[:2], distance=abs(np.subtract.outer(sites, sites))
        ),
    )
    assert_exact(model, "HL(0,1)", True, rng)


@thorough
def test_the_errors_of_a_fit_invert_it():
    data = simulate("poisson", 5, groups=8, size=8, sd=1.0)
    fit = hlik.fit("y ~ x + (1 | g)", data, family="poisson", reml=False)
    dense = Dense(hlik.build_model("y ~ x + (1 | g)", data, family="poisson"))
    expected = jax.hessian(lambda e: -dense.marginal({"mu": e[:2], "var(mu|g)": e[2:]}))
    estimates = fit.tidy()["estimate"].to_numpy()
    assert np.linalg.inv(fit.cov_params()) == pytest.approx(
        np.asarray(jax.jit(expected)(estimates)), abs=1e-7
    )


def test_probes_come_near_it_on_crossed_slopes():
    """Expected: the exact information, to within the factor of two past which steps diverge."""
    rng = np.random.default_rng(0)
    s, i = np.indices((60, 40)).reshape(2, -1)
    x = rng.normal(size=len(s))
    y = sum(rng.normal(size=60)[g] + rng.normal(size=60)[g] * x for g in (s, i))
    data = {"y": y + rng.normal(size=len(s)), "x": x, "s": s, "i": i}
    fitted = hlik.fit("y ~ x + (x | s) + (x | i)", data)._fitted
    rough, exact = (
        measure(fitted.method, fitted.solution.at, None, False),
        fitted.solution.curvature,
    )
    ratios = np.linalg.eigvals(np.linalg.solve(exact.matrix, rough.matrix))
    assert not rough.is_exact and 0.5 < ratios.real.min() < ratios.real.max() < 2
