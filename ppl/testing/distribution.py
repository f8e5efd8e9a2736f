"""Hold a distribution to its own density: its mass, the formulas that it states, and what is derived from it."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ppl.distributions.base import Distribution
from ppl.errors import Declined, Error
from ppl.inference.driver import infer
from ppl.inference.settings import whole
from ppl.language.model import Data, Model
from ppl.language.tensor import as_tensor, value_of
from ppl.numerics.line.tabulation import tabulate, tabulate_discrete
from ppl.testing.agreement import require_agreement

LEVELS = np.array([1e-4, 0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99, 1 - 1e-4])
TOLERANCE = 1e-6


def check_distribution(cls: type[Distribution], *params: float, seed: int = 0) -> None:
    """Test a subclass of `ppl.Distribution` at these scalar parameters.

    Its density must integrate to one and be the same in native code. Its CDF, tail and quantile, stated or derived,
    must agree with quadrature of that density, and so must the draws of a model.
    """
    if not (isinstance(cls, type) and issubclass(cls, Distribution)) or any(np.ndim(param) for param in params):
        raise Error("check_distribution takes a subclass of ppl.Distribution, and then one number for each parameter.")
    label, seed = f"{cls.__name__}({', '.join(map(str, params))})", whole("seed", seed, 0)
    try:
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
        require_agreement("its draws miss its density", infer(model, draws=5000, seed=seed, check=False)["x"], law)
    except Exception as error:
        fault = error if isinstance(error, AssertionError | Error | Declined) else f"it raised {error!r}"
        raise AssertionError(f"The distribution {label} fails: {fault}") from error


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
