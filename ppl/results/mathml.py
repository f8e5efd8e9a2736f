"""Formulas as MathML Core, which browsers typeset with no script, font or network.

sympy's own MathML printer writes the names of symbols unescaped, so it cannot be given a user's names.
"""

import html
from typing import Any

import sympy
from sympy.printing.precedence import PRECEDENCE, precedence

from ppl.results.text import markup, printable


def typeset(formula: Any) -> str:
    """HTML for a sympy expression; anything else is shown as plain text."""
    if isinstance(formula, sympy.Basic):
        return f'<math displaystyle="true">{_node(formula)}</math>'
    return f"<code>{markup(str(formula))}</code>"


def _token(tag: str, text: str) -> str:
    return f"<{tag}>{html.escape(printable(text))}</{tag}>"


def _row(*parts: str) -> str:
    return f"<mrow>{''.join(parts)}</mrow>"


def _bracketed(*items: Any) -> str:
    return _row("<mo>(</mo>", "<mo>,</mo>".join(map(_node, items)), "<mo>)</mo>")


def _operand(e: Any, level: int) -> str:
    return _bracketed(e) if precedence(e) <= level else _node(e)


def _node(e: Any) -> str:
    if e.is_Symbol:
        return _token("mi", e.name)
    if e.is_Add:
        first, *rest = e.as_ordered_terms()
        signed = (("−", -term) if term.could_extract_minus_sign() else ("+", term) for term in rest)
        return _row(_node(first), *(_token("mo", sign) + _operand(term, PRECEDENCE["Add"]) for sign, term in signed))
    if (e.is_Mul or e.is_Number) and e.as_coeff_Mul()[0].is_extended_negative:
        return _row("<mo>−</mo>", _operand(-e, PRECEDENCE["Add"]))
    if e.is_Mul or e.is_Pow or e.is_Rational:
        above, below = sympy.fraction(e)
        if below != 1:
            return f"<mfrac>{_node(above)}{_node(below)}</mfrac>"
    if e.is_Mul:
        return _row("<mo>·</mo>".join(_operand(factor, PRECEDENCE["Add"]) for factor in e.as_ordered_factors()))
    if e.is_Pow:
        if e.exp == sympy.S.Half:
            return f"<msqrt>{_node(e.base)}</msqrt>"
        return f"<msup>{_operand(e.base, PRECEDENCE['Pow'])}{_node(e.exp)}</msup>"
    if e.is_Number or e is sympy.pi:
        return _token("mn", f"{float(e):.6g}" if e.is_Float else str(e).replace("oo", "∞").replace("pi", "π"))
    if e.is_Relational:
        return _row(_node(e.lhs), _token("mo", e.rel_op.replace("==", "=")), _node(e.rhs))
    if isinstance(e, sympy.Tuple):
        return _bracketed(*e.args)
    if e.is_Function:
        return _row(_token("mi", e.func.__name__), _bracketed(*e.args))
    return _token("mtext", str(e))
