"""Test draws against the density as it was declared, through the NumPy reference and with no rewrite.

Move each draw x to x' by a symmetric step, a multiple of the difference of two other draws, and let alpha be Barker's
acceptance, p(x') / (p(x) + p(x')). If the draws follow p, the pair (x, x') weighed by alpha is exchangeable. So for any
h that changes sign with the direction of the move, alpha * h has mean zero, and a variance of half the mean of
alpha * h**2. Only values of the density are needed, and the terms are bounded, so walls and heavy tails are harmless.

Bounded terms need many draws, which a dear density does not allow. But p(x') / p(x) has a mean of at most one, so a
move raises the log density by g with odds under exp(-g), and a single great climb shows draws that are far from right.

Half of the draws screen many such statistics. The worst are then taken again on the other half, with fresh moves.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ppl.algebra.functions import Sigmoid
from ppl.graph.joint import Joint, Unknown, in_bounds, log_density
from ppl.ir.cost import price
from ppl.ir.reference import summed_rows
from ppl.language.transform import is_member
from ppl.native.workers import ALONE, Workers
from ppl.progress import BLOCKS, phase
from ppl.results.audit_record import Audit
from ppl.results.text import abbreviate, element
from ppl.rewrites.block import split_terms

Draws = Mapping[Unknown, np.ndarray]  # each shaped (draws, size), with the draws in the order of their chains

BUDGET = 4e7  # of `cost.price`, which NumPy does in some 40 ms: a few hundredths of a process that only just starts up
SHARED_WORK = 1e7  # the price of a density past which the cores share the draws; NumPy then seldom holds the GIL
SHARE = 12  # draws at a time, however many cores there are, so that the sums do not depend on them
FEWEST, MOST = 24, 2000  # draws in each half. With fewer no score could be confirmed, and more add little
MOST_NUMBERS = 2**19  # in all the draws that are looked at
MOST_GROUPS = 12  # of variables that move by themselves; each costs a millisecond or two, however small
COORDINATES = 6  # of a move, that get tests of their own
JUMPING = 12  # elements; in more dimensions than this, a jump of a whole variable is never accepted
PILOT = 5  # draws, on which the length of a local step is tuned
DOUBTFUL, CONFIRMED = 3.0, 4.5  # right draws pass the second, on one side, with odds of 3e-5
SUSPECTS, REPEATS, BATCHES = 3, 8, 40  # scores that are taken again; moves of each draw then; and batch means
GREAT_CLIMB = 20.0  # in the log density; one move of a right draw does that with odds under 2e-9
IMPOSSIBLE = 0.002  # the share of draws with no density that rounding onto a wall can explain
EDGE = 1e-150, 1e-12  # nearer to 0, a square underflows; nearer to 1, a value stands for one that floats cannot hold
LARGEST_VALUE = 1e150  # whose square a float still holds
ROUNDING = 0.01  # the change in a log density, from one float to the next, at which floats cease to resolve it
NUDGES = np.array([1, -1, 2, -2, 3])  # in floats. They differ, so that an effect parts from a mean that it equals.


def draws_needed(joint: Joint) -> int:
    numbers = sum(unknown.size for unknown in joint.unknowns)
    return int(np.clip(MOST_NUMBERS // max(numbers, 1), 2 * FEWEST, 2 * MOST))


@dataclass(frozen=True)
class Move:
    """Some unknowns step by `scale` times a difference. Whole numbers take all of it, in that share of places."""

    unknowns: tuple[Unknown, ...]
    scale: float


class Score(NamedTuple):
    z: float
    move: Move
    statistic: str
    draws: int
    is_climb: bool = False  # whether z is the normal score as rare as the greatest climb


class Verdict(NamedTuple):
    audit: Audit
    blamed: tuple[Unknown, ...] = ()


def in_support(unknown: Unknown, x: np.ndarray) -> np.ndarray:
    """Whether each row is within the fixed bounds, and in the set of the law's transform."""
    is_inside = in_bounds(unknown, x)
    if unknown.law.transform:
        is_inside &= is_member(unknown.law.transform, x.reshape(len(x), *unknown.shape))
    return is_inside


