"""`expect`: the mean of an expression under the prior or the posterior, with its Monte Carlo error."""

from __future__ import annotations

import math
import warnings
from typing import Any, NamedTuple

import numpy as np

from ppl.errors import ConvergenceWarning, Declined, Error
from ppl.graph.blankets import Graph
from ppl.inference.compiled import CompiledProgram, program_of
from ppl.inference.driver import Driver
from ppl.inference.run import CallOptions
from ppl.inference.settings import Settings, key_from
from ppl.language.model import Deterministic, Model, Potential, declaring, named_in, require_model, up_to_date
from ppl.language.redeclaration import redeclared
from ppl.language.substitution import retraced
from ppl.language.tensor import WHERE, Tensor, as_tensor, reach, value_of
from ppl.native.workers import Workers, available_cores
from ppl.progress import shown
from ppl.queries.jumps import Jumps
from ppl.queries.rare import LARGEST_SHARE, Rare, Unreached, rare_mean
from ppl.results import Result
from ppl.results.summary import rounded

BATCHES = 16  # in each chain; the spread of their means gives the error, however neighbouring draws are correlated
CHAINS = 4
AT_ONCE = 2**22  # numbers held in memory
MOST_DRAWS, MOST_CYCLES = 2**25, 2e10  # the cap on work, which is some seconds
FIRST_DRAWS = 4096  # in each chain, in a first round of independent draws
LEAST_DRAWS, LEAST_SAMPLED_DRAWS = 64, 1000  # in each chain and round; a sampler's own checks need the more
PILOT_NUMBERS = 2**22  # in the draws that show which comparisons seldom change
CHAINS_DISAGREE = 3  # times the variance that the batches imply; past this, each chain has an error of its own
ERRORS_FROM_ZERO = 3  # a value within so many standard errors of zero may be zero
NEGLIGIBLE_MEAN = 0.002  # of the deviation; a mean that is known to be this small could never reach its precision
RARE_SHARE = 0.02  # of the draws; an element that is nonzero more often is left to plain draws
ENOUGH_HITS = 25  # nonzero plain draws, that are better than an unsound estimate by importance sampling
TRIFLE = 0.01  # of the precision; a draw that moves the mean by less casts no doubt on it
MOST_RARE = 64  # elements of an array that get a proposal each


class Estimate(NamedTuple):
    """A value and its standard error: floats, or arrays shaped like the expression."""

    value: Any
    error: Any

    def __str__(self) -> str:
        if np.ndim(self.value) or not self.error:
            return f"{self.value} +/- {self.error}"
        return f"{rounded(self.value, self.error / 10)} +/- {rounded(self.error, self.error / 10)}"


class Mean(NamedTuple):
    """The flat value and error of an expression, and any warnings about them."""

    value: np.ndarray
    error: np.ndarray
    problems: list[str]


