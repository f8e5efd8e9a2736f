"""Tests of samplers and distributions. Each is one call, which raises an AssertionError that says what is wrong."""

from ppl.testing.calibration import geweke, sbc

__all__ = ["geweke", "sbc"]
