"""Predictions, survival curves, and draws of effects and responses."""
