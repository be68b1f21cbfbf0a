"""Expected values: closed forms for the gamma function and the normal integral."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from marks import thorough

import hlik


def log_gamma_integrand(v, a):
    return a * v - jnp.exp(v)


def stirling(a):
    return (a - 0.5) * jnp.log(a) - a + jnp.log(2 * jnp.pi) / 2


@thorough
@pytest.mark.parametrize("order", [1, 2])
def test_stirlings_series_and_its_derivatives(order, float64):
    p = hlik.adjusted_profile(log_gamma_integrand, 0.0, order)
    assert p.mode(3.0) == pytest.approx(np.log(3), abs=1e-14)

    def expected(a):
        return stirling(a) + (order - 1) / (12 * a)

    for _ in range(4):
        assert jax.jit(p)(3.0) == pytest.approx(float(expected(3.0)), abs=1e-12)
        p, expected = jax.grad(p), jax.grad(expected)


@thorough
def test_second_order_in_mixed_coordinates(float64):
    """A linear change of variables leaves the term alone, though every cross derivative appears."""
    mix, a = np.array([[1.0, 0.6], [-0.4, 1.5]]), np.array([2.0, 5.0])
    p = hlik.adjusted_profile(lambda d: log_gamma_integrand(mix @ d, a).sum(), np.zeros(2), order=2)
    expected = (stirling(a) + 1 / (12 * a)).sum() - np.log(np.linalg.det(mix))
    assert p() == pytest.approx(float(expected), abs=1e-12)


@thorough
def test_nests_over_pytrees_under_jit_and_vmap(float64):
    def h(inner, top, y):
        return norm.logpdf(y, inner["a"] + inner["b"].sum() + top) + sum(
            norm.logpdf(each).sum() for each in (inner["a"], inner["b"], top)
        )

    p = hlik.adjusted_profile(hlik.adjusted_profile(h, {"a": 0, "b": np.zeros(2)}), 0.0)
    y = jnp.array([-1.0, 0.5, 3.0])
    assert np.asarray(jax.jit(jax.vmap(p))(y)) == pytest.approx(
        np.asarray(norm.logpdf(y, 0, 5**0.5))
    )
    assert p.mode(3.0) == pytest.approx(3 / 5)


def test_no_maximum_is_nan(float64):
    assert np.isnan(hlik.adjusted_profile(lambda d: d**2, 0.0)())
    assert np.isnan(hlik.adjusted_profile(lambda d: d, 0.0).mode())


def test_refusals():
    with pytest.raises(TypeError, match="enable_x64"):
        hlik.adjusted_profile(log_gamma_integrand, 0.0)(3.0)
    with pytest.raises(ValueError, match="order must be 1 or 2"):
        hlik.adjusted_profile(log_gamma_integrand, 0.0, order=3)
    with jax.enable_x64(True), pytest.raises(TypeError, match="Sum it"):
        hlik.adjusted_profile(log_gamma_integrand, np.zeros(2))(3.0)
