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
from ppl.inference.progress import Progress
from ppl.inference.run import CallOptions
from ppl.inference.settings import Settings, key_from
from ppl.language.model import Deterministic, Model, Potential, declaring, named_in, require_model, up_to_date
from ppl.language.redeclaration import redeclared
from ppl.language.substitution import retraced
from ppl.language.tensor import WHERE, Tensor, as_tensor, reach, value_of
from ppl.native.workers import Workers, available_cores
from ppl.queries.jumps import Jumps
from ppl.queries.rare import LARGEST_SHARE, Rare, Unreached, rare_mean
from ppl.results import Result
from ppl.results.summary import rounded

BATCHES = 16  # in each chain; the spread of their means gives the error, however neighbouring draws are correlated
CHAINS = 4
AT_ONCE = 2**22  # numbers held in memory
MOST_DRAWS, MOST_WORK = 2**25, 2e10  # the cap: in draws, and roughly in cycles
PILOT_NUMBERS = 2**22  # in the draws that show which comparisons seldom change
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


class Tally:
    """Running sums for each element, over rounds of draws that are independent of each other."""

    def __init__(self, size: int) -> None:
        self.count, self.low, self.high = 0, np.full(size, np.inf), np.full(size, -np.inf)
        self.total, self.variance, self.squares, self.largest, self.nonzero = np.zeros((5, size))

    def add(self, draws: np.ndarray) -> None:
        """`draws` are shaped (element, chain, draw)."""
        size, chains, length = draws.shape
        n, each = chains * length, length // BATCHES
        means = draws[..., : each * BATCHES].reshape(size, chains, BATCHES, each).mean(axis=3)
        within = means.reshape(size, -1).var(axis=1, ddof=1) / (chains * BATCHES)
        between = means.mean(axis=2).var(axis=1, ddof=1) / chains  # sees an error that a whole chain shares
        self.variance += n**2 * np.where(between > 3 * within, between, within)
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
        unseen = (span if 0 < span < np.inf else np.abs(self.value) + (self.value == 0)) / self.count
        return np.where(self.low < self.high, np.sqrt(self.variance) / self.count, unseen)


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
        return _shaped(tensor, value_of(tensor), np.zeros(tensor.size))
    with model._lock:
        copy, replacements = redeclared(model, {})
    copy._logged = model._logged
    value, error, problems = _with_jumps(copy, retraced(tensor, replacements), method, precision, rng)
    if problems:
        warnings.warn("\n".join(dict.fromkeys(problems)), ConvergenceWarning, stacklevel=2)
    return _shaped(tensor, value, error)


def _free_name(model: Model, name: str) -> str:
    while name in model.named_vars:
        name += "'"
    return name


def _declared(model: Model, tensor: Tensor) -> Deterministic:
    with declaring(model):
        return Deterministic(_free_name(model, "the expression"), tensor)


def _drawn(driver: Driver, names: tuple[str, ...], draws: int | None, check: bool, rng: np.random.Generator) -> Result:
    bar = Progress(False) if Progress.wanted(None) else None
    call = CallOptions(
        Settings(draws, None, 1, CHAINS, {}), names, key_from(rng), Workers(available_cores(), None, bar), None
    )
    try:
        result = driver.run(call, check, warn=False)
    finally:
        if bar:
            bar.close()
    if result.interrupted:
        raise KeyboardInterrupt
    return result


