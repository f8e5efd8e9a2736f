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
    y = np.broadcast_to(y, shape)
    cases = []  # for each kind of bounds that occurs: where, and the map as if every element had it
    with np.errstate(all="ignore"):
        if (between := has_lower & has_upper).any():
            width = np.subtract(upper, lower)
            log_logistic_slope = -np.abs(y) - 2 * np.log1p(np.exp(-np.abs(y)))
            cases.append((between, lower + width / (1 + np.exp(-y)), np.log(width) + log_logistic_slope))
        if (above := has_lower & ~has_upper).any():
            cases.append((above, lower + np.exp(y), y))
        if (below := ~has_lower & has_upper).any():
            cases.append((below, upper - np.exp(-y), -y))
        if (free := ~has_lower & ~has_upper).any() or not cases:
            cases.append((free, np.sinh(y), np.log(np.cosh(y))) if stretch else (free, y.copy(), np.zeros(shape)))
    _, x, log_jacobian = cases.pop()
    for where, other_x, other_log_jacobian in cases:
        x = np.where(where, other_x, x)
        log_jacobian = np.where(where, other_log_jacobian, log_jacobian)
    return x, log_jacobian
