"""The curvature in b in each of its forms, and its adjoint.

Expected values: `adjusted_profile` (see dense.py) or a closed form, and for a gradient, central
differences of a value that those have checked.
"""

import double_designs
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dense import Dense, engine_method, engine_point, random_values
from each_backend import on_each_backend
from jax.scipy.stats import multivariate_normal, norm
from marks import rare_on_jax, thorough
from simulated import event_times, simulate

import hlik
from hlik.criteria import stages
from hlik.criteria.second_stage import shared_rows
from hlik.criteria.second_stage.assembled import AssembledForm
from hlik.criteria.second_stage.exact import ExactForm
from hlik.criteria.second_stage.sparse import SparseForm
from hlik.derivatives.likelihood import HLikelihood

pytestmark = pytest.mark.usefixtures("float64")
LIMITS = {
    ExactForm: {"_CHEAP": np.inf, "MAX_LINKED": np.inf},
    AssembledForm: {"_CHEAP": 0, "_NARROW": 0, "MAX_LINKED": np.inf},
    SparseForm: {"MAX_LINKED": 0},
}


@pytest.fixture
def use(monkeypatch):
    def use(form):
        for name, limit in LIMITS[form].items():
            monkeypatch.setattr(stages, name, limit)

    return use


def checked_value(model, values, name="HL(1,1)", reml=True, form=None):
    """The criterion, once its gradient has proved to be its slope."""
    method = engine_method(model, name, reml)
    assert form is None or type(method.profile.form) is form
    value, gradient, _ = engine_point(method, values)
    rng = np.random.default_rng(0)
    move = {key: 1e-4 * rng.normal(size=len(each)) for key, each in values.items()}
    up, down = (
        engine_point(method, {key: values[key] + sign * move[key] for key in move})[0]
        for sign in (1, -1)
    )
    assert (up - down) / 2 == pytest.approx(sum(gradient[k] @ move[k] for k in move), abs=1e-9)
    return value


def table(family):
    if family == "cox":
        return event_times(1).eval("top = g // 2")
    return simulate(family, 3, groups=8, size=5, sd_phi=0.5, crossed=0.5).iloc[2:]


@thorough
@on_each_backend
@pytest.mark.parametrize(
    ("family", "equations"),
    [
        ("gaussian", "y ~ x + (1 | g) + (1 | c); phi ~ x + (1 | g) + (1 | c)"),
        ("gamma", "y ~ x + (1 |p| g) + (1 | c); phi ~ (1 |p| g)"),
        ("gamma", "y ~ x + rw(g); phi ~ rw(g)"),
        ("poisson", "y ~ x + (1 + x | g) + (1 | c); var(mu|g) ~ (1 | top)"),
        ("cox", "Surv(time, status) ~ x + (1 | g); var(hazard|g) ~ (1 | top)"),
    ],
)
def test_the_forms_agree(family, equations, use, rng):
    """Other tests set the first beside the dense reference."""
    model = hlik.build_model(equations, table(family), family=family)
    values, found = random_values(model, rng), []
    for form in LIMITS:
        use(form)
        found.append(checked_value(model, values, form=form))
    assert found[1] == pytest.approx(found[0], abs=1e-9)
    assert 1e-9 < abs(found[2] - found[0]) < 0.05


@thorough
@on_each_backend
@rare_on_jax
@pytest.mark.parametrize("family", ["gaussian", "gamma"])
def test_the_sparse_form_beside_eliminated_parameters(family, use, rng):
    equations = "y ~ x + (1 | g) + (1 | c); phi ~ x + (1 | g)"
    model = hlik.build_model(equations, table(family), family=family)
    values = random_values(model, rng)
    exact = checked_value(model, values, "HL(0,1)")
    use(SparseForm)
    assert checked_value(model, values, "HL(0,1)", form=SparseForm) == pytest.approx(exact, abs=0.1)


