"""Residuals and leverages, and checks of the approximation and of other algorithms."""
