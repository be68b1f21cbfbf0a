"""Sparse algebra on the information: one analysis, then solves, determinants and leverages."""
