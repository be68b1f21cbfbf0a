"""Another algorithm's scores and estimates beside the exact ones."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize

from hlik.criteria.method import Method
from hlik.errors import NoMode
from hlik.results.coefficients import Coefficients, coefficients
from hlik.solvers.iwls import fixed_point
from hlik.solvers.start import checked_start
from hlik.solvers.verdict import Solution
from hlik.terms.model import match_name

AGREEMENT = 0.01  # standard errors
_SINGULAR = 1e10  # the condition number of the scores' slopes

Score = Callable[[dict[str, np.ndarray]], Mapping[str, Any]]


class Verifier:
    """Works in the coefficients as the user sees them, in the order of `tidy`."""

    def __init__(self, method: Method, solution: Solution) -> None:
        self._x = method.h.factors.reported(solution.at.x[0], is_moderate=True)[None]
        self._method = method.centred(self._x)
        self._table: Coefficients = coefficients(method, solution)
        self._at = self._method.h.coordinates
        self._unknowns = {u.name: u for u in self._at.unknowns if not u.is_random}
        self._component = self._table.estimate.index.get_level_values("component")
        self._free = (self._table.status == "").to_numpy()

    def _shown(self, x: np.ndarray) -> dict[str, np.ndarray]:
        values = self._at.values(x[0])
        return {name: self._at.model.unknowns[name].shown(each) for name, each in values.items()}

    def _vector(self, x: np.ndarray) -> np.ndarray:
        values = self._shown(x)
        return np.concatenate([np.zeros(0), *(values[name] for name in self._unknowns)])

    def _point(self, given: Mapping) -> np.ndarray:
        """x at the estimates, with these values laid over them."""
        values, x = self._at.values(self._x[0]), self._x.copy()
        overlaid = self._at.model.overlay(values, given, "estimates")
        for name, unknown in self._unknowns.items():
            self._at.place(x[0], unknown, overlaid[name])
        return x

    def _in_coefficients(self, x: np.ndarray, score: np.ndarray) -> np.ndarray:
        values, parts = self._at.values(x[0]), [np.zeros(0)]
        for name, unknown in self._unknowns.items():
            part = np.full(unknown.size, np.nan)
            own = score[0, self._at.of_unknown[unknown]]
            part[self._at.free[unknown]] = self._at.roots[unknown].T @ own
            parts.append(part / unknown.shown_slope(values[name]))
        return np.concatenate(parts)

    def _scores(self, x: np.ndarray, score: Score | None) -> tuple[np.ndarray, np.ndarray]:
        """The exact scores, and the user's with NaN where they give none."""
        x, exact = self._method.equations(x)
        own = np.full(len(self._free), np.nan)
        returned = {} if score is None else score(self._shown(x))
        if not isinstance(returned, Mapping):
            raise TypeError("`score` must return a dict of derivatives by component.")
        for component, values in returned.items():
            name = match_name("component returned by `score`:", component, self._unknowns)
            if np.size(values) != self._unknowns[name].size:
                raise ValueError(
                    f"`score` returned {np.size(values)} derivatives for {name!r}, which has "
                    f"{self._unknowns[name].size} coefficients."
                )
            own[self._component == name] = np.ravel(values)
        return self._in_coefficients(x, exact), own

    def _root(self, score: Score, given: np.ndarray) -> np.ndarray:
        """Where the user's scores vanish, with the exact ones for the coefficients they omit."""
        centre, errors = self._vector(self._x), self._table.std_error.to_numpy()[self._free]

        def moved(step: np.ndarray) -> np.ndarray:
            vector = centre.copy()
            vector[self._free] += (step - 1) * errors  # around 1, where MINPACK's steps are sound
            return vector

        def equations(step: np.ndarray) -> np.ndarray:
            values = {name: moved(step)[self._component == name] for name in self._unknowns}
            exact, own = self._scores(self._point(values), score)
            return np.where(given, own, exact)[self._free] * errors

        try:
            rates = np.atleast_2d(optimize.approx_fprime(np.ones(len(errors)), equations, 1e-3))
            # Scores that do not fix their coefficients, such as constant ones, have no root.
            sizes = np.linalg.norm(rates, axis=1)
            if not (sizes > 0).all() or not np.linalg.cond(rates / sizes[:, None]) < _SINGULAR:
                return centre + np.nan
            found = optimize.root(
                lambda step: equations(step) / sizes, np.ones(len(errors)), options={"eps": 1e-8}
            )
        except NoMode:
            return centre + np.nan
        return moved(found.x) if np.abs(found.fun).max() < 1e-5 else centre + np.nan

    def of_user(self, score: Score | None, estimates: Mapping | None) -> pd.DataFrame:
        x = self._x if estimates is None else self._point(estimates)
        exact, own = self._scores(x, score)
        if score is not None and np.isnan(own[self._free]).all():
            raise ValueError("`score` returned no derivative of a free coefficient to check.")
        if estimates is None and score is not None:
            return self._report(self._root(score, ~np.isnan(own)), own, exact)
        return self._report(self._vector(x), own, exact)

    def of_iwls(self, method: Method) -> pd.DataFrame:
        """`method`'s GLMs, run from scratch with no step of Newton's."""
        method = method.centred(self._x)
        try:
            reached = fixed_point(method, checked_start(method)[1][None])
        except NoMode as reason:
            raise ValueError(f"IWLS broke down on this model: {reason}.") from None
        own = method.interlinked.sweep(self._x, reached.correction).score
        exact = self._scores(self._x, None)[0]
        return self._report(self._vector(reached.x), self._in_coefficients(self._x, own), exact)

    def _report(self, other: np.ndarray, own: np.ndarray, exact: np.ndarray) -> pd.DataFrame:
        table = self._table.estimate.to_frame("estimate").assign(checked_estimate=other)
        table["distance"] = (other - table["estimate"]) / self._table.std_error
        table = table.assign(exact_score=exact, checked_score=own)
        table["agrees"] = table["distance"].abs() < AGREEMENT
        return table[self._free].reset_index()
