"""Curves by a factor or a number, cyclic curves, and surfaces."""

import numpy as np
import pytest
from in_use import check_in_use
from marks import thorough
from matplotlib.figure import Figure
from scipy import linalg, special
from scipy.interpolate import BSpline
from trials import clustered

import hlik

DATA = clustered().assign(k=lambda d: np.round(d["w"] * 11.999 - 0.5), level=lambda d: d["t"] % 4)


@pytest.mark.parametrize(
    ("model", "new", "estimates", "errors"),
    [
        (
            "latent + sin(k / 2) ~ spline(k, period=12)",
            {"k": [0, 3.5, 11.5]},
            [0.7766034, 1.7590340, 0.5544170],
            [0.1641934, 0.1513319, 0.1658671],
        ),
        (
            "latent + sin(k / 2) * (level + 1) ~ f + spline(k, by=f)",
            {"k": [0, 3.5, 11], "f": [*"abd"]},
            [0.8624222, 3.0097352, -2.6872994],
            [0.3537578, 0.3316147, 0.5336663],
        ),
        (
            "latent + sin(k / 2) * x ~ s(k, by=x)",
            {"k": [0, 3.5, 11], "x": [1, -1, 2]},
            [1.5432935, -0.5608124, 0.2289766],
            [0.2261324, 0.1663044, 0.4549331],
        ),
    ],
)
def test_curves(model, new, estimates, errors, tmp_path):
    """Expected: mgcv 1.8-41 by REML, with a knot at each value. Its errors leave out the curve's
    variance between knots, so they are compared at the knots."""
    fit = hlik.fit(model, DATA)
    table, at_knots = fit.predict(new, se=True, errors="conditional"), np.array(new["k"]) % 1 == 0
    assert list(table["estimate"]) == pytest.approx(estimates, abs=2e-4)
    assert list(table["std_error"][at_knots]) == pytest.approx(np.array(errors)[at_knots], abs=2e-4)
    check_in_use(fit, DATA, tmp_path)


def restricted(y, X, V):
    """The dense restricted log-likelihood."""
    weighted = np.linalg.solve(V, X)
    errors = y - X @ np.linalg.solve(X.T @ weighted, weighted.T @ y)
    logs = np.linalg.slogdet(V)[1] + np.linalg.slogdet(X.T @ weighted)[1]
    size = (len(y) - X.shape[1]) * np.log(2 * np.pi)
    return -(logs + errors @ np.linalg.solve(V, errors) + size) / 2


def test_a_cyclic_curve_has_its_constants_and_wraps_around():
    """Expected: the covariance of the periodic spline, from the fourth Bernoulli polynomial."""
    data = DATA[:80].assign(y=lambda d: d["latent"] + 2 * np.sin(2 * np.pi * d["w"]))
    fit = hlik.fit("y ~ spline(3 * w, period=3)", data)
    gaps = np.abs(np.subtract.outer(*[data["w"].to_numpy()] * 2))
    V = -fit.varcorr()["estimate"].item() * 3**3 * (gaps**2 * (1 - gaps) ** 2 - 1 / 30) / 24
    expected = restricted(data["y"], np.ones((80, 1)), V + np.diag(fit.fitted("phi")))
    assert fit.loglik("restricted") == pytest.approx(expected)
    assert np.ptp(fit.predict({"w": [0.3, 1.3, -1.7]})) < 1e-9


def test_a_surface(tmp_path):
    """Expected: the dense likelihood under the inverse of the penalty on the same basis."""
    data = DATA.assign(y=lambda d: 0.2 * d["latent"] + np.sin(5 * d["w"]) * np.cos(d["x"]))
    fit, bases, roughness, mass = hlik.fit("y ~ spline(x, w, knots=5)", data), [], [], []
    t, weights = special.roots_sh_legendre(600)
    for column in (data["x"], data["w"]):
        distinct = np.unique(scaled := (column - column.min()) / np.ptp(column))
        knots = distinct[np.round(np.linspace(0, len(distinct) - 1, 5)).astype(int)]
        splines = BSpline(np.pad(knots, 3, "edge"), np.eye(7), 3)
        bases.append(splines(scaled))
        roughness.append(splines(t, 2).T * weights @ splines(t, 2))
        mass.append(splines(t).T * weights @ splines(t))
    first, second = fit.varcorr()["estimate"]
    penalty = np.kron(roughness[0], mass[1]) / first + np.kron(mass[0], roughness[1]) / second
    Z, X = linalg.khatri_rao(*(e.T for e in bases)).T, data.eval("[x**0, x, w, x * w]")
    V = Z @ linalg.pinvh(penalty, rtol=1e-11) @ Z.T + np.diag(fit.fitted("phi"))
    expected = restricted(data["y"], np.array(X, dtype=float).T, V)
    assert fit.loglik("restricted") == pytest.approx(expected, abs=1e-4)

    other = hlik.fit("y ~ te(1e4 + 1e3 * x, w, k=5)", data)
    assert list(other.fitted()) == pytest.approx(list(fit.fitted()), abs=1e-5)
    assert np.diff(fit.predict({"x": [4, 5, 6], "w": [0.3] * 3}), 2) == pytest.approx(0, abs=1e-9)
    assert fit.plot(kind="smooth", ax=Figure().subplots()).collections
    check_in_use(fit, data, tmp_path)


def test_each_levels_curve_is_drawn_whole_and_kept_in_its_mean():
    fit = hlik.fit("latent + sin(k / 2) * level ~ f * k + spline(k, by=f)", DATA)
    line = fit.plot(kind="smooth", ax=Figure().subplots()).lines[-1]
    assert list(line.get_ydata()) == pytest.approx(list(fit.predict({"k": range(12), "f": "d"})))
    expected = fit.predict({"k": 3, "f": [*"abcd"]}, se=True)[["estimate", "std_error"]]
    assert fit.means("f", at={"k": 3}).iloc[:, :2].to_numpy() == pytest.approx(expected.to_numpy())
    assert list(fit.varcorr()["parameter"]) == [f"var({each})" for each in "abcd"]


@thorough
def test_a_cyclic_curve_in_the_dispersion():
    rng = np.random.default_rng(0)
    data = DATA.assign(y=rng.normal(0, np.exp(np.cos(np.pi * DATA["k"] / 6))))
    found = hlik.fit("y ~ 1; phi ~ spline(k, period=12)", data, method="HL(1,1)").predict(
        data, "phi", scale="link"
    )
    assert np.abs(found - 2 * np.cos(np.pi * data["k"] / 6)).max() < 0.5


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("spline(w | f)", r"spline\(x, by=f\)"),
        ("spline(level, by=f)", "3 distinct values of 'level' in level 'a'"),
        ("spline(w, period=-1)", "positive number"),
        ("spline(w, x, period=1)", "one column"),
        ("spline(w, 2 * w)", "both directions"),
        ("spline(w, by=f, tag='p') + spline(w, by=f, tag='p')", "takes no tag"),
    ],
)
def test_refusals(term, message):
    with pytest.raises(ValueError, match=message):
        hlik.build_model(f"latent ~ {term}", DATA)
