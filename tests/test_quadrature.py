"""Expected values: closed forms, and plain sums over a fine grid."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from simulated import binary_pairs, simulate

import hlik

ML = {"method": "quadrature", "reml": False}


def test_poisson_gamma_is_the_negative_binomial():
    data = simulate("negative_binomial", 1).assign(row=range(72))
    mixed = hlik.fit("y ~ x + gamma(1 | row)", data, family="poisson", **ML)
    closed = hlik.fit("y ~ x", data, family="negative_binomial", reml=False)
    assert mixed.loglik() == pytest.approx(closed.loglik(), abs=1e-4)
    for column in ("estimate", "std_error"):
        assert list(mixed.tidy()[column]) == pytest.approx(list(closed.tidy()[column]), rel=1e-3)


def test_inverse_gamma_dispersions_give_the_t_distribution():
    data = simulate("student_t", 2, groups=40, sd=0).assign(row=range(240))
    mixed = hlik.fit("y ~ x; phi ~ 1 + inverse_gamma(1 | row)", data, **ML)
    closed = hlik.fit("y ~ x", data, family="student_t", reml=False)
    assert mixed.loglik() == pytest.approx(closed.loglik(), abs=1e-4)
    assert list(mixed.coef()) == pytest.approx(list(closed.coef()), abs=1e-4)


def test_binary_pairs_maximise_the_grid_likelihood():
    data = binary_pairs(1, 150, variance=4.0)
    fit = hlik.fit("y ~ x + (1 | g)", data, family="bernoulli", **ML)
    z = np.linspace(-9, 9, 1801)

    def loglik(theta):
        eta = (theta[0] + theta[1] * data["x"].to_numpy())[:, None] + np.exp(theta[2] / 2) * z
        rows = special.log_expit((2 * data["y"].to_numpy()[:, None] - 1) * eta)
        return np.log(np.exp(rows[::2] + rows[1::2]) @ stats.norm.pdf(z) / 100).sum()

    theta = fit.tidy()["estimate"].to_numpy()
    assert fit.loglik() == pytest.approx(loglik(theta), abs=1e-4)
    slopes = [(loglik(theta + step) - loglik(theta - step)) / 2e-4 for step in 1e-4 * np.eye(3)]
    assert slopes == pytest.approx([0, 0, 0], abs=1e-3)


def test_three_effects_in_two_stages():
    """Given b the model is normal, so one grid over b remains."""
    data = simulate("gaussian", 3, groups=10, size=5, sd_phi=0.8)
    hold = {"var(mu|g#2)": -2.0, "var(phi|g)": -0.5}
    fit = hlik.fit("y ~ x + (1 | g) + (0 + x | g); phi ~ 1 + (1 | g)", data, hold=hold, **ML)
    b, total = np.linspace(-6, 6, 241), 0.0
    for _, rows in data.groupby("g"):
        x = rows["x"].to_numpy()
        shared = np.exp(fit.coef("var(mu|g)").item()) + np.exp(-2.0) * np.outer(x, x)
        mean, phi = fit.coef() @ [1 + 0 * x, x], np.exp(fit.coef("phi").item() + b)
        given = [
            stats.multivariate_normal.pdf(rows["y"], mean, shared + p * np.eye(5)) for p in phi
        ]
        total += np.log(given @ stats.norm.pdf(b, 0, np.exp(-0.25)) / 20)
    assert fit.loglik() == pytest.approx(total, abs=1e-4)


@pytest.mark.parametrize("equations", ["y ~ x", "y ~ x + (1 | g)"])
def test_quadrature_changes_nothing_in_a_normal_model(equations):
    data = simulate("gaussian", 4)
    fits = [hlik.fit(equations, data, method=name) for name in ("HL(1,1)", "quadrature")]
    pd.testing.assert_frame_equal(fits[0].tidy(), fits[1].tidy(), rtol=1e-4)


@pytest.mark.parametrize("method", ["quadrature", "HL(2,2)", "HL(0,2)", "EQL"])
def test_a_zero_variance_is_a_result(method):
    data = pd.DataFrame({"y": np.tile([2, 3, 4, 3], 10), "g": np.arange(40) // 4})
    fit = hlik.fit("y ~ 1 + gamma(1 | g)", data, family="poisson", method=method)
    assert fit.varcorr()["estimate"].item() == 0
    assert fit.coef().item() == pytest.approx(np.log(3), abs=1e-6)


def test_large_clusters_are_refused():
    with pytest.raises(ValueError, match=r"at most 3 effects, but mu\|g, mu\|c form one of 16"):
        hlik.fit("y ~ x + (1 | g) + (1 | c)", simulate("gaussian", 1), method="quadrature")
