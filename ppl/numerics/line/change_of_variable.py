"""The map from the whole line onto an interval, in NumPy."""

from __future__ import annotations

import numpy as np

Numbers = np.ndarray | float


def onto_interval(y: Numbers, lower: Numbers, upper: Numbers, stretch: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """A point x between two bounds, which rises with y, and the log Jacobian, log dx/dy. The arguments broadcast.

    The map is logistic between two finite bounds, and exponential beside one. With none it is the identity; or, with
    `stretch`, it is sinh, which reaches as far as the exponential does.
    """
    has_lower, has_upper = np.isfinite(lower), np.isfinite(upper)
    shape = np.broadcast_shapes(np.shape(y), has_lower.shape, has_upper.shape)
    x, log_jacobian = np.empty(shape), np.empty(shape)

    def fill(where: np.ndarray, value: Numbers, log_slope: Numbers) -> None:
        mask = True if where.all() else where  # copying is faster without one
        np.copyto(x, value, where=mask)
        np.copyto(log_jacobian, log_slope, where=mask)

    with np.errstate(all="ignore"):  # each case is computed for every element, and kept where it applies
        if (between := has_lower & has_upper).any():
            width = np.subtract(upper, lower)
            log_logistic_slope = -np.abs(y) - 2 * np.log1p(np.exp(-np.abs(y)))
            fill(between, lower + width / (1 + np.exp(-y)), np.log(width) + log_logistic_slope)
        if (above := has_lower & ~has_upper).any():
            fill(above, lower + np.exp(y), y)
        if (below := ~has_lower & has_upper).any():
            fill(below, upper - np.exp(-y), -y)
        if (free := ~has_lower & ~has_upper).any():
            if stretch:
                fill(free, np.sinh(y), np.log(np.cosh(y)))
            else:
                fill(free, y, 0.0)
    return x, log_jacobian
