"""Saved fits: a versioned archive of plain data."""
