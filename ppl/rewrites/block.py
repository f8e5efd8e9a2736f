"""A block of unknowns with the factors that mention it, and the exact draws that the algebra finds for one."""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Literal, NamedTuple, TypeVar

import numpy as np
from sympy import Add, Expr, S

from ppl.algebra.functions import Equal, LogAddExp, Pick, Require, Where
from ppl.errors import Declined, NoClosedForm
from ppl.graph.joint import Factor, Joint, Unknown, log_density
from ppl.graph.trials import trial_point
from ppl.ir import display
from ppl.ir.nodes import Input, Plate, Read, Scope, Source, Stage, compact, nodes_under, plates_under
from ppl.ir.passes.optimise import optimised
from ppl.ir.reference import Point
from ppl.language.variable import Variable
from ppl.lazy import cached_property
from ppl.rewrites.jumps import JumpCheck
from ppl.routines.contraction import Contraction

MOST_ROWS = 20_000_000  # in any table that a rewrite builds
# An integral may be a small difference of large terms. Its loss is how many times larger those are, and a float has 16
# digits to lose. Past LOSS_AT_CUT the marginal density is cut off. Past DOUBTFUL_LOSS it is still right, but if more
# than the share NEAR_THE_CUT of the draws lie there, the cut may be hiding mass, and the integral is given up.
LOSS_AT_CUT, DOUBTFUL_LOSS = 1e13, 1e11
NEAR_THE_CUT = 0.005
LURE = 1e8  # added to the log density of a state that cannot be computed: the draws go there, and its check sees them
ROUNDING = 1e-15  # the most by which a sum errs, as a part of its terms
# By how much an expansion may differ from its source at a trial point: far above rounding, and far below any slip of
# the algebra. Expanded terms can be much larger than their sum, so they are allowed only their rounding.
LEAST_SLIP, SLIP, EXPANDED_ROUNDING = 1e-8, 1e-9, 1e-12
LONGEST_TERM = 70  # characters of a formula in a refusal, which must leave room for the reason beside it

# What a strategy is asked to do for a block.
Role = Literal[
    "prior",  # draw it given its parents, as it has no data below it
    "collapse",  # integrate it out: give a draw, and the marginal density of the rest
    "posterior",  # sample it whole: it is independent of every other unknown that is left
    "sweep",  # update it given the others, as one step of a Gibbs sweep
]
Found = TypeVar("Found")


