"""Slow tests run with HLIK_THOROUGH=1, and further cases with HLIK_THOROUGH=all."""

import os

import pytest

_LEVEL = os.environ.get("HLIK_THOROUGH")
thorough = pytest.mark.skipif(not _LEVEL, reason="HLIK_THOROUGH is not set")


def slow(*values):
    return pytest.param(*values, marks=thorough)


def further(*values):
    """A slow case of a feature that other cases already check."""
    mark = pytest.mark.skipif(_LEVEL != "all", reason="HLIK_THOROUGH is not 'all'")
    return pytest.param(*values, marks=mark)


def thinned(cases, every):
    """Seeded cases of one check, of which one in `every` always runs."""
    return [slow(*case) if k % every else case for k, case in enumerate(cases)]