class DeclaredDensity:
    """The declared log density, as far as it depends on some unknowns."""

    def __init__(self, joint: Joint, unknowns: Sequence[Unknown], workers: Workers = ALONE) -> None:
        self.workers = workers
        factors, _ = split_terms(joint.factors, unknowns)
        self.plates, self.moving = [factor.plate for factor in factors], unknowns
        roots = log_density(factors).roots
        self.unknowns = [unknown for unknown in joint.unknowns if unknown in roots or unknown in unknowns]
        self.work = price([log_density(factors)]) + 30 * sum(unknown.size for unknown in unknowns)

    def __call__(self, draws: Draws) -> np.ndarray:
        """Factors take the fixed bounds and the set of a transform for granted, so they are tested here."""
        possible = np.ones(len(draws[self.moving[0]]), bool)
        for unknown in self.moving:
            possible &= in_support(unknown, draws[unknown])
        return np.where(possible, np.fmax(self._summed(draws, possible.size), -np.inf), -np.inf)

    def _summed(self, draws: Draws, count: int) -> np.ndarray:
        if self.work < SHARED_WORK:
            return summed_rows(self.plates, draws)
        totals = np.empty(count)

        def sum_shares(starts: Iterator[int]) -> None:
            for start in starts:
                if not self.workers.stopping:
                    some = slice(start, start + SHARE)
                    totals[some] = summed_rows(self.plates, {unknown: x[some] for unknown, x in draws.items()})

        self.workers.together(sum_shares, iter(range(0, count, SHARE)))
        return totals


class Resolved(DeclaredDensity):
    """NaN where the last digit of a draw decides its density, as in the neck of a funnel. The test keeps away."""

    def __call__(self, draws: Draws) -> np.ndarray:
        nudged = dict(draws)
        for k, (unknown, x) in enumerate(draws.items()):
            if unknown.ranges_freely and not unknown.discrete:
                nudged[unknown] = x + np.spacing(x) * NUDGES.take(k + np.arange(unknown.size), mode="wrap")
        here, beside = super().__call__(draws), super().__call__(nudged)
        return np.where(np.isfinite(beside) & (np.abs(beside - here) > ROUNDING), np.nan, here)


def _is_held(draws: Draws) -> np.ndarray:
    """Whether floats hold each draw. The test keeps to that region, within which the density is still the target."""
    held = np.ones(len(next(iter(draws.values()))), bool)
    for unknown, x in draws.items():
        fine = np.abs(x) < LARGEST_VALUE
        if unknown.interval.open and unknown.interval.low == 0:
            fine &= np.abs(x) > EDGE[0]
        if unknown.interval.open and unknown.interval.high == 1 and unknown.ranges_freely:
            fine &= np.abs(1 - x) > EDGE[1]
        held &= fine.all(axis=1)
    return held


