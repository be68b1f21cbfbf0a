"""Expected values: closed forms, and plain sums over a fine grid with their derivatives by JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from grids import THREE_LEVELS, Z, assert_maximises, integrated, three_levels, three_levels_maximum
from jax.scipy.stats import norm
from marks import thorough
from scipy import special, stats
from simulated import binary_pairs, simulate

import hlik

ML = {"method": "quadrature", "reml": False}


def dimension(fit):
    return fit._fitted.method.refinement.nesting.dimension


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


def test_three_levels_agree_with_a_nested_grid():
    fit = hlik.fit(THREE_LEVELS, three_levels(), family="bernoulli", **ML)
    theta, loglik = three_levels_maximum()
    assert list(fit.varcorr()["estimate"]) == pytest.approx(np.exp(theta[2:]), rel=1e-3)
    assert fit.loglik() == pytest.approx(loglik, abs=2e-4) and dimension(fit) == 2


def uneven_tree(rng, tops, rows):
    """Three nested factors, of which a unit holds from one unit to several."""
    low = np.sort(rng.integers(4 * tops, size=rows))
    low = np.unique(low, return_inverse=True)[1]
    middle = np.cumsum(np.append(0, rng.random(low[-1]) < 0.55))
    top = np.cumsum(np.append(0, rng.random(middle[-1]) < 0.45))
    data = pd.DataFrame({"low": low, "middle": middle[low], "top": top[middle[low]]})
    shared = sum(rng.normal(0, 0.7, each.max() + 1)[each] for _, each in data.items())
    return data.assign(x=rng.normal(size=rows)), shared, middle, top


@thorough
def test_three_nested_factors_of_uneven_sizes(rng):
    data, shared, middle, top = uneven_tree(rng, 25, 450)
    data["y"] = rng.binomial(3, special.expit(0.5 * data["x"] + shared))
    model = "cbind(y, 3 - y) ~ 0 + x + (1 | top) + (1 | middle) + (1 | low)"
    fit = hlik.fit(model, data, family="binomial", **ML)
    x, y, z = data["x"].to_numpy(), data["y"].to_numpy(), np.arange(-14, 15) * 0.4

    def loglik(theta):
        a, b, c = jnp.exp(theta[1:] / 2)
        eta = theta[0] * x[:, None, None, None] + a * z[:, None, None] + b * z[:, None] + c * z
        rows = (y * eta.T - 3 * jax.nn.softplus(eta.T)).T
        found = integrated(integrated(integrated(rows, data["low"], z), middle, z), top, z)
        return found.sum() + np.log(special.comb(3, y)).sum()

    assert dimension(fit) == 3
    assert_maximises(fit, loglik)


def test_correlated_slopes_of_binary_rows(rng):
    g, x = np.arange(600) // 6, rng.normal(size=600)
    u = rng.multivariate_normal([0, 0], [[1.5, 0.5], [0.5, 1]], 100)[g]
    y = rng.binomial(1, special.expit(x + u[:, 0] + u[:, 1] * x))
    fit = hlik.fit("y ~ x + (x | g)", {"y": y, "x": x, "g": g}, family="bernoulli", **ML)

    def loglik(theta):
        (a, b), rho = jnp.exp(theta[2:4] / 2), jnp.tanh(theta[4])
        slope = theta[1] + b * (rho * Z[:, None] + (1 - rho**2) ** 0.5 * Z)
        eta = theta[0] + a * Z[:, None] + x[:, None, None] * slope
        rows = jax.nn.log_sigmoid((2 * y[:, None, None] - 1) * eta)
        return integrated(integrated(rows, g), np.arange(100)).sum()

    assert_maximises(fit, loglik)


@thorough
def test_hedekers_model_takes_nodes_for_its_dispersions_alone(rng):
    """Given the two effects in phi, each subject is normal with a covariance in closed form."""
    g, x = np.arange(480) // 8, rng.normal(size=480)
    u = (rng.multivariate_normal(np.zeros(4), 0.3 + 0.7 * np.eye(4), 60) * [1, 0.6, 0.8, 0.6])[g]
    y = rng.normal(u[:, 0] + u[:, 1] * x, np.exp((u[:, 2] + u[:, 3] * x) / 2))
    model = "y ~ x + (1 + x |p| g); phi ~ x + (1 + x |p| g)"
    fit = hlik.fit(model, {"y": y, "x": x, "g": g}, **ML)
    found, cov = fit.varcorr()["estimate"].to_numpy(), np.eye(4)
    cov[np.tril_indices(4, -1)] = found[4:]
    root = np.linalg.cholesky(
        ((cov + np.tril(cov, -1).T) * np.outer(*[found[:4] ** 0.5] * 2))[::-1, ::-1]
    )[::-1]
    z = np.stack(np.meshgrid(Z, Z), axis=-1).reshape(-1, 2)
    X, given = np.stack([1 + 0 * x, x], axis=1).reshape(60, 8, 2), z @ root[:, :2].T
    mean = (given[:, :2] + fit.coef().to_numpy()) @ X.mT
    phi = np.exp((given[:, 2:] + fit.coef("phi").to_numpy()) @ X.mT)
    V = (X @ root[:2, 2:] @ root[:2, 2:].T @ X.mT)[:, None] + phi[..., None] * np.eye(8)
    e = y.reshape(60, 1, 8) - mean
    squares = (e * np.linalg.solve(V, e[..., None])[..., 0]).sum(axis=-1)
    logs = -(squares + np.linalg.slogdet(2 * np.pi * V)[1]) / 2 + stats.norm.logpdf(z).sum(axis=1)
    total = special.logsumexp(logs, axis=1, b=(Z[1] - Z[0]) ** 2).sum()
    assert fit.loglik() == pytest.approx(total, abs=3e-4) and dimension(fit) == 2


@thorough
def test_a_series_in_the_mean_needs_no_nodes(rng):
    """Each subject has 9 linked effects, and is normal given the one in phi."""
    g, t = np.divmod(np.arange(320), 8)
    lags = np.abs(np.subtract.outer(t[:8], t[:8]))
    series = rng.multivariate_normal(np.zeros(8), 0.8**lags, 40).ravel()
    y = series + rng.normal(size=320) * np.exp(rng.normal(-0.5, 0.5, 40))[g]
    fit = hlik.fit("y ~ 1 + ar1(t | g); phi ~ 1 + (1 | g)", {"y": y, "t": t, "g": g}, **ML)

    def loglik(theta):
        named = dict(zip(fit.tidy()["component"].str[:7], theta, strict=True))
        rho, phi = (
            jnp.tanh(named["rho(mu|"]),
            jnp.exp(named["phi"] + jnp.exp(named["var(phi"] / 2) * Z),
        )
        V = jnp.exp(named["var(mu|"]) / (1 - rho**2) * rho**lags + phi[:, None, None] * np.eye(8)
        e = y.reshape(40, 8) - named["mu"]
        squares = jnp.einsum("gi,zij,gj->gz", e, jnp.linalg.inv(V), e)
        logs = -(squares + jnp.linalg.slogdet(2 * np.pi * V)[1]) / 2
        return integrated(logs, np.arange(40)).sum()

    assert dimension(fit) == 1
    assert_maximises(fit, loglik)


@thorough
def test_gamma_rows_with_effects_in_both_stages():
    data = simulate("gamma", 4, groups=30, size=4, sd_phi=0.8)
    fit = hlik.fit("y ~ x + (1 | g); phi ~ 1 + (1 | g)", data, family="gamma", **ML)
    x, y = (data[each].to_numpy()[:, None, None] for each in "xy")
    fine = np.arange(-70, 71) * 0.08

    def loglik(theta):
        named = dict(zip(fit.tidy()["component"][2:], theta[2:], strict=True))
        mu = jnp.exp(theta[0] + theta[1] * x + jnp.exp(named["var(mu|g)"] / 2) * fine)
        phi = jnp.exp(named["phi"] + jnp.exp(named["var(phi|g)"] / 2) * Z[:, None])
        rows = jax.scipy.stats.gamma.logpdf(y, 1 / phi, scale=mu * phi)
        return integrated(integrated(rows, data["g"], fine), np.arange(30)).sum()

    assert_maximises(fit, loglik)


@thorough
def test_a_quadratic_effect_takes_nodes_where_it_links_the_others(rng):
    g = np.arange(240) // 4
    top, x = g // 6, rng.normal(size=240)
    y = rng.normal(
        rng.normal(size=10)[top] + rng.normal(size=60)[g], np.exp(rng.normal(0, 0.5, 60))[g]
    )
    model = "y ~ 1 + (1 | top) + (1 | g); phi ~ 1 + (1 | g)"
    fit = hlik.fit(model, {"y": y, "x": x, "g": g, "top": top}, **ML)

    def loglik(theta):
        sd = dict(zip(fit.tidy()["component"], jnp.exp(theta / 2), strict=True))
        phi = sd["phi"] ** 2 * jnp.exp(sd["var(phi|g)"] * Z)
        means, within = y.reshape(60, 4).mean(axis=1), 4 * y.reshape(60, 4).var(axis=1)
        centre = theta[0] + sd["var(mu|top)"] * Z[:, None]
        logs = norm.logpdf(means[:, None, None], centre, (sd["var(mu|g)"] ** 2 + phi / 4) ** 0.5)
        logs -= (within[:, None, None] / phi + 3 * jnp.log(2 * np.pi * phi) + np.log(4)) / 2
        return integrated(integrated(logs, np.arange(60)), top[::4]).sum()

    assert dimension(fit) == 2
    assert_maximises(fit, loglik)


@thorough
@pytest.mark.parametrize("is_whole", [False, True])
def test_terms_of_the_users_own(is_whole):
    """Probit pairs, with logistic effects. One cluster's density may be a whole term."""
    data = binary_pairs(3, 120, variance=2.0)
    sign, x, g = 2.0 * data["y"].to_numpy() - 1, data["x"].to_numpy(), data["g"].to_numpy()

    def probit(sign, eta):
        return norm.logcdf(sign * eta)

    def logistic(v, log_scale):
        return jnp.sum(jax.scipy.stats.logistic.logpdf(v, 0, jnp.exp(log_scale)))

    beta, v, s = hlik.fixed("beta", 2), hlik.random("v", 120), hlik.dispersion("log_scale")
    first = hlik.EffectTerm.whole if is_whole else hlik.EffectTerm
    fit = hlik.fit(
        hlik.Model(
            hlik.Term(probit, sign=sign, eta=np.stack([1 + 0 * x, x], axis=1) @ beta + v[g]),
            first(logistic, v=v[:1], log_scale=s),
            hlik.EffectTerm(logistic, v=v[1:], log_scale=s),
        ),
        **ML,
    )
    z = np.arange(-100, 101) / 4

    def loglik(theta):
        rows = probit(sign[:, None], theta[0] + theta[1] * x[:, None] + jnp.exp(theta[2]) * z)
        logs = rows[::2] + rows[1::2] + stats.logistic.logpdf(z)
        return jax.nn.logsumexp(logs - np.log(4), axis=1).sum()

    assert_maximises(fit, loglik)


