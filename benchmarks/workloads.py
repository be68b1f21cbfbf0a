"""Seeded data sets, each as the arguments of `hlik.fit` for a given size."""

import io
import json
import os
import subprocess
from pathlib import Path

import double_designs
import numpy as np
import pandas as pd
from scipy import signal, sparse, spatial, special
from scipy.sparse.linalg import spsolve_triangular

FIXED = "y ~ x1 + x2 + x3 + x4"


def _clustered(rows, per_group):
    rng = np.random.default_rng(1)
    g, X = np.arange(rows) // per_group, rng.normal(size=(rows, 4))
    eta = 0.5 + X @ [0.3, -0.2, 0.1, 0.2] + rng.normal(0, 0.5, g[-1] + 1)[g]
    return rng, eta, pd.DataFrame(X, columns=["x1", "x2", "x3", "x4"]).assign(g=g)


def poisson(rows):
    rng, eta, data = _clustered(rows, 10)
    return {
        "model": f"{FIXED} + (1 | g)",
        "data": data.assign(y=rng.poisson(np.exp(eta))),
        "family": "poisson",
        "method": "laplace",
        "reml": False,
    }


def binary(rows):
    rng, eta, data = _clustered(rows, 10)
    return {
        "model": f"{FIXED} + (1 | g)",
        "data": data.assign(y=rng.binomial(1, special.expit(eta))),
        "family": "bernoulli",
    }


def gamma(rows):
    rng, eta, data = _clustered(rows, 10)
    phi = np.exp(-1 + 0.3 * data["x1"])
    return {
        "model": f"{FIXED} + (1 | g); phi ~ x1",
        "data": data.assign(y=rng.gamma(1 / phi, np.exp(eta) * phi)),
        "family": "gamma",
    }


