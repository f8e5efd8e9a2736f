"""Random variates in native code: one draw in narrow code, and one for each lane where the lanes are in use.

The generator is xoshiro256++ (Blackman and Vigna, 2021), seeded by splitmix64. Every variate is a real. Parameters
that are invalid or NaN give NaN. Lanes that reject a proposal try again while the others keep their draws.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from math import inf, nan

from ppl.native.builder import WIDTH, Array, Code, Local, Operand, Value
from ppl.native.special import at_least, at_most, called, exp, floor, log, log1p, log_ordinary, patched, sin_pi, sqrt
from ppl.native.trigonometry import atan

# Places in the head of the workspace: the two states, then normals made ahead of need and how many are left.
_WIDE, _NARROW, _LEFT, _SPARE, _POOL = 0, 4 * WIDTH, 4 * WIDTH + 4, 5 * WIDTH, 6 * WIDTH
_GOLDEN = 0x9E3779B97F4A7C15
_TURNS = 1000  # bounds every loop; a working generator needs as many with probability below 1e-100
_SEARCHED = 30.0  # a count with a smaller mean is found by walking up its CDF


def _head(code: Code, place: int, kind: str, laned: bool) -> Array:
    return Array(code, "%work", place, 0, kind, laned)


def _mix(z: Value) -> Value:
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9
    z = (z ^ (z >> 27)) * 0x94D049BB133111EB
    return z ^ (z >> 31)


def seed(code: Code, counter: Operand) -> None:
    """Start the streams that belong to `code.key` and this narrow integer. Earlier draws leave no trace."""
    code.function(_seed, code.key, counter)


def _seed(key: Value, counter: Value) -> None:
    code = key.code
    first = _mix(_mix(key + _GOLDEN) + counter * _GOLDEN) + code.lane_numbers * _GOLDEN
    with code.loop(5) as k:  # the narrow state follows the wide one
        _head(code, _WIDE, "int", True)[k] = _mix(first + k * (WIDTH * _GOLDEN))
    left = _head(code, _LEFT, "int", False)
    left[0] = left[1] = 0


def _variate(inline: bool) -> Callable[[Callable[..., Value]], Callable[..., Value]]:
    """Trace a variate once for each width. Within it, `code.lanes` is that width, and every parameter has it."""

    def decorate(trace: Callable[..., Value]) -> Callable[..., Value]:
        @wraps(trace)
        def call(code: Code, *parameters: Operand) -> Value:
            wide = code.wide or any(isinstance(p, Value) and p.wide for p in parameters)
            values = [code.value(p, "real", wide) for p in parameters]
            if code.mask is not None:  # lanes without a row should not prolong a loop
                values = [code.where(code.mask, v, nan) for v in values]
            with code.using(lanes=wide):
                return code.function(lambda *args: trace(code, *args), *values, inline=inline, key=trace)

        return call

    return decorate


@contextmanager
def _until(code: Code, finished: Callable[[], Value]) -> Iterator[None]:
    """Repeat the body until every lane has finished."""
    turns = code.local(0, wide=False)
    with code.repeat() as leave_if:
        leave_if(~(~finished()).any() | (turns.value >= _TURNS))
        yield
        turns.value += 1


def _rejection(code: Code, valid: Value, propose: Callable[[], tuple[Value, Value]]) -> Value:
    """Each lane's first proposal to be accepted. `propose` returns a proposal and whether it is."""
    result, done = code.local(nan), code.local(~valid)
    with _until(code, lambda: done.value):
        proposal, accepted = propose()
        _update(accepted & ~done.value, (result, proposal), (done, True))
    return result.value


def _update(condition: Value, *assignments: tuple[Local, Operand]) -> None:
    for variable, new in assignments:
        variable.value = condition.code.where(condition, new, variable.value)


@_variate(inline=True)
def uniform(code: Code) -> Value:
    """One of the 2**52 midpoints of equal parts of (0, 1)."""

    def rotated(x: Value, by: int) -> Value:
        return (x << by) | (x >> (64 - by))

    state = _head(code, _WIDE if code.lanes else _NARROW, "int", code.lanes)
    a, b, c, d = (state[k] for k in range(4))
    bits = rotated(a + d, 23) + a
    c, d = c ^ a, d ^ b
    state[0], state[1], state[2], state[3] = a ^ d, b ^ c, c ^ (b << 17), rotated(d, 45)
    return ((bits >> 12) | (0x3FF << 52)).bits() - (1 - 2.0**-53)