def test_restricted_errors_are_those_of_the_scores_slopes():
    """The information of frozen nodes, and of A, beside differences of the fit's own score."""
    data = simulate("poisson", 2, groups=20, size=3)
    fit = hlik.fit("y ~ x + (1 | top) + (1 | g)", data, family="poisson", method="quadrature")
    method, solution = fit._fitted.method, fit._fitted.solution
    scale = solution.curvature.scale
    ends = [
        method.at(solution.at.x + method.as_moves(1e-3 * each[None], solution.at.x)).score[0]
        for each in (*-scale.T, *scale.T)
    ]
    slopes = np.subtract(*np.split(np.array(ends), 2)) @ scale / 2e-3
    np.testing.assert_allclose(solution.curvature.matrix, slopes.T, atol=2e-3)


def test_a_joint_model_takes_no_nodes_for_its_normal_response(rng):
    g, x = np.arange(400) // 4, rng.normal(size=400)
    u = rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1.5]], 100)[g]
    data = {
        "g": g,
        "a": rng.normal(u[:, 0]),
        "b": rng.binomial(1, special.expit(x + u[:, 1])),
        "x": x,
    }
    responses = {
        "a": hlik.Response("a ~ 1 + (1 |p| g)"),
        "b": hlik.Response("b ~ x + (1 |p| g)", family="bernoulli"),
    }
    fit = hlik.fit(responses, data, **ML)
    (first, second, rho), phi = fit.varcorr()["estimate"], np.exp(fit.coef("a.phi").item())
    u = first**0.5 * (rho * Z[:, None] + (1 - rho**2) ** 0.5 * Z) + fit.coef("a.mu").item()
    eta = (fit.coef("b.mu") @ [1 + 0 * x, x])[:, None, None] + second**0.5 * Z[:, None]
    rows = stats.norm.logpdf(data["a"][:, None, None], u, phi**0.5)
    rows += special.log_expit((2 * data["b"][:, None, None] - 1) * eta)
    with jax.enable_x64(True):
        total = float(integrated(integrated(rows, g), np.arange(100)).sum())
    assert fit.loglik() == pytest.approx(total, abs=2e-4) and dimension(fit) == 1