class Tally:
    """Running sums for each element, over rounds of draws that are independent of each other."""

    def __init__(self, size: int) -> None:
        self.count = 0
        self.low, self.high = np.full(size, np.inf), np.full(size, -np.inf)
        self.total = np.zeros(size)
        self.variance = np.zeros(size)  # of the total
        self.squares = np.zeros(size)  # the sum of squared deviations
        self.largest = np.zeros(size)  # the largest of those
        self.nonzero = np.zeros(size)

    def add(self, draws: np.ndarray) -> None:
        """`draws` are shaped (element, chain, draw)."""
        size, chains, length = draws.shape
        n, each = chains * length, length // BATCHES
        means = draws[..., : each * BATCHES].reshape(size, chains, BATCHES, each).mean(axis=3)
        within = means.reshape(size, -1).var(axis=1, ddof=1) / (chains * BATCHES)
        between = means.mean(axis=2).var(axis=1, ddof=1) / chains  # sees an error that a whole chain shares
        self.variance += n**2 * np.where(between > CHAINS_DISAGREE * within, between, within)
        mean, low, high = draws.mean(axis=(1, 2)), draws.min(axis=(1, 2)), draws.max(axis=(1, 2))
        self.count, self.total = self.count + n, self.total + n * mean
        self.low, self.high = np.minimum(self.low, low), np.maximum(self.high, high)
        self.squares += n * draws.var(axis=(1, 2))
        self.largest = np.maximum(self.largest, np.maximum(high - mean, mean - low) ** 2)
        self.nonzero += np.count_nonzero(draws, axis=(1, 2))

    @property
    def value(self) -> np.ndarray:
        return self.total / self.count

    def lopsided(self, precision: float) -> np.ndarray:
        """Where one draw makes so much of the variance that the error cannot be trusted, and it is no trifle."""
        matters = np.sqrt(self.largest) > TRIFLE * precision * np.abs(self.total)
        return (self.largest > LARGEST_SHARE * self.squares) & (self.low < self.high) & matters

    def error(self, span: float) -> np.ndarray:
        """Where all draws are equal, the next might still have been anywhere in a range of this span."""
        unseen = span if 0 < span < np.inf else np.where(self.value == 0, 1, np.abs(self.value))
        return np.where(self.low < self.high, np.sqrt(self.variance), unseen) / self.count

    def may_be_zero(self, error: np.ndarray) -> np.ndarray:
        return (np.abs(self.value) < ERRORS_FROM_ZERO * error) & (self.low < 0) & (self.high > 0)

    def settled(self, error: np.ndarray, precision: float) -> np.ndarray:
        """Where more draws are not needed, or could not help."""
        precise = error <= precision * np.abs(self.value)
        negligible = self.may_be_zero(error) & (error < NEGLIGIBLE_MEAN * np.sqrt(self.squares / self.count))
        return (precise | negligible) & ~self.lopsided(precision)


def expect(
    model: Model, expression: Any, *, seed: Any = None, precision: float = 0.005, method: Any = "auto"
) -> Estimate:
    """The mean of an expression, or the probability of a comparison, given whatever the model has observed.

    It draws, by `method`, until the standard error is `precision` times the value, and warns if a cap on the work stops
    it short. An expression that is zero but for a rare event is estimated by adaptive importance sampling.
    """
    require_model(model)
    tensor = model[expression] if isinstance(expression, str) else as_tensor(expression, "The expression")
    tensor = up_to_date(tensor, model)
    for node in named_in([tensor]):
        if node.model is not model:
            raise Error(f"The expression uses {node.name}, which belongs to another model. Pass that model.")
    if not isinstance(precision, float) or not 0 < precision < 1:
        raise Error(f"precision={precision!r} cannot be used. Give a share of the value, such as 0.005.")
    rng = np.random.default_rng(key_from(seed))
    if not tensor.unknown:
        return _shaped_estimate(tensor, value_of(tensor), np.zeros(tensor.size))
    with model._lock:
        copy, replacements = redeclared(model, {})
    copy._logged = model._logged
    value, error, problems = _mean_with_leaps(copy, retraced(tensor, replacements), method, precision, rng)
    if problems:
        warnings.warn("\n".join(dict.fromkeys(problems)), ConvergenceWarning, stacklevel=2)
    return _shaped_estimate(tensor, value, error)


def _free_name(model: Model, name: str) -> str:
    while name in model.named_vars:
        name += "'"
    return name


def _declared(model: Model, tensor: Tensor) -> Deterministic:
    with declaring(model):
        return Deterministic(_free_name(model, "the expression"), tensor)


def _result_of(
    driver: Driver, names: tuple[str, ...], draws: int | None, check: bool, rng: np.random.Generator
) -> Result:
    call = CallOptions(Settings(draws, None, 1, CHAINS, {}), names, key_from(rng), Workers(available_cores()), None)
    with shown(None):
        result = driver.run(call, check, warn=False)
    if result.interrupted:
        raise KeyboardInterrupt
    return result


def _mean_with_leaps(model: Model, tensor: Tensor, method: Any, precision: float, rng: np.random.Generator) -> Mean:
    """An expression may leap in events too rare for plain draws. Each part of its mean is then found apart."""
    parts: list[Rare] = []
    problems: list[str] = []
    for event in _leaping_events(model, tensor, method, precision, rng):
        try:
            parts.append(_part_within(model, tensor, event, method, precision, rng))
            tensor = WHERE(event, 0, tensor)
        except Unreached:
            continue
        except Declined as reason:
            problems.append(f"The expression leaps in a rare event, which could not be weighed, since {reason}.")
    value, error, more = _mean_in_rounds(_declared(model, tensor), method, precision, rng)
    for part in parts:
        value, error = value + part.value, np.hypot(error, part.error)
    if any(not part.sound and np.any(part.error > precision * np.abs(value)) for part in parts):
        problems.append("The expression leaps in a rare event, whose share rests on a few extreme draws.")
    return Mean(value, error, more + problems)


