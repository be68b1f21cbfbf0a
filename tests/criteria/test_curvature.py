"""The exact information. Expected values: `jax.hessian` of `adjusted_profile` (see dense.py)."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dense import Dense, engine_information, stored_values
from each_backend import on_each_backend
from jax.scipy.stats import multivariate_normal
from marks import rare_on_jax, thorough
from simulated import WITH_PHI, left, simulate
from stored_dense import gradient_and_hessian

import hlik
from hlik.solvers import information
from hlik.solvers.information import measure
from hlik.structures.dense import dense_normal

pytestmark = pytest.mark.usefixtures("float64")


def assert_exact(model, name, reml, rng):
    dense, values = Dense(model), stored_values(model, rng)
    witness, start = dense.witness(values), {key: values[key] for key in dense.beta}
    beta = dense.eliminate(dense.marginal, start).mode
    integrated = dense.eliminate(dense.h, dense.v | dense.b | start)

    def tau(values):
        return {key: values[key] for key in dense.tau}

    criteria = {
        "marginal": dense.marginal,
        "restricted": dense.restricted,
        "joint": dense.eliminate(dense.h, dense.v | dense.b),
        "integrated": lambda values: integrated(tau(values)),
        "profiled": lambda values: dense.marginal(tau(values) | beta(tau(values))),
    }
    found, expected = engine_information(
        model, name, reml, values, lambda e: gradient_and_hessian(e, criteria[e], values, witness)
    )
    assert found == pytest.approx(expected, abs=1e-7)


@pytest.fixture(autouse=True)
def without_differences(monkeypatch):
    monkeypatch.delattr(information, "_by_differences")


FAMILIES = ["gaussian", "poisson", "gamma", "gaussian", "bernoulli", "gaussian", "student_t"]
TERMS = ["(1 + x | g)", "(1 + x + w | c)", "(1 | c)", "gamma(1 | top)", "(x || g)", "ar1(g)"]
CRITERIA = [("HL(1,1)", True), ("HL(1,1)", False), ("HL(0,1)", True), ("laplace", False)]


@thorough
@on_each_backend
@pytest.mark.parametrize(("seed", "family"), list(enumerate(FAMILIES)))
def test_random_models(seed, family):
    rng = np.random.default_rng(seed)
    terms = [TERMS[seed % 2], *rng.choice(TERMS[2:], 1)]
    lines = [f"{left(family)} ~ x + {' + '.join(terms)}"]
    lines += ["phi ~ x"] * (family in WITH_PHI and seed in (2, 5))
    data = simulate(family, seed, groups=5, size=5)
    model = hlik.build_model(lines, data, family=family, frequency_weights=rng.integers(1, 3, 25))
    assert_exact(model, *CRITERIA[[0, 0, 2, 1, 3, 0, 1][seed]], rng)


@on_each_backend
@pytest.mark.parametrize(
    ("equations", "family", "name", "reml"),
    [
        ("y ~ x + (1 | g); var(mu|g) ~ w", "poisson", "HL(1,1)", True),
        ("y ~ x + (1 | c) + gamma(1 | g)", "gaussian", "HL(1,1)", True),
        ("y ~ x + (1 | g); phi ~ 1 + (1 | g)", "gaussian", "laplace", True),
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
