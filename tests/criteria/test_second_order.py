"""Expected values: `adjusted_profile` of order 2 (see dense.py), or a closed form where named."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from dense import Dense, engine_second_order, random_values, stored_values, value_and_gradient
from each_backend import on_each_backend
from jax.scipy.stats import multivariate_normal, norm
from marks import rare, rare_on_jax, thorough
from simulated import simulate

import hlik
from hlik.criteria.refinements import tensors

pytestmark = pytest.mark.usefixtures("float64")


def assert_matches(model, rng, criterion, tolerance):
    values = stored_values(model, rng)
    value, gradient = engine_second_order(model, values)
    witness = Dense(model).witness(values)
    expected, expected_gradient = value_and_gradient(criterion, values, witness)
    assert abs(expected) > 1e-4
    assert value == pytest.approx(float(expected), abs=tolerance)
    for name in values:
        assert gradient[name] == pytest.approx(np.asarray(expected_gradient[name]), abs=1e-6)


def assert_matches_dense(model, rng):
    assert_matches(model, rng, Dense(model).second_order, 1e-8)


@on_each_backend
@pytest.mark.parametrize(
    ("family", "equations"),
    [
        ("bernoulli", "y ~ x + (1 | g) + (1 | c)"),
        ("poisson", "y ~ x + gamma(1 | top/g) + (0 + x | g); var(mu|top:g) ~ w"),
        ("gaussian", "y ~ x; phi ~ x + inverse_gamma(1 | g) + (1 | c)"),
    ],
)
def test_one_stage(family, equations, rng, monkeypatch):
    monkeypatch.setattr(tensors, "_ENTRIES_AT_ONCE", 50)  # several blocks
    data = simulate(family, 1, groups=4, size=8).iloc[3:]
    weights = rng.integers(1, 3, len(data))
    assert_matches_dense(
        hlik.build_model(equations, data, family=family, frequency_weights=weights), rng
    )


@thorough
@on_each_backend
@rare_on_jax
def test_two_inputs_and_a_whole_term(rng):
    v, beta, tau = hlik.random("v", 6), hlik.fixed("beta", 2), hlik.dispersion("tau")
    g, t = np.arange(12) % 3, rng.uniform(size=12)
    decay = hlik.Term(
        lambda y, t, a, k: norm.logpdf(y, jnp.exp(a - t * jnp.exp(k / 1000)), 0.3),
        y=np.exp(-t) + rng.normal(0, 0.3, 12),
        t=t,
        a=beta[0] + v[g],
        k=1000 * (beta[1] + v[3 + g]),
    )

    def field(v, tau):
        return multivariate_normal.logpdf(v, 0 * v, jnp.exp(tau[0] - 2) * (jnp.eye(6) + 0.3))

    def heavy_tailed(v, tau):
        return -5 * jnp.log1p(v @ v * jnp.exp(-tau[0])) - 3 * tau[0]

    for density in (field, heavy_tailed):
        assert_matches_dense(hlik.Model(decay, hlik.EffectTerm.whole(density, v=v, tau=tau)), rng)


def closed_form_stage_1(data, b, values, levels):
    """p_v(h) of a normal model, which is its marginal log-likelihood given b."""
    Z = np.eye(data[levels].max() + 1)[data[levels]]
    phi = jnp.exp(values["phi"][0] + b[data["g"].to_numpy()])
    covariance = jnp.diag(phi) + jnp.exp(values[f"var(mu|{levels})"][0]) * Z @ Z.T
    given = multivariate_normal.logpdf(data["y"].to_numpy(), values["mu"][0] + 0 * phi, covariance)
    return given + norm.logpdf(b, 0, jnp.exp(values["var(phi|g)"][0] / 2)).sum()


@on_each_backend
@rare_on_jax
@pytest.mark.parametrize("levels", ["top", "c"])  # 2 and 1 effects linked; all 3
def test_second_stage(levels, rng):
    data = simulate("gaussian", 2, groups=3, size=4, sd_phi=0.7)
    model = hlik.build_model(f"y ~ 1 + (1 | {levels}); phi ~ 1 + (1 | g)", data)
    first, second = (
        hlik.adjusted_profile(
            lambda b, at: closed_form_stage_1(data, b, at, levels), np.zeros(3), k
        )
        for k in (1, 2)
    )
    assert_matches(model, rng, lambda at: second(at) - first(at), 1e-7)


@thorough
@on_each_backend
@pytest.mark.parametrize(
    ("name", "equations"),
    [
        ("HL(0,2)", "y ~ x + gamma(1 | g)"),
        ("HL(0,2)", "y ~ x + gamma(1 | g); phi ~ 1 + (1 | g)"),
        ("HL(2,2)", "y ~ x + (1 | g); var(mu|g) ~ 1 + (1 | g)"),
        rare("HL(2,2)", "y ~ x + (1 | c); phi ~ 1 + (1 | g) + (1 | top) + (1 | g:c)"),  # 56 linked
    ],
)
def test_gradient_is_the_slope_of_the_value(name, equations, rng):
    """Against central differences, with every mode following."""
    model = hlik.build_model(equations, simulate("gamma", 3, sd_phi=0.5), family="gamma")
    values = random_values(model, rng)
    gradient = engine_second_order(model, values, name)[1]
    move = {key: rng.normal(size=1) * 1e-2 for key in values if key.startswith("var")}
    ends = [
        engine_second_order(model, values | {k: values[k] + sign * move[k] for k in move}, name)[0]
        for sign in (1, -1)
    ]
    slope = sum(gradient[key] @ move[key] for key in move)
    assert (ends[0] - ends[1]) / 2 == pytest.approx(slope, rel=1e-3)


def test_poisson_gamma_has_stirlings_term():
    """Closed form: each cluster's term is 1 / (12 (total count + 1 / lam))."""
    data = simulate("poisson", 4)
    for first, second in [("HL(0,1)", "HL(0,2)"), ("HL(1,1)", "HL(1,2)")]:
        options = {"family": "poisson", "hold": {"var(mu|g)": -0.5}}
        fits = [
            hlik.fit("y ~ x + gamma(1 | g)", data, method=m, **options) for m in (first, second)
        ]
        expected = (1 / 12 / (data.groupby("g")["y"].sum() + np.exp(0.5))).sum()
        for kind in ("marginal", "restricted"):
            assert fits[1].loglik(kind) - fits[0].loglik(kind) == pytest.approx(expected, abs=1e-8)


