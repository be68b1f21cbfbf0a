"""`hlik.whole` and vector parameters.

Expected values: the same model with the vector multiplied out, which other tests check against the
dense reference; or that reference itself.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from marks import exhaustive, further, thorough

import hlik

RNG, GROUP = np.random.default_rng(5), np.arange(180) // 9
X, Z = RNG.normal(size=(180, 14)) / 4, RNG.normal(size=180)
ETA = X @ RNG.normal(size=14) + RNG.normal(0, 0.7, 20)[GROUP]
COUNTS = RNG.poisson(np.exp(0.5 + ETA))
LEVELS = ETA + RNG.normal(size=180) * np.exp(RNG.normal(0, 0.5, 20))[GROUP]


def normal(v, s):
    return norm.logpdf(v, 0, jnp.exp(s / 2))


def poisson(y, eta):
    return y * eta - jnp.exp(eta)


def counts(whole, kind=hlik.fixed, size=14):
    """The weights come as a pytree, beside an intercept."""
    first, second, v = kind("first", 3), kind("second", size - 3), hlik.random("v", 20)
    eta, x = hlik.fixed("intercept") + v[GROUP], X[:, :size]

    def of_tree(y, eta, x, w):
        return poisson(y, eta + x @ jnp.concatenate([w["first"], w["rest"][0] * w["rest"][1]]))

    tree = hlik.whole({"first": first, "rest": (second, np.ones(size - 3))})
    term = (
        hlik.Term(of_tree, y=COUNTS, eta=eta, x=x, w=tree)
        if whole
        else hlik.Term(poisson, y=COUNTS, eta=eta + x[:, :3] @ first + x[:, 3:] @ second)
    )
    effects = [each for each in (v, first, second) if each.is_random]
    spread = hlik.dispersion("s")
    return hlik.Model(term, *(hlik.EffectTerm(normal, v=each, s=spread) for each in effects))


def assert_alike(own, plain, errors="model"):
    assert own.converged and own.nobs == plain.nobs
    own_table, table = (
        each.tidy(errors=errors).sort_values(["component", "term"]) for each in (own, plain)
    )
    np.testing.assert_allclose(own_table["estimate"], table["estimate"], atol=2e-6)
    np.testing.assert_allclose(own_table["std_error"], table["std_error"], rtol=2e-4)
    for kind in ("marginal", "restricted", "conditional"):
        assert own.aic(kind) == pytest.approx(plain.aic(kind), abs=1e-5)
    np.testing.assert_allclose(own.ranef("v"), plain.ranef("v"), atol=1e-5)


@thorough
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"reml": False},
        {"method": "HL(0,1)"},
        {"solver": "iwls"},
        {"method": "quadrature"},
        {"method": "HL(2,2)"},
    ],
    ids=str,
)
def test_a_long_vector_in_the_mean(options):
    own, plain = (hlik.fit(counts(whole), **options) for whole in (True, False))
    assert_alike(own, plain)
    if options.get("method") in (None, "HL(0,1)"):
        assert_alike(own, plain, "sandwich")


def test_a_long_vector_under_expectation_propagation():
    own, plain = (hlik.fit(counts(whole), method="EP", reml=False) for whole in (True, False))
    for column in ("estimate", "std_error"):
        np.testing.assert_allclose(own.tidy()[column], plain.tidy()[column], atol=1e-4)


@thorough
@pytest.mark.parametrize(
    ("kind", "size"), [(hlik.dispersion, 14), (hlik.random, 14), (hlik.fixed, 5)]
)
def test_dispersions_effects_and_short_vectors(kind, size):
    assert_alike(*(hlik.fit(counts(whole, kind, size)) for whole in (True, False)))


@pytest.mark.parametrize("options", [further({"reml": False, "backend": "jax"})], ids=str)
def test_on_a_device(options):
    assert_alike(hlik.fit(counts(True), **options), hlik.fit(counts(False), reml=False))


def test_a_vector_may_be_the_only_input():
    """Closed form: least squares."""
    w = hlik.whole(hlik.fixed("w", 14))
    fit = hlik.fit(hlik.Model(hlik.Term(lambda y, x, w: normal(y - x @ w, 0), y=LEVELS, x=X, w=w)))
    np.testing.assert_allclose(fit.coef(), np.linalg.lstsq(X, LEVELS)[0])
    np.testing.assert_allclose(fit.se() ** 2, np.diag(np.linalg.inv(X.T @ X)))


@exhaustive
def test_beside_dispersion_effects():
    def model(whole):
        w, v, b = hlik.fixed("w", 14), hlik.random("v", 20), hlik.random("b", 20, stage=2)
        inputs = {"v": LEVELS - v[GROUP], "s": hlik.dispersion("phi") + b[GROUP]}
        term = (
            hlik.Term(lambda v, s, x, w: normal(v - x @ w, s), **inputs, x=X, w=hlik.whole(w))
            if whole
            else hlik.Term(normal, v=inputs["v"] - X @ w, s=inputs["s"])
        )
        spreads = (hlik.EffectTerm(normal, v=e, s=hlik.dispersion(f"of {e.name}")) for e in (v, b))
        return hlik.Model(term, *spreads)

    assert_alike(hlik.fit(model(True)), hlik.fit(model(False)))
    with pytest.raises(ValueError, match=r"long vector.*Use method='HL\(1,1\)'"):
        hlik.fit(model(True), method="HL(0,1)")


@exhaustive
def test_a_curved_function_of_the_vector_agrees_with_the_dense_reference(float64):
    """The estimates solve the two score equations, formed by autodiff of `adjusted_profile`."""

    def row(y, v, x, w):
        return poisson(y, v + w[0] + jnp.sinh(x[1:] @ w[1:] / 2) * (2 + v / 5))

    def h(v, w, s):
        return jax.vmap(row, (0, 0, 0, None))(COUNTS, v[GROUP], X, w).sum() + normal(v, s).sum()

    v, w = hlik.random("v", 20), hlik.fixed("w", 14)
    model = hlik.Model(
        hlik.Term(row, y=COUNTS, v=v[GROUP], x=X, w=hlik.whole(w)),
        hlik.EffectTerm(normal, v=v, s=hlik.dispersion("s")),
    )
    fit, marginal = hlik.fit(model), hlik.adjusted_profile(h, np.zeros(20))

    @jax.jit
    def restricted(w, s):
        joint = jnp.append(marginal.mode(w, s), w)
        information = -jax.hessian(lambda e: h(e[:20], e[20:], s))(joint)
        logs = [
            jnp.linalg.slogdet(e / (2 * np.pi))[1] for e in (information, information[:20, :20])
        ]
        return marginal(w, s) - (logs[0] - logs[1]) / 2

    w, s = fit.coef("w").to_numpy(), fit.coef("s").item()
    assert fit.loglik("restricted") == pytest.approx(float(restricted(w, s)), abs=1e-8)
    assert np.abs(jax.jit(jax.grad(marginal))(w, s)).max() < 1e-5
    assert abs(restricted(w, s + 1e-4) - restricted(w, s - 1e-4)) / 2e-4 < 1e-5
    pure = hlik.criterion(model, "restricted")({"w": w, "s": s})
    assert float(pure) == pytest.approx(fit.loglik("restricted"), abs=1e-8)


@hlik.family(mu="log", w=hlik.Parameter("identity", mean=True, size=14), covariates=("group", "z"))
def by_position(y, mu, w, group, z):
    return poisson(y, jnp.log(mu) + w[group.astype(int)] * z) - jax.scipy.special.gammaln(y + 1)


@thorough
def test_a_vector_parameter_of_a_family(tmp_path):
    data = {"y": COUNTS, "g": GROUP, "group": np.arange(180) % 14, "z": Z, "n": 1 + GROUP % 2}
    own = hlik.fit("y ~ (1 | g)", data, family=by_position, frequency_weights="n")
    plain = hlik.fit("y ~ z:C(group) + (1 | g)", data, family="poisson", frequency_weights="n")
    np.testing.assert_allclose(own.coef("w"), plain.coef()[1:], atol=1e-6)
    np.testing.assert_allclose(own.se("w"), plain.se()[1:], rtol=1e-5)
    columns = ["estimate", "std_error"]
    means = own.predict(data, scale="mean", se=True)[columns]
    np.testing.assert_allclose(means, plain.predict(se=True)[columns], rtol=1e-4)
    np.testing.assert_allclose(own.leverage(), plain.leverage(), atol=1e-6)
    np.testing.assert_allclose(own.resid(kind="quantile"), plain.resid(kind="quantile"), atol=1e-5)
    assert "w (identity)" in own.summary()
    other = COUNTS[::-1]
    assert own.refit(other).loglik() == pytest.approx(plain.refit(other).loglik())
    own.save(tmp_path / "fit")
    np.testing.assert_allclose(hlik.load(tmp_path / "fit", family=by_position).se("w"), own.se("w"))


@thorough
@pytest.mark.parametrize("has_effects", [True, False])
def test_a_kink_beside_a_long_vector_is_refused(has_effects):
    def model(size):
        def loss(y, x, w, v):
            return -size(y - x @ w - v)

        w, v = hlik.whole(hlik.fixed("w", 14)), hlik.random("v", 20)
        term = hlik.Term(loss, y=ETA + Z, x=X, w=w, v=v[GROUP] if has_effects else 0.0)
        return hlik.Model(term, *[hlik.EffectTerm(normal, v=v, s=0.0)] * has_effects)

    with pytest.raises(ValueError, match="has a kink in"):
        hlik.fit(model(jnp.abs))
    assert hlik.fit(model(lambda r: jnp.abs(r) ** 2)).converged


def test_faults():
    data = {"y": COUNTS, "group": GROUP % 14, "z": Z}
    vector = hlik.Parameter("identity", size=2)
    for call, message in [
        (lambda: hlik.whole({"w": "text"}), "expressions and numbers"),
        (lambda: hlik.Parameter("log", size=0), "`size` must be a whole number"),
        (lambda: hlik.family(w=vector)(lambda y, w: y), "'w' cannot be a vector"),
        (lambda: hlik.fit("y ~ 1; w ~ z", data, family=by_position), "has no line such as 'w ~ z'"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()