@dataclass(eq=False)
class Block:
    """What a strategy bids for.

    `asked` is set when the user named the strategy, which should then bid if it can work at all.
    """

    joint: Joint
    unknowns: tuple[Unknown, ...]
    factors: list[Factor]
    role: Role
    asked: bool = False
    others: tuple[Unknown, ...] = ()  # the unknowns that are neither in the block nor integrated out
    separated: bool = False  # whether an earlier attempt met separated modes
    case: Hashable = ()  # the values of any switches that were made constants in its factors
    _analyses: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_analyses": {}}  # an executor needs none of them, and some hold the user's lambdas

    def __str__(self) -> str:
        return listed([unknown.name for unknown in self.unknowns])

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(name for unknown in self.unknowns for name in unknown.names)

    @property
    def dimension(self) -> int:
        return sum(unknown.size for unknown in self.unknowns)

    @property
    def discrete(self) -> bool:
        """Whether any variable in the block is discrete."""
        return any(unknown.discrete for unknown in self.unknowns)

    @property
    def mixed(self) -> bool:
        """Whether discrete variables were summed out of its density, which may leave it in several lobes."""
        left = log_density(factor for factor in self.factors if factor.derived)
        return any(map(_sums_over_states, nodes_under([left])))

    @property
    def distribution(self) -> Any:
        """The prior of the block's one variable; None if there are several, or if a parent was integrated out."""
        whole = len(self.names) == 1 and not self.unknowns[0].imputed
        return self.unknowns[0].law if whole and self.intact(self.unknowns[0]) else None

    @property
    def only(self) -> Unknown:
        if len(self.unknowns) > 1:
            raise Declined(f"takes one variable at a time, and {self} depend on each other")
        return self.unknowns[0]

    @property
    def variable(self) -> Variable:
        """The block's one variable, as it was declared; or `Declined`."""
        if self.distribution is None:
            raise Declined("takes one whole variable whose prior is as it was declared")
        return self.only.members[0][0]

    @property
    def children(self) -> list[Variable]:
        """The variables that are written in terms of `variable` and have data on or below them; or `Declined`."""
        name, graph = self.variable.name, self.joint.graph
        names = {other for factor in self.factors for other in factor.names} - {name}
        declared = [f for f in self.joint.factors if self.only in f.plate.roots and not names.isdisjoint(f.names)]
        if any(factor.derived for factor in self.factors) or not set(declared) <= set(self.factors):
            raise Declined("something that depends on it was integrated out")
        children = [graph.nodes[child] for child in graph.children[name] if child in names]
        if potentials := [child.name for child in children if not isinstance(child, Variable)]:
            raise Declined(f"it enters the potential {potentials[0]}")
        return children  # type: ignore[return-value]

    def analysed(self, analysis: Callable[[Block], Found]) -> Found:
        """`analysis(block)`, worked out once however many strategies ask, even if it declines."""
        if analysis not in self._analyses:
            try:
                self._analyses[analysis] = analysis(self)
            except Declined as reason:
                self._analyses[analysis] = reason.with_traceback(None)
        if isinstance(found := self._analyses[analysis], Declined):
            raise copy.copy(found)
        return found

    def concluded(self, question: partial[bool], about: Source) -> bool:
        """The answer to a question about its integral, which is asked again if `set_data` changes that."""
        key = question.func, self.unknowns, self.others, self.role, self.case
        return self.joint.concluded(key, question, [about])

    def knows(self, source: Source | Plate) -> bool:
        """Whether a source has a value while this block is sampled."""
        return all(isinstance(root, Input) or root in self.unknowns or root in self.others for root in source.roots)

    def intact(self, unknown: Unknown) -> bool:
        """Whether an unknown has its prior as it was declared, with no parent integrated out."""
        own = [factor for factor in self.joint.factors if factor.prior_of is unknown]
        return unknown.has_prior and all(self.knows(factor.plate) for factor in own)

    def within_support(self) -> Block:
        """Without the factors that only state the bounds of its unknown, for a sampler that keeps to those itself."""
        unknown = self.only
        if not all(self.knows(end) and unknown not in end.roots for end in (unknown.lower, unknown.upper)):
            raise Declined("its support depends on its own elements, or on what was integrated out")
        return replace(self, factors=[f for f in self.factors if not (f.is_support and f.prior_of is unknown)])

    @cached_property
    def trial(self) -> Point:
        """A few fixed points at which to check algebra."""
        return trial_point(self.joint)


def listed(names: Sequence[str]) -> str:
    return ", ".join(names if len(names) <= 8 else [*names[:4], "...", names[-1]])


def log_likelihood_of(block: Block) -> Stage:
    """All of a block's factors but its own priors."""
    return log_density(factor for factor in block.factors if factor.prior_of not in block.unknowns)


def is_mixture(density: Source) -> bool:
    """Whether it adds up probabilities: over the states of what was summed out, or over a mixture's components."""
    has_components = any(plate.expr.has(LogAddExp) for plate in plates_under([density]))
    return has_components or any(map(_sums_over_states, nodes_under([density])))


def _sums_over_states(source: Source) -> bool:
    if isinstance(source, Stage):
        return source.reduce == "logsumexp" and source.is_logarithm
    return isinstance(source, Contraction)


class ErrorCheck(NamedTuple):
    """How far an approximation, or rounding, `holds` at a draw: from 1, for exactly, down to 0, for not at all.

    It is checked at every draw. `tolerated` is the most that it may fall short of 1, on average.
    """

    holds: Source
    complaint: str
    tolerated: float = 0.0
    cause: type[Declined] = Declined


@dataclass(eq=False)
class Draw:
    """An exact draw of some unknowns given the rest, and the factors that are left if they are integrated out."""

    values: dict[Unknown, Source]
    words: str
    formula: Expr | None = None
    marginal: list[Factor] | None = None
    doubts: list[ErrorCheck] = field(default_factory=list)
    why_no_marginal: str = "it has no integral"
    in_every_state: JumpCheck | None = None


def only_jumps(integral: Source | Plate) -> bool:
    """Whether it depends on discrete unknowns alone.

    No draw would come near a state that was cut off. So each is given the most mass that it may have, and is checked.
    """
    unknowns = [root for root in integral.roots if isinstance(root, Unknown)]
    return bool(unknowns) and all(unknown.discrete for unknown in unknowns)


