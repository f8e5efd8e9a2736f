"""Hold a strategy to small models whose posteriors are known. Each has a variable `x`, and returns its posterior."""

from __future__ import annotations

from typing import Any

import numpy as np

from ppl import distributions as d
from ppl.distributions.base import Law
from ppl.errors import Error
from ppl.inference.driver import explain, infer
from ppl.inference.settings import whole
from ppl.language.model import Model
from ppl.testing.agreement import require_agreement
from ppl.testing.calibration import geweke


def normal_mean() -> Law:
    d.Normal("y", d.Normal("x", 1, 2), 1, observed=2.0)
    return d.Normal.dist(1.8, 0.8**0.5)


def normal_vector() -> Law:
    d.Normal("y", d.Normal("x", [0, 3], [1, 2]), [1, 2], observed=[1.0, -1.0])
    return d.Normal.dist([0.5, 1.0], np.sqrt([0.5, 2.0]))


def normal_hierarchy() -> Law:
    """The parent has a step of its own in the sweep, so the conditional of x changes between calls."""
    d.Normal("y", d.Normal("x", d.Normal("parent", 0, 1), 1), 1, observed=3.0)
    return d.Normal.dist(2, (2 / 3) ** 0.5)


def positive_rate() -> Law:
    d.Poisson("y", d.Gamma("x", 2, 1), observed=1)
    return d.Gamma.dist(3, 2)


def bounded_probability() -> Law:
    d.Binomial("y", 4, d.Beta("x", 2, 2), observed=3)
    return d.Beta.dist(5, 3)


def unbounded_count() -> Law:
    d.Binomial("y", d.Poisson("x", 6), 0.5, observed=0)
    return d.Poisson.dist(3)


def finite_count() -> Law:
    d.Binomial("y", d.Binomial("x", 8, 0.5), 0.5, observed=0)
    return d.Binomial.dist(8, 1 / 3)


TARGETS = (
    normal_mean,
    normal_vector,
    normal_hierarchy,
    positive_rate,
    bounded_probability,
    unbounded_count,
    finite_count,
)


def check_strategy(strategy: Any, *, draws: int = 2000, replicates: int = 50, seed: int = 0) -> list[str]:
    """Test a strategy (a class, an instance or a name) on each small model that it bids for, and return their names.

    It must reach the exact posterior, in two chains of `draws`; pass Geweke's test; and repeat itself given a seed.
    """
    draws, seed = whole("draws", draws), whole("seed", seed, 0)
    name, method, taken, refusals = getattr(strategy, "name", strategy), {"x": strategy}, [], list[Error]()
    for target in TARGETS:
        words = target.__name__.replace("_", " ")
        with Model() as model:
            posterior = target()
        try:
            if _bids(model, method, refusals):
                _require_repeatable(model, method, seed)
                drawn = infer(model, method, draws=draws, chains=2, cores=1, seed=seed, check=False, progress=False)
                require_agreement("its draws miss the exact posterior", drawn["x"], posterior)
                geweke(model, method, replicates=replicates, seed=seed)
                taken.append(words)
        except Exception as error:
            fault = error if isinstance(error, AssertionError | Error) else f"it raised {error!r}"
            raise AssertionError(f"The strategy {name} fails on the {words}: {fault}\n{model}") from error
    if not taken:
        raise AssertionError(
            f"The strategy {name} took none of the test models, so nothing was checked. Use ppl.testing.sbc and "
            f"ppl.testing.geweke on a model that it takes. The first refusal: {refusals[0]}"
        )
    return taken


def _bids(model: Model, method: Any, refusals: list[Error]) -> bool:
    try:
        return bool(explain(model, method))
    except Error as refusal:
        refusals.append(refusal)
        return False


def _require_repeatable(model: Model, method: Any, seed: int) -> None:
    first, second = (infer(model, method, draws=20, tune=5, chains=1, seed=seed, check=False)["x"] for _ in range(2))
    if not np.array_equal(first, second):
        raise AssertionError("one seed gave different draws. Take all randomness from rng, and keep no state on self.")
