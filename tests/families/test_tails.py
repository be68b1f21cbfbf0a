"""Log distribution functions. Expected values: mpmath at 20 digits or more, and its derivatives."""

from functools import cache
from itertools import count, product

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from marks import rare, thorough

from hlik import families

pytestmark = pytest.mark.usefixtures("float64")
HALF = mp.mpf(1) / 2


def fraction(numerator, denominator):
    """1 / (d_0 + n_1 / (d_1 + ...)), for large shapes, where mpmath's own series take minutes."""
    value, upper, lower = denominator(0), denominator(0), 0
    for k in count(1):
        upper = denominator(k) + numerator(k) / upper
        lower = 1 / (denominator(k) + numerator(k) * lower)
        value *= upper * lower
        if abs(upper * lower - 1) < 100 * mp.eps:
            return 1 / value


def beta_tails(x, rest, a, b):
    """The lesser tail, and its complement."""
    if x > (a + 1) / (a + b + 2):
        return beta_tails(rest, x, b, a)[::-1]

    def numerator(k):
        m = k // 2
        return x * (-(a + m) * (a + b + m) if k % 2 else m * (b - m)) / (a + k - 1) / (a + k)

    if a + b < 50:
        lower = mp.betainc(a, b, 0, x, regularized=True)
    else:
        lower = x**a * rest**b / (a * mp.beta(a, b)) * fraction(numerator, lambda k: 1)
    return mp.log(lower), mp.log1p(-lower)


def gamma_tails(a, x):
    kernel = x**a * mp.exp(-x) / mp.gamma(a)
    if x > a + 20:
        upper = kernel * fraction(lambda k: k * (a - k), lambda k: x + 2 * k + 1 - a)
        return mp.log1p(-upper), mp.log(upper)
    lower = kernel / a * mp.hyp1f1(1, a + 1, x, maxterms=10**6)
    return mp.log(lower), mp.log1p(-lower)


def normal_tails(x):
    lesser = mp.ncdf(-abs(x))
    return (mp.log(lesser), mp.log1p(-lesser))[:: 1 if x < 0 else -1]


def t_tails(x, df):
    lesser = mp.exp(beta_tails(df / (df + x**2), x**2 / (df + x**2), df / 2, HALF)[0]) / 2
    return (mp.log(lesser), mp.log1p(-lesser))[:: 1 if x < 0 else -1]


EXACT = {
    "gaussian": lambda y, mu, phi: normal_tails((y - mu) / mp.sqrt(phi)),
    "student_t": lambda y, mu, phi, df: t_tails((y - mu) / mp.sqrt(phi), df),
    "gamma": lambda y, mu, phi: gamma_tails(1 / phi, y / (mu * phi)),
    "beta": lambda y, mu, phi: beta_tails(y, 1 - y, mu / phi, (1 - mu) / phi),
    "poisson": lambda y, mu: gamma_tails(y + 1, mu)[::-1],
    "negative_binomial": lambda y, mu, phi: beta_tails(
        1 / (1 + mu * phi), mu * phi / (1 + mu * phi), 1 / phi, y + 1
    ),
}
GRIDS = {
    "gaussian": [[-1e6, -300, -40, -8, -1, 0.5, 0.7, 3, 30], [0.5], [0.9, 50]],
    "student_t": [[-1e30, -1e4, -30, -2, 0.5, 0.51, 3, 1e3], [0.5], [2], [0.05, 1, 4.5, 300, 1e12]],
    "gamma": [[1e-200, 1e-6, 0.3, 1.99, 2, 2.02, 9, 4e3], [2], [1e-6, 0.01, 0.4, 1, 7, 1e3]],
    "beta": [[1e-90, 1e-4, 0.3, 0.302, 0.9, 1 - 1e-12], [1e-3, 0.3, 0.99], [1e-5, 0.05, 1, 30]],
    "poisson": [[0, 1, 7, 120, 10**6], [1e-30, 0.02, 1, 6.5, 100, 3e3, 1.001e6]],
    "negative_binomial": [[0, 1, 9, 400, 10**5], [1e-9, 0.5, 8, 500], [1e-13, 1e-3, 0.7, 200]],
}
POINTS = {
    "gaussian": [(0.5, 0.5, 2), (-60, 0.5, 2), (3, 0.5, 2), (25, 0.5, 1)],
    "student_t": [(0.5, 0.5, 2, 4), (-80, 0.5, 2, 2.5), (3, 0.5, 2, 0.7), (9, 0.5, 1, 500)],
    "gamma": [(1.5, 2, 0.3), (1e-4, 2, 0.1), (90, 2, 0.5), (0.2, 2, 20), (2.02, 2, 1e-4)],
    "beta": [(0.4, 0.3, 0.2), (1e-6, 0.3, 0.05), (0.999, 0.3, 0.02), (0.5, 0.6, 5)],
    "poisson": [(0, 2), (3, 3.5), (2, 300), (60, 0.4), (10**4, 10050)],
    "negative_binomial": [(0, 2, 0.5), (4, 3, 2), (1, 400, 0.05), (90, 0.5, 0.3), (5, 4, 1e-8)],
}


