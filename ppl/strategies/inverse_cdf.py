"""Invert the CDF: by a formula that sympy derived, or else by a table, for any density of one dimension."""

from __future__ import annotations

from functools import partial

import numpy as np
import sympy

from ppl.algebra.enclosure import Bounds
from ppl.algebra.functions import number, with_numbers
from ppl.algebra.quantile import derivation
from ppl.errors import Declined, Unbounded
from ppl.graph.conditions import EdgeWatch
from ppl.graph.faults import hints, improper, no_mass
from ppl.graph.joint import log_density
from ppl.graph.prior import Prior
from ppl.ir import display
from ppl.ir.bounds import Box
from ppl.ir.cost import price
from ppl.ir.nodes import Part, Source, Stage, oscillates
from ppl.ir.passes.optimise import optimised
from ppl.ir.passes.statistics import identical_cells
from ppl.ir.reference import Point
from ppl.language.tensor import Constant
from ppl.language.variable import describe
from ppl.lazy import cached_property
from ppl.native import variates
from ppl.native.batch import Batch, Lanes, Output
from ppl.native.table import NativeTable
from ppl.numerics.line.peaks import SCAN, peaks
from ppl.numerics.line.tabulation import NoMass, QuantileTable, tabulate, tabulate_discrete
from ppl.numerics.weights import draw_states
from ppl.progress import POINTS, phase
from ppl.rewrites.block import Block, Draw
from ppl.rewrites.full_conditional import FullConditional
from ppl.rewrites.standardise import substituted
from ppl.strategies.protocol import Bid, Rank, Refusal, Request, Sample, Strategy

MOST_TABLES = 24  # each takes some milliseconds, so that chains are sooner for more distinct elements
MOST_CELLS, SEARCH_WORK = 20_000, 3e7  # in a search by interval bounds, which cost NumPy some ten evaluations each
POINTS_FOR_A_CELL, LEAST_SCAN = 32, 2048  # under many data and with no wave, the scan has a budget too
PRIOR_DRAWS, PRIOR_TAILS = 4000, (0.05, 0.0)  # the bulk is searched by itself, as a heavy tail would dwarf it
USUAL_POINTS = 3000  # at which a table evaluates its density
FEW_STATES = 4096  # whole numbers between two bounds, which are simply all summed


class InverseCDF(Strategy):
    name, roles, best = "inverse_cdf", ("prior", "posterior"), Rank.FORMULA

    def bid(self, block: Block) -> Bid | Refusal:
        if block.role == "prior":
            return _by_formula(block)
        if len(block.unknowns) > 1:
            return Refusal(f"needs one dimension, and {block} have {block.dimension}")
        tables = QuantileTables(block)
        if tables.unknown.discrete:
            reason = "one discrete dimension: its probabilities are summed, to a tail of 1e-12, and inverted"
        else:
            reason = "one dimension: its CDF has no formula, and is inverted numerically, to 1e-10 in u"
        if block.dimension > 1:
            reason += " (each element alone)"
        return Bid(Rank.ONE_DIMENSION, reason, independent_draws=tables)


def _by_formula(block: Block) -> Bid:
    unknown = block.only
    _, formula = unknown.law.inverse()
    names = {}
    for symbol, param in zip(unknown.law.inverse()[0].symbols[1:], unknown.law.params):
        fixed = isinstance(param, Constant) and param.size == 1 and len(unknown.names) == 1
        name = describe(param) if len(unknown.names) == 1 else symbol.name
        names[symbol] = number(param.value.item()) if fixed else sympy.Symbol(name)
    formula = with_numbers(formula, names | dict.fromkeys(formula.free_symbols - names.keys(), derivation.U))
    drawn = block.joint.drawn(unknown, lambda variable: variable.distribution.by_inversion(variable.shape))
    words = f"{unknown} = {display.text(formula)}"
    return Bid(Rank.FORMULA, f"no data below it: {words}", formula, Draw({unknown: drawn}, words))


