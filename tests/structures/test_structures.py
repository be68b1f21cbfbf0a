"""Expected values: `adjusted_profile` on each structure's dense covariance, written out here."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from dense import engine_point, value_and_gradient
from each_backend import on_each_backend
from jax.scipy.stats import norm, poisson
from marks import rare, thorough
from scipy import linalg, sparse, special

import hlik
from hlik.criteria.methods import METHODS
from hlik.criteria.refinements.second_order import SecondOrder
from hlik.derivatives.likelihood import HLikelihood
from hlik.structures import curves, graphs

pytestmark = pytest.mark.usefixtures("float64")

N, RNG = 9, np.random.default_rng(4)
LEVEL = RNG.permutation(np.r_[np.arange(N), RNG.integers(0, N, 12)])
TIMES = np.array([1, 2, 3, 5, 6, 9, 10, 11, 13])
X = np.sort(RNG.uniform(0, 3, N))
SITES = RNG.uniform(size=(N, 2))
EDGES = [(0, 1), (1, 2), (2, 0), (2, 3), (3, 4), (5, 6), (6, 7)]  # two parts and an island
W = np.zeros((N, N))
W[tuple(np.transpose(EDGES))] = 1
W += W.T
K = np.cov(RNG.normal(size=(N, 30)))
DATA = pd.DataFrame(
    {
        "y": RNG.poisson(4, len(LEVEL)),
        "g": LEVEL,
        "t": TIMES[LEVEL],
        "day": pd.Timestamp("2020-02-25") + pd.to_timedelta(TIMES[LEVEL], "D"),
        "x": X[LEVEL],
        "east": SITES[LEVEL, 0],
        "north": SITES[LEVEL, 1],
        "side": LEVEL // 5,
    }
)
LAGS = np.abs(np.subtract.outer(TIMES, TIMES))


def lower_root(rho):
    return jnp.tril(rho ** np.abs(np.subtract.outer(np.arange(N), np.arange(N))))


CONTEXT = {
    "edges": EDGES,
    "W": sparse.csr_array(W),
    "K": K,
    "P": sparse.csr_array(np.eye(N) * 3.5 - W),
    "low": K - linalg.eigvalsh(K)[0] * np.eye(N),
    "L": lower_root,
}


def spline_penalty(x):
    h, n = np.diff(x), len(x)
    Q = sparse.diags([1 / h[:-1], -1 / h[:-1] - 1 / h[1:], 1 / h[1:]], [0, 1, 2], (n - 2, n))
    R = sparse.diags([h[1:-1] / 6, (h[:-1] + h[1:]) / 3, h[1:-1] / 6], [-1, 0, 1])
    return Q.T @ np.linalg.solve(R.toarray(), Q.toarray())


def root_of(covariance):
    values, vectors = np.linalg.eigh(covariance)
    kept = values > 1e-10 * values[-1]
    return vectors[:, kept] * np.sqrt(values[kept])


def intrinsic(precision, rows=slice(None)):
    root = root_of(np.linalg.pinv(precision, 1e-11, hermitian=True))[rows]
    return lambda at: root


def filtered(weights):
    D = sparse.diags(weights, range(len(weights)), (14 - len(weights), 13)).toarray()
    return intrinsic(D.T @ D, TIMES - 1)


def car_root(at):
    low, high = 1 / linalg.eigvalsh(W)[[0, -1]]
    rho = low + (high - low) / (1 + jnp.exp(-at["rho"]))
    return jnp.linalg.cholesky(jnp.linalg.inv(np.eye(N) - rho * W))


def ar1_root(correlation, rho):
    return jnp.linalg.cholesky(correlation / (1 - rho**2))


def matern_root(at):
    """For nu = 3/2, which is held."""
    x = jnp.exp(at["rho"]) * np.linalg.norm(SITES[:, None] - SITES, axis=-1)
    return jnp.linalg.cholesky((1 + x) * jnp.exp(-x) + jnp.exp(at["nugget"]) * np.eye(N))


INCREMENTS = np.diff(np.eye(N), axis=0) / np.sqrt(np.diff(TIMES))[:, None]
SAME_SIDE = np.equal.outer(np.arange(N) // 5, np.arange(N) // 5)
CASES = {
    "ar1(g)": lambda at: ar1_root(
        lower_root(r := jnp.tanh(at["rho"])) + lower_root(r).T - np.eye(N), r
    ),
    "ar1(day)": lambda at: ar1_root((r := jnp.tanh(at["rho"])) ** LAGS, r),
    "ar1(t | side)": lambda at: ar1_root((r := jnp.tanh(at["rho"])) ** LAGS * SAME_SIDE, r),
    "ar1(x)": lambda at: ar1_root((r := 1 / (1 + jnp.exp(-at["rho"]))) ** abs(X - X[:, None]), r),
    "rw(t)": intrinsic(INCREMENTS.T @ INCREMENTS),
    "rw(day, order=2)": filtered([1.0, -2, 1]),
    "seasonal(t, period=4)": filtered([1.0] * 4),
    "spline(x)": intrinsic(spline_penalty(X)),
    "icar(g, graph=edges)": intrinsic(np.diag(W.sum(axis=1)) - W),
    "car(g, graph=W)": car_root,
    "related(g, cov=K)": lambda at: root_of(K),
    "related(g, cov=low)": lambda at: root_of(CONTEXT["low"]),
    "related(g, precision=P)": intrinsic(CONTEXT["P"].toarray()),
    "related(g, root=L)": lambda at: lower_root(jnp.tanh(at["rho"])),
    "matern(east, north, nu=1.5, nugget=True)": matern_root,
}


def check(call, where, rng, order=1):
    """In the mean of counts; in phi alone; or in phi beside effects in the mean."""
    equations = {"mu": "y ~ {}", "phi": "y ~ 1; phi ~ {}", "staged": "y ~ (1 | side); phi ~ {}"}
    family = "poisson" if where == "mu" else "gaussian"
    model = hlik.build_model(equations[where].format(call), DATA, family=family, context=CONTEXT)
    owner = model.unknowns["mu" if where == "mu" else "phi"]
    fixed = model.description.predictors[owner.name].expression.maps[owner]
    fixed = sparse.csr_array(fixed).toarray()
    values = {
        u.name: rng.normal(0, 0.2, u.size) - 0.5 * u.name.startswith(("var", "rho"))
        for u in model.unknowns.values()
        if not u.is_random and np.isnan(model.hold[u.name]).all()
    }
    values[owner.name] = np.linalg.lstsq(fixed, rng.normal(1.3, 0.1, len(DATA)))[0]
    values["mu"] = values["mu"] + 4 * (where != "mu")

    def h(r, v, at):
        own = {
            name.split("(")[0]: each[0] for name, each in at.items() if f"({owner.name}|" in name
        }
        eta = fixed @ at[owner.name] + jnp.exp(own["var"] / 2) * (CASES[call](own) @ r)[LEVEL]
        if where == "mu":
            return poisson.logpmf(DATA["y"].to_numpy(), jnp.exp(eta)).sum() + norm.logpdf(r).sum()
        mean = at["mu"] + (jnp.exp(at["var(mu|side)"] / 2) * v[LEVEL // 5] if len(v) else 0)
        data = norm.logpdf(DATA["y"].to_numpy(), mean, jnp.exp(eta / 2)).sum()
        return data + norm.logpdf(r).sum() + norm.logpdf(v).sum()

    rank = CASES[call]({"rho": 0.1, "nugget": 0.0}).shape[1]
    p_v = hlik.adjusted_profile(lambda v, r, at: h(r, v, at), np.zeros(2 * (where == "staged")))
    expected, slopes = value_and_gradient(hlik.adjusted_profile(p_v, np.zeros(rank), order), values)
    method = METHODS["HL(1,1)"](HLikelihood(model), False)
    if order == 2:
        method = method.refined(SecondOrder(method.h.expand(method.h.coordinates.initial()[None])))
    value, gradient, _ = engine_point(method, values)
    assert value == pytest.approx(float(expected), abs=1e-7)
    for name in values:
        assert gradient[name] == pytest.approx(np.asarray(slopes[name]), rel=1e-6, abs=1e-6), name


@thorough
@on_each_backend
@pytest.mark.parametrize("call", CASES)
def test_in_the_mean(call, rng):
    check(call, "mu", rng)


@thorough
@on_each_backend
@pytest.mark.parametrize(
    ("call", "where"),
    [("ar1(g)", "phi"), ("icar(g, graph=edges)", "phi"), rare("spline(x)", "staged")],
)
def test_in_phi(call, where, rng):
    check(call, where, rng)


@thorough
@on_each_backend
@pytest.mark.parametrize("call", ["spline(x)", "related(g, root=L)"])
def test_second_order(call, rng):
    check(call, "mu", rng, order=2)


@thorough
@on_each_backend
def test_a_large_cars_determinant_is_factored(monkeypatch, rng):
    monkeypatch.setattr(graphs, "_SPECTRUM_UP_TO", 3)
    check("car(g, graph=W)", "mu", rng)


def test_spline_levels_change_nothing(monkeypatch, rng):
    monkeypatch.setattr(curves, "_REFINEMENT", 2)
    check("spline(x)", "mu", rng)


@pytest.mark.parametrize("nu", [0.2, 1.0, 7.5])
def test_matern_of_any_smoothness(nu):
    """Against SciPy's Bessel function, in the closed form of a normal model."""
    hold = {"mu": 4.0, "phi": 0.0, "var(mu|matern(east, north))": 0.0}
    fit = hlik.fit(f"y ~ matern(east, north, rho=9, nu={nu})", DATA, hold=hold)
    x = 9 * np.linalg.norm(SITES[:, None] - SITES, axis=-1) + 1e-30 * np.eye(N)
    field = np.where(np.eye(N), 1, 2 * (x / 2) ** nu * special.kv(nu, x) / special.gamma(nu))
    covariance, r = field[np.ix_(LEVEL, LEVEL)] + np.eye(len(DATA)), DATA["y"] - 4
    deviance = r @ np.linalg.solve(covariance, r) + np.linalg.slogdet(2 * np.pi * covariance)[1]
    assert fit.loglik() == pytest.approx(-deviance / 2, abs=1e-9)


