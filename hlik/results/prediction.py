"""The uncertainty of any expression in the fitted unknowns."""

import numpy as np

from hlik.criteria.interlinked import gamma_weights
from hlik.criteria.laplace import LaplacePoint
from hlik.criteria.method import Method
from hlik.criteria.mode import positive_factor
from hlik.derivatives.coordinates import apply
from hlik.errors import NoMode
from hlik.linalg.bordered import Border
from hlik.linalg.factor import NotPositiveDefinite
from hlik.results.covariance import parameter_covariance
from hlik.solvers.newton import Solution
from hlik.terms.expression import Expression


def prediction_variance(method: Method, solution: Solution, expression: Expression) -> np.ndarray:
    """That of its effects given the parameters, plus that of the parameters as the effects follow.

    Effects in a dispersion take their information from its augmented GLM.
    """
    h, expansion = method.h, solution.at.point.expansion
    at, mapped = h.coordinates, h.coordinates.input(expression, expression.size)
    slopes = np.zeros((at.size - at.n_random, expression.size))
    slopes[mapped.columns - at.n_random] = mapped.design
    variance, mean = np.zeros(expression.size), method.mean_border
    later = np.setdiff1d(at.b, mean.information.effects)
    try:
        for border in (mean, Border.of(h, later, np.setdiff1d(at.tau, method.interlinked.alpha))):
            if (rows := mapped.effects_on(border.information.effects)) is None:
                continue
            weighted = expansion
            if border is not mean and len(at.v):
                weighted = gamma_weights(expansion, border, LaplacePoint(mean, expansion).leverages)
            if method.joint and np.isin(rows.indices, at.b).any():
                border = Border.of(h, border.information.effects, mapped.columns)
            factor = (
                positive_factor(border, weighted)[0]
                if border is not mean
                else mean.factor(expansion)
            )
            variance += border.information.variances(factor.sparse, rows)
            slopes[border.parameters - at.n_random] -= apply(rows, factor.regression[0])
    except (NoMode, NotPositiveDefinite):
        return variance + np.nan  # only where the search failed, which the fit reports
    return variance + (parameter_covariance(method, solution) @ slopes * slopes).sum(axis=0)
