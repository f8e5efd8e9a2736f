import numpy as np
import pytest

from ppl.native.builder import WIDTH, Code, Consecutive
from ppl.native.kernel import Kernel
from ppl.native.table import NativeTable
from ppl.numerics.line.tabulation import tabulate

LEVELS = np.concatenate([np.linspace(0, 1, 4000), np.geomspace(1e-300, 0.1, 96)])


def compiled(mode):
    code = Code(lanes=mode == "laned")
    table, levels, out = NativeTable(code), code.external(0), code.external(1)
    step = WIDTH if mode == "laned" else 1
    with code.each(code.stop) if mode == "rows" else code.loop(0, code.stop, step) as i:
        i = Consecutive(i) if mode == "laned" else i
        out[i] = table.quantile(levels[i])
    kernel = Kernel(code)
    work = kernel.workspace()

    def quantile(u, count=None):
        x = np.zeros(u.size)
        kernel(work, u, x, stop=count or u.size)
        return x[:count]

    return lambda new: table.load(work, new), quantile


@pytest.mark.parametrize("mode", ["narrow", "laned", "rows"])
def test_one_kernel_serves_table_after_table_as_numpy_does(mode):
    load, quantile = compiled(mode)
    for log_density, lower in ((lambda x: -np.log1p(x**2), -np.inf), (lambda x: -0.9 * np.log(x) - x, 0)):
        load(table := tabulate(log_density, lower, np.inf))
        expected = table.quantile(np.minimum(LEVELS, 1 - 2**-53))
        np.testing.assert_allclose(quantile(LEVELS, LEVELS.size - 3), expected[:-3], rtol=1e-12, atol=1e-15)


@pytest.mark.parametrize("mode", ["narrow", "laned"])
def test_no_level_reads_outside_the_table_or_leaves_the_support(mode):
    load, quantile = compiled(mode)
    wild = np.array([np.nan, -np.inf, np.inf, -1, 0, 1, 2, 1e300])
    assert (quantile(wild) == 0).all()
    load(tabulate(lambda x: -0.9 * np.log(x * (1 - x)), 0, 1))
    assert ((quantile(wild) > 0) & (quantile(wild) < 1)).all()