@thorough
@pytest.mark.parametrize("name", EXACT)
def test_values_in_both_tails(name):
    family, points = getattr(families, name), np.array(list(product(*GRIDS[name])), dtype=float)
    with mp.workdps(60):
        expected = [[float(e) for e in EXACT[name](*map(mp.mpf, point))] for point in points]
    found = np.column_stack([family.logcdf(*points.T), family.logsf(*points.T)])
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-300)


@thorough
@pytest.mark.parametrize("name", [e if e in ("gaussian", "poisson") else rare(e) for e in EXACT])
def test_derivatives_to_the_fifth_order(name):
    """Along each argument and a mixture of them, in units of the arguments' own sizes."""
    family, is_count = getattr(families, name), name in ("poisson", "negative_binomial")

    def series(point, direction):
        def orders(t):
            moved = point + t * direction
            return jnp.stack([family.logcdf(*moved), family.logsf(*moved)])[None]

        def further(lower):
            def higher(t):
                values, slopes = jax.jvp(lower, (t,), (1.0,))
                return jnp.concatenate([values, slopes[-1:]])

            return higher

        for _ in range(5):
            orders = further(orders)
        return orders(0.0)

    def exact(point, direction):
        @cache
        def moved(t, precision):
            return EXACT[name](*(a + t * b for a, b in zip(point, direction, strict=True)))

        with mp.workdps(20):
            return [list(mp.diffs(lambda t, k=k: moved(t, mp.mp.prec)[k], 0, 5)) for k in (0, 1)]

    cases = []
    for point in np.array(POINTS[name], dtype=float):
        units = np.vstack([np.eye(len(point))[int(is_count) :], np.linspace(1, -0.7, len(point))])
        units[:, 0] *= 0 if is_count else 1 - point[0] if name == "beta" else 1
        cases += [(point, direction) for direction in units * point]
    expected = np.array([exact(*each) for each in cases], dtype=float).T
    with jax.disable_jit():  # to compile takes far longer than to run
        errors = np.abs(series(*np.transpose(cases, (1, 2, 0))) - expected)
    assert (errors <= 1e-7 * np.abs(expected) + 1e-9 * np.abs(expected).max(axis=0)).all()


@thorough
@pytest.mark.parametrize("name", EXACT)
def test_outside_the_support(name):
    family, parameters = getattr(families, name), jnp.array(POINTS[name][0][1:], dtype=float)
    lowest = -np.inf if name in ("gaussian", "student_t") else -1.0
    y = np.array([lowest, 1.0 if name == "beta" else np.inf, np.nan])
    np.testing.assert_array_equal(family.logcdf(y, *parameters), [-np.inf, 0, np.nan])
    np.testing.assert_array_equal(family.logsf(y, *parameters), [0, -np.inf, np.nan])
    assert not jax.grad(lambda p: family.logsf(lowest, *p) + family.logcdf(y[1], *p))(
        parameters
    ).any()


def test_counts_are_rounded_down_and_other_families_refuse():
    assert families.poisson.logcdf(2.7, mu=3) == families.poisson.logcdf(2, 3)
    with pytest.raises(ValueError, match="'bernoulli' has no log distribution function"):
        families.bernoulli.logcdf(0, 0.5)
