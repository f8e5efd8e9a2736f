"""What the draws of Markov chains show to be wrong with them. What is then done is for `chains` to decide."""

from __future__ import annotations

import numpy as np

from ppl.algebra.families import BELOW_ONE, SMALLEST
from ppl.graph.joint import Unknown
from ppl.inference.compiled import CompiledProgram
from ppl.planning.auction import Choice
from ppl.results.convergence import failures, figures_to_judge
from ppl.rewrites.symmetry import in_order
from ppl.strategies.protocol import Sample

FEW_SCALARS = 64  # of a variable, whose diagnostics cost next to nothing

# Below this ESS, a set number of draws gets a warning. R-hat and the ESS itself are not reliable with less.
LEAST_ESS_PER_CHAIN = 100
LEAST_ESS_OF_MANY_CHAINS = 400

STUCK_AFTER = 20  # draws; a sound chain may reject a few proposals in a row, but seldom so many
PILED_UP_SHARE = 0.01  # of the draws, at the nearest float to a bound; a lower share would warn of less harm

Draws = dict[str, np.ndarray]  # by name, each shaped (chain, draw, ...)


def diagnosed_draws(program: CompiledProgram, values: dict[Unknown, np.ndarray], chains: int) -> Draws:
    """What the diagnostics look at: the sampled unknowns, with exchangeable components in order."""
    rows = in_order(program.symmetries, {unknown: block.T for unknown, block in values.items()})
    return {unknown.name: block.reshape(chains, -1, *unknown.shape) for unknown, block in rows.items()}


def convergence_failures(program: CompiledProgram, values: dict[Unknown, np.ndarray], chains: int) -> list[str]:
    """The warnings of R-hat and the ESS, for draws whose number the stopping rule did not choose."""
    least_ess = min(LEAST_ESS_PER_CHAIN * chains, LEAST_ESS_OF_MANY_CHAINS)
    return failures(diagnosed_draws(program, values, chains), least_ess)


def small_variables(watched: Draws) -> Draws:
    return {name: draws for name, draws in watched.items() if draws[0, 0].size <= FEW_SCALARS}


def first_failing(watched: Draws, enough: float) -> Draws:
    """The small variables if any of them fails, or else the large ones if any of those does.

    The scales of a large model are few and mix slowest, so they are looked at first.
    """
    small = small_variables(watched)
    large = {name: draws for name, draws in watched.items() if name not in small}
    return next((group for group in (small, large) if failures(group, enough)), {})


def worst_figures(watched: Draws, enough: float) -> tuple[float, float]:
    """R-hat and the bulk ESS."""
    if not watched:
        return 1.0, np.inf
    rhat, ess_bulk, _ = figures_to_judge(watched, enough)
    return np.nanmax(rhat, initial=1), np.nanmin(ess_bulk, initial=np.inf)


def unseen_problems(program: CompiledProgram, sample: Sample) -> list[str]:
    """Those that R-hat and the ESS need not show."""
    problems = [
        f"{diverging.sum():,} of {diverging.size:,} trajectories diverged in {choice.block}, so part of the "
        'posterior may have been missed: try tighter priors, fewer hard constraints, or method="smc".'
        for choice, diverging in divergences(program, sample)
    ]
    problems += [
        f'{choice.strategy.name} on {choice.block}: {doubt}. Try method="nuts".'
        for choice, doubt in doubts_about(program, sample)
    ]
    for unknown, values in sample.values.items():
        if unknown.discrete:
            continue
        if _is_stuck(unknown, values):
            problems.append(
                f"{unknown} never moved from its start: try another method, or remove constraints that pin it."
            )
        elif len(program.markov) > 1 and (pile_up := _pile_up(unknown, values)):
            problems.append(
                f"Draws of {unknown} {pile_up}, which can mislead the other updates: "
                'try method="auto", or give it a less extreme prior.'
            )
    return problems + program.trapped(sample.values)


def late_arrivals(sample: Sample, chains: int) -> list[str]:
    """A few draws on the way in from a far start can spoil a variance. R-hat and the ESS use ranks, and miss them.

    Among many elements with heavy tails, some are far out at any draw. So the first must be farther than any of those.
    """
    for unknown, values in sample.values.items():
        by_chain = values.reshape(unknown.size, chains, -1)
        half = by_chain.shape[-1] // 2
        if half <= STUCK_AFTER:
            continue
        beyond = _ranges_beyond(by_chain[..., :half], by_chain[..., half:])
        if beyond[0] > max(1, beyond[half // 2 :].max()):
            return [f"The first draws of {unknown} are far from the rest, so warm-up was too short: raise tune."]
    return []


def _ranges_beyond(earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
    """For each earlier draw, how far any element of any chain lies outside its later range, in such ranges."""
    low, high = later.min(axis=(1, 2))[:, None], later.max(axis=(1, 2))[:, None]
    gaps = np.maximum(low - earlier.min(axis=1), earlier.max(axis=1) - high)
    return (gaps / np.where(low < high, high - low, np.inf)).max(axis=0)


def doubts_about(program: CompiledProgram, sample: Sample) -> list[tuple[Choice, str]]:
    doubts = [update.doubt(sample.values) for update in program.sweep.updates]
    return [(choice, doubt) for choice, doubt in zip(program.markov, doubts) if doubt]


def divergences(program: CompiledProgram, sample: Sample) -> list[tuple[Choice, np.ndarray]]:
    """The choices that diverged, and at which draws. Any update may report the statistic "diverging"."""
    assert sample.stats_by_block is not None
    found = []
    for choice in program.markov:
        diverging = sample.stats_by_block[str(choice.block)].get("diverging")
        if diverging is not None and diverging.any():
            found.append((choice, diverging))
    return found


def _is_stuck(unknown: Unknown, values: np.ndarray) -> bool:
    """Whether some element that has room to move has one value in all the draws."""
    has_room = np.less(*unknown.fixed_bounds())
    return values.shape[1] > STUCK_AFTER and bool((has_room & (values.min(axis=1) == values.max(axis=1))).any())


def _pile_up(unknown: Unknown, values: np.ndarray) -> str | None:
    """How the draws pile up at an end of the support that floats cannot come near enough to, if they do."""
    if unknown.has_fixed_elements:  # such as the corner of a correlation's factor, which is one
        values = values[np.less(*unknown.fixed_bounds())]
    if not values.size:
        return None
    if unknown.interval.low == 0 and (values <= float(SMALLEST)).mean() > PILED_UP_SHARE:
        return "underflow to zero"
    if unknown.interval.high == 1 and (values >= float(BELOW_ONE)).mean() > PILED_UP_SHARE:
        return "round to one"
    return None
