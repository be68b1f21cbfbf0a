"""Sums of squares from cross-products, and sparse fixed designs.

Expected values: closed forms, and the same fit from its rows or from a dense design.
"""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm
from marks import rare, thorough
from simulated import simulate

import hlik
from hlik.derivatives import designs
from hlik.derivatives.chunks import Rows
from hlik.derivatives.quadratic_term import QuadraticTerm
from hlik.formula.columns import design

DATA = simulate("gaussian", 1, groups=10, size=8).assign(known=lambda d: np.exp(d["w"] + d["x"]))


def own_model(density):
    v, tau = hlik.random("v", 10), hlik.dispersion("tau", 2)
    mean = (
        np.column_stack([np.ones(80), DATA["x"]]) @ hlik.fixed("beta", 2) + v[DATA["g"].to_numpy()]
    )
    return hlik.Model(
        hlik.Term(density, y=DATA["y"], known=DATA["known"], m=mean, s=tau[0]),
        hlik.EffectTerm(lambda v, s: norm.logpdf(v, 0, jnp.exp(s)), v=v, s=tau[1]),
    )


@thorough
@pytest.mark.parametrize(
    ("density", "is_pooled"),
    [
        (lambda y, known, m, s: norm.logpdf(y, m, jnp.exp(s)), True),
        (lambda y, known, m, s: norm.logpdf(jnp.sinh(y), 2 * m, known * jnp.exp(s)) + y, True),
        (lambda y, known, m, s: norm.logpdf(y, m, jnp.sqrt(known / 50 + jnp.exp(s))), False),
        (lambda y, known, m, s: norm.logpdf(y, m - jnp.exp(2 * s) / 2, jnp.exp(s)), False),
        (lambda y, known, m, s: norm.logpdf(y, m, jnp.exp(s)) + s * known / 50, False),
        (
            lambda y, known, m, s: norm.logpdf(y, m, jnp.exp(s)) + jnp.minimum(s, -0.1) * y / 9,
            False,
        ),
    ],
)
def test_the_form_is_found_from_the_function(density, is_pooled, monkeypatch):
    fit = hlik.fit(own_model(density))
    assert isinstance(fit._fitted.method.h.terms[0], QuadraticTerm) == is_pooled
    monkeypatch.setattr(QuadraticTerm, "of", lambda *_: None)
    by_rows = hlik.fit(own_model(density))
    pd.testing.assert_frame_equal(fit.tidy(), by_rows.tidy(), rtol=1e-6)
    assert fit.loglik() == pytest.approx(by_rows.loglik(), abs=1e-7)


def test_later_passes_read_no_rows(monkeypatch):
    counts, original = [], Rows.map
    monkeypatch.setattr(Rows, "map", lambda *e: counts.append(e[0].n_rows) or original(*e))
    hlik.fit("y ~ x + (1 + x | g)", DATA, precision_weights="known").summary()
    assert counts[:3] == [80] * 3 and set(counts[3:]) == {3}


@pytest.mark.parametrize("ratio", [1e3, 1e5])
def test_a_small_residual_keeps_its_digits(ratio, rng):
    """Closed form: in a balanced design phi is the mean square within groups."""
    g, noise = np.repeat(np.arange(12), 5), rng.normal(size=60)
    y = ratio * (10 + rng.normal(size=12)[g]) + noise
    fit = hlik.fit("y ~ 1 + (1 | g)", {"y": y, "g": g})
    expected = noise.reshape(12, 5).var(axis=1, ddof=1).mean()
    assert np.exp(fit.coef("phi").item()) == pytest.approx(expected, rel=1e-6)


def herds(family):
    rng = np.random.default_rng(1)
    h, s, x = np.arange(1200) % 120, rng.integers(30, size=1200), rng.normal(size=1200)
    eta = 2 + 0.3 * x + rng.normal(0, 0.3, 120)[h] + rng.normal(0, 0.3, 30)[s]
    y = rng.normal(eta) if family == "gaussian" else rng.poisson(np.exp(eta))
    return pd.DataFrame({"y": y, "h": h, "s": s, "x": x, "region": h // 40, "year": 2000 + x})


@thorough
@pytest.mark.filterwarnings("ignore:Dropped from", "ignore:The test of")
@pytest.mark.parametrize(
    ("model", "family", "options"),
    [
        ("y ~ year + C(h) + (1 + x | s)", "gaussian", {}),
        ("y ~ 0 + C(h) + C(h):x + (1 | s)", "gaussian", {"reml": False}),
        ("y ~ C(region) + C(h, contr.sum) + x + (1 | s); phi ~ x", "gaussian", {}),
        ("y ~ x + C(h) + (1 | s)", "gaussian", {"hold": {"mu": {"x": 0.3, "C(h)[T.5]": 0.0}}}),
        ("y ~ x + C(h) + (1 | s)", "poisson", {}),
        ("y ~ x + C(h) + (1 | s)", "poisson", {"method": "HL(0,1)"}),
        rare("y ~ C(h) + spline(x, knots=5) + (1 | s)", "poisson", {"method": "EQL"}),
        ("y ~ C(h) + rw(s)", "gaussian", {}),
        rare("y ~ x + C(h) + (1 | s)", "poisson", {"method": "laplace", "backend": "jax"}),
    ],
)
def test_a_sparse_design_equals_a_dense_one(model, family, options, monkeypatch, tmp_path):
    data = herds(family)
    fit = hlik.fit(model, data, family=family, **options)
    assert len(fit._fitted.h.coordinates.sparse) > 100
    fit.save(tmp_path / "fit.hlik")
    tables = [hlik.load(tmp_path / "fit.hlik").tidy(), fit.predict(data[:9], se=True), fit.ranef()]
    tables += [fit.wald_test(), fit.resid().to_frame()]
    for module in (designs, design):
        monkeypatch.setattr(module, "SPARSE_FROM", 10**6)
    dense = hlik.fit(model, data, family=family, **options)
    assert not len(dense._fitted.h.coordinates.sparse)
    expected = [dense.tidy(), dense.predict(data[:9], se=True), dense.ranef()]
    expected += [dense.wald_test(), dense.resid().to_frame()]
    for found, wanted in zip(tables, expected, strict=True):
        pd.testing.assert_frame_equal(found, wanted, rtol=1e-4, atol=1e-6)
    assert fit.loglik("restricted") == pytest.approx(dense.loglik("restricted"), abs=1e-6)
