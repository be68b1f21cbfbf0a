"""The models whose fits are stored. Each is a function that gives the arguments of `hlik.fit`."""

from functools import partial

import corpus_models as corpus
import double_designs as designs
import jax
import jax.numpy as jnp
import numpy as np
import workloads
from jax.scipy.special import gammaln
from jax.scipy.stats import cauchy, multivariate_normal, norm
from random_models import random_model
from simulated import binary_pairs, event_times, simulate

import hlik

GROUPS, DOUBLE = "y ~ x + (1 | g)", "y ~ x + (1 | g); phi ~ 1 + (1 | g)"
CROSSED = "y ~ x + (1 | g) + (1 | c)"
FIRST_ORDER = {"method": "HL(1,1)", "reml": True}
DEFAULTS = {"method": "auto", "reml": "auto"}


def simulated(model, family, seed=1, **design):
    return {"model": model, "data": simulate(family, seed, **design), "family": family}


def double(design, *sizes, family="gaussian"):
    rng = np.random.default_rng(0)
    return design(rng, *sizes).arguments(rng, family)


def counts():
    """Clusters of about ten rows, of unequal sizes."""
    rng = np.random.default_rng(0)
    g, X = rng.integers(400, size=4000), rng.normal(size=(4000, 4))
    eta = 0.5 + X @ [0.3, -0.2, 0.1, 0] + rng.normal(0, 0.6, 400)[g]
    data = {f"x{j + 1}": x for j, x in enumerate(X.T)} | {"g": g, "y": rng.poisson(np.exp(eta))}
    return {"model": f"{workloads.FIXED} + (1 | g)", "data": data, "family": "poisson"}


def uneven_dhglm():
    """From one row to a hundred in a cluster."""
    rng = np.random.default_rng(0)
    g = np.arange(300).repeat(np.ceil(rng.lognormal(1.7, 1, 300)).astype(int))
    x, (v, b) = rng.normal(size=len(g)), rng.normal(size=(2, 300))
    return {
        "model": DOUBLE,
        "data": {"y": rng.normal(x + v[g], np.exp(0.35 * b[g])), "x": x, "g": g},
    }


def pairs():
    return {"model": GROUPS, "data": binary_pairs(1, 150, 2.0), "family": "bernoulli"}


def crossed_pairs():
    """Each subject answers four items."""
    rng = np.random.default_rng(0)
    g, c, x = np.arange(600) // 4, rng.integers(40, size=600), rng.normal(size=600)
    eta = x + rng.normal(0, 1.4, 150)[g] + rng.normal(0, 0.7, 40)[c]
    data = {"y": 1 * (rng.logistic(size=600) < eta), "x": x, "g": g, "c": c}
    return {"model": CROSSED, "data": data, "family": "bernoulli"}


def wide_factor(family):
    """A fixed factor of 120 levels, whose design is sparse."""
    data = simulate(family, 1, groups=40, size=45)
    data["h"] = [f"h{each:03}" for each in np.random.default_rng(0).permutation(1800) % 120]
    return {"model": "y ~ x + h + (1 | g)", "data": data, "family": family}


def weighted(model, family, kind, **design):
    arguments = simulated(model, family, **design)
    return arguments | {kind: 1 + np.arange(len(arguments["data"])) % 3}


def two_responses():
    rng, g = np.random.default_rng(0), np.arange(400) // 8
    x, v = rng.normal(size=400), rng.normal(size=(2, 50))[:, g]
    data = {"x": x, "g": g, "a": rng.normal(x + v[0]), "b": rng.poisson(np.exp((v[0] + v[1]) / 2))}
    first = hlik.Response("a ~ x + (1 |p| g); phi ~ x")
    second = hlik.Response("b ~ x + (1 |p| g)", family="poisson")
    return {"model": {"first": first, "second": second}, "data": data}


def frailties(family):
    model = "Surv(start, time, status) ~ x + strata(c) + gamma(1 | g)"
    return {"model": model, "data": event_times(1, groups=20), "family": family}


def log_poisson(y, eta):
    return jnp.sum(y * eta - jnp.exp(eta))


def log_normal(v, s):
    return norm.logpdf(v, 0, jnp.exp(s / 2))


