"""Write normal effects by the standard scores of a term whose scale may well be all but zero, in a funnel's *neck*.

There the declared density is a difference of terms in 1 / scale**2, and has no digits left. Under most priors the mass
thins out fast towards zero, so draws near the neck would show any that lay within it. Under one such as Gamma(0.02, 1)
it is spread over hundreds of powers of ten, and they would not. Both forms are exact, so the choice needs no proof.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ppl.algebra.functions import LOG_2PI
from ppl.distributions.continuous import Normal
from ppl.graph.joint import Factor, Unknown
from ppl.graph.prior import Prior
from ppl.ir.nodes import Part, Plate, Scope, Source, Stage, nodes_under, rebuilt, redirected
from ppl.language.variable import Variable
from ppl.rewrites.block import Block
from ppl.rewrites.standardise import read_inline, standardiser

NECK = 1e-6  # a scale at which its inverse square leaves four digits to terms near one
NECK_SHARE, PRIOR_DRAWS = 0.01, 1000  # of the prior that must lie below that; and enough draws to tell
TRIED_ELEMENTS, LARGEST_NODE = 16, 128  # which keep those draws to a few milliseconds


class NormalTerm(NamedTuple):
    """Factors that add up to a normal density of some elements of an effect: its prior, or one observation of each."""

    name: str  # of the variable whose density it is
    factors: set[Factor]
    elements: np.ndarray
    location: Source
    scale: Source


class NonCentred(NamedTuple):
    """Factors in which some effects stand for their standard scores, and those effects in terms of the scores."""

    factors: list[Factor]
    values: dict[Unknown, Source]

    def declared(self, drawn: dict[Unknown, Source]) -> dict[Unknown, Source]:
        """Draws of the effects as they were declared, from draws under these factors."""
        return drawn | dict(zip(self.values, _with_values(list(self.values.values()), drawn)))


def non_centred(block: Block, effects: Sequence[Unknown]) -> NonCentred:
    """The block's own factors, if none of these effects has a neck."""
    kept, scores, values = block.factors, list[Factor](), dict[Unknown, Source]()
    for effect in (unknown for unknown in block.joint.unknowns if unknown in effects):  # parents first
        usable = (t for t in _normal_terms(block, effect) if t.factors <= {*kept} and t.scale.roots.isdisjoint(effects))
        term = next((term for term in usable if _has_neck(block, term.name, term.scale)), None)
        is_read_as_declared = any(effect in value.roots for value in values.values())
        if term is None or is_read_as_declared:
            continue
        each = Scope(len(term.elements))
        score = each.read(effect, term.elements)
        value = each.plate(read_inline(each, term.location) + read_inline(each, term.scale) * score)
        parts = [Part.of(_reading(value, values), term.elements), *_unchanged(effect, term.elements)]
        values[effect] = Stage.summing(effect.size, parts, effect.name)
        scores.append(Factor(each.plate(-(score**2) / 2 - LOG_2PI / 2), effect.names, prior_of=effect))
        kept = [factor for factor in kept if factor not in term.factors]
    if not values:
        return NonCentred(block.factors, values)
    return NonCentred([*scores, *(factor.having(_reading(factor.plate, values)) for factor in kept)], values)


def _unchanged(effect: Unknown, scored: np.ndarray) -> Iterator[Part]:
    """The other elements stand for themselves."""
    if len(others := np.setdiff1d(np.arange(effect.size), scored)):
        scope = Scope(len(others))
        yield Part(scope.plate(scope.read(effect, others)), others)


def _is_normal(law: object) -> bool:
    """Its density is dropped for a standard one, and a subclass may have changed that density."""
    return type(law) is Normal


def _normal_terms(block: Block, effect: Unknown) -> Iterator[NormalTerm]:
    densities = [factor for factor in block.joint.factors if not (factor.is_demand or factor.is_support)]
    if block.intact(effect) and all(map(_is_normal, effect.laws)) and (prior := standardiser(block, effect)):
        own = {factor for factor in densities if factor.prior_of is effect}
        yield NormalTerm(effect.name, own, np.arange(effect.size), *prior)
    for child in _observations(block, effect):
        own = {factor for factor in densities if child.name in factor.names and factor.prior_of is None}
        if all(factor.names == (child.name,) for factor in own):
            yield from _observed_term(block, effect, child, own)


def _observations(block: Block, effect: Unknown) -> list[Variable]:
    """The normal variables below it that have no more observed elements than it has elements."""
    if len(effect.members) > 1:
        return []
    graph = block.joint.graph
    children = [graph.nodes[name] for name in sorted(graph.children[effect.names[0]])]
    observed = [child for child in children if isinstance(child, Variable) and child.observed is not None]
    return [c for c in observed if _is_normal(c.distribution) and 0 < len(_observed_rows(c)) <= effect.size]


def _observed_rows(child: Variable) -> np.ndarray:
    return np.flatnonzero(~np.broadcast_to(child.missing, child.shape))


def _observed_term(block: Block, effect: Unknown, child: Variable, factors: set[Factor]) -> Iterator[NormalTerm]:
    """If each row's mean is its own element plus an offset, its density is that element's about the data less that."""
    mean, sd = child.distribution.location_and_scale()  # type: ignore[misc]
    lowering, rows = block.joint.lowering, _observed_rows(child)
    scale = lowering.array([sd.broadcast(child.shape)], [rows])
    if not _has_neck(block, child.name, scale):  # which is the cheaper question
        return
    each = Scope(len(rows))
    residual = each.plate(read_inline(each, lowering.array([child - mean], [rows])))
    for s in residual.symbols_of([effect]):
        location, elements = residual.having(residual.expr + s), residual.index(s)
        is_one_each = residual.reads[s].plain and len(np.unique(elements)) == len(rows)
        if is_one_each and effect not in location.roots and block.knows(location) and block.knows(scale):
            yield NormalTerm(child.name, factors, elements, Stage.of(location), scale)


def _has_neck(block: Block, name: str, scale: Source) -> bool:
    parents = [root for root in scale.roots if isinstance(root, Unknown)]
    if not parents or any(parent.discrete or parent.size > LARGEST_NODE for parent in parents):
        return False
    elements = np.unique(np.linspace(0, scale.size - 1, TRIED_ELEMENTS).astype(np.int64))
    scope, prior = Scope(len(elements)), Prior(block.joint, parents)
    tried = Stage.of(scope.plate(read_inline(scope, scale, elements)))
    if any(node.size > LARGEST_NODE for node in nodes_under([tried, *prior.draws]) if node.roots):
        return False
    about = [tried, *(draw for draw in prior.draws.values() if draw is not None)]
    return block.joint.concluded((_is_often_tiny, name), partial(_is_often_tiny, prior, tried), about)


@np.errstate(all="ignore")
def _is_often_tiny(prior: Prior, scale: Source) -> bool:
    scales = prior.simulate(PRIOR_DRAWS, np.random.default_rng(0))[scale]
    return bool(((scales >= 0) & (scales < NECK)).mean(axis=0).max() > NECK_SHARE)


def _reading(plate: Plate, values: Mapping[Unknown, Source]) -> Plate:
    """With these values in place of their effects, both here and in the nodes below."""
    sources = [read.source for read in plate.reads.values()]
    return redirected(plate, dict(zip(sources, _with_values(sources, values))))


def _with_values(sources: Sequence[Source], values: Mapping[Unknown, Source]) -> list[Source]:
    return rebuilt(sources, lambda stage: stage, dict[Source, Source](values.items()))