@thorough
@on_each_backend
def test_the_sparse_form_keeps_g_on_shared_rows(use, rng):
    """Closed form, for normal rows with the hat matrix Q and standardised residuals r."""
    data = table("gaussian")
    model = hlik.build_model("y ~ 1 + (1 | g) + (1 | c); phi ~ (1 | g) + (1 | c)", data)
    use(SparseForm)
    values = random_values(model, rng)
    value, _, at = engine_point(engine_method(model, "HL(1,1)", False), values)

    def both(name):
        return [np.broadcast_to(at[name % each], n) for each, n in (("g", 8), ("c", 4))]

    Z = np.hstack([np.eye(8)[data["g"]], np.eye(4)[data["c"]]])
    v, b, lam, alpha = map(
        np.concatenate, map(both, ["mu|%s", "phi|%s", "var(mu|%s)", "var(phi|%s)"])
    )
    sd = np.exp((at["phi"] + Z @ b) / 2)
    D = Z.T / sd**2 @ Z + np.diag(np.exp(-lam))
    Q = Z @ np.linalg.solve(D, Z.T) / np.outer(sd, sd)
    r = (data["y"].to_numpy() - at["mu"] - Z @ v) / sd
    shared = (distinct := np.unique(Z, axis=0)).T @ distinct
    large = 5 * shared >= np.diag(shared)[:, None]
    G = Z.T @ (Q**2 * (Z @ Z.T > 0)) @ Z * ((shared > 0) | large.T @ large)
    C = Z.T @ (np.diag(r**2 + np.diag(Q)) / 2 - Q * np.outer(r, r)) @ Z - G / 2
    logs = sum(np.linalg.slogdet(e / (2 * np.pi))[1] for e in (D, C + np.diag(np.exp(-alpha))))
    assert value == pytest.approx(float(Dense(model).h(at)) - logs / 2, abs=1e-9)


@thorough
@on_each_backend
@rare_on_jax
def test_the_sparse_form_of_a_series_across_clusters_is_exact(use, rng):
    """Its effects are correlated beforehand, so G is kept wherever rows share a cluster."""
    model = hlik.build_model(**double_designs.batches(rng, 60, 6).arguments(rng))
    exact = checked_value(model, values := random_values(model, rng))
    use(SparseForm)
    assert checked_value(model, values, form=SparseForm) == pytest.approx(exact, abs=1e-9)


@thorough
@on_each_backend
@rare_on_jax
def test_the_sparse_form_of_twins_is_exact(use, rng):
    """They share no row, but divide those of one effect in the mean."""
    model = hlik.build_model("y ~ x + (1 | top); phi ~ (1 | g)", table("gaussian"))
    exact = checked_value(model, values := random_values(model, rng), reml=False)
    use(SparseForm)
    found = checked_value(model, values, reml=False, form=SparseForm)
    assert found == pytest.approx(exact, abs=1e-9)


@pytest.mark.parametrize("limit", ["_OPERATIONS", "_PRODUCTS"])
def test_the_sparse_form_takes_fewer_pairs_where_they_cost_too_much(limit, use, monkeypatch, rng):
    use(SparseForm)
    model = hlik.build_model(**double_designs.crossed(rng, 200, 12, 4).arguments(rng))
    value = checked_value(model, values := random_values(model, rng))
    monkeypatch.setattr(shared_rows, limit, 0)
    monkeypatch.setattr(shared_rows, "_PRODUCTS_FOR_AN_ENTRY", 20 * (limit != "_PRODUCTS"))
    assert abs(checked_value(model, values) - value) > 1e-6


@thorough
@pytest.mark.parametrize("family", ["gaussian", "gamma"])
def test_a_fit_past_the_exact_form(family, use, rng, tmp_path):
    """Expected: the exact form's fit, to within 3% in each variance."""
    arguments = double_designs.pedigree(rng, 320, 4, 0.4).arguments(rng, family)
    arguments["method"] = "HL(1,1)"
    fit = hlik.fit(**arguments)
    fit.save(tmp_path / "fit")
    assert "sparse form" in hlik.load(tmp_path / "fit").summary()
    assert not fit.check_approximation().adequate
    use(AssembledForm)
    exact = hlik.fit(**arguments)
    assert "sparse form" not in exact.summary()
    for name in ("mu", "phi"):
        own = f"var({name}|related(animal))"
        assert fit.coef(own).item() == pytest.approx(exact.coef(own).item(), abs=0.03)
    assert list(fit.tidy()["std_error"]) == pytest.approx(list(exact.tidy()["std_error"]), rel=0.02)
    errors = [each.ranef("phi|related(animal)")["std_error"] for each in (fit, exact)]
    np.testing.assert_allclose(*errors, rtol=0.03)


