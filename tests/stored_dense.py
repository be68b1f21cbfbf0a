"""Reference values that take long to compute, kept in the folder stored_dense.

Each is computed by a function in the test that reads it. To compute and store them afresh, run
those tests in one process:

    HLIK_DENSE=write HLIK_THOROUGH=all pytest tests/criteria/test_engine.py -k "numpy or not jax"
"""

import json
import os
import re
from collections import Counter
from functools import cache
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

FOLDER = Path(__file__).with_suffix("")
_calls = Counter()


@cache
def _entries(path):
    return json.loads(path.read_text()) if path.exists() else {}


def _place(label):
    """The file of the running test's module, and a key that its backends share."""
    current = os.environ["PYTEST_CURRENT_TEST"].removesuffix(" (call)")
    module, _, test = current.partition("::")
    test = re.sub(r"\[(numpy|jax)\]|(?<=\[)(numpy|jax)-|-(numpy|jax)(?=[-\]])", "", test)
    _calls[current, label] += 1
    return FOLDER / f"{Path(module).stem}.json", f"{test} {label} {_calls[current, label]}"


def _plain(tree):
    if isinstance(tree, dict):
        return {"dict": {key: _plain(each) for key, each in tree.items()}}
    if isinstance(tree, tuple):
        return {"tuple": [_plain(each) for each in tree]}
    return np.asarray(tree, dtype=float).tolist()


def _arrays(plain):
    if not isinstance(plain, dict):
        return np.array(plain)
    if "dict" in plain:
        return {key: _arrays(each) for key, each in plain["dict"].items()}
    return tuple(_arrays(each) for each in plain["tuple"])


def stored(label, compute, given=()):
    """What `compute()` gave, which may be arrays in dicts and tuples.

    given: numbers that it depends on. If they have moved, the stored value is stale.
    """
    path, key = _place(label)
    entries = _entries(path)
    given = np.concatenate([[], *map(np.ravel, jax.tree.leaves(given))])
    if os.environ.get("HLIK_DENSE") == "write":
        entries[key] = {"given": given.tolist(), "value": _plain(compute())}
        lines = (
            f"{json.dumps(k)}:{json.dumps(entries[k], separators=',:')}" for k in sorted(entries)
        )
        path.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    advice = "Run this test with HLIK_DENSE=write."
    if key not in entries:
        pytest.fail(f"{path.name} has no value for {key!r}. {advice}")
    before = np.array(entries[key]["given"])
    # The estimates of a fit, at which some values are taken, may move this far.
    if before.shape != given.shape or not np.allclose(given, before, rtol=0, atol=1e-5):
        pytest.fail(
            f"The value of {key!r} is stale: it was made for {before}, not {given}. {advice}"
        )
    return _arrays(entries[key]["value"])


def value_and_gradient(criterion, values, given=()):
    return stored(
        "gradient", lambda: jax.jit(jax.value_and_grad(criterion))(values), (values, given)
    )


def gradient_and_hessian(label, criterion, values, given=()):
    """In the values as `ravel_pytree` lays them out."""

    def compute():
        flat, unravel = ravel_pytree(values)
        gradient = jax.grad(lambda flat: criterion(unravel(flat)))
        return jax.jit(jax.jacfwd(lambda flat: (gradient(flat),) * 2, has_aux=True))(flat)[::-1]

    return stored(label, compute, (values, given))