class Auditor:
    def __init__(self, joint: Joint, draws: Draws, rng: np.random.Generator, workers: Workers = ALONE) -> None:
        self.joint, self.rng, self.workers = joint, rng, workers
        self.half = len(next(iter(draws.values()))) // 2
        self.halves = [{u: x[start : start + self.half] for u, x in draws.items()} for start in (0, self.half)]
        self.impossible: tuple[float, tuple[Unknown, ...]] = 0.0, ()  # the largest share of draws with no density
        self.coordinates = {u: np.sort(rng.permutation(u.size)[:COORDINATES]) for u in draws}
        self.centres = {u: np.median(x[:: max(len(x) // 64, 1)], axis=0) for u, x in draws.items()}
        self.spreads = {u: np.abs(x[:: max(len(x) // 64, 1)] - self.centres[u]).mean(axis=0) for u, x in draws.items()}

    def screened(self, unknowns: tuple[Unknown, ...], jumping: tuple[Unknown, ...], budget: float) -> Iterator[Score]:
        """Scores of a local move of some unknowns, and of a jump that can reach another mode."""
        density = DeclaredDensity(self.joint, tuple(dict.fromkeys(unknowns + jumping)), self.workers)
        affordable = budget / density.work  # evaluations
        is_all = len({*unknowns, *jumping}) == sum(not unknown.law.has_atoms for unknown in self.joint.unknowns)
        if affordable < FEWEST and not is_all:  # under many data, the variables only move all together
            return
        jumping = jumping if affordable > 1.5 * FEWEST else ()
        here, before = self._some(density, 0, max(int(affordable / (2 + bool(jumping))), FEWEST))
        if len(before) < FEWEST:
            return
        local, climbs = self._tuned(density, unknowns, here, before)
        steepest = max(climbs, key=climbs.__getitem__, default=local)
        if z := _score_of_climb(climbs.get(steepest, 0.0)):
            yield Score(z, steepest, _whole_density(unknowns), len(before), is_climb=True)
        for move in [local, Move(jumping, 1.0)] if jumping else [local]:
            alpha, statistics = self._moved(density, move, here, before, others=self.halves[1])
            for statistic, h in statistics.items():
                if (variance := alpha @ h**2 / 2) > 0:
                    yield Score(alpha @ h / np.sqrt(variance), move, statistic, len(alpha))

    def repeated(self, score: Score) -> float:
        """The score in the same direction on the other half, with an error that allows for correlated draws."""
        density = Resolved(self.joint, score.move.unknowns, self.workers)
        here, before = self._some(density, 1, 2 * score.draws)
        if score.is_climb and len(before):
            return _score_of_climb(self._gains(density, score.move, here, before, self.halves[0])[1].max())
        terms, variance, z = np.zeros(len(before)), 0.0, 0.0
        for repeat in range(1, REPEATS + 1) if len(before) else ():
            alpha, statistics = self._moved(density, score.move, here, before, others=self.halves[0])
            h = statistics[score.statistic] * np.sign(score.z)
            terms, variance = terms + alpha * h, variance + alpha @ h**2 / 2
            deviations = terms - terms.mean()
            batches = np.array([batch.sum() for batch in np.array_split(deviations, BATCHES)])
            z = terms.sum() / np.sqrt(max(variance, deviations @ deviations, batches @ batches, 1e-300))
            if z < CONFIRMED * (repeat / REPEATS) ** 0.7:  # it is not on its way there
                break
        return float(z)

    def _some(self, density: DeclaredDensity, half: int, count: int) -> tuple[Draws, np.ndarray]:
        """Evenly spaced draws, which are then as nearly independent as can be, and their log densities."""
        rows = np.linspace(0, self.half - 1, min(count, self.half)).astype(int)
        here = {unknown: self.halves[half][unknown][rows] for unknown in density.unknowns}
        held, before = _is_held(here), density(here)
        if (impossible := np.count_nonzero(held & (before == -np.inf))) > 2:
            self.impossible = max(self.impossible, (impossible / len(rows), tuple(density.moving)), key=lambda x: x[0])
        usable = held & np.isfinite(before)
        return (here, before) if usable.all() else ({u: x[usable] for u, x in here.items()}, before[usable])

    def _tuned(
        self, density: DeclaredDensity, unknowns: tuple[Unknown, ...], here: Draws, before: np.ndarray
    ) -> tuple[Move, dict[Move, float]]:
        """A step that changes the log density by about one, where the test has its power; and each try's best gain."""
        few, climbs = {unknown: x[:PILOT] for unknown, x in here.items()}, {}
        move = Move(unknowns, sum(unknown.size for unknown in unknowns) ** -0.5)
        for _ in range(0 if all(unknown.discrete for unknown in unknowns) else 4):  # one whole step is the least
            _, gains = self._gains(density, move, few, before[:PILOT], self.halves[1])
            climbs[move], change = gains.max(), np.median(np.abs(gains))
            if change < 3:
                break
            move = replace(move, scale=move.scale / np.clip(np.sqrt(change), 2, 300 if change < np.inf else 3))
        return move, climbs

    def _stepped(self, move: Move, here: Draws, others: Draws) -> dict[Unknown, np.ndarray]:
        there, count = dict(here), len(here[move.unknowns[0]])
        a, b = self.rng.integers(self.half, size=(2, count))
        for unknown in move.unknowns:
            step = others[unknown][a] - others[unknown][b]
            if unknown.discrete and move.scale < 1:
                width = unknown.shape[-1] if unknown.law.has_fixed_total else 1  # a row keeps its total
                step *= (self.rng.random((count, unknown.size // width)) < move.scale**2).repeat(width, axis=1)
            there[unknown] = here[unknown] + step * (1 if unknown.discrete else move.scale)
        return there

    def _gains(
        self, density: DeclaredDensity, move: Move, here: Draws, before: np.ndarray, others: Draws
    ) -> tuple[Draws, np.ndarray]:
        """A move of each draw, and what it adds to the log density."""
        there = self._stepped(move, here, others)
        gain = density(there) - before
        gain[~(gain < np.inf) | ~_is_held({unknown: there[unknown] for unknown in move.unknowns})] = -np.inf
        return there, gain

    def _moved(
        self, density: DeclaredDensity, move: Move, here: Draws, before: np.ndarray, others: Draws
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Barker's acceptance of a move of each draw, and the statistics that change sign with its direction."""
        there, gain = self._gains(density, move, here, before, others)
        statistics = {_whole_density(move.unknowns): np.tanh(gain / 2)}
        for unknown in move.unknowns[:MOST_GROUPS]:
            x, y, centre = here[unknown], there[unknown], self.centres[unknown]
            units = 1 / np.where(self.spreads[unknown] > 0, self.spreads[unknown], 1)
            for feature, change in (("location", y - x), ("spread", np.abs(y - centre) - np.abs(x - centre))):
                statistics[f"the {feature} of {unknown}"] = np.sign(np.nan_to_num(np.einsum("nk,k", change, units)))
                for k in self.coordinates[unknown] if unknown.size > 1 else ():
                    label = element(unknown.name, unknown.shape, k)
                    statistics[f"the {feature} of {label}"] = np.sign(np.nan_to_num(change[:, k]))
        return Sigmoid.numpy(gain), statistics


def _whole_density(unknowns: Sequence[Unknown]) -> str:
    return f"the log density of {abbreviate([unknown.name for unknown in unknowns])}"


def _score_of_climb(gain: float) -> float:
    return float(np.sqrt(2 * gain)) if gain > GREAT_CLIMB else 0.0


def _groups(unknowns: Sequence[Unknown]) -> list[tuple[tuple[Unknown, ...], tuple[Unknown, ...]]]:
    """What moves locally, each with what jumps: every variable alone, as far as that is affordable; then all."""
    each = -(-len(unknowns) // MOST_GROUPS)
    alone = [tuple(unknowns[start : start + each]) for start in range(0, len(unknowns), each)]
    groups = [(group, group if sum(unknown.size for unknown in group) <= JUMPING else ()) for group in alone]
    if len(alone) > 1:
        groups.append((tuple(u for u in unknowns if not u.discrete) or tuple(unknowns), tuple(unknowns)))
    return groups


def audited(joint: Joint, draws: Draws, key: int, budget: float = BUDGET, workers: Workers = ALONE) -> Verdict:
    names = [name for unknown in joint.unknowns for name in unknown.names]
    movable = [unknown for unknown in joint.unknowns if not unknown.law.has_atoms]
    if not movable or len(draws[movable[0]]) < 2 * FEWEST:
        return Verdict(Audit(untested=tuple(names)))
    groups, scores = _groups(movable), list[Score]()
    with np.errstate(all="ignore"), phase("auditing", BLOCKS, len(groups)) as auditing:
        auditor = Auditor(joint, draws, np.random.default_rng([key, 2]), workers)
        for group in groups:
            scores += auditor.screened(*group, budget / len(groups))
            auditing.done += 1
        scores.sort(key=lambda score: -abs(score.z))
        doubtful = [score for score in scores[:SUSPECTS] if abs(score.z) > DOUBTFUL]
        failed = next((s for s in doubtful if auditor.repeated(s) > CONFIRMED), None)
    moved = {name for move in {score.move for score in scores} for unknown in move.unknowns for name in unknown.names}
    audit = Audit(tuple(n for n in names if n in moved), tuple(n for n in names if n not in moved), len(scores))
    if scores:
        worst = failed or scores[0]
        audit = replace(audit, draws=min(s.draws for s in scores), largest=float(abs(worst.z)), where=worst.statistic)
    share, unknowns = auditor.impossible
    if share > IMPOSSIBLE:
        where = f"the support of {abbreviate([u.name for u in unknowns])}, which {share:.1%} of the draws lie outside"
        return Verdict(replace(audit, largest=np.inf, where=where, passed=False), unknowns)
    return Verdict(replace(audit, passed=False), failed.move.unknowns) if failed else Verdict(audit)
