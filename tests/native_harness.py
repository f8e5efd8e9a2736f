"""Run a traced function of reals over columns of numbers, in each of the ways that a kernel can use its lanes."""

import numpy as np

from ppl.native import variates
from ppl.native.builder import WIDTH, Code, Consecutive
from ppl.native.kernel import Kernel

MODES = ["narrow", "each", "laned"]


def compiled(trace, arity, mode):
    """`trace(code, *values)` returns a value or a list. The result maps columns to a column or an array of them."""
    code = Code(lanes=mode == "laned")
    variates.seed(code, 0)
    given = [code.external(k + 1) for k in range(arity)]
    with code.each(code.stop) if mode == "each" else code.loop(0, code.stop, WIDTH if code.lanes else 1) as i:
        row = Consecutive(i) if code.lanes else i
        result = trace(code, *(column[row] for column in given))
        results = result if isinstance(result, list) else [result]
        for k, value in enumerate(results):
            code.external(0)[row + k * (code.stop + WIDTH)] = value
    kernel = Kernel(code)

    def run(*columns, size=None, key=0):
        size = size or np.broadcast(*columns).size
        padded = [np.append(np.broadcast_to(column, size), np.zeros(WIDTH)) for column in columns]
        out = np.zeros((len(results), size + WIDTH))
        kernel(kernel.workspace(), out, *padded, stop=size, key=key)
        return out[:, :size] if isinstance(result, list) else out[0, :size]

    return run
