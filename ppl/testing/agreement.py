"""Compare draws with the distribution that they should follow, within their Monte Carlo error."""

from __future__ import annotations

import math

import numpy as np

from ppl.distributions.base import Law
from ppl.results import diagnose
from ppl.testing.calibration import judge

LEVELS = (0.1, 0.3, 0.5, 0.7, 0.9)
LEAST_ESS = 100  # with fewer, the error is too large to show a fault, and is itself unreliable


def require_agreement(heading: str, draws: np.ndarray, law: Law) -> None:
    """Draws shaped (chain, draw, ...) must fall below each of some quantiles as often as `law` does."""
    scores = {}
    for level in LEVELS:
        cut = law.icdf(level)
        cuts, shares = (np.broadcast_to(x, draws.shape[2:]) for x in (cut, law.cdf(cut)))
        for index in np.ndindex(draws.shape[2:]):
            below, share, which = draws[(..., *index)] <= cuts[index], shares[index], f" of element {list(index)}"
            if share > 0.99:  # the top of a discrete support
                continue
            found = below.mean()
            ess = found * (1 - found) / diagnose(1.0 * below).mcse ** 2 if 0 < found < 1 else below.size
            if not ess >= LEAST_ESS:
                raise AssertionError(f"{heading}: it hardly moves, with {ess:.0f} effective draws of {below.size:,}.")
            words = f"{found:.1%} of the draws{which * bool(index)} are at most {cuts[index]:.4g}, not {share:.1%}"
            scores[words] = (found - share) / math.sqrt(share * (1 - share) / ess)
    judge(heading, scores)
