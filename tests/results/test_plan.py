import re
from xml.etree import ElementTree

import pytest
import sympy
from handmade import AWKWARD, awkward_result, pumps_plan

from ppl.errors import Error
from ppl.results import Plan, Step
from ppl.results.mathml import typeset
from ppl.results.text import width, wrap


def test_a_plan_with_room_prints_a_line_for_each_step_and_then_its_notes():
    assert pumps_plan().to_text(200).splitlines() == [
        "theta[10]  conjugate  theta | rest ~ Gamma(alpha + failures, beta + hours)  blanket: alpha, beta, failures",
        "beta       conjugate  beta | rest ~ Gamma(0.1 + 10*alpha, 1 + sum(theta))   blanket: alpha, theta",
        "alpha      ars        log-concave on (0, oo)                                blanket: beta, theta",
        "note: A note.",
    ]


def test_with_less_room_the_reason_wraps_in_its_column_above_the_blanket():
    assert pumps_plan().to_text(70).splitlines()[:4] == [
        "theta[10]  conjugate  theta | rest ~ Gamma(alpha + failures, beta +",
        "                      hours)",
        "                      blanket: alpha, beta, failures",
        "beta       conjugate  beta | rest ~ Gamma(0.1 + 10*alpha, 1 +",
    ]


def test_in_a_narrow_terminal_the_reason_goes_below_its_variables():
    assert pumps_plan().to_text(60).splitlines()[:3] == [
        "theta[10]  conjugate",
        "    theta | rest ~ Gamma(alpha + failures, beta + hours)",
        "    blanket: alpha, beta, failures",
    ]


NAMES = {
    "short": ("a", "b"),
    "long": ("intercept_of_each_county_" * 10, "b"),
    "many": tuple(f"coefficient_{i}" for i in range(500)),
    "wide": ("均值" * 60, "标准差", "🙂" * 9),
    "accented": ("e\u0301" * 150,),
    "awkward": tuple(AWKWARD),
}


@pytest.mark.parametrize("columns", [20, 60, 80, 100, 200])
@pytest.mark.parametrize("names", NAMES.values(), ids=NAMES)
def test_a_plan_fits_the_terminal_and_loses_nothing(names, columns, monkeypatch):
    monkeypatch.setenv("COLUMNS", str(columns))
    reason = f"{names[0]} is drawn " + "for a good reason, " * 20
    plan = Plan([Step(names, "inverse_cdf", reason, names), Step(("x",), "nuts", "")], notes=(reason,))
    assert max(map(width, str(plan).split("\n"))) <= columns
    assert sorted("".join(str(plan).split())) == sorted("".join(plan.to_text(10_000).split()))
    assert plan[0].reason == plan.notes[0] == reason


def test_wrapped_columns_line_up_under_wide_characters():
    steps = [Step((name,), "nuts", "because " * 30) for name in ("均值", "mean of all")]
    lines = Plan(steps).to_text(80).splitlines()
    assert len(lines) > 2 and len({width(line[: line.index("because")]) for line in lines}) == 1


def test_a_word_is_cut_only_if_it_must_be_and_never_before_an_accent():
    assert wrap("ab cde f", 5) == ["ab", "cde f"]
    assert wrap("均值均", 5) == ["均值", "均"]
    assert wrap("e\u0301" * 3, 2) == ["e\u0301" * 2, "e\u0301"]


@pytest.mark.parametrize("columns", [0, -80, 80.0, "80"])
def test_a_useless_width_is_refused(columns):
    with pytest.raises(Error, match="columns must be"):
        pumps_plan().to_text(columns)


def test_a_tiny_terminal_still_gets_a_plan(monkeypatch):
    monkeypatch.setenv("COLUMNS", "1")
    assert "conjugate" in str(pumps_plan())


def test_a_plan_is_a_sequence_of_steps():
    plan = pumps_plan()
    assert len(plan) == len(set(plan)) == 3 and plan[-1].method == "ars" and plan[0] in plan[:1]


def test_long_lists_of_names_are_abbreviated_and_reasons_are_not():
    names, reason = tuple(f"x{i}" for i in range(1000)), "because " * 40 + "so"
    line = Plan([Step(names, "nuts", reason, names)]).to_text(1000)
    assert line.count("x0, x1, x2, x3, ..., x999 (1,000 in all)") == 2 and reason in line


@pytest.mark.parametrize("control", "\n\r\x1b\x85\u2028\u202e\ud800", ids=ascii)
def test_a_name_cannot_forge_a_log_line(control):
    name = f"x{control}y"
    lines = Plan([Step((name,), name, name, (name,))], notes=(name,)).to_text(80).split("\n")
    assert len(lines) == 2 and all(line.isprintable() for line in lines)


def test_names_stay_text_in_a_notebook():
    page = ElementTree.fromstring(f"<div>{awkward_result().plan._repr_html_()}</div>")
    assert page.find(".//b") is None and AWKWARD[0] in "".join(page.itertext())
    assert len(page.findall(".//math")) == len(AWKWARD)


u, a = sympy.symbols("u a")


@pytest.mark.parametrize(
    ("formula", "reading"),
    [
        (-sympy.log(1 - u) / a, "−{log(1−u)a}"),
        ((1 - u) ** (-1 / a), "{1^(1−u){1a}}"),
        (a * (u + 1) - 2.5, "a·(u+1)−2.5"),
        ((u * a + 1) ** 2 / 3, "{^(a·u+1)23}"),
        (sympy.Pow(-2, u), "^(−2)u"),
        (sympy.exp(-u), "exp(−u)"),
        (sympy.Piecewise((u, u < 1), (sympy.oo, True)), "Piecewise((u,u&lt;1),(∞,True))"),
        ("<i>loaded</i>", "&lt;i&gt;loaded&lt;/i&gt;"),
    ],
)
def test_a_typeset_formula_keeps_its_signs_and_brackets(formula, reading):
    marked = typeset(formula).replace("<mfrac>", "{").replace("</mfrac>", "}").replace("<msup>", "^")
    assert re.sub("<[^>]*>", "", marked) == reading
