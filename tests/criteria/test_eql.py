"""Expected values: Lee & Nelder's Table 6 written out densely here, and printed tables."""

import jax.numpy as jnp
import numpy as np
import pytest
from marks import rare, thorough
from scipy import linalg
from simulated import simulate

import hlik
from hlik import families

pytestmark = pytest.mark.filterwarnings("ignore:The saddle-point")


def augmented(X, Z, weights, working):
    """Coefficients and leverages of one augmented GLM."""
    T = np.block([[X, Z], [np.zeros((Z.shape[1], X.shape[1])), np.eye(Z.shape[1])]])
    inverse = np.linalg.inv(T.T * weights @ T)
    solution = inverse @ (T.T * weights @ working)
    return *np.split(solution, [X.shape[1]]), weights * np.diag(T @ inverse @ T.T)


def table_6(y, X, Z, pearson):
    """A Poisson variance with gamma effects, and inverse gamma effects in phi; all log links."""
    n, k = Z.shape
    beta = np.array([1.0, 0])
    v = np.zeros(k)
    gamma = np.zeros(2)
    b = np.zeros(k)
    lam = 0.3
    alpha = 0.3
    for sweep in range(600):
        phi = np.exp(X @ gamma + Z @ b)
        mean, response = np.exp(np.r_[X @ beta + Z @ v, v]), np.r_[y, np.ones(k)]
        working = np.log(mean) + response / mean - 1
        beta, v, q = augmented(X, Z, mean / np.r_[phi, np.full(k, lam)], working)
        mean = np.exp(np.r_[X @ beta + Z @ v, v])
        d = 2 * (response * np.log(np.maximum(response, 1e-300) / mean) - response + mean)
        d = (response - mean) ** 2 / mean if pearson else d
        lam = d[n:].sum() / (1 - q[n:]).sum()
        mean, response = np.r_[phi, np.exp(b)], np.r_[d[:n] / (1 - q[:n]), np.ones(k)]
        weights = np.r_[(1 - q[:n]) / 2, np.full(k, 1 / alpha)]
        working = np.log(mean) + np.minimum(response / mean - 1, 1 + sweep / 5)  # gently at first
        gamma, b, q_d = augmented(X, Z, weights, working)
        d_d = (np.exp(-b) - 1) ** 2 if pearson else 2 * (np.exp(-b) - 1 + b)
        alpha = d_d.sum() / (1 - q_d[n:]).sum()
    return [*beta, *gamma, np.log(lam), np.log(alpha)]


@thorough
@pytest.mark.parametrize("solver", ["auto", "newton", "iwls"])
@pytest.mark.parametrize("method", ["EQL", "EQL(pearson)"])
def test_the_papers_algorithm(method, solver):
    data = simulate("quasipoisson", 1, groups=15, size=8, sd_phi=1.0)
    equations = "y ~ x + gamma(1 | g); phi ~ x + inverse_gamma(1 | g)"
    fit = hlik.fit(equations, data, family="quasipoisson", method=method, solver=solver)
    X, Z = np.column_stack([np.ones(120), data["x"]]), np.eye(15)[data["g"]]
    expected = table_6(data["y"].to_numpy(), X, Z, "pearson" in method)
    assert list(fit.tidy()["estimate"]) == pytest.approx(expected, abs=1e-5)


def test_eql_is_reml_in_a_normal_model():
    data = simulate("gaussian", 2)
    eql, reml = (hlik.fit("y ~ x + (1|g); phi ~ x", data, method=m) for m in ("EQL", "HL(0,1)"))
    for column in ("estimate", "std_error"):
        assert list(eql.tidy()[column]) == pytest.approx(list(reml.tidy()[column]), abs=1e-5)
    assert eql.loglik("restricted") == pytest.approx(reml.loglik("restricted"), abs=1e-7)
    assert eql.verify()["agrees"].all()


def test_verify_shows_what_eql_leaves_out():
    fit = hlik.fit("y ~ x + (1 | g)", simulate("gamma", 2, groups=60), family="gamma", method="EQL")
    assert not fit.verify().set_index("component").loc["phi", "agrees"]


@thorough
@pytest.mark.parametrize("power", [rare(1), 1.5, 2, rare(3.2)])
@pytest.mark.parametrize("method", ["EQL", "HL(1,1)"])
def test_integrated_deviance_is_tweedies(power, method):
    data = simulate("poisson" if power < 2 else "gamma", 3)
    closed, integrated = (
        hlik.fit("y ~ x + (1 | g)", data, family=family, method=method)
        for family in (f"tweedie({power})", families.quasi(lambda mu: mu**power))
    )
    assert integrated.loglik() == pytest.approx(closed.loglik(), abs=1e-7)
    assert list(integrated.coef("phi")) == pytest.approx(list(closed.coef("phi")), abs=1e-5)


