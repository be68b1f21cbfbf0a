"""Warnings, internal failures and the wording that error messages share."""

from collections.abc import Iterable
from difflib import get_close_matches
from typing import Any


class ConvergenceWarning(UserWarning):
    """A fit did not reach a maximum of its criterion."""


class OverLimit(ValueError):
    """A model is past a stated limit of the method."""


class NoMode(ArithmeticError):
    """The effects have no maximum at these parameters. Solvers catch it and step back."""


def unknown_name(kind: str, name: object, valid: Iterable[object]) -> ValueError:
    """The error for a name that is not among the valid ones, with the nearest of them."""
    names = [str(each) for each in valid]
    by_lower_case = {each.lower(): each for each in names}
    nearest = get_close_matches(str(name).lower(), by_lower_case, n=1, cutoff=0.5)
    hint = f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""
    listed = ", ".join(map(repr, names[:20])) + (", ..." if len(names) > 20 else "")
    return ValueError(f"Unknown {kind} {name!r}.{hint} Choose from: {listed or 'none'}.")


def row_name(labels: Any, position: int) -> str:
    """How a message names a row: by its label in the user's index."""
    label = labels[position]
    return repr(label) if isinstance(label, str) else str(label)
