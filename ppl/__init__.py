"""Probabilistic programming by algebra first: declare a model, call `infer`, and read why it was sampled as it was."""

from importlib import import_module as _import
from typing import TYPE_CHECKING, Any

from ppl import distributions, domains, math
from ppl.distributions import *  # noqa: F403
from ppl.errors import ConvergenceWarning, Error
from ppl.inference.data import set_data
from ppl.inference.driver import explain, infer
from ppl.language.model import Data, Deterministic, Model, Potential
from ppl.results import Plan, Result, load
from ppl.strategies import registry as _registry
from ppl.strategies.base import Bid, Rank, Refusal, Strategy
from ppl.strategies.importance import Importance
from ppl.strategies.mh import MH
from ppl.strategies.registry import register
from ppl.strategies.rejection import Rejection

if TYPE_CHECKING:
    from ppl import testing as testing
    from ppl.inference.expectation import expect
    from ppl.inference.prediction import predict
    from ppl.sequences.chain import MarkovChain
    from ppl.sequences.filter import ParticleFilter

_ON_FIRST_USE = {
    "expect": "ppl.inference.expectation",
    "predict": "ppl.inference.prediction",
    "MarkovChain": "ppl.sequences.chain",
    "ParticleFilter": "ppl.sequences.filter",
}

__version__ = "0.1.0"
__all__ = [
    "MH",
    "Bid",
    "ConvergenceWarning",
    "Data",
    "Deterministic",
    "Error",
    "Importance",
    "MarkovChain",
    "Model",
    "ParticleFilter",
    "Plan",
    "Potential",
    "Rank",
    "Refusal",
    "Rejection",
    "Result",
    "Strategy",
    "domains",
    "expect",
    "explain",
    "infer",
    "load",
    "math",
    "predict",
    "register",
    "set_data",
]  # fmt: skip
__all__ += distributions.__all__


def __getattr__(name: str) -> Any:
    """What few runs need, and the distributions of plug-ins."""
    if name in _ON_FIRST_USE:
        return getattr(_import(_ON_FIRST_USE[name]), name)
    if name == "testing":
        return _import("ppl.testing")
    if name[:1].isupper():
        _registry.load_entry_points()
    if name not in _registry.distributions:
        raise AttributeError(f"module 'ppl' has no attribute {name!r}")
    return _registry.distributions[name]