@_variate(inline=False)
def exponential(code: Code) -> Value:
    return -log_ordinary(uniform(code))


@_variate(inline=False)
def _normal_pair(code: Code) -> Value:
    """Two normals for each lane: one is returned, and the other becomes the spare."""
    radius, angle = sqrt(-2 * log_ordinary(uniform(code))), 2 * uniform(code) - 1
    folded = 0.5 - abs(angle)
    _head(code, _SPARE, "real", True)[0] = radius * sin_pi(folded)
    return radius * sin_pi(code.intrinsic("copysign", 0.5 - abs(folded), angle))


@_variate(inline=False)
def normal(code: Code) -> Value:
    """Box and Muller's pairs, made in all lanes at once even for narrow code, and handed out as they are needed."""
    left, spare = _head(code, _LEFT, "int", False), _head(code, _SPARE, "real", True)
    if code.lanes:
        result, waiting = code.local(spare[0]), left[0]
        left[0] = waiting ^ 1
        with code.when(waiting.equals(0)):
            result.value = _normal_pair(code)
        return result.value
    with code.when(left[1] <= 0), code.using(lanes=True):
        pool, kept = _head(code, _POOL, "real", True), spare[0]
        pool[0] = _normal_pair(code)
        pool[1], spare[0], left[1] = spare[0], kept, 2 * WIDTH
    left[1] = place = left[1] - 1
    return _head(code, _POOL, "real", False)[place]


@_variate(inline=False)
def _gamma(code: Code, a: Value) -> Value:
    """Gamma(a, 1) for a >= 1, by Marsaglia and Tsang (2000).

    Their log acceptance ratio is 3 d (log1p(t) - t + t**2 / 2 - t**3 / 3), which is at least
    -3 d t**4 / (4 min(1, 1 + t)). That squeeze decides nearly every proposal, and has no cancellation when d is large.
    """
    d = a - 1 / 3
    c = (1 / 3) / sqrt(d)

    def propose() -> tuple[Value, Value]:
        root, u = 1 + c * normal(code), uniform(code)
        t = root - 1  # as rounded, so that it cancels against the logarithm
        square = t * t
        squeezed = (1 - u) * at_most(root, 1.0) > 0.75 * d * square * square

        def exactly() -> Value:
            return called(log, u) < 3 * d * (called(log, root) - t + square * (0.5 - t * (1 / 3)))

        return d * root * (root * root), patched(squeezed, ~squeezed & (root > 0), exactly)

    return _rejection(code, (a >= 1) & (a < inf), propose)


@_variate(inline=False)
def log_gamma(code: Code, a: Value) -> Value:
    """The logarithm of a Gamma(a, 1) variate. For a < 1, that is Gamma(a + 1, 1) times a uniform to the power 1 / a."""
    small = (a >= 0) & (a < 1)
    logarithm = called(log, _gamma(code, code.where(small, a + 1, a)))
    return patched(logarithm, small, lambda: logarithm - exponential(code) / abs(a))


@_variate(inline=False)
def _search(code: Code, log_first: Value, rate: Value, decline: Value) -> Value:
    """Invert the CDF of a count with P(0) = exp(log_first) and P(k + 1) / P(k) = (rate - k decline) / (k + 1)."""
    mass, rest = code.local(exp(log_first)), code.local(uniform(code))
    count, k = code.local(0.0), code.local(0.0, wide=False)
    with code.repeat() as leave_if:
        rest.value -= mass.value
        beyond = (rest.value > 0) & (mass.value > 1e-25)  # rounding can leave the masses short of the uniform
        leave_if(~beyond.any() | (k.value >= _TURNS))
        count.value += code.where(beyond, 1.0, 0.0)
        mass.value *= at_least(rate - k.value * decline, 0.0) * (1 / (k.value + 1))
        k.value += 1
    return count.value