@thorough
def test_a_wide_fit_is_that_of_plain_steps(use, rng):
    """Its rough first search and one-sided differences change nothing."""
    arguments = double_designs.crossed(rng, 14, 8).arguments(rng) | {"method": "HL(1,1)"}
    plain = hlik.fit(**arguments)
    use(AssembledForm)
    wide = hlik.fit(**arguments)
    np.testing.assert_allclose(wide.tidy()["estimate"], plain.tidy()["estimate"], atol=1e-5)
    np.testing.assert_allclose(wide.cov_params(), plain.cov_params(), atol=1e-4)


def test_a_mode_costs_one_pass(monkeypatch, rng):
    """So the curvature and the gradient need no fit at any other b."""
    model = hlik.build_model(**double_designs.nested(rng, 3, 4, 5).arguments(rng))
    method, passes, expand = engine_method(model, "HL(1,1)", True), [], HLikelihood.expand
    at = method.at(method.h.coordinates.point(random_values(model, rng))[None])
    monkeypatch.setattr(HLikelihood, "expand", lambda h, x: passes.append(len(x)) or expand(h, x))
    method.at(at.x, near=at)
    assert passes == [1]


def in_terms(rng, data_term):
    v, b, beta = hlik.random("v", 3), hlik.random("b", 3, stage=2), hlik.fixed("beta")
    tau, g = hlik.dispersion("tau", 3), np.arange(12) % 3

    def field(u, log_lam):
        return multivariate_normal.logpdf(u, 0 * u, jnp.exp(log_lam[0]) * (jnp.eye(3) + 0.3))

    return hlik.Model(
        data_term(y=rng.gamma(3, size=12), m=beta + v[g], s=tau[0] + b[np.roll(g, 1)]),
        hlik.EffectTerm.whole(field, u=v, log_lam=tau[1]),
        hlik.EffectTerm(lambda u, s: norm.logpdf(u, 0, jnp.exp(s / 2)), u=b, s=tau[2] - 1),
    )


def log_normal_mean(y, m, s, exp=jnp.exp):
    return -((y - exp(m)) ** 2) * jnp.exp(-s) / 2 - s / 2


@thorough
@pytest.mark.parametrize("name", ["HL(1,1)", "HL(0,1)"])
def test_a_whole_term_equals_its_rows(name):
    def summed(y, m, s):
        return log_normal_mean(y, m, s).sum()

    terms = lambda **e: hlik.Term(log_normal_mean, **e), lambda **e: hlik.Term.whole(summed, **e)
    rows, whole = (in_terms(np.random.default_rng(1), each) for each in terms)
    values = {"beta": np.ones(1), "tau": np.array([1.0, -2, 0])}
    assert checked_value(whole, values, name) == pytest.approx(checked_value(rows, values, name))


def limited_exp(orders):
    """A function with only this many derivatives."""

    @jax.custom_jvp
    def exp(x):
        return jnp.exp(x)

    @exp.defjvp
    def _(point, move):
        if not orders:
            raise NotImplementedError("no further derivative")
        return exp(*point), limited_exp(orders - 1)(*point) * move[0]

    return exp


@thorough
@on_each_backend
@rare_on_jax
@pytest.mark.parametrize("kind", [hlik.Term, hlik.Term.whole], ids=["rows", "whole"])
def test_a_density_with_three_derivatives(kind):
    """Expected: the same density with all of them."""

    def limited(y, m, s):
        return jnp.sum(log_normal_mean(y, m, s, limited_exp(3)))

    terms = lambda **e: hlik.Term(log_normal_mean, **e), lambda **e: kind(limited, **e)
    values = {"beta": np.ones(1), "tau": np.array([1.0, -2, 0])}
    models = (in_terms(np.random.default_rng(1), each) for each in terms)
    smooth, rough = (engine_point(engine_method(e, "HL(1,1)", True), values) for e in models)
    assert rough[0] == pytest.approx(smooth[0], abs=1e-8)
    assert rough[1]["tau"] == pytest.approx(smooth[1]["tau"], abs=1e-6)


def test_a_pole_is_named():
    """Single rows far from a cluster's mean are as well explained by v as by b."""
    rng = np.random.default_rng(3)
    g = np.arange(300).repeat(rng.integers(1, 4, 300))
    y = rng.normal(size=300)[g] + np.exp(rng.normal(0, 2, 300))[g] * rng.normal(size=len(g))
    with pytest.warns(hlik.ConvergenceWarning, match="pole of the criterion.*quadrature"):
        assert not hlik.fit(
            "y ~ 1 + (1 | g); phi ~ (1 | g)", {"y": y, "g": g}, method="HL(1,1)"
        ).converged
