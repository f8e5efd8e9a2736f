"""Adaptive random-walk Metropolis (Haario, Saksman and Tamminen 2001), frozen once warm-up ends.

It mixes two symmetric proposals. Moves of a single coordinate tune a width each, so they find scales that differ by
any factor, and they always shift an integer. Joint moves follow the covariance that the draws have shown.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ppl.native.builder import Array, Code, Value
from ppl.native.special import exp
from ppl.native.variates import normal, uniform

DENSE_UP_TO = 50  # beyond this, a walk takes too long to show a whole covariance
LEAP = 10.0  # a gain in log density that a chain at equilibrium almost never makes
LEAST_INTEGER_WIDTH = 0.6  # one move in ten is then longer than 1, which crosses a gap in the support


class RandomWalk:
    """Moves `position`, whose `discrete` coordinates hold whole numbers. Call `begin` on each workspace first."""

    def __init__(self, code: Code, position: Array, discrete: np.ndarray) -> None:
        self.position, self.size, self.discrete = position, position.size, np.asarray(discrete, bool)
        self.dense, self.proposals = self.size <= DENSE_UP_TO, min(self.size + 1, 256)
        self.default_tune = 1000 + 80 * min(self.size, DENSE_UP_TO)
        self.current, self.noise, self.widths = (code.buffer(self.size) for _ in range(3))
        self.root = code.buffer(self.size**2 if self.dense else self.size)  # a joint move is `scale * noise @ root`
        self.density, self.scale, self.single_share, self.single_gain = (code.buffer(1) for _ in range(4))
        self.cached, self.cursor, self.joint_moves = (code.buffer(1, "int") for _ in range(3))
        self.capacity = min(2048, max(32, 2**21 // self.size))
        self.history, self.densities = code.buffer(self.capacity * self.size), code.buffer(self.capacity)
        self.tune, self.done, self.stride = (code.buffer(1, "int") for _ in range(3))

    def emit(self, code: Code, evaluate: Callable[[], Value], stale: bool) -> dict[str, Value]:
        """Trace one transition, of about as many proposals as there are coordinates."""
        with code.when(self.cached[0].equals(0) | stale):
            self.density[0], self.cached[0] = evaluate().clip(-np.inf, np.inf), 1
        self._copy(code, self.position, self.current)
        tuning, accepted = self.done[0] < self.tune[0], code.local(0.0)
        with code.loop(self.proposals):
            single, k = uniform(code) < self.single_share[0], self.cursor[0]
            with code.when(single):
                self._propose_single(code, k)
                self.cursor[0] = (k + 1) % self.size
            with code.when(~single):
                self._propose_joint(code)
            density = evaluate()
            chance = code.where(density < np.inf, exp((density - self.density[0]).clip(-np.inf, 0.0)), 0.0)
            accept, leap = uniform(code) < chance, density > self.density[0] + LEAP
            with code.when(accept):
                self.density[0] = density
            with code.each(self.size) as i:
                self.position[i] = self.current[i] = code.where(accept, self.position[i], self.current[i])
            accepted.value += accept
            with code.when(tuning):
                self._tune(code, single, k, chance, leap & accept)
        with code.when(tuning):
            row = self.done[0] // self.stride[0] % self.capacity
            self._copy(code, self.position, self.history, row * self.size)
            self.densities[row] = self.density[0]
            self.done[0] += 1
        return {"acceptance_rate": accepted.value / self.proposals}

    def _tune(self, code: Code, single: Value, k: Value, chance: Value, leap: Value) -> None:
        """The best rate falls from 0.44 in one dimension to 0.234 in many (Gelman, Roberts and Gilks 1996).

        On the slope of a far tail half of all short moves succeed, so there a leap in density must lengthen them.
        """
        with code.when(single):
            growth = code.where(leap, 1.5, self.single_gain[0] * (chance - 0.44))
            self.widths[k] = (self.widths[k] * exp(growth)).clip(1e-100, 1e100)
        with code.when(~single):
            self.joint_moves[0] = code.where(leap, 0, self.joint_moves[0] + 1)
            growth = 4 * (chance - 0.234 - 0.206 / self.size) / (self.joint_moves[0] + 4)
            self.scale[0] = (self.scale[0] * exp(growth)).clip(1e-100, 1e100)

    def _copy(self, code: Code, source: Array, target: Array, offset: Value | int = 0) -> None:
        with code.each(self.size) as i:
            target[i + offset] = source[i]

    def _propose_single(self, code: Code, k: Value) -> None:
        noise, width = normal(code), self.widths[k]
        move = noise * width
        if self.discrete.any():
            length = 1 + code.intrinsic("floor", abs(noise) * width.clip(LEAST_INTEGER_WIDTH, 1e15))
            move = code.where(self._is_discrete(code)[k] > 0, code.intrinsic("copysign", length, noise), move)
        self.position[k] += move

    def _propose_joint(self, code: Code) -> None:
        with code.each(self.size) as i:
            self.noise[i] = self.scale[0] * normal(code)
        with code.each(self.size) as i:
            if self.dense:
                move = code.sum(0, self.size, lambda k: self.noise[k] * self.root[i + k * self.size])
            else:
                move = self.noise[i] * self.root[i]
            if self.discrete.any():  # rounding at random is symmetric, and lets even a short move count
                move = code.where(self._is_discrete(code)[i] > 0, code.intrinsic("floor", move + uniform(code)), move)
            self.position[i] += move

    def _is_discrete(self, code: Code) -> Array:
        return code.array(self.discrete.astype(int))

    def begin(self, work: np.ndarray, tune: int) -> None:
        self.widths(work)[:], self.single_share(work)[0], self.single_gain(work)[0] = 1.0, 1.0, 1.5
        self.cached(work)[0] = self.done(work)[0] = self.scale(work)[0] = 0
        self.tune(work)[0], self.stride(work)[0] = tune, 1 + tune // (2 * self.capacity)

    def marks(self, tune: int) -> list[int]:
        """The covariance is refitted often, since each fit lets the next window see further along a ridge."""
        marks, mark = [tune], 0.9 * tune
        while mark >= max(60, 0.05 * tune):
            marks.append(round(mark))
            mark *= 0.8
        return marks[::-1]

    def adapt(self, work: np.ndarray, done: int, tune: int) -> None:
        """Fit the joint move to the later half of the draws so far."""
        self.cached(work)[0] = 0
        if done >= tune:
            return
        root = self.root(work).reshape(self.size, -1) if self.dense else self.root(work)
        if not self.scale(work)[0]:  # the early draws may all be on the way in from a tail: trust the widths
            deviations = self.widths(work) / 2.4
            root[:] = np.diag(deviations) if self.dense else deviations
        else:
            stop = -(-done // self.stride(work)[0])
            rows = np.arange(stop // 2, stop) % self.capacity
            arrival = np.argmax(self.densities(work)[rows] >= self.density(work)[0] - LEAP - 4 * np.sqrt(self.size))
            rows = rows[min(arrival, 3 * rows.size // 4) :]  # forget most of the way in from a tail
            draws = self.history(work).reshape(self.capacity, -1)[rows]
            draws -= draws.mean(axis=0)
            effective = rows.size * min(1.0, 0.3 * self.stride(work)[0] * self.proposals / self.size)
            with np.errstate(all="ignore"):
                refitted = _refit(root, draws, effective)
            root[:] = refitted if np.isfinite(refitted).all() else root
        self.scale(work)[0], self.joint_moves(work)[0] = 2.38 / np.sqrt(self.size), 0
        self.single_share(work)[0] = 0.5 if self.discrete.any() else 0.1
        self.single_gain(work)[0] = min(1.0, 200 / done)


def _refit(root: np.ndarray, draws: np.ndarray, effective: float) -> np.ndarray:
    """A root of the centred draws' covariance, shrunk towards the old shape as far as they are few."""
    if root.ndim == 1:
        return root * np.sqrt(((draws / root).var(axis=0) * effective + 2) / (effective + 2))
    whitened = np.linalg.solve(root.T, draws.T)
    covariance = whitened @ whitened.T / len(draws)
    typical = np.sort(covariance.diagonal())[(len(root) - 1) // 2]
    weight = len(root) / (effective + len(root))
    try:
        return np.linalg.cholesky((1 - weight) * covariance + weight * typical * np.eye(len(root))).T @ root
    except np.linalg.LinAlgError:  # most coordinates never moved
        return root