def split_terms(factors: Iterable[Factor], unknowns: Sequence[Unknown]) -> tuple[list[Factor], list[Factor]]:
    """The terms of some factors that involve these unknowns, and those that do not."""
    bound, free = list[Factor](), list[Factor]()
    for factor in factors:
        plate = factor.plate
        involved = {s for s, read in plate.reads.items() if not read.source.roots.isdisjoint(unknowns)}
        terms = Add.make_args(plate.expr)
        for found, wanted in ((bound, True), (free, False)):
            if chosen := [term for term in terms if bool(term.free_symbols & involved) == wanted]:
                found.append(factor.having(plate.having(Add(*chosen))))
    return bound, free


def marginal_factors(plates: Iterable[Plate], factors: Iterable[Factor]) -> list[Factor]:
    names = tuple(dict.fromkeys(name for factor in factors for name in factor.names))
    return [Factor(plate, names, derived=True) for plate in plates if plate.expr != 0]


def require_direct(factor: Factor, unknowns: Sequence[Unknown]) -> None:
    if node := factor.plate.node_using(unknowns):
        raise indirect(factor, node)


def indirect(factor: Factor, node: Source) -> Declined:
    """The refusal of algebra that cannot see inside a node."""
    through = "what was integrated out" if factor.derived else node.name
    return Declined(f"enters {factor.names[0]} through {through}")


def no_closed_form(term: Expr) -> NoClosedForm:
    """The refusal for a term, in the user's names, that fits no family."""
    return NoClosedForm(f"no closed form ({display.text(term, LONGEST_TERM)})")


def unpicked(plate: Plate, unknowns: Sequence[Source]) -> Plate:
    """With each random index into these unknowns spelt out: a row for each candidate, which counts if it is picked."""
    xs = plate.symbols_of(unknowns)
    picks = sorted((p for p in plate.expr.atoms(Pick) if p.args[0] in xs), key=str)
    if not picks:
        return plate
    key, width = picks[0].args[1], plate.reads[picks[0].args[0]].index.shape[1]
    if plate.rows * width > MOST_ROWS:
        raise Declined(f"a random index has {width:,} candidates in each of {plate.rows:,} rows")
    row, k = np.divmod(np.arange(plate.rows * width), width)
    tiled, scope = plate.take(row), Scope(len(row))
    names = {s: scope.bind(slot) for s, slot in tiled.slots.items()}
    for pick in picks:
        read = plate.reads[pick.args[0]]
        if pick.args[1] == key and read.index.shape[1] == width:
            names[pick] = scope.bind(Read(read.source, compact(read.index[row % len(read.index), k][:, None])))
    return unpicked(
        scope.plate(Where(Equal(key.xreplace(names), scope.column(k, "k")), plate.expr.xreplace(names), 0)), unknowns
    )


def total_and_size(plates: Sequence[Plate], point: Point) -> tuple[np.ndarray, np.ndarray]:
    """The sum of all rows at each point, and the sum of their sizes, which sets its rounding error."""
    rows = np.concatenate([np.zeros((*point.batch, 0)), *map(point.rows, plates)], axis=-1)
    return rows.sum(axis=-1), np.abs(rows).sum(axis=-1)


def verify(block: Block, plates: Iterable[Plate], claimed: Callable[[Point], tuple[np.ndarray, np.ndarray]]) -> None:
    """Hold an expansion to the rows that it came from. `claimed` gives its value, and the size of its terms."""
    point = block.trial
    unconstrained = [plate.having(plate.expr.replace(Require, lambda condition: S.Zero)) for plate in plates]
    with np.errstate(all="ignore"):
        actual, size = total_and_size(unconstrained, point)
        expected, expanded_size = claimed(point)
        finite = np.isfinite(actual)
        agree = np.abs(actual - expected) <= LEAST_SLIP + SLIP * size + EXPANDED_ROUNDING * expanded_size
    if not finite.any():
        raise Declined("its density is zero at every point tried, so the algebra could not be checked")
    if not (agree | ~finite).all():
        raise Declined("the derived form failed its numerical check against the joint density")


def optimised_draws(draws: Sequence[Draw], others: Sequence[Source] = ()) -> tuple[list[Draw], list[Source]]:
    """The draws and some other sources, optimised together, so that what they share is computed once."""
    sources = [*others, *(doubt.holds for draw in draws for doubt in draw.doubts)]
    sources += [value for draw in draws for value in draw.values.values()]
    new = dict(zip(sources, optimised(sources)))

    def changed(draw: Draw) -> Draw:
        values = {unknown: new[value] for unknown, value in draw.values.items()}
        return replace(draw, values=values, doubts=[doubt._replace(holds=new[doubt.holds]) for doubt in draw.doubts])

    return [changed(draw) for draw in draws], [new[source] for source in others]
