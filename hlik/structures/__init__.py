"""Correlated effects. Each structure is a function that adds terms to a model."""

from hlik.structures.dense import matern
from hlik.structures.graphs import car, icar
from hlik.structures.relatives import related
from hlik.structures.series import ar1, ou, rw, seasonal
from hlik.structures.smoothing import spline
from hlik.structures.volatility import arch, egarch, garch

STRUCTURES = {
    each.name: each
    for each in (ar1, ou, rw, seasonal, spline, icar, car, related, matern, arch, garch, egarch)
}
