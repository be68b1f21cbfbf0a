"""A covariance of any rank is a result, and variances that cannot be told apart spoil no other."""

import numpy as np
import pandas as pd
import pytest
from marks import thorough
from scipy import optimize
from simulated import simulate

import hlik


def factorial():
    rng = np.random.default_rng(4)
    g, x = np.repeat(np.arange(24), 16), np.tile([-0.5, 0.5], 192)
    y = rng.normal(0, 1, 24)[g] + rng.normal(0, 0.3, 24)[g] * x + rng.normal(size=384)
    return pd.DataFrame({"g": g, "x": x, "z": np.tile([-0.5, -0.5, 0.5, 0.5], 96), "y": y})


def test_errors_and_rank_of_a_singular_covariance():
    """Expected errors: lme4's. The covariance is also that of the balanced design's closed form,
    in which the eigenvalues of the groups' own estimates are cut off at the residual variance."""
    data = factorial()
    fit = hlik.fit("y ~ x * z + (x * z | g)", data)
    assert fit.converged
    assert list(fit.se()) == pytest.approx([0.2288, 0.1105, 0.1107, 0.2051], abs=2e-4)

    X = np.column_stack([np.ones(16), data.x[:16], data.z[:16], (data.x * data.z)[:16]])
    lengths, Y = np.linalg.norm(X, axis=0), data.y.to_numpy().reshape(24, 16)
    scores = Y @ X / lengths
    sizes, axes = np.linalg.eigh(np.cov(scores.T))
    within = (Y**2).sum() - (scores**2).sum()
    phi = optimize.fixed_point(
        lambda phi: (within + 23 * sizes[sizes < phi].sum()) / (288 + 23 * (sizes < phi).sum()), 1.0
    )
    expected = axes * np.maximum(sizes - phi, 0) @ axes.T / np.outer(lengths, lengths)
    deviations = np.sqrt(np.diag(expected))
    correlations = (expected / np.outer(deviations, deviations))[np.tril_indices(4, -1)]
    assert list(fit.varcorr()["estimate"]) == pytest.approx(
        [*deviations**2, *correlations], abs=1e-6
    )
    assert (sizes > phi).sum() < 4
    assert f"4 effects 'mu|g' has rank {(sizes > phi).sum()}" in fit.summary()


def twins(family):
    """Each row is repeated on both sides, so the two sides' effects have a correlation of 1."""
    data = simulate(family, 2, groups=15, size=4, sd=1.0)
    return pd.concat([data.assign(a=1 - side, b=side) for side in (0, 1)], ignore_index=True)


@thorough
@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("gaussian", {}),
        ("gaussian", {"reml": False}),
        ("gaussian", {"solver": "iwls"}),
        ("poisson", {}),
        ("poisson", {"method": "HL(0,1)"}),
        ("poisson", {"method": "laplace", "reml": False}),
        ("poisson", {"method": "HL(2,2)"}),
        ("poisson", {"method": "HL(0,2)"}),
        ("poisson", {"method": "quadrature", "reml": False}),
        ("poisson", {"method": "EQL"}),
    ],
)
def test_a_correlation_of_one_equals_the_model_with_one_effect(family, options):
    """Expected: hlik's fit of that model."""
    data = twins(family)
    fit = hlik.fit("y ~ x + (0 + a + b | g)", data, family=family, **options)
    limit = hlik.fit("y ~ x + (1 | g)", data, family=family, **options)
    assert fit.converged and "has rank 1" in fit.summary()
    assert fit.coef("cor(mu|g)").item() == np.inf and np.isnan(fit.se("cor(mu|g)").item())
    variance = limit.varcorr()["estimate"].item()
    assert list(fit.varcorr()["estimate"]) == pytest.approx([variance, variance, 1], rel=1e-4)
    assert fit.loglik() == pytest.approx(limit.loglik(), abs=1e-4)
    assert list(fit.se()) == pytest.approx(list(limit.se()), rel=1e-3)
    known = {"errors": "conditional"}  # the ratio of the two variances is a further unknown
    for column in ("estimate", "std_error"):
        own, expected = (each.ranef(**known)[column].to_numpy() for each in (fit, limit))
        assert own == pytest.approx(expected.repeat(2), abs=1e-4)
    predictions = [e.predict(data, se=True, **known).to_numpy()[:, :2] for e in (fit, limit)]
    assert predictions[0] == pytest.approx(predictions[1], rel=1e-3)


def test_everything_after_a_singular_fit(tmp_path):
    """Expected: the fit of the model with one effect, and the fit before it was saved."""
    data = twins("gaussian")
    fit, limit = (hlik.fit(f"y ~ x + ({e} | g)", data) for e in ("0 + a + b", "1"))
    for ask in (
        lambda e: e.se(errors="sandwich"),
        lambda e: e.resid(),
        lambda e: e.leverage(),
        lambda e: e.wald_test()["statistic"],
        lambda e: [e.aic("conditional")],
        lambda e: e.refit(data.y * 2).coef(),
    ):
        assert list(ask(fit)) == pytest.approx(list(ask(limit)), rel=1e-4, abs=1e-6)
    draws = (
        fit.simulate(400, effects="new").to_numpy()
        - fit.predict(effects="zero").to_numpy()[:, None]
    )
    between_sides = (draws[:60] * draws[60:]).mean()
    assert between_sides == pytest.approx(limit.varcorr()["estimate"].item(), rel=0.1)
    fit.save(tmp_path / "fit.hlik")
    back = hlik.load(tmp_path / "fit.hlik")
    pd.testing.assert_frame_equal(back.tidy(), fit.tidy())
    assert str(back.summary()) == str(fit.summary())


@pytest.mark.parametrize(("scale", "origin"), [(1e-6, 0), (1e6, 0), (1, 2000)])
def test_the_rank_does_not_depend_on_the_units_or_origin_of_a_slope(scale, origin):
    data = factorial()
    plain = hlik.fit("y ~ x + z + (x + z | g)", data, reml=False)
    moved = hlik.fit("y ~ x + z + (x + z | g)", data.assign(z=data.z * scale + origin), reml=False)
    assert moved.converged and moved.loglik() == pytest.approx(plain.loglik(), abs=1e-6)
    assert "has rank 2" in plain.summary() and "has rank 2" in moved.summary()


@pytest.mark.parametrize("reml", [True, False])
@pytest.mark.parametrize(
    ("terms", "enough", "named"),
    [
        ("(1 | g) + (1 | row)", "(1 | g)", r"phi \[Intercept\], var\(mu\|row\)"),
        ("(1 | g) + (1 | g)", "(1 | g)", r"var\(mu\|g\) \[Intercept\], var\(mu\|g#2\)"),
        ("(1 | g) + (0 + C(side) | g)", "(0 + C(side) | g)", r"var\(mu\|g\) "),
    ],
)
def test_unidentified_variances_leave_the_mean_standing(terms, enough, named, reml):
    """Expected: the fit without the redundant variance."""
    data = simulate("gaussian", 1, size=10).assign(row=np.arange(120), side=np.arange(120) % 2)
    data["y"] += np.sin(3.0 * data["g"]) * data["side"]
    with pytest.warns(hlik.ConvergenceWarning, match=named):
        fit = hlik.fit(f"y ~ x + {terms}", data, reml=reml)
    limit = hlik.fit(f"y ~ x + {enough}", data, reml=reml)
    assert fit.loglik() == pytest.approx(limit.loglik(), abs=1e-6)
    assert list(fit.se()) == pytest.approx(list(limit.se()), rel=1e-5)
    assert "cannot tell apart" in fit.summary() and "undetermined" in fit.summary()
