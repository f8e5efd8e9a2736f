"""Tests of samplers and distributions. Each is one call, which raises an AssertionError that says what is wrong."""

from ppl.testing.calibration import geweke, sbc
from ppl.testing.distribution import check_distribution
from ppl.testing.sampler_check import check_strategy

__all__ = ["check_distribution", "check_strategy", "geweke", "sbc"]
