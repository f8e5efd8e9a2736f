"""An upper bound on a log density over all values of some of its symbols, as a formula in the others."""

from __future__ import annotations

import math
from contextlib import suppress

from sympy import Add, Expr, S, exp, log

from ppl.algebra.expansion import expand
from ppl.algebra.functions import Defined, LogAddExp, Maximum, Softplus, Where, number
from ppl.algebra.intervals import interval
from ppl.errors import Declined


def supremum(e: Expr, xs: frozenset[Expr]) -> Expr:
    """Raises `Declined` if no finite bound can be proved."""
    if not e.free_symbols & xs:
        return e
    if isinstance(e, LogAddExp | Maximum | Defined):
        return e.func(*(supremum(arg, xs) for arg in e.args))
    if isinstance(e, Where):
        condition, *branches = e.args
        bounds = [supremum(branch, xs) for branch in branches]
        return Maximum(*bounds) if condition.free_symbols & xs else Where(condition, *bounds)
    if e.is_Add:
        with suppress(Declined):
            return Add(*(supremum(term, xs) for term in e.args))
        # x - softplus(x) is bounded though its terms are not, as its other spelling shows.
        mirrored = e.xreplace({s: Softplus(-s.args[0]) + s.args[0] for s in e.atoms(Softplus)})
        return supremum(mirrored, xs) if len(Add.make_args(mirrored)) < len(e.args) else _of_poisson(e, xs)
    scale, rest = e.as_independent(*xs, as_Add=False)
    if scale != 1 and interval(scale).low >= 0:
        return scale * supremum(rest, xs)
    if scale != -1 and interval(scale).high <= 0:
        return -scale * supremum(-rest, xs)
    if (high := interval(e).high) < math.inf:
        return number(high)
    raise Declined("its likelihood has no bound, so neither has the mass beyond a grid")


def _of_poisson(e: Expr, xs: frozenset[Expr]) -> Expr:
    """`a*x - b*exp(x)` is bounded though its terms are not. Its greatest value is at exp(x) = a / b."""
    terms, x = expand(e, xs), min(xs, key=str)
    a, b = terms.get(x, S.Zero), -terms.get(exp(x), S.Zero)
    if not terms.keys() <= {S.One, x, exp(x)} or interval(a).low < 0 or not interval(b).positive:
        raise Declined("its likelihood has no bound, so neither has the mass beyond a grid")
    return terms.get(S.One, S.Zero) + a * log(a) - a * log(b) - a
