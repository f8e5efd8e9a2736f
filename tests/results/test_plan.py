import re
from xml.etree import ElementTree

import pytest
import sympy
from handmade import AWKWARD, awkward_result, pumps_plan

from ppl.results import Plan, Step
from ppl.results.mathml import typeset


def test_a_plan_prints_as_a_table_and_then_its_notes():
    assert str(pumps_plan()).splitlines() == [
        "theta[10]  conjugate  theta | rest ~ Gamma(alpha + failures, beta + hours)  blanket: alpha, beta, failures",
        "beta       conjugate  beta | rest ~ Gamma(0.1 + 10*alpha, 1 + sum(theta))   blanket: alpha, theta",
        "alpha      ars        log-concave on (0, oo)                                blanket: beta, theta",
        "A note.",
    ]


def test_a_plan_is_a_sequence_of_steps():
    plan = pumps_plan()
    assert len(plan) == len(set(plan)) == 3 and plan[-1].method == "ars" and plan[0] in plan[:1]


def test_long_lists_of_names_are_abbreviated_and_reasons_are_not():
    names, reason = tuple(f"x{i}" for i in range(1000)), "because " * 40 + "so"
    line = str(Plan([Step(names, "nuts", reason, names)]))
    assert line.count("x0, x1, x2, x3, ..., x999 (1,000 in all)") == 2 and reason in line


@pytest.mark.parametrize("control", "\n\r\x1b\x85\u2028\u202e\ud800", ids=ascii)
def test_a_name_cannot_forge_a_log_line(control):
    name = f"x{control}y"
    lines = str(Plan([Step((name,), name, name, (name,))], notes=(name,))).split("\n")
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
