"""Name the family of a density from its statistics T(x) and its support. There is no table of conjugate pairs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

from sympy import Expr, Function, S, exp, log, oo, sqrt

from ppl.algebra import functions as fn
from ppl.algebra import noise
from ppl.algebra.expansion import Expansion, Misfit
from ppl.algebra.functions import Less, Maximum, Minimum, Require, Where
from ppl.algebra.intervals import interval

SMALLEST, BELOW_ONE = S(1e-300), S(1 - 2.0**-53)  # draws stay inside an open support, where their logs are finite
U = noise.Uniform(0)
SLIGHT_BEND = 1e-8  # in a log density; to ignore it errs as little as rounding does there, in a normal's own formulas


@dataclass(frozen=True)
class Family:
    """The density exp(sum of coefficient * T(x)) between two bounds."""

    name: str
    parameters: tuple[Expr, ...]
    log_normaliser: Expr  # NaN or infinite where the density is improper
    variate: Expr
    positive: tuple[Expr, ...] = ()  # where these are not, the formulas fail, though a truncation may still have mass
    whole_needs: tuple[Expr, ...] = ()  # of a truncation: these are positive if it is proper without its bounds too
    is_normal: bool = False  # truncated or not; its first parameters are then the mean and the deviation
    share: Expr = S.One  # of the whole family that lies within the bounds, if it is found in a way that can underflow
    log_tail: Expr = S.Zero  # at least the logarithm of that share, and close to it where it is tiny

    @property
    def formula(self) -> Expr:
        return Function(self.name)(*self.parameters)


def log_gain(prior: Family, posterior: Family) -> Expr | None:
    """The difference of their log normalisers, in a form that keeps its digits however concentrated the prior is."""
    if prior.name != posterior.name or prior.name not in ("Beta", "Gamma", "InverseGamma", "GeneralisedGamma"):
        return None
    (a, b), (after_a, after_b) = prior.parameters[:2], posterior.parameters[:2]
    more_a, more_b = (after_a - a).expand(), (after_b - b).expand()
    if prior.name == "Beta":
        return fn.LogRising(a, more_a) + fn.LogRising(b, more_b) - fn.LogRising(a + b, more_a + more_b)
    return fn.LogRising(a, more_a) - a * fn.Log1p(more_b / b) - more_a * log(after_b)


def recognise(x: Expr, terms: Expansion, lower: Expr, upper: Expr) -> Family:
    """The family with exactly these statistics of x, or `Misfit` with a statistic that belongs to none."""
    found = terms.keys() - {S.One}

    def of(statistic: Expr) -> Expr:
        return terms.get(statistic, S.Zero)

    if not found and lower != -oo and upper != oo:
        return Family("Uniform", (lower, upper), log(upper - lower), lower + (upper - lower) * U)
    nonnegative, powers = interval(x).low >= 0, found - {log(x)}
    if nonnegative and interval(x).high <= 1 and powers <= {fn.Log1p(-x)} and (powers or (lower, upper) == (0, 1)):
        return _beta(of(log(x)) + 1, of(fn.Log1p(-x)) + 1, lower, upper)
    if x**2 in found and found <= {x, x**2}:
        return _normal(-of(x) / (2 * of(x**2)), -2 * of(x**2), lower, upper)
    if found == {x} and (lower, upper) != (0, oo):
        return _exponential(-of(x), lower, upper)
    if nonnegative and not powers:
        inner = _exponential(-of(log(x)) - 1, log(lower) if lower != 0 else -oo, log(upper))
        return Family("PowerLaw", (of(log(x)), lower, upper), inner.log_normaliser, exp(inner.variate))
    if nonnegative and len(powers) == 1:
        (power,) = powers
        base, k = power.as_base_exp()
        if base == x and not k.has(x) and interval(k).nonzero:
            return _power_of_gamma((of(log(x)) + 1) / k, -of(power), k, lower, upper)
    plain = {x, x**2, log(x)}
    raise Misfit(max(found, key=lambda t: (t not in plain, t.count_ops(), str(t)), default=S.One))


def _normal(mean: Expr, precision: Expr, lower: Expr, upper: Expr) -> Family:
    sd = 1 / sqrt(precision)
    log_normaliser = precision * mean**2 / 2 - log(precision) / 2 + fn.LOG_2PI / 2
    if (lower, upper) == (-oo, oo):
        return Family("Normal", (mean, sd), log_normaliser, mean + sd * noise.Normal(0), is_normal=True)
    a, b = (end if end in (-oo, oo) else (end - mean) / sd for end in (lower, upper))
    variate = _clip(mean + sd * truncated_normal_quantile(U, a, b), lower, upper)
    return Family(
        "TruncatedNormal",
        (mean, sd, lower, upper),
        log_normaliser + log_normal_mass(a, b),
        variate,
        (precision,),
        whole_needs=(precision,),
        is_normal=True,
    )


def with_straight_limit(normal: Family, linear: Expr, precision: Expr) -> Family:
    """A truncated normal, `linear * x - precision * x**2 / 2`, with its exponential limit where it hardly bends.

    Far in a tail, or on a sliver of its width, its draws would be small differences of vast numbers.
    """
    mean, _, lower, upper = normal.parameters
    if lower == -oo or upper == oo:
        end = upper if lower == -oo else lower
        is_outside = Less(precision * upper, linear) if lower == -oo else Less(linear, precision * lower)
    else:
        is_above = Less(precision * upper, linear)
        end, is_outside = Where(is_above, upper, lower), Maximum(is_above, Less(linear, precision * lower))
    rate = precision * end - linear
    is_straight = Where(is_outside, Less(precision, SLIGHT_BEND * rate**2), 0)
    if lower != -oo and upper != oo:
        is_straight = Maximum(is_straight, Less(precision * (upper - lower) ** 2, SLIGHT_BEND))
    straight, height = _exponential(rate, lower, upper), precision * mean**2 / 2
    # The largest terms stay apart, so that their sizes show how many digits are lost.
    log_normaliser = Where(is_straight, precision * end**2 / 2, height)
    log_normaliser += Where(is_straight, straight.log_normaliser, normal.log_normaliser - height)
    return replace(normal, log_normaliser=log_normaliser, variate=Where(is_straight, straight.variate, normal.variate))


def _in_left_tail(a: Expr, b: Expr, left: Callable[[Expr, Expr], Expr], right: Callable[[Expr, Expr], Expr]) -> Expr:
    """Work on whichever side of zero the interval mostly lies, mirrored so that its probabilities are small."""
    if a == -oo or b == oo:
        return left(a, b) if a == -oo else right(-b, -a)
    return Where(Less(a + b, 0), left(a, b), right(-b, -a))


def log_normal_mass(a: Expr, b: Expr) -> Expr:
    """log P(a < Z < b) for a standard normal Z, however far out."""
    if (a, b) == (-oo, oo):
        return S.Zero  # which spares importing SciPy to say so

    def mass(a: Expr, b: Expr) -> Expr:
        return fn.LogNdtr(b) + (0 if a == -oo else fn.Log1mExp(fn.LogNdtr(a) - fn.LogNdtr(b)))

    return _in_left_tail(a, b, mass, mass)


def truncated_normal_quantile(u: Expr, a: Expr, b: Expr) -> Expr:
    def quantile(log_u: Expr, a: Expr, b: Expr) -> Expr:
        gained = log_u + log_normal_mass(a, b)
        return fn.NdtriExp(gained if a == -oo else fn.LogAddExp(fn.LogNdtr(a), gained))

    return _in_left_tail(a, b, lambda a, b: quantile(log(u), a, b), lambda a, b: -quantile(fn.Log1p(-u), a, b))


def _exponential(rate: Expr, lower: Expr, upper: Expr) -> Family:
    """exp(-rate * x), for a rate of either sign."""
    if (lower, upper) == (-oo, oo):
        raise Misfit(S.One)
    if upper == oo or lower == -oo:
        end, sign = (lower, 1) if upper == oo else (upper, -1)
        log_normaliser, variate = -rate * end - log(sign * rate), end - log(U) / rate
    else:
        end, width, flat = Where(Less(0, rate), lower, upper), upper - lower, fn.Equal(rate, 0)
        share = -fn.Expm1(-abs(rate) * width)
        log_normaliser = Where(flat, log(width), log(share / abs(rate)) - rate * end)
        variate = Where(flat, lower + width * U, end - fn.Log1p(-U * share) / rate)
    return Family("TruncatedExponential", (rate, lower, upper), log_normaliser, variate)


def _between(
    ends: list[Expr], tails: list[Expr], invert: Callable[[Expr], Expr], back: Callable[[Expr], Expr]
) -> tuple:
    """Mass and variate of a truncation, from the CDF at both ends and its complement, whichever is the smaller."""
    left = Less(ends[0], S.Half)
    variate = Where(left, invert(ends[0] + U * (ends[1] - ends[0])), back(tails[1] + U * (tails[0] - tails[1])))
    mass = Where(left, ends[1] - ends[0], tails[0] - tails[1])
    return mass, Where(Less(SMALLEST, mass), variate, S.NaN)


def _log_tail(log_density: Expr, slope: Expr) -> Expr:
    """The mass under a tangent: a bound, since the log of a gamma and the log odds of a beta are log-concave."""
    return log_density - log(abs(slope))


def _power_of_gamma(shape: Expr, rate: Expr, k: Expr, lower: Expr, upper: Expr) -> Family:
    """x**k is Gamma(shape, rate)."""
    name = {1: "Gamma", -1: "InverseGamma"}.get(k, "GeneralisedGamma")
    parameters: tuple[Expr, ...] = (shape, rate) if k in (1, -1) else (shape, rate, k)
    log_normaliser = fn.LogGamma(shape) - shape * log(rate) - log(abs(k))
    if (lower, upper) == (0, oo):
        variate = exp((noise.LogStandardGamma(0, shape) - log(rate)) / k)
        return Family(name, parameters, log_normaliser, _clip(variate, SMALLEST, 1 / SMALLEST))
    rising = interval(k).positive
    ends = [rate * end**k if end not in (0, oo) else oo if (end == oo) == rising else 0 for end in (lower, upper)]
    ends = ends if rising else ends[::-1]
    mass, variate = _between(
        [S.One if end == oo else fn.GammaP(shape, end) for end in ends],
        [S.Zero if end == oo else fn.GammaQ(shape, end) for end in ends],
        lambda p: fn.GammaPInverse(shape, p),
        lambda q: fn.GammaQInverse(shape, q),
    )
    variate = _clip((variate / rate) ** (1 / k), Maximum(lower, SMALLEST), upper)
    positive = (shape,) * (ends[0] != 0) + (rate,) * (ends[1] != oo)
    parameters, log_normaliser = (*parameters, lower, upper), log_normaliser + log(mass)
    nearest = _clip(shape, *ends)
    log_tail = _log_tail(shape * log(nearest) - nearest - fn.LogGamma(shape), shape - nearest)
    return Family(
        f"Truncated{name}", parameters, log_normaliser, variate, positive, (shape, rate), share=mass, log_tail=log_tail
    )


def beta_variate(a: Expr, b: Expr) -> Expr:
    return _clip(fn.Sigmoid(noise.LogStandardGamma(0, a) - noise.LogStandardGamma(1, b)), SMALLEST, BELOW_ONE)


def _beta(a: Expr, b: Expr, lower: Expr, upper: Expr) -> Family:
    if (lower, upper) == (0, 1):
        return Family("Beta", (a, b), fn.log_beta(a, b), beta_variate(a, b))
    mass, variate = _between(
        [fn.BetaI(a, b, end) for end in (lower, upper)],
        [fn.BetaI(b, a, 1 - end) for end in (lower, upper)],
        lambda p: fn.BetaIInverse(a, b, p),
        lambda q: 1 - fn.BetaIInverse(b, a, q),
    )
    log_normaliser = fn.log_beta(a, b) + log(mass) + Require(Less(lower, upper))
    positive = (a,) * (lower != 0) + (b,) * (upper != 1)
    variate = _clip(variate, lower, upper)
    nearest = _clip(a / (a + b), lower, upper)
    log_tail = _log_tail(a * log(nearest) + b * fn.Log1p(-nearest) - fn.log_beta(a, b), a - (a + b) * nearest)
    return Family(
        "TruncatedBeta", (a, b, lower, upper), log_normaliser, variate, positive, (a, b), share=mass, log_tail=log_tail
    )


def _clip(x: Expr, lower: Expr, upper: Expr) -> Expr:
    x = x if lower == -oo else Maximum(x, lower)
    return x if upper == oo else Minimum(x, upper)
