import numpy as np
import pytest
import sympy

import ppl
from ppl.algebra.functions import Less, Where
from ppl.ir import display
from ppl.ir.nodes import SELF, TOTAL, Part, Read, Scope, Source, Stage

H = Source("h", 5)


def shown(build, rows=4):
    scope = Scope(rows)
    return display.text(display.named(scope.plate(build(scope))))


def stage_of(build, cells, name="stage"):
    scope = Scope(len(cells))
    return Stage.summing(max(cells) + 1, [Part.of(scope.plate(build(scope)), cells)], name)


def conditional_with(exposure):
    with ppl.Model() as model:
        ppl.Poisson("count", ppl.Gamma("rate", 2, 1, shape=2) * exposure(), observed=[3, 9])
    return ppl.explain(model, "gibbs")[0].reason


def test_data_go_by_the_name_that_the_user_gave_and_by_no_other():
    hours = np.array([1.5, 4.0])
    assert conditional_with(lambda: ppl.Data("time", hours)) == "rate | rest ~ Gamma(2 + count, 1 + time)"
    assert conditional_with(lambda: hours) == "rate | rest ~ Gamma(2 + count, 1 + data)"


@pytest.mark.parametrize(("library", "kind"), [("pandas", "Series"), ("xarray", "DataArray")])
def test_a_labelled_array_brings_its_name(library, kind):
    array = getattr(pytest.importorskip(library), kind)([1.5, 4.0], name="time")
    assert conditional_with(lambda: array).endswith("1 + time)")


def test_unnamed_arrays_are_numbered_only_if_they_differ():
    assert shown(lambda s: s.column([1, 2, 3, 4]) - s.column([4, 3, 2, 1])) == "data_1 - data_2"
    assert shown(lambda s: s.column([1, 2, 3, 4]) * s.column([1, 2, 3, 4])) == "data**2"


def test_unnamed_arrays_in_different_sums_do_not_cancel():
    first = stage_of(lambda s: s.column([1, 2, 3]) * s.read(H), [0, 0, 0])
    second = stage_of(lambda s: s.column([7, 8, 9]) * s.read(H), [0, 0, 0])
    assert shown(lambda s: s.read(first) - s.read(second)) == "sum(data_1*h) - sum(data_2*h)"


def test_a_made_up_name_gives_way_to_the_users():
    def build(s):
        return s.read(Source("data", 4)) + 2 * s.read(Source("data_1", 4)) + 3 * s.column([1, 2, 3, 4])

    assert shown(build) == "2*data_1 + 3*data_2 + data"


@pytest.mark.parametrize(
    ("first", "second", "reading"),
    [
        ([1, 2, 3, 4], [0, 1, 2, 3], "h[i] - h[i-1]"),
        ([0, 1, 2, 0], [2, 3, 4, 2], "h[i-2] - h[i]"),
        ([0, 1, 2, 3], [4, 0, 0, 1], "h[i] - h[j]"),
        ([0, 1, 2, 3], [4, 4, 4, 4], "h - h[4]"),
    ],
)
def test_elements_of_one_array_are_told_apart_by_index(first, second, reading):
    assert shown(lambda s: s.read(H, first) - s.read(H, second)) == reading


def test_any_number_of_reads_get_names_of_their_own():
    scope, rng = Scope(30), np.random.default_rng(0)
    formula = display.named(scope.plate(sum(scope.read(H, rng.integers(5, size=30)) for _ in range(20))))
    assert len(formula.free_symbols) == 20 and "'" not in str(formula)


def test_weighted_sums_are_told_apart_by_their_weights():
    def product(scope, weights):
        return scope.bind(Read(H, np.arange(5)[None], np.array([weights], float)))

    assert shown(lambda s: product(s, range(5))) == "(data @ h)"
    assert shown(lambda s: product(s, range(5)) - product(s, range(1, 6))) == "(data_1 @ h) - (data_2 @ h)"


@pytest.mark.parametrize("name", ["stage", "total", "a sum in h"])
def test_how_a_stage_is_shown_does_not_depend_on_its_name(name):
    plain = stage_of(lambda s: s.read(H) ** 2, [0] * 5, name)
    finished = Stage(name, 1, parts=plain.parts, finish=Scope(1).plate(1 / TOTAL))
    running = stage_of(lambda s: s.read(H) + s.read(SELF, [0, 0, 1, 2]), [0, 1, 2, 3], name)
    assert shown(lambda s: s.read(plain)) == "sum(h**2)"
    assert shown(lambda s: s.read(finished) - s.read(running)) == "f_1(h) - f_2(h)"


@pytest.mark.parametrize("name", ["stage", "wheat yield"])
def test_any_other_source_is_shown_by_its_name(name):
    class Computed(Source):
        pass

    assert shown(lambda s: s.read(Computed(name, 4))) == name


def test_two_cells_of_one_stage_do_not_cancel():
    squares = stage_of(lambda s: s.read(H) ** 2, range(5))
    assert shown(lambda s: s.read(squares, [1, 2, 3, 4]) - s.read(squares, [0, 1, 2, 3])) == "h**2 - f(h)"


def test_a_term_that_some_cells_lack_is_not_shown_as_if_all_had_it():
    assert shown(lambda s: s.read(stage_of(lambda t: t.read(H), [0, 3]))) == "sum(h)"
    assert shown(lambda s: s.read(stage_of(lambda t: sympy.S(2), [0, 3]))) == "2*count"


def test_a_sum_of_data_is_a_number_even_if_a_branch_not_taken_is_infinite():
    def logs(scope):
        x = scope.column([0, np.e, np.e])
        return Where(Less(0, x), sympy.log(x), 0)

    assert float(shown(lambda s: s.read(stage_of(logs, [0, 0, 0])))) == pytest.approx(2)


def test_deeply_nested_stages_are_cut_short():
    stage = H
    for _ in range(2000):
        scope = Scope(5)
        stage = Stage.of(scope.plate(sympy.sin(scope.read(stage))))
    assert shown(lambda s: s.read(stage), rows=5) == "sin(sin(sin(f(h))))"


def test_a_formula_too_long_to_read_gives_way_to_words():
    a, b = sympy.symbols("a b")
    long = sum(a**k / (k + b) for k in range(30))
    assert display.text(sympy.Function("Gamma")(long, 1)) == "Gamma, with parameters too long to print"
    assert display.text(sympy.log(long)) == "a long formula in a, b"
    assert display.text(sympy.log(sympy.Symbol("x" * 200))) == "a long formula"


def test_an_autoregression_is_explained_without_primes():
    with ppl.Model() as model:
        series = ppl.Normal("lag", shape=20)
        weight = ppl.Normal("weight")
        ppl.Normal("y", weight * (series[2:] + series[1:-1] + series[:-2]), 1, observed=np.ones(18))
    (step,) = (step for step in ppl.explain(model, "gibbs") if step.variables == ("weight",))
    assert "'" not in step.reason + str(step.formula)
    assert {"lag[i]", "lag[i-1]", "lag[i-2]"} <= {symbol.name for symbol in step.formula.free_symbols}
