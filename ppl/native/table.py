"""A tabulated quantile in native code. The table lives in the workspace, so a new one needs no new kernel."""

from __future__ import annotations

import numpy as np

from ppl.native.builder import Code, Value
from ppl.numerics.line.tabulation import DEGREE, GUIDES, PIECES, QuantileTable

_ROW = DEGREE + 3


class NativeTable:
    """Room for any `QuantileTable`. Until one is loaded, every quantile is zero."""

    def __init__(self, code: Code) -> None:
        self.limits, self.last = code.buffer(2, laned=False), code.buffer(1, "int", laned=False)
        self.guide = code.buffer(GUIDES, "int", laned=False)
        self.ends, self.rows = code.buffer(PIECES, laned=False), code.buffer(PIECES * _ROW, laned=False)

    def load(self, work: np.ndarray, table: QuantileTable) -> None:
        self.limits(work)[:] = table.limits
        self.last(work)[0] = table.ends.size - 1
        self.guide(work)[:] = table.guide
        self.ends(work)[: table.ends.size] = table.ends
        self.rows(work)[: table.rows.size] = table.rows.ravel()

    def quantile(self, u: Value) -> Value:
        """The x at which the CDF is u. A u outside [0, 1] counts as the nearer end, and NaN as 0."""
        code = u.code
        u = (code.masked(u) if u.wide else u).clip(0.0, 1 - 2**-53)
        piece, last = code.local(self.guide[(u * GUIDES).whole()], wide=u.wide), self.last[0]
        with code.repeat() as leave_if:
            k = piece.value
            further = (u >= self.ends[k]) & (k < last)
            leave_if(~further.any())
            piece.value = k + further.whole()
        row = piece.value * _ROW
        covered = (u - self.rows[row]) * self.rows[row + 1]
        x = self.rows[row + (_ROW - 1)]
        for column in range(_ROW - 2, 1, -1):
            x = x * covered + self.rows[row + column]
        return x.clip(self.limits[0], self.limits[1])