@_variate(inline=False)
def binomial(code: Code, n: Value, p: Value) -> Value:
    """How many of n uniforms lie below p (Devroye, 1986, chapter X).

    The order statistic expected nearest p is a beta variate. It settles all the uniforms on one side of it, and leaves
    a binomial count whose mean is about the square root of what it was.
    """
    valid = (n >= 0) & (n < 9e18) & (p >= 0) & (p <= 1)
    trials, chance = code.local(code.where(valid, floor(n), 0.0)), code.local(code.where(valid, p, 0.0))
    count, sign = code.local(0.0), code.local(1.0)  # the answer is count + sign * Binomial(trials, chance)

    def small() -> Value:
        n, p = trials.value, chance.value
        _update(p > 0.5, (count, count.value + sign.value * n), (sign, -sign.value), (chance, 1 - p))
        return ~(n * chance.value >= _SEARCHED)

    with _until(code, small):
        n, p = trials.value, chance.value
        large, rank = n * p >= _SEARCHED, floor(n * p)
        below = _gamma(code, rank)
        split = below / (below + _gamma(code, n + 1 - rank))
        settled = count.value + sign.value * rank
        _update(large & (split <= p), (count, settled), (trials, n - rank), (chance, (p - split) / (1 - split)))
        _update(large & (split > p), (trials, rank - 1), (chance, p / split))
    n, p = trials.value, chance.value
    odds = p / (1 - p)
    last = at_most(_search(code, n * log1p(-p), n * odds, odds), n)
    return code.where(valid, count.value + sign.value * last, nan)


@_variate(inline=False)
def poisson(code: Code, mu: Value) -> Value:
    """The arrivals of a unit-rate process by time mu (Devroye, 1986, chapter X).

    Arrival number floor(mu) comes at a gamma time. If that is too late, the earlier arrivals are uniform before it.
    """
    valid = (mu >= 0) & (mu < 1e18)
    time, count = code.local(code.where(valid, mu, 0.0)), code.local(0.0)
    with _until(code, lambda: ~(time.value >= _SEARCHED)):
        left = time.value
        large, rank = left >= _SEARCHED, floor(left)
        arrival = _gamma(code, rank)
        late = large & (arrival > left)
        gained = patched(rank, late, lambda: binomial(code, code.where(late, rank - 1, 0.0), left / arrival))
        _update(large, (count, count.value + gained), (time, at_least(left - arrival, 0.0)))
    total = count.value + _search(code, -time.value, time.value, 0.0)
    return code.where(valid, total, code.where(mu >= 0, mu, nan))


@_variate(inline=False)
def hypergeometric(code: Code, good: Value, bad: Value, taken: Value) -> Value:
    """The good items among those taken without replacement.

    Give every item a uniform, and take the smallest. The numbers below a threshold are binomial; if they are too few,
    take them all and go on with the rest, and if too many, go on with them alone.
    """
    good, bad, taken = floor(good), floor(bad), floor(taken)
    valid = (good >= 0) & (bad >= 0) & (taken >= 0) & (taken <= good + bad) & (good + bad <= 2.0**53)
    goods, bads, wanted, count = (code.local(code.where(valid, x, 0.0)) for x in (good, bad, taken, 0.0))
    with _until(code, lambda: wanted.value.equals(0)):
        good, bad, taken = goods.value, bads.value, wanted.value
        threshold = taken / (good + bad)
        g, b = binomial(code, good, threshold), binomial(code, bad, threshold)
        _update(g + b > taken, (goods, g), (bads, b))
        _update(g + b <= taken, (goods, good - g), (bads, bad - b), (wanted, taken - g - b), (count, count.value + g))
    return code.where(valid & wanted.value.equals(0), count.value, nan)


@_variate(inline=False)
def von_mises(code: Code, kappa: Value) -> Value:
    """About zero, by Best and Fisher's wrapped Cauchy envelope (1979), in half angles so that no kappa is too large."""
    root = code.where(kappa > 1e100, kappa, sqrt(0.25 + kappa * kappa))
    rho, complement = kappa / (0.5 + root), (0.5 + 0.25 / (root + kappa)) / (0.5 + root)

    def propose() -> tuple[Value, Value]:
        angle = uniform(code) - 0.5
        cosine = sin_pi(0.5 - abs(angle))
        y = 1 / (complement + 2 * rho * cosine * cosine)
        return sin_pi(angle) / cosine, uniform(code) < y * exp(1 - y)

    tangent = _rejection(code, (kappa >= 0) & (kappa < inf), propose)
    return 2 * atan(sqrt(complement / (1 + rho)) * tangent)