@thorough
def test_own_family_needs_only_a_variance():
    @hlik.family(mu="logit", spread="log")
    def shares(y, mu, spread):
        return -((y - mu) ** 2) / spread - jnp.log(spread)

    data = simulate("binomial", 4)
    with pytest.raises(ValueError, match=r"EQL needs.*shares for"):
        hlik.fit("I(y / 10) ~ x + (1 | g)", data, family=shares, method="EQL")
    shares = shares.define(variance=lambda mu, spread: spread * mu * (1 - mu))
    own = hlik.fit("I(y / 10) ~ x + beta(1 | g)", data, family=shares, method="EQL")
    built_in = hlik.fit(
        "cbind(y, 10 - y) ~ x + beta(1 | g)", data, family="quasibinomial", method="EQL"
    )
    assert list(own.coef()) == pytest.approx(list(built_in.coef()), abs=1e-5)
    assert own.coef("spread").item() == pytest.approx(
        built_in.coef("phi").item() - np.log(10), abs=1e-5
    )
    with pytest.raises(ValueError, match=r"EQL needs.*negative_binomial"):
        hlik.fit("y ~ x", data, family="negative_binomial", method="EQL")


@pytest.mark.parametrize("reml", [True, False])
def test_adjusted_errors_and_slippage(reml):
    data = simulate("gamma", 5, groups=5, sd=0)
    options = {"family": "gamma", "method": "EQL", "reml": reml}
    fit = hlik.fit("y ~ x; phi ~ w", data, **options)
    X, G = (np.column_stack([np.ones(30), data[name]]) for name in "xw")
    hat = (linalg.orth(X / np.sqrt(fit.fitted("phi").to_numpy())[:, None]) ** 2).sum(axis=1) * reml
    information = G.T * (1 - hat) ** 2 @ G / 2
    assert list(fit.se("phi")) == pytest.approx(np.sqrt(np.diag(np.linalg.inv(information))))

    slipped = hlik.fit("y ~ x + one; phi ~ w", data.assign(one=data.index == 7), **options)
    moves = fit.slippage([3, 7])
    assert list(moves.loc[7, "phi"]) == pytest.approx(
        list(slipped.coef("phi") - fit.coef("phi")), abs=1e-5
    )


@pytest.mark.filterwarnings("error")
def test_saddle_point_warning():
    data = simulate("gamma", 6, sd=0)
    hlik.fit("sqrt(y) ~ x", data, family="gamma", method="EQL")
    hlik.fit("I(y**2) ~ 1", data, family="inverse_gaussian", method="EQL")  # exact for any phi
    with pytest.warns(UserWarning, match="saddle-point approximation behind EQL is poor in 72"):
        fit = hlik.fit("I(y**2) ~ x", data, family="gamma", method="EQL")
    assert "saddle-point" in fit.summary()


XIA_ZHANG = {  # Intercept, T, A, B, V, V4, T:B
    (1, False): [-1.2512, -0.8802, 0.4899, 0.8743, -0.1481, -0.1015, 0.3383],
    (1, True): [-1.1737, -0.7268, 0.4787, 0.7975, -0.3747, 0.0302, 0.2706],
    (2, False): [-1.2913, -0.8958, 0.4888, 0.8807, -0.2913, -0.0069, 0.3419],
    (2, True): [-1.1983, -0.7388, 0.4758, 0.8046, -0.4372, 0.0866, 0.2717],
}


@pytest.mark.parametrize(("table", "trimmed"), XIA_ZHANG)
def test_xia_and_zhangs_tables(table, trimmed):
    data = hlik.dataset("epilepsy")
    fit = hlik.fit(
        "y ~ T + A + B + I(V / 10) + I(1 * (V == 3)) + T:B + gamma(1 | patient)",
        data[~(data["patient"].isin([25, 49]) & trimmed)],
        family="quasipoisson",
        method="EQL",
        known_phi=(lambda mu: 2.0) if table == 1 else (lambda mu, u: 1 + u),
        hold={"var(mu|patient)": 0.0},
    )
    assert list(fit.coef()) == pytest.approx(XIA_ZHANG[table, trimmed], abs=5.1e-5)
    assert (fit.se(errors="sandwich") > 0).all()


def test_known_phi_is_refused_where_it_cannot_apply():
    data, options = simulate("poisson", 1), {"family": "quasipoisson"}
    with pytest.raises(ValueError, match="method='EQL'"):
        hlik.fit(
            "y ~ x + (1 | g)", data, known_phi=lambda mu, u: 1 + mu, method="HL(1,1)", **options
        )
    with pytest.raises(TypeError, match="mean and its 1 effects"):
        hlik.fit("y ~ x + (1 | g)", data, known_phi=lambda a, b, c: 1.0, method="EQL", **options)
