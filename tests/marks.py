"""Three sets of tests, by what they cost.

The quick ones always run. With HLIK_THOROUGH=1, as in CI, so do those that compile for long, and
further cases of each feature. HLIK_THOROUGH=all adds the slowest further cases.
"""

import os

import pytest

_LEVEL = os.environ.get("HLIK_THOROUGH")
thorough = pytest.mark.skipif(not _LEVEL, reason="HLIK_THOROUGH is not set")
exhaustive = pytest.mark.skipif(_LEVEL != "all", reason="HLIK_THOROUGH is not 'all'")
rare_on_jax = pytest.mark.rare_on_jax


def further(*values):
    return pytest.param(*values, marks=thorough)


def rare(*values):
    return pytest.param(*values, marks=exhaustive)


def thinned(cases, every):
    """Seeded cases of one check, of which one in `every` runs in CI."""
    return [rare(*case) if k % every else case for k, case in enumerate(cases)]
