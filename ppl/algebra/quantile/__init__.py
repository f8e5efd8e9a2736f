"""Derive the quantile of a density as a formula. `derivation.py` is the way in."""