def of_terms(kind):
    data = simulate("poisson", 1, groups=20)
    y, x, g = (data[name].to_numpy() for name in "yxg")
    v, tau = hlik.random("v", 20), hlik.dispersion("tau", 2 if kind == "whole" else 1)
    eta = np.column_stack([1 + 0 * x, x]) @ hlik.fixed("beta", 2) + v[g]

    def field(v, tau, distance):
        return multivariate_normal.logpdf(v, 0 * v, jnp.exp(tau[0] - distance * jnp.exp(tau[1])))

    def series(y, eta, waves, w):
        return log_poisson(y, eta + jnp.tanh(waves @ w))

    effects = hlik.EffectTerm(log_normal, v=v, s=tau[0])
    if kind == "whole":
        distance = abs(np.subtract.outer(np.arange(20), np.arange(20)))
        effects = hlik.EffectTerm.whole(field, v=v, tau=tau, distance=distance)
        return {"model": hlik.Model(hlik.Term.whole(log_poisson, y=y, eta=eta), effects)}
    if kind == "long":
        waves, w = np.cos(np.outer(x, np.arange(2, 18))) / 4, hlik.whole(hlik.fixed("w", 16))
        term = hlik.Term(series, y=y, eta=eta, waves=waves, w=w)
        return {"model": hlik.Model(term, effects), "priors": {"w": norm.logpdf}}
    return {"model": hlik.Model(hlik.Term(log_poisson, y=y, eta=eta), effects)}


def double_of_terms():
    data = simulate("gaussian", 1, groups=30, size=8, sd_phi=0.9)
    y, g = data["y"].to_numpy(), data["g"].to_numpy()
    v, b, tau = hlik.random("v", 30), hlik.random("b", 30, stage=2), hlik.dispersion("tau", 3)
    rows = {"v": y - hlik.fixed("beta") - v[g], "s": tau[0] + b[g]}
    effects = (hlik.EffectTerm(log_normal, v=u, s=tau[k]) for k, u in [(1, v), (2, b)])
    return {"model": hlik.Model(hlik.Term(log_normal, **rows), *effects)}


@hlik.family(mu="log")
def by_a_loop(y, mu):
    """Poisson, with its constant summed as a series."""

    def add(state):
        k, term, total = state
        return k + 1, term * mu / k, total + term * mu / k

    total = jax.lax.while_loop(lambda state: state[1] > 1e-20 * state[2], add, (1.0, 1.0, 1.0))[2]
    return y * jnp.log(mu) - jnp.log(total) - gammaln(y + 1)


@hlik.effect()
def logistic(u, lam):
    return jax.scipy.stats.logistic.logpdf(u, 0, jnp.sqrt(lam))