def _with_jumps(
    model: Model, tensor: Tensor, method: Any, precision: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """An expression may leap in events too rare for plain draws. Each part of its mean is then found apart."""
    parts, problems = list[Rare](), []
    for event in _leaps(model, tensor, method, precision, rng):
        try:
            parts.append(_within(model, tensor, event, method, precision, rng))
            tensor = WHERE(event, 0, tensor)
        except Unreached:
            continue
        except Declined as reason:
            problems.append(f"The expression leaps in a rare event, which could not be weighed, since {reason}.")
    value, error, more = _estimate(_declared(model, tensor), method, precision, rng)
    for part in parts:
        value, error = value + part.value, np.hypot(error, part.error)
    if any(not part.sound and np.any(part.error > precision * np.abs(value)) for part in parts):
        problems.append("The expression leaps in a rare event, whose share rests on a few extreme draws.")
    return value, error, more + problems


def _leaps(model: Model, tensor: Tensor, method: Any, precision: float, rng: np.random.Generator) -> list[Tensor]:
    jumps = Jumps(tensor, Graph(model))
    if jumps.events is None:
        return []
    names = (_declared(model, jumps.events).name, *(variable.name for variable in jumps.variables))
    draws = max(PILOT_NUMBERS // (CHAINS * sum(model[name].size for name in names)), 16)
    pilot = _drawn(Driver(model, method), names, min(draws, 4096), False, rng)
    return jumps.leaps(pilot, pilot[names[0]], precision, rng)


def _within(
    model: Model, tensor: Tensor, event: Tensor, method: Any, precision: float, rng: np.random.Generator
) -> Rare:
    """The part of a mean that lies in an event. Draws cannot climb to a rare state, or across a leap in a parent."""
    if tensor.size > MOST_RARE:
        raise Declined(f"the expression has over {MOST_RARE} elements")
    leap = _declared(model, WHERE(event, tensor, 0))
    try:
        values, errors, sound = zip(*(rare_mean(leap, k, method, precision, rng) for k in range(leap.size)))
    except Unreached:
        return _by_conditioning(model, tensor, event, precision, rng)
    return Rare(np.array(values), np.array(errors), all(sound))


def _by_conditioning(model: Model, tensor: Tensor, event: Tensor, precision: float, rng: np.random.Generator) -> Rare:
    """The mean given the event, times its probability, which is a ratio of evidences."""
    given, replacements = redeclared(model, {})
    given._logged = model._logged
    with declaring(given):
        Potential(_free_name(given, "the event"), WHERE(retraced(event, replacements), 0, -np.inf))
    node = _declared(given, retraced(tensor, replacements))
    try:
        part = _drawn(Driver(given, "auto"), (node.name,), None, True, rng)
    except Error:
        raise Unreached("the event has no mass") from None
    whole = _drawn(Driver(model, "auto"), (_declared(model, event).name,), None, True, rng)
    if part.log_evidence is None or whole.log_evidence is None:
        raise Declined("no draw reaches it, and the model gives no evidence to weigh it by")
    chance = math.exp(part.log_evidence - whole.log_evidence)
    chance_error = math.hypot(part.log_evidence_error or 0, whole.log_evidence_error or 0)
    mean, error, problems = _estimate(node, "auto", precision, rng)
    return Rare(chance * mean, chance * np.hypot(error, chance_error * mean), not problems)


def _shaped(tensor: Tensor, *arrays: np.ndarray) -> Estimate:
    return Estimate(*(np.array(x).reshape(tensor.shape) if tensor.ndim else float(x.item()) for x in arrays))


def _cap(program: CompiledProgram, size: int) -> int:
    rows = sum(factor.plate.rows for choice in program.independent for factor in choice.block.factors)
    numbers = size + sum(unknown.size for unknown in program.joint.unknowns)
    work = 100 * numbers + 20 * rows + (program.sweep.work + 5000 if program.markov else 2000 * bool(rows))
    return int(min(MOST_DRAWS, MOST_WORK / work))


def _estimate(
    node: Deterministic, method: Any, precision: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    program, tally, driver = program_of(node.model, method), Tally(node.size), Driver(node.model, method)
    cap, (low, high, _) = _cap(program, node.size), reach(node.args[0])
    longest = max(AT_ONCE // (CHAINS * sum(program.sizes((node.name,)).values())), 1000 if program.sampled else 64)
    draws, rare, problems = None if program.sampled else min(4096, longest), None, []
    while True:
        result = _drawn(driver, (node.name,), draws, rare is None, rng)
        found = result[node.name].reshape(CHAINS, -1, node.size).transpose(2, 0, 1)
        if not np.isfinite(found).all():
            raise Error(
                f"{node.args[0]} is {found[~np.isfinite(found)][0]} at some draws, so it has no mean. Look for a "
                "division by zero, an overflow, or a log or root of a negative number."
            )
        tally.add(found)
        if rare is None:  # the first round shows how long a chain must be, and which elements are seldom nonzero
            shortest, problems = found.shape[2], result.warnings
            seldom = tally.nonzero / tally.count < min(0.02, 4 / (cap * precision**2))
            rare = _rare(node, np.flatnonzero(seldom)[:MOST_RARE], method, precision, rng)
        value, error = tally.value, tally.error(high - low)
        zero = (np.abs(value) < 3 * error) & (tally.low < 0) & (tally.high > 0)
        # A mean so far below the spread could not reach its precision within any cap.
        settled = (error <= precision * np.abs(value)) | (zero & (error**2 * tally.count < 4e-6 * tally.squares))
        settled &= ~tally.lopsided(precision)
        settled[[k for k, estimate in rare.items() if estimate.sound]] = True
        if settled.all() or tally.count >= cap:
            break
        shortfall = (error / np.maximum(precision * np.abs(value), error / 3))[~settled].max() ** 2
        wanted = min(tally.count * max(1.1 * shortfall - 1, 0.5), cap - tally.count)
        draws = max(shortest, min(int(wanted / CHAINS), longest))
    doubtful = tally.lopsided(precision)
    for k, estimate in rare.items():
        if estimate.sound or tally.nonzero[k] < 25:
            value[k], error[k], doubtful[k] = estimate.value, estimate.error, not estimate.sound
    short = ~settled & ~zero & (error > precision * np.abs(value))
    return value, error, problems + _complaints(node, tally, value, error, doubtful, short)


def _rare(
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
