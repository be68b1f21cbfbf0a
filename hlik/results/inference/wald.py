"""Wald tests of linear hypotheses and of whole terms."""

import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic.utils.constraints import LinearConstraints
from scipy import special

from hlik.cores import cached_property
from hlik.errors import unknown_name
from hlik.results.fitted import Fitted
from hlik.results.inference.degrees import Sampling, sampling
from hlik.terms.model import match_name
from hlik.terms.unknown import Unknown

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


class _Joint(list[Any]):
    """Hypotheses to test together, of which any may be a matrix."""


def _is_joint(given: Any) -> bool:
    is_list = isinstance(given, list | tuple) and len(given) > 0
    return isinstance(given, _Joint) or (is_list and isinstance(given[0], str | Mapping))


def _read(given: Any, labels: list[str], terms: list[str], kept: int) -> Hypothesis:
    """A matrix need have weights only for the first `kept` labels."""
    if isinstance(given, str):
        return _from_text(given, labels, terms)
    if isinstance(given, Mapping | pd.Series):
        weights = {match_name("term", label, labels): each for label, each in given.items()}
        given = [weights.get(label, 0.0) for label in labels]
    elif _is_joint(given):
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


def _test(name: str, hypothesis: Hypothesis, law: Sampling) -> list[float]:
    matrix, target = hypothesis
    used = matrix.any(axis=0)
    own, covariance = matrix[:, used], law.covariance[np.ix_(used, used)]
    excess, variance = own @ law.estimate[used] - target, own @ covariance @ own.T
    errors, count = np.sqrt(np.diag(variance)), len(matrix)
    if not (errors > 0).all():  # held, or on a boundary
        return [np.nan, np.nan, np.nan, count, np.nan, np.nan]
    correlation = variance / np.outer(errors, errors)
    if np.linalg.eigvalsh(correlation)[0] < 1e-13:
        raise ValueError(f"The contrasts of {name} repeat each other. Drop the redundant ones.")
    statistic = float(excess / errors @ np.linalg.solve(correlation, excess / errors)) / count
    df, multiplier = law.degrees(matrix)
    statistic *= multiplier
    p = (
        special.fdtrc(count, df, statistic)
        if not df > 1e9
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


class _Type3:
    """Gives the contrasts of a term, and leaves any other hypothesis as it is."""

    def __init__(self, fitted: Fitted, unknown: Unknown, columns: _Columns) -> None:
        line = fitted.model.description.predictors.get(unknown.name)
        self._grid, self._columns = line and line.grid, columns
        self._terms = {"".join(term.split()): term for term in columns.terms}

    @cached_property
    def _balanced(self) -> pd.DataFrame:
        return self._grid.balanced() if self._grid else pd.DataFrame()

    def __call__(self, given: Any) -> Any:
        """A term that no other contains is tested by its own coefficients, which suits empty
        cells."""
        if _is_joint(given):
            return _Joint(map(self, given))
        if not isinstance(given, str) or not (term := self._terms.get("".join(given.split()))):
            return given
        columns = self._columns
        rows = self._balanced.loc[self._balanced.index == ("1" if term == "Intercept" else term)]
        rows = rows.reindex(columns=columns.labels, fill_value=0.0).to_numpy()
        is_last = not rows[:, np.array(columns.terms) != term].any()
        return term if not len(rows) or (is_last and columns.labels != columns.kept) else rows


def wald_table(
    fitted: Fitted, unknown: Unknown, hypothesis: Any, errors: str, df: str, is_type_3: bool
) -> pd.DataFrame:
    law, columns = sampling(fitted, unknown, errors, df), _Columns(fitted, unknown)
    asked: dict[str, Any] = {term: term for term in columns.terms[: len(columns.kept)]}
    if hypothesis is not None:
        asked = {hypothesis if isinstance(hypothesis, str) else "contrast": hypothesis}
    if is_type_3:
        asked = dict(zip(asked, map(_Type3(fitted, unknown, columns), asked.values()), strict=True))
    rows = []
    for name, given in asked.items():
        read = _read(given, columns.labels, columns.terms, len(columns.kept))
        found = columns.estimable(name, read)
        rows.append([np.nan] * len(_COLUMNS) if found is None else _test(repr(name), found, law))
    return pd.DataFrame(rows, pd.Index(list(asked), name="hypothesis"), _COLUMNS)
