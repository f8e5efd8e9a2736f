"""Scalar mathematics in sympy: what has a closed form. Nothing here knows of models or arrays of data."""
