"""The two-group mixture for many differences d with known variances psi, and its optimal tests.

null          with probability p0,  d ~ N(0,  psi + sigma2)
alternative   otherwise,            d ~ N(mu, psi + tau2)
"""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from hlik.criteria.methods import METHODS
from hlik.derivatives.likelihood import HLikelihood
from hlik.families.special import LOG_2PI, softplus
from hlik.solvers.newton import Search
from hlik.solvers.root import find_root
from hlik.solvers.verdict import Solution
from hlik.terms.model import Model
from hlik.terms.term import Term
from hlik.terms.unknown import dispersion

_SAMPLED = 1000  # variances, by which a threshold is first bracketed


def _mixture(
    d: Array, psi: Array, share: Array, mu: Array, log_sigma2: Array, log_tau2: Array
) -> Array:
    """`share` is the logit of 2 (1 - p0). With p0 above a half, the groups cannot swap names."""

    def normal(error: Array, log_added: Array) -> Array:
        variance = psi + jnp.exp(log_added)
        return -(error**2 / variance + jnp.log(variance) + LOG_2PI) / 2

    log_other = -softplus(-share) - np.log(2)
    null = jnp.log1p(-jnp.exp(log_other)) + normal(d, log_sigma2)
    other = log_other + normal(d - mu, log_tau2)
    return null + softplus(other - null)


@dataclass(frozen=True)
class Mixture:
    p0: float
    mu: float
    sigma2: float
    tau2: float

    def log_ratio(self, d: np.ndarray, psi: np.ndarray) -> np.ndarray:
        """Of the alternative's density to the null's."""
        null, other = psi + self.sigma2, psi + self.tau2
        return (d**2 / null - (d - self.mu) ** 2 / other + np.log(null / other)) / 2

    def false_rejections(self, psi: np.ndarray, threshold: float) -> float:
        """p0 times the null's mean chance of a log-ratio this high, a quadratic in a normal z."""
        null, other = psi + self.sigma2, psi + self.tau2
        a, b = (1 - null / other) / 2, abs(self.mu) * np.sqrt(null) / other
        c = self.log_ratio(0 * psi, psi) - threshold
        is_real = b**2 > 4 * a * c
        q = -(b + np.sqrt(np.where(is_real, b**2 - 4 * a * c, 1))) / 2
        beyond, far = special.ndtr(-c / q), q / np.where(a == 0, 1e-300, a)
        chance = np.where(a >= 0, beyond + special.ndtr(far), beyond - special.ndtr(-far))
        return self.p0 * float(np.where(is_real, chance, c > 0).mean())

    def threshold(self, log_ratios: np.ndarray, psi: np.ndarray, fdr: float) -> tuple[float, float]:
        """The lowest log-ratio whose estimated marginal FDR is within `fdr`, and that rate."""
        ordered, n = -np.sort(-log_ratios), len(psi)
        typical = psi if n <= _SAMPLED else np.quantile(psi, (np.arange(_SAMPLED) + 0.5) / _SAMPLED)

        def rate(k: int, psi: np.ndarray) -> float:
            count = np.searchsorted(-ordered, -ordered[k - 1], side="right")
            return n * self.false_rejections(psi, ordered[k - 1]) / count

        spaced = np.geomspace(1, n, _SAMPLED).round() if n > _SAMPLED else range(1, n + 1)
        ranks = sorted(set(map(int, spaced)))
        near = [k for k in ranks if rate(k, typical) <= 1.02 * fdr]
        low = next((k for k in near[::-1] if rate(k, psi) <= fdr), 0)
        high = next((k for k in ranks if k > low), n + 1)
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if rate(middle, psi) <= fdr else (low, middle)
        return (ordered[low - 1], rate(low, psi)) if low else (np.inf, 0.0)


def _starts(d: np.ndarray, psi: np.ndarray) -> list[dict[str, float]]:
    """The alternative takes the largest differences: of both signs, or of one."""
    z, found = d / np.sqrt(psi), []
    inner = max(np.median(d**2) / 0.455 - np.median(psi), 0.05)
    for size in (np.abs(z), z, -z):
        far = size >= np.quantile(size, 0.9)
        tau2 = max(d[far].var(), 0.5)
        found.append(
            {
                "share": -1.5,
                "mu": d[far].mean(),
                "log_sigma2": np.log(inner),
                "log_tau2": np.log(tau2),
            }
        )
    return found


def fitted_mixture(d: np.ndarray, psi: np.ndarray) -> tuple[Mixture, float, Solution]:
    """By marginal likelihood, in units of a typical standard error. The best start is pursued."""
    unit = float(np.sqrt(np.median(psi)))
    d, psi = d / unit, psi / unit**2
    starts = _starts(d, psi)
    unknowns: dict[str, Any] = {
        name: dispersion(name, start=value) for name, value in starts[0].items()
    }
    h = HLikelihood(Model(Term(_mixture, d=d, psi=psi, **unknowns)))
    method = METHODS["laplace"](h, False)
    points = [h.coordinates.point({k: np.array([e]) for k, e in each.items()}) for each in starts]
    reached = [Search(method, method.at(x[None])).approach(tolerance=0.3) for x in points]
    best = max(range(len(points)), key=lambda k: reached[k].value[0])
    solution = find_root(Search(method, reached[best], points[best]), "newton")
    share, mu, *logs = (h.coordinates.values(solution.at.x[0])[name].item() for name in unknowns)
    variances = (each * unit**2 if each > 1e-8 else 0.0 for each in np.exp(logs))
    mixture = Mixture(1 - special.expit(share) / 2, mu * unit, *variances)
    return mixture, float(solution.at.value[0] - len(d) * np.log(unit)), solution
