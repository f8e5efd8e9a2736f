"""Warm-up of a Hamiltonian sampler: the step size natively at each draw, and the metric in NumPy at a few marks."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ppl.errors import Error
from ppl.native.builder import Array, Code, Value
from ppl.native.special import exp
from ppl.strategies.nuts.metric import Metric, blocks

Recentre = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray] | None]

FIT_COST = 1000  # roughly, in leapfrogs: a chain that has taken fewer since the last fit can wait for the next
SETTLING = 4  # until acceptance has crossed its target this often, a divergence may only mean an untuned step


def checked_target(target_accept: float) -> float:
    if not 0 < target_accept < 1:
        raise Error(f"target_accept is {target_accept}. Give a probability between 0 and 1, such as 0.9.")
    return target_accept


def window_ends(tune: int) -> list[int]:
    """Windows start tiny, to find the scales soon. The last quarter of warm-up tunes the step size alone."""
    ends: list[int] = []
    end = 0.75 * tune
    while end >= 3:
        ends.append(round(end))
        end *= 0.65 if len(ends) == 1 else 0.7
    return ends


class WarmUp:
    def __init__(self, code: Code, position: Array, metric: Metric) -> None:
        self.position, self.metric, self.size = position, metric, position.size
        self.step, self.target, self.previous_miss, self.peak = (code.buffer(1) for _ in range(4))
        self.remaining, self.searching, self.crossings = (code.buffer(1, "int") for _ in range(3))
        self.divergences, self.leapfrogs, self.recorded = (code.buffer(1, "int") for _ in range(3))
        self.capacity = min(256, max(32, 2**21 // self.size))  # of a ring that holds the latest draws
        self.positions, self.gradients = (code.buffer(self.capacity * metric.padded) for _ in range(2))
        self.densities = code.buffer(self.capacity)

    def search(self, code: Code, trajectory: Callable[[Value], dict[str, Value]]) -> dict[str, Value]:
        """Run `trajectory(trial)`. After a new metric, trials of one leapfrog first double or halve the step."""
        factor = code.local(0.0)
        with code.repeat() as leave_if:
            trials = self.searching[0]
            stats = trajectory(trials > 0)
            leave_if(trials <= 0)
            wanted = code.where(stats["acceptance_rate"] > 0.7, 2.0, 0.5)
            bracketed = (wanted * factor.value).equals(1.0)
            self.searching[0] = code.where(bracketed, 0, trials - 1)
            self.step[0] *= code.where(bracketed, wanted.clip(0.5, 1.0), wanted)
            factor.value = wanted
        return stats

    def record(self, code: Code, stats: dict[str, Value], gradients: Array, offset: Value) -> None:
        """Keep the draw, and move the step by a gain that falls only as the miss changes sign (Kesten 1958)."""
        with code.when(self.remaining[0] > 0):
            miss, place = stats["acceptance_rate"] - self.target[0], self.recorded[0] % self.capacity
            self.crossings[0] += miss * self.previous_miss[0] < 0
            gain = 0.3 / ((1 - self.target[0]) * (self.crossings[0] + 2))
            self.step[0] = (self.step[0] * exp((gain * miss).clip(-0.7, 0.7))).clip(1e-100, 1e100)
            self.previous_miss[0], self.densities[place], row = miss, stats["lp"], place * self.metric.padded
            with blocks(code, self.size) as i:
                self.positions[i + row], self.gradients[i + row] = self.position[i], gradients[i + offset]
            self.divergences[0] += stats["diverging"] & (self.crossings[0] > SETTLING)
            self.leapfrogs[0] += stats["n_steps"]
            self.recorded[0] += 1
            self.remaining[0] -= 1

    def begin(self, work: np.ndarray, tune: int, target_accept: float) -> None:
        self.metric.reset(work)
        self.target(work)[0], self.peak(work)[0] = checked_target(target_accept), -np.inf
        self.remaining(work)[0], self.recorded(work)[0] = tune, 0
        self._restart(work)

    def adapt(self, work: np.ndarray, done: int, tune: int, recentre: Recentre | None) -> None:
        """Fit the metric to the later two thirds of the draws so far, if that is worth its cost."""
        if done >= tune or not (count := int(self.recorded(work)[0])):
            return
        margin = 10 + 4 * self.size**0.5  # more than the log density varies at equilibrium
        density, peak = self.densities(work)[(count - 1) % self.capacity], self.peak(work)
        climbing, peak[0] = density > peak[0] + margin, max(peak[0], density)
        if not (scheduled := done in window_ends(tune)) and not climbing:
            return
        early, final = done < 0.4 * tune, done > 0.6 * tune
        if final and (divergences := self.divergences(work)[0]):
            self.target(work)[0] = max(self.target(work)[0], 0.9 if divergences < 0.005 * tune else 0.95)
        self.divergences(work)[0] = 0

        positions, gradients = (
            array(work).reshape(self.capacity, -1)[:, : self.size] for array in (self.positions, self.gradients)
        )
        rows, changed = np.arange(count - min(count, self.capacity, 2 + 2 * done // 3), count) % self.capacity, None
        if recentre and scheduled and done > 0.15 * tune and rows.size >= 10:
            positions[rows[-1]] = self.position(work)
            changed = recentre(positions[rows], gradients[rows])
        if changed:
            positions[rows], gradients[rows] = changed
            self.position(work)[:] = positions[rows[-1]]
            self.densities(work)[:], peak[0] = np.inf, -np.inf  # the old densities no longer compare
        elif arrival := int(np.argmax(self.densities(work)[rows] >= density - margin)):
            # The way in from a tail says little about where the chain is now, so keep only what a fit needs.
            needed = rows.size // 3 if final else min(2 * self.size + 2, 32)
            rows = rows[max(0, min(arrival, rows.size - needed)) :]
        elif early and done > 20 and self.leapfrogs(work)[0] < FIT_COST:
            return
        reach = 1000.0 if rows.size < 10 else 3.0 if final else 30.0
        self.metric.fit(work, positions[rows], gradients[rows], reach)
        self._restart(work)

    def _restart(self, work: np.ndarray) -> None:
        self.step(work)[0], self.searching(work)[0] = 0.5, 200
        self.crossings(work)[0] = self.leapfrogs(work)[0] = 0
