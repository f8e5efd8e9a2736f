"""Fit each state of a switch by itself, and weigh the states by their evidence.

A switch is a discrete variable with few states, such as one that chooses between models. Summing it out leaves a mode
for each state. In a few dimensions a search finds them all, but in many a chain stays in the first that it meets.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from ppl.algebra.enclosure import Bounds
from ppl.errors import Declined
from ppl.graph.faults import NoPosterior
from ppl.graph.joint import Factor, Unknown, joint_states
from ppl.ir.bounds import Box
from ppl.ir.nodes import Constants, Plate, Source, rebuilt, redirected
from ppl.ir.passes.flatten import folded
from ppl.ir.reference import Point
from ppl.numerics.weights import draw_states, normalise
from ppl.planning.auction import Choice, auction
from ppl.planning.bidding import Auctioneer, Policy
from ppl.planning.lessons import Lessons
from ppl.planning.registry import strategies
from ppl.planning.remaining import RemainingModel
from ppl.rewrites.block import Block, listed
from ppl.strategies.protocol import Bid, Rank, Refusal, Request, Rewrite, Sample, Strategy

MOST_CASES = 8  # joint states; each is planned, compiled and fitted

# How far below the best log evidence a state must lie, if its weights fail their test. Those that leave few effective
# draws may have seen only a piece of a thin ridge, and be out by orders of magnitude in each of ten dimensions.
NEGLIGIBLE, NEGLIGIBLE_IF_ROUGH = 20.0, 200.0
ROUGH_ERROR = 0.05  # of a log evidence, from 400 effective draws


class Case(NamedTuple):
    state: dict[Unknown, np.ndarray]
    block: Block  # of the other unknowns, given that state
    method: str  # that is tried first


class Cases(Strategy):
    name, roles, best = "enumerate", ("posterior",), Rank.FINITE_SUM

    def bid(self, block: Block) -> Bid | Refusal:
        switches = [unknown for unknown in block.unknowns if unknown.discrete]
        givens = [(state, _given(block, state)) for state in _states(switches)]
        cases = [_case(state, given) for state, given in givens if not _is_impossible(state, given)]
        if not cases:
            return Refusal("each of its states has probability zero")
        names = listed([switch.name for switch in switches])
        methods = " or ".join(dict.fromkeys(case.method for case in cases))
        states = f"{len(cases)} states" if len(cases) == len(givens) else "possible states"
        reason = f"each of the {states} of {names} is fitted by {methods}, and is weighed by its evidence"
        return Bid(self.best, reason, independent_draws=partial(_sample, cases))


CASES = Cases()  # the same in every plan, so that a failure of it is remembered


def by_cases(auctioneer: Auctioneer, rest: RemainingModel, part: list[Unknown]) -> list[Choice]:
    """The one choice for a part with switches and continuous variables; or none."""
    switches = [unknown for unknown in part if unknown.discrete]
    is_free = all(auctioneer.methods[unknown] is Policy.AUTO for unknown in part)
    if not (is_free and 0 < len(switches) < len(part) and round(joint_states(switches)) <= MOST_CASES):
        return []
    situation = CASES, *part, *rest.touching(part)
    if situation not in auctioneer.structures:
        block = auctioneer.block(rest, part, rest.factors_of(part), "posterior")
        winner = auction(block, [CASES], auctioneer.lessons).winner
        auctioneer.structures[situation] = [winner] if winner else []
    return auctioneer.structures[situation]


def _states(switches: list[Unknown]) -> list[dict[Unknown, np.ndarray]]:
    each = [product(u.interval.low + np.arange(u.states), repeat=u.size) for u in switches]
    return [dict(zip(switches, map(np.array, values))) for values in product(*each)]


def _given(block: Block, state: dict[Unknown, np.ndarray]) -> Block:
    """The block of the other unknowns, with constants in place of the switches."""
    moved: dict[Source, Source] = {switch: Constants(values, switch.name) for switch, values in state.items()}

    def fixed(plate: Plate) -> Plate:
        rebuilt([read.source for read in plate.reads.values()], lambda stage: stage, moved)
        return folded(redirected(plate, moved))

    def in_this_case(factor: Factor) -> Factor:
        return factor.having(fixed(factor.plate)) if factor.depends_on(state) else factor

    unknowns = tuple(unknown for unknown in block.unknowns if unknown not in state)
    case = tuple((switch, *values) for switch, values in state.items())
    return replace(block, unknowns=unknowns, factors=[in_this_case(factor) for factor in block.factors], case=case)


@np.errstate(all="ignore")
def _is_impossible(state: dict[Unknown, np.ndarray], given: Block) -> bool:
    """Whether bounds prove that some row has density zero, whatever the unknowns and any changeable data are."""
    plates = [factor.plate for factor in given.factors]
    box = Box({root: _range(root, state) for plate in plates for root in plate.roots})
    return any(np.isneginf(box.rows(plate)[1]).any() for plate in plates)


def _range(root: Source, state: dict[Unknown, np.ndarray]) -> Bounds:
    ends = root.fixed_bounds()
    if isinstance(root, Unknown) and all(end.roots <= state.keys() for end in (root.lower, root.upper)):
        ends = Point(state)[root.lower], Point(state)[root.upper]
    return Bounds.within(*ends, root.interval.open)


def _independent_choices(block: Block) -> Iterator[Choice]:
    """From the highest bid down. A rewrite has already had its chance to integrate the block out for every state."""
    bidders = [s for s in strategies() if s.best >= Rank.LATENT_GAUSSIAN and not isinstance(s, Rewrite)]
    lessons = Lessons()
    while winner := auction(block, bidders, lessons).winner:
        if winner.bid.independent_draws:
            yield winner
        lessons = lessons.after(winner.attempt, Refusal("it has been offered"), False, None)


def _case(state: dict[Unknown, np.ndarray], given: Block) -> Case:
    if (first := next(_independent_choices(given), None)) is None:
        raise Declined(f"in one of its states, no method draws {given} independently")
    return Case(state, given, first.strategy.name)


def _sample_of_case(case: Case, request: Request) -> Sample:
    """By the first method that passes its own test; or else the last sample that there was, with its problem."""
    sample, reason = None, Declined("no method bid")
    for choice in _independent_choices(case.block):
        assert choice.bid.independent_draws
        try:
            sample = choice.bid.independent_draws(request)
        except Declined as declined:
            reason = declined
        except NoPosterior:  # the other states may have one, and a search that finds no mass does not prove it absent
            raise Declined("in one of its states, no point was found that has any density") from None
        if sample and not sample.problem:
            break
    if sample is None:
        raise Declined(f"in one of its states, {reason}")
    return sample


def _sample(cases: list[Case], request: Request) -> Sample:
    """Each case makes all the draws, and each place in the result takes the draw of a case that is chosen at random."""
    within_cases = [symmetry for symmetry in request.symmetries if symmetry.actions.keys().isdisjoint(cases[0].state)]
    alone = request._replace(symmetries=within_cases, sightings=(), on_interrupt=lambda _: None, forecast=None)
    samples = [_sample_of_case(case, alone) for case in cases]
    if any(sample.log_evidence is None for sample in samples):
        raise Declined("the evidence for one of its states is not known")
    log_evidences = np.array([sample.log_evidence for sample in samples])
    for sample, log_evidence in zip(samples, log_evidences):
        margin = NEGLIGIBLE if sample.log_evidence_error < ROUGH_ERROR else NEGLIGIBLE_IF_ROUGH
        if sample.problem and not log_evidence < log_evidences.max() - margin:
            raise Declined(f"in one of its states, {sample.problem}")

    shares, log_mean = normalise(log_evidences)
    chosen = draw_states(log_evidences - log_evidences.max(), request.chains * request.draws, request.rng)
    values = {switch: np.array([case.state[switch] for case in cases])[chosen].T for switch in cases[0].state}
    for unknown in samples[0].values:
        values[unknown] = np.choose(chosen, [sample.values[unknown] for sample in samples])
    error = math.hypot(*(share * sample.log_evidence_error for share, sample in zip(shares, samples)))
    correlated = any(sample.correlated for sample in samples)
    return Sample(values, {}, log_mean + math.log(len(cases)), error, correlated=correlated)
