"""Expected values: `adjusted_profile` and autodiff on the same terms (see dense.py)."""

import jax.numpy as jnp
import numpy as np
import pytest
from dense import Dense, engine_method, engine_point, stored_values, value_and_gradient
from each_backend import on_each_backend
from jax.scipy.stats import multivariate_normal, norm
from scipy import sparse
from simulated import RESPONSES, WITH_PHI, left, simulate

import hlik

pytestmark = pytest.mark.usefixtures("float64")


def assert_matches_dense(model, method, reml, rng):
    dense, values = Dense(model), stored_values(model, rng)
    value, gradient, _ = engine_point(engine_method(model, method, reml), values)
    beta, witness = {name: values[name] for name in dense.beta}, dense.witness(values)
    if method == "HL(1,1)":
        criterion, eliminated = dense.restricted if reml else dense.marginal, {}
    elif method == "laplace":
        eliminated = beta if reml else {}
        criterion = dense.eliminate(dense.h, dense.v | dense.b | eliminated)
    else:
        gamma = {"phi": values["phi"]} if dense.b else {}
        criterion = dense.eliminate(dense.eliminate(dense.h, dense.v | beta), dense.b | gamma)
        eliminated = beta | gamma
    values = {name: each for name, each in values.items() if name not in eliminated}
    expected, expected_gradient = value_and_gradient(criterion, values, witness)
    assert value == pytest.approx(float(expected), abs=1e-8)
    for name in values:
        assert gradient[name] == pytest.approx(np.asarray(expected_gradient[name]), abs=1e-6)


@on_each_backend
@pytest.mark.parametrize(("seed", "family"), list(enumerate(RESPONSES)))
def test_random_one_stage_models(seed, family):
    rng = np.random.default_rng(seed)
    distributions = rng.choice(["normal", "gamma", "inverse_gamma", "beta"], 3)
    groupings = rng.choice(["1 | top", "1 | c", "0 + x | g", "1 | top:c"], rng.integers(3), False)
    terms = [f"{d}({g})" for d, g in zip(distributions, ["1 | g", *groupings], strict=False)]
    lines = [f"{left(family)} ~ x + {' + '.join(terms)}", "var(mu|g) ~ w"]
    lines += ["phi ~ x"] * (family in WITH_PHI)
    data = simulate(family, seed, groups=6, size=5).sample(26, random_state=seed)
    model = hlik.build_model(lines, data, family=family, frequency_weights=rng.integers(1, 3, 26))
    method, reml = [("HL(1,1)", True), ("HL(0,1)", True), ("laplace", False)][seed % 3]
    assert_matches_dense(model, method, reml, rng)


@on_each_backend
@pytest.mark.parametrize(
    ("family", "equations", "method", "reml"),
    [
        ("gaussian", "y ~ x + (1 | g); phi ~ x + (1 | g)", "HL(1,1)", True),
        ("gaussian", "y ~ x + (1 | g); phi ~ 1 + (1 | g)", "HL(0,1)", True),
        ("gaussian", "y ~ x + (1 | g); phi ~ 1 + (1 | g)", "laplace", True),
        # Linked through v.
        ("gaussian", "y ~ x + (1 | c); phi ~ 1 + (1 | g)", "HL(1,1)", False),
        ("gaussian", "y ~ x; phi ~ 1 + (1 | g) + (1 | c)", "HL(1,1)", True),  # no v
        ("gaussian", "y ~ 0; phi ~ x + (1 | g)", "HL(0,1)", True),
        ("poisson", "y ~ x + (1 | g); var(mu|g) ~ w + (1 | top)", "HL(1,1)", True),
        ("quasipoisson", "y ~ x + (1 | g); phi ~ 1 + (1 | top/g)", "HL(1,1)", False),
    ],
)
def test_two_stage_models(family, equations, method, reml, rng):
    data = simulate(family, 3, groups=5, size=5, sd_phi=0.5).iloc[2:]
    assert_matches_dense(hlik.build_model(equations, data, family=family), method, reml, rng)


def normal(v, log_variance):
    return norm.logpdf(v, 0, jnp.exp(log_variance / 2))


@on_each_backend
def test_chain_loading_and_sparse_maps(rng):
    n = 25
    v, beta, tau = hlik.random("v", n), hlik.fixed("beta", 2), hlik.dispersion("tau", 3)
    smoother = sparse.random_array((n, n), density=0.08, rng=rng) + sparse.eye_array(n)
    model = hlik.Model(
        hlik.Term(
            lambda y, fixed, v, loading: y * (eta := fixed + (1 + loading) * v) - jnp.exp(eta),
            y=rng.poisson(3, n),
            fixed=beta[0] + rng.normal(size=n) * beta[1],
            v=smoother @ v,
            loading=tau[0],
        ),
        hlik.EffectTerm(
            lambda a, b, r, s: normal(a - r * b, s), a=v[1:], b=v[:-1], r=tau[1], s=tau[2]
        ),
        hlik.EffectTerm(normal, v=v.sum() / 5, log_variance=np.zeros(1)),
    )
    assert_matches_dense(model, "HL(1,1)", True, rng)


@on_each_backend
@pytest.mark.parametrize("method", ["HL(1,1)", "HL(0,1)"])
def test_whole_terms(method, rng):
    sites = rng.uniform(size=8)
    v, beta, tau = hlik.random("v", 8), hlik.fixed("beta", 2), hlik.dispersion("tau", 2)

    def field(v, tau, distance):
        return multivariate_normal.logpdf(
            v, 0 * v, jnp.exp(tau[0] - distance * jnp.exp(1 + tau[1]))
        )

    model = hlik.Model(
        hlik.Term.whole(
            lambda y, eta: jnp.sum(y * eta - jnp.exp(eta)),
            y=rng.poisson(3, 16),
            eta=np.column_stack([np.ones(16), rng.normal(size=16)]) @ beta + v[np.arange(16) % 8],
        ),
        hlik.EffectTerm.whole(field, v=v, tau=tau, distance=abs(np.subtract.outer(sites, sites))),
    )
    assert_matches_dense(model, method, True, rng)