PRIORS = {"mu": {"x": lambda b: cauchy.logpdf(b, 0, 0.5)}, "var(mu|g)": norm.logpdf}
_poisson = partial(simulated, GROUPS, "poisson", groups=30, size=4)
_double = partial(simulated, DOUBLE, groups=40, size=6, sd_phi=0.9)
_crossed_dhglm = partial(double, designs.crossed, 30, 12)
_location_scale = partial(double, designs.location_scale, 60, 20)
_binary_slopes = partial(workloads.binary_slopes, 1800)
_three_levels = partial(workloads.three_levels, 1000)
IWLS = FIRST_ORDER | {"solver": "iwls"}
# Each design with the options that it is fitted under. Those not given are the defaults.
DESIGNS = {
    "auto/counts": (counts, {}),
    "auto/uneven_dhglm": (uneven_dhglm, {}),
    "auto/binary_slopes": (_binary_slopes, {}),
    "auto/three_levels": (_three_levels, {}),
    "auto/crossed_binary": (crossed_pairs, {}),
    "auto/pairs": (pairs, {}),
    "auto/linear_slopes": (partial(workloads.slopes, 640), {}),
    "auto/small_clusters": (partial(workloads.small_clusters, 800), {}),
    "auto/crossed_dhglm": (_crossed_dhglm, {}),
    "auto/two_responses": (two_responses, {}),
    "auto/frailties": (partial(frailties, "cox"), {}),
    "first_order/counts": (counts, FIRST_ORDER),
    "first_order/binary_slopes": (_binary_slopes, FIRST_ORDER),
    "first_order/three_levels": (_three_levels, FIRST_ORDER),
    "first_order/crossed_binary": (partial(workloads.crossed_binary, 4000), FIRST_ORDER),
    "first_order/pedigree": (partial(workloads.pedigree, 2000), FIRST_ORDER),
    "first_order/lattice": (partial(workloads.lattice, 15), FIRST_ORDER),
    "ep/pairs": (pairs, {"method": "EP"}),
    "ep/crossed": (crossed_pairs, {"method": "EP", "reml": False}),
    "ep/slopes": (_binary_slopes, {"method": "EP"}),
    "ep/counts": (partial(simulated, CROSSED, "poisson", crossed=0.5), {"method": "EP"}),
    "second_order/hl02": (_poisson, {"method": "HL(0,2)"}),
    "second_order/hl02_frailties": (partial(frailties, "cox_breslow"), {"method": "HL(0,2)"}),
    "second_order/hl02_double": (partial(_double, "gaussian"), {"method": "HL(0,2)"}),
    "second_order/crossed": (crossed_pairs, {"method": "HL(2,2)"}),
    "second_order/double": (partial(_double, "gamma"), {"method": "HL(2,2)"}),
    "quadrature/closed_effects": (partial(_double, "gaussian"), {"method": "quadrature"}),
    "quadrature/location_scale": (_location_scale, {"method": "quadrature"}),
    "quadrature/double_gamma": (partial(_double, "gamma"), {"method": "quadrature"}),
    "quadrature/nested": (
        partial(simulated, "y ~ x + (1 | top/g)", "poisson", 3, groups=40, size=3),
        {"method": "quadrature", "reml": False},
    ),
    "quadrature/nested_dhglm": (partial(double, designs.nested, 8, 4, 6), {"method": "quadrature"}),
    "double/uneven": (uneven_dhglm, FIRST_ORDER),
    "double/crossed": (_crossed_dhglm, FIRST_ORDER),
    "double/crossed_hl01": (_crossed_dhglm, {"method": "HL(0,1)"}),
    "double/crossed_gamma": (partial(_crossed_dhglm, family="gamma"), FIRST_ORDER),
    "double/nested": (partial(double, designs.nested, 12, 6, 6), FIRST_ORDER),
    "double/wide": (partial(double, designs.wide, 100, 10, 30), FIRST_ORDER),
    "double/location_scale": (_location_scale, FIRST_ORDER),
    "double/sparse_crossed": (partial(double, designs.crossed, 280, 20, 8), FIRST_ORDER),
    "double/sparse_pedigree": (partial(double, designs.pedigree, 400, 4, 0.4), FIRST_ORDER),
    "double/sparse_serial": (partial(double, designs.serial, 300, 4), FIRST_ORDER),
    "double/sparse_hl01": (partial(double, designs.wide, 300, 6, 5), {"method": "HL(0,1)"}),
    "double/variance_of_effects": (
        lambda: designs.uneven_groups(np.random.default_rng(0), "poisson"),
        FIRST_ORDER,
    ),
    "double/volatility": (partial(workloads.volatility, 500), {}),
    "iwls/counts": (_poisson, IWLS),
    "iwls/double": (partial(_double, "gaussian"), IWLS),
    "iwls/crossed_dhglm": (_crossed_dhglm, IWLS | {"method": "HL(0,1)"}),
    "iwls/pearson": (partial(_double, "gamma"), {"method": "EQL(pearson)"}),
    "factor/linear": (partial(wide_factor, "gaussian"), {}),
    "factor/counts": (partial(wide_factor, "poisson"), FIRST_ORDER),
    "factor/counts_hl01": (partial(wide_factor, "poisson"), {"method": "HL(0,1)"}),
    "priors/counts": (_poisson, FIRST_ORDER | {"priors": PRIORS}),
    "priors/pairs": (pairs, {"priors": PRIORS}),
    "priors/double": (partial(_double, "gaussian"), FIRST_ORDER | {"priors": PRIORS}),
    "weights/frequency": (
        partial(weighted, GROUPS, "bernoulli", "frequency_weights", groups=30),
        {},
    ),
    "weights/frequency_double": (
        partial(weighted, DOUBLE, "gaussian", "frequency_weights", sd_phi=0.9),
        FIRST_ORDER,
    ),
    "weights/precision": (partial(weighted, GROUPS, "gamma", "precision_weights"), {}),
    "own/rows": (partial(of_terms, "rows"), {}),
    "own/whole": (partial(of_terms, "whole"), FIRST_ORDER),
    "own/long_vector": (partial(of_terms, "long"), FIRST_ORDER),
    "own/double": (double_of_terms, FIRST_ORDER),
    "own/loop": (_poisson, FIRST_ORDER | {"family": by_a_loop}),
    "own/effect": (_poisson, {"model": "y ~ x + logistic(1 | g)", "effects": [logistic]}),
    "held/variance": (_poisson, FIRST_ORDER | {"hold": {"var(mu|g)": -1.0}}),
}
BY_DEFAULT = ["cbpp", "grouseticks", "contra_quadratic", "guimmun", "turner_cloglog", "wine_clmm"]


def _with(design, options):
    return lambda: design() | options


MODELS = {name: _with(*each) for name, each in DESIGNS.items()}
MODELS |= {f"random/{seed}": partial(random_model, seed) for seed in range(3000, 3300)}
MODELS |= {
    f"random_auto/{seed}": _with(partial(random_model, seed), DEFAULTS)
    for seed in range(3300, 3330)
}
MODELS |= {f"corpus/{name}": partial(corpus.arguments, name) for name in corpus.CASES}
MODELS |= {
    f"corpus_auto/{name}": _with(partial(corpus.arguments, name), DEFAULTS)
    for name in BY_DEFAULT
    if name in corpus.CASES
}
