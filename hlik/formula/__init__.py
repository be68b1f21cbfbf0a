"""Equations: from text and a table to the terms of a model."""
