"""The estimates of beta and tau in the user's units, with their boundaries marked."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from hlik.cores import cached_property
from hlik.criteria.method import Method
from hlik.results.covariance import parameter_covariance
from hlik.results.degrees import Degrees, satterthwaite, t_p_value, t_quantile
from hlik.results.sandwich import sandwich_degrees
from hlik.results.singular import centred_slopes, reported_factors
from hlik.solvers.verdict import Solution


@dataclass(frozen=True)
class Coefficients:
    """All in the order of `estimate`, which is indexed by component and term.

    status: "", "held", "boundary" or "undetermined".
    engine_covariance: before a lone constant is shown through its link.
    outward: the direction in which the estimates run to their boundary.
    ranks: for each factor, its name, its number of effects and the rank of their covariance.
    find_degrees: gives the rule for the degrees of freedom, which costs passes over the data.
    """

    estimate: pd.Series
    covariance: pd.DataFrame
    status: pd.Series
    engine_covariance: np.ndarray
    outward: np.ndarray
    ranks: list[tuple[str, int, int]]
    find_degrees: Callable[[], Degrees]

    @property
    def _errors(self) -> np.ndarray:
        errors = np.sqrt(self.covariance.to_numpy().diagonal())
        return np.where(self.status.to_numpy() == "", errors, np.nan)

    @property
    def std_error(self) -> pd.Series:
        return pd.Series(self._errors, self.status.index)

    @cached_property
    def degrees(self) -> Degrees:
        return self.find_degrees()

    @cached_property
    def df(self) -> np.ndarray:
        df = self.degrees.each(sparse.eye_array(len(self.status)))
        return np.where(np.isnan(self._errors), np.nan, df)

    @property
    def p_value(self) -> np.ndarray:
        return t_p_value(self.estimate.to_numpy() / self._errors, self.df)

    def tidy(self, level: float) -> pd.DataFrame:
        index, estimate, errors = self.estimate.index, self.estimate.to_numpy(), self._errors
        margin = errors * t_quantile((1 + level) / 2, self.df)
        columns = {name: index.get_level_values(name) for name in index.names}
        columns |= {"estimate": estimate, "std_error": errors, "df": self.df}
        columns |= {"statistic": estimate / errors, "p_value": self.p_value}
        columns |= {"conf_low": estimate - margin, "conf_high": estimate + margin}
        return pd.DataFrame(columns)

    def named(self, status: str) -> str:
        return ", ".join(
            f"{name} [{term}]" for name, term in self.status.index[self.status == status]
        )


def coefficients(
    method: Method,
    solution: Solution,
    of_parameters: np.ndarray | None = None,
    x: np.ndarray | None = None,
    is_sandwich: bool = False,
) -> Coefficients:
    """With the method's own covariance unless one is given, and at x if not at the solution."""
    if of_parameters is None:
        of_parameters = parameter_covariance(method, solution)
    at = method.h.coordinates
    unknowns = [unknown for unknown in at.unknowns if not unknown.is_random]
    index = at.labels
    values = at.values(solution.at.x[0] if x is None else x)
    estimate = np.concatenate([np.zeros(0), *(values[unknown.name] for unknown in unknowns)])
    free = np.concatenate([np.zeros(0, dtype=bool), *(at.free[unknown] for unknown in unknowns)])
    basis = linalg.block_diag(np.zeros((0, 0)), *(at.bases[unknown] for unknown in unknowns))
    factors = reported_factors(solution.at.point.expansion)
    centred = of_parameters
    for _ in range(2):
        centred = centred_slopes(factors, centred, at.n_random).T
    covariance = np.zeros((len(index), len(index)))
    basis = sparse.csr_array(basis) if len(at.sparse) else basis
    covariance[np.ix_(free, free)] = basis @ (basis @ centred).T

    def find_degrees() -> Degrees:
        of_all = sparse.eye_array(len(free), format="csr")[:, free] @ sparse.csr_array(basis)
        if is_sandwich and solution.is_maximum:
            return sandwich_degrees(method, solution, of_all)
        return satterthwaite(method, solution, of_parameters, of_all)

    status = np.where(free, "", "held").astype(object)
    outward = np.zeros(len(index))
    combined = sum(solution.outward, np.zeros(len(method.searched)))
    for direction in [
        *solution.undetermined,
        *solution.outward,
        *[combined] * bool(solution.outward),
    ]:
        move = np.zeros(at.size)
        move[method.searched] = (
            solution.curvature.without_drift(direction) if solution.curvature else direction
        )
        # Near a correlation of 1 its slope is huge, and would hide the others that take part.
        most, centred_move = 10 * np.linalg.norm(move), centred_slopes(factors, move, 0)
        for each in factors:
            own = each.factor.parameters[each.factor.width :]
            centred_move[own] = np.clip(centred_move[own], -most, most)
        for unknown, label, rate in at.involved(centred_move):
            place = list(index).index((unknown.name, label))
            status[place], covariance[place], covariance[:, place] = "undetermined", np.nan, np.nan
            if direction is combined:
                status[place], outward[place], estimate[place] = "boundary", rate, rate * np.inf
    for each in factors:
        own = np.flatnonzero(free)[each.factor.parameters - at.n_random]
        edge, lost = own[each.outward != 0], own[each.is_undetermined]
        status[edge], status[lost] = "boundary", "undetermined"
        outward[edge] = each.outward[each.outward != 0]
        estimate[edge] = outward[edge] * np.inf
        covariance[[*edge, *lost]] = covariance[:, [*edge, *lost]] = np.nan

    parts = np.split(estimate, np.cumsum([unknown.size for unknown in unknowns]))
    shown = np.concatenate(
        [parts[-1], *(u.shown(p) for u, p in zip(unknowns, parts, strict=False))]
    )
    slope = np.concatenate(
        [parts[-1], *(u.shown_slope(p) for u, p in zip(unknowns, parts, strict=False))]
    )
    return Coefficients(
        pd.Series(shown, index),
        pd.DataFrame(covariance * np.outer(slope, slope), index, index, copy=False),
        pd.Series(status, index, dtype=object),
        covariance,
        outward,
        [
            (each.factor.term.name.partition(" for ")[2], each.factor.width, each.rank)
            for each in factors
        ],
        find_degrees,
    )


def moves_between(start: Coefficients, end: Coefficients) -> pd.Series:
    """In `start`'s errors. Reaching or leaving a boundary counts as the other's Wald distance."""
    moves = (end.estimate - start.estimate) / start.std_error
    # A variance lies 1 / se(log variance) of its own standard errors from 0.
    crossing = np.sign(end.estimate - start.estimate) / start.std_error.fillna(end.std_error)
    return moves.where(np.isfinite(moves), crossing).fillna(0.0)