def test_a_likelihood_with_every_parameter_held():
    data = binary_pairs(1, 50, variance=2.0)
    hold = {"mu": {"Intercept": 0.0}, "var(mu|g)": 0.0}
    fit = hlik.fit("y ~ 1 + (1 | g)", data, family="bernoulli", hold=hold, **ML)
    rows = special.log_expit(np.outer(2 * data["y"] - 1, Z))
    with jax.enable_x64(True):
        assert fit.loglik() == pytest.approx(float(integrated(rows, data["g"]).sum()), abs=1e-4)


def test_a_normal_model_may_be_crossed():
    data, model = simulate("gaussian", 1, crossed=1.0), "y ~ x + (1 | g) + (1 | c)"
    fits = [hlik.fit(model, data, method=name) for name in ("HL(1,1)", "quadrature")]
    pd.testing.assert_frame_equal(fits[0].tidy(), fits[1].tidy())


@pytest.mark.parametrize("terms", ["(1 | g) + (1 | k)", "rw(g)"])
def test_effects_that_do_not_nest_are_refused(terms):
    data = simulate("poisson", 1).assign(k=np.arange(72) % 6)
    with pytest.raises(ValueError, match=r"at most 5 effects.* form a linked set of 1\d.*'auto'"):
        hlik.fit(f"y ~ x + {terms}", data, family="poisson", method="quadrature")