class QuantileTables:
    """A table for each distinct element of an unknown whose elements are independent."""

    def __init__(self, block: Block) -> None:
        self.block, self.unknown = block, block.only
        unknown, self.x = self.unknown, Source("x", 1, block.only.interval)
        if not unknown.ranges_freely:
            raise Declined(f"needs one dimension, and {unknown} has {unknown.size}")
        self.constant = log_density([])
        if unknown.size == 1:
            cells = log_density(block.factors)
        else:
            local = FullConditional(block)
            if not local.independent:
                raise Declined(f"needs one dimension, and {unknown} has {unknown.size} that depend on each other")
            cells = Stage.summing(unknown.size, local.parts)
            self.constant = Stage.summing(
                1, [Part.of(p) for p in [*(f.plate for f in local.free), *local.direct] if unknown not in p.roots]
            )
        self.ends = [
            end if block.knows(end) and unknown not in end.roots else None for end in (unknown.lower, unknown.upper)
        ]
        cells = substituted(cells, unknown, self.x)
        self.cells, self.table_of = identical_cells(cells) if unknown.size > 1 else (cells, np.zeros(1, int))
        if self.cells.size > MOST_TABLES:
            raise Declined(f"needs one dimension, and {unknown} has {self.cells.size:,} distinct elements")
        self.hints = hints(block.joint, unknown)

    @cached_property
    def _optimised(self) -> Source:
        return optimised([self.cells])[0]

    @cached_property
    def _has_one_peak(self) -> bool:
        try:
            FullConditional(self.block.within_support()).require_concave()
        except Declined:
            return False
        return True

    def _peaks(self, k: int, lower: float, upper: float) -> list[float]:
        """A wave has peaks that no survey of an unbounded line would see, so they are sought where the prior lies."""
        if upper - lower < np.inf or not oscillates([self.cells]):
            return self._peaks_between(k, lower, upper)
        with np.errstate(all="ignore"):
            drawn = Prior(self.block.joint, [self.unknown]).simulate(PRIOR_DRAWS, np.random.default_rng(0))
        values, found = drawn[self.unknown][:, np.argmax(self.table_of == k)], []
        for tail in PRIOR_TAILS:
            low, high = np.nanquantile(values, [tail, 1 - tail])
            found += self._peaks_between(k, max(lower, low - (high - low) / 2), min(upper, high + (high - low) / 2))
        return found

    def _peaks_between(self, k: int, lower: float, upper: float) -> list[float]:
        """Points that show every peak of a density between two bounds."""
        cells, discrete = self._optimised, self.unknown.discrete
        narrowest = FEW_STATES if discrete else 0
        if not narrowest < upper - lower < np.inf or self._has_one_peak:
            return []

        def log_density(x: np.ndarray) -> np.ndarray:
            return self._log_density(k, np.rint(x) if discrete else x)

        def enclosure(left: np.ndarray, right: np.ndarray) -> np.ndarray:
            left, right = (np.rint(left), np.rint(right)) if discrete else (left, right)
            box = Box({self.x: Bounds(left[:, None], right[:, None])}, left.shape)
            return np.broadcast_to(box[cells], (*box.batch, cells.size))[..., k]

        most = int(min(SEARCH_WORK / (self.cells.size * price([cells]) + 1), MOST_CELLS))
        scan = SCAN if oscillates([cells]) else min(max(POINTS_FOR_A_CELL * most, LEAST_SCAN), SCAN)
        with np.errstate(all="ignore"):
            return peaks(log_density, enclosure, lower, upper, most, scan).tolist()

    @cached_property
    def batch(self) -> Batch:
        """Evaluates each element's density, or draws from a table, as `self.drawing` says."""
        cells = self._optimised

        def body(lanes: Lanes) -> None:
            code, frame = lanes.code, lanes.frame
            self.drawing = code.buffer(1, laned=False)
            self.which = code.buffer(1, "int", laned=False)
            self.table = NativeTable(code)
            with code.when(self.drawing[0].equals(0)):
                lanes.read(self.x, 0)
                frame.compute([cells])
                frame[self.x][0] = frame[cells][self.which[0]]
            with code.when(self.drawing[0].equals(1)):
                frame[self.x][0] = self.table.quantile(variates.uniform(code))
            lanes.write(self.x)

        return Batch(body)

    def __call__(self, request: Request) -> Sample:
        unknown, given = self.unknown, Point()
        lower, upper = (far if end is None else given[end] for end, far in zip(self.ends, unknown.fixed_bounds()))
        log_evidence = float(given[self.constant][0]) if self.constant.parts else 0.0
        error = 0.0
        self._watch = EdgeWatch(
            self.block.joint, lambda x: Point({unknown: x} if unknown.size == 1 else {}, batch=(1,))
        )
        drawn = []
        for k in range(self.cells.size):
            elements = np.flatnonzero(self.table_of == k)
            count = len(elements) * request.chains * request.draws
            table = self._table(k, float(lower[elements[0]]), float(upper[elements[0]]))
            if isinstance(table, QuantileTable):
                log_evidence += len(elements) * table.log_mass
                error = max(error, table.error)
                output = Output()
                if self.cells.size == 1:  # of several tables, an interruption would leave some with no draws
                    request.on_interrupt(partial(self._so_far, output, request.chains, log_evidence, error))
                values = self._draw(table, count, request, output)
            else:
                states, log_probabilities, log_mass = table
                log_evidence += len(elements) * log_mass
                values = states[draw_states(log_probabilities, count, request.rng)]
            drawn.append(values.reshape(len(elements), -1))
        return Sample({unknown: self._by_element(drawn)}, log_evidence=log_evidence, log_evidence_error=error)

    def _table(self, k: int, lower: float, upper: float) -> QuantileTable | tuple[np.ndarray, np.ndarray, float]:
        joint = self.block.joint
        table_of = tabulate_discrete if self.unknown.discrete else tabulate
        try:
            with phase("tabulating a CDF", POINTS, USUAL_POINTS):
                peaks = joint.remembered((self, k), partial(self._peaks, k, lower, upper))
                return table_of(partial(self._log_density, k), lower, upper, self.hints + peaks)
        except Unbounded as reason:
            raise improper(joint, self.unknown, str(reason)) from None
        except NoMass:
            raise no_mass(joint, self.block.factors) from None

    def _by_element(self, by_table: list[np.ndarray]) -> np.ndarray:
        if len(by_table) == 1:
            return by_table[0]
        element_of_row = np.argsort(self.table_of, kind="stable")
        return np.concatenate(by_table)[np.argsort(element_of_row)]

    def _log_density(self, k: int, x: np.ndarray) -> np.ndarray:
        def load(work: np.ndarray) -> None:
            self.drawing(work)[0], self.which(work)[0] = 0, k

        return self._watch.seen(x[None], self.batch(len(x), given=x[None], load=load)[0])

    def _draw(self, table: QuantileTable, count: int, request: Request, output: Output) -> np.ndarray:
        def load(work: np.ndarray) -> None:
            self.drawing(work)[0] = 1
            self.table.load(work, table)

        with phase("sampling", POINTS, count):
            return self.batch(count, request.key(), workers=request.workers, load=load, output=output)[0]

    def _so_far(self, output: Output, chains: int, log_evidence: float, error: float) -> Sample | None:
        if not (whole := output.count - output.count % (chains * self.unknown.size)):
            return None
        return Sample(
            {self.unknown: output.finished[0, :whole].reshape(self.unknown.size, -1)}, {}, log_evidence, error
        )