@thorough
@on_each_backend
@pytest.mark.parametrize(
    "equations",
    [
        "y ~ (x + east | side)",
        "y ~ (x + east || side)",
        "y ~ (x |p| side); phi ~ (1 |p| side)",
    ],
)
def test_correlated_terms(equations, rng):
    model = hlik.build_model(equations, DATA)
    values = {
        u.name: rng.normal(0, 0.3, u.size) for u in model.unknowns.values() if not u.is_random
    }
    values["mu"], values["phi"] = values["mu"] + 4, values["phi"] + 1.5
    x, east, side, y = (DATA[name].to_numpy() for name in ("x", "east", "side", "y"))

    def h(v, third, at):
        a, b, c = jnp.tanh(at.get("cor(mu|side)", at.get("cor(p)", np.zeros(3))))
        last = c * jnp.sqrt((1 - a**2) * (1 - b**2)) + a * b
        sd = jnp.exp(jnp.concatenate([at[k] for k in values if k.startswith("var")]) / 2)
        covariance = jnp.array([[1, a, b], [a, 1, last], [b, last, 1]]) * jnp.outer(sd, sd)
        effects, in_phi = jnp.column_stack([v, third]), "phi" in equations
        mean = at["mu"] + v[side, 0] + x * v[side, 1] + east * third[side] * (not in_phi)
        data = norm.logpdf(y, mean, jnp.exp((at["phi"] + third[side] * in_phi) / 2)).sum()
        spread = jnp.sum(effects.T * jnp.linalg.solve(covariance, effects.T))
        return data - spread / 2 - jnp.linalg.slogdet(2 * np.pi * covariance)[1]

    criterion = hlik.adjusted_profile(lambda v, at: h(v[:, :2], v[:, 2], at), np.zeros((2, 3)))
    expected, slopes = value_and_gradient(criterion, values)
    value, gradient, _ = engine_point(METHODS["laplace"](HLikelihood(model), False), values)
    assert value == pytest.approx(float(expected), abs=1e-8)
    for name in values:
        assert gradient[name] == pytest.approx(np.asarray(slopes[name]), abs=1e-6)
