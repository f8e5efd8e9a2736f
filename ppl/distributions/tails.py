"""Logarithms of tail probabilities that stay accurate where the probability underflows, or rounds to one.

Past 1e-280 a value is some 35 standard deviations out, where a few levels of each function's continued fraction give
nine digits or more. The fractions are those of the NIST Digital Library of Mathematical Functions, 8.9 and 8.17, with
the two for the gamma function in contracted form.
"""

from __future__ import annotations

import math

from sympy import Expr, S, exp, log, sqrt

from ppl.algebra.functions import BetaI, GammaP, GammaQ, Less, Log1mExp, Log1p, LogGamma, LogNdtr, LogRising, Where

LOG_2, LOG_PI, TINY = math.log(2), math.log(math.pi), 1e-280


def _log_share(share: Expr, rest: Expr, far_out: Expr) -> Expr:
    return Where(Less(rest, S.Half), Log1p(-rest), Where(Less(TINY, share), log(share), far_out))


def log_gamma_below(a: Expr, x: Expr) -> Expr:
    fraction = a - x + x / (a + 1 - x + 2 * x / (a + 2 - x))
    return _log_share(GammaP(a, x), GammaQ(a, x), a * log(x) - x - LogGamma(a) - log(fraction))


def log_gamma_above(a: Expr, x: Expr) -> Expr:
    fraction = x + 1 - a + (a - 1) / (x + 3 - a + 2 * (a - 2) / (x + 5 - a))
    return _log_share(GammaQ(a, x), GammaP(a, x), a * log(x) - x - LogGamma(a) - log(fraction))


def log_beta_below(a: Expr, b: Expr, x: Expr, rest: Expr) -> Expr:
    """`rest` is 1 - x, which the caller may know more exactly."""
    fraction = S.One
    for m in (2, 1, 0):
        fraction = 1 - (a + m) * (a + b + m) * x / ((a + 2 * m) * (a + 2 * m + 1) * fraction)
        fraction = 1 + m * (b - m) * x / ((a + 2 * m - 1) * (a + 2 * m) * fraction) if m else fraction
    far_out = a * log(x) + b * Log1p(-x) + LogRising(b, a) - LogGamma(a + 1) - log(fraction)
    return _log_share(BetaI(a, b, x), BetaI(b, a, rest), far_out)


def log_student_outside(z: Expr, nu: Expr) -> Expr:
    """log P(|T| > |z|). For a large `nu` the beta function's argument rounds to one, and T is all but normal."""
    nearly_normal = LOG_2 + LogNdtr(-sqrt((nu - S.Half) * Log1p(z**2 / nu)))
    return Where(Less(nu, 1e6), log_beta_below(nu / 2, S.Half, nu / (nu + z**2), z**2 / (nu + z**2)), nearly_normal)


def log_event_by(log_hazard: Expr) -> Expr:
    """log(1 - exp(-H)), from the logarithm of a cumulative hazard H."""
    return Where(Less(log_hazard, -40), log_hazard, Log1mExp(-exp(log_hazard)))
