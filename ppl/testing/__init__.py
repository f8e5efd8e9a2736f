"""Tests of plug-ins. Each is one call, which raises an AssertionError that says what is wrong."""

from ppl.testing.calibration import geweke, sbc
from ppl.testing.distribution import check_distribution
from ppl.testing.sampler_check import check_strategy
from ppl.testing.transform_check import check_transform

__all__ = ["check_distribution", "check_strategy", "check_transform", "geweke", "sbc"]
