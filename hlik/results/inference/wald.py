"""Wald tests of linear hypotheses, with Satterthwaite's degrees of freedom where they apply."""

import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic.utils.constraints import LinearConstraints
from scipy import special

from hlik.errors import unknown_name
from hlik.results.fitted import Fitted
from hlik.terms.model import match_name
from hlik.terms.unknown import Role, Unknown

Hypothesis = tuple[np.ndarray, np.ndarray]  # L and r, in L coefficients = r
_COLUMNS = ["estimate", "std_error", "statistic", "df", "df_denominator", "p_value"]


def _quoted(text: str, labels: list[str]) -> str:
    """With backticks around the labels that need them, such as `a:b` and `g[T.b]`."""
    names = sorted((name for name in labels if name[:1].isalpha()), key=len, reverse=True)
    found = rf"`[^`]*`|(?<![\w.])({'|'.join(map(re.escape, names))})(?![\w.])"
    return re.sub(found, lambda match: f"`{match[1]}`" if match[1] else match[0], text)


def _from_text(text: str, labels: list[str], terms: list[str]) -> Hypothesis:
    letters = "".join(text.split())
    for names in (terms, labels):
        if any(chosen := ["".join(name.split()) == letters for name in names]):
            return np.eye(len(labels))[chosen], np.zeros(sum(chosen))
    try:
        constraints = LinearConstraints.from_spec(_quoted(text, labels), variable_names=labels)
    except Exception:
        error = unknown_name("term or hypothesis", text, dict.fromkeys([*terms, *labels]))
        raise ValueError(f"{error} Or write one like 'a - g[T.b] = 0'.") from None
    return np.atleast_2d(constraints.constraint_matrix), np.asarray(constraints.constraint_values)


def _read(given: Any, labels: list[str], terms: list[str], kept: int) -> Hypothesis:
    """A matrix need have weights only for the first `kept` labels."""
    if isinstance(given, str):
        return _from_text(given, labels, terms)
    if isinstance(given, Mapping | pd.Series):
        weights = {match_name("term", label, labels): each for label, each in given.items()}
        given = [weights.get(label, 0.0) for label in labels]
    elif isinstance(given, list | tuple) and given and isinstance(given[0], str | Mapping):
        matrices, targets = zip(*(_read(each, labels, terms, kept) for each in given), strict=True)
        return np.vstack(matrices), np.concatenate(targets)
    try:
        matrix = np.atleast_2d(np.asarray(given, dtype=float))
    except (TypeError, ValueError):
        raise TypeError(
            f"A hypothesis is text, a dict of weights or a matrix, not {given!r}."
        ) from None
    if (
        matrix.ndim != 2
        or matrix.shape[1] not in (kept, len(labels))
        or not np.isfinite(matrix).all()
    ):
        raise ValueError(
            f"A contrast needs a finite weight for each of {', '.join(labels[:kept])}."
        )
    return np.pad(matrix, [(0, 0), (0, len(labels) - matrix.shape[1])]), np.zeros(len(matrix))


class _Satterthwaite:
    """df = 2 (l' C l)^2 / var(l' C l), with C = inv(I_beta) as a function of tau."""

    def __init__(self, fitted: Fitted, unknown: Unknown) -> None:
        at, border = fitted.h.coordinates, fitted.method.mean_border
        own = np.searchsorted(at.beta, at.of_unknown[unknown])
        basis = np.zeros((unknown.size, len(at.beta)))
        basis[np.ix_(at.free[unknown], own)] = at.bases[unknown]

        def covariance(step: np.ndarray) -> np.ndarray:
            x = fitted.x.copy()
            x[at.tau] += step
            return basis @ border.factor(fitted.method.h.expand(x[None])).dense.inverse[0] @ basis.T

        tau = at.tau - at.n_random
        sizes, directions = np.linalg.eigh(fitted.covariance()[np.ix_(tau, tau)])
        errors = (directions * np.sqrt(np.maximum(sizes, 0))).T[sizes > 0]
        lengths = 1e-3 / np.maximum(np.linalg.norm(errors, axis=1), 1)
        self._covariance = covariance(np.zeros(len(tau)))
        self._slopes = [
            (covariance(length * error) - covariance(-length * error)) / (2 * length)
            for length, error in zip(lengths, errors, strict=True)
        ]

    @staticmethod
    def applies(fitted: Fitted, unknown: Unknown) -> bool:
        """Whether the response is normal, with a mean that is linear in beta and normal effects."""
        return unknown.role is Role.BETA and not fitted.h.non_quadratic

    def degrees(self, matrix: np.ndarray) -> float:
        """Several contrasts are made independent, and combined after Fai & Cornelius."""
        sizes, vectors = np.linalg.eigh(matrix @ self._covariance @ matrix.T)
        rows = vectors.T @ matrix
        spread = sum(((rows @ slope * rows).sum(axis=1) ** 2 for slope in self._slopes), 0 * sizes)
        each = 2 * sizes**2 / spread
        if len(each) == 1 or not 2 < each.min() < np.inf:
            return float(each.min())
        expected = (1 / (1 - 2 / each)).sum()
        return float(2 * expected / (expected - len(each)))


