"""Read the alternative ways in which a user may state a distribution's parameters."""

from __future__ import annotations

from typing import Any

from ppl.distributions.domains import Domain, positive
from ppl.errors import Error
from ppl.language.arrays import first_fault
from ppl.language.tensor import Tensor, as_tensor, value_of


def chosen(options: dict[str, Any], *ways: str) -> str:
    """Which way the options were given. A way is their names with spaces between, or "" if all may be left out."""
    given = [name for name, value in options.items() if value is not None]
    for way in ways:
        if set(way.split()) == set(given):
            return way
    listed = ", or ".join(way.replace(" ", " and ") for way in ways if way)
    raise Error(f"Give either {listed}; this has {' and '.join(given) or 'none of them'}.")


def checked(value: Any, name: str, domain: Domain = positive) -> Tensor:
    """Check a known argument before it is converted, so that the error speaks of what the user wrote."""
    tensor = as_tensor(value, name)
    for condition in [] if tensor.unknown else domain.conditions(tensor, name, "{}"):
        if (faulty := value_of(condition.holds) == 0).any():
            fault = first_fault(name, value_of(tensor), faulty)
            raise Error(f"{name} must be {domain.words}, but {fault}. Correct the value.")
    return tensor


def scale_from(sigma: Any, precision: Any, name: str = "tau") -> Any:
    """A scale that may be given as a precision, and is 1 if it is not given."""
    way = chosen({"sigma": sigma, name: precision}, "sigma", name, "")
    return checked(precision, name) ** -0.5 if way == name else sigma if way else 1


def variance_from(sigma: Any) -> Tensor:
    """The square, with its sign kept so that a negative `sigma` stays out of range."""
    sigma = checked(sigma, "sigma")
    return sigma * abs(sigma)


def vector(value: Any, name: str) -> Tensor:
    tensor = as_tensor(value, name)
    if not tensor.ndim or not tensor.size:
        raise Error(
            f"{name} has shape {tensor.shape}, but it must be a vector. Give a list, with one for each category."
        )
    return tensor
