"""E, the marginal log-likelihood by expectation propagation.

A sweep is a step of IWLS with the sites as its weights: one factor gives the mean of the effects,
the selected inverse gives each row's variance, and a rule in each row gives the next sites. At the
fixed point E is level in the sites, so its score is that of the normal model which they make.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from hlik.backends.primitives import dot
from hlik.criteria.clusters import Clusters
from hlik.criteria.laplace import NONE, LaplacePoint
from hlik.criteria.mode import quadratic_mode
from hlik.criteria.profile import Point
from hlik.criteria.refinements.correction import Correction, Refinement
from hlik.criteria.refinements.sites import Site, Tilted, site_inputs, tilted
from hlik.derivatives.likelihood import Expansion, HLikelihood
from hlik.errors import NoMode, OverLimit
from hlik.linalg.anderson import Anderson
from hlik.linalg.bordered import Border

# The change that a sweep asks of all the sites together, in standard deviations.
_SETTLED, _ROUND_OFF = 1e-7, 1e-6
_SLOW = 0.3  # the share of that which a sweep leaves, from which acceleration pays
_ROUGHER = 1000  # than the modes of a step, since the score feels little of a site's error
_MAX_STALLS = 20  # sweeps running that do not halve it

Sites = dict[int, Site]  # by term


@dataclass(frozen=True)
class Sweep:
    """The normal model of some sites at its mode, and what each row makes of it."""

    sites: Sites
    point: LaplacePoint
    variances: dict[int, np.ndarray]
    tilted: dict[int, Tilted]

    @property
    def step(self) -> np.ndarray:
        """To the matched sites, as one vector."""
        parts = [(e.site, self.sites[t]) for t, e in self.tilted.items()]
        parts = [(new.about(old.centre), old) for new, old in parts]
        return np.hstack([e for new, old in parts for e in (new.nu - old.nu, new.tau - old.tau)])

    @property
    def metric(self) -> np.ndarray:
        return np.hstack([np.abs(e) ** k for e in self.variances.values() for k in (0.5, 1)])

    @property
    def vector(self) -> np.ndarray:
        return np.hstack([e for site in self.sites.values() for e in (site.nu, site.tau)])

    def moved(self, move: np.ndarray) -> Sites:
        sites = {}
        for t, site in self.sites.items():
            n = site.nu.shape[1]
            sites[t] = site.plus(Site(site.a, site.centre, move[:, :n], move[:, n : 2 * n]))
            move = move[:, 2 * n :]
        return sites


class Propagation(Refinement):
    """size: the nodes in each row. parameters: those that are integrated out with the effects."""

    size: int

    def __init__(self, h: HLikelihood, size: int, parameters: np.ndarray = NONE) -> None:
        self.size, self.nodes, self._h, at = size, size, h, h.coordinates
        self._inputs = site_inputs(h, np.append(np.arange(at.n_random), parameters))
        self._parameters = parameters
        if len(at.beta) and not len(parameters) and is_linear_in_beta(h):
            self.restricted = Propagation(h, size, at.beta)

    @property
    def _border(self) -> Border:
        return Border.joined(self._h, np.arange(self._h.coordinates.n_random), self._parameters)

    def on(self, h: HLikelihood, x: Any) -> "Propagation":
        return Propagation(h, self.size)

    def _expand(self, x: np.ndarray, sites: Sites) -> Expansion:
        h = self._h
        natural = h.factors.times(h.factors.matrices(x), x)
        terms = [
            sites[t].expansion(term, term.inputs_at(natural))
            if t in sites
            else term.expand(natural)
            for t, term in enumerate(h.terms)
        ]
        return Expansion(h, x, terms)

    def _solved(self, x: np.ndarray, sites: Sites) -> LaplacePoint:
        border = self._border
        return LaplacePoint(border, quadratic_mode(border, partial(self._expand, sites=sites), x))

    def _sweep(self, point: LaplacePoint, sites: Sites) -> Sweep:
        variances = {t: point.leverages[t][a, a] for t, a in self._inputs.items()}
        found = {
            t: tilted(self._h.terms[t], point.expansion.terms[t].z, site, variances[t], self.size)
            for t, site in sites.items()
        }
        return Sweep(sites, point, variances, found)

    def _fixed_point(self, x: np.ndarray, sites: Sites, enough: float) -> tuple[Sweep, float]:
        """The last sweep, and how far short it is. Steps are mixed by Anderson's rule if they are
        slow, and damped if they mislead."""
        last: Any = None
        size, damping, anderson = np.inf, 1.0, None
        least, stalls = np.inf, 0
        while stalls < _MAX_STALLS:
            try:
                sweep = self._sweep(self._solved(x, sites), sites)
                if not sites:
                    return sweep, 0.0
                step, metric = sweep.step, sweep.metric
                reached = dot(step * metric, step * metric) ** 0.5
            except NoMode:
                reached = np.nan
            if reached < _SETTLED or _ROUND_OFF > reached > size:
                return sweep, 0.0
            if reached < enough:
                return sweep, reached
            least, stalls = (reached, 0) if reached < least / 2 else (least, stalls + 1)
            if not reached < 3 * size or stalls == _MAX_STALLS // 2:
                damping, anderson = damping / 2, None
                if last is None:
                    break
                sites = last.moved(damping * last.step)
                continue
            if anderson is None and _SLOW * size < reached < 0.1 * metric.size**0.5:
                anderson = Anderson(metric)
            move = anderson.move(sweep.vector, damping * step) if anderson else damping * step
            last, size, x, sites = sweep, reached, sweep.point.x, sweep.moved(move)
        raise NoMode("the sweeps did not settle")

    def _completed(
        self, point: LaplacePoint, sites: Sites, found: dict[int, Tilted]
    ) -> LaplacePoint:
        """The normal model with E as its adjusted profile."""
        before = point.expansion
        terms = [
            sites[t].expansion(local.term, local.z, found[t]) if t in sites else local
            for t, local in enumerate(before.terms)
        ]
        after = Expansion(self._h, point.x, terms)
        after.factored = before.factored
        completed = LaplacePoint(point.border, after)
        vars(completed)["traces"] = point.traces
        return completed

    def _laplace(self, point: Point) -> Sites:
        return {t: Site.of(point.expansion.terms[t], a) for t, a in self._inputs.items()}

    def _at(
        self, point: Point, near: Correction | None, slack: float
    ) -> tuple[LaplacePoint, Sites, float]:
        """Also how far each site lies from Laplace's, which changes less than either."""
        laplace, enough = self._laplace(point), (_ROUGHER * slack) ** 0.5
        known = (near and near.work) or {}
        sites = laplace | {t: laplace[t].plus(e) for t, e in known.items()}
        try:
            sweep, distance = self._fixed_point(point.x, sites, enough)
        except NoMode:
            if not known:
                raise
            sweep, distance = self._fixed_point(point.x, laplace, enough)
        gaps = {
            t: e.site.about(laplace[t].centre).plus(laplace[t], -1.0)
            for t, e in sweep.tilted.items()
        }
        return self._completed(sweep.point, sweep.sites, sweep.tilted), gaps, distance

    def at(self, point: Point, near: Correction | None = None, slack: float = 0.0) -> Correction:
        own, gaps, distance = self._at(point, near, slack)
        gradient = own.partial_gradient.copy()
        gradient[:, own.border.coordinates] = 0
        return Correction(own.value, gradient, work=gaps, shortfall=distance**2)

    def early_gradient(self, point: LaplacePoint, sweeps: int) -> np.ndarray:
        """That after a few sweeps from Laplace's sites."""
        sites = self._laplace(point)
        for _ in range(sweeps):
            found = self._sweep(point, sites).tilted
            sites = {t: each.site for t, each in found.items()}
            point = self._solved(point.x, sites)
        return self._completed(point, sites, found).partial_gradient

    def by_cluster(self, point: Point) -> np.ndarray:
        return self._at(point, None, 0.0)[0].by_cluster(Clusters.of(self._h))


def is_linear_in_beta(h: HLikelihood) -> bool:
    """Whether beta enters the rows as the effects do, so that the same sweeps integrate it out."""
    try:
        site_inputs(h, np.append(np.arange(h.coordinates.n_random), h.coordinates.beta))
    except OverLimit:
        return False
    return True


def has_sites(h: HLikelihood, reml: bool) -> bool:
    """Whether any row needs one. A model whose rows cannot have them is refused."""
    integrated = h.coordinates.beta if reml and is_linear_in_beta(h) else NONE
    try:
        return bool(site_inputs(h, np.append(np.arange(h.coordinates.n_random), integrated)))
    except OverLimit as reason:
        raise OverLimit(
            "Expectation propagation needs normal effects and one random predictor in each row, "
            f"but {reason}. Use method='auto', which chooses among the methods that apply."
        ) from None
