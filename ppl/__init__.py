"""Probabilistic programming by algebra first."""

__version__ = "0.1.0"
