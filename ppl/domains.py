"""The ranges that a `ppl.Distribution` may give for its `parameters` and its `support`."""

from ppl.distributions.domains import count, integer, nonnegative, positive, real, unit

__all__ = ["count", "integer", "nonnegative", "positive", "real", "unit"]
