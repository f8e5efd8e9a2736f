"""The No-U-Turn sampler (Hoffman and Gelman 2014), with multinomial sampling (Betancourt 2017) and Stan's U-turn checks.

The points of a trajectory are numbered in the order that they are made, from 0 for the start. The binary digits of
that number say which subtrees a point completes, so one loop and a stack stand in for the recursion.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ppl.errors import Error
from ppl.native.builder import WIDTH, Array, Code, Local, Run, Value
from ppl.native.special import exp
from ppl.native.variates import normal, uniform
from ppl.strategies.transitions.metric import Metric, blocks

Recentre = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray] | None]

DIVERGENT = 1000.0  # the error in energy at which a trajectory is abandoned
SETTLING = 15  # iterations after a change of metric, in which a divergence may only mean an untuned step


class Nuts:
    """Moves `position`. Call `begin` on each workspace before its first transition."""

    def __init__(
        self, code: Code, position: Array, gradient: Array, target_accept: float = 0.8, max_depth: int = 10
    ) -> None:
        if not 1 <= max_depth <= 20:
            raise Error(f"max_depth is {max_depth}. Give a whole number from 1 to 20.")
        self.position, self.gradient, self.size = position, gradient, position.size
        self.target_accept, self.max_depth = _checked(target_accept), max_depth
        self.default_tune = 400 if self.size <= 50 else 500
        self.metric = Metric(code, self.size)
        self.padded = padded = self.metric.padded
        # The growing end of the trajectory is `position` and `onward`, its momentum half a step further on.
        self.onward, self.far_position, self.far_onward = (code.buffer(padded) for _ in range(3))
        # For each subtree that awaits its sibling: the first momentum, the last, and the sum of them all.
        self.first, self.last, self.total = (code.buffer((max_depth + 1) * padded) for _ in range(3))
        # Two slots, for the trajectory's choice of point and the new subtree's. `chosen` is the first of these.
        self.kept_position, self.kept_gradient = code.buffer(2 * padded), code.buffer(2 * padded)
        self.kept_density, self.chosen, self.cached = code.buffer(2), code.buffer(1, "int"), code.buffer(1, "int")
        self.step, self.target, self.previous_miss = (code.buffer(1) for _ in range(3))
        self.tuning, self.searching, self.crossings, self.divergences = (code.buffer(1, "int") for _ in range(4))
        self.capacity = min(256, max(32, 2**21 // self.size))
        self.positions, self.gradients = (code.buffer(self.capacity * padded) for _ in range(2))
        self.recorded = code.buffer(1, "int")

    def emit(self, code: Code, evaluate: Callable[[], Value], stale: bool) -> dict[str, Value]:
        """Trace one transition. The last call of `evaluate` is in general not at the point that is chosen."""
        if stale:
            self.cached[0] = 0
        # A new metric needs a new step: double or halve it, over trajectories of one leapfrog, until half are accepted.
        factor = code.local(0.0)
        with code.repeat() as leave_if:
            searching = self.searching[0]
            stats = self._trajectory(code, evaluate, code.where(searching > 0, 1, self.max_depth))
            leave_if(searching <= 0)
            wanted = code.where(stats["acceptance_rate"] > 0.7, 2.0, 0.5)
            self.searching[0] = code.where((wanted * factor.value).equals(1.0), 0, searching - 1)
            self.step[0] *= code.where(self.searching[0] > 0, wanted, wanted.clip(0.5, 1.0))
            factor.value = wanted
        with code.when(self.tuning[0] > 0):
            self._tune(code, stats)
        return stats

    def _trajectory(self, code: Code, evaluate: Callable[[], Value], max_depth: Value) -> dict[str, Value]:
        self._refresh(code)
        n, depth, height, exhausted = code.local(0), code.local(0), code.local(0), code.local(False)
        step, density = code.local(self.step[0]), code.local(self.kept_density[self.chosen[0]])
        start_energy, energy, offered_energy, previous_square, accepted = (code.local(0.0) for _ in range(5))
        old_weight, new_weight, threshold = (code.local(0.0) for _ in range(3))
        with code.repeat() as leave_if:
            moved, odd = n.value > 0, (n.value & 1) > 0
            with code.when(moved):
                self._drift(code, step.value)
            with code.when(moved | self.cached[0].equals(0)):
                density.value = evaluate()
            square, overlap = self._kick(code, step.value, moved, odd, height.value * self.padded)
            here = 0.5 * square - density.value
            with code.when(~moved):
                start_energy.value = here
                self._mirror(code)
            drop = code.where(moved, start_energy.value - here, 0.0)
            diverged = ~((drop > -DIVERGENT) & (drop < np.inf))
            leave_if(diverged)
            weight = exp(drop.clip(-600.0, 600.0))
            accepted.value += weight.clip(0.0, 1.0)

            # The subtree's choice outlasts a growth in weight from w to W with probability w / W.
            new_weight.value += weight
            with code.when(new_weight.value > threshold.value):
                self._keep(code, self.chosen[0] ^ 1, density.value)
                threshold.value, offered_energy.value = new_weight.value / uniform(code), here

            turned = code.local(odd & ((square + overlap <= 0) | (previous_square.value + overlap <= 0)))
            previous_square.value = square
            with code.when(odd):
                self._merge_completed(code, n.value, height, turned)
            complete = (n.value & (n.value + 1)).equals(0)
            leave_if(turned.value & ~(complete & height.value.equals(0)))  # a turn inside the subtree voids it
            with code.when(complete):
                with code.when(uniform(code) * old_weight.value < new_weight.value):
                    self.chosen[0] ^= 1
                    energy.value = offered_energy.value
                old_weight.value += new_weight.value
                new_weight.value, threshold.value = 0.0, 0.0
                depth.value += moved
                exhausted.value = ~turned.value & (depth.value >= max_depth)
                leave_if(turned.value | exhausted.value)
                with code.when(moved & (uniform(code) < 0.5)):  # the momentum's own sign decides the first doubling
                    self._reverse(code)
                    step.value = -step.value
            height.value += odd
            n.value += 1

        chosen = self.chosen[0]
        with blocks(code, self.size) as i:
            self._place(code, i, self.kept_position[i + chosen * self.padded])
        self.cached[0] = 1
        return {
            "acceptance_rate": (accepted.value - 1) / n.value,
            "diverging": diverged,
            "energy": energy.value,
            "lp": self.kept_density[chosen],
            "n_steps": n.value,
            "tree_depth": depth.value,
            "step_size": self.step[0],
            "reached_max_treedepth": exhausted.value,
        }

    def _read(self, code: Code, array: Array, i: Run) -> Value:
        """What lies after the caller's arrays is not ours, and need not be zero."""
        return code.where(i < self.size, array[i], 0.0) if self.size % WIDTH else array[i]

    def _place(self, code: Code, i: Run, new: Value) -> None:
        self.position[i] = code.where(i < self.size, new, self.position[i]) if self.size % WIDTH else new

    def _refresh(self, code: Code) -> None:
        slot = self.chosen[0] * self.padded
        with code.each(self.size) as i:
            self.gradient[i] = self.kept_gradient[i + slot]
            self.onward[i] = normal(code)
        with code.loop(self.size, self.padded) as i:
            self.onward[i] = 0.0  # a divergence may have left NaN

    def _drift(self, code: Code, step: Value) -> None:
        velocity = self.metric.stretch(code, lambda i: self.onward[i])
        with blocks(code, self.size) as i:
            self._place(code, i, self.position[i] + step * self.metric.scale[i] * velocity(i))

    def _kick(self, code: Code, step: Value, moved: Value, odd: Value, top: Value) -> tuple[Value, Value]:
        """End one leapfrog and begin the next. The momentum opens a pair on the stack, or closes it if `odd`.

        Returns its products with itself and with the pair's first, which are all that the pair's U-turn check needs.
        """
        whitened = self.metric.stretch(code, lambda i: self.metric.scale[i] * self._read(code, self.gradient, i))
        square, overlap = code.local(0.0, wide=True), code.local(0.0, wide=True)
        lead, place = code.where(moved, 0.5 * step, 0.0), top + odd * (self.last.offset - self.first.offset)
        with blocks(code, self.size) as i:
            force, partner = whitened(i), self.first[i + top]
            momentum = self.onward[i] + lead * force
            self.onward[i] = momentum + 0.5 * step * force
            self.first[i + place], self.total[i + top] = momentum, momentum + partner
            square.value += momentum * momentum
            overlap.value += momentum * partner
        return square.value.across(), overlap.value.across()

    def _mirror(self, code: Code) -> None:
        """Make the start the far end too, facing the other way."""
        with blocks(code, self.size) as i:
            self.far_position[i], self.far_onward[i] = self.position[i], 2 * self.first[i] - self.onward[i]

    def _reverse(self, code: Code) -> None:
        with blocks(code, self.size) as i:
            near = self.position[i]
            self._place(code, i, self.far_position[i])
            self.far_position[i] = near
            self.onward[i], self.far_onward[i] = self.far_onward[i], self.onward[i]
            self.first[i], self.last[i] = self.last[i], self.first[i]

    def _keep(self, code: Code, slot: Value, density: Value) -> None:
        self.kept_density[slot], row = density, slot * self.padded
        with blocks(code, self.size) as i:
            self.kept_position[i + row], self.kept_gradient[i + row] = self.position[i], self.gradient[i]

    def _merge_completed(self, code: Code, n: Value, height: Local, turned: Local) -> None:
        """Join each subtree that point `n` completes to its sibling, until one turns back.

        Besides the whole, each half is checked with the nearest point of the other, as a turn may hide in the seam.
        """
        digits = code.local(n >> 1)
        with code.repeat() as leave_if:
            leave_if(turned.value | (digits.value & 1).equals(0))
            right = height.value * self.padded
            left = right - self.padded
            dots = [code.local(0.0, wide=True) for _ in range(6)]
            with blocks(code, self.size) as i:
                a, b, c, d = (ends[i + side] for side in (left, right) for ends in (self.first, self.last))
                ab, cd = self.total[i + left], self.total[i + right]
                whole, abc, bcd = ab + cd, ab + c, b + cd
                for dot, span, end in zip(dots, (whole, whole, abc, abc, bcd, bcd), (a, d, a, c, b, d)):
                    dot.value += span * end
                self.last[i + left], self.total[i + left] = d, whole
            for dot in dots:
                turned.value |= dot.value.across() <= 0
            height.value -= 1
            digits.value >>= 1

    # Warm-up

    def _tune(self, code: Code, stats: dict[str, Value]) -> None:
        """Record the draw, and move the step by a gain that falls only as the miss changes sign (Kesten 1958)."""
        miss, count = stats["acceptance_rate"] - self.target[0], self.recorded[0]
        self.crossings[0] += miss * self.previous_miss[0] < 0
        gain = 0.3 / ((1 - self.target[0]) * (self.crossings[0] + 2))
        self.step[0] = (self.step[0] * exp((gain * miss).clip(-0.7, 0.7))).clip(1e-100, 1e100)
        self.previous_miss[0] = miss
        self.divergences[0] += stats["diverging"] & (count > SETTLING)
        row, slot = count % self.capacity * self.padded, self.chosen[0] * self.padded
        with blocks(code, self.size) as i:
            self.positions[i + row], self.gradients[i + row] = (
                self.kept_position[i + slot],
                self.kept_gradient[i + slot],
            )
        self.recorded[0] = count + 1
        self.tuning[0] -= 1

    def begin(self, work: np.ndarray, tune: int, target_accept: float | None = None) -> None:
        self.metric.reset(work)
        self.step(work)[0], self.tuning(work)[0], self.recorded(work)[0] = 1.0, tune, 0
        self.target(work)[0] = self.target_accept if target_accept is None else _checked(target_accept)
        self._restart(work)

    def marks(self, tune: int) -> list[int]:
        """Windows that start tiny, to leave the tails and find the scales soon, and a last for the step size alone."""
        marks, mark = [tune], 0.75 * tune
        while mark >= 3:
            marks.append(round(mark))
            mark *= 0.45 if len(marks) == 2 else 0.6
        return marks[::-1]

    def adapt(self, work: np.ndarray, done: int, tune: int, recentre: Recentre | None = None) -> None:
        """Fit the metric to the window that has just ended.

        `recentre(positions, gradients)` may change the model's coordinates, and return the same rows in the new ones.
        The last row is the current point. It is called at the two marks before the last fit, if they have 10 rows.
        """
        self.cached(work)[0] = 0
        count = int(self.recorded(work)[0])
        if done >= tune or not count:
            return
        histories = [
            array(work).reshape(self.capacity, -1)[:, : self.size] for array in (self.positions, self.gradients)
        ]
        positions, gradients = (rows[:count] for rows in histories)
        if count > self.capacity:
            positions, gradients = (np.roll(rows, -count, axis=0) for rows in histories)
        final = done > 0.6 * tune
        if recentre and not final and done > 0.15 * tune and count >= 10:
            positions[-1] = self.position(work)
            positions, gradients = recentre(positions, gradients) or (positions, gradients)
            self.position(work)[:] = positions[-1]
        self.metric.fit(work, positions, gradients, reach=1000.0 if count < 10 else 3.0 if final else 30.0)
        if final and (divergences := self.divergences(work)[0]):
            self.target(work)[0] = max(self.target(work)[0], 0.9 if divergences < 0.02 * count else 0.95)
        histories[0][0], histories[1][0], self.recorded(work)[0] = positions[-1], gradients[-1], 1
        self._restart(work)

    def _restart(self, work: np.ndarray) -> None:
        self.step(work)[0], self.searching(work)[0] = 0.5, 200
        self.crossings(work)[0] = self.divergences(work)[0] = self.cached(work)[0] = 0


def _checked(target_accept: float) -> float:
    if not 0 < target_accept < 1:
        raise Error(f"target_accept is {target_accept}. Give a probability between 0 and 1, such as 0.9.")
    return target_accept
