"""Intervals, tests, marginal means and the comparison of fits."""
