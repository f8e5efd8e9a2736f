import pickle

import numpy as np
import pytest
from native_harness import MODES, compiled

from ppl.native.builder import WIDTH, Code, traced
from ppl.native.kernel import Kernel


def run(code, *arrays, **arguments):
    kernel = Kernel(code)
    work = kernel.workspace()
    kernel(work, *arrays, **arguments)
    return work


@pytest.mark.parametrize("mode", MODES)
def test_operators_mean_what_they_do_in_numpy(mode):
    def forms(a, b, whole):
        n = whole(abs(a) * 9)
        return [2 - a * b, 1 / a + b / 3, -a, (a < b) & ~(a >= 0), n // 2, n % 3, (n << 2) ^ 5, n >> 1, n / 2, -n]

    a, b = np.random.default_rng(0).normal(size=(2, 13))
    got = compiled(lambda code, a, b: forms(a, b, lambda v: v.whole()), 2, mode)(a, b)
    np.testing.assert_allclose(got, forms(a, b, lambda v: v.astype(int)))


def test_clipping_sends_nan_to_the_lower_bound():
    assert compiled(lambda code, x: x.clip(1, 3), 1, "each")([np.nan, -np.inf, 2, 9]).tolist() == [1, 1, 2, 3]


def test_a_traced_value_cannot_steer_python():
    with pytest.raises(TypeError, match="traced"):
        bool(Code().start > 0)


@pytest.mark.parametrize("lanes", [False, True])
@pytest.mark.parametrize("size", [0, 1, 7, 8, 19])
def test_a_loop_over_rows_gathers_scatters_and_sums_only_its_rows(size, lanes):
    code, data, groups = Code(lanes), np.arange(1.0, 25), np.arange(24) % 3
    x, group, table = code.array(data), code.array(groups), code.array(np.array([10.0, 20, 30]))
    copy, by_group, totals = code.buffer(24), code.buffer(3), code.buffer(3)
    with code.each(size) as i:
        copy[i] = x[i] + table[group[i]]
        by_group.add(group[i], x[i])
        totals.add(0, x[i])
        totals.add(code.start + 1, 1.0)
    totals[2] = code.sum(0, size, lambda i: copy[i])
    work, expected = run(code), np.where(np.arange(24) < size, data + 10 * (groups + 1), 0)
    assert (expected == copy(work).T).all()
    assert (np.bincount(groups[:size], data[:size], 3) == by_group(work).T).all()
    assert ([data[:size].sum(), size, expected.sum()] == totals(work).T).all()


def test_an_inner_loop_keeps_the_rows_of_the_outer_one():
    code = Code()
    out, total = code.buffer(11), code.buffer(1)
    with code.each(11) as i:
        out[i] = code.sum(0, 4, lambda j: i * j)
        with code.each(3):
            total.add(0, i.real())
    work = run(code)
    assert out(work).tolist() == [6 * i for i in range(11)]
    assert total(work)[0] == 3 * 55


def test_each_lane_reads_its_own_copy_of_a_laned_buffer():
    code = Code(lanes=True)
    table, out = code.buffer(3), code.buffer(1)
    for k in range(3):
        table[k] = code.lane_numbers + 100 * k
    out[0] = table[code.lane_numbers % 3]
    assert out(run(code))[0].tolist() == [k + 100 * (k % 3) for k in range(WIDTH)]


def test_loops_branches_and_locals_follow_python():
    code = Code()
    out, total = code.buffer(1, "int"), code.local(0)
    with code.loop(code.stop, code.start, -2) as i, code.when(i > 4):
        total.value = total.value * 10 + i
    out[0] = total.value
    assert out(run(code, start=1, stop=9))[0] == 975


def test_a_function_is_traced_once_for_each_width():
    widths = []

    @traced(inline=False)
    def double(x):
        widths.append(x.wide)
        return 2 * x

    assert compiled(lambda code, x: double(double(x)) + double(code.value(1)), 1, "each")(3.0) == 14
    assert widths == [True, False]


def test_a_callback_sees_only_real_rows_and_its_exception_reaches_the_caller():
    invert = compiled(lambda code, x: code.callback(lambda v: 1 / v, x), 1, "each")
    assert invert([1, 2, 4]).tolist() == [1, 0.5, 0.25]
    with pytest.raises(ZeroDivisionError):
        invert([1, 0])


def test_a_kernel_survives_pickling_with_its_data():
    code = Code()
    out, data = code.buffer(1), code.array(np.arange(5.0))
    out[0] = code.sum(0, 5, lambda i: data[i])
    kernel, out = pickle.loads(pickle.dumps((Kernel(code), out)))
    work = kernel.workspace()
    kernel(work)
    assert out(work)[0] == 10