def _test(
    name: str, hypothesis: Hypothesis, estimate: np.ndarray, covariance: np.ndarray, degrees: Any
) -> list[float]:
    matrix, target = hypothesis
    used = matrix.any(axis=0)
    own, covariance = matrix[:, used], covariance[np.ix_(used, used)]
    excess, variance = own @ estimate[used] - target, own @ covariance @ own.T
    errors, count = np.sqrt(np.diag(variance)), len(matrix)
    if not (errors > 0).all():  # held, or on a boundary
        return [np.nan, np.nan, np.nan, count, np.nan, np.nan]
    correlation = variance / np.outer(errors, errors)
    if np.linalg.eigvalsh(correlation)[0] < 1e-13:
        raise ValueError(f"The contrasts of {name} repeat each other. Drop the redundant ones.")
    statistic = float(excess / errors @ np.linalg.solve(correlation, excess / errors)) / count
    df = degrees(matrix)
    p = (
        special.fdtrc(count, df, statistic)
        if df < 1e9
        else special.chdtrc(count, count * statistic)
    )
    shown = [excess[0], errors[0]] if count == 1 else [np.nan, np.nan]
    return [*shown, statistic, count, df, p]


class _Columns:
    """A component's coefficients, followed by the aliased columns that were dropped from it."""

    def __init__(self, fitted: Fitted, unknown: Unknown) -> None:
        self.kept = list(map(str, unknown.labels))
        line = fitted.model.description.predictors.get(unknown.name)
        aliases = line.aliases if line else pd.DataFrame()
        self.labels = self.kept + [label for _, label in aliases.columns]
        terms = [*(line.terms if line else self.kept), *(term for term, _ in aliases.columns)]
        self.terms = ["Intercept" if term == "1" else term for term in terms]
        self._weights = np.zeros((len(self.kept), aliases.shape[1]))
        self._weights[: len(aliases)] = aliases.to_numpy()  # a structure's own columns come last

    def estimable(self, name: str, hypothesis: Hypothesis) -> Hypothesis | None:
        """On the kept columns; None if the answer depends on which were dropped.

        A dropped column that is tested by itself, as in a whole term, adds nothing to the test.
        """
        (matrix, target), count = hypothesis, len(self.kept)
        is_idle = ~matrix[:, :count].any(axis=1) & (np.count_nonzero(matrix, axis=1) == 1)
        is_idle &= target == 0
        free = matrix[is_idle, count:].any(axis=0)
        own, others = matrix[~is_idle, :count], matrix[~is_idle, count:]
        excess = np.abs(own @ self._weights - others) > 1e-8 * (np.abs(own) @ np.abs(self._weights))
        if (len(own) or not is_idle.any()) and not excess[:, ~free].any():
            return own, target[~is_idle]
        warnings.warn(
            f"The test of {name!r} is NaN, since the data cannot estimate it: it depends on which "
            f"aliased column was dropped ({', '.join(self.labels[count:][:5])}).",
            stacklevel=5,
        )
        return None


def wald_table(fitted: Fitted, errors: str, unknown: Unknown, hypothesis: Any) -> pd.DataFrame:
    table, columns = fitted.with_errors(errors), _Columns(fitted, unknown)
    if hypothesis is None:
        asked = {term: term for term in columns.terms[: len(columns.kept)]}
    else:
        asked = {hypothesis if isinstance(hypothesis, str) else "contrast": hypothesis}
    is_normal = errors != "sandwich" and _Satterthwaite.applies(fitted, unknown)
    degrees = _Satterthwaite(fitted, unknown).degrees if is_normal else lambda _: np.inf
    own, rows = fitted.rows_of(unknown), []
    estimate = table.estimate.to_numpy()[own]
    covariance = table.covariance.to_numpy()[np.ix_(own, own)]
    for name, given in asked.items():
        read = _read(given, columns.labels, columns.terms, len(own))
        if (found := columns.estimable(name, read)) is None:
            rows.append([np.nan] * len(_COLUMNS))
        else:
            rows.append(_test(repr(name), found, estimate, covariance, degrees))
    return pd.DataFrame(rows, pd.Index(list(asked), name="hypothesis"), _COLUMNS)