def _leaping_events(
    model: Model, tensor: Tensor, method: Any, precision: float, rng: np.random.Generator
) -> list[Tensor]:
    jumps = Jumps(tensor, Graph(model))
    if jumps.events is None:
        return []
    events, expression = (_declared(model, one).name for one in (jumps.events, tensor))
    names = (events, expression, *(variable.name for variable in jumps.variables))
    affordable = PILOT_NUMBERS // (CHAINS * sum(model[name].size for name in names))
    pilot = _result_of(Driver(model, method), names, min(max(affordable, 16), FIRST_DRAWS), False, rng)
    return jumps.leaps(pilot, pilot[events], pilot[expression], precision, rng)


def _part_within(
    model: Model, tensor: Tensor, event: Tensor, method: Any, precision: float, rng: np.random.Generator
) -> Rare:
    """The part of a mean that lies in an event. Draws cannot climb to a rare state, or across a leap in a parent."""
    if tensor.size > MOST_RARE:
        raise Declined(f"the expression has over {MOST_RARE} elements")
    leap = _declared(model, WHERE(event, tensor, 0))
    try:
        values, errors, sound = zip(*(rare_mean(leap, k, method, precision, rng) for k in range(leap.size)))
    except Unreached:
        return _part_by_conditioning(model, tensor, event, precision, rng)
    return Rare(np.array(values), np.array(errors), all(sound))


def _part_by_conditioning(
    model: Model, tensor: Tensor, event: Tensor, precision: float, rng: np.random.Generator
) -> Rare:
    """The mean given the event, times its probability, which is a ratio of evidences."""
    given, replacements = redeclared(model, {})
    given._logged = model._logged
    with declaring(given):
        Potential(_free_name(given, "the event"), WHERE(retraced(event, replacements), 0, -np.inf))
    node = _declared(given, retraced(tensor, replacements))
    try:
        part = _result_of(Driver(given, "auto"), (node.name,), None, True, rng)
    except Error:
        raise Unreached("the event has no mass") from None
    whole = _result_of(Driver(model, "auto"), (_declared(model, event).name,), None, True, rng)
    if part.log_evidence is None or whole.log_evidence is None:
        raise Declined("no draw reaches it, and the model gives no evidence to weigh it by")
    chance = math.exp(part.log_evidence - whole.log_evidence)
    chance_error = math.hypot(part.log_evidence_error or 0, whole.log_evidence_error or 0)
    mean, error, problems = _mean_in_rounds(node, "auto", precision, rng)
    return Rare(chance * mean, chance * np.hypot(error, chance_error * mean), not problems)


def _shaped_estimate(tensor: Tensor, *arrays: np.ndarray) -> Estimate:
    return Estimate(*(np.array(x).reshape(tensor.shape) if tensor.ndim else float(x.item()) for x in arrays))


def _affordable_draws(program: CompiledProgram, size: int) -> int:
    rows = sum(factor.plate.rows for choice in program.independent for factor in choice.block.factors)
    numbers = size + sum(unknown.size for unknown in program.joint.unknowns)
    cycles: float = 100 * numbers + 20 * rows  # roughly, to draw and tally the numbers, and to evaluate the densities
    if program.markov:
        cycles += program.sweep.cycles + 5000  # with the warm-up and the diagnostics
    elif rows:
        cycles += 2000  # proposals that are wasted, and resampling
    return int(min(MOST_DRAWS, MOST_CYCLES / cycles))


def _finite_draws(node: Deterministic, result: Result) -> np.ndarray:
    """Shaped (element, chain, draw)."""
    draws = result[node.name].reshape(CHAINS, -1, node.size).transpose(2, 0, 1)
    if not np.isfinite(draws).all():
        raise Error(
            f"{node.args[0]} is {draws[~np.isfinite(draws)][0]} at some draws, so it has no mean. Look for a "
            "division by zero, an overflow, or a log or root of a negative number."
        )
    return draws


