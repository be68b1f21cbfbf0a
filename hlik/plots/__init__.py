"""Figures of a fit. Only the methods that draw import this, and with it matplotlib."""
