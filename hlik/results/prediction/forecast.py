"""The mean of a new row given its subject's correlated errors in the fit.

With z the standardised errors of the subject's rows, R their correlation and r theirs with the new
one, the mean is mu + sqrt(phi) r' inv(R) z, and the variance is phi (1 - r' inv(R) r).
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from hlik.results.fitted import Fitted
from hlik.results.prediction.components import Prediction
from hlik.terms.description import NewRows, Observed
from hlik.terms.expression import Expression
from hlik.terms.law import PRECISION
from hlik.terms.unknown import Role

_STEP = 1e-5


def _on_scale(line: Prediction, is_log: bool) -> tuple[np.ndarray, Expression]:
    """A line's natural value or its log, and the first-order change of that."""
    natural = line.link.from_eta(line.eta)
    slopes = np.asarray(line.link.slope(line.eta)) / (natural if is_log else 1.0)
    return np.log(natural) if is_log else natural, (line.rows.expression - line.eta) * slopes


class Forecast(Prediction):
    """A response's first line, linearised in every unknown where a row has a history.

    left: by row, the share of phi that the history leaves.
    is_repeat: whether the fit has a row of the same subject and time.
    """

    def __init__(
        self, fitted: Fitted, observed: Observed, new: pd.DataFrame | None, with_effects: bool
    ) -> None:
        super().__init__(fitted, observed.components[0], new, with_effects)
        self._observed, self.left = observed, np.ones(len(self.eta))
        self.is_repeat = np.zeros(len(self.eta), dtype=bool)
        if new is None or not with_effects or observed.errors is None:
            return
        frame = new.iloc[self.rows.kept]
        if (found := observed.reader.history(frame)) is None:
            return
        history, kept = found
        self._keep(kept)
        self.is_repeat = history.is_repeat
        if (is_tied := (history.slots >= 0).any(axis=1)).any():
            fitted.require_rows("A forecast from a subject's correlated errors")
            self._condition(history, frame.iloc[kept], np.flatnonzero(is_tied))

    def error(self, errors: str) -> tuple[np.ndarray, np.ndarray]:
        if (
            errors == "conditional" and self._observed.errors
        ):  # the correlations and variances are then known
            maps = {u: e for u, e in self.rows.expression.maps.items() if u.role is not Role.TAU}
            self.rows = replace(self.rows, expression=Expression(maps, self.rows.expression.offset))
        return super().error(errors)

    def _keep(self, own: np.ndarray) -> None:
        self.rows, self.eta = rows_at(self.rows, own), self.eta[own]
        self.left, self.is_repeat = self.left[own], self.is_repeat[own]

    def _log_phi(self, frame: pd.DataFrame, tied: np.ndarray) -> tuple[np.ndarray, Expression]:
        """In every new row. It is 0 where it is not needed, and NaN where it cannot be found."""
        line = Prediction(self._fitted, self._observed.components[1], frame.iloc[tied], True)
        value, change = _on_scale(line, is_log=True)
        found, own = np.zeros(len(frame)), tied[line.rows.kept]
        found[tied] = np.nan
        found[own] = value
        if PRECISION in self._observed.term.data:
            found[tied] -= np.log(self._observed.reader.precision(frame.iloc[tied]))
        return found, sparse.eye_array(len(frame), format="csc")[:, own] @ change

    def _condition(self, history: Any, frame: pd.DataFrame, tied: np.ndarray) -> None:
        fitted, observed, slots = self._fitted, self._observed, history.slots
        mean, dispersion = (Prediction(fitted, each, None, True) for each in observed.components)
        (mu, d_mu), (log_phi, d_log_phi) = _on_scale(mean, False), _on_scale(dispersion, True)
        log_phi = log_phi - observed.term.data.get(PRECISION, 0.0)
        new_log_phi, d_new_log_phi = self._log_phi(frame, tied)
        is_known = np.isfinite(new_log_phi)
        ratios = np.nan_to_num(np.exp((new_log_phi[:, None] - log_phi[slots]) / 2)) * (slots >= 0)
        errors = (observed.columns[0] - mu)[slots] * ratios

        def summed(weights: np.ndarray) -> sparse.csr_array:
            rows, places = np.nonzero(slots >= 0)
            entries = weights[rows, places], (rows, slots[rows, places])
            return sparse.csr_array(entries, shape=(len(slots), len(mu)))

        shape = observed.reader.correlation.coefficients
        slopes, self.left = history.regression(at := shape.evaluate(fitted.values))
        shift = (slopes * errors).sum(axis=1)
        in_shape = [
            ((history.regression(at + move)[0] - slopes) * errors).sum(axis=1) / _STEP
            for move in _STEP * np.eye(len(at))
        ]
        own, change = _on_scale(self, is_log=False)
        change += d_new_log_phi * (shift / 2) - summed(slopes * errors / 2) @ d_log_phi
        change += np.column_stack(in_shape) @ (shape - at) - summed(slopes * ratios) @ d_mu
        eta = np.where(shift == 0, self.eta, self.link.to_eta(own + shift))
        is_known &= np.isfinite(eta)
        self.eta = np.where(is_known, eta, self.eta)
        expression = change / np.asarray(self.link.slope(self.eta)) + self.eta
        self.rows = replace(self.rows, expression=expression)
        self._keep(np.flatnonzero(is_known))


def rows_at(rows: NewRows, own: np.ndarray) -> NewRows:
    """Those at these positions among the complete ones."""
    if len(own) == len(rows.kept):
        return rows
    loadings = {key: each[own] for key, each in rows.loadings.items()}

    def in_these(function: Any) -> Any:
        return function and (lambda values: function(values)[own])

    parts = rows.expression[own], rows.variance[own], rows.index, rows.kept[own]
    return NewRows(*parts, loadings, in_these(rows.variance_at), in_these(rows.shift_at))
