"""The log density of each element of an unknown given everything else, for updates that move one at a time."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from sympy import Add

from ppl.algebra.concavity import is_concave
from ppl.errors import Declined
from ppl.graph.joint import log_density
from ppl.ir import display
from ppl.ir.nodes import Part, Plate, Scope, Stage
from ppl.ir.passes.flatten import flattened
from ppl.lazy import cached_property
from ppl.numerics.grouping import distinct
from ppl.rewrites.block import MOST_ROWS, Block, split_terms


class FullConditional:
    """`own[j]` sums the rows that read element j; `shared` sums those that depend on the unknown through stages."""

    def __init__(self, block: Block) -> None:
        self.unknown = unknown = block.only
        if not unknown.ranges_freely:
            raise Declined(f"the elements of {unknown} are tied together by its support")
        bound, self.free = split_terms(block.factors, [unknown])
        (whole,) = flattened([log_density(bound)])
        plates = [part.plate for part in getattr(whole, "parts", ())]
        self.direct = [plate for plate in plates if not plate.node_using([unknown])]
        self.shared = Stage.summing(1, [Part.of(plate) for plate in plates if plate not in self.direct])

    @cached_property
    def parts(self) -> list[Part]:
        found = []
        for plate in self.direct:
            reads = [plate.reads[s] for s in plate.reads if s in plate.symbols_of([self.unknown])]
            if plate.rows * sum(read.index.shape[1] for read in reads) > MOST_ROWS:
                raise Declined("too many of its elements meet in too many rows")
            if len(reads) == 1 and reads[0].plain:
                found.append(Part.of(plate, reads[0].index[:, 0]))
            elif reads:
                pairs = np.concatenate(
                    [(read.index * plate.rows + np.arange(plate.rows)[:, None]).ravel() for read in reads]
                )
                element, row = np.divmod(distinct(pairs), plate.rows)
                found.append(Part(plate.take(row), element))
        return found

    @property
    def independent(self) -> bool:
        """Whether the elements are independent given the rest."""
        for plate in self.direct:
            indices = [plate.reads[s].index for s in plate.symbols_of([self.unknown])]
            if any((index != indices[0][:, :1]).any() for index in indices):
                return False
        return self.unknown.size == 1 or not self.shared.parts

    @property
    def own(self) -> Stage:
        return Stage.summing(self.unknown.size, [new for part in self.parts for new in self._gathered(part)])

    def _gathered(self, part: Part) -> Iterator[Part]:
        """Sum the coefficient of any term in the element alone, once, and not at each value that is tried."""
        plate, size, rest = part.plate, self.unknown.size, []
        xs = plate.symbols_of([self.unknown])
        simple = (
            len(xs) == 1
            and plate.reads[min(xs, key=str)].plain
            and plate.rows >= 3 * size
            and np.count_nonzero(np.diff(part.cells)) == size - 1
        )
        for term in Add.make_args(plate.expr):
            coefficient, statistic = term.as_independent(*xs, as_Add=False)
            if simple and statistic.free_symbols == xs:
                scope = Scope(size)
                total = scope.read(Stage.summing(size, [Part(plate.having(coefficient), part.cells)]))
                yield Part(
                    scope.plate(total * statistic.xreplace(dict.fromkeys(xs, scope.read(self.unknown)))),
                    np.arange(size),
                )
            else:
                rest.append(term)
        if rest:
            yield Part(plate.having(Add(*rest)), part.cells)

    def require_concave(self) -> None:
        if self.shared.parts:
            raise Declined("its density passes through an intermediate array, so concavity cannot be proved")
        for plate in self.direct:
            xs = plate.symbols_of([self.unknown])
            if len(xs) > 1 or not all(plate.reads[s].plain for s in xs):
                raise Declined("its elements are coupled")
            for s in xs:
                if not is_concave(plate.expr, s):
                    term = next((t for t in Add.make_args(plate.expr) if not is_concave(t, s)), plate.expr)
                    raise Declined(f"not provably log-concave ({display.text(display.named(plate, term), 60)})")


def slope(stage: Stage, local: FullConditional) -> Stage:
    """The derivative of each cell in its own element."""

    def differentiated(plate: Plate) -> Plate:
        return plate.having(Add(*(plate.expr.diff(s) for s in plate.symbols_of([local.unknown]))))

    return stage.mapped(differentiated)
