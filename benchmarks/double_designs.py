"""Seeded double HGLMs of many shapes. A design has its random terms, columns and effects."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import signal, sparse
from scipy.sparse.linalg import spsolve_triangular

# For each family: a draw given the two predictors, and the scale of the mean's effects.
RESPONSES = {
    "gaussian": (lambda rng, eta, phi: rng.normal(eta, np.sqrt(phi)), 1.0),
    "gamma": (lambda rng, eta, phi: rng.gamma(5 / phi, np.exp(eta) * phi / 5), 0.5),
    "negative_binomial": (
        lambda rng, eta, phi: rng.poisson(rng.gamma(4 / phi, np.exp(eta + 3) * phi / 4)),
        0.5,
    ),
}


@dataclass
class Design:
    in_mean: str
    in_phi: str
    columns: dict
    v: np.ndarray
    b: np.ndarray
    context: dict = field(default_factory=dict)

    def arguments(self, rng, family="gaussian"):
        """Those of `hlik.fit`."""
        draw, scale = RESPONSES[family]
        data = pd.DataFrame({"x": rng.normal(size=len(self.v))} | self.columns)
        data["y"] = draw(rng, scale * (0.5 * data["x"].to_numpy() + self.v), np.exp(self.b))
        model = f"y ~ x + {self.in_mean}; phi ~ {self.in_phi}"
        return {"model": model, "data": data, "family": family, "context": self.context}


def _two_factors(rng, g, k):
    def effects(first, second):
        return rng.normal(0, first, g.max() + 1)[g] + rng.normal(0, second, k.max() + 1)[k]

    terms = "(1 | g) + (1 | k)"
    return Design(terms, terms, {"g": g, "k": k}, effects(1, 0.5), effects(0.6, 0.4))


def crossed(rng, subjects, items, each=None):
    """Every subject answers `each` of the items, or all of them."""
    chosen = rng.random((subjects, items)).argsort(axis=1)[:, : each or items]
    return _two_factors(rng, np.arange(subjects).repeat(each or items), chosen.ravel())


def nested(rng, centres, patients, visits):
    g = np.arange(centres * patients * visits) // visits
    return _two_factors(rng, g, g // patients)


def twins(rng, pairs, visits):
    """Two people share an effect in the mean, but no row. Each visit has one of 20 raters."""
    g = np.arange(2 * pairs * visits) // visits
    k = rng.integers(20, size=len(g))
    v = rng.normal(size=pairs)[g // 2] + rng.normal(0, 0.5, 20)[k]
    columns = {"g": g, "k": k, "pair": g // 2}
    return Design("(1 | pair) + (1 | k)", "(1 | g)", columns, v, rng.normal(0, 0.8, 2 * pairs)[g])


def wide(rng, clusters, size, levels):
    """Independent clusters beside a fixed factor."""
    g, k = np.arange(clusters * size) // size, rng.integers(levels, size=clusters * size)
    v, b = rng.normal(0, [[1], [0.8]], (2, clusters))[:, g]
    columns = {"g": g, "k": [f"k{each:03}" for each in k]}
    return Design("k + (1 | g)", "(1 | g)", columns, v + rng.normal(size=levels)[k], b)


def location_scale(rng, subjects, size):
    """Intercepts and slopes in the mean and in phi, all four correlated."""
    g, x = np.arange(subjects * size) // size, rng.normal(size=subjects * size)
    common = 0.3**0.5 * rng.normal(size=subjects) + 0.7**0.5 * rng.normal(size=(4, subjects))
    u = common[:, g] * [[1], [0.4], [0.6], [0.3]]
    terms = "(1 + x |p| g)"
    return Design(terms, f"x + {terms}", {"g": g, "x": x}, u[0] + u[1] * x, u[2] + u[3] * x)


def pedigree(rng, animals, records, correlation=0.0):
    """Five generations, in each of which a tenth of the animals are sires."""
    size = animals // 5
    young = np.arange(size, animals)
    ranges = [(0, size // 10), (size // 10, size)]
    parents = [young // size * size - size + rng.integers(*e, len(young)) for e in ranges]
    links = np.full(2 * len(young), 0.5), (np.tile(young, 2), np.concatenate(parents))
    T = (sparse.eye_array(animals) - sparse.csr_array(links, (animals,) * 2)).tocsr()
    own = np.where(np.arange(animals) < size, 1.0, 0.5)
    first, second = spsolve_triangular(T, rng.normal(0, own**0.5, (2, animals)).T).T
    b = 0.3**0.5 * (correlation * first + (1 - correlation**2) ** 0.5 * second)
    term = "related(animal, precision=P" + (", tag='p')" if correlation else ")")
    animal, P = np.arange(animals).repeat(records), T.T @ sparse.diags_array(1 / own) @ T
    return Design(term, term, {"animal": animal}, first[animal], b[animal], {"P": P})


def _series(rng, length, deviation):
    return signal.lfilter([deviation * 0.19**0.5], [1, -0.9], rng.normal(size=length + 50))[50:]


def serial(rng, times, each):
    """Autoregressions in the mean and in phi, with `each` rows at a time."""
    t = np.arange(times).repeat(each)
    return Design(
        "ar1(t)", "ar1(t)", {"t": t}, _series(rng, times, 1)[t], _series(rng, times, 0.8)[t]
    )


def batches(rng, times, size):
    """An autoregression in phi, across batches of successive rows."""
    t = np.arange(times)
    v = rng.normal(size=times // size)[t // size]
    return Design("(1 | g)", "ar1(t)", {"t": t, "g": t // size}, v, _series(rng, times, 0.8))


def uneven_groups(rng, family):
    """The arguments for a mean whose groups' variance differs by region, crossed with 20 items."""
    g, k = np.arange(300 * 4 * 6) // 6, rng.integers(20, size=300 * 4 * 6)
    v = rng.normal(0, np.exp(rng.normal(0, 0.5, 300)).repeat(4))
    eta = 0.8 * v[g] + rng.normal(0, 0.4, 20)[k]
    draws = {
        "gaussian": rng.normal,
        "poisson": lambda eta: rng.poisson(np.exp(eta)),
        "bernoulli": lambda eta: rng.logistic(size=len(eta)) < 2 * eta,
    }
    data = {"y": draws[family](eta), "g": g, "k": k, "region": g // 4}
    return {
        "model": "y ~ (1 | g) + (1 | k); var(mu|g) ~ (1 | region)",
        "data": data,
        "family": family,
    }
