"""Slow cases of features that other cases already check. They run with HLIK_THOROUGH=1."""

import os

import pytest

thorough = pytest.mark.skipif(
    not os.environ.get("HLIK_THOROUGH"), reason="HLIK_THOROUGH is not set"
)


def further(*values):
    return pytest.param(*values, marks=thorough)


def thinned(cases, every):
    """Seeded cases of one check, of which one in `every` always runs."""
    return [further(*case) if k % every else case for k, case in enumerate(cases)]