def normal_dhglm(rows):
    rng, eta, data = _clustered(rows, 10)
    log_phi = 0.3 * data["x1"] + rng.normal(0, 0.5, rows // 10)[data["g"]]
    return {
        "model": f"{FIXED} + (1 | g); phi ~ x1 + (1 | g)",
        "data": data.assign(y=rng.normal(eta, np.exp(log_phi / 2))),
    }


def small_clusters(rows):
    """Normal clusters of four, with an effect in the mean and one in phi."""
    rng, g = np.random.default_rng(0), np.arange(rows) // 4
    x, v, b = rng.normal(size=rows), *rng.normal(size=(2, rows // 4))
    data = {"y": rng.normal(x + v[g], np.exp(0.4 * b[g])), "x": x, "g": g}
    return {"model": "y ~ x + (1 | g); phi ~ 1 + (1 | g)", "data": data}


def binary_slopes(rows):
    rng, g = np.random.default_rng(0), np.arange(rows) // 6
    x, levels, slopes = rng.normal(size=rows), *rng.normal(size=(2, rows // 6))
    y = 1 * (rng.logistic(size=rows) < x + 1.2 * levels[g] + 0.8 * slopes[g] * x)
    return {"model": "y ~ x + (1 + x | g)", "data": {"y": y, "x": x, "g": g}, "family": "bernoulli"}


def three_levels(families):
    """Ten families to a community, each with one or two births."""
    rng = np.random.default_rng(0)
    f = np.repeat(np.arange(families), 1 + (rng.random(families) < 0.55))
    x, c = rng.normal(size=len(f)), f // 10
    eta = 0.5 + x + rng.normal(size=families // 10)[c] + rng.normal(size=families)[f]
    data = {"y": 1 * (rng.logistic(size=len(f)) < eta), "x": x, "c": c, "f": f}
    return {"model": "y ~ x + (1 | c) + (1 | f)", "data": data, "family": "bernoulli"}


def _double(design, *sizes):
    rng = np.random.default_rng(0)
    return design(rng, *sizes).arguments(rng)


def crossed_dhglm(rows):
    return _double(double_designs.crossed, rows // 50, 50)


def nested_dhglm(rows):
    return _double(double_designs.nested, rows // 150, 25, 6)


def location_scale(rows):
    return _double(double_designs.location_scale, rows // 30, 30)


def wide_dhglm(rows):
    return _double(double_designs.wide, rows // 10, 10, 60)


def animal_dhglm(animals):
    return _double(double_designs.pedigree, animals, 4, 0.4)


def mcycle(_):
    return from_corpus("mcycle_gaulss")


def crossed_binary(rows):
    """Factors of rows / 40 and rows / 400 levels."""
    rng, _, data = _clustered(rows, 40)
    a, b = rng.integers(0, rows // 40, rows), rng.integers(0, rows // 400, rows)
    eta = data.iloc[:, :4] @ [0.3, -0.2, 0.1, 0.2]
    eta += rng.normal(0, 0.7, rows // 40)[a] + rng.normal(0, 0.5, rows // 400)[b]
    return {
        "model": f"{FIXED} + (1 | a) + (1 | b)",
        "data": data.assign(a=a, b=b, y=rng.binomial(1, special.expit(eta))),
        "family": "bernoulli",
        "method": "laplace",
        "reml": False,
    }


def _series(rows, term, signal_of):
    rng = np.random.default_rng(1)
    data = {"t": np.arange(rows), "y": signal_of(rng.normal(size=rows)) + rng.normal(size=rows)}
    return {"model": f"y ~ {term}", "data": data}


def ar1(rows):
    return _series(rows, "ar1(t)", lambda shocks: signal.lfilter([0.5], [1, -0.9], shocks))


def rw(rows):
    return _series(rows, "rw(t)", lambda shocks: 0.2 * shocks.cumsum())


def spline(rows):
    return _series(rows, "spline(t)", lambda _: np.sin(np.arange(rows) / 500))


def volatility(rows):
    rng = np.random.default_rng(1)
    log_phi = -0.9 + signal.lfilter([0.17], [1, -0.975], rng.normal(size=rows))
    data = {"t": np.arange(rows), "y": rng.normal(0, np.exp(log_phi / 2))}
    return {"model": "y ~ 0; phi ~ ar1(t)", "data": data, "method": "laplace", "reml": False}


def lattice(side):
    """Counts on a square lattice, with effects smoothed over its neighbours."""
    rng = np.random.default_rng(1)
    chain = sparse.diags_array([np.ones(side - 1)] * 2, offsets=[1, -1])
    W, v = sparse.kronsum(chain, chain, "csr"), rng.normal(0, 0.5, side**2)
    data = {"area": np.arange(side**2), "y": rng.poisson(np.exp(1 + v + 0.15 * W @ v))}
    model = {"model": "y ~ car(area, graph=W)", "context": {"W": W}, "family": "poisson"}
    return model | {"data": data}


def pedigree(animals):
    """Ten generations, each from 100 sires, with the precision of Henderson's rules."""
    rng, size = np.random.default_rng(1), animals // 10
    young = np.arange(size, animals)
    before = young // size * size - size
    parents = np.r_[
        before + rng.integers(0, 100, len(young)), before + rng.integers(100, size, len(young))
    ]
    halves = sparse.csr_array(
        (np.full(len(parents), 0.5), (np.tile(young, 2), parents)), (animals,) * 2
    )
    T, own = sparse.eye_array(animals) - halves, np.where(np.arange(animals) < size, 1.0, 0.5)
    merit = spsolve_triangular(T.tocsr(), rng.normal(0, own**0.5))
    data = {"animal": np.arange(animals), "y": merit + rng.normal(0, 1.5, animals)}
    context = {"P": T.T @ sparse.diags_array(1 / own) @ T}
    return {"model": "y ~ related(animal, precision=P)", "data": data, "context": context}


def field(sites):
    rng = np.random.default_rng(1)
    points = rng.uniform(size=(sites, 2))
    root = np.linalg.cholesky(np.exp(-8 * spatial.distance_matrix(points, points)))
    y = root @ rng.normal(size=sites) + rng.normal(0, 0.5, sites)
    return {
        "model": "y ~ matern(a, b, nu=0.5)",
        "data": {"a": points[:, 0], "b": points[:, 1], "y": y},
    }


def _from_lme4(table, **options):
    export = f"write.csv(lme4::{table}, stdout(), row.names = FALSE)"
    text = subprocess.run(["Rscript", "-e", export], capture_output=True, check=True).stdout
    return pd.read_csv(io.BytesIO(text), **options)


def insteval(_):
    """lme4's ratings of lecturers. Its factors become words, so that every reader takes them so."""
    data = _from_lme4("InstEval", dtype={"service": str, "dept": str})
    data = data.assign(service="s" + data["service"], dept="d" + data["dept"])
    return {"model": "y ~ service * dept + (1 | s) + (1 | d)", "data": data}


def sleepstudy(_):
    return {"model": "Reaction ~ Days + (1 + Days | Subject)", "data": _from_lme4("sleepstudy")}


def slopes(rows):
    """Four correlated effects, of rank 2, on each of 32 items and the subjects who see them all."""
    rng = np.random.default_rng(0)
    subject, item = np.divmod(np.arange(rows), 32)
    a, b, c = rng.choice([-1.0, 1.0], size=(rows, 3)).T
    u, w = rng.normal(size=(2, rows // 32))[:, subject], rng.normal(size=(2, 32))[:, item]
    y = (0.3 + 0.4 * w[1]) * a + 0.2 * (u[1] - 1) * b + 0.1 * c + u[0] + w[0]
    data = {"y": y + rng.normal(0, 2, rows), "a": a, "b": b, "c": c, "s": subject, "i": item}
    model = "y ~ a + b + c + (1 + a + b + c | s) + (1 + a + b + c | i)"
    return {"model": model, "data": pd.DataFrame(data)}


def herds(rows):
    """A fixed factor with a level for every 30 rows, crossed with 500 sires."""
    rng = np.random.default_rng(0)
    herd, sire = rng.integers(rows // 30, size=rows), rng.integers(500, size=rows)
    y = rng.normal(size=rows // 30)[herd] + rng.normal(0, 0.5, 500)[sire] + rng.normal(size=rows)
    data = pd.DataFrame({"y": y, "h": [f"h{each:05}" for each in herd], "s": sire})
    return {"model": "y ~ h + (1 | s)", "data": data}


def _corpus_folder():
    return Path(os.environ["HLIK_REFERENCE_DATA"]).resolve().parent / "corpus"


def corpus():
    """The cases that hlik can express, by name."""
    cases = json.loads((_corpus_folder() / "cases.json").read_text())
    return {case["name"]: case for case in cases if case.get("hlik")}


def from_corpus(name):
    case = corpus()[name]
    data = pd.read_parquet(_corpus_folder() / case["table"])
    return {"model": case["hlik"]["model"], "data": data, **case["hlik"]["kwargs"]}


def kb07(_):
    """Eight correlated effects on each of two crossed factors."""
    return from_corpus("kb07_8x8")


def mrk17(_):
    """Six and five."""
    arguments = from_corpus("mrk17_6x5")
    return arguments | {"model": arguments["model"].replace("1000 / rt", "speed")}


def frailty(rows):
    """Distinct event times, 30% censored, with a frailty for every 25 rows."""
    rng, eta, data = _clustered(rows, 25)
    event, end = rng.exponential(np.exp(-eta)), rng.exponential(1.6, rows)
    return {
        "model": "Surv(time, status) ~ x1 + x2 + x3 + x4 + (1 | g)",
        "data": data.assign(time=np.minimum(event, end), status=event < end),
        "family": "cox",
    }
