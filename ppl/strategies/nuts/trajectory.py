"""The No-U-Turn sampler (Hoffman and Gelman 2014), with multinomial sampling (Betancourt 2017) and Stan's checks.

The points of a trajectory are numbered in the order that they are made, from 0 for the start. The binary digits of
that number say which subtrees a point completes, so one loop and a stack stand in for the recursion.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ppl.errors import Error
from ppl.native.builder import WIDTH, Array, Code, Consecutive, Local, Value
from ppl.native.special import exp
from ppl.native.variates import normal, uniform
from ppl.strategies.nuts.metric import Metric, blocks
from ppl.strategies.nuts.warmup import Recentre, WarmUp, checked_target, window_ends

DIVERGENT = 1000.0  # the error in energy at which a trajectory is abandoned


class Nuts:
    """Moves `position`. Call `begin` on each workspace before its first transition."""

    def __init__(
        self, code: Code, position: Array, gradient: Array, target_accept: float = 0.8, max_depth: int = 10
    ) -> None:
        if not 1 <= max_depth <= 20:
            raise Error(f"max_depth is {max_depth}. Give a whole number from 1 to 20.")
        self.position, self.gradient, self.size = position, gradient, position.size
        self.target_accept, self.max_depth = checked_target(target_accept), max_depth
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
        self.warm_up = WarmUp(code, position, self.metric)

    def emit(self, code: Code, evaluate: Callable[[], Value], stale: bool) -> dict[str, Value]:
        """Trace one transition. The last call of `evaluate` is in general not at the point that is chosen."""
        if stale:
            self.cached[0] = 0
        stats = self.warm_up.search(
            code, lambda trial: self._trajectory(code, evaluate, code.where(trial, 1, self.max_depth))
        )
        self.warm_up.record(code, stats, self.kept_gradient, self.chosen[0] * self.padded)
        return stats

    def _trajectory(self, code: Code, evaluate: Callable[[], Value], max_depth: Value) -> dict[str, Value]:
        self._refresh(code)
        n, depth, height, exhausted = code.local(0), code.local(0), code.local(0), code.local(False)
        step, density = code.local(self.warm_up.step[0]), code.local(self.kept_density[self.chosen[0]])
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
            "step_size": self.warm_up.step[0],
            "reached_max_treedepth": exhausted.value,
        }

    def _read(self, code: Code, array: Array, i: Consecutive) -> Value:
        """What lies after the caller's arrays is not ours, and need not be zero."""
        return code.where(i < self.size, array[i], 0.0) if self.size % WIDTH else array[i]

    def _place(self, code: Code, i: Consecutive, new: Value) -> None:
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

    def begin(self, work: np.ndarray, tune: int, target_accept: float | None = None) -> None:
        self.cached(work)[0] = 0
        self.warm_up.begin(work, tune, self.target_accept if target_accept is None else target_accept)

    def marks(self, tune: int) -> list[int]:
        """The ends of windows, and looks in between, which do nothing unless the chain is climbing out of a tail."""
        gap = max(12, tune // 32)
        return sorted({*window_ends(tune), *range(2 * gap, int(0.6 * tune), gap), tune})

    def adapt(self, work: np.ndarray, done: int, tune: int, recentre: Recentre | None = None) -> None:
        """Learn from the draws so far.

        `recentre(positions, gradients)` may change the model's coordinates, and return the same rows in the new ones.
        The last row is the current point. It is called at the end of each window after 15% of warm-up.
        """
        self.cached(work)[0] = 0
        self.warm_up.adapt(work, done, tune, recentre)
