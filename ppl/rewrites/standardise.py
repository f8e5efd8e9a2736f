"""Write an unknown in terms of something simpler: its prior's location and scale, or one trial value."""

from __future__ import annotations

from typing import cast

import numpy as np
from sympy import Expr

from ppl.graph.joint import Unknown
from ppl.ir.nodes import Plate, Read, Scope, Source, Stage, rebuilt
from ppl.ir.passes.flatten import formula_of
from ppl.rewrites.block import Block


def standardiser(block: Block, unknown: Unknown, is_free: bool = False) -> tuple[Source, Source] | None:
    """The location and scale of an unknown's prior, or of its free coordinates, if it has them and they have values."""
    laws = {variable: variable.distribution for variable, _ in unknown.members}
    pairs = {v: law.free_location_and_scale() if is_free else law.location_and_scale() for v, law in laws.items()}
    if any(pair is None for pair in pairs.values()):
        return None
    location, scale = (block.joint.along(unknown, lambda v, k=k: pairs[v][k]) for k in (0, 1))  # type: ignore[misc]
    usable = all(block.knows(source) and unknown not in source.roots for source in (location, scale))
    return (location, scale) if usable else None


def read_inline(scope: Scope, source: Source, index: np.ndarray | None = None) -> Expr:
    """Like `scope.read`, but an elementwise stage is replaced by its formula, so that sympy can cancel terms."""
    if plate := formula_of(source):
        return scope.adopt(plate if index is None else plate.take(index))
    return scope.read(source, index)


def substituted(stage: Stage, unknown: Unknown, value: Source) -> Stage:
    """With every element of the unknown read as the one element of `value`."""

    def change(plate: Plate) -> Plate:
        reads = {s: plate.reads[s] for s in plate.symbols_of([unknown])}
        slots = {s: Read(value, 0 * read.index[:1], read.weight, read.pick) for s, read in reads.items()}
        return Plate(plate.expr, {**plate.slots, **slots}, plate.rows) if slots else plate

    return cast(Stage, rebuilt([stage], lambda below: below.mapped(change))[0])
