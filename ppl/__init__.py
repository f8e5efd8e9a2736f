"""Probabilistic programming by algebra first: declare a model, call `infer`, and read why it was sampled as it was."""

from typing import Any

from ppl import distributions, math
from ppl.distributions import *  # noqa: F403
from ppl.errors import ConvergenceWarning, Error
from ppl.inference.data import set_data
from ppl.inference.driver import explain, infer
from ppl.language.model import Data, Deterministic, Model, Potential
from ppl.results import Plan, Result, load
from ppl.sequences.chain import MarkovChain
from ppl.strategies import registry as _registry
from ppl.strategies.base import Bid, Rank, Refusal, Strategy
from ppl.strategies.importance import Importance
from ppl.strategies.mh import MH
from ppl.strategies.registry import register
from ppl.strategies.rejection import Rejection

__version__ = "0.1.0"
__all__ = [
    "MH", "Bid", "ConvergenceWarning", "Data", "Deterministic", "Error", "Importance", "MarkovChain", "Model", "Plan",
    "Potential", "Rank", "Refusal", "Rejection", "Result", "Strategy", "explain", "infer", "load", "math", "register",
    "set_data",
]  # fmt: skip
__all__ += distributions.__all__


def __getattr__(name: str) -> Any:
    """The distributions of plug-ins."""
    if name[:1].isupper():
        _registry.load_entry_points()
    if name not in _registry.distributions:
        raise AttributeError(f"module 'ppl' has no attribute {name!r}")
    return _registry.distributions[name]
