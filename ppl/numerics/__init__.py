"""Numerical methods in NumPy alone. Nothing here knows of formulas or models."""
