"""Short chains from many other starts, for a sweep with a discrete unknown, where no optimiser can search for modes.

A few chains may all settle in one state by chance, and then they agree. A scout that ends far from their draws is run
again as a whole chain would be. If it stays away, its mass is estimated as its mean log density plus its entropy.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from ppl.checks.missed_mass import LEAST_MODE, Draws, Missed, far_share
from ppl.errors import Error
from ppl.graph.joint import Unknown
from ppl.graph.prior import Prior
from ppl.inference.compiled import CompiledProgram
from ppl.inference.starts import Given, start
from ppl.ir.reference import summed_rows
from ppl.strategies.protocol import Sighting
from ppl.strategies.update import BrokenStep, PythonUpdate

SCOUTS = 16  # a mode that draws a quarter of the starts escapes them once in a hundred times
SHORT_TUNE, SHORT_DRAWS = 50, 10  # so that all the scouts cost a sixth of four chains
MOST_RERUNS, WINDOW = 3, 200  # scouts that are run again, and the draws that then measure a mass
MEASURED = 20  # of those, at which the density is evaluated
STAYS_AWAY = 0.9  # the share of its draws that are far, in one element
HOPELESS = 30.0  # in log mass, below the chains; a scout that is so low is lost, and has found nothing


def missed_by_sweep(program: CompiledProgram, draws: Draws, key: int) -> Missed | None:
    sweep = program.sweep
    is_native = not any(isinstance(update, PythonUpdate) for update in sweep.updates)
    if not (is_native and any(unknown.discrete for unknown in sweep.unknowns)):
        return None
    with np.errstate(all="ignore"):
        return _Scouts(program, draws, key).missed()


class _Scouts:
    def __init__(self, program: CompiledProgram, draws: Draws, key: int) -> None:
        self.program, self.sweep, self.draws = program, program.sweep, draws
        self.factors = program.choices.rest.touching(self.sweep.unknowns)
        self.rng = np.random.default_rng([key, 1])

    def missed(self) -> Missed | None:
        glimpses = [seen for begin in self._starts() if (seen := self._run(begin, SHORT_TUNE, SHORT_DRAWS))]
        away = [(self._log_odds(seen), seen) for seen in self._away(glimpses)]
        hopeful = sorted((pair for pair in away if pair[0] > -HOPELESS), key=lambda pair: -pair[0])
        for _, glimpse in hopeful[:MOST_RERUNS]:
            seen = self._run({unknown: x[:, -1] for unknown, x in glimpse.items()}, self.sweep.default_tune, WINDOW)
            if not seen or (share := float(1 / (1 + np.exp(-self._log_odds(seen))))) <= LEAST_MODE:
                continue
            for unknown, (far,) in far_share(self.program, self.draws, [seen]).items():
                if far > STAYS_AWAY:
                    sighting = Sighting(seen, np.full(WINDOW, share / WINDOW), "a chain from another start")
                    return Missed(unknown, share, sighting)
        return None

    def _starts(self) -> Iterator[Given]:
        """From the prior. A vague one may leave a continuous unknown lost, so half take only the discrete ones."""
        drawn = Prior(self.program.joint, self.sweep.unknowns).simulate(SCOUTS, self.rng)
        for k in range(SCOUTS):
            yield {unknown: drawn[unknown][k] for unknown in self.sweep.unknowns if unknown.discrete or k % 2}

    def _run(self, begin: Given, tune: int, count: int) -> dict[Unknown, np.ndarray] | None:
        """The draws of a new chain, unless it breaks down."""
        sweep = self.sweep
        chain = sweep.chain(int(self.rng.integers(2**62)))
        with suppress(Error, BrokenStep):
            start(sweep, chain, self.program.joint, self.factors, {}, self.rng, mirrored=False, sighted=begin)
            for update in sweep.updates:
                update.begin(chain.work, tune)
            sweep.advance(chain, tune + count, tune, thin=1, seconds=math.inf)
            ends = np.cumsum([unknown.size for unknown in sweep.unknowns])
            table = np.concatenate(chain.records).T[: ends[-1]]
            if np.isfinite(table).all() and not any(update.trouble(chain.work) for update in sweep.updates):
                return dict(zip(sweep.unknowns, np.split(table, ends)))
        return None

    def _away(self, runs: list[dict[Unknown, np.ndarray]]) -> list[dict[Unknown, np.ndarray]]:
        shares = far_share(self.program, self.draws, runs).values()
        return [run for k, run in enumerate(runs) if any(share[k] > STAYS_AWAY for share in shares)]

    def _log_odds(self, seen: Draws) -> float:
        """Against as many of the chains' draws, whose estimate errs in the same way."""
        count = next(iter(seen.values())).shape[1]
        return self._log_mass(seen) - self._log_mass({unknown: x[:, -count:] for unknown, x in self.draws.items()})

    def _log_mass(self, window: Draws) -> float:
        some = {unknown: x[:, :: max(x.shape[1] // MEASURED, 1)].T for unknown, x in window.items()}
        log_density = summed_rows([factor.plate for factor in self.factors], some).mean()
        return float(log_density + sum(_entropy(unknown, x) for unknown, x in window.items()))


def _entropy(unknown: Unknown, x: np.ndarray) -> float:
    """As if its elements were independent; and normal, unless they have so few values that each is counted."""
    deviations = np.maximum(x.std(axis=1), np.spacing(np.abs(x[:, 0])))
    as_normal = np.log(deviations * math.sqrt(2 * math.pi * math.e))
    if not unknown.discrete:
        return float(as_normal.sum())
    if unknown.states > MEASURED:
        return float(as_normal.clip(0).sum())
    states = unknown.interval.low + np.arange(unknown.states)
    shares = np.array([(x == state).mean(axis=1) for state in states])
    return float(-shares[shares > 0] @ np.log(shares[shares > 0]))