def test_second_order_adds_nothing_to_a_normal_model():
    data = simulate("gaussian", 5, crossed=0.5)
    fits = [hlik.fit("y ~ x + (1|g) + (1|c)", data, method=m) for m in ("HL(1,1)", "HL(2,2)")]
    pd.testing.assert_frame_equal(fits[0].tidy(), fits[1].tidy(), rtol=1e-5)


def test_a_missing_root_is_reported():
    y = np.r_[np.repeat([0, 1], 60), np.tile([0, 1], 4)]  # nearly every pair is concordant
    data = pd.DataFrame({"y": y, "g": np.arange(len(y)) // 2})
    with pytest.warns(UserWarning, match="quadrature"):
        fit = hlik.fit("y ~ 1 + (1 | g)", data, family="bernoulli", method="HL(2,2)", reml=False)
    assert "quadrature" in fit.summary()


def test_limits_are_refused_by_name(monkeypatch):
    data, many = simulate("poisson", 6, groups=30), simulate("gaussian", 6, groups=101)
    with pytest.raises(ValueError, match=r"101 of the dispersion effects phi\|g.*limited to 100"):
        hlik.fit("y ~ x + (1 | c); phi ~ 1 + (1 | g)", many, method="HL(1,2)")
    monkeypatch.setattr(tensors, "MAX_LINKED_EFFECTS", 20)
    with pytest.raises(ValueError, match=r"mu\|g, mu\|c form a linked set of 34"):
        hlik.fit("y ~ x + (1 | g) + (1 | c)", data, family="poisson", method="HL(2,2)")