def _mean_in_rounds(node: Deterministic, method: Any, precision: float, rng: np.random.Generator) -> Mean:
    """Draw in rounds until each element is settled, or until the cap. Rare elements get importance sampling."""
    program, driver = program_of(node.model, method), Driver(node.model, method)
    cap = _affordable_draws(program, node.size)
    low, high, _ = reach(node.args[0])
    in_memory = AT_ONCE // (CHAINS * sum(program.sizes((node.name,)).values()))
    longest = max(in_memory, LEAST_SAMPLED_DRAWS if program.sampled else LEAST_DRAWS)

    # The first round is checked. It shows how long a chain must be, and which elements are seldom nonzero.
    first = _result_of(driver, (node.name,), None if program.sampled else min(FIRST_DRAWS, longest), True, rng)
    shortest, problems = first[node.name].shape[1], first.warnings
    tally = Tally(node.size)
    tally.add(_finite_draws(node, first))
    hits_needed = 4 / precision**2  # for half of the error that is allowed
    seldom = tally.nonzero / tally.count < min(RARE_SHARE, hits_needed / cap)
    rare = _rare_means(node, np.flatnonzero(seldom)[:MOST_RARE], method, precision, rng)

    while True:
        value, error = tally.value, tally.error(high - low)
        settled = tally.settled(error, precision)
        settled[[k for k, estimate in rare.items() if estimate.sound]] = True
        if settled.all() or tally.count >= cap:
            break
        wanted = min(tally.count * _growth(value[~settled], error[~settled], precision), cap - tally.count)
        draws = max(shortest, min(int(wanted / CHAINS), longest))
        tally.add(_finite_draws(node, _result_of(driver, (node.name,), draws, False, rng)))

    unfinished = ~settled & ~tally.may_be_zero(error)
    doubtful = tally.lopsided(precision)
    for k, estimate in rare.items():
        if estimate.sound or tally.nonzero[k] < ENOUGH_HITS:
            value[k], error[k], doubtful[k] = estimate.value, estimate.error, not estimate.sound
    short = unfinished & (error > precision * np.abs(value))
    return Mean(value, error, problems + _complaints(node, tally, value, error, doubtful, short))


def _growth(value: np.ndarray, error: np.ndarray, precision: float) -> float:
    """How many more draws to make, for each so far. A round aims to cut the error to no less than a third."""
    aim = np.maximum(precision * np.abs(value), error / 3)
    needed = (error / aim).max() ** 2
    return max(1.1 * needed - 1, 0.5)  # a little over, and never so few that the rounds are many


def _rare_means(
    node: Deterministic, elements: np.ndarray, method: Any, precision: float, rng: np.random.Generator
) -> dict[int, Rare]:
    found = {}
    for k in elements.tolist():
        try:
            found[k] = rare_mean(node, k, method, precision, rng)
        except Declined:
            continue  # plain draws go on, and the warning says what came of them
    return found


def _complaints(
    node: Tensor, tally: Tally, value: np.ndarray, error: np.ndarray, doubtful: np.ndarray, short: np.ndarray
) -> list[str]:
    never = (tally.nonzero == 0) & (value == 0)
    causes = [
        (
            never,
            f"was zero in all {tally.count:,} draws, and a search found no rare event that changes that. It may be "
            "impossible; if not, write it with comparisons of the variables, such as x > 6.",
        ),
        (
            doubtful,
            "rests on a few extreme draws, so its error may be far too small, and its mean may not exist. Bound or "
            "transform it.",
        ),
        (short & ~never & ~doubtful, "missed its precision within the cap on draws. Average runs with other seeds."),
    ]
    sentences = []
    for where, words in causes:
        for k in np.flatnonzero(where)[:1]:
            element = f" at {[int(i) for i in np.unravel_index(k, node.shape)]}" if node.ndim else ""
            sentences.append(f"The expression{element}, {value[k]:.3g} +/- {error[k]:.2g}, {words}")
    return sentences
