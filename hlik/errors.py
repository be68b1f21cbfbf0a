"""Warnings, internal failures and the wording that error messages share."""

from collections.abc import Iterable
from difflib import get_close_matches
from numbers import Integral
from typing import Any

import numpy as np


class ConvergenceWarning(UserWarning):
    """A fit did not reach a maximum of its criterion."""


class ApproximationWarning(UserWarning):
    """A fit's method is too rough an approximation for this model and these data."""


class OverLimit(ValueError):
    """A model is past a stated limit of the method."""


class NoMode(ArithmeticError):
    """The effects have no maximum at these parameters. Solvers catch it and step back."""


class IndefiniteMean(NoMode):
    """I_beta is not positive definite, so the restricted likelihood has no value."""

    def __str__(self) -> str:
        return "I_beta, the information of h for the mean, is indefinite"


class NotPositiveDefinite(ArithmeticError):
    """A matrix has no Cholesky factor."""


class OutOfDeviceMemory(MemoryError):
    """A search needs more memory than its devices have."""


def unknown_name(kind: str, name: object, valid: Iterable[object], most: int = 20) -> ValueError:
    """The error for a name that is not among the valid ones, with the nearest of them."""
    names = [str(each) for each in valid]
    by_lower_case = {each.lower(): each for each in names}
    nearest = get_close_matches(str(name).lower(), by_lower_case, n=1, cutoff=0.5)
    hint = f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""
    listed = ", ".join(map(repr, names[:most])) + (", ..." if len(names) > most else "")
    return ValueError(f"Unknown {kind} {name!r}.{hint} Choose from: {listed or 'none'}.")


def row_name(labels: Any, position: int) -> str:
    """How a message names a row: by its label in the user's index."""
    label = labels[position]
    return repr(label) if isinstance(label, str) else str(label)


def require_choice(option: str, value: object, valid: list[Any]) -> None:
    if not isinstance(value, str | int | np.bool_ | None) or value not in valid:
        raise unknown_name(f"value of `{option}`:", value, valid)


def require_count(option: str, value: object, least: int = 1) -> None:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise ValueError(f"`{option}` must be a whole number of {least} or more, not {value!r}.")
