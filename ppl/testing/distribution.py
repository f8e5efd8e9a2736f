"""Hold a distribution to its own density: its mass, the formulas that it states, and what is derived from it."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ppl.distributions.base import Distribution
from ppl.distributions.custom import MultivariateDistribution
from ppl.errors import Declined, Error
from ppl.inference.driver import infer
from ppl.inference.settings import whole
from ppl.language.model import Data, Model
from ppl.language.tensor import as_tensor, value_of
from ppl.numerics.line.tabulation import tabulate, tabulate_discrete
from ppl.results import diagnose
from ppl.testing.agreement import LEVELS as AGREEMENT_LEVELS
from ppl.testing.agreement import require_agreement
from ppl.testing.calibration import judge
from ppl.testing.transform_check import check_transform

LEVELS = np.array([1e-4, 0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99, 1 - 1e-4])
TOLERANCE = 1e-6  # well above the error of quadrature, and far below that of a wrong constant
DIGITS = 8  # of a log density, so that one that is flat but for rounding compares as flat
DRAWS = 5000  # in each chain
LEAST_MASS_ERROR = 0.005  # four runs of SMC give only a rough idea of their own error


def check_distribution(cls: type, *params: Any, seed: int = 0) -> None:
    """Test a subclass of `ppl.Distribution` at these scalar parameters.

    Its density must integrate to one and be the same in native code. Its CDF, tail and quantile, stated or derived,
    must agree with quadrature of that density, and so must the draws of a model. A subclass of
    `ppl.MultivariateDistribution` must have a sound transform, a mass of one, and a generator that fits.
    """
    is_multivariate = isinstance(cls, type) and issubclass(cls, MultivariateDistribution)
    is_scalar = isinstance(cls, type) and issubclass(cls, Distribution) and not any(map(np.ndim, params))
    if not (is_multivariate or is_scalar):
        raise Error(
            "check_distribution takes a subclass of ppl.Distribution, and then one number for each parameter; or a "
            "subclass of ppl.MultivariateDistribution, and the parameters of one value."
        )
    label, seed = f"{cls.__name__}({', '.join(map(str, params))})", whole("seed", seed, 0)
    try:
        (_check_multivariate if is_multivariate else _check_scalar)(cls, params, seed)
    except Exception as error:
        fault = error if isinstance(error, AssertionError | Error | Declined) else f"it raised {error!r}"
        raise AssertionError(f"The distribution {label} fails: {fault}") from error


def _check_multivariate(cls: Any, params: tuple[Any, ...], seed: int) -> None:
    law = cls.dist(*params)
    if law.discrete:
        raise Error("only a continuous one can be checked against its density. Use ppl.testing.sbc on a model of it.")
    if law.transform:
        check_transform(law.transform, law.shape, seed=seed)
    with Model() as model:
        cls("x", *params)
    tempered = infer(model, "smc", draws=DRAWS, seed=seed, check=False, progress=False)
    log_mass, error = tempered.log_evidence, tempered.log_evidence_error
    if log_mass is None or error is None:
        raise AssertionError(f"its mass could not be found: {tempered.why_no_evidence}")
    mass = f"its total mass is {math.exp(min(log_mass, 700)):.4g}, not 1"
    scores = {mass: log_mass / math.hypot(error, LEAST_MASS_ERROR)}
    if cls.generate:
        generated = infer(model, draws=DRAWS, seed=seed, check=False, progress=False)["x"]
        scores |= _differences(generated, tempered["x"], "element {}")
        # Elements that are right one by one may depend wrongly on each other.
        of_generated, of_tempered = (np.round(law.logp(x), DIGITS) for x in (generated, tempered["x"]))
        scores |= _differences(of_generated, of_tempered, "the log density")
    judge("by sequential Monte Carlo", scores)


def _differences(generated: np.ndarray, tempered: np.ndarray, what: str) -> dict[str, float]:
    """A normal score for each of some quantiles of each element. Both are shaped (chain, draw, ...)."""
    scores = {}
    for level in AGREEMENT_LEVELS:
        cut = np.quantile(generated, level, axis=(0, 1), method="lower")
        share, below = (generated <= cut).mean(axis=(0, 1)), 1.0 * (tempered <= cut)
        of_generator = math.sqrt(level * (1 - level) / (len(generated) * DRAWS))
        spread = np.hypot(np.nan_to_num(diagnose(below).mcse), of_generator)
        for at, z in np.ndenumerate((below.mean(axis=(0, 1)) - share) / spread):
            scores[f"its generator and its density differ in the {level:.0%} quantile of {what.format(list(at))}"] = z
    return scores


def _check_scalar(cls: Any, params: tuple[Any, ...], seed: int) -> None:
    law = cls.dist(*params)
    x, below = _quantiles(law)
    _require_close("its CDF", x, law.cdf(x), below)
    if (above := law.log_above(as_tensor(x))) is not None:
        _require_close("its upper tail", x, np.exp(value_of(above)), 1 - below)
    inside = below - np.exp(law.logp(x)) / 2 if law.discrete else below  # for a discrete law, the middle of a step
    _require_close("the CDF of its quantile", inside, law.cdf(law.icdf(inside)), below)
    with Model() as observed:
        cls("x", *params, observed=Data("values", x))
    native = infer(observed, draws=1, chains=1, seed=seed, check=False).log_evidence
    if not math.isclose(native or 0.0, expected := law.logp(x).sum(), rel_tol=TOLERANCE, abs_tol=TOLERANCE):
        raise AssertionError(f"its log density sums to {native} in native code, but to {expected} in NumPy")
    with Model() as model:
        cls("x", *params)
    require_agreement("its draws miss its density", infer(model, draws=DRAWS, seed=seed, check=False)["x"], law)


def _quantiles(law: Distribution) -> tuple[np.ndarray, np.ndarray]:
    """Points across the mass, and the CDF at each, from the density alone."""
    lower, upper = (float(value_of(end)) for end in law.limits())
    if law.discrete:
        values, log_probabilities, log_mass = tabulate_discrete(law.logp, lower, upper)
        cdf = np.cumsum(np.exp(log_probabilities))
        x, below = values[at := cdf.searchsorted(LEVELS)], cdf[at]
    else:
        table = tabulate(law.logp, lower, upper)
        x, log_mass = table.quantile(LEVELS), table.log_mass
        below = table.cdf(x)
    if abs(log_mass) > TOLERANCE:
        raise AssertionError(
            f"its total mass is {math.exp(min(log_mass, 700)):.7g}, not 1. Check the constant terms and the support."
        )
    return x, below


def _require_close(what: str, at: np.ndarray, found: Any, expected: np.ndarray) -> None:
    if (wrong := ~(np.abs(found - expected) <= TOLERANCE)).any():
        k = np.nan_to_num(np.abs(found - expected) * wrong, nan=np.inf).argmax()
        raise AssertionError(f"{what} at {at[k]:.6g} is {found[k]:.6g}, but its density gives {expected[k]:.6g}.")
