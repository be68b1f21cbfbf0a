"""A test marked `on_each_backend` runs once for each, and `on_backend` sends its work there."""

from dataclasses import dataclass

import numpy as np
import pytest

from hlik.backends.choice import run_on

on_each_backend = pytest.mark.usefixtures("backend")


@dataclass
class Run:
    """case: the test and its other parameters. calls: of `once`, so far."""

    backend: str = "numpy"
    case: str | None = None
    calls: int = 0


runs, _found = [Run()], {}


def on_backend(n_rows, work):
    """`work` takes a function that puts an array on the backend."""
    with np.errstate(all="ignore"):
        return run_on(runs[-1].backend, n_rows, work)[0]


def once(reference):
    """A costly expected value, which the backends of a case share."""
    if (run := runs[-1]).case is None:
        return reference()
    run.calls += 1
    if (key := (run.case, run.calls)) not in _found:
        _found[key] = reference()
    return _found[key]
